"""Replacements for `forward`, for classes whose own method does not suit a constrained weight."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import nn

from torchstiefel import _torch_internals as internals
from torchstiefel._torch_internals import own_parameters
from torchstiefel.nn._handle import unwrapped
from torchstiefel.nn._slot import SUFFIX

# These read each weight several times a call, and the recurrent ones keep what they read.
_REREADING = (nn.RNN, nn.LSTM, nn.GRU, nn.MultiheadAttention)


def forward_for(plain: Any) -> Callable[..., Any] | None:
    """The `forward` for the constrained form of this class, or None to inherit it."""
    if any(plain.forward is kind.forward for kind in _REREADING):
        return _on_a_plain_twin(plain)
    if not getattr(plain.forward, "__module__", "").startswith("torch.nn.modules."):
        return _with_plain_outputs(plain)
    return None


def drop_last_weights(module: nn.Module) -> None:
    """Release the projected weights, and their graph, that an RNN keeps from its last call.

    Its list of weights holds the parameters instead, until the next call.
    """
    if isinstance(module, nn.RNNBase):
        stored, names = vars(module) | own_parameters(module), internals.rnn_weight_names(module)
        weights = [stored.get(name, stored.get(name + SUFFIX)) for name in names]
        setattr(module, internals.RNN_WEIGHTS, weights)


def _on_a_plain_twin(plain: Any) -> Callable[..., Any]:
    """Return a `forward` that projects each weight once, and runs on a temporary plain module.

    That module is a shallow copy, so it shares all other state.
    """

    @wraps(plain.forward)
    def forward(self: Any, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return plain.forward(self, *args, **kwargs)
        twin = object.__new__(plain)
        vars(twin).update(vars(self))
        vars(twin).update({name: self._projected(name) for name in self._orthogonal_names})
        if isinstance(twin, nn.RNNBase):
            internals.list_rnn_weights(twin)
        return plain.forward(twin, *args, **kwargs)

    return forward


def _with_plain_outputs(plain: Any) -> Callable[..., Any]:
    """Return a `forward` whose outputs are plain tensors, and never handles.

    A module may return its weight or a slice of it, and writing to an output must not set the
    weight.
    """

    @wraps(plain.forward)
    def forward(self: Any, *args: Any, **kwargs: Any) -> Any:
        outputs = plain.forward(self, *args, **kwargs)
        return outputs if torch.compiler.is_compiling() else unwrapped(outputs)

    return forward
