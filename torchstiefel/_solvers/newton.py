"""Newton's method near a regular minimum, and the solve with the Hessian that derivatives need.

This is algorithm 5 of Absil, Mahony and Sepulchre, Optimization Algorithms on Matrix Manifolds
(2008). A minimum is called regular if its Hessian is positive definite by a margin that rounding
cannot affect. irregular.py treats the others.

A tangent vector is written as K + WΩ, with WᴴK = 0 and Ω skew-Hermitian, and (K; Ω) denotes the two
parts stacked in one tensor. _manifold/reduced_hessian.py eliminates Ω from Newton's equations, and
conjugate gradients solve for K.

Where the curvature is small, the residual says little about the error of W, but the Newton step
equals that error to first order. So the method both refines ("polishes") W and measures how
accurate it is. A `Polishing`, or plan, holds its tolerances for one purpose. All arithmetic is in
the widest type.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import torch
from torch import Tensor

from torchstiefel import _backends, _routes
from torchstiefel._backends.interface import IRREGULAR, PROVEN, REGULAR, Polished, Polishing
from torchstiefel._linalg.algebra import indices, inner, listed, norm, pieces, ratio
from torchstiefel._linalg.precision import epsilon, is_double
from torchstiefel._manifold.certificate import can_factorise, is_proven_at
from torchstiefel._manifold.deflation import Deflated
from torchstiefel._manifold.graded import STUCK_MARGIN
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.reduced_hessian import ReducedHessian, Solver
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import Solution
from torchstiefel._manifold.stiefel import retract, split

# The method ends once a step is shorter than this fraction of the promised accuracy.
NEWTON_MARGIN = 0.2
# A Hessian is regular if ε times its condition number is below this fraction of the promised
# accuracy. The margin is needed because the error of a solve is about ten times that product.
ROUNDING_MARGIN = 0.02
# The longest first step. A longer one rotates a column by more than 17°, and so is not a local
# correction. Each later step must be less than half as long as the one before.
LONGEST_NEWTON_STEP = 0.3
# The limit on steps. After the longest first step, the method needs about five.
NEWTON_STEPS = 8
# Before a test for optimality, the method runs until a step is this short. By quadratic
# convergence, the error that then remains in W is only rounding.
GOAL_FOR_A_TEST = 1e-9
# The relative residuals (forcing terms) of the linear solves that verify W, for input in double and
# in single precision. A large error along a nearly flat direction may make up a tiny part of the
# residual, and these values are small enough to reveal it wherever the Hessian is regular.
_DOUBLE_SEARCH, _SINGLE_SEARCH = 3e-5, 1e-6
# If m/k exceeds this, a Cholesky factorisation costs more than an easy solve without one.
_ROWS_TO_FACTORISE = 32
# The `accuracy` of `last_resort`. It is so loose that any curvature above about 170ε of the terms
# that it is computed from counts as regular.
_LAST_RESORT = 0.3
# The relative residual of the adjoint solve, as a fraction of the promised accuracy. The remaining
# factor allows for the condition number of the system.
ADJOINT_ACCURACY = 1e-2


def tangent_of(W: Tensor, v: Tensor) -> Tensor:
    """The tangent vector K + WΩ, for v = (K; Ω)."""
    m = W.shape[-2]
    return v[..., :m, :] + W @ v[..., m:, :]


def for_derivatives(problem: Problem) -> Polishing:
    """The plan before derivatives are taken.

    W is already known to be near its minimum, so rough linear solves gain all the digits needed.
    """
    goal = NEWTON_MARGIN * problem.accuracy
    return Polishing(problem.accuracy, goal, math.sqrt(goal))


def for_verifying(problem: Problem, tests: bool) -> Polishing:
    """The plan that bounds the error of a converged W, and with `tests` tests its optimality."""
    goal = GOAL_FOR_A_TEST if tests else NEWTON_MARGIN * problem.accuracy
    forcing = _DOUBLE_SEARCH if is_double(problem.precision) else _SINGLE_SEARCH
    return Polishing(problem.accuracy, goal, forcing, tests)


def to_rounding(problem: Problem) -> Polishing:
    """The plan that leaves only rounding in W, so that its residual hides no small curvature."""
    return for_verifying(problem, tests=True)._replace(tests=False)


def last_resort(problem: Problem) -> Polishing:
    """The plan for a W on which the others fail. It improves W, but does not bound its error."""
    return for_verifying(problem, tests=False)._replace(accuracy=_LAST_RESORT)


class Newton:
    """Newton's method and the adjoint solve for a problem without a basis or a constraint.

    It caches the preconditioners that it builds.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        backend = _backends.for_descent(problem)
        self._in_eigenbases = _routes.takes_span(problem.A, problem.B, backend is not None)
        self._backend = None if self._in_eigenbases else backend
        self._deflated: dict[tuple[int, ...], Deflated] = {}

    def polish(self, W: Tensor, plan: Polishing) -> Polished:
        """Refine each W to the minimum near it, and report whether that minimum is regular."""
        problem = self.problem
        W, backend = W.to(problem.A.widest(problem.B)), self._backend
        found = None if backend is None else backend.polish(problem, W, plan)
        if found is None:
            parts = (self._polish(index, W[index], plan) for index in self._pieces())
            found = Polished(*map(torch.cat, zip(*parts, strict=True)))
        return found

    def verify(self, solution: Solution) -> bool:
        """Call `Backend.verify` if a back end produced the solution, and otherwise return False."""
        if self._backend is None or solution.path != "fused":
            return False
        return self._backend.verify(self.problem, solution, for_verifying(self.problem, False))

    def solve(self, W: Tensor, g: Tensor, is_last_resort: bool = False) -> tuple[Tensor, Tensor]:
        """Solve with half the Hessian at W, for the right-hand side g = (Z; Y).

        Returns (K; Ω), and flags for the items that are left unsolved. With `is_last_resort`, any
        curvature that stands clear of rounding is accepted, as in `last_resort`.
        """
        backend = None if is_last_resort else self._backend
        accuracy = _LAST_RESORT if is_last_resort else self.problem.accuracy
        found = None if backend is None else backend.solve_adjoint(self.problem, W, g)
        v, left = found or (torch.empty_like(g), W.new_ones(len(W), dtype=torch.bool))
        for index in self._pieces(left):
            hessian = self._hessian(index, W[index], accuracy, self.problem.blur)
            Z, Y = hessian.right_hand_side(g[index])
            K, is_solved = _first_to_solve(
                self._solvers(index, hessian, searches=False),
                hessian.eliminated(Z, Y),
                ADJOINT_ACCURACY * self.problem.accuracy,
            )
            if can_factorise(hessian.problem):  # else the fallback is no more accurate
                is_solved = is_solved & hessian.resolves(K, Z, Y, accuracy)
            v[index] = hessian.completed(K, Y) / hessian.problem.scale
            left[index] = ~(is_solved & hessian.has_regular_turns).view(-1)
        return v, left

    @cached_property
    def scaled(self) -> ScaledProblem:
        A, B = self.problem.A, self.problem.B
        return ScaledProblem.of(A, B, A.widest(B))

    def preconditioners(self, index: Tensor, W: Tensor) -> Iterator[Deflated]:
        """Yield deflated preconditioners for these items, if A is large enough to need them.

        The first is built from the caller's preconditioner, if there is one, and the last from the
        operator's own.
        """
        given = self.problem.preconditioner
        if not _routes.takes_subspace(self.problem.A, self.problem.B, given is not None):
            return
        for inverse in [None] if given is None else [given.take(index), None]:
            key = (inverse is None, *listed(index))
            if key not in self._deflated:
                part = self.scaled.take(index).with_inverse(inverse)
                self._deflated[key] = Deflated.at(part, W, split(W, part.times(W) - part.B)[1])
            yield self._deflated[key]

    def _polish(self, index: Tensor, W: Tensor, plan: Polishing) -> Polished:
        """Do `polish` in PyTorch for the items `index`, whose points are W."""
        problem, W, (accuracy, goal, forcing, tests) = self.scaled.take(index), retract(W), plan
        searches = forcing <= _DOUBLE_SEARCH
        # In these cases more Newton steps cost less than more accurate linear solves.
        if self._in_eigenbases or not can_factorise(problem):
            forcing = max(forcing, math.sqrt(goal))
        length = torch.full_like(problem.b_norm, 2 * LONGEST_NEWTON_STEP)
        effect, softest, running, is_regular = length, length * torch.inf, length > 0, length > 0
        for _ in range(NEWTON_STEPS):
            hessian = self._hessian(index, W, accuracy)
            Z, Y = hessian.right_hand_side(None)
            rhs = hessian.eliminated(Z, Y) * (running & hessian.has_regular_turns)
            # An iterative solve would waste many products on a right-hand side that is only
            # rounding error, so such a one is set to zero.
            if not can_factorise(problem):
                rhs = rhs * (norm(rhs) > STUCK_MARGIN * epsilon(W.dtype) * hessian.terms)
            K, is_solved = _first_to_solve(self._solvers(index, hessian, searches), rhs, forcing)
            step = tangent_of(W, hessian.completed(K, Y))
            is_solved = is_solved & hessian.has_regular_turns
            before, length = length, torch.where(running, norm(step), length)
            # The retraction moves W by about ‖K‖² along its own columns, however large A is in
            # their rows. That changes Λ, and the change must be small beside the least curvature
            # seen so far. `bend` is their ratio, and it counts like the length of the step.
            softest = softest.minimum(hessian.softest(K, rhs))
            bend = ratio(inner(K, K) * hessian.terms, softest)
            effect = torch.where(running, torch.maximum(length, bend), effect)
            is_regular = is_regular & (is_solved | ~running)
            # A step that has not shrunk enough ends the method. It is still taken if it is short,
            # since the Hessian can be far more sensitive to that error than W itself.
            moves, shrinks = running & is_solved, length < before / 2
            moves, running = moves & (shrinks | (length <= goal)), moves & shrinks
            W = torch.where(moves, retract(W - step.masked_fill_(~moves, 0)), W)
            # Derivatives also use AW − B, which is small in a close fit. The error that the linear
            # solve leaves must be small beside that too.
            running &= (effect > goal) | (forcing * length > goal * hessian.closeness())
            if not running.any():
                break
        is_regular = (is_regular & (effect <= NEWTON_MARGIN * accuracy)).view(-1)
        outcome = torch.where(is_regular, REGULAR, IRREGULAR)
        if tests and is_regular.any():
            hessian, F = self._hessian(index, W, accuracy).for_optimality_test()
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
        """Split the flagged items, or all of them, into groups that bound the memory."""
        count, m, k = self.problem.B.shape
        items = torch.arange(count, device=self.problem.B.device)
        entries = m * k if self.problem.A.entries is None else m * m
        return pieces(items if flags is None else indices(flags), entries)

    def _hessian(
        self, index: Tensor, W: Tensor, accuracy: float, blur: float | None = None
    ) -> ReducedHessian:
        # A curvature below `share` of its terms is irregular. For a dense A the bound is strict, as
        # the items that rounding would harm here have a fallback. For any other A, only curvature
        # at the level of rounding is rejected. The same holds for a square W, whose curvatures come
        # from B alone, and would be less accurate in a fallback that involves A.
        share = epsilon(W.dtype) / (ROUNDING_MARGIN * accuracy)
        if self.problem.A.entries is None or W.shape[1] == W.shape[2]:
            share = self.scaled.roundoff
        return ReducedHessian(self.scaled.take(index), W, self.problem.precision, share, blur)

    def _solvers(self, index: Tensor, hessian: ReducedHessian, searches: bool) -> Iterator[Solver]:
        """Yield the linear solvers for K, cheapest first. Each is built only if it is needed.

        `searches` marks an accurate solve that looks for hidden errors in W. It uses a Cholesky
        factor whenever the test for optimality could (`can_factorise`), whatever m/k is.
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
        # For a dense A, a Cholesky factor costs less than the polynomial preconditioner.
        is_written = problem.A.entries is not None
        if is_given or not is_written:
            for deflated in self.preconditioners(index, hessian.W):
                yield partial(hessian.solve_by_inverse, deflated=deflated)
        if is_written:
            yield hessian.solve_by_factor


def _first_to_solve(solvers: Iterator[Solver], rhs: Tensor, tol: float) -> tuple[Tensor, Tensor]:
    """Try the solvers in turn on the unsolved items, and return K and flags for the solved ones."""
    K, is_solved = torch.zeros_like(rhs), torch.zeros_like(rhs[:, :1, :1], dtype=torch.bool)
    for solver in solvers:
        found, converged, _ = solver(rhs * ~is_solved, tol)
        K, is_solved = torch.where(is_solved, K, found), is_solved | converged
        if is_solved.all():
            break
    return K, is_solved
