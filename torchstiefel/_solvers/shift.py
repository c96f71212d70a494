"""The shift α of the generalized power iteration (gpi.py).

The iteration descends if αI − A is positive definite, and it slows down as α grows. So α is chosen
just above λmax(A), which is computed exactly for a small A and estimated by the Lanczos process
otherwise. An α that the caller gives is checked against the same value.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstiefel._inputs.arrays import as_tensor
from torchstiefel._inputs.shapes import flatten
from torchstiefel._linalg.lanczos import lowest_eigenvalue
from torchstiefel._linalg.precision import epsilon
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem

# Up to this number of rows, computing all of A's eigenvalues costs little beside the iteration.
_EXACT_UP_TO = 512
# The step limit and the accuracy of the Lanczos estimate. They can be modest, because the iteration
# increases an α that proves too small.
_LANCZOS_STEPS, _LANCZOS_ACCURACY = 200, 1e-4
# α exceeds λmax by _MARGIN times the distance from the mean eigenvalue to λmax, plus _LEAST_MARGIN
# times the typical norm of the gradient. That keeps αI − A definite despite rounding, and slows
# convergence by about a thousandth.
_MARGIN, _LEAST_MARGIN = 1e-3, 1e-6
# A caller's α may lie this many rounding errors below our λmax, since the caller may have computed
# λmax with different rounding.
_CALLER_ERRORS = 64


class Shift(NamedTuple):
    """The shift α for each item, in the units of the scaled problem.

    Attributes:
        alpha: (count, 1, 1).
        anchor: the second lowest eigenvalue of A, which `ScaledProblem.threshold` uses in the
            convergence test. It has no such meaning if `estimated`.
        estimated: whether λmax is only an estimate, so that the iteration must watch for an α that
            is too small.
        given: whether α is the caller's. One that is too small is then reported, not increased.
    """

    alpha: Tensor
    anchor: Tensor
    estimated: bool
    given: bool


def given_alpha(problem: Problem, value: Any) -> Tensor:
    """The caller's α, checked, for each item and in the units of the problem."""
    alpha, B = as_tensor(value, "alpha").detach(), problem.B
    if alpha.is_complex() or not alpha.isfinite().all():
        raise ValueError("alpha must be real and finite; pass alpha=None for a safe one")
    return flatten(alpha.to(B.device, B.real.dtype), "alpha", problem.batch, ()) / problem.unit


def choose_shift(problem: ScaledProblem, alpha: Tensor | None, precision: torch.dtype) -> Shift:
    """Choose α, or check the caller's `alpha`, which has one value for each item.

    `precision` is the type in which the caller could have computed it.
    """
    A = problem.operator
    estimated = True
    if A.has_eigenbasis and problem.B.shape[-2] <= _EXACT_UP_TO:
        values = A.eigenvalues() * problem.gain
        top, anchor, estimated = values[:, -1:], values[:, :2].amax(1, keepdim=True), False
        error = torch.zeros_like(top)
    else:
        lowest = lowest_eigenvalue(
            lambda x: -problem.times(x), problem.B, _LANCZOS_STEPS, _LANCZOS_ACCURACY
        )
        top, error = (
            -lowest.value.to(problem.gradient_scale.dtype),
            lowest.error.to(problem.gradient_scale.dtype),
        )
        anchor = top
    if alpha is None:
        margin = (
            _MARGIN * (top - problem.mean_eigenvalue).abs() + _LEAST_MARGIN * problem.gradient_scale
        )
        return Shift(
            top + error + margin + (problem.gradient_scale == 0), anchor, estimated, given=False
        )
    scaled = ((alpha.view(-1, 1, 1) - problem.shift) / problem.scale).to(top.dtype)
    magnitude = (
        top.abs() + (problem.shift / problem.scale).abs() + problem.column_norms.amax(1, True)
    )
    low = scaled < top - _CALLER_ERRORS * epsilon(precision) * magnitude
    if low.any():
        raise too_small(problem, scaled, top, low)
    return Shift(scaled, anchor, estimated, given=True)


def too_small(problem: ScaledProblem, alpha: Tensor, needed: Tensor, where: Tensor) -> ValueError:
    """The error for a caller's α that lies below an eigenvalue of A."""
    item = int(where.view(-1).nonzero()[0])
    given, least = (float((x * problem.scale + problem.shift)[item]) for x in (alpha, needed))
    return ValueError(
        f"alpha={given:.8g} is too small: alpha·I − A must be positive definite, but A has an "
        f"eigenvalue of at least {least:.8g}. Pass a larger alpha, or alpha=None for a safe one"
    )
