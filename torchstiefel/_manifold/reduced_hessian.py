"""Half the Riemannian Hessian, with the turns of W's columns eliminated by a Schur complement.

A tangent vector is K + WΩ, where K is orthogonal to W's span (WᴴK = 0) and Ω is skew-Hermitian. See
Edelman, Arias and Smith (1998), doi 10.1137/S0895479895290954, section 2.2. The part WΩ rotates the
columns within their span, and is called a turn. With P = I − WWᴴ, F = PB and M = herm(WᴴB), a point
is stationary where

    P(AW − B) = 0   and   −skew(WᴴB) = 0,

and Newton's equations for a right-hand side (Z, Y) are

    P(AK − KΛ) + FΩ = PZ   and   skew(FᴴK + MΩ) = skew(Y).

A does not occur in the second equation of either pair, because a turn leaves tr(WᴴAW) unchanged.
Keeping the two apart determines the turns to the precision of B, however small B is. In AW − B they
would be lost in the rounding error of AW.

In M's eigenbasis, with eigenvalues s, the second equation gives Ω entry by entry, by a division by
sᵢ + sⱼ. Substituting that into the first leaves a Schur complement in K, which is solved by
conjugate gradients with one of four preconditioners. _backends/kernels/newton.h is the C++ version
of this module.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cached_property

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import (
    column_norms,
    diagonal,
    hermitian,
    identity,
    inner,
    largest_entry,
    norm,
    power_of_two,
)
from torchstiefel._linalg.conjugate_gradients import LinearSolve, conjugate_gradients
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.certificate import SLACK_RESIDUALS
from torchstiefel._manifold.eigenbases import Eigenbases
from torchstiefel._manifold.graded import row_sizes
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._operators import Inverse, Product
from torchstiefel._polar.derivative import rank_tolerance

# If a solve needs more steps than this, it is cheaper to build a better preconditioner.
PLAIN_STEPS = 200
# After this many steps, the rate of convergence is used to predict whether it will need more.
_GRACE = 16
# With a preconditioner for a large A, a solve takes tens of steps. This limit only ends a solve
# whose preconditioner does not work.
_PRECONDITIONED_STEPS = 500
# A solve is confirmed if its true residual is within this multiple of the tolerance. Conjugate
# gradients measure the residual in the preconditioner's norm, which weighs directions differently.
CONFIRMATION = 1e3
# Above this multiple the solve is refined first, or a derivative could miss the promised accuracy.
_REFINEMENT = 30
# A turn is strong if its curvature is at least this fraction of A's on the two columns that it
# mixes. Computing its gradient from AW − B then loses only one digit to the rounding of A.
STRONG_TURN = 0.1
# If two singular values of WᴴB are below this fraction of the largest, one SVD leaves their vectors
# with fewer digits than a derivative needs.
_WEAK_TURN = 1e-8
# The largest norm of M's off-diagonal part, relative to the curvatures of the turns. Up to it,
# ignoring that part only slows Newton's method down.
MOST_MIXING = 0.25
# Rows that are tiny in both A and B can be rotated into each other with an equally tiny curvature,
# which neither diagonal block of the Hessian reveals. So a row below this fraction of
# `ReducedHessian.terms` tightens the tolerance of the solves in proportion.
WEAK_ROW = 1e-2
# If m/k is at most this, a solve applies the preconditioner often enough to repay forming the
# inverse of the Cholesky factor, so that products replace triangular solves.
ROWS_TO_INVERT = 16


class Turns:
    """The curvature of the turns at W, in the basis of the right singular vectors of WᴴB.

    Near a stationary point WᴴB is Hermitian, so these vectors diagonalise M. The turn between
    columns i and j then has a curvature proportional to sᵢ + sⱼ.

    Attributes:
        V: The right singular vectors. The attributes W, B and `overlap` = WᴴB are in this basis.
        strengths: The diagonal s of `overlap`, as a column.
        noise: The error of each sᵢ from our own rounding.
        null: Flags for the sᵢ that could be zero but for `noise` and the rounding of B in the
            caller's `precision`. A turn between two null columns is free: it does not change the
            objective.
        sizes: The size of the terms that are summed into each column of `overlap`.
    """

    def __init__(self, B: Tensor, W: Tensor, precision: torch.dtype) -> None:
        unit = power_of_two(largest_entry(B))
        squares = (B / unit).abs().square()
        # LAPACK keeps the small singular values of a graded matrix if its long columns come first.
        order = squares.sum(-2, keepdim=True).argsort(dim=-1, descending=True)
        _, values, Vh = factorisations.svd((W.mH @ B).take_along_dim(order, -1))
        self.V = Vh.take_along_dim(order.argsort(dim=-1), -1).mH
        # The rounding of a strong column mixes the weak ones. In the basis V it no longer does.
        if (values[..., -2:-1] < _WEAK_TURN * values[..., :1]).any():
            self.V = self.V @ factorisations.svd((W @ self.V).mH @ (B @ self.V)).Vh.mH
        self.W, self.B = W @ self.V, B @ self.V
        self.overlap = self.W.mH @ self.B

        weights, terms = self.W.abs().square(), squares @ self.V.abs().square()
        # The change in each sᵢ if B's entries err in proportion to themselves, or to their rows.
        own, whole = (
            (weights * X).sum(-2, True).sqrt().mT for X in (terms, squares.sum(-1, keepdim=True))
        )
        self.strengths = diagonal(self.overlap)
        self.noise = unit * rank_tolerance(W.dtype) * whole
        self.null = self.strengths.abs() <= unit * rank_tolerance(precision) * own + self.noise
        self.sizes = unit * (weights.sum(-1, keepdim=True) * terms).sum(-2, True).sqrt().mT


class ReducedHessian:
    """Newton's equations at a feasible W, and several ways of solving them.

    A curvature counts as flat, and the Hessian as not regular, if it is below `share` times the
    size of the terms that are summed into it. For the adjoint solve of a derivative, `blur` is
    `Problem.blur`. That level is then raised by it and by the error of W.

    The columns of all matrices are in the basis V of `Turns`, except for the argument of
    `right_hand_side` and the result of `completed`.
    """

    def __init__(
        self,
        problem: ScaledProblem,
        W: Tensor,
        precision: torch.dtype,
        share: float,
        blur: float | None = None,
    ) -> None:
        self._turns = turns = Turns(problem.B, W, precision)
        self.problem, self.V, self.W, self._share = problem, turns.V, turns.W, share
        G = problem.times(self.W) - turns.B
        along = self.W.mH @ G
        self._outside = torch.baddbmm(G, self.W, along, alpha=-1)
        self._F = torch.baddbmm(turns.B, self.W, turns.overlap, alpha=-1)
        self.multiplier, self._rayleigh = hermitian(along), hermitian(along + turns.overlap)
        # `terms` is the size of what is summed into a curvature. A huge row of A contributes only
        # in proportion to W's weight in that row.
        loads = (row_sizes(problem) * self.W.abs().square()).sum(1, keepdim=True)
        self.terms = loads.sum(-1, keepdim=True) + norm(self.multiplier) + norm(turns.overlap)
        self.terms += epsilon(W.dtype) ** 2
        self._flat, self._least_pivot = share * self.terms, self.terms
        if blur is not None:
            self._flat = self._flat + blur * self.terms + SLACK_RESIDUALS * norm(self._outside)

        sums, is_free = turns.strengths + turns.strengths.mT, turns.null & turns.null.mT
        if not W.is_complex():  # a real column has no phase to turn
            is_free = is_free | (identity(W.shape[-1], sums) > 0)
        is_curved = sums > share * (turns.sizes + turns.sizes.mT)
        self._compliance = torch.where(is_curved & ~is_free, sums.reciprocal(), 0.0)
        # A strong turn takes its gradient from G, as K does. The rounding error of G then stays in
        # the rows where it arose. Other turns take theirs from B alone.
        self._inside = torch.where(sums > STRONG_TURN * (loads + loads.mT), along, -turns.overlap)
        # Singular vectors need not diagonalise an M that has eigenvalues of equal size and opposite
        # sign, so the part off the diagonal is measured.
        mixing = norm(
            hermitian(turns.overlap) * self._compliance * (1 - identity(W.shape[-1], sums))
        )
        self.has_regular_turns = (is_free | is_curved).all(-1, True).all(-2, True)
        self.has_regular_turns &= mixing <= MOST_MIXING

    def right_hand_side(self, g: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return PZ and Y in the basis V, given g = (Z; Y), which is Z stacked on Y.

        If g is None they are the two parts of the residual, which give minus the Newton step.
        """
        if g is None:
            return self._outside, self._inside
        Z, Y = (g @ self.V).split(self.W.shape[1:], dim=1)
        return self._project(Z), self.V.mH @ Y

    def eliminated(self, Z: Tensor, Y: Tensor) -> Tensor:
        """The right-hand side of the equation for K, after Ω has been eliminated."""
        _, m, k = Z.shape
        return torch.baddbmm(Z, self._F, self._turn(Y), alpha=-1) if m > k else 0 * Z

    def completed(self, K: Tensor, Y: Tensor) -> Tensor:
        """Recover Ω from K by back substitution, and return (K; Ω) in the caller's basis."""
        omega = self._turn(torch.baddbmm(Y, self._F.mH, K, alpha=-1))
        return torch.cat([K, self.V @ omega], dim=1) @ self.V.mH

    def resolves(self, K: Tensor, Z: Tensor, Y: Tensor, accuracy: float) -> Tensor:
        """Whether the curvature along the solution (K; Ω) for (Z, Y) is known to `accuracy`.

        The curvatures of K and of Ω can nearly cancel, which magnifies the error of each. That is
        rounding in M, and in F it is W's residual, since F stands for PAW as well as for PB.
        """
        omega = self._turn(torch.baddbmm(Y, self._F.mH, K, alpha=-1))
        error = norm(self._outside) * norm(K) * norm(omega) * (2 / accuracy)
        error = error + self._share * inner(omega, self._turns.sizes * omega)
        return error <= inner(K, Z) + inner(omega, Y)

    def softest(self, K: Tensor, rhs: Tensor) -> Tensor:
        """An estimate of the least curvature, from what the solves so far have revealed.

        It is the least of the Rayleigh quotient of the solution K, the least pivot of any
        factorisation, and the curvature that a weak row suggests.
        """
        square = inner(K, K)
        met = torch.where(square > 0, inner(K, rhs).abs() / square, torch.inf)
        return met.minimum(self._least_pivot).minimum(self._weakness * self.terms)

    def closeness(self) -> Tensor:
        """‖Λ‖ for the caller's unshifted A, relative to `terms`.

        In a least-squares fit that is nearly exact, it is as small as the fit's residuals.
        """
        shift = self.problem.shift / self.problem.scale
        return norm(self.multiplier + shift * identity(self.W.shape[-1], self.W)) / self.terms

    def for_optimality_test(self) -> tuple[ReducedHessian, Tensor]:
        """The system P(A − μI)P·Z = F with μ = λmax(Λ), whose solution `is_global` needs.

        Returns a copy of this object that has that matrix in place of the Schur complement, and F.
        """
        other = copy(self)
        other.multiplier = self._top * identity(self.W.shape[-1], self.W)
        other._compliance = torch.zeros_like(self._compliance)
        return other, other.eliminated(self._F, self.multiplier)

    def is_global(self, Z: Tensor, error: Tensor, solve_error: Tensor) -> Tensor:
        """The test of certificate.py in block form. Z solves the system of `for_optimality_test`.

        In a basis of W's span and its complement, the test's matrix C has the blocks M, F and
        P(A − μI)P. The last is positive definite if the solve for Z has succeeded. C is then
        semidefinite where the Schur complement M − FᴴZ is, and that is free of A's rounding error.

        Rounding and `solve_error`, the error of Z, are allowed for in W's favour. `error` is the
        error of a W whose Newton steps have stalled, and it counts against the proof. Since W is
        stationary, that error affects the last block only to second order.
        """
        turns, least = self._turns, ROUNDING * epsilon(self.W.dtype) + SLACK_RESIDUALS * solve_error
        slack = (least - SLACK_RESIDUALS * error.square()) * self.terms * column_norms(Z).square()
        slack = (slack + (least - SLACK_RESIDUALS * error) * column_norms(self._F)).mT
        slack = slack + turns.noise + ROUNDING * epsilon(Z.dtype) * norm(turns.overlap)
        slack = slack + torch.finfo(error.dtype).tiny
        schur = hermitian(turns.overlap) + slack[..., 0].diag_embed() - self._F.mH @ Z
        return factorisations.cholesky_ex(schur).info == 0

    def solve_plainly(self, rhs: Tensor, tol: float) -> LinearSolve:
        """Solve for K with a diagonal preconditioner, from the sizes of A's rows."""
        sizes = row_sizes(self.problem) + self.terms
        return self._solve(rhs, tol, lambda R: R / sizes, PLAIN_STEPS, _GRACE)

    def solve_by_factor(self, rhs: Tensor, tol: float) -> LinearSolve:
        """Solve for K, preconditioned by a Cholesky factor of P(A − μI)P. A must be dense."""
        inverse, is_definite, balance = self._factor
        K, converged, blocked = self._solve(rhs * is_definite, tol * balance, inverse, PLAIN_STEPS)
        return LinearSolve(K, converged & is_definite, blocked | ~is_definite)

    @cached_property
    def _weakness(self) -> Tensor:
        """The factor on a solve's tolerance: 1, or less if A is dense and has a row below WEAK_ROW.

        A row that is zero to within rounding is flat and not weak, so it is ignored.
        """
        if self.problem.operator.entries is None:
            return torch.ones_like(self.terms)
        rows = (self.problem.column_norms + column_norms(self.problem.B.mT).mT) / self.terms
        rows = rows.masked_fill(rows <= epsilon(rows.dtype), 1)
        return (rows.amin(1, keepdim=True) / WEAK_ROW).clamp(max=1)

    @cached_property
    def _top(self) -> Tensor:
        return factorisations.eigvalsh(self.multiplier)[:, -1:, None]

    @cached_property
    def _factor(self) -> tuple[Product, Tensor, Tensor]:
        """The inverse of P(A − μI)P as a function, flags for where it is definite, and a balance.

        That matrix is semidefinite at any local minimum. Its Cholesky factor is as accurate for a
        graded A as for any other, and its pivots reveal a flat direction even if the right-hand
        side has no component along it.

        The balance is the square root of the ratio of the least pivot to the greatest. The
        preconditioner's norm may weigh one direction that much less than another, so the tolerance
        of a solve is multiplied by it.
        """
        stack, W, (_, m, k) = self.problem.operator.entries, self.W, self.W.shape
        assert stack is not None
        # The matrix is zero on W's span, so S adds terms·WWᴴ, a curvature of typical size.
        inside = self._rayleigh - (self._top + self.terms) * identity(k, W)
        half = torch.baddbmm(self._outside + self._F, W, inside, alpha=0.5)
        S = stack.per_item(stack.matrices) * self.problem.gain
        S.baddbmm_(torch.cat([half, W], -1), torch.cat([W, half], -1).mH, alpha=-1)
        S.diagonal(dim1=1, dim2=2).sub_(self._top[:, 0])
        L, info = factorisations.cholesky_ex(S)
        pivots = diagonal(L).square()
        is_definite = pivots > self._flat + self._share * row_sizes(self.problem)
        is_definite = is_definite.all(1, True) & (info == 0)[:, None, None]
        L = torch.where(is_definite, L, identity(m, L))
        least, most = torch.cat([pivots, self.terms], 1).aminmax(dim=1, keepdim=True)
        self._least_pivot = least
        balance = torch.where(is_definite, least / most, 1.0).sqrt()

        def inverse(R: Tensor) -> Tensor:
            R = factorisations.solve_triangular(L, R, upper=False)
            return factorisations.solve_triangular(L.mH, R, upper=True)

        if m > ROWS_TO_INVERT * k:
            return inverse, is_definite, balance
        root = factorisations.solve_triangular(L, identity(m, L).expand_as(L), upper=False)
        return (root.mH @ root).bmm, is_definite, balance

    def solve_in_eigenbases(self, rhs: Tensor, tol: float) -> LinearSolve:
        """Solve for K in the coordinates of eigenbases.py, which suit a W with many columns.

        The rounding error of A's largest eigenvalue reaches every curvature there, so the level
        below which a curvature counts as flat is raised in proportion.
        """
        model = Eigenbases(self.problem, self.W, self._F, self.multiplier, self._compliance)
        least, most = model.curvatures.flatten(1)[..., None].aminmax(dim=1, keepdim=True)
        flat = self._flat + self._share * most
        self._least_pivot, is_definite = least.clamp(min=flat), least > flat
        goal = tol * self._weakness * (self._least_pivot / most).sqrt() + epsilon(rhs.dtype)
        X, converged, blocked = model.solve(model.into(rhs) * is_definite, goal, flat)
        return LinearSolve(model.back(X), converged & is_definite, blocked | ~is_definite)

    def solve_by_inverse(self, rhs: Tensor, tol: float, deflated: Inverse) -> LinearSolve:
        """Solve for K with `deflated`, a preconditioner for A − λI.

        It need not be positive definite, so convergence is confirmed by the true residual. If that
        is large, the solve gets one step of iterative refinement, which costs far less than the
        fallback for an irregular Hessian.
        """
        values, Q = factorisations.eigh(self.multiplier)
        problem = self.problem.with_inverse(deflated)

        def inverse(R: Tensor) -> Tensor:
            return problem.solve_roughly(R @ Q, values.unsqueeze(1), self._flat) @ Q.mH

        def residual(K: Tensor) -> tuple[Tensor, Tensor]:
            """The true residual, and how far its norm exceeds what rounding explains."""
            left = self._project(rhs - self._schur(K))
            terms = norm(problem.column_norms * K) + norm(self.multiplier) * norm(K)
            return left, norm(left) - CONFIRMATION * problem.roundoff * terms

        K, converged, blocked = self._solve(rhs, tol, inverse, _PRECONDITIONED_STEPS)
        (left, excess), goal = residual(K), tol * norm(rhs)
        if (refines := converged & (excess > _REFINEMENT * goal)).any():
            left = left.masked_fill(~refines, 0)
            change, is_solved, _ = self._solve(left, tol**0.5, inverse, _PRECONDITIONED_STEPS)
            K = torch.where(refines & is_solved, K + change, K)
            excess = residual(K)[1]
        return LinearSolve(K, converged & (excess <= CONFIRMATION * goal), blocked)

    def _solve(
        self,
        rhs: Tensor,
        tol: Tensor | float,
        inverse: Product,
        steps: int,
        grace: int | None = None,
    ) -> LinearSolve:
        """Run conjugate gradients on the Schur complement, preconditioned by P·inverse·P."""

        def precondition(R: Tensor) -> tuple[Tensor, Tensor]:
            R = self._project(R)
            return R, self._project(inverse(R))

        tol = tol * self._weakness + epsilon(rhs.dtype)
        K, converged, blocked = conjugate_gradients(
            self._schur, precondition, rhs, tol, steps, self._flat, grace=grace
        )
        blocked = blocked | (inner(K, rhs) < self._flat * inner(K, K))
        return LinearSolve(K, converged & ~blocked & norm(K).isfinite(), blocked)

    def _schur(self, K: Tensor) -> Tensor:
        """The product of the Schur complement with K, before its projection by P."""
        image = self.problem.times(K).baddbmm_(K, self.multiplier, alpha=-1)
        return image.baddbmm_(self._F, self._turn(torch.bmm(self._F.mH, K)), alpha=-1)

    def _turn(self, Y: Tensor) -> Tensor:
        """The Ω with skew(MΩ) = skew(Y), except that it is zero in the free and the flat turns."""
        return (Y - Y.mH) * self._compliance

    def _project(self, X: Tensor) -> Tensor:
        return torch.baddbmm(X, self.W, torch.bmm(self.W.mH, X), alpha=-1)


Solver = Callable[[Tensor, float], LinearSolve]
