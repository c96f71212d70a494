"""The statistics along the data's principal axes, as a search over the scale needs them.

A free scale can grow until the weakest direction of the data counts, so that direction must be
known to be real. One that the rounding of double precision could have made is set to zero. With k
or more directions that the rounding of the data or of its statistics could have made, all of W can
hide in them and fit noise at a huge scale. Those are set to zero too, and the item is flagged.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._least_squares import singular
from torchstiefel._least_squares.reduction import ENOUGH_CURVATURE
from torchstiefel._least_squares.rows import Rows
from torchstiefel._least_squares.sums import Sums, has_spread
from torchstiefel._linalg.algebra import diagonal, graded_eigh
from torchstiefel._linalg.polar_derivative import rank_tolerance
from torchstiefel._linalg.precision import ROUNDING, epsilon, working_dtype


class Axes(NamedTuple):
    """Sums with a diagonal xx. The flags are (*, 1, 1)."""

    sums: Sums
    basis: Tensor
    graded: Tensor  # where the diagonal has small entries that count
    lost: Tensor  # where a direction that was set to zero may be real, and would count


def along_axes(sums: Sums, basis: Tensor | None, dtype: torch.dtype, rows: Rows | None) -> Axes:
    """With a `basis` the sums are diagonal already. `dtype` is that of the data."""
    squares = diagonal(sums.xx) if basis is None else None
    is_squared = basis is None
    if basis is None:
        xx = zero_non_finite(sums.xx)
        values, vectors = graded_eigh(xx.reshape(-1, *xx.shape[-2:]))
        values, basis = values.view(*xx.shape[:-1], 1), vectors.reshape(xx.shape)
        if rows is not None and rows.Y.shape[-2] > 0 and _is_weak(values).any():
            (sums, basis), is_squared = singular.of_tall(rows, sums), False
        else:
            diagonalised = values[..., 0].diag_embed().to(xx.dtype) + 0 * sums.xx
            sums = sums._replace(xx=diagonalised, xy=basis.mH @ sums.xy)
    values, parts, eps = diagonal(sums.xx), basis.abs(), epsilon(basis.dtype)
    columns = (parts.square() @ values.abs()).sqrt()
    means = (sums.x.origin.abs().mT * sums.total.sqrt() / sums.x.unit).nan_to_num()
    reach, weak = (parts.mT @ (columns + means)).square(), _is_weak(values)
    m, rank = parts.shape[-2:]
    ours, given = eps**2 * reach, epsilon(working_dtype(dtype)) ** 2 * reach
    lost = torch.zeros_like(weak[..., :1, :])
    if is_squared:
        hidden = ROUNDING * eps * (parts.mT @ columns).square()
        is_null = weak & (values <= ours + hidden)
        is_blurred = weak & (values <= given + hidden)
        is_known = (hidden <= ours) & is_null | (sums.total <= m)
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
