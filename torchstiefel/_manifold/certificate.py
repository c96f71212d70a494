"""The first test for global optimality, which bounds one eigenvalue. docs/proofs.md derives it.

Let R = AW − B − WΛ be the residual at W, and μ the largest eigenvalue of the multiplier Λ. Then
every feasible V = W + D satisfies

    f(V) − f(W) ≥ 2 Re⟨R, D⟩ + tr(DᴴCD),    where C = A − μI + W(μI − Λ)Wᴴ.

So a stationary W is a global minimum if C is positive semidefinite. The test is as strong as the
DiagSum relaxation of Burer and Park, arXiv 2208.03125. Where it fails, the lowest eigenvector u of
C is the escape direction: the search restarts from the reflection (I − 2uuᴴ)W.

On the tangent space, C is also a lower bound on half the Riemannian Hessian. So if C ⪰ δI, then W
is within about ‖R‖/δ of the global minimum, and the test verifies W's accuracy too. If C is
semidefinite only to within the error of W, the test is undecided until `is_proven_at` repeats it at
a W that Newton's method has polished.

The search calls `tested` and `escape_direction`, which need only the sign of C's lowest eigenvalue.
`bound` computes the bound on f(W) − f* that is reported to the caller.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel import _routes
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import graded_eigh, hermitian, indices, inner, norm, pieces
from torchstiefel._linalg.lanczos import RitzPair, eigenvector, lowest_eigenvalue
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.graded import hides_rows, is_at_rounding, is_dwarfed, weighted_split
from torchstiefel._manifold.low_modes import Modes, low_modes
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import SLOW, UNDECIDED, UNVERIFIED, VERIFIED, Solution, Status
from torchstiefel._manifold.stiefel import split, spread

# An eigenvalue of C may be negative by this multiple of ‖R‖ through the error of W alone. An error
# of ‖R‖ in the gradient moves μ, and each of C's three terms that contain W, by about ‖R‖.
SLACK_RESIDUALS = 4
# Up to these values of m, a Cholesky factorisation of C costs less than a few dozen products with
# it. The first applies if each item has its own A. The second applies if items share A, which makes
# products far cheaper.
_FACTORISE_OWN, _FACTORISE_SHARED = 768, 96
# The most Lanczos steps. The first limit applies if a factorisation or LOBPCG can take over
# afterwards, and the second if neither can.
_FIRST_STEPS, _LANCZOS_STEPS = 100, 1000
# LOBPCG usually needs 10 to 30 steps, well within this limit. Its steps are expensive, so it finds
# a negative eigenvalue only to this relative accuracy.
_BLOCK_STEPS, _BLOCK_ACCURACY = 100, 0.03
# The relative accuracy of the lowest eigenvalue during the search, and the accepted probability of
# missing it. Both are loose, since the search needs only its sign and a miss costs only a restart.
_SEARCH_ACCURACY, _SEARCH_RISK = 0.1, 1e-2
# The same for `bound`. They are tighter, as the reported gap depends on the eigenvalue's size too.
_BOUND_ACCURACY, _BOUND_RISK = 1e-3, 1e-6
# An iterative estimate cannot locate a zero eigenvalue more closely than this fraction of the
# spread of Λ, so an estimated eigenvalue is allowed to be that far below zero.
_LEAST_SLACK = 1e-9
# A gap of up to this many rounding errors of an eigenvalue, for each column of W, counts as zero.
GAP_ERRORS = 32
# The geometric grid of shifts σ in `_gap`. It spans ten orders of magnitude, and is fine enough to
# bring the bound within a small factor of the best one.
GRID_POINTS, GRID_RATIO = 12, 0.125
# Points within this distance count as belonging to the same minimum. A proof that puts the global
# minimum so close to W need not be repeated at a polished point.
SAME_BASIN = 1e-2
# If the Hessian is singular and only products with A are used, the residual cannot be brought below
# about this many rounding errors.
_ESTIMATED_ERRORS = 1e3


class Bound(NamedTuple):
    """The outcome of the test for each item, in the units of the scaled problem."""

    gap: Tensor  # an upper bound on f(W) − f*
    doubt: Tensor  # VERIFIED or UNDECIDED where W passes the test, and UNVERIFIED where it fails
    estimated: Tensor  # whether C's lowest eigenvalue is an iterative estimate, and not a bound


class _Curvature(NamedTuple):
    """The matrix C at a point W, held as the terms that define it so that it need not be formed."""

    problem: ScaledProblem
    W: Tensor
    residual: Tensor  # ‖R‖
    multiplier: Tensor
    top: Tensor  # μ
    rounding: Tensor  # the rounding error of R and Λ

    @staticmethod
    def at(problem: ScaledProblem, W: Tensor, residual: Tensor, multiplier: Tensor) -> _Curvature:
        top = factorisations.eigvalsh(multiplier)[:, -1:, None]
        rounding = ROUNDING * epsilon(W.dtype) * problem.rounding_scale(W, multiplier)
        return _Curvature(problem, W, residual, multiplier, top, rounding)

    def take(self, index: Tensor) -> _Curvature:
        parts = {name: part[index] for name, part in self._asdict().items() if name != "problem"}
        return _Curvature(self.problem.take(index), **parts)

    @property
    def slack(self) -> Tensor:
        """How far below zero an eigenvalue may lie through the error of W alone."""
        return SLACK_RESIDUALS * self.residual + self.rounding

    @property
    def lifted(self) -> Tensor:
        """W(μI − Λ), so that C = A − μI + lifted·Wᴴ."""
        return self.top * self.W - self.W @ self.multiplier

    def dense(self) -> Tensor:
        """C as a (count, m, m) tensor. A must be dense."""
        A = self.problem.operator.entries
        assert A is not None
        C = self.lifted @ self.W.mH
        C.addcmul_(A.per_item(A.matrices), self.problem.gain)
        C.diagonal(dim1=1, dim2=2).sub_(self.top[:, 0])
        return C

    @property
    def eigenvalue_error(self) -> Tensor:
        """The rounding error of computed eigenvalues of C."""
        largest = self.problem.column_norms.amax(-2, keepdim=True)
        return self.rounding + ROUNDING * epsilon(self.W.dtype) * largest

    @property
    def product_error(self) -> Tensor:
        """The rounding error of `product` where it uses single precision, and otherwise zero."""
        rounding = 0.0 if self.problem.low_precision is None else ROUNDING * epsilon(torch.float32)
        return rounding * self.problem.gradient_scale

    def fails(self, C: Tensor, slack: Tensor) -> Tensor:
        """Whether C, as `dense` returns it, has an eigenvalue below −slack.

        The test is a Cholesky factorisation, after C's diagonal has been raised in place by `slack`
        and by its own rounding error. Unlike a computed eigenvalue, a Cholesky factor does not lose
        accuracy because a few rows are huge.
        """
        entries = C.diagonal(dim1=1, dim2=2)
        entries.mul_(1 + ROUNDING * epsilon(C.dtype) * math.sqrt(C.shape[-1]))
        entries.add_(slack[:, 0] + torch.finfo(C.dtype).tiny)
        return factorisations.cholesky_ex(C).info > 0

    def product(self, x: Tensor) -> Tensor:
        """Cx. It uses the single-precision copy of A if the problem has one."""
        along = self.W.mH @ x
        back = self.W @ (self.top * along - self.multiplier @ along)
        return self.problem.times_in_low_precision(x) - self.top * x + back


def curvature_modes(problem: ScaledProblem, W: Tensor, multiplier: Tensor) -> Iterator[Modes]:
    """Yield LOBPCG's successive estimates of C's lowest eigenpairs.

    The problem must have a preconditioner. Products with C are in full precision.
    """
    problem = replace(problem, low_precision=None)
    curvature = _Curvature.at(problem, W, torch.zeros_like(problem.b_norm), multiplier)
    return low_modes(problem, curvature.product, W, curvature.top)


def _lowest(
    curvature: _Curvature, level: Tensor, accuracy: float, risk: float
) -> tuple[RitzPair, Callable[[], Tensor]]:
    """Estimate C's lowest eigenvalue, and whether it lies above `level`.

    Returns the result in the form of `lowest_eigenvalue`, and a function that computes the
    eigenvector on demand. The Lanczos process runs first, and settles an easy problem in few steps.
    If it does not, and A is large and not dense, preconditioned LOBPCG takes over.
    """
    problem, W, k = curvature.problem, curvature.W, curvature.W.shape[-1]
    is_explicit = problem.operator.entries is not None  # then Cholesky is the cheaper fallback
    is_large = not is_explicit and _routes.takes_subspace(problem.operator, problem.B)
    steps = _FIRST_STEPS if is_explicit or is_large else _LANCZOS_STEPS
    # The rounding of single-precision products must not be mistaken for a negative eigenvalue.
    allowance = curvature.product_error
    lowest = lowest_eigenvalue(curvature.product, W, steps, accuracy, level - allowance, risk)
    lowest = lowest._replace(value=lowest.value + allowance)
    if not is_large or (lowest.cleared | (lowest.error <= accuracy * (level - lowest.value))).all():
        return lowest, lambda: eigenvector(curvature.product, W, lowest.weights)
    iteration = curvature_modes(problem.with_inverse(), W, curvature.multiplier)
    for modes in islice(iteration, _BLOCK_STEPS):
        # W's span may account for k eigenvalues near zero, so the next one must converge as well.
        above, errors = modes.values[..., : k + 1] - level, modes.errors[..., : k + 1]
        is_known = (errors <= _SEARCH_ACCURACY * above - level).all(-1, keepdim=True)
        cleared = lowest.cleared | (is_known & (above[..., :1] >= 0))
        if (cleared | (errors[..., :1] <= -max(accuracy, _BLOCK_ACCURACY) * above[..., :1])).all():
            break
    found = lowest._replace(value=modes.values[..., :1], error=errors[..., :1], cleared=cleared)
    return found, lambda: modes.vectors[..., :1]


def tested(
    problem: ScaledProblem, solution: Solution, incumbent: Tensor, accuracy: float = 0.0
) -> Solution:
    """Test the items whose descent has finished with a value below their `incumbent`.

    The incumbent is the best value found so far. `solution` is updated in place and returned: an
    item that fails gets an escape direction, and one that passes is marked UNDECIDED.

    If `accuracy` is not zero, an item is marked VERIFIED where C is definite by enough to bound the
    error of W by `accuracy`. This is also tried for the items whose incumbent is −∞, which are
    otherwise not tested at all.
    """
    ended = (solution.status != SLOW) & (solution.status != Status.MAX_ITER)
    beats = solution.value < incumbent
    index = indices(ended & (beats | incumbent.isneginf() if accuracy else beats))
    if not len(index):
        return solution
    assert solution.multiplier is not None
    problem = problem.take(index)
    residual = solution.residual[index, None, None] * problem.gradient_scale
    curvature = _Curvature.at(problem, solution.W[index], residual, solution.multiplier[index])
    if accuracy:
        # An estimate can be too high by the error of its products, and `_lowest` forgives as much.
        margin = (curvature.residual + curvature.rounding) / accuracy + 2 * curvature.product_error
        is_verified = _exceeds(curvature, margin)
        solution.doubt[index[is_verified]] = VERIFIED
        rest = indices(beats[index] & ~is_verified)
        index, curvature = index[rest], curvature.take(rest)
    if len(index):
        solution.escape[index] = direction = _escape(curvature, curvature.slack)
        solution.doubt[index] = torch.where(norm(direction).view(-1) > 0, UNVERIFIED, UNDECIDED)
    return solution


def escape_direction(
    problem: ScaledProblem, W: Tensor, residual: Tensor, multiplier: Tensor
) -> Tensor:
    """C's lowest eigenvector at a nearly stationary W, or zero where W passes the test.

    This is the quick form of the test that the solvers use. For a large A it tries an iterative
    estimate before any factorisation.
    """
    curvature = _Curvature.at(problem, W, residual, multiplier)
    return _escape(curvature, curvature.slack)


def _escape(curvature: _Curvature, slack: Tensor, wants_vector: bool = True) -> Tensor:
    """Zero for the items whose C has no eigenvalue below −slack, else C's lowest eigenvector.

    Without `wants_vector`, a vector of ones stands in for the eigenvector. The checks run from the
    cheapest to the most expensive: the known lower bound on A's spectrum, since C ⪰ A − μI; an
    iterative estimate, unless a factorisation is cheap; and a Cholesky factorisation.
    """
    problem, (count, m, k) = curvature.problem, curvature.W.shape
    pending = (problem.floor - curvature.top < -slack).view(count)
    direction = torch.zeros_like(curvature.W[..., :1])
    is_explicit = problem.operator.entries is not None
    for index in () if can_factorise(problem) else pieces(indices(pending), m * k):
        part = curvature.take(index)
        level = -slack[index] - part.eigenvalue_error
        lowest, vector = _lowest(part, level, _SEARCH_ACCURACY, _SEARCH_RISK)
        # If the estimate is inconclusive, a dense A is factorised below, and any other A fails.
        failed = lowest.value < level if is_explicit else ~lowest.cleared
        pending[index] = (~failed & ~lowest.cleared).view(-1)
        if failed.any():
            direction[index] = failed * vector() if wants_vector else failed.to(direction.dtype)
    for index in pieces(indices(pending), m * m):
        part = curvature.take(index)
        C = part.dense()
        failed = indices(part.fails(C, slack[index]))
        if len(failed):
            direction[index[failed]] = graded_eigh(C[failed])[1][..., :1] if wants_vector else 1
    return direction


def _exceeds(curvature: _Curvature, level: Tensor) -> Tensor:
    """Whether all of C's eigenvalues are shown to lie above `level`."""
    return norm(_escape(curvature, -level, wants_vector=False)).view(-1) == 0


def is_proven_at(problem: ScaledProblem, W: Tensor) -> Tensor:
    """Repeat the test at a W that has passed it and has since been polished.

    The residual must now be at the level of rounding, so that it excuses almost no negative
    eigenvalue. Where C is too large to factorise, a second estimate could tell no more than the
    first, so the earlier pass stands if the residual is near that level.

    Eigenvalues may be negative by their error, so that a tie can be proven. Where that error is as
    large as the small rows of A (`is_dwarfed`), they must instead be positive by as much.
    """
    share = _ESTIMATED_ERRORS * problem.roundoff
    sign = torch.where(is_dwarfed(problem), 1.0, -1.0)
    # On W's span, C equals herm(WᴴB). That block is tested separately, because the rounding of A
    # may hide its sign in C itself.
    least = factorisations.eigvalsh(hermitian(W.mH @ problem.B))[:, :1, None]
    faces_b = least >= problem.b_norm * sign * share
    is_sharp = (faces_b & ~hides_rows(problem, W)).view(-1)
    if W.shape[1] == W.shape[2]:  # that block is all of C
        return is_sharp
    if not can_factorise(problem):
        return is_sharp & is_at_rounding(problem, W, share).view(-1)
    fitted = weighted_split(problem, W)
    curvature = _Curvature.at(problem, W, fitted.residual, fitted.multiplier)
    is_sharp &= is_at_rounding(problem, W).view(-1)  # a larger residual would excuse too much
    return is_sharp & _exceeds(curvature, sign * SLACK_RESIDUALS * fitted.error)


def can_factorise(problem: ScaledProblem) -> bool:
    """Whether a Cholesky factor of each item's C costs less than a few dozen products with it."""
    A, (count, m, _) = problem.operator.entries, problem.B.shape
    return A is not None and m <= (
        _FACTORISE_OWN if len(A.matrices) == count else _FACTORISE_SHARED
    )


def bound(problem: ScaledProblem, W: Tensor, tolerance: float) -> Bound:
    """Bound f(W) − f* at a feasible W, and test whether that is within a relative `tolerance`.

    docs/proofs.md states the conditions for a pass, under "Its tolerance".
    """
    R, multiplier, _ = split(W, problem.times(W) - problem.B)
    curvature = _Curvature.at(problem, W, norm(R), multiplier)
    count, m, k = W.shape
    is_explicit = problem.operator.entries is not None
    everything = torch.arange(count, device=W.device)
    parts = [
        _bound(curvature.take(index), R[index], tolerance)
        for index in pieces(everything, m * m if is_explicit else m * k)
    ]
    return Bound(*map(torch.cat, zip(*parts, strict=True)))


def _bound(curvature: _Curvature, R: Tensor, tolerance: float) -> Bound:
    """`bound` for a part of the batch that is small enough to hold in memory at once."""
    problem, W, top = curvature.problem, curvature.W, curvature.top
    k, eigenvalue_error, scale = (
        W.shape[-1],
        curvature.eigenvalue_error,
        spread(curvature.multiplier),
    )
    if problem.operator.entries is not None:
        C = curvature.dense()
        values, vectors = factorisations.eigh(C)
        values = values.unsqueeze(-1)
        masses = (vectors.mH @ R).abs().square().sum(-1, keepdim=True)
        scale = scale + values[:, :2].amax(1, keepdim=True).abs()
        is_curved_up = ~curvature.fails(C, curvature.slack)[:, None, None]
        estimated = torch.zeros_like(is_curved_up)
    else:
        # C ⪰ A − μI, so a known lower bound on A's spectrum may make an estimate unnecessary.
        level = -torch.maximum(curvature.slack, _LEAST_SLACK * scale) - eigenvalue_error
        values, masses = problem.floor - top, inner(R, R)
        estimated = values < level
        if estimated.any():
            lowest, _ = _lowest(curvature, level, _BOUND_ACCURACY, _BOUND_RISK)
            guess = torch.where(lowest.cleared, level, (lowest.value - lowest.error).to(top.dtype))
            values = torch.where(estimated, torch.maximum(values, guess), values)
        scale = scale + problem.b_norm
        is_curved_up = values >= level
    gap = _gap(values - eigenvalue_error, masses, k) + 4 * math.sqrt(k) * eigenvalue_error
    within = gap <= k * (tolerance * scale + GAP_ERRORS * (eigenvalue_error + _negligible(gap)))
    is_clear = (values[:, :1] - eigenvalue_error) * SAME_BASIN > curvature.residual
    doubt = torch.where(is_clear, VERIFIED, UNDECIDED)
    return Bound(gap, doubt.masked_fill(~(within & is_curved_up), UNVERIFIED), estimated)


def _negligible(like: Tensor) -> float:
    """A tiny positive number that can be squared, or divided by, without leaving the range."""
    return torch.finfo(like.dtype).tiny ** 0.5


def _gap(values: Tensor, masses: Tensor, k: int) -> Tensor:
    """The bound min over σ ≥ 0 of tr(Rᴴ(C + σI)⁻¹R) + 4kσ on f(W) − f*.

    `values` holds C's eigenvalues in ascending order, and `masses` the squared norm of R's
    component along each eigenvector. One lower bound on the eigenvalues, with ‖R‖², also serves.
    Every σ that makes C + σI positive definite gives a valid bound, so a coarse grid loses only
    sharpness.
    """
    least = (-values[:, :1]).clamp(min=0)
    # The first grid point gives 4√k‖R‖ + 4k·max(0, −λmin) or better.
    first = (masses.sum(1, keepdim=True) / (4 * k)).sqrt() + _negligible(values)
    margins = first * GRID_RATIO ** torch.arange(
        GRID_POINTS, dtype=values.dtype, device=values.device
    )
    bounds = (masses / (values + least + margins)).sum(1, keepdim=True) + 4 * k * (least + margins)
    return bounds.amin(-1, keepdim=True)
