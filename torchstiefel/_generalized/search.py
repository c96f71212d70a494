"""The search for the best mean shape, and the proof that it has been found."""

import math

import torch
from torch import Tensor

from torchstiefel._generalized.alternation import Descent, Shapes, descend, positive
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import hermitian, indices, inner, norm, pieces
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._linalg.pseudo_random import pseudo_random

# Without `restarts`, an item is tried again a few times, and is left alone if all the tries end at
# one value. Otherwise it has several minima, and gets many more. Each number is as many as make up
# so many entries of X, between a least and a most. Small items are thus searched more widely.
_FIRST_RESTARTS, _ALL_RESTARTS = (2**13, 4, 16), (2**21, 24, 272)
# Restarts run so many at a time, and each such round begins from the best of the earlier ones.
_ROUND = 32
# The noise that is added to the best mean for a restart runs up to this share of its norm.
_LARGEST_NOISE = 1.5
# A restart is only compared by its value, whose error is about the square of this tolerance.
_ROUGH = 1e-5
# Two restarts have found one minimum if their values are this near.
_SAME = 3e-8
# Values count as equal, and a gap as a proof, within this share of the sets' squared size.
TIE = 1e-9
# The multipliers are raised by this many rounding errors, which makes those of flat sets definite.
_FLAT_ERRORS = 1e4
# The proof decomposes a matrix. Up to this order that costs less than the first restarts.
_CHEAP_ORDER = 512


def search(shapes: Shapes, is_plain: bool, tol: float, steps: int, restarts: int | None) -> Descent:
    """`is_plain` says that there are no weights and no scale, so that `gap` applies."""
    count, sets, n, m = shapes.X.shape
    items = torch.arange(count, device=shapes.X.device)
    fullest = (shapes.weights > 0).sum((2, 3)).argmax(1)
    best = descend(shapes, _grown(shapes, fullest), tol, torch.full_like(items, steps))
    items = items[(best.value > TIE) & (sets > 1)]
    if is_plain and min(n, sets * m) <= _CHEAP_ORDER and len(items) and restarts != 0:
        part = shapes.take(items)
        items = items[
            gap(part.fitted_to(best.mean[items]).points) > TIE * part.sizes.sum(1).view(-1)
        ]
    first, most = (
        min(max(entries // (sets * n * m), least), largest)
        for entries, least, largest in (_FIRST_RESTARTS, _ALL_RESTARTS)
    )
    tried, most = 0, most if restarts is None else restarts
    while tried < most and len(items):
        draws = range(tried, min(tried + _ROUND if tried else first, most))
        parts = pieces(items, len(draws) * shapes.X[0].numel())
        differ = torch.cat([_restart(shapes, best, part, draws, tol, steps) for part in parts])
        items = items[differ] if restarts is None and not tried else items
        tried = draws.stop
    return best


def _restart(
    shapes: Shapes, best: Descent, items: Tensor, draws: range, tol: float, steps: int
) -> Tensor:
    """Improve `best` in place. Gives flags for the items of which a restart ended elsewhere."""
    part, mean, (_, sets, n, m) = shapes.take(items), best.mean[items], shapes.X.shape
    starts = []
    for draw in draws:
        noise = pseudo_random(n, m, mean, draw) * norm(mean) / math.sqrt(m)
        if draw % 4 == 0:  # one in four begins at another set, and one anywhere
            starts.append(_grown(part, torch.full_like(items, (draw // 4 + 1) % sets)))
        elif draw % 4 == 1:
            starts.append(noise)
        else:
            starts.append(mean + _LARGEST_NOISE * (1 - draw % _ROUND / _ROUND) * noise)
    each = items.repeat(len(draws))
    trials = descend(
        shapes.take(each), torch.cat(starts), max(tol, _ROUGH), torch.full_like(each, steps)
    )
    values, before = trials.value.view(len(draws), -1), best.value[items]
    lowest, place = values.min(0)
    best.steps[items] += trials.steps.view(len(draws), -1).sum(0)
    better = indices(lowest < before - TIE)
    start, chosen = trials.mean[place[better] * len(items) + better], items[better]
    final = descend(part.take(better), start, tol, torch.full_like(chosen, steps))
    for field, value in zip(
        best, final._replace(steps=best.steps[chosen] + final.steps), strict=True
    ):
        field[chosen] = value
    return ((values - before).abs() > _SAME).any(0)


def _grown(shapes: Shapes, first: Tensor) -> Tensor:
    """A mean that begins as the set `first`, and gains landmarks from the sets that overlap it."""
    _, sets, _, m = shapes.X.shape
    is_present, points = shapes.weights > 0, shapes.X.clone()
    is_placed = (torch.arange(sets, device=first.device) == first[:, None])[..., None, None]
    while True:
        placed = shapes._replace(weights=shapes.weights * is_placed)
        mean, is_known = placed.mean_of(points), (placed.weights > 0).any(1, keepdim=True)
        if (is_known == is_present.any(1, keepdim=True)).all():
            break
        # m + 1 landmarks fix a set's place. Where no set has so many, the best that there are go.
        overlap = (is_present & is_known & ~is_placed).sum(2, keepdim=True)
        is_next = ~is_placed & (overlap >= overlap.amax(1, keepdim=True).clamp(max=m + 1))
        # Where no set overlaps, a single one stays where it is, and begins a new group.
        is_next &= (overlap > 0) | (is_next.cumsum(1) == 1)
        fits = (is_next & (overlap > 0))[..., 0, 0]
        part = shapes._replace(X=shapes.X[fits], weights=(shapes.weights * is_known)[fits])
        points[fits] = part.fit(mean[:, None].expand_as(points)[fits]).transform(part.X)
        is_placed = is_placed | is_next
    if not shapes.has_scale:
        return mean
    # Give the mean the size that the constraint would, if the sets were exact copies of it.
    seen, weights = mean[:, None], shapes.weights
    seen = seen - (weights * seen).sum(2, keepdim=True) / weights.sum(2, keepdim=True)
    return mean * (shapes.sizes.sum(1) / positive(inner(seen, weights * seen).sum(1))).sqrt()


def gap(points: Tensor) -> Tensor:
    """How far the objective of these centred, turned sets Pᵢ can be above its global minimum.

    It is Σ‖Pᵢ‖² − ‖S‖²/N, for N sets with sum S. Let Λᵢ be any definite matrices, and λ the largest
    eigenvalue of Σ PᵢΛᵢ⁻¹Pᵢᵀ. Then all orthogonal Qᵢ have ‖Σ PᵢQᵢ‖² ≤ λ Σ tr Λᵢ. With
    Λᵢ = sym(PᵢᵀS) the traces add up to ‖S‖², so λ ≤ 1 is a proof. This is the known dual
    certificate of the problem's semidefinite relaxation.
    """
    _, sets, n, m = points.shape
    S, eps = points.sum(1, keepdim=True), epsilon(points.dtype)
    values, vectors = factorisations.eigh(hermitian(points.mT @ S))
    values = values.clamp(min=0)
    values = positive(values + _FLAT_ERRORS * eps * values.mean((1, 2), keepdim=True))
    Z = (points @ vectors * values.rsqrt()[:, :, None]).transpose(1, 2).flatten(2)
    largest = factorisations.eigvalsh(Z @ Z.mT if n < sets * m else Z.mT @ Z)[:, -1]
    bound = largest * values.sum((1, 2)) * (1 + ROUNDING * eps * math.sqrt(n + sets * m))
    return (bound - inner(S, S).view(-1)).clamp(min=0) / sets
