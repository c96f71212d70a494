"""Moving a few items from an accelerator to the CPU.

A step costs a GPU some 70 launches however few items take it. The CPU finishes a few hundred small
problems in the time of a few such steps.
"""

from dataclasses import replace

from torch import Tensor

from torchstiefel._backends.fused import step_work
from torchstiefel._linalg.stack import Stack
from torchstiefel._manifold.problem import Problem
from torchstiefel._operators import Dense

# The multiplications that one CPU core does in the half millisecond of a step's launches.
HOST_WORK = 2**21


def is_remote(tensor: Tensor) -> bool:
    return not tensor.is_cpu


def host_capacity(problem: Problem) -> int:
    """The most items of this problem that are better finished on the CPU. Maybe none."""
    if not is_remote(problem.B) or problem.A.entries is None:
        return 0
    return HOST_WORK // step_work(*problem.shape)


def on_host(problem: Problem, items: Tensor) -> Problem:
    """The given items, on the CPU."""
    part = problem.take(items)
    stack = part.A.entries
    assert stack is not None
    A, B = Dense(Stack(stack.per_item(stack.matrices).cpu())), part.B.cpu()
    graded = None if part.graded is None else part.graded.cpu()
    return replace(part, A=A, B=B, init=None, unit=1.0, invalid=None, graded=graded)
