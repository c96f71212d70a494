"""Least squares through products with the data, for an X that is sparse, or wide and large.

A = XᴴX is applied as W ↦ Xᴴ(XW), and need not be formed. A sparse X is centred implicitly, so that
it does not fill in.
"""

import math

import torch
from torch import Tensor

from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._least_squares.rows import Rows
from torchstiefel._least_squares.sums import Side, Sums, deviations, total_weight
from torchstiefel._linalg.algebra import inner, largest_entry, power_of_two, ratio
from torchstiefel._linalg.sparse import Entries, cross
from torchstiefel._operators import MatrixFree, Operator
from torchstiefel._operators.gram import Gram, written_out
from torchstiefel._torch_internals import under_torch_func

# A dense X with at most this share of non-zeros multiplies faster as a sparse one.
_SPARSE_SHARE = 0.1
# A column's mean can exceed its standard deviation only if its stored entries carry more than this
# share of the weight. Only such columns are centred explicitly, to avoid cancellation.
_FULL_SHARE = 0.5


def sums_of(rows: Rows, centred: bool) -> Sums:
    """Return the statistics of dense or sparse rows, with an explicit XᴴX."""
    if isinstance(rows.X, Tensor):
        return Sums.of(rows, centred)
    sums, A = _statistics(rows, centred)
    n, m = rows.X.shape[-2:]
    items = math.prod(sums.x.unit.shape)
    return sums._replace(xx=written_out(A.__matmul__, m, n * items, sums.xy))


def by_products(rows: Rows, centred: bool) -> tuple[Sums, Operator]:
    """Return the statistics with an empty `xx`, and the operator that applies XᴴX instead."""
    if isinstance(rows.X, Tensor) and not under_torch_func():
        is_mostly_zero = rows.X.count_nonzero() <= _SPARSE_SHARE * rows.X.numel()
        rows = rows.as_sparse() if is_mostly_zero else rows
    sums, A = _statistics(rows, centred)
    if rows.shares_x:
        return sums, A
    shape = (*rows.batch, *sums.xy.shape[-2:])
    template = sums.xy.expand(shape).flatten(0, -3)
    return sums, MatrixFree(lambda W: (A @ W.view(shape)).reshape(W.shape), template)


def _statistics(rows: Rows, centred: bool) -> tuple[Sums, Gram]:
    X, Y, weights = rows.whole()
    total = total_weight(Y, weights)
    y, Y = deviations(Y, weights, total, centred)
    ones = Y.real.new_ones(Y.shape[-2], 1)
    if isinstance(X, Tensor):
        x, D = deviations(X, weights, total, centred)
        witness, A = largest_entry(D), Gram(D.nan_to_num_(0, 0, 0), ones)
    else:
        x, witness, A = _sparse_deviations(X, ones if weights is None else weights, total, centred)
    xy = A.cross(Y)
    yy = inner(Y, Y) + 0 * witness  # NaN in X then shows in yy, as there is no xx to show it
    return Sums(total, x, y, xy.new_zeros(0, 0), xy, yy), A


def _sparse_deviations(
    X: Entries, weights: Tensor, total: Tensor, centred: bool
) -> tuple[Side, Tensor, Gram]:
    """Centre, weight and scale a sparse X, as `deviations` does for a dense one.

    Returns its `Side`, a number per item that is finite exactly where X was, and the operator XᴴX.
    """
    values, own = X.values, weights.index_select(-2, X.rows)
    witness = largest_entry(values)
    if not witness.isfinite().all():
        witness = largest_entry(torch.where(own == 0, 0.0, values))
        X = X.holding(zero_non_finite(values))
    shares = ratio(zero_non_finite(weights), total).to(values.dtype)
    origin = offset = values.new_zeros(
        *torch.broadcast_tensors(witness, total)[0].shape[:-1], X.shape[-1]
    )
    if centred:
        filled = X.holding(torch.ones_like(values)).adjoint @ shares
        origin = torch.where(filled.real > _FULL_SHARE, X.adjoint @ shares, 0.0).mH
        offset = cross(X.minus(origin, offset), shares).mH
    D = X.minus(origin, offset)
    roots = zero_non_finite(weights).sqrt()
    # Rows of zero weight may hold anything, so they must not affect the unit.
    sparse = largest_entry(D.sparse.values * roots.index_select(-2, D.sparse.rows))
    unit = power_of_two(torch.maximum(sparse, largest_entry(D.block * roots)))
    heaviest = power_of_two(largest_entry(roots))
    size = unit / heaviest if values.ndim > 2 else (unit / heaviest).amax()  # X stays shared
    A = Gram(D.mapped(lambda part: part / size), roots * (size / unit))
    return Side(origin, offset, unit), witness, A
