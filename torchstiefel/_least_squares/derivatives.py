"""The derivatives of a least-squares fit with respect to X, Y and the weights.

_autodiff/implicit.py needs the objective and half its gradient G as differentiable functions of the
data. Here they are computed from the residuals, as ‖XW − Y‖² and G = Xᴴ(XW − Y), without forming
XᴴX. With a free scale s the variable is Z = sW, from which the changes of W and s are separated
afterwards. The bias is ȳ − x̄Z, for the weighted means x̄ and ȳ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstiefel._autodiff import implicit
from torchstiefel._autodiff.implicit import Point, located, zero_valued
from torchstiefel._autodiff.quadratic import without
from torchstiefel._autodiff.registry import register_map
from torchstiefel._autodiff.response import Response, unwrapped
from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._least_squares.closed_form import ClosedResponse
from torchstiefel._least_squares.fit import fit_rows, statistics
from torchstiefel._least_squares.model import FitModel
from torchstiefel._least_squares.reduction import at_scale
from torchstiefel._least_squares.rows import Rows
from torchstiefel._least_squares.sums import Side, bias_of, deviations, total_weight
from torchstiefel._linalg.algebra import inner, ratio
from torchstiefel._linalg.sparse import cross, times
from torchstiefel._solvers.options import Options


class Answer(NamedTuple):
    """A finished fit, in the caller's batch dimensions.

    `sides` and `response` are recomputed from the data if they are None.
    """

    model: FitModel
    is_closed: bool  # whether it came from the closed form
    W: Tensor
    scale: Tensor | None
    invalid: Tensor | None  # (*, 1, 1)
    sides: tuple[Side, Side] | None = None
    response: Response | None = None


def changes(answer: Answer, rows: Rows, order: int) -> list[Tensor]:
    """Return zero-valued tensors with the derivatives of the fit, up to `order`.

    They are for W, the squared error, and then the bias and the scale if the model has them.
    """
    model, wide = answer.model, rows.wide_dtype
    W, scale = answer.W.to(wide), answer.scale
    if answer.invalid is not None or rows.weights is not None:  # else all is known to be finite
        rows = rows.holding(*map(zero_non_finite, rows.tensors))
    x, y = answer.sides or _sides(rows, model)
    if answer.invalid is not None:
        W, x, y = zero_non_finite(W), *(Side(*map(zero_non_finite, side)) for side in (x, y))
    if scale is not None:
        scale = zero_non_finite(scale).to(W.real.dtype)[..., None, None]
    unit = _unit(x)
    fixed = x, y
    if model.centred:
        x, y = _following_the_means(rows, x, y)
    point, scale = _point(answer, rows, W, scale, unit)
    held = rows.holding(*(part.detach() for part in rows.tensors))

    def evaluate(W: Tensor, is_held: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        # The deviations sum to zero, so to first order a change in the means affects only the bias.
        sides = fixed if is_held or order == 1 else (x, y)
        return _evaluated(held if is_held else rows, *sides, unit, scale, answer.is_closed, W)

    change, error = implicit.changes(
        point, evaluate, order, (unit if scale is None else unit * scale).square()
    )

    Z, growth = point.W + change, []
    if scale is not None:
        length = _length(Z)
        change, growth = zero_valued(Z / length), [(scale * zero_valued(length))[..., 0, 0]]
        Z = Z * scale
    bias = [zero_valued(bias_of(x, y, Z))[..., 0, :]] if model.centred else []
    return without(answer.invalid, change, error[..., 0, 0], *bias, *growth)


def _unit(x: Side) -> Tensor:
    """Return the unit of X, or 1 if its deviations are all zero, which makes the unit tiny."""
    return torch.where(x.unit > torch.finfo(x.unit.dtype).tiny * 8, x.unit, 1.0)


def _length(Z: Tensor) -> Tensor:
    """Return t for Z = tW with an orthonormal W. The clamp is for invalid items, whose Z is 0."""
    return (inner(Z, Z) / min(Z.shape[-2:])).clamp(min=0.25).sqrt()


def _sides(rows: Rows, model: FitModel) -> list[Side]:
    X, Y, weights = rows.holding(*(part.detach() for part in rows.tensors)).whole()
    assert isinstance(X, Tensor)
    return [deviations(Z, weights, total_weight(Y, weights), model.centred)[0] for Z in (X, Y)]


def _following_the_means(rows: Rows, *sides: Side) -> list[Side]:
    """Return the sides with the same values, but with means that are differentiable in the data."""
    total: Any = 0
    moments: list[Any] = [0, 0]
    for X, Y, weights in rows.pieces():
        shares = Y.real.new_ones(Y.shape[-2], 1) if weights is None else weights
        total = total + shares.sum(-2, keepdim=True)
        for i, (side, part) in enumerate(zip(sides, (X, Y), strict=True)):
            if weights is None and isinstance(part, Tensor):  # only weights need the deviations
                moments[i] = moments[i] + zero_valued(part.mean(-2, keepdim=True)) * len(shares)
            else:
                moments[i] = moments[i] + cross(side.centre_any(part), shares.to(Y.dtype)).mH
    total = torch.where(total > 0, total, 1.0)
    return [
        side._replace(offset=side.offset + zero_valued(moment) / total)
        for side, moment in zip(sides, moments, strict=True)
    ]


def _evaluated(
    rows: Rows, x: Side, y: Side, unit: Tensor, scale: Tensor | None, is_closed: bool, W: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the squared error of scale·W, with AW − B and −WᴴB of the scaled problem.

    All three are differentiable in the data, as `implicit.Evaluate` requires.
    """
    Z = W if scale is None else W * scale
    divisor = unit if scale is None else unit * torch.where(scale > 0, scale, torch.inf)
    error, G, turn = W.real.new_zeros(()), torch.zeros_like(W), W.new_zeros(())
    for given, targets, weights in rows.pieces():
        X, Y = x.centre_any(given), y.centre(targets)
        image = times(X, Z)
        residual = image - Y
        weighted = _weighted(residual, weights)
        error = error + inner(weighted, residual)
        # WᴴAW is Hermitian, so it does not affect `turn`, of which only the skew part counts. In a
        # closed form, AW does not affect G's tangent part either. In both, any multiple of XW may
        # replace XW. The one that fits Y best keeps the terms small, whether the fit is close or Y
        # is tiny. A free scale is that multiple already.
        least = weighted
        if scale is None and weights is None and not is_closed:  # only weights need XW here
            least = -Y
        elif scale is None:
            own = _weighted(image.detach(), weights)
            multiple = ratio(inner(own, Y), inner(own, image)).detach()
            if not is_closed:  # a close fit's turn and G must share the rounding of its residual
                multiple = multiple.clamp(0, 1).round()
            least = _weighted(multiple * image - Y, weights)
        G = G + cross(X, (least if is_closed else weighted) / divisor) / unit
        if not is_closed:
            turn = turn + cross(image, least / divisor) / divisor
    return error, G, None if is_closed else turn


def _weighted(X: Tensor, weights: Tensor | None) -> Tensor:
    return X if weights is None else X * weights


def _point(
    answer: Answer, rows: Rows, W: Tensor, scale: Tensor | None, unit: Tensor
) -> tuple[Point, Tensor | None]:
    """Return the exact minimum near the answer, with its Hessian solver, and its scale."""
    model, data = answer.model, [part.detach() for part in rows.tensors]
    given = torch.ones_like(unit) if scale is None else scale
    response: Response | _FromRows | None = answer.response
    if response is None and answer.sides is not None:
        known = map(unwrapped, (rows.holding(*data), W, given, unit))
        response = _FromRows(model, answer.is_closed, *known)

    def by(operator: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """The operators take None for missing weights, and the flags last."""
        rest = [None] * (rows.weights is None) + [*model, answer.is_closed]
        return lambda *tensors: operator(*tensors, *rest)

    if response is None:
        W = located(by(_MINIMUM), W, given, unit, *data)
    else:
        W = located(response.locate, W)
    if scale is not None:
        growth = _length(W)
        W, scale = W / growth, scale * growth
    if response is None:
        constants = (W, given if scale is None else scale, unit, *data)
        return Point(W, by(_RESPONSE), constants, model.scale), scale
    return Point(W, response, (), model.scale), scale


@dataclass(eq=False)
class _FromRows:
    """Acts as a `Response`, and rebuilds the problem from the rows when it is first used.

    Its argument g is scaled by `unit`, as the G of `_evaluated` is.
    """

    model: FitModel
    is_closed: bool
    rows: Rows
    W: Tensor
    scale: Tensor
    unit: Tensor

    def locate(self, like: Tensor) -> Tensor:
        return self._made[0].locate(like)

    def __call__(self, g: Tensor) -> Tensor:
        response, x = self._made
        return response(g * (self.unit / _unit(x)).square())

    @cached_property
    def _made(self) -> tuple[Response | ClosedResponse, Side]:
        rows, model, batch = self.rows.detached(), self.model, tuple(self.W.shape[:-2])
        if self.is_closed:
            sums, _ = statistics(rows, model, Options())
            return ClosedResponse(rows, sums, model, self.W, self.scale), sums.x
        # A fit with no steps chooses suitable coordinates for the data, and builds the problem.
        rows = replace(rows, Y=rows.Y.expand(*batch, -1, -1), batch=batch)
        fit = fit_rows(
            rows, model, Options(init=self.W, max_iter=0, restarts=0, check_errors=False)
        )
        problem = fit.problem
        if fit.scale is not None:
            problem = at_scale(problem, ratio(problem.flat(self.scale), fit.scale).nan_to_num())
        return Response(problem, self.W, model.scale), fit.sums.x


def _from_operands(
    like: Tensor,
    W: Tensor,
    scale: Tensor,
    unit: Tensor,
    X: Tensor,
    Y: Tensor,
    weights: Any,
    *flags: bool,
) -> _FromRows:
    rows = Rows.of(X, Y, None if weights is None else weights[..., 0], ("X", "Y"), False)
    W = W.expand(*like.shape[:-2], -1, -1)
    return _FromRows(FitModel(*flags[:-1]), flags[-1], rows, W, scale, unit)


_OPERANDS = (
    "Tensor W, Tensor scale, Tensor unit, Tensor X, Tensor Y, Tensor? weights, bool centred, "
    "bool rotation, bool has_scale, bool is_closed"
)
_MINIMUM = register_map(
    f"fit_minimum({_OPERANDS})", lambda W, *rest: _from_operands(W, W, *rest).locate(W)
)
_RESPONSE = register_map(
    f"fit_response(Tensor g, {_OPERANDS})", lambda g, *rest: _from_operands(g, *rest)(g)
)
