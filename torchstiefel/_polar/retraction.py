"""The polar retraction of a matrix that is nearly orthonormal, by a few matrix products.

With E = XᴴX − I the polar factor is X(I + E)^(−1/2). Truncating the series of the inverse square
root gives the iterations of Björck and Bowie (1971), doi 10.1137/0708036:

    X ← X(I − E/2)              (second order),
    X ← X(I − E/2 + 3E²/8)      (third order).

The third-order step always multiplies X by a positive definite function of XᴴX, and the
second-order step does so for ‖E‖ < 2, so neither changes the polar factor. The Frobenius norm ‖E‖
is called the defect.
"""

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import gram_of, norm
from torchstiefel._linalg.precision import epsilon

# From a larger defect the iterations converge slowly or not at all.
LARGEST_DEFECT = 0.9
# A step that could multiply X by more than this would cost its small singular values a digit.
_LARGEST_GROWTH = 8
# The defect that is accepted as converged, as a multiple of ε.
_ERRORS = 32


def closer(X: Tensor) -> tuple[Tensor, Tensor]:
    """Apply a third-order step and then a second-order step to X, (count, m, k) with m ≥ k.

    Returns the new X and the defect between the two steps, (count, 1, 1). The host never waits for
    the device. An item skips any step for which it is too far from orthonormal.
    """
    E = _defect(X)
    series = torch.baddbmm(E, E, E, beta=-1 / 2, alpha=3 / 8)
    X = torch.baddbmm(X, X, series.where(norm(series) < _LARGEST_GROWTH, 0))
    E = _defect(X)
    size = norm(E)
    return torch.baddbmm(X, X, E.where(size < 1, 0), alpha=-1 / 2), size


def rounds_needed(defect: float, dtype: torch.dtype) -> int:
    """The number of further calls of `closer` needed after one that returned `defect`.

    The defect must be below LARGEST_DEFECT.
    """

    def after_short_step(e: float) -> float:
        return (3 * e**2 + e**3) / 4

    rounds, e = 0, after_short_step(defect)
    while e > _ERRORS * epsilon(dtype):
        rounds, e = rounds + 1, after_short_step((40 * e**3 + 15 * e**4 + 9 * e**5) / 64)
    return rounds


def _defect(X: Tensor) -> Tensor:
    gram = gram_of(X)
    gram.diagonal(dim1=1, dim2=2).sub_(1)
    return gram
