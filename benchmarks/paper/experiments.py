"""The paper's experiments. Each function measures one problem and returns data."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

import torchstiefel as ts
from benchmarks.paper.baselines import BASELINES
from benchmarks.paper.baselines.algebra import Array
from benchmarks.paper.baselines.deadline import expected_seconds
from benchmarks.paper.baselines.secular import secular
from benchmarks.paper.problems import Problem, Shape
from benchmarks.paper.runs import GPI_STEPS, Run, run_baseline, run_default, run_gpi, run_relaxation
from benchmarks.paper.settings import CURVE_TAU, DELTAS, TAU
from benchmarks.timing import race
from torchstiefel.reference import project

GPI, DEFAULT, SECULAR = "GPI", "Default", "Secular"
LR = "LR"


@dataclass(frozen=True)
class Curves:
    """Runs with their histories, and the lowest objective known for the problem."""

    shape: Shape
    runs: dict[str, Run]
    best: float
    proven: bool  # `ts.certify` proves `best` to be the global minimum

    def iterations_to(self, level: float) -> dict[str, float]:
        """How many iterations each run takes to bring the objective to `level`; inf for never."""
        return {
            name: min(np.flatnonzero(run.history <= level), default=math.inf)
            for name, run in self.runs.items()
        }


@dataclass(frozen=True)
class Timing:
    """One row of a CPU-time table. The times start from A and B."""

    shape: Shape
    runs: dict[str, Run]
    seconds: dict[str, float]
    reduction_seconds: float
    cap: float


@dataclass(frozen=True, eq=False)
class Counterexample:
    """A problem on the unit circle, solved from evenly spaced angles."""

    angles: Array
    histories: Array  # GPI's objective, (angles, steps + 1)
    default: Array  # where the default ends from the same starts
    peak: tuple[float, float]  # GPI's objective before and after a step from the maximum

    @property
    def trapped(self) -> Array:
        """Which starts GPI leaves above the lowest objective seen."""
        return self.histories[:, -1] > self.histories.min() + TAU


def delta_dependence(problem: Problem, tau: float = TAU) -> Curves:
    """GPI with α = δ·λmax(A), for each δ."""
    largest = np.linalg.eigvalsh(problem.A)[-1]
    runs = {
        f"δ = {delta:g}": run_gpi(problem, tau, alpha=float(delta * largest), history=True)
        for delta in DELTAS
    }
    return _curves(problem, runs, run_default(problem))


def convergence(problem: Problem, cap: float) -> Curves:
    """Every method's objective by iteration. For k = 1 the rival is the secular equation."""
    runs = {name: call() for name, call in _contenders(problem, CURVE_TAU, cap, True).items()}
    return _curves(problem, runs, runs[DEFAULT])


def cpu_time(problem: Problem, cap: float, turn: float) -> Timing:
    """Every method's time to meet the paper's stopping rule; the default meets its own."""
    runs: dict[str, Run] = {}

    def record(name: str, call: Callable[[], Run]) -> None:
        runs[name] = call()

    # Calibrate the deadline now, so that the first baseline is not charged for it.
    expected_seconds(len(problem.A))
    calls = _contenders(problem, TAU, cap, False)
    times = race({name: partial(record, name, call) for name, call in calls.items()}, 1, turn)
    return Timing(problem.shape, runs, times, problem.reduction_seconds, cap)


def random_starts(problem: Problem, count: int = 20) -> Array:
    """The objective that GPI ends at from each of `count` random starts."""
    starts = np.random.default_rng(0).standard_normal((count, *problem.B.shape))
    result = ts.solve_qpsm(
        torch.from_numpy(problem.A),
        torch.from_numpy(problem.B).expand(count, -1, -1),
        method="gpi",
        init=torch.from_numpy(np.stack([project(start) for start in starts])),
        tau=CURVE_TAU,
        tol=0,
        max_iter=GPI_STEPS,
    )
    return result.objective.numpy() + problem.offset


def counterexample(count: int = 360) -> Counterexample:
    """A = diag(0, 2) and B = (0.5, 0)ᵀ, so that f(cos θ, sin θ) = 2 sin²θ − cos θ."""
    A = torch.tensor([[0, 0], [0, 2]], dtype=torch.float64)
    B = torch.tensor([[0.5], [0]], dtype=torch.float64)

    def solve(angles: Array, **options: object) -> ts.Result:
        starts = torch.from_numpy(np.column_stack([np.cos(angles), np.sin(angles)]))[..., None]
        return ts.solve_qpsm(A, B.expand_as(starts), init=starts, **options)

    gpi = partial(solve, method="gpi", alpha=4.0, tol=0, history=True)
    angles = (np.arange(count) + 0.5) * 2 * np.pi / count - np.pi / 2
    # f′ = sin θ (4 cos θ + 1) vanishes at the maximum.
    before, after = gpi(np.arccos([-0.25]), max_iter=1).history[0].tolist()
    histories = gpi(angles, max_iter=40).history.numpy()
    return Counterexample(angles, histories, solve(angles).objective.numpy(), (before, after))


def _contenders(
    problem: Problem, tau: float, cap: float, history: bool
) -> Mapping[str, Callable[[], Run]]:
    if problem.shape[2] == 1:
        # An exact method runs to its end, whatever the objective does on the way.
        rivals = {SECULAR: partial(run_baseline, secular, problem, -math.inf, cap)}
    else:
        rivals = {
            name: partial(run_baseline, method, problem, tau, cap)
            for name, method in BASELINES.items()
        }
        rivals[LR] = partial(run_relaxation, problem, tau, cap, history)
    return rivals | {
        GPI: partial(run_gpi, problem, tau, history=history),
        DEFAULT: partial(run_default, problem, history),
    }


def _curves(problem: Problem, runs: dict[str, Run], default: Run) -> Curves:
    certificate = ts.certify(*map(torch.from_numpy, (problem.A, problem.B, default.W)))
    best = min(run.objective for run in (default, *runs.values()))
    return Curves(problem.shape, runs, best, bool(certificate.is_global))
