"""What turns a small residual into an exact W, and a passed test into a proof.

A descent ends on its residual. Where the test for optimality passes with a margin, that bounds the
error of W too, and nothing is left to do. The other converged items get these remedies in turn:

1. Newton's method, which settles any W near a regular minimum.
2. The same from the best turn of W's columns. A small B leaves that turn, and with it the sign of
   det(WᴴB), below the descent's notice.
3. The whole search again, with a tolerance near rounding, and then the first two once more.
4. Newton's method where rounding may spoil its last digits. That helps, but vouches for nothing.

What is left is not isolated, or nearly so. It is stationary for an input within rounding of the
given one, or else loses its status of converged.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchstiefel._backends.interface import PROVEN, REGULAR, Polished
from torchstiefel._backends.polar import polar
from torchstiefel._linalg.algebra import identity, indices, inner, largest_entry
from torchstiefel._linalg.precision import epsilon
from torchstiefel._manifold import graded
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import UNDECIDED, UNVERIFIED, VERIFIED, Solution, Status
from torchstiefel._operators import Dense
from torchstiefel._solvers import irregular
from torchstiefel._solvers.newton import Newton, for_verifying, last_resort
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.search import Resumed, search

# The tolerance of the second search. Double precision reaches it, with little to spare.
_DEEP_TOL = 1e-14
# A W that is rounded to the type of B leaves a residual of less than this many of its roundings.
_INPUT_ERRORS = 2
# A Newton step's own rounding leaves up to this many roundings in the small rows of a graded A.
_NEWTON_ERRORS = 1e4
# Rows of B below this many roundings of the largest can decide a turn that those roundings hide.
_WEAK_ERRORS = 1e3


def verified_search(problem: Problem, options: Options) -> Solution:
    """`search`, with the promise of `Options.accuracy` kept for what converges."""
    return verified(problem, options, search(problem, options))


def verified(problem: Problem, options: Options, solution: Solution) -> Solution:
    """The solution after the remedies. Its tensors are reused."""
    if solution.is_verified or not options.accuracy(problem.precision):
        return solution
    left, is_exact = _polish(problem, options, solution)
    if not len(left):
        return solution
    part = problem.take(left)
    scaled = ScaledProblem.of(part.A, part.B, part.A.widest(part.B))
    is_unproven, is_graded = is_exact[left], graded.is_graded(scaled).view(-1)

    # The input's rounding excuses a residual, unless A or B is graded: that of its large rows would
    # excuse any error in the small ones.
    rows = torch.linalg.vector_norm(scaled.B, dim=-1)
    is_weak = (rows > 0) & (rows < _WEAK_ERRORS * problem.rounding * rows.amax(1, keepdim=True))
    is_strict = is_graded | is_weak.any(1) & (part.A.entries is not None)
    given = _INPUT_ERRORS * problem.rounding * (~is_strict).to(scaled.b_norm)[:, None, None]

    def is_sound(index: Tensor, W: Tensor, is_isolated: Tensor | bool = False) -> Tensor:
        some, W = scaled.take(index), W.to(scaled.B.dtype)
        is_hidden = graded.hides_rows(some, W, is_isolated)
        is_stepped = is_graded[index, None, None] & is_isolated
        share = given[index] + _NEWTON_ERRORS * some.roundoff * is_stepped
        return (graded.is_at_rounding(some, W, share) & ~is_hidden).view(-1)

    # An exact W that is left has failed the test for optimality, which calls for restarts.
    is_kept = is_sound(torch.arange(len(left), device=left.device), solution.W[left])
    is_rough = ~is_unproven & ~is_kept
    depths = (
        (is_unproven | is_rough & is_strict, _widened, _DEEP_TOL),
        (is_rough & ~is_strict, lambda same: same, max(_DEEP_TOL, problem.rounding / 2)),
    )
    for flags, prepared, tol in depths:
        if len(again := indices(flags)):
            items, deeper = left[again], replace(options, tol=tol, alpha=None)
            deep, is_exact[items], is_isolated = _search_again(
                prepared(part.take(again)), deeper, solution.take(items), is_graded[again]
            )
            is_kept[again] = is_sound(again, deep.W, is_isolated[:, None, None])
            solution = solution.continued(items, deep)

    status = solution.status[left]
    status.masked_fill_(status == Status.CONVERGED, int(Status.STALLED))
    solution.status[left] = status.masked_fill_(is_kept | is_exact[left], int(Status.CONVERGED))
    return solution


def _widened(problem: Problem) -> Problem:
    """In the widest type, if A is written out, so that a search does not round the W it finds."""
    stack, dtype = problem.A.entries, problem.A.widest(problem.B)
    if stack is None or stack.matrices.dtype == problem.B.dtype == dtype:
        return problem
    A = Dense(stack.holding(stack.matrices.to(dtype)))
    return replace(problem, A=A, B=problem.B.to(dtype))


def _search_again(
    problem: Problem, options: Options, start: Solution, is_graded: Tensor
) -> tuple[Solution, Tensor, Tensor]:
    """The last two remedies. Also gives flags for the items that each of them has settled."""
    problem = replace(problem, init=start.W.to(torch.promote_types(start.W.dtype, problem.B.dtype)))
    if problem.graded is None and is_graded.any():
        problem = replace(problem, graded=is_graded)
    # Items that failed the test outright have had their restarts.
    resumed = Resumed(start.iterations, start.doubt == UNVERIFIED)
    deep = search(problem, options, resumed)
    left, is_exact = _polish(problem, options, deep)
    is_isolated = torch.zeros_like(is_exact)
    if len(left := left[~is_exact[left]]) and problem.A.entries is not None:
        if len(rough := left[is_graded[left]]):  # a fresh damping takes small rows further
            scaled = Newton(problem.take(rough)).scaled
            W = deep.W[rough].to(scaled.B.dtype)
            is_done = graded.is_at_rounding(scaled, W)
            deep.W[rough] = torch.where(is_done, W, irregular.polished(scaled, W, True)).to(deep.W)
        found = Newton(problem.take(left)).polish(deep.W[left], last_resort(problem))
        is_isolated[_adopt(deep, left, found)] = True
    is_exact |= (deep.doubt == VERIFIED) & (deep.status == Status.CONVERGED)
    return deep._replace(iterations=deep.iterations - start.iterations), is_exact, is_isolated


def _polish(problem: Problem, options: Options, solution: Solution) -> tuple[Tensor, Tensor]:
    """Apply the first two remedies in place.

    Gives the items that they have not settled, and flags for all that they have made exact.
    """
    # A local solve keeps the sign of det W, which no descent can change.
    is_local = options.restarts == 0 or (options.restarts is None and options.method != "auto")
    # Items that came near but did not converge are tried too, unless the caller limits the steps.
    status, doubts = solution.status, solution.doubt.clone()
    if not solution.is_settled:
        is_wanted = status == Status.STALLED
        if options.max_iter is None:
            is_wanted |= status == Status.MAX_ITER
        is_wanted &= solution.residual <= problem.accuracy
        doubts.masked_fill_(~is_wanted & (status != Status.CONVERGED), VERIFIED)
    left, is_exact = [], torch.zeros_like(status, dtype=torch.bool)
    for doubt, needed in ((UNVERIFIED, REGULAR), (UNDECIDED, PROVEN)):
        items, plan = indices(doubts == doubt), for_verifying(problem, tests=needed == PROVEN)
        for turns in (False, True):
            if not len(items):
                break
            part, W = problem.take(items), solution.W.index_select(0, items)
            if turns:  # that is a gain even where Newton's method then fails
                W, before = _turned(part, W, is_local and not W.is_complex()), W
                solution.value[items] -= 2 * inner(W - before, part.B.to(W.dtype)).view(-1)
                solution.W[items] = W.to(before.dtype)
            found = Newton(part).polish(W, plan)
            exact, is_settled = _adopt(solution, items, found), found.outcome >= needed
            is_exact.index_fill_(0, exact, True)
            status.index_fill_(0, exact, int(Status.CONVERGED))
            solution.doubt.index_fill_(0, items, VERIFIED)
            items = items[~is_settled]
            solution.doubt.index_fill_(0, items, doubt)
        left.append(items)
    return torch.cat(left).sort().values, is_exact


def _adopt(solution: Solution, items: Tensor, found: Polished) -> Tensor:
    """Take Newton's answers for those of the items that are regular, and give those."""
    regular = indices(found.outcome >= REGULAR)
    is_all = len(regular) == len(items)
    items = items if is_all else items[regular]
    for name in ("W", "value", "offset", "residual"):
        field, new = getattr(solution, name), getattr(found, name)
        field.index_copy_(0, items, (new if is_all else new[regular]).to(field.dtype))
    return items


def _turned(problem: Problem, W: Tensor, keeps_sign: bool) -> Tensor:
    """The basis of W's span that is nearest to B."""
    W = W.to(problem.A.widest(W))
    overlap = W.mH @ problem.B.to(W.dtype)
    # Where B leaves the turn open, a trace of I keeps the columns near where they were.
    trace = epsilon(W.dtype) ** 0.75 * largest_entry(overlap) + torch.finfo(W.dtype).tiny
    return W @ polar(overlap + trace * identity(W.shape[-1], W), keeps_sign)
