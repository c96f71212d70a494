"""Runs the second and third tests for global optimality, on items that the first leaves unproven.

With Λ = sym(Wᵀ(AW − B)) and R = AW − B − WΛ, every feasible V = W + D satisfies

    f(V) − f(W) = 2⟨R, D⟩ + q(D),   q(D) = tr(DᵀAD) − tr(DᵀDΛ).

Each test shows that q ≥ 0 for the Λ that it is given. This module first polishes W by Newton's
method, until R is at the level of rounding. It then adds a small multiple of I to Λ, so that a pass
is valid in spite of R and of the tests' own rounding errors. docs/proofs.md has the argument, under
"Rounding in the second and third tests".
"""

import math

import torch
from torch import Tensor

from torchstiefel._backends.progress import Progress
from torchstiefel._linalg.algebra import identity, indices, norm, pieces
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.certificate import GAP_ERRORS, SAME_BASIN, SLACK_RESIDUALS
from torchstiefel._manifold.graded import is_dwarfed
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.stiefel import split, spread
from torchstiefel._proofs import by_determinants, by_squares
from torchstiefel._proofs.symmetry import has_mirror
from torchstiefel._solvers.minimum import Minimum
from torchstiefel._solvers.newton import to_rounding

# If the problem has a mirror symmetry, q may be negative by this multiple of ‖B‖‖D‖², a few
# thousand rounding errors. Without it, no minimum could be proven that ties with its mirror image.
TIE = 1e-12
# A polished W has a residual within this many of its rounding errors, even at a singular Hessian.
_POLISHED_ERRORS = 100


def applies_to(problem: Problem) -> bool:
    """Whether the stronger tests apply to this problem.

    They need a real, dense problem that is not restricted to rotations. For k = 1 and for k = m
    they could add nothing, because the first test is then necessary as well as sufficient.
    """
    _, m, k = problem.B.shape
    is_real = not problem.B.is_complex()
    return is_real and not problem.rotation and problem.A.entries is not None and 1 < k < m


def attempt(
    problem: Problem,
    scaled: ScaledProblem,
    W: Tensor,
    tolerance: float,
    is_thorough: bool,
    progress: Progress,
) -> tuple[Tensor, Tensor]:
    """Try to prove that each feasible W is a global minimum.

    Returns flags for the proven items, and a bound on f(W) − f* in the units of `scaled`, which is
    infinite where no test passes. The third test runs only if `is_thorough`. The problem must have
    neither a basis nor a complement, and `scaled` and W must be in its widest type.
    """
    _, m, k = W.shape
    gap = torch.full_like(scaled.scale, math.inf)
    is_global = torch.zeros_like(gap, dtype=torch.bool)
    # Only a W near a minimum can be proven, so one that is far from stationary is not polished.
    R = split(W, scaled.times(W) - scaled.B)[0]
    near = indices(norm(R) <= SAME_BASIN * scaled.gradient_scale)
    is_thorough = is_thorough and by_squares.steps_allowed(m, k) > 0
    progress.begin("proving", len(near))
    for index in pieces(near, max(m, is_thorough * by_squares.order(m, k)) ** 2):
        minimum = Minimum(problem.take(index), W[index])
        minimum.polish(to_rounding(problem))
        found = _at_minimum(scaled.take(index), minimum.W, W[index], is_thorough, progress)
        bound, size, rounding = found
        is_global[index] = bound <= k * (tolerance * size + GAP_ERRORS * rounding)
        gap[index] = bound
    return is_global.view(-1), gap


def _at_minimum(
    problem: ScaledProblem, W: Tensor, given: Tensor, is_thorough: bool, progress: Progress
) -> tuple[Tensor, Tensor, Tensor]:
    """Run the tests at the polished W, and bound the gap of the point `given` from the result.

    Returns that bound, the scale to which the tolerance is relative, and the rounding error ρ.
    """
    (count, m, k), stack = W.shape, problem.operator.entries
    assert stack is not None
    A = stack.per_item(stack.matrices) * problem.gain
    R, multiplier, _ = split(W, A @ W - problem.B)
    eps = epsilon(W.dtype)
    rounding = ROUNDING * eps * (norm(A) + norm(multiplier) + problem.b_norm)
    rounding, residual = rounding + torch.finfo(W.dtype).tiny, norm(R)
    # In the shift of Λ, η‖D‖² absorbs the term in R, and √m·ρ covers the tests' own rounding
    # errors, which amount to a change of A.
    eta, tie = SLACK_RESIDUALS * residual + rounding, torch.zeros_like(rounding)
    shifted = multiplier + (eta + math.sqrt(m) * rounding) * identity(k, W)
    is_polished = (residual <= _POLISHED_ERRORS * rounding).view(-1)
    passes = is_polished & by_determinants.holds(A, W, shifted, rounding)
    if len(left := indices(is_polished & ~passes)):
        part = problem.take(left)
        if len(j := left[(has_mirror(part, A[left]) & ~is_dwarfed(part)).view(-1)]):
            tie[j] = TIE * problem.b_norm[j]
            shifted = shifted - tie * identity(k, W)
            passes[j] = by_determinants.holds(A[j], W[j], shifted[j], rounding[j])
    i = indices(is_polished & ~passes) if is_thorough else ()
    progress.advance(count - len(i), 0)
    if len(i):
        equal = 2 * (tie + eta + math.sqrt(m) * rounding)
        passes[i] = by_squares.holds(A[i], W[i], shifted[i], equal[i], progress.advance)
    rise = problem.rise(W, given).clamp(min=0)
    gap = rise + 4 * k * tie + residual + 4 * math.sqrt(k) * rounding
    size = spread(multiplier) + problem.b_norm
    return gap.masked_fill(~passes.view_as(gap), math.inf), size, rounding
