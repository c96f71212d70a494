"""Orthogonal iteration, as in section 2 of Nie, Zhang and Li (2017).

The error of W is its residual over a gap in the spectrum, which the iteration does not know. So by
default it goes on until W is exact for a matrix within rounding of A, whatever the gap.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._backends.polar import polar
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import diagonal, inner, norm, ratio
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import Status
from torchstiefel._manifold.stiefel import split
from torchstiefel._solvers.loop import Iteration, verdict

# A step that leaves more than this share of the residual has met eigenvalues that nearly tie.
_TIED_RATE = 0.999


class State(NamedTuple):
    W: Tensor
    AW: Tensor
    R: Tensor
    multiplier: Tensor
    value: Tensor
    before: Tensor  # ‖R‖ a step ago


@dataclass
class OrthogonalIteration(Iteration):
    form: str
    tol: float
    resolution: float | None = None  # the rounding of the input, if W is to be exact to that

    def begin(self, problem: ScaledProblem, W: Tensor) -> State:
        AW = problem.times(W)
        R, multiplier, _ = split(W, AW)
        return State(W, AW, R, multiplier, inner(W, AW), norm(R) + torch.inf)

    def step(self, problem: ScaledProblem, state: State, steps: int) -> State:
        # Which eigenvalues dominate depends on the shift that scaling took out of A.
        size = torch.maximum(problem.scale, problem.shift.abs())
        M = state.AW * (problem.scale / size) + state.W * (problem.shift / size)
        if self.form == "polar":
            W = polar(M)
        else:
            Q, R = factorisations.qr(M)
            # A positive diagonal makes the factor unique, and k = 1 the power method.
            W = torch.where(diagonal(R).mT < 0, -Q, Q)
        return self.begin(problem, W)._replace(before=norm(state.R))

    def review(self, problem: ScaledProblem, state: State, steps: int) -> tuple[State, Tensor]:
        values = factorisations.eigvalsh(state.multiplier)[..., None]
        shift = ratio(problem.shift, problem.scale)
        # Measured by the weakest eigenvalue found, so that a huge one cannot hide its error.
        weakest = (values + shift).abs().amin(1, keepdim=True)
        length, terms = norm(state.R), problem.gradient_scale + norm(state.multiplier)
        rounding = ROUNDING * epsilon(state.W.dtype) * terms
        allowed = torch.minimum(self.tol * weakest + rounding, self.tol * problem.gradient_scale)
        converged = (length <= allowed) & (self.tol > 0)
        if self.resolution is not None:
            is_tied = (length > _TIED_RATE * state.before) & (length <= self.resolution * terms)
            converged = converged & (length <= self.resolution * weakest + rounding) | is_tied
        return state, verdict((converged, Status.CONVERGED))
