"""Coordinates in a small subspace to which a problem with wide data can be restricted.

If the data X has far fewer rows than columns, A = XᴴX and B lie within its row space. That space,
extended by a few directions such as those of W, then holds everything that the problem involves.
"""

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import largest_entry, power_of_two
from torchstiefel._linalg.precision import epsilon
from torchstiefel._linalg.pseudo_random import pseudo_random_like
from torchstiefel._linalg.stack import Stack

# Noise of this multiple of ε supplies new directions where the blocks lie within the basis.
_NOISE = 16
# Two passes orthogonalise a column with a significant component outside the basis. The third is for
# a column whose only such component is the noise.
_PASSES = 3


class Span:
    """An orthonormal `basis`, which items may share, extended for each item to contain `blocks`.

    If the ranges of A and B lie within `basis`, then A maps this subspace into itself and is zero
    on the extension. `into` takes vectors to their coordinates, and `back` takes coordinates to
    vectors.
    """

    def __init__(self, basis: Stack, blocks: list[Tensor]) -> None:
        self.basis = basis
        m, rank = basis.matrices.shape[1:]
        scaled = [block / power_of_two(largest_entry(block)) for block in blocks]
        extra = torch.cat(scaled, dim=-1).to(basis.matrices.dtype)[..., : m - rank]
        extra = extra + _NOISE * epsilon(extra.dtype) * pseudo_random_like(extra, draw=104)
        for _ in range(_PASSES):
            extra = factorisations.qr(extra - basis @ (basis.adjoint @ extra)).Q
        self.extra = extra

    def into(self, X: Tensor) -> Tensor:
        X = X.to(self.extra.dtype)
        return torch.cat([self.basis.adjoint @ X, self.extra.mH @ X], dim=-2)

    def back(self, X: Tensor) -> Tensor:
        rank = self.basis.matrices.shape[-1]
        return self.basis @ X[:, :rank] + self.extra @ X[:, rank:]
