"""The polar factor UVᴴ of a batch of tall matrices M = USVᴴ. No autograd here.

The eigenvectors of the k×k Gram matrix MᴴM cost less than an SVD, but leave an error of about
ε·condition². So there is a ladder of routes, and each passes on the items that it cannot trust.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import (
    diagonal,
    indices,
    largest_entry,
    norm,
    power_of_two,
)
from torchstiefel._linalg.gram import gram_of
from torchstiefel._linalg.precision import epsilon, widest_dtype

# With fewer columns the products are cheap in any precision, and an extra route only costs.
_SINGLE_FROM_COLUMNS = 8
# Up to this condition, single precision loses no more through the Gram matrix than through an SVD.
SINGLE_CONDITION = 4
# Eigenvalues whose mean square is above this times their squared mean seldom have that condition.
_SINGLE_SPREAD = 1.4
# A single-precision Gram matrix with a smaller diagonal has lost digits to underflow.
SMALLEST_GRAM = 1e-24
# An SVD resolves a range of √ε. Two more reach ε^1.5, below which the products' errors take over.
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
    """The factors, with the flagged items done again by the route that always works."""
    doubtful = indices(flags)
    if len(doubtful):
        for factor, redone in zip(factors, in_widest(M[doubtful], rotation), strict=True):
            factor[doubtful] = redone
    return factors


def _in_single(M: Tensor, gram: Tensor) -> tuple[Factors, Tensor] | None:
    """The factors and which items are well-conditioned, or None if none is likely to be."""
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
    """The factors of any input, to the rounding of its type."""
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
    # A correction squares the error, so it serves while the error is under the root of the goal.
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
    """The roots of the eigenvalues, ascending and NaN where not `usable`, and the eigenvectors."""
    k = gram.shape[-1]
    if k == 1:
        squares, V = gram.real[..., 0], torch.ones_like(gram)
    else:
        # One NaN would make eigh raise for the whole batch.
        squares, V = factorisations.eigh(gram.masked_fill_(~usable, 0))
    return torch.where(usable, squares.unsqueeze(-1).sqrt(), torch.nan), V


def _corrected(X: Tensor, V: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
    """Q and s from approximate eigenvectors V.

    The columns of XV are nearly orthogonal. Their Gram matrix therefore holds the small singular
    values to full relative accuracy, and its inverse root is needed only to first order.
    """
    Y = X @ V
    gram = gram_of(Y)
    s = diagonal(gram).sqrt().copysign(signs)
    inverse_root = gram / (-s * s.mT * (s + s.mT))
    inverse_root.diagonal(dim1=-2, dim2=-1).copy_(s[..., 0].reciprocal())
    return Y @ (inverse_root @ V.mH), s


def _from_svd(X: Tensor, rotation: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Q, V and s at any conditioning."""
    U, s, V = _graded_svd(X, _REFINEMENTS)
    if rotation:
        sign = factorisations.slogdet(U @ V.mH).sign
        U[..., -1] *= sign.unsqueeze(-1)
        s[..., -1] *= sign
    return U @ V.mH, V, s.unsqueeze(-1)


def _graded_svd(X: Tensor, refinements: int) -> tuple[Tensor, Tensor, Tensor]:
    """U, s and V, with the small singular values that come from small columns or rows resolved.

    LAPACK's error is ε times the largest singular value, which leaves those under √ε of it with
    less than half their digits. The product of X with their vectors is rounded relative to its own
    terms. So they are found again from that product, once the strong directions are taken out.
    """
    U, s, Vh = factorisations.svd(X)
    V, k = Vh.mH.resolve_conj(), X.shape[-1]
    ranks = (s >= s[:, :1] * epsilon(X.dtype) ** 0.5).sum(1)
    for rank in set(ranks.tolist()) - {k} if refinements else ():
        items = indices(ranks == rank)
        part, known = X[items], U[items, :, :rank]
        strong, weak = V[items].tensor_split([rank], -1)
        angles = known.mH @ (part @ weak) / s[items, :rank, None]  # under √ε, so sines will do
        strong, weak = strong + weak @ angles.mH, weak - strong @ angles
        rest = part @ weak
        rest -= known @ (known.mH @ rest)
        left, s[items, rank:], turn = _graded_svd(rest, refinements - 1)
        V[items] = torch.cat([strong, weak @ turn], -1)
        # The left vectors of a singular value that is truly zero may point anywhere.
        basis, R = factorisations.qr(torch.cat([known, left], -1))
        U[items] = torch.where(diagonal(R).mT < 0, -basis, basis)
    return U, s, V
