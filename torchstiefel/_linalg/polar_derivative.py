"""Directional derivatives of the polar factor, of any order. No autograd here.

Q is the gradient of the nuclear norm, so each derivative is a symmetric multilinear map under
Re tr(XᴴY). One formula therefore serves forward and reverse mode.
"""

from collections.abc import Callable, Sequence
from itertools import combinations

import torch
from torch import Tensor

from torchstiefel._linalg.polar import Factors
from torchstiefel._linalg.precision import epsilon, is_double, widest_dtype

# In single precision the noise is the rounding of M; in double, that of the SVD as well.
DOUBLE_RANK_ERRORS, _SINGLE_RANK_ERRORS = 64, 4


def rank_tolerance(dtype: torch.dtype) -> float:
    """The fraction of the terms that make a divisor, at or under which it counts as zero."""
    return epsilon(dtype) * (DOUBLE_RANK_ERRORS if is_double(dtype) else _SINGLE_RANK_ERRORS)


def first_derivative(Q: Tensor, V: Tensor, s: Tensor, scale: Tensor, G: Tensor) -> Tensor:
    """The change of Q along G: QΩ + (I − QQᴴ)GH⁻¹, where M = QH and HΩ + ΩH = QᴴG − GᴴQ.

    In the basis V the divisors are sᵢ + sⱼ and sⱼ. A term whose divisor is negligible is left out,
    as in a pseudo-inverse.
    """
    m, k = Q.shape[-2:]
    cutoff = _cutoffs(Q, V, s)
    across = _reciprocal(s + s.mT, torch.maximum(cutoff, cutoff.mT))
    if m == k:
        U = Q @ V
        # Two buffers take turns, as fresh memory costs a CPU a good part of a product.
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
    # Last, so that nothing overflows unless the answer does.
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
    """The mixed derivative of Q along all the directions. `first` is the first derivative at QH.

    Leibniz's rule on M = QH and QᴴQ = I gives, for each subset of the directions, the equation of
    the first derivative again, with lower derivatives on its right side. Eigenvectors are never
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
    """For each singular value, the most that rounding could have made of a zero.

    Each entry of M was rounded relative to its own size, which moves sⱼ by at most ε|uⱼ|ᵀ|M||vⱼ|.
    That is under ε Σₗ|Vₗⱼ|·‖column l‖, and under the like sum over the rows. So the small singular
    values that small columns or rows give are real, however far below the largest they are.
    """
    largest, tolerance = s.abs().amax(-2, keepdim=True), rank_tolerance(s.dtype)
    # Only a GPU would have to be waited for, to learn that nothing is near a cutoff.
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
