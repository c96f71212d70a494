"""Stationarity for a graded A, whose rows differ in size by many orders of magnitude.

At a stationary point AW − B = WΛ, and this equation holds row by row. In the rows where A is huge,
the computed AW − B is little more than rounding error. The usual Λ = herm(Wᴴ(AW − B)) and the
Frobenius norm of the residual would let that error swamp the small rows. So here Λ is fitted by
weighted least squares, and the residual is measured in a weighted norm, with less weight on the
large rows.

This module also decides whether W is stationary to within rounding (`is_at_rounding`), and whether
rounding hides part of A, so that being stationary shows too little (`hides_rows`).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import hermitian, norm
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.stiefel import split, whitener

# The least ratio of one row's weight to another's. It bounds the condition number of the weighted
# Gram matrix of W, so that its Cholesky factor exists and keeps six digits in double precision.
LEAST_ROW_WEIGHT = 1e-10
# A is graded if the norms of its rows differ by more than this factor. The rounding errors of the
# large rows then far exceed the 100 roundings that the accuracy promise allows the small ones.
GRADED_RATIO = 1e3
# A row is hidden by any number that is this many times larger, whose rounding error in double
# precision spoils the row's ninth digit.
_HIDING_RATIO = 1e7
# A nonzero row of B is "weak" if it is below this many rounding errors of the largest row.
_WEAK_ERRORS = 1e3
# A row counts as null if its ratio to the largest is below ε to this power. That catches rows that
# are no more than the square of a rounding error.
_NULL_POWER = 1.5
# An item that has stopped making progress gets this multiple of the usual allowance for rounding,
# because the error of a long sum can exceed that allowance.
STUCK_MARGIN = 16
# The multiple for a dense A in `is_at_rounding`. It is smaller, so that a W that passes stays well
# within the 100 roundings of the accuracy promise.
_WRITTEN_MARGIN = 6


class WeightedSplit(NamedTuple):
    """The decomposition AW − B = R + WΛ, with Λ fitted by weighted least squares."""

    multiplier: Tensor
    residual: Tensor  # the weighted norm of R
    terms: Tensor  # the weighted size of the terms that are summed into R

    @property
    def error(self) -> Tensor:
        """The uncertainty of the Hessian's eigenvalues, from the residual and from rounding."""
        eps = epsilon(self.terms.dtype)
        return self.residual + ROUNDING / 4 * eps * self.terms + eps**2


def row_sizes(problem: ScaledProblem) -> Tensor:
    """The size of each row of A: its diagonal entry in magnitude if A is dense, else its norm."""
    if problem.operator.entries is None:
        return problem.column_norms
    return problem.operator.diagonal(problem.B).abs() * problem.gain


def row_weights(sizes: Tensor, count: int, multiplier: Tensor) -> Tensor:
    """Weights that are near 1 for the small rows, and inversely proportional to size for others.

    A row is small if it is among the `count` smallest, or is no larger than ‖Λ‖.
    """
    low = sizes.kthvalue(count, dim=1, keepdim=True).values + norm(multiplier)
    low = low + LEAST_ROW_WEIGHT * sizes.amax(1, keepdim=True)
    return (low / (low + sizes)).nan_to_num(1.0)


def weighted_split(problem: ScaledProblem, W: Tensor) -> WeightedSplit:
    """Fit Λ and measure the residual at W. The rows are weighted only if A is dense."""
    G = problem.times(W) - problem.B
    R, multiplier, _ = split(W, G)
    if problem.operator.entries is None:
        return WeightedSplit(multiplier, norm(R), problem.rounding_scale(W, multiplier))
    weights = row_weights(row_sizes(problem), W.shape[-1], multiplier)
    root = whitener(W.mH @ (weights * W))
    multiplier = hermitian(root @ (root.mH @ (W.mH @ (weights * G))))
    stack = problem.operator.entries
    products = stack.holding(stack.matrices.abs()) @ W.abs() * problem.gain
    terms = norm(weights * (products + problem.B.abs())) + norm(multiplier)
    return WeightedSplit(multiplier, norm(weights * (G - W @ multiplier)), terms)


def is_graded(problem: ScaledProblem) -> Tensor:
    """Whether A is dense, and has rows of very different sizes of which none is null."""
    norms = _given_norms(problem)
    least, most = norms.aminmax(dim=1, keepdim=True)
    is_real = nonnull_rows(norms).all(1, keepdim=True) & (problem.operator.entries is not None)
    return is_real & (GRADED_RATIO * least < most)


def has_small_rows(problem: ScaledProblem, rounding: float) -> Tensor:
    """Whether A is graded, or is dense and B has a row near the `rounding` of the others.

    Such rows can determine a direction of W that the rounding of the large ones would seem to hide.
    """
    rows = torch.linalg.vector_norm(problem.B, dim=-1, keepdim=True)
    is_weak = (rows > 0) & (rows < _WEAK_ERRORS * rounding * rows.amax(1, keepdim=True))
    is_dense = problem.operator.entries is not None
    return is_graded(problem) | (is_weak.any(1, keepdim=True) & is_dense)


def nonnull_rows(norms: Tensor) -> Tensor:
    """Flags for the rows of A that are not null, given their norms."""
    return norms > epsilon(norms.dtype) ** _NULL_POWER * norms.amax(1, keepdim=True)


def _given_norms(problem: ScaledProblem) -> Tensor:
    """The norms of A's rows, with the size of the shift in place of any zero.

    Subtracting a multiple of I from a diagonal A can leave a row of zeros, which was not null in
    the caller's matrix.
    """
    norms = problem.column_norms
    return torch.where(norms > 0, norms, problem.shift.abs() / problem.scale)


def is_at_rounding(
    problem: ScaledProblem, W: Tensor, given: Tensor | float = 0.0, margin: float = _WRITTEN_MARGIN
) -> Tensor:
    """Whether W is stationary for some A and B within our own rounding error of these, row by row.

    This is a test of backward error. `given` is a further relative amount by which each row may
    differ, and `margin` multiplies the allowance for a dense A. The part of the residual that turns
    W's columns is −skew(WᴴB), which no change of A could account for, so it is also compared with
    ‖B‖ alone.
    """
    margin = STUCK_MARGIN if problem.operator.entries is None else margin
    share, overlap = given + margin * problem.roundoff, W.mH @ problem.B
    # The turn gets a wider margin, because a small spectral gap magnifies the error of W itself.
    turn = given + GRADED_RATIO * STUCK_MARGIN * problem.roundoff
    R, multiplier, _ = split(W, problem.times(W) - problem.B)
    is_near = norm(R) <= share * problem.rounding_scale(W, multiplier)
    if (graded := is_graded(problem)).any():
        fitted = weighted_split(problem, W)
        terms = fitted.terms + _given_norms(problem).amin(1, keepdim=True)
        is_near = torch.where(graded, fitted.residual <= share * terms, is_near)
    if not is_near.all():
        is_near |= is_among_outliers(problem, W)
    return is_near & (norm(overlap - overlap.mH) <= turn * problem.b_norm)


def is_among_outliers(problem: ScaledProblem, W: Tensor) -> Tensor:
    """Whether W is stationary, and partly in a null space, to the rounding of rows that sum to 0.

    That null space is spanned by a graph's outliers and separate clusters. Their own rows may be
    arbitrarily small, but count as equal, as they do in the subspace method.
    """
    R, multiplier, _ = split(W, problem.times(W) - problem.B)
    top = factorisations.eigvalsh(multiplier)[:, -1:, None] + problem.shift / problem.scale
    rows = torch.maximum(norm(R), top.abs()) / (STUCK_MARGIN * problem.roundoff)
    if not (is_small := rows <= problem.column_norms.amax(1, keepdim=True)).any():
        return is_small
    return rows <= problem.gain * problem.operator.cancelling_rows(W)


def is_dwarfed(problem: ScaledProblem) -> Tensor:
    """Whether A is graded, and B is so large that its rounding hides a small row of A.

    Minima that differ only in such rows have objectives that look equal beside ‖B‖. A test for
    optimality must then forgive nothing in proportion to ‖B‖, or it would take them for a tie. A
    square W is allowed one such row, as the closed form finds its sign but no test could prove it.
    """
    _, m, k = problem.B.shape
    is_hidden = _HIDING_RATIO * row_sizes(problem) < problem.b_norm
    return is_graded(problem) & (is_hidden.sum(1, keepdim=True) > int(m == k))


def hides_rows(problem: ScaledProblem, W: Tensor, is_isolated: Tensor | bool = False) -> Tensor:
    """Whether rounding errors hide several small rows of A, so that W cannot be trusted in them.

    A curvature that is zero to within our rounding then need not be zero for the input. A row is
    hidden if both its size and Λ's largest eigenvalue are far below one of these in magnitude:

    - ‖Λ‖. That happens if A has one hugely negative eigenvalue beside small ones.
    - The k-th smallest row of a graded A. W must then lie partly in huge rows, whose rounding
      reaches the whole residual. This case is skipped where Newton's method has shown that the
      minimum `is_isolated`.
    """
    multiplier, sizes = weighted_split(problem, W).multiplier, row_sizes(problem)
    top = factorisations.eigvalsh(multiplier)[:, -1:, None].abs()
    reached = sizes.expand_as(W[..., :1]).kthvalue(W.shape[-1], dim=1, keepdim=True).values
    level = norm(multiplier).maximum(reached * (is_graded(problem) > is_isolated))
    # Rows that the shift has left at zero are equal, so they count as one.
    is_zero = problem.column_norms == 0
    is_distinct = ~is_zero | (is_zero.cumsum(1) == 1)
    is_hidden = nonnull_rows(_given_norms(problem)) & is_distinct
    is_hidden = is_hidden & (_HIDING_RATIO * (sizes + top) < level)
    # If Λ and B are smaller than the median row, then rows far below it count as null and not as
    # hidden. The rows of a graph's outliers are an example.
    is_hidden &= norm(multiplier) + problem.b_norm > sizes.median(1, keepdim=True).values
    # For a square W, tr(WᴴAW) is constant, so A plays no part.
    return (is_hidden.sum(1, keepdim=True) > 1) & (W.shape[1] > W.shape[2])
