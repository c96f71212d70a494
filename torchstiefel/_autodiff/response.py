"""The two numerical steps of implicit differentiation: refine the minimum, and solve at it.

`locate` refines a solver's W to the exact minimum nearby, where derivatives are taken. The
"response" of that minimum to a change g in G = AW − B is −H⁻¹g, where H is half the Riemannian
Hessian. _solvers/minimum.py does both computations.
"""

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
from torchstiefel._torch_internals import under_torch_func

# Two evaluations of the same product with A may differ by this many rounding errors, as they can on
# a GPU. Only a larger difference shows that A has changed.
_REPEAT_ERRORS = 256


class Response:
    """The map g ↦ −H⁻¹g at the minimum near a given W.

    It wraps a `Minimum`, and converts from and to the caller's coordinates and batch dimensions.
    """

    def __init__(self, problem: Problem, W: Tensor, has_free_scale: bool = False) -> None:
        self._problem, self._has_free_scale = replace(problem, init=None), has_free_scale
        self._W = W.reshape(problem.B.shape[0], *problem.shape).to(problem.A.widest(problem.B))
        self._growth: Tensor | float = 1.0
        self._is_polished = False

    def locate(self, like: Tensor) -> Tensor:
        """Return the exact minimum, in the shape and type of `like`.

        With a free scale, it is multiplied by the ratio of the refined scale to the given one.
        """
        if len(self._W) and not self._is_polished:
            minimum, _, back = self._reduced
            if self._has_free_scale:
                self._growth = minimum.polish_with_scale()
            else:
                minimum.polish(for_derivatives(minimum.problem))
            self._W, self._is_polished = back(minimum.W), True
        return (self._W * self._growth).reshape(like.shape).to(like.dtype)

    def __call__(self, g: Tensor) -> Tensor:
        """Return −H⁻¹g. Both are (*, m + k, k), with the two blocks of `Minimum.solve`."""
        if not len(self._W):
            return torch.zeros_like(g)
        count, m, k = self._W.shape
        Z, Y = g.reshape(count, m + k, k).to(self._W.dtype).split((m, k), dim=1)
        if self._problem.basis is None:
            minimum, into, back = self._reduced
        else:  # the reduced coordinates must span Z as well as W
            reduced, into, back = self._problem.reduced(self._W, Z)
            minimum = Minimum(replace(reduced, B=reduced.B / self._growth), into(self._W))
            if reduced.graded is not None:  # the change of basis has rounded W's small rows
                minimum.polish(for_derivatives(reduced))
        v = minimum.solve(torch.cat([into(Z), Y], dim=1), self._has_free_scale)
        return -torch.cat([back(v[:, :-k]), v[:, -k:]], dim=1).to(g.dtype).reshape(g.shape)

    @cached_property
    def _reduced(self) -> tuple[Minimum, Product, Product]:
        reduced, into, back = self._problem.reduced(self._W)
        return Minimum(reduced, into(self._W)), into, back


class StoredResponse(Response):
    """A `Response` that keeps the problem just solved, so that backward need not rebuild it.

    It raises if A or B has changed since the solve. With `is_private` the problem holds its own
    copies of them, and that check is skipped.
    """

    def __init__(
        self, problem: Problem, W: Tensor, has_free_scale: bool = False, is_private: bool = False
    ) -> None:
        self.problem, self.given = problem, W
        self._fingerprint = None if is_private else _fingerprint(problem)
        super().__init__(problem, W, has_free_scale)
        if under_torch_func():
            parts = self._problem, self._W, self._fingerprint
            self._problem, self._W, self._fingerprint = map(unwrapped, parts)

    def locate(self, like: Tensor) -> Tensor:
        with full_precision(like.device):
            return super().locate(like)

    def __call__(self, g: Tensor) -> Tensor:
        with full_precision(g.device):
            self._check_unchanged()
            return super().__call__(g)

    def gradients(self, g: Tensor, wants_a: bool) -> tuple[Tensor | None, Tensor] | None:
        """Return `Backend.gradients` for the gradient g of W, or None if no back end applies."""
        problem, backend = self._problem, _backends.for_descent(self._problem)
        if backend is None or problem.complement is not None or not g.numel():
            return None
        self._check_unchanged()
        return backend.gradients(problem, self._W, g, for_derivatives(problem), wants_a)

    def _check_unchanged(self) -> None:
        if self._fingerprint is None:
            return
        change = largest_entry(_fingerprint(self._problem) - self._fingerprint)
        allowed = _REPEAT_ERRORS * epsilon(change.dtype) * largest_entry(self._fingerprint)
        if (change > allowed).any():
            raise RuntimeError(
                "A or B has changed since the solve, so its gradient would be wrong. Pass a "
                "clone, or bind what a function closes over, as in lambda W, A=A: A @ W"
            )


def _fingerprint(problem: Problem) -> Tensor:
    """Return A times a fixed pseudo-random vector, next to B, to detect later changes to either.

    A and B are the caller's own memory, or A is a function, so autograd cannot see them change.
    """
    B, stack = problem.B, problem.A.entries
    if len(B) == 0:
        return B
    if stack is None:
        return torch.cat([problem.A @ pseudo_random_like(B[..., :1], draw=107), B], dim=-1)
    # One product for all items is much faster than one for each.
    image = stack.matrices @ pseudo_random(B.shape[1], 1, B, draw=107)[0]
    return torch.cat([stack.per_item(image).expand(len(B), -1, -1), B], dim=-1)


def unwrapped(value: Any) -> Any:
    """Strip the wrappers of torch.func from a detached tensor, or from those in a dataclass.

    An autograd Function cannot use wrapped tensors that are not among its arguments.
    """
    if isinstance(value, Tensor):
        check_unmapped(value)
        return torch.func.debug_unwrap(value)
    if is_dataclass(value) and not isinstance(value, type):
        return type(value)(**{f.name: unwrapped(getattr(value, f.name)) for f in fields(value)})
    return value
