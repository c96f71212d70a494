"""Newton's method near a regular minimum, and the solve with its Hessian that derivatives need.

Absil, Mahony and Sepulchre, Optimization Algorithms on Matrix Manifolds (2008), algorithm 5, on the
equations of _manifold/reduced_hessian.py. A residual says little about the error of W where the
curvature is small, but a Newton step is that error. So the method both polishes W and shows how
exact it is. All of it is in the widest type.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import torch
from torch import Tensor

from torchstiefel import _backends, _routes
from torchstiefel._backends.interface import IRREGULAR, PROVEN, REGULAR, Polished, Polishing
from torchstiefel._linalg.algebra import indices, inner, norm, pieces, ratio
from torchstiefel._linalg.precision import epsilon, is_double
from torchstiefel._manifold.certificate import can_factorise, is_proven_at
from torchstiefel._manifold.deflation import Deflated
from torchstiefel._manifold.graded import STUCK_MARGIN
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.reduced_hessian import ReducedHessian, Solver
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.stiefel import retract, split

# A step of this share of the promised accuracy ends the method.
NEWTON_MARGIN = 0.2
# A Hessian is regular if ε times its condition is below this share. A solve errs by ten times that.
ROUNDING_MARGIN = 0.02
# A longer step turns a column by more than 17°, and is no mere correction.
LONGEST_NEWTON_STEP = 0.3
# From there the method needs five steps or so.
NEWTON_STEPS = 8
# Before a test for optimality the last step is this short, which leaves only rounding in W.
_GOAL_FOR_A_TEST = 1e-9
# A long error along a nearly flat direction may be a tiny part of the residual. Solves that leave
# this much of a converged residual find it wherever the Hessian is regular.
_DOUBLE_SEARCH, _SINGLE_SEARCH = 3e-5, 1e-6
# With more rows than this for each column, a factor costs more than the steps of an easy solve.
_ROWS_TO_FACTORISE = 32
# An accuracy that admits any curvature above a few dozen rounding errors.
_LAST_RESORT = 0.3
# The adjoint's residual as a share of the promised accuracy. The rest is for its condition.
ADJOINT_ACCURACY = 1e-2


def moved(W: Tensor, v: Tensor) -> Tensor:
    """The tangent K + WΩ, from K stacked on Ω."""
    m = W.shape[-2]
    return v[..., :m, :] + W @ v[..., m:, :]


def for_derivatives(problem: Problem) -> Polishing:
    """W is known to be near its minimum, so a rough solve gains all the digits that are wanted."""
    goal = NEWTON_MARGIN * problem.accuracy
    return Polishing(problem.accuracy, goal, math.sqrt(goal))


def for_verifying(problem: Problem, tests: bool) -> Polishing:
    goal = _GOAL_FOR_A_TEST if tests else NEWTON_MARGIN * problem.accuracy
    forcing = _DOUBLE_SEARCH if is_double(problem.precision) else _SINGLE_SEARCH
    return Polishing(problem.accuracy, goal, forcing, tests)


def to_rounding(problem: Problem) -> Polishing:
    """For a W whose residual must not hide any curvature."""
    return for_verifying(problem, tests=True)._replace(tests=False)


def last_resort(problem: Problem) -> Polishing:
    """For a W that the other plans leave. It helps, but vouches for nothing."""
    return for_verifying(problem, tests=False)._replace(accuracy=_LAST_RESORT)


class Newton:
    """For a problem without a basis or a constraint. It keeps the preconditioners that it makes."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        backend = _backends.for_descent(problem)
        self._in_eigenbases = _routes.takes_span(problem.A, problem.B, backend is not None)
        self._backend = None if self._in_eigenbases else backend
        self._deflated: dict[tuple[int, ...], Deflated] = {}

    def polish(self, W: Tensor, plan: Polishing) -> Polished:
        """The minimum near each W."""
        problem = self.problem
        W, backend = W.to(problem.A.widest(problem.B)), self._backend
        found = None if backend is None else backend.polish(problem, W, plan)
        if found is None:
            parts = (self._polish(index, W[index], plan) for index in self._pieces())
            found = Polished(*map(torch.cat, zip(*parts, strict=True)))
        return found

    def solve(self, W: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        """(K; Ω) for a right-hand side g = (Z; Y), and flags for the items left unsolved."""
        found = None if self._backend is None else self._backend.solve_adjoint(self.problem, W, g)
        v, left = found or (torch.empty_like(g), W.new_ones(len(W), dtype=torch.bool))
        for index in self._pieces(left):
            hessian = self._hessian(index, W[index], self.problem.accuracy, self.problem.blur)
            Z, Y = hessian.right_hand_side(g[index])
            K, is_solved = _first_to_solve(
                self._solvers(index, hessian, searches=False),
                hessian.eliminated(Z, Y),
                ADJOINT_ACCURACY * self.problem.accuracy,
            )
            v[index] = hessian.completed(K, Y) / hessian.problem.scale
            left[index] = ~(is_solved & hessian.has_regular_turns).view(-1)
        return v, left

    @cached_property
    def scaled(self) -> ScaledProblem:
        A, B = self.problem.A, self.problem.B
        return ScaledProblem.of(A, B, A.widest(B))

    def preconditioners(self, index: Tensor, W: Tensor) -> Iterator[Deflated]:
        """For these items, if A is large: from the caller's inverse, and from the operator's."""
        given = self.problem.preconditioner
        if not _routes.takes_subspace(self.problem.A, self.problem.B, given is not None):
            return
        for inverse in [None] if given is None else [given.take(index), None]:
            key = (inverse is None, *index.tolist())
            if key not in self._deflated:
                part = self.scaled.take(index).with_inverse(inverse)
                self._deflated[key] = Deflated.at(part, W, split(W, part.times(W) - part.B)[1])
            yield self._deflated[key]

    def _polish(self, index: Tensor, W: Tensor, plan: Polishing) -> Polished:
        problem, W, (accuracy, goal, forcing, tests) = self.scaled.take(index), retract(W), plan
        searches = forcing <= _DOUBLE_SEARCH
        if self._in_eigenbases or not can_factorise(problem):  # further rounds are cheaper
            forcing = max(forcing, math.sqrt(goal))
        length = torch.full_like(problem.b_norm, 2 * LONGEST_NEWTON_STEP)
        effect, softest, running, is_regular = length, length * torch.inf, length > 0, length > 0
        for _ in range(NEWTON_STEPS):
            hessian = self._hessian(index, W, accuracy)
            Z, Y = hessian.right_hand_side(None)
            rhs = hessian.eliminated(Z, Y) * (running & hessian.has_regular_turns)
            if not can_factorise(problem):  # many products would only chase their own rounding
                rhs = rhs * (norm(rhs) > STUCK_MARGIN * epsilon(W.dtype) * hessian.terms)
            K, is_solved = _first_to_solve(self._solvers(index, hessian, searches), rhs, forcing)
            step = moved(W, hessian.completed(K, Y))
            is_solved = is_solved & hessian.has_regular_turns
            before, length = length, torch.where(running, norm(step), length)
            # The return to the manifold moves W by ‖K‖² along its own columns, however stiff their
            # rows. That changes Λ, and must be small beside any curvature that has been met.
            softest = softest.minimum(hessian.softest(K, rhs))
            bend = ratio(inner(K, K) * hessian.terms, softest)
            effect = torch.where(running, torch.maximum(length, bend), effect)
            is_regular = is_regular & (is_solved | ~running)
            running = running & is_solved & (length < before / 2)
            W = torch.where(running, retract(W - step.masked_fill_(~running, 0)), W)
            # Derivatives need AW − B too, beside which the error that a solve leaves must be small.
            running &= (effect > goal) | (forcing * length > goal * hessian.closeness())
            if not running.any():
                break
        is_regular = (is_regular & (effect <= NEWTON_MARGIN * accuracy)).view(-1)
        outcome = torch.where(is_regular, REGULAR, IRREGULAR)
        if tests and is_regular.any():
            hessian, F = self._hessian(index, W, accuracy).at_top()
            Z, is_solved = _first_to_solve(self._solvers(index, hessian, True), F, goal)
            solved = forcing * length.clamp(max=goal) + (0.0 if can_factorise(problem) else goal)
            is_proven = hessian.is_global(Z, length * (length > goal), solved)
            if (is_singular := is_regular & ~is_solved.view(-1)).any():
                is_proven = torch.where(is_singular, is_proven_at(problem, W), is_proven)
            outcome.masked_fill_(is_regular & is_proven, PROVEN)
        G = problem.times(W) - problem.B
        return Polished(
            W=W,
            outcome=outcome,
            value=problem.unscaled(inner(W, G - problem.B)),
            offset=problem.shift.reshape(-1) * W.shape[-1],
            residual=ratio(norm(split(W, G)[0]), problem.gradient_scale).view(-1),
        )

    def _pieces(self, flags: Tensor | None = None) -> tuple[Tensor, ...]:
        count, m, k = self.problem.B.shape
        items = torch.arange(count, device=self.problem.B.device)
        entries = m * k if self.problem.A.entries is None else m * m
        return pieces(items if flags is None else indices(flags), entries)

    def _hessian(
        self, index: Tensor, W: Tensor, accuracy: float, blur: float | None = None
    ) -> ReducedHessian:
        # Where A is written out, the items that rounding would harm here have another way to go.
        share = epsilon(W.dtype) / (ROUNDING_MARGIN * accuracy)
        if self.problem.A.entries is None:
            share = self.scaled.roundoff
        return ReducedHessian(self.scaled.take(index), W, self.problem.precision, share, blur)

    def _solvers(self, index: Tensor, hessian: ReducedHessian, searches: bool) -> Iterator[Solver]:
        """The ways to solve for K, cheapest first. Each is made only if it is needed.

        A solve that `searches` for hidden errors takes a factor wherever the search itself did.
        """
        problem, (_, m, k) = self.problem, hessian.W.shape
        if self._in_eigenbases:
            yield hessian.solve_in_eigenbases
        if can_factorise(hessian.problem) and (searches or m <= _ROWS_TO_FACTORISE * k):
            yield hessian.solve_by_factor
            return
        is_given = problem.preconditioner is not None and _routes.takes_subspace(
            problem.A, problem.B, True
        )
        if not (self._deflated or is_given):
            yield hessian.solve_plainly
        is_written = problem.A.entries is not None  # then a factor costs less than a polynomial
        if is_given or not is_written:
            for deflated in self.preconditioners(index, hessian.W):
                yield partial(hessian.solve_by_inverse, deflated=deflated)
        if is_written:
            yield hessian.solve_by_factor


def _first_to_solve(solvers: Iterator[Solver], rhs: Tensor, tol: float) -> tuple[Tensor, Tensor]:
    K, is_solved = torch.zeros_like(rhs), torch.zeros_like(rhs[:, :1, :1], dtype=torch.bool)
    for solver in solvers:
        found, converged, _ = solver(rhs * ~is_solved, tol)
        K, is_solved = torch.where(is_solved, K, found), is_solved | converged
        if is_solved.all():
            break
    return K, is_solved
