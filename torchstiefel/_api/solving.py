"""A call of `solve_qpsm` that runs at once: solve, report, and attach derivatives."""

from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torchstiefel._api.accept import Tracked, accept
from torchstiefel._api.report import report
from torchstiefel._api.result import Result, differentiable, with_differentiable
from torchstiefel._autodiff import implicit, quadratic
from torchstiefel._autodiff.attach import added, attach, limit
from torchstiefel._autodiff.implicit import Point, located, zero_valued
from torchstiefel._autodiff.product import hermitian_product
from torchstiefel._autodiff.response import Remembered
from torchstiefel._inputs.arrays import device_of
from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._inputs.shapes import check_rotatable
from torchstiefel._linalg.algebra import inner
from torchstiefel._linalg.precision import full_precision
from torchstiefel._manifold.problem import Problem
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.solve import solve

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
        solution = solve(problem, options)
        result = report(problem, options, solution, solution.objective)
        if tracked is None:
            return result
        W, values = solution.W, differentiable(result)
        if tracked.product is None and tracked.carry is None:
            return with_differentiable(result, _in_matrices(problem, tracked, W, values))
        return with_differentiable(result, added(values, _to_first_order(problem, tracked, W)))


def _in_matrices(problem: Problem, tracked: Tracked, W: Tensor, values: list[Tensor]) -> Any:
    """For derivatives in B and in a dense A."""
    response, invalid = Remembered(problem, W), problem.shaped_invalid

    def constant(X: Tensor, _: bool) -> Tensor:
        return problem.shaped(hermitian_product(problem.A, X.reshape(W.shape)))

    def changes(order: int, B: Tensor, A: Tensor | None = None) -> list[Tensor]:
        product = constant if A is None else quadratic.dense_product(A, invalid)
        at = located(response.locate, problem.shaped(W))
        return quadratic.changes(Point(at, response), invalid, order, product, problem.shaped(B))

    data = [tracked.B] if tracked.A is None else [tracked.B, tracked.A]
    quick = partial(quadratic.gradients, response, W.to(problem.B.dtype))
    return attach(values, changes, data, quick if invalid is None else None)


def _to_first_order(problem: Problem, tracked: Tracked, W: Tensor) -> list[Tensor]:
    """The changes, where the data is known only through what closes over it."""
    invalid, carry = problem.shaped_invalid, tracked.carry
    response = Remembered(problem, W)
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
