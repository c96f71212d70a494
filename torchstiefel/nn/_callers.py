"""Infer the purpose of an access to a weight from the call stack, where PyTorch offers no hook.

This is the only module in nn/ that reads the stack. It relies on the names of a few functions in
torch and transformers, and warns about versions in which those may have changed.
"""

import inspect
import sys
from traceback import walk_stack
from types import FrameType

import torch
from torch import nn

from torchstiefel._torch_internals import under_torch_func
from torchstiefel.nn._projection import REMEDY, advise

_TENSOR_PARALLEL = "torch.distributed.tensor.parallel."
# The first release of torch whose internals have not been checked against this package.
_UNKNOWN_TORCH = "2.15.0.dev0"
_LOADER = "convert_and_load_state_dict_in_model"


def is_traced() -> bool:
    """Whether a compiler, tracer or torch.func transform is active. These get plain tensors."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or under_torch_func()


def check_torch(use: str) -> None:
    if torch.__version__ >= _UNKNOWN_TORCH:
        advise(f"{use} may go wrong, as torchstiefel does not know torch {torch.__version__}")


def reader_distributes() -> bool:
    """Whether the calling `__getattr__` serves tensor parallelism, which shards what it reads."""
    return _module(sys._getframe(2)).startswith(_TENSOR_PARALLEL)


def asker_needs_no_warning() -> bool:
    """Whether the current write comes from `torch.nn.init` or from tensor parallelism."""
    frames = walk_stack(sys._getframe())
    return any(_module(one).startswith(("torch.nn.init", _TENSOR_PARALLEL)) for one, _ in frames)


def registration() -> tuple[bool, tuple[nn.Module, str] | None]:
    """Find out why `isinstance(weight, nn.Parameter)` is being evaluated, for `Weight._is_param`.

    Returns whether torch.nn would register the weight as a parameter if the answer were yes, and
    the target module and name if the weight is being assigned to an attribute.
    """
    check_torch("assigning a constrained weight, or taking it for a parameter,")
    frame = sys._getframe(2).f_back  # past the property and `Parameter.__instancecheck__`
    if frame is None or not _module(frame).startswith("torch.nn.modules."):
        return False, None
    if (_module(frame), frame.f_code.co_name) == (nn.Module.__module__, "__setattr__"):
        return True, (frame.f_locals["self"], frame.f_locals["name"])
    if frame.f_code.co_name == "register_parameter":
        raise TypeError(f"a constrained weight cannot be pruned or reparametrised. {REMEDY}")
    return frame.f_code.co_name != "get_parameter", None


def transformers_is_loading(key: str) -> bool:
    """Whether `from_pretrained` is listing a model's keys to load a checkpoint that has `key`."""
    loading = sys.modules.get("transformers.modeling_utils")
    arguments = inspect.signature(getattr(loading, _LOADER, lambda: None)).parameters
    if loading is not None and not {"model", "state_dict"} <= arguments.keys():
        advise("with this version of transformers, from_pretrained may miss a constrained weight")
    for frame, _ in walk_stack(sys._getframe()):
        if frame.f_code.co_name == _LOADER:
            names = frame.f_locals
            # A checkpoint may be of the base model alone, or of a model with a head.
            base = f"{getattr(names.get('model'), 'base_model_prefix', '')}."
            spellings = key, base + key, key.removeprefix(base)
            return any(spelling in names.get("state_dict", ()) for spelling in spellings)
    return False


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__") or ""
