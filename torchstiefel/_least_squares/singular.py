"""Least-squares statistics in the basis of X's right singular vectors, its principal axes.

With X = UΣVᴴ, the statistics in the basis V are Σ² and ΣUᴴY. The Gram matrix is diagonal there, so
its small eigenvalues are not lost to rounding, and for wide data it is only n×n. `of_wide` and
`of_tall` compute these statistics from the rows.

`along_axes` prepares them for a fit with a free scale. The scale can grow until even the weakest
direction of X matters, so that direction must be known to be real. One that the rounding of double
precision could have produced is set to zero. If k or more directions could have come from the
rounding of the data or of their statistics, then all of W can lie in them and fit noise at a huge
scale. Those are set to zero too, and the item is flagged. So is an item with a real direction that
the statistics cannot resolve to the promised accuracy.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._least_squares.reduction import ENOUGH_CURVATURE
from torchstiefel._least_squares.rows import Rows
from torchstiefel._least_squares.sums import Sums, deviations, has_spread, total_weight
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import diagonal, graded_eigh, inner, largest_entry, norm
from torchstiefel._linalg.precision import ROUNDING, epsilon, promised_accuracy, working_dtype
from torchstiefel._linalg.sparse import cross
from torchstiefel._polar.derivative import rank_tolerance

# A direction is real if it holds this share of XᴴY. In a true null direction, the error of the
# computed eigenvector leaves only some thousand rounding errors.
_SEEN = 1e-11


def of_wide(rows: Rows, centred: bool) -> tuple[Sums, Tensor]:
    """Return the sums and the basis V from an SVD of all of X, for data with few rows."""
    ((X, Y, weights),) = rows.chunks(whole=True)
    total = total_weight(X, weights)
    (x, X), (y, Y) = (deviations(part, weights, total, centred) for part in (X, Y))
    yy = inner(Y, Y) + 0 * largest_entry(X)  # NaN in X then shows in yy, after X is cleaned
    xx, xy, basis = _diagonalise(X.nan_to_num_(0, 0, 0), Y)
    return Sums(total, x, y, xx, xy, yy), basis


def of_tall(rows: Rows, sums: Sums) -> tuple[Sums, Tensor]:
    """Return the sums and the basis V for data with many rows, given their ordinary `sums`.

    A QR factorisation of X is updated a chunk at a time, and the SVD is taken of its factor R.
    """
    R, C = sums.xx[..., :0, :], sums.xy[..., :0, :]
    for X, Y, weights in rows.chunks():
        Q, R = factorisations.qr(torch.cat([R, sums.x.scaled(X, weights)], dim=-2))
        Y = sums.y.scaled(Y, weights)
        C = cross(Q, torch.cat([C, Y.expand(*C.shape[:-2], -1, -1)], dim=-2))
    xx, xy, basis = _diagonalise(R, C)
    return sums._replace(xx=xx, xy=xy, yy=sums.yy + 0 * largest_entry(sums.xx)), basis


def _diagonalise(X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return Σ², ΣUᴴY and V. A singular value within the rounding of its columns becomes zero.

    Such a value is left by centring, for example. Kept, it would push W along a free direction.
    """
    V, values, Uh = factorisations.svd(X.mH, full_matrices=False)
    terms = torch.linalg.vector_norm(X, dim=-2, keepdim=True) @ V.abs()
    values = values * (values > ROUNDING * epsilon(X.dtype) * terms[..., 0, :])
    return values.square().diag_embed().to(X.dtype), values[..., None] * cross(Uh.mH, Y), V


class Axes(NamedTuple):
    """Statistics with a diagonal xx, and their basis. The flags are (*, 1, 1)."""

    sums: Sums
    basis: Tensor
    graded: Tensor  # where the diagonal has tiny entries that are real, and have been kept
    lost: Tensor  # where a direction that was set to zero may be real, and would affect the fit


def along_axes(sums: Sums, basis: Tensor | None, dtype: torch.dtype, rows: Rows | None) -> Axes:
    """Diagonalise the sums, and set to zero the directions that may be only rounding error.

    If a `basis` is given, the sums are diagonal already. `dtype` is the type of the data.
    """
    squares = diagonal(sums.xx) if basis is None else None
    is_squared = basis is None
    if basis is None:
        xx = zero_non_finite(sums.xx)
        values, vectors = graded_eigh(xx.reshape(-1, *xx.shape[-2:]))
        values, basis = values.view(*xx.shape[:-1], 1), vectors.reshape(xx.shape)
        if rows is not None and rows.Y.shape[-2] > 0 and _is_weak(values).any():
            (sums, basis), is_squared = of_tall(rows, sums), False
        else:
            diagonalised = values[..., 0].diag_embed().to(xx.dtype) + 0 * sums.xx
            sums = sums._replace(xx=diagonalised, xy=basis.mH @ sums.xy)
    values, parts, eps = diagonal(sums.xx), basis.abs(), epsilon(basis.dtype)
    columns = (parts.square() @ values.abs()).sqrt()
    means = (sums.x.origin.abs().mT * sums.total.sqrt() / sums.x.unit).nan_to_num()
    reach, weak = (parts.mT @ (columns + means)).square(), _is_weak(values)
    m, rank = parts.shape[-2:]
    # What rounding could add to each eigenvalue: in our working type, and in the data's own. Within
    # the first a direction is "null", and within the second it is "blurred".
    ours, given = eps**2 * reach, epsilon(working_dtype(dtype)) ** 2 * reach
    lost = torch.zeros_like(weak[..., :1, :])
    if is_squared:
        hidden = ROUNDING * eps * (parts.mT @ columns).square()
        is_null = weak & (values <= ours + hidden)
        is_blurred = weak & (values <= given + hidden)
        is_known = (hidden <= ours) & is_null | (sums.total <= m)
        # XᴴY is not squared, so it can show that a direction is real although XᴴX has lost it.
        is_seen = torch.linalg.vector_norm(sums.xy, dim=-1, keepdim=True) > _SEEN * norm(sums.xy)
        is_rough = weak & ~is_null & (hidden > promised_accuracy(dtype) * values)
        lost = (is_null & ~is_known & is_seen | is_rough).any(-2, keepdim=True) & has_spread(sums)
    else:
        least = rank_tolerance(basis.dtype) ** 2 * values.amax(-2, keepdim=True)
        is_known = is_null = weak & (values <= ours + least)
        is_blurred = weak & (values <= given + least)
        if squares is not None:  # a whole column may be too small beside the rest
            is_real = squares > (epsilon(working_dtype(dtype)) * means).square()
            lost = (is_real & (squares <= m * least)).any(-2, keepdim=True)
    can_hide = m - rank + is_blurred.sum(-2, keepdim=True) >= sums.xy.shape[-1]
    lost = lost | can_hide & has_spread(sums) & (is_blurred & ~is_known).any(-2, keepdim=True)
    kept = ~torch.where(can_hide, is_blurred, is_null) & has_spread(sums)
    graded = (weak & kept).any(-2, keepdim=True)
    return Axes(sums._replace(xx=sums.xx * kept, xy=sums.xy * kept), basis, graded, lost)


def _is_weak(values: Tensor) -> Tensor:
    return values <= ENOUGH_CURVATURE * values.sum(-2, keepdim=True)
