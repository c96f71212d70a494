"""Build the quadratic problem from least-squares statistics, and judge its rounding errors.

The problem has A = XᴴX and B = XᴴY, up to powers of two. Rounding perturbs A by about ε‖X‖², which
can swamp its small eigenvalues, or the squared error of a close fit. `gram_rounding_matters`
detects that after the solve.
"""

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
# The error from rounding XᴴX is tolerated up to these fractions of the squared error and of ‖Y‖².
_OF_ERROR, _OF_VARIANCE = 1e-6, 1e-8
# If every eigenvalue of XᴴX exceeds this fraction of the trace, its rounding has only a
# second-order effect.
ENOUGH_CURVATURE = 1e-9
# Above this fraction, it does no more harm than a few dozen rounding errors in the data itself.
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
    """Return the quadratic problem with A = XᴴX and B = XᴴY, after checking that they are finite.

    If `basis` is given, the sums are in its coordinates. An `operator` takes the place of
    `sums.xx`. The `rows` serve only to say where a NaN came from.
    """

    def flat(X: Tensor) -> Tensor:
        return flatten(X, "the data", batch, tuple(X.shape[-2:]))

    # The ratio of the units of Y and X goes entirely into B, so that a shared A stays shared. The
    # ratio is capped where it would overflow, and A is then negligible anyway.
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
    # Dividing by the sign of the total weight also flags the items whose weights are all zero.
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
    """Return the problem for W at a fixed scale s, which has B/s for B and s² times the unit.

    At s = 0 every W is optimal, and B is left as it is.
    """
    B = problem.B / scale.masked_fill(scale == 0, 1).view(-1, 1, 1)
    return replace(problem, B=B, unit=problem.unit * scale.square())


def as_returned(problem: Problem, W: Tensor) -> Tensor:
    """Round W to the caller's working precision and restore its batch dimensions.

    The result keeps the type of W, which is that of the sums.
    """
    return problem.shaped(W if W.dtype == problem.dtype else W.to(problem.precision).to(W.dtype))


def variance(problem: Problem, sums: Sums) -> Tensor:
    """Return the weighted ‖Y‖² of the sums, (count,): the squared error of zero coefficients."""
    return problem.flat(sums.yy * sums.y.unit * sums.y.unit)


def gram_rounding_matters(
    problem: Problem,
    options: Options,
    solution: Solution,
    sums: Sums,
    error: Tensor,
    is_final: bool,
) -> Tensor | None:
    """Flag the items whose W or squared `error` the rounding of XᴴX could have spoilt.

    Returns flags, (count,), or None if no item is flagged. An item is suspect if the estimated
    rounding error of tr(WᴴAW) is significant beside `error`, or if the solver could not verify its
    W. It is cleared if a Cholesky factorisation shows that XᴴX has no small eigenvalue.

    `is_final` says that no second attempt can follow. Rounding that is negligible beside ‖Y‖² is
    then accepted, provided that X is known to have a null space. Otherwise an apparent null
    direction could be a real one that the rounding hides.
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
    is_drowned = torch.zeros_like(flags)
    if not is_written:  # products round less than XᴴX does, so they can show a perfect fit
        sizes = problem.A.diagonal(problem.B).abs()
        typical = sizes.masked_fill(sizes == 0, torch.nan).nanmedian(1).values.view(-1)
        is_drowned = flags & (rounding > problem.accuracy * typical * problem.unit)
        flags &= error > epsilon(xx.dtype) * variance(problem, sums)
    if is_final:
        is_wide = problem.flat(sums.total <= problem.shape[0]) | (not is_written)
        flags &= (rounding > _OF_VARIANCE * variance(problem, sums)) | ~is_wide
    elif options.max_iter is None:  # failing to converge with no step limit set is also suspect
        flags |= solution.status != Status.CONVERGED
    entries = diagonal(xx)
    trace = entries.sum(-2, keepdim=True)
    least = ENOUGH_CURVATURE * trace
    if is_gram and not is_final:
        # An eigenvalue h of XᴴX turns that rounding into an error of rounding/√h in the residuals
        # XW − Y. The bias and derivatives of a close fit need the residuals to the promised
        # relative accuracy, which sets the least h that is `needed`.
        needed = (rounding / problem.accuracy).square() / (error * problem.unit)
        needed = needed.nan_to_num().minimum(_ALWAYS_ENOUGH * problem.flat(trace))
        is_close = needed > problem.flat(least)
        least = problem.shaped(
            torch.maximum(needed * is_close, problem.flat(least) * flags).view(-1, 1, 1)
        )
        flags |= is_close
    flags = problem.masked(flags | is_drowned, 0)  # one huge column can drown a typical one
    if not flags.any():
        return None
    if not is_written:
        return flags
    margin = least * identity(xx.shape[-1], xx)
    if is_final or problem.basis is None:  # a column of zeros hides nothing
        margin = torch.where(entries == 0, -margin, margin)
    flags &= problem.flat(factorisations.cholesky_ex(xx - margin).info[..., None, None]) > 0
    return flags if flags.any() else None
