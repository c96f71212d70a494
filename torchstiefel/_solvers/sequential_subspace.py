"""A preconditioned sequential subspace method: the stage of method="auto" for a large, hard A.

Each step solves the problem within a small subspace, as in arXiv 2404.13301. The subspace is that
of LOBPCG (see _linalg/subspace.py) for a block that holds both W and A's lowest eigenvectors.

With a small B the answer lies near those eigenvectors, whose gaps are tiny, and turning W's columns
meets almost no curvature. Both troubles stay inside the small problem, where they cost little.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations, subspace
from torchstiefel._linalg.algebra import column_norms, diagonal, hermitian, inner, norm, ratio
from torchstiefel._manifold.graded import STUCK_MARGIN
from torchstiefel._manifold.low_modes import first_gap, next_gap
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import SLOW, Status
from torchstiefel._solvers.loop import Iteration, verdict
from torchstiefel._solvers.projected import eigenvectors_near, improved, turned
from torchstiefel._solvers.riemannian_cg import GRACE

# The small problem is solved to this share of the residual that the step began with.
_FORCING = 1e-3
# σ rises by this share of the block's range, where the preconditioner allows that. The last modes
# wanted then part better from the next ones, which saves a quarter of the steps.
_LIFT = 0.6
# Steps between looks for a better local minimum of the small problem.
_SEARCH_PERIOD = 4
# The share of its distance from μ to which a low eigenvalue is known before the test may use it.
_RESOLUTION = 0.1
# A restart is given up once this many times its last gain would not reach the incumbent. Gains
# fall by more than half each step, but in the first steps they are still erratic.
_OPTIMISM, _TRIAL_STEPS = 4, 2
# Steps in a row in which ‖R‖ does not halve and the objective does not fall: after the first number
# no more is expected of the eigenvectors, and after the second the method gives up.
_QUIET, _IDLE = 3, 20
# Where one eigenvalue has more eigenvectors than the block, as in a graph with many components,
# rounding mixes rough ones into W. Without B, a bias of this share of the gap keeps them out.
_FLAT_BIAS = 1e-2
# The ratio between those distances of σ that are tried where a flat problem makes no progress.
_RETREAT = 1e-3
# Where many modes lie below σ's distance from the spectrum, they drown each new direction, and only
# the differences of several show the rest. So the basis keeps one more block for this many products
# that a step costs anyway, up to so many blocks, this share of the space, and so many entries.
_PRODUCTS_PER_BLOCK, _MOST_SPARE, _MOST_OF_SPACE, _MOST_ENTRIES = 75, 8, 0.25, 2**25


class State(NamedTuple):
    """The tensors with m rows are updated in place."""

    W: Tensor
    R: Tensor
    multiplier: Tensor
    value: Tensor
    V: Tensor  # the basis [X, P, Z]. X begins with the approximate eigenvectors
    H: Tensor  # VᴴAV for the columns in use
    y: Tensor  # W in the coordinates of X
    image: Tensor  # the operator times a block
    residuals: Tensor  # of the eigenvectors and then of W, with length 1
    errors: Tensor  # the eigenvectors' residual norms
    shifts: Tensor  # each residual's σ
    gap: Tensor
    is_flat: Tensor  # whether all the eigenvectors share one eigenvalue
    length: Tensor  # ‖R‖
    first: Tensor  # ‖R‖ at the start
    least: Tensor  # ‖R‖ when it last halved
    gain: Tensor  # what the last step took off the value
    move: Tensor  # how far it moved W
    idle: Tensor  # the steps since ‖R‖ last halved or the objective fell
    work: Tensor  # in products with A
    items: Tensor  # each item's place in `blocks` and `incumbent`


@dataclass
class SequentialSubspace(Iteration):
    tol: float
    blocks: Tensor  # (count, m, width): where each item leaves its last X
    resumes: bool  # whether `blocks` holds the X of an earlier descent
    eigenvectors: int  # how many of X's columns are those. Without B, all are
    incumbent: Tensor  # as in `Task`, in the scaled problem's units
    may_jump: bool
    accuracy: float  # as in `Task`
    # (count, 1, 1): where each item leaves whether the error of its span is known to be below that.
    # Each step leaves less than half of the error, so the last one bounds what is left.
    is_exact: Tensor
    patience: float  # the products that a stronger method would cost, or ∞ if there is none

    def begin(self, problem: ScaledProblem, W: Tensor) -> State:
        (count, m, _), width = W.shape, self.blocks.shape[-1]
        V, image = W.new_empty(count, m, 3 * width), W.new_empty(count, m, width)
        H = W.new_empty(count, 0, 0)
        for start in (self.blocks, W) if self.resumes else (W,):
            H = _extended(problem, V, H, subspace.filled(start, width), image)
        zero = torch.zeros_like(problem.b_norm)
        unknown = zero + math.inf
        state = State(
            W=W.new_empty(W.shape), R=W.new_empty(W.shape), multiplier=zero, value=unknown, V=V,
            H=H, y=zero, image=image, residuals=torch.empty_like(image), errors=zero, shifts=zero,
            gap=first_gap(problem), is_flat=zero > 0,
            length=unknown, first=zero, least=unknown, gain=zero, move=unknown,
            idle=zero, work=zero, items=torch.arange(count, device=W.device),
        )  # fmt: skip
        y = V[..., : H.shape[-1]].mH @ W
        # Only a subspace that has served before is worth a full descent.
        goal = self.tol * problem.b_norm if self.resumes else unknown
        state = self._solve_within(problem, state, y, goal, 0)
        return state._replace(first=state.length)

    def step(self, problem: ScaledProblem, state: State, steps: int) -> State:
        arguments, (count, m, width) = (state.shifts, state.gap), state.image.shape
        Z, size = problem.solve_roughly(state.residuals, *arguments), state.H.shape[-1]
        cost = problem.cost_of_solving(*arguments)
        most = min(_MOST_OF_SPACE * m, _MOST_ENTRIES / (count * m)) // width
        blocks = int(min(3 + min(cost // _PRODUCTS_PER_BLOCK, _MOST_SPARE), most))
        if (more := blocks * width - state.V.shape[-1]) > 0:
            state = state._replace(V=torch.nn.functional.pad(state.V, (0, more)))
        H = _extended(problem, state.V, state.H, Z, state.image)
        y = torch.nn.functional.pad(state.y, (0, 0, 0, size))
        state = state._replace(H=H, work=state.work + cost)
        return self._solve_within(problem, state, y, _FORCING * state.length, steps)

    def _solve_within(
        self, problem: ScaledProblem, state: State, y: Tensor, goal: Tensor, steps: int
    ) -> State:
        """Solve the small problem from y, and keep the part of the basis that the answer needs."""
        B, width, V = problem.B, self.blocks.shape[-1], state.V[..., : state.H.shape[-1]]
        before, room = y, state.V.shape[-1] - 3 * width
        if self.eigenvectors == width:
            bias = torch.where(state.is_flat, _FLAT_BIAS * state.gap, goal)
            wanted = eigenvectors_near(state.H, y, bias)[..., :width]
            y, linear = turned(wanted[..., : y.shape[-1]], y), torch.zeros_like(goal)
        else:
            wanted = eigenvectors_near(state.H, y, goal)[..., : self.eigenvectors]
            small = problem.projected(state.H, V.mH @ B)
            searches = self.may_jump and steps % _SEARCH_PERIOD == _SEARCH_PERIOD - 1
            # Along flat modes a residual far below the present one can mean a long way to go.
            thorough = steps == 0 or bool((state.is_flat | (state.idle > 0)).any())
            y = improved(small, y, goal * ~state.is_flat, self.may_jump, searches, thorough)
            linear = inner(y, small.B)
        move = norm(y - before) if steps else state.move
        Y = subspace.next_basis(torch.cat([wanted, y], dim=-1)[..., :width], state.H, room)
        X, kept, y = V[..., :width], V[..., : Y.shape[-1]], Y[..., :width].mH @ y
        subspace.recombine(V, Y, kept)
        image = problem.operator.product_into(state.image, X)
        H = subspace.refreshed(Y.mH @ state.H @ Y, (kept.mH @ image) * problem.gain)

        W = torch.bmm(X, y, out=state.W)
        R = torch.baddbmm(B, image, y * problem.gain, beta=-1, out=state.R)
        multiplier = hermitian(W.mH @ R)
        value = diagonal(multiplier).sum(1, keepdim=True) - linear
        length = norm(R.baddbmm_(W, multiplier, alpha=-1))
        gain, halved = state.value - value, length < state.least / 2
        noise = problem.roundoff * (problem.gradient_scale + norm(multiplier))
        state = state._replace(
            H=H, y=y, idle=torch.where(halved | (gain > noise), 0, state.idle + 1)
        )
        return self._with_residuals(problem, state, multiplier, length)._replace(
            multiplier=multiplier, value=value, length=length, gain=gain, move=move,
            least=torch.where(halved, length, state.least),
        )  # fmt: skip

    def _with_residuals(
        self, problem: ScaledProblem, state: State, multiplier: Tensor, length: Tensor
    ) -> State:
        """What the next step preconditions, and how."""
        e, width = self.eigenvectors, self.blocks.shape[-1]
        ritz = diagonal(state.H).mT[..., :width]
        residuals = torch.mul(state.image, problem.gain, out=state.residuals)
        residuals.addcmul_(state.V[..., :width], ritz, value=-1)
        errors = column_norms(residuals)[..., :e]
        values, Q = factorisations.eigh(multiplier)
        values = values.unsqueeze(1)
        shift = torch.maximum(ritz[..., :1] - errors[..., :1], problem.floor)
        assert problem.inverse is not None
        room = (
            problem.inverse.headroom(shift / problem.gain, state.gap / problem.gain) * problem.gain
        )
        rise = torch.minimum(_LIFT * (ritz[..., e - 1 : e] - shift), room)
        shift = torch.minimum(shift + rise, values[..., -1:])
        gap = next_gap(problem, state.gap, ritz[..., e - 1 : e] - shift, length / state.length)
        shifts = shift.repeat(1, 1, width)
        if e < width:
            # In Λ's eigenbasis each column of W meets its own A − λI. One that lies near the
            # eigenvectors may share their residual, which would drown the rest in single precision.
            is_near = values > shift - problem.inverse.blur(gap)
            shifts[..., e:] = torch.where(is_near, shift, values)
            own, shared = residuals[..., e:], state.y[:, :e] @ Q
            own.baddbmm_(state.R, Q, beta=0)
            gram = residuals[..., :e].mH @ residuals
            shrinkage = diagonal(shared.mH @ (2 * gram[..., e:] - gram[..., :e] @ shared)).mT
            own.baddbmm_(residuals[..., :e], shared * (is_near & (shrinkage > 0)), alpha=-1)
        lengths = column_norms(residuals)
        residuals.mul_(ratio(torch.ones_like(lengths), lengths))
        is_flat = ritz[..., e - 1 : e] - ritz[..., :1] <= problem.roundoff * problem.gradient_scale
        # Where such modes drown a residual's rough parts, σ steps back by a few distances in turn.
        retreat = first_gap(problem) * _RETREAT ** ((state.idle - 1) % _QUIET)
        shifts -= retreat * (is_flat & (state.idle > 0))
        return state._replace(errors=errors, shifts=shifts, gap=gap, is_flat=is_flat)

    def review(self, problem: ScaledProblem, state: State, steps: int) -> tuple[State, Tensor]:
        k, incumbent = state.W.shape[-1], self.incumbent[state.items]
        ritz, errors = diagonal(state.H).mT[..., : k + 1], state.errors[..., : k + 1]
        top = factorisations.eigvalsh(state.multiplier)[:, -1:, None]
        allowed = problem.threshold(state.W, state.multiplier, self.tol)
        is_quiet, converged = state.idle >= _QUIET, state.length <= allowed
        if state.idle.any():
            excused = problem.threshold(state.W, state.multiplier, self.tol, margin=STUCK_MARGIN)
            converged |= (state.idle > 0) & (state.length <= excused)
        # A Ritz value is off by about the square of its residual over the gap.
        distance = ((ritz - top).abs() + allowed).clamp(max=_RESOLUTION * state.gap)
        resolved = (errors.square() <= _RESOLUTION * state.gap * distance).all(-1, keepdim=True)
        converged &= resolved | is_quiet | (problem.floor >= top) | (state.value >= incumbent)
        is_stuck = is_quiet & (state.length <= self.tol * problem.gradient_scale)
        # A further step that shows W to be exact costs less than Newton's method would.
        is_exact = state.move <= self.accuracy
        if (converged | is_stuck).any():
            is_free = self._is_free(problem, state, top)
            converged, is_exact = converged | is_stuck & is_free, is_exact | is_free
            converged &= is_exact | is_quiet | (state.value >= incumbent) | (self.accuracy == 0)
        self.is_exact[state.items] = is_exact

        beaten = incumbent.isfinite() & (state.value - _OPTIMISM * state.gain > incumbent)
        needed = state.work * (state.first / allowed).log()
        behind = needed > self.patience * (state.first / state.least).log()
        slow, stuck = behind & (state.work >= 2 * GRACE * self.patience), state.idle >= _IDLE
        status = verdict(
            (converged, Status.CONVERGED),
            (beaten & (steps >= _TRIAL_STEPS), Status.STALLED),
            (slow | stuck, SLOW if self.patience < math.inf else Status.STALLED),
        )
        return state, status

    def _is_free(self, problem: ScaledProblem, state: State, top: Tensor) -> Tensor:
        """Whether a column of W lies among more modes than the block holds, equal to rounding.

        Then rounding mixes rough ones into W, whose residual stays above that of its own rounding.
        """
        X, ritz = state.V[..., : self.blocks.shape[-1]], diagonal(state.H)[:, : self.eigenvectors]
        values = torch.cat([ritz, top], dim=1)
        size = column_norms(problem.column_norms * X).amax(-1, keepdim=True)
        size = size.maximum(problem.gain * problem.operator.cancelling_rows(X))
        width = values.amax(1, keepdim=True) - values.amin(1, keepdim=True)
        return width <= STUCK_MARGIN * problem.roundoff * size

    def finish(self, state: State, index: Tensor | slice) -> None:
        self.blocks[state.items[index]] = state.V[index, :, : self.blocks.shape[-1]]


def _extended(problem: ScaledProblem, V: Tensor, H: Tensor, Z: Tensor, image: Tensor) -> Tensor:
    """Add Z to the columns of V that H stands for, and give their new H."""
    V = subspace.append(V, H.shape[-1], Z)
    problem.operator.product_into(image, V[..., H.shape[-1] :])
    return subspace.bordered(H, (V.mH @ image) * problem.gain)
