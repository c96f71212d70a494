"""A Riemannian trust-region method: the second stage of method="auto".

Absil, Baker and Gallivan (2007), doi 10.1007/s10208-005-0179-9, with truncated conjugate gradients
for the model, and Levenberg-Marquardt damping for the directions in which it is flat.

Both the step and the return to the manifold are measured in the Hessian's own metric. A plain
retraction would push W along the stiff directions, and steps would shrink with A's condition.
_backends/kernels/trust_region.h is the same iteration in C++.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import inner, norm, ratio
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.graded import STUCK_MARGIN
from torchstiefel._manifold.hessian import Model
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import Status
from torchstiefel._manifold.stiefel import retract, split, spread
from torchstiefel._solvers.loop import Iteration, verdict

# A longer step would turn a column by more than 45°, where the model means nothing.
LONGEST_RADIUS = 1.0
# The ratios ρ of actual to predicted decrease above which the radius is kept, and doubled. Below
# the first it becomes RADIUS_SHRINK times the step. The textbook has 1/4, 3/4 and 1/4.
KEEP_RATIO, EXPAND_RATIO, RADIUS_SHRINK = 0.25, 0.7, 0.35
# Damping, the inner solve and the return to the manifold may each cost a step this share of its
# gain, so that together they leave most of it.
SHARE = 0.1
# The factors on the damping after a poor step and after a very good one.
DAMPING_RISE, DAMPING_FALL = 4, 0.1
# Limits on the forcing term of the inner solve. Inner steps are few with a sharp preconditioner.
# Without one they are many and each takes a product, so more outer steps are the cheaper way.
SHARP_FORCING, _BLUNT_FORCING = 1e-4, 0.02
# The rounding errors of a sum, in ε times the size of its terms; and those of W's own entries,
# which come in squared.
SUM_ERRORS, SQUARED_ERRORS = 4, 64
# A step that leaves this share of ‖R‖ or less is progress, even if the objective cannot show it.
PROGRESS = 0.5
# Reviews in a row after which rounding excuses a residual that it could explain. A graded problem
# can still be gaining in its small entries.
QUIET_REVIEWS, QUIET_GRADED = 3, 40
# This many steps in a row without measurable progress mean that rounding has won.
IDLE_STEPS = 4
# With many columns, a cruder metric is tried for this many steps before the costly one.
_CHEAP_STEPS = 12


class State(NamedTuple):
    W: Tensor
    G: Tensor  # AW − B
    R: Tensor
    multiplier: Tensor
    value: Tensor
    estimate: Tensor  # the model's multiplier
    damping: Tensor
    radius: Tensor
    idle: Tensor
    quiet: Tensor  # reviews in a row at which rounding could explain R


@dataclass
class TrustRegion(Iteration):
    tol: float
    # For a diagonal A that is exact: its small entries mean something, however large the others.
    is_graded: bool = False

    def begin(self, problem: ScaledProblem, W: Tensor) -> State:
        AW = problem.times(W)
        R, multiplier, _ = split(W, AW - problem.B)
        value = inner(W, AW - 2 * problem.B)
        # The first step may do little only because its damping is a guess, so it is not counted.
        radius, idle = torch.full_like(value, LONGEST_RADIUS), torch.full_like(value, -1.0)
        return State(
            W, AW - problem.B, R, multiplier, value, estimate=multiplier,
            damping=SHARE * norm(R), radius=radius, idle=idle, quiet=torch.zeros_like(value),
        )  # fmt: skip

    def step(self, problem: ScaledProblem, state: State, steps: int) -> State:
        eps = epsilon(state.W.dtype)
        # Without a floor, rounding errors in R would drive long steps along flat directions.
        width, size = spread(state.estimate), norm(state.estimate)
        floor = eps**0.5 * width + eps * size + eps**2
        if not self.is_graded:
            floor = floor + ROUNDING * problem.roundoff * problem.rounding_scale(
                state.W, state.estimate
            )
        damping = state.damping + floor
        model = Model(problem, state.W, state.G, state.estimate, damping, steps > _CHEAP_STEPS)
        residual = ratio(norm(state.R), problem.gradient_scale)
        if model.is_sharp:
            # Damping falls with the square of the steps, so this keeps convergence quadratic.
            forcing = (SHARE * (damping / (width + damping)).sqrt()).clamp(min=SHARP_FORCING)
        else:
            forcing = residual.sqrt().clamp(_BLUNT_FORCING, SHARE)
        X, _, blocked = model.solve(-model.R, damping.mul, forcing, radius=state.radius)
        predicted = inner(X, torch.add(model.hessian(X), model.R, alpha=2)).abs()

        # What is left for the plain retraction may cost its square times the stiffest curvature.
        # Near the end it must not raise the residual either.
        goal = torch.where(
            residual < self.tol, residual, ratio(predicted, problem.gradient_scale).sqrt()
        )
        goal = (SHARE * goal).clamp(min=SUM_ERRORS * eps)
        W = retract(state.W + model.back(model.preconditioner.restore(model.W + X, goal) - model.W))
        G, estimate = problem.times(W) - problem.B, model.multiplier_back()
        # The exact change of the objective, in a form that does not cancel.
        move = W - state.W
        decrease = -inner(move, G + state.G - (W + state.W) @ estimate)
        noise = SUM_ERRORS * eps * (norm(problem.column_norms * move) + norm(estimate) * norm(move))
        noise = noise + SUM_ERRORS * eps * (
            norm(problem.B * move) + SQUARED_ERRORS * eps * norm(problem.column_norms * W)
        )
        rho = ((decrease + noise) / (predicted + noise)).nan_to_num(-1.0)

        accept, keep, expand = rho > 0, rho > KEEP_RATIO, rho > EXPAND_RATIO
        W, G = torch.where(accept, W, state.W), torch.where(accept, G, state.G)
        R, multiplier, _ = split(W, G)
        length = norm(X).nan_to_num(LONGEST_RADIUS)
        radius = torch.where(
            keep, (state.radius * (1 + expand)).clamp(max=LONGEST_RADIUS), RADIUS_SHRINK * length
        )
        # Damping only has to keep flat directions from filling the trust region.
        wanted = SHARE * predicted / radius.square()
        ceiling = torch.where(expand & ~blocked, DAMPING_FALL * state.damping, damping)
        damping = torch.where(keep, torch.minimum(wanted, ceiling), DAMPING_RISE * damping)
        progress = (decrease.abs() > noise) | (norm(R) < PROGRESS * norm(state.R))
        progress |= blocked & (radius > state.radius)  # the radius is all that holds it back
        idle = torch.where(progress & (length > eps), 0.0, state.idle + 1)
        value = inner(W, G - problem.B)
        estimate = torch.where(estimate.isfinite(), estimate, multiplier)
        return State(W, G, R, multiplier, value, estimate, damping, radius, idle, state.quiet)

    def review(self, problem: ScaledProblem, state: State, steps: int) -> tuple[State, Tensor]:
        W, length, stuck = state.W, norm(state.R), state.idle >= IDLE_STEPS
        allowed = problem.threshold(W, state.multiplier, self.tol, margin=0)
        if ((length > allowed) & (length <= self.tol * problem.gradient_scale)).any():
            # Rounding in the stiff directions can hide progress in the others, so it does not
            # excuse a residual at once.
            rounded = problem.threshold(W, state.multiplier, self.tol)
            rounded = torch.minimum(
                rounded * torch.where(stuck, STUCK_MARGIN, 1), self.tol * problem.gradient_scale
            )
            state = state._replace(quiet=(state.quiet + 1) * (length <= rounded))
            excused = (state.idle >= 1) | (
                state.quiet > (QUIET_GRADED if self.is_graded else QUIET_REVIEWS)
            )
            allowed = torch.where(excused, rounded, allowed)
        return state, verdict((length <= allowed, Status.CONVERGED), (stuck, Status.STALLED))
