"""Cache the projected weight during inference, for as long as its parameter is unchanged.

Nothing is cached during training.
"""

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torchstiefel import _torch_internals as internals
from torchstiefel._inputs.tracking import modules_of_dispatch_modes
from torchstiefel.nn._projection import Options, orthonormal

# Kept outside the modules, so that no copy, pickle or state_dict can carry it.
_LAST = WeakIdKeyDictionary()


def projected(module: nn.Module, name: str, free: Tensor, options: Options) -> Tensor:
    """Return `orthonormal(free, options)`, in memory that the caller may overwrite."""
    if not _may_remember(module, free):
        forget(module)
        return orthonormal(free, options)
    entries = _LAST.setdefault(module, {})
    last = entries.get(name)
    # Compare values, as writes through .data and fused optimisers do not bump the version counter.
    if last is None or not same(last[0], free):
        last = entries[name] = free.detach().clone(), orthonormal(free, options)
    return last[1].clone()


def forget(module: nn.Module) -> None:
    """Release the memory held for a module."""
    if _LAST:
        _LAST.pop(module, None)


def same(X: Tensor, Y: Tensor) -> bool:
    return X.dtype == Y.dtype and X.device == Y.device and torch.equal(X, Y)


def _may_remember(module: nn.Module, free: Tensor) -> bool:
    # Reentrant checkpointing runs a training step's first pass without gradients.
    if torch.is_grad_enabled() or (module.training and not torch.is_inference_mode_enabled()):
        return False
    return (
        type(free) is nn.Parameter
        and not free.is_meta
        # FSDP gathers a layer's whole parameter for one call only, and a cache would keep that
        # memory.
        and not internals.is_managed_by_fsdp(module)
        # Selective checkpointing must see the same operators twice, under no_grad too.
        and "torch.utils.checkpoint" not in modules_of_dispatch_modes()
    )
