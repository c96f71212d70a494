"""Preconditioners for the Hessian of a large A, built from the tools of the subspace method.

The tangent space at W is the sum of two parts, which are preconditioned separately. Along the turns
WΩ, which rotate W's columns within their span, the curvature depends only on the k×k matrix WᴴB,
and is inverted exactly. On the directions orthogonal to W's span, the Hessian acts on column j as
A − λⱼI, in a basis in which Λ = diag(λ). There A's own preconditioner is used, and a few more of
A's lowest eigenvectors are deflated, which means that they are solved for directly.

`Deflated` is the preconditioner for the second part, and `SplitPreconditioner` combines the two.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from torchstiefel._linalg import block_basis, factorisations
from torchstiefel._linalg.algebra import hermitian, inner, largest_entry, norm, ratio
from torchstiefel._linalg.pseudo_random import pseudo_random_like
from torchstiefel._manifold.certificate import curvature_modes
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._operators import Inverse

# A preconditioner needs only rough eigenvectors. LOBPCG stops when their residuals are this
# fraction of the spectral gap, or after this many steps.
_ROUGHNESS, _STEPS = 0.3, 12


@dataclass(frozen=True, eq=False)
class Deflated(Inverse):
    """An approximation to (A − λI)⁻¹ on the orthogonal complement of a solution's span.

    Unlike for other kinds of `Inverse`, λ may lie above A's lowest eigenvalue. It works in the
    operator's units as they do, but it keeps its own shift σ and gap for the preconditioner that it
    wraps. It also approximates the inverse itself and not just a multiple of it, so that its result
    can be added to other terms.

    Attributes:
        inverse: A's own preconditioner.
        vectors: The deflated Ritz vectors of A, which are orthogonal to the solution.
        values: Their Ritz values.
        shift: The σ with which LOBPCG ended.
        gap: The gap with which LOBPCG ended.
        factor: The number that scales the result of `inverse` to approximate (A − σI)⁻¹.
    """

    inverse: Inverse
    vectors: Tensor
    values: Tensor  # (count, width, 1)
    shift: Tensor
    gap: Tensor
    factor: Tensor

    @staticmethod
    def at(problem: ScaledProblem, W: Tensor, multiplier: Tensor) -> Deflated:
        """Build it at W, from the lowest eigenvectors of the matrix C of certificate.py."""
        assert problem.inverse is not None
        k = W.shape[-1]
        for modes in islice(curvature_modes(problem, W, multiplier), _STEPS):
            scale = torch.minimum(modes.gap, modes.values[..., -1:] - modes.values[..., :1])
            if (modes.errors[..., : k + 1] <= _ROUGHNESS * scale).all():
                break
        both = torch.cat([W, modes.vectors], dim=-1)
        X = block_basis.append(both, k, modes.vectors)[..., k:]
        values, Y = factorisations.eigh(hermitian(X.mH @ problem.times(X)))
        X, values = X @ Y, values.unsqueeze(-1)

        def outside(X: Tensor) -> Tensor:
            return X - both @ (both.mH @ X)

        # `inverse` is right only up to a factor, which one pseudo-random probe measures.
        probe = outside(pseudo_random_like(W, draw=118))
        Z = outside(problem.solve_roughly(probe, modes.shift, modes.gap).to(W.dtype))
        Z = Z / (size := largest_entry(Z))
        factor = (inner(probe, Z) / inner(Z, problem.times(Z) - modes.shift * Z) / size).abs()
        shift, gap, gain = modes.shift, modes.gap, problem.gain
        factor = (factor * gain).nan_to_num(0.0, 0.0)
        return Deflated(problem.inverse, X, values / gain, shift / gain, gap / gain, factor)

    def take(self, index: Tensor) -> Deflated:
        parts = (self.vectors, self.values, self.shift, self.gap, self.factor)
        return Deflated(self.inverse.take(index), *(part[index] for part in parts))

    def __call__(self, R: Tensor, shifts: Tensor, gap: Tensor) -> Tensor:
        """Apply it to R. Adding `gap` to each deflated curvature keeps those away from zero."""
        size, highest = norm(R), shifts.amax(-1, keepdim=True) - gap
        top = torch.minimum(self.shift, highest)
        own = torch.where(shifts > top - self.gap, top, shifts)
        Z = self.inverse(R * ratio(torch.ones_like(size), size), own, self.gap + self.shift - top)
        weights = (self.values - shifts).abs() + gap
        return (Z * (size * self.factor)).baddbmm_(self.vectors, self.vectors.mH @ R / weights)


class SplitPreconditioner:
    """A block-diagonal preconditioner for the turns and the directions orthogonal to W's span.

    It has the methods of `Preconditioner`, but its normal directions are the ordinary ones, WS for
    Hermitian S. W must be in the eigenbasis of Λ, whose eigenvalues are `values`. `overlap` is WᴴB
    in that basis, and `least` is the least curvature to assume in any direction.
    """

    def __init__(
        self, problem: ScaledProblem, W: Tensor, values: Tensor, overlap: Tensor, least: Tensor
    ) -> None:
        self.problem, self.W, self.values, self.least = problem, W, values, least
        strengths, self._axes = factorisations.eigh(hermitian(overlap))
        self._turning = (strengths[:, :, None] + strengths[:, None, :]).abs() / 2 + least

    def multiplier(self, X: Tensor) -> Tensor:
        return hermitian(self.W.mH @ X)

    def precondition(self, X: Tensor) -> tuple[Tensor, Tensor]:
        W, axes, overlap = self.W, self._axes, self.W.mH @ X
        skew = (overlap - overlap.mH) / 2
        outside = torch.baddbmm(X, W, overlap, alpha=-1)
        Z = self.problem.solve_roughly(outside, self.values, self.least) / self.problem.gain
        turn = axes @ (axes.mH @ skew @ axes / self._turning) @ axes.mH
        turn = (turn - turn.mH) / 2
        return outside.baddbmm_(W, skew), Z.baddbmm_(W, turn - W.mH @ Z)

    def restore(self, Y: Tensor, goal: Tensor) -> Tensor:
        """Return Y unchanged, which leaves the return to the manifold to the retraction."""
        return Y
