"""The floating-point type that a computation runs in, and protection from reduced precision."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor

from torchstiefel._linalg import devices
from torchstiefel._linalg.tf32 import exact_products

# The rounding error of a residual, in units of epsilon times the size of the terms summed.
ROUNDING = 8.0
# The promised error of a converged W and of its derivatives, for input in each precision.
_DOUBLE_ACCURACY, _SINGLE_ACCURACY = 1e-6, 1e-3
# Machine epsilon for the working types, cached because torch.finfo adds time to a small call.
_EPSILON = {
    dtype: torch.finfo(dtype).eps
    for dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128)
}


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The type that input of this type is computed in: half precision is raised to single."""
    return dtype if dtype in _EPSILON else torch.promote_types(dtype, torch.float32)


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """`dtype.to_real()`, which torch.compile cannot trace."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def single_dtype(like: Tensor) -> torch.dtype:
    """The single-precision type that is real or complex as `like` is."""
    return torch.complex64 if like.is_complex() else torch.float32


def widest_dtype(like: Tensor) -> torch.dtype:
    """The most precise type on the device of `like` that is real or complex as it is."""
    if not devices.has_float64(like.device):
        return single_dtype(like)
    return torch.complex128 if like.is_complex() else torch.float64


def epsilon(dtype: torch.dtype) -> float:
    """The spacing of numbers near 1."""
    return _EPSILON.get(dtype) or torch.finfo(dtype).eps


def is_double(dtype: torch.dtype) -> bool:
    return epsilon(dtype) < epsilon(torch.float32)


def promised_accuracy(dtype: torch.dtype) -> float:
    return _DOUBLE_ACCURACY if is_double(dtype) else _SINGLE_ACCURACY


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Keep autocast, TF32 and bfloat16 products out of a block, and restore the flags after."""
    has_autocast = device.type != "meta" and torch.is_autocast_enabled(device.type)
    with (
        torch.autocast(device.type, enabled=False) if has_autocast else nullcontext(),
        # A compiled graph cannot hold a change of flags.
        nullcontext() if torch.compiler.is_compiling() else exact_products(device),
    ):
        yield
