"""The loop in which every iterative method runs on a batch.

A method supplies its step and its stopping rule, as an `Iteration`. The loop enforces each item's
budget of steps, drops finished items so that they cost no more, and records history and progress.
"""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import indices
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import RUNNING, SLOW, Solution, Status
from torchstiefel._solvers.options import Options


class Iteration(ABC):
    """A rule for steps and for stopping. Its state is a named tuple of per-item tensors.

    The state has at least W, R, multiplier and value, in the units of the scaled problem.
    """

    period = 1  # the number of steps between two calls of `review`
    leaves = 0  # once no more items than this are running, they are handed on as SLOW

    @abstractmethod
    def begin(self, problem: ScaledProblem, W: Tensor) -> Any:
        """The state at the feasible point W."""

    @abstractmethod
    def step(self, problem: ScaledProblem, state: Any, steps: int) -> Any:
        """The state after step number `steps`."""

    @abstractmethod
    def review(self, problem: ScaledProblem, state: Any, steps: int) -> tuple[Any, Tensor]:
        """The state, and each item's status or RUNNING."""

    def finish(self, state: Any, index: Tensor | slice) -> None:  # noqa: B027
        """Called for the given items just before they are dropped from the state."""


def verdict(*rules: tuple[Tensor, int]) -> Tensor:
    """For each item, the status of the first rule that holds, or RUNNING."""
    status = torch.full_like(rules[0][0], RUNNING, dtype=torch.int64)
    for holds, code in reversed(rules):
        status = status.masked_fill(holds, int(code))
    return status.view(-1)


def iterate(
    iteration: Iteration, problem: ScaledProblem, W: Tensor, budget: Tensor, options: Options
) -> Solution:
    """Run `iteration` from W until each item finishes or has taken its `budget` of steps."""
    state = iteration.begin(problem, W)
    items = torch.arange(len(W), device=W.device)
    trail = [(items, problem.unscaled(state.value))] if options.history else []
    finished, parts, steps, reviewed, deadline = [], [], 0, 0, int(budget.min())
    while True:
        scheduled = steps % iteration.period == 0
        if scheduled or steps >= deadline:
            state, status = iteration.review(problem, state, steps)
            spent = budget <= steps
            if not scheduled:  # another item's deadline must not change this item's answer
                status = torch.where(spent, status, RUNNING)
            status = status.masked_fill(spent & (status < 0), int(Status.MAX_ITER))
            kept = indices(status == RUNNING)
            if 0 < len(kept) <= iteration.leaves:
                status, kept = status.index_fill(0, kept, SLOW), kept[:0]
            if options.progress.is_shown:
                left = int(((status == RUNNING) | (status == SLOW)).sum())
                options.progress.advance(len(items) - left, steps - reviewed)
                reviewed = steps
            if len(kept) == 0:
                iteration.finish(state, slice(None))
                finished.append(items)
                parts.append(Solution.at(problem, state, steps, status))
                break
            if len(kept) < len(items):
                gone = indices(status != RUNNING)
                iteration.finish(state, gone)
                finished.append(items[gone])
                parts.append(Solution.at(problem, state, steps, status).take(gone))
                items, budget, problem = items[kept], budget[kept], problem.take(kept)
                state = type(state)(*(part[kept] for part in state))
                deadline = int(budget.min()) if steps >= deadline else deadline
        steps += 1
        state = iteration.step(problem, state, steps)
        if options.history:
            trail.append((items, problem.unscaled(state.value)))
    return _in_order(finished, parts)._replace(history=_history(trail) if options.history else None)


def iterate_without_sync(
    iteration: Iteration, problem: ScaledProblem, W: Tensor, options: Options
) -> Solution:
    """Take exactly `max_iter` steps and never look at a value, so the host never waits."""
    steps = options.steps
    state = iteration.begin(problem, W)
    trail = [problem.unscaled(state.value)] if options.history else []
    for step in range(1, steps + 1):
        state = iteration.step(problem, state, step)
        if options.history:
            trail.append(problem.unscaled(state.value))
        options.progress.advance(0, 1)
    status = torch.full((len(W),), int(Status.MAX_ITER), device=W.device)
    solution = Solution.at(problem, state, steps, status)
    return solution._replace(history=torch.stack(trail, 1) if options.history else None)


def _in_order(items: list[Tensor], parts: list[Solution]) -> Solution:
    joined = Solution.joined(parts)
    return joined if len(parts) == 1 else joined.take(torch.cat(items).argsort())


def _history(trail: list[tuple[Tensor, Tensor]]) -> Tensor:
    (_, first), *later = trail
    columns = [first]
    for items, values in later:
        columns.append(columns[-1].index_copy(0, items, values))
    return torch.stack(columns, 1)
