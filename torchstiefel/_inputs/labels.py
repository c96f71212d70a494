"""Warnings for labelled input whose labels disagree with its order.

Rows and columns are always paired by position. If two arguments have the same labels in a different
order, the caller probably meant them to be paired by label, and is warned. Objects of pandas,
polars and xarray are recognised by their attributes, without importing those libraries.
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
    read: str  # the code after the array's name that reads the labels
    select: str  # the code after its name that reorders the axis, with % for the labels


def columns_of(value: Any) -> Labels:
    """The column labels of a table, or of the first in a list, as a plain list or None."""
    axes = [] if isinstance(value, Tensor) else _axes(_listed(value)[0])
    return None if len(axes) < 2 or axes[-1].labels is None else list(axes[-1].labels)


def check_rows(**values: Any) -> None:
    """Warn if two arguments have the same row or batch labels in different orders.

    Each argument may be an array or a list of arrays.
    """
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
    """Warn if the row labels of `value` are the column labels of `table` in a different order."""
    if value is None or isinstance(value, Tensor) or len(axes := _axes(_listed(table)[0])) < 2:
        return
    for item in _listed(value):
        for rows in _from_rows(item, is_vector)[:1]:
            if _is_reordered(rows.labels, axes[-1].labels):
                what = f"the rows of {name} have the column labels of {other}"
                return _warn(what, name, rows.select.replace("%", other + axes[-1].read))


def check_columns(name: str, earlier: Labels, later: Labels) -> None:
    """Warn if a later block of rows has the column labels of an earlier one in another order."""
    if _is_reordered(earlier, later):
        selection = f"[earlier.columns], or in xarray {name}.sel with the earlier labels,"
        _warn(f"{name} has the column labels of earlier rows", name, selection)


def _axes(value: Any) -> list[_Axis]:
    """The axes of a labelled array, or an empty list for any other value.

    An axis without labels has `labels` of None.
    """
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
