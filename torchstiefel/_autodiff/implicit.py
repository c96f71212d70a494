"""Derivatives of a solution of any order, from its optimality condition.

At a solution W, half the gradient G = AW − B equals WΛ. Let the data move, and W by D = T + N, with
T tangent and N normal. With Δ for what the data alone change, and H for half the Hessian,

    N = −W·DᴴD/2   and   H(T) = −(ΔG at W + D) − (AN − NΛ) + D·(the change of Λ).

All of these have the value zero, and ordinary autograd builds their derivatives. The first pass,
from D = 0, makes the first derivatives right, and each further pass one more order: see Griewank
and Walther, Evaluating Derivatives (2008), chapter 15. H is self-adjoint, so one solve serves both
modes, and nothing of the iteration is stored.

W is not the point returned but the exact minimum near it, in the widest type, as `located` gives
it. H and G both belong to that one point, or terms that should cancel would not. The part of G that
turns W's columns is passed beside it, as _manifold/reduced_hessian.py explains.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstiefel._autodiff.registry import mapped_first
from torchstiefel._linalg.algebra import diagonal, hermitian, identity, inner
from torchstiefel._linalg.precision import widest_dtype
from torchstiefel._solvers.newton import moved

# From W to the objective, (*, 1, 1), half its gradient G, and −WᴴB. The last is None for a closed
# form, in whose G there is no A. They follow the data, unless the flag holds those fixed.
Evaluate = Callable[[Tensor, bool], tuple[Tensor, Tensor, Tensor | None]]


class Point(NamedTuple):
    """A solution, (*, m, k). None of its tensors takes part in autograd."""

    W: Tensor
    respond: Callable[..., Tensor]  # (g, *constants) ↦ −H⁻¹g
    # With constants, which are batches of matrices, `respond` takes any batch and can be mapped.
    constants: Sequence[Tensor] = ()
    has_free_scale: bool = False  # whether W may also move to its multiples


def zero_valued(X: Tensor) -> Tensor:
    """Zeros that have the derivatives of X."""
    return X - X.detach()


def located(locate: Callable[..., Tensor], W: Tensor, *constants: Tensor) -> Tensor:
    """`locate(W, *constants)` in the widest type, out of the sight of any transform."""
    return _Response.apply(W.to(widest_dtype(W)), locate, False, *constants)


def changes(
    point: Point, evaluate: Evaluate, order: int, unit: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """Zeros with the derivatives of W and of the objective, up to this order.

    The objective's gradient is 2·unit·G.
    """

    def step(R: Tensor, turn: Tensor | None) -> Tensor:
        if turn is None:
            return _Response.apply(R, point.respond, True, *point.constants)
        g = torch.cat([R, turn], dim=-2)
        return moved(point.W, _Response.apply(g, point.respond, True, *point.constants))

    W, is_free = point.W, point.has_free_scale
    value, first, turn = evaluate(W, False)
    D = step(first, turn)
    if order == 1:  # by the envelope theorem, the objective need not follow W
        return D, zero_valued(value)

    def tall(X: Tensor) -> Tensor:
        """A wide W has orthonormal rows, so the formulas hold for adjoints."""
        return X if W.shape[-2] >= W.shape[-1] else X.mH

    def normal(at: Tensor, X: Tensor, Y: Tensor) -> Tensor:
        """at·herm(XᴴY). With a free scale, a multiple of I is not normal but tangent."""
        S = hermitian(tall(X).mH @ tall(Y))
        if is_free:
            S = S - diagonal(S).mean(-2, keepdim=True) * identity(S.shape[-1], S)
        return tall(tall(at) @ S)

    held, T, N = first.detach(), D, torch.zeros_like(W)
    for _ in range(order - 1):
        D = T + N
        # Two views, so that what the two evaluations have in common cancels to the last bit.
        V = W + D
        (_, G, turn), (_, fixed, fixed_turn) = (
            evaluate(V.view_as(V), flag) for flag in (False, True)
        )
        N = -normal(W, D, D) / 2
        _, image, image_turn = evaluate(W + N, True)
        # Λ is VᴴG over the square of any growth. V is 0 for an invalid item.
        square = (inner(V, V) / min(W.shape[-2:])).clamp(min=0.25) if is_free else 1.0
        bend = normal(D, V, G / square) - normal(D, W, held)
        if turn is not None and fixed_turn is not None and image_turn is not None:
            turn = (turn - fixed_turn) + image_turn
        T = step((G - fixed) + (image - normal(N, W, held) - bend), turn)
    # Along the manifold D adds ⟨D, AD − DΛ⟩ to the objective, and twice its product with ΔG.
    # Written so, the rounding of the residual has no way into the first derivative.
    rise = inner(D, zero_valued(first + G) - normal(D, W, held))
    return T + N, zero_valued(value) + unit * rise


def check_not_batched(g: Tensor) -> None:
    if torch._C._functorch.is_legacy_batchedtensor(g):
        raise NotImplementedError(
            "a solver call does not support is_grads_batched or vectorize=True; "
            "use torch.func.jacrev, jacfwd or hessian, or torch.vmap"
        )


class _Response(torch.autograd.Function):
    """The linear, self-adjoint map `respond`. With `is_zero`, g counts as having the value zero."""

    @staticmethod
    def forward(g: Tensor, respond: Any, is_zero: bool, *constants: Tensor) -> Tensor:
        check_not_batched(g)
        return torch.zeros_like(g) if is_zero else respond(g.detach(), *constants)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, ctx.respond, _, *constants = inputs
        ctx.save_for_backward(*constants)
        ctx.save_for_forward(*constants)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, g: Tensor | None) -> tuple[Tensor | None, ...]:
        constants = ctx.saved_tensors
        image = None if g is None else _Response.apply(g, ctx.respond, False, *constants)
        return image, *[None] * (2 + len(constants))

    @staticmethod
    def jvp(ctx: Any, g: Tensor, *_: Any) -> Tensor:
        return _Response.apply(g, ctx.respond, False, *ctx.saved_tensors)

    @staticmethod
    def vmap(
        info: Any, dims: Sequence[Any], g: Tensor, respond: Any, is_zero: bool, *constants: Tensor
    ) -> tuple[Tensor, int]:
        if not constants:
            return torch.stack([_Response.apply(x, respond, is_zero) for x in g.unbind(dims[0])]), 0
        g, *others = mapped_first(info.batch_size, (dims[0], *dims[3:]), (g, *constants))
        return _Response.apply(g, respond, is_zero, *others), 0
