"""Temporarily turn off the flags that let torch run float32 products in TF32 or bfloat16.

The flags are global to the process, so they stay off until the last thread has left its block.
Torch has two sets: the old `float32_matmul_precision`, which `allow_tf32` reads, and a tree of
`fp32_precision` flags, in which "none" means that the parent's value is inherited. Reading the old
one raises when the two disagree, and torch itself reads it, so they are changed together. XPU has a
flag of its own.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch

from torchstiefel import _torch_internals as internals

Flag = tuple[str, str]

# Torch's public properties cannot set all of these flags, so its private functions are used.
_ANCESTORS = [("generic", "all"), ("cuda", "all"), ("mkldnn", "all")]
_OF_PRODUCTS = {"cuda": ("cuda", "matmul"), "cpu": ("mkldnn", "matmul")}


class _Settings(NamedTuple):
    old: str
    new: dict[Flag, str]
    xpu: bool


_lock = threading.Lock()
_blocks = 0
_suspended: _Settings | None = None


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """A block in which float32 products on `device` keep all their digits."""
    global _blocks, _suspended
    with _lock:
        if _is_lowered(device):
            found = _suspend()
            _suspended = _suspended or found
        _blocks += 1
    try:
        yield
    finally:
        with _lock:
            _blocks -= 1
            if _blocks == 0 and _suspended is not None:
                _restore(_suspended)
                _suspended = None


def _is_lowered(device: torch.device) -> bool:
    if device.type == "xpu":
        return bool(internals.get_xpu_tf32())
    flag = _OF_PRODUCTS.get(device.type)
    return flag is not None and _read(flag) not in ("ieee", "none")


def _suspend() -> _Settings:
    new, xpu = _own_values(), _is_lowered(torch.device("xpu"))
    if xpu:
        internals.set_xpu_tf32(False)
    with warnings.catch_warnings():
        # Torch 2.9 deprecates the old flag, which the caller may never have used.
        warnings.filterwarnings("ignore", "Please use the new API")
        try:
            old = torch.get_float32_matmul_precision()
        except RuntimeError:
            _write(dict.fromkeys(new, "ieee"))  # which agrees with any old value
            old = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")
    return _Settings(old, new, xpu)


def _restore(settings: _Settings) -> None:
    torch.set_float32_matmul_precision(settings.old)  # first, as it sets the new flags too
    _write(settings.new)
    if settings.xpu:
        internals.set_xpu_tf32(True)


def _own_values() -> dict[Flag, str]:
    """The flags for matrix products as they were set, with "none" for those that inherit.

    Reading a flag gives its inherited value, so its ancestors are cleared while it is read.
    """
    ancestors = {}
    for flag in _ANCESTORS:
        ancestors[flag] = _read(flag)
        _write({flag: "none"})
    values = {flag: _read(flag) for flag in _OF_PRODUCTS.values()}
    _write(ancestors)
    return values


def _read(flag: Flag) -> str:
    return internals.get_fp32_precision(*flag)


def _write(values: dict[Flag, str]) -> None:
    for flag, value in values.items():
        internals.set_fp32_precision(*flag, value)
