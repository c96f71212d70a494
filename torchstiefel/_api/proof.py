"""The certificate of a problem, in the caller's units and shapes."""

import torch
from torch import Tensor

from torchstiefel import _backends
from torchstiefel._api.result import Certificate
from torchstiefel._backends.polar import polar
from torchstiefel._linalg.algebra import indices, inner, norm
from torchstiefel._linalg.precision import ROUNDING, epsilon, is_double, real_dtype
from torchstiefel._linalg.pseudo_random import pseudo_random
from torchstiefel._manifold.certificate import Bound, bound
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import UNDECIDED, UNVERIFIED, VERIFIED
from torchstiefel._solvers.closed_form import nearest
from torchstiefel._solvers.minimum import Minimum
from torchstiefel._solvers.newton import for_verifying

# The relative gap that counts as a proof. It is loose enough for a W at the default `tol` to pass.
_DOUBLE_TOLERANCE, _SINGLE_TOLERANCE = 1e-6, 1e-4


def prove(
    problem: Problem,
    W: Tensor,
    precision: torch.dtype,
    source: Tensor | None = None,
    doubtful: Tensor | None = None,
) -> Certificate:
    """Certify W, which is feasible to rounding. It was rounded from `source`, if that is given.

    Nothing is proven of the `doubtful` items, whose problem is itself spoilt by rounding.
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
        gap, doubt, estimated = _bound(reduced, given, source, tolerance)
        is_global, undecided = doubt == VERIFIED, indices(problem.masked(doubt == UNDECIDED, False))
        if len(undecided):
            minimum = Minimum(reduced.take(undecided), source[undecided])
            is_global[undecided] = minimum.polish(for_verifying(reduced, tests=True))
        if problem.complement is not None:
            wide = problem.A.widest(problem.B)
            whole = ScaledProblem.of(problem.A, problem.B, wide)
            gap = gap + _rise(whole, back(given).to(wide), W.to(wide)).clamp(min=0).view(count)
        gap = gap * problem.unit
        is_global = is_global if doubtful is None else is_global & ~doubtful
    real = real_dtype(problem.dtype)
    gap = problem.masked(gap * (1 + epsilon(real))).to(real)  # so that it rounds up
    return Certificate(*map(problem.shaped, (problem.masked(is_global, False), gap, estimated)))


def _bound(problem: Problem, W: Tensor, source: Tensor, tolerance: float) -> Bound:
    """For a problem without a basis or a constraint, in its own units, and flat."""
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


def _beside_closed_form(problem: Problem, W: Tensor, tolerance: float) -> Bound:
    """The minimum is known, so the gap is the rise from it, and what rounding may hide."""
    scaled = ScaledProblem.of(problem.A, problem.B, problem.A.widest(problem.B))
    exact = nearest(scaled.B, problem.rotation)
    W, size = W.to(exact.dtype), len(exact[0]) ** 0.5 * norm(scaled.B)
    rounding = ROUNDING * epsilon(exact.dtype) * len(exact[0]) * size
    is_global = 2 * inner(exact - W, scaled.B) <= (tolerance + epsilon(problem.dtype)) * size
    gap = _rise(scaled, exact, W).clamp(min=0) + rounding * scaled.scale
    doubt = torch.where(is_global, VERIFIED, UNVERIFIED).view(-1)
    return Bound(gap.view(-1), doubt, torch.zeros_like(is_global.view(-1)))


def _rise(problem: ScaledProblem, W: Tensor, V: Tensor) -> Tensor:
    """f(V) − f(W) before scaling, in a form that does not cancel. Neither need be feasible."""
    move, total = V - W, V + W
    rise = inner(move, problem.times(total) - 2 * problem.B) * problem.scale
    return rise + problem.shift * inner(move, total)
