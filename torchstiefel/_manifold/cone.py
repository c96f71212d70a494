"""The cone of multiples sW of feasible points, over which a fit with a free scale s is minimised.

With A = XᴴX and B = XᴴY, minimising ‖s·XW − Y‖² over W at a fixed s is the problem (A, B/s). At a
stationary W of that problem, with multiplier Λ, the derivative of the objective in s is 2s·tr(Λ).

The cone has one dimension more than the manifold. Any D with herm(WᴴD) = I spans it together with
the tangent space, and this module chooses a D along which the curvature is small. If A is dense, it
must be diagonal here.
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
    """A direction in which sW grows at little cost, and the objective's derivatives along it."""

    direction: Tensor  # D, with herm(WᴴD) = I
    multiplier: Tensor  # Λ
    image: Tensor  # AD − DΛ, so that the curvature along D is ⟨D, image⟩
    rounding: Tensor  # the rounding error of tr(Λ)


def outward(A: Operator, B: Tensor, W: Tensor) -> Outward:
    """Compute `Outward` at a stationary W of the problem (A, B).

    For a dense A, D is W reweighted towards the rows in which A is small. Then Λ = herm(Dᴴ(AW − B))
    is free of the rounding errors of the large rows. For any other A, D is W itself.
    """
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
