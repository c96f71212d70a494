"""Every private name of torch that the package uses. No other file may reach one.

Torch does not promise to keep these, so tests/test_torch_internals.py checks what each of them
does. A function that a new torch lacks raises when it is called, and says so.
"""

import pkgutil
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn


def _find(path: str) -> Any:
    def missing(*_: Any) -> Any:
        raise RuntimeError(
            f"torchstiefel needs {path.replace(':', '.')}, which torch {torch.__version__} does "
            "not have; update torchstiefel, or install an earlier torch"
        )

    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return missing


# Which transforms, tracers and modes are following a call.
under_torch_func = _find("torch._C:_are_functorch_transforms_active")
is_batched_by_vmap = _find("torch._C:_functorch.is_batchedtensor")
is_batched_by_autograd = _find("torch._C:_functorch.is_legacy_batchedtensor")
is_forward_mode_enabled = _find("torch._C:_is_fwd_grad_enabled")
count_dispatch_modes = _find("torch._C:_len_torch_dispatch_stack")
dispatch_mode_at = _find("torch._C:_get_dispatch_stack_at")
has_storage = _find("torch._C:_has_storage")

# Context managers that switch parts of the dispatcher on or off.
forward_mode = _find("torch.autograd.forward_ad:_set_fwd_grad_enabled")
below_autograd = _find("torch._C:_AutoDispatchBelowAutograd")
exclude_dispatch_key = _find("torch._C:_SetExcludeDispatchKeyGuard")
without_subclass_functions = _find("torch._C:DisableTorchFunctionSubclass")

# The flags that lower the precision of float32 products. The public properties cannot set them all.
get_fp32_precision = _find("torch._C:_get_fp32_precision_getter")
set_fp32_precision = _find("torch._C:_set_fp32_precision_setter")
get_xpu_tf32 = _find("torch._C:_get_onednn_allow_tf32")
set_xpu_tf32 = _find("torch._C:_set_onednn_allow_tf32")

# Containers of tensors, as vmap and export take them apart.
tree_map = _find("torch.utils._pytree:tree_map")
register_pytree_node = _find("torch.utils._pytree:register_pytree_node")
attribute_key = _find("torch.utils._pytree:GetAttrKey")

# The attribute by which a tensor subclass counts as an nn.Parameter.
PARAMETER_MARK = "_is_param"
# The attribute in which an RNN lists its weights.
RNN_WEIGHTS = "_flat_weights"
# The method in which attention initialises its weights.
RESET_ATTENTION = "_reset_parameters"
# The methods of nn.Module that a constrained layer overrides.
OVERRIDDEN = ("_apply", "_save_to_state_dict", "_load_from_state_dict")


def check_overridden() -> None:
    """An override of a method that is gone would never be called, and nobody would know."""
    for name in OVERRIDDEN:
        if not hasattr(nn.Module, name):
            _find(f"torch.nn:Module.{name}")()


def own_parameters(module: nn.Module) -> dict[str, Any]:
    """The dictionary itself, which may be changed."""
    return module._parameters


def own_buffers(module: nn.Module) -> dict[str, Any]:
    return module._buffers


def is_initialised(module: nn.Module) -> bool:
    """Whether `nn.Module.__init__` has run."""
    return "_parameters" in vars(module)


def has_own_hooks(optimizer: torch.optim.Optimizer) -> bool:
    """A wrapper that has not run `Optimizer.__init__` has none."""
    return "_optimizer_step_post_hooks" in vars(optimizer)


def rnn_weight_names(module: nn.RNNBase) -> list[str]:
    return module._flat_weights_names


def list_rnn_weights(module: nn.RNNBase) -> None:
    """Have an RNN read its weights again."""
    module._init_flat_weights()


def local_part(X: Tensor) -> Tensor:
    """A DTensor's own entries without a call that autograd sees, or any other tensor itself."""
    return getattr(X, "_local_tensor", X)


def is_managed_by_fsdp(module: nn.Module) -> bool:
    return "_is_fsdp_managed_module" in vars(module)


def fsdp_records() -> Iterator[tuple[Any, Any]]:
    """For each parameter that FSDP2 manages, its group and the record of the modules that hold it.

    A group can `reshard`. A record has `module`, `param_name`, `shared_modules` and
    `shared_param_names`.
    """
    from torch.distributed._composable_state import _module_state_mapping

    for state in {reference() for reference in _module_state_mapping.values()}:
        groups = getattr(state, "_fsdp_param_groups", None)
        if groups is None:  # older versions of torch have one group a state
            groups = [getattr(state, "_fsdp_param_group", None)]
        for group in filter(None, groups):
            yield from ((group, parameter._module_info) for parameter in group.fsdp_params)
