"""Fused kernels behind one interface. This is the only place where a back end is chosen.

For small matrices, the overhead of separate torch calls exceeds the arithmetic. A fused kernel does
a whole job, such as a descent with its restarts, in one call of compiled code.

- interface.py defines the jobs that a `Backend` can do.
- kernels/ holds their C++ source, which the CPU and CUDA share.
- jobs.py fills the C structs that carry their arguments.
- fused.py implements `Backend` in terms of those structs.
- cpu/ and cuda/ decide which sizes they accept, and run the kernels.
- progress.py is the progress bar, which back ends and solvers both advance.
"""

import os

import torch
from torch import Tensor

from torchstiefel._backends.cpu import polar_products
from torchstiefel._backends.cpu.backend import CpuBackend
from torchstiefel._backends.cuda.backend import CudaBackend
from torchstiefel._backends.interface import Backend, Data
from torchstiefel._inputs.flags import check_flag
from torchstiefel._manifold.problem import Problem
from torchstiefel._torch_internals import under_torch_func

# The first that supports a job does it. What none supports takes the PyTorch path.
BACKENDS: list[Backend] = [CudaBackend(), CpuBackend()]

_PLAIN, _REAL = (Tensor, torch.nn.Parameter), (torch.float32, torch.float64)
_enabled = os.environ.get("TORCHSTIEFEL_KERNEL", "1") != "0"


class use_kernel:
    """Switch the fused CPU and CUDA kernels on or off, for good or within a `with` block.

    The answers are the same either way, to the tolerance. `Result.path` shows what ran. Setting
    the environment variable TORCHSTIEFEL_KERNEL=0 starts a process with them off. A CUDA kernel is
    compiled in the background, and with TORCHSTIEFEL_KERNEL=wait calls wait for it.

    Example:
        >>> with use_kernel(False):
        ...     print(solve_qpsm(torch.eye(3), torch.ones(3, 1)).path)
        torch
    """

    def __init__(self, enabled: bool) -> None:
        global _enabled
        self._before, _enabled = _enabled, check_flag("enabled", enabled, lenient=True)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        global _enabled
        _enabled = self._before


def for_descent(problem: Problem) -> Backend | None:
    """Return the first back end that supports this problem, or None to use PyTorch."""
    A = problem.A.entries
    if A is None or not _can_read(A.matrices, problem.B):
        return None
    return next((backend for backend in BACKENDS if backend.supports_descent(problem)), None)


def for_polar(M: Tensor, *others: Tensor) -> Backend | None:
    if not _can_read(M, *others):
        return None
    return next((backend for backend in BACKENDS if backend.supports_polar(M)), None)


def has_polar_products(M: Tensor, *others: Tensor) -> bool:
    """Whether the CPU kernel can find M's polar factor by products. CUDA has no such kernel."""
    return _can_read(M, *others) and polar_products.supports(M)


def for_data(data: Data) -> Backend | None:
    if not _can_read(data.X, data.Y) or (data.weights is not None and not _can_read(data.weights)):
        return None
    return next((backend for backend in BACKENDS if backend.supports_data(data)), None)


def describe() -> list[str]:
    """The state of each back end, in words."""
    return [backend.describe() + ("" if _enabled else ", switched off") for backend in BACKENDS]


def _can_read(first: Tensor, *others: Tensor) -> bool:
    """Whether kernels are on, and these are real tensors of one type with values in memory."""
    dtype = first.dtype
    for tensor in (first, *others):
        if type(tensor) not in _PLAIN or tensor.dtype != dtype:
            return False
    is_traced = torch.compiler.is_compiling() or under_torch_func()
    return _enabled and dtype in _REAL and not is_traced
