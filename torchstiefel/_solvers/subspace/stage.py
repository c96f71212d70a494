"""The subspace method as a stage of method="auto".

The stage sets up the iteration (iteration.py) with a preconditioner and a budget, and keeps each
item's block X from one descent to the next. It runs the test for global optimality on the problem
projected on X, so the test needs no further eigenvalue computation with the large A.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchstiefel import _routes
from torchstiefel._backends.interface import Task
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import norm
from torchstiefel._linalg.block_basis import block_width
from torchstiefel._manifold.certificate import tested
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import VERIFIED, Solution
from torchstiefel._operators import Inverse
from torchstiefel._polar.derivative import rank_tolerance
from torchstiefel._solvers.loop import iterate
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.subspace.iteration import SequentialSubspace

# If the caller's preconditioner is predicted to need more steps than this, it is replaced by the
# operator's own, which needs 10 to 30.
_GIVEN_PATIENCE = 80
# The default limit on steps. Only problems like the Laplacian of a path graph with 100,000 nodes
# come near it.
_STEPS = 1000


class SubspaceStage:
    """The subspace method for one batch of problems, with each item's last block.

    A restart begins from that block, so it need not find A's lowest eigenvectors again.
    """

    def __init__(self, problem: ScaledProblem, options: Options, tol: float) -> None:
        self._problem, self._options, self._tol = problem, options, tol
        count, m, k = problem.B.shape
        others = k if problem.B.any() else 0  # for B = 0, W lies in the span of the eigenvectors
        self._blocks = problem.B.new_empty(count, m, block_width(k, others))
        self._eigenvectors = self._blocks.shape[-1] - others
        self._has_block = problem.B.new_zeros(count, dtype=torch.bool)

    def resumes(self, items: Tensor) -> bool:
        """Whether all these items have a block from an earlier descent."""
        return bool(self._has_block[items].all())

    def descend(self, given: Inverse | None, task: Task, W: Tensor) -> Solution:
        """Descend from W, with the `given` preconditioner or else the operator's own."""
        whole = self._with_own if given is None else self._problem.with_inverse(given)
        problem, width = whole.take(task.items), self._blocks.shape[-1]
        X = self._blocks if problem is whole else self._blocks[task.items]
        iteration = SequentialSubspace(
            tol=self._tol,
            blocks=X,
            resumes=self.resumes(task.items),
            eigenvectors=self._eigenvectors,
            incumbent=task.incumbent.view(-1, 1, 1) / problem.scale,
            may_jump=task.may_jump,
            accuracy=task.accuracy,
            is_exact=torch.zeros_like(problem.b_norm, dtype=torch.bool),
            patience=_routes.subspace_patience(problem.operator, problem.B)
            if given is None
            else _GIVEN_PATIENCE,
        )
        budget = task.budget.clamp(max=_STEPS) if self._options.max_iter is None else task.budget
        solution = iterate(iteration, problem, W, budget, self._options)
        if problem is not whole:
            self._blocks[task.items] = X
        self._has_block.index_fill_(0, task.items, True)
        # The local minima differ mainly along A's lowest eigenvectors, so the test runs within X.
        small = problem.projected(X.mH @ problem.times(X), X.mH @ problem.B)
        inside = solution._replace(W=X.mH @ solution.W, escape=X.new_zeros(len(X), width, 1))
        solution = solution._replace(escape=X @ tested(small, inside, task.incumbent).escape)
        is_exact = iteration.is_exact & _is_turned(problem.B, solution.W, task.accuracy)
        solution.doubt.masked_fill_(is_exact.view(-1), VERIFIED)
        return solution

    @cached_property
    def _with_own(self) -> ScaledProblem:
        return self._problem.with_inverse()


def _is_turned(B: Tensor, W: Tensor, accuracy: float) -> Tensor:
    """Whether W is within `accuracy` of the basis of its span that is nearest to B.

    That basis makes WᴴB positive semidefinite. The error is estimated as the distance of WᴴB from
    its Hermitian polar factor, divided by the least curvature of a rotation of W's columns.
    """
    overlap = W.mH @ B
    _, values, Vh = factorisations.svd(overlap)
    least = values[:, -(1 if W.is_complex() else 2) :].mean(-1).view(-1, 1, 1)
    error = norm(overlap - Vh.mH @ (values[..., None] * Vh))
    return error <= accuracy * least + rank_tolerance(W.dtype) * norm(overlap)
