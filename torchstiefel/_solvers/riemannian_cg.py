"""Riemannian conjugate gradients, the first stage of method="auto".

This is algorithm 13 of Absil, Mahony and Sepulchre, Optimization Algorithms on Matrix Manifolds
(2008), with the Polak-Ribière+ rule (Nocedal and Wright, Numerical Optimization, 2006, equation
5.45), vector transport by projection and the Cholesky-QR retraction. There is no line search. The
step along a direction D minimises the second-order model,

    t = −⟨R, D⟩ / ⟨D, AD − DΛ⟩,

within a trust radius, and it is rejected if the objective rises. The preconditioner only lengthens
the part of R that rotates W's columns within their span.

For comparison, a step of the generalized power iteration moves by about −R/α. Here the direction
also carries momentum, and the curvature along it takes the place of α. So a step needs one product
with A, no SVD and no bound on the spectrum, and never makes the host wait for the device.
_backends/kernels/descend.h is the same iteration in C++.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import diagonal, hermitian, identity, inner, norm, ratio
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._linalg.scratch import Scratch
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import SLOW, Status
from torchstiefel._manifold.stiefel import retract, split, whitener
from torchstiefel._solvers.loop import Iteration, verdict

# Most steps update AW and the Gram matrix by recurrences. Once in this many steps both are computed
# afresh, so that rounding errors cannot accumulate.
_REFRESH_STEPS = 32
# The largest trust radius is this times √k. It rotates each column by 35°, which is about as far as
# the quadratic model holds.
LONGEST_STEP = 0.7
# The usual trust-region factors. An accepted step multiplies the radius by the first, and a
# rejected one sets it to the second times the step's length.
RADIUS_GROWTH, RADIUS_CUT = 2, 0.25
# A step shorter than this is always accepted, as any rise in the objective can only be rounding.
SHORT_STEP = 1e-6
# No step is taken if the gradient is below this fraction of its own rounding error.
NEGLIGIBLE_GRADIENT = 0.25
# The fraction of its `patience` that a descent may use before its rate of convergence is judged.
GRACE = 0.125


class State(NamedTuple):
    W: Tensor
    AW: Tensor
    R: Tensor
    multiplier: Tensor
    skew: Tensor  # WᴴR, the part of R that rotates W's columns within their span
    value: Tensor
    direction: Tensor
    energy: Tensor  # ⟨R, preconditioned R⟩
    radius: Tensor  # the longest step allowed
    skew_weight: Tensor  # the extra weight of `skew` in the preconditioner
    rounding: Tensor  # the size of the rounding error in R
    first: Tensor  # ‖R‖ at the start
    least: Tensor  # the least ‖R‖ at a review


@dataclass
class RiemannianCG(Iteration):
    """The iteration. `period` and `leaves` are as in `Iteration`."""

    tol: float
    period: int
    patience: float = math.inf  # an item predicted to need more steps than this ends as SLOW
    leaves: int = 0

    def begin(self, problem: ScaledProblem, W: Tensor) -> State:
        self._scratch = Scratch(W)
        AW = problem.times(W)
        R, multiplier, skew = split(W, AW - problem.B)
        # Rotating W's columns leaves tr(WᴴAW) unchanged, so the curvature in those directions comes
        # from B alone. The preconditioner lengthens them in proportion as B is small.
        skew_weight = (ratio(problem.gradient_scale, problem.b_norm) - 1).clamp(
            0, epsilon(W.dtype) ** -0.5
        )
        direction = _direction(W, -R, skew_weight * skew)
        return State(
            W, AW, R, multiplier, skew,
            value=inner(W, AW - 2 * problem.B),
            direction=direction,
            energy=-inner(R, direction),
            radius=torch.full_like(skew_weight, _longest(W)),
            skew_weight=skew_weight,
            rounding=epsilon(W.dtype) * (problem.gradient_scale + norm(AW)),
            first=norm(R),
            least=norm(R),
        )  # fmt: skip

    def step(self, problem: ScaledProblem, state: State, steps: int) -> State:
        W, D, B = state.W, state.direction, problem.B
        out = partial(self._scratch, like=W)
        AD = problem.times_in_low_precision(D, out("AD"))
        gram = torch.bmm(D.mH, D)
        curvature = inner(D, AD) - inner(gram, state.multiplier)
        slope, length = inner(state.R, D), diagonal(gram).sum(1, keepdim=True).sqrt()
        # Step to the model's minimum along D, or to the trust radius if that is nearer or the
        # curvature is not positive.
        t = -ratio(slope, torch.maximum(curvature, slope.abs() * length / state.radius))
        t = t * (state.energy > (NEGLIGIBLE_GRADIENT * state.rounding).square())

        Y, fresh = torch.addcmul(W, t, D, out=out("sum")), steps % _REFRESH_STEPS == 0
        # D is tangent, so the Gram matrix of Y is I + t²DᴴD.
        T = whitener(
            torch.bmm(Y.mH, Y) if fresh else torch.addcmul(identity(W.shape[-1], W), t * t, gram)
        )
        W = torch.bmm(Y, T, out=out("trial"))
        if fresh:
            AW = problem.times(W, out("AD"))
        else:
            AW = torch.bmm(torch.addcmul(state.AW, t, AD, out=out("sum")), T, out=out("AD"))
        value = inner(W, torch.add(AW, B, alpha=-2, out=out("sum")))
        moved = t.abs() * length
        accept = (value <= state.value + ROUNDING * W.shape[-1] * state.rounding) | (
            moved < SHORT_STEP
        )
        W = torch.where(accept, W, state.W, out=out("W"))
        AW = torch.where(accept, AW, state.AW, out=out("AW"))
        grown = (RADIUS_GROWTH * state.radius).clamp(max=_longest(W))
        radius = torch.where(accept, grown, RADIUS_CUT * moved)

        # The previous R is still needed, so two buffers alternate.
        G = torch.sub(AW, B, out=out(f"R{steps % 2}"))
        along = torch.bmm(W.mH, G)  # `split`, in place
        multiplier, skew = hermitian(along), (along - along.mH) * 0.5
        R = G.baddbmm_(W, multiplier, alpha=-1)
        weighted_skew = state.skew_weight * skew
        energy = inner(R, R) + inner(weighted_skew, skew)
        overlap = inner(R, state.R) + inner(weighted_skew, state.skew)
        momentum = ratio(energy - overlap, state.energy).clamp(min=0)
        D = _direction(W, torch.mul(momentum, D, out=out("D")).sub_(R), weighted_skew)
        value = torch.where(accept, value, state.value)
        return state._replace(
            W=W, AW=AW, R=R, multiplier=multiplier, skew=skew, value=value,
            direction=D, energy=energy, radius=radius,
        )  # fmt: skip

    def finish(self, state: State, index: Tensor | slice) -> None:
        self._scratch = Scratch(state.W)  # free the buffers, as fewer items or none remain

    def review(self, problem: ScaledProblem, state: State, steps: int) -> tuple[State, Tensor]:
        allowed = problem.threshold(state.W, state.multiplier, self.tol)
        length = norm(state.R)
        # Confirm convergence with a fresh product, as the recurrence for AW may have drifted.
        if steps % _REFRESH_STEPS and (length <= allowed).any():
            W = retract(state.W)
            AW = problem.times(W)
            R, multiplier, skew = split(W, AW - problem.B)
            value, length = inner(W, AW - 2 * problem.B), norm(R)
            state = state._replace(W=W, AW=AW, R=R, multiplier=multiplier, skew=skew, value=value)
        least = torch.minimum(state.least, length)
        # Predict the total number of steps by assuming that the residual keeps falling at its
        # average rate so far, and compare that with `patience`.
        behind = (
            steps * (state.first / allowed).log() >= self.patience * (state.first / least).log()
        )
        slow = (behind & (steps >= GRACE * self.patience)) | (least <= state.rounding)
        status = verdict((length <= allowed, Status.CONVERGED), (slow, SLOW))
        return state._replace(least=least), status


def _direction(W: Tensor, D: Tensor, weighted_skew: Tensor) -> Tensor:
    """Project D on the tangent space and subtract W·weighted_skew, in place."""
    # D includes −R, which is tangent in theory but is projected again here. Otherwise the rounding
    # errors of R and of W would amplify each other from step to step.
    return D.baddbmm_(W, hermitian(torch.bmm(W.mH, D)) + weighted_skew, alpha=-1)


def _longest(W: Tensor) -> float:
    return LONGEST_STEP * math.sqrt(W.shape[-1])
