"""An operator A restricted to the orthogonal complement of a few vectors.

If the columns of N are an orthonormal basis of the complement, the restriction is NᴴAN.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import hermitian
from torchstiefel._linalg.complement import Complement
from torchstiefel._operators.base import Operator, Spectrum
from torchstiefel._operators.inverse import Inverse


def restricted(A: Operator, complement: Complement, like: Tensor) -> Operator:
    """NᴴAN, as a dense matrix if that pays and otherwise by products. `like` has all m rows."""
    return A.written_within(complement, like) or Restricted(A, complement)


@dataclass(frozen=True, eq=False)
class Restricted(Operator):
    """NᴴAN, applied by mapping into the whole space, multiplying by A and mapping back."""

    whole: Operator
    complement: Complement

    def __matmul__(self, X: Tensor) -> Tensor:
        return self.complement.into(self.whole @ self.complement.back(X))

    def take(self, index: Tensor) -> Restricted:
        return Restricted(self.whole.take(index), self.complement.take(index))

    def widest(self, like: Tensor) -> torch.dtype:
        return self.whole.widest(like)

    @property
    def has_cheap_product(self) -> bool:
        return self.whole.has_cheap_product

    def product_cost(self, m: int, columns: int) -> float:
        return self.whole.product_cost(m, columns)

    def cancelling_rows(self, like: Tensor) -> Tensor | float:
        return self.whole.cancelling_rows(like)

    def normalised(self, like: Tensor, allow_sync: bool) -> tuple[Operator, Spectrum]:
        """Normalise the whole A, and reuse its `Spectrum`.

        Its lower bound holds for the restriction too, and its other statistics are close enough.
        """
        whole, spectrum = self.whole.normalised(self.complement.back(like), allow_sync)
        norms = spectrum.column_norms[:, -like.shape[1] :]
        return Restricted(whole, self.complement), spectrum._replace(column_norms=norms)

    def inverse(self, like: Tensor, low_precision: Operator | None = None) -> Inverse:
        U = self.complement.excluded.to(like.dtype).expand(len(like), -1, -1)
        ceiling = factorisations.eigvalsh(hermitian(U.mH @ (self.whole @ U)))[:, :1, None]
        inverse = self.whole.inverse(self.complement.back(like))
        return RestrictedInverse(inverse, self.complement, ceiling)


@dataclass(frozen=True, eq=False)
class RestrictedInverse(Inverse):
    """The restriction Nᴴ(A − σI)⁻¹N of a preconditioner for the whole A.

    It differs from (NᴴAN − σI)⁻¹ by a term whose rank is at most the number of excluded vectors.
    """

    whole: Inverse
    complement: Complement
    # The lowest Ritz value of the excluded vectors. They are often A's lowest eigenvectors, so a σ
    # that suits the restriction may be too high for the whole A, and is capped at this.
    ceiling: Tensor | None = None

    def take(self, index: Tensor) -> RestrictedInverse:
        ceiling = None if self.ceiling is None else self.ceiling[index]
        return RestrictedInverse(self.whole.take(index), self.complement.take(index), ceiling)

    def cost(self, shifts: Tensor, gap: Tensor) -> float:
        return self.whole.cost(*self._lowered(shifts, gap))

    def __call__(self, R: Tensor, shifts: Tensor, gap: Tensor) -> Tensor:
        Z = self.whole(self.complement.back(R), *self._lowered(shifts, gap))
        return self.complement.into(Z.to(R.dtype))

    def _lowered(self, shifts: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        """The shifts capped at `ceiling`, and the gap widened by as much as the largest fell."""
        if self.ceiling is None:
            return shifts, gap
        fall = (shifts.amax(-1, keepdim=True) - self.ceiling).clamp(min=0)
        return torch.minimum(shifts, self.ceiling), gap + fall
