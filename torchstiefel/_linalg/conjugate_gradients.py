"""Projected, preconditioned conjugate gradients for a batch of linear systems on tangent spaces.

With a trust-region radius this is the truncated method of Steihaug and Toint. See Nocedal and
Wright, Numerical Optimization (2006), algorithms 7.2 and 16.2.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import inner, norm, ratio

# Off the CPU, a test for termination makes the host wait, so it is made once in this many steps.
_DEVICE_PERIOD = 4


class LinearSolve(NamedTuple):
    X: Tensor
    converged: Tensor
    blocked: Tensor  # stopped by too little curvature, or by the radius


def conjugate_gradients(
    hessian: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], tuple[Tensor, Tensor]],
    rhs: Tensor,
    tol: Tensor | float,
    max_steps: int,
    flat: Tensor | float = 0.0,
    radius: Tensor | None = None,
    project: Callable[[Tensor], Tensor] | None = None,
    grace: int | None = None,
) -> LinearSolve:
    """Solve hessian(X) = rhs for a tangent X, (count, m, k).

    Args:
        hessian: The product with the self-adjoint operator.
        precondition: Maps a residual r to a pair: r without its normal component, and a tangent
            approximation to the solution for r.
        rhs: The right-hand side.
        tol: The relative residual to reach, in the norm that the preconditioner defines.
        max_steps: The most steps to take.
        flat: Without `radius`, an item stops at a direction whose curvature is at most this.
        radius: The trust-region radius. An item whose step would cross ‖X‖ = radius, or whose
            direction has no positive curvature, stops on that boundary (Steihaug's rule).
        project: Reprojects each direction onto the tangent space, which a nearly singular
            system needs because of rounding.
        grace: After this many steps, the solve is abandoned if no running item converges fast
            enough to finish within `max_steps`.
    """
    X = torch.zeros_like(rhs)
    r, direction = precondition(rhs)
    energy = inner(r, direction)
    first, goal = energy, energy * tol**2
    blocked = torch.zeros_like(energy, dtype=torch.bool)
    running = energy > goal
    period = 1 if rhs.is_cpu else _DEVICE_PERIOD
    for steps in range(1, max_steps + 1):
        image = hessian(direction)
        curvature = inner(direction, image)
        step = torch.where(running, energy / curvature, 0.0)
        trial = torch.addcmul(X, step, direction)
        if radius is None:
            stops = running & (curvature <= flat * inner(direction, direction))
        else:
            stops = running & ((curvature <= 0) | (norm(trial) >= radius))
        if period > 1 or stops.any():
            step = torch.where(
                stops, 0.0 if radius is None else _to_boundary(X, direction, radius), step
            )
            trial = torch.addcmul(X, step, direction)
            blocked, running = blocked | stops, running & ~stops
        X = trial
        r, descent = precondition(torch.addcmul(r, step, image, value=-1))
        energy, before = inner(r, descent), energy
        running = running & (energy > goal)
        hopeful = running
        if grace is not None and steps >= grace:
            hopeful = running & (steps * (first / goal).log() < max_steps * (first / energy).log())
        if steps % period == 0 and not hopeful.any():
            break
        direction = torch.addcmul(descent, running * ratio(energy, before), direction)
        if project is not None:
            direction = project(direction)
    return LinearSolve(X, ~running & ~blocked, blocked)


def _to_boundary(X: Tensor, direction: Tensor, radius: Tensor) -> Tensor:
    """The t ≥ 0 with ‖X + t·direction‖ = radius."""
    along, length = inner(X, direction), inner(direction, direction)
    room = (radius.square() - inner(X, X)).clamp(min=0)
    return ((along.square() + length * room).sqrt() - along) / length
