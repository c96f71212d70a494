"""Sparse data matrices, and their products after centring, without loss of sparsity.

`Entries` is a sparse matrix in coordinate form, and `Centred` is one with a row subtracted from all
of its rows. `times`, `cross` and `column_squares` accept a `Centred` or a dense tensor.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import indices
from torchstiefel._linalg.devices import has_linear_algebra


@contextmanager
def quiet_sparse() -> Iterator[None]:
    """Suppress torch's notice that CSR is in beta, which is no concern of the caller's."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse .* (beta state|implicitly disabled)")
        yield


def csr(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A CSR matrix, with 32-bit indices if they fit, as torch converts others in each product."""
    if max(len(values), *shape) < 2**31:
        starts, columns = starts.int(), columns.int()
    with quiet_sparse():
        return torch.sparse_csr_tensor(
            starts,
            columns,
            values.contiguous(),
            shape,
            device=values.device,
            check_invariants=False,
        )


def csr_product(matrix: Tensor, X: Tensor) -> Tensor:
    """`matrix @ X`, without the zero fill and the copy of the result that `matmul` makes."""
    out = X.new_empty(matrix.shape[0], X.shape[1])
    return torch.addmm(out, matrix, X, beta=0, out=out)


@dataclass(frozen=True, eq=False)
class Entries:
    """A sparse (*, n, m) matrix in coordinate form, sorted by row. All items share one pattern."""

    rows: Tensor
    columns: Tensor
    values: Tensor  # (*, entries, 1)
    size: tuple[int, int]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape[:-2], *self.size)

    @property
    def device(self) -> torch.device:
        return self.values.device

    def holding(self, values: Tensor) -> Entries:
        return replace(self, values=values)

    def where(self, kept: Tensor) -> Entries:
        index = indices(kept)
        return Entries(self.rows[index], self.columns[index], self.values[..., index, :], self.size)

    @cached_property
    def adjoint(self) -> Entries:
        columns, order = self.columns.sort(stable=True)
        values = self.values[..., order, :].conj().resolve_conj()
        return Entries(columns, self.rows[order], values, self.size[::-1])

    def __matmul__(self, X: Tensor) -> Tensor:
        values, n = self.values, self.size[0]
        is_followed = torch.is_grad_enabled() and (values.requires_grad or X.requires_grad)
        has_csr = values.ndim == 2 and has_linear_algebra(self.device)
        if not has_csr or is_followed or _is_dual(X) or _is_dual(values):
            # Torch's own derivative of a sparse product goes through a dense matrix.
            terms = values * X.index_select(-2, self.columns)
            return terms.new_zeros(*terms.shape[:-2], n, X.shape[-1]).index_add(
                -2, self.rows, terms
            )
        wide = X.movedim(-2, 0)
        image = csr_product(self._csr, wide.flatten(1).resolve_conj())
        return image.view(n, *wide.shape[1:]).movedim(0, -2)

    def written_out(self, start: int = 0, stop: int | None = None) -> Tensor:
        """The rows from `start` up to `stop`, as a dense matrix."""
        n, m = self.size
        stop = n if stop is None else min(stop, n)
        part = slice(*torch.searchsorted(self.rows, self.rows.new_tensor([start, stop])).tolist())
        places = (self.rows[part] - start) * m + self.columns[part]
        zeros = self.values.new_zeros(*self.shape[:-2], (stop - start) * m)
        return zeros.index_add(-1, places, self.values[..., part, 0]).unflatten(
            -1, (stop - start, m)
        )

    def split(self, size: int, dim: int) -> Iterator[Tensor]:
        """Dense blocks of rows, one at a time, as `Tensor.split` gives them for `dim` = −2."""
        return (
            self.written_out(start, start + size) for start in range(0, max(self.size[0], 1), size)
        )

    def minus(self, origin: Tensor, offset: Tensor) -> Centred:
        """Subtract origin + offset, each (*, 1, m), from every row.

        The columns in which `origin` is non-zero become dense, and it is subtracted from them at
        once. `offset` is kept apart, and is applied in each product.
        """
        is_full = (origin != 0).reshape(-1, self.size[1]).any(0)
        full, inside = indices(is_full), is_full[self.columns]
        part = self.where(inside)
        part = Entries(
            part.rows, is_full.cumsum(0)[part.columns] - 1, part.values, (self.size[0], len(full))
        )
        return Centred(self.where(~inside), full, part.written_out() - origin[..., full], offset)

    @cached_property
    def _csr(self) -> Tensor:
        bounds = torch.arange(self.size[0] + 1, device=self.device)
        starts = torch.searchsorted(self.rows, bounds)
        return csr(starts, self.columns, self.values.detach()[:, 0], self.size)


def _is_dual(X: Tensor) -> bool:
    return torch.autograd.forward_ad.unpack_dual(X).tangent is not None


@dataclass(frozen=True, eq=False)
class Centred:
    """A sparse matrix, plus a few dense columns, minus the row `offset` in every row.

    Subtracting the offset after a product causes cancellation if a column's mean is far above its
    standard deviation. But such a column has few zeros, so little is lost by storing it densely and
    centring it beforehand. `full` holds the indices of those columns, and `block` their entries.
    """

    sparse: Entries
    full: Tensor
    block: Tensor  # (*, n, full columns)
    offset: Tensor  # (*, 1, m)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.size

    def numel(self) -> int:
        """The number of entries that are stored."""
        return self.sparse.values.numel() + self.block.numel()

    def mapped(self, linear: Callable[[Tensor], Tensor]) -> Centred:
        sparse = self.sparse.holding(linear(self.sparse.values))
        return Centred(sparse, self.full, linear(self.block), linear(self.offset))


def times(X: Tensor | Centred, W: Tensor) -> Tensor:
    """XW. Unlike matmul, einsum does not copy a matrix that a batch shares."""
    if isinstance(X, Tensor):
        return torch.einsum("...nm,...mk->...nk", X, W)
    return X.sparse @ W + times(X.block, W.index_select(-2, X.full)) - times(X.offset, W)


def cross(X: Tensor | Centred, Y: Tensor) -> Tensor:
    """XᴴY, also without copying a matrix that a batch shares."""
    if isinstance(X, Tensor):
        return torch.einsum("...nm,...nk->...mk", X.conj(), Y)
    product = X.sparse.adjoint @ Y - X.offset.mH * Y.sum(-2, keepdim=True)
    full = cross(X.block, Y).expand(*product.shape[:-2], -1, -1)
    return product.index_add(-2, X.full, full)


def column_squares(X: Tensor | Centred, weights: Tensor) -> Tensor:
    """Σᵢ weightsᵢ·|Xᵢⱼ|² for each column j. An offset must be the weighted mean, or zero."""
    if isinstance(X, Tensor):
        return cross(X.abs().square(), weights)
    return cross(X.mapped(lambda part: part.abs().square()), weights).clamp(min=0)
