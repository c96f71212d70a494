"""The derivatives of a QPSM's solution in A and B."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from torchstiefel._autodiff import implicit
from torchstiefel._autodiff.implicit import Point
from torchstiefel._autodiff.response import Remembered
from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._linalg.algebra import inner
from torchstiefel._linalg.precision import widest_dtype
from torchstiefel._linalg.sparse import cross, times

# X ↦ herm(A)X, which follows A unless the second argument holds it fixed.
Product = Callable[[Tensor, bool], Tensor]


def dense_product(A: Tensor, invalid: Tensor | None) -> Product:
    """X ↦ herm(A)X. The widest type keeps autocast and TF32 out of backward."""

    def product(X: Tensor, is_held: bool) -> Tensor:
        wide = X.to(widest_dtype(X))
        tracked = (A if invalid is None else zero_non_finite(A)).to(wide.dtype)
        tracked = tracked.detach() if is_held else tracked
        return ((times(tracked, wide) + cross(tracked, wide)) / 2).to(X.dtype)

    return product


def evaluated(
    product: Product, B: Tensor, W: Tensor, is_held: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """As `implicit.Evaluate`."""
    B = B.detach() if is_held else B
    G = product(W, is_held) - B
    return inner(W, G - B), G, -(W.mH @ B)


def changes(
    point: Point, invalid: Tensor | None, order: int, product: Product, B: Tensor
) -> list[Tensor]:
    """For W and the objective. The `invalid` items, (*, 1, 1), get no derivative."""
    B = (B if invalid is None else zero_non_finite(B)).to(point.W.dtype)
    W, value = implicit.changes(point, partial(evaluated, product, B), order)
    return without(invalid, W, value[..., 0, 0])


def gradients(
    response: Remembered, W: Tensor, data: Sequence[Tensor], given: Sequence[Any], wanted: Any
) -> list[Tensor | None] | None:
    """An ordinary backward without a graph, if a back end has W's part and each item its own A.

    By the envelope theorem the objective's part needs no solve, and no more of W than its digits.
    """
    (_, *rest), (g, g_value) = data, given
    is_shared = any(A.shape[:-2].numel() != len(W) for A in rest)
    if is_shared and (g is not None or rest[0].shape[:-2].numel() != 1):
        return None
    g_A = g_B = None
    if g is not None:
        if (found := response.gradients(g.reshape(W.shape), bool(rest))) is None:
            return None
        g_A, g_B = found
    if g_value is not None:
        own = g_value.reshape(-1, 1, 1).to(W.real.dtype) * W
        g_B = -2 * own if g_B is None else g_B - 2 * own
        if is_shared:
            own, W = (X.movedim(1, 0).flatten(1) for X in (own, W))
        if rest:
            g_A = own @ W.mH if g_A is None else g_A.baddbmm_(own, W.mH)
    return [X if X is None else X.view(Y.shape) for X, Y in zip((g_B, g_A), data, strict=False)]


def without(invalid: Tensor | None, *zeros: Tensor) -> list[Tensor]:
    """The changes, but none for the `invalid` items, whose gradients may well be NaN."""
    if invalid is None:
        return list(zeros)
    batch = invalid.shape[:-2]
    return [
        X.masked_fill(invalid.reshape((*batch, *[1] * (X.ndim - len(batch)))), 0) for X in zeros
    ]
