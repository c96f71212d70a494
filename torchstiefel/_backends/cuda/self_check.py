"""Check a CUDA kernel against the CPU before it is used for a shape and type.

Each check runs the kernel on a fixed pseudo-random batch, and raises `CudaError` if an answer is
wrong.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchstiefel._backends.cuda.driver import CudaError
from torchstiefel._backends.interface import (
    ESCAPES,
    PROVEN,
    Backend,
    Data,
    Polished,
    Polishing,
    Square,
    Task,
)
from torchstiefel._backends.progress import Progress
from torchstiefel._linalg.algebra import hermitian, identity, inner, largest_entry, norm, ratio
from torchstiefel._linalg.precision import epsilon, is_double
from torchstiefel._linalg.pseudo_random import pseudo_random
from torchstiefel._linalg.stack import Stack
from torchstiefel._manifold.certificate import bound, tested
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import SLOW, VERIFIED, Solution, Status
from torchstiefel._manifold.stiefel import orthonormalise, retract, split, tangent
from torchstiefel._operators import Dense
from torchstiefel._polar import decomposition, derivative

# The batch size. It is prime, so that a warp that holds several problems is left partly filled.
_COUNT = 11
# The tolerance in units of ε: loose enough for rounding, and far too tight for a wrong result.
_ROUNDING_ERRORS = 1e3
_DOUBLE_TOL, _SINGLE_TOL, _STEPS = 1e-8, 1e-5, 10_000


def _check_search(backend: Backend, like: Tensor, is_second_stage: bool) -> None:
    """Check the residual, objective and optimality test of each answer of a search.

    The CPU does not solve the problems again, since it may rightly reach different local minima.
    """
    _, m, k = like.shape
    sizes = torch.logspace(-1, 1, _COUNT, dtype=like.dtype, device="cpu").view(-1, 1, 1)
    B = _fixed(m, k, like.dtype, 111) * sizes
    problem, scaled = _problem(_fixed(m, m, like.dtype, 110), B, like)
    tol = _DOUBLE_TOL if is_double(like.dtype) else _SINGLE_TOL
    items = torch.arange(_COUNT, device=like.device)
    start = _point(like).to(like.device) if is_second_stage else None
    budget, incumbent = torch.full_like(items, _STEPS), torch.inf * (items + 1.0)
    search = backend.refine if is_second_stage else backend.descend

    def solved(escapes: int) -> Solution:
        task = Task(items, start, budget, incumbent, is_second_stage, escapes)
        solution = search(problem, task, tol, _STEPS, Progress())
        assert solution is not None
        return solution.to(B)

    local, searched = solved(0), solved(ESCAPES)
    errors = _ROUNDING_ERRORS * epsilon(like.dtype)
    for solution in (searched, local):
        W, converged = solution.W.double(), solution.status == Status.CONVERGED
        G = scaled.times(W) - scaled.B
        R, multiplier, _ = split(W, G)
        residual = (norm(R) / scaled.gradient_scale).view(-1)
        objective = scaled.unscaled(inner(W, G - scaled.B)) + k * scaled.shift.view(-1)
        _require("status", converged | (solution.status == SLOW), converged.any())
        _require("orthonormality", largest_entry(W.mT @ W - identity(k, W)) <= errors)
        _require("residual", (residual <= tol + errors) | ~converged)
        _require("objective", (solution.objective - objective).abs() <= errors * sizes.view(-1) * m)
    again = local._replace(W=W, escape=0 * W[..., :1], residual=residual, multiplier=multiplier)
    again = tested(scaled, again, torch.full_like(residual, torch.inf))
    _require("proof", (_is_proven(again) == _is_proven(local)) | ~converged)
    _require("restarts", searched.value <= local.value + local.error)


def _check_newton(backend: Backend, like: Tensor) -> None:
    (_, m, k), (problem, scaled, W) = like.shape, _planted(like)
    g, errors = _fixed(m, k, torch.float64, 113), problem.accuracy
    plan = Polishing(errors, goal=errors / 100, forcing=errors, tests=True)
    found = backend.polish(problem, (W + errors * g).to(like.device), plan)
    assert found is not None
    _require("polish", found.outcome == PROVEN, norm(found.W.cpu() - W) <= errors / 10)
    plan = plan._replace(tests=False)
    _check_verifying(backend, problem, found, plan)
    solved = backend.solve_adjoint(problem, found.W, torch.cat([g, W.mT @ g], 1).to(like.device))
    assert solved is not None
    parts, left = (part.cpu() for part in solved)
    v = parts[:, :m] + W @ parts[:, m:]
    _, multiplier, _ = split(W, scaled.times(W) - scaled.B)
    residual = tangent(W, (scaled.times(v) - v @ multiplier) * scaled.scale - g)
    _require("gradient", ~left, norm(residual) <= errors * norm(g))
    both = backend.gradients(problem, found.W, g.to(like.device), plan, wants_a=True)
    if both is None or both[0] is None:
        raise CudaError("it failed its check against the CPU, in the gradients")
    pairs = {
        "gradient of A": (both[0].double(), -hermitian(v @ W.mT)),
        "gradient of B": (both[1].double(), v),
    }
    _require_close(pairs, errors)


def _check_verifying(backend: Backend, problem: Problem, exact: Polished, plan: Polishing) -> None:
    """Check that `verify` moves only the items in doubt, and takes those to the minimum."""
    given = (exact.W * (1 + plan.accuracy)).to(problem.B.dtype)
    value, offset, residual = (torch.zeros_like(exact.value) for _ in range(3))
    doubt, status = torch.arange(_COUNT, device=given.device) % 3, torch.zeros_like(exact.outcome)
    solution = Solution(given.clone(), value, offset, value, residual, status, status, given, doubt)
    expected = torch.where((doubt == VERIFIED)[:, None, None], given, exact.W)
    is_settled = backend.verify(problem, solution, plan)
    is_near = norm(solution.W - expected) <= plan.accuracy / 10
    _require("verification", torch.tensor(is_settled), solution.doubt == VERIFIED, is_near)


def _check_certificate(backend: Backend, like: Tensor) -> None:
    problem, scaled, W = _planted(like)
    W[::2] *= -1
    found = backend.certify(problem, W.to(like), W.to(like), _SINGLE_TOL)
    assert found is not None
    (gap, doubt), expected = (part.cpu() for part in found), bound(scaled, W, _SINGLE_TOL)
    errors = _ROUNDING_ERRORS * epsilon(like.dtype) ** 0.75
    _require("gap", torch.isclose(gap, scaled.unscaled(expected.gap), errors, errors))
    _require("proof", doubt == expected.doubt.view(-1))


def _check_polar(backend: Backend, like: Tensor) -> None:
    _, m, k = like.shape
    # With twice the identity added no singular value is small, so the answers are well defined.
    M = _fixed(m, k, like.dtype, 112) / 2 + 2 * torch.eye(m, k, dtype=like.dtype, device="cpu")
    M[1, :, 0] *= -0.25
    M[2, 0, 0] = torch.nan
    G, errors = _fixed(m, k, like.dtype, 113), _ROUNDING_ERRORS * epsilon(like.dtype)
    for rotation in {False, m == k}:
        found = backend.polar(M.to(like.device), rotation)
        assert found is not None
        change = backend.polar_derivative(found, G.to(like.device))
        assert change is not None
        expected = decomposition.in_widest(M, rotation)
        pairs = {
            "polar factor": (found.Q, expected.Q),
            "derivative": (change, derivative.first_derivative(*expected, G)),
        }
        _require_close(pairs, errors)


def _check_sums(backend: Backend, like: Tensor) -> None:
    rows, m, k = like.shape
    X, Y = _fixed(rows, m, like.dtype, 115) + 1, _fixed(rows, k, like.dtype, 116)
    weights, W = _fixed(rows, 1, torch.float64, 117).abs(), _fixed(m, k, torch.float64, 118)
    data = Data(X.to(like.device), Y.to(like.device), weights.to(like.device))
    sums = backend.sums(data, centred=True)
    assert sums is not None
    means = {name: part for name, part in sums.items() if name.endswith(("origin", "offset"))}
    found = backend.squared_error(data, means, W.to(like.device))
    assert found is not None
    error, bias = found
    x, y = ((part * weights).sum(1, True) / weights.sum(1, True) for part in (X, Y))
    X, Y = (X - x) * weights.sqrt(), (Y - y) * weights.sqrt()
    pairs = {
        "Gram matrix": (sums["xx"] * sums["x_unit"].square(), X.mT @ X),
        "cross products": (sums["xy"] * sums["x_unit"] * sums["y_unit"], X.mT @ Y),
        "squared error": (error, inner(X @ W - Y, X @ W - Y).view(-1)),
        "bias": (bias, (y - x @ W).squeeze(1)),
    }
    _require_close(pairs, _ROUNDING_ERRORS * epsilon(torch.float64))
    if m == k:
        _check_balanced(backend, data, X, Y)


def _check_balanced(backend: Backend, data: Data, X: Tensor, Y: Tensor) -> None:
    """Check a fit with m = k and its gradient. X and Y are the centred data times √weights."""
    assert data.weights is not None
    square = Square(centred=True, rotation=True, has_scale=True)
    fit = backend.fit_balanced(data, square, _SINGLE_TOL)
    if fit is None:
        raise CudaError("it failed its check against the CPU, in the balanced fit")
    given = {"g_W": None, "g_bias": None, "g_scale": None, "g_error": torch.ones_like(fit["error"])}
    gradients = backend.balanced_gradient(data, square, given, (False, True, False))
    assert gradients is not None and gradients[1] is not None
    W = decomposition.in_widest(X.mT @ Y, rotation=True).Q
    miss = ratio(inner(X @ W, Y), inner(X, X)).clamp(min=0) * X @ W - Y
    pairs = {
        "balanced fit": (fit["error"].double(), inner(miss, miss).view(-1)),
        "balanced gradient": (gradients[1].double(), -2 * miss * data.weights.cpu().sqrt()),
    }
    _require_close(pairs, _ROUNDING_ERRORS * epsilon(data.X.dtype))


# The check for each kernel. It takes a back end that runs the kernel, and a tensor with the type
# and device to try. That tensor's shape is (rows of any least-squares data, m, k).
CHECKS: dict[str, Callable[[Backend, Tensor], None]] = {
    "descend": partial(_check_search, is_second_stage=False),
    "second_stage": partial(_check_search, is_second_stage=True),
    "newton": _check_newton,
    "certificate": _check_certificate,
    "polar": _check_polar,
    "sums": _check_sums,
}


def _problem(A: Tensor, B: Tensor, like: Tensor) -> tuple[Problem, ScaledProblem]:
    """The problem on the device, and its scaled form on the CPU."""
    problem = Problem(Dense(Stack(A.to(like))), B.to(like), (_COUNT,), like.dtype)
    return problem, ScaledProblem.of(Dense(Stack(A)), B, torch.float64)


def _planted(like: Tensor) -> tuple[Problem, ScaledProblem, Tensor]:
    """Return problems with known minima W, whose multiplier −4I is well below A's spectrum."""
    m, W = like.shape[1], _point(like).double()
    A, W = hermitian(_fixed(m, m, torch.float64, 110)), retract(W)
    return *_problem(A, A @ W + 4 * W, like), W


def _point(like: Tensor) -> Tensor:
    _, m, k = like.shape
    return orthonormalise(_fixed(m, k, like.dtype, 114))


def _fixed(m: int, k: int, dtype: torch.dtype, draw: int) -> Tensor:
    like = torch.empty(0, dtype=dtype, device="cpu")
    return pseudo_random(m, _COUNT * k, like, draw).view(_COUNT, m, k)


def _is_proven(solution: Solution) -> Tensor:
    return norm(solution.escape).view(-1) == 0


def _require_close(pairs: dict[str, tuple[Tensor, Tensor]], errors: float) -> None:
    for name, (theirs, ours) in pairs.items():
        _require(name, torch.isclose(theirs.cpu(), ours, errors, errors, equal_nan=True))


def _require(what: str, *conditions: Tensor) -> None:
    if not all(condition.all() for condition in conditions):
        raise CudaError(f"it failed its check against the CPU, in the {what}")
