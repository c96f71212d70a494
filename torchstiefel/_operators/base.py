"""What solvers may ask of A, and the answers that products alone can give."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstiefel._inputs.arrays import as_tensors
from torchstiefel._inputs.finite import non_finite
from torchstiefel._linalg import costs
from torchstiefel._linalg.algebra import inner, largest_entry, norm, power_of_two
from torchstiefel._linalg.complement import Complement
from torchstiefel._linalg.diagonal import bound_from_diagonal, estimated_diagonal
from torchstiefel._linalg.precision import epsilon, widest_dtype
from torchstiefel._linalg.pseudo_random import pseudo_random, pseudo_random_like
from torchstiefel._linalg.stack import Stack
from torchstiefel._operators.chebyshev import Chebyshev
from torchstiefel._operators.factors import Factors, Rented
from torchstiefel._operators.inverse import Inverse

Product = Callable[[Tensor], Tensor]

# Enough random vectors to estimate a norm and a trace within a factor of about 2.
_PROBES = 4
# mean(λ²) − mean(λ)² is trusted down to this many rounding errors of its terms.
_CANCELLATION = 1e4


class Accepted(NamedTuple):
    """A caller's A as an operator, which takes no part in autograd."""

    operator: Operator
    non_finite: Tensor | None = None  # flags for the items that hold NaN or infinity
    tracked_product: Product | None = None  # X ↦ herm(A)X with derivatives, if A needs them
    tracked_matrix: Tensor | None = None  # or A itself, if it needs them and is dense


class Spectrum(NamedTuple):
    """Cheap facts about A = unit·Â + shift·I, where Â is the operator that comes with them.

    Each is per item, or has one entry for all. All but the first two describe A − shift·I.
    """

    unit: Tensor
    shift: Tensor
    column_norms: Tensor  # (count, m, 1), or (count, 1, 1) for a typical one
    mean: Tensor  # of the eigenvalues
    deviation: Tensor  # their standard deviation
    floor: Tensor  # a proven lower bound on them, or −∞

    @staticmethod
    def of(unit: Tensor, shift: Tensor, norms: Tensor, mean: Tensor, floor: Tensor) -> Spectrum:
        """From the column norms and the mean eigenvalue of Â."""
        square = norms.square().mean(-2, keepdim=True)
        least = square * _CANCELLATION * epsilon(square.dtype)
        deviation = torch.maximum(square - mean.square(), least).sqrt()
        return Spectrum(unit, shift, norms * unit, mean * unit, deviation * unit, floor)


class Operator(ABC):
    """A batch of Hermitian m×m matrices. A form of A must define the product, and may do more."""

    # Acceptance. As it stands here, it takes an operator that is ready made.

    @classmethod
    def recognises(cls, value: Any) -> bool:
        """Whether a caller's A is of this form."""
        return isinstance(value, Operator)

    @classmethod
    def convert(cls, value: Any, B: Any) -> tuple[Any, Tensor, torch.dtype]:
        """A as `accept` wants it, B as a tensor beside it, and the type of the result.

        The A that comes back has a `shape` unless B alone decides it.
        """
        (B,), dtype = as_tensors(B=B)
        return value, B, dtype

    @classmethod
    def accept(cls, value: Any, batch: tuple[int, ...], B: Tensor, allow_sync: bool) -> Accepted:
        """The operator for the flattened B, whose batch dimensions were `batch`."""
        return Accepted(value, non_finite(value @ pseudo_random_like(B, draw=105), allow_sync))

    def without_non_finite(self) -> Operator:
        """The operator with zeros for its NaN and infinite entries."""
        return self

    # Products.

    @abstractmethod
    def __matmul__(self, X: Tensor) -> Tensor:
        """The product with X of shape (count, m, c), for any c."""

    def hermitian_times(self, X: Tensor) -> Tensor:
        """The product with the Hermitian part, which some forms take only when normalised.

        X may have a wider type than A, and a form that can keeps its digits.
        """
        return self @ X

    def product_into(
        self, out: Tensor, X: Tensor, addend: Tensor | None = None, weight: float = 1.0
    ) -> Tensor:
        """AX + weight·addend, written to `out`. A form may do that without a temporary."""
        if addend is None:
            return out.copy_(self @ X)
        return torch.add(self @ X, addend, alpha=weight, out=out)

    def product_cost(self, m: int, columns: int) -> float:
        """As in _linalg/costs.py, for one item. By default it is taken for that of a dense A."""
        return costs.product(m, m, columns)

    def rescaled(self, own: Tensor, rows: Tensor) -> Operator | None:
        """diag(own) + diag(rows)·A, if making it costs only a few products and saves passes."""
        return None

    @property
    def has_cheap_product(self) -> bool:
        """Whether a product costs about as much as a few passes over its argument."""
        return False

    def take(self, index: Tensor) -> Operator:
        """The given items. By default all share one matrix."""
        return self

    def widest(self, like: Tensor) -> torch.dtype:
        """The most precise type in which products can be had."""
        return widest_dtype(like)

    def in_low_precision(self) -> Operator | None:
        """A faster single-precision copy, if there is one."""
        return None

    @property
    def entries(self) -> Stack | None:
        """The matrices written out, if they are. Then they can be factorised, and read in C++."""
        return None

    def written_out(self, like: Tensor) -> Tensor | None:
        """The matrices, one or one for each item of `like`, if they can be had and are few."""
        return None

    def products_to_write(self, m: int, columns: int) -> float:
        """What `written_out` costs, in products with so many columns."""
        return m / columns

    def written_within(self, complement: Complement, like: Tensor) -> Operator | None:
        """A in the complement's coordinates and the type of `like`, if it pays to write it out."""
        return None

    # The spectrum.

    def normalised(self, like: Tensor, allow_sync: bool) -> tuple[Operator, Spectrum]:
        """A Hermitian operator in the type of `like` that is safe to iterate on.

        By default that is the operator itself, and a few products estimate its spectrum.
        """
        count, m, k = like.shape
        probes = pseudo_random(m, max(k, _PROBES), like, draw=101).expand(count, -1, -1)
        images = self @ probes
        size = power_of_two(largest_entry(images))
        images = images / size
        norms = norm(images) / norm(probes)
        mean = inner(probes, images) / inner(probes, probes)
        spectrum = Spectrum.of(size, torch.zeros_like(size), norms, mean, size - math.inf)
        return self, spectrum._replace(unit=torch.ones_like(size))

    @property
    def has_eigenbasis(self) -> bool:
        """Whether `eigenvalues` and `eigen` work."""
        return False

    def eigenvalues(self) -> Tensor:
        """All of them, ascending, as a column for each item."""
        raise NotImplementedError

    def eigen(self) -> tuple[Tensor, Stack]:
        """The eigenvalues and the eigenvectors."""
        raise NotImplementedError

    # The preconditioner.

    def inverse(self, like: Tensor, low_precision: Operator | None = None) -> Inverse:
        """A preconditioner for a normalised A, with `like` as B. It may use a copy made before."""
        low = low_precision or self.in_low_precision()
        polynomial, factors = Chebyshev(self, low, self.diagonal_bound(like)), self.factors(like)
        return polynomial if factors is None else Rented(polynomial, factors)

    def factors(self, like: Tensor) -> Factors | None:
        """Exact ones, if all items share a normalised A that is not too large for those."""
        return None

    def diagonal(self, like: Tensor) -> Tensor:
        """The diagonal as a column, or an estimate of it."""
        return estimated_diagonal(self.__matmul__, like)

    def diagonal_bound(self, like: Tensor) -> Tensor:
        """A diagonal M with A ⪯ M, as a column. Each entry is of the size of A's own."""
        return bound_from_diagonal(self.__matmul__, self.diagonal(like), like)

    def cancelling_rows(self, like: Tensor) -> float:
        """The size of the largest rows that are known to add up to zero, as a Laplacian's do.

        Their rounding reaches A's lowest eigenvalues, even if other eigenvectors avoid them.
        """
        return 0.0

    def diagonalised(self, gain: Tensor, column_norms: Tensor) -> tuple[Tensor, Stack | None]:
        """A diagonal that stands for gain·A in the Hessian's preconditioner, and its basis.

        With a basis the diagonal is exact. Without one it gives only the size of each row.
        """
        if not self.has_eigenbasis:
            return column_norms, None
        values, basis = self.eigen()
        return values * gain, basis


def side_by_side(product: Product, X: Tensor) -> Tensor:
    """Apply one shared matrix, given as a product with 2-D blocks, to every item of X."""
    count, m, k = X.shape
    image = product(X.transpose(0, 1).reshape(m, count * k))
    return image.view(m, count, k).transpose(0, 1).contiguous()
