"""Check the caller's A and B, and build a `Problem` from them.

The `Problem` has one batch dimension and is detached from autograd. The inputs that need
derivatives are returned separately.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from torchstiefel import _routes
from torchstiefel._api.orthogonal_to import Carry, batch_of, constrained
from torchstiefel._inputs.finite import non_finite
from torchstiefel._inputs.labels import check_rows, check_transposed
from torchstiefel._inputs.shapes import check_matrix, common_batch, flatten
from torchstiefel._inputs.tracking import is_tracked
from torchstiefel._linalg.precision import epsilon, working_dtype
from torchstiefel._linalg.stack import Stack
from torchstiefel._manifold.problem import Problem
from torchstiefel._operators import Dense, Product, form_of
from torchstiefel._operators.user_preconditioner import UserPreconditioner


class Tracked(NamedTuple):
    """The inputs, still attached to autograd. A field that is None needs no derivative."""

    B: Tensor  # (count, m, k)
    A: Tensor | None  # if it is dense
    product: Product | None  # the differentiable product with an A that is not dense
    carry: Carry | None


def accept(
    A: Any,
    B: Any,
    init: Any = None,
    allow_sync: bool = True,
    raises: bool = True,
    orthogonal_to: Any = None,
    preconditioner: Any = None,
    may_write: bool = True,
) -> tuple[Problem, Tracked | None]:
    """Return the checked problem, and its `Tracked` inputs if a derivative could be asked for.

    With `may_write`, a small A that is sparse or a function is converted to a dense matrix. The
    dense methods are faster at that size, work in double precision, and preserve the small rows of
    a graded A. Without `raises`, items that are not finite are marked instead of raising.
    """
    check_rows(A=A, B=B, init=init, orthogonal_to=orthogonal_to)
    check_transposed("A", A, "A", A)
    form = form_of(A)
    A, B, dtype = form.convert(A, B)
    batch, (m, k) = shapes_of(A, B, orthogonal_to), B.shape[-2:]
    B = flatten(B.to(working_dtype(dtype)), "B", batch, (m, k))
    plain = B.detach()

    accepted = form.accept(A, batch, plain, allow_sync)
    flags = {"A": accepted.non_finite, "B": non_finite(plain, allow_sync)}
    problem = Problem(accepted.operator, plain, batch, dtype, rounding=epsilon(B.dtype))
    problem = problem.screened(flags, raises)
    if may_write and len(B) and problem.A.entries is None and _routes.writes_out(problem.A, plain):
        matrices = problem.A.written_out(plain)
        problem = problem if matrices is None else replace(problem, A=Dense(Stack(matrices)))
    problem = problem.starting_at(init, allow_sync, raises)
    carry = None
    if orthogonal_to is not None:
        problem, carry = constrained(problem, orthogonal_to, raises)
    if preconditioner is not None:
        problem = replace(
            problem, preconditioner=UserPreconditioner.accept(preconditioner, batch, plain)
        )
    others = accepted.tracked_matrix, accepted.tracked_product, carry
    is_followed = is_tracked(B) or any(part is not None for part in others)
    return problem, Tracked(B, *others) if is_followed else None


def shapes_of(A: Any, B: Tensor, orthogonal_to: Any = None) -> tuple[int, ...]:
    """Check the shapes, and give the batch dimensions."""
    check_matrix(B, "B", "(*, m, k)", "; for a single column pass B[:, None]")
    m, k = B.shape[-2:]
    shape = tuple(getattr(A, "shape", (m, m)))
    _check_sizes(shape, m, k)
    batches = {} if orthogonal_to is None else {"orthogonal_to": batch_of(orthogonal_to)}
    return common_batch(A=shape[:-2], B=tuple(B.shape[:-2]), **batches)


def _check_sizes(shape: tuple[int, ...], m: int, k: int) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"A must be square, with shape (*, m, m), but has shape {shape}")
    if shape[-1] != m:
        raise ValueError(f"A is {shape[-1]}×{shape[-1]} but B has {m} rows; they must be equal")
    if not 1 <= k <= m:
        raise ValueError(f"B has {k} columns and {m} rows; orthonormal columns need 1 ≤ k ≤ m")
