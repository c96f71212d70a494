"""What a back end does: the work on small matrices that is too slow as separate torch calls."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchstiefel._backends.progress import Progress
from torchstiefel._linalg.polar import Factors
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import Solution

# With restarts=None an item goes on only while reflections improve it, and at most this often.
ESCAPES = 8
# What Newton's method finds near W: nothing sure, a regular minimum, or one that is proven global.
IRREGULAR, REGULAR, PROVEN = 0, 1, 2


class Task(NamedTuple):
    """Descents to make. Every tensor has one entry for each."""

    items: Tensor  # distinct and ascending
    W: Tensor | None  # feasible starts, or None for the method's own
    budget: Tensor  # the most steps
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
    """How far to take Newton's method."""

    accuracy: float  # an item is irregular if rounding could move it by a good share of this
    goal: float  # the length of a step that ends the method
    forcing: float  # the relative residual of each solve
    tests: bool = False  # whether to test the result for optimality


class Polished(NamedTuple):
    """What Newton's method gives. The rest, as in `Solution`, is void where that is IRREGULAR."""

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
    """A fit with m = k, by the names in the struct SquareData."""

    centred: bool
    rotation: bool
    has_scale: bool


class Backend(ABC):
    """Fused kernels for one kind of device. It is offered only plain, real tensors.

    A job that it supports may still give None, and then takes the PyTorch path.
    """

    @abstractmethod
    def describe(self) -> str:
        """Its name and state, in words."""

    @abstractmethod
    def supports_descent(self, problem: Problem) -> bool:
        """Whether to offer it this problem, whose A has `entries`, for the next six jobs."""

    @abstractmethod
    def descend(
        self, problem: Problem, task: Task, tol: float, patience: float, progress: Progress
    ) -> Solution | None:
        """Riemannian conjugate gradients, and the test for optimality.

        `patience` is what the next stage costs, in steps. An item for which
        that stage would be faster comes back as SLOW. One whose restarts are all done comes back
        without an escape direction.
        """

    def refine(
        self, problem: Problem, task: Task, tol: float, steps: int, progress: Progress
    ) -> Solution | None:
        """The same by the trust-region method, from the task's W, with `steps` for each descent."""
        return None

    def polish(self, problem: Problem, W: Tensor, plan: Polishing) -> Polished | None:
        """Newton's method from W. It and the next are in double precision."""
        return None

    def solve_adjoint(self, problem: Problem, W: Tensor, g: Tensor) -> tuple[Tensor, Tensor] | None:
        """As `Newton.solve` in _solvers/newton.py."""
        return None

    def gradients(
        self, problem: Problem, W: Tensor, g: Tensor, plan: Polishing, wants_a: bool
    ) -> tuple[Tensor | None, Tensor] | None:
        """Those two in turn, and each item's gradients for A and B from the gradient g for W.

        None unless every item is regular.
        """
        return None

    def certify(
        self, problem: Problem, W: Tensor, source: Tensor, tolerance: float
    ) -> tuple[Tensor, Tensor] | None:
        """The gap of each W, which was rounded from `source`, and the doubt that it is global."""
        return None

    @abstractmethod
    def supports_polar(self, M: Tensor) -> bool:
        """Whether the next two can take matrices like M, and are the faster way."""

    @abstractmethod
    def polar(self, M: Tensor, rotation: bool) -> Factors | None:
        """The polar decomposition of each item."""

    @abstractmethod
    def polar_derivative(self, factors: Factors, G: Tensor) -> Tensor | None:
        """The change of Q along G. All tensors have one type."""

    def supports_data(self, data: Data) -> bool:
        """Whether the next four can take such data, and are the faster way."""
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
        """All of a fit with m = k, by the names in the struct BalancedJob.

        None unless every item is finite and converged.
        """
        return None

    def balanced_gradient(
        self, data: Data, fit: Square, given: dict[str, Tensor | None], wanted: Sequence[bool]
    ) -> list[Tensor | None] | None:
        """The `wanted` gradients for the data, from those `given` as in the struct GradientJob."""
        return None
