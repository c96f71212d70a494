"""The mixin that gives a module constrained weights: reading, assigning, tying, loading, pickling.

The parameter is stored as `<name>_unconstrained`. Reading `<name>` returns its projection, wrapped
in a handle (_handle.py) that passes writes back to the parameter.

torch.nn.utils.parametrize is not used, because its modules cannot be pickled, and writes to their
weights go to a temporary tensor and are lost.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torchstiefel import _torch_internals as internals
from torchstiefel._inputs.arrays import as_tensor
from torchstiefel._inputs.sharded import is_dtensor, laid_out_as
from torchstiefel._inputs.weights import Options, check_module
from torchstiefel._torch_internals import own_buffers, own_parameters
from torchstiefel.nn import _cache, _callers, _fsdp, _holders
from torchstiefel.nn._callers import is_traced
from torchstiefel.nn._forward import drop_last_weights, forward_for
from torchstiefel.nn._handle import Reading, Weight, handle, is_whole_weight, unwrapped
from torchstiefel.nn._projection import DEFAULTS, REMEDY, advise, describe, orthonormal
from torchstiefel.nn._slot import SUFFIX, Slot

# The keys are all the constrained modules, which lets `_is_unconstrained` tell an existing
# unconstrained parameter from a new value. Each value is None until `_stock_prefixes` fills it.
_LIVING = WeakIdKeyDictionary()
_IS_LENT = "holds a buffer, as accelerate leaves it, so its parameter is neither used nor trained"


class Constrained(nn.Module):
    """A mixin that computes each attribute in `_orthogonal_names` as its parameter's projection.

    Each such name is also registered as a buffer that holds None. `torch.func.functional_call`
    swaps its tensors into buffers directly, where it would otherwise assign them and so overwrite
    the parameter. A tensor placed in that buffer is called "lent".
    """

    # Users' pickles store these two attributes and the arguments of `_rebuild`, so they must stay
    # compatible. Names with default options are left out of the second.
    _orthogonal_names: tuple[str, ...] = ()
    _orthogonal_options: Mapping[str, Options] = {}

    def __getattr__(self, name: str) -> Any:
        if name not in self._orthogonal_names:
            return super().__getattr__(name)
        if is_traced():
            return self._projected(name)
        slot = Slot(self, name)
        if _callers.reader_distributes():
            return slot.free
        # Writes must not reach a tensor that is only lent to the module, so it gets no handle.
        is_own = own_buffers(self).get(name) is None and isinstance(slot.free, nn.Parameter)
        weight = self._projected(name, is_call=False)
        return handle(slot, weight) if is_own else weight

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._orthogonal_names:
            super().__setattr__(name, value)
            if name.endswith(SUFFIX):  # sharding must not leave the whole parameter behind
                drop_last_weights(self)
            if name == "qconfig":
                advise(f"torch's quantisation leaves out an {type(self).__name__}")
        elif is_whole_weight(value):
            self._tie(name, value)
        elif isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            Slot(self, name).assign(as_tensor(unwrapped(value), name))

    def __delattr__(self, name: str) -> None:
        if name in self._orthogonal_names:
            raise AttributeError(f"{name} cannot be deleted or reparametrised. {REMEDY}")
        super().__delattr__(name)

    def __getstate__(self) -> Any:
        for name in self._orthogonal_names:
            Slot(self, name).tell()  # a copy has no record of the writes
        return super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _enrol(self)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        """Under a constrained name, make `param` the unconstrained parameter. It is not changed."""
        if name not in self._orthogonal_names:
            return super().register_parameter(name, param)
        _enrol(self)  # `Module.__setattr__` removes a buffer of this name before it comes here
        if is_whole_weight(param):
            return self._tie(name, cast(Weight, param))
        if not isinstance(param, nn.Parameter):
            raise TypeError(f"{name} is constrained, so it needs an nn.Parameter, not {param!r}")
        slot = Slot(self, name)
        slot.check_fits(param)
        if hasattr(param, "__tensor_flatten__") and not is_dtensor(param):
            raise TypeError(f"{slot.label} cannot project a {type(param).__name__}. {REMEDY}")
        if not _is_unconstrained(param):
            slot.nearest(param)  # for its warning
        setattr(self, name + SUFFIX, param)

    def train(self, mode: bool = True) -> Any:
        if mode:
            _cache.forget(self)
        return super().train(mode)

    def extra_repr(self) -> str:
        parts = [super().extra_repr()]
        for name, (batch_dims, rotation) in self._orthogonal_options.items():
            owner = "" if name == "weight" else f"{name}."
            parts += [f"{owner}batch_dims={batch_dims}"] if batch_dims else []
            parts += [f"{owner}rotation=True"] if rotation else []
        return ", ".join(filter(None, parts))

    def _projected(self, name: str, is_call: bool = True) -> Tensor:
        """Return the weight as a plain tensor. `is_call` says that it is for a forward pass."""
        options = self._orthogonal_options.get(name, DEFAULTS)
        free, lent = getattr(self, name + SUFFIX), own_buffers(self).get(name)
        if lent is not None:
            Slot(self, name).check_fits(lent)
            is_trained = free.requires_grad and torch.is_grad_enabled() and not is_traced()
            if is_trained and not lent.requires_grad:
                advise(f"{name} {_IS_LENT}")
            weight = orthonormal(lent, options)
        elif is_traced():
            weight = orthonormal(free, options)
        else:
            weight = _cache.projected(self, name, free, options)
            if is_call:
                Slot(self, name).tell(ends_the_run=weight.requires_grad)
        # cuDNN repacks recurrent weights in place, and max_norm rescales rows in place. Neither
        # may reach what backward has saved.
        return weight.clone() if isinstance(self, nn.RNNBase) or has_max_norm(self) else weight

    def _tie(self, name: str, weight: Weight) -> None:
        """Assign a constrained weight to `name`, by sharing its parameter if possible."""
        slot, reading, source = Slot(self, name), weight._reading, weight._reading.slot
        mine, theirs = slot.free, reading.free
        if mine is theirs:
            # `layer.weight += change` ends with this assignment, after the write has been stored.
            # Otherwise an earlier value is being restored.
            is_done = source.module is not self or reading.is_stored
            return None if is_done else slot.store(unwrapped(weight), is_own=True)
        slot.check_fits(theirs)
        if slot.options != reading.options:
            raise ValueError(
                f"{slot.label} ({describe(slot.options)}) cannot be tied to {source.label} "
                f"({describe(reading.options)}); to copy the value, assign its .detach()"
            )
        if mine.is_meta or (mine.dtype, mine.device) == (theirs.dtype, theirs.device):
            setattr(self, name + SUFFIX, theirs)
            return slot.store(unwrapped(weight)) if reading.has_own_value else None
        advise(f"{source.label} is copied and not tied to {slot.label}, of another dtype or device")
        slot.store(unwrapped(weight))

    @staticmethod
    def _prepare_tie(reading: Reading, other: nn.Module, other_name: str) -> None:
        """Constrain a plain parameter that this weight is about to replace."""
        if (name := other_name.removesuffix(SUFFIX)) in getattr(other, "_orthogonal_names", ()):
            raise TypeError(f"{other_name} needs a parameter; to tie two weights, assign to {name}")
        check_module(other, other_name + SUFFIX)
        own_parameters(other)[other_name] = reading.free
        attach(other, other_name, reading.options)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        # Moving a model off a device should free the memory there.
        for name in self._orthogonal_names:
            Slot(self, name).tell(ends_the_run=True)
        module = super()._apply(*args, **kwargs)
        _cache.forget(self)
        drop_last_weights(self)
        return module

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._orthogonal_names:
            slot, key = Slot(self, name), prefix + name
            slot.tell()
            if key in destination:
                advise(f"{key} {_IS_LENT}")
            # from_pretrained bypasses `load_state_dict`, and assigns the keys of an empty model.
            if slot.free.is_meta and _callers.transformers_is_loading(key):
                destination[key] = destination.pop(key + SUFFIX)
            elif prefix and not slot.free.is_meta and prefix in _stock_prefixes(self):
                advise(f"from_pretrained would leave {key} random, as it is saved as {key}{SUFFIX}")

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        # As the last hook, so that the user's own hooks see the checkpoint as it is.
        with self.register_load_state_dict_pre_hook(_accept_plain_keys):
            super()._load_from_state_dict(*args, **kwargs)


def has_max_norm(module: nn.Module) -> bool:
    return isinstance(module, (nn.Embedding, nn.EmbeddingBag)) and module.max_norm is not None


def attach(module: nn.Module, name: str, options: Options) -> None:
    """Constrain the parameter `name`: rename it, and make `name` return its projection."""
    if not isinstance(module, Constrained):
        module.__class__ = _constrained_class(cast(Any, type(module)))
    layer = cast(Constrained, module)
    _rename(layer, name, name + SUFFIX)
    vars(layer)["_orthogonal_names"] = (*layer._orthogonal_names, name)
    if options != DEFAULTS:
        vars(layer)["_orthogonal_options"] = {**layer._orthogonal_options, name: options}
    _enrol(layer)


def detach(module: Constrained) -> dict[str, Options]:
    """Give the parameters their plain names back, and return the options of each name."""
    options = {name: Slot(module, name).options for name in module._orthogonal_names}
    for key in ("_orthogonal_names", "_orthogonal_options"):
        vars(module).pop(key, None)
    for name in options:
        own_buffers(module).pop(name, None)
        _rename(module, name + SUFFIX, name)
    _LIVING.pop(module, None)
    _cache.forget(module)
    return options


def plain_class(cls: type) -> type:
    """Return the class without the mixin. A user's subclass may add behaviour, so it is kept."""
    inner = _fsdp.wrapped_class(cls)
    return _fsdp.rewrapped(cls, plain_class(inner)) if inner else vars(cls).get("_plain_class", cls)


@contextmanager
def unconstrained(module: Constrained) -> Iterator[None]:
    """Expose the parameters under their plain names within the block, and project them after it."""
    _fsdp.reshard(module)
    detached = detach(module)
    try:
        yield
    finally:
        for name, options in detached.items():
            attach(module, name, options)
    for slot in (Slot(module, name) for name in detached):
        slot.store(slot.free, is_own=True)


def _enrol(module: Constrained) -> None:
    _LIVING.setdefault(module, None)
    for name in module._orthogonal_names:
        own_buffers(module).setdefault(name, None)


def _stock_prefixes(module: Constrained) -> list[str]:
    """Return the module's state_dict prefixes within models whose class comes from transformers.

    That takes a search of the heap, so the answer is stored for all constrained modules at once.
    """
    library = sys.modules.get("transformers.modeling_utils")
    if library is not None and _LIVING.get(module) is None:
        _LIVING.update({layer: [] for layer in list(_LIVING)})
        for model in _holders.living(library.PreTrainedModel):
            is_stock = type(model).__module__.startswith("transformers.")
            for path, layer in model.named_modules(remove_duplicate=False) if is_stock else ():
                _LIVING.get(layer, []).append(f"{path}.")
    return _LIVING.get(module) or []


def _is_unconstrained(param: Tensor) -> bool:
    slots = (Slot(module, name) for module in list(_LIVING) for name in module._orthogonal_names)
    return any(own_parameters(slot.module).get(slot.name + SUFFIX) is param for slot in slots)


def _accept_plain_keys(module: Constrained, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Let a checkpoint of an unconstrained model load, by renaming and projecting its weights."""
    # `load_state_dict` hands each module a dictionary of its own.
    for name in module._orthogonal_names:
        key = prefix + name
        if key in state and key + SUFFIX not in state:
            state[key + SUFFIX] = _loadable(Slot(module, name), state.pop(key))


def _loadable(slot: Slot, value: Any) -> Any:
    """Project a checkpoint's plain weight. One of the wrong shape is left for torch to report."""
    if not isinstance(value, Tensor) or value.shape != slot.free.shape:
        return value
    value = unwrapped(value)
    slot.check_fits(value)
    weight = slot.nearest(value)
    if value.is_floating_point() or value.is_complex():
        weight = weight.to(value.dtype)  # which `assign=True` adopts
    return laid_out_as(slot.free if is_dtensor(slot.free) else value, weight)


def _rename(module: nn.Module, old: str, new: str) -> None:
    # Order is kept because optimisers store their state by position.
    entries = [(new if key == old else key, value) for key, value in own_parameters(module).items()]
    own_parameters(module).clear()
    own_parameters(module).update(entries)
    _fsdp.rename(module, old, new)


@cache
def _constrained_class(plain: type[nn.Module]) -> type[Any]:
    """Return `plain` with `Constrained` mixed in.

    The class has no importable name, so its instances are pickled through `_rebuild`.
    """

    def reduce(self: Constrained, protocol: int) -> tuple[Any, ...]:
        _, _, state, *rest = cast(tuple[Any, ...], object.__reduce_ex__(self, 2))
        if isinstance(self, nn.RNNBase):
            drop_last_weights(self)
            state = {**state, internals.RNN_WEIGHTS: list(state[internals.RNN_WEIGHTS])}
        return _rebuild, (plain,), state, *rest

    def resetter(method: str) -> Callable[..., Any]:
        def reset(self: Constrained, *args: Any, **kwargs: Any) -> Any:
            with unconstrained(self):
                return getattr(plain, method)(self, *args, **kwargs)

        return reset

    internals.check_overridden()
    members = {"_plain_class": plain, "__reduce_ex__": reduce, "__module__": "torchstiefel.nn"}
    for method in ("reset_parameters", internals.RESET_ATTENTION):
        if hasattr(plain, method):
            members[method] = resetter(method)
    if (forward := forward_for(plain)) is not None:
        members["forward"] = forward
    bases = (Constrained,) if plain is nn.Module else (Constrained, plain)
    return type(f"Orthogonal{plain.__name__}", bases, members)


def _rebuild(plain: Any) -> nn.Module:
    """An empty constrained module of class `plain`, for pickle or copy to fill."""
    return object.__new__(_constrained_class(plain))
