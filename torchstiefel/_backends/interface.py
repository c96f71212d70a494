"""The interface of a back end, which does work on small matrices faster than separate torch calls.

There are three families of jobs, each with its own `supports_` method: solving and differentiating
the quadratic problem, the polar decomposition, and passes over least-squares data.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchstiefel._backends.progress import Progress
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import Solution
from torchstiefel._polar.decomposition import Factors

# An "escape" restarts an item from a reflection of a W that failed the test for optimality. With
# restarts=None an item goes on only while escapes improve it, and for at most this many.
ESCAPES = 8
# The outcomes of Newton's method near W: no reliable result, a minimum with a regular Hessian, or
# one that is also proven global.
IRREGULAR, REGULAR, PROVEN = 0, 1, 2


class Task(NamedTuple):
    """A set of descents to run. Every tensor has one entry for each descent."""

    items: Tensor  # indices into the problem's batch, distinct and ascending
    W: Tensor | None  # feasible starts, or None for the method's own
    budget: Tensor  # the most steps that each may take
    incumbent: Tensor  # answers with a value below this are tested for optimality
    may_jump: bool = False  # whether a descent may leave its basin for a better point
    escapes: int = 0  # the reflections that a back end may try by itself, within the budget
    accuracy: float = 0.0  # an answer is VERIFIED if the test bounds its error by this

    def take(self, index: Tensor | slice) -> Task:
        W = None if self.W is None else self.W[index]
        return self._replace(
            items=self.items[index], W=W, budget=self.budget[index], incumbent=self.incumbent[index]
        )


class Polishing(NamedTuple):
    """The settings for "polishing", which is the refinement of a solution by Newton's method."""

    accuracy: float  # an item is irregular if rounding could move it by a good share of this
    goal: float  # the method stops at a step of this length
    forcing: float  # the relative residual of each solve
    tests: bool = False  # whether to test the result for optimality


class Polished(NamedTuple):
    """The result of Newton's method.

    The fields after `outcome` are as in `Solution`, and are meaningless where it is IRREGULAR.
    """

    outcome: Tensor
    W: Tensor
    value: Tensor
    offset: Tensor
    residual: Tensor


class Data(NamedTuple):
    """Least-squares data: X (*, n, m), Y (*, n, k) and any weights (*, n, 1), of one batch."""

    X: Tensor
    Y: Tensor
    weights: Tensor | None  # in double precision


class Square(NamedTuple):
    """The model of a fit with m = k. The field names are those of the struct SquareData."""

    centred: bool
    rotation: bool
    has_scale: bool


class Backend(ABC):
    """Fused kernels for one kind of device. It is offered only plain, real tensors.

    A job that it supports may still return None, and the caller then takes the PyTorch path.
    """

    @abstractmethod
    def describe(self) -> str:
        """Its name and state, in words."""

    @abstractmethod
    def supports_descent(self, problem: Problem) -> bool:
        """Whether it accepts this problem, whose A is dense, for `descend` to `certify` below."""

    @abstractmethod
    def descend(
        self, problem: Problem, task: Task, tol: float, patience: float, progress: Progress
    ) -> Solution | None:
        """Run Riemannian conjugate gradients, and test the answers for global optimality.

        `patience` is the cost of the next stage, in steps. An item that the next stage would finish
        sooner gets the status SLOW. An item whose restarts are all done has no escape direction.
        """

    def refine(
        self, problem: Problem, task: Task, tol: float, steps: int, progress: Progress
    ) -> Solution | None:
        """As `descend`, but by the trust-region method, which starts from the task's W.

        Each descent is allowed `steps` steps.
        """
        return None

    def polish(self, problem: Problem, W: Tensor, plan: Polishing) -> Polished | None:
        """Refine W by Newton's method, in double precision."""
        return None

    def verify(self, problem: Problem, solution: Solution, plan: Polishing) -> bool:
        """Polish, in place, the items that have converged but whose accuracy is still in doubt.

        `solution` must come from this back end. Returns whether all such items are now settled.
        """
        return False

    def solve_adjoint(self, problem: Problem, W: Tensor, g: Tensor) -> tuple[Tensor, Tensor] | None:
        """Solve with half the Hessian at W, as `Newton.solve` in _solvers/newton.py does."""
        return None

    def gradients(
        self, problem: Problem, W: Tensor, g: Tensor, plan: Polishing, wants_a: bool
    ) -> tuple[Tensor | None, Tensor] | None:
        """Return each item's gradients for A and B, given the gradient g for W.

        This combines `polish` and `solve_adjoint`. It returns None unless every item is regular.
        """
        return None

    def certify(
        self, problem: Problem, W: Tensor, source: Tensor, tolerance: float
    ) -> tuple[Tensor, Tensor] | None:
        """Return the bound on f(W) − f* for each W, which was rounded from `source`, and a verdict.

        The verdict is VERIFIED, UNVERIFIED or UNDECIDED, as in _manifold/solution.py.
        """
        return None

    @abstractmethod
    def supports_polar(self, M: Tensor) -> bool:
        """Whether `polar` and `polar_derivative` accept matrices like M, and beat PyTorch."""

    @abstractmethod
    def polar(self, M: Tensor, rotation: bool) -> Factors | None:
        """The polar decomposition of each item."""

    @abstractmethod
    def polar_derivative(self, factors: Factors, G: Tensor) -> Tensor | None:
        """The derivative of the polar factor Q in the direction G. All tensors have one type."""

    def supports_data(self, data: Data) -> bool:
        """Whether the four methods below accept such data, and are faster than PyTorch."""
        return False

    def sums(self, data: Data, centred: bool) -> dict[str, Tensor] | None:
        """The statistics of _least_squares/sums.py, by their names in the struct SumsJob."""
        return None

    def squared_error(
        self, data: Data, means: dict[str, Tensor], W: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """The squared error at W, and the bias. `means` are named as in the struct ErrorJob."""
        return None

    def fit_balanced(self, data: Data, fit: Square, tol: float) -> dict[str, Tensor] | None:
        """Solve a whole fit with m = k. The results are named as in the struct BalancedJob.

        Returns None unless every item is finite and has converged.
        """
        return None

    def balanced_gradient(
        self, data: Data, fit: Square, given: dict[str, Tensor | None], wanted: Sequence[bool]
    ) -> list[Tensor | None] | None:
        """The `wanted` gradients for the data, from those `given` as in the struct GradientJob."""
        return None
