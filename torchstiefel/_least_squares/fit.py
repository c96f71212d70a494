"""Solve a least-squares problem from its rows or its statistics, by a route that suits the data.

If k ≥ m the solution is usually taken in closed form. Otherwise A = XᴴX is formed explicitly,
applied through products with X, or diagonalised by the SVD of X, as _routes.py decides from
estimated costs. If rounding may have spoilt the answer from one of the first two, the problem is
solved again through the SVD.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel import _routes
from torchstiefel._least_squares import singular
from torchstiefel._least_squares.closed_form import decompose, size_of, unresolved_by_sums
from torchstiefel._least_squares.error import error_from_sums, squared_error
from torchstiefel._least_squares.fused import FusedRows
from torchstiefel._least_squares.model import FitModel
from torchstiefel._least_squares.products import by_products, sums_of
from torchstiefel._least_squares.reduction import (
    as_returned,
    at_scale,
    gram_rounding_matters,
    to_problem,
)
from torchstiefel._least_squares.rows import Rows
from torchstiefel._least_squares.singular import along_axes
from torchstiefel._least_squares.sums import Sums, bias_of
from torchstiefel._linalg.algebra import norm, ratio
from torchstiefel._linalg.precision import ROUNDING, epsilon, is_double
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import UNVERIFIED, VERIFIED, Solution
from torchstiefel._operators import Operator
from torchstiefel._polar.derivative import DOUBLE_RANK_ERRORS
from torchstiefel._solvers.closed_form import in_closed_form
from torchstiefel._solvers.free_scale.search import search_with_scale
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.search import search
from torchstiefel._solvers.solve import solve
from torchstiefel._solvers.verification import verified

# The steps allowed to the route by products when the SVD can take over. They cost about one SVD.
_TRIAL_STEPS = 300


class Fit(NamedTuple):
    """The statistics, the problem built from them, and its solution.

    Numbers per item have shape (count,), with the batch dimensions flattened.
    """

    sums: Sums
    problem: Problem  # with a free scale, the problem at the scale that was found
    solution: Solution
    error: Tensor  # the squared error
    bias: Tensor | None
    scale: Tensor | None
    doubtful: Tensor | None = None  # flags for the items that rounding leaves in doubt
    refuted: Tensor | None = None  # flags for the items whose W must not be proven global


class _Case(NamedTuple):
    """What all attempts at one fit share. Without `rows`, only the sums are known."""

    model: FitModel
    options: Options
    batch: tuple[int, ...]
    dtype: torch.dtype
    rows: Rows | None = None
    fused: FusedRows | None = None


def has_closed_form(m: int, k: int, model: FitModel, options: Options) -> bool:
    """Whether to solve this fit in closed form.

    That is always so for k > m, and never for k < m. For k = m the options can ask for an iterative
    method instead, unless the model has a rotation constraint or a scale.
    """
    if k != m:
        return k > m
    is_local = options.init is not None and options.restarts == 0
    descends = options.method != "auto" or options.alpha is not None or options.tol == 0 or is_local
    return model.rotation or model.scale or not descends


def fit_sums(sums: Sums, dtype: torch.dtype, model: FitModel, options: Options) -> Fit:
    """Fit the model from the statistics alone, as `Moments` does.

    `sums` must be centred on the means, even if the model has no bias. Without the rows there can
    be no second attempt, so items that rounding may have spoilt are flagged as doubtful.
    """
    *batch, m, k = sums.xy.shape
    model.check(m, k, dtype)
    case = _Case(model, options, tuple(batch), dtype)
    sums = sums if model.centred else sums.about_zero()
    if has_closed_form(m, k, model, options):
        return _in_closed_form(case, sums)
    fit = _with_scale(case, sums) if model.scale else _attempt(case, sums)
    # Judge the original sums, as a fit with a scale may have zeroed their weak directions.
    doubtful = _unresolved_items(case, fit._replace(sums=sums), is_final=True)
    if doubtful is not None and fit.doubtful is not None:
        doubtful = doubtful | fit.doubtful
    return fit if doubtful is None else fit._replace(doubtful=doubtful)


def fit_rows(rows: Rows, model: FitModel, options: Options) -> Fit:
    """Fit the model to the rows: from XᴴX, from products with X or from its SVD, as is cheapest.

    Where one of the first two loses too many digits, the problem is solved again through the SVD.
    """
    m, k, is_dense = rows.X.shape[-1], rows.Y.shape[-1], isinstance(rows.X, Tensor)
    case, centred = _Case(model, options, rows.batch, rows.dtype, rows), model.centred
    is_closed, basis, operator = has_closed_form(m, k, model, options), None, None
    route = "gram" if is_closed else _route(rows, model, options)
    if route == "products":
        sums, operator = by_products(rows, centred)
    elif route == "svd":
        sums, basis = singular.of_wide(rows, centred)
    else:
        sums, fused = statistics(rows, model, options)
        case = case._replace(fused=fused)
    if is_closed:
        return _in_closed_form(case, sums)
    if model.scale:
        return _with_scale(case, sums, basis, operator)

    is_on_trial = operator is not None and is_dense and options.max_iter is None
    first = replace(options, max_iter=_TRIAL_STEPS) if is_on_trial else options
    fit = _attempt(case._replace(options=first), sums, basis, operator)
    # The singular vectors of a large sparse X would take as much room as a dense one.
    is_final = options.method == "gpi" or m == k or (operator is not None and not is_dense)
    doubtful = _unresolved_items(case, fit, is_final)
    if doubtful is None or is_final:
        return fit._replace(doubtful=doubtful)
    if operator is not None:
        sums, basis = singular.of_wide(rows, centred)
    elif basis is None:
        sums, basis = singular.of_tall(rows, sums)
    return _attempt(case, sums, basis, graded=doubtful)


def _route(rows: Rows, model: FitModel, options: Options) -> str:
    X, (n, m), k = rows.X, rows.X.shape[-2:], rows.Y.shape[-1]
    entries = None if isinstance(X, Tensor) else X.values.shape[-2]
    # Algorithm 1 would need too many products, and the fixed-step mode must not read values.
    can_iterate = options.method == "auto" and options.allow_sync and rows.shares_x
    can_iterate = entries is not None or (can_iterate and not model.scale)
    return _routes.for_data(math.prod(rows.batch), n, m, k, entries, model.scale, can_iterate)


def statistics(rows: Rows, model: FitModel, options: Options) -> tuple[Sums, FusedRows | None]:
    """Return the sums, with an explicit xx, and the kernel's view of the rows if there is one."""
    if not isinstance(rows.X, Tensor):
        return sums_of(rows, model.centred), None
    fused = FusedRows.of(rows)
    # For k ≥ m the minimiser depends only on the trace of XᴴX. But Algorithm 1's iterates depend on
    # all of it, and so does the certified gap of a W that is feasible only to rounding.
    is_plain = options.method == "auto" and not options.certify
    is_square = rows.X.shape[-1] <= rows.Y.shape[-1] and is_plain
    sums = fused and fused.sums(model.centred)
    return sums or Sums.of(rows, model.centred, is_square, options.allow_sync), fused


def _problem(
    case: _Case,
    sums: Sums,
    basis: Tensor | None = None,
    operator: Operator | None = None,
    graded: Tensor | None = None,
) -> Problem:
    if case.model.scale:  # the scale absorbs the ratio of the two units
        sums = sums._replace(x=sums.x._replace(unit=sums.y.unit))
    problem = to_problem(
        sums, case.batch, case.dtype, case.options, case.rows, basis, graded, operator
    )
    return replace(problem, rotation=True) if case.model.rotation else problem


def _attempt(
    case: _Case,
    sums: Sums,
    basis: Tensor | None = None,
    operator: Operator | None = None,
    graded: Tensor | None = None,
) -> Fit:
    """Build the quadratic problem from the sums and solve it iteratively, with the scale at 1."""
    problem = _problem(case, sums, basis, operator, graded)

    def solver(part: Problem, options: Options) -> Solution:
        solution = search(part, options)
        if case.model.centred and basis is None and options.accuracy(part.precision):
            solution = _wary_of_the_bias(problem, sums, solution)
        return verified(part, options, solution)

    return _finished(case, sums, problem, solve(problem, case.options, solver))


def _wary_of_the_bias(problem: Problem, sums: Sums, solution: Solution) -> Solution:
    """Mark as unverified the items whose bias ȳ − x̄W suffers cancellation.

    Their bias needs more digits of W than the descent guarantees, so W must be refined.
    """
    x, y = (side.origin + side.offset for side in (sums.x, sums.y))
    bias = y - (x.mT * problem.shaped(solution.W)).sum(-2, keepdim=True)
    cancels = problem.flat(norm(bias) * problem.shape[0] ** 0.5 < norm(x))
    if not cancels.any():
        return solution
    doubt = solution.doubt.masked_fill(cancels & (solution.doubt == VERIFIED), UNVERIFIED)
    return solution._replace(doubt=doubt, is_verified=False)


def _in_closed_form(case: _Case, sums: Sums) -> Fit:
    problem, scale = _problem(case, sums), None
    found, doubtful = decompose(sums, case.model.rotation, case.rows)
    if case.model.scale:
        scale = problem.masked(problem.flat(found.scale(sums)), 0)
        problem = at_scale(problem, scale)
    W = found.W.expand(*case.batch, -1, -1).reshape(problem.B.shape)
    solution = in_closed_form(problem, case.options, W)
    # XᴴY may be all rounding, so the residual is measured against the terms that were summed.
    share = problem.flat(ratio(norm(sums.xy), size_of(sums)))
    solution = solution._replace(residual=solution.residual * share, scale=scale)
    case.options.progress.solved(len(W))
    fit = _finished(case, sums, problem, solution)
    if case.options.certify and found.is_chosen is not None:
        # The choice of W may have made a tie of minima that double precision can still tell apart.
        s, noise = found.s.abs(), (ROUNDING * epsilon(found.s.dtype)) ** 2 * size_of(sums)
        if is_double(case.dtype):  # a few of the rounding errors that `limit` allows for
            noise = found.limit * (ROUNDING / 2 / DOUBLE_RANK_ERRORS)
        is_apart = ((noise < s) & (s <= found.limit)).any(-2, keepdim=True)
        fit = fit._replace(refuted=problem.flat(found.is_chosen & is_apart))
    return fit if doubtful is None else fit._replace(doubtful=problem.flat(doubtful))


def _with_scale(
    case: _Case, sums: Sums, basis: Tensor | None = None, operator: Operator | None = None
) -> Fit:
    """Fit W and a free scale for k < m, by the search in _solvers/free_scale/."""
    options = case.options
    if options.is_fixed or options.alpha is not None or options.tau is not None:
        raise ValueError(
            "with scale=True and fewer targets than features, a search makes several solves, so "
            "alpha, tau and the fixed steps of tol=0 do not apply; leave them out"
        )
    graded = lost = None
    if operator is None:
        sums, basis, graded, lost = along_axes(sums, basis, case.dtype, case.rows)
    problem = _problem(case, sums, basis, operator)
    if graded is not None and graded.any():
        problem = replace(problem, graded=problem.flat(graded))
    solution = solve(problem, options, search_with_scale)
    scale = solution.value if solution.scale is None else solution.scale  # the batch may be empty
    fit = _finished(case, sums, at_scale(problem, scale), solution._replace(scale=scale))
    return fit._replace(doubtful=problem.flat(lost)) if lost is not None and lost.any() else fit


def _finished(case: _Case, sums: Sums, problem: Problem, solution: Solution) -> Fit:
    """Complete a fit with its error and bias, evaluated at the rounded W and scale it returns."""
    Z, scale = as_returned(problem, solution.W), None
    if solution.scale is not None:
        scale = solution.scale * problem.flat(sums.y.unit / sums.x.unit)
        scale = scale.masked_fill(solution.scale == 0, 0)
        Z = Z * as_returned(problem, scale.view(-1, 1, 1).to(Z.dtype))
    found = None if case.fused is None else case.fused.squared_error(Z.reshape(solution.W.shape))
    bias = None
    if found is not None:
        error, bias = found
    elif case.rows is not None:
        error = squared_error(case.rows, problem, solution, sums, Z, case.options)
    else:
        error = error_from_sums(problem, solution, sums).clamp(min=0)
    if bias is None and case.model.centred:
        bias = bias_of(sums.x, sums.y, Z)
    return Fit(sums, problem, solution, error, bias if case.model.centred else None, scale)


def _unresolved_items(case: _Case, fit: Fit, is_final: bool) -> Tensor | None:
    """Flag the items that rounding in the statistics may have spoilt, or return None.

    `is_final` says that no second attempt can follow.
    """
    problem, options = fit.problem, case.options
    if options.tol == 0:
        return None
    if problem.shape[0] > problem.shape[1]:
        return gram_rounding_matters(problem, options, fit.solution, fit.sums, fit.error, is_final)
    doubtful = unresolved_by_sums(fit.sums, case.rows)
    return None if doubtful is None else problem.flat(doubtful)
