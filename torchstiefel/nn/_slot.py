"""Store a new value in one constrained weight of one module, which is called a "slot".

The parameter receives the projection of the value. Its singular values are then all 1, so training
starts well conditioned from any value, be it tiny, zero or a reflection. If the projection differs
from the value by more than rounding, the user is warned.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torchstiefel._inputs.sharded import is_dtensor, laid_out_as, whole
from torchstiefel._inputs.weights import Options, check_weight
from torchstiefel._linalg.precision import epsilon, working_dtype
from torchstiefel.nn import _callers
from torchstiefel.nn._cache import same
from torchstiefel.nn._projection import DEFAULTS, advise, orthonormal

# Users' checkpoints contain this suffix, so it must not change.
SUFFIX = "_unconstrained"

# An orthonormal matrix that came from a factorisation, long products or a series is off by up to
# this many rounding errors of the type it was computed in, and by one of the type it is stored in.
_ROUNDING_ERRORS = 1000

# For each parameter, its `Edits` since a value was last assigned to its weight.
EDITS = WeakIdKeyDictionary()
# The same by module and name, as FSDP2 runs a forward pass on a copy of the parameter.
_LAST_EDITS = WeakIdKeyDictionary()


@dataclass
class Edits:
    """The state of a sequence of in-place writes. `draft` is their result before any projection.

    The next write continues from the draft. Continuing from the projection would spoil a matrix
    that is copied in row by row, or an adapter that is merged and then taken out again.
    """

    draft: Tensor | None = None
    stored: Tensor | None = None  # the parameter as the last write left it
    owner: Tensor | None = None  # for a random draft, the entries of the reading that may use it
    untold: float = 0.0  # the draft's relative distance from the weight, if a warning is pending


class Slot(NamedTuple):
    """The constrained weight `name` of `module`. `free` is its unconstrained parameter."""

    module: Any
    name: str

    @property
    def free(self) -> nn.Parameter:
        return getattr(self.module, self.name + SUFFIX)

    @property
    def options(self) -> Options:
        return self.module._orthogonal_options.get(self.name, DEFAULTS)

    @property
    def label(self) -> str:
        return f"{type(self.module).__name__}.{self.name}"

    @property
    def edits(self) -> Edits:
        return EDITS.setdefault(self.free, Edits())

    def draft(self, entries: Tensor) -> Tensor | None:
        """Return the draft that the reading with these entries may continue from, or None.

        A draft is valid only if the parameter has not changed since the last write.
        """
        edits, free = self.edits, self.free.data
        is_open = edits.owner is None or edits.owner is entries
        is_fresh = edits.stored is not None and not free.is_meta and same(edits.stored, whole(free))
        return edits.draft if is_open and is_fresh else None

    def check_fits(self, value: Tensor) -> None:
        if value.shape != self.free.shape:
            raise ValueError(
                f"{self.name} must keep its shape {tuple(self.free.shape)}, "
                f"but the new value has shape {tuple(value.shape)}"
            )
        if value.is_complex() and not self.free.is_complex():
            raise TypeError(f"{self.name} is real but the new value is complex; pass its .real")

    def nearest(self, value: Tensor, *, quiet: bool = False) -> Tensor:
        """Return the projection of `value`, gathered if it is sharded. Warn if the two differ."""
        weight, change = self._projection(value, quiet)
        self._warn(change)
        return weight

    def store(self, value: Tensor, *, is_own: bool = False) -> None:
        """Copy the projection of `value` into the parameter.

        The layer's own value, from a reset or an earlier reading, gives no warning. Any other is an
        assignment, which releases earlier readings.
        """
        self.check_fits(value)
        self._fill(self.nearest(value, quiet=is_own))
        self._forget(self.edits if is_own else EDITS.pop(self.free, Edits()))

    def edit(self, draft: Tensor, *, is_random: bool, quiet: bool) -> None:
        """Store the projection of a write, and keep its draft. Any warning waits for `tell`."""
        edits, (weight, change) = self.edits, self._projection(draft, quiet or is_random)
        self._fill(weight)
        edits.draft, edits.stored = draft.clone(), whole(self.free.data).clone()
        _LAST_EDITS.setdefault(self.module, {})[self.name] = edits
        edits.owner, edits.untold = draft if is_random else None, change

    def tell(self, ends_the_run: bool = False) -> None:
        """Give any pending warning. With `ends_the_run`, as in training, also free the draft."""
        last = _LAST_EDITS.get(self.module, {}).get(self.name)
        for edits in () if _callers.is_traced() else filter(None, (EDITS.get(self.free), last)):
            change, edits.untold = edits.untold, 0.0
            if ends_the_run:
                edits.draft = edits.stored = None
            self._warn(change)

    def assign(self, value: Tensor) -> None:
        """Store `value`, after making a real parameter if the layer is on the meta device."""
        free = self.free
        if free.is_meta and not value.is_meta and not is_dtensor(free):
            self.check_fits(value)
            made = nn.Parameter(torch.empty_like(free, device=value.device), free.requires_grad)
            vars(made).update(vars(value))  # transformers marks what it has loaded
            setattr(self.module, self.name + SUFFIX, made)
        self.store(value)

    def replace(self, value: Tensor) -> None:
        """Carry out `weight.data = value`, which may also change the shape, dtype and device.

        As in a plain layer, the parameter gets new memory, which releases views of the old.
        """
        if is_dtensor(free := self.free):
            return self.store(value)
        check_weight(self.label, value, self.options)
        weight = self.nearest(value).to(value.dtype)
        self._forget(self.edits)
        fits = (weight.shape, weight.dtype, weight.device) == (free.shape, free.dtype, free.device)
        with torch.inference_mode(False):  # or it could not be trained afterwards
            memory = torch.empty_like(free if fits else weight).copy_(weight)
            free.grad, free.data = free.grad if fits else None, memory

    def _projection(self, given: Tensor, quiet: bool) -> tuple[Tensor, float]:
        """Return the gathered projection, in at least single precision, and its relative distance.

        The distance from `given` is reported as 0 if it is only rounding, if the tensor has no
        values to read, or if the write needs no warning.
        """
        dtypes = [d for d in (given.dtype, self.free.dtype) if d.is_floating_point or d.is_complex]
        value = whole(given.detach()).to(working_dtype(torch.promote_types(dtypes[0], dtypes[-1])))
        weight = orthonormal(value, self.options)
        if quiet or _callers.is_traced() or type(value) is not Tensor or value.is_meta:
            return weight, 0.0
        change = float((weight - value).norm() / weight.norm()) if value.numel() else 0.0
        rounding = max(epsilon(d) + _ROUNDING_ERRORS * epsilon(working_dtype(d)) for d in dtypes)
        return weight, 0.0 if change <= rounding or _callers.asker_needs_no_warning() else change

    def _warn(self, change: float) -> None:
        if change:
            advise(
                f"{self.label} stays {'a rotation' if self.options[1] else 'orthonormal'}, so it "
                f"takes the projection of the value given, which differs from it by {change:.2g} "
                "of its norm. Merging, fusing, pruning and resizing need the value itself"
            )

    def _forget(self, edits: Edits) -> None:
        edits.draft, edits.stored, edits.untold = None, None, 0.0

    def _fill(self, weight: Tensor) -> None:
        # Writing through .data lets a pending backward run. It reads the factors, not the
        # parameter.
        self.free.data.copy_(laid_out_as(self.free, weight))
