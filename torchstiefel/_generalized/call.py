"""`generalized_procrustes`: its input and its result."""

from typing import Any

import torch
from torch import Tensor

from torchstiefel._api.dispatch import outside_graph
from torchstiefel._api.options import checked_options
from torchstiefel._api.result import Certificate, Result, mapped, narrowed
from torchstiefel._generalized.alternation import Shapes, positive
from torchstiefel._generalized.derivatives import at_minimum
from torchstiefel._generalized.search import TIE, gap, search
from torchstiefel._inputs.arrays import as_tensors
from torchstiefel._inputs.flags import check_flag
from torchstiefel._inputs.ragged import is_ragged
from torchstiefel._inputs.shapes import name_item
from torchstiefel._inputs.tracking import has_tangent
from torchstiefel._inputs.warn import warn
from torchstiefel._least_squares.rows import Rows
from torchstiefel._linalg.algebra import power_of_two
from torchstiefel._linalg.precision import epsilon, full_precision, is_double
from torchstiefel._manifold.solution import ConvergenceWarning, Status
from torchstiefel._solvers.options import Options
from torchstiefel._torch_internals import under_torch_func

# The default tolerances leave four digits between the last step and the promised accuracy. None is
# below this many rounding errors, which matters on a device without double precision.
_DOUBLE_TOL, _SINGLE_TOL, _LEAST_ERRORS = 1e-11, 1e-7, 100
# Sets that overlap well need about ten steps, and long chains of sets a few hundred.
_STEPS = 2000
_REMEDIES = {
    Status.MAX_ITER: "the steps ran out. Raise max_iter or tol",
    Status.STALLED: "rounding leaves a W in doubt, as the sets barely determine it",
    Status.OVERFLOW: "its objective, mean, bias or scale overflows. Use a wider type, or rescale",
}


def generalized_procrustes(
    X: Any,
    *,
    weights: Any = None,
    rotation: bool = False,
    scale: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    restarts: int | None = None,
    certify: bool = False,
) -> Result:
    """Align many sets of the same landmarks: minimise Σᵢ‖sᵢXᵢWᵢ + biasᵢ − mean‖².

    This is the generalized Procrustes analysis of Gower (1975), doi 10.1007/BF02291478. The mean is
    centred, and is turned so that the first set's W is the identity. `W`, `bias`, `scale`, `mean`
    and the objective have first derivatives by autograd, with respect to X and the weights.

    Args:
        X: (*, sets, n, m), real: n landmarks in m dimensions for each set.
        weights: (*, sets, n), the factor of each squared distance. 0 marks a missing landmark,
            which may hold NaN. The mean is zero at a landmark that no set has.
        rotation: require det Wᵢ = +1.
        scale: fit sᵢ ≥ 0 as well. The centred sets keep their total squared size.
        tol: the bound on the last step of the mean, relative to the size of the sets: 1e-11 in
            double precision and 1e-7 below. That step must also change no W by over 1,000 `tol`.
        max_iter: the most steps of each descent. None allows 2,000.
        restarts: how often an item is tried again. None goes on while the tries disagree.
        certify: add a `certificate` of the global minimum. It takes no weights and no scale.

    Returns:
        A result with `W` (*, sets, m, m), `bias` (*, sets, m), `scale` (*, sets) if that was asked
        for, and `mean` (*, n, m). `transform(X)` gives the aligned sets.

    Example:
        >>> shape = torch.tensor([[0.0, 0], [2, 0], [0, 1]])
        >>> X = torch.stack([shape, shape.flip(1) + 5, -shape])
        >>> fit = generalized_procrustes(X)
        >>> torch.allclose(fit.transform(X), fit.mean, atol=1e-5)
        True
    """
    rotation, scale = check_flag("rotation", rotation), check_flag("scale", scale)
    options = checked_options(tol=tol, max_iter=max_iter, restarts=restarts, certify=certify)
    if options.certify and (scale or weights is not None):
        raise ValueError("no proof is known with weights or a scale; leave out certify")
    return outside_graph(_align, X, weights, rotation, scale, options)


def _align(X: Any, weights: Any, rotation: bool, scale: bool, options: Options) -> Result:
    rows, is_plain = _checked(X, weights), weights is None and not scale
    (*batch, _), dtype, tol = rows.batch, rows.dtype, options.tol
    if tol is None:
        tol = _DOUBLE_TOL if is_double(dtype) else _SINGLE_TOL
        tol = max(tol, _LEAST_ERRORS * epsilon(rows.wide_dtype))
    with full_precision(rows.Y.device):
        shapes, centres, unit = _standardised(rows, rotation, scale)
        X = shapes.X.detach().masked_fill(shapes.weights == 0, 0)
        held = shapes._replace(X=X, weights=shapes.weights.detach())
        steps = _STEPS if options.max_iter is None else options.max_iter
        found = search(held, is_plain, tol, steps, options.restarts)
        placed = shapes.fitted_to(found.mean)
        mean = shapes.mean_of(placed.points)
        objective = (shapes.error(placed.points, mean) * unit[:, 0].square()).view(-1)
        if rows.is_tracked:
            mean, objective = at_minimum(mean, objective, found.mean, held, _STEPS)
            placed = shapes.fitted_to(mean)
            mean = shapes.mean_of(placed.points)
        W, bias, s, points, is_resolved = placed
        # Move the whole, so that the mean is centred and the first set is not turned.
        is_seen, back = held.weights.sum(1) > 0, W[:, :1].mT
        middle = mean.sum(1, keepdim=True) / positive(is_seen.sum(1, keepdim=True))
        mean, W = ((mean - middle) * is_seen) @ back[:, 0] * unit[:, 0], W @ back
        bias = (bias - middle[:, None]) @ back * unit - s * centres @ W
        certificate = None
        if options.certify:
            bound = gap((points - middle[:, None]).detach())
            is_global = bound <= TIE * held.sizes.sum(1).view(-1)
            bound = (bound * unit.view(-1).square()).to(dtype)
            bound = bound.nextafter(torch.full_like(bound, torch.inf))  # it may have rounded down
            certificate = Certificate(is_global, bound, torch.zeros_like(is_global))
    status = found.status.masked_fill(~is_resolved.all(1), int(Status.STALLED))
    # The scale is 1 without `scale`, and must not vanish by rounding.
    overflows = ((s.to(dtype) == 0) & (s != 0)).flatten(1).any(1)
    if scale:  # the constraint needs the squared size of each set, which may have underflowed
        extent = held.X.abs().amax((2, 3))
        overflows |= ((extent > 0) & (extent.square() < torch.finfo(extent.dtype).tiny)).any(1)
    for part in (objective[:, None], bias, s, mean):
        overflows |= ~part.to(dtype).isfinite().flatten(1).all(1)
    status = status.masked_fill(overflows, int(Status.OVERFLOW))
    status = status.masked_fill(found.status == int(Status.MAX_ITER), int(Status.MAX_ITER))
    if tol > 0 and status.any():
        code = Status(int(status[status != 0][0]))
        where = name_item(status == code, tuple(batch))
        warn(f"the alignment{where} did not converge: {_REMEDIES[code]}", ConvergenceWarning)
    result = Result(
        W=W.to(dtype),
        objective=objective,
        residual=found.residual.to(dtype),
        iterations=found.steps,
        status=status,
        converged=status == int(Status.CONVERGED),
        bias=bias[:, :, 0].to(dtype),
        certificate=certificate,
        scale=s[..., 0, 0].to(dtype) if scale else None,
        mean=mean.to(dtype),
        _total_weight=shapes.weights.sum((1, 2, 3)),
    )
    return narrowed(mapped(lambda Z: Z.reshape((*batch, *Z.shape[1:])), result))


def _standardised(rows: Rows, rotation: bool, scale: bool) -> tuple[Shapes, Tensor, Tensor]:
    """Return the sets in one flat batch, less their centres and divided by each item's unit.

    A finite landmark with a weight of zero is kept, because the gradient in its weight needs it.
    """
    _, X, weights = rows.whole()
    assert isinstance(X, Tensor)
    weights = torch.ones_like(X[..., :1]) if weights is None else weights
    X, weights = (Z.expand(*rows.batch, -1, -1)[None].flatten(0, -4) for Z in (X, weights))
    is_unused = weights == 0
    # Subtracting one of the landmarks first makes coincident ones exactly zero.
    origins = X.detach().take_along_dim(weights.argmax(2, keepdim=True), 2)
    X = X - origins
    unit = X.detach().masked_fill(is_unused, 0).abs().amax((1, 2, 3), keepdim=True)
    X = X / (unit := power_of_two(positive(unit)))
    is_missing = is_unused & ~X.square().sum(-1, keepdim=True).isfinite()
    is_missing |= is_unused.all(1, keepdim=True)
    X, weights = X.masked_fill(is_missing, 0), weights.masked_fill(is_missing, 0)
    centres = (weights * X).sum(2, keepdim=True) / weights.sum(2, keepdim=True)
    return Shapes(X - centres, weights, rotation, scale), origins + centres * unit, unit


def _checked(X: Any, weights: Any) -> Rows:
    """The sets as rows, of which the last batch dimension counts the sets."""
    if is_ragged(X):
        raise ValueError(
            "all sets must have the same landmarks; pad them, and give the missing ones weight 0"
        )
    (X,), dtype = as_tensors(X=X)
    if X.ndim < 3 or 0 in X.shape[-3:]:
        raise ValueError(f"X must have shape (*, sets, n, m), none 0, but has {tuple(X.shape)}")
    if X.is_complex():
        raise TypeError("X must be real; for points in the plane pass torch.view_as_real(X)")
    rows = Rows.of(X.to(dtype), X.to(dtype), weights, ("X", "its copy"))
    if under_torch_func() or any(map(has_tangent, rows.tensors)):
        raise NotImplementedError(
            "generalized_procrustes has neither forward mode nor the transforms of torch.func; "
            "pass a batch, and use torch.autograd.grad"
        )
    if not all(part.sum().isfinite() for part in rows.tensors):
        rows.check_finite()
    if rows.weights is not None:
        is_empty = (rows.weights == 0).all(-2).expand(*rows.batch, 1).flatten()
        if is_empty.any():
            where = name_item(is_empty, rows.batch)
            raise ValueError(f"the set{where} has no landmark with a positive weight; leave it out")
    return rows
