"""Half the Riemannian Hessian, with the turns of W's columns eliminated.

A tangent vector is K + WΩ, where K leaves W's span (WᴴK = 0) and the skew-Hermitian Ω turns the
columns within it: Edelman, Arias and Smith (1998), doi 10.1137/S0895479895290954, section 2.2.
With P = I − WWᴴ, F = PB and M = herm(WᴴB), a point is stationary where

    P(AW − B) = 0   and   −skew(WᴴB) = 0,

and Newton's equations for a right-hand side (Z, Y) are

    P(AK − KΛ) + FΩ = PZ   and   skew(FᴴK + MΩ) = skew(Y).

A does not occur in the second of each pair, as turning W leaves tr(WᴴAW) unchanged. Kept apart like
this, turns are found to the precision of B however small B is, where AW − B would bury them in the
rounding of A. In M's eigenbasis the second equation gives Ω entry by entry, which leaves a Schur
complement in K for conjugate gradients. _backends/kernels/newton.h is the same in C++.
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
from torchstiefel._linalg.polar_derivative import rank_tolerance
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.certificate import SLACK_RESIDUALS
from torchstiefel._manifold.eigenbases import Eigenbases
from torchstiefel._manifold.graded import row_sizes
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._operators import Inverse, Product

# A solve that needs more steps than this repays a better preconditioner.
PLAIN_STEPS = 200
# That is judged from the rate of this many.
_GRACE = 16
# A preconditioner for a large A leaves tens of steps. This only bounds one that does not work.
_PRECONDITIONED_STEPS = 500
# The true residual may be this many times the preconditioned one, which weighs it differently.
CONFIRMATION = 1e3
# A turn with this share of the curvature that A has on its columns loses one digit to A.
STRONG_TURN = 0.1
# Up to this size beside the curvatures, what is off M's diagonal only slows Newton's method.
MOST_MIXING = 0.25
# Rows that are tiny in both A and B can turn into each other at a curvature as tiny, which neither
# block of the Hessian shows. Below this share of the terms, a row tightens solves in proportion.
WEAK_ROW = 1e-2
# With up to this many rows for each column, the products of a solve repay inverting the factor.
ROWS_TO_INVERT = 16


class Turns:
    """The curvature of turns at W, in the right singular vectors V of WᴴB.

    Near a stationary point those diagonalise M. A direction is `null` if its eigenvalue is no more
    than the rounding of B, in the caller's `precision`, could make of a zero. A turn between two
    such directions is free.
    """

    def __init__(self, B: Tensor, W: Tensor, precision: torch.dtype) -> None:
        unit = power_of_two(largest_entry(B))
        squares = (B / unit).abs().square()
        # LAPACK keeps the small singular values of a graded matrix if its long columns come first.
        order = squares.sum(-2, keepdim=True).argsort(dim=-1, descending=True)
        Vh = factorisations.svd((W.mH @ B).take_along_dim(order, -1)).Vh
        self.V = Vh.take_along_dim(order.argsort(dim=-1), -1).mH
        self.W, self.B = W @ self.V, B @ self.V
        self.overlap = self.W.mH @ self.B

        weights, terms = self.W.abs().square(), squares @ self.V.abs().square()
        own, whole = (
            (weights * X).sum(-2, True).sqrt().mT for X in (terms, squares.sum(-1, keepdim=True))
        )
        self.strengths = diagonal(self.overlap)
        self.noise = unit * rank_tolerance(W.dtype) * whole  # our own error in those
        self.null = self.strengths.abs() <= unit * rank_tolerance(precision) * own + self.noise
        self.sizes = unit * (weights.sum(-1, keepdim=True) * terms).sum(-2, True).sqrt().mT


class ReducedHessian:
    """At a feasible W. A curvature below `share` of the terms that it is made of is not regular.

    For an adjoint, the `blur` of the input and the error of W raise that level. Matrices are in the
    basis V of `Turns`, except those that `right_hand_side` takes and `completed` gives.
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
        # What is summed into a curvature. A huge row counts only as far as W lies in it.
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
        # Where B is not small, the turn is taken from G too. Its rounding then stays in its rows.
        self._inside = torch.where(sums > STRONG_TURN * (loads + loads.mT), along, -turns.overlap)
        # V does not diagonalise an M that has opposite eigenvalues.
        mixing = norm(
            hermitian(turns.overlap) * self._compliance * (1 - identity(W.shape[-1], sums))
        )
        self.has_regular_turns = (is_free | is_curved).all(-1, True).all(-2, True)
        self.has_regular_turns &= mixing <= MOST_MIXING

    def right_hand_side(self, g: Tensor | None) -> tuple[Tensor, Tensor]:
        """PZ and Y in the basis V, from Z stacked on Y, or without those for Newton's step."""
        if g is None:
            return self._outside, self._inside
        Z, Y = (g @ self.V).split(self.W.shape[1:], dim=1)
        return self._project(Z), self.V.mH @ Y

    def eliminated(self, Z: Tensor, Y: Tensor) -> Tensor:
        """The right-hand side for K alone."""
        _, m, k = Z.shape
        return torch.baddbmm(Z, self._F, self._turn(Y), alpha=-1) if m > k else 0 * Z

    def completed(self, K: Tensor, Y: Tensor) -> Tensor:
        """K stacked on its Ω, in the caller's basis."""
        omega = self._turn(torch.baddbmm(Y, self._F.mH, K, alpha=-1))
        return torch.cat([K, self.V @ omega], dim=1) @ self.V.mH

    def softest(self, K: Tensor, rhs: Tensor) -> Tensor:
        """The least curvature of which the rows, any factor or the solution K have given a sign."""
        square = inner(K, K)
        met = torch.where(square > 0, inner(K, rhs).abs() / square, torch.inf)
        return met.minimum(self._least_pivot).minimum(self._weakness * self.terms)

    def closeness(self) -> Tensor:
        """The caller's ‖Λ‖ beside the terms. In a close fit it is as small as the residuals."""
        shift = self.problem.shift / self.problem.scale
        return norm(self.multiplier + shift * identity(self.W.shape[-1], self.W)) / self.terms

    def at_top(self) -> tuple[ReducedHessian, Tensor]:
        """P(A − μI)P for μ = λmax(Λ), in place of the Schur complement, and F to solve for."""
        other = copy(self)
        other.multiplier = self._top * identity(self.W.shape[-1], self.W)
        other._compliance = torch.zeros_like(self._compliance)
        return other, other.eliminated(self._F, self.multiplier)

    def is_global(self, Z: Tensor, error: Tensor, solve_error: Tensor) -> Tensor:
        """The test of _manifold/certificate.py, from the Z of `at_top` and the errors of W and Z.

        Its matrix C has the blocks M, F and P(A − μI)P. The last is definite if Z exists, so C is
        semidefinite where M − FᴴZ is, and that has none of A's rounding. W is stationary, so its
        error reaches that last block only in the second order.
        """
        turns, least = self._turns, ROUNDING * epsilon(self.W.dtype) + SLACK_RESIDUALS * solve_error
        slack = (least + SLACK_RESIDUALS * error.square()) * self.terms * column_norms(Z).square()
        slack = (slack + (least + SLACK_RESIDUALS * error) * column_norms(self._F)).mT
        slack = slack + turns.noise + ROUNDING * epsilon(Z.dtype) * norm(turns.overlap)
        slack = slack + torch.finfo(error.dtype).tiny
        schur = hermitian(turns.overlap) + slack[..., 0].diag_embed() - self._F.mH @ Z
        return factorisations.cholesky_ex(schur).info == 0

    def solve_plainly(self, rhs: Tensor, tol: float) -> LinearSolve:
        """K, with no preconditioner but the sizes of A's rows."""
        sizes = row_sizes(self.problem) + self.terms
        return self._solve(rhs, tol, lambda R: R / sizes, PLAIN_STEPS, _GRACE)

    def solve_by_factor(self, rhs: Tensor, tol: float) -> LinearSolve:
        """K, for an A that is written out."""
        inverse, is_definite, balance = self._factor
        K, converged, blocked = self._solve(rhs * is_definite, tol * balance, inverse, PLAIN_STEPS)
        return LinearSolve(K, converged & is_definite, blocked | ~is_definite)

    @cached_property
    def _weakness(self) -> Tensor:
        """1, or less for a written A with a weak row. Rows of zeros are flat, and not weak."""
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
        """The inverse of P(A − μI)P, whether it is regular, and its balance.

        That matrix is semidefinite at any local minimum. Its Cholesky factor is as accurate for a
        graded A as for any other, and shows a flat direction that a right-hand side would not. The
        balance is how much less its norm may weigh one direction than another.
        """
        stack, W, (_, m, k) = self.problem.operator.entries, self.W, self.W.shape
        assert stack is not None
        # W's own span gets a curvature of the size of the others.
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
        """K, for many columns. The rounding of A's largest eigenvalue reaches every curvature."""
        model = Eigenbases(self.problem, self.W, self._F, self.multiplier, self._compliance)
        least, most = model.curvatures.flatten(1)[..., None].aminmax(dim=1, keepdim=True)
        flat = self._flat + self._share * most
        self._least_pivot, is_definite = least.clamp(min=flat), least > flat
        goal = tol * self._weakness * (self._least_pivot / most).sqrt() + epsilon(rhs.dtype)
        X, converged, blocked = model.solve(model.into(rhs) * is_definite, goal, flat)
        return LinearSolve(model.back(X), converged & is_definite, blocked | ~is_definite)

    def solve_by_inverse(self, rhs: Tensor, tol: float, deflated: Inverse) -> LinearSolve:
        """K, with a preconditioner for A − λI, which need not be a definite one."""
        values, Q = factorisations.eigh(self.multiplier)
        problem = self.problem.with_inverse(deflated)

        def inverse(R: Tensor) -> Tensor:
            return problem.solve_roughly(R @ Q, values.unsqueeze(1), self._flat) @ Q.mH

        K, converged, blocked = self._solve(rhs, tol, inverse, _PRECONDITIONED_STEPS)
        left = norm(self._project(self._schur(K) - rhs))
        terms = norm(problem.column_norms * K) + norm(self.multiplier) * norm(K)
        converged &= left <= CONFIRMATION * (tol * norm(rhs) + problem.roundoff * terms)
        return LinearSolve(K, converged, blocked)

    def _solve(
        self,
        rhs: Tensor,
        tol: Tensor | float,
        inverse: Product,
        steps: int,
        grace: int | None = None,
    ) -> LinearSolve:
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
        image = self.problem.times(K).baddbmm_(K, self.multiplier, alpha=-1)
        return image.baddbmm_(self._F, self._turn(torch.bmm(self._F.mH, K)), alpha=-1)

    def _turn(self, Y: Tensor) -> Tensor:
        """The Ω with skew(MΩ) = skew(Y), and nothing in the free turns."""
        return (Y - Y.mH) * self._compliance

    def _project(self, X: Tensor) -> Tensor:
        return torch.baddbmm(X, self.W, torch.bmm(self.W.mH, X), alpha=-1)


Solver = Callable[[Tensor, float], LinearSolve]
