"""Tests of whether autograd, torch.func or a tracer is observing a call."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchstiefel import _torch_internals as internals


def is_tracked(*values: Any) -> bool:
    """Whether a derivative could be asked for with respect to any of the tensors."""
    return any(
        (value.requires_grad and torch.is_grad_enabled()) or has_tangent(value)
        for value in values
        if isinstance(value, Tensor)
    )


def has_tangent(X: Tensor) -> bool:
    is_on = torch.compiler.is_dynamo_compiling() or internals.is_forward_mode_enabled()
    return is_on and X.layout == torch.strided and forward_ad.unpack_dual(X).tangent is not None


def is_recorded(value: Any) -> bool:
    """Whether torch records or replays the operators of a call, or the input has no values.

    That is so under torch.jit.trace and under torch's own dispatch modes, such as that of selective
    checkpointing. A mode from any other package is assumed only to observe the operators.
    """
    if torch.jit.is_tracing() or (isinstance(value, Tensor) and value.is_meta):
        return True
    modules = modules_of_dispatch_modes()
    return bool(modules) and any(name.startswith("torch.") for name in modules)


def modules_of_dispatch_modes() -> list[str]:
    """The name of the module that defines each active dispatch mode."""
    count = internals.count_dispatch_modes()
    return [type(internals.dispatch_mode_at(i)).__module__ for i in range(count)]


def check_unmapped(value: Any) -> None:
    """Raise if `value` is or contains a tensor under vmap, whose values cannot be read."""
    if isinstance(value, (list, tuple)):
        for entry in value:
            check_unmapped(entry)
    elif isinstance(value, Tensor) and torch.func.debug_unwrap(value).ndim > value.ndim:
        raise NotImplementedError(
            "vmap needs a call's input as dense tensors. It cannot map Moments, nor a QPSM or a "
            "fit with history, generator, alpha, tau, orthogonal_to or preconditioner; pass a "
            "batch instead"
        )
