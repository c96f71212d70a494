"""The statistics along the data's principal axes, as a search over the scale needs them.

A free scale can grow until the weakest direction of the data counts, so that direction must be
known to be real. One that the data's own rounding could have made is set to zero.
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
    lost: Tensor | None  # where a whole column of X is too small beside the rest to be resolved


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
    noise = (epsilon(working_dtype(dtype)) * (parts.mT @ (columns + means))).square()
    lost = None
    if is_squared:
        noise = noise + ROUNDING * eps * (parts.mT @ columns).square()
    else:
        least = rank_tolerance(basis.dtype) ** 2 * values.amax(-2, keepdim=True)
        noise = noise + least
        if squares is not None:
            is_real = squares > (epsilon(working_dtype(dtype)) * means).square()
            lost = (is_real & (squares <= squares.shape[-2] * least)).any(-2, keepdim=True)
    weak = _is_weak(values)
    kept = ~(weak & (values <= noise)) & has_spread(sums)
    graded = (weak & kept).any(-2, keepdim=True)
    return Axes(sums._replace(xx=sums.xx * kept, xy=sums.xy * kept), basis, graded, lost)


def _is_weak(values: Tensor) -> Tensor:
    return values <= ENOUGH_CURVATURE * values.sum(-2, keepdim=True)
