"""Run the tests for global optimality, and build a `Certificate` in the caller's units and shapes.

The first test, in _manifold/certificate.py, bounds f(W) − f* by means of one eigenvalue. Items that
pass it only within their own error are refined by Newton's method and tested again. Items that are
still unproven go to the stronger tests in _proofs/, where those apply. docs/proofs.md derives all
three tests.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchstiefel import _backends
from torchstiefel._api.result import Certificate
from torchstiefel._linalg.algebra import indices, inner, largest_entry, norm
from torchstiefel._linalg.precision import ROUNDING, epsilon, is_double, real_dtype
from torchstiefel._linalg.pseudo_random import pseudo_random
from torchstiefel._manifold.certificate import Bound, bound
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import UNDECIDED, UNVERIFIED, VERIFIED
from torchstiefel._polar.choice import polar
from torchstiefel._proofs import stronger
from torchstiefel._solvers.closed_form import nearest
from torchstiefel._solvers.minimum import Minimum
from torchstiefel._solvers.newton import for_verifying
from torchstiefel._solvers.options import THOROUGH, Options

# The relative gap that counts as a proof. It is loose enough for a W at the default `tol` to pass.
_DOUBLE_TOLERANCE, _SINGLE_TOLERANCE = 1e-6, 1e-4


def prove(
    problem: Problem,
    W: Tensor,
    precision: torch.dtype,
    options: Options,
    source: Tensor | None = None,
) -> Certificate:
    """Certify W, (count, m, k), which is feasible to rounding.

    `source`, if given, is the more precise point from which W was rounded.
    """
    count = len(W)
    gap = problem.B.real.new_zeros(count)
    is_global = estimated = torch.zeros_like(gap, dtype=torch.bool)
    if count:
        source = W if source is None else source
        tolerance = _DOUBLE_TOLERANCE if is_double(precision) else _SINGLE_TOLERANCE
        spare = pseudo_random(W.shape[1], 1, problem.B).expand(count, -1, -1)
        reduced, into, back = problem.reduced(source, spare)
        given, source = into(W), into(source)
        if problem.complement is not None:
            whole = ScaledProblem.of(problem.A, problem.B, problem.A.widest(problem.B))
            reduced, noise = _with_margin(reduced, whole, source)
        gap, doubt, estimated = _bound(reduced, given, source, tolerance)
        is_global, undecided = doubt == VERIFIED, indices(problem.masked(doubt == UNDECIDED, False))
        if len(undecided):
            minimum = Minimum(reduced.take(undecided), source[undecided])
            is_global[undecided] = minimum.polish(for_verifying(reduced, tests=True))
        if stronger.applies_to(reduced):
            left = indices(problem.masked(~is_global, False))
            if len(left):
                part = reduced.take(left)
                is_global[left], lower = _stronger(
                    part, given[left], source[left], tolerance, options
                )
                gap[left] = torch.minimum(gap[left], lower)
        if problem.complement is not None:
            rise = _rise(whole, back(given).to(whole.B.dtype), W.to(whole.B.dtype))
            gap = gap + (rise.clamp(min=0) + 4 * W.shape[-1] * noise).view(count)
        gap = gap * problem.unit
    real = real_dtype(problem.dtype)
    gap = problem.masked(gap * (1 + epsilon(real))).to(real)  # so that it rounds up
    return Certificate(*map(problem.shaped, (problem.masked(is_global, False), gap, estimated)))


def _with_margin(reduced: Problem, whole: ScaledProblem, W: Tensor) -> tuple[Problem, Tensor]:
    """Allow for the rounding error δ of restricting A and B to the complement of C.

    Returns the problem to test, and δ. A large part of either outside the complement, or a large
    multiple of I, can make δ significant beside the restricted problem. B is then replaced by
    B − δW. W stays stationary, and a proof shows that f rises by at least δ‖V − W‖² at any feasible
    V. docs/proofs.md says how much of the error that outweighs.
    """
    within = ScaledProblem.of(reduced.A, reduced.B, whole.B.dtype)
    size = (largest_entry(whole.column_norms) + whole.b_norm) * whole.scale + whole.shift.abs()
    noise = ROUNDING * epsilon(whole.B.dtype) * size
    left = (largest_entry(within.column_norms) + within.b_norm) * within.scale
    margin = torch.where(noise > stronger.TIE * left, noise, 0.0)
    return replace(reduced, B=reduced.B - margin * W), noise


def _bound(problem: Problem, W: Tensor, source: Tensor, tolerance: float) -> Bound:
    """Apply the first test to a problem that has no basis and no `orthogonal_to`.

    The results have shape (count,), and the gap is in the problem's own units.
    """
    if problem.has_only_closed_form:
        return _beside_closed_form(problem, W, tolerance)
    A, B, backend = problem.A, problem.B, _backends.for_descent(problem)
    # The kernel reads W in the type of B, which must not round it.
    if backend is not None and torch.promote_types(W.dtype, B.dtype) == B.dtype:
        found = backend.certify(problem, W.to(B.dtype), source.to(B.dtype), tolerance)
        if found is not None:
            return Bound(*found, torch.zeros_like(found[1], dtype=torch.bool))
    scaled = ScaledProblem.of(A, B, A.widest(B))
    exact = polar(source.to(scaled.B.dtype))
    gap, doubt, estimated = bound(scaled, exact, tolerance)
    # The bound is for an exactly feasible point, so add what W's rounding does to f.
    gap = gap * scaled.scale + _rise(scaled, exact, W.to(exact.dtype)).clamp(min=0)
    return Bound(gap.view(-1), doubt.view(-1), estimated.view(-1))


def _stronger(
    problem: Problem, W: Tensor, source: Tensor, tolerance: float, options: Options
) -> tuple[Tensor, Tensor]:
    """Apply the second and third tests, and return `is_global` and the gap, each (count,)."""
    scaled = ScaledProblem.of(problem.A, problem.B, problem.A.widest(problem.B))
    exact = polar(source.to(scaled.B.dtype))
    is_global, gap = stronger.attempt(
        problem, scaled, exact, tolerance, options.certify == THOROUGH, options.progress
    )
    gap = gap * scaled.scale + _rise(scaled, exact, W.to(exact.dtype)).clamp(min=0)
    return is_global, gap.view(-1)


def _beside_closed_form(problem: Problem, W: Tensor, tolerance: float) -> Bound:
    """Bound the gap by f(W) − f* at the known closed-form minimum, plus a rounding allowance."""
    scaled = ScaledProblem.of(problem.A, problem.B, problem.A.widest(problem.B))
    exact = nearest(scaled.B, problem.rotation)
    W, size = W.to(exact.dtype), len(exact[0]) ** 0.5 * norm(scaled.B)
    rounding = ROUNDING * epsilon(exact.dtype) * len(exact[0]) * size
    is_global = 2 * inner(exact - W, scaled.B) <= (tolerance + epsilon(problem.dtype)) * size
    gap = _rise(scaled, exact, W).clamp(min=0) + rounding * scaled.scale
    doubt = torch.where(is_global, VERIFIED, UNVERIFIED).view(-1)
    return Bound(gap.view(-1), doubt, torch.zeros_like(is_global.view(-1)))


def _rise(problem: ScaledProblem, W: Tensor, V: Tensor) -> Tensor:
    """Return f(V) − f(W) in unscaled units, without cancellation. Neither need be feasible."""
    shift = problem.shift * inner(V - W, V + W)
    rounding = epsilon(W.dtype) * W.shape[-1] * ROUNDING * problem.shift.abs()  # of tr(WᴴW) = k
    return problem.rise(W, V) * problem.scale + shift + rounding
