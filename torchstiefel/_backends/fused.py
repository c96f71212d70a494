"""The implementation of `Backend` that the CPU and CUDA share, on top of the C++ in kernels/.

Each method allocates its outputs, fills one of the structs in kernels/jobs.h, and runs the kernel.
A subclass decides only which jobs it accepts and how a kernel is launched. See interface.py for
what each method computes.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchstiefel._backends.interface import (
    ESCAPES,
    IRREGULAR,
    Backend,
    Data,
    Polished,
    Polishing,
    Square,
    Task,
)
from torchstiefel._backends.jobs import Job, job, struct
from torchstiefel._backends.progress import Progress
from torchstiefel._inputs.shapes import without_repeats
from torchstiefel._linalg.precision import epsilon, real_dtype
from torchstiefel._linalg.pseudo_random import pseudo_random
from torchstiefel._linalg.stack import owners
from torchstiefel._manifold.problem import Problem
from torchstiefel._manifold.solution import Solution
from torchstiefel._manifold.stiefel import NUDGE
from torchstiefel._operators import Dense
from torchstiefel._polar.decomposition import Factors
from torchstiefel._polar.derivative import INPUT_RANK_ERRORS, rank_tolerance

T = TypeVar("T")
Run = Callable[[str, Job], None]  # a kernel's name, and its arguments

# The approximate cost of each kernel for one item, in first-order steps.
_STEPS = {"descend": 100, "second_stage": 300, "newton": 50, "certificate": 20}
# Sweeps of Jacobi's method, each of about 2mk² multiplications, in a typical projection.
_SWEEPS = 6
# The fewest tasks in a job for each thread, so that the threads finish at about the same time.
_LEAST_TASKS = 2
# The optional arrays of a NewtonJob, which are null unless they are given.
_NEWTON_ARRAYS: dict[str, Tensor | None] = dict.fromkeys((
    "W", "g", "g_turn", "outcome", "result", "value", "offset", "residual", "result_turn",
    "g_A", "g_B", "answer", "status", "doubt", "left",
))  # fmt: skip


def step_work(m: int, k: int) -> int:
    """Estimate the multiplications in a first-order step. For k < 4, reading A sets the cost."""
    return m * m * max(k, 4) + 8 * m * k * k


class Call(NamedTuple):
    """A request for a kernel, with the number and the size of the items that it is to process."""

    kernel: str
    like: Tensor  # a tensor with the items' type and device
    items: int
    m: int
    k: int
    rows: int = 0  # of least-squares data

    @staticmethod
    def of(kernel: str, like: Tensor, items: int | None = None) -> Call:
        count, m, k = like.shape
        return Call(kernel, like, count if items is None else items, m, k)

    @property
    def work(self) -> int:
        """The approximate number of multiplications for one item."""
        if self.kernel in _STEPS:
            return _STEPS[self.kernel] * step_work(self.m, self.k)
        return self.rows * self.m * (self.m + self.k) or 2 * _SWEEPS * self.m * self.k**2


@lru_cache(maxsize=64)
def host_nudges(m: int, k: int, dtype: torch.dtype) -> Tensor:
    """Return the fixed perturbations of the default start and of each restart, on the CPU."""
    like = torch.empty(0, dtype=dtype, device="cpu")
    return NUDGE * torch.cat([pseudo_random(m, k, like, draw) for draw in range(ESCAPES + 2)])


class FusedBackend(Backend):
    # The most multiplications in one job of a search, so that it can be interrupted between jobs.
    work_per_job: int
    second_stage_columns: int  # the largest k that the trust-region kernel accepts
    least_patience: float  # the least cost, in first-order steps, of passing an item to that stage

    @abstractmethod
    def attempt(self, call: Call, use: Callable[[Run], T]) -> T | None:
        """Return `use(run)`, where `run` launches the kernel, or None if the kernel cannot run."""

    @abstractmethod
    def nudges(self, like: Tensor) -> Tensor:
        """`host_nudges` for matrices like these, on their device."""

    def descend(
        self, problem: Problem, task: Task, tol: float, patience: float, progress: Progress
    ) -> Solution | None:
        steps = max(patience, self.least_patience)
        return self._search("descend", problem, task, tol, steps, patience, progress)

    def refine(
        self, problem: Problem, task: Task, tol: float, steps: int, progress: Progress
    ) -> Solution | None:
        if problem.B.shape[-1] > self.second_stage_columns:
            return None
        return self._search("second_stage", problem, task, tol, steps, torch.inf, progress)

    def polish(self, problem: Problem, W: Tensor, plan: Polishing) -> Polished | None:
        def use(run: Run) -> Polished:
            outcome, result = W.new_empty(len(W), dtype=torch.int64), W.new_empty(W.shape)
            value, offset, residual = W.new_empty(3, len(W))
            arguments = _newton_job(
                problem, plan, W=W, outcome=outcome, result=result, value=value,
                offset=offset, residual=residual,
            )  # fmt: skip
            run("newton", arguments)
            return Polished(outcome, result, value, offset, residual)

        return self.attempt(Call.of("newton", problem.B), use)

    def verify(self, problem: Problem, solution: Solution, plan: Polishing) -> bool:
        def use(run: Run) -> bool:
            left = solution.status.new_zeros(())
            assert solution.W.is_contiguous()
            arguments = _newton_job(
                problem, plan, answer=solution.W, status=solution.status, doubt=solution.doubt,
                value=solution.value, offset=solution.offset, residual=solution.residual, left=left,
            )  # fmt: skip
            run("newton", arguments)
            return not left.item()

        return bool(self.attempt(Call.of("newton", problem.B), use))

    def solve_adjoint(self, problem: Problem, W: Tensor, g: Tensor) -> tuple[Tensor, Tensor] | None:
        def use(run: Run) -> tuple[Tensor, Tensor]:
            (Z, Y), outcome = g.split(W.shape[1:], dim=1), W.new_empty(len(W), dtype=torch.int64)
            K, omega = Z.new_empty(Z.shape), Y.new_empty(Y.shape)
            arguments = _newton_job(
                problem,
                Polishing(problem.accuracy, 0.0, 0.0),
                W=W,
                g=Z,
                g_turn=Y,
                outcome=outcome,
                result=K,
                result_turn=omega,
            )
            run("newton", arguments)
            return torch.cat([K, omega], dim=1), outcome == IRREGULAR

        return self.attempt(Call.of("newton", problem.B), use)

    def gradients(
        self, problem: Problem, W: Tensor, g: Tensor, plan: Polishing, wants_a: bool
    ) -> tuple[Tensor | None, Tensor] | None:
        def use(run: Run) -> tuple[Tensor | None, Tensor] | None:
            B, (count, m, _) = problem.B, W.shape
            g_A, g_B = B.new_empty(count, m, m) if wants_a else None, B.new_empty(B.shape)
            left = B.new_zeros((), dtype=torch.int64)
            arguments = _newton_job(problem, plan, W=W, g=g.double(), left=left, g_A=g_A, g_B=g_B)
            run("newton", arguments)
            return None if left.item() else (g_A, g_B)

        return self.attempt(Call.of("newton", problem.B), use)

    def certify(
        self, problem: Problem, W: Tensor, source: Tensor, tolerance: float
    ) -> tuple[Tensor, Tensor] | None:
        def use(run: Run) -> tuple[Tensor, Tensor]:
            gap, doubt = (W.new_empty(len(W), dtype=t) for t in (torch.float64, torch.int64))
            arguments = job(
                "CertificateJob", W, W=W, source=source, tolerance=tolerance, gap=gap, doubt=doubt,
                **_problems(problem),
            )  # fmt: skip
            run("certificate", arguments)
            return gap, doubt

        return self.attempt(Call.of("certificate", W), use)

    def polar(self, M: Tensor, rotation: bool) -> Factors | None:
        def use(run: Run) -> Factors:
            count, m, k = M.shape
            shapes = (m, k), (k, k), (k, 1), (1, 1)
            factors = Factors(*(M.new_empty(count, *shape) for shape in shapes))
            run("polar", job("PolarJob", M, M=M, rotation=rotation, **factors._asdict()))
            return factors

        return self.attempt(Call.of("polar", M), use)

    def polar_derivative(self, factors: Factors, G: Tensor) -> Tensor | None:
        def use(run: Run) -> Tensor:
            result = G.new_empty(G.shape)
            arguments = job(
                "DerivativeJob", G, G=G, rank_tolerance=rank_tolerance(G.dtype), result=result,
                **factors._asdict(),
            )  # fmt: skip
            run("derivative", arguments)
            return result

        return self.attempt(Call.of("polar", G), use)  # one program holds the two

    def sums(self, data: Data, centred: bool) -> dict[str, Tensor] | None:
        call = _call_for(data)

        def use(run: Run) -> dict[str, Tensor]:
            m, k = call.m, call.k
            shapes = {
                "x_origin": (1, m), "x_offset": (1, m), "y_origin": (1, k), "y_offset": (1, k),
                "total": (1, 1), "x_unit": (1, 1), "y_unit": (1, 1),
                "xx": (m, m), "xy": (m, k), "yy": (1, 1),
            }  # fmt: skip
            found = {
                name: data.X.new_empty((*data.X.shape[:-2], *shape), dtype=torch.float64)
                for name, shape in shapes.items()
            }
            run("sums", _data_job("SumsJob", data, centred=centred, **found))
            return found

        return self.attempt(call, use)

    def squared_error(
        self, data: Data, means: dict[str, Tensor], W: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        def use(run: Run) -> tuple[Tensor, Tensor]:
            error, bias = W.new_empty(len(W)), W.new_empty(len(W), W.shape[-1])
            run("squared_error", _data_job("ErrorJob", data, W=W, error=error, bias=bias, **means))
            return error, bias

        return self.attempt(_call_for(data), use)

    def fit_balanced(self, data: Data, fit: Square, tol: float) -> dict[str, Tensor] | None:
        def use(run: Run) -> dict[str, Tensor] | None:
            *batch, _, k = data.X.shape
            shapes = {"W": (k, k), "error": (), "residual": (), "bias": (k,)}
            shapes |= {"scale": ()} if fit.has_scale else {}
            found = {name: data.X.new_empty((*batch, *shape)) for name, shape in shapes.items()}
            unsettled = data.X.new_zeros((), dtype=torch.int64)
            run(
                "balanced",
                _square_job(
                    "BalancedJob",
                    data,
                    fit,
                    tol=tol,
                    unsettled=unsettled,
                    **{"scale": None, **found},
                ),
            )
            return None if unsettled.item() else found

        return self.attempt(_call_for(data), use)

    def balanced_gradient(
        self, data: Data, fit: Square, given: dict[str, Tensor | None], wanted: Sequence[bool]
    ) -> list[Tensor | None] | None:
        def use(run: Run) -> list[Tensor | None]:
            found = {
                f"g_{name}": part.new_empty(part.shape) if part is not None and is_wanted else None
                for name, part, is_wanted in zip(Data._fields, data, wanted, strict=True)
            }
            run("gradient", _square_job("GradientJob", data, fit, **given, **found))
            return list(found.values())

        return self.attempt(_call_for(data), use)

    def _search(
        self,
        kernel: str,
        problem: Problem,
        task: Task,
        tol: float,
        patience: float,
        long_descent: float,
        progress: Progress,
    ) -> Solution | None:
        """Run a descent kernel on the task, in jobs of about `work_per_job` multiplications."""
        B, count = problem.B, task.items.shape[0]
        call = Call.of(kernel, B, count)
        size = max(self.work_per_job // call.work, _LEAST_TASKS * torch.get_num_threads())
        if count > size:  # or each job would make its own copies
            problem = _contiguous(problem)

        def use(run: Run) -> Solution:
            solution, flags = _empty_solution(B, count), []
            for first in range(0, count, size):
                part, out = task, solution
                if count > size:
                    span = slice(first, first + size)
                    part, out = task.take(span), solution.take(span)
                W, trial = out.W, torch.empty_like(out.W)
                # Work space. The kernel flags unsettled and unverified items in its last two
                # entries.
                ledger = out.status.new_zeros(4 * W.shape[0] + 2)
                arguments = job(
                    "DescendJob", W, budget=part.budget, incumbent=part.incumbent.double(),
                    nudges=self.nudges(B), has_start=part.W is not None, may_jump=task.may_jump,
                    is_graded=problem.graded is not None, escapes=task.escapes, tol=tol,
                    patience=patience, accuracy=task.accuracy, long_descent=long_descent,
                    largest=torch.finfo(real_dtype(problem.dtype)).max,
                    trial=trial if part.W is None else trial.copy_(part.W), ledger=ledger,
                    W=W, escape=out.escape, value=out.value, offset=out.offset, error=out.error,
                    residual=out.residual, iterations=out.iterations, status=out.status,
                    doubt=out.doubt, **_problems(problem, part.items),
                )  # fmt: skip
                run(kernel, arguments)
                progress.advance(W.shape[0], out.iterations)
                flags.append(ledger[-2:].tolist())
            unsettled, doubtful = map(any, zip(*flags, strict=True))
            return solution._replace(is_settled=not unsettled, is_verified=not doubtful)

        return self.attempt(call, use)


def _problems(problem: Problem, items: Tensor | None = None) -> dict[str, Tensor | None]:
    """The fields of the struct Problems, for these items or for all."""
    stack, B = problem.A.entries, problem.B
    assert stack is not None
    count = B.shape[0]
    index = items = None if items is None or items.shape[0] == count else items
    if stack.owner is not None or stack.matrices.shape[0] != count:
        index = stack.owners(torch.arange(count, device=B.device) if items is None else items)
    return {"A": stack.matrices, "B": B, "owners": index, "items": items}


def _newton_job(problem: Problem, plan: Polishing, **given: Tensor | None) -> Job:
    return job(
        "NewtonJob", problem.B, rank_tolerance=rank_tolerance(problem.precision),
        blur=problem.blur,
        **plan._asdict(), **_problems(problem), **_NEWTON_ARRAYS | given,
    )  # fmt: skip


def _call_for(data: Data) -> Call:
    *batch, rows, m = data.X.shape
    return Call("sums", data.X, math.prod(batch), m, data.Y.shape[-1], rows)


def _data_job(name: str, data: Data, **fields: Any) -> Job:
    """Fill a struct for least-squares data. Broadcast data are indexed instead of being copied."""
    call, X = _call_for(data), data.X
    for field, part in zip(Data._fields, data, strict=True):
        own = None if part is None else without_repeats(part)
        fields |= {field: own, f"{field}_owners": None}
        if own is not None and own is not part:
            fields[f"{field}_owners"] = owners(own, X.shape[:-2])
    return struct(
        name, X.dtype, count=call.items, m=call.m, k=call.k, rows=call.rows,
        single=X.dtype == torch.float32, **fields,
    )  # fmt: skip


def _square_job(name: str, data: Data, fit: Square, **fields: Any) -> Job:
    tolerance = INPUT_RANK_ERRORS * epsilon(data.X.dtype)
    return _data_job(
        name, data, centred=fit.centred, rotation=fit.rotation, has_scale=fit.has_scale,
        rank_tolerance=tolerance, **fields,
    )  # fmt: skip


def _contiguous(problem: Problem) -> Problem:
    stack = problem.A.entries
    assert stack is not None
    A = Dense(stack.holding(stack.matrices.contiguous()))
    return replace(problem, A=A, B=problem.B.contiguous())


def _empty_solution(B: Tensor, count: int) -> Solution:
    _, m, k = B.shape
    value, offset, error, residual = B.new_empty(4, count, dtype=torch.float64).unbind()
    iterations, status, doubt = B.new_empty(3, count, dtype=torch.int64).unbind()
    W, escape = B.new_empty(count, m, k), B.new_empty(count, m, 1)
    return Solution(
        W, value, offset, error, residual, iterations, status, escape, doubt, path="fused"
    )
