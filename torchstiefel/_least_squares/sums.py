"""Sufficient statistics for least squares, in a form that merges without losing digits."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._inputs.tracking import is_tracked, under_torch_func
from torchstiefel._least_squares.rows import Chunk, Rows
from torchstiefel._linalg.algebra import (
    diagonal,
    identity,
    inner,
    largest_entry,
    norm,
    power_of_two,
    ratio,
)
from torchstiefel._linalg.sparse import Centred, Entries, cross, times

# From this many columns on, halving a Gram matrix's work repays putting its blocks together.
_BLOCKED_FROM = 512
# Data with a norm between this and its reciprocal needs no unit, even in single precision.
_MODERATE = 1e8
# Centring rows that are all the same leaves deviations below this share of their mean.
RESIDUE = 1e-24


class Side(NamedTuple):
    """Where the rows of X or of Y lie, and the size of their deviations.

    The weighted mean is origin + offset. It is kept in two parts because a mean of 1e8 leaves no
    digits for the small differences between the means of two chunks.
    """

    origin: Tensor
    offset: Tensor
    unit: Tensor  # a power of two that keeps products of deviations in range

    def centre(self, rows: Tensor) -> Tensor:
        rows = rows - self.origin
        is_plain = not (is_tracked(self.offset) or under_torch_func())
        return rows.sub_(self.offset) if is_plain else rows - self.offset

    def scaled(self, rows: Tensor, weights: Tensor | None) -> Tensor:
        """The rows as the sums took them in, with 0 for what is not finite."""
        rows = self.centre(rows) if weights is None else self.centre(rows) * weights.sqrt()
        return zero_non_finite(rows / self.unit)

    def centre_any(self, rows: Tensor | Entries) -> Tensor | Centred:
        """The same for rows that may be sparse, which do not fill in."""
        return (
            self.centre(rows) if isinstance(rows, Tensor) else rows.minus(self.origin, self.offset)
        )


class Sums(NamedTuple):
    """Weighted products of the deviations from the mean, each divided by its sides' units."""

    total: Tensor  # the sum of the weights
    x: Side
    y: Side
    xx: Tensor
    xy: Tensor
    yy: Tensor  # the trace alone

    @staticmethod
    def of(rows: Rows, centred: bool, is_square: bool = False, allow_sync: bool = False) -> Sums:
        """Without `centred`, deviations are from zero.

        If W `is_square` or wide, only XᴴX's trace counts, and a multiple of I stands in for it.
        """
        chunks = rows.chunks(for_sums=True)
        parts = (Sums.of_chunk(chunk, centred, is_square, allow_sync) for chunk in chunks)
        return reduce(Sums.merge, parts)

    @staticmethod
    def of_chunk(
        chunk: Chunk, centred: bool, is_square: bool = False, allow_sync: bool = False
    ) -> Sums:
        X, Y, weights = chunk
        total, m = total_weight(X, weights), X.shape[-1]
        (x, X), (y, Y) = (deviations(part, weights, total, centred, allow_sync) for part in (X, Y))
        xx = norm(X).square() / m * identity(m, X) if is_square else _gram(X)
        return Sums(total, x, y, xx, cross(X, Y), norm(Y).square())

    def merge(self, other: Sums) -> Sums:
        """The statistics of both sets of rows, by the update of Chan, Golub and LeVeque."""
        total = self.total + other.total
        share = ratio(other.total, total)
        sides, steps = [], []
        for mine, theirs in ((self.x, other.x), (self.y, other.y)):
            origin = torch.where(self.total > 0, mine.origin, theirs.origin)
            step = (theirs.origin - origin) + (theirs.offset - mine.offset)
            between = step * (self.total * share).sqrt()
            unit = torch.maximum(mine.unit, theirs.unit)
            unit = torch.maximum(unit, power_of_two(largest_entry(between)))
            sides.append(Side(origin, mine.offset + share * step, unit))
            steps.append(between / unit)
        (x, y), (dx, dy) = sides, steps
        xx, xy, yy = dx.mH * dx, dx.mH * dy, inner(dy, dy)
        for part in (self, other):
            a, b = part.x.unit / x.unit, part.y.unit / y.unit
            xx, xy, yy = xx.addcmul_(part.xx, a * a), xy + part.xy * (a * b), yy + part.yy * (b * b)
        return Sums(total, x, y, xx, xy, yy)

    def witness(self) -> Tensor:
        """A number per item that is finite exactly where all the data was."""
        return diagonal(self.xx).sum(-2, keepdim=True) + self.yy + self.total

    def about_zero(self) -> Sums:
        """The same rows with deviations from zero in place of the mean."""
        x_mean, y_mean = (side.origin + side.offset for side in (self.x, self.y))
        x, y = (
            Side(torch.zeros_like(side.origin), torch.zeros_like(side.offset), side.unit)
            for side in (self.x, self.y)
        )
        spread = self._replace(total=torch.zeros_like(self.total), x=x, y=y)
        return spread.merge(Sums.of_chunk((x_mean, y_mean, self.total), centred=False))


def has_spread(sums: Sums) -> Tensor:
    """Whether the rows of X differ."""
    spread = diagonal(sums.xx).sum(-2, keepdim=True).sqrt() * sums.x.unit
    return spread > RESIDUE * sums.total.sqrt() * largest_entry(sums.x.origin)


def bias_of(x: Side, y: Side, W: Tensor) -> Tensor:
    """The bias that makes the mean residual zero."""
    return (y.origin - times(x.origin, W)) + (y.offset - times(x.offset, W))


def total_weight(X: Tensor, weights: Tensor | None) -> Tensor:
    if weights is None:
        return X.real.new_full((1, 1), X.shape[-2])
    return weights.sum(-2, keepdim=True)


def deviations(
    X: Tensor, weights: Tensor | None, total: Tensor, centred: bool, allow_sync: bool = False
) -> tuple[Side, Tensor]:
    """The side that X makes, and its deviations times √weights, divided by the side's unit."""
    if weights is not None:
        X = torch.where(weights == 0, 0.0, X)

    def mean(X: Tensor) -> Tensor:
        if weights is None:
            return ratio(X.sum(-2, keepdim=True), total)
        return (X * ratio(weights, total)).sum(-2, keepdim=True)

    origin = offset = X.new_zeros(*X.shape[:-2], 1, X.shape[-1])
    if centred:
        origin = mean(X)
        X = X - origin
        offset = mean(X)
        X = X.sub_(offset)
    if weights is not None:
        X = X.mul_(weights.sqrt())
    if allow_sync and X.is_cpu:  # where looking is free, it saves two passes and a copy
        size = norm(X)
        if ((size > 1 / _MODERATE) & (size < _MODERATE)).all():
            return Side(origin, offset, torch.ones_like(size)), X
    unit = power_of_two(largest_entry(X))
    is_copy = centred or weights is not None
    return Side(origin, offset, unit), X.div_(unit) if is_copy else X / unit


def _gram(X: Tensor) -> Tensor:
    """XᴴX. For a large X, one of the two off-diagonal blocks is computed, and mirrored."""
    if X.shape[-1] < _BLOCKED_FROM:
        return X.mH @ X
    left, right = X.tensor_split(2, dim=-1)
    corner = left.mH @ right
    return torch.cat(
        [torch.cat([_gram(left), corner], -1), torch.cat([corner.mH, _gram(right)], -1)], -2
    )
