"""Newton's method on the span of W, the stage of method="auto" for many columns.

Among the orthonormal bases W of a given subspace, the best makes WᴴB positive semidefinite, and its
objective is

    tr(WᴴAW) − 2‖WᴴB‖_*,

where ‖·‖_* is the nuclear norm. This is a function on the Grassmann manifold, whose Hessian is the
Schur complement of _manifold/reduced_hessian.py. It is minimised by the trust-region method of
Absil, Baker and Gallivan (2007), doi 10.1007/s10208-005-0179-9, with the inner solves in the
coordinates of _manifold/eigenbases.py. Unlike trust_region.py, this needs no linear system for the
k(k + 1)/2 constraints, so a step costs only a few factorisations of the size of A.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import inner, norm, ratio
from torchstiefel._linalg.precision import epsilon
from torchstiefel._manifold.eigenbases import Eigenbases
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import SLOW, Status
from torchstiefel._manifold.stiefel import retract, split
from torchstiefel._routes import Sizes
from torchstiefel._solvers.loop import Iteration, verdict
from torchstiefel._solvers.trust_region import (
    EXPAND_RATIO,
    KEEP_RATIO,
    PROGRESS,
    RADIUS_SHRINK,
    SHARE,
    SHARP_FORCING,
    SUM_ERRORS,
)

# The first radius is this times √k, which is about half the distance over which the model holds.
_FIRST_RADIUS = 0.2
# After this many consecutive steps without measurable progress, an item has reached the limit set
# by rounding and ends as SLOW.
_IDLE_STEPS = 2
# The limit on steps. Where the method converges at all, it needs a few dozen.
_MOST_STEPS = 200


class State(NamedTuple):
    W: Tensor
    R: Tensor
    multiplier: Tensor
    value: Tensor
    V: Tensor  # WᴴB = V diag(strengths) Vᴴ
    strengths: Tensor
    radius: Tensor
    idle: Tensor  # steps in a row without measurable progress
    ahead: Tensor  # a rough bound on the decrease still to come, or ∞ if that is unknown


@dataclass
class SpanNewton(Iteration):
    """The iteration, for a dense A.

    It always moves to the best basis of the span, so it may leave the basin of its start.
    """

    tol: float
    # The value to beat, for each item that is still running. A descent that cannot get below it is
    # abandoned as STALLED.
    incumbent: Tensor
    sizes: Sizes
    spent: float = 0.0  # the estimated cost so far, in the unit of _routes.py

    def begin(self, problem: ScaledProblem, W: Tensor) -> State:
        """The state at the best basis of W's span."""
        overlap, zero = W.mH @ problem.B, torch.zeros_like(problem.b_norm)
        # A tiny multiple of I keeps the columns where they were, if B does not determine the basis.
        trace = epsilon(W.dtype) * problem.b_norm + (problem.b_norm == 0)
        overlap.diagonal(dim1=1, dim2=2).add_(trace[:, 0])
        U, strengths, Vh = factorisations.svd(overlap)
        W = retract(W @ (U @ Vh))
        G = problem.times(W) - problem.B
        R, multiplier, _ = split(W, G)
        return State(
            W, R, multiplier, value=inner(W, G - problem.B),
            V=Vh.mH, strengths=strengths[..., None] * (problem.b_norm > 0),
            radius=zero + _FIRST_RADIUS * W.shape[-1] ** 0.5, idle=zero, ahead=zero + torch.inf,
        )  # fmt: skip

    def step(self, problem: ScaledProblem, state: State, steps: int) -> State:
        W, V, eps = state.W, state.V, epsilon(state.W.dtype)
        # Rotating columns i and j of WV into each other has the curvature sᵢ + sⱼ, for the singular
        # values s of WᴴB. `compliance` is its reciprocal, or 0 where it is only rounding.
        sums = state.strengths + state.strengths.mT
        compliance = torch.where(sums > SUM_ERRORS * eps * problem.b_norm, sums.reciprocal(), 0.0)
        model = Eigenbases(problem, W @ V, problem.B @ V, V.mH @ state.multiplier @ V, compliance)
        gradient, length = model.into(state.R @ V), norm(state.R)
        forcing = ratio(length, problem.gradient_scale).sqrt().clamp(SHARP_FORCING, SHARE)
        least = length / W.shape[-1] ** 0.5 + eps * problem.gradient_scale
        X, _, blocked = model.solve(-gradient, forcing, least, state.radius)
        predicted = -inner(X, model.hessian(X) + 2 * gradient)
        self.spent += self.sizes._replace(items=len(W)).span_step(model.products)
        trial = self.begin(problem, retract(W + model.back(X) @ V.mH))

        # The exact change of the objective, in a form that avoids cancellation.
        move = trial.W - W
        decrease = -inner(move, trial.R + state.R + trial.W @ (trial.multiplier - state.multiplier))
        noise = SUM_ERRORS * eps * norm(move) * problem.rounding_scale(W, state.multiplier)
        rho = ((decrease + noise) / (predicted + noise)).nan_to_num(-1.0)
        radius = state.radius * (1 + (blocked & (rho > EXPAND_RATIO)))
        progress = (decrease.abs() > noise) | (norm(trial.R) < PROGRESS * length)
        kept = State(*(torch.where(rho > 0, *pair) for pair in zip(trial, state, strict=True)))
        return kept._replace(
            radius=torch.where(rho > KEEP_RATIO, radius, RADIUS_SHRINK * norm(X)),
            idle=torch.where(progress, 0.0, state.idle + 1),
            ahead=torch.where(~blocked & (rho > EXPAND_RATIO), SHARE * predicted, torch.inf),
        )

    def review(self, problem: ScaledProblem, state: State, steps: int) -> tuple[State, Tensor]:
        allowed = problem.threshold(state.W, state.multiplier, self.tol)
        is_spent = steps >= _MOST_STEPS or self.spent > self.sizes.span_patience()
        status = verdict(
            (norm(state.R) <= allowed, Status.CONVERGED),
            (state.value - state.ahead > self.incumbent, Status.STALLED),
            ((state.idle >= _IDLE_STEPS) | is_spent, SLOW),
        )
        return state, status

    def finish(self, state: State, index: Tensor | slice) -> None:
        stays = torch.ones_like(self.incumbent, dtype=torch.bool)
        stays[index] = False
        self.incumbent = self.incumbent[stays].view(-1, 1, 1)
