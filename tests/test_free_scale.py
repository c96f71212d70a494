"""scale=True with fewer targets than features, where W depends on the scale."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchstiefel as ts
from benchmarks import free_scale as benchmark
from tests.problems import C128, F64, close, infeasibility, normal, orthonormal, real_data
from torchstiefel import _routes
from torchstiefel._solvers.free_scale import search


@pytest.fixture
def solves(monkeypatch):
    """The number of items in each solve that a search makes."""
    counts, solve = [], search._solve_at
    monkeypatch.setattr(
        search, "_solve_at", lambda *args: counts.append(len(args[2])) or solve(*args)
    )
    return counts


def unconstrained_error(X, Y):
    X, Y = X - X.mean(-2, keepdim=True), Y - Y.mean(-2, keepdim=True)
    return (X @ torch.linalg.pinv(X, rtol=1e-12) @ Y - Y).square().sum((-2, -1))


@pytest.mark.parametrize("kind", benchmark.KINDS)
def test_no_scale_on_a_grid_does_better(kind):
    X, Y = benchmark.problems(kind, 25, 12, 5, 2)
    fit = ts.olsr(X, Y, scale=True)
    assert fit.converged.all() and infeasibility(fit.W) < 1e-13
    assert (fit.objective <= benchmark.searched(X, Y, points=60) * (1 + 1e-7)).all()
    predicted = fit.scale[:, None, None] * X @ fit.W + fit.bias[:, None]
    close((predicted - Y).square().sum((1, 2)) / fit.objective, 1.0, 1e-8)


@pytest.mark.parametrize("dtype", [F64, C128, torch.float32])
def test_planted_scales_are_found_at_once(engine, solves, dtype):
    X, W = normal(13, 20, 6, dtype=dtype), orthonormal(13, 6, 3, dtype=dtype)
    scales = torch.logspace(-6, 6, 13, dtype=X.real.dtype)
    fit = ts.procrustes(X.to(engine), (scales[:, None, None] * X @ W).to(engine), scale=True)
    assert fit.converged.all() and len(solves) <= 2 and fit.scale.dtype == scales.dtype
    close(fit.scale.cpu() / scales, 1.0, 1e3 * torch.finfo(dtype).eps)
    close(fit.W, W, 1e3 * torch.finfo(dtype).eps)


def test_noisy_problems_take_a_few_solves(engine, solves):
    X, Y = benchmark.problems("planted", 30, 20, 6, 3)
    assert ts.olsr(X.to(engine), Y.to(engine), scale=True).converged.all()
    assert sum(solves) < 4 * 30 and len(solves) <= 6


def test_no_fresh_solve_at_the_scale_found_does_better():
    X, Y = benchmark.problems("unrelated, unscaled", 500, 8, 6, 5)
    fit = ts.olsr(X, Y, scale=True)
    assert fit.converged.all()
    assert (fit.objective < ts.olsr(X * fit.scale[:, None, None], Y).objective * (1 + 1e-6)).all()


def test_the_better_of_two_minima_is_found_from_the_worse():
    """One target needs a scale of 1, and the other, which counts for more, one of 300."""
    X = orthonormal(30, 4) * torch.tensor([1, 1, 1e-2, 1e-2], dtype=F64)
    X[:, 3] *= 0.1
    Y = torch.stack([X[:, 0], 300 * X[:, 2]], 1)
    start = torch.eye(4, dtype=F64)[:, :2]
    local, best = (ts.procrustes(X, Y, scale=True, init=start, restarts=r) for r in (0, None))
    assert local.converged and best.converged
    assert best.objective <= local.objective and best.objective < 0.1 and best.scale > 250


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e11])
@pytest.mark.parametrize("noise", [0, 1e-2])
def test_one_huge_column_hides_nothing(condition, noise):
    X = normal(4, 30, 5) * torch.tensor([1, condition, 1, 1, 1], dtype=F64)
    W = orthonormal(4, 5, 2)
    Y = 7 * X @ W + noise * normal(4, 30, 2)
    fit = ts.procrustes(X, Y, scale=True)
    assert fit.converged.all()
    close(fit.scale, 7.0, noise + 1e-14 * condition)
    if noise:
        for factor in (1 - 1e-4, 1 + 1e-4):
            beside = ts.procrustes(X * (factor * fit.scale[:, None, None]), Y).objective
            assert (fit.objective < beside * (1 + 1e-12 * condition)).all()


def test_columns_that_rounding_hides_are_not_passed_over_in_silence():
    X = normal(50, 4) * torch.tensor([1e15, 1, 1, 1], dtype=F64)
    with pytest.warns(ts.ConvergenceWarning, match="in doubt"):
        fit = ts.olsr(X, 2 * X[:, 2:], scale=True, certify=True)
    assert not fit.converged and not fit.certificate.is_global


@pytest.mark.parametrize("name", ["wine", "breast_cancer"])
def test_one_target_is_ordinary_least_squares(solves, name):
    X, Y = (torch.tensor(part) for part in real_data(name))
    fit = ts.olsr(X, Y[:, :1], scale=True)
    assert fit.converged and len(solves) == 1
    close(fit.objective, unconstrained_error(X, Y[:, :1]))


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("case", ["wide", "repeated columns", "shares of a whole"])
def test_of_equally_good_scales_the_least_is_given(engine, case, dtype):
    X, Y = normal(6, 40) if case == "wide" else normal(20, 4), normal(20, 2)
    if case != "wide":
        X = X.softmax(1) if case == "shares of a whole" else torch.cat([X, X[:, :3]], 1)
    Y = Y[: len(X)]
    leaf = Y.to(engine, dtype).requires_grad_()
    fit, tol = ts.olsr(X.to(engine, dtype), leaf, scale=True), 1e-8 if dtype == F64 else 1e-4
    shortest = torch.linalg.pinv(X - X.mean(0), rtol=1e-12) @ Y
    assert fit.converged and infeasibility(fit.W.detach()) < tol
    close(fit.objective, unconstrained_error(X, Y), tol)
    close(fit.scale, torch.linalg.matrix_norm(shortest, 2), tol)
    assert torch.autograd.grad(fit.scale + fit.W.sum(), leaf)[0].abs().max() < 1e3


@pytest.mark.parametrize("k", [2, 4, 5])
@pytest.mark.parametrize("case", ["zero X", "constant X", "zero Y", "both"])
def test_without_anything_to_explain_the_scale_is_zero(engine, case, k):
    X, Y, weights = normal(2, 9, 4), normal(2, 9, k), torch.rand(9, device=engine)
    X[0] = {"zero X": 0, "constant X": 0.1 * X[0, 0], "both": 0}.get(case, X[0])
    Y[0] *= "X" in case
    X, Y = X.to(engine).requires_grad_(), Y.to(engine).requires_grad_()
    fit = ts.olsr(X, Y, weights=weights, scale=True, certify=True)
    assert fit.converged.all() and fit.scale[0] == 0 < fit.scale[1] and fit.certificate.is_global[0]
    assert infeasibility((fit.W if k < 5 else fit.W.mT).detach()) < 1e-13
    close(fit.bias[0], weights.double() @ Y[0] / weights.double().sum())
    total = fit.W.sum() + fit.scale.sum() + fit.bias.sum() + fit.objective.sum()
    assert all(g.abs().max() < 1e3 for g in torch.autograd.grad(total, (X, Y)))


def test_the_certificate_is_that_of_w_at_the_scale_found():
    X, Y = normal(40, 12, 6), 50 * normal(40, 12, 4)
    fit = ts.procrustes(X, Y, scale=True, certify=True)
    Z = X * fit.scale[:, None, None]
    expected = ts.certify(Z.mT @ Z, Z.mT @ Y, fit.W)
    assert torch.equal(fit.certificate.is_global, expected.is_global)
    assert 0 < expected.is_global.sum() < 40
    close(fit.certificate.gap, expected.gap, 1e-2)


def test_the_options_apply_to_the_whole_search():
    X, Y = normal(3, 15, 6), normal(3, 15, 2)
    fit = ts.olsr(X, Y, scale=True, history=True)
    assert fit.history.shape == (3, fit.iterations.max() + 1) and (fit.history.diff() < 1e-9).all()
    close(fit.history[:, -1], fit.objective)
    close(ts.olsr(X, Y, scale=True, method="gpi").objective, fit.objective, 1e-8)
    assert not ts.olsr(X, Y, scale=True, init=fit.W, restarts=0, tol=1e-6).iterations.any()
    with pytest.warns(ts.ConvergenceWarning, match="steps ran out"):
        short = ts.olsr(X, Y, scale=True, max_iter=30)
    assert (short.iterations <= 30).all() and (short.status == ts.Status.MAX_ITER).all()


def test_a_shared_x_serves_many_targets():
    X, Y = normal(2, 1, 15, 4), normal(3, 15, 2)
    close(ts.olsr(X, Y, scale=True).scale[1, 2], ts.olsr(X[1, 0], Y[2], scale=True).scale, 1e-7)


def test_a_large_sparse_x_is_searched_by_products(monkeypatch):
    X = scipy.sparse.random(150, 20, 0.3, "csr", random_state=np.random.default_rng(0))
    Y = normal(150, 2).requires_grad_()
    written = ts.olsr(X, Y, scale=True)
    monkeypatch.setattr(_routes, "for_data", lambda *_: "products")
    fit = ts.olsr(X, Y, scale=True)
    assert fit.converged
    close(fit.scale, written.scale, 1e-6)
    close(*(torch.autograd.grad(result.scale, Y)[0] for result in (fit, written)), 1e-5)
