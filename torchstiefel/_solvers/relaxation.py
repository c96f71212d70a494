"""A starting point from the convex relaxation WᴴW ⪯ I.

The local minima of an ill-conditioned problem differ in signs that a descent from an uninformed
start would have to guess, so the relaxation is the best start for it. Subtracting λmin(A)·I from A
changes the objective on the manifold only by a constant, and makes it convex. In the eigenbasis of
A, with D = A − λmin(A)·I, the relaxation is to

    minimise tr(XᴴDX) − 2 Re tr(XᴴB)   subject to   XᴴX ⪯ I.

Its solution is the global minimum of the original problem if the multiplier there satisfies
Λ ⪯ λmin(A)·I, as it always does for k = 1. With a multiplier Z = λmin(A)·I − Λ and a slack Y, both
positive definite, the central path is

    DX + XZ = B,    XᴴX + Y = I,    ZY = μI.

`relax` follows it towards μ = 0 by a primal-dual interior-point method, with the search direction
of Helmberg, Rendl, Vanderbei and Wolkowicz (1996), doi 10.1137/0806020. The barrier keeps Z
definite, which leaves its eigenvectors free to rotate. The method is insensitive to scale, and
takes about 20 steps at any condition number.

Each of those steps solves a dense system for the Hermitian k×k change in Z. If that is too large,
or if k = 1, `_by_column` solves a secular equation for each column instead. In both cases
`relaxed_solution` then completes X to a matrix with orthonormal columns.
"""

import math

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import diagonal, hermitian, identity, inner, norm
from torchstiefel._linalg.precision import epsilon
from torchstiefel._manifold.preconditioner import EntrySystem, can_weigh_columns
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._polar.choice import polar

# The secular equation, and the interior-point method for a graded A, resolve multipliers down to
# ε^DEPTH·‖B‖. This is far below ε, as the small eigenvalues of an exact diagonal A are meaningful.
# A smaller multiplier is treated as the hard case (see `relaxed_solution`).
DEPTH = 2.5
# Each pass of the search for a secular equation's root cuts its bracket into this many parts. That
# gives few passes, each of which is still cheap.
_GRID = 16
# The relative accuracy of that root for k > 1, where it only provides a start.
_START_ACCURACY = 1e-5
# If ‖XᴴX − I‖ is below this multiple of ε, the error is only rounding and X needs no completion.
_FEASIBLE_ERRORS = 64
# To break ties, this multiple of ε‖B‖ times the point `near` is added to B. That is enough to
# outweigh rounding in the directions that B leaves undetermined.
TIE_ERRORS = 16
# The first Y is this multiple of I. The first Z is 2‖B‖·I, which gives XᴴX ⪯ I/4, so XᴴX + Y ⪯ I.
FIRST_SLACK = 0.75
# After a full step, the target for μ is CENTRING times its present value. A step goes at most the
# fraction TO_BOUNDARY of the way to the boundary of the semidefinite cone. Bolder values save no
# steps, because the iterates then jam against that boundary.
CENTRING, TO_BOUNDARY = 0.1, 0.85
# The method stops once ‖XᴴX − I‖ is below this, which suffices because X is only a start.
FEASIBLE_ENOUGH = 1e-4
# It also stops once μ is below this multiple of ε·λmax(Z), as rounding then prevents the smallest
# eigenvalue of Z from following μ.
BARRIER_ERRORS = 1e3
# The limit on interior-point steps, which is three times their usual number.
INTERIOR_STEPS = 60


def relaxed_solution(problem: ScaledProblem, near: Tensor, is_graded: bool = False) -> Tensor:
    """Solve the relaxation, and complete its solution to a feasible point. A needs an eigenbasis.

    `is_graded` is as for `TrustRegion`. Unless it is set, the interior-point method breaks ties
    between equally good points in favour of `near`.
    """
    k, eps = problem.B.shape[-1], epsilon(problem.B.dtype)
    values, vectors = problem.operator.eigen()
    gaps = (values - values[:, :1]) * problem.gain
    if k == 1 or not can_weigh_columns(near, at_any_cost=False):
        X = _by_column(gaps, vectors.adjoint @ problem.B)
    elif is_graded:
        X = relax(gaps, vectors.adjoint @ problem.B, eps**DEPTH)
    else:
        X = relax(
            gaps, vectors.adjoint @ (problem.B + TIE_ERRORS * eps * problem.b_norm * near), eps
        )

    # Keep the other rows, and replace those of A's k lowest eigenvalues by the nearest block that
    # makes XᴴX = I, since weight costs least there. This also covers the hard case, in which B has
    # no component along the lowest eigenvector and no multiplier makes X feasible.
    cheap, rest = X[:, :k], X[:, k:]
    room, axes = factorisations.eigh(identity(k, X) - rest.mH @ rest)
    root = (axes * room.clamp(min=0).sqrt()[:, None]) @ axes.mH
    is_feasible = norm(X.mH @ X - identity(k, X)) < _FEASIBLE_ERRORS * eps
    cheap = torch.where(is_feasible, cheap, polar(cheap @ root) @ root)
    return polar(vectors @ torch.cat([cheap, rest], dim=1))


def _by_column(gaps: Tensor, B: Tensor) -> Tensor:
    """Solve the problem for each column separately, with A = diag(gaps).

    The columns have unit length, except in the hard case, but need not be orthogonal. So this is
    exact for k = 1, and a cheap approximation for large k. Each column is (A − λI)⁻¹b, for the
    λ ≤ λmin(A) that solves the secular equation ‖(A − λI)⁻¹b‖ = 1 of Gander, Golub and von Matt
    (1989), doi 10.1016/0024-3795(89)90494-1.
    """
    k, eps = B.shape[-1], epsilon(B.dtype)
    # Columns are least coupled in the basis of B's singular vectors.
    Vh = factorisations.svd(B, full_matrices=False).Vh
    B = B @ Vh.mH
    # The root σ = λmin − λ may have any size up to ‖b‖, so search a grid of its logarithm, and
    # then finer grids.
    high, span = torch.linalg.vector_norm(B, dim=1, keepdim=True) + eps**3, -DEPTH * math.log(eps)
    weights, grid = B.abs()[..., None], torch.arange(1, _GRID, dtype=high.dtype, device=high.device)
    while span > (eps if k == 1 else _START_ACCURACY):
        span /= _GRID
        shifted = torch.addcmul(gaps[..., None], high[..., None], (-span * grid).exp())
        short = torch.linalg.vector_norm(weights / shifted, dim=1, keepdim=True) <= 1
        high = high * (-span * short.sum(-1, dtype=high.dtype)).exp()
    return B / (gaps + high) @ Vh


def relax(gaps: Tensor, B: Tensor, depth: float) -> Tensor:
    """Solve the relaxation for D = diag(gaps), whose first entry is 0, and return X.

    The method stops at the latest when μ has fallen to `depth` times ‖B‖.
    """
    count, _, k = B.shape
    eye, eps = identity(k, B), epsilon(B.dtype)
    size = norm(B) + eps**3
    # Z is stored as V diag(z) Vᴴ, and X and Y are expressed in the basis V. The first equation of
    # the central path then gives X entry by entry. t is the length of the last step.
    z, V = 2 * size.expand(-1, 1, k), eye.expand(count, k, k)
    Y, t = FIRST_SLACK * V, torch.ones_like(size)
    running = torch.ones_like(size, dtype=torch.bool)
    for step in range(INTERIOR_STEPS + 1):
        weights = (gaps + z).reciprocal()
        X = B @ V * weights
        defect, mu = X.mH @ X - eye, (diagonal(Y).mT * z).mean(-1, keepdim=True)
        resolved = depth * size + BARRIER_ERRORS * eps * z.amax(-1, keepdim=True)
        running &= (norm(defect) > FEASIBLE_ENOUGH) & (mu > resolved)
        if step == INTERIOR_STEPS or not running.any():
            break
        target = eye * (mu * (CENTRING + (1 - t).square()).clamp(max=1) / z)

        # In the Newton system for dZ, the term in Y has the same form as that in X. So the Cholesky
        # factor of Y enters it as k more rows of X.
        factor = factorisations.upper_cholesky(Y)
        inverse = torch.cat([2 * weights, z.reciprocal().expand(-1, k, k)], 1)
        dZ = EntrySystem(torch.cat([X, factor], 1), inverse)(defect + target)
        dY = target - Y - hermitian(Y @ dZ / z)
        # Z + t·dZ and Y + t·dY are definite as long as I + t·`relative` is, which limits t.
        T = factorisations.solve_triangular(factor, eye.expand_as(Y), upper=True)
        relative = torch.stack([dZ / (z * z.mT).sqrt(), T.mH @ dY @ T])
        running &= inner(relative, relative).sum(0).isfinite()
        dZ, dY, relative = (torch.where(running, part, 0.0) for part in (dZ, dY, relative))
        lowest = factorisations.eigvalsh(relative)[..., :1, None].amin(0)
        t = TO_BOUNDARY / (-lowest).clamp(min=TO_BOUNDARY)

        values, turn = factorisations.eigh(eye * z + t * dZ)
        z, V, Y = (
            values[:, None].clamp(min=eps**4),
            V @ turn,
            hermitian(turn.mH @ (Y + t * dY) @ turn),
        )
    return X @ V.mH
