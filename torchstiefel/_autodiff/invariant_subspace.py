"""The derivatives of an invariant subspace of a dense Hermitian A, and of tr(WᴴAW) on it.

Let W span the subspace, with Λ = WᴴAW and P = I − WWᴴ. As A changes, the subspace is spanned by
Z = W + X, where WᴴX = 0 and P(AZ − ZWᴴAZ) = 0. Newton's step for this Riccati equation solves the
Sylvester equation XΛ − PAPX = P(AZ − ZWᴴAZ). In the eigenvectors of Λ and PAP, that is a division
by the gaps between their eigenvalues. A step taken from the solution has length zero, but makes the
derivatives exact to one more order.

The eigenvalues may have either sign, and may repeat within the subspace. The dominant subspace also
minimises tr(Wᴴ(−A²)W), but differentiating that problem would lose twice as many digits.
"""

import torch
from torch import Tensor

from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import hermitian, identity, inner, largest_entry, power_of_two
from torchstiefel._linalg.precision import ROUNDING, epsilon, widest_dtype

# An eigenvalue gap within this many times its own error cannot be told from zero. The subspace is
# then not unique in that direction, which contributes nothing to the derivative.
_TIE_ERRORS = 4


def changes(W: Tensor, order: int, A: Tensor) -> list[Tensor]:
    """Return zero-valued tensors with the derivatives in A of W and tr(WᴴAW), up to `order`.

    Rotations of W's columns contribute nothing, and neither does an item whose W is NaN.
    """
    is_valid = W[..., :1, :1].isfinite()
    # Three steps make even a W in half precision orthonormal in double.
    W = _orthonormalised(zero_non_finite(W).to(widest_dtype(W)), 3)
    A = zero_non_finite(A.to(W.dtype))
    unit = power_of_two(largest_entry(A.detach()))
    A = hermitian(A / unit)

    def outside(X: Tensor) -> Tensor:
        return X - W @ (W.mH @ X)

    AW = A.detach() @ W
    R = outside(AW)
    own, U = factorisations.eigh(hermitian(W.mH @ AW))
    others, V = factorisations.eigh(hermitian(outside(outside(A.detach()).mH)))
    gaps = own[..., None, :] - others[..., None]
    error = torch.linalg.vector_norm(R @ U, dim=-2, keepdim=True) + ROUNDING * epsilon(W.dtype)
    inverse = torch.where(gaps.abs() > _TIE_ERRORS * error, 1 / gaps, 0.0)

    # Perturb A by a constant of the size of the residual R, so that W's span is exactly invariant.
    A, Z = A - 2 * hermitian(R @ W.mH), W
    for _ in range(order):
        AZ = A @ Z
        defect = outside(AZ - Z @ (W.mH @ AZ))
        Z = Z + outside(V @ (V.mH @ (defect - defect.detach()) @ U * inverse) @ U.mH)
    Z = _orthonormalised(Z, order // 2)
    value = inner(Z, A @ Z)
    move, rise = (torch.where(is_valid, X - X.detach(), 0.0) for X in (Z, value))
    return [move, (rise * unit)[..., 0, 0]]


def _orthonormalised(Z: Tensor, steps: int) -> Tensor:
    """Apply Newton–Schulz steps, each of which squares the distance from the manifold."""
    for _ in range(steps):
        Z = Z - Z @ (Z.mH @ Z - identity(Z.shape[-1], Z)) / 2
    return Z
