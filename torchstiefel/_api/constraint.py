"""Check `orthogonal_to`, and let autograd follow it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstiefel._inputs.arrays import as_tensor
from torchstiefel._inputs.finite import non_finite, zero_non_finite
from torchstiefel._inputs.shapes import check_matrix, flatten, name_item, without_repeats
from torchstiefel._inputs.tracking import is_tracked
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import power_of_two
from torchstiefel._linalg.complement import Complement, Staircase
from torchstiefel._linalg.precision import epsilon, widest_dtype, working_dtype
from torchstiefel._manifold.graded import GRADED_RATIO
from torchstiefel._manifold.problem import Problem

# (X, t) ↦ X carried along with the complement as C moves: forward for t = 1, and back for −1.
Carry = Callable[[Tensor, int], Tensor]

_NAME = "orthogonal_to"
# Columns that are independent only by this many rounding errors each count as dependent.
_RANK_ERRORS = 8


def batch_of(C: Any) -> tuple[int, ...]:
    C = as_tensor(C, _NAME)
    check_matrix(C, _NAME, "(*, m, c)", f"; for a single vector pass {_NAME}[:, None]")
    return tuple(C.shape[:-2])


def constrained(problem: Problem, value: Any, raises: bool) -> tuple[Problem, Carry | None]:
    """The problem with CᴴW = 0, and C's effect on derivatives if one could be asked for."""
    (m, k), given = problem.shape, as_tensor(value, _NAME)
    problem.check_beside(value, _NAME)
    if given.shape[-2] != m:
        raise ValueError(f"{_NAME} has {given.shape[-2]} rows but B has {m}; they must be equal")
    if given.numel() == 0 or len(problem.B) == 0:
        return problem, None
    tracked = given.to(problem.B.device, widest_dtype(problem.B))
    C = without_repeats(given.detach()).to(tracked.device, tracked.dtype)
    is_shared, item = math.prod(C.shape[:-2]) == 1, tuple(C.shape[-2:])
    C = C.reshape(1, *item) if is_shared else flatten(C, _NAME, problem.batch, item)
    problem = problem.screened({_NAME: non_finite(C, allow_sync=True)}, raises)

    # Scaled, so that a short column counts as much as a long one.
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
    if (stack := problem.A.entries) is not None:
        rows = stack.per_item(torch.linalg.vector_norm(stack.matrices, dim=-1, keepdim=True))
        if (GRADED_RATIO * rows.amin(1) < rows.amax(1)).any():
            complement = Staircase.along(complement, problem.A.diagonal(problem.B).abs())
    problem = replace(problem, complement=complement)
    if not is_tracked(given):
        return problem, None

    # To first order the complement turns by I + E − Eᴴ, with E = dC·C⁺ and C⁺ = FUᴴ.
    F = Vh[:, :rank].mH / values[:, None, :rank].clamp(min=noise) / sizes.mT
    tracked = zero_non_finite(flatten(tracked, _NAME, problem.batch, item))
    move = (tracked - tracked.detach()) @ F

    def carry(X: Tensor, sign: int) -> Tensor:
        wide = X.detach().to(U.dtype)
        return X + sign * (move @ (U.mH @ wide) - U @ (move.mH @ wide)).to(X.dtype)

    return problem, carry


def _common_rank(problem: Problem, ranks: Tensor) -> int:
    ranks = ranks.expand(len(problem.B))
    highest = problem.masked(ranks, 0).max()
    lower = problem.masked(ranks < highest, 0)
    if lower.any():
        raise ValueError(
            f"{_NAME} has rank {int(ranks[lower][0])}{name_item(lower, problem.batch)} but rank "
            f"{int(highest)} elsewhere; solve items of different rank in separate calls"
        )
    return int(highest)
