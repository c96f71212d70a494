"""Turn an unconstrained parameter into an orthonormal weight."""

import torch
from torch import Tensor

from torchstiefel._api.projection import project_tensor
from torchstiefel._inputs.sharded import on_whole_items
from torchstiefel._inputs.warn import warn
from torchstiefel._inputs.weights import Options

DEFAULTS: Options = (0, False)
REMEDY = "Call torchstiefel.nn.freeze first, or train with torchstiefel.optim.keep_orthonormal"

# The projection's gradient is inversely proportional to the parameter's size, which weight decay
# shrinks. Below these sizes the gradient stops growing, so that it does not overflow.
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


def describe(options: Options) -> str:
    return "batch_dims={}, rotation={}".format(*options)


def advise(trouble: str) -> None:
    """Warn of something that a constrained weight cannot do as a parameter would."""
    warn(f"{trouble}. {REMEDY}", UserWarning)
