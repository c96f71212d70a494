"""Hand the passes over the rows to a fused kernel, where a back end supports the data.

The kernels compute the statistics and the squared error. For a "balanced" fit, which has m = k,
they compute the whole solution or its gradient in one call.
"""

from collections.abc import Sequence

from torch import Tensor

from torchstiefel import _backends
from torchstiefel._backends.interface import Backend, Data, Square
from torchstiefel._inputs.shapes import without_repeats
from torchstiefel._least_squares.model import FitModel
from torchstiefel._least_squares.rows import Rows
from torchstiefel._least_squares.sums import Side, Sums

_MEANS = ("x_origin", "x_offset", "y_origin", "y_offset")


class FusedRows:
    """Small, real, dense data, with the back end that accepts it.

    Each method returns None if the kernel cannot run, and the caller then uses PyTorch.
    """

    def __init__(self, backend: Backend, data: Data) -> None:
        self._backend, self._data = backend, data
        self._means: dict[str, Tensor] = {}

    @staticmethod
    def of(rows: Rows, may_share: bool = False) -> "FusedRows | None":
        """Wrap the rows, or return None if no back end supports them.

        A kernel would recompute XᴴX for each item that shares an X, so a shared X is accepted only
        with `may_share`.
        """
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
        """Return the squared error, (count,), and the bias, (count, k), of W, (count, m, k).

        It uses the means from the last call of `sums`.
        """
        return self._backend.squared_error(self._data, self._means, W) if self._means else None

    def fit_balanced(self, model: FitModel, tol: float) -> dict[str, Tensor] | None:
        """Return W, error, bias, scale and residual for m = k, if all items converge.

        An item that is not finite counts as not converged.
        """
        return self._backend.fit_balanced(self._data, Square(*model), tol)

    def balanced_gradient(
        self, model: FitModel, given: Sequence[Tensor | None], wanted: Sequence[bool]
    ) -> list[Tensor | None] | None:
        """Return the `wanted` gradients for X, Y and the weights.

        `given` holds the gradients for W, the error, the bias and the scale. The results have all
        the batch dimensions, even for data that were broadcast.
        """
        named = dict(zip(("g_W", "g_error", "g_bias", "g_scale"), given, strict=True))
        return self._backend.balanced_gradient(self._data, Square(*model), named, wanted)
