"""A batch of problems scaled to size 1, and the stopping rule of the iterations.

On the manifold tr(WᴴW) = k, so subtracting cI from A changes the objective only by a constant.
Dividing A and B by the same positive number does not move its minima either. Each item is therefore
shifted as its operator chooses, and divided by a power of two that brings the larger of A's column
norms and B's entries near 1. That division is exact, and keeps the iterations clear of overflow and
underflow.

`ScaledProblem.threshold` says how small the residual R = AW − B − WΛ must be for W to count as
stationary.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import (
    diagonal,
    inner,
    largest_entry,
    norm,
    power_of_two,
)
from torchstiefel._linalg.precision import ROUNDING, epsilon, single_dtype, widest_dtype
from torchstiefel._linalg.stack import Stack
from torchstiefel._manifold.stiefel import spread
from torchstiefel._operators import Dense, Inverse, Operator


@dataclass(frozen=True, eq=False)
class ScaledProblem:
    """Minimise tr(WᴴAW) − 2 Re tr(WᴴB) with A = gain·operator.

    The caller's matrices are scale·A + shift·I and scale·B, which have the same solutions. `gain`
    lets items of different scale share one operator. `column_norms`, `mean_eigenvalue` and `floor`,
    a lower bound on the eigenvalues, are the statistics of `Spectrum` for this A.
    """

    operator: Operator
    low_precision: Operator | None  # the operator in single precision, where that pays
    B: Tensor
    gain: Tensor
    scale: Tensor
    shift: Tensor
    column_norms: Tensor
    mean_eigenvalue: Tensor
    floor: Tensor
    b_norm: Tensor  # ‖B‖
    gradient_scale: Tensor  # the typical norm of the gradient, whatever cI is added to A
    roundoff: float  # the relative rounding error of a residual in the widest type available
    inverse: Inverse | None = None  # a preconditioner for the operator, once one is wanted

    @staticmethod
    def of(A: Operator, B: Tensor, dtype: torch.dtype, allow_sync: bool = True) -> ScaledProblem:
        """Shift and scale the problem (A, B), in the type `dtype`."""
        B = B.to(dtype)
        operator, spectrum = A.normalised(B, allow_sync)
        scale = power_of_two(torch.maximum(largest_entry(spectrum.column_norms), largest_entry(B)))
        B = (B / scale).contiguous()
        b_norm = norm(B)
        return ScaledProblem(
            operator=operator,
            low_precision=None,
            B=B,
            gain=spectrum.unit / scale,
            scale=scale,
            shift=spectrum.shift.expand_as(scale),
            column_norms=spectrum.column_norms / scale,
            mean_eigenvalue=spectrum.mean / scale,
            floor=spectrum.floor / scale,
            b_norm=b_norm,
            gradient_scale=spectrum.deviation / scale * math.sqrt(B.shape[-1]) + b_norm,
            roundoff=ROUNDING * epsilon(A.widest(B)),
        )

    def take(self, index: Tensor) -> ScaledProblem:
        """The given items, which must be distinct and in order."""
        if len(index) == len(self.B):
            return self
        parts: dict[str, Any] = dict(vars(self))
        for name, part in parts.items():
            if isinstance(part, (Tensor, Operator, Inverse)):
                parts[name] = part[index] if isinstance(part, Tensor) else part.take(index)
        return ScaledProblem(**parts)

    def with_low_precision(self) -> ScaledProblem:
        """The same problem, with a single-precision copy of A for corrections to use."""
        return replace(self, low_precision=self.operator.in_low_precision())

    def with_inverse(self, given: Inverse | None = None) -> ScaledProblem:
        """The same problem, with the `given` preconditioner or else the operator's own."""
        return replace(self, inverse=given or self.operator.inverse(self.B, self.low_precision))

    def projected(self, H: Tensor, C: Tensor) -> ScaledProblem:
        """The problem within the span of an orthonormal V, from H = VᴴAV and C = VᴴB."""
        return replace(
            self,
            operator=Dense(Stack(H)),
            low_precision=None,
            inverse=None,
            B=C,
            gain=torch.ones_like(self.gain),
            column_norms=torch.linalg.vector_norm(H, dim=-1, keepdim=True),
        )

    def in_low_precision(self) -> ScaledProblem:
        """The problem in single precision, or unchanged if it has no single-precision copy of A."""
        if self.low_precision is None:
            return self
        return replace(
            self,
            operator=self.low_precision,
            low_precision=None,
            B=self.B.to(single_dtype(self.B)),
            gain=self.gain.float(),
            b_norm=self.b_norm.float(),
            gradient_scale=self.gradient_scale.float(),
        ).in_working_precision()

    def in_working_precision(self) -> ScaledProblem:
        """The problem with the `roundoff` of B's type, for a solver that cannot use a wider one."""
        return replace(self, roundoff=ROUNDING * epsilon(self.B.dtype))

    def unscaled(self, X: Tensor) -> Tensor:
        """Convert one number for each item to the caller's units, as a (count,) tensor.

        The result is in the widest type, so that a later stage can store more precise values in it.
        """
        return (X.to(widest_dtype(X)) * self.scale).view(-1)

    def times(self, X: Tensor, out: Tensor | None = None) -> Tensor:
        """AX."""
        if out is None:
            return (self.operator @ X) * self.gain
        return self.operator.product_into(out, X).mul_(self.gain)

    def times_in_low_precision(self, X: Tensor, out: Tensor | None = None) -> Tensor:
        """AX, in single precision if there is such a copy of A.

        It is meant for a small correction X, whose relative error matters less than that of W.
        """
        if self.low_precision is None:
            return self.times(X, out)
        return torch.mul(self.low_precision @ X.to(single_dtype(X)), self.gain, out=out)

    def solve_roughly(self, R: Tensor, shifts: Tensor, gap: Tensor) -> Tensor:
        """Approximate a positive multiple of (A − σI)⁻¹R. `Inverse` explains the arguments."""
        assert self.inverse is not None
        return self.inverse(R, shifts / self.gain, gap / self.gain)

    def cost_of_solving(self, shifts: Tensor, gap: Tensor) -> float:
        """What `solve_roughly` costs, in products with A."""
        assert self.inverse is not None
        return self.inverse.cost(shifts / self.gain, gap / self.gain)

    def rise(self, W: Tensor, V: Tensor) -> Tensor:
        """f(V) − f(W), computed as ⟨V − W, A(V + W) − 2B⟩ to avoid cancellation."""
        return inner(V - W, self.times(V + W) - 2 * self.B)

    def rounding_scale(self, W: Tensor, multiplier: Tensor) -> Tensor:
        """The size of the terms that are summed into R, which sets its rounding error."""
        return norm(self.column_norms * W) + self.b_norm + norm(multiplier)

    def threshold(
        self,
        W: Tensor,
        multiplier: Tensor,
        tol: float,
        anchor: Tensor | None = None,
        margin: Tensor | float = 1.0,
    ) -> Tensor:
        """The largest ‖R‖ at which W counts as converged.

        The first condition is ‖R‖ ≤ tol·gradient_scale. On its own, it would let one huge
        eigenvalue of A hide errors along all the other eigenvectors. So ‖R‖ must also be within
        `tol` times the spread of Λ, which reflects the part of A's spectrum that W lies in, or else
        be at the level of rounding. Neither scale changes if cI is added to A.

        `anchor` is a low eigenvalue of A, if one is known. Its distance from Λ's mean eigenvalue is
        added to the spread. `margin` multiplies the allowance for rounding.
        """
        local = tol * spread(multiplier)
        if anchor is not None:
            local = local + tol * (anchor - diagonal(multiplier).mean(-2, keepdim=True)).abs()
        local = local + margin * max(self.roundoff, tol * tol) * self.rounding_scale(W, multiplier)
        return torch.minimum(local, tol * self.gradient_scale)
