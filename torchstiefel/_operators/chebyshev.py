"""A polynomial preconditioner for A − σI: a fixed number of steps of Chebyshev iteration.

It needs only products with A. The iteration runs on (M − σI)⁻¹(A − σI), where M is a diagonal
matrix with A ⪯ M. The eigenvalues of that matrix lie in (0, 1] for any σ below A's spectrum, and a
graph's nodes of high degree do not widen the interval. The polynomial approximates 1/x on
[lower, 1], where `lower` follows from the degree. See Saad, Iterative Methods for Sparse Linear
Systems (2003), chapter 12.

The diagonal entries of M − σI are called the heights of the rows. `gap` is as in `Inverse`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import ratio
from torchstiefel._linalg.block_basis import ALIGNMENT
from torchstiefel._linalg.precision import real_dtype, single_dtype
from torchstiefel._operators.inverse import Inverse

if TYPE_CHECKING:
    from torchstiefel._operators.base import Operator

# The product degree·√lower. It makes the relative error of the inverse on [lower, 1] about
# 1/cosh(2·_SHARPNESS), or 10%.
_SHARPNESS = 1.5
# Below _LEAST_DEGREE, the work other than products dominates a step of the solver. At _MOST_DEGREE
# the rounding errors in single precision, which grow as the square of the degree, reach a few
# percent.
_LEAST_DEGREE, _MOST_DEGREE = 8, 600
# The diagonal scaling alone inverts the row of an isolated node, provided that its height is at
# least this multiple of `gap`. For a smaller height it would only amplify rounding errors.
_LEAST_HEIGHT = 1e-3
# If σ lies this multiple of `gap` above the lowest eigenvalue, no eigenvector is amplified more
# than about a thousand times.
_HEADROOM = 6
# Single precision can distinguish σ + gap from σ while |σ| is below this multiple of `gap`.
_SINGLE_RANGE = 1e5


@dataclass(frozen=True, eq=False)
class Chebyshev(Inverse):
    """The polynomial preconditioner. It stays positive definite even if σ is in A's spectrum."""

    operator: Operator
    low_precision: Operator | None
    bound: Tensor  # the diagonal of M, (count or 1, m, 1)
    _blocks: dict[str, Tensor] = field(default_factory=dict)

    def take(self, index: Tensor) -> Chebyshev:
        low = None if self.low_precision is None else self.low_precision.take(index)
        bound = self.bound if len(self.bound) == 1 else self.bound[index]
        return Chebyshev(self.operator.take(index), low, bound)

    def headroom(self, shift: Tensor, gap: Tensor) -> Tensor:
        """How far σ may rise before the polynomial amplifies the eigenvectors below it too much.

        The growth is fastest for an eigenvector that is concentrated on the rows of least height.
        """
        heights = (self.bound - shift).clamp(min=0)
        return _HEADROOM * gap * ratio(heights.amin(1, True), heights.mean(1, True))

    def cost(self, shifts: Tensor, gap: Tensor) -> int:
        """The degree of the polynomial, which grows as the square root of height/gap."""
        height = self.bound.mean(1, keepdim=True) - shifts.amax(-1, keepdim=True)
        condition = float((height / gap).nan_to_num(0.0).clamp(min=0).max())
        return round(min(max(_SHARPNESS * math.sqrt(condition), _LEAST_DEGREE), _MOST_DEGREE))

    def __call__(self, R: Tensor, shifts: Tensor, gap: Tensor) -> Tensor:
        columns, pad = R.shape[-1], torch.nn.functional.pad
        if columns > 1 and (extra := -columns % ALIGNMENT) and self.operator.has_cheap_product:
            shifts = pad(shifts.expand(-1, -1, columns), (0, extra), mode="replicate")
            return self(pad(R, (0, extra)), shifts, gap)[..., :columns]
        degree = self.cost(shifts, gap)
        lower = (_SHARPNESS / degree) ** 2
        A, dtype = self.operator, R.dtype
        fits_single = shifts.amax(-1, keepdim=True).abs() < _SINGLE_RANGE * gap
        if self.low_precision is not None and fits_single.all():
            A, dtype = self.low_precision, single_dtype(R)
        if shifts.amax() - shifts.amin() <= gap.amin():
            shifts, gap = shifts.amax().view(1, 1, 1), gap.amin().view(1, 1, 1)
        # With S = 4(M − σI)⁻¹/(1 − lower) and Tⱼ the Chebyshev polynomials, the recurrence is
        #     u ← (c − S(A − σ))u + Tⱼ(c/2)·SR − u_before,
        # and the result is u/Tⱼ(c/2).
        c = 2 * (1 + lower) / (1 - lower)
        shifts, bound, gap = (X.to(real_dtype(dtype)) for X in (shifts, self.bound, gap))
        # A height may be zero or negative, if the row is empty or σ is too high. Use `gap` there.
        heights = bound - shifts
        S = (
            torch.where(heights < _LEAST_HEIGHT * gap, gap, heights)
            .reciprocal_()
            .mul_(4 / (1 - lower))
        )
        rhs, u, before = (self._block(name, R, dtype) for name in ("rhs", "u", "before"))
        advance = self._recurrence(A, (S * shifts).add_(c), -S, u)
        torch.mul(rhs.copy_(R).mul_(S), 0.5, out=u)
        before.zero_()
        last, value = 1.0, c / 2
        for _ in range(degree - 1):
            u, before = advance(u, before).add_(rhs, alpha=value), u
            last, value = value, c * value - last
        return u.div_(value)

    def _recurrence(
        self, A: Operator, own: Tensor, rows: Tensor, like: Tensor
    ) -> Callable[[Tensor, Tensor], Tensor]:
        """A function that replaces `before` by own∘u + rows∘(Au) − before."""
        folded = A.rescaled(own, rows) if rows.numel() == rows.shape[1] else None
        if folded is not None:
            return lambda u, before: folded.product_into(before, u, addend=before, weight=-1)
        image = self._block("image", like, like.dtype)

        def advance(u: Tensor, before: Tensor) -> Tensor:
            return before.neg_().addcmul_(own, u).addcmul_(rows, A.product_into(image, u))

        return advance

    def _block(self, name: str, like: Tensor, dtype: torch.dtype) -> Tensor:
        """A buffer that is reused between calls.

        It is stored as (m, count, c), so that a shared A multiplies all items in one product.
        """
        block, (count, m, c) = self._blocks.get(name), like.shape
        if block is None or block.shape != like.shape or block.dtype != dtype:
            block = self._blocks[name] = like.new_empty(m, count, c, dtype=dtype).transpose(0, 1)
        return block
