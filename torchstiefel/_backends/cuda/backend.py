"""The CUDA back end: which jobs its kernels take, and how a warp is divided for each."""

import math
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
from torchstiefel._manifold.problem import Problem

# With more rows A would not fit the 64 KiB of shared memory that the oldest devices give a block.
# With more columns most of a descent's matrices would spill from the registers.
DESCENT_LIMITS = (64, 8)
# The derivative's six matrices then take all of that memory.
POLAR_LIMITS = (64, 16)
# About the doubles of least-squares data, and of their products, that half of that memory holds.
_DATA_ENTRIES = 4096
# The bytes of an m×k matrix in a lane at which a descent's seven still fit its 255 registers.
_REGISTER_BYTES = 48
# The bytes in a lane of the largest matrices in shared memory, at which a multiprocessor still
# holds enough warps to hide their latency: of A, and of the m×k matrices of a projection and of
# the other kernels, which have twice as many and more.
_A_BYTES, _POLAR_BYTES, _SHARED_BYTES = 512, 96, 32
# A search is cut into launches of this many multiplications, a fifth of a second at the float64
# rate of the slowest devices, because a GPU that drives a display ends any launch at two seconds.
_WORK_PER_LAUNCH = 2**33
# Handing on even one item costs the whole batch several waits, so a descent is given longer.
_PATIENCE = 1000
# Beyond this the second stage's k(k + 1)/2 unknowns outgrow shared memory.
_SECOND_STAGE_COLUMNS = 16


class CudaBackend(FusedBackend):
    """A whole search, a polish, a backward, a proof and a projection take a launch each."""

    work_per_job, second_stage_columns = _WORK_PER_LAUNCH, _SECOND_STAGE_COLUMNS
    least_patience = _PATIENCE

    def describe(self) -> str:
        if not torch.cuda.is_available() or torch.version.hip is not None:
            return "fused CUDA kernel: no device is present"
        try:
            version = compiler.version()
        except Exception as error:  # the bindings raise their own kinds for a missing library
            return f"fused CUDA kernel: not usable: {error}"
        return "fused CUDA kernel: compiled on first use, by NVRTC {}.{}".format(*version)

    def supports_descent(self, problem: Problem) -> bool:
        return _fits(problem.B, DESCENT_LIMITS)

    def supports_polar(self, M: Tensor) -> bool:
        return _fits(M, POLAR_LIMITS)

    def supports_data(self, data: Data) -> bool:
        (rows, m), k = data.X.shape[-2:], data.Y.shape[-1]
        entries = (max(rows, WARP) + 3 * WARP) * (m + k)
        return driver.ordinal(data.X) is not None and entries <= _DATA_ENTRIES

    def attempt(self, call: Call, use: Callable[[Run], T]) -> T | None:
        like, shape = call.like, (call.m, call.k, call.rows)
        kernel = _kernel(call.kernel, driver.ordinal(like), like.device, like.dtype, *shape)
        return kernel.attempt(math.inf if self._is_urgent(call) else call.items * call.work, use)

    def _is_urgent(self, call: Call) -> bool:
        """A CUDA graph can hold a projection only as a kernel, and warms up on a side stream."""
        ordinal = driver.ordinal(call.like)
        return (
            call.kernel == "polar" and ordinal is not None and driver.current_stream(ordinal) != 0
        )

    def nudges(self, like: Tensor) -> Tensor:
        _, m, k = like.shape
        return _nudges(like.device, like.dtype, m, k)


class _Unchecked(CudaBackend):
    """The back end with a kernel that is on trial."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def attempt(self, call: Call, use: Callable[[Run], T]) -> T:
        return use(self._run)


def plan(kernel: str, m: int, k: int, dtype: torch.dtype, rows: int = 0) -> Plan:
    """Only the first-order descent keeps its matrices in registers, and is compiled for a shape."""

    def lanes(itemsize: int, lane_bytes: int) -> int:
        return max(_group(m, k * itemsize, lane_bytes), _group(m, m * itemsize, _A_BYTES))

    if kernel == "descend":
        wide = lanes(8, _REGISTER_BYTES)
        narrow = lanes(4, _REGISTER_BYTES) if dtype == torch.float32 else 0
        macros = {"ROWS": m, "COLUMNS": k, "GROUP": wide, "SINGLE_GROUP": narrow}
        return Plan(Program("descend.cu", tuple(macros.items())), WARP // (narrow or wide), WARP)
    if kernel == "sums":
        group = _group(max(rows, m), (m + k) * 8, _A_BYTES // 2)
    else:
        group = _group(m, k * 8, _POLAR_BYTES) if kernel == "polar" else lanes(8, _SHARED_BYTES)
    most = WARP if kernel == "second_stage" else WARP // group
    return Plan(
        Program(f"{kernel}.cu", (("GROUP", group),)), WARP // group, most, kernel != "polar"
    )


def _group(m: int, row_bytes: int, lane_bytes: int) -> int:
    """The fewest lanes among which m rows take no more than `lane_bytes` each, or one row."""
    group = 1
    while group < min(m, WARP) and -(-m // group) * row_bytes > lane_bytes:
        group *= 2
    return group


def _fits(X: Tensor, limits: tuple[int, int]) -> bool:
    (_, m, k), (rows, columns) = X.shape, limits
    return driver.ordinal(X) is not None and m <= rows and k <= columns


@cache
def _nudges(device: torch.device, dtype: torch.dtype, m: int, k: int) -> Tensor:
    """Never freed, so launches on any stream may read them."""
    return host_nudges(m, k, dtype).to(device)


@cache
def _kernel(
    name: str, ordinal: int, device: torch.device, dtype: torch.dtype, m: int, k: int, rows: int
) -> Kernel:
    def check(run: Run) -> None:
        like = torch.empty(rows, m, k, dtype=dtype, device=device)
        CHECKS[name](_Unchecked(run), like)

    return Kernel(ordinal, plan(name, m, k, dtype, rows), check)
