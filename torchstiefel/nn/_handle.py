"""The tensor that `layer.weight` returns, which holds the projection and passes on writes to it.

The weight is computed from a parameter, so an in-place write such as `nn.init.eye_(layer.weight)`
would otherwise be lost. A "handle" is a `Weight`, a tensor subclass that wraps a plain tensor, its
`_value`. Every torch function receives that in its place. If the function writes to it, the new
value is projected and stored in the parameter by _slot.py.

Results are plain tensors, except for views, which become handles too. A handle and its views share
one `Reading`, which stands for one evaluation of `layer.weight`.
"""

import copy
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from torchstiefel import _torch_internals as internals
from torchstiefel._inputs.sharded import is_dtensor, laid_out_as, whole
from torchstiefel._torch_internals import own_parameters
from torchstiefel.nn import _callers, _writes
from torchstiefel.nn._cache import same
from torchstiefel.nn._callers import is_traced
from torchstiefel.nn._projection import REMEDY, advise, orthonormal
from torchstiefel.nn._slot import EDITS, SUFFIX, Slot

_IS_NEW = f"Each read of a weight is new, and gets no gradient from others: ask for weight{SUFFIX}"


class Reading:
    """The memory behind one evaluation of `layer.weight`, which all its views share.

    Writes to it set the layer's weight until that weight is assigned or frozen, or its parameter
    gets other memory. After that it is no longer current, and acts as the user's own tensor.
    """

    def __init__(self, slot: Slot, value: Tensor) -> None:
        self.slot, self.entries, self.has_own_value = slot, value.data, False
        self._memory = _memory(slot.free)
        self.free, self.options, self._edits = slot.free, slot.options, slot.edits

    @property
    def is_released(self) -> bool:
        """Whether the parameter has been frozen, or a value assigned to it, since this reading."""
        is_frozen = own_parameters(self.slot.module).get(self.slot.name) is self.free
        return is_frozen or EDITS.get(self.free) is not self._edits

    @property
    def is_held(self) -> bool:
        held = own_parameters(self.slot.module).get(self.slot.name + SUFFIX)
        return held is self.free and held.shape == self.entries.shape and not self.is_released

    @property
    def is_current(self) -> bool:
        return self.is_held and _memory(self.free) is self._memory

    @property
    def is_stored(self) -> bool:
        """Whether the parameter holds the last write to this reading, and nothing since."""
        draft = self.slot.draft(self.entries) if self.is_current else None
        return draft is not None and same(whole(draft), whole(self.entries))

    def catch_up(self) -> tuple[Tensor, bool]:
        """Refresh this memory before a write, so that the write does not undo later training.

        It takes the draft (see `Edits`) if there is one, and otherwise the present weight. Returns
        a copy of the refreshed entries, and whether they came from a draft.
        """
        draft = self.slot.draft(self.entries)
        if not self.free.is_meta:
            present = orthonormal(self.free.data, self.options) if draft is None else draft
            self.entries.copy_(laid_out_as(self.entries, present))
        return self.entries.clone(), draft is not None

    def store(self, before: Tensor, has_draft: bool, name: str, args: tuple[Any, ...]) -> None:
        """Store in the layer what the torch function `name` has written to this memory.

        A random fill, or a constant fill of the whole weight, is an initialisation and gives no
        warning.
        """
        after, is_fill = self.entries, _writes.is_constant(name, args)
        is_random = name in _writes.RANDOM or (has_draft and self._edits.owner is after)
        is_partial = _writes.is_partial(name, args, after.numel())
        quiet = after.is_meta or (is_fill and not is_partial)
        if not (quiet or is_random) and same(whole(before), whole(after)):
            return
        self.slot.edit(after, is_random=is_random, quiet=quiet)
        if not ((is_fill and has_draft) or _writes.may_be_mended(name, args, is_partial)):
            self.slot.tell()

    def holds(self, X: Any) -> bool:
        """Whether X is a view of this memory."""
        if not isinstance(X, Tensor) or X.layout != torch.strided or X.is_nested:
            return False
        return type(internals.local_part(X)) is Tensor and _memory(X) is _memory(self.entries)


def _memory(X: Tensor) -> Any:
    return internals.local_part(X).untyped_storage()


class _RelatedToParameter(type(Tensor)):  # type: ignore[misc]
    def __instancecheck__(cls, instance: Any) -> bool:
        # torch.testing compares two tensors only if one is an instance of the other's class.
        return type(instance) is nn.Parameter or super().__instancecheck__(instance)


class Weight(Tensor, metaclass=_RelatedToParameter):
    """A constrained weight, or a view of one. Writing to it sets the weight.

    The whole weight forwards `grad`, `requires_grad`, hooks and attributes to the unconstrained
    parameter. A view keeps its own.
    """

    _value: Tensor
    _reading: Reading
    _is_whole: bool

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if torch.compiler.is_dynamo_compiling():  # a handle is an input of the compiled function
            with internals.without_subclass_functions():
                return function(*args, **(kwargs or {}))
        return _call(function, args, kwargs or {})

    @property
    def _owner(self) -> Tensor:
        # A tracer must see the attributes of the tensor that it holds, not the parameter's.
        return self._reading.free if self._is_whole and not is_traced() else self._value

    def __getattr__(self, name: str) -> Any:
        marks = vars(self._owner)
        if name not in marks:
            raise AttributeError(f"'Tensor' object has no attribute {name!r}")
        return marks[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "data" and self._is_whole:
            self._set_data(value)
        elif name in ("real", "imag"):
            getattr(self, name)[...] = value
        elif name == "requires_grad":
            self.requires_grad_(value)
        elif name == internals.PARAMETER_MARK:
            self._become_a_parameter()
        else:
            setattr(self._owner, name, unwrapped(value))

    def __delattr__(self, name: str) -> None:
        delattr(self._owner, name)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self._value.detach().clone().requires_grad_(self._value.requires_grad)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._value.__reduce_ex__(protocol)

    def set_(self, *args: Any, **kwargs: Any) -> Any:
        return _call(Tensor.set_, (self, *args), kwargs)  # torch does not pass this one on

    def register_hook(self, hook: Any) -> Any:
        return self._owner.register_hook(hook)

    def register_post_accumulate_grad_hook(self, hook: Any) -> Any:
        return self._owner.register_post_accumulate_grad_hook(hook)

    @property
    def requires_grad(self) -> bool:  # type: ignore[override]
        return self._owner.requires_grad

    def requires_grad_(self, requires_grad: bool = True) -> Tensor:  # type: ignore[override]
        value = self._value
        if self._is_whole:
            self._owner.requires_grad_(requires_grad)
        if requires_grad and not value.requires_grad:
            # A view that is made to require a gradient is meant to be optimised by itself, so it is
            # copied and no longer writes to the layer.
            self._rebind((value if self._is_whole else value.clone()).requires_grad_())
        elif value.is_leaf or not self._is_whole:
            value.requires_grad_(requires_grad)
        return self

    @property
    def grad(self) -> Tensor | None:  # type: ignore[override]
        own = self._value.grad if self._value.is_leaf or self._value.retains_grad else None
        return self._owner.grad if own is None else own

    @property
    def _is_param(self) -> bool:  # type: ignore[override]
        """What `isinstance(weight, nn.Parameter)` reads, and so `get_parameter` too."""
        if is_traced() or not is_whole_weight(self):
            return False
        would_register, target = _callers.registration()
        if target is None:
            return not would_register  # no optimiser could train this tensor
        # Where it takes the place of a plain module's parameter, the two layers are tied.
        (module, name), slot = target, self._reading.slot
        is_tie = internals.is_initialised(module) and own_parameters(module).get(name) is not None
        if is_tie:
            slot.module._prepare_tie(self._reading, module, name)
        else:
            advise(f"{name} gets the value of {slot.label}, as .clone() would, and is not tied")
        return is_tie

    def _become_a_parameter(self) -> None:
        """Turn this handle into an independent parameter, whose updates do not set the layer.

        `nn.Parameter(weight)` does not copy a tensor subclass, but only marks an alias of it.
        """
        _swap(self, nn.Parameter(self._value.detach().clone(), self._value.requires_grad))

    def _set_data(self, value: Tensor) -> None:
        if not isinstance(value, Tensor):
            raise TypeError(f"data must be a tensor, not {type(value).__name__}")
        reading, value = self._reading, unwrapped(value)
        if not reading.is_held:
            reading.has_own_value = True
            return self._rebind(value.detach())
        # `weight.data += change` ends by assigning what it has already written.
        is_itself = (value.shape, value.stride()) == (self.shape, self.stride())
        if not (is_itself and reading.holds(value) and reading.is_stored):
            reading.slot.replace(value)
            value = orthonormal(reading.free, reading.options).clone()
            self._rebind(value, Reading(reading.slot, value))

    def _rebind(self, value: Tensor, reading: Reading | None = None) -> None:
        _swap(self, _wrapped(value, reading or self._reading, is_whole=self._is_whole))


def handle(slot: Slot, weight: Tensor) -> Tensor:
    """Wrap a copy of `weight` in a handle. It is a copy because backward may need the original."""
    if type(weight) is not Tensor and not is_dtensor(weight):
        return weight
    with torch.inference_mode(False):  # or it could not be written to afterwards
        value = weight.clone()
        return _wrapped(value, Reading(slot, value), is_whole=True)


def is_handle(X: Any) -> bool:
    return issubclass(type(X), Weight)


def _own_copy(module: nn.Module, name: str, buffer: Any) -> Tensor | None:
    """Give a buffer a plain copy of a handle, so that loading into it cannot set the layer."""
    return buffer._value.clone() if is_handle(buffer) else None


nn.modules.module.register_module_buffer_registration_hook(_own_copy)  # type: ignore[arg-type]


def is_whole_weight(X: Any) -> bool:
    return is_handle(X) and X._is_whole and not X._reading.is_released


def unwrapped(X: Any, found: list[Weight] | None = None) -> Any:
    """X with plain tensors in the place of handles, which are added to `found`."""
    if is_handle(X):
        if found is not None:
            found.append(X if is_traced() else _renewed(X))
        return X._value
    return _mapped(lambda item: unwrapped(item, found), X)


def _renewed(X: Weight) -> Weight:
    """Like a parameter, the whole weight outlives a conversion or new `data`. Its views do not."""
    if X._is_whole and X._reading.is_held and not X._reading.is_current:
        vars(X).update(vars(handle(X._reading.slot, X._value)))
    return X


def _call(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Run a torch function on the plain values of handles, and store any writes in their layers."""
    handles: list[Weight] = []
    plain_args, plain_kwargs = unwrapped(args, handles), unwrapped(kwargs, handles)
    if is_traced():
        return function(*plain_args, **plain_kwargs)
    name = _writes.name_of(function)
    if name in _writes.RESHAPING and is_whole_weight(args[0]):
        args[0]._set_data(function(plain_args[0].detach().clone(), *plain_args[1:], **plain_kwargs))
        return args[0]
    if function is torch.autograd.backward and kwargs.get("inputs"):  # they want `weight.grad`
        owners = [X._owner for X in kwargs["inputs"] if is_whole_weight(X)]
        plain_kwargs = {**plain_kwargs, "inputs": [*plain_kwargs["inputs"], *owners]}
    targets = filter(is_handle, _writes.targets(name, args, kwargs))
    readings = dict.fromkeys(X._reading for X in targets if X._reading.holds(X._value))
    befores = {reading: reading.catch_up() for reading in readings if reading.is_current}
    if kwargs.get("allow_unused") and any(X._is_whole for X in handles):
        advise(_IS_NEW)
    try:
        result = function(*plain_args, **plain_kwargs)
    except RuntimeError as error:
        if function is torch.autograd.grad and "not have been used" in str(error):
            error.args = (f"{error} {_IS_NEW}. {REMEDY}",)
        raise
    for reading in readings:
        reading.has_own_value = not reading.is_held
        if reading in befores:
            reading.store(*befores[reading], name, plain_args)
    return _linked(result, handles)


def _linked(result: Any, handles: list[Weight]) -> Any:
    """`result`, with a handle in the place of each view of one."""
    if not isinstance(result, Tensor):
        return _mapped(lambda item: _linked(item, handles), result)
    for source in handles:
        if result is source._value:
            return source
        if source._reading.holds(result):
            return _wrapped(result, source._reading, is_whole=False)
    for source in (X for X in handles if X._reading.is_current):  # the weight is being used
        source._reading.slot.tell(ends_the_run=result.requires_grad)
    return result


def _mapped(function: Callable[[Any], Any], X: Any) -> Any:
    """A container with the function applied to its items. It is X itself if none changes."""
    if not isinstance(X, (list, tuple, dict)):
        return X
    old = list(X.values() if isinstance(X, dict) else X)
    new = [function(item) for item in old]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return X
    if isinstance(X, dict):
        changed = copy.copy(X)
        for key, item in zip(X, new, strict=True):
            changed[key] = item
        return changed
    return X._make(new) if hasattr(X, "_make") else type(X)(new)


def _wrapped(value: Tensor, reading: Reading, *, is_whole: bool) -> Tensor:
    # Custom autograd Functions bypass `__torch_function__`, so the handle is itself an alias.
    alias = value.view_as(value)
    vars(alias).update(_value=value, _reading=reading, _is_whole=is_whole)
    alias.__class__ = _sharded(type(value)) if is_dtensor(value) else Weight
    return alias


@cache
def _sharded(dtensor: type) -> type:
    """Return a `Weight` that is also a DTensor, whose own methods skip `__torch_function__`."""

    def method(name: str) -> Callable[..., Any]:
        return lambda *args, **kwargs: _call(getattr(dtensor, name), args, kwargs)

    names = ("to_local", "full_tensor", "redistribute", "__repr__")
    members = {"__slots__": (), **{name: method(name) for name in names}}
    return _RelatedToParameter("Weight", (Weight, dtensor), members)


def _swap(old: Any, new: Tensor) -> None:
    """Make the object `old` be the tensor `new`."""
    kind, plain = type(new), type(old._value)
    for X in (old, new) if is_handle(new) else (old,):
        object.__setattr__(X, "__class__", plain)  # or the swap would be passed on to the parameter
    torch.utils.swap_tensors(old, new)
    old.__class__ = kind
