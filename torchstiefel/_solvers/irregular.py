"""Refinement of W, and the adjoint solve, at minima where Newton's method (newton.py) fails.

At such an irregular minimum the Hessian is singular, or has eigenvalues far smaller than the terms
from which they are computed. The latter happens when W has a large component in the huge rows of a
graded A. Both jobs then use the model of the trust-region method (_manifold/hessian.py), whose
metric keeps those rows apart from the others.

`polished` takes a few trust-region steps. `pseudo_inverse` solves

    P(Av − vΛ) = Pg

for a tangent vector v, where P projects on the tangent space. Directions whose curvature cannot be
told from zero are called flat, and contribute nothing to v.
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
    nonnull_rows,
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

# The number of trust-region steps, which is enough to take a converged W to the level of rounding.
_POLISH_STEPS = 6
# A linear solve aims at a relative residual of ε^_ACCURACY, a little above what rounding allows.
# For a large, preconditioned A, steps are expensive, so it stops at _DEAR_ACCURACY. That still
# gives the promised accuracy at a condition number of 1e4.
_ACCURACY, _DEAR_ACCURACY = 0.75, 1e-10
# A curvature counts as zero below _FLAT_ERRORS times its estimated error, and as certainly positive
# above _SURE_ERRORS times that error.
_FLAT_ERRORS, _SURE_ERRORS = 4, 1e3
# Rotations that are flat by symmetry get an artificial curvature of at least this many errors,
# which is well above the level that counts as zero.
_STIFFENING = 4 * _FLAT_ERRORS
# The damping δ of `_filtered` is _FILTER_MARGIN times the value at which an error in the curvature
# would affect the answer, plus _FILTER_FLOOR times the spread of Λ's eigenvalues. The floor ensures
# that the damped solves converge.
_FILTER_MARGIN, _FILTER_FLOOR = 30, 1e-8
# The filter stops when its estimated error is this fraction of the promised accuracy, or after this
# many rounds.
_FILTER_AIM, _FILTER_ROUNDS = 1e-2, 4
# Every round adds a little along the flat directions. But if the last one changes the answer by
# more than this fraction, some curvature is neither flat nor resolved, and the solve has failed.
_UNSETTLED = 0.1
# The limit on steps of iterative refinement, each of which gains about a digit at worst.
_REFINEMENTS = 8
# The small entries of an exact diagonal A are meaningful. So are the curvatures of a close fit,
# which may be this many times smaller still and must not be mistaken for flat. The filter's answer
# for such an A is therefore trusted only if the error in the curvature is smaller than that.
_EXACT_RANGE = 1e5


def polished(problem: ScaledProblem, W: Tensor, is_graded: bool) -> Tensor:
    """W after a few steps of the trust-region method."""
    budget = torch.full((len(W),), _POLISH_STEPS, device=W.device)
    iteration = TrustRegion(problem.roundoff, is_graded)
    return iterate(iteration, problem, retract(W), budget, Options()).W


def pseudo_inverse(
    problem: ScaledProblem, W: Tensor, g: Tensor, given: Problem
) -> tuple[Tensor, Tensor]:
    """Solve P(Av − vΛ) = Pg, and return v and flags for the items whose solves have converged.

    `given` is the unscaled problem, which supplies the precision of the input. v is in its units.
    """
    size = power_of_two(largest_entry(g))
    system = _System(problem, W, given)
    v, converged = system.solve(g / size)
    if given.graded is not None:
        # Rounding the input of an exact diagonal A moves a small curvature less than our own
        # arithmetic does, so it is no excuse for the error that the latter causes.
        is_sharp = system.error * inner(v, v) <= given.accuracy * inner(v, g / size)
        converged = converged & (is_sharp | ~given.graded.view_as(is_sharp))
    return v * (size / problem.scale).nan_to_num(), converged


def newton_step(problem: ScaledProblem, W: Tensor, given: Problem) -> Tensor:
    """Estimate the error of W, as the pseudo-inverse of the Hessian times the residual."""
    system = _System(problem, W, given)
    R = system.G - W @ system.multiplier
    size = power_of_two(largest_entry(R))
    return system.solve(R / size)[0] * size


def _free_part(W: Tensor, null: Tensor, X: Tensor) -> Tensor:
    """The component of X that rotates W's columns within the range of the k×k projector `null`."""
    overlap = W.mH @ X
    return W @ (null @ (overlap - overlap.mH) @ null) / 2


class _System:
    """The linear system in the Hessian at W, which may be singular.

    Rotating W's columns within the null space of B leaves the objective unchanged, so those
    directions are flat by symmetry. They are removed from the right-hand side and given an
    artificial curvature, which leaves the solution in the other directions exact.
    """

    def __init__(self, problem: ScaledProblem, W: Tensor, given: Problem) -> None:
        self.problem, self.W, self.tol = problem, W, epsilon(W.dtype) ** _ACCURACY
        if problem.inverse is not None:
            self.tol = max(self.tol, _DEAR_ACCURACY)
        turns = Turns(problem.B, W, given.precision)
        self.null = turns.V @ (turns.null * turns.V.mH)
        sums = (turns.strengths.abs() + turns.strengths.abs().mT) / 2
        sums = sums.masked_fill(turns.null & turns.null.mT, torch.inf)
        if not W.is_complex():  # a real column has no phase to turn
            sums.diagonal(dim1=1, dim2=2).fill_(torch.inf)
        self.weakest_turn = sums.amin((1, 2), keepdim=True)
        self.G = problem.times(W) - problem.B
        fitted = weighted_split(problem, W)
        self.multiplier, self.accuracy = fitted.multiplier, given.accuracy
        # `error` is the uncertainty of a curvature. It includes the rounding of the input, except
        # for a graded A, whose large rows do not affect the directions that could be flat.
        terms = inner(W, row_sizes(problem) * W) + norm(self.multiplier)
        self.error = fitted.error + given.blur / _FLAT_ERRORS * terms * ~is_graded(problem)
        self.width, self.is_exact = spread(self.multiplier), given.graded is not None

    def solve(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """Return the solution and flags for the items for which it can be trusted.

        Three solvers run in turn, each on the items that the one before has left: plain conjugate
        gradients, preconditioned ones that stop at a flat direction, and the filter of `_filtered`.
        """
        problem, error = self.problem, self.error
        g, flat = tangent(self.W, g - _free_part(self.W, self.null, g)), _FLAT_ERRORS * error
        v, is_solved = self._plain(g)
        if is_solved.all():
            return v, is_solved
        solver = self._solver(0 * flat, error)
        found, converged, blocked = solver(g * ~is_solved, flat)
        work, square = inner(found, g), inner(found, found)
        is_found = ~is_solved & converged & ~blocked & (work >= flat * square)
        found, is_rough = self._refined(solver, g, found, is_found & is_graded(problem))
        is_sure = (work >= _SURE_ERRORS * error * square) & ~is_rough
        v, is_solved = torch.where(is_solved, v, found), is_solved | is_found
        if is_solved.all():
            return v, is_sure
        found, is_confirmed = self._filtered(g * ~is_solved)
        is_void = problem.gradient_scale == 0  # the objective is constant
        found = torch.where(~is_void & found.isfinite(), found, 0.0)
        return torch.where(is_solved, v, found), torch.where(
            is_solved, is_sure, is_confirmed
        ) | is_void

    def _refined(
        self, solver: Callable[..., LinearSolve], g: Tensor, v: Tensor, running: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Refine v iteratively where `running`, and also flag the items that do not settle.

        Keeping a long v tangent leaks its rounding into the huge rows of a graded A, so the
        residual that conjugate gradients update drifts away from the true one.
        """
        for _ in range(_REFINEMENTS):
            if not running.any():
                break
            left = g - self.problem.times(v) + v @ self.multiplier
            left = left - _free_part(self.W, self.null, left)
            change, converged, _ = solver(left.masked_fill(~running, 0), _FLAT_ERRORS * self.error)
            v = torch.where(running & converged, v + change, v)
            is_off = norm(change) > self.accuracy * norm(v)
            if self.is_exact:  # the derivatives of a fit multiply v by the data
                sizes = row_sizes(self.problem).sqrt()
                is_off |= norm(sizes * change) > self.accuracy * norm(sizes * v)
            running = running & converged & is_off
        return v, running

    def _plain(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """Solve by conjugate gradients without a preconditioner.

        Their iterates never enter a flat direction along which g has no component. They are used
        only if A is not graded, since otherwise the residual does not bound the error, and only if
        A is small enough to have no preconditioner.
        """
        problem, W, norms = self.problem, self.W, self.problem.column_norms
        least = torch.where(nonnull_rows(norms), norms, torch.inf).amin(1, keepdim=True)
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
        """Apply a smooth approximation to the pseudo-inverse, by rounds of three damped solves.

        A round multiplies the component of g with curvature h by h²/(h + δ)³, which is about 1/h
        for h ≫ δ and vanishes at h = 0. δ is as small as it can be while a curvature within its own
        error contributes almost nothing, compared with the least curvature that is certainly
        positive. Later rounds are iterative refinement on the residual of the earlier ones.
        """
        problem, error, width = self.problem, self.error, self.width
        # If the spread of Λ's eigenvalues is not certainly positive, then as much of it as rounding
        # can explain counts as error too.
        noise = torch.minimum(width, problem.roundoff * problem.gradient_scale)
        error = torch.where(width > _SURE_ERRORS * error, error, torch.maximum(error, noise))
        rows = torch.where(
            problem.column_norms > _SURE_ERRORS * error, problem.column_norms, torch.inf
        )
        least = torch.minimum(rows.amin(1, keepdim=True), problem.gradient_scale + error)
        least = torch.where(width > _SURE_ERRORS * error, width, least)
        delta = _FILTER_MARGIN * (error.square() * least) ** (1 / 3) + _FILTER_FLOOR * width
        damped, v, is_confirmed = self._solver(delta, delta), torch.zeros_like(g), error >= 0
        if self.is_exact:
            is_confirmed = _EXACT_RANGE * error <= least
        # B determines every turn that is not free, however weakly, so the filter must not damp it.
        # In a real problem that is not graded, so weak a turn is more likely to be rounding.
        is_genuine = is_graded(problem) | self.W.is_complex()
        is_confirmed = is_confirmed & ((self.weakest_turn > delta) | ~is_genuine)
        negligible = ratio(norm(g), problem.gradient_scale)  # g may lie along flat directions alone
        for _ in range(_FILTER_ROUNDS):
            solved = g
            for _ in range(3):
                change, has_ended, _ = damped(solved)
                solved, is_confirmed = solved - delta * change, is_confirmed & has_ended
            v, g = v + change, g - solved
            # The changes shrink geometrically, so the square of this round's relative change
            # estimates the next one.
            left = ratio(norm(change), norm(v) + negligible).square()
            if (left <= _FILTER_AIM * self.accuracy).all():
                break
        return v, is_confirmed & (left <= _UNSETTLED**2)

    def _solver(self, damping: Tensor, least: Tensor) -> Callable[..., LinearSolve]:
        """A preconditioned solver for Hessian + damping·I, with `least` as in `Model`."""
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
