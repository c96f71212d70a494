"""The exact local minimum near a converged W, at which certificates and derivatives are computed.

The test for optimality and the implicit function theorem both assume a stationary point, but a
descent stops at a tolerance, and its W may have been rounded to single precision. `Minimum`
therefore refines W first. It then solves the linear system in the Hessian that implicit
differentiation needs.

Both jobs go to Newton's method (newton.py) first. Items whose Hessian is singular or nearly so fall
back on irregular.py.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchstiefel._backends.interface import IRREGULAR, PROVEN, Polishing
from torchstiefel._inputs.shapes import name_item
from torchstiefel._inputs.warn import warn
from torchstiefel._linalg.algebra import diagonal, indices, inner, largest_entry, norm, pieces
from torchstiefel._linalg.precision import epsilon
from torchstiefel._manifold import graded
from torchstiefel._manifold.certificate import SAME_BASIN, is_proven_at
from torchstiefel._manifold.cone import outward
from torchstiefel._manifold.hessian import entries_per_item
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import ConvergenceWarning
from torchstiefel._manifold.stiefel import retract
from torchstiefel._solvers import irregular
from torchstiefel._solvers.newton import (
    NEWTON_MARGIN,
    Newton,
    for_derivatives,
    last_resort,
    tangent_of,
    to_rounding,
)

# The limit on Newton steps in a free scale. The search has already found the scale to within `tol`,
# so one or two are needed.
_SCALE_STEPS = 4


class Minimum:
    """The local minima of a problem without a basis or a constraint, as `W` in the widest type.

    Where no minimum is found near the given W, as after a few fixed steps, W stays where it was.
    """

    def __init__(self, problem: Problem, W: Tensor) -> None:
        self.problem, self.W = problem, W.to(problem.A.widest(problem.B))
        self._newton = Newton(problem)
        if (is_void := norm(self.W) == 0).any():  # a traced call has zeros for its invalid items
            self.W = self.W + is_void * torch.eye(*W.shape[1:], dtype=W.dtype, device=W.device)

    def polish(self, plan: Polishing) -> Tensor:
        """Move W to the minimum, and return flags for the items that are proven global.

        The flags can be set only if the plan asks for tests.
        """
        given, found = self.W, self._newton.polish(self.W, plan)
        W, is_proven = found.W, found.outcome == PROVEN
        for index in self._pieces(found.outcome == IRREGULAR):
            part, start = self._newton.scaled.take(index), retract(given[index])
            is_done = graded.is_at_rounding(part, start)
            is_graded = self.problem.graded is not None or bool(graded.is_graded(part).any())
            if not is_done.all():
                later = irregular.polished(next(self._models(index)), start, is_graded)
                start = torch.where(is_done, start, later)
            # The rounding errors of a graded A's large rows stay in those rows, so Newton's method
            # can still gain digits.
            if is_graded:
                start = self._improved(index, start, last_resort(self.problem))
            W[index] = start
            if plan.tests:
                is_proven[index] = is_proven_at(part, start)
        if plan.tests and len(index := indices(found.outcome == PROVEN)):
            # Newton's test forgives the rounding of B, which alone may hide a better minimum.
            part = self._newton.scaled.take(index)
            if len(hidden := indices(graded.is_dwarfed(part))):
                is_proven[index[hidden]] = is_proven_at(part.take(hidden), W[index[hidden]])
        is_near = norm(W - given) <= SAME_BASIN * W.shape[-1] ** 0.5
        self.W = W if is_near.all() else torch.where(is_near, W, retract(given))
        return is_proven & is_near.view(-1)

    def polish_with_scale(self) -> Tensor:
        """Minimise over the multiples tW (see _manifold/cone.py), and return the factor t.

        W is updated, and the problem's B is replaced by B/t.
        """
        growth = torch.ones_like(norm(self.W))
        for _ in range(_SCALE_STEPS):
            self.polish(for_derivatives(self.problem))
            D, slope, compliance = self._along_scale()
            step = -slope * compliance
            length = step.abs() * norm(D)
            step = torch.where(length <= SAME_BASIN, step, 0.0)
            self.W, growth = retract(self.W + step * D), growth * (1 + step)
            self.problem = replace(self.problem, B=self.problem.B / (1 + step))
            self._newton = Newton(self.problem)
            if not (length[step != 0] > NEWTON_MARGIN * self.problem.accuracy).any():
                break
        self.polish(to_rounding(self.problem))
        return growth

    def solve(self, g: Tensor, has_free_scale: bool = False) -> Tensor:
        """Apply the inverse of half the Hessian to g = (Z; Y), and return (K; Ω).

        _manifold/reduced_hessian.py explains the two parts. Y must equal WᴴZ up to its Hermitian
        part and rounding. Where the Hessian is irregular, a pseudo-inverse is applied to Z alone, K
        holds the whole tangent vector, and Ω = 0. With `has_free_scale`, the Hessian also covers
        the direction in which the scale changes.
        """
        v, failures = self._solve(g)
        if failures.any():
            warn(
                f"the derivatives of the problem{name_item(failures, self.problem.batch)} did not "
                "converge: W is a saddle, or rounding hides its curvature. Allow restarts, or "
                "rescale the data",
                ConvergenceWarning,
            )
        if has_free_scale:
            m, (D, _, compliance) = self.W.shape[1], self._along_scale()
            v[:, :m] += inner(D, g[:, :m].to(D.dtype)) * compliance * D
        return v

    def _solve(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """Solve on the tangent space alone, and also return flags for the items that failed."""
        m, g = self.W.shape[1], g.to(self.W.dtype)
        v, left = self._newton.solve(self.W, g)
        if left.any():
            size = largest_entry(g)
            v = torch.where(left.view_as(size), 0 * size, v)  # NaN stays NaN
            left = left & ((size > 0) & size.isfinite()).view(-1)
        for index in self._pieces(left):
            part, W = self._newton.scaled.take(index), self._at_rounding(index)
            given, is_regular = self.problem.take(index), torch.zeros_like(left[index, None, None])
            if self.problem.blur:
                # `Newton.solve` rejects a curvature that the rounding of the input could have
                # caused. Solve again with the input taken as exact. That answer is used if the
                # pseudo-inverse fails, or if A or B is graded or A is far below B, as the rounding
                # of the large entries then need not reach the small ones.
                as_given = Newton(replace(given, rounding=0.0))
                v[index], is_left = as_given.solve(W, g[index])
                is_regular = ~is_left.view_as(is_regular)
                v[index] = torch.where(is_regular, v[index], 0.0)
            is_uneven = graded.GRADED_RATIO * largest_entry(part.column_norms) < part.b_norm
            is_uneven |= graded.has_small_rows(part, given.rounding)
            is_solved = is_regular & is_uneven
            # The pseudo-inverse exposes the turns to the rounding of A. If B is small beside an A
            # that is not graded, it should serve only a Hessian that may really be singular.
            is_faint = graded.GRADED_RATIO * part.b_norm < part.gradient_scale
            is_faint &= ~graded.is_graded(part)
            if part.operator.entries is not None and is_faint.any():
                found, is_left = Newton(given).solve(W, g[index], is_last_resort=True)
                is_isolated = is_faint & ~is_left.view_as(is_faint)
                v[index], is_solved = found.where(is_isolated, v[index]), is_solved | is_isolated
            for model in () if is_solved.all() else self._models(index):
                found, converged = irregular.pseudo_inverse(model, W, g[index, :m], given)
                found = torch.cat([found, torch.zeros_like(g[index, m:])], dim=1)
                v[index] = torch.where(is_solved | is_regular & ~converged, v[index], found)
                if (is_solved := is_solved | converged).all():
                    break
            # No accuracy is promised for a W that is far from stationary, as after a few fixed
            # steps, so a failure there is not reported.
            is_near = graded.is_at_rounding(part, W, self.problem.accuracy)
            left[index] = (~is_solved & ~is_regular & is_near).view(-1)
        return v, left

    def _at_rounding(self, index: Tensor) -> Tensor:
        """These items of W, refined as far as rounding allows if A is dense.

        A curvature that is smaller than the residual could not be told from zero.
        """
        W, part = self.W[index], self._newton.scaled.take(index)
        if self.problem.A.entries is None or graded.is_at_rounding(part, W).all():
            return W
        return self._improved(index, W, to_rounding(self.problem))

    def _improved(self, index: Tensor, W: Tensor, plan: Polishing) -> Tensor:
        """The W of these items after Newton's method, or unchanged where that fails."""
        found = Newton(self.problem.take(index)).polish(W, plan)
        return torch.where((found.outcome != IRREGULAR)[:, None, None], found.W, W)

    def _along_scale(self) -> tuple[Tensor, Tensor, Tensor]:
        """The direction D in which the scale grows, and the slope and 1/curvature along it.

        D is conjugate to the tangent space with respect to the Hessian, so Newton's equation for
        the scale decouples from that for W. The last result is 0 where D is flat.
        """
        problem, W = self.problem, self.W
        D, multiplier, image, rounding = outward(problem.A, problem.B, W)
        D = D - tangent_of(W, self._solve(torch.cat([image, W.mH @ image], dim=1))[0])
        curvature = inner(D, problem.A @ D - D @ multiplier)
        flat = epsilon(W.dtype) * inner(W, problem.B)
        if problem.graded is not None:
            flat = flat.masked_fill(problem.graded.view_as(flat), 0)
        slope = diagonal(multiplier).sum(1, keepdim=True)
        slope = slope * (slope.abs() > rounding)
        return D, slope, torch.where(curvature > flat, curvature.reciprocal(), 0.0)

    def _pieces(self, flags: Tensor) -> tuple[Tensor, ...]:
        return pieces(indices(flags), entries_per_item(self.problem.A, self.problem.B))

    def _models(self, index: Tensor) -> Iterator[ScaledProblem]:
        """Yield these items' scaled problem with each available preconditioner, then with none."""
        part = self._newton.scaled.take(index)
        yield from map(part.with_inverse, self._newton.preconditioners(index, self.W[index]))
        yield part
