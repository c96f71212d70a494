"""The search over a free scale s: minimise s²·tr(WᴴAW) − 2s·Re tr(WᴴB).

At a fixed s, W solves the problem (A, B/s). The search descends in s by safeguarded interpolation
of Newton's step. There can be several minima, so it then probes every range of s that its bounds do
not rule out, and descends from the probes that promise more. Each solve starts from the best W
so far, so at the end a fresh start checks that W's basin.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchstiefel._backends.polar import polar
from torchstiefel._linalg.algebra import indices, inner
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import Solution, Status
from torchstiefel._solvers import scale_steps as steps
from torchstiefel._solvers.minimum import Minimum
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.scale_profile import Probe, Profile
from torchstiefel._solvers.search import Resumed, search
from torchstiefel._solvers.verification import verified

# Enough to probe the twelve decades that rounding allows, and to descend from a few of them.
_MOST_SOLVES = 300
# An objective that is lower by this share belongs to another minimum.
_CLEARLY = 1e-8


def search_with_scale(problem: Problem, options: Options) -> Solution:
    """For finite problems without a basis, whose A is as `Profile` wants it."""
    B = problem.B
    profile, along_b = Profile.of(problem.A, B), polar(B)
    first = torch.cat([profile.refit(along_b), inner(along_b, B)[..., 0]], 1)
    is_zero = ~(first[:, :1] > 0)  # then s = 0 is best, and any W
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
    """The best solution of each item so far, with its scale and the residual in that."""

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
        # The steps and the value at the start and after each solve.
        self.trail = [(0 * items, _value(profile, W, scale))] if options.history else []
        self.solution = _solve_at(problem, options, items, scale, W, None)._replace(
            is_settled=False
        )
        self.scale, self.residual = scale, torch.zeros_like(scale[:, 0])
        self._is_final = torch.zeros_like(items, dtype=torch.bool)
        self._is_stationary = torch.ones_like(self._is_final)
        self._note()

    def descend(self, items: Tensor, is_known: Tensor) -> None:
        """From the items' present solutions, unless their scale `is_known`."""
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
        """Where that finds a better basin, or probes of two basins have met, descend once more."""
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
        """Make W exact at its scale, and then the two together for the items that are `wanted`."""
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
        most = self._options.max_iter
        return self.solution.iterations[items] >= (math.inf if most is None else most)

    def _solve(
        self, items: Tensor, scale: Tensor, W: Tensor | None, is_searched: Tensor
    ) -> Solution:
        resumed = Resumed(self.solution.iterations[items], is_searched[:, 0])
        trial = _solve_at(self._problem, self._options, items, scale, W, resumed)
        return trial._replace(iterations=trial.iterations - resumed.steps)

    def _adopt(self, items: Tensor, trial: Solution, better: Tensor) -> None:
        self.solution = self.solution.continued(items, trial, better)
        self._note()

    def _note(self) -> None:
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
    """After each step, the best value of the solves that have ended, at the scale of the last."""
    ends, values = (torch.stack(parts, 1) for parts in zip(*trail, strict=True))
    steps = torch.arange(int(ends.max()) + 1, device=ends.device).to(ends.dtype)
    solves = torch.searchsorted(ends, steps.expand(len(ends), -1).contiguous(), right=True)
    return values.gather(1, solves - 1) / scale.square()
