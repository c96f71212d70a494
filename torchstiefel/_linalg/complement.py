"""Orthonormal coordinates for all that is orthogonal to a few vectors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations


@dataclass(frozen=True, eq=False)
class Complement:
    """The block reflector I − YYᴴ takes the span of `excluded` to the first coordinates.

    The rest are the coordinates of its complement. Both tensors are (count or 1, m, c).
    """

    excluded: Tensor
    Y: Tensor

    @staticmethod
    def of(U: Tensor) -> Complement:
        """For orthonormal U. Each of its principal vectors is reflected onto its partner's back."""
        c = U.shape[-1]
        partners, cosines, Vh = factorisations.svd(U[:, :c])
        Y = U @ Vh.mH
        Y[:, :c] += partners
        return Complement(U, Y / (1 + cosines[:, None]).sqrt())

    @property
    def rank(self) -> int:
        return self.excluded.shape[-1]

    def take(self, index: Tensor) -> Complement:
        return (
            self
            if len(self.Y) == 1
            else replace(self, excluded=self.excluded[index], Y=self.Y[index])
        )

    def into(self, X: Tensor) -> Tensor:
        """The coordinates of X's part in the complement."""
        Y, c = self.Y.to(X.dtype), self.rank
        return X[:, c:] - Y[:, c:] @ (Y.mH @ X)

    def back(self, X: Tensor) -> Tensor:
        Y, c = self.Y.to(X.dtype), self.rank
        whole = Y @ -(Y[:, c:].mH @ X)
        whole[:, c:] += X
        return whole


class Staircase(Complement):
    """Coordinates that keep rows of different size apart. Here Y is their basis, written out.

    With the rows in descending order of size, Y is lower trapezoidal. So no large row is mixed into
    the coordinates of the small ones, as by a reflector, and a graded matrix stays graded.
    """

    @staticmethod
    def along(complement: Complement, sizes: Tensor) -> Staircase:
        """The same complement, for the rows' `sizes`, (count or 1, m, 1)."""
        U = complement.excluded
        count, (_, m, c) = max(len(U), len(sizes)), U.shape
        eye = torch.eye(m - c, dtype=U.dtype, device=U.device).expand(len(U), -1, -1)
        order = sizes.argsort(dim=1, descending=True, stable=True).expand(count, -1, -1)
        basis = complement.back(eye).expand(count, -1, -1).take_along_dim(order, 1)
        Y = factorisations.qr(basis.mH).R.mH.take_along_dim(order.argsort(dim=1), 1)
        return Staircase(U.expand(count, -1, -1), Y)

    def into(self, X: Tensor) -> Tensor:
        return self.Y.to(X.dtype).mH @ X

    def back(self, X: Tensor) -> Tensor:
        return self.Y.to(X.dtype) @ X
