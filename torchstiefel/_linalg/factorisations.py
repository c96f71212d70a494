"""The factorisations, by routes that suit every device. The rest of the package calls no others.

On a GPU, torch takes a batch one matrix at a time in QR, and in any SVD but the smallest. A large
batch there goes through Cholesky QR, and torch gets only the items for which that fails.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import cholesky_qr, devices, lapack
from torchstiefel._linalg.lapack import cholesky_ex, eigh, eigvalsh, slogdet, solve_triangular

__all__ = ["cholesky_ex", "eigh", "eigvalsh", "qr", "slogdet", "solve_triangular", "svd", "svdvals"]

# A loop over this many items takes about as many launches as Cholesky QR of any number.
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
    return _is_large_batch(X) and max(X.shape[-2:]) > cholesky_qr.BATCHED_SVD


def _loops_slowly(device: torch.device) -> bool:
    """The CPU's loop launches nothing, and is several times as fast as Cholesky QR."""
    return device.type != "cpu" and devices.has_linear_algebra(device)


def _is_large_batch(X: Tensor) -> bool:
    """Whether it is, on a device where that matters, with values that the host may branch on."""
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
    items = X.flatten(0, -3)
    factors, is_accurate = attempt(items)
    (doubtful,) = (~is_accurate).nonzero(as_tuple=True)
    if len(doubtful):
        for factor, redone in zip(factors, fallback(items[doubtful]), strict=True):
            factor[doubtful] = redone
    return [factor.unflatten(0, X.shape[:-2]) for factor in factors]
