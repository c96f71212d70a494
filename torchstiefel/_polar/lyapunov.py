"""The Lyapunov equation HΩ + ΩH = K − Kᴴ, solved by Chebyshev's semi-iterative method.

H is Hermitian positive definite. The equation gives the derivative of the polar factor. With bounds
on H's eigenvalues the number of steps is known in advance, so the method needs one matrix product a
step and no test of convergence. See Golub and Varga (1961).
"""

import math

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import identity
from torchstiefel._linalg.precision import epsilon

# The target for the relative error, as a multiple of ε. It is about the error of a direct solve in
# the computed eigenbasis of H.
_ERROR = 32


def steps(least: float, dtype: torch.dtype) -> int:
    """The number of products that reach the target error, for eigenvalues in [least, 1]."""
    reduction = math.acosh(1 / (_ERROR * epsilon(dtype)))
    return math.ceil(reduction / math.acosh((1 + least) / (1 - least))) - 1


def solve(H: Tensor, K: Tensor, low: float, high: float) -> Tensor:
    """Solve for the skew-Hermitian Ω, (count, k, k), given that H's spectrum is in [low, high]."""
    # (high + low)Ω is the fixed point of X ↦ (DX + XD)/2 + K − Kᴴ, which contracts by this radius.
    radius = (high - low) / (high + low)
    D = torch.add(identity(H.shape[-1], H), H, alpha=-2 / (high + low))
    # As XD = −(DX)ᴴ, each iterate is Y − Yᴴ for a Y that takes one product.
    before, half, weight = torch.zeros_like(K), K.clone(), 2.0
    for _ in range(steps(low / high, H.dtype)):
        weight = 1 / (1 - radius**2 * weight / 4)
        before, half = half, before.lerp_(K, weight).baddbmm_(D, _skew(half), alpha=weight / 2)
    return _skew(half).div_(high + low)


def _skew(Y: Tensor) -> Tensor:
    """Y − Yᴴ. Torch transposes in blocks, at twice the speed, only when it copies a 2-D tensor."""
    return Y - Y.squeeze(0).mH.contiguous()
