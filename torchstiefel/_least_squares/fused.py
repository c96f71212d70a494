"""The passes over the rows, by a back end where one supports them."""

from collections.abc import Sequence

from torch import Tensor

from torchstiefel import _backends
from torchstiefel._backends.interface import Backend, Data, Square
from torchstiefel._inputs.shapes import without_repeats
from torchstiefel._least_squares.family import Family
from torchstiefel._least_squares.rows import Rows
from torchstiefel._least_squares.sums import Side, Sums

_MEANS = ("x_origin", "x_offset", "y_origin", "y_offset")


class FusedRows:
    """Small, real data."""

    def __init__(self, backend: Backend, data: Data) -> None:
        self._backend, self._data = backend, data
        self._means: dict[str, Tensor] = {}

    @staticmethod
    def of(rows: Rows, may_share: bool = False) -> "FusedRows | None":
        """A kernel would repeat the XᴴX of a shared X, so it gets one only if it `may_share`."""
        X, Y, weights, batch = rows.X, rows.Y, rows.weights, rows.batch
        if not isinstance(X, Tensor) or 0 in (X.numel(), *batch):
            return None
        if X.shape[:-2] != batch and not may_share:
            return None
        backend = _backends.for_data(Data(X, Y, weights))
        if backend is None:
            return None
        if not X.shape[:-2] == Y.shape[:-2] == batch:
            X, Y = X.expand(*batch, -1, -1), Y.expand(*batch, -1, -1)
        if weights is not None:
            weights = without_repeats(weights).double().expand(*batch, -1, 1)
        return FusedRows(backend, Data(X, Y, weights))

    def sums(self, centred: bool) -> Sums | None:
        found = self._backend.sums(self._data, centred)
        if found is None:
            return None
        self._means = {name: found[name] for name in _MEANS}
        x = Side(found["x_origin"], found["x_offset"], found["x_unit"])
        y = Side(found["y_origin"], found["y_offset"], found["y_unit"])
        return Sums(found["total"], x, y, found["xx"], found["xy"], found["yy"])

    def squared_error(self, W: Tensor) -> tuple[Tensor, Tensor] | None:
        """The flat squared error and bias at a flat W, about the means of the last `sums`."""
        return self._backend.squared_error(self._data, self._means, W) if self._means else None

    def fit_balanced(self, family: Family, tol: float) -> dict[str, Tensor] | None:
        """W, error, bias, scale and residual for m = k, if every item is finite and converged."""
        return self._backend.fit_balanced(self._data, Square(*family), tol)

    def balanced_gradient(
        self, family: Family, given: Sequence[Tensor | None], wanted: Sequence[bool]
    ) -> list[Tensor | None] | None:
        """The `wanted` gradients for the data, from those for W, error, bias and scale.

        They have the shape of the whole batch.
        """
        named = dict(zip(("g_W", "g_error", "g_bias", "g_scale"), given, strict=True))
        return self._backend.balanced_gradient(self._data, Square(*family), named, wanted)
