"""The low end of a large spectrum by preconditioned block iteration."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations, subspace
from torchstiefel._linalg.algebra import column_norms, diagonal, ratio
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._operators import Product

# The first gap as a share of a typical column's norm, which gives a polynomial of degree 12 or so.
_FIRST_GAP = 0.04
# A step that leaves more than this share of the residual calls for twice the degree.
_POOR_RATE, _GAP_CUT = 0.35, 4


class Modes(NamedTuple):
    """Ritz pairs, lowest first, and the arguments with which `Inverse` suits them."""

    vectors: Tensor  # the next step overwrites these
    values: Tensor  # (count, 1, width)
    errors: Tensor  # their residual norms
    shift: Tensor
    gap: Tensor


def first_gap(problem: ScaledProblem) -> Tensor:
    """A gap for `Inverse` before anything is known of the low spectrum."""
    typical = problem.column_norms.mean(1, keepdim=True).expand_as(problem.b_norm)
    return _FIRST_GAP * typical.clamp(min=problem.roundoff)


def next_gap(problem: ScaledProblem, gap: Tensor, covered: Tensor, rate: Tensor) -> Tensor:
    """The gap after a step that left `rate` of the residual, with Ritz values up to σ + `covered`.

    In a graph with many components the block covers nothing, yet the modes beyond it may be far
    away. So the gap shrinks only as far as slow convergence demands.
    """
    least = torch.where(rate > _POOR_RATE, gap / _GAP_CUT, gap)
    return covered.clamp(least, gap).clamp(min=problem.roundoff * first_gap(problem))


def low_modes(problem: ScaledProblem, product: Product, W: Tensor, top: Tensor) -> Iterator[Modes]:
    """The steps of LOBPCG from W, on a `product` that is A − top·I but for a term of low rank."""
    (count, m, k), width = W.shape, subspace.block_width(W.shape[-1])
    V, H = W.new_empty(count, m, 3 * width), W.new_empty(count, 0, 0)
    ceiling = torch.minimum(top, factorisations.eigvalsh(W.mH @ problem.times(W))[:, :1, None])
    new, gap, worst = subspace.filled(W, width), first_gap(problem), top + math.inf
    while True:
        basis = subspace.append(V, H.shape[-1], new)
        H = subspace.bordered(H, basis.mH @ product(basis[..., -width:]))
        Y = subspace.next_basis(factorisations.eigh(H).eigenvectors[..., :width], H)
        X, kept = V[..., :width], V[..., : Y.shape[-1]]
        subspace.recombine(basis, Y, kept)
        image = product(X)
        H = subspace.refreshed(Y.mH @ H @ Y, kept.mH @ image)
        values = diagonal(H).mT[..., :width]
        errors = column_norms(image.addcmul_(X, values, value=-1))
        shift = torch.minimum(ceiling, top + values[..., :1] - errors[..., :1])
        shift = torch.minimum(top, torch.maximum(shift, problem.floor))
        worst, before = errors[..., : k + 1].amax(-1, keepdim=True), worst
        gap = next_gap(problem, gap, top + values[..., -1:] - shift, worst / before)
        yield Modes(X, values, errors, shift, gap)
        new = problem.solve_roughly(image.mul_(ratio(torch.ones_like(errors), errors)), shift, gap)
