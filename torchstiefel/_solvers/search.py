"""The search for the global minimum, by local descent with restarts.

Every item is descended to a stationary point W, which is given the sufficient test for global
optimality of _manifold/certificate.py: that

    C = A − μI + W(μI − Λ)Wᴴ,    with μ = λmax(Λ),

is positive semidefinite. Where the test fails, the lowest eigenvector u of C is called the escape
direction, and the item is restarted from the reflection (I − 2uuᴴ)W. The better of the two answers,
called the incumbent, is kept. By default this repeats for as long as it improves the item. With
`restarts=r`, random starts follow a reflection that fails. docs/optimality.md lists all the starts.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._backends.interface import ESCAPES, Task
from torchstiefel._linalg.algebra import indices, norm
from torchstiefel._linalg.precision import real_dtype, widest_dtype
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import Solution
from torchstiefel._manifold.stiefel import default_start
from torchstiefel._polar.choice import polar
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
    """What each item carries over from earlier solves of nearly the same problem."""

    steps: Tensor  # the steps taken so far, which count towards `iterations` and `max_iter`
    is_searched: Tensor  # whether the start has been through restarts already, and needs no more


def search(
    problem: Problem,
    options: Options,
    resumed: Resumed | None = None,
    first: Solution | None = None,
) -> Solution:
    """Solve a non-empty batch of finite problems that have no basis.

    If a back end has already run the `first_task`, pass its result as `first`.
    """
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

    task = first_task(B, problem.precision, options, restarts, W)
    if resumed is not None:
        task.incumbent.masked_fill_(resumed.is_searched, -math.inf)
        task.budget.sub_(0 if options.max_iter is None else resumed.steps)
    options.progress.begin("solving", count)
    best = method.descend(task) if first is None else method.go_on(task, first)
    if resumed is not None:
        best.iterations.add_(resumed.steps)
    if restarts == 0 or best.is_settled:
        return best
    return _restart(method, best, restarts, may_be_saddle=resumed is None)


def first_task(
    B: Tensor,
    precision: torch.dtype,
    options: Options,
    restarts: int | None,
    W: Tensor | None = None,
) -> Task:
    """The task for the first descent of every item of B.

    Its incumbent is +∞, so that every answer is tested for optimality, or −∞ for `restarts=0`, so
    that none is.
    """
    items = torch.arange(B.shape[0], device=B.device)
    bar = -math.inf if restarts == 0 else math.inf
    return Task(
        items, W, budget=torch.full_like(items, options.steps),
        incumbent=torch.full_like(items, bar, dtype=real_dtype(widest_dtype(B))),
        may_jump=W is None or restarts != 0, escapes=ESCAPES if restarts is None else 0,
        accuracy=options.accuracy(precision),
    )  # fmt: skip


def _restart(method: Method, best: Solution, restarts: int | None, may_be_saddle: bool) -> Solution:
    """Restart the items of `best` that have an escape direction, and keep the better answers.

    With `restarts=None`, an item goes on while restarts improve it and it still fails the test.
    With a number, it gets that many, unless one of them finds a better point that passes the test.
    """
    options = method.options
    items = indices(norm(best.escape) > 0)
    if (host := method.on_host(items)) is not None:
        part = _restart(host, best.take(items).to(host.problem.B), restarts, may_be_saddle).to(
            best.W
        )
        best.iterations[items] = 0  # the part's count includes these
        return best.continued(items, part)
    escape = best.escape[items]
    # W could be a saddle point until a descent from a start in general position has reached a value
    # as low. Items for which none does get a last descent from a point next to W.
    untried = torch.zeros_like(best.status, dtype=torch.bool).index_fill_(0, items, may_be_saddle)

    def attempt(items: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
        """Descend from W, and return flags for the improved items and the new escape directions."""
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
    """The next start, which is W reflected in the escape direction and slightly perturbed.

    Where `escape` is zero, because that reflection has already failed, the start is random. For
    k = 1 the default method takes the exact solution instead, if A has an eigenbasis.
    """
    A, B = method.problem.A, method.problem.B
    if W.shape[-1] == 1 and A.has_eigenbasis and method.seeks_global:
        scaled = ScaledProblem.of(A.take(items), B[items], A.widest(W))
        return relaxed_solution(scaled, W).to(W.dtype)
    start, spent = nudged(reflected(W, escape), draw), norm(escape) == 0
    if spent.any():
        start = torch.where(spent, random_start(W, method.options.generator, draw), start)
    return start
