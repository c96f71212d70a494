"""The second-order model of the objective at a point, with a preconditioner for its Hessian.

Half the Riemannian Hessian maps a tangent X to the tangent part of AX − XΛ. If the rows are
expressed in A's eigenbasis and the columns in Λ's, with eigenvalues a and λ, then X ↦ AX − XΛ
multiplies each entry by aᵢ − λⱼ. The weights |aᵢ − λⱼ| therefore define a metric that is very close
to the Hessian, and preconditioner.py restricts that metric to the tangent space.

If A's eigenbasis is not available, only Λ is diagonalised, and the weights come from A's column
norms. A problem that carries a preconditioner for A uses that in place of any weights, by way of
deflation.py.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import hermitian
from torchstiefel._linalg.conjugate_gradients import LinearSolve, conjugate_gradients
from torchstiefel._linalg.stack import Stack
from torchstiefel._manifold.deflation import SplitPreconditioner
from torchstiefel._manifold.preconditioner import Preconditioner, can_weigh_columns, unknowns
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.stiefel import tangent
from torchstiefel._operators import Operator

# No weight is below this fraction of the spread of Λ's eigenvalues. Weights that span too many
# orders of magnitude would make the preconditioner's system for the constraint ill-conditioned.
LEAST_WEIGHT = 1e-4
# In exact arithmetic, conjugate gradients end within mk steps. With a good preconditioner rounding
# adds a few (SPARE_STEPS), and without one it multiplies their number (_ROUNDING_DELAY). The other
# two constants are caps for those two cases, which bound the time of a solve that makes no
# progress.
SPARE_STEPS, STEPS_WITH_BASIS, _STEPS_WITHOUT_BASIS, _ROUNDING_DELAY = 20, 500, 5000, 8


def entries_per_item(A: Operator, B: Tensor) -> int:
    """About how many numbers a `Model` holds for each item."""
    _, m, k = B.shape
    if A.has_eigenbasis and can_weigh_columns(B):
        return m * k * k + unknowns(B) ** 2
    return m * k


class Model:
    """The gradient and the Hessian at W, in the coordinates of the eigenbases.

    It is built from G = AW − B, an estimate of Λ, and `least`, which is added to every weight of
    the metric. `at_any_cost` is passed to `can_weigh_columns`.

    The attributes `W`, `R` and `multiplier` are in the model's coordinates. That multiplier is the
    least-squares fit of WΛ to G with the reciprocal weights, so an error in W along a direction of
    high curvature does not disturb it. `is_sharp` says whether the weights are the |aᵢ − λⱼ|, and
    not a cheaper choice that depends on the row alone.
    """

    def __init__(
        self,
        problem: ScaledProblem,
        W: Tensor,
        G: Tensor,
        multiplier: Tensor,
        least: Tensor,
        at_any_cost: bool = True,
    ) -> None:
        self.problem = problem
        values, self._right = factorisations.eigh(multiplier)
        values = values.unsqueeze(-2)
        self._left: Stack | None = None
        self.is_sharp = False
        self.preconditioner: Preconditioner | SplitPreconditioner
        if problem.inverse is None:
            weights = self._weights(W, values, at_any_cost)
            self.W = self.into(W)
            self.preconditioner = Preconditioner(self.W, weights + least)
        else:
            self.W = self.into(W)
            overlap = self.square_into(W.mH @ problem.B)
            self.preconditioner = SplitPreconditioner(problem, self.W, values, overlap, least)
        R = self.into(G) - self.W * values
        change = self.preconditioner.multiplier(R)
        self.R = R - self.W @ change
        self.multiplier = change + values[:, 0].diag_embed()

    def _weights(self, W: Tensor, values: Tensor, at_any_cost: bool) -> Tensor:
        """Choose the basis for the rows, and return the weights in it. `values` are those of Λ."""
        problem, mean = self.problem, values.mean(-1, keepdim=True)
        spread = (values - mean).square().mean(-1, keepdim=True).sqrt()
        self._diagonal, self._left = problem.operator.diagonalised(
            problem.gain, problem.column_norms
        )
        self.is_sharp = self._left is not None and can_weigh_columns(W, at_any_cost)
        if self.is_sharp:
            return (self._diagonal - values).abs() + LEAST_WEIGHT * spread
        if self._left is not None:
            return (self._diagonal - mean).abs() + spread
        return self._diagonal + mean.abs() + spread

    def into(self, X: Tensor) -> Tensor:
        """An m×k matrix in the model's coordinates."""
        X = torch.bmm(X, self._right)
        return X if self._left is None else self._left.adjoint @ X

    def back(self, X: Tensor) -> Tensor:
        """The inverse of `into`."""
        return torch.bmm(X if self._left is None else self._left @ X, self._right.mH)

    def square_into(self, S: Tensor) -> Tensor:
        """A k×k matrix in the model's coordinates."""
        return self._right.mH @ S @ self._right

    def multiplier_back(self) -> Tensor:
        """The fitted Λ in the original coordinates."""
        return hermitian(self._right @ self.multiplier @ self._right.mH)

    def hessian(self, X: Tensor) -> Tensor:
        """AX − XΛ in the model's coordinates. It is not projected onto the tangent space."""
        AX = self.problem.times(X) if self._left is None else self._diagonal * X
        return torch.baddbmm(AX, X, self.multiplier, alpha=-1)

    def solve(
        self,
        rhs: Tensor,
        damping: Callable[[Tensor], Tensor],
        tol: Tensor | float,
        flat: Tensor | float = 0.0,
        radius: Tensor | None = None,
    ) -> LinearSolve:
        """Solve hessian(X) + damping(X) = rhs on the tangent space, by `conjugate_gradients`."""
        _, m, k = rhs.shape
        steps = min(SPARE_STEPS + m * k, STEPS_WITH_BASIS)
        if self._left is None and self.problem.inverse is None:
            steps = min(SPARE_STEPS + _ROUNDING_DELAY * m * k, _STEPS_WITHOUT_BASIS)
        return conjugate_gradients(
            lambda X: self.hessian(X) + damping(X),
            self.preconditioner.precondition,
            rhs,
            tol,
            max_steps=steps,
            flat=flat,
            radius=radius,
            # A nearly singular system needs its directions reprojected, unless a trust region
            # bounds the step.
            project=partial(tangent, self.W) if radius is None else None,
        )
