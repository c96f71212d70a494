"""Carry out a call of `solve_qpsm` eagerly: solve, report, and attach derivatives.

The fast path in direct.py is tried first. Derivatives in B and in a dense A go through
_autodiff/attach.py. Those in any other A, or in `orthogonal_to`, are of first order only.
"""

from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torchstiefel._api import direct
from torchstiefel._api.qpsm_input import Tracked, accept
from torchstiefel._api.report import report
from torchstiefel._api.result import Result, differentiable, with_differentiable
from torchstiefel._autodiff import implicit, quadratic
from torchstiefel._autodiff.attach import added, attach, limit
from torchstiefel._autodiff.implicit import Point, located, zero_valued
from torchstiefel._autodiff.quadratic import hermitian_product
from torchstiefel._autodiff.response import StoredResponse
from torchstiefel._inputs.arrays import device_of
from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._inputs.shapes import check_rotatable, flatten
from torchstiefel._inputs.tracking import is_tracked
from torchstiefel._linalg.algebra import inner
from torchstiefel._linalg.precision import full_precision
from torchstiefel._manifold.problem import Problem
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.solve import solve
from torchstiefel._solvers.verification import verified_search

_FIRST_ORDER_ONLY = (
    "second derivatives in a function A, a sparse A or orthogonal_to are not supported; "
    "pass a dense A, or detach the first derivative"
)


def solve_problem(
    A: Any,
    B: Any,
    rotation: bool,
    options: Options,
    orthogonal_to: Any = None,
    preconditioner: Any = None,
) -> Result:
    first, is_special = None, rotation or orthogonal_to is not None or preconditioner is not None
    is_followed = is_tracked(A, B)
    plain = None if is_special else direct.plain_problem(A, B, options, is_copied=is_followed)
    if plain is not None:
        first = direct.first_search(plain, options)
    if plain is not None and first is not None and first.is_settled and first.is_verified:
        if options.certify:
            with full_precision(B.device):
                result = report(plain, options, first, first.objective)
        else:
            result = direct.settled_result(plain, first)
        if not is_followed:
            return result
        flat = flatten(B, "B", plain.batch, plain.shape)
        given = Tracked(flat, A if is_tracked(A) else None, None, None)
        return _in_matrices(result, StoredResponse(plain, first.W, is_private=True), given)
    with full_precision(device_of(A, B)), options.progress:
        problem, tracked = accept(
            A,
            B,
            options.init,
            options.allow_sync,
            options.check_errors,
            orthogonal_to,
            preconditioner,
            may_write=not options.is_fixed,
        )
        if rotation:
            check_rotatable(*problem.shape, problem.B.is_complex())
            problem = replace(problem, rotation=True)
        first = first if problem.invalid is None else None
        solution = solve(problem, options, partial(verified_search, first=first))
        result = report(problem, options, solution, solution.objective)
        if tracked is None:
            return result
        if tracked.product is None and tracked.carry is None:
            return _in_matrices(result, StoredResponse(problem, solution.W), tracked)
        zeros = _to_first_order(problem, tracked, solution.W)
        return with_differentiable(result, added(differentiable(result), zeros))


def _in_matrices(result: Result, response: StoredResponse, tracked: Tracked) -> Result:
    """Attach derivatives with respect to B and, if it is tracked, a dense A."""
    problem, W = response.problem, response.given
    invalid = problem.shaped_invalid

    def constant(X: Tensor, _: bool) -> Tensor:
        return problem.shaped(hermitian_product(problem.A, X.reshape(W.shape)))

    def changes(order: int, B: Tensor, A: Tensor | None = None) -> list[Tensor]:
        product = constant if A is None else quadratic.dense_product(A, invalid)
        at = located(response.locate, problem.shaped(W))
        return quadratic.changes(Point(at, response), invalid, order, product, problem.shaped(B))

    data = [tracked.B] if tracked.A is None else [tracked.B, tracked.A]
    quick = partial(quadratic.gradients, response) if invalid is None else None
    return with_differentiable(result, attach(differentiable(result), changes, data, quick))


def _to_first_order(problem: Problem, tracked: Tracked, W: Tensor) -> list[Tensor]:
    """Return zero-valued tensors with the first derivatives of W and of the objective.

    This serves an A that is sparse or a function, and `orthogonal_to`. Their tensors are reachable
    only through closures, so they cannot be passed to `attach`.
    """
    invalid, carry = problem.shaped_invalid, tracked.carry
    response = StoredResponse(problem, W)
    W = located(response.locate, W)
    B = (tracked.B if invalid is None else zero_non_finite(tracked.B)).to(W.dtype)

    def product(X: Tensor, is_held: bool) -> Tensor:
        if tracked.A is not None:
            dense = quadratic.dense_product(tracked.A, invalid)
            return dense(problem.shaped(X), is_held).reshape(X.shape)
        image = problem.A.hermitian_times(X)
        if tracked.product is None:
            return image
        return image + zero_valued(tracked.product(X.to(problem.B.dtype)))

    value, G, turn = quadratic.evaluated(product, B, W)
    move = 0 * W
    if carry is not None:
        # W is found in the complement as it is now, and then carried along as C moves.
        move, turned = carry(W, G.detach())
        value = value - 2 * inner(W, turned)
        G = G - turned + hermitian_product(problem.A, move)
        turn = turn - move.mH @ B.detach()
    change, value = implicit.changes(Point(W, response), lambda *_: (value, G, turn), 1)
    guard = limit(1, _FIRST_ORDER_ONLY, G)
    zeros = (problem.shaped(X + guard) for X in (change + move, value.view(-1)))
    return quadratic.without(invalid, *zeros)
