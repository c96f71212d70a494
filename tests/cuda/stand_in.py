"""Run the CUDA back end without a GPU.

The shipped source, the launch code and NVIDIA's bindings are the real ones. Three things are not:
driver.cpp stands in for the driver, g++ for NVRTC, and CPU tensors count as being on device 0.
"""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

import torchstiefel as ts
from torchstiefel._backends.cuda import backend, background, compiler, driver, kernel
from torchstiefel._solvers import host

HERE = Path(__file__).parent
BUILD = HERE.parents[1] / "build" / "stand-in"
COMMON = ["g++", "-std=c++17", "-fPIC", "-Wno-unknown-pragmas", "-Werror"]
FLAGS = {
    "plain": ["-O1", "-fno-inline-functions-called-once"],
    # Without calls to memset and memcpy, every access passes the hooks in warp.cpp.
    "races": ["-O1", "-fsanitize=thread", "-fno-builtin"],
    "bounds": ["-O0", "-g1", "-fsanitize=address"],
}


class Record(ctypes.Structure):
    """The count of launches, and what the last one was."""

    _fields_ = (
        *((name, ctypes.c_long) for name in ("launches", "blocks", "shared", "stream", "device")),
        ("fault", ctypes.c_char * 200),
    )


def folder(mode=""):
    """A place for what is built, which changes when the stand-in does."""
    text = b"".join(path.read_bytes() for path in sorted(HERE.glob("*.[ch]*")))
    return BUILD / (hashlib.sha256(text + repr(FLAGS).encode()).hexdigest()[:12] + mode)


@cache
def library():
    path = folder() / "libcuda.so.1"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f"draft{os.getpid()}")
        sources = [HERE / "driver.cpp", HERE / "warp.cpp"]
        flags = [
            "-O2",
            "-fcf-protection=none",
            "-shared",
            "-Wl,-soname,libcuda.so.1,-Bsymbolic-functions",
        ]
        subprocess.run([*COMMON, *flags, *sources, "-o", draft], check=True)
        draft.replace(path)
    # The bindings ask for this name, and are given the library that already has it.
    return ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL)


def record():
    return Record.in_dll(library(), "record")


def compile_for_host(program, mode):
    source = compiler.SOURCES / program.source
    kernels = re.findall(r"__launch_bounds__\(WARP\)\s+(\w+)\(", source.read_text())
    text = f'#include "{HERE}/builtins.h"\n#include "{source}"\n'
    text += "".join(f"EXPORT({name})\n" for name in kernels)
    with tempfile.TemporaryDirectory() as work:
        build = [*COMMON, *FLAGS[mode], "-fno-gnu-unique", *program.defines, "-xc++", "-c", "-"]
        subprocess.run([*build, "-o", f"{work}/module.o"], input=text.encode(), check=True)
        # Linked apart, so that no sanitizer's own library comes with it.
        link = ["g++", "-shared", "-Wl,-Bsymbolic", f"{work}/module.o", "-o", f"{work}/module"]
        subprocess.run(link, check=True)
        return compiler.Compiled(Path(work, "module").read_bytes(), "")


def forget():
    """Start as a new process does."""
    caches = (
        backend._kernel,
        kernel._module,
        compiler._source_hash,
    )
    for function in (*caches, driver.device):
        function.cache_clear()
    kernel._warned.clear()
    kernel._suspects.clear()
    background.forget()


@contextmanager
def installed(mode="plain"):
    """Gives the patcher, for a test to add its own changes to."""
    library()
    move = host.on_host

    def on_host(problem, items):
        moved = move(problem, items)
        moved.B.is_on_host = True
        return moved

    def is_remote(tensor):
        return tensor.is_cpu and not hasattr(tensor, "is_on_host")

    with pytest.MonkeyPatch.context() as patch, ts.use_kernel(True):
        patch.setenv("TORCHSTIEFEL_CACHE", str(folder(mode)))
        patch.setattr(compiler, "compile_apart", lambda p, _: compile_for_host(p, mode))
        patch.setattr(driver, "ordinal", lambda tensor: 0 if is_remote(tensor) else None)
        patch.setattr(driver, "current_stream", lambda ordinal: 0)
        patch.setattr(driver, "is_capturing", lambda: False)
        patch.setenv("TORCHSTIEFEL_KERNEL", "wait")
        patch.setattr(host, "is_remote", is_remote)
        patch.setattr(host, "on_host", on_host)
        yield patch
