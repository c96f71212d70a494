"""What turns a small residual into an exact W, and a passed test into a proof.

A descent ends on its residual. Where the test for optimality passes with a margin, that bounds the
error of W too, and nothing is left to do. The other converged items get these remedies in turn:

1. Newton's method, which settles any W near a regular minimum.
2. The same from the best turn of W's columns. A small B leaves that turn, and with it the sign of
   det(WᴴB), below the descent's notice.
3. The whole search again, with a tolerance near rounding, and then the first two once more.

What is left is not isolated, or nearly so. It is stationary for an input within rounding of the
given one, or else loses its status of converged.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchstiefel._backends.interface import PROVEN, REGULAR
from torchstiefel._backends.polar import polar
from torchstiefel._linalg.algebra import identity, indices, largest_entry
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import UNDECIDED, UNVERIFIED, VERIFIED, Solution, Status
from torchstiefel._solvers.newton import Newton
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.search import Resumed, search

# The tolerance of the second search. Double precision reaches it, with little to spare.
_DEEP_TOL = 1e-14


def verified_search(problem: Problem, options: Options) -> Solution:
    """`search`, with the promise of `Options.accuracy` kept for what converges."""
    return verified(problem, options, search(problem, options))


def verified(problem: Problem, options: Options, solution: Solution) -> Solution:
    if solution.is_verified or not options.accuracy(problem.precision):
        return solution
    solution, left = _polished(problem, options, solution, solution.status == Status.CONVERGED)
    if not len(left):
        return solution
    steps = solution.iterations[left]
    part = replace(problem.take(left), init=solution.W[left])
    resumed = Resumed(steps, solution.doubt[left] == UNVERIFIED)
    deep = search(part, replace(options, tol=_DEEP_TOL, alpha=None), resumed)
    # A search that rounding has ended has done all that can be done.
    is_stationary = deep.residual <= ROUNDING * epsilon(problem.B.dtype)
    is_stalled = (deep.status == Status.STALLED) & (
        deep.residual <= options.tolerance(problem.precision)
    )
    deep.status.masked_fill_(is_stationary | is_stalled, int(Status.CONVERGED))
    deep, _ = _polished(part, options, deep, deep.status == Status.CONVERGED)
    return solution.continued(left, deep._replace(iterations=deep.iterations - steps))


def _polished(
    problem: Problem, options: Options, solution: Solution, wanted: Tensor
) -> tuple[Solution, Tensor]:
    """After the first two remedies. Also gives the items that they have not settled."""
    # A local solve keeps the sign of det W, which no descent can change.
    is_local = options.restarts == 0 or (options.restarts is None and options.method != "auto")
    keeps_sign = is_local and not solution.W.is_complex()

    def turned(items: Tensor, W: Tensor) -> Tensor:
        W = W.to(problem.A.widest(W))
        overlap = W.mH @ problem.B[items].to(W.dtype)
        # Where B leaves the turn open, a trace of I keeps the columns near where they were.
        trace = epsilon(W.dtype) ** 0.75 * largest_entry(overlap) + torch.finfo(W.dtype).tiny
        return W @ polar(overlap + trace * identity(W.shape[-1], W), keeps_sign)

    left = []
    for doubt, needed in ((UNVERIFIED, REGULAR), (UNDECIDED, PROVEN)):
        items = indices(wanted & (solution.doubt == doubt))
        starts: list[Callable[[Tensor, Tensor], Tensor]] = [lambda _, W: W, turned]
        for start in starts:
            if len(items):
                W = start(items, solution.W[items])
                found = Newton(problem.take(items)).polish(W, tests=needed == PROVEN)
                regular = indices(found.outcome >= REGULAR)
                for name in ("W", "value", "offset", "residual"):
                    field = getattr(solution, name)
                    field[items[regular]] = getattr(found, name)[regular].to(field.dtype)
                is_settled = found.outcome >= needed
                solution.doubt[items[is_settled]] = VERIFIED
                items = items[~is_settled]
        left.append(items)
    return solution, torch.cat(left).sort().values
