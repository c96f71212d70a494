"""The first derivatives of the mean shape and of the objective, at a minimum.

A round of the alternation is a map F on the mean M, and the minimum is a fixed point M = F(M). By
the implicit function theorem, a change of the data moves M by (I − F′)⁻¹ times the change of F at a
constant M. In the coordinates √d·M of the descent, I − F′ is the Hessian of φ/2, so conjugate
gradients apply. It is singular along the turns and shifts of the whole. No result depends on those,
so they are projected out.

The objective is stationary in M. Its derivative is therefore that at a constant M, without a solve.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstiefel._generalized.alternation import Shapes, positive
from torchstiefel._inputs.warn import warn
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import norm
from torchstiefel._linalg.conjugate_gradients import conjugate_gradients
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.solution import ConvergenceWarning

# The relative residual of the linear solve, two digits below the accuracy that is promised.
_TOL = 1e-8
# Along a valley of minima, as where groups of sets can turn about a hinge, the curvature is not
# zero but about as large as the gradient that the descent has left. A curvature of under so many
# times that gradient counts as none, but one above the second number always counts.
_FLAT, _MOST_FLAT = 100, 1e-6


def at_minimum(
    image: Tensor, objective: Tensor, mean: Tensor, shapes: Shapes, steps: int
) -> tuple[Tensor, Tensor]:
    """Return `mean` and `objective`, with the derivatives that they have at the minimum.

    `image` is F(mean). It and `objective` are functions of the data for a constant mean.
    """
    return _AtMinimum.apply(image, objective, mean, shapes, steps)


class _AtMinimum(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, image: Tensor, objective: Tensor, mean: Tensor, shapes: Shapes, steps: int
    ) -> tuple[Tensor, Tensor]:
        ctx.mean, ctx.shapes, ctx.steps = mean, shapes, steps
        ctx.set_materialize_grads(False)
        return mean.clone(), objective.clone()

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, g_objective: Tensor | None) -> tuple[Any, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError("generalized_procrustes has only first derivatives")
        g = None if g is None else _adjoint(ctx.shapes, ctx.mean, g, ctx.steps)
        return g, g_objective, None, None, None


def _adjoint(shapes: Shapes, mean: Tensor, g: Tensor, steps: int) -> Tensor:
    """Return (I − F′)⁻ᵀg."""
    roots, project = shapes.roots, _without_motions(shapes, mean)
    mean = mean.detach().requires_grad_()
    with torch.enable_grad():
        image = shapes.mean_of(shapes.fitted_to(mean).points)

    def hessian(v: Tensor) -> Tensor:
        return v - torch.autograd.grad(image, mean, v * roots, retain_graph=True)[0] / roots

    rhs = project(g / roots)  # and again below, as what is left may be only rounding error
    solve = conjugate_gradients(hessian, lambda r: (project(r),) * 2, rhs, _TOL, steps)
    slope = norm((image - mean).detach() * roots) / positive(shapes.sizes.sum(1)).sqrt()
    flat = (_FLAT * (slope + epsilon(slope.dtype))).clamp(max=_MOST_FLAT)
    if not solve.converged.all() or (flat * norm(solve.X) > norm(rhs)).any():
        warn(
            "the derivatives of an alignment did not converge: its minimum is not isolated",
            ConvergenceWarning,
        )
    return solve.X * roots


def _without_motions(shapes: Shapes, mean: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the orthogonal projector that removes the shifts and turns of √d·M."""
    shift = shapes.weights.sum(1).sqrt()
    axis = shift / shift.norm(dim=1, keepdim=True)
    Y = shift * mean
    Y = Y - axis @ (axis.mT @ Y)
    # The turn YΩ that is nearest to v has SΩ + ΩS = Yᵀv − vᵀY, where S = YᵀY.
    values, V = factorisations.eigh(Y.mT @ Y)
    sums = values[:, :, None] + values[:, None]
    is_real = sums > ROUNDING * epsilon(Y.dtype) * sums.amax((1, 2), keepdim=True)
    Y, inverse = Y @ V, torch.where(is_real, sums.reciprocal(), 0.0)

    def project(v: Tensor) -> Tensor:
        K = Y.mT @ v @ V
        return v - axis @ (axis.mT @ v) - Y @ ((K - K.mT) * inverse) @ V.mT

    return project
