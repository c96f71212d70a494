"""The choice of algorithm for a polar decomposition and for its first derivative.

A fused kernel is used if a back end supports the input, and PyTorch operations otherwise.
`factorise` returns `Factors`, which hold the singular vectors. `factorise_large` and
`factorise_lone` use matrix products where they can, and return `Roots`. The package docstring
explains the choice. Nothing here takes part in autograd.
"""

import torch
from torch import Tensor

from torchstiefel._backends import for_polar, has_polar_products
from torchstiefel._backends.cpu import polar_products as in_kernel
from torchstiefel._backends.cpu.backend import POLAR_ENTRIES
from torchstiefel._backends.cuda.backend import POLAR_LIMITS
from torchstiefel._polar import by_products, decomposition, derivative
from torchstiefel._polar.by_products import Roots
from torchstiefel._polar.decomposition import Factors

# A single matrix is decomposed by products only from this many columns on. With fewer, Jacobi's
# method takes a few microseconds and is more accurate.
_PRODUCTS_FROM_COLUMNS = 8


def polar(M: Tensor, rotation: bool = False) -> Tensor:
    """The nearest matrix with orthonormal columns to each item of M, (count, m, k) with m ≥ k.

    The result is orthonormal to rounding at any rank and scale, and NaN for a non-finite item.
    """
    if M.numel() == 0:
        return M.clone()
    return (_fused(M, rotation) or decomposition.in_widest(M, rotation)).Q


def factorise(M: Tensor, rotation: bool) -> Factors:
    """The polar decomposition of each item of M, (count, m, k), with its singular vectors.

    Unlike `polar`, this may keep well-conditioned single-precision input in single precision.
    """
    count, _, k = M.shape
    if M.numel() == 0:
        s, scale = M.real.new_zeros(count, k, 1), M.real.new_ones(count, 1, 1)
        return Factors(M.clone(), M.new_zeros(count, k, k), s, scale)
    return _fused(M, rotation) or decomposition.factorise(M, rotation)


def first_derivative(factors: Factors, G: Tensor) -> Tensor:
    """The derivative of Q in the direction G, (count, m, k)."""
    if G.numel() == 0:
        return torch.zeros_like(G)
    backend = for_polar(G, *factors)
    change = None if backend is None else backend.polar_derivative(factors, G)
    return derivative.first_derivative(*factors, G) if change is None else change


def is_large(M: Tensor) -> bool:
    """Whether the items of M are too large for the batched kernel on its device, by shape alone."""
    (_, m, k), (rows, columns) = M.shape, POLAR_LIMITS
    return m * k > POLAR_ENTRIES if M.is_cpu else m > rows or k > columns


def factorise_large(M: Tensor, rotation: bool) -> Roots:
    """Decompose large matrices, by products alone where they are well-conditioned."""
    if M.numel() == 0:
        return Roots.of(factorise(M, rotation))
    if has_polar_products(M):
        return by_products.completed(in_kernel.factorise(M), M, rotation, factorise)
    factors = _fused(M, rotation)
    return by_products.factorise(M, rotation) if factors is None else Roots.of(factors)


def large_derivative(roots: Roots, G: Tensor) -> Tensor:
    """The derivative of Q in the direction G, for the result of `factorise_large`."""
    differentiate = (
        in_kernel.derivative if has_polar_products(G, *roots) else by_products.derivative
    )
    return by_products.first_derivative(roots, G, differentiate, first_derivative)


def factorise_lone(M: Tensor) -> Roots | None:
    """Decompose a single matrix, (*, m, k), with the CPU kernel that uses products.

    Returns None if M holds several matrices, has few columns, is ill-conditioned or is not
    supported by that kernel.
    """
    m, k = M.shape[-2:]
    if k < _PRODUCTS_FROM_COLUMNS or M.numel() != m * k or not has_polar_products(M):
        return None
    roots = in_kernel.factorise(M)
    return roots if roots.least.item() else None


lone_derivative = in_kernel.derivative


def _fused(M: Tensor, rotation: bool) -> Factors | None:
    """The decomposition by a back end's kernel, or None if none supports M."""
    backend = for_polar(M)
    return None if backend is None else backend.polar(M, rotation)
