"""The polar decomposition of a batch of tall matrices, from the eigenvectors of MᴴM.

If MᴴM = VS²Vᴴ, the polar factor is Q = MVS⁻¹Vᴴ. This costs less than an SVD of M, but leaves an
error of about εκ², where κ is the condition number of M. Each item therefore takes the first of
these routes that is accurate enough for it:

1. The formula in single precision, for single-precision input with κ < 4 (`_in_single`).
2. The formula in the widest precision of the device (`in_widest`).
3. The same with a first-order correction, which squares the error (`_corrected`). Input that is
   already in the widest precision starts here, unless it has only one column.
4. An SVD whose small singular values are refined (`_from_svd`).

Nothing here takes part in autograd.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import (
    diagonal,
    gram_of,
    indices,
    largest_entry,
    listed,
    norm,
    power_of_two,
)
from torchstiefel._linalg.precision import epsilon, widest_dtype

# Single precision is tried only from this many columns on. With fewer, the products are cheap in
# any precision, and the attempt would only add overhead.
_SINGLE_FROM_COLUMNS = 8
# Up to this condition number, the Gram matrix loses no more accuracy in single precision than an
# SVD does.
SINGLE_CONDITION = 4
# A cheap test before the eigendecomposition: if mean(λ²)/mean(λ)² for the Gram matrix exceeds this,
# the condition number is seldom below SINGLE_CONDITION.
_SINGLE_SPREAD = 1.4
# A single-precision Gram matrix with a smaller diagonal has lost digits to underflow.
SMALLEST_GRAM = 1e-24
# One SVD resolves singular values down to √ε of the largest. Two refinements reach ε^1.5, below
# which the rounding errors of the products dominate.
_REFINEMENTS = 2


class Factors(NamedTuple):
    """M = scale · Q V diag(s) Vᴴ, in the precision of M. Q and s are NaN for a non-finite item.

    Attributes:
        Q: (count, m, k), with orthonormal columns.
        V: (count, k, k), the right singular vectors as columns.
        s: (count, k, 1), real, in any order. For a rotation the smallest may be negative.
        scale: (count, 1, 1), a normal positive number near the size of M's entries. It is kept
            apart because singular values can overflow.
    """

    Q: Tensor
    V: Tensor
    s: Tensor
    scale: Tensor


def factorise(M: Tensor, rotation: bool, gram: Tensor | None = None) -> Factors:
    """The polar decomposition of each item. `rotation` asks for det Q = 1, of real square M.

    Well-conditioned single-precision input stays in single precision. That is faster than
    `in_widest`, and about as accurate as a single-precision SVD. `gram` is MᴴM, if known,
    and is overwritten.
    """
    if rotation or M.shape[-1] < _SINGLE_FROM_COLUMNS or M.dtype == widest_dtype(M):
        return in_widest(M, rotation)
    attempt = _in_single(M, gram_of(M) if gram is None else gram)
    if attempt is None:
        return in_widest(M, rotation)
    factors, is_accurate = attempt
    return _mended(M, rotation, factors, ~is_accurate)


def _mended(M: Tensor, rotation: bool, factors: Factors, flags: Tensor) -> Factors:
    """Recompute the flagged items of `factors` in place with `in_widest`, which takes any input."""
    doubtful = indices(flags)
    if len(doubtful):
        for factor, redone in zip(factors, in_widest(M[doubtful], rotation), strict=True):
            factor[doubtful] = redone
    return factors


def _in_single(M: Tensor, gram: Tensor) -> tuple[Factors, Tensor] | None:
    """Decompose M in single precision, overwriting `gram` = MᴴM.

    Returns the factors and flags for the items that are well-conditioned enough to trust them, or
    None if no item is likely to be.
    """
    m, k = M.shape[-2:]
    mean = diagonal(gram).mean(-2, keepdim=True)
    gram /= mean
    # This norm measures the spread of the eigenvalues. NaN, overflow and underflow fail the test.
    hopeful = (norm(gram) < (_SINGLE_SPREAD * k) ** 0.5) & (mean > SMALLEST_GRAM)
    if not hopeful.any():
        return None
    s, V = _spectrum(gram, hopeful)
    root = mean.sqrt()
    Q = M @ ((V / (s * root).mT) @ V.mH)
    return Factors(Q, V, s * m**0.5, root / m**0.5), s[:, :1] * SINGLE_CONDITION > s[:, -1:]


def in_widest(M: Tensor, rotation: bool) -> Factors:
    """Decompose any M in the widest precision of its device, and round the factors to its type."""
    magnitude = largest_entry(M)
    scale = power_of_two(magnitude)
    finite = magnitude.isfinite()
    X = M.to(widest_dtype(M), copy=True).mul_(torch.where(finite, scale.reciprocal(), torch.nan))
    s, V = _spectrum(gram_of(X), finite)
    margin = s[:, :1]
    if rotation:
        s[:, 0, 0] *= factorisations.slogdet(X).sign
        margin = s[:, :1].abs()
        if s.shape[1] > 1:
            margin = torch.minimum(margin, s[:, :1] + s[:, 1:2])
    # `_corrected` squares the error, so it suffices while the error is below the square root of the
    # goal. Beyond that an SVD is needed.
    error = epsilon(X.dtype) * (2 * s[:, -1:] / margin.clamp(min=0)).square()
    goal = epsilon(M.dtype)
    if X.dtype == M.dtype and s.shape[1] > 1:
        Q, s = _corrected(X, V, s)
        settled = error < goal**0.5
    else:
        Q = X @ ((V / s.mT) @ V.mH)
        settled = error <= max(goal, 4 * epsilon(X.dtype))
    rest = indices(finite & ~settled)
    if len(rest):
        near = error.flatten()[rest] < goal**0.5
        some, others = rest[near], rest[~near]
        if len(some):
            Q[some], s[some] = _corrected(X[some], V[some], s[some])
        if len(others):
            Q[others], V[others], s[others] = _from_svd(X[others], rotation)
    return Factors(Q.to(M.dtype), V.to(M.dtype), s.to(scale.dtype), scale)


def _spectrum(gram: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """The singular values and right singular vectors, from a Gram matrix that may be overwritten.

    The values are (count, k, 1), ascending, and NaN for the items that are not `usable`.
    """
    k = gram.shape[-1]
    if k == 1:
        squares, V = gram.real[..., 0], torch.ones_like(gram)
    else:
        # One NaN would make eigh raise for the whole batch.
        squares, V = factorisations.eigh(gram.masked_fill_(~usable, 0))
    return torch.where(usable, squares.unsqueeze(-1).sqrt(), torch.nan), V


def _corrected(X: Tensor, V: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
    """Compute Q and the singular values s of X from approximate right singular vectors V.

    The columns of XV are nearly orthogonal. Their Gram matrix therefore holds the small singular
    values to full relative accuracy, and its inverse square root is needed only to first order in
    the off-diagonal entries. s takes its signs from `signs`.
    """
    Y = X @ V
    gram = gram_of(Y)
    s = diagonal(gram).sqrt().copysign(signs)
    inverse_root = gram / (-s * s.mT * (s + s.mT))
    inverse_root.diagonal(dim1=-2, dim2=-1).copy_(s[..., 0].reciprocal())
    return Y @ (inverse_root @ V.mH), s


def _from_svd(X: Tensor, rotation: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Compute Q, V and s from an SVD, which works at any rank and condition number."""
    U, s, V = _graded_svd(X, _REFINEMENTS)
    if rotation:
        sign = factorisations.slogdet(U @ V.mH).sign
        U[..., -1] *= sign.unsqueeze(-1)
        s[..., -1] *= sign
    return U @ V.mH, V, s.unsqueeze(-1)


def _graded_svd(X: Tensor, refinements: int) -> tuple[Tensor, Tensor, Tensor]:
    """The SVD (U, s, V), accurate also in small singular values due to small rows or columns.

    LAPACK's error is ε times the largest singular value, so those below √ε of the largest keep less
    than half their digits. But the rounding error in the product of X with their right vectors is
    relative to the terms of that product. They are therefore recomputed from its SVD, after the
    dominant singular directions have been projected out. This recurs up to `refinements` times.
    """
    U, s, Vh = factorisations.svd(X)
    V, k = Vh.mH.resolve_conj(), X.shape[-1]
    ranks = (s >= s[:, :1] * epsilon(X.dtype) ** 0.5).sum(1)
    for rank in set(listed(ranks)) - {k} if refinements else ():
        items = indices(ranks == rank)
        part, known = X[items], U[items, :, :rank]
        strong, weak = V[items].tensor_split([rank], -1)
        angles = known.mH @ (part @ weak) / s[items, :rank, None]  # below √ε, so sin θ ≈ θ
        strong, weak = strong + weak @ angles.mH, weak - strong @ angles
        rest = part @ weak
        rest -= known @ (known.mH @ rest)
        left, s[items, rank:], turn = _graded_svd(rest, refinements - 1)
        V[items] = torch.cat([strong, weak @ turn], -1)
        # The left vectors of a singular value that is truly zero may point anywhere.
        basis, R = factorisations.qr(torch.cat([known, left], -1))
        U[items] = torch.where(diagonal(R).mT < 0, -basis, basis)
    return U, s, V
