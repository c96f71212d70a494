"""Carry out a least-squares call eagerly: fit, report, and attach derivatives.

The general route is in _least_squares/fit.py. Square fits have two faster routes, by one pass of a
fused kernel or within the span of a few rows. Point sets of different sizes are padded and solved
in groups.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstiefel import _routes
from torchstiefel._api.report import report
from torchstiefel._api.result import (
    Certificate,
    Result,
    differentiable,
    joined,
    mapped,
    with_differentiable,
    with_total,
)
from torchstiefel._autodiff.attach import Quick, attach
from torchstiefel._autodiff.response import StoredResponse
from torchstiefel._inputs.arrays import as_tensor, device_of
from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._inputs.labels import check_rows, check_transposed
from torchstiefel._inputs.ragged import Sets, is_ragged
from torchstiefel._inputs.shapes import numbered, without_repeats
from torchstiefel._least_squares.derivatives import Answer, changes
from torchstiefel._least_squares.fit import Fit, fit_rows, has_closed_form
from torchstiefel._least_squares.fused import FusedRows
from torchstiefel._least_squares.model import FitModel
from torchstiefel._least_squares.rows import Rows
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import identity
from torchstiefel._linalg.precision import full_precision, real_dtype, working_dtype
from torchstiefel._manifold.solution import Status
from torchstiefel._solvers.options import Options

Names = tuple[str, str]


def fit_data(
    X: Any, Y: Any, weights: Any, names: Names, model: FitModel, options: Options
) -> Result:
    """Fit the model to the caller's data. `names` are those of X and Y in error messages."""
    if is_ragged(X) or is_ragged(Y):
        check_rows(**dict(zip(names, (X, Y), strict=True)), weights=weights)
        return _fit_sets(Sets(X, Y, weights, names), names, model, options)
    with full_precision(device_of(X, Y)), options.progress:
        rows = Rows.of(X, Y, weights, names, options.allow_sync)
        check_transposed("init", options.init, names[0], X)
        weights = None if rows.weights is None else rows.weights[..., 0]
        return with_total(_fit_rows(rows, model, options), weights, rows.Y.shape[-2])


def _fit_rows(rows: Rows, model: FitModel, options: Options) -> Result:
    m, k = rows.X.shape[-1], rows.Y.shape[-1]
    model.check(m, k, rows.dtype)
    is_tracked, is_closed = rows.is_tracked, has_closed_form(m, k, model, options)
    result = _square(rows, model, options) if m == k and is_closed else None
    if result is not None and not is_tracked:
        return result
    if result is not None:
        invalid = (result.status == Status.NON_FINITE)[..., None, None]
        is_valid = options.check_errors or not invalid.any()
        answer = Answer(model, True, result.W, result.scale, None if is_valid else invalid)
        quick = partial(_quick_gradient, rows.without_data(), model)
        return _attached(result, answer, rows, quick if result.path == "fused" else None)
    fit = fit_rows(rows.detached(), model, options)
    result = reported(fit, options)
    return _attached(result, _answer(fit, model, is_closed), rows) if is_tracked else result


def reported(fit: Fit, options: Options) -> Result:
    """Build a fit's result. Its objective keeps at least single precision: see `narrowed`."""
    problem = fit.problem
    result = report(problem, options, fit.solution, fit.error, fit.bias, fit.scale, fit.doubtful)
    if result.certificate is not None:
        result = replace(result, certificate=_for_the_data(result.certificate, fit))
    if problem.dtype == problem.precision:
        return result
    wide = problem.masked(fit.error).to(real_dtype(problem.precision))
    return replace(result, objective=problem.shaped(wide))


def _for_the_data(certificate: Certificate, fit: Fit) -> Certificate:
    """Weaken a certificate of the statistics wherever they may misrepresent the data."""
    (is_global, gap), problem = certificate, fit.problem
    if fit.refuted is not None:
        is_global = is_global & ~problem.shaped(fit.refuted)
    if fit.doubtful is not None:  # no squared error is negative, so the error bounds the gap
        doubtful, error = problem.shaped(fit.doubtful), problem.shaped(fit.error).to(gap.dtype)
        is_global, gap = is_global & ~doubtful, torch.where(doubtful, gap.maximum(error), gap)
    return Certificate(is_global, gap, certificate.estimated)


def _fit_sets(sets: Sets, names: Names, model: FitModel, options: Options) -> Result:
    """Fit point sets of different sizes in padded groups, and restore their original order."""
    groups, results = sets.groups(), []
    if len(groups) == 1:
        return fit_data(*sets.padded(), names, model, options)
    per_set = {}
    for name, ndim in (("init", 3), ("alpha", 1)):
        value = None if getattr(options, name) is None else as_tensor(getattr(options, name), name)
        if value is not None and value.ndim == ndim and len(value) == len(sets):
            per_set[name] = value
    for group in groups:
        own: dict[str, Any] = {name: value[group.cpu()] for name, value in per_set.items()}
        with numbered(group):
            results.append(fit_data(*sets.padded(group), names, model, replace(options, **own)))
    order = torch.cat(groups).argsort()
    return mapped(lambda X: X[order.to(X.device)], joined(results))


def _square(rows: Rows, model: FitModel, options: Options) -> Result | None:
    """Solve a fit with m = k by a faster route that does not build the m×m problem.

    Returns None if there is no such route, or if the options need that problem.
    """
    if not (options.wants_only_the_answer and isinstance(rows.X, Tensor)):
        return None
    sets = sum(without_repeats(part).shape[:-2].numel() for part in (rows.X, rows.Y))
    route = _routes.for_square(math.prod(rows.batch), sets, *rows.X.shape[-2:])
    if route == "span" and rows.dtype == working_dtype(rows.dtype):
        return _in_span(rows.detached(), model, options)
    return _in_one_pass(rows, model, options) if route == "one pass" else None


def _in_span(rows: Rows, model: FitModel, options: Options) -> Result:
    """Solve a square fit with few rows within the span Q of the rows of X and Y.

    If w solves the small problem, W = I + Q(w − I)Qᴴ, which is the identity outside that span.
    """
    X, Y, weights = rows.whole()
    assert isinstance(X, Tensor)
    X, Y = (Z.expand(*rows.batch, -1, -1) for Z in (X, Y))
    x, y = X[..., :1, :], Y[..., :1, :]
    if model.centred:  # subtract one of the rows, so that Q does not suffer from a large mean
        if weights is not None:
            heaviest = weights.expand(*rows.batch, -1, 1).argmax(-2, keepdim=True)
            x, y = X.take_along_dim(heaviest, -2), Y.take_along_dim(heaviest, -2)
        x, y = zero_non_finite(x), zero_non_finite(y)
        X, Y = X - x, Y - y
    Q = factorisations.qr(zero_non_finite(torch.cat([X, Y], -2)).mH).Q
    small = reported(fit_rows(replace(rows, X=X @ Q, Y=Y @ Q), model, options), options)
    turn = small.W.to(Q.dtype) - identity(Q.shape[-1], Q)
    W, bias = (Q @ turn @ Q.mH + identity(Q.shape[-2], Q)).to(rows.dtype), small.bias
    if bias is not None:
        x = x if small.scale is None else x * small.scale[..., None, None]
        bias = bias.to(Q.dtype)[..., None, :] @ Q.mH + (y - x @ W.to(Q.dtype))
        bias = bias[..., 0, :].to(rows.dtype)
    return replace(small, W=W, bias=bias, path="torch")


def _in_one_pass(rows: Rows, model: FitModel, options: Options) -> Result | None:
    """Solve a square fit in one call of a fused kernel, or return None if that fails."""
    fused = FusedRows.of(rows, may_share=True)
    found = None if fused is None else fused.fit_balanced(model, options.tolerance(rows.dtype))
    if found is None:
        return None
    error = found["error"]
    options.progress.solved(error.numel())
    return Result(
        W=found["W"],
        objective=error,
        residual=found["residual"],
        iterations=torch.zeros_like(error, dtype=torch.int64),
        status=torch.full_like(error, int(Status.CONVERGED), dtype=torch.int64),
        converged=torch.ones_like(error, dtype=torch.bool),
        bias=found["bias"] if model.centred else None,
        path="fused",
        scale=found["scale"] if model.scale else None,
    )


def _quick_gradient(
    rows: Rows,
    model: FitModel,
    data: Sequence[Tensor],
    given: Sequence[Any],
    wanted: Sequence[bool],
) -> list[Tensor | None] | None:
    """The kernel's first-order backward pass for `_in_one_pass`, as a `Quick` for `attach`."""
    fused = FusedRows.of(rows.holding(*data), may_share=True)
    given = [*given[:2], given[2] if model.centred else None, given[-1] if model.scale else None]
    found = None if fused is None else fused.balanced_gradient(model, given, [*wanted, False][:3])
    if found is None:
        return None
    pairs = zip(found, data, strict=False)
    return [None if g is None else g.sum_to_size(X.shape).to(X.dtype) for g, X in pairs]


def _answer(fit: Fit, model: FitModel, is_closed: bool) -> Answer:
    problem, W = fit.problem, fit.solution.W
    return Answer(
        model=model,
        is_closed=is_closed,
        W=problem.shaped(W),
        scale=None if fit.scale is None else problem.shaped(fit.scale),
        invalid=problem.shaped_invalid,
        sides=(fit.sums.x, fit.sums.y),
        response=None if is_closed else StoredResponse(problem, W, model.scale),
    )


def _attached(result: Result, answer: Answer, rows: Rows, quick: Quick | None = None) -> Result:
    # Copies, as the caller may write to the data before backward.
    data, empty = [part.clone() for part in rows.tensors], rows.without_data()
    values = attach(
        differentiable(result),
        lambda order, *data: changes(answer, empty.holding(*data), order),
        data,
        quick,
    )
    return with_differentiable(result, values)
