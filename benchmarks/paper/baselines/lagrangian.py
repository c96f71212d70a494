"""LR, our reconstruction of the partial Lagrangian relaxation. We have not seen its source.

WᵀW = I says that WᵀW ⪯ I and that tr(WᵀW) = k. Only the trace gets a multiplier λ, which leaves

    minimise tr(Wᵀ(A − λI)W − 2WᵀB)   subject to   ‖W‖₂ ≤ 1.

That is convex for λ = 0, as A = EᵀE, and concave from λmax(A) on, where its minima are orthonormal.
The Frank-Wolfe method solves it for each of a rising row of multipliers, at O(m²k) a step.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import eigsh

from benchmarks.paper.baselines.algebra import Array
from benchmarks.paper.baselines.deadline import Deadline
from torchstiefel.reference import project

# The paper says only that several multipliers are tried. With one, the method would be GPI.
MULTIPLIERS = 10
# The last multiplier is λmax(A), found to this relative error and raised by as much.
EIGENVALUE_ERROR = 1e-2
# Frank-Wolfe steps crawl towards a minimum inside the set, so no multiplier but the last gets more.
STEPS = 1000


def lagrangian_relaxation(
    A: Array, B: Array, W: Array, deadline: Deadline, tau: float
) -> Iterator[Array]:
    """Yields the relaxed W of each step. A multiplier is left when a step gains at most `tau`."""
    (top,) = eigsh(A, 1, tol=EIGENVALUE_ERROR, v0=W[:, 0], return_eigenvectors=False)
    top, AW = top * (1 + EIGENVALUE_ERROR), A @ W
    for multiplier in np.linspace(0, top, MULTIPLIERS):
        gain, steps = np.inf, 0
        while gain > tau and (steps < STEPS or multiplier == top) and deadline.allows():
            downhill = B + multiplier * W - AW
            move = project(downhill) - W  # to the best point for the linear model
            image = A @ move
            slope, curvature = np.vdot(downhill, move), np.vdot(move, image - multiplier * move)
            length = slope / curvature if curvature > max(slope, 0) else 1.0
            gain, steps = length * (2 * slope - length * curvature), steps + 1
            W, AW = W + length * move, AW + length * image
            yield W
