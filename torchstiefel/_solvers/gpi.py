"""The generalized power iteration (GPI), which is method="gpi".

This is Algorithm 1 of Nie, Zhang and Li (2017), doi 10.1007/s11432-016-9021-9, exactly as
published. For an α that makes αI − A positive definite, each step is

    M = 2(αI − A)W + 2B,    W ← UVᴴ,    where M = USVᴴ is the thin SVD.

On the manifold, minimising the objective is the same as maximising the convex function
tr(Wᴴ(αI − A)W) + 2 Re tr(WᴴB), whose gradient is M. A step maximises the linearisation of that
function, so the objective never rises. shift.py chooses α.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._backends.interface import Task
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import inner, norm, ratio
from torchstiefel._linalg.precision import epsilon
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import Solution, Status
from torchstiefel._manifold.stiefel import default_start, split
from torchstiefel._polar.choice import polar
from torchstiefel._solvers.loop import Iteration, verdict
from torchstiefel._solvers.method import Method
from torchstiefel._solvers.shift import Shift, choose_shift, given_alpha, too_small
from torchstiefel._solvers.starts import random_start

# If σ_min/σ_max of B is below this, B is too near to rank-deficient for its polar factor to be a
# well-determined start, and `default_start` is used instead.
_RANK_TOLERANCE = 1e-6


class GPI(Method):
    """Algorithm 1, with the choice of its start and of α. No other stage follows it."""

    def descend(self, task: Task) -> Solution:
        problem, options, W = self.problem, self.options, task.W
        scaled = problem.scaled.take(task.items)
        alpha = None if options.alpha is None else given_alpha(problem, options.alpha)[task.items]
        shift = choose_shift(scaled, alpha, problem.precision)
        # Without the `anchor` of `Shift`, the convergence threshold can be too small for this type
        # to reach, so it must allow for the rounding of the working precision.
        if shift.estimated:
            scaled = scaled.in_working_precision()
        if W is None and options.generator is not None:
            W = random_start(scaled.B, options.generator, 0)
        elif W is None and scaled.B.shape[-2] == scaled.B.shape[-1]:
            # This is the answer at any rank of B. Another start could have the wrong sign of det W,
            # which no descent can change.
            W = polar(scaled.B)
        elif W is None:
            values = factorisations.svdvals(scaled.B)[..., None]
            guides = values[:, -1:] > _RANK_TOLERANCE * values[:, :1]
            W = torch.where(guides, polar(scaled.B), default_start(scaled.B))
        tau = -torch.inf if options.tau is None else float(options.tau)
        taus = problem.B.real.new_full((len(problem.B),), tau) / problem.unit
        return self.run(PowerIteration(shift, self.tol, taus[task.items]), scaled, task, W)


class State(NamedTuple):
    W: Tensor
    AW: Tensor
    R: Tensor
    multiplier: Tensor
    value: Tensor
    decrease: Tensor  # of the objective in the last step
    alpha: Tensor
    anchor: Tensor  # as in `Shift`
    tau: Tensor


@dataclass
class PowerIteration(Iteration):
    """The steps of Algorithm 1.

    An item stops when its residual meets `tol`, or by the paper's rule, when a step lowers the
    objective by at most `tau`.
    """

    shift: Shift
    tol: float
    tau: Tensor

    def begin(self, problem: ScaledProblem, W: Tensor) -> State:
        shift, AW = self.shift, problem.times(W)
        tau = self.tau.view_as(shift.alpha) / problem.scale
        return _state(problem, W, AW, torch.inf, alpha=shift.alpha, anchor=shift.anchor, tau=tau)

    def step(self, problem: ScaledProblem, state: State, steps: int) -> State:
        alpha = state.alpha
        while True:
            M = 2 * (alpha * state.W - state.AW) + 2 * problem.B
            U, _, Vh = factorisations.svd(M, full_matrices=False)
            W = U @ Vh
            AW = problem.times(W)
            if not self.shift.estimated:
                break
            # α rests on an estimate of λmax(A), and may be too small. The proof of descent needs
            # αI − A to be positive only along the step itself, so check that, and repeat the step
            # with a larger α if it fails.
            move = W - state.W
            length = inner(move, move)
            curvature = ratio(inner(move, AW - state.AW), length)
            # The curvature is computed from differences, which lose digits, so allow a margin.
            margin = epsilon(W.dtype) ** 0.25 * (problem.gradient_scale + alpha.abs())
            exceeded = (curvature > alpha + margin) & (length > epsilon(W.dtype))
            if not exceeded.any():
                break
            if self.shift.given:
                raise too_small(problem, alpha, curvature, exceeded)
            alpha = torch.where(exceeded, 2 * curvature - alpha, alpha)
        return _state(problem, W, AW, state.value, alpha=alpha, anchor=state.anchor, tau=state.tau)

    def review(self, problem: ScaledProblem, state: State, steps: int) -> tuple[State, Tensor]:
        anchor = None if self.shift.estimated else state.anchor
        allowed = problem.threshold(state.W, state.multiplier, self.tol, anchor)
        return state, verdict(
            ((norm(state.R) <= allowed) & (self.tol > 0), Status.CONVERGED),
            (state.decrease <= state.tau, Status.SMALL_DECREASE),
        )


def _state(
    problem: ScaledProblem, W: Tensor, AW: Tensor, before: Tensor | float, **kept: Tensor
) -> State:
    """The state at W, where `before` is the objective before the step."""
    R, multiplier, _ = split(W, AW - problem.B)
    value = inner(W, AW - 2 * problem.B)
    return State(W, AW, R, multiplier, value, before - value, **kept)
