"""The search for the global minimum: descend, test, and try again where the test fails."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._backends.interface import ESCAPES, Task
from torchstiefel._backends.polar import polar
from torchstiefel._linalg.algebra import indices, norm
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import Solution
from torchstiefel._manifold.stiefel import default_start
from torchstiefel._solvers.auto import Auto
from torchstiefel._solvers.closed_form import in_closed_form
from torchstiefel._solvers.gpi import GPI
from torchstiefel._solvers.loop import iterate_without_sync
from torchstiefel._solvers.method import Method
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.relaxation import relaxed_solution
from torchstiefel._solvers.riemannian_cg import RiemannianCG
from torchstiefel._solvers.starts import from_guess, nudged, random_start, reflected

METHODS: dict[str, type[Method]] = {"auto": Auto, "gpi": GPI}


class Resumed(NamedTuple):
    """What earlier solves of nearly the same problems have left, for each item."""

    steps: Tensor  # they count with this solve's own
    is_searched: Tensor  # whether restarts have found the start's basin the best already


def search(problem: Problem, options: Options, resumed: Resumed | None = None) -> Solution:
    """Solve a non-empty batch of finite problems that have no basis."""
    if problem.has_only_closed_form:
        return in_closed_form(problem, options)
    B = problem.B
    W = None if problem.init is None else from_guess(problem.init, not options.is_fixed)
    if options.is_fixed:
        scaled = ScaledProblem.of(problem.A, B, B.dtype, allow_sync=False)
        W = default_start(scaled.B) if W is None else W
        return iterate_without_sync(RiemannianCG(tol=0.0, period=1), scaled, W, options)

    count, m, k = B.shape
    method, restarts = METHODS[options.method](problem, options), options.restarts
    if not method.seeks_global:
        restarts = restarts or 0
    elif m == k and (W is None or restarts != 0):
        W, restarts = polar(B), 0  # tr(WᴴAW) is constant, so this is the answer

    items = torch.arange(count, device=B.device)
    incumbent = torch.full_like(items, -math.inf if restarts == 0 else math.inf, dtype=B.real.dtype)
    budget, may_jump = torch.full_like(items, options.steps), W is None or restarts != 0
    if resumed is not None:
        incumbent = incumbent.masked_fill(resumed.is_searched, -math.inf)
        budget = budget if options.max_iter is None else budget - resumed.steps
    options.progress.begin("solving", count)
    escapes = ESCAPES if restarts is None else 0
    best = method.descend(Task(items, W, budget, incumbent, may_jump, escapes, method.accuracy))
    if resumed is not None:
        best.iterations.add_(resumed.steps)
    if restarts == 0 or best.is_settled:
        return best
    return _restart(method, best, restarts, may_be_saddle=resumed is None)


def _restart(method: Method, best: Solution, restarts: int | None, may_be_saddle: bool) -> Solution:
    options = method.options
    items = indices(norm(best.escape) > 0)
    if (host := method.on_host(items)) is not None:
        part = _restart(host, best.take(items).to(host.problem.B), restarts, may_be_saddle).to(
            best.W
        )
        best.iterations[items] = 0  # the part's count includes these
        return best.continued(items, part)
    escape = best.escape[items]
    # A point that no descent from general position has matched could still be a saddle.
    untried = torch.zeros_like(best.status, dtype=torch.bool).index_fill_(0, items, may_be_saddle)

    def attempt(items: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal best
        budget = torch.full_like(items, options.steps)
        if options.max_iter is not None:
            budget = budget - best.iterations[items]
        value, error = best.value[items], best.error[items]
        options.progress.begin("restarting", len(items))
        trial = method.descend(Task(items, W, budget, value - error, accuracy=method.accuracy))
        better = trial.value < value - error
        untried[items] &= trial.value > value + error
        best = best.continued(items, trial, better)
        return better, trial.escape

    for draw in range(1, 1 + (ESCAPES if restarts is None else restarts)):
        if not len(items):
            break
        better, escape = attempt(items, _elsewhere(method, items, best.W[items], escape, draw))
        unproven = norm(escape).view(-1) > 0
        going = better & unproven if restarts is None else ~better | unproven
        items, escape = items[going], (escape * better[:, None, None])[going]

    items = indices(untried)
    if len(items):
        attempt(items, nudged(best.W[items], 0))
    return best


def _elsewhere(method: Method, items: Tensor, W: Tensor, escape: Tensor, draw: int) -> Tensor:
    """The next start: W reflected in the escape direction, or a random one where that is spent."""
    A, B = method.problem.A, method.problem.B
    if W.shape[-1] == 1 and A.has_eigenbasis and method.seeks_global:
        scaled = ScaledProblem.of(A.take(items), B[items], A.widest(W))
        return relaxed_solution(scaled, W).to(W.dtype)
    start, spent = nudged(reflected(W, escape), draw), norm(escape) == 0
    if spent.any():
        start = torch.where(spent, random_start(W, method.options.generator, draw), start)
    return start
