"""A trust-region method on the span of W: the second stage of method="auto" for many columns.

The best basis of a given span makes WᴴB semidefinite, and has the objective tr(WᴴAW) − 2‖WᴴB‖_*.
That is a function on the Grassmann manifold, whose Hessian is the Schur complement of
_manifold/reduced_hessian.py. The method is that of Absil, Baker and Gallivan (2007),
doi 10.1007/s10208-005-0179-9. Unlike _solvers/trust_region.py, it needs no system for the
k(k + 1)/2 constraints, so a step costs a few factorisations of A's own size.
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

# The first radius for each column, about half of that up to which the model holds.
_FIRST_RADIUS = 0.2
# After this many steps in a row without measurable progress, rounding has won.
_IDLE_STEPS = 2
# The method needs a few dozen steps where it works at all.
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
    ahead: Tensor  # about the most that is still to be gained, where that is known


@dataclass
class SpanNewton(Iteration):
    """For an A that is written out. It may leave a basin, as it always takes the best basis."""

    tol: float
    incumbent: Tensor  # a descent that cannot get below this is given up. It follows the items.
    sizes: Sizes
    spent: float = 0.0  # so far, as in _routes.py

    def begin(self, problem: ScaledProblem, W: Tensor) -> State:
        """At the best basis of W's span."""
        overlap, zero = W.mH @ problem.B, torch.zeros_like(problem.b_norm)
        # Where B leaves the turn open, a trace of I keeps the columns where they were.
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

        # The exact change of the objective, in a form that does not cancel.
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
