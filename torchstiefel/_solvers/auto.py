"""The default method, method="auto", which is a sequence of increasingly powerful iterations.

1. Riemannian conjugate gradients (riemannian_cg.py) take every item. Those that are slow in single
   precision continue in double precision.
2. The sequential subspace method (subspace/) runs if A is large.
3. Newton's method on the span of W (span_newton.py) runs if W has many columns.
4. The Riemannian trust-region method (trust_region.py) takes whatever is left.

A stage gives an item the status SLOW when a later stage is expected to finish it sooner, and each
stage takes only the SLOW items of the one before. The cost estimates behind these decisions are in
_routes.py. A back end (a fused kernel) may run the first and the last stage in place of PyTorch.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchstiefel import _backends, _routes
from torchstiefel._backends.interface import Task
from torchstiefel._linalg.algebra import indices, norm, pieces
from torchstiefel._linalg.precision import is_double
from torchstiefel._manifold.hessian import entries_per_item
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._manifold.solution import SLOW, Solution, Status
from torchstiefel._manifold.stiefel import default_start, retract, split, spread
from torchstiefel._operators import Inverse
from torchstiefel._solvers import host
from torchstiefel._solvers.loop import iterate
from torchstiefel._solvers.method import Method
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.relaxation import relaxed_solution
from torchstiefel._solvers.riemannian_cg import RiemannianCG
from torchstiefel._solvers.shift import choose_shift, given_alpha
from torchstiefel._solvers.span_newton import SpanNewton
from torchstiefel._solvers.subspace.small_problem import better
from torchstiefel._solvers.subspace.stage import SubspaceStage
from torchstiefel._solvers.trust_region import TrustRegion
from torchstiefel._torch_internals import under_torch_func

# A step is "heavy" if m²k is at least _HEAVY, as the product with A then outweighs the rest of it.
# A product with fewer than _FREE_COLUMNS columns is limited by reading A, so k counts as at least
# that.
_HEAVY, _FREE_COLUMNS = 2**21, 8
# The number of steps of conjugate gradients between convergence tests. A test is cheap beside a
# heavy step on the CPU, so it is made more often there. On a GPU it makes the host wait.
_HEAVY_PERIOD, _PERIOD = 2, 8
# The tolerance of a descent in single precision, which is about the least that it can reach.
_LOW_PRECISION_TOL = 1e-5
# The default limit on trust-region steps. Where the method converges at all, it needs a few dozen.
_TRUST_REGION_STEPS = 200
# A problem is "stiff", or ill-conditioned, if the typical norm of its gradient is more than this
# many times the spread of Λ's eigenvalues. Restarts by reflection miss some minima of such a
# problem. So if it fails the test for optimality, it goes to the trust-region stage, which can
# start from the convex relaxation.
STIFF_SPREADS = 100

Stage = Callable[[Task, Tensor], Solution]


class Auto(Method):
    """The stages that apply to one batch of problems, and the passing of items between them."""

    seeks_global = True

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        _, m, k = problem.B.shape
        self._backend = None if options.history else _backends.for_descent(problem)
        self._widest_dtype = problem.A.widest(problem.B)
        self._is_heavy = m * m * max(k, _FREE_COLUMNS) >= _HEAVY
        # Items stay on their device if the steps are recorded or the caller gave a preconditioner.
        stays = options.history or problem.preconditioner is not None
        self._host_capacity = 0 if stays else host.host_capacity(problem)
        self._subspace: SubspaceStage | None = None
        # The preconditioners with which to try the subspace method, in order. None stands for the
        # operator's own, and an empty list means that the stage is not used.
        self._inverses: list[Inverse | None] = []
        given = problem.preconditioner
        A, B, is_fused = problem.A, problem.B, self._backend is not None
        if problem.graded is None and _routes.takes_subspace(A, B, given is not None):
            self._inverses = [None] if given is None else [given, None]
        self._patience = _routes.first_order_patience(A, B, is_fused, bool(self._inverses))
        self._on_span = _routes.takes_span(A, B, is_fused)
        self._sizes, self._spent_on_span = _routes.Sizes.of(A, B, is_fused), 0.0
        if options.alpha is not None:  # this method does not use α, but still rejects a bad one
            choose_shift(problem.scaled, given_alpha(problem, options.alpha), problem.precision)

    def descend(self, task: Task) -> Solution:
        solution, progress, B = None, self.options.progress, self.problem.B
        if self._skips_first_order(task):
            W = default_start(self._widest(task.items).B) if task.W is None else task.W
            solution = self._stages[0](task, retract(W.to(self._widest_dtype)))
            W, escape = solution.W.to(B.dtype), solution.escape.to(B.dtype)
            return self.go_on(task, solution._replace(W=W, escape=escape), skipped=1)
        if self._backend is not None:
            solution = self._backend.descend(self.problem, task, self.tol, self._patience, progress)
        if solution is None and len(task.items) <= self._host_capacity:
            return self._descend_on_host(task)
        return self.go_on(task, solution or self._flag_stiff(task, self._first_order(task)))

    def go_on(self, task: Task, solution: Solution, skipped: int = 0) -> Solution:
        for stage in () if solution.is_settled else self._stages[skipped:]:
            solution = self._continue(stage, task, solution)
        return self._second_order(task, solution)

    @property
    def _stages(self) -> list[Stage]:
        """The stages between conjugate gradients and the trust-region method, in order."""
        stages: list[Stage] = [partial(self._by_subspace, inverse) for inverse in self._inverses]
        return stages + [self._span_newton] * self._on_span

    def _skips_first_order(self, task: Task) -> bool:
        """Whether to skip conjugate gradients and begin with the next stage.

        From a given start, Newton's method on the span may need only a few steps, and so may the
        subspace method if it has seen these items before. The former also goes first if conjugate
        gradients would get too few steps to be worth trying.
        """
        if self._on_span and not self._inverses:
            return task.W is not None or self._patience < _routes.WORTH_TRYING
        is_known = self._subspace is not None and self._subspace.resumes(task.items)
        return task.W is not None and is_known

    def on_host(self, items: Tensor) -> Method | None:
        if not 0 < len(items) <= self._host_capacity:
            return None
        return Auto(host.on_host(self.problem, items), replace(self.options, alpha=None))

    def _descend_on_host(self, task: Task) -> Solution:
        """Run the whole method for these items on the CPU, and move the answers back."""
        method = self.on_host(task.items)
        assert method is not None
        there = task._replace(
            items=torch.arange(len(task.items), device="cpu"),
            W=None if task.W is None else task.W.to(self.problem.B.dtype).cpu(),
            budget=task.budget.cpu(),
            incumbent=task.incumbent.cpu(),
        )
        return method.descend(there).to(self.problem.B)

    def _first_order(self, task: Task) -> Solution:
        """Run conjugate gradients in PyTorch.

        Without a given start, they begin in single precision if there is such a copy of A. Items
        that end as SLOW get another run if a wider type, or the CPU, is available.
        """
        scaled, B = self._scaled.take(task.items), self.problem.B
        period = _HEAVY_PERIOD if self._is_heavy and B.is_cpu else _PERIOD
        iteration = RiemannianCG(self.tol, period, self._patience, self._host_capacity)

        def resume(task: Task, W: Tensor) -> Solution:
            return self.run(iteration, self._widest(task.items), task, W)

        if task.W is None and scaled.low_precision is not None:
            low = scaled.in_low_precision()
            early = replace(iteration, tol=max(self.tol, _LOW_PRECISION_TOL))
            solution = iterate(early, low, default_start(low.B), task.budget, self.options)
            W, escape = solution.W.to(B.dtype), solution.escape.to(B.dtype)
            solution.status.fill_(SLOW)
            solution = self._continue(resume, task, solution._replace(W=W, escape=escape))
        else:
            W = default_start(scaled.B) if task.W is None else task.W
            solution = self.run(iteration, scaled, task, W)
        if self._widest_dtype == B.dtype and not self._host_capacity:
            return solution
        return self._continue(resume, task, solution)

    def _flag_stiff(self, task: Task, solution: Solution) -> Solution:
        """Mark as SLOW the stiff items that have failed the test for optimality.

        The trust-region stage then tries the start from the relaxation on them.
        """
        can_relax = self.problem.A.has_eigenbasis and not (self._inverses or self._on_span)
        if not (task.may_jump and can_relax and solution.W.shape[-1] > 1):
            return solution
        index = indices((norm(solution.escape).view(-1) > 0) & (solution.iterations < task.budget))
        if len(index):
            scaled, W = self._scaled.take(task.items[index]), solution.W[index]
            _, multiplier, _ = split(W, scaled.times(W) - scaled.B)
            stiff = scaled.gradient_scale > STIFF_SPREADS * spread(multiplier)
            solution.status[index] = solution.status[index].masked_fill(stiff.view(-1), SLOW)
        return solution

    def _by_subspace(self, given: Inverse | None, task: Task, W: Tensor) -> Solution:
        self._subspace = self._subspace or SubspaceStage(self._wide, self.options, self.tol)
        return self._subspace.descend(given, task, W)

    def _span_newton(self, task: Task, W: Tensor) -> Solution:
        """Run Newton's method on the span, in single precision for as long as that makes progress.

        Its cost accumulates over calls, so the first descent and its restarts share one budget.
        """
        scaled, budget = self._widest(task.items), task.budget
        # An incumbent of −∞ only switches the test for optimality off, so it abandons no descent.
        bar = task.incumbent.nan_to_num(neginf=torch.inf).view(-1, 1, 1) / scaled.scale
        iteration = SpanNewton(self.tol, bar, self._sizes, self._spent_on_span)
        length = norm(split(W, scaled.times(W) - scaled.B)[0])
        if not is_double(W.dtype) or (length < _LOW_PRECISION_TOL * scaled.gradient_scale).all():
            solution = self.run(iteration, scaled, task, W)
        else:
            low = scaled.with_low_precision().in_low_precision()
            iteration.tol = max(self.tol, _LOW_PRECISION_TOL)
            solution = iterate(iteration, low, W.to(low.B.dtype), budget, self.options)
            solution = solution._replace(
                W=solution.W.to(W.dtype), escape=solution.escape.to(W.dtype)
            )
            if len(going := indices(solution.status != Status.STALLED)):
                rest = task._replace(budget=budget - solution.iterations).take(going)
                iteration.tol, iteration.incumbent = self.tol, bar[going]
                later = self.run(iteration, scaled.take(going), rest, retract(solution.W[going]))
                solution = solution.continued(going, later)
        self._spent_on_span = iteration.spent
        return solution

    def _second_order(self, task: Task, solution: Solution) -> Solution:
        """Finish the SLOW items by the trust-region method, in a back end if one takes them."""
        graded = self.problem.graded
        # Only this stage resolves the small entries of a graded A, so it also takes the graded
        # items that an earlier stage has called converged.
        if graded is not None:
            early = graded[task.items] & (solution.status == Status.CONVERGED)
            solution.status.masked_fill_(early, SLOW)
        elif solution.is_settled:
            return solution
        slow = indices(solution.status == SLOW)
        if not len(slow):
            return solution
        if self._backend is not None and len(slow) > self._host_capacity:
            rest = task._replace(W=solution.W, budget=task.budget - solution.iterations).take(slow)
            steps = _TRUST_REGION_STEPS if self.options.max_iter is None else self.options.steps
            later = self._backend.refine(self.problem, rest, self.tol, steps, self.options.progress)
            if later is not None:
                return solution.continued(slow, later)
        return self._continue(self._trust_region, task, solution)

    def _trust_region(self, task: Task, W: Tensor) -> Solution:
        """Run the trust-region method in PyTorch, from the relaxation if that is better than W."""
        scaled = replace(self._widest(task.items), low_precision=None)
        if self.options.max_iter is None:
            task = task._replace(budget=torch.full_like(task.budget, _TRUST_REGION_STEPS))
        is_graded = self.problem.graded is not None
        iteration = TrustRegion(self.tol, is_graded)
        # A step consists of hundreds of tiny operations, so inference mode saves noticeable
        # overhead. It is used only for a dense A, because a caller's function might keep a tensor
        # that was made in that mode.
        is_ours = scaled.operator.entries is not None and not under_torch_func()
        with torch.inference_mode() if is_ours else nullcontext():
            if task.may_jump and scaled.operator.has_eigenbasis:
                W = better(scaled, W, relaxed_solution(scaled, W, is_graded))
            return self.run(iteration, scaled, task, W)

    def _continue(self, stage: Stage, task: Task, solution: Solution) -> Solution:
        """Run `stage` on the SLOW items in the widest type, in pieces that bound the memory.

        If they are few enough to move to the CPU, the whole method finishes them there instead.
        """
        task = task._replace(W=None, budget=task.budget - solution.iterations)
        slow = indices(solution.status == SLOW)
        if 0 < len(slow) <= self._host_capacity:
            part = task.take(slow)._replace(W=solution.W[slow])
            return solution.continued(slow, self._descend_on_host(part))
        for index in pieces(slow, entries_per_item(self.problem.A, self.problem.B)):
            part, W = task.take(index), retract(solution.W[index].to(self._widest_dtype))
            solution = solution.continued(index, stage(part, W))
        return solution

    @cached_property
    def _scaled(self) -> ScaledProblem:
        """The scaled problem, with a single-precision copy of A if that speeds up the products."""
        scaled = self.problem.scaled
        pays = self._is_heavy and is_double(scaled.B.dtype) and self._backend is None
        is_dear = not scaled.operator.has_cheap_product  # a cheap one costs less than the casts
        return scaled.with_low_precision() if pays and is_dear else scaled

    @cached_property
    def _wide(self) -> ScaledProblem:
        """The scaled problem in the widest type."""
        A, B, dtype = self.problem.A, self.problem.B, self._widest_dtype
        return self._scaled if dtype == B.dtype else ScaledProblem.of(A, B, dtype)

    def _widest(self, items: Tensor) -> ScaledProblem:
        """The given items of the scaled problem in the widest type."""
        A, B = self.problem.A, self.problem.B
        if self._backend is None or len(items) == len(B):
            return self._wide.take(items)
        # A back end needs no scaled copy of the batch, so make one of these items alone.
        return ScaledProblem.of(A.take(items), B[items], self._widest_dtype)
