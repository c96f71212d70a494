"""Batches of point sets of different sizes, given as nested tensors or as lists of matrices.

The sets are padded to a common size with rows of weight zero, which gives an ordinary weighted fit.
Sets of very different sizes can be put in separate groups to limit the padding.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstiefel._inputs.arrays import as_tensor, device_of
from torchstiefel._inputs.shapes import name_item

# Padding may enlarge a group of sets to this many times its own number of rows, plus _FREE_ROWS.
_GROWTH = 4
# Reading this many rows takes about as long as the call that another group would need.
_FREE_ROWS = 2**16


def is_ragged(value: Any, ndim: int = 2) -> bool:
    """Whether the value is a nested tensor, or a list of `ndim`-D arrays of different shapes."""
    if isinstance(value, Tensor):
        return value.is_nested
    if not isinstance(value, (list, tuple)):
        return False
    shapes = set(map(_shape, value))
    return len(shapes) > 1 and all(len(shape) == ndim for shape in shapes)


def _shape(value: Any) -> tuple[int, ...]:
    """The shape of an array, or of a nested list as judged by its first entries."""
    if isinstance(value, (list, tuple)):
        return (len(value), *(_shape(value[0]) if value else ()))
    return tuple(getattr(value, "shape", ()))


class _Packed(NamedTuple):
    """The rows of all sets in one tensor, with the first row and the row count of each set."""

    rows: Tensor
    starts: Tensor
    counts: Tensor

    @staticmethod
    def of(value: Any, name: str, ndim: int, device: torch.device) -> _Packed:
        if isinstance(value, Tensor) and value.layout == torch.jagged and value.ndim == ndim + 1:
            jagged: Any = value
            if not isinstance(jagged.shape[1], int):  # the rows are what varies
                offsets, counts = jagged.offsets(), jagged.lengths()
                counts = offsets.diff() if counts is None else counts
                return _Packed(jagged.values(), offsets[:-1], counts)
        is_listed = isinstance(value, (list, tuple))
        is_nested = isinstance(value, Tensor) and value.is_nested
        listed = value if is_listed else (value if is_nested else as_tensor(value, name)).unbind()
        sets = [as_tensor(entry, name) for entry in listed]
        if not sets or any(X.ndim != ndim or X.shape[1:] != sets[0].shape[1:] for X in sets):
            shape = "(n,)" if ndim == 1 else "(n, columns)"
            raise ValueError(
                f"with point sets of different sizes, {name} must hold an array of shape {shape} "
                "for each set, and only n may vary"
            )
        device = value.device if isinstance(value, Tensor) else device
        counts = torch.tensor([len(X) for X in sets], device=device)
        dtype = reduce(torch.promote_types, {X.dtype for X in sets})
        rows = torch.cat([X.to(dtype) for X in sets]).to(device)
        return _Packed(rows, counts.cumsum(0) - counts, counts)

    def padded(self, sets: Tensor, places: Tensor) -> Tensor:
        device = self.rows.device
        first = self.starts[sets.to(device), None].clamp(max=len(self.rows) - 1)
        return self.rows[first + places.to(device)]


class Sets:
    """Ragged X, Y and optional weights, checked to have equal numbers of rows in each set."""

    def __init__(self, X: Any, Y: Any, weights: Any, names: tuple[str, str], ndim: int = 2) -> None:
        """`ndim` is the number of dimensions of each set in Y, and `names` name X and Y."""
        (x, y), device = names, device_of(X, Y)
        self._X, self._Y = _Packed.of(X, x, 2, device), _Packed.of(Y, y, ndim, device)
        self._weights = None if weights is None else _Packed.of(weights, "weights", 1, device)
        self._counts = counts = self._X.counts
        for name, part in {y: self._Y, "weights": self._weights or self._X}.items():
            if len(part.counts) != len(counts):
                raise ValueError(f"{x} holds {len(counts)} sets but {name} {len(part.counts)}")
            if (differs := part.counts.to(counts.device) != counts).any():
                where = name_item(differs, (len(counts),))
                raise ValueError(f"{x} and {name} differ in their number of rows{where}")

    def __len__(self) -> int:
        return len(self._counts)

    def groups(self) -> list[Tensor]:
        """Partition the indices of the sets into groups that padding does not enlarge much."""
        counts, order = self._counts.sort(descending=True, stable=True)
        groups = []
        while len(order):
            padded = counts[0] * torch.arange(1, len(order) + 1, device=order.device)
            size = int((padded <= _GROWTH * counts.cumsum(0) + _FREE_ROWS).sum())
            groups.append(order[:size].sort().values)
            counts, order = counts[size:], order[size:]
        return groups or [order]

    def padded(self, sets: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Return X, Y and the weights of these sets, or of all, as regular batches.

        Each set is padded with copies of its first row, which get a weight of zero.
        """
        device = self._counts.device
        sets = torch.arange(len(self), device=device) if sets is None else sets
        counts = self._counts[sets, None]
        places = torch.arange(int(counts.max()) if len(sets) else 0, device=device)
        is_real = places < counts
        places = places * is_real
        weights = is_real.float()
        if self._weights is not None:
            weights = self._weights.padded(sets, places).to(device).masked_fill(~is_real, 0)
        return self._X.padded(sets, places), self._Y.padded(sets, places), weights
