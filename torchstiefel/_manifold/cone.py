"""The multiples sW of feasible points, on which a problem with a free scale lives.

At a stationary W of the problem (A, B/s), the objective ‖s·XW − Y‖² has the slope 2s·tr(Λ) in s.
An A that is written out must be diagonal here.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import hermitian, identity, norm
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.graded import LEAST_ROW_WEIGHT
from torchstiefel._manifold.stiefel import whitener
from torchstiefel._operators import Operator


class Outward(NamedTuple):
    """The way in which sW grows most cheaply, and what the objective does along it."""

    direction: Tensor  # D, with herm(WᴴD) = I
    multiplier: Tensor  # Λ
    image: Tensor  # AD − DΛ
    rounding: Tensor  # of tr(Λ)


def outward(A: Operator, B: Tensor, W: Tensor) -> Outward:
    """D lies in the rows where A is small, so DᴴG gives Λ without the rounding of the others."""
    AW, D, eye = A @ W, W, identity(W.shape[-1], W)
    G = AW - B
    if A.entries is not None:
        values = A.diagonal(B)
        shift = norm(hermitian(W.mH @ G)) + LEAST_ROW_WEIGHT * values.amax(-2, keepdim=True)
        D = W * (shift / (values + shift)).nan_to_num(1.0)
        root = whitener(hermitian(W.mH @ D))
        D = D @ (root @ root.mH)
        D = D + W @ (eye - hermitian(W.mH @ D))
    multiplier = hermitian(D.mH @ G)
    if A.entries is None:
        terms = norm(D) * (norm(AW) + norm(B))
    else:
        terms = torch.sum(D.abs() * (AW.abs() + B.abs()), (-2, -1), keepdim=True)
    return Outward(D, multiplier, A @ D - D @ multiplier, ROUNDING * epsilon(W.dtype) * terms)
