"""Run one method on one problem, with the same kind of answer from each."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import torchstiefel as ts
from benchmarks.paper.baselines import Method
from benchmarks.paper.baselines.algebra import Array
from benchmarks.paper.baselines.deadline import Deadline
from benchmarks.paper.baselines.lagrangian import lagrangian_relaxation
from benchmarks.paper.problems import Problem
from torchstiefel.reference import project

GPI_STEPS = 50_000


@dataclass(frozen=True, eq=False)
class Run:
    """Where a method ended. `history` is the objective at the start and after each iteration."""

    W: Array
    objective: float
    iterations: int
    finished: bool  # it met its stopping rule, rather than a limit on time or steps
    history: Array | None


def run_baseline(method: Method, problem: Problem, tau: float, cap: float = math.inf) -> Run:
    """Iterate until the objective falls by at most `tau`, or for `cap` seconds."""
    deadline = Deadline(cap, len(problem.A))
    W, history = problem.start, [problem.objective(problem.start)]
    for W in method(problem.A, problem.B, problem.start, deadline):
        history.append(problem.objective(W))
        if history[-2] - history[-1] <= tau:
            break
    return Run(W, history[-1], len(history) - 1, not deadline.reached, np.array(history))


def run_relaxation(
    problem: Problem, tau: float, cap: float = math.inf, history: bool = False
) -> Run:
    """LR, whose iterates are not feasible. Its objectives are those of their projections."""
    deadline, W, steps = Deadline(cap, len(problem.A)), problem.start, 0
    values = [problem.objective(W)]
    for W in lagrangian_relaxation(problem.A, problem.B, problem.start, deadline, tau):
        steps += 1
        values += [problem.objective(project(W))] if history else []
    W = project(W)
    path = np.array(values) if history else None
    return Run(W, problem.objective(W), steps, not deadline.reached, path)


def run_gpi(problem: Problem, tau: float, **options: Any) -> Run:
    """The library's Algorithm 1 from the shared start, with the paper's stopping rule."""
    start = torch.from_numpy(problem.start)
    result = _solve(
        problem, method="gpi", init=start, tau=tau, tol=0, max_iter=GPI_STEPS, **options
    )
    return _as_run(problem, result, finished=int(result.iterations) < GPI_STEPS)


def run_default(problem: Problem, history: bool = False) -> Run:
    """The library as a user calls it: its own start, method and tolerance."""
    result = _solve(problem, history=history)
    return _as_run(problem, result, finished=bool(result.converged))


def _solve(problem: Problem, **options: Any) -> ts.Result:
    return ts.solve_qpsm(torch.from_numpy(problem.A), torch.from_numpy(problem.B), **options)


def _as_run(problem: Problem, result: ts.Result, finished: bool) -> Run:
    history = None if result.history is None else result.history.numpy() + problem.offset
    objective = float(result.objective) + problem.offset
    return Run(result.W.numpy(), objective, int(result.iterations), finished, history)
