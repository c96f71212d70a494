"""The dominant invariant subspace of a Hermitian matrix, by orthogonal iteration.

See Golub and Van Loan, Matrix Computations, chapter 8. The iteration is in
_solvers/orthogonal_iteration.py, and its derivatives are in _autodiff/invariant_subspace.py.
"""

import numbers
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstiefel._api.dispatch import as_batch, outside_graph
from torchstiefel._api.options import check_number, checked_options
from torchstiefel._api.qpsm_input import accept
from torchstiefel._api.report import report
from torchstiefel._api.result import Result, differentiable, with_differentiable
from torchstiefel._autodiff import invariant_subspace
from torchstiefel._autodiff.attach import attach
from torchstiefel._inputs.arrays import as_tensor, device_of, is_dense
from torchstiefel._inputs.shapes import check_matrix
from torchstiefel._inputs.tracking import is_tracked
from torchstiefel._inputs.warn import warn
from torchstiefel._linalg.precision import epsilon, full_precision
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import Solution
from torchstiefel._polar.choice import polar
from torchstiefel._solvers.loop import iterate
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.orthogonal_iteration import OrthogonalIteration
from torchstiefel._solvers.solve import solve
from torchstiefel._solvers.starts import random_start
from torchstiefel._torch_internals import under_torch_func


def orthogonal_iteration(
    A: Any,
    k: int,
    *,
    form: str = "qr",
    init: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    generator: torch.Generator | None = None,
    history: bool = False,
    progress: bool = False,
    check_errors: bool = True,
) -> Result:
    """Repeat W ← normalise(AW) until W spans the k eigenvalues of A of largest magnitude.

    This is section 2 of the paper, and k = 1 is the power method. `objective` is tr(WᴴAW).
    An `init` needs a component along each of those eigenvectors, as a random start has.
    For A's lowest eigenspace, and faster, call `solve_qpsm` with B = 0.

    W and the objective have first and second derivatives in a dense A, at the cost of one
    eigendecomposition. Rotations of W's columns contribute nothing, so these are the true
    derivatives for a loss of the subspace, such as one of WWᴴ. Any other A that needs a gradient
    gets a warning and none. `torch.vmap` maps the call if A and `init` are dense tensors.

    Args:
        A: (*, m, m), in any form that `solve_qpsm` takes. A function needs `init`.
        k: the number of columns, from 1 to m.
        form: "qr" normalises by the QR factorisation, and "polar" by UVᴴ from the SVD.
        init, tol, max_iter, generator, history, progress, check_errors: as in `solve_qpsm`.

    Example:
        >>> orthogonal_iteration(torch.diag(torch.tensor([1.0, 4.0, 2.0])), 2).objective.round()
        tensor(6.)
    """
    if form not in ("qr", "polar"):
        raise ValueError(f"form must be 'qr' or 'polar', not {form!r}")
    check_number("k", k, numbers.Integral)
    options = checked_options(
        tol=tol, max_iter=max_iter, generator=generator,
        history=history, progress=progress, check_errors=check_errors,
    )  # fmt: skip
    return outside_graph(_with_derivatives, A, init, k, form, options)


def _with_derivatives(A: Any, init: Any, k: int, form: str, options: Options) -> Result:
    if not hasattr(A, "shape") and not callable(A):
        A = as_tensor(A, "A")
    result = as_batch(partial(_iterated, k, form, options), A.detach() if is_dense(A) else A, init)
    if not (is_dense(A) and (is_tracked(A) or under_torch_func())):
        return result
    # Copies, as the caller may write to either before backward.
    changes = partial(invariant_subspace.changes, result.W.clone())
    return with_differentiable(result, attach(differentiable(result), changes, [A.clone()]))


def _iterated(k: int, form: str, options: Options, A: Any, init: Any) -> Result:
    def solver(problem: Problem, options: Options) -> Solution:
        B, precision = problem.B, problem.precision
        W = random_start(B, options.generator, 0) if problem.init is None else problem.init
        budget = torch.full((len(B),), options.steps, device=B.device)
        resolution = epsilon(precision) if options.tol is None else None
        iteration = OrthogonalIteration(form, options.tolerance(precision), resolution)
        scaled = ScaledProblem.of(problem.A, B, problem.A.widest(B))
        return iterate(iteration, scaled, polar(W.to(scaled.B.dtype)), budget, options)

    with full_precision(device_of(A, init)), options.progress:
        problem, tracked = accept(A, _zeros(A, k, init), init, raises=options.check_errors)
        if tracked is not None:
            warn(
                "orthogonal_iteration has derivatives only in a dense A, so this one counts as a "
                "constant. Call it under torch.no_grad(), or use solve_qpsm with B = 0, which "
                "has them for the lowest eigenspace of any A",
                UserWarning,
            )
        solution = solve(problem, options, solver)
        return report(problem, options, solution, solution.objective)


def _zeros(A: Any, k: int, init: Any) -> Tensor:
    """Return B = 0 with k columns, which gives the problem its shape."""
    if hasattr(A, "shape"):
        check_matrix(A, "A", "(*, m, m)")
        zeros = torch.zeros(A.shape[-1], 1, dtype=torch.bool, device=device_of(A, init))
    elif init is None:
        raise ValueError("a function has no size, so pass init with shape (*, m, k) for this A")
    else:
        check_matrix(as_tensor(init, "init"), "init", "(*, m, k)")
        zeros = torch.zeros_like(as_tensor(init, "init")[..., :1])
    if k is None or not 1 <= k <= zeros.shape[-2]:
        raise ValueError(f"k must be from 1 to A's size, {zeros.shape[-2]}, but is {k}")
    return zeros.expand(*zeros.shape[:-1], k)
