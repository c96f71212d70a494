"""A method, a form of A and a back end each take one class and one registration."""

from collections import namedtuple
from dataclasses import dataclass

import pytest
import torch

import torchstiefel as ts
from tests.problems import F64, close, gaussian, normal
from torchstiefel import _backends, _operators
from torchstiefel._backends.interface import Backend
from torchstiefel._backends.jobs import job
from torchstiefel._linalg.algebra import inner, norm
from torchstiefel._manifold.stiefel import default_start, retract, split
from torchstiefel._operators.base import Accepted, Operator
from torchstiefel._polar import decomposition, derivative
from torchstiefel._solvers import search
from torchstiefel._solvers.loop import Iteration, verdict
from torchstiefel._solvers.method import Method
from torchstiefel._solvers.options import Options

State = namedtuple("State", "W R multiplier value")


class GradientStep(Iteration):
    def begin(self, problem, W):
        G = problem.times(W) - problem.B
        R, multiplier, _ = split(W, G)
        return State(W, R, multiplier, inner(W, G - problem.B))

    def step(self, problem, state, steps):
        return self.begin(problem, retract(state.W - 0.1 * state.R))

    def review(self, problem, state, steps):
        return state, verdict((norm(state.R) < 1e-9, ts.Status.CONVERGED))


class GradientDescent(Method):
    def descend(self, task):
        scaled = self.problem.scaled.take(task.items)
        W = default_start(scaled.B) if task.W is None else task.W
        return self.run(GradientStep(), scaled, task, W)


def solved(A, B, **options):
    B = B.clone().requires_grad_()
    result = ts.solve_qpsm(A, B, certify=True, **options)
    assert result.converged.all() and result.certificate.is_global.all()
    return torch.cat([result.W, *torch.autograd.grad(result.W.sum(), B)])


def test_a_new_method(monkeypatch):
    A, B = gaussian(3, 5, 2)
    monkeypatch.setitem(search.METHODS, "gradient", GradientDescent)
    close(solved(A, 5 * B, method="gradient", restarts=2, history=True), solved(A, 5 * B), 1e-6)


@dataclass(frozen=True)
class Spectrum:
    values: torch.Tensor


class Diagonal(Operator):
    def __init__(self, values):
        self.values = values

    @classmethod
    def recognises(cls, value):
        return isinstance(value, Spectrum)

    @classmethod
    def accept(cls, value, batch, B, allow_sync):
        return Accepted(cls(value.values))

    def __matmul__(self, X):
        return self.values[:, None].to(X.dtype) * X


@pytest.mark.parametrize("method", ["auto", "gpi"])
def test_a_new_form(monkeypatch, method):
    values, B = torch.arange(6, dtype=F64), 4 * normal(3, 6, 2)
    expected = solved(values.diag(), B)
    close(solved(Diagonal(values), B, method=method), expected, 1e-6)
    with pytest.raises(ValueError, match="A holds NaN"):
        ts.solve_qpsm(Diagonal(values / 0), B)
    monkeypatch.setattr(_operators, "FORMS", [Diagonal, *_operators.FORMS])
    close(solved(Spectrum(values), B, method=method), expected, 1e-6)


class Borrowed(Backend):
    """It does its jobs by other means, and notes them."""

    def __init__(self):
        self.jobs = set()

    def describe(self):
        return "borrowed"

    def supports_descent(self, problem):
        return True

    def descend(self, problem, task, tol, patience, progress):
        self.jobs.add("descend")
        return GradientDescent(problem, Options()).descend(task)._replace(path="fused")

    def supports_polar(self, M):
        return True

    def polar(self, M, rotation):
        self.jobs.add("polar")
        return decomposition.factorise(M, rotation)

    def polar_derivative(self, factors, G):
        self.jobs.add("derivative")
        return derivative.first_derivative(*factors, G)


def test_a_new_back_end(monkeypatch):
    (A, B), backend = gaussian(3, 5, 2), Borrowed()
    expected = solved(A, 5 * B)
    monkeypatch.setattr(_backends, "BACKENDS", [backend])
    with ts.use_kernel(False):
        solved(A, 5 * B)
    assert not backend.jobs
    with ts.use_kernel(True):
        close(solved(A, 5 * B), expected, 1e-6)
        assert torch.autograd.gradcheck(ts.project, B.requires_grad_())
    assert backend.jobs == {"descend", "polar", "derivative"}


def test_a_job_is_filled_by_name_and_checked():
    G = normal(2, 3, 1)
    fields = dict.fromkeys(["Q", "V", "s", "scale", "G", "result"], G)
    filled = job("DerivativeJob", G, rank_tolerance=0.5, **fields)
    assert (filled.count, filled.m, filled.rank_tolerance) == (2, 3, 0.5)
    assert filled.result == G.data_ptr()
    with pytest.raises(TypeError, match="has the fields"):
        job("DerivativeJob", G, **fields)
    with pytest.raises(TypeError, match=r"DerivativeJob\.V cannot point"):
        job("DerivativeJob", G, rank_tolerance=0.5, **fields | {"V": G.float()})
