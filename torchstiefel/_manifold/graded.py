"""Stationarity for a graded A, whose rows differ in size by many powers of ten.

At a stationary point every row of AW − B = WΛ determines Λ. But the rows in which A is huge hold
little besides their own rounding, which a norm would spread over the others. So Λ is fitted, and
the residual is measured, with less weight on those.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import hermitian, norm
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.stiefel import split, whitener

# The least weight of a row beside another. A Cholesky factor then exists, and keeps six digits.
LEAST_ROW_WEIGHT = 1e-10
# The promise allows for 100 roundings of the input. Sizes this far apart need more care than that.
GRADED_RATIO = 1e3
# The rounding of a number this many times a row spoils the ninth digit of that row.
_HIDING_RATIO = 1e7
# A row below ε to this power of the largest is null: at most the square of a rounding error.
_NULL_POWER = 1.5
# An item that is stuck gets this many times the usual allowance for rounding: a long sum needs it.
STUCK_MARGIN = 16


class WeightedSplit(NamedTuple):
    multiplier: Tensor
    residual: Tensor  # its weighted norm
    terms: Tensor  # the weighted size of what is summed into it

    @property
    def error(self) -> Tensor:
        """How uncertain the Hessian's curvatures are."""
        eps = epsilon(self.terms.dtype)
        return self.residual + ROUNDING / 4 * eps * self.terms + eps**2


def row_sizes(problem: ScaledProblem) -> Tensor:
    """The magnitude of A's diagonal, or of its columns where it is not written out."""
    if problem.operator.entries is None:
        return problem.column_norms
    return problem.operator.diagonal(problem.B).abs() * problem.gain


def row_weights(sizes: Tensor, count: int, multiplier: Tensor) -> Tensor:
    """About 1 for the `count` smallest rows and any as small as Λ, and less for the others."""
    low = sizes.kthvalue(count, dim=1, keepdim=True).values + norm(multiplier)
    low = low + LEAST_ROW_WEIGHT * sizes.amax(1, keepdim=True)
    return (low / (low + sizes)).nan_to_num(1.0)


def weighted_split(problem: ScaledProblem, W: Tensor) -> WeightedSplit:
    """Only an A that is written out gets weights."""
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
    """Whether A is written out, and has rows of very different size but none that is null."""
    norms = _given_norms(problem)
    least, most = norms.aminmax(dim=1, keepdim=True)
    is_real = real_rows(norms).all(1, keepdim=True) & (problem.operator.entries is not None)
    return is_real & (GRADED_RATIO * least < most)


def real_rows(norms: Tensor) -> Tensor:
    """The rows of A that are not null, from their norms."""
    return norms > epsilon(norms.dtype) ** _NULL_POWER * norms.amax(1, keepdim=True)


def _given_norms(problem: ScaledProblem) -> Tensor:
    """Taking a multiple of I out of a diagonal A leaves a row of zeros, which is not null."""
    norms = problem.column_norms
    return torch.where(norms > 0, norms, problem.shift.abs() / problem.scale)


def is_at_rounding(problem: ScaledProblem, W: Tensor, given: Tensor | float = 0.0) -> Tensor:
    """Whether W is stationary for an A and a B whose rows differ from these by our own rounding.

    `given` is a further share of each row by which they may differ. No change of A could excuse a
    residual that turns W's columns, so that part is measured by B alone.
    """
    share, overlap = given + STUCK_MARGIN * problem.roundoff, W.mH @ problem.B
    turn = given + GRADED_RATIO * STUCK_MARGIN * problem.roundoff  # a gap magnifies W's own error
    R, multiplier, _ = split(W, problem.times(W) - problem.B)
    is_near = norm(R) <= share * problem.rounding_scale(W, multiplier)
    if (graded := is_graded(problem)).any():
        fitted = weighted_split(problem, W)
        terms = fitted.terms + _given_norms(problem).amin(1, keepdim=True)
        is_near = torch.where(graded, fitted.residual <= share * terms, is_near)
    return is_near & (norm(overlap - overlap.mH) <= turn * problem.b_norm)


def hides_rows(problem: ScaledProblem, W: Tensor, is_isolated: Tensor | bool = False) -> Tensor:
    """Whether the rounding of Λ far exceeds that of its top eigenvalue and of several of A's rows.

    Then a curvature that is flat to us need not be flat to the input, as where A has one hugely
    negative eigenvalue beside small ones. So it is with the rounding of the whole residual, where W
    must lie in the huge rows of a graded A, unless Newton's method has shown that W `is_isolated`.
    """
    multiplier, sizes = weighted_split(problem, W).multiplier, row_sizes(problem)
    top = factorisations.eigvalsh(multiplier)[:, -1:, None].abs()
    reached = sizes.expand_as(W[..., :1]).kthvalue(W.shape[-1], dim=1, keepdim=True).values
    level = norm(multiplier).maximum(reached * (is_graded(problem) > is_isolated))
    # Rows that the shift has left at zero are equal, so they count as one.
    is_zero = problem.column_norms == 0
    is_distinct = ~is_zero | (is_zero.cumsum(1) == 1)
    is_hidden = real_rows(_given_norms(problem)) & is_distinct
    is_hidden = is_hidden & (_HIDING_RATIO * (sizes + top) < level)
    # Rows far below a typical one count as null where nothing is huge, as a graph's outliers do.
    is_hidden &= norm(multiplier) + problem.b_norm > sizes.median(1, keepdim=True).values
    return (is_hidden.sum(1, keepdim=True) > 1) & (W.shape[1] > W.shape[2])  # or A plays no part
