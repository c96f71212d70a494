"""The quadratic problem on the Stiefel manifold, and its certificate."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstiefel._api.dispatch import as_batch, at_once, dispatch, outside_graph
from torchstiefel._api.operators import QPSM
from torchstiefel._api.options import checked_options
from torchstiefel._api.proof import prove
from torchstiefel._api.qpsm_input import accept
from torchstiefel._api.result import Certificate, Result
from torchstiefel._api.run_qpsm import solve_problem
from torchstiefel._inputs.arrays import as_tensor, device_of
from torchstiefel._inputs.flags import check_flag
from torchstiefel._inputs.labels import check_rows
from torchstiefel._inputs.shapes import common_batch, name_item
from torchstiefel._linalg.algebra import identity, largest_entry
from torchstiefel._linalg.precision import epsilon, full_precision, working_dtype
from torchstiefel._solvers.options import THOROUGH, Options


def solve_qpsm(
    A: Any,
    B: Any,
    *,
    rotation: bool = False,
    orthogonal_to: Any = None,
    preconditioner: Any = None,
    method: str = "auto",
    init: Any = None,
    alpha: float | Tensor | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    restarts: int | None = None,
    generator: torch.Generator | None = None,
    history: bool = False,
    progress: bool = False,
    check_errors: bool = True,
    tau: float | None = None,
    certify: bool | str = False,
) -> Result:
    """Minimise tr(WᴴAW) − 2 Re tr(WᴴB) over m×k matrices with WᴴW = I.

    This is the quadratic problem on the Stiefel manifold (QPSM) of Nie, Zhang and Li (2017),
    doi 10.1007/s11432-016-9021-9.

    W and the objective have first and second derivatives with respect to A and B. Where the
    minimiser is not isolated, the directions in which it is free contribute nothing. With dense
    tensors the call is one operator to `torch.compile`, `torch.export` and `torch.vmap`.

    Args:
        A: (*, m, m), of which the Hermitian part is used. Also a sparse matrix, a SciPy
            LinearOperator, or a Hermitian function W ↦ AW, which is called with B's shape.
        B: (*, m, k) with k ≤ m. Batch dimensions broadcast.
        rotation: require det W = +1. W must be real and square, and is then in closed form.
        orthogonal_to: C, (*, m, c), for the further constraint CᴴW = 0. Its columns need not be
            orthonormal or independent, but all items must have one rank. It has derivatives too.
        preconditioner: a function R ↦ about (A − σI)⁻¹R for a σ just below A's spectrum, called as
            a function A is. It changes only the speed of "auto" and of the derivatives.
        method: "auto" for Riemannian conjugate gradients, a subspace method or a trust region for
            slow items, and restarts; or "gpi" for the generalized power iteration, the paper's
            Algorithm 1.
        init: (*, m, k), where to start. It is first made orthonormal.
        alpha: Algorithm 1's α, a number or one per item. One below A's largest eigenvalue
            raises. "auto" chooses its own steps, and only checks it.
        tol: the bound on the relative residual: 1e-8 in double precision and 1e-5 below.
            Unless it is looser, a converged W is also made accurate to 1e-6, or to 1e-3.
            With 0, a `max_iter` and no restarts, exactly that many steps are taken.
        max_iter: the most steps for each item, restarts included. None allows 10,000 a descent.
        restarts: how often an item not proven optimal is tried again. 0 is a local solve.
            None lets the method choose, and "gpi" chooses 0.
        generator: the source of random starts. Without it they are the same in every call.
        history: record the objective after each step.
        progress: show a progress bar.
        check_errors: raise for an item with NaN or infinity. If False, mark it in `status`.
        tau: for "gpi", also stop when a step lowers the objective by at most this.
        certify: add the `certificate` of W to the result. "thorough" searches for a proof where the
            tests in closed form leave one wanting, which takes milliseconds to seconds an item.

    Example:
        >>> A = torch.diag(torch.tensor([0.0, 2.0]))
        >>> solve_qpsm(A, torch.tensor([[0.5], [0.0]])).objective
        tensor(-1.)
    """
    options = checked_options(
        method=method, init=init, alpha=alpha, tol=tol, max_iter=max_iter, restarts=restarts,
        generator=generator, history=history, progress=progress, check_errors=check_errors,
        tau=tau, certify=certify,
    )  # fmt: skip
    rotation = check_flag("rotation", rotation)
    if orthogonal_to is None and preconditioner is None:
        return dispatch(QPSM, A, B, None, rotation, False, options)
    return at_once(solve_problem, options, A, B, rotation, options, orthogonal_to, preconditioner)


def certify(
    A: Any, B: Any, W: Any, *, orthogonal_to: Any = None, thorough: bool = False
) -> Certificate:
    """Bound how far a feasible W, from any solver, is from the global minimum of `solve_qpsm`.

    `gap` bounds f(W) − f* at every feasible W, stationary or not. `is_global` is true where the
    bound proves W optimal to a relative tolerance of 1e-6, or 1e-4 below double precision.
    False means "not proven". docs/proofs.md has the derivation and the exact tolerance.
    The certificate has no derivatives. `torch.vmap` maps the call if its input is dense tensors.

    Args:
        A: (*, m, m), in any form that `solve_qpsm` takes.
        B: (*, m, k).
        W: (*, m, k). Columns that are not orthonormal to rounding raise ValueError.
        orthogonal_to: (*, m, c), as in `solve_qpsm`. A W that violates it raises ValueError.
        thorough: as `certify="thorough"` in `solve_qpsm`. It serves real, dense problems.

    Example:
        >>> A, B = torch.diag(torch.tensor([0.0, 2.0])), torch.tensor([[0.5], [0.0]])
        >>> certify(A, B, torch.tensor([[[1.0], [0.0]], [[-1.0], [0.0]]])).is_global
        tensor([ True, False])
    """
    level = THOROUGH if check_flag("thorough", thorough) else True
    return outside_graph(_mapped_certificate, level, B, A, W, orthogonal_to)


def _mapped_certificate(level: bool | str, *matrices: Any) -> Certificate:
    return as_batch(partial(_certificate, Options(certify=level)), *matrices)


def _certificate(options: Options, B: Any, A: Any, W: Any, orthogonal_to: Any) -> Certificate:
    """B comes first, so that it is B that vmap expands, and a shared A stays shared."""
    with full_precision(device_of(A, B)), torch.no_grad():
        check_rows(B=B, W=W)
        given, targets = as_tensor(W, "W"), as_tensor(B, "B")
        if given.ndim > 2 and targets.ndim >= 2:  # several answers to one problem
            batch = common_batch(B=tuple(targets.shape[:-2]), W=tuple(given.shape[:-2]))
            if batch != targets.shape[:-2]:
                targets = targets if isinstance(B, Tensor) else targets.to(device_of(A, B))
                B = targets.expand(*batch, -1, -1)
        problem, _ = accept(A, B, orthogonal_to=orthogonal_to)
        point = problem.point(W, "W")
        is_rounded = given.is_floating_point() or given.is_complex()
        coarsest = max(problem.dtype, given.dtype if is_rounded else problem.dtype, key=epsilon)
        defect = largest_entry(point.mH @ point - identity(point.shape[-1], point)).view(-1)
        limit = max(epsilon(working_dtype(coarsest)) ** 0.5, 4 * epsilon(coarsest))
        infeasible = ~(defect <= limit)
        if infeasible.any():
            raise ValueError(
                f"W{name_item(infeasible, problem.batch)} is not feasible: WᴴW differs from I by "
                f"{float(defect[infeasible][0]):.1e}. Pass project(W), the nearest feasible matrix"
            )
        if problem.complement is not None:
            U = problem.complement.excluded
            leak = largest_entry(U.mH @ point.to(U.dtype)).view(-1)
            if (leak > limit).any():
                raise ValueError(
                    f"W{name_item(leak > limit, problem.batch)} is not feasible: it has a part "
                    f"of {float(leak.max()):.1e} along orthogonal_to. Remove that, then project it"
                )
        return prove(problem, point, coarsest, options)
