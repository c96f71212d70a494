"""The operator for an A that is given as dense matrices, which items may share."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchstiefel._inputs.arrays import as_tensors
from torchstiefel._inputs.finite import non_finite, zero_non_finite
from torchstiefel._inputs.shapes import without_repeats
from torchstiefel._inputs.tracking import is_tracked
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import diagonal, graded_eigh, largest_entry, power_of_two
from torchstiefel._linalg.complement import Complement
from torchstiefel._linalg.precision import epsilon, single_dtype
from torchstiefel._linalg.pseudo_random import pseudo_random_like
from torchstiefel._linalg.stack import Stack
from torchstiefel._operators.base import Accepted, Operator, Spectrum, largest_cancelling

# From this order m on, checking whether A can be used as it is costs less than writing a
# symmetrised and scaled copy.
_WORTH_INSPECTING = 256
# A needs no scaling if its mean squared column norm lies between this and its reciprocal, which
# leaves enough range in single precision.
_MODERATE = 1e16
# If a multiple of I makes up more than this share of ‖A‖², subtracting it saves a digit or more.
_IDENTITY_SHARE = 0.99
# A counts as Hermitian if Ax and Aᴴx differ by at most this multiple of ε times each row's norm.
_ASYMMETRY = 16
# A matrix that items share is copied for each of them only up to this many entries in all.
_MOST_COPIED = 2**26


@dataclass(frozen=True, eq=False)
class Dense(Operator):
    """A batch of dense matrices, of which only the Hermitian part matters.

    `semidefinite` records that they are Gram matrices, so that 0 bounds their spectrum from below.
    """

    stack: Stack
    semidefinite: bool = False
    # The eigendecomposition, computed on first use. It is shared with every result of `take` that
    # keeps all the matrices.
    _eigen: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    @classmethod
    def recognises(cls, value: Any) -> bool:
        return True

    @classmethod
    def convert(cls, value: Any, B: Any) -> tuple[Any, Tensor, torch.dtype]:
        (A, B), dtype = as_tensors(A=value, B=B)
        return A, B, dtype

    @classmethod
    def accept(cls, value: Any, batch: tuple[int, ...], B: Tensor, allow_sync: bool) -> Accepted:
        stack = Stack.broadcast(without_repeats(value.detach()).to(B.dtype), batch)
        flags = non_finite(stack.matrices, allow_sync)
        per_item = None if flags is None else stack.per_item(flags)
        return Accepted(
            Dense(stack), per_item, None, value.to(B.dtype) if is_tracked(value) else None
        )

    def without_non_finite(self) -> Dense:
        return Dense(self.stack.holding(zero_non_finite(self.stack.matrices)), self.semidefinite)

    def __matmul__(self, X: Tensor) -> Tensor:
        return self.stack @ X

    def hermitian_times(self, X: Tensor) -> Tensor:
        stack = self.stack.holding(self.stack.matrices.to(X.dtype))
        return (stack @ X + stack.adjoint @ X) / 2

    def take(self, index: Tensor) -> Dense:
        stack = self.stack.take(index)
        if stack is self.stack:
            return self
        if stack.matrices is self.stack.matrices:
            return replace(self, stack=stack)
        return Dense(stack, self.semidefinite)

    def in_low_precision(self) -> Dense:
        return Dense(self.stack.holding(self.stack.matrices.to(single_dtype(self.stack.matrices))))

    @property
    def entries(self) -> Stack:
        return self.stack

    def written_within(self, complement: Complement, like: Tensor) -> Dense | None:
        stack, (count, m, _) = self.stack, like.shape
        if len(complement.Y) > 1 and len(stack.matrices) < count:
            if count * m * m > _MOST_COPIED:
                return None
            stack = Stack(stack.per_item(stack.matrices))
        half = complement.into(stack.matrices.to(like.dtype))
        return Dense(stack.holding(complement.into(half.mH).mH.contiguous()), self.semidefinite)

    def normalised(self, like: Tensor, allow_sync: bool) -> tuple[Operator, Spectrum]:
        A = self.stack.matrices.to(like.dtype)
        norms = _usable_as_it_is(A) if allow_sync and A.shape[-1] >= _WORTH_INSPECTING else None
        if norms is None:
            shift = _shift(A, like.shape[-1])
            A = torch.add(A * 0.5, A.mH, alpha=0.5)
            A.diagonal(dim1=-2, dim2=-1).sub_(shift[..., 0])
            unit = power_of_two(largest_entry(A))
            A = A.mul_(unit.reciprocal())
            norms = torch.linalg.vector_norm(A, dim=-1, keepdim=True)
        else:
            unit, shift = torch.ones_like(norms[:, :1]), torch.zeros_like(norms[:, :1])
        floor = -shift if self.semidefinite else torch.full_like(shift, -math.inf)
        spectrum = Spectrum.of(unit, shift, norms, diagonal(A).mean(-2, keepdim=True), floor)
        return Dense(self.stack.holding(A)), Spectrum(*map(self.stack.per_item, spectrum))

    def diagonal(self, like: Tensor) -> Tensor:
        return self.stack.per_item(diagonal(self.stack.matrices))

    def cancelling_rows(self, like: Tensor) -> Tensor:
        A = self.stack.matrices
        sums = torch.linalg.vector_norm(A, 1, dim=-1, keepdim=True)
        return self.stack.per_item(largest_cancelling(diagonal(A), sums))

    @property
    def has_eigenbasis(self) -> bool:
        return True

    def eigenvalues(self) -> Tensor:
        return self.stack.per_item(factorisations.eigvalsh(self.stack.matrices))[..., None]

    def eigen(self) -> tuple[Tensor, Stack]:
        if not self._eigen:
            self._eigen.append(graded_eigh(self.stack.matrices))
        values, vectors = self._eigen[0]
        return self.stack.per_item(values.unsqueeze(-1)), self.stack.holding(vectors)


def _shift(A: Tensor, k: int) -> Tensor:
    """Choose the multiple of I to subtract from A, for a W with k columns.

    It is the number nearest 0 in the range of the diagonal. That removes a dominant multiple of I
    and, unlike the mean, preserves the small entries of a badly scaled A. But W lies mostly in the
    rows of the k lowest entries. If they share a negative part that dominates both their
    differences and the rest of those rows, that is removed instead.
    """
    entries = diagonal(A)
    rising = entries.sort(dim=-2).values
    least, most = rising[..., :1, :], rising[..., -1:, :]
    kth = rising[..., :k, :].amax(-2, keepdim=True)  # k exceeds m if W is wide
    rows = torch.linalg.vector_norm(A, dim=-1, keepdim=True)
    is_diagonal = ((entries > kth) | (rows < -math.sqrt(2) * entries)).all(-2, keepdim=True)
    is_shared = (kth - least < -kth) & is_diagonal
    return torch.where(is_shared, kth, torch.maximum(least, most.clamp(max=0)))


def _usable_as_it_is(A: Tensor) -> Tensor | None:
    """The row norms if A is Hermitian, moderately scaled and not dominated by cI, or else None."""
    norms = torch.linalg.vector_norm(A, dim=-1, keepdim=True)
    square = norms.square().mean(-2, keepdim=True)
    moderate = (square > 1 / _MODERATE) & (square < _MODERATE)
    moderate &= diagonal(A).mean(-2, keepdim=True).square() < _IDENTITY_SHARE * square
    probe = pseudo_random_like(A[..., :1], draw=102)
    skew = torch.linalg.vector_norm(A @ probe - (probe.mH @ A).mH, dim=-1, keepdim=True)
    # Row by row, so that a large symmetric block cannot hide a small unsymmetric one.
    return norms if (moderate & (skew <= _ASYMMETRY * epsilon(A.dtype) * norms)).all() else None
