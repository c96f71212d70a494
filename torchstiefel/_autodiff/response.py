"""Where a solution's derivatives are taken, and how it responds to a change of its gradient."""

from dataclasses import fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchstiefel import _backends
from torchstiefel._inputs.tracking import check_unmapped
from torchstiefel._linalg.algebra import largest_entry
from torchstiefel._linalg.precision import epsilon, full_precision
from torchstiefel._linalg.pseudo_random import pseudo_random, pseudo_random_like
from torchstiefel._manifold.problem import Problem
from torchstiefel._operators import Product
from torchstiefel._solvers.minimum import Minimum
from torchstiefel._solvers.newton import for_derivatives

# Two products with the same A may differ by this many rounding errors, as on a GPU.
_REPEAT_ERRORS = 256


class Response:
    """A `Minimum` in the caller's coordinates and batch dimensions, from a W near it."""

    def __init__(self, problem: Problem, W: Tensor, has_free_scale: bool = False) -> None:
        self._problem, self._has_free_scale = replace(problem, init=None), has_free_scale
        self._W = W.reshape(len(problem.B), *problem.shape).to(problem.A.widest(problem.B))
        self._growth: Tensor | float = 1.0
        self._is_polished = False

    def locate(self, like: Tensor) -> Tensor:
        """The exact minimum in the shape of `like`, times the factor that corrects a free scale."""
        if len(self._W) and not self._is_polished:
            minimum, _, back = self._reduced
            if self._has_free_scale:
                self._growth = minimum.polish_with_scale()
            else:
                minimum.polish(for_derivatives(minimum.problem))
            self._W, self._is_polished = back(minimum.W), True
        return (self._W * self._growth).reshape(like.shape).to(like.dtype)

    def __call__(self, g: Tensor) -> Tensor:
        """−H⁻¹g, where g and the result have the two parts of `Minimum.solve`."""
        if not len(self._W):
            return torch.zeros_like(g)
        count, m, k = self._W.shape
        Z, Y = g.reshape(count, m + k, k).to(self._W.dtype).split((m, k), dim=1)
        if self._problem.basis is None:
            minimum, into, back = self._reduced
        else:  # these coordinates must hold Z as well
            reduced, into, back = self._problem.reduced(self._W, Z)
            minimum = Minimum(replace(reduced, B=reduced.B / self._growth), into(self._W))
        v = minimum.solve(torch.cat([into(Z), Y], dim=1), self._has_free_scale)
        return -torch.cat([back(v[:, :-k]), v[:, -k:]], dim=1).to(g.dtype).reshape(g.shape)

    @cached_property
    def _reduced(self) -> tuple[Minimum, Product, Product]:
        reduced, into, back = self._problem.reduced(self._W)
        return Minimum(reduced, into(self._W)), into, back


class Remembered(Response):
    """For a problem that has just been solved, which spares making it again."""

    def __init__(self, problem: Problem, W: Tensor, has_free_scale: bool = False) -> None:
        super().__init__(problem, W, has_free_scale)
        parts = self._problem, self._W, _fingerprint(problem)
        self._problem, self._W, self._fingerprint = map(unwrapped, parts)

    def locate(self, like: Tensor) -> Tensor:
        with full_precision(like.device):
            return super().locate(like)

    def __call__(self, g: Tensor) -> Tensor:
        with full_precision(g.device):
            self._check_unchanged()
            return super().__call__(g)

    def gradients(self, g: Tensor, wants_a: bool) -> tuple[Tensor | None, Tensor] | None:
        """As `Backend.gradients`, if a back end has them."""
        problem, backend = self._problem, _backends.for_descent(self._problem)
        if backend is None or problem.complement is not None or not len(g):
            return None
        self._check_unchanged()
        return backend.gradients(problem, self._W, g, for_derivatives(problem), wants_a)

    def _check_unchanged(self) -> None:
        change = largest_entry(_fingerprint(self._problem) - self._fingerprint)
        allowed = _REPEAT_ERRORS * epsilon(change.dtype) * largest_entry(self._fingerprint)
        if (change > allowed).any():
            raise RuntimeError(
                "A or B has changed since the solve, so its gradient would be wrong. Pass a "
                "clone, or bind what a function closes over, as in lambda W, A=A: A @ W"
            )


def _fingerprint(problem: Problem) -> Tensor:
    """A and B are the caller's own, or even a function, so autograd cannot see them change."""
    B, stack = problem.B, problem.A.entries
    if len(B) == 0:
        return B
    if stack is None:
        return torch.cat([problem.A @ pseudo_random_like(B[..., :1], draw=107), B], dim=-1)
    # One product for all items is much faster than one for each.
    image = stack.matrices @ pseudo_random(B.shape[1], 1, B, draw=107)[0]
    return torch.cat([stack.per_item(image).expand(len(B), -1, -1), B], dim=-1)


def unwrapped(value: Any) -> Any:
    """Detached values without the wrappers of torch.func, which a Function cannot see into."""
    if isinstance(value, Tensor):
        check_unmapped(value)
        return torch.func.debug_unwrap(value)
    if is_dataclass(value) and not isinstance(value, type):
        return type(value)(**{f.name: unwrapped(getattr(value, f.name)) for f in fields(value)})
    return value
