"""Load the compiled CPU kernel through ctypes, and run jobs on it."""

import ctypes
import importlib.util
from functools import cache

import torch

from torchstiefel._backends.jobs import Job

# Below about this many operations, waking another thread costs more than it saves.
_WORK_PER_THREAD = 20_000


@cache
def load() -> ctypes.CDLL | None:
    """The shared library, or None if it was not built or does not suit this machine."""
    spec = importlib.util.find_spec("torchstiefel._backends.cpu.native")
    try:
        return None if spec is None else ctypes.CDLL(spec.origin)
    except OSError:
        return None


@cache
def lanes() -> int:
    """The number of doubles in a SIMD vector of the instruction set in use; 0 without a kernel."""
    library = load()
    return 0 if library is None else library.widest_lanes()


def run(kernel: str, job: Job, work: int) -> None:
    """Run a job that takes about `work` operations for each item."""
    threads = max(1, min(torch.get_num_threads(), job.count, job.count * work // _WORK_PER_THREAD))
    if getattr(load(), f"run_{kernel}")(ctypes.byref(job), threads, lanes()):
        raise MemoryError("the fused kernel could not allocate its work space")
