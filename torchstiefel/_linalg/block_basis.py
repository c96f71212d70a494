"""The basis V = [X, P, Z] of a locally optimal block iteration (LOBPCG), kept orthonormal.

X is the current block, P spans its last step, and Z holds the new search directions. H denotes the
projected matrix VᴴAV. The iteration is that of Knyazev (2001), doi 10.1137/S1064827500366124, and P
is chosen as by Duersch, Shao, Yang and Gu (2018), arXiv 1704.07458. V lives in one buffer and is
updated in place, because a fresh array with a million rows costs more in page faults than in
arithmetic.
"""

import math

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import diagonal, hermitian
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._linalg.pseudo_random import pseudo_random, pseudo_random_like

# A block holds a quarter more eigenvectors than are wanted, and at least _SPARE more, so that a
# tiny spectral gap does not slow the last wanted one. Its width is a multiple of ALIGNMENT, as
# sparse products are fastest at widths that fill SIMD registers.
_SPARE, ALIGNMENT = 2, 4
# The number of entries that `recombine` takes at a time: few enough for a CPU's cache, or enough to
# occupy a GPU.
_CPU_ENTRIES, _DEVICE_ENTRIES = 2**17, 2**24
# A pass of orthogonalisation leaves an error of ε/λ, where λ is the least eigenvalue of the scaled
# Gram matrix. No further pass is needed once λ exceeds this.
_INDEPENDENT = 1e-2
# Two passes suffice for independent columns. Dependent ones are replaced after those, and need two
# more.
_PASSES = 5


def block_width(k: int, others: int = 0) -> int:
    """The number of columns in a block that holds k eigenvectors and `others` further vectors."""
    return ALIGNMENT * math.ceil((k + max(_SPARE, k // 4) + others) / ALIGNMENT)


def fits(m: int, width: int) -> bool:
    """Whether the basis leaves enough of the space for new directions to be independent."""
    return m >= 4 * width


def filled(X: Tensor, width: int) -> Tensor:
    """X, (count, m, k), extended to `width` columns with pseudo-random ones."""
    count, m, k = X.shape
    return torch.cat([X, pseudo_random(m, width - k, X, draw=110).expand(count, -1, -1)], dim=-1)


def append(V: Tensor, size: int, new: Tensor) -> Tensor:
    """Orthonormalise `new` against the first `size` columns of V, and store it after them.

    Returns a view of V up to the last new column. Columns that are linearly dependent or not finite
    are replaced by pseudo-random ones.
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
        # A direction at the level of rounding is amplified on the first pass, as it may still be
        # genuine. On a later pass it is set to zero, and then replaced.
        weights = values.clamp(min=floor).rsqrt() * ((values > floor) | (attempt == 0))
        T = scale * vectors * weights[:, None]
        recombine(V, torch.cat([-along @ T, T], dim=1), Z)
        if (values > _INDEPENDENT).all():
            break
    return V


def bordered(H: Tensor, last: Tensor) -> Tensor:
    """Extend H = VᴴAV to an enlarged basis, given the `last` columns of the enlarged matrix."""
    size = H.shape[-1]
    return hermitian(torch.cat([torch.cat([H, last[:, :size].mH], dim=1), last], dim=2))


def refreshed(H: Tensor, first: Tensor) -> Tensor:
    """H with its leading columns and rows replaced from `first`, which was computed afresh.

    This keeps rounding errors from accumulating in them.
    """
    H, width = H.clone(), first.shape[-1]
    H[:, :width], H[..., :width] = first.mH, first
    return hermitian(H)


def next_basis(wanted: Tensor, H: Tensor, spare: int = 0) -> Tensor:
    """The coordinates in [X, P, Z] of the next orthonormal [X, P].

    The columns of `wanted` are coordinates that span the next X. Up to `spare` further columns hold
    the lowest Ritz vectors of the subspace that would otherwise be dropped.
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
