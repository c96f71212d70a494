"""The test for global optimality. docs/optimality.md has the derivation.

With μ = λmax(Λ) and C = A − μI + W(μI − Λ)Wᴴ, every feasible V = W + D has
f(V) − f(W) ≥ 2 Re⟨R, D⟩ + tr(DᴴCD). The test is as strong as the DiagSum relaxation of Burer and
Park, arXiv 2208.03125.

C also lies below half the Hessian on the tangent space. So where C ⪰ δI, W is within about ‖R‖/δ
of the global minimum. Where C is only semidefinite within the error of W, the test is undecided
until `is_proven_at` repeats it at a polished W.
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
from torchstiefel._manifold.graded import hides_rows, is_at_rounding, weighted_split
from torchstiefel._manifold.low_modes import Modes, low_modes
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import SLOW, UNDECIDED, UNVERIFIED, VERIFIED, Solution, Status
from torchstiefel._manifold.stiefel import split, spread

# An error of ‖R‖ in the gradient moves μ, and each of C's three terms that hold W, by about ‖R‖.
SLACK_RESIDUALS = 4
# Up to these sizes a Cholesky factor of C costs less than a few dozen products with it. Products
# are far cheaper where many items share A.
_FACTORISE_OWN, _FACTORISE_SHARED = 768, 96
# Lanczos steps before a factorisation or a block iteration settles the matter, and where none can.
_FIRST_STEPS, _LANCZOS_STEPS = 100, 1000
# That iteration needs 10 to 30 steps. They are dear, so it finds an eigenvalue only to this share.
_BLOCK_STEPS, _BLOCK_ACCURACY = 100, 0.03
# The search needs only the sign of the lowest eigenvalue, and a miss costs it only a restart.
_SEARCH_ACCURACY, _SEARCH_RISK = 0.1, 1e-2
# A reported gap rests on the eigenvalue's size as well.
_BOUND_ACCURACY, _BOUND_RISK = 1e-3, 1e-6
# An estimate cannot place a zero eigenvalue more closely than this share of the spread of Λ.
_LEAST_SLACK = 1e-9
# A gap within this many errors of an eigenvalue, for each column, is as good as zero.
GAP_ERRORS = 32
# The grid of σ spans ten digits in this many points, so the bound is within a small factor of best.
GRID_POINTS, GRID_RATIO = 12, 0.125
# A proof needs no second look if it puts the global minimum within this distance of W.
SAME_BASIN = 1e-2
# By products alone, a singular problem gets no nearer to stationary than this many roundings.
_ESTIMATED_ERRORS = 1e3


class Bound(NamedTuple):
    """What the certificate shows, in the units of the scaled problem."""

    gap: Tensor  # f(W) − f* is at most this
    doubt: Tensor  # of the claim that W is global, which is UNVERIFIED where the test fails
    estimated: Tensor


class _Curvature(NamedTuple):
    """The matrix C at one point, in factored form."""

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
        return self.top * self.W - self.W @ self.multiplier

    def dense(self) -> Tensor:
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

    def fails(self, C: Tensor, slack: Tensor) -> Tensor:
        """Whether `dense` has an eigenvalue below −slack. Its diagonal is raised in place.

        Unlike an eigenvalue, a Cholesky factor is not blurred by a few huge rows.
        """
        entries = C.diagonal(dim1=1, dim2=2)
        entries.mul_(1 + ROUNDING * epsilon(C.dtype) * math.sqrt(C.shape[-1]))
        entries.add_(slack[:, 0] + torch.finfo(C.dtype).tiny)
        return factorisations.cholesky_ex(C).info > 0

    def product(self, x: Tensor) -> Tensor:
        along = self.W.mH @ x
        back = self.W @ (self.top * along - self.multiplier @ along)
        return self.problem.times_in_low_precision(x) - self.top * x + back


def curvature_modes(problem: ScaledProblem, W: Tensor, multiplier: Tensor) -> Iterator[Modes]:
    """Ever better estimates of C's lowest eigenpairs. The problem must have a preconditioner."""
    problem = replace(problem, low_precision=None)
    curvature = _Curvature.at(problem, W, torch.zeros_like(problem.b_norm), multiplier)
    return low_modes(problem, curvature.product, W, curvature.top)


def _lowest(
    curvature: _Curvature, level: Tensor, accuracy: float, risk: float
) -> tuple[RitzPair, Callable[[], Tensor]]:
    """C's lowest eigenvalue, as `lowest_eigenvalue` gives it, and the way to its eigenvector.

    A short Lanczos process settles an easy problem. A hard and large one is preconditioned.
    """
    problem, W, k = curvature.problem, curvature.W, curvature.W.shape[-1]
    is_explicit = problem.operator.entries is not None  # then a Cholesky factor is cheaper
    is_large = not is_explicit and _routes.takes_subspace(problem.operator, problem.B)
    steps = _FIRST_STEPS if is_explicit or is_large else _LANCZOS_STEPS
    rounding = 0.0 if problem.low_precision is None else ROUNDING * epsilon(torch.float32)
    blur = rounding * problem.gradient_scale
    lowest = lowest_eigenvalue(curvature.product, W, steps, accuracy, level - blur, risk)
    lowest = lowest._replace(value=lowest.value + blur)
    if not is_large or (lowest.cleared | (lowest.error <= accuracy * (level - lowest.value))).all():
        return lowest, lambda: eigenvector(curvature.product, W, lowest.weights)
    iteration = curvature_modes(problem.with_inverse(), W, curvature.multiplier)
    for modes in islice(iteration, _BLOCK_STEPS):
        # W's own span may hold k eigenvalues near zero, so the one after those must be known too.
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
    """The solution with an escape direction for each unproven item that beats its `incumbent`.

    An item is VERIFIED where the test bounds its error by `accuracy`. That is also tried for those
    that are not to be tested at all, whose incumbent is −∞.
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
        margin = (curvature.residual + curvature.rounding) / accuracy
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
    """C's lowest eigenvector at a nearly stationary W, or zero where W is shown to be optimal.

    This is the solver's quick form of the test. For a large A it first tries an estimate.
    """
    curvature = _Curvature.at(problem, W, residual, multiplier)
    return _escape(curvature, curvature.slack)


def _escape(curvature: _Curvature, slack: Tensor, wants_vector: bool = True) -> Tensor:
    """Zero where C has no eigenvalue below −slack. Otherwise its lowest eigenvector, or ones."""
    problem, (count, m, k) = curvature.problem, curvature.W.shape
    pending = (problem.floor - curvature.top < -slack).view(count)
    direction = torch.zeros_like(curvature.W[..., :1])
    is_explicit = problem.operator.entries is not None
    for index in () if can_factorise(problem) else pieces(indices(pending), m * k):
        part = curvature.take(index)
        level = -slack[index] - part.eigenvalue_error
        lowest, vector = _lowest(part, level, _SEARCH_ACCURACY, _SEARCH_RISK)
        # Where the estimate settles nothing, a dense A is factorised and any other is unproven.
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
    """The test once more, at a W that has passed it and has since been polished.

    An estimate could not tell more than it has, so it stands if the residual is near rounding.
    """
    share = _ESTIMATED_ERRORS * problem.roundoff
    # C's block on W's span is herm(WᴴB), whose sign A's rounding may hide in C itself.
    faces_b = (
        factorisations.eigvalsh(hermitian(W.mH @ problem.B))[:, :1, None] >= -share * problem.b_norm
    )
    is_sharp = (faces_b & ~hides_rows(problem, W)).view(-1)
    if W.shape[1] == W.shape[2]:  # that block is all of C
        return is_sharp
    if not can_factorise(problem):
        return is_sharp & is_at_rounding(problem, W, share).view(-1)
    fitted = weighted_split(problem, W)
    curvature = _Curvature.at(problem, W, fitted.residual, fitted.multiplier)
    is_sharp &= is_at_rounding(problem, W).view(-1)  # or the slack would excuse too much
    return is_sharp & _exceeds(curvature, -SLACK_RESIDUALS * fitted.error)


def can_factorise(problem: ScaledProblem) -> bool:
    """Whether a Cholesky factor of each item's C costs less than a few dozen products with it."""
    A, (count, m, _) = problem.operator.entries, problem.B.shape
    return A is not None and m <= (
        _FACTORISE_OWN if len(A.matrices) == count else _FACTORISE_SHARED
    )


def bound(problem: ScaledProblem, W: Tensor, tolerance: float) -> Bound:
    """Bound f(W) − f* at a feasible W, and say whether that is within `tolerance` of zero."""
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
        # C ⪰ A − μI, so a known floor under A's spectrum needs no estimate.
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
    return torch.finfo(like.dtype).tiny ** 0.5


def _gap(values: Tensor, masses: Tensor, k: int) -> Tensor:
    """min over σ ≥ 0 of tr(Rᴴ(C + σI)⁻¹R) + 4kσ, from C's eigenvalues and R's weight on each.

    Every σ that makes C + σI definite gives a valid bound, so a coarse grid loses only sharpness.
    """
    least = (-values[:, :1]).clamp(min=0)
    # The first grid point gives 4√k‖R‖ + 4k·max(0, −λmin) or better.
    first = (masses.sum(1, keepdim=True) / (4 * k)).sqrt() + _negligible(values)
    margins = first * GRID_RATIO ** torch.arange(
        GRID_POINTS, dtype=values.dtype, device=values.device
    )
    bounds = (masses / (values + least + margins)).sum(1, keepdim=True) + 4 * k * (least + margins)
    return bounds.amin(-1, keepdim=True)
