"""Load and launch compiled code on the devices and streams that torch uses."""

import ctypes
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor

WARP = 32


# After these statuses the context is lost, and every later call of the process gives them too. The
# runtime, whose codes torch reports, has the same numbers.
FATAL = frozenset({700, 702, 714, 715, 716, 717, 718, 719})
# These are the caller's to deal with, and say nothing about a kernel: a failed assertion, of which
# our kernels have none, and the errors in recording a CUDA graph.
FOREIGN = frozenset({710, *range(900, 909)})
OUT_OF_MEMORY = 2


class CudaError(RuntimeError):
    """The kernel cannot be used, for the reason given. The driver's status is in `error_code`."""

    def __init__(self, message: str, error_code: int = 0) -> None:
        super().__init__(message)
        self.error_code = error_code

    @property
    def is_of_the_program(self) -> bool:
        """Whether the program is at fault, as opposed to the state of the device."""
        return self.error_code not in (OUT_OF_MEMORY, *FOREIGN, *FATAL)


def ordinal(tensor: Tensor) -> int | None:
    """The number of the NVIDIA device that holds a tensor. ROCm calls its devices "cuda" too."""
    return tensor.device.index if tensor.is_cuda and torch.version.hip is None else None


def current_stream(ordinal: int) -> int:
    return torch.cuda.current_stream(ordinal).cuda_stream


def is_capturing() -> bool:
    """Whether a CUDA graph is being recorded, during which the host must not wait."""
    return torch.cuda.is_current_stream_capturing()


def bindings(name: str) -> Any:
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError as error:
        raise CudaError(
            f"cuda-bindings is missing ({error}); install torchstiefel with its 'cuda' extra, or "
            "with 'cuda12' beside a torch for CUDA 12"
        ) from error


def call(function: Any, *arguments: Any) -> Any:
    """Call a function of the CUDA bindings, and raise `CudaError` if its status is not success."""
    status, *results = function(*arguments)
    if status:
        raise CudaError(f"{function.__name__} gave {status.name}", int(status))
    return results[0] if len(results) == 1 else results


class Device:
    """One GPU, seen through its primary context, which is the one that torch uses."""

    def __init__(self, ordinal: int) -> None:
        self.ordinal, self._driver = ordinal, bindings("driver")
        driver = self._driver
        call(driver.cuInit, 0)
        handle = call(driver.cuDeviceGet, ordinal)

        def attribute(name: str) -> int:
            which = getattr(driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
            return call(driver.cuDeviceGetAttribute, which, handle)

        major, minor = (attribute(f"COMPUTE_CAPABILITY_{part}") for part in ("MAJOR", "MINOR"))
        self.cuda_version = call(driver.cuDriverGetVersion) // 1000  # the major one
        self.capability = 10 * major + minor
        self.processors = attribute("MULTIPROCESSOR_COUNT")
        self.shared_bytes = attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN")
        self._context = call(driver.cuDevicePrimaryCtxRetain, handle)

    def load(self, image: bytes) -> Any:
        """Load a compiled image as a module, which stays loaded for the life of the process."""
        with self._current():
            return call(self._driver.cuModuleLoadData, image)

    def function(self, module: Any, name: str) -> Any:
        with self._current():
            return call(self._driver.cuModuleGetFunction, module, name.encode())

    def allow_shared_memory(self, function: Any, size: int) -> None:
        """Raise a function's limit on dynamic shared memory, which is 48 KiB by default."""
        which = self._driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
        with self._current():
            call(self._driver.cuFuncSetAttribute, function, which, size)

    def launch(
        self, function: Any, blocks: int, shared_bytes: int, *arguments: ctypes.Structure
    ) -> None:
        """Queue blocks of one warp on torch's current stream. The arguments are copied at once."""
        pointers = (ctypes.c_void_p * len(arguments))(*map(ctypes.addressof, arguments))
        stream = self._driver.CUstream(current_stream(self.ordinal))
        with self._current():
            call(
                self._driver.cuLaunchKernel, function, blocks, 1, 1, WARP, 1, 1, shared_bytes,
                stream, ctypes.addressof(pointers), 0,
            )  # fmt: skip

    def wait(self) -> None:
        """Wait for torch's current stream, and raise the fault of any kernel on it."""
        stream = self._driver.CUstream(current_stream(self.ordinal))
        with self._current():
            call(self._driver.cuStreamSynchronize, stream)

    @contextmanager
    def _current(self) -> Iterator[None]:
        # A thread may have no context yet, or that of another device.
        call(self._driver.cuCtxPushCurrent, self._context)
        try:
            yield
        finally:
            call(self._driver.cuCtxPopCurrent)


device = cache(Device)
