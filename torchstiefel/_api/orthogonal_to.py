"""The extra constraint CᴴW = 0 of `orthogonal_to`: its checks, and its derivatives.

An SVD of C gives an orthonormal basis U of its range, and the problem is solved in the orthogonal
complement of U. When C changes, that complement moves. To differentiate in C, the solution is
carried along with it by an infinitesimal rotation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstiefel._inputs.arrays import as_tensor
from torchstiefel._inputs.finite import non_finite, zero_non_finite
from torchstiefel._inputs.shapes import check_matrix, flatten, name_item, without_repeats
from torchstiefel._inputs.tracking import is_tracked
from torchstiefel._inputs.warn import warn
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import hermitian, power_of_two
from torchstiefel._linalg.complement import Complement, Staircase
from torchstiefel._linalg.precision import epsilon, widest_dtype, working_dtype
from torchstiefel._manifold.graded import GRADED_RATIO, row_weights
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import ConvergenceWarning
from torchstiefel._manifold.stiefel import whitener

# Maps a solution W and its G = AW − B to two zero-valued tensors. They have the derivatives that W
# and G get from being carried along with the complement as C changes.
Carry = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_NAME = "orthogonal_to"
# Columns that are independent only by this many rounding errors each count as dependent.
_RANK_ERRORS = 8
# If Λ exceeds the problem's small curvatures by more than this factor, the error that the adjoint
# solve may leave becomes visible in the derivatives with respect to C.
_WIDEST_MULTIPLIER = 1e6


def batch_of(C: Any) -> tuple[int, ...]:
    C = as_tensor(C, _NAME)
    check_matrix(C, _NAME, "(*, m, c)", f"; for a single vector pass {_NAME}[:, None]")
    return tuple(C.shape[:-2])


def constrained(problem: Problem, value: Any, raises: bool) -> tuple[Problem, Carry | None]:
    """Return the problem with the constraint CᴴW = 0, and a `Carry` if C needs derivatives."""
    (m, k), given = problem.shape, as_tensor(value, _NAME)
    problem.check_type_and_device(value, _NAME)
    if given.shape[-2] != m:
        raise ValueError(f"{_NAME} has {given.shape[-2]} rows but B has {m}; they must be equal")
    if given.numel() == 0 or len(problem.B) == 0:
        return problem, None
    tracked = given.to(problem.B.device, widest_dtype(problem.B))
    C = without_repeats(given.detach()).to(tracked.device, tracked.dtype)
    is_shared, item = math.prod(C.shape[:-2]) == 1, tuple(C.shape[-2:])
    C = C.reshape(1, *item) if is_shared else flatten(C, _NAME, problem.batch, item)
    problem = problem.screened({_NAME: non_finite(C, allow_sync=True)}, raises)

    # Normalise the columns, so that their lengths do not affect the numerical rank.
    C = zero_non_finite(C)
    sizes = power_of_two(C.abs().amax(1, keepdim=True))
    sizes = sizes * torch.linalg.vector_norm(C / sizes, dim=1, keepdim=True).clamp(min=1)
    U, values, Vh = factorisations.svd(C / sizes, full_matrices=False)
    is_rounded = given.is_floating_point() or given.is_complex()
    precision = working_dtype(given.dtype) if is_rounded else C.dtype
    noise = epsilon(precision) + epsilon(C.dtype) * math.sqrt(m)
    rank = _common_rank(problem, (values > _RANK_ERRORS * math.sqrt(item[1]) * noise).sum(-1))
    if m - rank < k:
        raise ValueError(
            f"{_NAME} spans {rank} of the {m} dimensions, which leaves no room for W's {k} columns"
        )
    if rank == 0:
        return problem, None
    U = U[..., :rank]
    complement = Complement.of(U)
    # If A is graded, with rows of very different sizes, choose a basis that respects the grading.
    if (stack := problem.A.entries) is not None:
        rows = stack.per_item(torch.linalg.vector_norm(stack.matrices, dim=-1, keepdim=True))
        if (GRADED_RATIO * rows.amin(1) < rows.amax(1)).any():
            complement = Staircase.along(complement, problem.A.diagonal(problem.B).abs())
    problem = replace(problem, complement=complement)
    if not is_tracked(given):
        return problem, None

    # The pseudo-inverse of C is FUᴴ, so to first order U moves by dC·F.
    F = Vh[:, :rank].mH / values[:, None, :rank].clamp(min=noise) / sizes.mT
    tracked = zero_non_finite(flatten(tracked, _NAME, problem.batch, item))
    move = (tracked - tracked.detach()) @ F
    return problem, partial(_carried, problem, U, move - U @ (U.mH @ move))


def _carried(
    problem: Problem, U: Tensor, move: Tensor, W: Tensor, G: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the changes of W and G under the infinitesimal rotation move·Zᴴ − Z·moveᴴ.

    `move` is the change of U, and Z is any matrix with ZᴴU = I and ZᴴW = 0. U itself would do, but
    a Z that avoids the huge rows of a graded A also avoids their rounding errors. For the same
    reason G is replaced by WΛ + UM, with Λ and M fitted to the other rows.
    """
    normals, k = torch.cat([W, U.expand(len(W), -1, -1)], dim=-1), W.shape[-1]
    Z = normals
    if isinstance(problem.complement, Staircase):
        sizes = problem.A.diagonal(problem.B).abs().expand(len(W), -1, -1)
        Z = Z * row_weights(sizes, Z.shape[-1], W.mH @ G)
        root = whitener(hermitian(normals.mH @ Z))
        Z = Z @ root @ root.mH
        _check_multiplier(problem, hermitian(Z[..., :k].mH @ G), sizes)
    G, Z = normals @ (Z.mH @ G), Z[..., k:]
    return -Z @ (move.mH @ W), move @ (Z.mH @ G) - Z @ (move.mH @ G)


def _check_multiplier(problem: Problem, multiplier: Tensor, sizes: Tensor) -> None:
    """Warn if the derivatives in C, which are differences of terms as large as Λ, may cancel."""
    values = factorisations.eigvalsh(zero_non_finite(multiplier)).abs()
    softest = values[:, -1] + sizes.median(1).values[:, 0]
    is_lost = values[:, 0] > _WIDEST_MULTIPLIER * softest
    if (is_lost := problem.masked(is_lost, False)).any():
        warn(
            f"the derivatives in {_NAME}{name_item(is_lost, problem.batch)} are in doubt, as the "
            "rounding of a hugely negative eigenvalue of A hides the others. Rescale A",
            ConvergenceWarning,
        )


def _common_rank(problem: Problem, ranks: Tensor) -> int:
    """Return the rank of C, and raise if it differs between valid items."""
    ranks = ranks.expand(len(problem.B))
    highest = problem.masked(ranks, 0).max()
    lower = problem.masked(ranks < highest, 0)
    if lower.any():
        raise ValueError(
            f"{_NAME} has rank {int(ranks[lower][0])}{name_item(lower, problem.batch)} but rank "
            f"{int(highest)} elsewhere; solve items of different rank in separate calls"
        )
    return int(highest)
