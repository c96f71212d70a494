"""How the solution of a problem responds to a change of its gradient."""

from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstiefel._autodiff.adjoint import solve_adjoint
from torchstiefel._inputs.tracking import check_unmapped
from torchstiefel._linalg.algebra import inner, largest_entry
from torchstiefel._linalg.precision import epsilon, full_precision
from torchstiefel._linalg.pseudo_random import pseudo_random_like
from torchstiefel._manifold.cone import outward
from torchstiefel._manifold.problem import Problem

# Two products with the same A may differ by this many rounding errors, as on a GPU.
_REPEAT_ERRORS = 256


def respond(problem: Problem, W: Tensor, g: Tensor, has_free_scale: bool = False) -> Tensor:
    """−H⁻¹g at the flat solution W, in the shape of g."""
    if len(W) == 0:
        return torch.zeros_like(g)
    flat = g.reshape(W.shape)
    reduced, into, back = problem.reduced(W, flat)
    W, flat = into(W), into(flat)
    v = solve_adjoint(reduced, W, flat)
    if has_free_scale:
        v = v + _along_scale(reduced, W, flat)
    return -back(v).to(g.dtype).reshape(g.shape)


def _along_scale(problem: Problem, W: Tensor, g: Tensor) -> Tensor:
    """H has one more direction D, which is made conjugate to the tangent space."""
    D, multiplier, image, _ = outward(problem.A, problem.B, W)
    D = D - solve_adjoint(problem, W, image)
    curvature = inner(D, problem.A @ D - D @ multiplier)
    flat = epsilon(W.dtype) * inner(W, problem.B)
    if problem.graded is not None:
        flat = flat.masked_fill(problem.graded.view_as(flat), 0)
    return torch.where(curvature > flat, inner(D, g) / curvature, 0.0) * D


class Remembered:
    """`respond` for a problem that has just been solved, which spares making it again."""

    def __init__(self, problem: Problem, W: Tensor, has_free_scale: bool = False) -> None:
        parts = replace(problem, init=None), W, _fingerprint(problem)
        self._problem, self._W, self._fingerprint = map(unwrapped, parts)
        self._has_free_scale = has_free_scale

    def __call__(self, g: Tensor) -> Tensor:
        with full_precision(g.device):
            change = largest_entry(_fingerprint(self._problem) - self._fingerprint)
            allowed = _REPEAT_ERRORS * epsilon(self._W.dtype) * largest_entry(self._fingerprint)
            if (change > allowed).any():
                raise RuntimeError(
                    "A or B has changed since the solve, so its gradient would be wrong. Pass a "
                    "clone, or bind what a function closes over, as in lambda W, A=A: A @ W"
                )
            return respond(self._problem, self._W, g, self._has_free_scale)


def _fingerprint(problem: Problem) -> Tensor:
    """A and B are the caller's own, or even a function, so autograd cannot see them change."""
    probe = pseudo_random_like(problem.B[..., :1], draw=107)
    if len(probe) == 0:
        return probe
    return torch.cat([problem.A @ probe, problem.B], dim=-1)


def unwrapped(value: Any) -> Any:
    """Detached values without the wrappers of torch.func, which a Function cannot see into."""
    if isinstance(value, Tensor):
        check_unmapped(value)
        return torch.func.debug_unwrap(value)
    if is_dataclass(value) and not isinstance(value, type):
        return type(value)(**{f.name: unwrapped(getattr(value, f.name)) for f in fields(value)})
    return value
