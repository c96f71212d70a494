"""The polar factor of large matrices and its derivative, from products alone. No autograd here.

Bounds on the singular values come first, and the host waits once to read them. They fix the
number of steps in both iterations, and tell which items are ill-conditioned. Those are left to a
route by eigenvectors.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstiefel._linalg import factorisations, lyapunov, newton_schulz, polar, spectral_bounds
from torchstiefel._linalg.algebra import diagonal, identity, norm
from torchstiefel._linalg.gram import gram_of
from torchstiefel._linalg.polar import SINGLE_CONDITION, SMALLEST_GRAM, Factors
from torchstiefel._linalg.precision import epsilon

# Up to this bound on the condition the results are accurate to a few dozen rounding errors. It
# leaves room for the bound of a matrix whose true condition is 10. On a GPU, products are taken to
# be cheaper than eigenvectors all the way there.
_CONDITION = 13.0
# On the CPU the iterations may take a + b/k products of size k before eigenvectors are cheaper:
# LAPACK is furthest from a product's speed on small matrices. This is more than the figure for one
# core, as products gain far more from further cores.
_EIGEN_PRODUCTS = (12, 2560)
# Before the last step each squared singular value is within this many √ε of 1.
_LAST_ERROR = 8


class Roots(NamedTuple):
    """M = scale · QH. Q and `scale` are as in `Factors`.

    Attributes:
        Q: (count, m, k).
        pair: (count, 2, k, k). H and its inverse, or H twice for square M. For an item that
            took the other route, Vᵀ and diag(s).
        least: (count, 1, 1), on the CPU so that a derivative need not wait for it. H's eigenvalues
            lie in √m·[least, 1]. It is 0 for an item that took the other route.
        scale: (count, 1, 1).
    """

    Q: Tensor
    pair: Tensor
    least: Tensor
    scale: Tensor

    @staticmethod
    def of(factors: Factors) -> "Roots":
        Q, V, s, scale = factors
        pair = V.new_zeros(len(V), 2, *V.shape[1:])
        pair[:, 0] = V.mT  # the order in which LAPACK stores it
        pair[:, 1].diagonal(dim1=-2, dim2=-1).copy_(s[..., 0])
        return Roots(Q, pair, torch.zeros_like(scale, device="cpu"), scale)


def factorise(M: Tensor, rotation: bool) -> Roots:
    """The decomposition of each item."""
    gram = gram_of(M)
    least, top = _bounds(M, gram)

    def by_products(M: Tensor, gram: Tensor, least: Tensor, top: Tensor) -> Roots:
        roots, last_gram = _iterated(M, gram, least, top)
        # Only the bounds from probes, which only the CPU uses, can be wrong.
        return by_eigenvectors(M, gram) if M.is_cpu and not _has_converged(last_gram) else roots

    def by_eigenvectors(M: Tensor, gram: Tensor, *_: Tensor) -> Roots:
        return Roots.of(polar.factorise(M, rotation, gram))

    least = (_without_reflections(least, M) if rotation else least).cpu()
    return Roots(*_by_route(least, by_products, by_eigenvectors, M, gram, least, top))


def completed(
    roots: Roots, M: Tensor, rotation: bool, otherwise: Callable[[Tensor, bool], Factors]
) -> Roots:
    """A kernel's decomposition, with the items that it left out done by `otherwise`."""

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
    """The change of Q along G, for each item by the function of the route that it took."""

    def by_products(G: Tensor, *roots: Tensor) -> list[Tensor]:
        return [iterated(Roots(*roots), G)]

    def by_eigenvectors(G: Tensor, *roots: Tensor) -> list[Tensor]:
        Q, pair, _, scale = roots
        return [otherwise(Factors(Q, pair[:, 0].mT, diagonal(pair[:, 1]), scale), G)]

    return _by_route(roots.least, by_products, by_eigenvectors, G, *roots)[0]


def derivative(roots: Roots, G: Tensor) -> Tensor:
    """QΩ + (I − QQᴴ)GH⁻¹, with HΩ + ΩH = QᴴG − GᴴQ."""
    (Q, pair, least, scale), (m, k) = roots, G.shape[-2:]
    # The scale of these items is moderate, so the small matrices can take it.
    K = torch.bmm(Q.mH, G).div_(scale)
    spin = lyapunov.solve(pair[:, 0], K, _lowest(least) * math.sqrt(m), math.sqrt(m))
    if m == k:
        return torch.bmm(Q, spin)
    inverse = pair[:, 1]
    return torch.bmm(G, inverse / scale).baddbmm_(Q, spin.baddbmm_(K, inverse, alpha=-1))


def hermitian_factor(roots: Roots) -> Tensor:
    """H of every item. This does not branch on values, so it can be traced."""
    first, second = roots.pair.unbind(1)
    is_iterated = roots.least.to(first.device) > 0
    return torch.where(is_iterated, first, first.transpose(-2, -1) @ second @ first.conj())


@lru_cache(maxsize=256)
def affordable_condition(k: int, is_square: bool, dtype: torch.dtype) -> float:
    """The condition up to which both iterations cost the CPU less than eigenvectors."""

    def products(condition: float) -> int:
        forward = len(newton_schulz.coefficients(1 / condition, dtype)) * (2 if is_square else 3)
        return forward + lyapunov.steps(1 / condition, dtype)

    fixed, falling = _EIGEN_PRODUCTS
    conditions = np.geomspace(1.001, _CONDITION, 100).tolist()
    return max(condition for condition in conditions if products(condition) <= fixed + falling / k)


def _bounds(M: Tensor, gram: Tensor) -> tuple[Tensor, Tensor]:
    """`Roots.least`, and an upper bound on the singular values."""
    m, k = M.shape[-2:]
    mean = diagonal(gram).mean(-2, keepdim=True)
    # On the CPU the squarings must cost less than one product with M, or eigenvectors are cheaper.
    can_square = not M.is_cpu or spectral_bounds.PRODUCTS * k < m
    low, high = (spectral_bounds.by_squaring if can_square else spectral_bounds.by_probes)(
        gram, mean
    )
    condition = affordable_condition(k, m == k, M.dtype) if M.is_cpu else _CONDITION
    least = (low / high).sqrt_()
    is_usable = (mean > SMALLEST_GRAM) & (mean < 1 / SMALLEST_GRAM) & (least * condition > 1)
    return torch.where(is_usable, least, 0.0), high.mul_(mean).sqrt_()


def _without_reflections(least: Tensor, M: Tensor) -> Tensor:
    """A reflection must be turned round along its least singular vector, which products lack."""
    return torch.where(factorisations.slogdet(M).sign.view_as(least) > 0, least, 0.0)


def _iterated(M: Tensor, gram: Tensor, least: Tensor, top: Tensor) -> tuple[Roots, Tensor]:
    """The decomposition, and the Gram matrix before the last step."""
    (m, k), lowest = M.shape[-2:], _lowest(least)
    gram, root = gram / (top * top), math.sqrt(m)
    scale = top / root
    if m == k:
        Q, last = newton_schulz.iterate(M / top, gram, lowest)
        H = gram_of(Q, M).div_(scale)
        return Roots(Q, torch.stack([H, H], 1), least, scale), last
    # The iteration runs on k×k matrices, and only its result meets the long columns.
    inverse, last = newton_schulz.iterate(identity(k, M).expand_as(gram), gram, lowest, metric=gram)
    Q = torch.bmm(M, inverse / top)
    if lowest * SINGLE_CONDITION > 1:
        H = torch.bmm(gram, inverse).mul_(root)
    else:  # one more step, on Q itself, wins back the digits that the Gram matrix lost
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
    """Give each item of the inputs to the function of its route, and join the results."""
    is_iterated = least.numpy().ravel() > 0
    count = int(np.count_nonzero(is_iterated))
    if count in (0, len(is_iterated)):
        return (by_products if count else by_eigenvectors)(*inputs)
    order = torch.from_numpy(np.argsort(~is_iterated, kind="stable"))
    some, others = order.tensor_split([count])
    parts = by_products(*(X[some] for X in inputs)), by_eigenvectors(*(X[others] for X in inputs))
    return [torch.cat(fields)[order.argsort()] for fields in zip(*parts, strict=True)]
