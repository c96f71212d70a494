"""The data of a least-squares problem, which are checked once and then read in chunks of rows.

Each chunk is converted to the widest floating-point type as it is read, so that a large X need not
be copied whole.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstiefel._inputs.arrays import as_tensor
from torchstiefel._inputs.labels import Labels, check_rows, columns_of
from torchstiefel._inputs.ragged import Sets, is_ragged
from torchstiefel._inputs.shapes import check_matrix, common_batch, name_item, without_repeats
from torchstiefel._inputs.sparse import as_data, entries_of, is_sparse
from torchstiefel._inputs.tracking import is_tracked
from torchstiefel._linalg.devices import has_linear_algebra
from torchstiefel._linalg.precision import real_dtype, widest_dtype
from torchstiefel._linalg.sparse import Entries

Chunk = tuple[Tensor, Tensor, Tensor | None]
Piece = tuple[Tensor | Entries, Tensor, Tensor | None]
# The entries in a chunk, which take 32 MiB in double precision, and the fewest rows for which a
# chunk repays the cost of merging its statistics.
_CHUNK_ENTRIES, _CHUNK_ROWS = 2**22, 32


@dataclass(frozen=True, eq=False)
class Rows:
    """X (*, n, m), Y (*, n, k) and weights (*, n, 1). Their batch dimensions broadcast."""

    X: Tensor | Entries
    Y: Tensor
    weights: Tensor | None
    names: tuple[str, str]
    batch: tuple[int, ...]
    dtype: torch.dtype  # of the result
    columns: tuple[Labels, Labels] = (None, None)  # those of X and of Y

    @staticmethod
    def of(X: Any, Y: Any, weights: Any, names: tuple[str, str], allow_sync: bool = True) -> Rows:
        """Convert and check the caller's data. `names` are those of X and Y in error messages.

        Without `allow_sync` the weights are not checked for negative values.
        """
        x, y = names
        check_rows(**{x: X, y: Y}, weights=weights)
        if is_ragged(X) or is_ragged(Y):
            X, Y, weights = Sets(X, Y, weights, names).padded()
        columns = columns_of(X), columns_of(Y)
        X, Y, dtype = as_data(x, X, **{y: Y})
        check_matrix(X, x, "(*, n, m)", ", with a row for each sample")
        check_matrix(Y, y, "(*, n, k)", f"; for a single column pass {y}[:, None]")
        (n, m), k = X.shape[-2:], Y.shape[-1]
        if Y.shape[-2] != n:
            raise ValueError(
                f"{x} has {n} rows but {y} has {Y.shape[-2]}; rows are samples in both"
            )
        if 0 in (m, k):
            raise ValueError(f"{y} has {k} columns and {x} has {m}; each needs at least one")
        batches = {x: tuple(X.shape[:-2]), y: tuple(Y.shape[:-2])}
        if weights is not None:
            weights = _weights(weights, Y, allow_sync)
            batches["weights"] = tuple(weights.shape[:-2])
        X = entries_of(X, x, Y.device) if is_sparse(X) else X
        return Rows(X, Y, weights, names, common_batch(**batches), dtype, columns)

    @property
    def is_tracked(self) -> bool:
        return is_tracked(*self.tensors)

    @property
    def tensors(self) -> list[Tensor]:
        """X or its stored values, Y, and any weights."""
        X = self.X if isinstance(self.X, Tensor) else self.X.values
        return [X, self.Y] if self.weights is None else [X, self.Y, self.weights]

    def holding(self, X: Tensor, Y: Tensor, weights: Tensor | None = None) -> Rows:
        """Return a copy with these `tensors`. For a sparse X, the argument is its stored values."""
        return replace(
            self, X=X if isinstance(self.X, Tensor) else self.X.holding(X), Y=Y, weights=weights
        )

    @property
    def shares_x(self) -> bool:
        """Whether all items have one X and one set of weights, without batch dimensions."""
        return len(self.X.shape) == 2 and (self.weights is None or self.weights.ndim == 2)

    def without_data(self) -> Rows:
        """Return an empty copy for `holding` to fill, which keeps none of the `tensors` alive."""
        return self.holding(*[self.Y.new_empty(0).detach()] * 2)

    def detached(self) -> Rows:
        return self._mapped(lambda part: without_repeats(part.detach()))

    def as_sparse(self) -> Rows:
        """Return the same rows with X stored as sparse. X must be dense and shared by all items."""
        assert isinstance(self.X, Tensor)
        X = self.X if has_linear_algebra(self.X.device) else self.X.cpu()
        return replace(self, X=entries_of(X.to_sparse(), self.names[0], self.X.device))

    @property
    def wide_dtype(self) -> torch.dtype:
        """Gram matrices square the condition number, so they are formed in the widest type."""
        return widest_dtype(self.Y.new_empty(0, dtype=self.dtype))

    def chunks(self, whole: bool = False, for_sums: bool = False) -> Iterator[Chunk]:
        """Yield dense blocks of rows (X, Y, weights) in the widest type, or one block if `whole`.

        Unless they are `for_sums`, the blocks are small enough to leave room for the residuals of
        every item in the batch.
        """
        parts = [part for part in (self.X, self.Y, self.weights) if part is not None]
        n, m = self.X.shape[-2:]
        widest = max(math.prod(part.shape[:-2]) * part.shape[-1] for part in parts)
        widest = max(widest, 0 if for_sums else math.prod(self.batch) * self.Y.shape[-1])
        # Fewer rows than columns would make merging the chunks cost more than reading them.
        size = max(n if whole else _CHUNK_ENTRIES // max(widest, 1), m, _CHUNK_ROWS)
        is_whole = n <= size and isinstance(self.X, Tensor)  # the backward of a split is a copy
        blocks = ([part] if is_whole else part.split(size, dim=-2) for part in parts)
        for X, Y, *weights in zip(*blocks, strict=True):
            X, Y, w = replace(self, X=X, Y=Y, weights=weights[0] if weights else None).whole()
            assert isinstance(X, Tensor)
            yield X, Y, w

    def pieces(self) -> Iterator[Piece]:
        """Yield the same as `chunks`, except that a sparse X comes whole and stays sparse."""
        return self.chunks() if isinstance(self.X, Tensor) else iter([self.whole()])

    def whole(self) -> Piece:
        """All the rows in the widest type."""
        dtype = self.wide_dtype
        rows = replace(self, weights=None)._mapped(lambda part: part.to(dtype))
        weights = None if self.weights is None else self.weights.to(real_dtype(dtype))
        return rows.X, rows.Y, weights

    def check_finite(self, advice: str = "") -> None:
        """Raise if a row of non-zero weight holds NaN or infinity, and say where it is."""
        n, weights = self.Y.shape[-2], self.weights
        parts = {"weights": weights, self.names[0]: self.X, self.names[1]: self.Y}
        for name, part in parts.items():
            if part is None:
                continue
            broken = ~(part if isinstance(part, Tensor) else part.values).isfinite().all(-1)
            if isinstance(part, Entries):
                counts = broken.new_zeros((*broken.shape[:-1], n), dtype=torch.int32)
                broken = counts.index_add(-1, part.rows, broken.int()) > 0
            broken = broken if weights is None else broken & (weights[..., 0] != 0)
            broken = broken.expand(*self.batch, n).reshape(math.prod(self.batch), n)
            if broken.any():
                raise ValueError(
                    f"{name} holds NaN or infinity{name_item(broken.any(-1), self.batch)}, first "
                    f"in row {int(broken.nonzero()[0, 1])}. Clean such rows, or drop them by "
                    f"giving them weights of zero{advice}"
                )

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> Rows:
        return self.holding(*map(function, self.tensors))


def _weights(value: Any, X: Tensor, allow_sync: bool) -> Tensor:
    weights, n = as_tensor(value, "weights"), X.shape[-2]
    if isinstance(value, Tensor) and not weights.is_cpu and weights.device != X.device:
        raise ValueError(
            f"weights is on {weights.device} but the data is on {X.device}; "
            "move it with weights.to(device)"
        )
    if weights.is_complex():
        raise TypeError("weights must be real")
    if weights.ndim == 0 or weights.shape[-1] != n:
        raise ValueError(
            f"weights must have shape (*, {n}), one for each row, but has {tuple(weights.shape)}"
        )
    if allow_sync and (weights < 0).any():
        where = name_item((weights < 0).any(-1).flatten(), tuple(weights.shape[:-1]))
        raise ValueError(f"weights{where} must not be negative; 0 drops a row")
    if weights.device != X.device:  # a device may lack NumPy's float64
        weights = weights.to(X.device, real_dtype(widest_dtype(X)))
    return weights.unsqueeze(-1)
