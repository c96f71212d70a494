"""Turn an unconstrained parameter into an orthonormal weight."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchstiefel._api.projection import project_tensor
from torchstiefel._inputs.flags import check_flag
from torchstiefel._inputs.sharded import on_whole_items

# `batch_dims` and `rotation`. Users' files hold these, so they are a plain tuple.
Options = tuple[int, bool]
DEFAULTS: Options = (0, False)

# The gradient grows as weight decay shrinks the parameter. It stops growing at these sizes, which
# keeps it short of overflow.
_LEAST_SCALE, _LEAST_HALF_SCALE = 2.0**-30, 2.0**-10


def orthonormal(free: Tensor, options: Options) -> Tensor:
    """The projection of `free`, (*batch, rows, *rest), with `rest` flattened into columns."""
    batch_dims, rotation = options
    is_half = free.dtype in (torch.float16, torch.complex32)
    least_scale = _LEAST_HALF_SCALE if is_half else _LEAST_SCALE

    def project(local: Tensor) -> Tensor:
        matrices = local.flatten(batch_dims + 1)
        return project_tensor(matrices, rotation, least_scale).reshape(local.shape)

    return on_whole_items(project, free, batch_dims)


def checked_options(batch_dims: int, rotation: bool) -> Options:
    if isinstance(batch_dims, bool) or not hasattr(batch_dims, "__index__"):
        raise TypeError(f"batch_dims must be an integer, not {batch_dims!r}")
    if batch_dims < 0:
        raise ValueError(
            f"batch_dims counts leading dimensions, so it must be 0 or more, not {batch_dims}"
        )
    return int(batch_dims), check_flag("rotation", rotation)


def check_weight(label: str, weight: Tensor, options: Options) -> None:
    """Raise unless `weight` can be projected with these options."""
    (batch_dims, rotation), shape = options, tuple(weight.shape)
    if weight.ndim < batch_dims + 2:
        need = f"batch_dims={batch_dims} needs" if batch_dims else "name"
        raise ValueError(
            f"{label} has shape {shape}; {need} a weight with {batch_dims + 2} or more dimensions"
        )
    if weight.layout != torch.strided or not (weight.is_floating_point() or weight.is_complex()):
        raise TypeError(f"{label} must be a dense floating-point or complex parameter")
    if rotation and weight.is_complex():
        raise ValueError(f"rotation=True needs a real weight, but {label} is complex")
    rows, columns = _matrix_shape(shape, batch_dims)
    if rotation and rows != columns:
        raise ValueError(
            f"rotation=True needs square matrices, but {label} of shape {shape} counts as "
            f"{rows}×{columns}; only a square matrix has a determinant"
        )


def describe(options: Options) -> str:
    return "batch_dims={}, rotation={}".format(*options)


def _matrix_shape(shape: Sequence[int], batch_dims: int) -> tuple[int, int]:
    return shape[batch_dims], math.prod(shape[batch_dims + 1 :])
