"""The descent to a mean shape M that is locally the best.

The objective is Σᵢ Σⱼ wᵢⱼ‖sᵢXᵢⱼWᵢ + biasᵢ − Mⱼ‖² over sets i and landmarks j. Gower (1975), doi
10.1007/BF02291478, alternates: he fits every set to M, and then takes M from the fitted sets. With
a scale, the sizes aᵢ of the centred sets keep Σ sᵢ²aᵢ = Σ aᵢ, as in ten Berge (1977), doi
10.1007/BF02294053. For a given M the best such sᵢ are a common multiple of the free scales.

Let φ(M) be the objective once the sets are fitted to M, and dⱼ = Σᵢ wᵢⱼ. In the coordinates √d·M, a
round of the alternation is a gradient step on φ/2. So L-BFGS on φ is a faster form of it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._api.result import Result
from torchstiefel._api.run_least_squares import fit_data
from torchstiefel._least_squares.model import FitModel
from torchstiefel._linalg.algebra import indices, inner, norm
from torchstiefel._linalg.lbfgs import LBFGS
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.solution import Status
from torchstiefel._solvers.options import Options

# The last step may change an entry of a W by this many times `tol`, or else by the second number.
_TURN, _LEAST_TURN = 1e3, 1e-8
# An item is stalled once a W has changed by more than that in so many steps that were within `tol`.
_PATIENCE = 50


class Placed(NamedTuple):
    """Each set's map, with a row for `bias` and a 1×1 `scale`, and the points that it gives."""

    W: Tensor
    bias: Tensor
    scale: Tensor
    points: Tensor
    converged: Tensor  # (count, sets), false where rounding leaves W in doubt


class Shapes(NamedTuple):
    """Centred and finite sets X, (count, sets, n, m), with their weights, (count, sets, n, 1)."""

    X: Tensor
    weights: Tensor
    rotation: bool
    has_scale: bool

    def take(self, index: Tensor) -> Shapes:
        return self._replace(X=self.X[index], weights=self.weights[index])

    @property
    def roots(self) -> Tensor:
        """√d, and 1 for a landmark that no set has."""
        return positive(self.weights.sum(1)).sqrt()

    @property
    def sizes(self) -> Tensor:
        return inner(self.X, self.weights * self.X)

    def fit(self, targets: Tensor) -> Result:
        """Fit each set to its target, as `olsr` does, but leave any warning to the caller."""
        model, weights = FitModel(True, self.rotation, self.has_scale), self.weights[..., 0]
        return fit_data(self.X, targets, weights, ("X", "the mean"), model, Options(warns=False))

    def fitted_to(self, mean: Tensor) -> Placed:
        fit = self.fit(mean[:, None])
        assert fit.bias is not None
        bias = fit.bias[..., None, :]  # it does not depend on the scale, as X is centred
        if fit.scale is None:
            ones = torch.ones_like(bias[..., :1])
            return Placed(fit.W, bias, ones, self.X @ fit.W + bias, fit.converged)
        sizes, scale = self.sizes, fit.scale[..., None, None]
        scale = scale + (scale.amax(1, keepdim=True) == 0)  # a mean without extent favours no set
        given, found = ((sizes * s).sum(1, keepdim=True) for s in (1, scale.square()))
        scale = scale * (positive(given) / positive(found)).sqrt()
        return Placed(fit.W, bias, scale, self.X @ (scale * fit.W) + bias, fit.converged)

    def mean_of(self, points: Tensor) -> Tensor:
        return (self.weights * points).sum(1) / positive(self.weights.sum(1))

    def error(self, points: Tensor, mean: Tensor) -> Tensor:
        misses = points - mean[:, None]
        return inner(misses, self.weights * misses).sum(1)


class Descent(NamedTuple):
    """Where each item has ended. Numbers are (count,)."""

    mean: Tensor
    value: Tensor
    residual: Tensor  # the next step, relative to the size of the sets
    steps: Tensor
    status: Tensor


def positive(X: Tensor) -> Tensor:
    """A divisor that is 1 where X is 0."""
    return X.masked_fill(X == 0, 1)


def descend(shapes: Shapes, mean: Tensor, tol: float, budget: Tensor) -> Descent:
    """From `mean`, until the gradient and the next step are within `tol`, or the budget ends.

    `tol` is relative to the size of all the sets, but a W can depend on a far smaller part of them,
    such as the width of a needle or the landmarks with light weights. So each W must settle too.
    """
    roots, size = shapes.roots, positive(shapes.sizes.sum(1)).sqrt()
    index = torch.arange(len(mean), device=mean.device)
    zeros, waits = mean.new_zeros(len(mean)), torch.zeros_like(index)
    ends = Descent(mean.clone(), zeros, zeros.clone(), waits.clone(), waits.clone())
    x = (mean * roots / size).flatten(1)[:, None]
    state, steps, before = LBFGS.at(x), 0, zeros.new_zeros(())
    while len(index):
        mean = x.view(-1, *mean.shape[1:]) * size / roots
        W, _, _, points, _ = shapes.fitted_to(mean)
        gradient = ((mean - shapes.mean_of(points)) * roots / size).flatten(1)[:, None]
        value = shapes.error(points, mean) / (2 * size.square())
        state = state.updated(x, value, gradient, ROUNDING * epsilon(x.dtype) * value.sqrt())
        x = state.trial()
        residual = torch.maximum(norm(state.gradient), norm(x - state.x) / state.length).view(-1)
        turns = (W - before).abs().amax((1, 2, 3)) > max(_TURN * tol, _LEAST_TURN)
        waits, before = waits + (turns & (residual <= tol)), W
        status = torch.where(waits < _PATIENCE, int(Status.MAX_ITER), int(Status.STALLED))
        status = status.masked_fill(~turns & (residual <= tol), int(Status.CONVERGED))
        has_ended = (status != int(Status.MAX_ITER)) | (budget[index] <= steps)
        if has_ended.any():
            done, left = indices(has_ended), indices(~has_ended)
            best = state.x.view_as(mean) * size / roots
            found = best, 2 * state.value.view(-1), residual, torch.full_like(index, steps), status
            for field, part in zip(ends, found, strict=True):
                field[index[done]] = part[done]
            shapes, state = shapes.take(left), state.take(left)
            index, x, roots, size = index[left], x[left], roots[left], size[left]
            waits, before = waits[left], before[left]
        steps += 1
    return ends
