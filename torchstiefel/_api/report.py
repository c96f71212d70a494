"""Convert a `Solution` to the caller's `Result`, and warn about items that did not converge."""

import torch
from torch import Tensor

from torchstiefel._api.proof import prove
from torchstiefel._api.result import Result
from torchstiefel._inputs.shapes import name_item
from torchstiefel._inputs.warn import warn
from torchstiefel._least_squares.reduction import at_scale
from torchstiefel._linalg.precision import epsilon, real_dtype
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import ConvergenceWarning, Solution, Status
from torchstiefel._solvers.options import Options

_REMEDIES = {
    Status.MAX_ITER: "the steps ran out. Raise max_iter, or pass the result as init to go on",
    Status.STALLED: "rounding errors are the limit. Raise tol, use float64, or rescale the data",
    Status.OVERFLOW: (
        "W is right, but the objective or the bias overflows, or the scale is out of range. Use a "
        "wider type, or rescale"
    ),
}
_IN_DOUBT = (
    "rounding leaves W in doubt, as the data has nearly or exactly lost a dimension. Balance its "
    "columns or weights. The default method on the rows resolves more than statistics or descents"
)


def report(
    problem: Problem,
    options: Options,
    solution: Solution,
    objective: Tensor,
    bias: Tensor | None = None,
    scale: Tensor | None = None,
    doubtful: Tensor | None = None,
) -> Result:
    """Build the result, without derivatives, in the caller's type and batch dimensions.

    The arguments have one flattened batch dimension. `doubtful` flags the items whose answer may
    have been spoilt by rounding in the problem itself. They are not reported as converged.
    """
    W = solution.W
    tol, real = options.tolerance(problem.precision), real_dtype(problem.dtype)
    # A wider type may have done the work, but W is only as stationary as its own type allows.
    least = epsilon(problem.precision) / 4
    residual, status = solution.residual.clamp(min=least), solution.status
    # A back end has checked for overflow only in the problem's own unit, so check again in any
    # other.
    is_settled = solution.is_settled and tol >= least and doubtful is None
    if is_settled and isinstance(problem.unit, Tensor):
        is_settled = _fits(objective, real) and (bias is None or _fits(bias, real))
    if not is_settled:
        stalled = ~(residual <= tol) if doubtful is None else ~(residual <= tol) | doubtful
        overflows = ~objective.to(real).isfinite()
        if bias is not None:
            overflows |= ~bias.reshape(len(W), W.shape[-1]).to(problem.dtype).isfinite().all(1)
        if scale is not None:
            assert solution.scale is not None
            overflows |= ~scale.to(real).isfinite() | (scale.to(real) == 0) & (solution.scale > 0)
        for flags, code in ((stalled, Status.STALLED), (overflows, Status.OVERFLOW)):
            status = status.masked_fill(flags & (status == int(Status.CONVERGED)), int(code))
        if tol > 0 and options.warns:
            _warn(problem.masked(status, int(Status.NON_FINITE)), residual, tol, problem.batch)
    status = problem.masked(status, int(Status.NON_FINITE))

    def give(X: Tensor, dtype: torch.dtype) -> Tensor:
        X = problem.masked(X)
        return problem.shaped(X if X.dtype == dtype else X.to(dtype))

    history = None
    if solution.history is not None:
        above = (solution.history - solution.history[:, -1:]).mT * problem.unit
        history = give((above + objective).mT, real)
    certificate = None
    if options.certify:
        if scale is not None:  # the gap is for the scale that the caller gets
            rounded = scale.to(real_dtype(problem.precision)) / scale
            problem = at_scale(problem, torch.where(rounded.isfinite(), rounded, 1.0))
        certificate = prove(problem, W.to(problem.dtype), problem.precision, options, W)
    return Result(
        W=give(W, problem.dtype),
        objective=give(objective, real),
        residual=give(residual, real),
        iterations=problem.shaped(problem.masked(solution.iterations, 0)),
        status=problem.shaped(status),
        converged=problem.shaped(status == int(Status.CONVERGED)),
        bias=None if bias is None else give(bias.reshape(len(W), W.shape[-1]), problem.dtype),
        history=history,
        certificate=certificate,
        path=solution.path,
        scale=None if scale is None else give(scale, real),
    )


def _fits(X: Tensor, real: torch.dtype) -> bool:
    return torch.linalg.vector_norm(X, torch.inf).item() <= torch.finfo(real).max


def _warn(status: Tensor, residual: Tensor, tol: float, batch: tuple[int, ...]) -> None:
    if not status.any():
        return
    code = next((code for code in _REMEDIES if (status == code).any()), None)
    if code is None:
        return
    short = status == code
    worst = float(residual[short].max())
    remedy = _IN_DOUBT if code == Status.STALLED and worst <= tol else _REMEDIES[code]
    warn(
        f"the problem{name_item(short, batch)} did not converge, with a residual of up to "
        f"{worst:.1e} for tol={tol:.1e}: {remedy}",
        ConvergenceWarning,
    )
