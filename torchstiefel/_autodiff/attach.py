"""Give finished values their derivatives, at no more cost than the orders that are asked for."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchstiefel._autodiff.implicit import check_not_batched
from torchstiefel._inputs.tracking import has_tangent, is_tracked, under_torch_func
from torchstiefel._linalg.precision import full_precision

# (order, *data) ↦ for each value, zeros that have its derivatives up to that order.
Changes = Callable[..., Sequence[Tensor]]
# (data, the values' gradients, which of the data want one) ↦ the data's gradients, or None.
Quick = Callable[[Sequence[Tensor], Sequence[Any], Sequence[bool]], Sequence[Any] | None]

# Autograd does not say how often it will differentiate. Gradient penalties, meta-learning and
# products with a Hessian need this order.
_AUTOGRAD_ORDER = 2
_BEYOND_AUTOGRAD = (
    "autograd has first and second derivatives through a solver call; "
    "for a higher order, nest the transforms of torch.func"
)


def attach(
    values: Sequence[Tensor], changes: Changes, data: Sequence[Tensor], quick: Quick | None = None
) -> Sequence[Tensor]:
    """The values as functions of the data. `quick` may stand in for an ordinary backward."""
    if under_torch_func() or any(map(has_tangent, data)):
        order = _order(data)
        return added(values, _limited(changes, order, data)) if order else values
    return _Deferred.apply(_Recipe(values, changes, quick), *data) if is_tracked(*data) else values


def added(values: Sequence[Tensor], zeros: Sequence[Tensor]) -> list[Tensor]:
    return [X + zero.to(X.dtype) for X, zero in zip(values, zeros, strict=True)]


def limit(order: int, message: str, *data: Tensor) -> Tensor:
    """A zero whose derivatives in the data raise beyond this order, where others would be wrong."""
    return _Limit.apply(sum(X.sum().real for X in data), order, message)


def _limited(changes: Changes, order: int, data: Sequence[Tensor]) -> list[Tensor]:
    guard = limit(order, _BEYOND_AUTOGRAD, *data)
    with full_precision(data[0].device):
        return [zero + guard for zero in changes(order, *data)]


def _order(data: Sequence[Tensor]) -> int:
    """How many derivatives the transforms and the autograd around them can take."""
    order, probe = 0, torch.empty(0, device="cpu")  # each that differentiates wraps a new tensor
    while (inner := torch.func.debug_unwrap(probe, recurse=False)) is not probe:
        order, probe = order + 1, inner
    plain = [torch.func.debug_unwrap(X) for X in data]
    order += any(map(has_tangent, plain))
    if torch.is_grad_enabled() and any(X.requires_grad for X in plain):
        return max(order + 1, _AUTOGRAD_ORDER)
    return order


class _Recipe:
    """Kept out of autograd's sight."""

    def __init__(self, values: Sequence[Tensor], changes: Changes, quick: Quick | None) -> None:
        self.values, self.changes, self.quick = values, changes, quick


class _Deferred(torch.autograd.Function):
    """It builds the graph in backward, which knows whether it will itself be differentiated."""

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
    """Whether a kernel can read it, and would lose nothing."""
    return type(g) is Tensor and not (under_torch_func() or has_tangent(g))


class _Limit(torch.autograd.Function):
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
