"""Run and judge many cases."""

import multiprocessing
import time
from collections.abc import Iterable, Iterator
from contextlib import nullcontext

import numpy as np

from benchmarks.accuracy import calls, routes
from benchmarks.accuracy.cases import draw
from benchmarks.accuracy.judge import Finding, Verdict, judge


def examine(name: str, may_raise: bool = False) -> Verdict:
    """The verdict on one batch. Every case is a valid call, so an error is a break too."""
    case, start = draw(name), time.perf_counter()
    try:
        # A compiler would trace the observers.
        with nullcontext(set()) if case.way == "compile" else routes.observed() as taken:
            outcome = calls.run(case)
        with np.errstate(all="ignore"):  # what is not finite is judged as such
            verdict = judge(case, outcome)
    except Exception as error:
        if may_raise:
            raise
        verdict = Verdict(name, case.family, f"{case}: {error!r:.200}", case.count)
        verdict.breaks.append(Finding(0, "raised", np.inf, 0))
    verdict.routes, verdict.seconds = taken, time.perf_counter() - start
    return verdict


def sweep(names: Iterable[str], jobs: int = 1) -> Iterator[Verdict]:
    if jobs == 1:
        yield from (examine(name) for name in names)
        return
    with multiprocessing.get_context("spawn").Pool(jobs) as pool:
        yield from pool.imap(examine, names)
