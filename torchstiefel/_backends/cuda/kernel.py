"""The life cycle of a CUDA kernel on one device, for one shape and type.

A program is loaded from the disk cache, or compiled in the background once enough work has asked
for it. It must then pass a check against the CPU before it is used. Until then, and after a
failure, calls take the PyTorch path. A program that is suspected of a fatal GPU fault is banned on
disk, so that later processes do not load it.
"""

import math
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch

from torchstiefel._backends.cuda import background, compiler, driver
from torchstiefel._backends.cuda import cache as disk
from torchstiefel._backends.cuda.compiler import Program
from torchstiefel._backends.fused import Run
from torchstiefel._backends.jobs import Job, struct
from torchstiefel._inputs.warn import warn

_T = TypeVar("_T")

# Compiling takes a core for some time, though only once. It begins when the jobs that could have
# used a program come to this many multiplications, which take a CPU about 10 ms. A call counts for
# at least a hundredth of that, so that a loop of tiny ones gets the kernel too.
WORTH_COMPILING = 2**26
_LEAST_SHARE = 0.01
# Warps that a multiprocessor holds at the kernels' 255 registers a thread.
_RESIDENT_WARPS = 8

_lock = threading.RLock()
_warned: set[str] = set()
# For each device, the program that was launched last, unless it is known to have ended well. A
# fault shows only at a later call.
_suspects: dict[int, "_Module"] = {}


class Plan(NamedTuple):
    """What to compile for a shape and type, and how to launch it."""

    program: Program
    least_tasks: int  # the fewest tasks for a block, which is as many as a warp holds at once
    most_tasks: int
    may_not_fit: bool = False  # whether to fall back silently if shared memory is too small
    # Whether every caller reads the answer on the host at once. Then it costs nothing to wait for
    # the kernel here, where a fault can be laid to it.
    is_awaited: bool = False


class _TooLarge(driver.CudaError):
    pass


class Kernel:
    """A kernel that is used only once it is compiled and has passed `check`, and until it fails."""

    def __init__(self, ordinal: int, plan: Plan, check: Callable[[Run], None]) -> None:
        self._ordinal, self._plan, self._check = ordinal, plan, check
        self._module = _module(ordinal, plan.program)
        self._functions: dict[str, tuple[Any, int]] = {}  # with the shared memory that each needs
        self._is_ready = self._has_failed = False
        self.is_too_large = False  # for this device's shared memory, which is no fault

    def attempt(self, work: float, waits: bool, use: Callable[[Run], _T]) -> _T | None:
        """Return `use(run)`, where `run` launches this kernel, or None if it is not available.

        `work` is the job's multiplications, which count towards `WORTH_COMPILING`. With `waits`,
        the call waits for the compiler to finish.
        """
        if self._has_failed:
            return None
        try:
            if not self._is_ready:
                self._prepare(work, waits or os.environ.get("TORCHSTIEFEL_KERNEL") == "wait")
            return use(self._run) if self._is_ready else None
        except (driver.CudaError, torch.AcceleratorError) as error:
            code = getattr(error, "error_code", 0)
            if code in driver.FATAL:
                raise _lost(_suspects.get(self._ordinal), error) from error
            if code in driver.FOREIGN or not isinstance(error, driver.CudaError):
                raise
            if code != driver.OUT_OF_MEMORY:  # memory may be freed, so the next call tries again
                self._is_ready, self._has_failed = False, True
            self.is_too_large = self._plan.may_not_fit and isinstance(error, _TooLarge)
            if not self.is_too_large:
                _warn_once(str(error))
            return None

    def request(self) -> None:
        """Have the program compiled, without waiting. Any fault is left for `attempt` to report."""
        with suppress(Exception):
            self._module.is_loaded(math.inf, waits=False)

    def _prepare(self, work: float, waits: bool) -> None:
        if driver.is_capturing():
            return
        try:
            if not self._module.is_loaded(math.inf if waits else work, waits):
                return background.tell_once() if self._module.is_wanted else None
            with _lock:
                if not (self._is_ready or self._has_failed):
                    self._check(self._run)
                    self._is_ready = True
        except (driver.CudaError, torch.OutOfMemoryError, torch.AcceleratorError):
            raise
        except Exception as error:  # the bindings raise their own kinds for a missing library
            raise driver.CudaError(f"{type(error).__name__}: {error}") from error

    def _run(self, name: str, job: Job) -> None:
        device, plan = driver.device(self._ordinal), self._plan
        function, shared_bytes = self._function(device, name, job)
        # A block takes more tasks than it holds at once only if enough blocks remain to fill the
        # device.
        rounds = job.count // (plan.least_tasks * device.processors * _RESIDENT_WARPS)
        tasks = min(plan.least_tasks * max(rounds, 1), plan.most_tasks)
        launch = struct("Launch", tasks=tasks, shared_bytes=shared_bytes, request=None)
        device.launch(function, -(-job.count // tasks), shared_bytes, job, launch)
        _suspects[self._ordinal] = self._module
        if plan.is_awaited:
            device.wait()
            _suspects.pop(self._ordinal, None)

    def _function(self, device: driver.Device, name: str, job: Job) -> tuple[Any, int]:
        """Return the named function and its shared memory, which a first launch reports."""
        if name not in self._functions:  # only during the check, when the host may wait
            function = device.function(self._module.handle, name)
            request = job.tensors[0].new_zeros(1, dtype=torch.int64)
            device.launch(
                function, 1, 0, job, struct("Launch", tasks=0, shared_bytes=0, request=request)
            )
            _suspects[self._ordinal] = self._module
            if (size := int(request)) > device.shared_bytes:
                raise _TooLarge(f"it needs {size} bytes of shared memory, of {device.shared_bytes}")
            # Other shapes use the same function, so the limit is never set to this one's need.
            device.allow_shared_memory(function, device.shared_bytes)
            self._functions[name] = function, size
        return self._functions[name]


class _Module:
    """A program on one device. Many shapes may share it, and a failure to load affects them all."""

    def __init__(self, ordinal: int, program: Program) -> None:
        self._ordinal, self._program = ordinal, program
        self.handle: Any = None
        self._name = self._target = self._failure = ""
        self._forgone = 0.0

    @property
    def is_wanted(self) -> bool:
        """Whether the jobs that could have used it are worth a compilation."""
        return self._forgone >= WORTH_COMPILING

    def is_loaded(self, work: float, waits: bool) -> bool:
        """Try to load the program from disk or a finished compilation, and say if it is loaded.

        This starts a compilation once the accumulated `work` is worth one.
        """
        if self._failure:
            raise driver.CudaError(self._failure)
        if self.handle is None:
            self._forgone += max(work, _LEAST_SHARE * WORTH_COMPILING)
            try:
                self._load(driver.device(self._ordinal), waits)
            except driver.CudaError as error:
                if error.is_of_the_program:
                    self._failure = str(error)
                raise
        return self.handle is not None

    def ban(self, cause: str) -> str:
        """Ban the program, and return a sentence that says so."""
        disk.ban(self._name, cause)
        return f"Later processes will not load {self._program.source}, our last kernel to run"

    def _load(self, device: driver.Device, waits: bool) -> None:
        if not self._name:
            _check_versions(device)
            self._target = compiler.target(device.capability)
            self._name = compiler.fingerprint(self._program, self._target)
        if (ban := disk.ban_on(self._name)) is not None:
            raise driver.CudaError(ban)
        # Loading PTX takes as long as compiling, so it is done once in the background too. The
        # driver keeps its translation.
        rehearse = device.load if compiler.is_ptx(self._target) else None
        image = None if rehearse else disk.read(self._name)
        if image is None and self.is_wanted:
            running = background.compilation(self._name, self._program, self._target, rehearse)
            image = running.image(waits)
        try:
            with _lock:
                if image is not None and self.handle is None:
                    self.handle = device.load(image)
        except driver.CudaError as error:
            if error.is_of_the_program:
                disk.discard(self._name)
            raise


def _lost(suspect: _Module | None, error: Exception) -> RuntimeError:
    """Return the error for a fault that has killed the context, and ban the suspect, if any."""
    cause = str(error).partition("\n")[0]
    blame = suspect.ban(cause) if suspect else "None of torchstiefel's kernels was running"
    return RuntimeError(
        f"the GPU faulted ({cause}), and this process cannot use it any more. {blame}. Set "
        "TORCHSTIEFEL_KERNEL=0 to do without all of our kernels: if the fault remains, it comes "
        "from other code"
    )


def _check_versions(device: driver.Device) -> None:
    major, _ = compiler.version()
    if major > device.cuda_version:
        raise driver.CudaError(
            f"NVRTC is for CUDA {major}, and the driver only for CUDA {device.cuda_version}; "
            f"update the driver, or install a build of torch for CUDA {device.cuda_version}"
        )


_module = cache(_Module)


def _warn_once(cause: str) -> None:
    with _lock:
        is_new = cause not in _warned
        _warned.add(cause)
    if is_new:
        warn(f"the CUDA kernel is not used, so a slower path runs: {cause}", RuntimeWarning)
