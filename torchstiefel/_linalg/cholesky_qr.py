"""QR and the SVD of a batch of tall matrices, from routines that a GPU runs on a whole batch.

Cholesky QR factorises XᴴX = RᴴR and sets Q = XR⁻¹. Shifting XᴴX and repeating the step extends it
to ill-conditioned X. Both functions also return a flag for each item, which says whether its
factors have a backward error as small as LAPACK's. factorisations.py recomputes the others.
"""

import torch
from torch import Tensor
from torch.linalg import matrix_norm, vector_norm

from torchstiefel._linalg import lapack
from torchstiefel._linalg.precision import epsilon
from torchstiefel._linalg.pseudo_random import pseudo_random_like

# Noise of this multiple of ε is added, which makes linearly dependent columns independent.
_NOISE = 2
# The shift, as a multiple of ε‖XᴴX‖, that lets the Cholesky factorisation succeed.
_SHIFT = 16
# A shifted pass multiplies the condition number, at most 1/ε, by about √ε. So the third leaves the
# columns nearly orthonormal, the fourth finishes, and one is to spare.
_PASSES = 5
# With a Gram matrix this near I, one pass without a shift leaves only rounding.
_NEARLY_ORTHONORMAL = 0.5
# The backward error allowed, as a multiple of ε.
_BACKWARD_ERROR = 16


def qr(X: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
    """Return (Q, R) and the flags of accuracy, for X of any rank, by shifted Cholesky QR.

    See Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa (2020), doi 10.1137/18M1218212.
    """
    eps, eye = epsilon(X.dtype), torch.eye(X.shape[-1], dtype=X.dtype, device=X.device)
    X = X.mT.clone(memory_format=torch.contiguous_format).mT  # the triangular solver's layout
    # Normalise the columns, so that the backward error of each is relative to its own length.
    size = _magnitude(X, (-2,))
    X = X.div_(size)
    length = vector_norm(X, dim=-2, keepdim=True).clamp(min=1)
    X = X.div_(length)
    Q = X.add(pseudo_random_like(X, draw=131), alpha=_NOISE * eps)
    for _ in range(_PASSES):
        gram = Q.mH @ Q
        is_near = matrix_norm(gram - eye, keepdim=True) < _NEARLY_ORTHONORMAL
        shift = torch.where(is_near, 0.0, _SHIFT * eps * matrix_norm(gram, keepdim=True))
        factor = lapack.upper_cholesky(gram.addcmul_(shift, eye))
        Q = lapack.solve_triangular(factor, Q, upper=True, left=False)
        if is_near.all():
            break
    R = (Q.mH @ X).triu_()
    error = vector_norm(X.mT.baddbmm_(R.mT, Q.mT, alpha=-1), dim=-1).amax(-1)
    return (Q, R * length * size), is_near.view(-1) & (error <= _BACKWARD_ERROR * eps)


def svd(X: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
    """Return the thin SVD (U, s, Vᴴ) and the flags of accuracy.

    With more than `lapack.BATCHED_ROWS` columns, an item whose condition number exceeds about 100
    is flagged as inaccurate. Singular values that are zero to rounding do not count towards that.
    """
    size = _magnitude(X, (-2, -1))
    # One NaN would make the small factorisation raise for the whole batch.
    is_finite = size.isfinite()
    X = torch.where(is_finite, X / size, 0.0)
    U, s, Vh, is_accurate = (
        _from_triangle(X) if X.shape[-1] <= lapack.BATCHED_ROWS else _from_gram(X)
    )
    return (U, s * size[..., 0], Vh), is_accurate & is_finite.view(-1)


def _from_triangle(X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The SVD of X from that of its triangular factor R."""
    (Q, R), is_accurate = qr(X)
    U, s, Vh = lapack.svd(torch.where(is_accurate[:, None, None], R, 0.0))
    return Q @ U, s, Vh, is_accurate


def _from_gram(X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The SVD of X from the eigenvectors V of XᴴX, and the QR factorisation of XV.

    That R is diagonal if V is accurate. Unlike the square roots of the eigenvalues, its diagonal
    resolves singular values down to ε‖X‖.
    """
    V = lapack.eigh(X.mH @ X).eigenvectors.flip(-1)
    (U, R), is_accurate = qr(X @ V)
    entries = R.diagonal(dim1=-2, dim2=-1).real
    is_diagonal = matrix_norm(R.triu(1)) <= _BACKWARD_ERROR * epsilon(X.dtype) * matrix_norm(R)
    s, order = entries.abs().sort(descending=True)
    U = torch.where(entries[:, None] < 0, -U, U)
    U, V = (side.take_along_dim(order[:, None], -1) for side in (U, V))
    return U, s, V.mH, is_accurate & is_diagonal


def _magnitude(X: Tensor, dims: tuple[int, ...]) -> Tensor:
    return X.abs().amax(dims, keepdim=True).clamp(min=torch.finfo(X.dtype).tiny)
