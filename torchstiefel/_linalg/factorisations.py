"""The dense factorisations that the rest of the package calls, on any device.

Most come straight from lapack.py, which wraps torch.linalg. QR and the SVD need more, because on a
GPU torch loops over a batch for QR and for any SVD but the smallest. A large batch there goes
through cholesky_qr.py instead, and torch gets only the items for which that is inaccurate.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import cholesky_qr, devices, lapack
from torchstiefel._linalg.lapack import (
    cholesky_ex,
    eigh,
    eigvalsh,
    slogdet,
    solve_triangular,
    upper_cholesky,
)

__all__ = [
    "cholesky_ex",
    "eigh",
    "eigvalsh",
    "qr",
    "slogdet",
    "solve_triangular",
    "svd",
    "svdvals",
    "upper_cholesky",
]

# Up to this many items, torch's loop launches no more GPU kernels than Cholesky QR does for a batch
# of any size, roughly.
LARGEST_LOOP = 16


class QR(NamedTuple):
    Q: Tensor
    R: Tensor


class SVD(NamedTuple):
    U: Tensor
    S: Tensor
    Vh: Tensor


def qr(X: Tensor, mode: str = "reduced") -> QR:
    """`torch.linalg.qr`, up to the signs of Q's columns."""
    if mode != "reduced" or X.shape[-2] < X.shape[-1] or not _is_large_batch(X):
        return QR(*lapack.qr(X, mode=mode))
    return QR(*_mended(X, cholesky_qr.qr, lapack.qr))


def svd(X: Tensor, full_matrices: bool = False) -> SVD:
    """`torch.linalg.svd`, but thin by default."""
    if full_matrices or not _svd_would_loop(X):
        return SVD(*lapack.svd(X, full_matrices=full_matrices))
    if X.shape[-2] < X.shape[-1]:
        V, s, Uh = svd(X.mH)
        return SVD(Uh.mH, s, V.mH)
    return SVD(*_mended(X, cholesky_qr.svd, partial(lapack.svd, full_matrices=False)))


def svdvals(X: Tensor) -> Tensor:
    return svd(X).S if _svd_would_loop(X) else lapack.svdvals(X)


def _svd_would_loop(X: Tensor) -> bool:
    return _is_large_batch(X) and max(X.shape[-2:]) > lapack.BATCHED_ROWS


def _loops_slowly(device: torch.device) -> bool:
    """Whether torch's loop over a batch is slow on this device.

    On the CPU it launches no kernels, and is several times as fast as Cholesky QR.
    """
    return device.type != "cpu" and devices.has_linear_algebra(device)


def _is_large_batch(X: Tensor) -> bool:
    """Whether X is a batch that is worth Cholesky QR, and whose values the host may branch on."""
    return (
        _loops_slowly(X.device)
        and not torch.compiler.is_compiling()
        and type(X) is Tensor
        and math.prod(X.shape[:-2]) > LARGEST_LOOP
        and X.numel() > 0
        and not (X.is_meta or lapack.is_mapped([X]))
        and not (X.is_cuda and torch.cuda.is_current_stream_capturing())
    )


def _mended(
    X: Tensor,
    attempt: Callable[[Tensor], tuple[Sequence[Tensor], Tensor]],
    fallback: Callable[[Tensor], Any],
) -> list[Tensor]:
    """Factorise X by `attempt`, and redo with `fallback` the items that it finds inaccurate."""
    items = X.flatten(0, -3)
    factors, is_accurate = attempt(items)
    (doubtful,) = (~is_accurate).nonzero(as_tuple=True)
    if len(doubtful):
        for factor, redone in zip(factors, fallback(items[doubtful]), strict=True):
            factor[doubtful] = redone
    return [factor.unflatten(0, X.shape[:-2]) for factor in factors]
