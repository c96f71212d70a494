"""The basis [X, P, Z] of a locally optimal block iteration, kept orthonormal in one buffer.

X is the current block, P spans its last move, and Z holds the new directions. The iteration is that
of Knyazev (2001), doi 10.1137/S1064827500366124, and P is chosen as by Duersch, Shao, Yang and Gu
(2018), arXiv 1704.07458. All work is in place, because a fresh array with a million rows costs more
in page faults than in arithmetic.
"""

import math

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import diagonal, hermitian
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._linalg.pseudo_random import pseudo_random, pseudo_random_like

# Eigenvectors beyond those wanted keep a tiny gap from slowing the last one: a quarter more, and at
# least this many. Sparse products are fastest at widths that fill SIMD registers.
_SPARE, ALIGNMENT = 2, 4
# The entries that are recombined at a time: what fits a CPU's cache, and what fills a GPU.
_CPU_ENTRIES, _DEVICE_ENTRIES = 2**17, 2**24
# A pass leaves an error of ε over the least eigenvalue of the Gram matrix, so above this it ends.
_INDEPENDENT = 1e-2
# Two passes do for independent columns. Dependent ones are replaced after those, and need two more.
_PASSES = 5


def block_width(k: int, others: int = 0) -> int:
    """The columns of a block for k eigenvectors and some `others`."""
    return ALIGNMENT * math.ceil((k + max(_SPARE, k // 4) + others) / ALIGNMENT)


def fits(m: int, width: int) -> bool:
    """Whether the basis leaves enough of the space for new directions to be independent."""
    return m >= 4 * width


def filled(X: Tensor, width: int) -> Tensor:
    """X with pseudo-random columns up to `width`."""
    count, m, k = X.shape
    return torch.cat([X, pseudo_random(m, width - k, X, draw=110).expand(count, -1, -1)], dim=-1)


def append(V: Tensor, size: int, new: Tensor) -> Tensor:
    """Put a basis of what `new` adds after the first `size` columns of V, and give all of those.

    Columns that add nothing, or are not finite, give way to pseudo-random ones.
    """
    width = new.shape[-1]
    V = V[..., : size + width]
    Z, floor = V[..., size:].copy_(new), ROUNDING * width * epsilon(V.dtype)
    for attempt in range(_PASSES):
        overlap = V.mH @ Z
        squares = diagonal(overlap[:, -width:])
        if not (squares.isfinite() & (squares > torch.finfo(squares.dtype).tiny ** 0.5)).all():
            scaled = Z / Z.abs().amax(1, keepdim=True)
            usable = scaled.isfinite().all(1, keepdim=True)
            Z.copy_(torch.where(usable, scaled, pseudo_random_like(Z, draw=111 + attempt)))
            overlap = V.mH @ Z
            squares = diagonal(overlap[:, -width:])
        along, scale = overlap[:, :-width], squares.rsqrt()
        gram = (overlap[:, -width:] - along.mH @ along) * scale * scale.mT
        values, vectors = factorisations.eigh(gram)
        # What is lost in rounding is magnified once, as it may still be a direction. Then it goes.
        weights = values.clamp(min=floor).rsqrt() * ((values > floor) | (attempt == 0))
        T = scale * vectors * weights[:, None]
        recombine(V, torch.cat([-along @ T, T], dim=1), Z)
        if (values > _INDEPENDENT).all():
            break
    return V


def bordered(H: Tensor, last: Tensor) -> Tensor:
    """VᴴAV from its leading block and its last columns."""
    size = H.shape[-1]
    return hermitian(torch.cat([torch.cat([H, last[:, :size].mH], dim=1), last], dim=2))


def refreshed(H: Tensor, first: Tensor) -> Tensor:
    """VᴴAV with its first columns computed anew, so that rounding cannot build up in them."""
    H, width = H.clone(), first.shape[-1]
    H[:, :width], H[..., :width] = first.mH, first
    return hermitian(H)


def next_basis(wanted: Tensor, H: Tensor, spare: int = 0) -> Tensor:
    """The coordinates of the next X and P in [X, P, Z], given ones that span the next X.

    Up to `spare` more columns hold the lowest Ritz vectors of what would be dropped.
    """
    width = wanted.shape[-1]
    Q = factorisations.qr(wanted, mode="complete").Q
    rest = Q[..., width:] @ factorisations.qr(Q[:, :width, width:].mH, mode="complete").Q
    P, rest = rest[..., :width], rest[..., width:]
    if rest.shape[-1] > spare > 0:
        rest = rest @ factorisations.eigh(rest.mH @ H @ rest).eigenvectors
    return torch.cat([Q[..., :width], P, rest[..., :spare]], dim=-1)


def recombine(V: Tensor, Y: Tensor, out: Tensor) -> None:
    """Write VY to `out`, which may be a part of V."""
    rows = max(1, (_CPU_ENTRIES if V.is_cpu else _DEVICE_ENTRIES) // (len(V) * V.shape[-1]))
    for source, target in zip(V.split(rows, dim=1), out.split(rows, dim=1), strict=True):
        target.copy_(source @ Y)
