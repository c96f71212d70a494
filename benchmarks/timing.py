"""Time contenders side by side, and print tables."""

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import torch

from torchstiefel._linalg.devices import has_float64, present, wait

# A time must be that of the kernel, and not of what stands in while it is compiled.
os.environ.setdefault("TORCHSTIEFEL_KERNEL", "wait")


def devices(dtype: torch.dtype = torch.float64) -> list[torch.device]:
    """The devices present that have this type. Says so when CUDA is not among them."""
    if not torch.cuda.is_available():
        print("CUDA is skipped: no CUDA device is present.\n")
    return [device for device in present() if dtype == torch.float32 or has_float64(device)]


def seconds(call: Callable[[], object]) -> float:
    """The wall time of one call, queued work on any device included."""
    wait()
    start = time.perf_counter()
    call()
    wait()
    return time.perf_counter() - start


def race(
    contenders: Mapping[str, Callable[[], object]], rounds: int = 3, turn: float = 0.25
) -> dict[str, float]:
    """The best time of each contender. They take turns, so that noise strikes all alike."""
    for call in contenders.values() if torch.cuda.is_available() else ():
        call()  # a first call may compile
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, call in contenders.items():
            # NumPy and torch have separate thread pools, which spin for a while after work.
            time.sleep(0.15)
            spent = 0.0
            while spent < turn:
                taken = seconds(call)
                spent += taken
                best[name] = min(best[name], taken)
    return best


def race_with_answers(
    contenders: Mapping[str, Callable[[], Any]], rounds: int = 3
) -> tuple[dict[str, float], dict[str, Any]]:
    """`race`, and what each contender returned."""
    answers: dict[str, Any] = {}

    def run(name: str) -> None:
        answers[name] = contenders[name]()

    return race({name: partial(run, name) for name in contenders}, rounds), answers


def duration(value: float) -> str:
    """A time in readable units."""
    return f"{value:.3g} s" if value >= 0.9995 else f"{value * 1e3:.3g} ms"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, a row at a time as the rows are measured."""
    print(f"{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
