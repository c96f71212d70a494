"""The operator for an A that is given as a torch or SciPy sparse matrix.

A single matrix is stored in CSR form. A batch becomes one block-diagonal CSR matrix behind a
`MatrixFree`, which also wraps a matrix that has to stay on the CPU because the device lacks CSR.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._inputs.shapes import flatten
from torchstiefel._inputs.sparse import as_data, coalesced, is_sparse
from torchstiefel._inputs.tracking import is_tracked
from torchstiefel._linalg import costs, sparse_lu
from torchstiefel._linalg.algebra import indices, largest_entry, power_of_two
from torchstiefel._linalg.block_basis import block_width
from torchstiefel._linalg.devices import has_linear_algebra
from torchstiefel._linalg.precision import epsilon, single_dtype
from torchstiefel._linalg.pseudo_random import pseudo_random
from torchstiefel._linalg.sparse import csr, csr_product, quiet_sparse
from torchstiefel._operators.base import (
    Accepted,
    Operator,
    Product,
    Spectrum,
    largest_cancelling,
    side_by_side,
)
from torchstiefel._operators.factors import (
    LARGEST_FACTOR,
    LEAST_SHIFT,
    FactorCache,
    Prices,
    cholesky_solver,
    dense_prices,
)
from torchstiefel._operators.matrix_free import MatrixFree

# The rounding error allowed in the sum of a long row, as a multiple of ε times its terms. It is
# used to test whether Ax equals Aᴴx.
_ASYMMETRY = 64


@dataclass(frozen=True, eq=False)
class Sparse(Operator):
    """One Hermitian matrix in CSR form, shared by all items."""

    matrix: Tensor

    @classmethod
    def recognises(cls, value: Any) -> bool:
        return is_sparse(value)

    @classmethod
    def convert(cls, value: Any, B: Any) -> tuple[Any, Tensor, torch.dtype]:
        return as_data("A", value, B=B)

    @classmethod
    def accept(cls, value: Any, batch: tuple[int, ...], B: Tensor, allow_sync: bool) -> Accepted:
        if has_linear_algebra(B.device):
            return _accept(value, batch, B)
        there = _accept(value.cpu(), batch, B.cpu())

        def by_cpu(product: Product) -> Product:
            return lambda X: product(X.cpu()).to(B.device)

        return Accepted(
            MatrixFree(by_cpu(there.operator.__matmul__), B),
            None if there.non_finite is None else there.non_finite.to(B.device),
            None if there.tracked_product is None else by_cpu(there.tracked_product),
        )

    def __matmul__(self, X: Tensor) -> Tensor:
        return side_by_side(partial(csr_product, self.matrix), X)

    def hermitian_times(self, X: Tensor) -> Tensor:
        return self._holding(self.matrix.values().to(X.dtype)) @ X

    def product_into(
        self, out: Tensor, X: Tensor, addend: Tensor | None = None, weight: float = 1.0
    ) -> Tensor:
        blocks = [out, X, out if addend is None else addend]
        if X.shape[0] == 1:
            target, factor, start = (block[0] for block in blocks)
        elif all(block.transpose(0, 1).is_contiguous() for block in blocks):
            target, factor, start = (block.transpose(0, 1).flatten(1) for block in blocks)
        else:
            return super().product_into(out, X, addend, weight)
        start = (
            target if addend is None or addend is out else start
        )  # the same object spares a copy
        torch.addmm(start, self.matrix, factor, beta=0 if addend is None else weight, out=target)
        return out

    def written_out(self, like: Tensor) -> Tensor:
        return self.matrix.to_dense()[None]

    def products_to_write(self, m: int, columns: int) -> float:
        return 0.0

    def rescaled(self, own: Tensor, rows: Tensor) -> Sparse | None:
        row_of, places = self._layout
        if len(places) < self.matrix.shape[0]:
            return None
        values = self.matrix.values() * rows.view(-1).index_select(0, row_of)
        return self._holding(values.index_add_(0, places, own.view(-1).to(values.dtype)))

    @property
    def has_cheap_product(self) -> bool:
        return True

    def in_low_precision(self) -> Sparse:
        values = self.matrix.values()
        return self._holding(values.to(single_dtype(values)))

    def normalised(self, like: Tensor, allow_sync: bool) -> tuple[Operator, Spectrum]:
        # A view of a sparse tensor cannot give its real part, so work on a copy.
        values = self.matrix.values().to(like.dtype, copy=True)
        unit = power_of_two(largest_entry(values.view(1, 1, -1)))
        A = self._holding(values.div_(unit.squeeze()))
        own, sizes = A.diagonal(like), values.abs()
        # Gershgorin's bound, which is sharp for a graph Laplacian.
        floor = (own + own.abs() - self._row_sums(sizes)).amin() * unit
        norms, mean = self._row_sums(sizes.square_()).sqrt(), own.mean(1, keepdim=True)
        return A, Spectrum.of(unit, torch.zeros_like(unit), norms, mean, floor)

    def diagonal(self, like: Tensor) -> Tensor:
        row_of, places = self._layout
        values = self.matrix.values()[places].real
        return (
            values.new_zeros(self.matrix.shape[0])
            .index_add_(0, row_of[places], values)
            .view(1, -1, 1)
        )

    def diagonal_bound(self, like: Tensor) -> Tensor:
        """Gershgorin's bound Mᵢ = Aᵢᵢ + Σⱼ≠ᵢ|Aᵢⱼ|, which makes M − A diagonally dominant."""
        own = self.diagonal(like)
        return own - own.abs() + self._row_sums(self.matrix.values().abs())

    def cancelling_rows(self, like: Tensor) -> Tensor:
        return largest_cancelling(self.diagonal(like), self.diagonal_bound(like))

    def product_cost(self, m: int, columns: int) -> float:
        return costs.sparse_product(len(self.matrix.values()), columns)

    def factors(self, like: Tensor) -> FactorCache | None:
        """Sparse LU or dense Cholesky factorisations, whichever are estimated to cost less."""
        (_, m, k), entries = like.shape, len(self.matrix.values())
        width, options = block_width(k, k), []
        product = self.product_cost(m, width)
        if m <= LARGEST_FACTOR:
            dense = cache(self.matrix.to_dense)
            prices = dense_prices(product, 0.0, m, width)
            options.append((prices, lambda shift: cholesky_solver(dense(), shift)))
        if sparse_lu.is_available():
            lu = sparse_lu.SparseLU(self.matrix)
            use = costs.sparse_solve(entries, lu.separator, width)
            prices = Prices(product, 0.0, costs.sparse_lu(entries, lu.separator), use)
            options.append((prices, lu.solver))
        if not options:
            return None
        prices, factorise = min(options, key=lambda option: option[0].each + option[0].use)
        bound, own = self.diagonal_bound(like), self.diagonal(like)
        least = LEAST_SHIFT * epsilon(like.dtype) * max(float(bound.abs().amax()), 1.0)
        return FactorCache(factorise, prices, float((2 * own - bound).amin()), least)

    @cached_property
    def _layout(self) -> tuple[Tensor, Tensor]:
        """The row of each stored entry, and which entries lie on the diagonal."""
        columns = self.matrix.col_indices()
        rows = torch.repeat_interleave(self.matrix.crow_indices().diff(), output_size=len(columns))
        return rows, indices(rows == columns)

    def _row_sums(self, values: Tensor) -> Tensor:
        """The row sums, (1, m, 1), of the matrix with A's pattern and these real values."""
        return self._holding(values) @ values.new_ones(1, self.matrix.shape[0], 1)

    def _holding(self, values: Tensor) -> Sparse:
        A = self.matrix
        return Sparse(csr(A.crow_indices(), A.col_indices(), values, A.shape))


def _accept(A: Tensor, batch: tuple[int, ...], B: Tensor) -> Accepted:
    """Convert a sparse A to Hermitian CSR form, and flag and zero its non-finite entries."""
    count, m, _ = B.shape
    with quiet_sparse():
        entries = coalesced(A, "A")
        *owners, rows, columns = entries.indices()
        values, size = entries.values().to(B.dtype), m
        if owners:  # a batch is one block-diagonal matrix, with a block for each item
            numbers = torch.arange(A.shape[:-2].numel(), device=B.device).view(A.shape[:-2])
            owner = flatten(numbers, "A", batch, ())
            item, entry = _pairs(owner, numbers[tuple(owners)])
            rows, columns = (item * m + index[entry] for index in (rows, columns))
            values, size = values[entry], count * m
        broken = ~values.detach().isfinite()
        flags = None
        if broken.any():
            flags = broken.new_zeros(size // m).index_fill_(0, rows[broken] // m, True)
            values = zero_non_finite(values)
        matrix = _hermitian_csr(rows, columns, values.detach(), size)

    def stacked(multiply: Product) -> Product:
        if owners:
            return lambda X: multiply(X.reshape(size, -1)).view(X.shape)
        return lambda X: side_by_side(multiply, X)

    def by_entry(X: Tensor) -> Tensor:
        # Torch's own derivative of a sparse product goes through a dense m×m matrix.
        half = torch.zeros_like(X).index_add(0, rows, values[:, None] * X[columns])
        return half.index_add(0, columns, values.conj()[:, None] * X[rows]) / 2

    operator = MatrixFree(stacked(matrix.matmul), B) if owners else Sparse(matrix)
    return Accepted(operator, flags, stacked(by_entry) if is_tracked(values) else None)


def _hermitian_csr(rows: Tensor, columns: Tensor, values: Tensor, size: int) -> Tensor:
    """The Hermitian part, in CSR form, of a matrix whose entries are distinct and sorted."""
    probe = pseudo_random(size, 1, values, draw=108).view(-1)
    terms = values * probe[columns]
    skew = torch.zeros_like(probe).index_add_(0, rows, terms)
    skew.index_add_(0, columns, values.conj() * probe[rows], alpha=-1)
    sizes = torch.zeros_like(probe.real).index_add_(0, rows, terms.abs())
    # Most input is Hermitian already, as the random vector tests, and adding the transpose would
    # mean sorting all the entries.
    is_hermitian = bool((skew.abs() <= _ASYMMETRY * epsilon(values.dtype) * sizes).all())
    if not is_hermitian:
        rows, columns = torch.cat([rows, columns]), torch.cat([columns, rows])
        values = torch.cat([values, values.conj()]) / 2
    return torch.sparse_coo_tensor(
        torch.stack([rows, columns]),
        values,
        (size, size),
        device=values.device,
        check_invariants=False,
        is_coalesced=is_hermitian,
    ).to_sparse_csr()


def _pairs(owner: Tensor, entry_owner: Tensor) -> tuple[Tensor, Tensor]:
    """All (item, entry) with the same owner. `entry_owner` is ascending."""
    first = torch.searchsorted(entry_owner, owner)
    counts = torch.searchsorted(entry_owner, owner, right=True) - first
    item = torch.repeat_interleave(counts)
    skipped = first - (counts.cumsum(0) - counts)
    return item, torch.arange(len(item), device=item.device) + skipped[item]
