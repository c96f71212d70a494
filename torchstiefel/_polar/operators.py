"""The polar decomposition and its first derivative, registered as torch operators for `project`.

Each is a single node to torch.compile and torch.export, and its implementation sees only plain
tensors, so it is free to branch on their values.

There are two decompositions, each with its derivative: `polar` returns `Factors`, and `large_polar`
returns `Roots`. Both results are four tensors with Q first and the scale last, so callers can pass
them on unexamined. Only the functions here tell them apart.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstiefel._autodiff.registry import register
from torchstiefel._polar import by_products, choice, derivative
from torchstiefel._polar.by_products import Roots
from torchstiefel._polar.decomposition import Factors

Outputs = tuple[Tensor, Tensor, Tensor, Tensor]


def factorise(M: Tensor, rotation: bool) -> Outputs:
    """The polar decomposition of M, (count, m, k) with m ≥ k, in contiguous tensors."""
    # If an exported program has a dynamic size, comparing it with the limit would restrict the
    # program to one side of that limit.
    is_open = torch.compiler.is_exporting() and not isinstance(M.shape[1] * M.shape[2], int)
    return (LARGE_POLAR if not is_open and choice.is_large(M) else POLAR)(M, rotation)


def first_derivative(Q: Tensor, second: Tensor, third: Tensor, scale: Tensor, G: Tensor) -> Tensor:
    """The derivative of Q in the direction G, as a contiguous tensor.

    The map is self-adjoint, so this is also the gradient for M if G is the gradient for Q.
    """
    return (_LARGE_DERIVATIVE if _are_roots(second) else _DERIVATIVE)(Q, second, third, scale, G)


def hermitian_factor(*outputs: Tensor) -> Tensor:
    """The H of M = scale · QH."""
    if _are_roots(outputs[1]):
        return by_products.hermitian_factor(Roots(*outputs))
    return derivative.hermitian_factor(Factors(*outputs))


def _are_roots(second: Tensor) -> bool:
    return second.ndim == 4


def _factoriser(function: Callable[[Tensor, bool], Outputs]) -> Callable[..., Any]:
    def kernel(M: Tensor, rotation: bool) -> tuple[Tensor, ...]:
        return tuple(output.contiguous() for output in function(M, rotation))

    return kernel


def _differentiator(function: Callable[[Any, Tensor], Tensor], kind: type) -> Callable[..., Any]:
    def kernel(*inputs: Tensor) -> Tensor:
        *outputs, G = inputs
        return function(kind(*outputs), G.contiguous()).contiguous()

    return kernel


def _factors_like(M: Tensor, rotation: bool) -> Outputs:
    count, _, k = M.shape
    real = M.real.dtype
    s, scale = M.new_empty(count, k, 1, dtype=real), M.new_empty(count, 1, 1, dtype=real)
    return M.new_empty(M.shape), M.new_empty(count, k, k), s, scale


def _roots_like(M: Tensor, rotation: bool) -> Outputs:
    (count, _, k), (Q, _, _, scale) = M.shape, _factors_like(M, rotation)
    return Q, M.new_empty(count, 2, k, k), torch.empty_like(scale, device="cpu"), scale


def _change_like(*inputs: Tensor) -> Tensor:
    return inputs[-1].new_empty(inputs[-1].shape)


# Exported programs store these names and schemas, so they must not change.
POLAR = register(
    "polar(Tensor M, bool rotation) -> (Tensor, Tensor, Tensor, Tensor)",
    _factoriser(choice.factorise),
    _factors_like,
)
_DERIVATIVE = register(
    "polar_derivative(Tensor Q, Tensor V, Tensor s, Tensor scale, Tensor G) -> Tensor",
    _differentiator(choice.first_derivative, Factors),
    _change_like,
)
LARGE_POLAR = register(
    "large_polar(Tensor M, bool rotation) -> (Tensor, Tensor, Tensor, Tensor)",
    _factoriser(choice.factorise_large),
    _roots_like,
)
_LARGE_DERIVATIVE = register(
    "large_polar_derivative(Tensor Q, Tensor pair, Tensor least, Tensor scale, Tensor G) -> Tensor",
    _differentiator(choice.large_derivative, Roots),
    _change_like,
)
