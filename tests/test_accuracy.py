"""The promise of accuracy, on problems whose exact answers are known in closed form.

tests/test_accuracy_sweep.py holds random problems to the same promise.
"""

import warnings

import pytest
import torch

import torchstiefel as ts
from tests.problems import C128, F64, close, gaussian, normal, orthonormal, path_laplacian

F32 = torch.float32
PROMISED = {F32: 1e-3, F64: 1e-6}


def error(found, exact):
    """The largest relative error of any item."""
    difference = (found.detach().cpu() - exact.detach()).flatten(1).norm(dim=1)
    return float((difference / exact.detach().flatten(1).norm(dim=1)).max())


def in_the_limit(A, B):
    """The answer for a vanishing B: A's lowest eigenvectors, turned to face it."""
    U = torch.linalg.eigh((A + A.mH) / 2).eigenvectors[..., : B.shape[-1]]
    left, _, right = torch.linalg.svd(U.mH @ B)
    return U @ left @ right


def gradients(function, *data):
    leaves = [X.clone().requires_grad_() for X in data]
    return torch.autograd.grad(function(*leaves), leaves)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("size", [1e-11, 1e-15, 1e-25])
def test_a_tiny_b_still_decides_the_turn(engine, dtype, size):
    A, B = gaussian(30, 7, 3)
    A, B, G = A.to(dtype), (size * B).to(dtype), normal(30, 7, 3).to(dtype)
    result = ts.solve_qpsm(A.to(engine), B.to(engine), certify=True)
    assert result.converged.all() and result.certificate.is_global.all()
    assert error(result.W, in_the_limit(A.double(), B.double())) < PROMISED[dtype]

    found = gradients(
        lambda A, B: (ts.solve_qpsm(A, B).W.cpu() * G).sum(), A.to(engine), B.to(engine)
    )
    exact = gradients(lambda A, B: (in_the_limit(A, B) * G).sum(), A.double(), B.double() / size)
    assert error(found[0], exact[0]) < PROMISED[dtype]
    assert error(found[1].double() * size, exact[1]) < PROMISED[dtype]


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("size", [1e-5, 1e-9, 1e-20])
@pytest.mark.parametrize("form", ["dense", "function"])
def test_the_mirror_image_is_refused_and_left(engine, by_products, dtype, size, form):
    """With the wrong sign of det(WᴴB), W is a local minimum that is worse only by about ‖B‖."""
    A, B = gaussian(6, 2)
    A, B = A.to(engine, dtype), (size * B).to(engine, dtype)
    given = A if form == "dense" else A.matmul
    best = ts.solve_qpsm(given, B).W
    weakest = torch.linalg.svd(best.mT @ B / size).Vh[-1:]
    mirrored = best - 2 * best @ weakest.mT @ weakest
    local = ts.solve_qpsm(given, B, init=mirrored, restarts=0, certify=True)
    close(local.W, mirrored, 1e-3)
    assert local.converged and not local.certificate.is_global
    assert ts.certify(given, B, torch.stack([best, local.W])).is_global.tolist() == [True, False]
    close(ts.solve_qpsm(given, B, init=mirrored).W, best, PROMISED[dtype])


@pytest.mark.parametrize(("dtype", "gap"), [(F32, 1e-3), (F32, 1e-5), (F64, 1e-5), (F64, 1e-8)])
def test_a_narrow_gap_does_not_hide_behind_the_residual(engine, dtype, gap):
    """A is diagonal, so its rounding cannot move the answer."""
    A = torch.diag(torch.tensor([-1, 0, gap, 1, 2, 3], dtype=dtype, device=engine))
    result = ts.solve_qpsm(A, A.new_zeros(20, 6, 2), init=orthonormal(20, 6, 2).to(A))
    assert result.converged.all() and result.W[:, 2:].abs().max() < PROMISED[dtype]


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("factors", [1e8, [1e7, 1, 1, 1, 1]])
def test_every_way_of_differentiating_agrees(dtype, scale, factors):
    X = normal(4, 30, 5) * torch.tensor(factors)
    X, Y, G = X.to(dtype), normal(4, 30, 3).to(dtype), normal(5, 3).to(dtype)

    def loss(X, Y):
        return (ts.olsr(X, Y, scale=scale).W * G).sum()

    def by_graph(X, Y):
        return torch.autograd.grad(loss(X, Y), (X, Y), create_graph=True)

    by_func, tracked = torch.func.grad(loss, (0, 1)), [Z.clone().requires_grad_() for Z in (X, Y)]
    ways = by_func(X, Y), by_func(*tracked), torch.vmap(by_func)(X, Y), by_graph(*tracked)
    for expected, *others in zip(gradients(loss, X, Y), *ways, strict=True):
        assert max(error(found, expected) for found in others) < PROMISED[dtype] / 10


@pytest.mark.parametrize("dtype", [F32, F64])
def test_the_kernels_gradients_are_those_of_the_graph(engine, dtype):
    A, B = (X.to(engine).requires_grad_() for X in gaussian(21, 6, 3, dtype=dtype))
    result = ts.solve_qpsm(A, B)
    loss = result.W.sin().sum() + result.objective.sum() / 10
    plain = torch.autograd.grad(loss, (A, B), retain_graph=True)
    for found, expected in zip(
        plain, torch.autograd.grad(loss, (A, B), create_graph=True), strict=True
    ):
        assert error(found, expected.cpu()) < PROMISED[dtype] / 10


def test_a_second_derivative_of_the_objective_leaves_the_first_exact():
    A, B = gaussian(10, 6, 3)
    B = (1e-13 * B).requires_grad_()
    result = ts.solve_qpsm(A, B)
    (slope,) = torch.autograd.grad(result.objective.sum(), B, create_graph=True)
    assert error(slope, -2 * result.W) < 1e-9


@pytest.mark.parametrize("noise", [1e-2, 1e-5])
@pytest.mark.parametrize("large", [1e2, 1e4, 1e6])
def test_a_close_fit_keeps_the_digits_of_its_bias(engine, noise, large):
    """The residuals are orthogonal to X and to the constant, so W and the bias are as planted."""
    X, W, bias = normal(8, 40, 5) + 1, orthonormal(8, 5, 2), noise * normal(8, 2)
    X[..., 2] = (X[..., 2] - 1) * large
    Q = torch.linalg.qr(torch.cat([X, torch.ones(8, 40, 1), normal(8, 40, 2)], -1)).Q
    Y = X @ W + bias[:, None] + noise * Q[..., -2:]
    fit = ts.olsr(X.to(engine), Y.to(engine))
    assert fit.converged.all() and error(fit.bias, bias) < max(1e-6, 1e-14 * large / noise)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_constraint_keeps_the_small_rows_of_a_graded_matrix(engine, dtype):
    """A row that is huge enough holds W at zero there, as if the problem lacked it."""
    A, B = gaussian(9, 7, 2)
    A[:, 3, 3], C = 1e15, normal(9, 7, 2)
    A, B, C, rest = A.to(dtype), B.to(dtype), C.to(dtype), [0, 1, 2, 4, 5, 6]
    found = ts.solve_qpsm(A.to(engine), B.to(engine), orthogonal_to=C.to(engine))
    exact = ts.solve_qpsm(
        A[:, rest][..., rest].double(), B[:, rest].double(), orthogonal_to=C[:, rest].double(),
        init=found.W[:, rest].cpu().double(), restarts=0,
    )  # fmt: skip
    assert found.converged.all() and error(found.W[:, rest], exact.W) < PROMISED[dtype]


@pytest.mark.parametrize(("size", "is_resolved"), [(1e3, True), (1e15, False)])
def test_what_rounding_hides_is_not_called_converged(engine, size, is_resolved):
    """One column of W takes the hugely negative row. The others must not drown in its rounding."""
    A, B = gaussian(12, 7, 3, device=engine)
    A[:, 0, 0] = -size
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ts.solve_qpsm(A, B, certify=True)
    assert result.converged.tolist() == [is_resolved] * 12 and bool(caught) != is_resolved
    assert is_resolved or not result.certificate.is_global.any()


def test_backward_warns_at_a_saddle():
    A = torch.diag(torch.arange(5.0, dtype=F64)).requires_grad_()
    saddle = torch.eye(5, dtype=F64)[:, 2:3]
    W = ts.solve_qpsm(A, 0 * saddle, init=saddle, restarts=0).W
    with pytest.warns(ts.ConvergenceWarning, match="derivatives of the problem did not"):
        W.sum().backward()


@pytest.mark.parametrize("dtype", [F32, F64, C128])
def test_a_minimum_that_is_not_isolated_stays_converged_and_proven(engine, dtype):
    E = normal(20, 3, 8, dtype=dtype).to(engine)
    fit = ts.procrustes(E, 1e-3 * normal(20, 3, 2, dtype=dtype).to(engine), certify=True)
    assert fit.converged.all() and fit.certificate.is_global.all() and fit.objective.max() < 1e-11


@pytest.mark.parametrize("form", [torch.Tensor.to_sparse, lambda A: A.matmul])
@pytest.mark.parametrize(("m", "is_written"), [(255, True), (900, False)])
def test_a_small_operator_is_written_out(form, m, is_written):
    A, B = path_laplacian(m) - torch.eye(m).flip(0) / 9, normal(m, 2)
    found, dense = ts.solve_qpsm(form(A), B, certify=True), ts.solve_qpsm(A, B)
    assert error(found.W[None], dense.W[None]) < 1e-6
    assert (found.path == dense.path) if is_written else (found.path == "torch")


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("values", [[-3, 1, 0.99, 0.5], [-1e5, 1, 0.5, 0.1]])
def test_orthogonal_iteration_answers_for_the_gap(dtype, values):
    result = ts.orthogonal_iteration(torch.diag(torch.tensor(values, dtype=dtype)), 2)
    assert result.converged and result.W[2:].abs().max() < PROMISED[dtype] / 10


@pytest.mark.parametrize("factor", [1e5, 1e6, 1e8])
def test_a_large_column_leaves_the_closed_form_its_gradient(engine, factor):
    X, Y, G = torch.randn(5, 60, 4), torch.randn(5, 60, 4), torch.randn(4, 4)
    X[..., 0] *= factor

    def by_svd(Y):
        U, _, Vh = torch.linalg.svd(Y.mT @ X.double())
        return ((U @ Vh).mT * G).sum()

    (found,) = gradients(lambda Y: (ts.procrustes(X.to(engine), Y).W.cpu() * G).sum(), Y.to(engine))
    assert error(found, *gradients(by_svd, Y.double())) < 1e-4


@pytest.mark.parametrize(("dtype", "size"), [(F32, 1e-6), (F64, 1e-9)])
@pytest.mark.parametrize("k", [2, 3, 10])
def test_a_reflected_basis_is_refused_where_b_has_equal_singular_values(engine, dtype, size, k):
    A, best = (
        torch.arange(k + 2.0).square().diag().to(engine, dtype),
        torch.eye(k + 2, k).to(engine, dtype),
    )
    W = best - 2 / k * best.sum(1, keepdim=True)
    W[k:] += size
    assert not ts.certify(A, size * best, W).is_global
    close(ts.solve_qpsm(A, size * best, init=W).W, best, PROMISED[dtype])


@pytest.mark.parametrize("case", ["low rank", "repeated", "components"])
def test_a_tie_that_only_single_precision_breaks_has_a_modest_gradient(engine, case):
    E, Q, edges = normal(20, 5, 20), orthonormal(20, 8, 8), torch.rand(20, 6, 5, 5, dtype=F64)
    edges = torch.stack([torch.block_diag(*blocks) for blocks in edges + edges.mT])
    A = {
        "low rank": E.mT @ E,
        "repeated": (Q * torch.tensor([0, 1, 2, 2, 2, 3, 4, 5.0])) @ Q.mT,
        "components": edges.sum(-1).diag_embed() - edges,
    }[case].to(engine, F32)
    B, G = A.new_zeros(A.shape[-1], 3), torch.randn(A.shape[-1], 3).to(engine)
    (gradient,) = gradients(lambda A: (ts.solve_qpsm(A, B).W * G).sum(), A)
    assert gradient.abs().max() < 100


@pytest.mark.parametrize("dtype", [F32, F64])
def test_exact_ties_are_proven_without_a_warning(engine, dtype):
    E = normal(32, 2, 20, dtype=F64).to(engine)
    A, B = -E.mT @ E, E.new_zeros(20, 4)
    assert ts.certify(A, B, torch.linalg.eigh(A).eigenvectors[..., :4]).is_global.all()
    values = torch.tensor([1e4, 1, 1, 1, 1, 0.5, 0.2], dtype=dtype, device=engine)
    result = ts.solve_qpsm(-values.diag(), values.new_zeros(7, 3), certify=True)
    assert result.converged and result.certificate.is_global


@pytest.mark.parametrize("dtype", [F32, F64])
def test_wide_data_with_a_free_scale_has_a_quiet_gradient(dtype):
    """The fit is exact, so the predictions are Y itself."""
    X, Y, G = (normal(12, 8, columns).to(dtype) for columns in (40, 3, 3))

    def loss(Y):
        fit = ts.procrustes(X, Y, scale=True)
        return (fit.scale[:, None, None] * X @ fit.W * G).sum()

    assert error(*gradients(loss, Y), G) < PROMISED[dtype] / 10
    assert gradients(lambda Y: ts.olsr(X, Y, scale=True).W.sum(), Y)[0].isfinite().all()


def test_a_close_fit_has_the_gradient_of_its_residuals():
    X, W = normal(20, 30, 6), ts.project(normal(20, 6, 3))
    Y = (X @ W + 1e-7 * normal(20, 30, 3)).requires_grad_()
    (found,) = torch.autograd.grad(ts.procrustes(X, Y).objective.sum(), Y)
    expected = 2 * (Y - X @ ts.procrustes(X, Y.detach(), tol=1e-15).W)
    assert (found - expected).norm() < 1e-6 * expected.norm()


def test_a_weak_row_of_b_decides_a_phase_and_gets_its_gradient():
    """W is (1/2, √¾·b/|b|) for a tiny entry b, although A is not graded."""
    A, b = torch.tensor([3.0, 1]).diag().cfloat(), 1e-8
    B = torch.tensor([[1], [b]], dtype=torch.complex64)
    (found,) = gradients(lambda B: ts.solve_qpsm(A, B).W[1].imag.sum(), B)
    assert abs(found[1, 0] / (0.75**0.5 * 1j / b) - 1) < PROMISED[F32]


@pytest.mark.parametrize(("decades", "is_resolved"), [(3, True), (6, False)])
def test_statistics_with_a_free_scale_are_right_or_flagged(decades, is_resolved):
    X = normal(10, 30, 5) * torch.logspace(0, decades, 5, dtype=F64) @ orthonormal(10, 5, 5)
    Y = normal(10, 30, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        fit = ts.Moments([(X, Y)]).procrustes(scale=True)
    assert (fit.converged == is_resolved).all()
    assert not is_resolved or error(fit.W, ts.procrustes(X, Y, scale=True).W) < PROMISED[F64]


def test_a_column_of_zeros_needs_no_second_solve(monkeypatch):
    X, Y = normal(50, 40, 8), normal(50, 40, 3)
    X[..., :2] = 0
    monkeypatch.setattr("torchstiefel._least_squares.singular.of_tall", None)
    fit, turn = ts.olsr(X, Y, restarts=8), orthonormal(8, 8)
    monkeypatch.undo()
    assert fit.converged.all()
    close(fit.objective, ts.olsr(X @ turn, Y, restarts=8).objective, 1e-8)
