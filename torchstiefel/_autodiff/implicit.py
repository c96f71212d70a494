"""Derivatives of a solution of any order, from its optimality condition.

A solution moves with the data only through the gradient G = AW − B. So a step W ← W − H⁻¹G is
taken from the solution itself, with H held fixed and G built by ordinary autograd. Its length is
zero, but each such step makes the derivatives right to one more order: see Griewank and Walther,
Evaluating Derivatives (2008), chapter 15. H is self-adjoint, so one solve serves both modes, and
nothing of the iteration is stored.

The solution is not the W returned but the exact minimum near it, in the widest type, as `located`
gives it. H and G both belong to that one point, or terms that should cancel would not. The part of
G that turns W's columns is passed beside it, as _manifold/reduced_hessian.py explains.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstiefel._autodiff.registry import mapped_first
from torchstiefel._linalg.algebra import diagonal, hermitian, identity
from torchstiefel._linalg.precision import widest_dtype
from torchstiefel._solvers.newton import moved

# From W to the objective, (*, 1, 1), half its gradient G, and −WᴴB, as functions of the data. The
# last is None for a closed form, in whose G there is no A.
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor, Tensor | None]]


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


def changes(point: Point, evaluate: Evaluate, order: int) -> tuple[Tensor, Tensor]:
    """Zeros with the derivatives of W and of the objective, up to this order."""

    def step(R: Tensor, turn: Tensor | None) -> Tensor:
        if turn is None:
            return _Response.apply(R, point.respond, True, *point.constants)
        g = torch.cat([R, turn], dim=-2)
        return moved(point.W, _Response.apply(g, point.respond, True, *point.constants))

    W = point.W
    if order == 1:  # by the envelope theorem, the objective need not follow W
        value, G, turn = evaluate(W)
        return step(G, turn), zero_valued(value)
    for _ in range(order):
        value, G, turn = evaluate(W)
        W = W + step(G - _normal(W, G, point.has_free_scale), turn)
        # A step of Newton and Schulz, back to the manifold.
        W = (
            W
            - zero_valued(_normal(W, W, point.has_free_scale) - (0 if point.has_free_scale else W))
            / 2
        )
    return zero_valued(W), zero_valued(value)


def check_not_batched(g: Tensor) -> None:
    if torch._C._functorch.is_legacy_batchedtensor(g):
        raise NotImplementedError(
            "a solver call does not support is_grads_batched or vectorize=True; "
            "use torch.func.jacrev, jacfwd or hessian, or torch.vmap"
        )


def _normal(W: Tensor, X: Tensor, has_free_scale: bool) -> Tensor:
    """The part of X that is normal to the manifold at W, or to the cone of its multiples."""
    if W.shape[-2] < W.shape[-1]:
        return _normal(W.mH, X.mH, has_free_scale).mH
    S = hermitian(W.mH @ X)
    if has_free_scale:
        square = (W.conj() * W).real.sum((-2, -1), keepdim=True) / W.shape[-1]
        S = (S - diagonal(S).mean(-2, keepdim=True) * identity(W.shape[-1], S)) / square
    return W @ S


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
