"""The entry point of the solvers, which reduces any problem to the plain form that they accept.

A problem may be given in a basis Q, with the matrices QAQᴴ and QB, or may confine W to the
orthogonal complement of some vectors. In both cases a change of coordinates gives an ordinary
problem on a Stiefel manifold (`Problem.reduced`). That is solved, and its W is mapped back.
"""

from collections.abc import Callable
from dataclasses import replace

import torch

from torchstiefel._linalg.pseudo_random import pseudo_random
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import Solution
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.verification import verified_search


def solve(
    problem: Problem,
    options: Options,
    solver: Callable[[Problem, Options], Solution] = verified_search,
) -> Solution:
    """Solve the problem with `solver`, which never sees an empty batch, a basis or a constraint."""
    count, init = len(problem.B), problem.init
    if count == 0:
        solution = _nothing(problem, options.history)
    elif problem.basis is None and problem.complement is None:
        solution = solver(replace(problem), options)  # a copy, so that what it caches is freed
    else:
        # W may need up to k directions outside the basis, in which A and B are zero. They come from
        # `init`, or else are pseudo-random.
        room = pseudo_random(*problem.shape, problem.B) if init is None else init
        reduced, into, back = problem.reduced(room.expand(count, -1, -1))
        solution = solver(replace(reduced, init=None if init is None else into(init)), options)
        solution = solution._replace(W=back(solution.W))
    options.progress.solved(count)
    return solution


def _nothing(problem: Problem, history: bool) -> Solution:
    """The solution of an empty batch."""
    W = problem.B.new_zeros(0, *problem.shape)
    number, integer = W.real.new_zeros(0), W.new_zeros(0, dtype=torch.int64)
    return Solution(
        W=W, value=number, offset=number, error=number, residual=number, iterations=integer,
        status=integer, escape=W[..., :1], doubt=integer,
        history=W.real.new_zeros(0, 1) if history else None,
    )  # fmt: skip
