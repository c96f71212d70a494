"""The interface between the search for a global minimum and a method of local descent.

search.py decides where to start and which answer to keep. It describes each set of descents by a
`Task`, and a `Method` returns the local minima that they reach.
"""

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
    """A method that finds local minima of one batch of problems. Each `method=` has a subclass."""

    # Whether, by default, the search restarts the items that fail the test for optimality, and uses
    # exact solutions where they exist (for m = k and for k = 1).
    seeks_global = False

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.tol = options.tolerance(problem.precision)
        self.accuracy = options.accuracy(problem.precision)

    @abstractmethod
    def descend(self, task: Task) -> Solution:
        """Run the task's descents, and test for optimality the answers that beat its incumbent."""

    def go_on(self, task: Task, solution: Solution) -> Solution:
        """Continue the descents through any later stages, given the first stage's `solution`."""
        return solution

    def on_host(self, items: Tensor) -> Method | None:
        """This method for a CPU copy of these items, or None if the CPU would not be faster."""
        return None

    def run(self, iteration: Iteration, scaled: ScaledProblem, task: Task, W: Tensor) -> Solution:
        """Do what `descend` does, with a single iteration that starts from W.

        `scaled` must hold just the task's items.
        """
        solution = iterate(iteration, scaled, W, task.budget, self.options)
        return tested(scaled, solution, task.incumbent, task.accuracy)
