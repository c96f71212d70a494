"""The Hessian of _manifold/reduced_hessian.py, in coordinates in which it is nearly diagonal.

Let N hold the eigenvectors of A outside W's span, with eigenvalues a, and Q those of Λ, with
eigenvalues λ. For K = NXQᴴ, the map K ↦ P(AK − KΛ) multiplies each entry of X by aᵢ − λⱼ. The
eliminated turns take a term from that, which four products of the size of X give. So those numbers
are a preconditioner that knows Λ as well as A, and its inner steps stay few however many columns
there are.
"""

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import hermitian
from torchstiefel._linalg.conjugate_gradients import LinearSolve, conjugate_gradients
from torchstiefel._manifold.scaled import ScaledProblem

# A solve needs tens of steps. This bounds one that has met a nearly flat direction.
_STEPS = 300


class Eigenbases:
    """At a W with fewer columns than rows, in the basis that diagonalises WᴴB.

    `compliance` holds the reciprocal curvatures of the turns.
    """

    def __init__(
        self, problem: ScaledProblem, W: Tensor, B: Tensor, multiplier: Tensor, compliance: Tensor
    ) -> None:
        N = factorisations.qr(W, mode="complete").Q[..., W.shape[-1] :]
        outside, U = factorisations.eigh(hermitian(N.mH @ problem.times(N)))
        values, self._Q = factorisations.eigh(multiplier)
        self._N, self._compliance = N @ U, compliance
        self._F = self._N.mH @ B
        self.products = 0  # with the Hessian, so far
        self.curvatures = outside[:, :, None] - values[:, None]

    def into(self, K: Tensor) -> Tensor:
        return self._N.mH @ K @ self._Q

    def back(self, X: Tensor) -> Tensor:
        return self._N @ (X @ self._Q.mH)

    def hessian(self, X: Tensor) -> Tensor:
        self.products += 1
        E = (self._F.mH @ X) @ self._Q.mH
        turn = ((E - E.mH) * self._compliance) @ self._Q
        return torch.baddbmm(self.curvatures * X, self._F, turn, alpha=-1)

    def solve(
        self, rhs: Tensor, tol: Tensor | float, least: Tensor, radius: Tensor | None = None
    ) -> LinearSolve:
        """As `conjugate_gradients`, where no curvature counts as less than `least`."""
        inverse = (self.curvatures.abs() + least).reciprocal()
        return conjugate_gradients(
            self.hessian, lambda R: (R, R * inverse), rhs, tol, _STEPS, least, radius
        )
