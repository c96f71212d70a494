"""Directional derivatives of the polar factor, of any order.

For M = QH, the derivative of Q in the direction G is

    QΩ + (I − QQᴴ)GH⁻¹,    where HΩ + ΩH = QᴴG − GᴴQ.

Q is the gradient of the nuclear norm of M, so each of its derivatives is a symmetric multilinear
map under the inner product Re tr(XᴴY). One formula therefore serves both forward and reverse mode.
Nothing here takes part in autograd; rules.py makes that connection.
"""

from collections.abc import Callable, Sequence
from itertools import combinations

import torch
from torch import Tensor

from torchstiefel._linalg.precision import epsilon, is_double, widest_dtype
from torchstiefel._polar.decomposition import Factors

# The rank tolerance, as a multiple of ε. In single precision it has to cover only the rounding of
# the input. In double precision it must also cover the error of the SVD.
DOUBLE_RANK_ERRORS, INPUT_RANK_ERRORS = 64, 4


def rank_tolerance(dtype: torch.dtype) -> float:
    """The relative size at or below which a singular value, or a sum of two, counts as zero.

    It is relative to the terms that the value was computed from: see `_cutoffs`.
    """
    return epsilon(dtype) * (DOUBLE_RANK_ERRORS if is_double(dtype) else INPUT_RANK_ERRORS)


def first_derivative(Q: Tensor, V: Tensor, s: Tensor, scale: Tensor, G: Tensor) -> Tensor:
    """The derivative of Q in the direction G, (count, m, k), from the fields of `Factors`.

    H is diagonal in the basis V, so solving for Ω divides by sᵢ + sⱼ, and H⁻¹ divides by sⱼ. A term
    whose divisor is negligible is left out, as in a pseudo-inverse.
    """
    m, k = Q.shape[-2:]
    cutoff = _cutoffs(Q, V, s)
    across = _reciprocal(s + s.mT, torch.maximum(cutoff, cutoff.mT))
    if m == k:
        U = Q @ V
        # Two buffers are used in turn, as on a CPU fresh memory costs a good part of a product.
        spare = torch.bmm(U.mH, G)
        K = torch.bmm(spare, V)
        torch.bmm(U, K.sub_(spare.copy_(K.mH)).mul_(across), out=spare)
        result = torch.bmm(spare, V.mH, out=K)
    else:
        # Grouped so that only three products have m rows.
        K = V.mH @ (Q.mH @ G) @ V
        inverse = _reciprocal(s, cutoff).mT
        inside = (K - K.mH).mul_(across).sub_(K * inverse)
        result = (G @ ((V * inverse) @ V.mH)).baddbmm_(Q, V @ inside @ V.mH)
    # The scale is applied last, so that nothing overflows unless the result does.
    return result.mul_(scale.reciprocal())


def hermitian_factor(factors: Factors) -> Tensor:
    """The H of M = scale · QH."""
    return (factors.V * factors.s.mT) @ _adjoint(factors.V)


def higher_derivative(
    Q: Tensor,
    H: Tensor,
    scale: Tensor,
    directions: Sequence[Tensor],
    first: Callable[[Tensor], Tensor],
) -> Tensor:
    """The mixed derivative of Q along all the `directions`, at M = scale · QH.

    `first` maps a direction to the first derivative of Q at the unscaled matrix QH. Leibniz's rule
    on M = QH and QᴴQ = I gives, for each subset of the directions, the equation of the first
    derivative again, with lower derivatives on its right-hand side. Eigenvectors are never
    differentiated, so repeated singular values do no harm.
    """
    dQ: dict[tuple[int, ...], Tensor] = {}
    dH: dict[tuple[int, ...], Tensor] = {}
    everything = tuple(range(len(directions)))
    for order in range(1, len(directions) + 1):
        for subset in combinations(everything, order):
            if order == 1:
                R = directions[subset[0]]
                dQ[subset] = first(R)
            else:
                splits = _splits(subset)
                R = -_total([dQ[left] @ dH[right] for left, right in splits])
                normal = Q @ _total([_adjoint(dQ[left]) @ dQ[right] for left, right in splits]) / -2
                dQ[subset] = normal + first(R - normal @ H)
            if subset != everything:
                dH[subset] = _adjoint(Q) @ (R - dQ[subset] @ H)
    result = dQ[everything]
    for _ in directions:
        result = result * scale.reciprocal()
    return result


def _cutoffs(Q: Tensor, V: Tensor, s: Tensor) -> Tensor:
    """For each singular value, the largest value that rounding could have produced from a zero.

    Each entry of M was rounded relative to its own size, which moves sⱼ by at most ε|uⱼ|ᵀ|M||vⱼ|.
    That is at most ε Σₗ|Vₗⱼ|·‖column l‖, and at most the corresponding sum over the rows. Small
    singular values that are due to small columns or rows are therefore significant, even far below
    ε times the largest.
    """
    largest, tolerance = s.abs().amax(-2, keepdim=True), rank_tolerance(s.dtype)
    # Skip the work if no singular value is near a cutoff. On a GPU this test would make the host
    # wait, so it is not made there.
    if s.is_cpu and (s > largest * tolerance).all():
        return largest * tolerance
    terms, wide = largest, widest_dtype(s)
    for vectors in (V.abs(), (Q @ V).abs()):
        lengths = torch.linalg.vector_norm(vectors * s.mT, dim=-1, keepdim=True, dtype=wide)
        terms = torch.minimum(terms, vectors.mT @ lengths.to(s.dtype))
    resolution = rank_tolerance(wide) * epsilon(wide) ** 0.5  # of the decomposition itself
    return torch.maximum(terms * tolerance, largest * resolution)


def _reciprocal(divisor: Tensor, cutoff: Tensor) -> Tensor:
    return divisor.reciprocal().masked_fill_(divisor <= cutoff, 0)


def _splits(subset: tuple[int, ...]) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Every way to cut `subset` into a left and a right part, neither empty."""
    return [
        (left, tuple(index for index in subset if index not in left))
        for size in range(1, len(subset))
        for left in combinations(subset, size)
    ]


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


def _adjoint(X: Tensor) -> Tensor:
    # The batched tensors of autograd.grad(is_grads_batched=True) have no rule for .mH.
    return X.transpose(-2, -1).conj()
