"""From the statistics of a least-squares problem to a QPSM, and what its rounding may cost."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstiefel._inputs.finite import HOW_TO_GO_ON, non_finite
from torchstiefel._inputs.shapes import flatten, name_item
from torchstiefel._least_squares.rows import Rows
from torchstiefel._least_squares.sums import Sums
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import diagonal, identity, norm
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._linalg.stack import Stack
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import VERIFIED, Solution, Status
from torchstiefel._operators import Dense, Operator
from torchstiefel._solvers.options import Options

# B may exceed A by the type's largest number to this power, which leaves room to square it.
_HEADROOM = 0.4
# The shares of the squared error, and of Y's variance, that the rounding of XᴴX may come to.
_OF_ERROR, _OF_VARIANCE = 1e-6, 1e-8
# With every eigenvalue above this share of the trace, that rounding does only second-order damage.
ENOUGH_CURVATURE = 1e-9
# With every one above this share, it does no more than a few dozen roundings of the data itself.
_ALWAYS_ENOUGH = 1e-3


def to_problem(
    sums: Sums,
    batch: tuple[int, ...],
    dtype: torch.dtype,
    options: Options,
    rows: Rows | None = None,
    basis: Tensor | None = None,
    graded: Tensor | None = None,
    operator: Operator | None = None,
) -> Problem:
    """The QPSM with A = XᴴX and B = XᴴY. With `basis`, the sums are in its coordinates.

    An `operator` stands for their XᴴX. The `rows` serve only to say where a NaN came from.
    """

    def flat(X: Tensor) -> Tensor:
        return flatten(X, "the data", batch, tuple(X.shape[-2:]))

    # B takes all of the relative scale, so a shared A stays shared. Where that would overflow,
    # A is negligible.
    tiny = torch.finfo(sums.yy.dtype).max ** -_HEADROOM
    divisor = torch.maximum(sums.x.unit, sums.y.unit * tiny)
    problem = Problem(
        A=operator or Dense(Stack.broadcast(sums.xx, batch), semidefinite=True),
        B=flat(sums.xy * (sums.y.unit / divisor)),
        batch=batch,
        dtype=dtype,
        unit=flat(sums.x.unit * divisor).view(-1),
        basis=None if basis is None else Stack.broadcast(basis, batch),
        graded=graded,
    )
    # The division makes an item without weight show as not finite too.
    flags = non_finite(flat(sums.witness() / sums.total.sign()), options.allow_sync)
    if flags is not None:
        empty = flat(sums.total).view(-1) == 0
        if options.check_errors and empty.any():
            raise ValueError(
                f"there is nothing to fit{name_item(empty, batch)}: "
                "the data has no rows, or all weights are zero"
            )
        if options.check_errors and rows is not None:
            rows.check_finite(HOW_TO_GO_ON)
        problem = problem.screened({"the data": flags}, options.check_errors)
    return problem.starting_at(options.init, options.allow_sync, options.check_errors)


def at_scale(problem: Problem, scale: Tensor) -> Problem:
    """The problem for W at a given scale. At 0 every W is as good, and B is left as it is."""
    B = problem.B / scale.masked_fill(scale == 0, 1).view(-1, 1, 1)
    return replace(problem, B=B, unit=problem.unit * scale.square())


def as_returned(problem: Problem, W: Tensor) -> Tensor:
    """W as the caller will get it, batch dimensions included, but in the type of the sums."""
    return problem.shaped(W if W.dtype == problem.dtype else W.to(problem.precision).to(W.dtype))


def variance(problem: Problem, sums: Sums) -> Tensor:
    """The squared error of predicting no deviation at all."""
    return problem.flat(sums.yy * sums.y.unit * sums.y.unit)


def spoilt_by_rounding(
    problem: Problem,
    options: Options,
    solution: Solution,
    sums: Sums,
    error: Tensor,
    is_final: bool,
) -> Tensor | None:
    """Flags for the items whose W or squared `error` the rounding of XᴴX could have spoilt.

    None if no item is flagged. Where the verdict `is_final`, as no second attempt can follow,
    rounding that is negligible beside the variance is let pass if the data is known to have null
    directions. Otherwise those could be real ones that the rounding hides.
    """
    xx = sums.xx
    terms, is_written = norm(xx), problem.A.entries is not None
    if not is_written:
        terms = problem.shaped(
            norm(problem.scaled.column_norms * solution.W) * problem.scaled.scale
        )
    elif problem.basis is None:
        column_norms = torch.linalg.vector_norm(xx, dim=-1, keepdim=True)
        terms = norm(column_norms * problem.shaped(solution.W))
    rounding = ROUNDING * epsilon(xx.dtype) * problem.flat(terms) * problem.unit
    flags = rounding > _OF_ERROR * error
    is_gram = is_written and problem.basis is None and options.accuracy(problem.precision) > 0
    if is_gram:
        flags |= solution.doubt != VERIFIED  # W itself may be what rounding has spoilt
    if not is_written:  # products round less than XᴴX does, so they can show a perfect fit
        flags &= error > epsilon(xx.dtype) * variance(problem, sums)
    if is_final:
        is_wide = problem.flat(sums.total <= problem.shape[0]) | (not is_written)
        flags &= (rounding > _OF_VARIANCE * variance(problem, sums)) | ~is_wide
    elif options.max_iter is None:  # not converging unhindered is a sign too
        flags |= solution.status != Status.CONVERGED
    entries = diagonal(xx)
    trace = entries.sum(-2, keepdim=True)
    least = ENOUGH_CURVATURE * trace
    if is_gram and not is_final:
        # A curvature h turns that rounding into an error of rounding/√h in the residuals XW − Y,
        # which a close fit's bias and derivatives need to the promised share of themselves.
        needed = (rounding / problem.accuracy).square() / (error * problem.unit)
        needed = needed.nan_to_num().minimum(_ALWAYS_ENOUGH * problem.flat(trace))
        is_close = needed > problem.flat(least)
        least = problem.shaped(
            torch.maximum(needed * is_close, problem.flat(least) * flags).view(-1, 1, 1)
        )
        flags |= is_close
    flags = problem.masked(flags, 0)
    if not flags.any():
        return None
    if not is_written:
        return flags
    margin = least * identity(xx.shape[-1], xx)
    if is_final:  # a column of zeros hides nothing
        margin = torch.where(entries == 0, -margin, margin)
    flags &= problem.flat(factorisations.cholesky_ex(xx - margin).info[..., None, None]) > 0
    return flags if flags.any() else None
