"""The Hessian of reduced_hessian.py, in coordinates in which it is nearly diagonal.

Let P = I − WWᴴ. Let N hold the eigenvectors of A compressed to the orthogonal complement of W's
span, with eigenvalues a, and let Q hold those of Λ, with eigenvalues λ. In the coordinates X with
K = NXQᴴ, the map K ↦ P(AK − KΛ) multiplies each entry of X by aᵢ − λⱼ. Eliminating the turns
subtracts one more term, which takes four matrix products of the size of X.

The numbers aᵢ − λⱼ are therefore a diagonal preconditioner that accounts for Λ as well as for A.
With it, conjugate gradients take few steps however many columns W has.
"""

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import hermitian
from torchstiefel._linalg.conjugate_gradients import LinearSolve, conjugate_gradients
from torchstiefel._manifold.scaled import ScaledProblem

# A solve usually needs tens of steps. This limit ends one that has met a nearly flat direction.
_STEPS = 300


class Eigenbases:
    """The reduced Hessian at a W with fewer columns than rows.

    W, B and `multiplier` must be in the basis of columns that diagonalises WᴴB. With s for its
    diagonal, `compliance` holds the reciprocal curvatures 1/(sᵢ + sⱼ) of the turns.
    """

    def __init__(
        self, problem: ScaledProblem, W: Tensor, B: Tensor, multiplier: Tensor, compliance: Tensor
    ) -> None:
        N = factorisations.qr(W, mode="complete").Q[..., W.shape[-1] :]
        outside, U = factorisations.eigh(hermitian(N.mH @ problem.times(N)))
        values, self._Q = factorisations.eigh(multiplier)
        self._N, self._compliance = N @ U, compliance
        self._F = self._N.mH @ B
        self.products = 0  # the number of products with the Hessian so far
        self.curvatures = outside[:, :, None] - values[:, None]

    def into(self, K: Tensor) -> Tensor:
        """The coordinates X = NᴴKQ of an m×k matrix K."""
        return self._N.mH @ K @ self._Q

    def back(self, X: Tensor) -> Tensor:
        """The m×k matrix K = NXQᴴ."""
        return self._N @ (X @ self._Q.mH)

    def hessian(self, X: Tensor) -> Tensor:
        """The product of the reduced Hessian with X, in these coordinates."""
        self.products += 1
        E = (self._F.mH @ X) @ self._Q.mH
        turn = ((E - E.mH) * self._compliance) @ self._Q
        return torch.baddbmm(self.curvatures * X, self._F, turn, alpha=-1)

    def solve(
        self, rhs: Tensor, tol: Tensor | float, least: Tensor, radius: Tensor | None = None
    ) -> LinearSolve:
        """Solve hessian(X) = rhs by `conjugate_gradients`, within `radius` if one is given.

        `least` is added to the preconditioner's diagonal. Without a radius, the solve also stops at
        a direction whose curvature is no more than `least`.
        """
        inverse = (self.curvatures.abs() + least).reciprocal()
        return conjugate_gradients(
            self.hessian, lambda R: (R, R * inverse), rhs, tol, _STEPS, least, radius
        )
