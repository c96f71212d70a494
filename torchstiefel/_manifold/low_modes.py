"""The lowest eigenpairs of a large Hermitian matrix, by LOBPCG.

LOBPCG is the locally optimal block preconditioned conjugate gradient method of Knyazev (2001),
doi 10.1137/S1064827500366124. Each step is a Rayleigh-Ritz projection onto the span of the current
Ritz vectors, their preconditioned residuals and the previous step. _linalg/block_basis.py maintains
the basis of that span.

The preconditioner is an `Inverse` for A − σI, which takes a shift σ and a gap. It need not be
accurate for the eigenvalues within the gap of σ, and a smaller gap makes a polynomial
preconditioner more expensive. Both are adapted as the Ritz values converge. The subspace method
uses the same rules for the gap.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import block_basis, factorisations
from torchstiefel._linalg.algebra import column_norms, diagonal, ratio
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._operators import Product

# The first gap, as a fraction of A's mean column norm. It gives a Chebyshev preconditioner of
# degree about 12.
_FIRST_GAP = 0.04
# If a step leaves more than this fraction of the residual, the gap may be divided by this factor,
# which doubles the degree of the polynomial.
_POOR_RATE, _GAP_CUT = 0.35, 4


class Modes(NamedTuple):
    """Ritz pairs in ascending order, and the shift and gap with which to precondition them."""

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
    """The gap to use after a step that multiplied the residual by `rate`.

    The block's Ritz values reach up to σ + `covered`, which would be the natural gap. But in a
    graph with many components they are all about equal, although the next eigenvalue may be far
    away. So the gap shrinks towards `covered` only when convergence is slow, and it never grows.
    """
    least = torch.where(rate > _POOR_RATE, gap / _GAP_CUT, gap)
    return covered.clamp(least, gap).clamp(min=problem.roundoff * first_gap(problem))


def low_modes(problem: ScaledProblem, product: Product, W: Tensor, top: Tensor) -> Iterator[Modes]:
    """Yield the Ritz pairs after each step of LOBPCG, starting from W. The caller ends the loop.

    `product` multiplies by the matrix, which must differ from A − top·I only by a term of low rank,
    so that A's preconditioner suits it.
    """
    (count, m, k), width = W.shape, block_basis.block_width(W.shape[-1])
    V, H = W.new_empty(count, m, 3 * width), W.new_empty(count, 0, 0)
    ceiling = torch.minimum(top, factorisations.eigvalsh(W.mH @ problem.times(W))[:, :1, None])
    new, gap, worst = block_basis.filled(W, width), first_gap(problem), top + math.inf
    while True:
        basis = block_basis.append(V, H.shape[-1], new)
        H = block_basis.bordered(H, basis.mH @ product(basis[..., -width:]))
        Y = block_basis.next_basis(factorisations.eigh(H).eigenvectors[..., :width], H)
        X, kept = V[..., :width], V[..., : Y.shape[-1]]
        block_basis.recombine(basis, Y, kept)
        image = product(X)
        H = block_basis.refreshed(Y.mH @ H @ Y, kept.mH @ image)
        values = diagonal(H).mT[..., :width]
        errors = column_norms(image.addcmul_(X, values, value=-1))
        # σ estimates A's lowest eigenvalue from below, within the bounds that are known for it.
        shift = torch.minimum(ceiling, top + values[..., :1] - errors[..., :1])
        shift = torch.minimum(top, torch.maximum(shift, problem.floor))
        worst, before = errors[..., : k + 1].amax(-1, keepdim=True), worst
        gap = next_gap(problem, gap, top + values[..., -1:] - shift, worst / before)
        yield Modes(X, values, errors, shift, gap)
        new = problem.solve_roughly(image.mul_(ratio(torch.ones_like(errors), errors)), shift, gap)
