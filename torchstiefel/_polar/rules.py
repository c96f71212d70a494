"""Derivatives of the polar factor for autograd and torch.func, in every mode and order.

PyTorch runs a `jvp` rule with forward mode switched off, so an ordinary operation inside one would
silently lose the tangents of an outer `jvp`. Applying a Function switches it on again. The rules
here therefore do nothing but apply Functions, down to adding their results.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function
from torch.autograd.forward_ad import unpack_dual

from torchstiefel import _torch_internals as internals
from torchstiefel._autodiff.registry import library
from torchstiefel._inputs.tracking import has_tangent
from torchstiefel._linalg.precision import full_precision
from torchstiefel._polar import choice, operators
from torchstiefel._polar.by_products import Roots
from torchstiefel._polar.decomposition import Factors
from torchstiefel._polar.derivative import higher_derivative
from torchstiefel._polar.operators import Outputs
from torchstiefel._torch_internals import under_torch_func

Factoriser = Callable[[Tensor, bool], Outputs]


def differentiable_polar(M: Tensor, rotation: bool, least_scale: float) -> Tensor:
    """The polar factor of M, (*, m, k) with m ≥ k, with its derivatives attached.

    The derivative grows as 1/‖M‖. To bound it, an item whose entries are all below `least_scale`
    gets the derivative that it would have if scaled up to that size.
    """
    if not rotation and _is_plain(M) and (roots := choice.factorise_lone(M)) is not None:
        return _LonePolar.apply(M, least_scale, roots)
    Q, *_ = _Polar.apply(_as_batch(M), rotation, least_scale, operators.factorise)
    return Q.reshape(M.shape)


class _LonePolar(Function):
    """Attaches derivatives to the CPU kernel's result for a single matrix, in plain autograd.

    This fast path avoids the dispatch of operators, the binding of arguments and the reshaping in
    `_Polar`, which together take longer than an SVD of a small matrix.
    """

    @staticmethod
    def forward(ctx: Any, M: Tensor, least_scale: float, roots: Roots) -> Tensor:
        Q, pair, least, scale = roots
        ctx.save_for_backward(
            M, Q, pair, least, scale.clamp_(least_scale) if least_scale else scale
        )
        return Q

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor, None, None]:
        M, Q, *others = ctx.saved_tensors
        if _is_plain(G) and not torch.is_grad_enabled():
            return choice.lone_derivative(Roots(Q, *others), G), None, None
        change = _Derivative.apply(_as_batch(M), _as_batch(Q.detach()), *others, _as_batch(G))
        return change.reshape(G.shape), None, None


def _is_plain(X: Tensor) -> bool:
    """Whether no tracer, transform, dispatch mode, subclass or tangent is involved with X."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or under_torch_func()
        or internals.count_dispatch_modes()
        or type(X) not in (Tensor, torch.nn.Parameter)
        or torch.overrides.has_torch_function((X,))
        or not internals.has_storage(X)  # as in autograd.grad(is_grads_batched=True)
        or has_tangent(X)
    )


def _as_batch(X: Tensor) -> Tensor:
    *batch, m, k = X.shape
    return X.reshape(math.prod(batch), m, k)


class _Polar(Function):
    """Maps M to the four outputs of a polar operator, of which only Q is differentiable."""

    @staticmethod
    def forward(M: Tensor, rotation: bool, least_scale: float, factorise: Factoriser) -> Outputs:
        Q, second, third, scale = factorise(M, rotation)
        return Q, second, third, scale.clamp(min=least_scale) if least_scale else scale

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
        (M, *_), (Q, *others) = inputs, output
        ctx.mark_non_differentiable(*others)
        _save(ctx, M, Q, *others)

    @staticmethod
    def backward(ctx: Any, G: Tensor | None, *unused: Any) -> tuple[Tensor | None, ...]:
        return None if G is None else _Derivative.apply(*ctx.saved_tensors, G), None, None, None

    @staticmethod
    def jvp(ctx: Any, dM: Tensor, *unused: Any) -> tuple[Tensor | None, ...]:
        return _Derivative.apply(*ctx.saved_tensors, dM), None, None, None

    @staticmethod
    def vmap(info: Any, dims: Sequence[int | None], M: Tensor, *options: Any) -> Any:
        (stacked,) = _stack(info.batch_size, dims[:1], [M])
        outputs = _Polar.apply(stacked.flatten(0, 1), *options)
        return tuple(output.unflatten(0, stacked.shape[:2]) for output in outputs), (0, 0, 0, 0)


class _Derivative(Function):
    """Maps (M, *factors, *directions) to the mixed derivative of Q along the directions.

    The factors are treated as constants that save work, and all dependence on the point is
    attributed to M. The map is symmetric and linear in each direction, so its own derivatives are
    this Function again.
    """

    @staticmethod
    def forward(*inputs: Tensor) -> Tensor:
        _, Q, second, third, scale, *directions = inputs
        first = partial(operators.first_derivative, Q, second, third)
        if len(directions) == 1:
            return first(scale, *directions)
        with full_precision(Q.device):
            H = operators.hermitian_factor(Q, second, third, scale)
            at_unit_scale = partial(first, torch.ones_like(scale))
            return higher_derivative(Q, H, scale, directions, at_unit_scale)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        _save(ctx, *inputs)

    @staticmethod
    def backward(ctx: Any, G: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        return tuple(
            _vary(saved, place, G) if needed and G is not None else None
            for place, needed in enumerate(ctx.needs_input_grad)
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        saved = ctx.saved_tensors
        terms = [_vary(saved, place, t) for place, t in enumerate(tangents) if t is not None]
        return _add(terms)

    @staticmethod
    def vmap(info: Any, dims: Sequence[int | None], *inputs: Tensor) -> tuple[Tensor, int]:
        stacked = _stack(info.batch_size, dims, inputs)
        result = _Derivative.apply(*(X.flatten(0, 1) for X in stacked))
        return result.unflatten(0, stacked[0].shape[:2]), 0


class _Sum(Function):
    """Addition of two or more tensors of one shape, safe inside a `jvp` rule."""

    @staticmethod
    def forward(*terms: Tensor) -> Tensor:
        return sum(terms[1:], terms[0])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor, ...]:
        return (G,) * len(ctx.needs_input_grad)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _add(tangents)

    @staticmethod
    def vmap(info: Any, dims: Sequence[int | None], *terms: Tensor) -> tuple[Tensor, int]:
        return _add(_stack(info.batch_size, dims, terms)), 0


def _save(ctx: Any, *tensors: Tensor) -> None:
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def _vary(inputs: tuple[Tensor, ...], place: int, change: Tensor) -> Tensor | None:
    """The derivative of `_Derivative` with respect to inputs[place], in the direction `change`.

    A change of M adds a direction, a change of a direction replaces it, and the factors have none.
    """
    if place == 0:
        return _Derivative.apply(*inputs, change)
    if place <= len(Factors._fields):
        return None
    return _Derivative.apply(*inputs[:place], change, *inputs[place + 1 :])


def _add(terms: Sequence[Tensor | None]) -> Tensor:
    present = [term for term in terms if term is not None]
    return present[0] if len(present) == 1 else _Sum.apply(*present)


def _stack(size: int, dims: Sequence[int | None], tensors: Sequence[Tensor]) -> list[Tensor]:
    """The tensors with the mapped dimension first, added where they lack it."""
    return [
        X.expand(size, *X.shape) if dim is None else X.movedim(dim, 0)
        for X, dim in zip(tensors, dims, strict=True)
    ]


def _operator_autograd(operator: Factoriser, M: Tensor, rotation: bool) -> Outputs:
    """The autograd rule for a direct call of the operator, as an exported program makes."""
    # torch.library.register_autograd would silently drop forward-mode tangents.
    if (M.requires_grad and torch.is_grad_enabled()) or unpack_dual(M).tangent is not None:
        return _Polar.apply(M, rotation, 0.0, operator)
    with internals.below_autograd():
        return operator(M, rotation)


for _operator in (operators.POLAR, operators.LARGE_POLAR):
    library.impl(_operator, partial(_operator_autograd, _operator), "Autograd")
