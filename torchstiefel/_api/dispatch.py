"""Decide whether a solver call runs eagerly or as a custom operator.

The solvers branch on tensor values, which compilers, tracers and torch.func transforms cannot
follow. Under those, a call on dense tensors becomes the single operator in operators.py. There are
two exceptions. The fixed-step mode (`tol=0` with a `max_iter`) does not branch if `check_errors` is
off, so a compiler can trace its steps. And a call that the operator's schema cannot express runs
eagerly.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchstiefel._api.operators import QPSM, SOLVE, as_arguments, run, with_derivatives
from torchstiefel._api.result import (
    Result,
    differentiable,
    from_tensors,
    narrowed,
    with_differentiable,
    with_total,
)
from torchstiefel._autodiff.registry import mapped_first
from torchstiefel._inputs.arrays import is_dense
from torchstiefel._inputs.tracking import check_unmapped, is_recorded, is_tracked
from torchstiefel._solvers.options import Options
from torchstiefel._torch_internals import under_torch_func

_T = TypeVar("_T")


def dispatch(
    call: str, X: Any, Y: Any, weights: Any, rotation: bool, scale: bool, options: Options
) -> Result:
    """Carry out `run` by a suitable route, and return the result in the caller's type."""
    return narrowed(_routed(call, X, Y, weights, rotation, scale, options))


def _routed(
    call: str, X: Any, Y: Any, weights: Any, rotation: bool, scale: bool, options: Options
) -> Result:
    is_compiling = torch.compiler.is_compiling()
    if not (is_compiling or under_torch_func() or (not options.is_fixed and is_recorded(Y))):
        return run(call, X, Y, weights, rotation, scale, options)
    data = [X, Y] if weights is None else [X, Y, weights]
    if all(map(is_dense, data)) and X.ndim >= 2 and Y.ndim >= 2:
        is_direct = rotation or scale or X.shape[-1] < Y.shape[-1]
        # An exported program can have derivatives only from the operator's own rule.
        needs_rule = torch.compiler.is_exporting() and is_tracked(*data)
        can_unroll = options.is_fixed and not (options.check_errors or is_direct or needs_rule)
        if is_compiling and can_unroll:
            result = _unrolled(call, data, options)
        elif _suits_operator(options, data):
            result = _by_operator(call, X, Y, weights, rotation, scale, options)
        else:
            return at_once(run, options, call, X, Y, weights, rotation, scale, options)
        if call == QPSM:
            return result
        return with_total(result, None if weights is None else weights.to(Y.device), Y.shape[-2])
    return at_once(run, options, call, X, Y, weights, rotation, scale, options)


def _unrolled(call: str, data: list[Tensor], options: Options) -> Result:
    """Trace the fixed steps one by one, for a compiler to fuse or a CUDA graph to capture."""
    X, Y, *weights = (part.detach() for part in data)
    result = run(call, X, Y, weights[0] if weights else None, False, False, options)
    if not (under_torch_func() or is_tracked(*data)):
        return result
    if torch.compiler.is_dynamo_compiling():
        # Dynamo really runs an import that it meets while tracing.
        import torchstiefel._api.operators_dynamo  # noqa: F401
    flags = False, False, False, options.check_errors
    values = with_derivatives(differentiable(result), result.status, data, call, *flags)
    return with_differentiable(result, values)


def at_once(function: Callable[..., Result], options: Options, *arguments: Any) -> Result:
    """Run eagerly a call that cannot be expressed as the operator.

    Under torch.compile this causes one graph break, except in the fixed-step mode, which is traced.
    """
    if torch.compiler.is_dynamo_compiling() and not options.is_fixed:
        return outside_graph(function, *arguments)
    if under_torch_func() and not options.is_fixed:
        check_unmapped((*arguments, options.init))
    return function(*arguments)


def as_batch(function: Callable[..., _T], *matrices: Any) -> _T:
    """Call `function` without derivatives, turning any dimension of vmap into a batch dimension."""
    if not under_torch_func():
        return function(*matrices)
    if all(X is None or (is_dense(X) and X.ndim >= 2) for X in matrices):
        return _AsBatch.apply(function, *(None if X is None else X.detach() for X in matrices))[0]
    check_unmapped(matrices)
    return function(*matrices)


class _AsBatch(torch.autograd.Function):
    """Runs a function beneath all torch.func transforms, where it may branch on values."""

    @staticmethod
    def forward(function: Callable[..., Any], *matrices: Tensor | None) -> list[Any]:
        return [function(*matrices)]  # in a list, or autograd makes a Certificate a plain tuple

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], function: Any, *matrices: Any) -> tuple[Any, int]:
        return _AsBatch.apply(function, *mapped_first(info.batch_size, dims[1:], matrices)), 0


def outside_graph(function: Callable[..., _T], *arguments: Any) -> _T:
    """Call `function` without tracing it, at the cost of one graph break under torch.compile."""
    if torch.compiler.is_dynamo_compiling():
        from torchstiefel._api.operators_dynamo import untraced

        return untraced(function, *arguments)
    if torch.compiler.is_exporting():
        raise NotImplementedError(
            "orthogonal_iteration, certify, Moments and generalized_procrustes cannot be exported, "
            "as they branch on values; export solve_qpsm or a fit, with certify=True for a proof"
        )
    return function(*arguments)


def _suits_operator(options: Options, data: list[Tensor]) -> bool:
    """Whether the operator's schema can express these options and weights."""
    others = options.alpha, options.tau, options.generator
    init, has_weights = options.init, len(data) == 2 or data[2].ndim >= 1
    has_init = init is None or (is_dense(init) and init.ndim >= 2)
    return has_init and has_weights and not options.history and all(x is None for x in others)


def _by_operator(
    call: str, X: Tensor, Y: Tensor, weights: Any, rotation: bool, scale: bool, options: Options
) -> Result:
    init = None if options.init is None else options.init.detach()
    outputs = SOLVE(Y, X, weights, init, call, rotation, scale, *as_arguments(options))
    return from_tensors(outputs, has_bias=call == "olsr", has_scale=scale)
