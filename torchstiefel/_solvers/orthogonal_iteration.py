"""Orthogonal iteration for a dominant eigenspace, as in section 2 of Nie, Zhang and Li (2017).

Each step replaces W by an orthonormal basis of AW, which is either its polar factor or the Q of its
QR factorisation. The span converges to that of the k eigenvalues of largest magnitude.

The error of W is about its residual divided by a gap in the spectrum, which the iteration does not
know. So by default it continues until W is exact for a matrix within rounding of A, whatever the
gap.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import diagonal, inner, norm, ratio
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import Status
from torchstiefel._manifold.stiefel import split
from torchstiefel._polar.choice import polar
from torchstiefel._solvers.loop import Iteration, verdict

# If a step leaves more than this fraction of the residual, eigenvalues on the two sides of the gap
# are nearly equal in magnitude, and further steps would gain next to nothing.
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
    """The iteration, with the polar factor if `form` is "polar" and with QR otherwise."""

    form: str
    tol: float
    # The ε of the input, if the residual is to be reduced to that level and not just to `tol`.
    resolution: float | None = None

    def begin(self, problem: ScaledProblem, W: Tensor) -> State:
        AW = problem.times(W)
        R, multiplier, _ = split(W, AW)
        return State(W, AW, R, multiplier, inner(W, AW), norm(R) + torch.inf)

    def step(self, problem: ScaledProblem, state: State, steps: int) -> State:
        # Scaling has subtracted a multiple of I from A. Add it back, since it decides which
        # eigenvalues dominate.
        size = torch.maximum(problem.scale, problem.shift.abs())
        M = state.AW * (problem.scale / size) + state.W * (problem.shift / size)
        if self.form == "polar":
            W = polar(M)
        else:
            Q, R = factorisations.qr(M)
            # A positive diagonal of R makes Q unique, and for k = 1 gives the power method.
            W = torch.where(diagonal(R).mT < 0, -Q, Q)
        return self.begin(problem, W)._replace(before=norm(state.R))

    def review(self, problem: ScaledProblem, state: State, steps: int) -> tuple[State, Tensor]:
        values = factorisations.eigvalsh(state.multiplier)[..., None]
        shift = ratio(problem.shift, problem.scale)
        # The residual is compared with the Ritz value of least magnitude, so that a huge eigenvalue
        # cannot hide the error in the other eigenvectors.
        weakest = (values + shift).abs().amin(1, keepdim=True)
        length, terms = norm(state.R), problem.gradient_scale + norm(state.multiplier)
        rounding = ROUNDING * epsilon(state.W.dtype) * terms
        allowed = torch.minimum(self.tol * weakest + rounding, self.tol * problem.gradient_scale)
        converged = (length <= allowed) & (self.tol > 0)
        if self.resolution is not None:
            is_tied = (length > _TIED_RATE * state.before) & (length <= self.resolution * terms)
            converged = converged & (length <= self.resolution * weakest + rounding) | is_tied
        return state, verdict((converged, Status.CONVERGED))
