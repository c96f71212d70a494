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

from dataclasses import replace

import torch
from torch import Tensor

from torchstiefel._backends.interface import PROVEN, REGULAR
from torchstiefel._backends.polar import polar
from torchstiefel._linalg.algebra import identity, indices, largest_entry, norm
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._manifold.certificate import weighted_multiplier
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import UNDECIDED, UNVERIFIED, VERIFIED, Solution, Status
from torchstiefel._solvers.newton import Newton
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.search import Resumed, search

# The tolerance of the second search. Double precision reaches it, with little to spare.
_DEEP_TOL = 1e-14
# The promise allows for 100 roundings of the input. A row this much smaller than Λ gets more.
_HIDDEN = 1e3


def verified_search(problem: Problem, options: Options) -> Solution:
    """`search`, with the promise of `Options.accuracy` kept for what converges."""
    return verified(problem, options, search(problem, options))


def verified(problem: Problem, options: Options, solution: Solution) -> Solution:
    if solution.is_verified or not options.accuracy(problem.precision):
        return solution
    left, _ = _polish(problem, options, solution)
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
    rest, is_regular = _polish(part, options, deep)
    if len(rest := rest[~is_regular[rest]]):
        deep.status[rest[_hides_rows(part.take(rest), deep.W[rest])]] = int(Status.STALLED)
    return solution.continued(left, deep._replace(iterations=deep.iterations - steps))


def _polish(problem: Problem, options: Options, solution: Solution) -> tuple[Tensor, Tensor]:
    """Apply the first two remedies in place.

    Gives the items that they have not settled, and flags for all that they have made exact.
    """
    # A local solve keeps the sign of det W, which no descent can change.
    is_local = options.restarts == 0 or (options.restarts is None and options.method != "auto")
    doubts = solution.doubt.masked_fill(solution.status != Status.CONVERGED, VERIFIED)
    left, is_regular = [], torch.zeros_like(doubts, dtype=torch.bool)
    for doubt, needed in ((UNVERIFIED, REGULAR), (UNDECIDED, PROVEN)):
        items = indices(doubts == doubt)
        for turns in (False, True):
            if not len(items):
                break
            part, W = problem.take(items), solution.W[items]
            W = _turned(part, W, is_local and not W.is_complex()) if turns else W
            found = Newton(part).polish(W, tests=needed == PROVEN)
            regular = indices(found.outcome >= REGULAR)
            exact, is_settled = items[regular], found.outcome >= needed
            for name in ("W", "value", "offset", "residual"):
                field = getattr(solution, name)
                field[exact] = getattr(found, name)[regular].to(field.dtype)
            is_regular[exact], solution.doubt[items[is_settled]] = True, VERIFIED
            items = items[~is_settled]
        left.append(items)
    return torch.cat(left).sort().values, is_regular


def _turned(problem: Problem, W: Tensor, keeps_sign: bool) -> Tensor:
    """The basis of W's span that is nearest to B."""
    W = W.to(problem.A.widest(W))
    overlap = W.mH @ problem.B.to(W.dtype)
    # Where B leaves the turn open, a trace of I keeps the columns near where they were.
    trace = epsilon(W.dtype) ** 0.75 * largest_entry(overlap) + torch.finfo(W.dtype).tiny
    return W @ polar(overlap + trace * identity(W.shape[-1], W), keeps_sign)


def _hides_rows(problem: Problem, W: Tensor) -> Tensor:
    """Whether the rounding of Λ far exceeds that of several of A's rows.

    Then a curvature that is flat to us need not be flat to the input, as where A has one hugely
    negative eigenvalue beside small ones.
    """
    scaled = ScaledProblem.of(problem.A, problem.B, problem.A.widest(W))
    multiplier, _ = weighted_multiplier(scaled, W.to(scaled.B.dtype))
    norms = scaled.column_norms
    return ((norms > 0) & (_HIDDEN * norms < norm(multiplier))).sum((1, 2)) > 1
