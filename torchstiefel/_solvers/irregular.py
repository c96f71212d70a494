"""Polishing and the adjoint solve at the minima that _solvers/newton.py leaves.

Their Hessian is singular, or has curvatures far below the terms that they are made of, as where W
has a large part in the huge rows of a graded A. Both jobs then use the trust-region method's model,
whose metric keeps those rows apart. Directions that stay flat contribute nothing.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import inner, largest_entry, norm, power_of_two, ratio
from torchstiefel._linalg.conjugate_gradients import LinearSolve, conjugate_gradients
from torchstiefel._linalg.precision import epsilon
from torchstiefel._manifold.graded import (
    GRADED_RATIO,
    is_graded,
    real_rows,
    row_sizes,
    weighted_split,
)
from torchstiefel._manifold.hessian import Model
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.reduced_hessian import CONFIRMATION, PLAIN_STEPS, Turns
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.stiefel import retract, spread, tangent
from torchstiefel._solvers.loop import iterate
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.trust_region import TrustRegion

# Trust-region steps that take a converged W down to rounding.
_POLISH_STEPS = 6
# A solve aims at ε to this power, a little short of what rounding allows. Where A is large and
# steps are dear, it stops at the residual that W itself has by default.
_ACCURACY, _DEAR_ACCURACY = 0.75, 1e-8
# Curvature in units of its own error: what counts as none, and what is surely some.
_FLAT_ERRORS, _SURE_ERRORS = 4, 1e3
# Free turns are given curvature well above that which counts as none.
_STIFFENING = 4 * _FLAT_ERRORS
# δ is this many times the value at which an error in the curvature would show, and at least this
# share of the spread of Λ, where the damped solves still converge.
_FILTER_MARGIN, _FILTER_FLOOR = 30, 1e-8
# The filter aims at this share of the promised accuracy, in at most this many rounds.
_FILTER_AIM, _FILTER_ROUNDS = 1e-2, 4
# Every round lets a little of the flat directions through. A last round that adds this share of
# the answer has met a curvature that is neither flat nor resolved.
_UNSETTLED = 0.1


def polished(problem: ScaledProblem, W: Tensor, is_graded: bool) -> Tensor:
    """W after a few steps of the trust-region method."""
    budget = torch.full((len(W),), _POLISH_STEPS, device=W.device)
    iteration = TrustRegion(problem.roundoff, is_graded)
    return iterate(iteration, problem, retract(W), budget, Options()).W


def pseudo_inverse(
    problem: ScaledProblem, W: Tensor, g: Tensor, given: Problem
) -> tuple[Tensor, Tensor]:
    """The tangent v with P(Av − vΛ) = Pg, and flags for the items whose solves have converged."""
    size = power_of_two(largest_entry(g))
    v, converged = _System(problem, W, given).solve(g / size)
    return v * (size / problem.scale).nan_to_num(), converged


def _free_part(W: Tensor, null: Tensor, X: Tensor) -> Tensor:
    """The part of X that turns W's columns within the range of the projector `null`."""
    overlap = W.mH @ X
    return W @ (null @ (overlap - overlap.mH) @ null) / 2


class _System:
    """Turns within B's null space are flat by symmetry. They are taken out of g and given
    curvature, so that the other directions stay exact."""

    def __init__(self, problem: ScaledProblem, W: Tensor, given: Problem) -> None:
        self.problem, self.W, self.tol = problem, W, epsilon(W.dtype) ** _ACCURACY
        if problem.inverse is not None:
            self.tol = max(self.tol, _DEAR_ACCURACY)
        turns = Turns(problem.B, W, given.precision)
        self.null = turns.V @ (turns.null * turns.V.mH)
        self.G = problem.times(W) - problem.B
        fitted = weighted_split(problem, W)
        self.multiplier, self.accuracy = fitted.multiplier, given.accuracy
        # The rounding of a graded A's large rows does not reach the directions that could be flat.
        terms = inner(W, row_sizes(problem) * W) + norm(self.multiplier)
        self.error = fitted.error + given.blur / _FLAT_ERRORS * terms * ~is_graded(problem)
        self.width = spread(self.multiplier)

    def solve(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """Each of three ways takes the items that the one before has left."""
        problem, error = self.problem, self.error
        g, flat = tangent(self.W, g - _free_part(self.W, self.null, g)), _FLAT_ERRORS * error
        v, is_solved = self._plain(g)
        if is_solved.all():
            return v, is_solved
        found, converged, blocked = self._solver(0 * flat, error)(g * ~is_solved, flat)
        work, square = inner(found, g), inner(found, found)
        v, is_sure = torch.where(is_solved, v, found), work >= _SURE_ERRORS * error * square
        is_solved = is_solved | (converged & ~blocked & (work >= flat * square))
        if is_solved.all():
            return v, is_sure
        found, is_confirmed = self._filtered(g * ~is_solved)
        is_void = problem.gradient_scale == 0  # every W is as good
        found = torch.where(~is_void & found.isfinite(), found, 0.0)
        return torch.where(is_solved, v, found), torch.where(
            is_solved, is_sure, is_confirmed
        ) | is_void

    def _plain(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """Steps without a preconditioner never enter a flat direction that g has nothing along.

        Their residual bounds the error only if A is not graded, and they are for a small A alone.
        """
        problem, W, norms = self.problem, self.W, self.problem.column_norms
        least = torch.where(real_rows(norms), norms, torch.inf).amin(1, keepdim=True)
        is_even = (norms.amax(1, keepdim=True) <= GRADED_RATIO * least) & (problem.inverse is None)
        stiffened = self.null * (self.width + _STIFFENING * _SURE_ERRORS * self.error).sqrt()

        def hessian(X: Tensor) -> Tensor:
            return problem.times(X) - X @ self.multiplier + _free_part(W, stiffened, X)

        v, converged, _ = conjugate_gradients(
            hessian, lambda X: (tangent(W, X),) * 2, g * is_even, self.tol, PLAIN_STEPS,
            _SURE_ERRORS * self.error,
        )  # fmt: skip
        return v, converged & is_even

    def _filtered(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """A smooth pseudo-inverse, by three damped solves a round.

        In a round, curvature h gives h²/(h + δ)³, which is 1/h for h ≫ δ and 0 at 0. δ is as small
        as it can be while curvature within its own error gives nearly nothing beside the least
        that is surely there. Later rounds solve for what the earlier ones have left of g.
        """
        problem, error, width = self.problem, self.error, self.width
        # A spread of Λ that is not surely there, and that rounding explains, is itself an error.
        noise = torch.minimum(width, problem.roundoff * problem.gradient_scale)
        error = torch.where(width > _SURE_ERRORS * error, error, torch.maximum(error, noise))
        rows = torch.where(
            problem.column_norms > _SURE_ERRORS * error, problem.column_norms, torch.inf
        )
        least = torch.minimum(rows.amin(1, keepdim=True), problem.gradient_scale + error)
        least = torch.where(width > _SURE_ERRORS * error, width, least)
        delta = _FILTER_MARGIN * (error.square() * least) ** (1 / 3) + _FILTER_FLOOR * width
        damped, v, is_confirmed = self._solver(delta, delta), torch.zeros_like(g), error >= 0
        negligible = ratio(norm(g), problem.gradient_scale)  # g may lie along flat directions alone
        for _ in range(_FILTER_ROUNDS):
            solved = g
            for _ in range(3):
                change, has_ended, _ = damped(solved)
                solved, is_confirmed = solved - delta * change, is_confirmed & has_ended
            v, g = v + change, g - solved
            # Each round leaves the same share, so the next would add the square of this one's.
            left = ratio(norm(change), norm(v) + negligible).square()
            if (left <= _FILTER_AIM * self.accuracy).all():
                break
        return v, is_confirmed & (left <= _UNSETTLED**2)

    def _solver(self, damping: Tensor, least: Tensor) -> Callable[..., LinearSolve]:
        problem = self.problem
        model = Model(problem, self.W, self.G, self.multiplier, least)
        stiffness = (self.width + _STIFFENING * self.error).sqrt()
        stiffened = model.square_into(self.null) * stiffness

        def extra(X: Tensor) -> Tensor:
            return damping * X + _free_part(model.W, stiffened, X)

        def solve(rhs: Tensor, flat: Tensor | float = 0.0) -> LinearSolve:
            rhs = model.into(rhs)
            X, converged, blocked = model.solve(rhs, extra, self.tol, flat)
            if problem.inverse is not None:
                left = norm(tangent(model.W, model.hessian(X) + extra(X) - rhs))
                terms = norm(problem.column_norms * X) + norm(self.multiplier) * norm(X)
                allowed = CONFIRMATION * (self.tol * norm(rhs) + problem.roundoff * terms)
                converged = converged & (left <= allowed)
            return LinearSolve(model.back(X), converged, blocked)

        return solve
