"""What the search asks of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod

from torch import Tensor

from torchstiefel._backends.interface import Task
from torchstiefel._manifold.certificate import tested
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import Solution
from torchstiefel._solvers.loop import Iteration, iterate
from torchstiefel._solvers.options import Options


class Method(ABC):
    """A value of `method=`: it finds local minima of one batch of problems."""

    # Whether the search restarts unproven items unasked, and takes closed forms where they exist.
    seeks_global = False

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.tol = options.tolerance(problem.precision)
        self.accuracy = options.accuracy(problem.precision)

    @abstractmethod
    def descend(self, task: Task) -> Solution:
        """Make the descents, and test for optimality those answers that beat their incumbent."""

    def on_host(self, items: Tensor) -> Method | None:
        """This method for these items alone, if the CPU would finish them sooner."""
        return None

    def run(self, iteration: Iteration, scaled: ScaledProblem, task: Task, W: Tensor) -> Solution:
        """`descend` by one iteration from W. `scaled` holds the task's items."""
        solution = iterate(iteration, scaled, W, task.budget, self.options)
        return tested(scaled, solution, task.incumbent, task.accuracy)
