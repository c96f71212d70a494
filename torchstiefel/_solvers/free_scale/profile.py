"""The profile of a fit with a free scale: the least squared error as a function of the scale s.

Let Z = A⁺B be the unconstrained least-squares solution, called the free fit. The squared error of
sW exceeds that of Z by the "excess"

    e(s) = tr((sW − Z)ᴴA(sW − Z)),

where W solves the problem (A, B/s). Its derivative is 2s·tr(Λ). A stationary scale is the global
minimum if Λ ⪯ λmin(A)·I. Otherwise `Profile.unexplored` bounds e between the scales that have been
probed, by the facts listed in docs/alignment.md.

A is a Gram matrix. If it is dense it must be diagonal, so that its eigenvalues are at hand.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import diagonal, identity, inner, norm, ratio
from torchstiefel._manifold.cone import outward
from torchstiefel._manifold.stiefel import spread
from torchstiefel._operators import Operator
from torchstiefel._polar.choice import polar

# The curvature in Newton's step for s is at least this fraction of its value without the term in Λ,
# which could otherwise make it tiny or negative.
_LEAST_CURVATURE = 0.1
# If σ_min/σ_max of the free fit exceeds this, its polar factor is near the answer and is taken as
# the start. Its objective may still be poor, as orthonormalising moves the rows in which A is huge.
_NEARLY_FEASIBLE = 0.5


class Probe(NamedTuple):
    """The results of solves at fixed scales. Each field has shape (count, number of probes)."""

    scale: Tensor
    excess: Tensor  # the squared error, less that of a fit without any constraint
    slope: Tensor  # of the excess in log s
    step: Tensor  # Newton's step for s, as a fraction of s
    refit: Tensor  # the best scale for this probe's W
    residual: Tensor  # the slope, relative to the terms from which it is computed
    is_stationary: Tensor
    is_proven: Tensor  # whether no other scale can do better
    is_open: Tensor  # whether a descent in s has yet to continue from this probe

    def joined(self, later: Probe) -> Probe:
        return Probe(*(torch.cat(pair, dim=1) for pair in zip(self, later, strict=True)))

    def take(self, index: Tensor) -> Probe:
        return Probe(*(field[index] for field in self))

    def at(self, columns: Tensor) -> Probe:
        return Probe(*(field.gather(1, columns) for field in self))


@dataclass(frozen=True, eq=False)
class Profile:
    """A batch of problems with a free scale.

    If A is not dense, its eigenvalues are unknown. `values` and `free` are then None, and no range
    of s can be ruled out.
    """

    A: Operator
    B: Tensor
    values: Tensor | None  # the eigenvalues of A, which are its diagonal
    free: Tensor | None  # the Z of least norm that minimises ‖XZ − Y‖

    @staticmethod
    def of(A: Operator, B: Tensor) -> Profile:
        if A.entries is None:
            return Profile(A, B, None, None)
        values = A.diagonal(B).expand(len(B), -1, -1)
        return Profile(A, B, values, torch.where(values > 0, B / values, 0.0))

    def take(self, index: Tensor) -> Profile:
        if len(index) == len(self.B):
            return self
        known = (None if part is None else part[index] for part in (self.values, self.free))
        return Profile(self.A.take(index), self.B[index], *known)

    def refit(self, W: Tensor) -> Tensor:
        """The best scale for a fixed W, which is Re tr(WᴴB) / tr(WᴴAW)."""
        return ratio(inner(W, self.B), inner(W, self.A @ W))[..., 0]

    def excess(self, W: Tensor, scale: Tensor) -> Tensor:
        """The excess of scale·W. Without A's eigenvalues, it is known only up to a constant."""
        Z = W * scale[..., None]
        if self.free is None:
            return inner(Z, self.A @ Z - 2 * self.B)[..., 0]
        return inner(Z - self.free, self.A @ (Z - self.free))[..., 0]

    def start(self, along_b: Tensor) -> tuple[Tensor, Tensor]:
        """Return a starting W, and flags for the items for which it is already the solution.

        The start is the better of `along_b`, which is B's polar factor, and the polar factor of the
        free fit. If A has at least k − 1 null directions, components along them can complete the
        free fit to a multiple of a feasible point at no cost, which solves the problem. The least
        scale for which that is possible is the largest singular value of the free fit.
        """
        count, _, k = self.B.shape
        if self.values is None or self.free is None:
            return along_b, along_b.new_zeros(count, 1, dtype=torch.bool)
        lowest, rows = self.values.topk(k - 1, dim=1, largest=False)
        is_exact = (lowest == 0).all(1, keepdim=True)
        squares, axes = factorisations.eigh(self.free.mH @ self.free)
        room = (squares[:, -1:] - squares[:, :-1]).sqrt()[..., None] * axes.mH[:, :-1]
        W = polar(self.free.scatter_add(1, rows.expand(-1, -1, k), room * is_exact))
        mine, other = (self.excess(X, self.refit(X))[..., None] for X in (W, along_b))
        is_near = (squares[:, :1] > _NEARLY_FEASIBLE**2 * squares[:, -1:])[..., None]
        return torch.where(is_exact | is_near | (mine < other), W, along_b), is_exact[..., 0]

    def probe(self, W: Tensor, scale: Tensor, tol: float) -> Probe:
        """Evaluate the profile and its derivatives at `scale`, given the solution W there."""
        k, B = W.shape[-1], self.B / scale[..., None]
        D, multiplier, image, rounding = outward(self.A, B, W)
        trace, width = diagonal(multiplier).sum(1, keepdim=True), math.sqrt(k) * spread(multiplier)
        curvature = inner(D, image)
        curvature = torch.maximum(
            curvature, _LEAST_CURVATURE * (curvature + inner(D, D @ multiplier))
        )
        # The curvature here can be far larger than it is a little further on, so the test for
        # stationarity uses the lower estimate k·λmin(A) where that is known.
        floor = curvature if self.values is None else k * self.values.amin(1, keepdim=True)
        is_stationary = (trace.abs() <= tol * (floor + width) + rounding)[..., 0]
        is_proven = torch.zeros_like(is_stationary)
        if self.values is not None:
            margin = (floor / k + rounding) * identity(k, W) - multiplier
            is_proven = is_stationary & (factorisations.cholesky_ex(margin).info == 0)[:, None]
        return Probe(
            scale=scale,
            excess=self.excess(W, scale),
            slope=2 * scale.square() * trace[..., 0],
            step=-ratio(trace, curvature)[..., 0],
            refit=self.refit(W),
            residual=ratio(trace.abs(), inner(W, B).abs() + curvature + width)[..., 0],
            is_stationary=is_stationary,
            is_proven=is_proven,
            is_open=~is_stationary,
        )

    def unexplored(self, probes: Probe, best: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
        """For each gap between probes, the range of s in which the excess could be below `best`.

        Returns the lower and the upper ends. The gaps include those before the first probe and
        after the last. `first` holds the refit and Re tr(WᴴB) of B's polar factor, which is the
        solution in the limit s → 0.
        """
        assert self.values is not None and self.free is not None
        probes, k = probes.at(probes.scale.argsort(1)), self.B.shape[-1]
        explained, zero = inner(self.free, self.B)[..., 0], torch.zeros_like(best)
        lowest, rows = self.values.topk(k, dim=1, largest=False)

        # The refit increases with s and equals s at a minimum, so no minimum lies between a probe's
        # scale and its refit.
        low = torch.cat([first[:, :1], torch.maximum(probes.scale, probes.refit)], 1)
        high = torch.cat([torch.minimum(probes.scale, probes.refit), zero + math.inf], 1)
        # For an excess below `best`, row i of sW must be within √(best/aᵢ) of that of the free fit,
        # where aᵢ is the eigenvalue of A. That bounds s from both sides.
        lengths = torch.linalg.vector_norm(self.free, dim=-1, keepdim=True)
        slack = (best[..., None] / self.values).sqrt().nan_to_num(math.inf)
        low = torch.maximum(low, (lengths - slack).amax(1))
        most = norm(lengths.scatter(1, rows[:, :-1], 0.0)) + slack.gather(1, rows[:, -1:])
        high = torch.minimum(high, most[..., 0])
        # φ(s) = (excess − explained)/s is a minimum of linear functions of s, so it is concave and
        # lies above its chords. That bounds the excess from below by a quadratic in each gap.
        scales = torch.cat([zero, probes.scale], 1)
        phi = torch.cat([-2 * first[:, 1:], (probes.excess - explained) / probes.scale], 1)
        rise = torch.cat([phi.diff() / scales.diff(), zero], 1).maximum(lowest.sum(1))
        centre = (scales - phi / rise) / 2
        radius = (centre.square() + (best - explained) / rise).clamp(min=0).sqrt()
        return torch.maximum(low, centre - radius), torch.minimum(high, centre + radius)
