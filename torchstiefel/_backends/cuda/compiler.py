"""Compile a CUDA program with NVRTC, in this process or in a subprocess."""

import atexit
import hashlib
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchstiefel._backends.cuda import nvrtc
from torchstiefel._backends.cuda.driver import CudaError, bindings, call
from torchstiefel._backends.jobs import KERNELS

SOURCES = Path(__file__).parent
_OPTIONS = ("--std=c++17", "--device-as-default-execution-space", "--ptxas-options=--verbose")
# Machine code for NVIDIA's embedded devices runs on no others.
_TEGRA = {53, 62, 72, 87, 101, 110}
# The compilers that are running, each with the file of its request and the process that began it.
_running: dict[subprocess.Popen[bytes], tuple[Path, int]] = {}
_is_exiting = threading.Event()
# Held while a compiler starts. An exit at that moment would miss it. A fork would inherit a pipe
# that `Popen` reads to its end, and so delay the kernel for as long as the child lives.
_starting = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_starting.acquire,
        after_in_parent=_starting.release,
        after_in_child=_starting.release,
    )


class Program(NamedTuple):
    """A source file of this folder, and the macros that specialise it."""

    source: str
    macros: tuple[tuple[str, int], ...]

    @property
    def defines(self) -> list[str]:
        return [f"-D{name}={value}" for name, value in self.macros]


class Compiled(NamedTuple):
    image: bytes
    log: str  # with each kernel's registers and spills


def compile_program(program: Program, architecture: str) -> Compiled:
    """Compile in this process, which cannot be interrupted meanwhile."""
    _library()
    return _checked(architecture, *nvrtc.compile_file(*_arguments(program, architecture)))


def compile_apart(program: Program, architecture: str) -> Compiled:
    """Compile in a subprocess that ends with this one. NVRTC in a thread could crash at exit."""
    if getattr(sys, "frozen", False) or not sys.executable:  # there is no Python to start
        return compile_program(program, architecture)
    with ExitStack() as cleanup:
        with _starting:
            if _is_exiting.is_set():
                raise CudaError("the process is ending")
            errors = cleanup.enter_context(tempfile.TemporaryFile())
            descriptor, name = tempfile.mkstemp(prefix="torchstiefel-")
            request, arguments = Path(name), _arguments(program, architecture)
            cleanup.callback(request.unlink, missing_ok=True)
            with open(descriptor, "wb") as file:
                pickle.dump((os.getpid(), sys.path, _major(), *arguments), file)
            # In a session of its own, it does not hear the Ctrl-C that stops a notebook's cell.
            process = subprocess.Popen(
                [sys.executable, nvrtc.__file__, name], stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL, stderr=errors, start_new_session=True,
            )  # fmt: skip
            _running[process] = request, os.getpid()
            cleanup.callback(_running.pop, process)
        if code := process.wait():
            errors.seek(0)
            words = errors.read().decode(errors="replace").strip().rpartition("\n")[-1]
            raise CudaError(f"the compiler ended with status {code}: {words}")
        return _checked(architecture, *pickle.loads(request.read_bytes()))


@atexit.register
def _stop_compilers() -> None:
    with _starting:
        _is_exiting.set()  # or the end of one compiler would let the next begin
    for process, (request, owner) in list(_running.items()):
        if owner == os.getpid():  # and not a fork of that process
            with suppress(OSError):
                process.kill()
                request.unlink()


def target(capability: int) -> str:
    """Return the architecture to compile for, given a compute capability such as 86 for 8.6.

    Machine code runs on later devices of its own generation. For a generation that NVRTC does not
    know, the driver translates the PTX of an earlier one.
    """
    supported = set(call(_library().nvrtcGetSupportedArchs)) - (_TEGRA - {capability})
    known = [number for number in supported if number <= capability]
    if not known:
        raise CudaError(
            f"NVRTC {version()[0]} is too new for a device of compute capability "
            f"{capability / 10}; install a build of torch for an earlier CUDA, which brings its own"
        )
    return f"{'sm' if max(known) // 10 == capability // 10 else 'compute'}_{max(known)}"


def is_ptx(architecture: str) -> bool:
    return architecture.startswith("compute")


def version() -> tuple[int, int]:
    major, minor = call(_library().nvrtcVersion)
    return major, minor


def _library() -> Any:
    nvrtc.prefer(_major())
    return bindings("nvrtc")


def _major() -> str | None:
    """The major version of the CUDA that torch was built for, which the driver is known to run."""
    return torch.version.cuda and torch.version.cuda.partition(".")[0]


def _arguments(program: Program, architecture: str) -> tuple[Path, list[str], bool]:
    options = [*_OPTIONS, f"--gpu-architecture={architecture}", f"-I{SOURCES}", *program.defines]
    return SOURCES / program.source, options, is_ptx(architecture)


def _checked(architecture: str, image: bytes | None, log: str) -> Compiled:
    if image is None:
        raise CudaError(f"NVRTC failed for {architecture}, with {log}")
    return Compiled(image, log)


def fingerprint(program: Program, architecture: str) -> str:
    """A name that changes with anything that could change the compiled program."""
    recipe = repr((_source_hash(program.source), version(), _OPTIONS, program, architecture))
    return hashlib.sha256(recipe.encode()).hexdigest()


@cache
def _source_hash(source: str) -> str:
    paths = sorted([*SOURCES.glob("*.h"), SOURCES / source, *KERNELS.glob("*.h")])
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()
