"""The closed-form solution of fits with k ≥ m, which is the orthogonal Procrustes problem.

With the SVD XᴴY = U diag(s) Vᴴ, the minimiser is the polar factor W = UVᴴ. The optimal scale is
Σsᵢ/‖X‖², as in Umeyama (1991), doi 10.1109/34.88573.

XᴴY has the square of the data's condition number, so its "weak" singular directions, those with
small singular values, are lost in rounding. They are recomputed from the rows, after the
well-determined ("settled") directions have been deflated. Where a square W is not unique, the one
nearest to the identity is chosen.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._least_squares.model import FitModel
from torchstiefel._least_squares.rows import Rows
from torchstiefel._least_squares.sums import Sums, has_spread
from torchstiefel._linalg.algebra import (
    diagonal,
    hermitian,
    identity,
    inner,
    largest_entry,
    norm,
    ratio,
)
from torchstiefel._linalg.precision import ROUNDING, epsilon, is_double, working_dtype
from torchstiefel._linalg.sparse import cross, times
from torchstiefel._polar import choice
from torchstiefel._polar.derivative import INPUT_RANK_ERRORS, rank_tolerance

# Singular values above this fraction of ‖X‖‖Y‖ are resolved by the computed XᴴY, which then
# determines W to ten digits. Smaller ones are weak.
WEAK = 1e-6
# An item is flagged as doubtful if rounding may have moved its W by more than this.
DOUBT = 1e-6
# The most levels of deflation. Each resolves a further factor of WEAK, so these reach ε².
_LEVELS = 6
# If X has at least this fraction of its norm along a direction, and XᴴY is at rounding level there,
# then the cause must lie in Y.
_STRONG = 1e-3
# Above this correlation of XW with Y the residuals suffer cancellation, so W may be refined.
_CLOSE = 0.999
# W is chosen freely only where a singular value is below this share of its `limit`. Nearer to the
# limit, one rounding of the data moves W too little for the promise of accuracy to allow a choice.
_FREE_SHARE = 1 / 3


class Decomposition(NamedTuple):
    """The SVD xy = U diag(s) Vᴴ of the statistics' XᴴY, with s in descending order.

    For a rotation the last value may be negative, so that det W = +1.
    """

    U: Tensor  # (*, m, m)
    W: Tensor  # (*, m, k), which is UVᴴ
    s: Tensor  # (*, m, 1)
    limit: Tensor  # for each value, the size up to which it could be a zero, given rounded data
    is_chosen: Tensor | None = None  # flags for a W that was moved to be nearer to the identity

    @property
    def V(self) -> Tensor:
        return self.W.mH @ self.U

    def scale(self, sums: Sums) -> Tensor:
        """Return the optimal scale, (*, 1, 1), in the units of the sums."""
        along = self.s.sum(-2, keepdim=True).clamp(min=0)
        return torch.where(has_spread(sums), ratio(along, _trace(sums)), 0.0)

    def derivative(self, G: Tensor) -> Tensor:
        """Return the derivative of the polar factor W along a change G of xy.

        Directions in which W is not determined, as the divisor is within `limit`, contribute zero.
        """
        U, V, s, limit = self.U, self.V, self.s, self.limit
        turned = U.mH @ G
        K = turned @ V
        inside = (K - K.mH) * _reciprocal(s + s.mT, limit + limit.mT)
        if V.shape[-2] == V.shape[-1]:
            return U @ inside @ V.mH
        return U @ (inside @ V.mH + (turned - K @ V.mH) * _reciprocal(s, limit))


def decompose(sums: Sums, rotation: bool, rows: Rows | None) -> tuple[Decomposition, Tensor | None]:
    """Decompose XᴴY, and recompute its weak directions from the `rows` if those are given.

    Also returns None, or flags, (*, 1, 1), for the items whose W rounding leaves in doubt.
    """
    found, size = _factorised(zero_non_finite(sums.xy).mH, rotation), size_of(sums)
    weak = _is_weak(found, rotation, WEAK * size, WEAK**2 * size)
    doubtful = None
    if weak.any() and rows is None:
        doubtful = _unresolved(found, sums, rotation, _known_to_be_free(found, sums))
        found = _nearest_identity(found, rotation, weak * ROUNDING * epsilon(size.dtype) * size)
    elif weak.any() and rows is not None:
        found, doubtful = _refined(rows, sums, found, rotation, weak, size)
        found = _nearest_identity(found, rotation, _FREE_SHARE * found.limit)
    if rows is not None and is_double(rows.dtype):
        is_close = found.s.sum(-2, keepdim=True) > _CLOSE * size
        is_close &= _is_weak(found, True, _STRONG * size, 0 * size)
        found = _corrected(rows, sums, found, is_close) if is_close.any() else found
    return found, doubtful


def unresolved_by_sums(sums: Sums, rows: Rows | None) -> Tensor | None:
    """Return the flags of `decompose` for a square W that was found from the sums alone.

    Any `rows` serve only to count the singular values that really are zero.
    """
    found, doubtful = decompose(sums, False, rows)
    if rows is None or doubtful is None:
        return doubtful
    return _unresolved(found, sums, False, (found.s <= found.limit).sum(-2, keepdim=True))


def _known_to_be_free(found: Decomposition, sums: Sums) -> Tensor:
    """Count the singular values that the sums show to be true zeros, along which W is free.

    They come from rows or columns of zeros in XᴴY, or from a rank-deficient Y.
    """
    filled, m = sums.xy != 0, found.s.shape[-2]
    rank = torch.minimum(filled.any(-1).sum(-1), filled.any(-2).sum(-1))[..., None, None]
    along = diagonal(found.U.mH @ sums.xx @ found.U)
    is_null = found.s.abs() <= rank_tolerance(along.dtype) * (along * sums.yy).sqrt()
    is_null &= along > _STRONG**2 * _trace(sums)
    return torch.maximum(m - rank, is_null.sum(-2, keepdim=True))


def _unresolved(found: Decomposition, sums: Sums, rotation: bool, free: Tensor) -> Tensor:
    """Flag the items whose W is not determined to `DOUBT` by the computed XᴴY.

    The last `free` singular values are known to be zero, and are ignored.
    """
    rounding, m = epsilon(found.s.dtype) * size_of(sums), found.s.shape[-2]
    places = torch.arange(m, device=free.device)[:, None]
    least = torch.where(places >= m - free, torch.inf, found.s).amin(-2, keepdim=True)
    whole = _is_weak(found, rotation, rounding / DOUBT, ROUNDING * rounding)
    return torch.where(free > 0, least < rounding / DOUBT, whole)


def size_of(sums: Sums) -> Tensor:
    """Return ‖X‖‖Y‖, (*, 1, 1), to which the rounding error of xy is proportional."""
    return (_trace(sums) * sums.yy).sqrt()


def _trace(sums: Sums) -> Tensor:
    return diagonal(sums.xx).sum(-2, keepdim=True)


def _reciprocal(divisor: Tensor, limit: Tensor) -> Tensor:
    return torch.where(divisor > limit, divisor.reciprocal(), 0.0)


def _factorised(T: Tensor, rotation: bool) -> Decomposition:
    """Return the decomposition of Tᴴ, for a tall or square T."""
    flat = choice.factorise(T.reshape(-1, *T.shape[-2:]).resolve_conj(), rotation)
    Q, U, s, scale = (
        part.view(*T.shape[:-2], *part.shape[1:]) for part in map(Tensor.contiguous, flat)
    )
    s, order = (s * scale).sort(dim=-2, descending=True)
    U = U.take_along_dim(order.mT, -1)
    return Decomposition(U, Q.mH.resolve_conj().contiguous(), s, torch.zeros_like(s))


def _turns_alone(found: Decomposition) -> bool:
    """Whether W's derivative divides by single singular values, and not only by sums of two.

    It does if W is wide, when a singular vector can leave W's row space, or if W is complex, when
    one can change its phase.
    """
    return found.W.shape[-1] > found.W.shape[-2] or found.W.is_complex()


def _is_weak(found: Decomposition, rotation: bool, for_turns: Tensor, for_sign: Tensor) -> Tensor:
    """Flag the items whose W is sensitive to errors in XᴴY.

    Either a divisor in W's derivative is below `for_turns`, or the smallest singular value, which
    decides the sign of det W, is below `for_sign`.
    """
    least = found.s[..., -1:, :]
    if _turns_alone(found):
        return least < for_turns
    pair = least + found.s[..., -2:-1, :] if found.s.shape[-2] > 1 else least + torch.inf
    return (pair < for_turns) | (least < for_sign) & (not rotation)


def _refined(
    rows: Rows, sums: Sums, found: Decomposition, rotation: bool, weak: Tensor, size: Tensor
) -> tuple[Decomposition, Tensor]:
    """Recompute the small singular values and their vectors from the rows, for the `weak` items.

    Each level decomposes the Schur complement that is left by eliminating the settled directions.
    Returns the decomposition, and flags for the items that remain in doubt.
    """
    settled = ~weak | (found.s.abs() > WEAK * size)
    for level in range(_LEVELS + 1):
        block, noise, limit = _read(rows, sums, found, settled)
        if level:  # at level 0 the weak values are rounding noise, and cannot be judged
            settled = settled | (settled | (found.s.abs() <= limit)).all(-2, keepdim=True)
        if settled.all() or level == _LEVELS:
            break
        # The settled directions get a value above all others, and above rounding even if the block
        # is far below it, so that they stay first.
        size = norm(block)
        above = 2 * size + limit.amin(-2, keepdim=True)
        held = found.V * settled.mT * torch.where(size > 0, above, 1.0)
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


def _nearest_identity(found: Decomposition, rotation: bool, limit: Tensor) -> Decomposition:
    """Among square minimisers that fit equally well, choose the one with the largest trace.

    The minimisers are UZVᴴ for certain unitary Z, and their trace is ⟨K, Z⟩ with K = UᴴV. There are
    two cases. If some singular values are zero, Z acts on their directions, and the best Z is the
    polar factor of their block of K. Otherwise a rotation may have had to negate one of several
    equal singular values. The best direction to negate is then the lowest eigenvector of their
    block of K, which is the direction that the rotation nearest to I + herm(K)/2 negates.
    """
    U, V, W, s = found.U, found.V, found.W, found.s
    m, limit = s.shape[-2], limit.expand_as(s)
    is_null = _trailing(s.abs() <= limit)
    is_equal = s.abs() + s[..., -1:, :] <= limit + limit[..., -1:, :]
    is_tied = (s[..., -1:, :] < 0) & _trailing(is_equal)
    has_null = is_null.any(-2, keepdim=True)
    free = torch.where(has_null, is_null, is_tied)
    items = free.sum(-2, keepdim=True) > rotation  # a determinant settles one direction
    if W.shape[-1] > m or not items.any():
        return found
    signs, K = torch.where(s < 0, -1.0, 1.0), U.mH @ V
    block = torch.where(has_null, K, signs * (identity(m, K) + hermitian(signs * K) / 2))
    # The other directions get distinct values above the block's, so that they stay as they are.
    held = identity(m, K) * torch.arange(m + 1, 1, -1, device=K.device)
    turn = _factorised(torch.where(free & free.mT, block, held * ~free).mH, rotation)
    moves = items & free.mT
    U, V = torch.where(moves, U @ turn.U, U), torch.where(moves, V @ turn.V, V)
    chosen = torch.where(items, U @ V.mH, W)
    return found._replace(U=U, W=chosen, is_chosen=largest_entry(chosen - W) > DOUBT)


def _trailing(flags: Tensor) -> Tensor:
    """Keep the flags, (*, m, 1), of those singular values after which all are flagged too.

    Each value has a limit of its own, so a large one can be within its limit while a smaller one is
    not. The smaller one then shows that the data determine both.
    """
    return (~flags).flip(-2).cumsum(-2).flip(-2) == 0


def _corrected(rows: Rows, sums: Sums, found: Decomposition, items: Tensor) -> Decomposition:
    """Apply one step of iterative refinement, from the residuals, to the flagged `items`.

    The bias and the residuals of a close fit are small differences, which need all of W's digits.
    """
    Z, G = found.W * found.scale(sums), torch.zeros_like(found.W)
    for X, Y, weights in rows.chunks():
        X, Y = sums.x.scaled(X, weights), sums.y.scaled(Y, weights)
        G = G + cross(X, Y - times(X, Z))
    step = found.derivative(G)
    is_short = norm(step).square() < epsilon(step.dtype)  # so W stays orthonormal
    return found._replace(W=torch.where(items & is_short, found.W + step, found.W))


def _read(
    rows: Rows, sums: Sums, found: Decomposition, settled: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Make one pass over the rows, to compute YᴴXU with the `settled` directions eliminated.

    Returns that Schur complement, (*, k, m), and for each singular value its rounding error and its
    `limit`. The errors are summed row by row, so that a heavily weighted row does not hide the
    light ones. The data were rounded entry by entry, so `limit` is computed entrywise too, and a
    large column does not hide the small ones.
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
    limit = INPUT_RANK_ERRORS * epsilon(working_dtype(rows.dtype)) * given
    least = rank_tolerance(ours.dtype) * (ours + epsilon(ours.dtype) * size_of(sums))
    return block, epsilon(ours.dtype) * ours, torch.maximum(limit, least)


class ClosedResponse:
    """The closed form's counterpart of `Response` in _autodiff/response.py.

    It takes derivatives at the exact solution near the given W and scale.
    """

    def __init__(self, rows: Rows, sums: Sums, model: FitModel, W: Tensor, scale: Tensor) -> None:
        found, _ = decompose(sums, model.rotation, rows)
        # If W is not unique, the given one may be a different minimiser, and is kept. Otherwise it
        # is a rounded copy of the recomputed one, which replaces it.
        is_ours = largest_entry(W - found.W) <= DOUBT + epsilon(rows.dtype)
        self._found = found._replace(W=torch.where(is_ours, found.W, W))
        self._sums, self._given, self._has_scale = sums, scale, model.scale

    def locate(self, like: Tensor) -> Tensor:
        found, sums = self._found, self._sums
        if not self._has_scale:
            return found.W.expand_as(like).clone()
        growth = found.scale(sums) * (sums.y.unit / sums.x.unit) / self._given
        return (found.W * torch.where(growth.isfinite(), growth, 1.0)).expand_as(like)

    def __call__(self, g: Tensor) -> Tensor:
        """Return d(sW)/s for a change g of AW − B, which is measured in the unit of X."""
        found, sums = self._found, self._sums
        if self._has_scale:
            W, scale = found.W, found.scale(sums)
            v = found.derivative(g * scale) + W * ratio(inner(W, g), _trace(sums)) * (scale > 0)
        else:
            v = found.derivative(g * (sums.x.unit / sums.y.unit))
        return 0 * g - zero_non_finite(v)
