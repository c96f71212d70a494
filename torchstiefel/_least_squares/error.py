"""Evaluate the squared error ‖XZ − Y‖² of a fit, where Z = sW and the data may be centred.

The error is ‖Y‖² plus the objective of the quadratic problem, which costs nothing to compute but
cancels when the fit is close. It is then summed from the residuals instead.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._least_squares.reduction import variance
from torchstiefel._least_squares.rows import Rows
from torchstiefel._least_squares.sums import Side, Sums
from torchstiefel._linalg.algebra import diagonal, indices, inner
from torchstiefel._linalg.sparse import times
from torchstiefel._linalg.stack import owners
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import Solution
from torchstiefel._solvers.options import Options

# A squared error above this share of ‖X‖² + ‖Y‖² loses at most four digits if taken from the sums,
# which are in double precision. Nor does it feel the rounding of W to single precision.
_FROM_SUMS = 1e-4
# Items with a close fit are copied from the batch this many entries at a time, to stay in cache.
_GATHERED = 2**18


def error_from_sums(problem: Problem, solution: Solution, sums: Sums) -> Tensor:
    return variance(problem, sums) + solution.objective * problem.unit


def squared_error(
    rows: Rows, problem: Problem, solution: Solution, sums: Sums, Z: Tensor, options: Options
) -> Tensor:
    """Return the squared error, (count,), of the coefficients Z, (*, m, k).

    It comes from the sums where that is accurate, and from the rows otherwise. Choosing item by
    item means reading values, so that is done only on the CPU.
    """
    may_look = options.allow_sync and Z.is_cpu and problem.dtype == problem.precision
    if not may_look or problem.A.entries is None:
        return problem.flat(_from_rows(rows, sums.x, sums.y, Z))
    error = error_from_sums(problem, solution, sums)
    trace = problem.flat(diagonal(sums.xx).sum(-2, keepdim=True))
    close = indices(~(error > _FROM_SUMS * (variance(problem, sums) + trace * problem.unit)))
    if len(close) == len(error) or (len(close) and not isinstance(rows.X, Tensor)):
        return problem.flat(_from_rows(rows, sums.x, sums.y, Z))
    size = max(1, _GATHERED // (1 + rows.X.shape[-2] * sum(Z.shape[-2:])))
    for index in close.split(size) if len(close) else ():
        take = partial(_items, batch=rows.batch, index=index)
        part = replace(rows.holding(*map(take, rows.tensors)), batch=(len(index),))
        x, y = (Side(*map(take, side)) for side in (sums.x, sums.y))
        error[index] = _from_rows(part, x, y, take(Z)).view(-1)
    return error


def _items(X: Tensor, batch: tuple[int, ...], index: Tensor) -> Tensor:
    """Select items by their flat `index` in a batch that X broadcasts to."""
    return X.reshape(-1, *X.shape[-2:])[owners(X, batch).flatten()[index]]


def _from_rows(rows: Rows, x: Side, y: Side, Z: Tensor) -> Tensor:
    total = Z.real.new_zeros(())
    for X, Y, weights in rows.pieces():
        if not isinstance(X, Tensor):  # centring would spread a NaN from a row without weight
            X = X.holding(zero_non_finite(X.values))
        residual = times(x.centre_any(X), Z) - y.centre(Y)
        if weights is not None:
            residual = torch.where(weights == 0, 0.0, residual * weights.sqrt())
        total = total + inner(residual, residual)
    return total
