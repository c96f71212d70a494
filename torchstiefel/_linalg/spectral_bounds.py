"""Bounds on the extreme eigenvalues of positive definite matrices, from products alone.

They are in units of `mean`, each item's mean eigenvalue.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import norm
from torchstiefel._linalg.precision import widest_dtype
from torchstiefel._linalg.pseudo_random import pseudo_random

# Bounds are widened by this share of the largest eigenvalue, which covers their rounding.
_MARGIN = 1e-4
# A matrix of norm 1 can be squared this often before its norm may underflow.
_SQUARINGS = 3
# The rounds of those. The largest eigenvalue is wanted to a few percent, but the smallest to a
# fraction of a percent of the largest.
_UPPER_ROUNDS, _LOWER_ROUNDS = 2, 3
# What `by_squaring` costs, in products of the matrix's size.
PRODUCTS = _SQUARINGS * (_UPPER_ROUNDS + _LOWER_ROUNDS)
# The random vectors that a power is applied to, and the share of its expected weight in them that
# each eigenvector is taken to have. One has less with a probability under 1e-8.
_PROBES, _LEAST_WEIGHT = 8, 0.005
# With this power the probes overstate a radius by about a sixth, and single precision holds it.
_POWER = 24


def by_squaring(S: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """Lower and upper bounds that are certain. A GPU is never waited for."""
    S = S / mean
    high = _radius(S, _UPPER_ROUNDS).mul_(1 + _MARGIN)
    S.diagonal(dim1=-2, dim2=-1).sub_(high[:, 0])
    return torch.add(-_radius(S, _LOWER_ROUNDS), high, alpha=1 - _MARGIN), high


def _radius(S: Tensor, rounds: int) -> Tensor:
    """Gelfand's formula: ‖Sᵖ‖^(1/p) falls towards the spectral radius as p grows."""
    size = norm(S)
    if rounds == 0:
        return size
    S = S / size.clamp(min=torch.finfo(size.dtype).tiny)
    for _ in range(_SQUARINGS):
        S = torch.bmm(S, S)
    return _radius(S, rounds - 1).pow_(0.5**_SQUARINGS).mul_(size)


def by_probes(S: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds at equal distances from the mean that are all but certain, from thin products.

    With E = S − I, the norm of ZEᵖ is at least |λ|ᵖ times the weight in Z of each eigenvector.
    """
    count, k, _ = S.shape
    E = S / mean
    E.diagonal(dim1=-2, dim2=-1).sub_(1)
    # In this unit the radius is within a factor k^¼ of 1, so its power stays in range.
    unit = norm(E).clamp_(min=_MARGIN**2).div_(k**0.25)
    E, Z = E.div_(unit), _probes(k, S.dtype).expand(count, -1, -1)
    for _ in range(_POWER):
        Z = torch.bmm(Z, E)
    radius = norm(Z.to(widest_dtype(Z))).pow_(1 / _POWER).to(unit.dtype).mul_(unit).add_(_MARGIN)
    return 1 - radius, 1 + radius


@lru_cache(maxsize=64)
def _probes(k: int, dtype: torch.dtype) -> Tensor:
    """As rows, so long that a unit vector is all but certain to have a weight of 1 in them."""
    Z = pseudo_random(_PROBES, k, torch.empty(0, dtype=dtype, device="cpu"), draw=132)
    return Z * ((k / _LEAST_WEIGHT) ** 0.5 / norm(Z))
