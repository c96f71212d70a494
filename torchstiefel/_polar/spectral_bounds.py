"""Bounds on the extreme eigenvalues of positive definite matrices, from matrix products alone.

`by_squaring` gives guaranteed bounds from Gelfand's formula, at the cost of several k×k products.
`by_probes` gives bounds that hold with high probability, from cheaper products with a few random
vectors. Both take S, (count, k, k), and its mean eigenvalue `mean`, (count, 1, 1), and return a
lower and an upper bound on the eigenvalues of S/mean.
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
# The number of rounds of _SQUARINGS squarings for each bound. The largest eigenvalue is needed to a
# few percent, but the smallest to a fraction of a percent of the largest.
_UPPER_ROUNDS, _LOWER_ROUNDS = 2, 3
# What `by_squaring` costs, in products of the matrix's size.
PRODUCTS = _SQUARINGS * (_UPPER_ROUNDS + _LOWER_ROUNDS)
# The number of random vectors, and the fraction of its expected squared component in them that
# every eigenvector is assumed to have. The probability that a given one has less is below 1e-8.
_PROBES, _LEAST_WEIGHT = 8, 0.005
# With this power the probes overestimate a spectral radius by about a sixth, and the result stays
# within the range of single precision.
_POWER = 24


def by_squaring(S: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """Guaranteed lower and upper bounds, computed without making the host wait for a GPU.

    The upper bound is on the spectral radius of S. The lower follows from that of S − upper·I.
    """
    S = S / mean
    high = _radius(S, _UPPER_ROUNDS).mul_(1 + _MARGIN)
    S.diagonal(dim1=-2, dim2=-1).sub_(high[:, 0])
    return torch.add(-_radius(S, _LOWER_ROUNDS), high, alpha=1 - _MARGIN), high


def _radius(S: Tensor, rounds: int) -> Tensor:
    """An upper bound on the spectral radius by Gelfand's formula, ‖Sᵖ‖^(1/p) for large p.

    Each round squares S _SQUARINGS times.
    """
    size = norm(S)
    if rounds == 0:
        return size
    S = S / size.clamp(min=torch.finfo(size.dtype).tiny)
    for _ in range(_SQUARINGS):
        S = torch.bmm(S, S)
    return _radius(S, rounds - 1).pow_(0.5**_SQUARINGS).mul_(size)


def by_probes(S: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds 1 ± r that hold with high probability, from products with a few random rows Z.

    With E = S/mean − I, every eigenpair (λ, v) of E has ‖ZEᵖ‖ ≥ |λ|ᵖ‖Zv‖. So r = ‖ZEᵖ‖^(1/p) bounds
    every |λ|, provided that ‖Zv‖ ≥ 1.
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
    """Pseudo-random rows Z, scaled so that a given unit vector v very probably has ‖Zv‖ ≥ 1."""
    Z = pseudo_random(_PROBES, k, torch.empty(0, dtype=dtype, device="cpu"), draw=132)
    return Z * ((k / _LEAST_WEIGHT) ** 0.5 / norm(Z))
