"""Keep FSDP2's records consistent when a layer is constrained or frozen.

FSDP2 identifies each parameter both by its object and by its name, and makes its own subclass of
the layer. Constraining or freezing changes the name and the class.
"""

import sys
from collections.abc import Iterator
from functools import cache
from typing import Any

from torch import nn

from torchstiefel import _torch_internals as internals
from torchstiefel._inputs.sharded import is_dtensor
from torchstiefel.nn._callers import check_torch


def reshard(module: nn.Module) -> None:
    """Restore the sharded parameters, if a forward pass has left gathered copies in the module."""
    for group, _ in _records(module):
        group.reshard()


def rename(module: nn.Module, old: str, new: str) -> None:
    for _, record in _records(module):
        record.param_name, *record.shared_param_names = (
            new if owner is module and key == old else key for owner, key in _places(record)
        )


def wrapped_class(cls: type) -> type | None:
    """The class from which `fully_shard` made `cls`, if it did."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp is None or "__deepcopy__" not in vars(cls) or len(cls.__bases__) != 2:
        return None
    return cls.__bases__[1] if issubclass(cls.__bases__[0], fsdp.FSDPModule) else None


@cache
def rewrapped(cls: type, inner: type) -> type:
    """The class that `fully_shard` would have made from `inner`, where it made `cls`."""
    members = {"__deepcopy__": vars(cls)["__deepcopy__"]}
    return type(f"FSDP{inner.__name__}", (cls.__bases__[0], inner), members)


def _records(module: nn.Module) -> Iterator[tuple[Any, Any]]:
    """FSDP2's group and record for each parameter of the module. An ancestor may own them."""
    if any(map(is_dtensor, module.parameters(recurse=False))):
        check_torch("changing a sharded layer")
    if internals.is_managed_by_fsdp(module):
        for group, record in internals.fsdp_records():
            if any(owner is module for owner, _ in _places(record)):
                yield group, record


def _places(record: Any) -> list[tuple[nn.Module, str]]:
    shared = zip(record.shared_modules, record.shared_param_names, strict=True)
    return [(record.module, record.param_name), *shared]
