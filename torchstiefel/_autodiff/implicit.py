"""Derivatives of any order of a minimiser, by implicit differentiation of its optimality condition.

At a solution W, half the Euclidean gradient, G = AW − B, equals WΛ for a Hermitian multiplier Λ.
Suppose that the data change, and W moves by D = T + N, with T in the tangent space at W and N in
the normal space. Write ΔG for the change in G due to the data alone, and H for half the Riemannian
Hessian. Then W + D is feasible and stationary if

    N = −W·DᴴD/2   and   H(T) = −(ΔG at W + D) − (AN − NΛ) + D·(the change of Λ).

We iterate these equations on tensors whose value is zero, and ordinary autograd builds their
derivatives. The first pass, from D = 0, makes the first derivatives exact, and each further pass
gains one order: see Griewank and Walther, Evaluating Derivatives (2008), chapter 15. H is
self-adjoint, so the same linear solve serves forward and reverse mode, and nothing from the
solver's iterations is stored.

W here is not the point that the solver returned, but the exact minimum near it, which `located`
computes in the widest floating-point type. H and G must both be evaluated at that one point, or
terms that should cancel would not. The component of G that rotates W's columns within their span is
passed separately, as `turn`, so that the rounding error of A does not swamp it. See
_manifold/reduced_hessian.py.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstiefel import _torch_internals as internals
from torchstiefel._autodiff.registry import mapped_first
from torchstiefel._linalg.algebra import diagonal, hermitian, identity, inner
from torchstiefel._linalg.precision import widest_dtype
from torchstiefel._solvers.newton import tangent_of

# Maps (W, is_held) to the objective, (*, 1, 1), half its gradient G, and `turn` = −WᴴB. `turn` is
# None for a closed-form solution, whose G does not involve A. The results are differentiable in the
# data, unless `is_held` makes the data constants.
Evaluate = Callable[[Tensor, bool], tuple[Tensor, Tensor, Tensor | None]]


class Point(NamedTuple):
    """A solution W, (*, m, k), with a solver for its Hessian. Autograd tracks none of it."""

    W: Tensor
    respond: Callable[..., Tensor]  # (g, *constants) ↦ −H⁻¹g
    # If there are constants, which are batches of matrices, `respond` accepts any batch dimensions
    # and so can be vectorised by vmap.
    constants: Sequence[Tensor] = ()
    has_free_scale: bool = False  # whether a scale is optimised too, so that W may move along W


def zero_valued(X: Tensor) -> Tensor:
    """Return a tensor whose value is zero and whose derivatives are those of X."""
    return X - X.detach()


def located(locate: Callable[..., Tensor], W: Tensor, *constants: Tensor) -> Tensor:
    """Return `locate(W, *constants)`, the exact minimum near W, in the widest type.

    The call runs inside an autograd Function, so that no torch.func transform sees its work.
    """
    return _Response.apply(W.to(widest_dtype(W)), locate, False, *constants)


def changes(
    point: Point, evaluate: Evaluate, order: int, unit: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """Return zero-valued tensors with the derivatives of W and of the objective, up to `order`.

    Their shapes are (*, m, k) and (*, 1, 1). The objective's gradient is 2·unit·G.
    """

    def step(R: Tensor, turn: Tensor | None) -> Tensor:
        """Return the tangent vector −H⁻¹R, as a zero that carries only derivatives."""
        if turn is None:
            return _Response.apply(R, point.respond, True, *point.constants)
        g = torch.cat([R, turn], dim=-2)
        return tangent_of(point.W, _Response.apply(g, point.respond, True, *point.constants))

    W, is_free = point.W, point.has_free_scale
    value, first, turn = evaluate(W, False)
    D = step(first, turn)
    if order == 1:  # by the envelope theorem, the objective's derivative needs no change of W
        return D, zero_valued(value)

    def tall(X: Tensor) -> Tensor:
        """A wide W has orthonormal rows, so the formulas apply to conjugate transposes."""
        return X if W.shape[-2] >= W.shape[-1] else X.mH

    def normal(at: Tensor, X: Tensor, Y: Tensor) -> Tensor:
        """Return at·herm(XᴴY), less its part along `at` if a free scale makes that tangent."""
        S = hermitian(tall(X).mH @ tall(Y))
        if is_free:
            S = S - diagonal(S).mean(-2, keepdim=True) * identity(S.shape[-1], S)
        return tall(tall(at) @ S)

    held, T, N = first.detach(), D, torch.zeros_like(W)
    for _ in range(order - 1):
        D = T + N
        # Each evaluation gets its own view, so that their common terms cancel exactly.
        V = W + D
        (_, G, turn), (_, fixed, fixed_turn) = (
            evaluate(V.view_as(V), flag) for flag in (False, True)
        )
        N = -normal(W, D, D) / 2
        _, image, image_turn = evaluate(W + N, True)
        # Λ = VᴴG/t², where a free scale has made V a multiple t of a feasible point. The clamp is
        # for invalid items, whose V is 0.
        square = (inner(V, V) / min(W.shape[-2:])).clamp(min=0.25) if is_free else 1.0
        bend = normal(D, V, G / square) - normal(D, W, held)
        if turn is not None and fixed_turn is not None and image_turn is not None:
            turn = (turn - fixed_turn) + image_turn
        T = step((G - fixed) + (image - normal(N, W, held) - bend), turn)
    # Along the manifold, D adds ⟨D, AD − DΛ⟩ + 2⟨D, ΔG⟩ to the objective. In this form the rounding
    # error of the residual cannot enter the first derivative.
    rise = inner(D, zero_valued(first + G) - normal(D, W, held))
    return T + N, zero_valued(value) + unit * rise


def check_not_batched(g: Tensor) -> None:
    """Raise if autograd's own batching, which the solves do not support, has produced g."""
    if internals.is_batched_by_autograd(g):
        raise NotImplementedError(
            "a solver call does not support is_grads_batched or vectorize=True; "
            "use torch.func.jacrev, jacfwd or hessian, or torch.vmap"
        )


class _Response(torch.autograd.Function):
    """Applies the linear, self-adjoint map `respond`, which is thus its own jvp and backward.

    With `is_zero`, the value of g is taken to be zero, so the forward pass needs no solve.
    """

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
