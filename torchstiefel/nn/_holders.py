"""Find the modules that hold a given parameter or layer.

Torch keeps no link from a child to its parents, so this searches the garbage collector's objects.
"""

import gc
import sys
from typing import Any

from torch import nn

from torchstiefel._torch_internals import is_initialised, own_parameters

# The reference count of an unshared parameter: its module, and the argument of `getrefcount`.
_ALONE = 2


def may_be_shared(module: nn.Module, name: str) -> bool:
    """Whether anything else refers to the parameter. If not, no search of the heap is needed.

    The caller must not hold a reference to the parameter itself.
    """
    return sys.getrefcount(own_parameters(module).get(name)) > _ALONE


def living(kind: Any = nn.Module) -> list[nn.Module]:
    """All the instances of a class of module. This takes a pass over the heap."""
    return [X for X in gc.get_objects() if issubclass(type(X), kind) and is_initialised(X)]


def places_of(parameters: list[Any]) -> list[tuple[nn.Module, str, nn.Parameter]]:
    """Return (module, name, parameter) for every place where one of these parameters is held."""
    wanted = set(map(id, parameters))
    held = ((module, *pair) for module in living() for pair in own_parameters(module).items())
    return [(module, name, X) for module, name, X in held if X is not None and id(X) in wanted]
