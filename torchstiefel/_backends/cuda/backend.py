"""The CUDA back end: which jobs its kernels accept, and how a warp is divided for each.

A block is one warp of 32 threads, or lanes. The rows of each problem are divided among a "group" of
lanes, whose size is a power of two, so one warp can hold several small problems at once.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from torchstiefel._backends.cuda import compiler, driver
from torchstiefel._backends.cuda.compiler import Program
from torchstiefel._backends.cuda.driver import WARP
from torchstiefel._backends.cuda.kernel import Kernel, Plan
from torchstiefel._backends.cuda.self_check import CHECKS
from torchstiefel._backends.fused import Call, FusedBackend, Run, T, host_nudges
from torchstiefel._backends.interface import Data
from torchstiefel._linalg.precision import full_precision
from torchstiefel._manifold.problem import Problem

# With more rows A would not fit the 64 KiB of shared memory that the oldest devices give a block.
# With more columns most of a descent's matrices would spill from the registers.
DESCENT_LIMITS = (64, 8)
# At this size, the six matrices of the polar factor's derivative fill that shared memory.
POLAR_LIMITS = (64, 16)
# About the doubles of least-squares data, and of their products, that half of that memory holds.
_DATA_ENTRIES = 4096
# The most bytes of an m×k matrix per lane at which a descent's seven such matrices still fit in the
# lane's 255 registers.
_REGISTER_BYTES = 48
# The certificate needs half as many matrices. A small group also suits it, as all the lanes of a
# problem repeat the same eigenvalue iteration.
_CERTIFICATE_BYTES = 96
# Up to this size of W, Newton's method and the certificate are compiled for a shape too. Beyond it
# their unrolled code would take minutes to compile.
_SHAPED_ENTRIES = 64
# The most bytes per lane of a matrix in shared memory at which a multiprocessor still holds enough
# warps to hide their latency. The three are for A, for the m×k matrices of a projection, and for
# those of the other kernels, which have at least twice as many.
_A_BYTES, _POLAR_BYTES, _SHARED_BYTES = 512, 96, 32
# A block keeps its unfinished tasks as the bits of one word.
_MOST_TASKS = 64
# A search is cut into launches of this many multiplications, a fifth of a second at the float64
# rate of the slowest devices, because a GPU that drives a display ends any launch at two seconds.
_WORK_PER_LAUNCH = 2**33
# Passing even one item to the next stage costs the whole batch several synchronisations, so a
# descent is allowed at least this many steps first.
_PATIENCE = 1000
# Beyond this the second stage's k(k + 1)/2 unknowns outgrow shared memory.
_SECOND_STAGE_COLUMNS = 16


class CudaBackend(FusedBackend):
    """Runs a search, a refinement, a backward pass, a proof or a projection as one launch."""

    work_per_job, second_stage_columns = _WORK_PER_LAUNCH, _SECOND_STAGE_COLUMNS
    least_patience = _PATIENCE

    def describe(self) -> str:
        if not torch.cuda.is_available() or torch.version.hip is not None:
            return "fused CUDA kernel: no device is present"
        try:
            version = compiler.version()
        except Exception as error:  # the bindings raise their own kinds for a missing library
            return f"fused CUDA kernel: not usable: {error}"
        return "fused CUDA kernel: compiled when needed, by NVRTC {}.{}".format(*version)

    def supports_descent(self, problem: Problem) -> bool:
        return _fits(problem.B, DESCENT_LIMITS)

    def supports_polar(self, M: Tensor) -> bool:
        return _fits(M, POLAR_LIMITS)

    def supports_data(self, data: Data) -> bool:
        (rows, m), k = data.X.shape[-2:], data.Y.shape[-1]
        entries = (max(rows, WARP) + 3 * WARP) * (m + k)
        return driver.ordinal(data.X) is not None and entries <= _DATA_ENTRIES

    def attempt(self, call: Call, use: Callable[[Run], T]) -> T | None:
        return kernel_for(call).attempt(call.items * call.work, self._is_urgent(call), use)

    def _is_urgent(self, call: Call) -> bool:
        """Whether to wait for the compiler, because a CUDA graph may be about to be captured.

        A graph can capture a projection only as a fused kernel, and it warms up on a side stream.
        """
        ordinal = driver.ordinal(call.like)
        return (
            call.kernel == "polar" and ordinal is not None and driver.current_stream(ordinal) != 0
        )

    def nudges(self, like: Tensor) -> Tensor:
        _, m, k = like.shape
        return _nudges(like.device, like.dtype, m, k)


class _Unchecked(CudaBackend):
    """The back end bound to one kernel that has not been checked yet, for the self-check to use."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def attempt(self, call: Call, use: Callable[[Run], T]) -> T:
        return use(self._run)


def kernel_for(call: Call) -> Kernel:
    like, shape = call.like, (call.m, call.k, call.rows)
    return _kernel(call.kernel, driver.ordinal(like), like.device, like.dtype, *shape)


def plan(kernel: str, m: int, k: int, dtype: torch.dtype, rows: int = 0) -> Plan:
    """Choose the program, the group size and the tasks per block for a kernel, shape and type.

    A kernel keeps its matrices in registers only if it is compiled for their shape.
    """

    def lanes(itemsize: int, lane_bytes: int) -> int:
        return max(_group(m, k * itemsize, lane_bytes), _group(m, m * itemsize, _A_BYTES))

    shape, wide = (("ROWS", m), ("COLUMNS", k)), lanes(8, _REGISTER_BYTES)
    if kernel == "descend":
        narrow = lanes(4, _REGISTER_BYTES) if dtype == torch.float32 else 0
        macros = (*shape, ("GROUP", wide), ("SINGLE_GROUP", narrow))
        program = Program("descend.cu", macros)
        return Plan(program, WARP // (narrow or wide), _MOST_TASKS, is_awaited=True)
    is_shaped = kernel in ("newton", "certificate") and m * k <= _SHAPED_ENTRIES
    if is_shaped:
        group = wide if kernel == "newton" else lanes(8, _CERTIFICATE_BYTES)
    elif kernel == "sums":
        group = _group(max(rows, m), (m + k) * 8, _A_BYTES // 2)
    else:
        group = _group(m, k * 8, _POLAR_BYTES) if kernel == "polar" else lanes(8, _SHARED_BYTES)
    program = Program(f"{kernel}.cu", (*shape * is_shaped, ("GROUP", group)))
    most = _MOST_TASKS if kernel in ("second_stage", "newton") else WARP // group
    return Plan(program, WARP // group, most, kernel != "polar", kernel not in ("polar", "sums"))


def _group(m: int, row_bytes: int, lane_bytes: int) -> int:
    """Return the fewest lanes, a power of two, that hold m rows in at most `lane_bytes` each.

    The group stops growing when each lane has at most one row, or when it fills the warp.
    """
    group = 1
    while group < min(m, WARP) and -(-m // group) * row_bytes > lane_bytes:
        group *= 2
    return group


def _fits(X: Tensor, limits: tuple[int, int]) -> bool:
    (_, m, k), (rows, columns) = X.shape, limits
    return driver.ordinal(X) is not None and m <= rows and k <= columns


@cache
def _nudges(device: torch.device, dtype: torch.dtype, m: int, k: int) -> Tensor:
    """Copy `host_nudges` to a device. The copy is never freed, so any stream may read it."""
    return host_nudges(m, k, dtype).to(device)


@cache
def _kernel(
    name: str, ordinal: int, device: torch.device, dtype: torch.dtype, m: int, k: int, rows: int
) -> Kernel:
    def check(run: Run) -> None:
        like = torch.empty(rows, m, k, dtype=dtype, device=device)
        with full_precision(torch.device("cpu")), full_precision(device):
            CHECKS[name](_Unchecked(run), like)

    return Kernel(ordinal, plan(name, m, k, dtype, rows), check)
