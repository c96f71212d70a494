"""The solution in closed form for a square or wide W.

Such a W has WWᴴ = I, so tr(WᴴAW) = tr(A) is constant. What remains is to maximise Re tr(WᴴB), which
the polar factor of B does. This is the orthogonal Procrustes problem of Schönemann (1966), doi
10.1007/BF02289451. For the case det W = 1 see Kabsch (1978), doi 10.1107/S0567739478001680.
"""

import torch
from torch import Tensor

from torchstiefel import _backends
from torchstiefel._linalg.algebra import inner, largest_entry, norm, power_of_two, ratio
from torchstiefel._linalg.precision import real_dtype, widest_dtype
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import VERIFIED, Solution
from torchstiefel._polar.choice import polar
from torchstiefel._solvers.options import Options


def nearest(B: Tensor, rotation: bool) -> Tensor:
    """The matrix with orthonormal rows, or the rotation, that is nearest to a square or wide B."""
    return polar(B.mH, rotation).mH.resolve_conj().contiguous()


def in_closed_form(problem: Problem, options: Options, W: Tensor | None = None) -> Solution:
    """The solution with its objective and residual. Pass W if it has been computed already."""
    B = problem.B
    W = nearest(B, problem.rotation) if W is None else W
    A, wide = problem.A, problem.A.widest(B)
    if A.entries is None:
        trace = inner(W, A @ W)
    else:
        trace = A.diagonal(B).to(real_dtype(wide)).sum(1, keepdim=True)
    value = (trace.to(widest_dtype(trace)) - 2 * inner(W.to(wide), B.to(wide))).view(-1)
    # W is stationary if BWᴴ is Hermitian, so the residual is the relative size of its skew part.
    scaled = B / power_of_two(largest_entry(B))
    overlap = scaled @ W.mH
    residual = ratio(norm(overlap - overlap.mH) / 2, norm(scaled)).view(-1)
    zero, none = torch.zeros_like(value), torch.zeros_like(value, dtype=torch.int64)
    return Solution(
        W=W, value=value, offset=zero, error=zero, residual=residual, iterations=none,
        status=none.clone(), escape=torch.zeros_like(W[..., :1]), doubt=none + VERIFIED,
        is_verified=True,
        history=value[:, None] if options.history else None,
        path="torch" if _backends.for_polar(B.mT) is None else "fused",
    )  # fmt: skip
