"""What a solver reports for each item, and how the reports of successive runs are combined.

An item may pass through several algorithms and restarts, each of which returns a `Solution`. Two
codes describe its state. The status says why the iteration stopped. The doubt says what remains to
be checked, since a small residual shows neither that W is accurate nor that it is a global minimum.
"""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import indices, norm, ratio
from torchstiefel._linalg.precision import ROUNDING, epsilon, widest_dtype
from torchstiefel._manifold.scaled import ScaledProblem


class ConvergenceWarning(UserWarning):
    """Some items stopped short of the tolerance. Their W is feasible and the best one found."""


class Status(IntEnum):
    """Why an item stopped. `Result.status` holds these codes.

    Attributes:
        CONVERGED: the residual is within `tol`, and by default W is as accurate as promised.
        MAX_ITER: `max_iter` steps were taken.
        STALLED: rounding errors keep the residual above `tol`, or keep the answer in doubt.
        SMALL_DECREASE: the paper's rule stopped it: the objective fell by at most `tau`.
        NON_FINITE: its input held NaN or infinity. Its W and objective are NaN.
        OVERFLOW: W converged, but the result's type cannot hold the objective, bias or scale.
    """

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    SMALL_DECREASE = 3
    NON_FINITE = 4
    OVERFLOW = 5


# Internal status codes, which never reach the caller.
RUNNING = -1
SLOW = -2  # converging too slowly, and left for a stronger method to continue

# The values of `Solution.doubt`, which say what a small residual leaves in doubt.
VERIFIED = 0  # nothing: W is as accurate as promised, and any test for optimality is decisive
UNVERIFIED = 1  # the accuracy of W, which has failed the test for optimality or was not tested
UNDECIDED = 2  # both its accuracy and the test, which W has passed only within its own error


class Solution(NamedTuple):
    """Per-item results in the caller's units. Numbers per item have shape (count,)."""

    W: Tensor
    value: Tensor  # the objective less `offset`, so that a large cI cannot blur comparisons
    offset: Tensor  # kc, for the shift cI that was subtracted from A
    error: Tensor  # differences in `value` below this are not significant
    residual: Tensor  # ‖R‖ relative to `ScaledProblem.gradient_scale`
    iterations: Tensor
    status: Tensor
    # (count, m, 1): the escape direction of certificate.py where the test has failed, else zero.
    escape: Tensor
    doubt: Tensor
    multiplier: Tensor | None = None  # Λ of the scaled problem that the run worked on
    history: Tensor | None = None  # (count, steps + 1), the `value` at each step
    path: str = "torch"
    # Whether every item is known to have converged, to need no restart, and to have an objective
    # that the result's type holds. That saves asking the device each of these in turn.
    is_settled: bool = False
    is_verified: bool = False  # likewise, whether every item is known to be VERIFIED
    # The fitted scale, if it was free. The other fields then describe the problem (A, B/scale).
    scale: Tensor | None = None

    @staticmethod
    def at(problem: ScaledProblem, state: Any, steps: Tensor | int, status: Tensor) -> Solution:
        """The solution that an iteration's `state` represents, not yet tested for optimality."""
        W, length = state.W, norm(state.R)
        rounding = ROUNDING * epsilon(W.dtype) * (norm(problem.column_norms * W) + problem.b_norm)
        return Solution(
            W=W,
            value=problem.unscaled(state.value),
            offset=problem.shift.reshape(-1).to(widest_dtype(length)) * W.shape[-1],
            error=problem.unscaled(length + rounding * W.shape[-1]),
            residual=ratio(length, problem.gradient_scale).view(-1),
            iterations=torch.zeros_like(status) + steps,
            status=status,
            escape=torch.zeros_like(W[..., :1]),
            doubt=torch.full_like(status, UNVERIFIED),
            multiplier=state.multiplier,
        )

    @staticmethod
    def joined(parts: list[Solution]) -> Solution:
        """The items of all the parts, in their order."""
        first = parts[0]
        if len(parts) == 1:
            return first
        fields: dict[str, Any] = {
            name: torch.cat([getattr(p, name) for p in parts]) for name in first.tensors()
        }
        return first._replace(**fields)

    @property
    def objective(self) -> Tensor:
        return self.value + self.offset

    def tensors(self) -> dict[str, Any]:
        return {name: field for name, field in self._asdict().items() if isinstance(field, Tensor)}

    def take(self, index: Tensor | slice) -> Solution:
        return self._replace(**{name: field[index] for name, field in self.tensors().items()})

    def to(self, like: Tensor) -> Solution:
        """The solution on the device of `like`, in single precision if that has no float64."""
        moved: dict[str, Any] = {}
        for name, field in self.tensors().items():
            dtype = widest_dtype(like.real) if field.dtype == torch.float64 else field.dtype
            moved[name] = field.to(dtype).to(like.device)
        return self._replace(**moved)

    def continued(self, index: Tensor, later: Solution, adopt: Tensor | None = None) -> Solution:
        """Merge in `later`, a further run of the items `index`. This modifies `self`'s tensors.

        For a restart, `adopt` flags the items whose new answer replaces the old one. Without
        `adopt` the run is a continuation, and its answer is always taken. The steps and the history
        are added in either case. `multiplier` is not updated.
        """
        history = self.history
        if history is not None and later.history is not None:
            tail = later.history
            if adopt is not None:
                tail = torch.minimum(tail, self.value[index, None].to(tail.dtype))
            history = _splice(history, index, self.iterations[index], tail)
        self.iterations[index] += later.iterations
        chosen = slice(None) if adopt is None else indices(adopt)
        target = index[chosen]
        for name in ("W", "value", "offset", "error", "residual", "status", "escape", "doubt"):
            field = getattr(self, name)
            field[target] = getattr(later, name)[chosen].to(field.dtype)
        return self._replace(history=history, is_settled=False, is_verified=False)


def _splice(history: Tensor, index: Tensor, starts: Tensor, tail: Tensor) -> Tensor:
    """Continue the rows `index` of `history` with `tail`, each from its own step in `starts`.

    Rows are padded with their last value. The first entry of `tail` is the value before its first
    step, and is skipped unless it is the only one.
    """
    length = max(history.shape[1], int(starts.max()) + tail.shape[1])
    steps = torch.arange(length, device=history.device)
    history = history[:, steps.clamp(max=history.shape[1] - 1)]
    since = steps - starts[:, None]
    later = tail.gather(1, since.clamp(0, tail.shape[1] - 1)).to(history.dtype)
    history[index] = torch.where(since >= (tail.shape[1] > 1), later, history[index])
    return history
