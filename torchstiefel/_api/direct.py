"""A fast path for the commonest call: small dense tensors, default options and a fused kernel.

Most such calls are finished by the kernel's first search. The general code for checking, routing
and reporting would take several times as long as that search. So the search runs first, and the
general path continues from its result only if work remains. That is always so if the input holds
NaN, which is therefore not checked for here.
"""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchstiefel import _backends, _routes
from torchstiefel._api.result import Result
from torchstiefel._backends.interface import Task
from torchstiefel._linalg.precision import epsilon
from torchstiefel._linalg.stack import Stack
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import Solution
from torchstiefel._operators import Dense
from torchstiefel._solvers.newton import for_verifying
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.search import first_task

# With more rows than this, the overhead in Python is no longer a significant part of a call.
_MOST_ROWS = 64
# The plan of a search is cached for batches of up to this many items, at which it takes 1.5 MB.
_KEPT_ITEMS = 2**16


def plain_problem(A: Any, B: Any, options: Options, is_copied: bool) -> Problem | None:
    """Return the problem that `accept` would build, or None if the fast path does not apply.

    It is not checked for NaN. With `is_copied` it holds its own copies of A and B.
    """
    if not (options.is_default and _is_plain(A) and _is_plain(B)):
        return None
    shape = B.shape
    if len(shape) < 2 or A.shape != (*shape[:-1], shape[-2]) or A.dtype != B.dtype:
        return None
    m, k = shape[-2:]
    if not 0 < k < m <= _MOST_ROWS or A.device != B.device or not B.numel() or 0 in A.stride():
        return None
    if A.requires_grad or B.requires_grad or is_copied:
        A, B = A.detach(), B.detach()
    if len(shape) != 3:
        A, B = A.reshape(-1, m, m), B.reshape(-1, m, k)
    if is_copied:
        A, B = A.clone(), B.clone()
    return Problem(Dense(Stack(A)), B, tuple(shape[:-2]), B.dtype, rounding=epsilon(B.dtype))


def first_search(problem: Problem, options: Options) -> Solution | None:
    """Run a back end's search, or return None if the general path would not begin with that."""
    B, backend = problem.B, _backends.for_descent(problem)
    planned = _kept_plan if B.shape[0] <= _KEPT_ITEMS else _plan
    if backend is None or (plan := planned(B.shape, B.dtype, B.device)) is None:
        return None
    solution = backend.descend(problem, *plan, options.progress)
    if solution is None or solution.is_verified or not solution.is_settled:
        return solution
    is_verified = backend.verify(problem, solution, for_verifying(problem, tests=False))
    return solution._replace(is_verified=is_verified)


def settled_result(problem: Problem, solution: Solution) -> Result:
    """Do the work of `report` for a solution whose items have all converged and been verified."""
    dtype, objective = problem.dtype, solution.objective
    residual = solution.residual.clamp(min=epsilon(dtype) / 4)
    if dtype != torch.float64:
        objective, residual = objective.to(dtype), residual.to(dtype)
    status = solution.status
    fields = solution.W, objective, residual, solution.iterations, status, status.logical_not()
    W, objective, residual, iterations, status, converged = map(problem.shaped, fields)
    return Result(W, objective, residual, iterations, status, converged, path="fused")


def _plan(
    shape: torch.Size, dtype: torch.dtype, device: torch.device
) -> tuple[Task, float, float] | None:
    """The task, tolerance and patience of a default search, or None if another route goes first."""
    (count, m, _), options = shape, Options()
    A, B = Dense(Stack(torch.empty(count, m, m, device="meta"))), torch.empty(shape, device="meta")
    if _routes.takes_subspace(A, B) or _routes.takes_span(A, B, True):
        return None
    task = first_task(torch.empty(count, 0, dtype=dtype, device=device), dtype, options, None)
    return task, options.tolerance(dtype), _routes.first_order_patience(A, B, True, False)


# Caching is safe, as a back end only reads a task, and has finished with it when it returns.
_kept_plan = lru_cache(maxsize=8)(_plan)


def _is_plain(X: Any) -> bool:
    is_tensor = type(X) is Tensor or type(X) is torch.nn.Parameter
    return is_tensor and X.layout == torch.strided and not X.is_nested and X.is_floating_point()
