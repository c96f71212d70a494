"""The polar factor as one fixed sequence of products, for ONNX, which has no SVD or `eigh`.

Nothing branches on a value, so every input pays for the worst case. The work is in double
precision, which lets the iteration of newton_schulz.py resolve singular values below float32's
rounding. A second run of the iteration completes Q for rank-deficient input. Products use `bmm`,
because the broadcasting of `@` makes torch 2.9 exclude a batch of one from the export.
"""

import torch
from torch import Tensor

from torchstiefel._polar import newton_schulz

# Singular values down to this fraction of the norm are taken to 1. Smaller ones cannot be told from
# the rounding errors of the products.
_LEAST = 1e-14
# The same limit for the generic directions that fill a null space. The probability of a smaller
# singular value among them is about as small as the limit.
_LEAST_FILLED = 1e-8
# The cubics are designed for no wider an interval than [_WIDEST, 1]. One for a wider interval would
# send the largest singular values so near zero that they lose their digits, and would raise the
# smallest hardly any faster.
_WIDEST = 0.05
# The power method squares its matrix 8 × 6 times, which separates eigenvalues that differ by 1e-13
# of the norm. Six squarings cannot take a matrix of norm 1 to underflow, so it is rescaled after
# every six.
_RESCALINGS, _SQUARINGS = 8, 6
# Up to this size the pivots of an orthogonal matrix cannot underflow in single precision, the only
# one in which some runtimes have a determinant.
_SINGLE_DETERMINANT = 64


def polar(M: Tensor, rotation: bool) -> Tensor:
    """The nearest orthonormal matrix, or rotation, to each item of M, (count, m, k) with m ≥ k."""
    if M.is_complex():
        raise TypeError("ONNX has no complex products, so only a real projection can be exported")
    X = M.double()
    X = _divided(X, X.abs().amax((1, 2), keepdim=True))  # or the norm could overflow
    X = _normalised(X)
    generic = _generic(X) + torch.zeros_like(X)
    Q = _iterated(X, _LEAST)
    # Zero singular values have stayed zero. Add a generic map from the right null space into the
    # left one, and iterate again.
    filling = generic - Q.bmm(_transposed(Q).bmm(generic))
    filling = filling - filling.bmm(_transposed(Q).bmm(Q))
    Q = _iterated((Q + filling) / 2, _LEAST_FILLED)
    if rotation:
        Q = _turned(Q, X, generic[:, :, :1])
    return Q.to(M.dtype)


def _iterated(X: Tensor, least: float) -> Tensor:
    """Apply Newton-Schulz steps that take the singular values of X in [least, 1] to 1."""
    steps = newton_schulz.coefficients(_WIDEST, torch.float32)
    a, b = steps[0]
    while least < _WIDEST:
        steps.insert(0, (a, b))
        least = a * least - b * least**3
    # Exporters round scalars to single precision. The last step's are exact in it.
    for a, b in [*steps, (1.5, 0.5)]:
        X = X.baddbmm(X, _transposed(X).bmm(X), beta=a, alpha=-b)
    return X


def _turned(Q: Tensor, X: Tensor, start: Tensor) -> Tensor:
    """Q, reflected along X's least right singular vector wherever its determinant is negative.

    That is the nearest rotation: Umeyama (1991), doi 10.1109/34.88573. The vector comes from the
    power method on 2I − QᵀX, by repeated squaring.
    """
    k = Q.shape[-1]
    power = 2 * torch.eye(k, device=Q.device).double() - _transposed(Q).bmm(X)
    for _ in range(_RESCALINGS):
        power = _normalised(power)
        for _ in range(_SQUARINGS):
            power = power.bmm(power)
    v = _normalised(_normalised(power + _transposed(power)).bmm(start))
    is_small = isinstance(k, torch.SymInt) or k <= _SINGLE_DETERMINANT
    is_mirrored = torch.linalg.det(Q.float() if is_small else Q) < 0
    return Q - 2 * is_mirrored.double()[:, None, None] * Q.bmm(v).bmm(_transposed(v))


def _generic(X: Tensor) -> Tensor:
    """A fixed (1, m, k) matrix in general position, with Frobenius norm 1."""
    _, m, k = X.shape
    index = torch.arange(1, m * k + 1, device=X.device).double().reshape(1, m, k)
    return _normalised((index * index).sin())


def _normalised(X: Tensor) -> Tensor:
    return _divided(X, (X * X).sum((1, 2), keepdim=True).sqrt())


def _divided(X: Tensor, size: Tensor) -> Tensor:
    return X / (size + (size == 0).double())


def _transposed(X: Tensor) -> Tensor:
    return X.transpose(1, 2)  # the TorchScript exporter does not know `.mT`
