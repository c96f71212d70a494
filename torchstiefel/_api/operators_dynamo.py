"""Importing this tells Dynamo to record `with_derivatives` as one call, and not to trace `run`.

Dynamo rejects an autograd Function with a `jvp` rule, but the compiler's later stages accept it.
These declarations have their own module because making them imports Dynamo, a cost that only users
of torch.compile should pay.
"""

from collections.abc import Callable
from typing import Any

import torch

from torchstiefel._api.operators import with_derivatives

torch.compiler.allow_in_graph(with_derivatives)


@torch.compiler.disable(reason="this call, with this input and these options, is no operator")
def untraced(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)
