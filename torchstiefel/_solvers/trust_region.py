"""A Riemannian trust-region method, which finishes the slow items of method="auto".

The manual calls it the second stage. It is the method of Absil, Baker and Gallivan (2007), doi
10.1007/s10208-005-0179-9. Each step uses truncated conjugate gradients to minimise the model

    2⟨R, X⟩ + ⟨X, AX − XΛ⟩ + δ‖X‖²

over tangent vectors X within a radius. The Levenberg-Marquardt damping δ limits the step in the
directions in which the Hessian is flat.

_manifold/hessian.py provides a metric that approximates the Hessian. It preconditions the inner
solve, and the return to the manifold is a projection in the same metric. A plain retraction would
move W along the directions of high curvature, so that steps would have to shrink as the condition
number of A grows. _backends/kernels/trust_region.h is the same iteration in C++.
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

# The largest radius. A longer step could rotate a column by over 45°, where the model is useless.
LONGEST_RADIUS = 1.0
# With ρ the ratio of actual to predicted decrease, the radius is kept if ρ > KEEP_RATIO and doubled
# if ρ > EXPAND_RATIO. Otherwise it becomes RADIUS_SHRINK times the length of the step. The textbook
# values are 1/4, 3/4 and 1/4.
KEEP_RATIO, EXPAND_RATIO, RADIUS_SHRINK = 0.25, 0.7, 0.35
# The damping, the inexact inner solve and the return to the manifold may each lose this fraction of
# a step's decrease, so that together they leave most of it.
SHARE = 0.1
# The damping is multiplied by the first after a poor step, and by at most the second after a very
# good one that ends inside the trust region.
DAMPING_RISE, DAMPING_FALL = 4, 0.1
# Lower limits on the forcing term, which is the relative residual of the inner solve. With the
# nearly exact ("sharp") metric, inner steps are few, so accuracy is cheap. Without it they are many
# and each takes a product with A, so it is cheaper to take more outer steps.
SHARP_FORCING, _BLUNT_FORCING = 1e-4, 0.02
# Allowances for rounding. A sum errs by SUM_ERRORS·ε times the size of its terms. The rounding of
# W's own entries changes the objective only in the second order, and SQUARED_ERRORS is the further
# factor on that term in ε².
SUM_ERRORS, SQUARED_ERRORS = 4, 64
# A step that reduces ‖R‖ to this fraction counts as progress, even if rounding hides the change in
# the objective.
PROGRESS = 0.5
# A residual that rounding could explain is accepted once that has held at more than this many
# consecutive reviews. A graded problem gets longer, as its small entries may still be improving.
QUIET_REVIEWS, QUIET_GRADED = 3, 40
# After this many consecutive steps without measurable progress, an item has reached the limit set
# by rounding and is STALLED.
IDLE_STEPS = 4
# With many columns the sharp metric is expensive, so a cruder one is tried for this many steps.
_CHEAP_STEPS = 12


class State(NamedTuple):
    W: Tensor
    G: Tensor  # AW − B
    R: Tensor
    multiplier: Tensor
    value: Tensor
    estimate: Tensor  # Λ as fitted in the model's metric
    damping: Tensor
    radius: Tensor
    idle: Tensor  # consecutive steps without measurable progress
    quiet: Tensor  # consecutive reviews at which rounding could explain R


@dataclass
class TrustRegion(Iteration):
    tol: float
    # Whether A is diagonal and exact, so that its small entries are meaningful however large the
    # others are. The damping may then fall below the rounding error of the large entries.
    is_graded: bool = False

    def begin(self, problem: ScaledProblem, W: Tensor) -> State:
        AW = problem.times(W)
        R, multiplier, _ = split(W, AW - problem.B)
        value = inner(W, AW - 2 * problem.B)
        # `idle` starts at −1, because the first step may gain little merely from its guessed
        # damping.
        radius, idle = torch.full_like(value, LONGEST_RADIUS), torch.full_like(value, -1.0)
        return State(
            W, AW - problem.B, R, multiplier, value, estimate=multiplier,
            damping=SHARE * norm(R), radius=radius, idle=idle, quiet=torch.zeros_like(value),
        )  # fmt: skip

    def step(self, problem: ScaledProblem, state: State, steps: int) -> State:
        eps = epsilon(state.W.dtype)
        # The damping has a floor, or rounding errors in R would cause long steps in flat
        # directions.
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
            # The damping falls like the squared step length, so a forcing term proportional to its
            # square root keeps convergence quadratic.
            forcing = (SHARE * (damping / (width + damping)).sqrt()).clamp(min=SHARP_FORCING)
        else:
            forcing = residual.sqrt().clamp(_BLUNT_FORCING, SHARE)
        X, _, blocked = model.solve(-model.R, damping.mul, forcing, radius=state.radius)
        predicted = inner(X, torch.add(model.hessian(X), model.R, alpha=2)).abs()

        # `restore` reduces ‖WᴴW − I‖ to `goal` in the model's metric, and a plain retraction
        # removes the rest. That can raise the objective by goal² times the largest curvature, which
        # must be small beside the predicted decrease. Near convergence it must not raise the
        # residual either.
        goal = torch.where(
            residual < self.tol, residual, ratio(predicted, problem.gradient_scale).sqrt()
        )
        goal = (SHARE * goal).clamp(min=SUM_ERRORS * eps)
        W = retract(state.W + model.back(model.preconditioner.restore(model.W + X, goal) - model.W))
        G, estimate = problem.times(W) - problem.B, model.multiplier_back()
        # The exact change of the objective, in a form that avoids cancellation.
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
        # The damping need only be large enough to keep flat directions from using up the radius.
        wanted = SHARE * predicted / radius.square()
        ceiling = torch.where(expand & ~blocked, DAMPING_FALL * state.damping, damping)
        damping = torch.where(keep, torch.minimum(wanted, ceiling), DAMPING_RISE * damping)
        progress = (decrease.abs() > noise) | (norm(R) < PROGRESS * norm(state.R))
        progress |= blocked & (radius > state.radius)  # only the radius limited this step
        idle = torch.where(progress & (length > eps), 0.0, state.idle + 1)
        value = inner(W, G - problem.B)
        estimate = torch.where(estimate.isfinite(), estimate, multiplier)
        return State(W, G, R, multiplier, value, estimate, damping, radius, idle, state.quiet)

    def review(self, problem: ScaledProblem, state: State, steps: int) -> tuple[State, Tensor]:
        W, length, stuck = state.W, norm(state.R), state.idle >= IDLE_STEPS
        allowed = problem.threshold(W, state.multiplier, self.tol, margin=0)
        if ((length > allowed) & (length <= self.tol * problem.gradient_scale)).any():
            # Rounding errors in the directions of high curvature can hide progress in the others.
            # So a residual at their level is accepted only after an idle step or several reviews.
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
