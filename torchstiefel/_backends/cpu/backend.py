"""The CPU back end: which jobs its kernel accepts, and how they are run.

A small problem is solved entirely in the kernel, on one thread. A large one is "streamed": the
kernel takes the descent steps for one item at a time, with threads sharing the product with A,
while scaling and the test for optimality stay in PyTorch.
"""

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
# With more columns, the work other than the product with A also needs all threads, which only the
# PyTorch path gives it.
_STREAMED_COLUMNS = 64
# With more entries in a matrix, a SIMD vector of matrices outgrows the nearest cache, and matrix
# products with one `eigh` give the polar factor faster.
POLAR_ENTRIES = 1024
# A single matrix has that cache to itself, and no batch to share the overhead of torch's calls.
_LONE_POLAR_ENTRIES = 3072
# With more entries of least-squares data in an item, BLAS multiplies them efficiently.
_DATA_ENTRIES = 2048
# BLAS is slow if m + k is this small, so then the only limit is one core's share of the cache.
_THIN_COLUMNS, _THIN_ENTRIES = 24, 2**19
# The multiplications in one call, few enough that a progress bar moves and Ctrl-C is noticed.
_WORK_PER_CALL = 2**32
# The fewest multiplications of a product for each thread that shares it. Those threads must pass
# its operands between their caches at every step.
_PRODUCT_PER_THREAD = 2**23


class CpuBackend(FusedBackend):
    """Solves small problems entirely in the kernel, and takes only the steps of large ones."""

    work_per_job, second_stage_columns, least_patience = _WORK_PER_CALL, FUSED_COLUMNS, 0

    def describe(self) -> str:
        names = {8: "AVX-512", 4: "AVX2", 2: "portable", 0: "not built"}
        return f"fused CPU kernel: {names[library.lanes()]}"

    def supports_descent(self, problem: Problem) -> bool:
        count, _, k = problem.B.shape
        can_stream = k <= _STREAMED_COLUMNS and _entries(problem.A).matrices.shape[0] == count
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
    """Run a large problem's descent in the kernel, and test its optimality in PyTorch."""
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
