"""Fits with k ≥ m, whose W is the polar factor of XᴴY, and whose scale is that of Umeyama (1991),
doi 10.1109/34.88573.

XᴴY has the square of the data's condition, so its weak singular directions are lost in rounding.
They are found again from the rows, once the strong directions have been turned away.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._backends import polar
from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._least_squares.family import Family
from torchstiefel._least_squares.rows import Rows
from torchstiefel._least_squares.sums import Sums, has_spread
from torchstiefel._linalg.algebra import diagonal, identity, inner, largest_entry, norm, ratio
from torchstiefel._linalg.polar_derivative import rank_tolerance
from torchstiefel._linalg.precision import ROUNDING, epsilon, working_dtype
from torchstiefel._linalg.sparse import cross, times

# A product resolves singular values down to this share of its terms, and gives W ten digits there.
WEAK = 1e-6
# An item whose W rounding may have moved by more than this is in doubt.
DOUBT = 1e-6
# So many products reach the square of the rounding error.
_LEVELS = 6
# Along a direction with this share of X's norm, only Y can make xy as small as its rounding.
_STRONG = 1e-3


class Decomposition(NamedTuple):
    """The sums' xy = U diag(s) Vᴴ, with s descending. For a rotation its last may be negative."""

    U: Tensor  # (*, m, m)
    W: Tensor  # (*, m, k), which is UVᴴ
    s: Tensor  # (*, m, 1)
    limit: Tensor  # for each value, what the rounding of the data itself could make of a zero

    @property
    def V(self) -> Tensor:
        return self.W.mH @ self.U

    def scale(self, sums: Sums) -> Tensor:
        """In the units of the sums."""
        along = self.s.sum(-2, keepdim=True).clamp(min=0)
        return torch.where(has_spread(sums), ratio(along, _trace(sums)), 0.0)

    def derivative(self, G: Tensor) -> Tensor:
        """The change of W for a change G of xy. Free directions contribute nothing."""
        (U, _, s, limit), V = self, self.V
        turned = U.mH @ G
        K = turned @ V
        inside = (K - K.mH) * _reciprocal(s + s.mT, limit + limit.mT)
        if V.shape[-2] == V.shape[-1]:
            return U @ inside @ V.mH
        return U @ (inside @ V.mH + (turned - K @ V.mH) * _reciprocal(s, limit))


def decompose(sums: Sums, rotation: bool, rows: Rows | None) -> tuple[Decomposition, Tensor | None]:
    """Also gives flags, (*, 1, 1), for any items that rounding leaves in doubt."""
    found, size = _factorised(zero_non_finite(sums.xy).mH, rotation), size_of(sums)
    weak = _is_weak(found, rotation, WEAK * size, WEAK**2 * size)
    if not weak.any():
        return found, None
    if rows is None:
        return found, _unresolved(found, sums, rotation, _known_to_be_free(found, sums))
    return _refined(rows, sums, found, rotation, weak, size)


def doubts_of_a_descent(sums: Sums, rows: Rows | None) -> Tensor | None:
    """The same flags for a square W that was found from the sums alone."""
    found, doubtful = decompose(sums, False, rows)
    if rows is None or doubtful is None:
        return doubtful
    return _unresolved(found, sums, False, (found.s <= found.limit).sum(-2, keepdim=True))


def _known_to_be_free(found: Decomposition, sums: Sums) -> Tensor:
    """How many directions the sums show to be free: by columns of zeros, or by Y's rank."""
    filled, m = sums.xy != 0, found.s.shape[-2]
    rank = torch.minimum(filled.any(-1).sum(-1), filled.any(-2).sum(-1))[..., None, None]
    along = diagonal(found.U.mH @ sums.xx @ found.U)
    is_null = found.s.abs() <= rank_tolerance(along.dtype) * (along * sums.yy).sqrt()
    is_null &= along > _STRONG**2 * _trace(sums)
    return torch.maximum(m - rank, is_null.sum(-2, keepdim=True))


def _unresolved(found: Decomposition, sums: Sums, rotation: bool, free: Tensor) -> Tensor:
    """Whether one product leaves W in doubt, beyond this number of free directions."""
    rounding, m = epsilon(found.s.dtype) * size_of(sums), found.s.shape[-2]
    places = torch.arange(m, device=free.device)[:, None]
    least = torch.where(places >= m - free, torch.inf, found.s).amin(-2, keepdim=True)
    whole = _is_weak(found, rotation, rounding / DOUBT, ROUNDING * rounding)
    return torch.where(free > 0, least < rounding / DOUBT, whole)


def size_of(sums: Sums) -> Tensor:
    """‖X‖‖Y‖, which sets the rounding error of xy."""
    return (_trace(sums) * sums.yy).sqrt()


def _trace(sums: Sums) -> Tensor:
    return diagonal(sums.xx).sum(-2, keepdim=True)


def _reciprocal(divisor: Tensor, limit: Tensor) -> Tensor:
    return torch.where(divisor > limit, divisor.reciprocal(), 0.0)


def _factorised(T: Tensor, rotation: bool) -> Decomposition:
    """Of the adjoint of a tall T."""
    flat = polar.factorise(T.reshape(-1, *T.shape[-2:]).resolve_conj(), rotation)
    Q, U, s, scale = (
        part.view(*T.shape[:-2], *part.shape[1:]) for part in map(Tensor.contiguous, flat)
    )
    s, order = (s * scale).sort(dim=-2, descending=True)
    U = U.take_along_dim(order.mT, -1)
    return Decomposition(U, Q.mH.resolve_conj().contiguous(), s, torch.zeros_like(s))


def _turns_alone(found: Decomposition) -> bool:
    """Whether a singular direction can turn without a partner: out of W's span, or in phase."""
    return found.W.shape[-1] > found.W.shape[-2] or found.W.is_complex()


def _is_weak(found: Decomposition, rotation: bool, for_turns: Tensor, for_sign: Tensor) -> Tensor:
    """Whether a divisor of W's derivative, or the value that decides det W, is below its bound."""
    least = found.s[..., -1:, :]
    if _turns_alone(found):
        return least < for_turns
    pair = least + found.s[..., -2:-1, :] if found.s.shape[-2] > 1 else least + torch.inf
    return (pair < for_turns) | (least < for_sign) & (not rotation)


def _refined(
    rows: Rows, sums: Sums, found: Decomposition, rotation: bool, weak: Tensor, size: Tensor
) -> tuple[Decomposition, Tensor]:
    """Each level solves the Schur complement of the directions that are settled."""
    settled = ~weak | (found.s.abs() > WEAK * size)
    for level in range(_LEVELS + 1):
        block, noise, limit = _read(rows, sums, found, settled)
        if level:  # the values of the first product say nothing
            settled = settled | (settled | (found.s.abs() <= limit)).all(-2, keepdim=True)
        if settled.all() or level == _LEVELS:
            break
        # The settled directions get a value above all others, so they stay first.
        size = norm(block)
        held = found.V * settled.mT * torch.where(size > 0, 2 * size, 1.0)
        later = _factorised((block + held) @ found.U.mH, rotation)
        U, V = torch.where(settled.mT, found.U, later.U), torch.where(settled.mT, found.V, later.V)
        W = torch.where(settled.all(-2, keepdim=True), found.W, U @ V.mH)
        found = found._replace(U=U, W=W, s=torch.where(settled, found.s, later.s * (size > 0)))
        settled = settled | (found.s.abs() > WEAK * size)

    s, limit = found.s, limit * weak
    pairs = (s + s.mT > limit + limit.mT) & (noise + noise.mT > DOUBT * (s + s.mT))
    if not _turns_alone(found):
        pairs &= identity(s.shape[-2], s) == 0
    return found._replace(limit=limit), weak & pairs.any(-1, keepdim=True).any(-2, keepdim=True)


def _read(
    rows: Rows, sums: Sums, found: Decomposition, settled: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The Schur complement as YᴴXU, each value's rounding error, and its `limit`.

    The errors are summed row by row, so that a heavy row does not hide the light ones. The data
    were rounded entry by entry, so in the limit a large column does not hide the small ones.
    """
    U, V, s = found.U, found.V, found.s
    x_mean, y_mean = (side.origin.abs() / side.unit for side in (sums.x, sums.y))
    rest, strong, ours, given = (s.new_zeros(()) for _ in range(4))
    for X, Y, weights in rows.chunks():
        X, Y = sums.x.scaled(X, weights), sums.y.scaled(Y, weights)
        P, Q = times(X, U), times(Y, V)
        known = Q * settled.mT
        rest, strong = rest + cross(Y - times(known, V.mH), P), strong + cross(known, P)
        roots = 1.0 if weights is None else zero_non_finite(weights).sqrt()
        for Z, mean, axes, other in ((X, x_mean, U, Q.abs()), (Y, y_mean, V, P.abs())):
            ours = ours + cross(other, Z.abs().amax(-1, keepdim=True))
            entries = zero_non_finite(Z.abs() + roots * mean)
            given = given + (cross(other, entries) * axes.abs().mT).sum(-1, keepdim=True)
    inverse = torch.where(settled & (s != 0), s.reciprocal(), 0.0)
    block = (rest - (rest * inverse.mT) @ strong) * ~settled.mT
    block = block - (V * settled.mT) @ (V.mH @ block)
    limit = rank_tolerance(working_dtype(rows.dtype)) * given
    least = rank_tolerance(ours.dtype) * (ours + epsilon(ours.dtype) * size_of(sums))
    return block, epsilon(ours.dtype) * ours, torch.maximum(limit, least)


class ClosedResponse:
    """As `Response` in _autodiff/response.py, near the given W and scale."""

    def __init__(self, rows: Rows, sums: Sums, family: Family, W: Tensor, scale: Tensor) -> None:
        found, _ = decompose(sums, family.rotation, rows)
        # Where W is free, the given one may be another. Otherwise it is ours, but may be rounded.
        is_ours = largest_entry(W - found.W) <= DOUBT + epsilon(rows.dtype)
        self._found = found._replace(W=torch.where(is_ours, found.W, W))
        self._sums, self._given, self._has_scale = sums, scale, family.scale

    def locate(self, like: Tensor) -> Tensor:
        found, sums = self._found, self._sums
        if not self._has_scale:
            return found.W.expand_as(like).clone()
        growth = found.scale(sums) * (sums.y.unit / sums.x.unit) / self._given
        return (found.W * torch.where(growth.isfinite(), growth, 1.0)).expand_as(like)

    def __call__(self, g: Tensor) -> Tensor:
        """The change of sW over s, for a change g of AW − B in the unit of X."""
        found, sums = self._found, self._sums
        if self._has_scale:
            W, scale = found.W, found.scale(sums)
            v = found.derivative(g * scale) + W * ratio(inner(W, g), _trace(sums)) * (scale > 0)
        else:
            v = found.derivative(g * (sums.x.unit / sums.y.unit))
        return 0 * g - zero_non_finite(v)
