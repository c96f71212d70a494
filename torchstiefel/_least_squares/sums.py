"""Sufficient statistics for least squares, in a form that can be merged without losing digits.

The statistics, or "sums", are the total weight, the weighted means of X and Y, and XᴴX, XᴴY and
‖Y‖² of the weighted deviations from those means. They are computed for one chunk of rows at a time,
and combined by the pairwise update of Chan, Golub and LeVeque. The deviations of X and of Y are
each divided by a power of two, their "unit", so that the products stay in range.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._inputs.tracking import is_tracked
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
from torchstiefel._torch_internals import under_torch_func

# From this many columns on, the work saved by symmetry repays assembling XᴴX from blocks.
_BLOCKED_FROM = 512
# Data whose norm is between this and its reciprocal need no scaling, even in single precision.
_MODERATE = 1e8
# Centring identical rows leaves rounding errors below this fraction of their mean.
RESIDUE = 1e-24


class Side(NamedTuple):
    """The mean of the rows of X or of Y, (*, 1, columns), and the size of their deviations.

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
        """Centre, weight and scale rows as for the sums, with 0 for entries that are not finite."""
        rows = self.centre(rows) if weights is None else self.centre(rows) * weights.sqrt()
        return zero_non_finite(rows / self.unit)

    def centre_any(self, rows: Tensor | Entries) -> Tensor | Centred:
        """Centre dense or sparse rows. Sparse ones are centred implicitly, and do not fill in."""
        return (
            self.centre(rows) if isinstance(rows, Tensor) else rows.minus(self.origin, self.offset)
        )


class Sums(NamedTuple):
    """Weighted products of the deviations from the means, with X and Y divided by their units.

    `xx` is XᴴX, (*, m, m), and `xy` is XᴴY, (*, m, k). `yy` and `total` are (*, 1, 1).
    """

    total: Tensor  # the sum of the weights
    x: Side
    y: Side
    xx: Tensor
    xy: Tensor
    yy: Tensor  # ‖Y‖², the trace of YᴴY

    @staticmethod
    def of(rows: Rows, centred: bool, is_square: bool = False, allow_sync: bool = False) -> Sums:
        """Compute the statistics of dense rows. Without `centred`, deviations are from zero.

        `is_square` says that W is square or wide. Only the trace of XᴴX then matters, and `xx` is
        the multiple of I with that trace.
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
        """Return a number per item, (*, 1, 1), that is finite exactly where all the data were."""
        return diagonal(self.xx).sum(-2, keepdim=True) + self.yy + self.total

    def about_zero(self) -> Sums:
        """Return the statistics of the same rows about zero, for a fit without a bias."""
        x_mean, y_mean = (side.origin + side.offset for side in (self.x, self.y))
        x, y = (
            Side(torch.zeros_like(side.origin), torch.zeros_like(side.offset), side.unit)
            for side in (self.x, self.y)
        )
        spread = self._replace(total=torch.zeros_like(self.total), x=x, y=y)
        return spread.merge(Sums.of_chunk((x_mean, y_mean, self.total), centred=False))


def has_spread(sums: Sums) -> Tensor:
    """Flag the items whose rows of X differ by more than the rounding error of centring."""
    spread = diagonal(sums.xx).sum(-2, keepdim=True).sqrt() * sums.x.unit
    return spread > RESIDUE * sums.total.sqrt() * largest_entry(sums.x.origin)


def bias_of(x: Side, y: Side, W: Tensor) -> Tensor:
    """Return the bias ȳ − x̄W, (*, 1, k), which makes the mean residual zero."""
    return (y.origin - times(x.origin, W)) + (y.offset - times(x.offset, W))


def total_weight(X: Tensor, weights: Tensor | None) -> Tensor:
    if weights is None:
        return X.real.new_full((1, 1), X.shape[-2])
    return weights.sum(-2, keepdim=True)


def deviations(
    X: Tensor, weights: Tensor | None, total: Tensor, centred: bool, allow_sync: bool = False
) -> tuple[Side, Tensor]:
    """Return the `Side` of X, and the deviations √weights·(X − mean)/unit.

    The mean is found in two passes, of which the second corrects the rounding of the first.
    """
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
    if allow_sync and X.is_cpu:  # the test is free on a CPU, and can save two passes and a copy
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
