"""`python -m torchstiefel`: check the CPU and the GPU, and end with a table of their times."""

import argparse
import math
import os
import platform
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple, TypeVar
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

import torchstiefel as ts
from torchstiefel import _backends
from torchstiefel._backends.cuda import driver
from torchstiefel._backends.cuda.backend import kernel_for
from torchstiefel._backends.fused import Call
from torchstiefel._linalg import devices

_T = TypeVar("_T")

_STEPS = 20
# The errors allowed in each type: a thousand times those that are usual.
_LIMITS = {torch.float64: 1e-10, torch.float32: 1e-4}
# Two devices agree on an item within twice the promised error. A few may end in other minima.
_SAME_ANSWER, _SAME_ITEMS = 2e-3, 0.95
# Runs of which the best counts. After so many seconds two suffice.
_RUNS, _ENOUGH = 4, 1.0
_POINTS = 20  # in a set that is aligned


class _Task(NamedTuple):
    """A row of the table. `run` makes a matrix for each item, from what `data` draws."""

    title: str
    data: Callable[[int, int, int, torch.dtype], tuple[Tensor, Tensor]]
    run: Callable[[Tensor, Tensor], Tensor]
    kernels: tuple[str, ...]
    shape: tuple[int, int, int]
    dtype: torch.dtype = torch.float32


def _rows(
    count: int, m: int, k: int, dtype: torch.dtype, n: int = _POINTS
) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    data = torch.randn(count, n, m + k, dtype=dtype, generator=generator)
    return data[..., :m].contiguous(), data[..., m:].contiguous()


def _problems(count: int, m: int, k: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    E, G = _rows(count, m, k, dtype, 2 * m)
    return E.mT @ E, E.mT @ G


def _solve(A: Tensor, B: Tensor) -> Tensor:
    return ts.solve_qpsm(A, B).W


def _whole_job(A: Tensor, B: Tensor) -> Tensor:
    leaf = B.detach().requires_grad_()
    return torch.autograd.grad(ts.solve_qpsm(A, leaf, certify=True).W.sum(), leaf)[0]


def _align(X: Tensor, Y: Tensor) -> Tensor:
    return ts.olsr(X, Y, rotation=True).W


def _project(_: Tensor, M: Tensor) -> Tensor:
    return ts.project(M)


# Each shape costs a GPU a few compilations, so there are few. They reach every kernel.
_SEARCH = ("descend", "newton")
_TASKS = [
    _Task("Solve", _problems, _solve, (*_SEARCH, "second_stage"), (8192, 8, 3)),
    _Task("Solve", _problems, _solve, _SEARCH, (8192, 8, 3), torch.float64),
    _Task("Solve, certify and backward", _problems, _whole_job, ("certificate",), (8192, 8, 3)),
    _Task("Solve", _problems, _solve, _SEARCH, (256, 64, 8)),
    _Task("Solve", _problems, _solve, (), (1, 1000, 30)),
    _Task(f"Align {_POINTS} points", _rows, _align, ("sums",), (65536, 3, 3)),
    _Task("Project", _problems, _project, ("polar",), (65536, 3, 3)),
    _Task("Project", _problems, _project, ("polar",), (256, 64, 16)),
]


def _compile(device: torch.device) -> bool:
    """All programs side by side, each with its check. Gives whether all are in use."""
    calls = [
        Call(name, torch.empty(0, dtype=task.dtype, device=device), *task.shape, rows)
        for task in _TASKS
        for name, rows in ((name, _POINTS * (name == "sums")) for name in task.kernels)
    ]
    if driver.ordinal(calls[0].like) is None or os.environ["TORCHSTIEFEL_KERNEL"] == "0":
        return True
    print("\nCompiling and checking the kernels. The first time, this takes a few minutes.")
    start, passed = time.perf_counter(), True
    for call in calls:
        kernel_for(call).request()
    for number, call in enumerate(calls, 1):
        name = f"{call.kernel} {call.m}×{call.k}, {_name(call.like.dtype)}"
        print(f"  {number:>2}/{len(calls)} {name:<30}", end="", flush=True)
        kernel = kernel_for(call)
        verdict = kernel.attempt(math.inf, True, lambda run: "ok")
        verdict = verdict or ("too large for this GPU" if kernel.is_too_large else "FAILED")
        print(f"{verdict}, after {time.perf_counter() - start:.0f} s")
        passed &= verdict != "FAILED"
    return passed


def _errors(device: torch.device, dtype: torch.dtype) -> dict[str, float]:
    """How far this device's answers are from the reference's."""
    A, B = _problems(8, 8, 3, dtype)
    there = A.to(device), B.to(device)
    alpha = 1.1 * float(torch.linalg.eigvalsh(A).max())
    gpi = ts.solve_qpsm(*there, method="gpi", alpha=alpha, tol=0, max_iter=_STEPS).W.cpu()
    best, polar = ts.solve_qpsm(*there).objective.tolist(), ts.project(there[1]).cpu()
    errors = []
    for i, (a, b) in enumerate(zip(A.numpy(), B.numpy(), strict=True)):
        iterate = ts.reference.gpi(a, b, alpha=alpha, tol=0, max_iter=_STEPS).W
        local = ts.reference.gpi(a, b).objective
        errors.append(
            (
                np.abs(gpi[i].numpy() - iterate).max(),
                max(best[i] - local, 0.0) / abs(local),  # the reference may end above the optimum
                np.abs(polar[i].numpy() - ts.reference.project(b)).max(),
            )
        )
    names = ("Algorithm 1 iterate", "objective above reference", "project")
    return dict(zip(names, np.max(errors, axis=0), strict=True))


def _types(device: torch.device) -> list[torch.dtype]:
    return [dtype for dtype in _LIMITS if dtype == torch.float32 or devices.has_float64(device)]


def _agrees(device: torch.device) -> bool:
    passed = True
    for dtype in _types(device):
        for name, error in _errors(device, dtype).items():
            passed &= error <= _LIMITS[dtype]
            verdict = "ok" if error <= _LIMITS[dtype] else "FAILED"
            print(f"  {device!s:<8}{dtype!s:<15}{name:<27}{error:8.1e}  {verdict}")
    return passed


def _timed(task: _Task, data: tuple[Tensor, ...], is_fused: bool = True) -> tuple[float, Tensor]:
    """The best time, and the answer on the CPU."""
    times: list[float] = []
    with nullcontext() if is_fused else ts.use_kernel(False):
        while len(times) < (2 if sum(times) > _ENOUGH else _RUNS):
            start = time.perf_counter()
            answer = task.run(*data)
            if not answer.is_cpu:  # and not for the other GPUs, which may be someone else's
                torch.accelerator.synchronize(answer.device)
            times.append(time.perf_counter() - start)
    return min(times), answer.cpu()


def _or_else(failed: _T, step: Callable[[], _T]) -> _T:
    """Run a step. If it raises, show the error and go on, so that the table is still printed."""
    try:
        return step()
    except Exception:
        traceback.print_exc()
        return failed


def _row(task: _Task, gpu: torch.device | None) -> list[str]:
    cells = [task.title, "{}×({}×{})".format(*task.shape), _name(task.dtype)]
    print(" ", *cells, flush=True)
    data = task.data(*task.shape, task.dtype)
    on_cpu, expected = _timed(task, data)
    cells.append(f"{on_cpu * 1e3:.1f}")
    if gpu is None or task.dtype not in _types(gpu):
        return [*cells, *["-"] * 4]
    compared = partial(_compared, task, data, gpu, on_cpu, expected)
    return [*cells, *_or_else(["-", "-", "-", "FAILED"], compared)]


def _compared(
    task: _Task, data: tuple[Tensor, ...], gpu: torch.device, on_cpu: float, expected: Tensor
) -> list[str]:
    """The cells of a row that come from the GPU."""
    there = tuple(X.to(gpu) for X in data)
    (fused, first), (plain, second) = _timed(task, there), _timed(task, there, is_fused=False)
    size = partial(torch.linalg.vector_norm, dim=(-2, -1))
    is_same = size(torch.stack([first, second]) - expected) <= _SAME_ANSWER * size(expected)
    verdict = "ok" if is_same.float().mean(1).min() >= _SAME_ITEMS else "FAILED"
    return [f"{fused * 1e3:.1f}", f"{plain * 1e3:.1f}", f"{on_cpu / fused:.2f}", verdict]


def _name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _run() -> bool:
    present = devices.present()[:2]
    gpu = present[1] if len(present) > 1 else None
    verdicts = [] if gpu is None else [_or_else(False, partial(_compile, gpu))]
    print("\nAgreement with the NumPy reference")
    verdicts += [_or_else(False, partial(_agrees, device)) for device in present]
    print("\nTiming")
    rows = [_row(task, gpu) for task in _TASKS]
    passed = all(verdicts) and not any("FAILED" in row for row in rows)

    cpu = f"{platform.processor() or platform.machine()}, {torch.get_num_threads()} threads"
    print(f"\ntorch {torch.__version__}. CPU: {cpu}.", end=" ")
    if gpu is None:
        print("A GPU is not measured, as none is present.")
    else:
        print(f"GPU: {torch.cuda.get_device_name(gpu) if gpu.type == 'cuda' else gpu}.")
    print(*_backends.describe(), "All checks passed" if passed else "A check FAILED", sep="; ")
    header = ["Task", "Batch", "Type", "CPU, ms", "GPU, ms", "Kernel off, ms", "CPU / GPU", "Agree"]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    print()
    for row in (header, ["-" * width for width in widths], *rows):
        print("|", " | ".join(map(str.ljust, row, widths)), "|")
    return passed


def main() -> int:
    argparse.ArgumentParser(prog="python -m torchstiefel", description=__doc__).parse_args()
    is_off = os.environ.get("TORCHSTIEFEL_KERNEL") == "0"
    with patch.dict(os.environ, TORCHSTIEFEL_KERNEL="0" if is_off else "wait"):
        return 0 if _run() else 1


if __name__ == "__main__":
    sys.exit(main())
