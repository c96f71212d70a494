"""The derivatives of an invariant subspace of a dense Hermitian A, and of tr(WᴴAW) on it.

Let W span the subspace, with Λ = WᴴAW and P = I − WWᴴ. As A moves, the subspace is spanned by
Z = W + X, where WᴴX = 0 and P(AZ − ZWᴴAZ) = 0. Newton's step for this equation solves
XΛ − PAPX = P(AZ − ZWᴴAZ), which in the eigenvectors of Λ and PAP is a division by the gaps between
their eigenvalues. Such a step from the solution has length zero, but makes the derivatives right
to one more order.

The eigenvalues may have either sign, and may repeat within the subspace. The subspace of largest
magnitude also solves a QPSM in −A², but the derivatives of that would lose twice the digits.
"""

import torch
from torch import Tensor

from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import hermitian, identity, inner, largest_entry, power_of_two
from torchstiefel._linalg.precision import ROUNDING, epsilon, widest_dtype

# A gap within this many times its own error counts as a tie, along which W is free.
_TIE_ERRORS = 4


def changes(W: Tensor, order: int, A: Tensor) -> list[Tensor]:
    """Zeros with the derivatives of W and of tr(WᴴAW) in A, up to this order.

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

    # W is exactly invariant under this matrix, which differs from A by a constant of R's size.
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
    """By steps of Newton and Schulz, each of which squares the distance from the manifold."""
    for _ in range(steps):
        Z = Z - Z @ (Z.mH @ Z - identity(Z.shape[-1], Z)) / 2
    return Z
