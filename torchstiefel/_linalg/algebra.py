"""Elementary operations on batches of matrices: inner products, norms, scaling and Gram matrices.

A batch has shape (count, rows, columns). A scalar for each item has shape (count, 1, 1), so that it
broadcasts against the batch. Gram matrices are summed in blocks of rows, so that rounding errors do
not accumulate along long columns.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.scratch import is_large
from torchstiefel._torch_internals import under_torch_func

# The most working memory, in entries, for one piece of a batch: 64 MiB in double precision.
_PIECE_ENTRIES = 2**23
# A long inner product is taken this many rows at a time, so that its terms stay in the cache.
_SUMMED_ROWS = 2**14
# The number of rows in a block of a Gram matrix's sum. In a longer sum of similar terms, the
# rounding errors accumulate.
_BLOCK_ROWS = 128


def hermitian(S: Tensor) -> Tensor:
    """(S + Sᴴ)/2."""
    return (S + S.mH) * 0.5


def inner(X: Tensor, Y: Tensor) -> Tensor:
    """Re tr(XᴴY) for each item."""
    if X.shape[-2] > _SUMMED_ROWS and X.shape == Y.shape and is_large(X):
        parts = zip(X.split(_SUMMED_ROWS, -2), Y.split(_SUMMED_ROWS, -2), strict=True)
        return torch.stack([inner(x, y) for x, y in parts]).sum(0)
    if X.is_complex():
        return (X.conj() * Y).real.sum((-2, -1), keepdim=True)
    return (X * Y).sum((-2, -1), keepdim=True)


def norm(X: Tensor) -> Tensor:
    """The Frobenius norm of each item."""
    return torch.linalg.vector_norm(X, dim=(-2, -1), keepdim=True)


def column_norms(X: Tensor) -> Tensor:
    """The norm of each column, as a row. For a thin X a product is far faster than a reduction."""
    return diagonal(X.mH @ X).sqrt().mT


def diagonal(S: Tensor) -> Tensor:
    """The real part of each item's diagonal, as a column."""
    return S.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-1)


def identity(size: int, like: Tensor) -> Tensor:
    """An identity matrix with the type and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, and 0 where bottom is 0."""
    return (top / bottom).masked_fill_(bottom.logical_not(), 0)


def unit(X: Tensor) -> Tensor:
    """X scaled so that its columns have a root-mean-square length of 1. Zero stays zero."""
    length = norm(X)
    return X * ratio(torch.full_like(length, math.sqrt(X.shape[-1])), length)


def largest_entry(X: Tensor) -> Tensor:
    """The largest magnitude in each item, taking real and imaginary parts separately.

    The result is finite if and only if the whole item is.
    """
    if X.is_complex():
        return torch.maximum(largest_entry(X.real), largest_entry(X.imag))
    if X.shape[-2] * X.shape[-1] == 0:
        return X.new_zeros(*X.shape[:-2], 1, 1)
    # Two reductions, because abs() would make a full-size copy.
    return torch.maximum(X.amax((-2, -1), keepdim=True), -X.amin((-2, -1), keepdim=True))


def power_of_two(magnitude: Tensor) -> Tensor:
    """A power of two near `magnitude`, clamped so that it and its reciprocal are normal numbers.

    Scaling by it is exact. A magnitude of 0 gives a tiny positive number.
    """
    info = torch.finfo(magnitude.dtype)
    return magnitude.clamp(info.tiny * 4, info.max / 8).log2().floor().exp2()


def graded_eigh(S: Tensor) -> tuple[Tensor, Tensor]:
    """`eigh` for a graded S, that is, one whose rows and columns differ widely in scale.

    S is first permuted so that its diagonal decreases in magnitude. In that order LAPACK preserves
    the small eigenvalues.
    """
    order = diagonal(S).abs().argsort(dim=1, descending=True, stable=True)
    values, vectors = factorisations.eigh(S.take_along_dim(order, 1).take_along_dim(order.mT, 2))
    return values, vectors.take_along_dim(order.argsort(dim=1), 1)


def listed(X: Tensor) -> list[Any]:
    """The entries of a vector. Under `torch.func`, `tolist` fails in torch 2.9."""
    return [x.item() for x in X] if under_torch_func() else X.tolist()


def indices(flags: Tensor) -> Tensor:
    """The indices of the flags that are set. On a GPU this makes the host wait."""
    return flags.flatten().nonzero()[:, 0]


def pieces(index: Tensor, entries: int) -> tuple[Tensor, ...]:
    """Split an index so that work needing `entries` numbers per item stays in bounded memory."""
    return index.split(max(1, _PIECE_ENTRIES // entries)) if len(index) else ()


def gram_of(X: Tensor, Y: Tensor | None = None) -> Tensor:
    """XᴴX, or XᴴY, for X and Y of shape (count, m, k), summed in blocks of rows for accuracy."""
    m, k = X.shape[-2:]
    block = max(_BLOCK_ROWS, k)
    if m < 2 * block:
        return torch.bmm(X.mH, X if Y is None else Y)
    whole = m - m % block
    parts = [(Z[:, :whole].reshape(-1, block, k), Z[:, whole:]) for Z in (X, Y) if Z is not None]
    (left, left_tail), (right, right_tail) = parts[0], parts[-1]
    gram = torch.bmm(left.mH, right).unflatten(0, (len(X), whole // block)).sum(1)
    return gram if whole == m else gram.baddbmm_(left_tail.mH, right_tail)
