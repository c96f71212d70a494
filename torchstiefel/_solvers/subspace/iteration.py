"""The outer iteration of the sequential subspace method, which this package's docstring outlines.

The basis is V = [X, P, Z], as in LOBPCG (_linalg/block_basis.py). A step does three things:

1. It forms Z by applying an approximation to (A − σI)⁻¹ to the residuals of the Ritz vectors and of
   W, with a shift σ for each column.
2. It finds the lowest eigenvectors of H = VᴴAV, and solves the problem within the span of V
   (small_problem.py).
3. It replaces X by a basis of those eigenvectors and the new W, and P by the step that X has made.

The Ritz vectors of a problem may all share one eigenvalue, as for the Laplacian of a graph with
many components. Such a problem is called flat.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import block_basis, factorisations
from torchstiefel._linalg.algebra import column_norms, diagonal, hermitian, inner, norm, ratio
from torchstiefel._manifold.graded import STUCK_MARGIN
from torchstiefel._manifold.low_modes import first_gap, next_gap
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import SLOW, Status
from torchstiefel._solvers.loop import Iteration, verdict
from torchstiefel._solvers.riemannian_cg import GRACE
from torchstiefel._solvers.subspace.small_problem import eigenvectors_near, improved, turned

# The small problem is solved to this fraction of the residual with which the step began.
_FORCING = 1e-3
# Where the preconditioner allows it, σ is raised by this fraction of its distance from the highest
# Ritz value. That separates the last wanted eigenvectors better from the next ones, and saves a
# quarter of the steps.
_LIFT = 0.6
# The small problem is searched for a better local minimum once in this many steps, as that takes
# two further descents.
_SEARCH_PERIOD = 4
# The test for optimality depends on how A's lowest eigenvalues compare with μ = λmax(Λ). So the
# iteration goes on until each is known to within this fraction of its distance from μ.
_RESOLUTION = 0.1
# A restart is abandoned if _OPTIMISM times its last decrease would not take it below the incumbent.
# The decreases normally fall by more than half at each step, but they are erratic at first, so the
# rule applies only after _TRIAL_STEPS steps.
_OPTIMISM, _TRIAL_STEPS = 4, 2
# A step is idle if ‖R‖ has not halved and the objective has not fallen. After _QUIET consecutive
# idle steps the method stops waiting for the eigenvectors to improve, and after _IDLE it gives up.
_QUIET, _IDLE = 3, 20
# If an eigenvalue has more eigenvectors than the block holds, rounding mixes unconverged ones into
# W. For B = 0, favouring the present span of W by this fraction of the gap keeps them out.
_FLAT_BIAS = 1e-2
# In a flat problem rounding keeps W moving by about this much in a step. A longer move is progress,
# and does not count as the error of W.
_DRIFT = 1e-3
# When a flat problem makes no progress, σ is lowered by each of _QUIET distances in turn. Each is
# this factor times the one before, so that together they cover several orders of magnitude.
_RETREAT = 1e-3
# If many eigenvalues are nearer to the bottom of the spectrum than σ is, their eigenvectors
# dominate every new direction, and the other components show only in differences between several
# directions. So the basis keeps one extra block for every _PRODUCTS_PER_BLOCK products that the
# preconditioner costs anyway, up to _MOST_SPARE blocks. It grows to at most the fraction
# _MOST_OF_SPACE of the m dimensions, and to at most _MOST_ENTRIES entries, which bounds its memory.
_PRODUCTS_PER_BLOCK, _MOST_SPARE, _MOST_OF_SPACE, _MOST_ENTRIES = 75, 8, 0.25, 2**25


class State(NamedTuple):
    """The state of the iteration. The tensors with m rows are updated in place."""

    W: Tensor
    R: Tensor
    multiplier: Tensor
    value: Tensor
    V: Tensor  # the basis [X, P, Z]. X begins with the approximate eigenvectors
    H: Tensor  # VᴴAV for the columns in use
    y: Tensor  # W in the coordinates of X
    image: Tensor  # a buffer for the product of the operator with a block
    residuals: Tensor  # of the eigenvectors and then of W, with columns of unit length
    errors: Tensor  # the eigenvectors' residual norms
    shifts: Tensor  # each residual's σ
    gap: Tensor  # the argument `gap` of the preconditioner (see `Inverse`)
    is_flat: Tensor  # whether all the eigenvectors share one eigenvalue
    length: Tensor  # ‖R‖
    first: Tensor  # ‖R‖ at the start
    least: Tensor  # ‖R‖ when it last halved
    gain: Tensor  # the decrease of the objective in the last step
    move: Tensor  # the distance that W moved in the last step
    idle: Tensor  # the steps since ‖R‖ last halved or the objective fell
    work: Tensor  # the cost of the preconditioner so far, in products with A
    items: Tensor  # each item's place in `blocks` and `incumbent`


@dataclass
class SequentialSubspace(Iteration):
    """The iteration. It also writes results into `blocks` and `is_exact`."""

    tol: float
    blocks: Tensor  # (count, m, width), which receives each item's last X
    resumes: bool  # whether `blocks` holds the X of an earlier descent
    eigenvectors: int  # the number of X's columns that are Ritz vectors, which is all if B = 0
    incumbent: Tensor  # as in `Task`, in the scaled problem's units
    may_jump: bool  # as in `Task`
    accuracy: float  # as in `Task`
    # (count, 1, 1), which receives whether the error of each item's span is known to be below
    # `accuracy`. A step removes more than half of the error, so its length bounds what is left.
    is_exact: Tensor
    patience: float  # the cost of a stronger method in products with A, or ∞ if there is none

    def begin(self, problem: ScaledProblem, W: Tensor) -> State:
        (count, m, _), width = W.shape, self.blocks.shape[-1]
        V, image = W.new_empty(count, m, 3 * width), W.new_empty(count, m, width)
        H = W.new_empty(count, 0, 0)
        for start in (self.blocks, W) if self.resumes else (W,):
            H = _extended(problem, V, H, block_basis.filled(start, width), image)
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
        # The small problem is worth solving accurately only in a subspace from an earlier descent.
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
            # In flat directions W may be far from the minimum even at a much smaller residual, so a
            # flat or idle problem gets more steps, as does the first solve.
            thorough = steps == 0 or bool((state.is_flat | (state.idle > 0)).any())
            y = improved(small, y, goal * ~state.is_flat, self.may_jump, searches, thorough)
            linear = inner(y, small.B)
        move = norm(y - before) if steps else state.move
        Y = block_basis.next_basis(torch.cat([wanted, y], dim=-1)[..., :width], state.H, room)
        X, kept, y = V[..., :width], V[..., : Y.shape[-1]], Y[..., :width].mH @ y
        block_basis.recombine(V, Y, kept)
        image = problem.operator.product_into(state.image, X)
        H = block_basis.refreshed(Y.mH @ state.H @ Y, (kept.mH @ image) * problem.gain)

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
        """The state with the residuals that the next step preconditions, and their shifts."""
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
            # In the eigenbasis of Λ, the Newton equation for a column of W involves A − λI with
            # that column's own eigenvalue λ, which is therefore its shift. A column that lies near
            # the Ritz vectors may inherit their residual, which in single precision would swamp the
            # rest of its own. So that part is subtracted where this shortens the residual.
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
        # In a flat problem, the lowest eigenvectors can swamp the other components of a
        # preconditioned residual. If progress stops, try lower values of σ.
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
        # The error of a Ritz value is about the square of its residual divided by the gap.
        distance = ((ritz - top).abs() + allowed).clamp(max=_RESOLUTION * state.gap)
        resolved = (errors.square() <= _RESOLUTION * state.gap * distance).all(-1, keepdim=True)
        converged &= resolved | is_quiet | (problem.floor >= top) | (state.value >= incumbent)
        is_stuck = is_quiet & (state.length <= self.tol * problem.gradient_scale)
        # One more step, to show that W is accurate, costs less than verifying it by Newton's
        # method.
        is_exact = state.move <= self.accuracy
        if (converged | is_stuck).any():
            is_free = self._is_free(problem, state, top)
            converged, is_exact = converged | is_stuck & is_free, is_exact | is_free
            converged &= is_exact | is_quiet | (state.value >= incumbent) | (self.accuracy == 0)
        self.is_exact[state.items] = is_exact

        beaten = incumbent.isfinite() & (state.value - _OPTIMISM * state.gain > incumbent)
        # Predict the total cost from the average rate of convergence so far.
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
        """Whether all the Ritz values and `top` = λmax(Λ) are equal up to rounding.

        A column of W then lies in an eigenspace of A that is larger than the block can hold.
        Rounding keeps mixing unconverged vectors of that space into W, so the residual cannot fall
        to the level of W's own rounding.
        """
        X, ritz = state.V[..., : self.blocks.shape[-1]], diagonal(state.H)[:, : self.eigenvectors]
        # `top` itself is uncertain, by about the residual times the error of W.
        error = (state.length * state.move.clamp(max=_DRIFT)) * (state.idle > 0)
        values = torch.cat([ritz, ritz[:, :1].clamp(top - error, top + error)], dim=1)
        size = column_norms(problem.column_norms * X).amax(-1, keepdim=True)
        size = size.maximum(problem.gain * problem.operator.cancelling_rows(X))
        width = values.amax(1, keepdim=True) - values.amin(1, keepdim=True)
        return width <= STUCK_MARGIN * problem.roundoff * size

    def finish(self, state: State, index: Tensor | slice) -> None:
        self.blocks[state.items[index]] = state.V[index, :, : self.blocks.shape[-1]]


def _extended(problem: ScaledProblem, V: Tensor, H: Tensor, Z: Tensor, image: Tensor) -> Tensor:
    """Append Z to the columns of V that H covers, in place, and return the enlarged H = VᴴAV."""
    V = block_basis.append(V, H.shape[-1], Z)
    problem.operator.product_into(image, V[..., H.shape[-1] :])
    return block_basis.bordered(H, (V.mH @ image) * problem.gain)
