"""The solver calls as one PyTorch custom operator, `torchstiefel::solve`.

Compilers and exporters record the operator as a single node. This module gives its implementation,
the shapes of its outputs, and its rules for autograd, torch.func and vmap. Its argument `call`
names the public function. `solve_values` is the same without derivatives, and `qpsm_minimum` and
`qpsm_response` are the numerical steps of the derivatives, from _autodiff/response.py.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchstiefel import _torch_internals as internals
from torchstiefel._api.options import checked_options
from torchstiefel._api.qpsm_input import accept, shapes_of
from torchstiefel._api.result import Result, narrowed, to_tensors
from torchstiefel._api.run_least_squares import fit_data
from torchstiefel._api.run_qpsm import solve_problem
from torchstiefel._autodiff import quadratic
from torchstiefel._autodiff.attach import attach
from torchstiefel._autodiff.implicit import Point, located
from torchstiefel._autodiff.registry import library, mapped_first, register, register_map
from torchstiefel._autodiff.response import Response
from torchstiefel._inputs.arrays import as_tensors
from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._inputs.shapes import check_rotatable
from torchstiefel._inputs.tracking import is_tracked
from torchstiefel._least_squares import derivatives
from torchstiefel._least_squares.fit import has_closed_form
from torchstiefel._least_squares.model import FitModel
from torchstiefel._least_squares.rows import Rows
from torchstiefel._linalg.precision import real_dtype, working_dtype
from torchstiefel._manifold.solution import Status
from torchstiefel._solvers.options import THOROUGH, Options

# What each least-squares call names its two data arguments, for error messages.
NAMES = {"procrustes": ("E", "G"), "olsr": ("X", "Y"), "lsqe": ("E", "g")}
QPSM = "solve_qpsm"
# The options that follow `scale` in the schema, and the flags after them that are false by default.
OPTIONS = ("method", "tol", "max_iter", "restarts", "progress", "check_errors", "certify")
_FLAGS = ("thorough", "wide_objective")


def run(
    call: str, X: Any, Y: Any, weights: Any, rotation: bool, scale: bool, options: Options
) -> Result:
    """Carry out the named call eagerly. For `solve_qpsm`, X and Y are A and B."""
    if call == QPSM:
        return solve_problem(X, Y, rotation, options)
    return fit_data(X, Y, weights, NAMES[call], FitModel(call == "olsr", rotation, scale), options)


def with_derivatives(
    values: Sequence[Tensor],
    status: Tensor,
    data: Sequence[Tensor],
    call: str,
    rotation: bool,
    scale: bool,
    is_closed: bool,
    check_errors: bool,
) -> list[Tensor]:
    """Attach derivatives in the dense `data` to W, the objective, and any bias and scale.

    All work that depends on values is inside operators, so any tracer can follow this function.
    """
    invalid = None if check_errors else (status == int(Status.NON_FINITE))[..., None, None]
    W, last = values[0].detach(), values[-1].detach()

    def of_qpsm(order: int, A: Tensor, B: Tensor) -> list[Tensor]:
        at, known = zero_non_finite(W).to(working_dtype(W.dtype)), (A.detach(), B.detach())
        at = located(_MINIMUM, at, *known)
        point = Point(at, _RESPONSE, (at, *known))
        return quadratic.changes(point, invalid, order, quadratic.dense_product(A, invalid), B)

    def of_fit(order: int, X: Tensor, Y: Tensor, weights: Tensor | None = None) -> list[Tensor]:
        model = FitModel(call == "olsr", rotation, scale)
        answer = derivatives.Answer(model, is_closed, W, last if scale else None, invalid)
        return derivatives.changes(answer, Rows.of(X, Y, weights, NAMES[call], False), order)

    return list(attach(values, of_qpsm if call == QPSM else of_fit, data))


def _is_set(rest: Sequence[Any], flag: str) -> bool:
    """Read one of `_FLAGS`. The dispatcher omits trailing arguments that have their defaults."""
    return dict(zip(_FLAGS, rest[len(OPTIONS) :], strict=False)).get(flag, False)


def _options(init: Tensor | None, rest: Sequence[Any]) -> Options:
    given = dict(zip(OPTIONS, rest, strict=False))
    if _is_set(rest, "thorough"):
        given["certify"] = THOROUGH
    return checked_options(init=init, **given)


def as_arguments(options: Options) -> list[Any]:
    """Convert the options to the operator's arguments that follow `scale`."""
    plain = {
        "tol": None if options.tol is None else float(options.tol),
        "progress": options.progress.is_shown,
        "certify": bool(options.certify),
    }
    values = [plain[name] if name in plain else getattr(options, name) for name in OPTIONS]
    return [*values, options.certify == THOROUGH, True]


def _kernel(
    Y: Tensor,
    X: Tensor,
    weights: Any,
    init: Any,
    call: str,
    rotation: bool,
    scale: bool,
    *rest: Any,
) -> list[Tensor]:
    with torch.no_grad(), internals.forward_mode(False):
        X, Y, weights = X.detach(), Y.detach(), None if weights is None else weights.detach()
        result = run(call, X, Y, weights, rotation, scale, _options(init, rest))
        result = result if _is_set(rest, "wide_objective") else narrowed(result)
    # Outputs may share no memory, and must have the strides that `_shapes` gives them.
    return [Z.clone(memory_format=torch.contiguous_format) for Z in to_tensors(result)]


def _shapes(
    Y: Tensor,
    X: Tensor,
    weights: Any,
    init: Any,
    call: str,
    rotation: bool,
    scale: bool,
    *rest: Any,
) -> list[Tensor]:
    """The fake implementation, which returns empty outputs in the order of `to_tensors`."""
    if call == QPSM:
        _, dtype = as_tensors(A=X, B=Y)
        batch = shapes_of(X, Y)
    else:
        rows = Rows.of(X, Y, weights, NAMES[call], allow_sync=False)
        batch, dtype = rows.batch, rows.dtype
    m, k, real = X.shape[-1], Y.shape[-1], real_dtype(dtype)
    if rotation:
        check_rotatable(m, k, dtype.is_complex)
    value = working_dtype(real) if call != QPSM and _is_set(rest, "wide_objective") else real
    outputs: list[tuple[tuple[int, ...], torch.dtype]] = [((m, k), dtype), ((), value)]
    outputs += [((k,), dtype)] * (call == "olsr") + [((), real)] * scale
    outputs += [((), real), ((), torch.int64), ((), torch.int64)]
    outputs += [((), torch.bool), ((), real), ((), torch.bool)] * bool(_options(init, rest).certify)
    return [Y.new_empty((*batch, *shape), dtype=kind) for shape, kind in outputs]


def _under_autograd(*arguments: Any) -> list[Tensor]:
    """The operator's autograd rule. An exported program holds only the operator, so needs it."""
    with internals.below_autograd():
        outputs = SOLVE(*arguments)
    return _attached(outputs, arguments) if is_tracked(*arguments[:3]) else outputs


def _under_torch_func(*arguments: Any) -> list[Tensor]:
    """The rule for torch.func. It runs before any transform, where a Function must be applied."""
    plain = (Z.detach() if isinstance(Z, Tensor) else Z for Z in arguments)
    return _attached(_VALUES(*plain), arguments)


def _attached(outputs: list[Tensor], arguments: Sequence[Any]) -> list[Tensor]:
    Y, X, weights, init, call, rotation, scale, *rest = arguments
    data = [X, Y] if weights is None else [X, Y, weights]
    options, count = _options(init, rest), 2 + (call == "olsr") + scale
    model = FitModel(call == "olsr", rotation, scale)
    flags = rotation, scale, bool(has_closed_form(X.shape[-1], Y.shape[-1], model, options))
    values = with_derivatives(
        outputs[:count], outputs[count + 2], data, call, *flags, options.check_errors
    )
    return values + outputs[count:]


def _under_vmap(
    info: Any, dims: Sequence[Any], Y: Tensor, X: Tensor, weights: Any, init: Any, *rest: Any
) -> tuple[list[Tensor], list[int]]:
    if weights is not None:  # as a column, with the mapped dimension out of the way
        weights = (weights if dims[2] is None else weights.movedim(dims[2], 0))[..., None]
    places = (*dims[:2], None if dims[2] is None else 0, dims[3])
    Y, X, weights, init = mapped_first(info.batch_size, places, (Y, X, weights, init))
    outputs = _VALUES(Y, X, None if weights is None else weights[..., 0], init, *rest)
    return outputs, [0] * len(outputs)


def _response(like: Tensor, W: Tensor, A: Tensor, B: Tensor) -> Response:
    batch = like.shape[:-2]
    problem, _ = accept(A, B.expand(*batch, -1, -1), raises=False)
    return Response(problem, W.expand(*batch, -1, -1))


# Exported programs store the name `solve` and this schema, so only arguments with defaults may be
# added.
_SCHEMA = (
    "(Tensor Y, Tensor X, Tensor? weights, Tensor? init, str call, bool rotation, bool scale, "
    "str method, float? tol, int? max_iter, int? restarts, bool progress, bool check_errors, "
    "bool certify, bool thorough=False, bool wide_objective=False) -> Tensor[]"
)
SOLVE: Callable[..., list[Tensor]] = register(f"solve{_SCHEMA}", _kernel, _shapes)
library.impl(SOLVE, _under_autograd, "Autograd")
library.impl(SOLVE, _under_torch_func, "FuncTorchDynamicLayerFrontMode")
_VALUES = register(f"solve_values{_SCHEMA}", _kernel, _shapes)
torch.library.register_vmap("torchstiefel::solve_values", _under_vmap, lib=library)
_MINIMUM = register_map(
    "qpsm_minimum(Tensor W, Tensor A, Tensor B)", lambda W, *data: _response(W, W, *data).locate(W)
)
_RESPONSE = register_map(
    "qpsm_response(Tensor g, Tensor W, Tensor A, Tensor B)", lambda g, *rest: _response(g, *rest)(g)
)
