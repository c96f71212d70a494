"""Put the constraint on a weight of any module, and take it off again."""

from typing import TypeVar

import torch
from torch import Tensor, nn

from torchstiefel import _torch_internals as internals
from torchstiefel._inputs import weights as checks
from torchstiefel._inputs.sharded import is_dtensor
from torchstiefel._inputs.warn import warn
from torchstiefel._torch_internals import own_parameters
from torchstiefel.nn import _fsdp, _holders
from torchstiefel.nn._constrained import Constrained, attach, detach, has_max_norm, plain_class
from torchstiefel.nn._projection import advise, describe, orthonormal
from torchstiefel.nn._slot import SUFFIX, Slot

ModuleT = TypeVar("ModuleT", bound=nn.Module)


def orthogonal(
    module: ModuleT, name: str = "weight", *, batch_dims: int = 0, rotation: bool = False
) -> ModuleT:
    """Keep a weight of `module` orthonormal, under any optimiser. Changes and returns `module`.

    The parameter is projected and renamed `<name>_unconstrained`, and `module.<name>` becomes its
    projection. A weight of shape (out, *rest) counts as a matrix of `out` rows. Its columns are
    orthonormal if it is tall, and its rows if it is wide.

    Assigning or writing to `module.<name>` sets the weight to the projection of the new value.

    Args:
        module: the module that holds the weight itself, and not in a submodule.
        name: the name of the weight.
        batch_dims: how many leading dimensions index separate matrices, such as heads or blocks.
        rotation: keep the determinant at +1. The matrices must be real and square.

    Example:
        >>> conv = orthogonal(torch.nn.Conv2d(3, 8, 3))
        >>> W = conv.weight.flatten(1)
        >>> torch.allclose(W @ W.T, torch.eye(8), atol=1e-6)
        True
    """
    checks.check_place(module, name)
    options, slot = checks.checked_options(batch_dims, rotation), Slot(module, name)
    if isinstance(module, Constrained) and name in module._orthogonal_names:
        if options != slot.options:
            raise ValueError(
                f"{slot.label} is already constrained with {describe(slot.options)}; "
                f"call torchstiefel.nn.freeze on it before asking for {describe(options)}"
            )
        return module
    _fsdp.reshard(module)
    may_be_shared = _holders.may_be_shared(module, name)
    free = checks.parameter_of(module, name)
    checks.check_weight(slot.label, free, options)
    checks.check_module(module, name + SUFFIX)
    if has_max_norm(module):
        warn(
            f"max_norm cannot change the constrained {slot.label}: it rescales only the rows that "
            "each call looks up, and gradients ignore that. No row is longer than 1 anyway, so "
            "build the module with max_norm=None",
            UserWarning,
        )
    for other, key, _ in _holders.places_of([free]) if may_be_shared else ():
        if own_parameters(other) is not own_parameters(module) and not key.endswith(SUFFIX):
            advise(f"{type(other).__name__}.{key} is tied to {slot.label}, but is not constrained")
    with torch.no_grad():
        free.copy_(orthonormal(free, options))
    attach(module, name, options)
    return module


def freeze(module: ModuleT) -> ModuleT:
    """Make each orthogonal weight in `module` a plain parameter. Changes and returns `module`.

    Outputs stay the same. Each layer returns to its original class, and an `OrthogonalLinear`
    becomes a `torch.nn.Linear`, so the model can be exported, and loaded without this library.
    A parameter stays the same object, so an optimiser goes on training it, unless a layer that is
    not frozen alike shares it. If the call fails, every layer stays as it was.
    """
    checks.check_place(module)
    layers = [layer for layer in module.modules() if isinstance(layer, Constrained)]
    slots = [Slot(layer, name) for layer in layers for name in layer._orthogonal_names]
    for layer in layers:
        _fsdp.reshard(layer)

    # Do all that can fail before changing any layer. Tied weights have one key, and so stay tied.
    is_shared = any(_holders.may_be_shared(layer, name + SUFFIX) for layer, name in slots)
    places = _holders.places_of([slot.free for slot in slots]) if is_shared else []
    frozen = {(id(own_parameters(slot.module)), slot.name + SUFFIX): slot.options for slot in slots}
    weights: dict[tuple[int, checks.Options], tuple[nn.Parameter, Tensor]] = {}
    for slot in slots:
        slot.tell()
        free, key = slot.free, (id(slot.free), slot.options)
        fates = {frozen.get((id(own_parameters(M)), name)) for M, name, X in places if X is free}
        if key not in weights:
            kept = free if fates <= {slot.options} else _apart(slot)
            weights[key] = kept, orthonormal(free.detach(), slot.options)
    plan = [(slot, *weights[id(slot.free), slot.options]) for slot in slots]
    classes = [plain_class(type(layer)) for layer in layers]
    for layer, cls in zip(layers, classes, strict=True):
        detach(layer)
        layer.__class__ = cls
    for (layer, name), parameter, weight in plan:
        parameter.data.copy_(weight)
        own_parameters(layer)[name], parameter.grad = parameter, None
    for layer in layers:
        if isinstance(layer, nn.RNNBase):
            internals.list_rnn_weights(layer)
    return module


def _apart(slot: Slot) -> nn.Parameter:
    """Return a new parameter for a frozen weight, when another module still needs the old one."""
    if is_dtensor(slot.free) and internals.is_managed_by_fsdp(slot.module):
        raise ValueError(
            f"{slot.label} shares its sharded parameter with a module whose outputs freezing would "
            "change; constrain both alike and freeze them together, or freeze before fully_shard"
        )
    parameter = nn.Parameter(torch.empty_like(slot.free), slot.free.requires_grad)
    vars(parameter).update(vars(slot.free))
    return parameter
