"""procrustes, olsr and lsqe."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import torch

import torchstiefel as ts
from tests.problems import (
    BEST_KNOWN,
    C128,
    F64,
    close,
    infeasibility,
    normal,
    orthonormal,
    real_data,
)


@pytest.mark.parametrize("dtype", [F64, C128])
def test_balanced_procrustes_matches_scipy(engine, dtype):
    E, G = normal(5, 9, 4, dtype=dtype), normal(5, 9, 4, dtype=dtype)
    result = ts.procrustes(E.to(engine), G.to(engine))
    assert result.iterations.max() == 0
    for i in range(5):
        expected = scipy.linalg.orthogonal_procrustes(E[i].numpy(), G[i].numpy())[0]
        close(result.W[i], expected, 1e-12)
    close(result.objective, (E @ result.W.cpu() - G).abs().square().sum((1, 2)), 1e-12)


@pytest.mark.parametrize("name", BEST_KNOWN)
@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-6), (torch.float32, 1e-5)])
def test_real_data(engine, name, dtype, tol):
    X, Y = (torch.tensor(part, dtype=dtype, device=engine) for part in real_data(name))
    result = ts.olsr(X, Y)
    assert result.converged
    error = (X.double() @ result.W.double() + result.bias - Y).square().sum()
    assert float(error) == pytest.approx(BEST_KNOWN[name], rel=tol)
    assert float(result.objective) == pytest.approx(BEST_KNOWN[name], rel=tol)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_algorithm_1_admits_that_it_fails_on_real_data(dtype):
    X, Y = (torch.tensor(part, dtype=dtype) for part in real_data("breast_cancer"))
    with pytest.warns(ts.ConvergenceWarning):
        result = ts.olsr(X, Y, method="gpi", max_iter=500)
    assert not result.converged
    assert result.objective > 100 * BEST_KNOWN["breast_cancer"]


def ill_conditioned(layout, digits, m=10, n=60):
    """Data whose singular values span 10^digits, so that XᵀX has twice the digits."""
    scales = torch.logspace(0, digits, m, dtype=F64)
    if layout == "rotated":
        return (orthonormal(3, n, m) * scales) @ orthonormal(3, m, m)
    if layout == "one column":
        scales[:-1] = 1
    return normal(3, n, m) * scales[torch.randperm(m)]


@pytest.mark.parametrize("layout", ["rotated", "columns", "one column"])
@pytest.mark.parametrize("digits", [2, 4, 6, 12])
def test_a_planted_answer_is_found_at_any_condition(engine, layout, digits):
    X, W = ill_conditioned(layout, digits), orthonormal(3, 10, 3)
    Y = X @ W + 1e-2 * normal(3, 60, 3)
    result = ts.procrustes(X.to(engine), Y.to(engine))
    assert result.converged.all()
    assert (result.objective.cpu() < (X @ W - Y).square().sum((1, 2))).all()
    close(result.W, W, 0.05)


@pytest.mark.parametrize("layout", ["rotated", "columns", "one column"])
def test_a_known_optimum_at_condition_1e12(engine, layout):
    """B = AW − WΛ with Λ below A's spectrum makes W the global minimum."""
    X, W = ill_conditioned(layout, 6), orthonormal(3, 10, 3)
    A = X.mT @ X
    result = ts.solve_qpsm(A.to(engine), (A @ W + W * torch.tensor([1.0, 2, 5])).to(engine))
    assert result.converged.all()
    close(result.W, W, 1e-3)


def test_constant_and_duplicate_columns(engine):
    X, Y = normal(50, 4), normal(50, 2)
    padded = torch.cat([X, X[:, :2], torch.full((50, 2), 0.1, dtype=F64)], dim=1)
    Y = 0.1 * Y + 0.3 * X[:, :2]
    result = ts.olsr(padded.to(engine), Y.to(engine), certify=True)
    # Four directions cost nothing, so the constraint does not bind.
    design = torch.cat([X, torch.ones(50, 1)], dim=1)
    free = (design @ torch.linalg.lstsq(design, Y).solution - Y).square().sum()
    assert result.converged and result.certificate.is_global
    close(result.objective, free)


def test_a_huge_mean_costs_nothing(engine):
    X, Y = (normal(200, 6) + 1e8).to(engine), (normal(200, 2) - 1e8).to(engine)
    far, near = ts.olsr(X, Y), ts.olsr(X - 1e8, Y + 1e8)
    close(far.W, near.W, 1e-9)
    close(far.objective, near.objective, 1e-12)
    close((X @ far.W + far.bias - Y).mean(0), 0.0, 1e-6)


@pytest.mark.parametrize("scale", [1e-170, 1e-150, 1e150])
@pytest.mark.parametrize("solve", [ts.olsr, ts.procrustes])
def test_data_of_any_scale(solve, scale):
    X, Y = normal(20, 5), normal(20, 2)
    close(solve(scale * X, scale * Y).W, solve(X, Y).W, 1e-7)


@pytest.mark.parametrize("solve", [ts.olsr, ts.procrustes])
@pytest.mark.parametrize(("n", "m"), [(12, 4), (6, 40)])
def test_weights_drop_and_duplicate_rows(device, solve, n, m):
    X, Y = normal(n, m).to(device), 9 * normal(n, 2).to(device)
    weights = torch.arange(n, device=device) % 3
    repeated = solve(X.repeat_interleave(weights, 0), Y.repeat_interleave(weights, 0))
    X[0], Y[3] = torch.nan, 1e300
    weighted = solve(X, Y, weights=weights)
    close(weighted.objective, repeated.objective)
    close((X[1] - X[2]) @ weighted.W, (X[1] - X[2]) @ repeated.W, 1e-6)


@pytest.mark.parametrize("solve", [ts.olsr, ts.procrustes])
@pytest.mark.parametrize("m", [4, 30])
def test_data_and_weights_broadcast(solve, m):
    X, Y, weights = normal(2, 1, 1, 7, m), 9 * normal(3, 1, 7, 2), torch.rand(4, 7)
    result = solve(X, Y, weights=weights)
    assert result.W.shape == (2, 3, 4, m, 2)
    close(result.objective[1, 2, 3], solve(X[1, 0, 0], Y[2, 0], weights=weights[3]).objective)
    assert solve(X[:0], Y).W.shape == (0, 3, 1, m, 2)


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("size", [0.1, 30.0])
def test_wide_data_agrees_with_the_dense_problem(device, dtype, size):
    X, Y = normal(8, 70, dtype=dtype).to(device), size * normal(8, 3, dtype=dtype).to(device)
    result = ts.olsr(X, Y, certify=True)
    Xc, Yc = X - X.mean(0), Y - Y.mean(0)
    dense = ts.solve_qpsm(Xc.mH @ Xc, Xc.mH @ Yc)
    assert result.converged and result.certificate.is_global
    assert infeasibility(result.W) < 1e-13
    close(result.objective, dense.objective + Yc.abs().square().sum())
    close(result.objective, (X @ result.W + result.bias - Y).abs().square().sum())
    close(ts.olsr(X, Y, init=result.W, restarts=0).W, result.W, 1e-7)


def test_wide_data_never_makes_a_square_matrix():
    X, Y = normal(5, 300_000), normal(5, 2).requires_grad_()  # XᵀX would take 720 GB
    result = ts.olsr(X, Y, certify=True)
    result.W[:, 0].sum().backward()
    assert result.converged and result.certificate.is_global and result.objective < 1e-16
    assert Y.grad.isfinite().all()


def test_tall_data_is_read_in_chunks(monkeypatch):
    X, Y, weights = normal(500, 5) + 1e6, normal(500, 2), torch.rand(500)
    whole = ts.olsr(X, Y, weights=weights)
    monkeypatch.setattr("torchstiefel._least_squares.rows._CHUNK_ENTRIES", 200)
    chunked = ts.olsr(X, Y, weights=weights)
    close(chunked.W, whole.W, 1e-10)
    close(chunked.objective, whole.objective, 1e-12)


def test_degenerate_data():
    Y = normal(6, 2)
    close(ts.olsr(torch.ones(6, 3), Y).objective, (Y - Y.mean(0)).square().sum())
    close(ts.procrustes(torch.zeros(6, 3), 1e30 * Y).objective, (1e30 * Y).square().sum())
    close(ts.olsr(normal(1, 3), Y[:1]).objective, 0.0)
    close(ts.procrustes(np.diag([3, 1, 2]), np.zeros((3, 2))).objective, 5.0)


def test_lsqe_shapes():
    E, g = normal(3, 8, 4), normal(8)
    result = ts.lsqe(E, g, init=normal(4), weights=np.ones(8))
    assert result.W.shape == (3, 4)
    close(result.W, ts.procrustes(E, g[:, None]).W[..., 0], 1e-10)


def test_float32_is_right_or_says_it_is_not(engine):
    X, W = ill_conditioned("one column", 3.5), orthonormal(3, 10, 3)
    A = (X.mT @ X).float()
    B = (A.double() @ W + 5 * W).float()
    expected = ts.solve_qpsm(A.double(), B.double()).W
    for method in ("auto", "gpi"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.ConvergenceWarning)
            result = ts.solve_qpsm(A.to(engine), B.to(engine), method=method, max_iter=3000)
        right = (result.W.cpu() - expected).abs().amax((1, 2)) < 1e-3
        assert (right | ~result.converged.cpu()).all()
        assert method == "gpi" or right.all()


def test_many_targets_on_real_data():
    X, _ = real_data("digits")
    assert ts.olsr(X[:, 16:], X[:, -36:] / 4, restarts=0).converged


def test_an_objective_that_overflows_is_not_called_converged():
    X, Y = 100 * normal(100, 4), normal(100, 2)
    with pytest.warns(ts.ConvergenceWarning, match="overflows"):
        result = ts.olsr(X.half(), Y.half())
    assert result.status == ts.Status.OVERFLOW
    close(result.W, ts.olsr(X, Y).W, 1e-2)


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
def test_a_bias_that_overflows_is_not_called_converged(engine, dtype, k):
    X = torch.full((4, 3), 0.9 * torch.finfo(dtype).max, dtype=dtype, device=engine)
    with pytest.warns(ts.ConvergenceWarning, match="bias overflows"):
        result = ts.olsr(X, -X[:, :k], init=torch.eye(3, k) if k < 3 else None)
    assert result.status == ts.Status.OVERFLOW and result.objective == 0


def test_the_objective_of_an_ill_conditioned_float32_problem(engine):
    X = ill_conditioned("rotated", 3).to(engine)
    A, B = (X.mT @ X).float(), normal(3, 10, 2).float().to(engine)
    close(ts.solve_qpsm(A, B).objective, ts.solve_qpsm(A.double(), B.double()).objective, 1e-5)


FITS = {
    "olsr": lambda X, Y, w: ts.olsr(X, Y, weights=w),
    "square": lambda X, Y, w: ts.olsr(X[..., :2], Y, weights=w, rotation=True),
    "scale": lambda X, Y, w: ts.olsr(X, Y, weights=w, scale=True),
    "sparse": lambda X, Y, w: ts.olsr(X.to_sparse(), Y, weights=w),
    "sets": lambda X, Y, w: ts.olsr(
        [X[0, :5], *X[1:]], [Y[0, :5], *Y[1:]], weights=[w[0, :5], *w[1:]]
    ),
    "streamed": lambda X, Y, w: ts.Moments().update(X, Y, weights=w).olsr(),
}


@pytest.mark.parametrize("fit", FITS)
def test_the_error_for_nan_leads_to_each_bad_row_and_its_remedy_works(fit):
    X, Y, weights = normal(4, 9, 3), normal(4, 9, 2), torch.ones(4, 9, dtype=torch.float64)
    kept = weights.clone()
    X[2, 6, 1], Y[0, 3, 0], weights[3, 7] = torch.nan, torch.inf, torch.nan
    X[1, 0, 0], weights[1, 0], kept[1, 0] = torch.nan, 0, 0
    for name, item, row in (("weights", 3, 7), ("X", 2, 6), ("Y", 0, 3)):
        where = f"at batch index {item}, first in row {row}"
        with pytest.raises(
            ValueError, match=f"^{name} holds NaN or infinity {where}.*weights of zero"
        ):
            FITS[fit](X, Y, weights)
        weights[item, row] = kept[item, row] = 0
    close(FITS[fit](X, Y, weights).W, FITS[fit](X.nan_to_num(), Y.nan_to_num(0, 0), kept).W, 1e-6)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("k", [1, 2, 3, 4])
@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("fit", [ts.olsr, ts.procrustes])
def test_no_rows_and_no_items(fit, form, k, scale):
    X, Y = form(normal(2, 0, 3)), normal(2, 0, k)
    with pytest.raises(ValueError, match="nothing to fit at batch index 0"):
        fit(X, Y, scale=scale)
    marked = fit(X, Y, scale=scale, check_errors=False, certify=True)
    assert marked.status.tolist() == [ts.Status.NON_FINITE] * 2 and marked.W.isnan().all()
    for n in (0, 5):
        assert fit(form(normal(0, n, 3)), normal(0, n, k), scale=scale).W.shape == (0, 3, k)
