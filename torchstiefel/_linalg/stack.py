"""A batch of dense matrices in which several items may share one matrix without copying it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

# A product with a matrix of this many entries is limited by arithmetic, not by call overhead.
_LARGE = 128 * 128


def owners(X: Tensor, batch: Sequence[int]) -> Tensor:
    """For each item of a batch that X broadcasts to, the flat index of its matrix in X."""
    return torch.arange(X.shape[:-2].numel(), device=X.device).view(X.shape[:-2]).expand(batch)


@dataclass(frozen=True, eq=False)
class Stack:
    """One matrix for each of `count` items, with every distinct matrix stored once.

    `matrices` is (p, rows, columns). If `owner` is None, either p = 1 and all items share the
    matrix, or p = count and each has its own. Otherwise item i has the matrix owner[i]. For a
    product, the items are then arranged in a (p, width) grid with one row for each matrix, and
    place[i] is the flat position of item i in that grid.
    """

    matrices: Tensor
    owner: Tensor | None = None
    place: Tensor | None = None
    width: int = 1

    @staticmethod
    def broadcast(matrices: Tensor, batch: tuple[int, ...]) -> Stack:
        """Flatten (*, rows, columns), whose batch dimensions broadcast to `batch`."""
        own, count = matrices.shape[:-2], math.prod(batch)
        flat = matrices.reshape(math.prod(own), *matrices.shape[-2:])
        if count == 0:
            return Stack(flat[:0])
        if len(flat) in (1, count):
            return Stack(flat)
        owner = owners(matrices, batch).flatten()
        return Stack(flat, owner, owner.argsort(stable=True).argsort(), count // len(flat))

    def holding(self, matrices: Tensor) -> Stack:
        """A stack of other matrices, which the items share in the same pattern."""
        return replace(self, matrices=matrices)

    @property
    def adjoint(self) -> Stack:
        return self.holding(self.matrices.mH)

    def per_item(self, values: Tensor) -> Tensor:
        """Turn values for each distinct matrix into values that broadcast against the items."""
        return values if self.owner is None else values[self.owner]

    def owners(self, items: Tensor) -> Tensor:
        """The index into `matrices` for each of these items."""
        return items.clamp(max=len(self.matrices) - 1) if self.owner is None else self.owner[items]

    def take(self, index: Tensor) -> Stack:
        """The stack for the items in `index`, without the matrices that they do not use."""
        if self.owner is None and len(self.matrices) == 1:
            return self
        if self.owner is None:
            return Stack(self.matrices.index_select(0, index))
        kept, owner, counts = self.owner[index].unique(return_inverse=True, return_counts=True)
        width = int(counts.max()) if len(counts) else 1
        rank = owner.argsort(stable=True).argsort() - (counts.cumsum(0) - counts)[owner]
        matrices = self.matrices if len(kept) == len(self.matrices) else self.matrices[kept]
        return Stack(matrices, owner, owner * width + rank, width)

    def __matmul__(self, X: Tensor) -> Tensor:
        """Each item's matrix times its X. Items that share a matrix share one large product."""
        distinct, rows, columns = self.matrices.shape
        count, _, k = X.shape
        if self.place is None and distinct == count and rows * columns < _LARGE:
            return torch.bmm(self.matrices, X)
        # The thin factor goes on the left, where BLAS libraries handle it up to 4 times faster.
        thin = X.mT
        if self.place is not None:
            thin = X.new_zeros(distinct * self.width, k, columns).index_copy(0, self.place, thin)
        if distinct == 1:
            product = thin.reshape(len(thin) * k, columns) @ self.matrices[0].mT
        else:
            product = thin.reshape(distinct, self.width * k, columns) @ self.matrices.mT
        product = product.reshape(len(thin), k, rows)
        return (product if self.place is None else product[self.place]).mT.contiguous()
