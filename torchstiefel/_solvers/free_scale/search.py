"""The search over a free scale s, to minimise s²·tr(WᴴAW) − 2s·Re tr(WᴴB).

Each probe solves the problem (A, B/s) at one value of s. The search has four phases:

1. It descends in s, by safeguarded interpolation of Newton's step (steps.py).
2. As there can be several minima, it probes every range of s that the bounds of profile.py do not
   rule out, and descends from the probes that could lead to a lower value.
3. Every probe starts from the best W so far, so all of them may share a poor local minimum in W.
   One more solve, from a fresh start at the best scale, checks for that.
4. Newton's method refines W and s together.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import indices, inner
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import Solution, Status
from torchstiefel._polar.choice import polar
from torchstiefel._solvers.free_scale import steps
from torchstiefel._solvers.free_scale.profile import Probe, Profile
from torchstiefel._solvers.minimum import Minimum
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.search import Resumed, search
from torchstiefel._solvers.verification import verified

# The limit on solves. It is enough to probe the twelve orders of magnitude in s that rounding
# allows, and to descend from a few of those probes.
_MOST_SOLVES = 300
# A fresh start has found a different minimum only if it lowers the excess by this fraction. A
# smaller difference could be the error of the solves.
_CLEARLY = 1e-8


def search_with_scale(problem: Problem, options: Options) -> Solution:
    """Solve finite problems without a basis. A must be a Gram matrix, and diagonal if dense."""
    B = problem.B
    profile, along_b = Profile.of(problem.A, B), polar(B)
    first = torch.cat([profile.refit(along_b), inner(along_b, B)[..., 0]], 1)
    is_zero = ~(first[:, :1] > 0)  # B = 0, so s = 0 is best, with any W
    W, is_exact = profile.start(along_b)
    if problem.init is not None:
        is_exact = is_exact & (options.restarts != 0)
        W = torch.where(is_exact[..., None], W, polar(problem.init))
    scale = profile.refit(W)
    scale = torch.where(scale > 0, scale, first[:, :1]).masked_fill(is_zero, 1)

    state = _Search(problem, options, profile, first, W, scale)
    state.descend(torch.arange(len(B), device=B.device), is_zero | is_exact)
    if options.restarts != 0:
        state.start_afresh()
    if options.accuracy(problem.precision):
        state.verify(~(is_zero | is_exact)[:, 0])
    return state.solution._replace(
        scale=state.scale.masked_fill(is_zero, 0)[:, 0],
        residual=torch.maximum(state.solution.residual, state.residual),
        history=_history(state.trail, state.scale) if options.history else None,
    )


class _Search:
    """The best solution of each item so far, with its scale and the residual of that scale."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        profile: Profile,
        first: Tensor,
        W: Tensor,
        scale: Tensor,
    ) -> None:
        self._problem, self._options, self._profile, self._first = problem, options, profile, first
        self._tol = options.tolerance(problem.precision)
        items = torch.arange(len(W), device=W.device)
        # For the history: the step count and the objective, at the start and after each solve.
        self.trail = [(0 * items, _value(profile, W, scale))] if options.history else []
        self.solution = _solve_at(problem, options, items, scale, W, None)._replace(
            is_settled=False
        )
        self.scale, self.residual = scale, torch.zeros_like(scale[:, 0])
        self._is_final = torch.zeros_like(items, dtype=torch.bool)
        self._is_stationary = torch.ones_like(self._is_final)
        self._note()

    def descend(self, items: Tensor, is_known: Tensor) -> None:
        """Descend and explore in s from the items' present solutions, except where s `is_known`."""
        profile, options, tol = self._profile.take(items), self._options, self._tol
        probes = best = profile.probe(self.solution.W[items], self.scale[items], tol)
        for solves in range(1, _MOST_SOLVES + 1):
            is_final = is_known | best.is_proven
            self.residual[items] = best.residual.masked_fill(is_known, 0)[:, 0]
            self._is_final[items], self._is_stationary[items] = (
                is_final[:, 0],
                best.is_stationary[:, 0],
            )
            parent, scale = steps.descent(probes, best, tol)
            if (
                profile.values is not None
                and options.restarts != 0
                and (idle := scale.isnan()).any()
            ):
                beyond = steps.exploration(profile, probes, best, self._first[items])
                parent, scale = parent.masked_fill(idle, -1), torch.where(idle, beyond, scale)
            going, is_spent = (scale.isfinite() & ~is_final)[:, 0], self._is_spent(items)
            is_spent |= solves == _MOST_SOLVES
            self.solution.status[items[going & is_spent & best.is_open[:, 0]]] = int(
                Status.MAX_ITER
            )
            kept = indices(going & ~is_spent)
            if not len(kept):
                return
            items, scale, parent, is_known = items[kept], scale[kept], parent[kept], is_known[kept]
            profile, probes, best = profile.take(kept), probes.take(kept), best.take(kept)

            is_searched = steps.is_near(scale, best.scale, steps.SAME_BASIN_WITHIN)
            trial = self._solve(items, scale, self.solution.W[items], is_searched)
            probe = profile.probe(trial.W, scale, tol)
            probes, better = steps.with_probe(probes, probe, parent), steps.is_better(probe, best)
            best = Probe(*(torch.where(better, *pair) for pair in zip(probe, best, strict=True)))
            self.scale[items] = best.scale
            self._adopt(items, trial, better[:, 0])

    def start_afresh(self) -> None:
        """Solve again at the best scale from the default start, unless that scale is proven best.

        The descent in s is repeated if this finds a better W. It is also repeated if it had ended
        at a scale that is not stationary, as happens where probes in two different basins meet.
        """
        items = indices(~self._is_final)
        items = items[~self._is_spent(items)]
        if not len(items):
            return
        scale, profile = self.scale[items], self._profile.take(items)
        trial = self._solve(items, scale, None, torch.zeros_like(scale, dtype=torch.bool))
        now, before = (profile.excess(W, scale) for W in (trial.W, self.solution.W[items]))
        better = (before - now > _CLEARLY * before.abs())[:, 0]
        self._adopt(items, trial, better)
        items = items[better | ~self._is_stationary[items]]
        if len(items):
            self.descend(items, self._is_final[items, None])

    def verify(self, wanted: Tensor) -> None:
        """Verify W at its fixed scale, and then refine W and s together for the `wanted` items."""
        problem = replace(self._problem, B=self._problem.B / self.scale[..., None], init=None)
        self.solution = verified(problem, replace(self._options, history=False), self.solution)
        items = indices(wanted & (self.solution.status == Status.CONVERGED))
        if len(items):
            minimum = Minimum(problem.take(items), self.solution.W[items])
            self.scale[items] *= minimum.polish_with_scale()[:, 0]
            W, part = minimum.W, minimum.problem
            self.solution.W[items] = W
            value = inner(W, part.A @ W - 2 * part.B).view(-1)
            self.solution.value[items] = value - self.solution.offset[items]
        self._note()

    def _is_spent(self, items: Tensor) -> Tensor:
        """Whether each item has used up `max_iter`, which bounds all its solves together."""
        most = self._options.max_iter
        return self.solution.iterations[items] >= (math.inf if most is None else most)

    def _solve(
        self, items: Tensor, scale: Tensor, W: Tensor | None, is_searched: Tensor
    ) -> Solution:
        """Solve these items at `scale` from W. The result counts only the steps of this solve."""
        resumed = Resumed(self.solution.iterations[items], is_searched[:, 0])
        trial = _solve_at(self._problem, self._options, items, scale, W, resumed)
        return trial._replace(iterations=trial.iterations - resumed.steps)

    def _adopt(self, items: Tensor, trial: Solution, better: Tensor) -> None:
        """Count the steps of `trial`, and take its answer where it is `better`."""
        self.solution = self.solution.continued(items, trial, better)
        self._note()

    def _note(self) -> None:
        """Record the present step count and objective, if a history is wanted."""
        if self._options.history:
            value = self.solution.objective * self.scale[:, 0].square()
            self.trail.append((self.solution.iterations.clone(), value))


def _solve_at(
    problem: Problem,
    options: Options,
    items: Tensor,
    scale: Tensor,
    W: Tensor | None,
    resumed: Resumed | None,
) -> Solution:
    part = problem.take(items)
    part = replace(part, B=part.B / scale[..., None], init=W)
    return search(part, replace(options, history=False), resumed)


def _value(profile: Profile, W: Tensor, scale: Tensor) -> Tensor:
    Z = W * scale[..., None]
    return inner(Z, profile.A @ Z - 2 * profile.B).view(-1)


def _history(trail: list[tuple[Tensor, Tensor]], scale: Tensor) -> Tensor:
    """For each step, the best objective among the solves that had ended by then.

    The values are divided by the square of the final scale, to match the problem (A, B/scale).
    """
    ends, values = (torch.stack(parts, 1) for parts in zip(*trail, strict=True))
    steps = torch.arange(int(ends.max()) + 1, device=ends.device).to(ends.dtype)
    solves = torch.searchsorted(ends, steps.expand(len(ends), -1).contiguous(), right=True)
    return values.gather(1, solves - 1) / scale.square()
