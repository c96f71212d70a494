"""An estimate of a Hermitian A's diagonal, and a diagonal upper bound on A, from products alone.

The Chebyshev preconditioner uses them to scale a matrix whose entries cannot be read.
"""

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import largest_entry, power_of_two
from torchstiefel._linalg.lanczos import Product, lowest_eigenvalue
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._linalg.pseudo_random import pseudo_random, pseudo_random_like

# With this many random vectors, the diagonal entry of a graph Laplacian for a node of degree d has
# a standard error of √d/4.
_PROBES = 16
# Entries within this many standard errors of the median are taken to equal it.
_NOISE = 2
# The number of Lanczos steps and the accuracy for an extreme eigenvalue, and the safety factor on
# the largest. The component of an eigenvalue beyond that factor would have grown a million times in
# those steps, and so would have been found.
_STEPS, _ACCURACY, _MARGIN = 24, 0.02, 1.1


def estimated_diagonal(product: Product, like: Tensor) -> Tensor:
    """Estimate the diagonal d, (count, m, 1), by a least-squares fit of Ax ≈ d∘x over random x.

    `like`, (count, m, ·), gives the shape, type and device.
    """
    count, m, _ = like.shape
    probes = pseudo_random(m, _PROBES, like, draw=109).expand(count, -1, -1)
    images = product(probes)
    size = power_of_two(largest_entry(images))
    images, lengths = images / size, torch.linalg.vector_norm(probes, dim=-1, keepdim=True)
    mean = (probes.conj() * images).real.sum(-1, keepdim=True) / lengths.square()
    rest = torch.linalg.vector_norm(images - mean * probes, dim=-1, keepdim=True) / lengths
    median, noise = mean.median(1, keepdim=True).values, _NOISE * rest / _PROBES**0.5
    # Shrink the estimates towards their median, as scaling by their noise would harm a matrix that
    # needs no scaling.
    shrunk = median.clamp(mean - noise, mean + noise)
    # An unusually noisy estimate indicates a large row. Raise it, as an underestimate there would
    # loosen the bound for all rows.
    excess = noise - _NOISE * noise.median(1, keepdim=True).values
    return torch.where(excess > 0, torch.maximum(shrunk, median + excess), shrunk) * size


def bound_from_diagonal(product: Product, diagonal: Tensor, like: Tensor) -> Tensor:
    """A diagonal M with A ⪯ M, as a column, of the form σ + t·(diagonal − σ).

    σ is near the lowest eigenvalue. The least valid t is the largest eigenvalue of A − σI after
    symmetric scaling by diagonal − σ. It is estimated by Lanczos and given a safety factor.
    """
    size = power_of_two(largest_entry(product(pseudo_random_like(like[..., :1], draw=109))))
    diagonal = diagonal / size
    lowest = lowest_eigenvalue(lambda x: product(x) / size, like, _STEPS, _ACCURACY)
    value, error, least = (
        lowest.value.to(size.dtype),
        lowest.error.to(size.dtype),
        diagonal.amin(1, keepdim=True),
    )
    # If A has huge entries, the error of the estimate is large, and a shift that far down would
    # make the small diagonal entries all alike. The second term avoids that: it is zero if the
    # estimate and the diagonal are non-negative.
    shift = torch.maximum(
        torch.minimum(value, least) - error, torch.minimum(value, least - least.abs())
    )
    shift = shift - ROUNDING * epsilon(size.dtype) * (1 + shift.abs())
    heights = diagonal - shift
    scale = heights.rsqrt()

    def negated(x: Tensor) -> Tensor:
        x = scale * x
        return scale * (shift * x - product(x) / size)

    top = lowest_eigenvalue(negated, like, _STEPS, 0.0)
    return (shift - _MARGIN * top.value.to(size.dtype) * heights) * size
