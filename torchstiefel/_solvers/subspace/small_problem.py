"""The solver for the projected problem in a step of the subspace method.

The problem has the same form as the original, with a small dense A, but it is often very
ill-conditioned. A descent first takes steps of a self-consistent field iteration, which replaces
the span of W by that of the k lowest eigenvectors of

    A − BWᴴ − WBᴴ,

and then steps of the trust-region method (_solvers/trust_region.py).
"""

import math
from contextlib import nullcontext

import torch
from torch import Tensor

from torchstiefel import _backends
from torchstiefel._backends.fused import step_work
from torchstiefel._backends.interface import Task
from torchstiefel._backends.progress import Progress
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import inner, norm
from torchstiefel._linalg.precision import epsilon
from torchstiefel._manifold.certificate import escape_direction
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.stiefel import retract, split
from torchstiefel._solvers import host
from torchstiefel._solvers.relaxation import relaxed_solution
from torchstiefel._solvers.starts import reflected
from torchstiefel._solvers.trust_region import TrustRegion
from torchstiefel._torch_internals import under_torch_func

# The limits on trust-region steps from the previous answer, which is near the new one, and from a
# start that may be far from it.
_NEAR_STEPS, _FAR_STEPS = 2, 12
# The number of self-consistent field steps. They are cheap, and for a small B each gains many
# digits.
_JUMPS = 2
# A fused kernel stops at a relative residual instead of at `goal`. This tolerance is below any that
# an outer step needs.
_KERNEL_TOL = 1e-15


def improved(
    problem: ScaledProblem, W: Tensor, goal: Tensor, may_jump: bool, searches: bool, thorough: bool
) -> Tensor:
    """Return a point that is no worse than W, with a residual of `goal` if a few steps reach that.

    `may_jump` allows moves that can leave the basin of W. With `searches`, an answer that fails the
    test for optimality is compared with descents from its reflection and from the convex
    relaxation. `thorough` allows more steps.
    """
    if not W.is_cpu and len(W) * step_work(*W.shape[1:]) <= host.HOST_WORK:
        moved = host.scaled_on_host(problem), W.cpu(), goal.cpu()
        return improved(*moved, may_jump, searches, thorough).to(W.device)
    # These are hundreds of tiny operations, so inference mode saves noticeable overhead.
    with nullcontext() if under_torch_func() else torch.inference_mode():
        W = _descend(problem, retract(W), goal, may_jump, _FAR_STEPS if thorough else _NEAR_STEPS)
        if searches:
            R, multiplier, _ = split(W, problem.times(W) - problem.B)
            escape = escape_direction(problem, W, norm(R), multiplier)
            starts = (reflected(W, escape), relaxed_solution(problem, W)) if escape.any() else ()
            for start in starts:
                W = better(problem, _descend(problem, start, goal, may_jump, _FAR_STEPS), W)
        W = turned(W, _target(problem, W)) if may_jump else W
    return W.clone()


def better(problem: ScaledProblem, W: Tensor, V: Tensor) -> Tensor:
    """For each item, whichever of W and V has the lower objective. V wins a tie within rounding."""
    rise = inner(V - W, problem.times(V + W) - 2 * problem.B)
    return torch.where(rise <= problem.roundoff * problem.gradient_scale, V, W)


def _descend(problem: ScaledProblem, W: Tensor, goal: Tensor, may_jump: bool, steps: int) -> Tensor:
    for _ in range(_JUMPS if may_jump else 0):
        W = _self_consistent_step(problem, W, goal)
    iteration = TrustRegion(tol=0.0)
    state = iteration.begin(problem, W)
    for step in range(1, steps + 1):
        rounding = epsilon(W.dtype) * problem.rounding_scale(state.W, state.multiplier)
        if (norm(state.R) <= goal + rounding).all():
            break
        if step == 1 and (fused := _in_kernel(problem, W, steps)) is not None:
            return fused
        state = iteration.step(problem, state, step)
    return state.W


def _in_kernel(scaled: ScaledProblem, W: Tensor, steps: int) -> Tensor | None:
    """Take the trust-region steps in a back end, or return None if none accepts the problem."""
    problem = Problem(scaled.operator, scaled.B, (len(W),), W.dtype)
    backend, items = _backends.for_descent(problem), torch.arange(len(W), device=W.device)
    if backend is None:
        return None
    untested = W.new_full((len(W),), -math.inf)
    task = Task(items, W, torch.full_like(items, steps), untested)
    solution = backend.refine(problem, task, _KERNEL_TOL, steps, Progress())
    return None if solution is None else solution.W


def eigenvectors_near(A: Tensor, W: Tensor, bias: Tensor) -> Tensor:
    """The eigenvectors of A − bias·WWᴴ, lowest first.

    The bias breaks ties in favour of W's span. Without it, rounding would choose the vectors within
    a multiple eigenvalue, and could replace converged ones by others that are not.
    """
    return factorisations.eigh(A - (bias.nan_to_num(posinf=0.0) * W) @ W.mH).eigenvectors


def _self_consistent_step(problem: ScaledProblem, W: Tensor, bias: Tensor) -> Tensor:
    """The basis nearest to B of the k lowest eigenvectors of A − BWᴴ − WBᴴ.

    This step cannot raise the objective.
    """
    A, B = problem.operator.entries, problem.B
    assert A is not None
    target = _target(problem, W)
    pull = B @ turned(W, target).mH
    vectors = eigenvectors_near(A.matrices - pull - pull.mH, W, bias)
    return turned(vectors[..., : W.shape[-1]], target)


def _target(problem: ScaledProblem, W: Tensor) -> Tensor:
    """B plus a tiny multiple of W, which keeps W's basis wherever B does not determine one."""
    return problem.B + epsilon(W.dtype) * (problem.b_norm + (problem.b_norm == 0)) * W


def turned(W: Tensor, target: Tensor) -> Tensor:
    """The orthonormal basis of W's span that is nearest to `target`."""
    U, _, Vh = factorisations.svd(W.mH @ target)
    return W @ (U @ Vh)
