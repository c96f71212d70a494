"""The map x ↦ s·xW + bias that a fit has found, applied to new points."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstiefel._inputs.ragged import is_ragged
from torchstiefel._inputs.shapes import common_batch
from torchstiefel._inputs.sparse import as_data, entries_of, is_sparse
from torchstiefel._linalg.precision import full_precision, widest_dtype


class Similarity(NamedTuple):
    W: Tensor  # (*, m, k)
    bias: Tensor | None
    scale: Tensor | None
    is_vector: bool  # whether k is 1, and has no dimension in the caller's targets

    def apply(self, points: Any, name: str, is_inverse: bool) -> Any:
        """Apply the map, or its inverse, to points that are called `name` in error messages.

        It works in the widest type, which neither autocast nor TF32 affects, even in backward.
        """
        if is_ragged(points, 1 if self.is_vector and is_inverse else 2):
            return self._on_each_set(points, name, is_inverse)
        X, W, dtype = as_data(name, points, W=self.W)
        X = X.to_dense() if X.ndim == 1 and is_sparse(X) else X
        X = X[..., None] if self.is_vector and is_inverse else X
        is_point, wide = X.ndim == 1, widest_dtype(W.new_empty(0, dtype=dtype))
        W = W.to(wide).mH if is_inverse else W.to(wide)
        if X.ndim == 0 or X.shape[-1] != W.shape[-2]:
            raise ValueError(
                f"{name} must have shape (*, n, {W.shape[-2]}), with a row for each point, but has "
                f"{tuple(X.shape)}"
            )
        common_batch(**{name: tuple(X.shape[:-2]), "the fit": tuple(W.shape[:-2])})
        if self.scale is not None:
            s = self.scale.to(W.real.dtype)[..., None, None]
            W = W / s.masked_fill(s == 0, torch.inf) if is_inverse else W * s
        bias = W.new_zeros(1, 1) if self.bias is None else self.bias.to(wide)[..., None, :]
        # A missing point or a failed item gives NaN, but must not put NaN in another's gradient.
        has_failed = W.isnan().any((-2, -1), keepdim=True)
        W = W.masked_fill(has_failed, 0)
        with full_precision(W.device):
            if is_sparse(X):
                entries = entries_of(X, name, W.device)
                is_missing = ~entries.values.isfinite()
                Y = entries.holding(entries.values.to(wide).masked_fill(is_missing, 0)) @ W
                is_missing = entries.holding(is_missing.to(wide)) @ W.new_ones(W.shape[-2], 1) != 0
                Y = Y - bias.expand(*bias.shape[:-1], W.shape[-2]) @ W if is_inverse else Y + bias
            else:
                X = X.to(wide)[None] if is_point else X.to(wide)
                is_missing = ~X.isfinite().all(-1, keepdim=True)
                X = X.masked_fill(is_missing, 0)
                Y = (X - bias) @ W if is_inverse else X @ W + bias
        Y = Y.masked_fill(is_missing | has_failed, torch.nan)
        Y = (Y[..., 0, :] if is_point else Y).to(dtype)
        return Y[..., 0] if self.is_vector and not is_inverse else Y

    def _on_each_set(self, sets: Any, name: str, is_inverse: bool) -> Any:
        parts = sets.unbind() if isinstance(sets, Tensor) else sets
        if self.W.shape[:-2] not in ((), (len(parts),)):
            raise ValueError(
                f"{name} has {len(parts)} sets, but the fit's batch is {tuple(self.W.shape[:-2])}"
            )
        moved = []
        for i, part in enumerate(parts):
            own = (X[i] if isinstance(X, Tensor) and self.W.ndim > 2 else X for X in self)
            moved.append(Similarity._make(own).apply(part, name, is_inverse))
        if not isinstance(sets, Tensor):
            return moved
        jagged: Any = sets
        if sets.layout == torch.jagged and jagged.lengths() is None:
            # With the same offsets, torch lets the caller combine the result with the input.
            return torch.nested.nested_tensor_from_jagged(torch.cat(moved), jagged.offsets())
        return torch.nested.as_nested_tensor(moved, layout=sets.layout)
