"""The polar factor of large matrices and its derivative, from matrix products alone.

Q comes from the Newton-Schulz iteration (newton_schulz.py), and its derivative from Chebyshev
iteration on a Lyapunov equation (lyapunov.py). Bounds on the singular values are computed first
(spectral_bounds.py), and the host waits once to read them. They fix the number of steps in both
iterations, and they identify the ill-conditioned items, which go to the eigenvector route of
decomposition.py instead. Nothing here takes part in autograd.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import diagonal, gram_of, identity, norm
from torchstiefel._linalg.precision import epsilon
from torchstiefel._polar import decomposition, lyapunov, newton_schulz, spectral_bounds
from torchstiefel._polar.decomposition import SINGLE_CONDITION, SMALLEST_GRAM, Factors

# The largest bound on the condition number for which products are used. Up to it the results are
# accurate to a few dozen rounding errors, and it leaves room for the bound to overestimate a true
# condition number of 10. On a GPU, products are assumed to be cheaper than an eigendecomposition
# over this whole range.
_CONDITION = 13.0
# (a, b) such that, on the CPU, an eigendecomposition costs as much as a + b/k products of k×k
# matrices. The term b/k is there because LAPACK is furthest from the speed of a product on small
# matrices. The values exceed those for one core, as products gain far more from further cores.
_EIGEN_PRODUCTS = (12, 2560)
# The test of convergence: before the last step, the squared singular values must be within this
# multiple of √ε of 1, in root mean square.
_LAST_ERROR = 8


class Roots(NamedTuple):
    """The decomposition M = scale · QH, stored with H itself instead of its eigenvectors.

    Q and `scale` are as in `Factors`. An item that took the eigenvector route has its `Factors`
    packed into the same tensors.

    Attributes:
        Q: (count, m, k), the polar factor.
        pair: (count, 2, k, k). It holds H and H⁻¹, or H twice for square M. For an item that
            took the eigenvector route it holds Vᵀ and diag(s).
        least: (count, 1, 1), such that H's eigenvalues lie in √m·[least, 1], or 0 for an item
            that took the eigenvector route. It is on the CPU, so that a derivative can read it
            without waiting for the device.
        scale: (count, 1, 1).
    """

    Q: Tensor
    pair: Tensor
    least: Tensor
    scale: Tensor

    @staticmethod
    def of(factors: Factors) -> "Roots":
        """Pack `Factors` as `Roots`, with every item marked as taking the eigenvector route."""
        Q, V, s, scale = factors
        pair = V.new_zeros(len(V), 2, *V.shape[1:])
        pair[:, 0] = V.mT  # the order in which LAPACK stores it
        pair[:, 1].diagonal(dim1=-2, dim2=-1).copy_(s[..., 0])
        return Roots(Q, pair, torch.zeros_like(scale, device="cpu"), scale)


def factorise(M: Tensor, rotation: bool) -> Roots:
    """Decompose each item of M, (count, m, k), by products if it is well-conditioned."""
    gram = gram_of(M)
    least, top = _bounds(M, gram)

    def by_products(M: Tensor, gram: Tensor, least: Tensor, top: Tensor) -> Roots:
        roots, last_gram = _iterated(M, gram, least, top)
        # Convergence can fail only if the bounds were wrong, and only the probabilistic ones can
        # be. They are used on the CPU alone.
        return by_eigenvectors(M, gram) if M.is_cpu and not _has_converged(last_gram) else roots

    def by_eigenvectors(M: Tensor, gram: Tensor, *_: Tensor) -> Roots:
        return Roots.of(decomposition.factorise(M, rotation, gram))

    least = (_without_reflections(least, M) if rotation else least).cpu()
    return Roots(*_by_route(least, by_products, by_eigenvectors, M, gram, least, top))


def completed(
    roots: Roots, M: Tensor, rotation: bool, otherwise: Callable[[Tensor, bool], Factors]
) -> Roots:
    """Complete the CPU kernel's `roots`, by calling `otherwise` on the items that it skipped.

    With `rotation`, the items whose determinant is not positive are redone in the same way.
    """

    def by_eigenvectors(M: Tensor, *_: Tensor) -> Roots:
        return Roots.of(otherwise(M, rotation))

    least = _without_reflections(roots.least, M) if rotation else roots.least
    return Roots(*_by_route(least, lambda _, *done: done, by_eigenvectors, M, *roots))


def first_derivative(
    roots: Roots,
    G: Tensor,
    iterated: Callable[[Roots, Tensor], Tensor],
    otherwise: Callable[[Factors, Tensor], Tensor],
) -> Tensor:
    """The derivative of Q in the direction G, by the route that each item's decomposition took.

    `iterated` handles the items that were decomposed by products, and `otherwise` the rest.
    """

    def by_products(G: Tensor, *roots: Tensor) -> list[Tensor]:
        return [iterated(Roots(*roots), G)]

    def by_eigenvectors(G: Tensor, *roots: Tensor) -> list[Tensor]:
        Q, pair, _, scale = roots
        return [otherwise(Factors(Q, pair[:, 0].mT, diagonal(pair[:, 1]), scale), G)]

    return _by_route(roots.least, by_products, by_eigenvectors, G, *roots)[0]


def derivative(roots: Roots, G: Tensor) -> Tensor:
    """The derivative of Q in the direction G, for items that were decomposed by products.

    For M = QH it is QΩ + (I − QQᴴ)GH⁻¹, where Ω solves HΩ + ΩH = QᴴG − GᴴQ.
    """
    (Q, pair, least, scale), (m, k) = roots, G.shape[-2:]
    # These items have a moderate scale, so it is safe to divide the k×k matrices by it instead of
    # the m×k result.
    K = torch.bmm(Q.mH, G).div_(scale)
    spin = lyapunov.solve(pair[:, 0], K, _lowest(least) * math.sqrt(m), math.sqrt(m))
    if m == k:
        return torch.bmm(Q, spin)
    inverse = pair[:, 1]
    return torch.bmm(G, inverse / scale).baddbmm_(Q, spin.baddbmm_(K, inverse, alpha=-1))


def hermitian_factor(roots: Roots) -> Tensor:
    """The H of every item, by either route. It does not branch on values, so it can be traced."""
    first, second = roots.pair.unbind(1)
    is_iterated = roots.least.to(first.device) > 0
    return torch.where(is_iterated, first, first.transpose(-2, -1) @ second @ first.conj())


@lru_cache(maxsize=256)
def affordable_condition(k: int, is_square: bool, dtype: torch.dtype) -> float:
    """The largest condition number at which the CPU uses products instead of eigenvectors.

    The cost counted is that of the decomposition and one derivative together.
    """

    def products(condition: float) -> int:
        forward = len(newton_schulz.coefficients(1 / condition, dtype)) * (2 if is_square else 3)
        return forward + lyapunov.steps(1 / condition, dtype)

    fixed, falling = _EIGEN_PRODUCTS
    conditions = np.geomspace(1.001, _CONDITION, 100).tolist()
    return max(condition for condition in conditions if products(condition) <= fixed + falling / k)


def _bounds(M: Tensor, gram: Tensor) -> tuple[Tensor, Tensor]:
    """Return `Roots.least` and an upper bound on the singular values of each item.

    The former is a lower bound on σ_min/σ_max, or 0 if the item is too ill-conditioned or too
    extreme in scale for products.
    """
    m, k = M.shape[-2:]
    mean = diagonal(gram).mean(-2, keepdim=True)
    # On the CPU, repeated squaring pays only if it costs less than one product with M. Otherwise an
    # eigendecomposition would be cheaper, so the bounds come from random probes.
    can_square = not M.is_cpu or spectral_bounds.PRODUCTS * k < m
    low, high = (spectral_bounds.by_squaring if can_square else spectral_bounds.by_probes)(
        gram, mean
    )
    condition = affordable_condition(k, m == k, M.dtype) if M.is_cpu else _CONDITION
    least = (low / high).sqrt_()
    is_usable = (mean > SMALLEST_GRAM) & (mean < 1 / SMALLEST_GRAM) & (least * condition > 1)
    return torch.where(is_usable, least, 0.0), high.mul_(mean).sqrt_()


def _without_reflections(least: Tensor, M: Tensor) -> Tensor:
    """Set `least` to 0 where det M ≤ 0, which sends those items to the eigenvector route.

    Their nearest rotation needs the last singular vector, which products do not provide.
    """
    return torch.where(factorisations.slogdet(M).sign.view_as(least) > 0, least, 0.0)


def _iterated(M: Tensor, gram: Tensor, least: Tensor, top: Tensor) -> tuple[Roots, Tensor]:
    """Run the Newton-Schulz iteration, given `gram` = MᴴM and the bounds from `_bounds`.

    Returns the decomposition, and the Gram matrix of the iterate before the last step.
    """
    (m, k), lowest = M.shape[-2:], _lowest(least)
    gram, root = gram / (top * top), math.sqrt(m)
    scale = top / root
    if m == k:
        Q, last = newton_schulz.iterate(M / top, gram, lowest)
        H = gram_of(Q, M).div_(scale)
        return Roots(Q, torch.stack([H, H], 1), least, scale), last
    # For tall M the iteration computes (MᴴM)^(−1/2) with k×k matrices, and only its result is
    # multiplied by M.
    inverse, last = newton_schulz.iterate(identity(k, M).expand_as(gram), gram, lowest, metric=gram)
    Q = torch.bmm(M, inverse / top)
    if lowest * SINGLE_CONDITION > 1:
        H = torch.bmm(gram, inverse).mul_(root)
    else:  # one more step, on Q itself, recovers the digits lost in forming the Gram matrix
        step = torch.add(1.5 * identity(k, M), gram_of(Q), alpha=-0.5)
        Q, inverse = torch.bmm(Q, step), torch.bmm(inverse, step)
        H = gram_of(Q, M).div_(scale)
    return Roots(Q, torch.stack([H, inverse.div_(root)], 1), least, scale), last


def _has_converged(last_gram: Tensor) -> bool:
    last_gram.diagonal(dim1=-2, dim2=-1).sub_(1)
    allowed = _LAST_ERROR * math.sqrt(last_gram.shape[-1] * epsilon(last_gram.dtype))
    return bool(norm(last_gram).numpy().max() < allowed)


def _lowest(least: Tensor) -> float:
    return float(least.numpy().min())


def _by_route(
    least: Tensor,
    by_products: Callable[..., Sequence[Tensor]],
    by_eigenvectors: Callable[..., Sequence[Tensor]],
    *inputs: Tensor,
) -> Sequence[Tensor]:
    """Apply `by_products` to the items with least > 0 and `by_eigenvectors` to the others.

    The results are joined in the original order of the items.
    """
    is_iterated = least.numpy().ravel() > 0
    count = int(np.count_nonzero(is_iterated))
    if count in (0, len(is_iterated)):
        return (by_products if count else by_eigenvectors)(*inputs)
    order = torch.from_numpy(np.argsort(~is_iterated, kind="stable"))
    some, others = order.tensor_split([count])
    parts = by_products(*(X[some] for X in inputs)), by_eigenvectors(*(X[others] for X in inputs))
    return [torch.cat(fields)[order.argsort()] for fields in zip(*parts, strict=True)]
