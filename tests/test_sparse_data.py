"""Least squares on sparse data, and on wide data through products."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchstiefel as ts
from tests.graphs import NewTensors
from tests.problems import C128, F64, close, infeasibility, normal
from torchstiefel import _routes
from torchstiefel._least_squares import fit, singular
from torchstiefel.sklearn import OrthogonalRegression

FORMS = {
    "scipy csr": lambda X: scipy.sparse.csr_array(X.numpy()),
    "scipy lil": lambda X: scipy.sparse.lil_matrix(X.numpy()),
    "torch coo": lambda X: X.to_sparse(),
}


def thinned(*shape, share=0.3, dtype=F64):
    return (torch.randn(shape, dtype=dtype) + 1) * (torch.rand(shape) < share)


def word_counts(n=340, m=600):
    """Zipf's law, with a tenth of the documents repeated, and two classes."""
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.lognormal(size=(n, 1)) * 4 / np.arange(1, m + 1)).astype(float)
    X[-n // 10 :] = X[: n // 10]
    return torch.from_numpy(X), torch.eye(2, dtype=F64)[rng.integers(2, size=n)]


@pytest.fixture(autouse=True)
def small_data_counts_as_large(monkeypatch):
    choose = _routes.for_data

    def for_data(count, n, m, k, entries, has_scale, can_iterate):
        is_large = (n >= 320 and m > n) or (entries is not None and m >= 512 and not has_scale)
        is_large &= can_iterate
        return "products" if is_large else choose(count, n, m, k, entries, has_scale, can_iterate)

    monkeypatch.setattr(_routes, "for_data", for_data)


def sparse_x_by_products(monkeypatch):
    monkeypatch.setattr(
        _routes, "for_data", lambda *sizes: "gram" if sizes[4] is None else "products"
    )


def by_gram_matrix(X, Y, **options):
    return ts.Moments().update(X, Y, **options).olsr()


def agree(result, expected, tol=1e-6):
    assert result.converged.all()
    close(result.objective, expected.objective, 1e-9)
    close(result.W, expected.W, tol)
    if expected.bias is not None:
        close(result.bias, expected.bias, tol)


@pytest.mark.parametrize(("form", "dtype"), list(zip(FORMS, (F64, F64, C128), strict=True)))
def test_sparse_and_dense_agree(form, dtype):
    X, Y = thinned(40, 6, dtype=dtype), torch.randn(40, 2, dtype=dtype)
    X[:, 0], weights = X[:, 0] + 3, torch.rand(40, dtype=F64).round(decimals=1)
    for call, targets in ((ts.olsr, Y), (ts.procrustes, Y), (ts.lsqe, Y[:, 0])):
        for options in ({}, {"weights": weights}):
            agree(call(FORMS[form](X), targets, **options), call(X, targets, **options))


@pytest.mark.parametrize("by_products", [False, True])
@pytest.mark.parametrize("own", ["X", "Y", "weights", "X Y weights"])
def test_batches(own, by_products, monkeypatch):
    if by_products:
        sparse_x_by_products(monkeypatch)
    shape = n, _ = 90, 8
    data = {
        "X": thinned(2, *shape, share=0.1),
        "Y": 9 * normal(2, n, 2),
        "weights": torch.rand(2, n) + 1,
    }
    data["X"][..., 0] += 5
    data = {name: part if name in own else part[0] for name, part in data.items()}
    agree(ts.olsr(**data | {"X": data["X"].to_sparse()}), by_gram_matrix(**data))


def test_integers_single_precision_and_repeated_entries():
    X, Y = (thinned(30, 5) * 3).round(), normal(30, 2)
    once = scipy.sparse.coo_array(X.numpy().astype(np.int32))
    twice = scipy.sparse.coo_array((np.tile(once.data, 2), np.tile(once.coords, 2)), shape=(30, 5))
    agree(ts.olsr(twice, Y), ts.olsr(2 * X, Y))
    assert twice.nnz == 2 * once.nnz
    single = ts.olsr(once, Y.float())
    assert single.W.dtype == torch.float32
    close(single.W.double(), ts.olsr(X, Y).W, 1e-4)


@pytest.mark.parametrize("unit", [1e-150, 1.0, 1e140])
def test_a_large_mean_and_any_scale_cost_no_accuracy(unit):
    X, Y = (thinned(50, 6) * 64).round(), 64 * normal(50, 2)
    expected = ts.olsr(X, Y)
    X[:, 2] += 2.0**30
    unit = 2.0 ** np.round(np.log2(unit))
    result = ts.olsr((X * unit).to_sparse(), Y * unit)
    close(result.W, expected.W, 1e-7)
    close(result.objective / unit**2, expected.objective, 1e-10)


def test_an_ill_conditioned_x_is_read_again_in_chunks():
    X, W = thinned(60, 6) * torch.logspace(0, 10, 6, dtype=F64), ts.project(normal(6, 2))
    result = ts.procrustes(X.to_sparse(), X @ W)
    assert result.converged
    close(result.W, W, 1e-4)


def test_bad_rows_are_named_dropped_or_marked():
    X, Y = thinned(30, 5), normal(30, 2)
    X[3, 1] = torch.nan
    with pytest.raises(ValueError, match="X holds NaN"):
        ts.olsr(X.to_sparse(), Y)
    weights = torch.ones(2, 30).index_put((torch.tensor(0), torch.tensor(3)), torch.tensor(0.0))
    agree(ts.olsr(X.to_sparse(), Y, weights=weights[0]), ts.olsr(X, Y, weights=weights[0]))
    marked = ts.olsr(X.to_sparse(), Y, weights=weights, check_errors=False)
    assert marked.status.tolist() == [ts.Status.CONVERGED, ts.Status.NON_FINITE]
    with pytest.raises(ValueError, match="no rows"):
        ts.olsr(scipy.sparse.csr_array((0, 5)), Y[:0])
    with pytest.raises(ValueError, match="X has 30 rows but Y has 29"):
        ts.olsr(X.to_sparse(), Y[1:])
    close(
        ts.olsr(scipy.sparse.csr_array((30, 600)), Y).objective,
        (Y - Y.mean(0)).square().sum(),
        1e-12,
    )


@pytest.mark.parametrize("by_products", [False, True])
@pytest.mark.parametrize("call", [ts.olsr, ts.procrustes])
def test_gradients_agree_with_the_dense_ones(call, by_products, monkeypatch):
    if by_products:
        sparse_x_by_products(monkeypatch)
    shape = 60, 7
    X, Y, weights = (
        thinned(*shape, share=0.2),
        9 * normal(shape[0], 2),
        torch.rand(shape[0], dtype=F64) + 1,
    )
    X[:, 0] += 5
    G, found = normal(shape[1], 2), []
    for form in (X.to_sparse(), X.clone()):
        leaves = [part.requires_grad_() for part in (form, Y, weights)]
        result = call(form, Y, weights=weights)
        loss = (
            (result.W * G).sum()
            + result.objective
            + (0 if result.bias is None else result.bias.sum())
        )
        found.append(torch.autograd.grad(loss, leaves))
    assert found[0][0].is_sparse
    for sparse, dense, mask in zip(*found, (X != 0, 1, 1), strict=True):
        close(sparse.to_dense(), dense * mask, 1e-5)


def test_a_large_x_is_never_written_out():
    n, m, rng = 6000, 7000, np.random.default_rng(0)
    X = scipy.sparse.csr_array(
        (rng.random(7 * n), (np.arange(7 * n) % n, rng.integers(m, size=7 * n))), (n, m)
    )
    Y = (9 * normal(n, 2)).requires_grad_()
    with NewTensors() as made:
        result = ts.olsr(X, Y, certify=True)
        result.W.sum().backward()
    assert result.converged and result.certificate.is_global
    assert max(made.sizes) < n * m / 100
    residual = X @ result.W.detach().numpy() + (result.bias - Y).detach().numpy()
    assert np.isclose(np.square(residual).sum(), result.objective.item())


@pytest.mark.parametrize("form", ["sparse", "dense", "without zeros"])
def test_word_counts_need_no_svd(form, monkeypatch):
    X, Y = word_counts()
    expected = by_gram_matrix(X, Y)
    monkeypatch.delattr(singular, "_diagonalise")
    data = {"sparse": X.to_sparse(), "dense": X, "without zeros": X + 1}[form]
    result = ts.olsr(data, Y, certify=True)
    assert result.converged and result.iterations < 200 and infeasibility(result.W) < 1e-13
    assert result.certificate.is_global
    close(result.objective, expected.objective, 1e-9)
    # One column of W may be any null vector of X, so only the predictions are unique.
    close(data.to_dense() @ result.W + result.bias, X @ expected.W + expected.bias, 1e-5)


def test_a_perfect_fit_of_wide_data_needs_no_svd(monkeypatch):
    monkeypatch.delattr(singular, "_diagonalise")
    result = ts.olsr(normal(330, 900), normal(330, 2) / 9)
    assert result.converged and result.objective < 1e-18


def test_wide_data_that_products_cannot_resolve_falls_back_on_the_svd(monkeypatch):
    monkeypatch.setattr(fit, "_TRIAL_STEPS", 80)
    U, V = ts.project(normal(330, 330)), ts.project(normal(400, 330))
    X, W = (U * torch.logspace(0, -11, 330, dtype=F64)) @ V.T, ts.project(normal(400, 2))
    result = ts.procrustes(X, X @ W + 1e-7 * normal(330, 2))
    assert result.converged and result.objective < 660e-14


def test_moments_take_sparse_chunks():
    X, Y = thinned(90, 7), normal(90, 2)
    X[:40, 0] += 1e6
    moments = ts.Moments([(X[:40].to_sparse(), Y[:40]), (X[40:60], Y[40:60])])
    moments.update(FORMS["scipy csr"](X[60:]), Y[60:])
    dense = ts.Moments().update(X, Y)
    close(moments.olsr().W, dense.olsr().W, 1e-6)
    close(moments.procrustes().W, dense.procrustes().W, 1e-6)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_estimator_takes_sparse_data(fit_intercept):
    X, Y = thinned(60, 8).numpy(), normal(60, 2).numpy()
    sparse, weights = scipy.sparse.csr_matrix(X), np.arange(60) % 3
    models = [OrthogonalRegression(fit_intercept=fit_intercept) for _ in range(2)]
    expected = models[0].fit(X, Y, weights).predict(X)
    models[1].fit(sparse[:30], Y[:30], weights[:30]).partial_fit(sparse[30:], Y[30:], weights[30:])
    np.testing.assert_allclose(models[1].predict(sparse), expected, atol=1e-6)
    assert isinstance(models[1].transform(sparse.tocoo()), np.ndarray)
