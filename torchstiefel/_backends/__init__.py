"""Fused kernels behind one interface. This is the one place where a back end is chosen."""

import os

import torch
from torch import Tensor

from torchstiefel._backends.cpu import polar_products
from torchstiefel._backends.cpu.backend import CpuBackend
from torchstiefel._backends.cuda.backend import CudaBackend
from torchstiefel._backends.interface import Backend, Data
from torchstiefel._inputs.flags import check_flag
from torchstiefel._inputs.tracking import under_torch_func
from torchstiefel._manifold.problem import Problem

# The first that supports a job does it. What none supports takes the PyTorch path.
BACKENDS: list[Backend] = [CudaBackend(), CpuBackend()]

_enabled = os.environ.get("TORCHSTIEFEL_KERNEL", "1") != "0"


class use_kernel:
    """Switch the fused CPU and CUDA kernels on or off, for good or within a `with` block.

    The answers are the same either way, to the tolerance. `Result.path` shows what ran. Setting
    the environment variable TORCHSTIEFEL_KERNEL=0 starts a process with them off.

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
    A = problem.A.entries
    if A is None or not _can_read(A.matrices, problem.B):
        return None
    return next((backend for backend in BACKENDS if backend.supports_descent(problem)), None)


def for_polar(M: Tensor, *others: Tensor) -> Backend | None:
    if not _can_read(M, *others):
        return None
    return next((backend for backend in BACKENDS if backend.supports_polar(M)), None)


def can_iterate(M: Tensor, *others: Tensor) -> bool:
    """Whether the CPU kernel takes the polar factor of M by products. A GPU has no such kernel."""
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
    return (
        _enabled
        and not torch.compiler.is_compiling()
        and not under_torch_func()
        and first.dtype in (torch.float32, torch.float64)
        and all(
            type(tensor) in (Tensor, torch.nn.Parameter) and tensor.dtype == first.dtype
            for tensor in (first, *others)
        )
    )
