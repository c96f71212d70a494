"""Whether a solver call runs at once, or as an operator for a tracer or a transform to see."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchstiefel._api.operators import OPTIONS, SOLVE, run, with_derivatives
from torchstiefel._api.result import Result, differentiable, from_tensors, with_differentiable
from torchstiefel._autodiff.registry import mapped_first
from torchstiefel._inputs.arrays import is_dense
from torchstiefel._inputs.tracking import check_unmapped, is_recorded, is_tracked, under_torch_func
from torchstiefel._solvers.options import Options

_T = TypeVar("_T")


def dispatch(
    call: str, X: Any, Y: Any, weights: Any, rotation: bool, scale: bool, options: Options
) -> Result:
    """As `run`."""
    is_compiling = torch.compiler.is_compiling()
    if not (is_compiling or under_torch_func() or (not options.is_fixed and is_recorded(Y))):
        return run(call, X, Y, weights, rotation, scale, options)
    data = [X, Y] if weights is None else [X, Y, weights]
    if all(map(is_dense, data)) and X.ndim >= 2 and Y.ndim >= 2:
        is_direct = rotation or scale or X.shape[-1] < Y.shape[-1]
        # An exported program can have derivatives only from the operator's own rule.
        needs_rule = torch.compiler.is_exporting() and is_tracked(*data)
        if options.is_fixed and is_compiling and not (is_direct or needs_rule):
            return _unrolled(call, data, options)
        if _suits_operator(options, data):
            return _by_operator(call, X, Y, weights, rotation, scale, options)
    return at_once(run, options, call, X, Y, weights, rotation, scale, options)


def _unrolled(call: str, data: list[Tensor], options: Options) -> Result:
    """Fixed steps are traced one by one, for a compiler to fuse and a CUDA graph to hold."""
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
    """A call that cannot be an operator. Unless it can be traced whole, it breaks a graph once."""
    if torch.compiler.is_dynamo_compiling() and not options.is_fixed:
        return outside_graph(function, *arguments)
    if under_torch_func() and not options.is_fixed:
        check_unmapped((*arguments, options.init))
    return function(*arguments)


def as_batch(function: Callable[..., _T], *matrices: Any) -> _T:
    """A call without derivatives, for which a dimension that vmap maps becomes one of the batch."""
    if not under_torch_func():
        return function(*matrices)
    if all(X is None or (is_dense(X) and X.ndim >= 2) for X in matrices):
        return _AsBatch.apply(function, *(None if X is None else X.detach() for X in matrices))[0]
    check_unmapped(matrices)
    return function(*matrices)


class _AsBatch(torch.autograd.Function):
    """Its forward runs beneath all transforms, and so may branch on values."""

    @staticmethod
    def forward(function: Callable[..., Any], *matrices: Tensor | None) -> list[Any]:
        return [function(*matrices)]  # or autograd would make a plain tuple of a certificate

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], function: Any, *matrices: Any) -> tuple[Any, int]:
        return _AsBatch.apply(function, *mapped_first(info.batch_size, dims[1:], matrices)), 0


def outside_graph(function: Callable[..., _T], *arguments: Any) -> _T:
    """A call that breaks a compiled graph once, and is not traced."""
    if torch.compiler.is_dynamo_compiling():
        from torchstiefel._api.operators_dynamo import untraced

        return untraced(function, *arguments)
    if torch.compiler.is_exporting():
        raise NotImplementedError(
            "orthogonal_iteration, certify and Moments cannot be exported, as they branch on "
            "values; export solve_qpsm or a fit, with certify=True for a certificate"
        )
    return function(*arguments)


def _suits_operator(options: Options, data: list[Tensor]) -> bool:
    others = options.alpha, options.tau, options.generator
    init, has_weights = options.init, len(data) == 2 or data[2].ndim >= 1
    has_init = init is None or (is_dense(init) and init.ndim >= 2)
    return has_init and has_weights and not options.history and all(x is None for x in others)


def _by_operator(
    call: str, X: Tensor, Y: Tensor, weights: Any, rotation: bool, scale: bool, options: Options
) -> Result:
    init = None if options.init is None else options.init.detach()
    settings = replace(options, tol=None if options.tol is None else float(options.tol))
    rest = [
        settings.progress.is_shown if name == "progress" else getattr(settings, name)
        for name in OPTIONS
    ]
    outputs = SOLVE(Y, X, weights, init, call, rotation, scale, *rest)
    return from_tensors(outputs, has_bias=call == "olsr", has_scale=scale)
