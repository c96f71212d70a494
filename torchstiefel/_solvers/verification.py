"""Verification that a converged W is accurate, and that a passed test for optimality is a proof.

A descent stops when its residual is small, but the error of W is about that residual divided by the
least curvature, which can be tiny. If the test for optimality passes with a margin, that margin
bounds the curvature from below, and nothing more is needed. The other converged items get these
remedies in turn:

1. Newton's method (newton.py), which makes W accurate if it is near a regular minimum.
2. Newton's method again, from the basis of W's span that is nearest to B. If B is small, the choice
   of basis, and with it the sign of det(WᴴB), hardly affects the descent's residual.
3. The whole search again, with a tolerance near rounding, followed by the first two remedies.
4. Newton's method without the requirement that rounding cannot spoil its last digits. That improves
   W, but does not bound its error.

An item that is still left is at a minimum that is not isolated, or nearly so. It stays CONVERGED if
it is stationary for an input within rounding of the given one, and otherwise loses that status.
Where that shows too little, an estimate of W's error must be small as well. docs/accuracy.md states
the promise that this keeps.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchstiefel._backends.interface import PROVEN, REGULAR, Polished
from torchstiefel._linalg.algebra import identity, indices, inner, largest_entry, norm
from torchstiefel._linalg.precision import epsilon
from torchstiefel._manifold import graded
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import UNDECIDED, UNVERIFIED, VERIFIED, Solution, Status
from torchstiefel._manifold.stiefel import split
from torchstiefel._operators import Dense
from torchstiefel._polar.choice import polar
from torchstiefel._solvers import irregular
from torchstiefel._solvers.newton import NEWTON_MARGIN, Newton, for_verifying, last_resort
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.search import Resumed, search

# The tolerance of the second search, which is about the least that double precision can reach.
_DEEP_TOL = 1e-14
# Rounding an exact W to the type of B leaves a relative residual below this multiple of its ε.
_INPUT_ERRORS = 2
# The rounding of a Newton step leaves up to this many rounding errors in the small rows of a graded
# A, so a W that has taken such a step is allowed that residual.
_NEWTON_ERRORS = 1e4
# A residual along one direction is excused up to this many times the typical effect, in that
# direction, of rounding the input. That is within the 100 that the promise allows.
_EXCUSED_ROUNDINGS = 60
# A residual below this share of the usual allowance for rounding is the noise of computing it,
# which favours no direction.
_NOISE_MARGIN = 0.5


def verified_search(problem: Problem, options: Options, first: Solution | None = None) -> Solution:
    """Run `search`, and then verify that the converged items meet `Options.accuracy`."""
    return verified(problem, options, search(problem, options, first=first))


def verified(problem: Problem, options: Options, solution: Solution) -> Solution:
    """Apply the remedies to the items that need them. The tensors of `solution` are overwritten."""
    if solution.is_verified or not options.accuracy(problem.precision):
        return solution
    if Newton(problem).verify(solution) and solution.is_settled:
        return solution._replace(is_verified=True)
    left, is_exact = _polish(problem, options, solution)
    if not len(left):
        return solution
    part = problem.take(left)
    scaled = ScaledProblem.of(part.A, part.B, part.A.widest(part.B))
    is_unproven, is_graded = is_exact[left], graded.is_graded(scaled).view(-1)

    # A residual is acceptable if rounding the input could explain it, unless A or B is graded.
    # There the rounding of the large rows would excuse any error in the small ones.
    is_strict = graded.has_small_rows(scaled, problem.rounding).view(-1)
    given = _INPUT_ERRORS * problem.rounding * (~is_strict).to(scaled.b_norm)[:, None, None]

    def is_sound(index: Tensor, W: Tensor, given: Tensor, is_isolated: Tensor | bool) -> Tensor:
        """Whether W is stationary up to rounding, and that rounding hides no small rows of A."""
        some, W = scaled.take(index), W.to(scaled.B.dtype)
        is_hidden = graded.hides_rows(some, W, is_isolated)
        is_stepped = is_graded[index, None, None] & is_isolated
        share = given[index] + _NEWTON_ERRORS * some.roundoff * is_stepped
        return (graded.is_at_rounding(some, W, share) & ~is_hidden).view(-1)

    # An item that is left although its W is accurate (`is_unproven`) has failed the repeated test
    # for optimality, so it needs restarts. It is searched again, and so is one that is not sound.
    # A dense A gets that search before the rounding of the input is an excuse, since that rounding
    # may reach the curvature in question far less than it reaches the residual.
    is_dense, everything = part.A.entries is not None, torch.arange(len(left), device=left.device)
    is_kept = is_sound(everything, solution.W[left], given * (not is_dense), False)
    if is_dense and len(near := indices(is_kept & ~is_unproven)):
        found = Newton(part.take(near)).polish(solution.W[left[near]], last_resort(problem))
        _adopt(solution, left[near], found)
    if len(again := indices(is_unproven | ~is_kept)):
        tol = _DEEP_TOL if is_dense or is_unproven.any() else max(_DEEP_TOL, problem.rounding / 2)
        items, deeper = left[again], replace(options, tol=tol, alpha=None)
        deep, is_exact[items], is_isolated = _search_again(
            _widened(part.take(again)), deeper, solution.take(items), is_graded[again]
        )
        is_kept[again] = is_sound(again, deep.W, given, is_isolated[:, None, None])
        solution = solution.continued(items, deep)

    if is_dense and len(rest := indices(is_kept & ~is_exact[left])):
        W = solution.W[left[rest]].to(scaled.B.dtype)
        is_kept[rest] = ~_is_far(scaled.take(rest), W, part.take(rest))

    status = solution.status[left]
    status.masked_fill_(status == Status.CONVERGED, int(Status.STALLED))
    solution.status[left] = status.masked_fill_(is_kept | is_exact[left], int(Status.CONVERGED))
    return solution


def _is_far(problem: ScaledProblem, W: Tensor, unscaled: Problem) -> Tensor:
    """Whether a W that is stationary up to rounding is nevertheless too far from its minimum.

    The error of W is estimated by a Newton step. The rounding of the input excuses it if that could
    cause the residual along the step. It excuses none if A is the exact diagonal of an SVD, which
    matters if an entry is so small that our own rounding could move W too far. No step is needed if
    the whole residual is excused, or if A is graded and Newton's method finds nothing amiss.
    """
    sizes, accuracy = unscaled.A.diagonal(W).abs(), unscaled.accuracy
    is_tiny = accuracy * sizes < epsilon(W.dtype) * sizes.amax(1, keepdim=True)
    is_tiny = (is_tiny & graded.nonnull_rows(sizes)).expand_as(W[..., :1])
    is_svd = is_tiny.any(1).view(-1) & (False if unscaled.graded is None else unscaled.graded)
    # Each error is at most ε/2. Unless A is graded, they spread over the mk directions, and every
    # direction gets at least about half of an even share.
    excused = _EXCUSED_ROUNDINGS * epsilon(unscaled.precision) / 2
    is_clear = graded.is_at_rounding(problem, W, excused / 2 / W[0].numel() ** 0.5, _NOISE_MARGIN)
    is_clear, is_far = is_clear.view(-1), torch.zeros_like(is_svd)
    longest = NEWTON_MARGIN * accuracy * norm(W).view(-1)
    if len(i := indices(graded.is_graded(problem) & ~graded.is_among_outliers(problem, W))):
        found = Newton(unscaled.take(i)).polish(W[i], last_resort(unscaled))
        is_clear[i] = (found.outcome >= REGULAR) | (norm(found.W - W[i]).view(-1) <= longest[i])
    if len(i := indices(is_svd | ~is_clear)):
        problem, W, unscaled = problem.take(i), W[i], unscaled.take(i)
        step, stack = irregular.newton_step(problem, W, unscaled), unscaled.A.entries
        assert stack is not None
        A = stack.per_item(stack.matrices).abs() / problem.scale
        terms = (A.square() @ W.abs().square() + problem.B.abs().square()).sqrt()
        slope = inner(split(W, problem.times(W) - problem.B)[0], step).abs()
        is_excused = (slope <= excused * norm(terms * step)).view(-1) & ~is_svd[i]
        is_far[i] = (norm(step).view(-1) > longest[i]) & ~is_excused
    return is_far


def _widened(problem: Problem) -> Problem:
    """The problem in the widest type if A is dense, so that a search does not round its W."""
    stack, dtype = problem.A.entries, problem.A.widest(problem.B)
    if stack is None or stack.matrices.dtype == problem.B.dtype == dtype:
        return problem
    A = Dense(stack.holding(stack.matrices.to(dtype)))
    return replace(problem, A=A, B=problem.B.to(dtype))


def _search_again(
    problem: Problem, options: Options, start: Solution, is_graded: Tensor
) -> tuple[Solution, Tensor, Tensor]:
    """Apply the last two remedies, from `start`.

    Returns the new solution, flags for the items that the third remedy has made accurate, and flags
    for those that the fourth has shown to be isolated minima.
    """
    problem = replace(problem, init=start.W.to(torch.promote_types(start.W.dtype, problem.B.dtype)))
    if problem.graded is None and is_graded.any():
        problem = replace(problem, graded=is_graded)
    # Items that clearly failed the test for optimality have already had their restarts.
    resumed = Resumed(start.iterations, start.doubt == UNVERIFIED)
    deep = search(problem, options, resumed)
    left, is_exact = _polish(problem, options, deep)
    is_isolated = torch.zeros_like(is_exact)
    if len(left := left[~is_exact[left]]) and problem.A.entries is not None:
        # Starting the trust-region method afresh resets its damping, which lets the small rows of a
        # graded A converge further.
        if len(rough := left[is_graded[left]]):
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

    Returns the indices of the items that are still in doubt, and flags for all whose W has been
    made accurate. An item can be in both, if its test for optimality was undecided and now fails.
    """
    # A local solve must stay in its basin, so a real W's basis may be rotated but not reflected.
    # For a square W, no descent could change the sign of the determinant.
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
            # The better basis lowers the objective, so it is kept even if Newton's method fails.
            if turns:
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
    """Copy Newton's answers into `solution` where they are regular, and return those items."""
    regular = indices(found.outcome >= REGULAR)
    is_all = len(regular) == len(items)
    items = items if is_all else items[regular]
    for name in ("W", "value", "offset", "residual"):
        field, new = getattr(solution, name), getattr(found, name)
        field.index_copy_(0, items, (new if is_all else new[regular]).to(field.dtype))
    return items


def _turned(problem: Problem, W: Tensor, keeps_sign: bool) -> Tensor:
    """The orthonormal basis WQ of W's span that is nearest to B. With `keeps_sign`, det Q = 1."""
    W = W.to(problem.A.widest(W))
    overlap = W.mH @ problem.B.to(W.dtype)
    # Adding a tiny multiple of I keeps the columns near where they were, if B does not determine Q.
    trace = epsilon(W.dtype) ** 0.75 * largest_entry(overlap) + torch.finfo(W.dtype).tiny
    if W.shape[-2] == W.shape[-1] and not keeps_sign:  # the same, without mixing the rows of B
        return polar(problem.B.to(W.dtype) + trace * W)
    return W @ polar(overlap + trace * identity(W.shape[-1], W), keeps_sign)
