"""L-BFGS for a batch of unconstrained problems, with one evaluation of each function a step.

See Nocedal and Wright, Numerical Optimization (2006), algorithm 7.4. There is no line search: a
step that does not lower the value is shortened and tried again, which keeps the items of a batch in
lockstep. The caller evaluates the function at `trial()` and passes the result to `updated`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg.factorisations import solve_triangular

# The number of pairs (s, y) of a step and its change of gradient that are kept. Nocedal and Wright
# suggest 3 to 20.
_MEMORY = 8
# A rejected step is divided by this.
_SHORTENING = 3


class LBFGS(NamedTuple):
    """The state of each item. Vectors are rows, (count, 1, n), and numbers are (count, 1, 1)."""

    x: Tensor  # the best point so far
    value: Tensor
    gradient: Tensor
    steps: Tensor  # (count, memory, n), the newest first, and scaled with `changes` to sᵀy = 1
    changes: Tensor
    curvature: Tensor  # the multiple of I that the estimate of the Hessian starts from
    length: Tensor  # the share of the full step to try next

    @staticmethod
    def at(x: Tensor) -> LBFGS:
        """The initial state, whose first trial point is x itself."""
        one, pairs = torch.ones_like(x[..., :1]), x.new_zeros(len(x), _MEMORY, x.shape[-1])
        return LBFGS(x, one * torch.inf, torch.zeros_like(x), pairs, pairs, one, one)

    def take(self, index: Tensor) -> LBFGS:
        return LBFGS(*(part[index] for part in self))

    def trial(self) -> Tensor:
        """The point to evaluate next, by the two-loop recursion.

        Each of the two loops is written as one triangular solve.
        """
        S, Y, g = self.steps, self.changes, self.gradient.mT
        products = S @ Y.mT
        first = solve_triangular(products, S @ g, upper=False, unitriangular=True)
        r = (g - Y.mT @ first) / self.curvature
        second = solve_triangular(products.mT, first - Y @ r, upper=True, unitriangular=True)
        return self.x - self.length * (r + S.mT @ second).mT

    def updated(self, x: Tensor, value: Tensor, gradient: Tensor, error: Any = 0.0) -> LBFGS:
        """The next state, given the value and gradient at the trial point x.

        An increase of less than `error` is attributed to rounding, and the step is accepted.
        """
        s, y = x - self.x, gradient - self.gradient
        product, is_better = s @ y.mT, value < self.value + error
        learns = is_better & (product > 0)

        def pushed(pairs: Tensor, new: Tensor) -> Tensor:
            return torch.cat([new * product.rsqrt(), pairs[:, :-1]], 1).where(learns, pairs)

        return LBFGS(
            x=x.where(is_better, self.x),
            value=value.where(is_better, self.value),
            gradient=gradient.where(is_better, self.gradient),
            steps=pushed(self.steps, s),
            changes=pushed(self.changes, y),
            curvature=(y @ y.mT / product).where(learns, self.curvature),
            length=torch.where(is_better, 1.0, self.length / _SHORTENING),
        )
