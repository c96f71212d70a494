"""The operator A = DᴴD, applied through the data D without forming A.

Least squares uses it for data that is sparse, or that has more columns than rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from torchstiefel._linalg import costs
from torchstiefel._linalg.algebra import hermitian, pieces
from torchstiefel._linalg.block_basis import block_width
from torchstiefel._linalg.precision import epsilon, single_dtype
from torchstiefel._linalg.sparse import Centred, column_squares, cross, times
from torchstiefel._linalg.stack import Stack
from torchstiefel._operators.base import Operator, Product, Spectrum
from torchstiefel._operators.dense import Dense
from torchstiefel._operators.factors import (
    LARGEST_FACTOR,
    FactorCache,
    Solver,
    cholesky_solver,
    dense_prices,
)

# The least value of −σ, as a multiple of ε·tr(A). Cancellation in Woodbury's formula then leaves a
# relative accuracy of about the reciprocal of this.
_LEAST_SHIFT = 1e5


@dataclass(frozen=True, eq=False)
class Gram(Operator):
    """A = DᴴD for the n×m matrix D = diag(scale)·X, which all items share.

    The entries of D must be of moderate size, as `normalised` does not rescale them.
    """

    X: Tensor | Centred
    scale: Tensor  # (n, 1)

    def __matmul__(self, W: Tensor) -> Tensor:
        return self.cross(self.times(W))

    def times(self, W: Tensor) -> Tensor:
        """DW."""
        return times(self.X, W) * self.scale

    def cross(self, R: Tensor) -> Tensor:
        """DᴴR."""
        R = R * self.scale
        if isinstance(self.X, Tensor) and self.X.ndim == 2:  # twice as fast with R on the left
            return (R.mH.contiguous() @ self.X).mH.resolve_conj().contiguous()
        return cross(self.X, R)

    @property
    def has_cheap_product(self) -> bool:
        return not isinstance(self.X, Tensor)

    def in_low_precision(self) -> Operator:
        def lowered(X: Tensor) -> Tensor:
            return X.to(single_dtype(X))

        if not isinstance(self.X, Tensor):
            return Gram(self.X.mapped(lowered), lowered(self.scale))
        D, (n, m) = lowered(self.X).mul(lowered(self.scale)), self.X.shape
        if m > 2 * n:
            return Gram(D, D.new_ones(1, 1))
        # With m ≤ 2n, one product with DᴴD reads no more entries than two with D.
        return Dense(Stack((D.mH @ D)[None]))

    def normalised(self, like: Tensor, allow_sync: bool) -> tuple[Operator, Spectrum]:
        _, spectrum = super().normalised(like, allow_sync)
        return self, spectrum._replace(floor=torch.zeros_like(spectrum.floor))

    def diagonal(self, like: Tensor) -> Tensor:
        return column_squares(self.X, self.scale.square())[None]

    def product_cost(self, m: int, columns: int) -> float:
        if isinstance(self.X, Tensor):
            return 2 * costs.product(self.X.shape[0], self.X.shape[1], columns)
        return 2 * costs.sparse_product(self.X.numel(), columns)

    def factors(self, like: Tensor) -> FactorCache | None:
        """Cholesky factorisations of the smaller of DᴴD − σI and DDᴴ − σI.

        The latter is used in Woodbury's formula, (DᴴD − σI)⁻¹ = (Dᴴ(DDᴴ − σI)⁻¹D − I)/σ.
        """
        size, width = min(self.X.shape), block_width(like.shape[-1], like.shape[-1])
        if size > LARGEST_FACTOR:
            return None
        product, like = self.product_cost(0, width), like[:1, :0]
        forming = self.product_cost(0, size) / (4 if isinstance(self.X, Tensor) else 1)
        small = cache(partial(self._smaller, like))

        def factorise(shift: float) -> Solver | None:
            found = cholesky_solver(small(), shift)
            if found is None or size == self.X.shape[1]:
                return found
            return lambda R: (self.cross(found[0](self.times(R))) - R) / shift, found[1]

        least = _LEAST_SHIFT * epsilon(like.dtype) * float(self.diagonal(like).sum())
        return FactorCache(factorise, dense_prices(product, forming, size, width), 0.0, least)

    def _smaller(self, like: Tensor) -> Tensor:
        """The smaller of DᴴD and DDᴴ, as a dense matrix."""
        n, m = self.X.shape
        if isinstance(self.X, Tensor):
            D = self.X * self.scale
            return D @ D.mH if n < m else D.mH @ D
        if n < m:
            return written_out(lambda R: self.times(self.cross(R)), n, m, like)
        return written_out(self.__matmul__, m, n, like)


def written_out(product: Product, size: int, other: int, like: Tensor) -> Tensor:
    """Form the size×size Hermitian matrix that `product` applies, a few columns at a time.

    `other` is the number of rows of the product's intermediate result, which also limits how many
    columns fit in memory.
    """
    places = torch.arange(size, device=like.device)
    columns = [
        product((places[:, None] == index).to(like.dtype))
        for index in pieces(places, max(size, other))
    ]
    return hermitian(torch.cat(columns, dim=-1))
