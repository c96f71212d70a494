"""Compile programs in the background, each once in a process, and keep them on disk."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from torchstiefel._backends.cuda import cache as disk
from torchstiefel._backends.cuda import compiler
from torchstiefel._backends.cuda.compiler import Program
from torchstiefel._backends.cuda.driver import CudaError

# An optional trial load of the compiled image, which makes the driver translate and cache PTX.
Rehearse = Callable[[bytes], object] | None

# Seconds between checks for a signal, on systems where a signal does not interrupt a wait.
_POLL = 0.1
# The most compilers at once. Each takes a core and up to a gigabyte, and the user's program needs
# the rest.
_AT_ONCE = max(1, min((os.cpu_count() or 1) // 2, 4))

_log = logging.getLogger("torchstiefel")
_lock, _slots = threading.Lock(), threading.Semaphore(_AT_ONCE)
_compilations: dict[str, "Compilation"] = {}
_has_told = False


class Compilation:
    """The compilation of one program, which starts at once in a background thread.

    If `rehearse` is given, it is called with the compiled image before that becomes available.
    """

    def __init__(self, name: str, program: Program, architecture: str, rehearse: Rehearse) -> None:
        self._ended, self._image, self._failure = threading.Event(), b"", ""

        self._is_awaited = False

        def work() -> None:
            try:
                with self._turn():
                    image = disk.read(name)  # another process may have been quicker
                    if image is None:
                        image = compiler.compile_apart(program, architecture).image
                        disk.write(name, image)
                    if rehearse is not None:
                        with suppress(CudaError):  # the real load will meet that too
                            rehearse(image)
                    self._image = image
            except Exception as error:
                self._failure = str(error) or type(error).__name__
            finally:
                self._ended.set()

        threading.Thread(target=work, name="torchstiefel-compiler", daemon=True).start()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Wait for a free compiler slot, unless a caller is waiting for this very program."""
        slots, has_slot = _slots, False
        while not (has_slot or self._is_awaited):
            has_slot = slots.acquire(timeout=_POLL)
        try:
            yield
        finally:
            if has_slot:
                slots.release()

    def image(self, waits: bool) -> bytes | None:
        """Return the compiled image, or None if it is not ready and the caller does not wait.

        Ctrl-C ends a wait, but the compilation goes on.
        """
        self._is_awaited |= waits
        if waits and not self._ended.is_set():
            _log.info("torchstiefel is waiting for one of its CUDA kernels to be compiled")
        while waits and not self._ended.wait(_POLL):
            pass
        if not self._ended.is_set():
            return None
        if self._failure:
            raise CudaError(self._failure)
        return self._image


def compilation(name: str, program: Program, architecture: str, rehearse: Rehearse) -> Compilation:
    """Return the compilation for the cache entry `name`, and start it if there is none."""
    with _lock:
        if name not in _compilations:
            _compilations[name] = Compilation(name, program, architecture, rehearse)
        return _compilations[name]


def tell_once() -> None:
    """Log once that kernels are being compiled, as a warning so that it is shown by default."""
    global _has_told
    with _lock:
        had_told, _has_told = _has_told, True
    if not had_told:
        _log.warning(
            "torchstiefel is compiling its CUDA kernels in the background, which takes up to a "
            "minute for each and is needed once on a machine. Until then calls take a slower "
            "path. Set TORCHSTIEFEL_KERNEL=wait to wait for them instead, as a shorter job must "
            "do once if it is ever to get them."
        )


def forget() -> None:
    """Reset this module's state. A forked child inherits its parent's locks but not its threads."""
    global _lock, _slots, _has_told
    _lock, _slots, _has_told = threading.Lock(), threading.Semaphore(_AT_ONCE), False
    _compilations.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=forget)
