"""Labelled input is paired by position. Where its labels suggest otherwise, the caller is told.

The tables of pandas and polars and the arrays of xarray are known by their attributes alone.
"""

from collections import Counter
from itertools import combinations
from typing import Any, NamedTuple

from torch import Tensor

from torchstiefel._inputs.warn import warn

Labels = list[Any] | None
# The arguments that hold one number for each row, and so have their rows along the last axis.
_VECTORS = ("weights", "g")


class _Axis(NamedTuple):
    """The labels along an axis, and the code that a caller would write to use them."""

    labels: Any
    read: str  # follows the array's name
    select: str  # likewise, with % in place of the labels


def columns_of(value: Any) -> Labels:
    """The labels of a table's columns, or those of a list's first, in a form that can be stored."""
    axes = [] if isinstance(value, Tensor) else _axes(_listed(value)[0])
    return None if len(axes) < 2 or axes[-1].labels is None else list(axes[-1].labels)


def check_rows(**values: Any) -> None:
    """Warn of arrays, or lists of them, whose rows or items have the same labels reordered."""
    others = {name: v for name, v in values.items() if not (v is None or isinstance(v, Tensor))}
    if len(others) < 2:
        return
    for (first, left), (second, right) in combinations(others.items(), 2):
        lefts, rights = _listed(left), _listed(right)
        if 1 in (len(lefts), len(rights)):
            lefts, rights = lefts * len(rights), rights * len(lefts)
        for a, b in zip(lefts, rights, strict=False):
            pairs = zip(
                _from_rows(a, first in _VECTORS), _from_rows(b, second in _VECTORS), strict=False
            )
            for depth, (model, axis) in enumerate(pairs):
                if _is_reordered(model.labels, axis.labels):
                    what = f"{second} has the {'batch' if depth else 'row'} labels of {first}"
                    return _warn(what, second, axis.select.replace("%", first + model.read))


def check_transposed(
    name: str, value: Any, other: str, table: Any, is_vector: bool = False
) -> None:
    """The same for the rows of `value`, which go with the columns of `table`."""
    if value is None or isinstance(value, Tensor) or len(axes := _axes(_listed(table)[0])) < 2:
        return
    for item in _listed(value):
        for rows in _from_rows(item, is_vector)[:1]:
            if _is_reordered(rows.labels, axes[-1].labels):
                what = f"the rows of {name} have the column labels of {other}"
                return _warn(what, name, rows.select.replace("%", other + axes[-1].read))


def check_columns(name: str, earlier: Labels, later: Labels) -> None:
    """The same for the columns of two blocks of rows."""
    if _is_reordered(earlier, later):
        selection = f"[earlier.columns], or in xarray {name}.sel with the earlier labels,"
        _warn(f"{name} has the column labels of earlier rows", name, selection)


def _axes(value: Any) -> list[_Axis]:
    """None at all for an array without labels. Labels are None along an axis that has none."""
    kind = type(value)  # an instance also has its columns or coordinates as attributes
    if hasattr(kind, "indexes"):
        return [
            _Axis(value.indexes.get(dim), f".indexes[{dim!r}]", f".sel({{{dim!r}: %}})")
            for dim in value.dims
        ]
    index = getattr(value, "index", None)
    rows = _Axis(index if hasattr(index, "equals") else None, ".index", ".loc[%]")
    if hasattr(kind, "columns"):
        return [rows, _Axis(value.columns, ".columns", "[%]")]
    return [] if rows.labels is None else [rows]


def _from_rows(value: Any, is_vector: bool) -> list[_Axis]:
    """The axis of the rows, and then those of the batch from the last to the first."""
    axes = _axes(value)[::-1]
    return axes if is_vector or len(axes) == 1 else axes[1:]


def _listed(value: Any) -> list[Any]:
    """The entries of a list of labelled arrays, or else the value alone."""
    is_list = isinstance(value, (list, tuple)) and len(value) > 0 and _axes(value[0])
    return list(value) if is_list else [value]


def _is_reordered(first: Any, second: Any) -> bool:
    if first is None or second is None or len(first) != len(second):
        return False
    are_indexes = hasattr(first, "equals") and hasattr(second, "equals")
    is_same = first.equals(second) if are_indexes else list(first) == list(second)
    return not is_same and first[0] in second and Counter(first) == Counter(second)


def _warn(what: str, name: str, selection: str) -> None:
    warn(
        f"{what} in another order, and they are paired by position. Pass {name}{selection} to "
        f"pair them by label, or {name}.to_numpy() if the positions are right",
        UserWarning,
    )
