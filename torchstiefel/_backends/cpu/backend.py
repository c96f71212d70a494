"""The CPU back end: which jobs the kernel takes, and their arguments."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

import torch
from torch import Tensor

from torchstiefel._backends.cpu import library
from torchstiefel._backends.fused import Call, FusedBackend, Run, T, host_nudges, step_work
from torchstiefel._backends.interface import Data, Task
from torchstiefel._backends.jobs import job
from torchstiefel._backends.progress import Progress
from torchstiefel._linalg.stack import Stack
from torchstiefel._manifold.certificate import can_factorise, tested
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import Solution
from torchstiefel._manifold.stiefel import default_start
from torchstiefel._operators import Operator
from torchstiefel._routes import FUSED_COLUMNS

# Up to this many rows a whole problem stays in one core's cache.
_SMALL_UP_TO = 352
# With more multiplications in a step, one descent could keep Ctrl-C waiting for seconds.
_SMALL_STEP = 2**25
# With more columns, the work beside the product with A deserves all threads, as torch gives it.
_STREAMED_COLUMNS = 64
# Beyond this a vector of matrices outgrows the nearest cache, and products and one eigh win.
POLAR_ENTRIES = 1024
# A lone matrix has that cache to itself, and no batch shares the cost of torch's calls.
_LONE_POLAR_ENTRIES = 3072
# Likewise for least-squares data, which BLAS multiplies well beyond this many entries an item.
_DATA_ENTRIES = 2048
# But not with so few columns in all. Then only the size of a core's share of the cache limits it.
_THIN_COLUMNS, _THIN_ENTRIES = 24, 2**19
# Each call is short, so that a progress bar moves and an interrupt is heard.
_WORK_PER_CALL = 2**32
# Threads that share a product also pass its operands between their caches at every step.
_PRODUCT_PER_THREAD = 2**23


class CpuBackend(FusedBackend):
    """Small problems run whole in the kernel. For large ones it takes the steps alone."""

    work_per_job, second_stage_columns, least_patience = _WORK_PER_CALL, FUSED_COLUMNS, 0

    def describe(self) -> str:
        names = {8: "AVX-512", 4: "AVX2", 2: "portable", 0: "not built"}
        return f"fused CPU kernel: {names[library.lanes()]}"

    def supports_descent(self, problem: Problem) -> bool:
        count, _, k = problem.B.shape
        can_stream = k <= _STREAMED_COLUMNS and len(_entries(problem.A).matrices) == count
        return problem.B.is_cpu and library.lanes() > 0 and (_is_small(problem.B) or can_stream)

    def descend(
        self, problem: Problem, task: Task, tol: float, patience: float, progress: Progress
    ) -> Solution | None:
        if _is_small(problem.B):
            return super().descend(problem, task, tol, patience, progress)
        return _streamed(problem, task, tol, patience, progress)

    def supports_polar(self, M: Tensor) -> bool:
        count, m, k = M.shape
        most = _LONE_POLAR_ENTRIES if count == 1 else POLAR_ENTRIES
        return M.is_cpu and m * k <= most and library.lanes() > 0

    def supports_data(self, data: Data) -> bool:
        (rows, m), k = data.X.shape[-2:], data.Y.shape[-1]
        most = _THIN_ENTRIES if m + k <= _THIN_COLUMNS else _DATA_ENTRIES
        return data.X.is_cpu and (rows + m) * (m + k) <= most and library.lanes() > 0

    def attempt(self, call: Call, use: Callable[[Run], T]) -> T | None:
        if call.kernel not in ("polar", "sums") and not _is_small(call.like):
            return None
        return use(partial(library.run, work=call.work))

    def nudges(self, like: Tensor) -> Tensor:
        _, m, k = like.shape
        return host_nudges(m, k, like.dtype)


def _streamed(
    problem: Problem, task: Task, tol: float, patience: float, progress: Progress
) -> Solution:
    scaled = problem.scaled.take(task.items)
    B = scaled.B
    count, m, k = B.shape
    state = SimpleNamespace(
        W=torch.empty_like(B), R=torch.empty_like(B), multiplier=B.new_empty(count, k, k),
        value=B.new_empty(count, 1, 1, dtype=torch.float64),
        iterations=torch.empty_like(task.items), status=torch.empty_like(task.items),
    )  # fmt: skip
    arguments = job(
        "StreamJob", B, A=_entries(scaled.operator).matrices, B=B,
        start=default_start(B) if task.W is None else task.W,
        column_squares=scaled.column_norms.square(), gain=scaled.gain.double(),
        gradient_scale=scaled.gradient_scale.double(), budget=task.budget, tol=tol,
        patience=patience,
        workers=max(1, min(torch.get_num_threads(), m * m * k // _PRODUCT_PER_THREAD)),
        **vars(state),
    )  # fmt: skip
    library.run("stream", arguments, 0)  # one item at a time, as the threads share its products
    progress.advance(count, state.iterations)
    solution = Solution.at(scaled, state, state.iterations, state.status)._replace(path="fused")
    is_tested = (solution.value < task.incumbent).any()
    if is_tested and B.dtype == torch.float64 and not can_factorise(scaled):
        scaled = scaled.with_low_precision()
    return tested(scaled, solution, task.incumbent, task.accuracy)


def _entries(A: Operator) -> Stack:
    assert A.entries is not None
    return A.entries


def _is_small(B: Tensor) -> bool:
    _, m, k = B.shape
    # A square problem takes no steps, and its few products are faster in BLAS.
    is_for_blas = k == m > _STREAMED_COLUMNS
    return m <= _SMALL_UP_TO and step_work(m, k) <= _SMALL_STEP and not is_for_blas
