"""The Stiefel manifold WᴴW = I: its tangent space and the QR retraction.

The tangent space at W consists of the X with herm(WᴴX) = 0, and the orthogonal projection onto it
is X ↦ X − W·herm(WᴴX). The retraction maps a tangent X to the Q factor of W + X. See Absil, Mahony
and Sepulchre, Optimization Algorithms on Matrix Manifolds (2008), examples 3.6.2 and 4.1.3. Here Q
is computed from the Cholesky factor of the Gram matrix (Cholesky QR).
"""

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import hermitian, identity, norm, unit
from torchstiefel._linalg.precision import epsilon
from torchstiefel._linalg.pseudo_random import pseudo_random_like

# The shift that is added to a Gram matrix, in units of its rounding error, so that its Cholesky
# factorisation succeeds even if it is numerically singular.
CHOLESKY_SHIFT = 16
# The weight of the pseudo-random perturbation of a starting point. It is large enough to leave a
# saddle point or to fill in a missing rank, and too small to spoil a good guess.
NUDGE = 0.01


def tangent(W: Tensor, X: Tensor) -> Tensor:
    """The orthogonal projection of X onto the tangent space at W."""
    return torch.baddbmm(X, W, hermitian(torch.bmm(W.mH, X)), alpha=-1)


def split(W: Tensor, G: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Decompose G as R + WΛ with R tangent. Returns R, the multiplier Λ = herm(WᴴG), and WᴴR.

    WᴴR is skew-Hermitian. It is the part of R that only rotates W's columns within their span.
    """
    overlap = torch.bmm(W.mH, G)
    multiplier = hermitian(overlap)
    # WᴴR is not computed as overlap − Λ, whose rounding error would have a Hermitian part.
    return torch.baddbmm(G, W, multiplier, alpha=-1), multiplier, (overlap - overlap.mH) * 0.5


def whitener(gram: Tensor) -> Tensor:
    """The upper triangular T for which YT has orthonormal columns, given `gram` = YᴴY.

    T is the inverse of the Cholesky factor. The host does not wait for the device to compute it.
    """
    factor, eye = factorisations.upper_cholesky(gram), identity(gram.shape[-1], gram)
    return factorisations.solve_triangular(factor, eye.expand_as(gram), upper=True)


def retract(Y: Tensor) -> Tensor:
    """The Q of Y's QR factorisation, for well-conditioned Y."""
    return torch.bmm(Y, whitener(torch.bmm(Y.mH, Y)))


def orthonormalise(Y: Tensor) -> Tensor:
    """The Q of Y's QR factorisation, for any Y of full rank, by shifted Cholesky QR.

    A first pass with a shifted Gram matrix lowers the condition number, and two plain passes
    follow. See Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa (2020), doi 10.1137/18M1218212.
    """
    gram = torch.bmm(Y.mH, Y)
    gram = gram + CHOLESKY_SHIFT * epsilon(Y.dtype) * norm(gram) * identity(Y.shape[-1], Y)
    return retract(retract(torch.bmm(Y, whitener(gram))))


def default_start(B: Tensor) -> Tensor:
    """An orthonormal basis of B's columns, perturbed slightly into general position.

    B must be scaled so that its norm neither overflows nor underflows.
    """
    return orthonormalise(unit(B) + NUDGE * pseudo_random_like(B))


def spread(multiplier: Tensor) -> Tensor:
    """The Frobenius distance of Λ from the nearest multiple of I.

    It measures how far apart Λ's eigenvalues are, and does not change if cI is added to A.
    """
    centred = multiplier.clone()
    entries = centred.diagonal(dim1=-2, dim2=-1)
    entries.sub_(entries.mean(-1, keepdim=True))
    return norm(centred)
