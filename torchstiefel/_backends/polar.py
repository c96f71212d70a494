"""The polar factor and its derivative, from a back end if one supports them. No autograd here."""

import torch
from torch import Tensor

from torchstiefel._backends import can_iterate, for_polar
from torchstiefel._backends.cpu import polar_products as in_kernel
from torchstiefel._backends.cpu.backend import POLAR_ENTRIES
from torchstiefel._backends.cuda.backend import POLAR_LIMITS
from torchstiefel._linalg import polar as in_torch
from torchstiefel._linalg import polar_derivative, polar_products
from torchstiefel._linalg.polar import Factors
from torchstiefel._linalg.polar_products import Roots

# With fewer columns Jacobi's method takes a few microseconds, and is the more accurate.
_PRODUCTS_FROM_COLUMNS = 8


def polar(M: Tensor, rotation: bool = False) -> Tensor:
    """The nearest matrix with orthonormal columns to each item of M, (count, m, k) with m ≥ k.

    The result is orthonormal to rounding at any rank and scale, and NaN for a non-finite item.
    """
    if M.numel() == 0:
        return M.clone()
    return (_fused(M, rotation) or in_torch.in_widest(M, rotation)).Q


def factorise(M: Tensor, rotation: bool) -> Factors:
    """The whole decomposition. Unlike `polar`, this may work in the precision of M alone."""
    count, _, k = M.shape
    if M.numel() == 0:
        s, scale = M.real.new_zeros(count, k, 1), M.real.new_ones(count, 1, 1)
        return Factors(M.clone(), M.new_zeros(count, k, k), s, scale)
    return _fused(M, rotation) or in_torch.factorise(M, rotation)


def first_derivative(factors: Factors, G: Tensor) -> Tensor:
    """The change of Q along G."""
    if G.numel() == 0:
        return torch.zeros_like(G)
    backend = for_polar(G, *factors)
    change = None if backend is None else backend.polar_derivative(factors, G)
    return polar_derivative.first_derivative(*factors, G) if change is None else change


def is_large(M: Tensor) -> bool:
    """Whether the items of M are beyond the kernels on its device. Only the shape is read."""
    (_, m, k), (rows, columns) = M.shape, POLAR_LIMITS
    return m * k > POLAR_ENTRIES if M.is_cpu else m > rows or k > columns


def factorise_large(M: Tensor, rotation: bool) -> Roots:
    """`factorise` for large matrices, by products alone where they are well-conditioned."""
    if M.numel() == 0:
        return Roots.of(factorise(M, rotation))
    if can_iterate(M):
        return polar_products.completed(in_kernel.factorise(M), M, rotation, factorise)
    factors = _fused(M, rotation)
    return polar_products.factorise(M, rotation) if factors is None else Roots.of(factors)


def large_derivative(roots: Roots, G: Tensor) -> Tensor:
    by_products = in_kernel.derivative if can_iterate(G, *roots) else polar_products.derivative
    return polar_products.first_derivative(roots, G, by_products, first_derivative)


def factorise_lone(M: Tensor) -> Roots | None:
    """For one well-conditioned matrix, (*, m, k), that the CPU kernel can take by products."""
    m, k = M.shape[-2:]
    if k < _PRODUCTS_FROM_COLUMNS or M.numel() != m * k or not can_iterate(M):
        return None
    roots = in_kernel.factorise(M)
    return roots if roots.least.item() else None


lone_derivative = in_kernel.derivative


def _fused(M: Tensor, rotation: bool) -> Factors | None:
    backend = for_polar(M)
    return None if backend is None else backend.polar(M, rotation)
