"""Least squares on data that arrive in chunks, from the statistics in _least_squares/sums.py."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch

from torchstiefel._api.dispatch import at_once, outside_graph
from torchstiefel._api.options import checked_options
from torchstiefel._api.result import Result, narrowed, with_total
from torchstiefel._api.run_least_squares import reported
from torchstiefel._inputs.flags import check_flag
from torchstiefel._inputs.labels import Labels, check_columns
from torchstiefel._inputs.shapes import name_item
from torchstiefel._inputs.tracking import check_unmapped, is_tracked
from torchstiefel._inputs.warn import warn
from torchstiefel._least_squares.fit import fit_sums
from torchstiefel._least_squares.model import FitModel
from torchstiefel._least_squares.products import sums_of
from torchstiefel._least_squares.rows import Rows
from torchstiefel._least_squares.sums import Side, Sums
from torchstiefel._linalg.precision import full_precision
from torchstiefel._solvers.options import Options
from torchstiefel._torch_internals import under_torch_func

# The version of the pickled state, so that an older release can refuse a newer format.
_FORMAT = 1


class Moments:
    """Mergeable statistics of rows (X, Y), from which `olsr` and `procrustes` can be solved.

    Memory is O(m²) however many rows pass through, and a large mean costs no accuracy. The
    statistics are kept in double precision, can be pickled, and carry no derivatives.

    Args:
        chunks: an iterable, such as a DataLoader, of (X, Y) or (X, Y, weights).

    Example:
        >>> X, Y = torch.randn(100, 5), torch.randn(100, 2)
        >>> Moments(zip(X.split(30), Y.split(30))).olsr().W.shape
        torch.Size([5, 2])
    """

    def __init__(self, chunks: Iterable[Any] = ()) -> None:
        self._sums: Sums | None = None
        self._dtype: torch.dtype | None = None
        self._columns: tuple[Labels, Labels] = (None, None)
        for chunk in chunks:
            if not isinstance(chunk, (tuple, list)) or len(chunk) not in (2, 3):
                raise TypeError(
                    f"chunks must yield (X, Y) or (X, Y, weights), not a {type(chunk).__name__}"
                )
            self.update(*chunk[:2], weights=chunk[2] if len(chunk) == 3 else None)

    def update(self, X: Any, Y: Any, *, weights: Any = None) -> Moments:
        """Take in more rows, shaped as for `olsr`, and return self. An error changes nothing."""
        outside_graph(self._read, X, Y, weights, ("X", "Y"))
        return self

    def _read(
        self, X: Any, Y: Any, weights: Any, names: tuple[str, str], check_errors: bool = True
    ) -> None:
        if under_torch_func():
            check_unmapped((X, Y, weights))
            if is_tracked(X, Y, weights):  # the transform would give zeros where autograd raises
                warn(
                    "Moments and distributed fits have no derivatives, so these rows count as "
                    "constants. Detach them, or pass them to torchstiefel.olsr or procrustes",
                    UserWarning,
                )
        rows = Rows.of(X, Y, weights, names)
        with full_precision(rows.X.device):
            sums = sums_of(rows.detached(), centred=True)
        broken = ~sums.witness().isfinite().expand(*rows.batch, 1, 1).flatten()
        if check_errors and broken.any():
            rows.check_finite()
            raise ValueError(f"the sums overflow{name_item(broken, rows.batch)}; rescale the data")
        self._absorb(sums, rows.dtype, rows.columns)

    def merge(self, other: Moments) -> Moments:
        """The statistics of the rows of both. Neither is changed."""
        if not isinstance(other, Moments):
            raise TypeError(f"other must be a Moments, not a {type(other).__name__}")
        merged = Moments()
        for part in (self, other):
            if part._sums is not None and part._dtype is not None:
                merged._absorb(part._sums, part._dtype, part._columns)
        return merged

    def olsr(self, *, rotation: bool = False, scale: bool = False, **options: Any) -> Result:
        """`torchstiefel.olsr` on all the rows so far, with the same options."""
        return self._solve(True, rotation, scale, options)

    def procrustes(self, *, rotation: bool = False, scale: bool = False, **options: Any) -> Result:
        """`torchstiefel.procrustes` on all the rows so far, with the same options."""
        return self._solve(False, rotation, scale, options)

    def _absorb(self, sums: Sums, dtype: torch.dtype, columns: tuple[Labels, Labels]) -> None:
        if self._sums is not None and self._dtype is not None:
            check_compatible(self._sums, sums)
            sums, dtype = self._sums.merge(sums), torch.promote_types(self._dtype, dtype)
        self._columns = merged_columns(self._columns, columns)
        self._sums, self._dtype = sums, dtype

    def _solve(self, centred: bool, rotation: Any, scale: Any, given: dict[str, Any]) -> Result:
        model = FitModel(centred, check_flag("rotation", rotation), check_flag("scale", scale))
        options = checked_options(**given)
        return at_once(self._fit, options, model, options)

    def _fit(self, model: FitModel, options: Options) -> Result:
        if self._sums is None or self._dtype is None:
            raise ValueError("there is nothing to fit: call update with some rows first")
        with full_precision(self._sums.xy.device), options.progress:
            result = reported(fit_sums(self._sums, self._dtype, model, options), options)
        return narrowed(with_total(result, self._sums.total[..., 0], 1))

    def __getstate__(self) -> dict[str, Any]:
        sums: Any = self._sums
        if sums is not None:  # plain containers, so that no private class is named
            sums = {**sums._asdict(), "x": sums.x._asdict(), "y": sums.y._asdict()}
        return {"format": _FORMAT, "dtype": self._dtype, "sums": sums, "columns": self._columns}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise ValueError("these Moments come from a newer torchstiefel; upgrade to open them")
        sums = state["sums"]
        if sums is not None:
            sums = Sums(**{**sums, "x": Side(**sums["x"]), "y": Side(**sums["y"])})
        self._sums, self._dtype = sums, state["dtype"]
        self._columns = state.get("columns", (None, None))


def merged_columns(
    earlier: tuple[Labels, Labels], later: tuple[Labels, Labels]
) -> tuple[Labels, Labels]:
    """Return the first column labels seen for X and Y. Warn if later ones are in another order."""
    for name, first, second in zip("XY", earlier, later, strict=True):
        check_columns(name, first, second)
    return earlier[0] or later[0], earlier[1] or later[1]


def check_compatible(earlier: Sums, later: Sums) -> None:
    if earlier.xy.shape != later.xy.shape:
        raise ValueError(
            f"these rows have batch dimensions, features and targets {tuple(later.xy.shape)}, but "
            f"the earlier ones have {tuple(earlier.xy.shape)}; all rows must agree"
        )
    if earlier.xy.device != later.xy.device:
        raise ValueError(
            f"these rows are on {later.xy.device} but the earlier ones are on {earlier.xy.device}"
        )
