"""Moving the last few items of a batch from an accelerator to the CPU (the host).

On a GPU, a step of conjugate gradients costs about 70 kernel launches, however few items are still
running. The CPU can finish a few hundred small problems in the time of a few such steps.
"""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchstiefel._backends.fused import step_work
from torchstiefel._linalg.stack import Stack
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._operators import Dense

# The number of multiplications that a CPU does in half a millisecond, which is the time of one
# step's launches. It assumes half the speed that _linalg/costs.py does.
HOST_WORK = 2**23


def is_remote(tensor: Tensor) -> bool:
    return not tensor.is_cpu


def host_capacity(problem: Problem) -> int:
    """The largest number of items that the CPU would finish sooner than their device.

    It is 0 if the problem is on the CPU already, or if A is not dense.
    """
    if not is_remote(problem.B) or problem.A.entries is None:
        return 0
    return HOST_WORK // step_work(*problem.shape)


def on_host(problem: Problem, items: Tensor) -> Problem:
    """A copy of the given items on the CPU. A must be dense."""
    part = problem.take(items)
    stack = part.A.entries
    assert stack is not None
    A, B = Dense(Stack(stack.per_item(stack.matrices).cpu())), part.B.cpu()
    graded = None if part.graded is None else part.graded.cpu()
    return replace(part, A=A, B=B, init=None, unit=1.0, invalid=None, graded=graded)


def scaled_on_host(problem: ScaledProblem) -> ScaledProblem:
    """A copy of a scaled problem on the CPU. Each item must have its own dense A."""
    stack = problem.operator.entries
    assert stack is not None
    moved: dict[str, Any] = {n: X.cpu() for n, X in vars(problem).items() if isinstance(X, Tensor)}
    return replace(problem, operator=Dense(Stack(stack.matrices.cpu())), **moved)
