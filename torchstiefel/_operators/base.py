"""`Operator`, the interface through which solvers use A, with defaults that need only products.

In these methods `like` is a tensor with the shape (count, m, k), type and device of B, and
`allow_sync` says whether the host may read values, which on a GPU means waiting.
"""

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
from torchstiefel._operators.factors import ChebyshevThenFactors, FactorCache
from torchstiefel._operators.inverse import Inverse

Product = Callable[[Tensor], Tensor]

# Enough random vectors to estimate a norm and a trace within a factor of about 2.
_PROBES = 4
# The variance mean(λ²) − mean(λ)² suffers cancellation, so it is taken to be at least this multiple
# of ε·mean(λ²).
_CANCELLATION = 1e4
# A row sums to zero if it does so within this many rounding errors, as a long sum may make.
_CANCELLING_ERRORS = 64


class Accepted(NamedTuple):
    """A caller's A as an operator outside autograd, with what is needed to differentiate it."""

    operator: Operator
    non_finite: Tensor | None = None  # flags for the items that hold NaN or infinity
    tracked_product: Product | None = None  # X ↦ herm(A)X with derivatives, if A needs them
    tracked_matrix: Tensor | None = None  # or A itself, if it needs them and is dense


class Spectrum(NamedTuple):
    """Cheap statistics of A = unit·Â + shift·I, where Â is the result of `Operator.normalised`.

    Each field has one entry for each item, or one for all. The fields after `unit` and `shift`
    describe A − shift·I.
    """

    unit: Tensor
    shift: Tensor
    column_norms: Tensor  # (count, m, 1), or (count, 1, 1) for a typical one
    mean: Tensor  # of the eigenvalues
    deviation: Tensor  # their standard deviation
    floor: Tensor  # a proven lower bound on them, or −∞

    @staticmethod
    def of(unit: Tensor, shift: Tensor, norms: Tensor, mean: Tensor, floor: Tensor) -> Spectrum:
        """Build it from the column norms and the mean eigenvalue of Â. `floor` is not rescaled."""
        square = norms.square().mean(-2, keepdim=True)
        least = square * _CANCELLATION * epsilon(square.dtype)
        deviation = torch.maximum(square - mean.square(), least).sqrt()
        return Spectrum(unit, shift, norms * unit, mean * unit, deviation * unit, floor)


class Operator(ABC):
    """A batch of Hermitian m×m matrices.

    A subclass must define the product. It may override the other methods to allow faster solvers.
    """

    # Accepting a caller's A. These defaults accept an instance of Operator as it is.

    @classmethod
    def recognises(cls, value: Any) -> bool:
        """Whether a caller's A is of this form."""
        return isinstance(value, Operator)

    @classmethod
    def convert(cls, value: Any, B: Any) -> tuple[Any, Tensor, torch.dtype]:
        """Return A in the form that `accept` takes, B as a tensor, and the type of the result.

        The returned A has a `shape`, unless B alone determines the dimensions.
        """
        (B,), dtype = as_tensors(B=B)
        return value, B, dtype

    @classmethod
    def accept(cls, value: Any, batch: tuple[int, ...], B: Tensor, allow_sync: bool) -> Accepted:
        """Build the operator for B, (count, m, k), whose batch shape `batch` has been flattened."""
        return Accepted(value, non_finite(value @ pseudo_random_like(B, draw=105), allow_sync))

    def without_non_finite(self) -> Operator:
        """The operator with zeros for its NaN and infinite entries."""
        return self

    # Products.

    @abstractmethod
    def __matmul__(self, X: Tensor) -> Tensor:
        """The product with X of shape (count, m, c), for any c."""

    def hermitian_times(self, X: Tensor) -> Tensor:
        """The product (A + Aᴴ)X/2. Some forms hold a non-Hermitian A until they are normalised.

        X may have a wider type than A. A form that is able to then multiplies in that type.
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
        """The cost of one item's product, in the unit of _linalg/costs.py. The default is dense."""
        return costs.product(m, m, columns)

    def rescaled(self, own: Tensor, rows: Tensor) -> Operator | None:
        """The operator diag(own) + diag(rows)·A, or None if forming it would not pay.

        It pays if it costs only a few products, and saves passes over memory in each later one.
        """
        return None

    @property
    def has_cheap_product(self) -> bool:
        """Whether a product costs about as much as a few passes over its argument."""
        return False

    def take(self, index: Tensor) -> Operator:
        """The operator for the items in `index`. By default all items share one matrix."""
        return self

    def widest(self, like: Tensor) -> torch.dtype:
        """The most precise type in which products can be had."""
        return widest_dtype(like)

    def in_low_precision(self) -> Operator | None:
        """A faster single-precision copy, if there is one."""
        return None

    @property
    def entries(self) -> Stack | None:
        """The dense matrices, if A is stored so. They can be factorised, and read by a kernel."""
        return None

    def written_out(self, like: Tensor) -> Tensor | None:
        """A as a dense tensor, (1 or count, m, m), or None if that is unavailable or too large."""
        return None

    def products_to_write(self, m: int, columns: int) -> float:
        """The cost of `written_out`, as a number of products with `columns` columns."""
        return m / columns

    def written_within(self, complement: Complement, like: Tensor) -> Operator | None:
        """A restricted to the complement as a dense operator in the type of `like`.

        Returns None if forming it would not pay.
        """
        return None

    # The spectrum.

    def normalised(self, like: Tensor, allow_sync: bool) -> tuple[Operator, Spectrum]:
        """Return a Hermitian Â in the type of `like`, safely scaled for iteration, and `Spectrum`.

        By default Â is the operator itself, and products with a few random vectors estimate the
        statistics.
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
        """All the eigenvalues in ascending order, (count or 1, m, 1)."""
        raise NotImplementedError

    def eigen(self) -> tuple[Tensor, Stack]:
        """The eigenvalues and the eigenvectors."""
        raise NotImplementedError

    # The preconditioner.

    def inverse(self, like: Tensor, low_precision: Operator | None = None) -> Inverse:
        """A preconditioner for a normalised A.

        It is a Chebyshev polynomial, which gives way to exact factorisations if they are available
        and become cheaper. `low_precision` is the result of `in_low_precision`, if already made.
        """
        low = low_precision or self.in_low_precision()
        polynomial, factors = Chebyshev(self, low, self.diagonal_bound(like)), self.factors(like)
        return polynomial if factors is None else ChebyshevThenFactors(polynomial, factors)

    def factors(self, like: Tensor) -> FactorCache | None:
        """Exact solvers for A − σI, if all items share a normalised A that can be factorised."""
        return None

    def diagonal(self, like: Tensor) -> Tensor:
        """The diagonal as a column, or an estimate of it."""
        return estimated_diagonal(self.__matmul__, like)

    def diagonal_bound(self, like: Tensor) -> Tensor:
        """A diagonal M with A ⪯ M, as a column, with entries comparable to A's diagonal."""
        return bound_from_diagonal(self.__matmul__, self.diagonal(like), like)

    def cancelling_rows(self, like: Tensor) -> Tensor | float:
        """The size of the largest row that is known to sum to zero, as a Laplacian's rows do.

        The rounding errors of such rows perturb A's lowest eigenvalues, even if the other
        eigenvectors are negligible on those rows.
        """
        return 0.0

    def diagonalised(self, gain: Tensor, column_norms: Tensor) -> tuple[Tensor, Stack | None]:
        """A diagonal model of gain·A for the Hessian's preconditioner, and the basis it is in.

        If A has an eigenbasis, these are the exact eigenvalues and eigenvectors. Otherwise they are
        `column_norms`, which give only the scale of each row, and None.
        """
        if not self.has_eigenbasis:
            return column_norms, None
        values, basis = self.eigen()
        return values * gain, basis


def largest_cancelling(entries: Tensor, sums: Tensor) -> Tensor:
    """`Operator.cancelling_rows`, from A's diagonal and each row's sum of magnitudes, (*, m, 1)."""
    cancels = (2 * entries - sums).abs() <= _CANCELLING_ERRORS * epsilon(sums.dtype) * sums
    return (entries * cancels).amax(-2, keepdim=True)


def side_by_side(product: Product, X: Tensor) -> Tensor:
    """Apply one shared matrix, given as a product with 2-D blocks, to every item of X."""
    count, m, k = X.shape
    image = product(X.transpose(0, 1).reshape(m, count * k))
    return image.view(m, count, k).transpose(0, 1).contiguous()
