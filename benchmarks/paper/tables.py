"""The measurements as Markdown."""

import contextlib
import io
import os
import platform
from collections.abc import Sequence

import numpy as np
import torch

from benchmarks.paper.claims import judge
from benchmarks.paper.experiments import Curves, Timing
from benchmarks.paper.measurements import Measurements
from benchmarks.paper.settings import TAU
from benchmarks.timing import duration, print_table


def _time_cell(row: Timing, name: str) -> str:
    run = row.runs[name]
    time = duration(row.seconds[name]) if run.finished else "capped"
    return f"{time}<br>{run.objective:.3f}"


def _print_times(title: str, rows: Sequence[Timing]) -> None:
    names = list(rows[0].runs)
    print_table(
        f"### {title}",
        ["(n, m, k)", "Forming A, B", *names],
        (
            [row.shape, duration(row.reduction_seconds), *(_time_cell(row, name) for name in names)]
            for row in rows
        ),
    )


def _print_iterations(title: str, problems: Sequence[Curves]) -> None:
    print_table(
        f"### {title}",
        ["(n, m, k)", "Best", "Proven global", *problems[0].runs],
        (
            [
                curves.shape,
                f"{curves.best:.3f}",
                "yes" if curves.proven else "no",
                *(f"{run.iterations}<br>{run.objective:.3f}" for run in curves.runs.values()),
            ]
            for curves in problems
        ),
    )


def markdown(measured: Measurements) -> str:
    """The claims and every table, after a line on where and how they were measured."""
    with contextlib.redirect_stdout(io.StringIO()) as text:
        print(
            f"Measured in float64 on {platform.machine()} with {os.cpu_count()} cores, "
            f"{torch.get_num_threads()} in use; torch {torch.__version__}, NumPy {np.__version__}. "
            f"τ = {TAU:g}, and a baseline is capped at {measured.square[0].cap:g} s. "
            "Under each time or count is the objective reached. "
            "LR is our reconstruction, and PMCT is not reproduced.\n"
        )
        print_table("### Claims", ["Claim", "Verdict", "Evidence"], judge(measured))
        _print_times("CPU time, square E", measured.square)
        _print_times("CPU time, general E", measured.general)
        _print_times("CPU time, harder E with N(0, 1) entries", measured.harder)
        _print_times("CPU time, LSQE", measured.lsqe_times)
        _print_iterations("Dependence on δ: iterations to meet the τ rule", measured.delta)
    return text.getvalue().rstrip() + "\n"
