"""A cache of compiled CUDA programs on disk.

Each entry is a SHA-256 checksum followed by the compiled image. Errors in reading or writing are
ignored, since they only cost another compilation.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _folder() -> Path:
    if chosen := os.environ.get("TORCHSTIEFEL_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchstiefel"


def read(name: str) -> bytes | None:
    """Return an entry, or None if it is missing or damaged. The driver needs a whole image."""
    try:
        entry = (_folder() / name).read_bytes()
    except (OSError, RuntimeError):  # the second is for a user without a home
        return None
    checksum, image = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
    return image if hashlib.sha256(image).digest() == checksum else None


def write(name: str, image: bytes) -> None:
    """Store an entry atomically, so that concurrent processes need no lock."""
    with suppress(OSError, RuntimeError):
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as draft:
            Path(draft, name).write_bytes(hashlib.sha256(image).digest() + image)
            os.replace(Path(draft, name), folder / name)


def ban(name: str, reason: str) -> None:
    """Keep every later process from loading this entry."""
    write(f"{name}.fault", reason.encode())


def ban_on(name: str) -> str | None:
    """Return a message that says why an entry is banned, or None if it is not."""
    reason = read(f"{name}.fault")
    if reason is None:
        return None
    return (
        f"an earlier process lost its GPU to this program ({reason.decode()}); "
        f"delete {_folder() / name}.fault to try it again"
    )


def discard(name: str) -> None:
    with suppress(OSError, RuntimeError):
        (_folder() / name).unlink()
