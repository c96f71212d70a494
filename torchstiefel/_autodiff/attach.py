"""Attach derivatives to values that were computed outside autograd.

The caller supplies a function that builds "changes": zero-valued tensors with the derivatives of
the values, up to a given order. Each order costs more, so only those that can be asked for are
built. Under torch.func or in forward mode the order is known in advance. Under ordinary autograd
the work is deferred to the backward pass. A derivative of a higher order than was built would be
wrong, so it raises an error.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchstiefel._autodiff.implicit import check_not_batched
from torchstiefel._inputs.tracking import has_tangent, is_tracked
from torchstiefel._linalg.precision import full_precision
from torchstiefel._torch_internals import under_torch_func

# Maps (order, *data) to one zero-valued tensor per value, with its derivatives up to that order.
Changes = Callable[..., Sequence[Tensor]]
# A first-order backward pass that builds no graph. It maps (data, gradients of the values, flags
# for the data that need a gradient) to the gradients of the data, or to None if it does not apply.
Quick = Callable[[Sequence[Tensor], Sequence[Any], Sequence[bool]], Sequence[Any] | None]

# Autograd does not say in advance how often it will differentiate. Gradient penalties,
# meta-learning and Hessian-vector products need second order, so that is what it gets.
_AUTOGRAD_ORDER = 2
_BEYOND_AUTOGRAD = (
    "autograd has first and second derivatives through a solver call; "
    "for a higher order, nest the transforms of torch.func"
)


def attach(
    values: Sequence[Tensor], changes: Changes, data: Sequence[Tensor], quick: Quick | None = None
) -> Sequence[Tensor]:
    """Return the values as differentiable functions of `data`.

    If `quick` is given, it is tried first in a backward pass that is not itself differentiated.
    """
    if under_torch_func() or any(map(has_tangent, data)):
        order = _order(data)
        return added(values, _limited(changes, order, data)) if order else values
    return _Deferred.apply(_Recipe(values, changes, quick), *data) if is_tracked(*data) else values


def added(values: Sequence[Tensor], zeros: Sequence[Tensor]) -> list[Tensor]:
    return [X + zero.to(X.dtype) for X, zero in zip(values, zeros, strict=True)]


def limit(order: int, message: str, *data: Tensor) -> Tensor:
    """Return a scalar zero that raises when differentiated in `data` more than `order` times.

    It is added to changes whose higher derivatives would otherwise be silently wrong.
    """
    return _Limit.apply(sum(X.sum().real for X in data), order, message)


def _limited(changes: Changes, order: int, data: Sequence[Tensor]) -> list[Tensor]:
    guard = limit(order, _BEYOND_AUTOGRAD, *data)
    with full_precision(data[0].device):
        return [zero + guard for zero in changes(order, *data)]


def _order(data: Sequence[Tensor]) -> int:
    """Count the derivatives that the active transforms, and autograd around them, can take."""
    # Each transform that differentiates puts one wrapper around a newly created tensor.
    order, probe = 0, torch.empty(0, device="cpu")
    while (inner := torch.func.debug_unwrap(probe, recurse=False)) is not probe:
        order, probe = order + 1, inner
    plain = [torch.func.debug_unwrap(X) for X in data]
    order += any(map(has_tangent, plain))
    if torch.is_grad_enabled() and any(X.requires_grad for X in plain):
        return max(order + 1, _AUTOGRAD_ORDER)
    return order


class _Recipe:
    """Holds the arguments of `_Deferred` that autograd must not treat as inputs."""

    def __init__(self, values: Sequence[Tensor], changes: Changes, quick: Quick | None) -> None:
        self.values, self.changes, self.quick = values, changes, quick


class _Deferred(torch.autograd.Function):
    """Returns copies of the values, and builds the graph of their changes only in backward.

    Only then is it known whether the backward pass will itself be differentiated.
    """

    @staticmethod
    def forward(ctx: Any, recipe: _Recipe, *data: Tensor) -> tuple[Tensor, ...]:
        ctx.changes, ctx.quick = recipe.changes, recipe.quick
        ctx.save_for_backward(*(X.clone() if X.is_inference() else X for X in data))
        ctx.set_materialize_grads(False)
        return tuple(X.clone() for X in recipe.values)

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        data, wanted, goes_on = ctx.saved_tensors, ctx.needs_input_grad[1:], torch.is_grad_enabled()
        present = [g for g in given if g is not None]
        for g in present:
            check_not_batched(g)
        if ctx.quick is not None and not goes_on and all(map(_is_plain, present)):
            with full_precision(data[0].device):
                found = ctx.quick(data, given, wanted)
            if found is not None:
                return None, *found
        with torch.inference_mode(False), torch.enable_grad(), full_precision(data[0].device):
            # Views, so that autograd keeps the data apart even if one was made from another.
            data = [X.view_as(X) for X in data]
            zeros = (
                _limited(ctx.changes, _AUTOGRAD_ORDER, data) if goes_on else ctx.changes(1, *data)
            )
            outputs = [X.to(g.dtype) for X, g in zip(zeros, given, strict=True) if g is not None]
            inputs = [X for X, is_wanted in zip(data, wanted, strict=True) if is_wanted]
            found = list(
                torch.autograd.grad(
                    outputs, inputs, present, create_graph=goes_on, allow_unused=True
                )
            )
        return None, *(found.pop(0) if is_wanted else None for is_wanted in wanted)


def _is_plain(g: Tensor) -> bool:
    """Whether a kernel can read g: it is a plain tensor, with no tangent or transform to lose."""
    return type(g) is Tensor and not (under_torch_func() or has_tangent(g))


class _Limit(torch.autograd.Function):
    """A zero whose derivative is a `_Limit` of one order less. At order 0, that raises."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, order: int, message: str) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        x, ctx.order, ctx.message = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Tensor:
        if ctx.order == 0:
            raise NotImplementedError(ctx.message)
        return _Limit.apply(*ctx.saved_tensors, ctx.order - 1, ctx.message)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor, None, None]:
        return _Limit.jvp(ctx), None, None
