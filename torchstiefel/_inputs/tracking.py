"""Whether autograd, torch.func or a tracer is following a call."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_tracked(*values: Any) -> bool:
    """Whether a derivative could be asked for with respect to any of the tensors."""
    return any(
        (value.requires_grad and torch.is_grad_enabled()) or has_tangent(value)
        for value in values
        if isinstance(value, Tensor)
    )


def has_tangent(X: Tensor) -> bool:
    is_on = torch.compiler.is_dynamo_compiling() or torch._C._is_fwd_grad_enabled()
    return is_on and X.layout == torch.strided and forward_ad.unpack_dual(X).tangent is not None


def is_recorded(value: Any) -> bool:
    """Whether torch records or replays the operators of a call, or the input has no values.

    That is so under torch's own dispatch modes, such as that of selective checkpointing. Any other
    mode is taken to be there to look at the operators.
    """
    if torch.jit.is_tracing() or (isinstance(value, Tensor) and value.is_meta):
        return True
    depth = torch._C._len_torch_dispatch_stack()
    return depth > 0 and any(
        type(torch._C._get_dispatch_stack_at(i)).__module__.startswith("torch.")
        for i in range(depth)
    )


def under_torch_func() -> bool:
    """Whether a transform is active. Then even new tensors are wrappers without memory."""
    return torch._C._are_functorch_transforms_active()


def check_unmapped(value: Any) -> None:
    """Refuse a tensor that vmap maps, or a list with one, where values are about to be read."""
    if isinstance(value, (list, tuple)):
        for entry in value:
            check_unmapped(entry)
    elif isinstance(value, Tensor) and torch.func.debug_unwrap(value).ndim > value.ndim:
        raise NotImplementedError(
            "vmap needs a call's input as dense tensors. It cannot map Moments, nor a QPSM or a "
            "fit with history, generator, alpha, tau, orthogonal_to or preconditioner; pass a "
            "batch instead"
        )
