"""Call NVRTC, NVIDIA's run-time compiler, which needs neither the CUDA toolkit nor a GPU.

This file is also run as a script, by the subprocess that compiles in the background. So it imports
nothing from the package or from torch, and starts quickly.
"""

import ctypes
import importlib
import os
import pickle
import sys
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

# Seconds between checks that the parent process is still alive.
_POLL = 0.1


@cache
def prefer(major: str | None) -> None:
    """Load the NVRTC of this CUDA version, if there is one. The bindings then take that.

    By themselves they take the newest, which may be too new for the driver or the device. NVRTC
    needs a second library, which the wheel for CUDA 13.0 cannot find unless it is loaded already.
    """
    name = f"libnvrtc.so.{major}"
    wheels = (path for folder in sys.path for path in Path(folder).glob(f"nvidia/*/lib/{name}"))
    choices = [[*path.parent.glob(f"libnvrtc-builtins.so.{major}.*"), path] for path in wheels]
    for libraries in (*choices, [Path(name)]) if major else ():
        with suppress(OSError):
            for library in libraries:
                ctypes.CDLL(str(library))
            return


def compile_file(source: Path, options: list[str], is_ptx: bool) -> tuple[bytes | None, str]:
    """Return the compiled image and the log, or None and an error message."""
    nvrtc = importlib.import_module("cuda.bindings.nvrtc")

    def fetched(what: str) -> bytes:
        _, size = getattr(nvrtc, f"nvrtcGet{what}Size")(handle)
        getattr(nvrtc, f"nvrtcGet{what}")(handle, data := bytearray(size))
        return bytes(data)

    status, handle = nvrtc.nvrtcCreateProgram(source.read_bytes(), source.name.encode(), 0, [], [])
    if status:
        return None, status.name
    try:
        (status,) = nvrtc.nvrtcCompileProgram(handle, len(options), [o.encode() for o in options])
        log = fetched("ProgramLog").rstrip(b"\0").decode(errors="replace").strip()
        if status:
            return None, f"{status.name}: {log}"
        return fetched("PTX" if is_ptx else "CUBIN"), log
    finally:
        nvrtc.nvrtcDestroyProgram(handle)


def _end_with(parent: int, request: Path) -> None:
    """Remove the request and exit when the parent dies, since a killed parent cannot clean up.

    This can run in a thread because the bindings release the GIL while they compile.
    """
    while os.getppid() == parent:
        time.sleep(_POLL)
    request.unlink(missing_ok=True)
    os._exit(1)


def _serve(request: Path) -> None:
    """Replace the pickled request in this file by its answer."""
    parent, path, major, *arguments = pickle.loads(request.read_bytes())
    if os.name == "posix":  # elsewhere a launcher may stand between the two
        threading.Thread(target=_end_with, args=(parent, request), daemon=True).start()
    sys.path[:] = path
    prefer(major)
    answer: Any = compile_file(*arguments)
    request.write_bytes(pickle.dumps(answer))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
