"""Importing this tells Dynamo to record `with_derivatives` as one call, and not to trace `run`.

Dynamo rejects a Function with a `jvp` rule, but the stages after it do not. The notices have a
module of their own because giving them imports Dynamo, which only those who compile should pay for.
"""

from collections.abc import Callable
from typing import Any

import torch

from torchstiefel._api.operators import with_derivatives

torch.compiler.allow_in_graph(with_derivatives)


@torch.compiler.disable(reason="this call, with this input and these options, is no operator")
def untraced(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)
