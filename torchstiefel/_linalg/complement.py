"""Orthonormal coordinates for the orthogonal complement of c vectors in m dimensions.

They turn the constraint that W be orthogonal to those vectors into a problem with m − c rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations


@dataclass(frozen=True, eq=False)
class Complement:
    """The complement of the columns of `excluded`, represented by a block Householder reflector.

    I − YYᴴ maps the span of `excluded` onto the first c coordinates, so the last m − c are
    coordinates for the complement. Both tensors are (count or 1, m, c).
    """

    excluded: Tensor
    Y: Tensor

    @staticmethod
    def of(U: Tensor) -> Complement:
        """The complement of U, which has orthonormal columns.

        The SVD of U's first c rows pairs the principal vectors of its span with those of the first
        c coordinates. Each is reflected onto the negative of its partner, which avoids
        cancellation.
        """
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
        """The coordinates, (count, m − c, k), of the projection of X onto the complement."""
        Y, c = self.Y.to(X.dtype), self.rank
        return X[:, c:] - Y[:, c:] @ (Y.mH @ X)

    def back(self, X: Tensor) -> Tensor:
        """The vectors, (count, m, k), whose coordinates in the complement are X."""
        Y, c = self.Y.to(X.dtype), self.rank
        whole = Y @ -(Y[:, c:].mH @ X)
        whole[:, c:] += X
        return whole


class Staircase(Complement):
    """Coordinates for the complement that do not mix rows of very different scale.

    Here Y is an explicit orthonormal basis, (count or 1, m, m − c), which is lower trapezoidal when
    the rows are sorted by decreasing scale. Unlike a reflector, it mixes no large row into the
    coordinates of the small ones, so a graded matrix stays graded.
    """

    @staticmethod
    def along(complement: Complement, sizes: Tensor) -> Staircase:
        """The same subspace as `complement`, for rows of scale `sizes`, (count or 1, m, 1)."""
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
