"""The derivatives of the solution of min tr(WᴴAW) − 2 Re tr(WᴴB) with respect to A and B.

implicit.py needs the objective and G = AW − B as differentiable functions, so it needs a
differentiable product with A. `dense_product` is differentiable in both a dense A and its argument.
`hermitian_product` takes a constant A of any form, and is differentiable in its argument alone.
`gradients` is a faster route for an ordinary first-order backward pass.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstiefel._autodiff import implicit
from torchstiefel._autodiff.implicit import Point
from torchstiefel._autodiff.response import StoredResponse, unwrapped
from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._linalg.algebra import inner
from torchstiefel._linalg.precision import widest_dtype
from torchstiefel._linalg.sparse import cross, times
from torchstiefel._operators import Operator

# Maps (X, is_held) to herm(A)X. It is differentiable in A unless `is_held` makes A a constant.
Product = Callable[[Tensor, bool], Tensor]


def dense_product(A: Tensor, invalid: Tensor | None) -> Product:
    """Return the product X ↦ herm(A)X for a dense A.

    It works in the widest type, so that neither autocast nor TF32 affects its backward pass.
    """

    def product(X: Tensor, is_held: bool) -> Tensor:
        wide = X.to(widest_dtype(X))
        tracked = (A if invalid is None else zero_non_finite(A)).to(wide.dtype)
        tracked = tracked.detach() if is_held else tracked
        return ((times(tracked, wide) + cross(tracked, wide)) / 2).to(X.dtype)

    return product


def evaluated(
    product: Product, B: Tensor, W: Tensor, is_held: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the objective, G = AW − B and −WᴴB, as `implicit.Evaluate` requires."""
    B = B.detach() if is_held else B
    G = product(W, is_held) - B
    return inner(W, G - B), G, -(W.mH @ B)


def changes(
    point: Point, invalid: Tensor | None, order: int, product: Product, B: Tensor
) -> list[Tensor]:
    """Return zero-valued tensors with the derivatives of W and the objective, up to `order`.

    Items flagged in `invalid`, (*, 1, 1), had non-finite input and get zero derivatives.
    """
    B = (B if invalid is None else zero_non_finite(B)).to(point.W.dtype)
    W, value = implicit.changes(point, partial(evaluated, product, B), order)
    return without(invalid, W, value[..., 0, 0])


def gradients(
    response: StoredResponse, data: Sequence[Tensor], given: Sequence[Any], wanted: Any
) -> list[Tensor | None] | None:
    """Compute the first-order gradients of `data`, (B,) or (B, A), without building a graph.

    `given` holds the gradients for W and for the objective. By the envelope theorem the objective
    contributes WWᴴ to A and −2W to B, which needs neither a solve nor a refined W. The contribution
    of W needs a back end, and a separate A for each item. Returns None where this route does not
    apply.
    """
    (_, *rest), (g, g_value) = data, given
    W = response.given
    is_shared = any(A.shape[:-2].numel() != W.shape[0] for A in rest)
    if is_shared and (g is not None or rest[0].shape[:-2].numel() != 1):
        return None
    g_A = g_B = None
    if g is not None:
        if (found := response.gradients(g.reshape(W.shape), bool(rest))) is None:
            return None
        g_A, g_B = found
    if g_value is not None:
        W = W.to(response.problem.B.dtype)
        own = g_value.reshape(-1, 1, 1).to(W.real.dtype) * W
        g_B = -2 * own if g_B is None else g_B - 2 * own
        if is_shared:
            own, W = (X.movedim(1, 0).flatten(1) for X in (own, W))
        if rest:
            g_A = own @ W.mH if g_A is None else g_A.baddbmm_(own, W.mH)
    return [X if X is None else X.view(Y.shape) for X, Y in zip((g_B, g_A), data, strict=False)]


def without(invalid: Tensor | None, *zeros: Tensor) -> list[Tensor]:
    """Mask out the `invalid` items, whose incoming gradients may be NaN, from each of `zeros`."""
    if invalid is None:
        return list(zeros)
    batch = invalid.shape[:-2]
    return [
        X.masked_fill(invalid.reshape((*batch, *[1] * (X.ndim - len(batch)))), 0) for X in zeros
    ]


def hermitian_product(A: Operator, X: Tensor) -> Tensor:
    """Return herm(A)X for a constant A, differentiably in X.

    The map is self-adjoint, so the operator's own product need not be differentiable.
    """
    plain = unwrapped(A)
    return _Product.apply(X, lambda Y: plain.hermitian_times(Y.detach()))


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(X: Tensor, product: Any) -> Tensor:
        return product(X)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, ctx.product = inputs

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None]:
        return _Product.apply(g, ctx.product), None

    @staticmethod
    def jvp(ctx: Any, dX: Tensor, _: None) -> Tensor:
        return _Product.apply(dX, ctx.product)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], X: Tensor, product: Any) -> tuple[Tensor, int]:
        return torch.stack([_Product.apply(row, product) for row in X.unbind(in_dims[0])]), 0
