"""Judge the paper's claims from the measurements."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from benchmarks.paper.experiments import DEFAULT, GPI, LR, Counterexample, Curves, Timing
from benchmarks.paper.measurements import Measurements
from benchmarks.paper.settings import TAU

# The relative change in an objective that is put down to rounding.
ROUNDING = 1e-11


class Claim(NamedTuple):
    """A row of the table of claims."""

    statement: str
    verdict: str
    evidence: str


def verdict(outcomes: Iterable[bool | None]) -> str:
    """Sum up one outcome for each problem. None means that a cap left it open."""
    outcomes = list(outcomes)
    held, failed = outcomes.count(True), outcomes.count(False)
    undecided = len(outcomes) - held - failed
    if not held and not failed:
        return "undecided"
    summary = f"holds on {held} of {held + failed}" if failed else "holds"
    return (summary if held else "fails") + (f"; {undecided} undecided" if undecided else "")


def lead(row: Timing) -> tuple[float, bool]:
    """The fastest rival's time over GPI's, and whether that is only a lower bound."""
    seconds, capped = min(
        (row.seconds[name], False) if row.runs[name].finished else (row.cap, True)
        for name in _rivals(row)
    )
    return seconds / row.seconds[GPI], capped


def judge(measured: Measurements) -> list[Claim]:
    """The paper's claims, each with a verdict and the figures behind it."""
    example = measured.counterexample
    return [
        _monotone(measured),
        _local(example),
        Claim(
            "GPI converges to the global minimum (conjecture)",
            verdict([not example.trapped.any()]),
            f"on the counterexample {example.trapped.mean():.0%} of starts end above it",
        ),
        _any_start(measured),
        _same_objective("δ does not change GPI's limit", measured.delta_limits),
        _same_objective("δ does not change where GPI stops under the τ rule", measured.delta),
        _slower_with_delta(measured.delta),
        _same_objective("All methods reach the same objective", measured.convergence),
        _fewest_iterations(measured.convergence),
        _fastest("GPI takes the least time, square E", measured.square),
        _fastest("GPI takes the least time, general E", measured.general),
        _fastest("GPI takes the least time, harder E (not in the paper)", measured.harder),
        _lead_grows(measured.square),
        _against_relaxation(measured.square + measured.general),
        _same_objective("LSQE: the same objective (secular, not PMCT)", measured.lsqe_curves),
        _fastest("LSQE: GPI takes less time (secular, not PMCT)", measured.lsqe_times),
    ]


def _rivals(problem: Curves | Timing) -> list[str]:
    return [name for name in problem.runs if name not in (GPI, DEFAULT)]


def _span(values: Iterable[float]) -> str:
    values = list(values)
    low, high = f"{min(values):.0f}", f"{max(values):.0f}"
    return low if low == high else f"{low} to {high}"


def _lead_text(row: Timing) -> str:
    ratio, capped = lead(row)
    return f"{'≥ ' if capped else ''}{float(f'{ratio:.2g}'):g}"


def _monotone(measured: Measurements) -> Claim:
    runs = [run for curves in measured.delta for run in curves.runs.values()]
    runs += [curves.runs[GPI] for curves in measured.convergence + measured.lsqe_curves]
    rises = [np.diff(run.history).max() > ROUNDING * run.history[0] for run in runs]
    return Claim(
        "GPI never raises the objective",
        verdict(not rose for rose in rises),
        f"it rose in {sum(rises)} of {len(runs)} runs",
    )


def _local(example: Counterexample) -> Claim:
    before, after = example.peak
    return Claim(
        "GPI converges to a local minimum from every start",
        verdict([after < before - ROUNDING * abs(before)]),
        f"a step from the counterexample's maximum takes {before:.6g} to {after:.6g}",
    )


def _any_start(measured: Measurements) -> Claim:
    close = [
        ends <= curves.best + TAU
        for ends, curves in zip(measured.random_starts, measured.convergence, strict=True)
    ]
    return Claim(
        "On the paper's data, random starts all reach the same objective",
        verdict(bool(starts.all()) for starts in close),
        f"{np.sum(close)} of {np.size(close)} starts end within τ of the best",
    )


def _same_objective(statement: str, problems: Sequence[Curves]) -> Claim:
    def outcome(curves: Curves) -> bool | None:
        short = [run for run in curves.runs.values() if run.objective > curves.best + TAU]
        if any(run.finished for run in short):
            return False
        return None if short else True

    worst = max(run.objective - curves.best for curves in problems for run in curves.runs.values())
    proven = sum(curves.proven for curves in problems)
    return Claim(
        statement,
        verdict(map(outcome, problems)),
        f"the worst run ends {worst:.1g} above the best, which is proven global on {proven} of "
        f"{len(problems)} problems",
    )


def _slower_with_delta(problems: Sequence[Curves]) -> Claim:
    # The runs stop at different objectives, so they are compared at one that all of them reach.
    levels = [max(run.history[-1] for run in curves.runs.values()) for curves in problems]
    counts = [
        list(curves.iterations_to(level).values())
        for curves, level in zip(problems, levels, strict=True)
    ]
    first, *_, last = problems[0].runs
    return Claim(
        "A larger δ converges more slowly",
        verdict(row == sorted(row) and row[0] < row[-1] for row in counts),
        f"to reach the same objective, {last} takes {_span(row[-1] / row[0] for row in counts)} "
        f"times the iterations of {first}",
    )


def _fewest_iterations(problems: Sequence[Curves]) -> Claim:
    rivals = _rivals(problems[0])
    counts = [curves.iterations_to(curves.best + TAU) for curves in problems]
    spans = (f"{name} {_span(row[name] for row in counts)}" for name in (*rivals, GPI))
    return Claim(
        "GPI needs the fewest iterations",
        verdict(all(row[GPI] < row[name] for name in rivals) for row in counts),
        f"iterations to within τ of the best: {', '.join(spans)}",
    )


def _fastest(statement: str, rows: Sequence[Timing]) -> Claim:
    def outcome(row: Timing) -> bool | None:
        ratio, capped = lead(row)
        if ratio > 1:
            return True if row.runs[GPI].finished else None
        return None if capped else False

    excess = max(
        row.runs[GPI].objective - min(run.objective for run in row.runs.values()) for row in rows
    )
    return Claim(
        statement,
        verdict(map(outcome, rows)),
        f"fastest rival's time over GPI's, by row: {', '.join(map(_lead_text, rows))}; "
        f"GPI stops up to {excess:.1g} above the best",
    )


def _against_relaxation(rows: Sequence[Timing]) -> Claim:
    """Of our reconstruction. A capped run's count is only a lower bound, so it is left out."""
    rows = [row for row in rows if LR in row.runs and row.runs[LR].finished]
    ratios = [row.runs[LR].iterations / row.runs[GPI].iterations for row in rows]
    return Claim(
        "LR needs far more iterations than GPI (twice or more; our LR)",
        verdict(ratio >= 2 for ratio in ratios),
        f"its iterations over GPI's, by row: {', '.join(f'{ratio:.1f}' for ratio in ratios)}",
    )


def _lead_grows(rows: Sequence[Timing]) -> Claim:
    by_size = sorted(rows, key=lambda row: (row.shape[2], row.shape[1]))
    pairs = [(a, b) for a, b in pairwise(by_size) if a.shape[2] == b.shape[2]]

    def outcome(small: Timing, large: Timing) -> bool | None:
        (before, before_capped), (after, after_capped) = lead(small), lead(large)
        if after > before:
            return None if before_capped else True
        return None if after_capped else False

    return Claim(
        "GPI's lead grows with m",
        verdict(outcome(*pair) for pair in pairs),
        "; ".join(f"k = {a.shape[2]}: from {_lead_text(a)} to {_lead_text(b)}" for a, b in pairs),
    )
