"""Run a case through the package's public calls, and give what they return as NumPy arrays."""

from __future__ import annotations

import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

import torchstiefel as ts
from benchmarks.accuracy import routes
from benchmarks.accuracy.cases import Case

# A rough W for `certify` is this far from a minimum, so that `gap` has a real excess to bound.
_ROUGHNESS = 1e-2
# The restarts of the search for a rival minimum, and of the cases that ask for restarts.
_RESTARTS = 3


@dataclass
class Outcome:
    """`values` has W, any scale and bias, and gradients as "dA" and so on, or in forward mode the
    loss's slope. Each has shape (count, rows, columns), but a shared input's is the first item's.
    """

    values: dict[str, np.ndarray]
    converged: np.ndarray
    warned: np.ndarray  # the items of which differentiating gave a ConvergenceWarning
    is_global: np.ndarray | None
    gap: np.ndarray | None

    @property
    def flagged(self) -> np.ndarray:
        return ~self.converged | self.warned


def run(case: Case) -> Outcome:
    inputs = {name: _tensor(case, X) for name, X in case.inputs.items()}
    if case.shared:
        inputs[case.shared] = inputs[case.shared][0]
    if case.form in ("sparse", "graph"):
        inputs[case.shared] = inputs[case.shared].to_sparse()
    with (
        ts.use_kernel(case.kernel),
        _forced(case.route),
        warnings.catch_warnings(record=True) as caught,
        routes.warnings_of_backward() as named,
    ):
        warnings.simplefilter("always", ts.ConvergenceWarning)
        outputs, gradients = _WAYS[case.way](case, inputs)
    found = {name: _array(X) for name, X in (outputs | gradients).items()}
    converged = found.pop("converged", np.ones(case.count, bool))
    # Forward gives one warning a call, and only if an item has not converged. Any other is
    # backward's. This holds for the transforms too, which run the two passes as one.
    count = sum(issubclass(warning.category, ts.ConvergenceWarning) for warning in caught)
    is_global, gap, _ = (found.pop(name, None) for name in ("is_global", "gap", "objective"))
    warned = np.full(case.count, bool(case.way) and count > (not converged.all()))
    if named and all(len(flags) == case.count for flags in named):  # sets are solved in groups
        warned &= np.any(named, axis=0)
    return Outcome(found, converged, warned, is_global, gap)


def _forced(route: str) -> AbstractContextManager:
    if not route:  # so that the other families run on a checkout with other routes
        return nullcontext()
    from benchmarks.forcing import forced

    return forced(route)


def in_double(case: Case) -> Case:
    """The same call on the same numbers, in double precision."""
    return replace(case, dtype=np.promote_types(case.dtype, np.float64))


def rival(case: Case) -> Case:
    """The package's best try at the global minimum of the same problem."""
    options = case.options & {"rotation", "scale", "orthogonal_to"} | {"restarts"}
    call = "solve_qpsm" if case.call == "certify" else case.call
    form = "dense" if case.form == "Moments" else case.form
    return replace(
        in_double(case), call=call, form=form, options=options, way="", kernel=True, route=""
    )


def _tensor(case: Case, X: np.ndarray) -> Tensor:
    dtype = case.dtype if np.iscomplexobj(X) else np.finfo(case.dtype).dtype
    return torch.from_numpy(X.astype(dtype))


def _array(X: Tensor) -> np.ndarray:
    X = X.detach().to_dense().resolve_conj().numpy()
    return X if X.dtype == bool else X.astype(np.promote_types(X.dtype, np.float64))


def _solve(case: Case, inputs: dict[str, Tensor], start: Tensor) -> dict[str, Tensor]:
    """The call's outputs. It also serves for one item, under vmap."""
    options = dict.fromkeys(("rotation", "scale", "history", "certify"), True)
    options |= {"init": start[..., 0] if case.call == "lsqe" else start, "restarts": _RESTARTS}
    options = {name: value for name, value in options.items() if name in case.options}
    for word, more in (("local", {"restarts": 0}), ("gpi", {"method": "gpi"})):
        options |= more if word in case.options else {}
    if case.call == "project":
        return {"W": ts.project(inputs["M"], **options)}
    if case.call == "certify":
        return _certify(case, inputs["A"], inputs["B"], start)
    if case.call == "orthogonal_iteration":
        form = "polar" if "polar" in case.options else "qr"
        result = ts.orthogonal_iteration(inputs["A"], start.shape[-1], form=form)
    elif case.call == "solve_qpsm":
        result = _quadratic(case, inputs, options)
    else:
        result = _fit(case, inputs, options)
    found = {"W": result.W[..., None] if case.call == "lsqe" else result.W}
    found |= {"objective": result.objective[..., None, None], "converged": result.converged}
    if result.bias is not None:
        found["bias"] = result.bias[..., None, :]
    if result.scale is not None:
        found["scale"] = result.scale[..., None, None]
    if result.certificate is not None:
        found |= {"is_global": result.certificate.is_global, "gap": result.certificate.gap}
    return found


def _certify(case: Case, A: Tensor, B: Tensor, start: Tensor) -> dict[str, Tensor]:
    """Of the local minima that descent reaches from random points, many of which are not global."""
    wide = torch.promote_types(A.dtype, torch.float64)
    W = ts.solve_qpsm(A.to(wide), B.to(wide), init=start.to(wide), restarts=0, tol=1e-12).W
    W = (ts.project(W + _ROUGHNESS * start) if "rough" in case.options else W).to(A.dtype)
    certificate = ts.certify(A, B, W)
    return {"W": W, "is_global": certificate.is_global, "gap": certificate.gap}


def _quadratic(case: Case, inputs: dict[str, Tensor], options: dict) -> ts.Result:
    A = inputs["A"]
    if "preconditioner" in case.options:
        values, vectors = np.linalg.eigh(case.inputs["A"])
        heights = values - values[:, :1] + 1e-3 * np.ptp(values, axis=1, keepdims=True)
        inverse = _tensor(case, vectors / heights[:, None] @ vectors.conj().swapaxes(1, 2))
        options["preconditioner"] = lambda R: inverse @ R
    given = (lambda W: (A + A.mH) / 2 @ W) if case.form == "function" else A
    return ts.solve_qpsm(given, inputs["B"], orthogonal_to=inputs.get("C"), **options)


def _fit(case: Case, inputs: dict[str, Tensor], options: dict) -> ts.Result:
    data = [inputs["X"], inputs["Y"][..., 0] if case.call == "lsqe" else inputs["Y"]]
    data += [inputs["weights"][..., 0]] if "weights" in inputs else []
    if case.form == "Moments":
        chunks = zip(*(part.tensor_split(3, 1) for part in data), strict=True)
        return getattr(ts.Moments(chunks), case.call)(**options)
    if case.lengths is not None:
        data = [[item[:n] for item, n in zip(part, case.lengths, strict=True)] for part in data]
    if case.form == "nested":
        data = [torch.nested.as_nested_tensor(part, layout=torch.jagged) for part in data]
    X, Y, *weights = data
    return getattr(ts, case.call)(X, Y, weights=weights[0] if weights else None, **options)


def _constants(case: Case) -> dict[str, Tensor]:
    given = {"start": case.start, "G": case.loss.G, "Q": case.loss.Q}
    return {name: _tensor(case, X) for name, X in given.items() if X is not None}


def _losses(case: Case, inputs: dict[str, Tensor], constants: dict[str, Tensor]):
    """Each item's loss, and the call's outputs."""
    outputs = _solve(case, inputs, constants["start"])
    losses = (constants["G"].conj() * outputs[case.loss.output]).real.sum((-2, -1))
    if "Q" in constants:
        seen = constants["Q"].mH @ outputs["W"]
        losses = losses + (seen.conj() * seen).real.sum((-2, -1)) / 2
    return losses, outputs


def _without_derivatives(case: Case, inputs: dict[str, Tensor]):
    return _solve(case, inputs, _tensor(case, case.start)), {}


def _by_backward(case: Case, inputs: dict[str, Tensor]):
    for name in case.wanted:
        inputs[name].requires_grad_()
    constants, gradients = _constants(case), {}

    def function(inputs):
        return _losses(case, inputs, constants)

    if case.way == "compile":
        torch.compiler.reset()
        function = torch.compile(function, backend="aot_eager")
    losses, outputs = function(inputs)
    more = {"create_graph": case.way == "create_graph", "retain_graph": case.way != "compile"}
    own = [name for name in case.wanted if name != case.shared]
    found = torch.autograd.grad(losses.sum(), [inputs[name] for name in own], **more)
    gradients = {f"d{name}": g for name, g in zip(own, found, strict=True)}
    if case.shared in case.wanted:
        (g,) = torch.autograd.grad(losses[0], inputs[case.shared], **more)
        gradients[f"d{case.shared}"] = g.detach().to_dense()[None]
    return outputs, gradients


def _by_forward_mode(case: Case, inputs: dict[str, Tensor]):
    (name,) = case.wanted
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(inputs[name], _tensor(case, case.direction))
        losses, outputs = _losses(case, inputs | {name: dual}, _constants(case))
        return outputs, {f"d{name}": forward_ad.unpack_dual(losses).tangent[:, None, None]}


def _by_transforms(case: Case, inputs: dict[str, Tensor]):
    def total(wanted, others, constants):
        losses, outputs = _losses(case, others | wanted, constants)
        return losses.sum(), outputs

    function = torch.func.grad(total, has_aux=True)
    function = torch.vmap(function) if case.way == "vmap" else function
    wanted = {name: inputs.pop(name) for name in case.wanted}
    gradients, outputs = function(wanted, inputs, _constants(case))
    return outputs, {f"d{name}": g for name, g in gradients.items()}


_WAYS = {
    "": _without_derivatives,
    "backward": _by_backward,
    "create_graph": _by_backward,
    "compile": _by_backward,
    "forward": _by_forward_mode,
    "func": _by_transforms,
    "vmap": _by_transforms,
}
