"""A as a sparse matrix, a LinearOperator or a function."""

import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import torchstiefel as ts
from tests.problems import C128, F64, close, gaussian, indefinite, normal, orthonormal, stationarity

# Torch says once that CSR is in beta and that it does not check indices, when a test builds an A.
pytestmark = [
    pytest.mark.filterwarnings("ignore:Sparse .* (beta state|implicitly disabled)"),
    pytest.mark.usefixtures("by_products"),
]

FORMS = {
    "coo": lambda A: A.to_sparse(),
    "csr": lambda A: A.to_sparse_csr(),
    "csc": lambda A: A.to_sparse_csc(),
    "function": lambda A: lambda W: A @ W,
    "scipy array": lambda A: scipy.sparse.csr_array(A.numpy()),
    "scipy matrix": lambda A: scipy.sparse.lil_matrix(A.numpy()),
    "LinearOperator": lambda A: aslinearoperator(A.numpy()),
    "matvec only": lambda A: LinearOperator(A.shape, matvec=A.numpy().dot, dtype=A.numpy().dtype),
    "NumPy function": lambda A: lambda W: A.numpy() @ W.numpy(),
}


def banded(m=30, k=3, dtype=F64):
    return indefinite(m, k, dtype=dtype)[0].triu(-2).tril(2), normal(2, m, k, dtype=dtype)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [F64, C128, torch.float32])
def test_all_forms_agree(form, dtype):
    A, B = banded(dtype=dtype)
    tol = 1e-3 if dtype == torch.float32 else 1e-6
    results = []
    for given in (A, FORMS[form](A)):
        leaf = B.clone().requires_grad_()
        result = ts.solve_qpsm(given, leaf, certify=True)
        result.W.real.sum().backward()
        results.append((result.W, leaf.grad, result.certificate.is_global.int()))
        assert result.converged.all() and result.W.dtype == dtype
    for dense, other in zip(*results, strict=True):
        close(other, dense, tol)


@pytest.mark.parametrize(
    ("form", "dtype"),
    [("coo", F64), ("coo", C128), ("csr", F64), ("function", F64), ("function", C128)],
)
def test_gradients_for_the_matrix_agree(device, form, dtype):
    A, B = (X.to(device) for X in banded(dtype=dtype))
    upstream, grads = normal(*B.shape, dtype=dtype).to(device), []
    for make in (lambda A: A, FORMS[form]):
        given = make(A) if form != "function" else A.clone()
        leaf = given.detach().requires_grad_()
        result = ts.solve_qpsm(leaf if form != "function" else make(leaf), B)
        ((result.W * upstream).real.sum() + result.objective.sum()).backward()
        grads.append(leaf.grad.to_dense())
    close(grads[1], grads[0] if form == "function" else grads[0] * (A != 0), 1e-6)


def test_gradients_reach_what_a_function_closes_over():
    A, B = banded(8, 2)

    def solution(U, weight):
        sparse = A.to_sparse()
        return ts.solve_qpsm(lambda W: weight * torch.sparse.mm(sparse, W) + U @ (U.T @ W), B[0]).W

    inputs = (normal(8, 2).requires_grad_(), torch.tensor(0.7, dtype=F64, requires_grad=True))
    assert torch.autograd.gradcheck(solution, inputs, fast_mode=True)


@pytest.mark.parametrize("form", ["coo", "function"])
def test_a_batch_of_operators(form):
    A, B = gaussian(3, 1, 6, 2)[0], 5 * normal(2, 6, 2)
    B = B.expand(3, 2, 6, 2)
    close(ts.solve_qpsm(FORMS[form](A), B).W, ts.solve_qpsm(A, B).W, 1e-6)
    A[1, 0, 0, 0] = torch.nan
    result = ts.solve_qpsm(FORMS[form](A), B, check_errors=False)
    assert result.converged[:, 0].tolist() == [True, False, True]


@pytest.mark.parametrize("form", ["csr", "function"])
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_scale_and_shift(form, scale):
    A, B = banded()
    given = FORMS[form](scale * (A + 1e4 * torch.eye(30)))
    close(ts.solve_qpsm(given, scale * B).W, ts.solve_qpsm(A, B).W, 1e-6)


@pytest.mark.parametrize("form", ["csr", "function"])
@pytest.mark.parametrize("c", [0.0, 3.0])
def test_a_multiple_of_the_identity(form, c):
    result = ts.solve_qpsm(FORMS[form](c * torch.eye(9, dtype=F64)), torch.zeros(9, 2, dtype=F64))
    assert result.converged
    close(result.objective, 2 * c)


@pytest.mark.parametrize("form", ["csr", "function"])
def test_the_second_stage_works_on_operators(form):
    Q, W = orthonormal(12, 12), orthonormal(12, 2)
    A = (Q * torch.logspace(0, 7, 12)) @ Q.T
    A = (A + A.T) / 2
    B = 3 * normal(12, 2)
    close(ts.solve_qpsm(FORMS[form](A), B, init=W).objective, ts.solve_qpsm(A, B).objective, 1e-7)


def test_algorithm_1_on_an_operator():
    A, B = banded()
    options = {"method": "gpi", "alpha": 20.0, "tol": 0, "max_iter": 10}
    close(ts.solve_qpsm(A.to_sparse(), B, **options).W, ts.solve_qpsm(A, B, **options).W, 1e-12)
    assert stationarity(A, B, ts.solve_qpsm(A.to_sparse(), B, method="gpi").W).max() < 1e-8


def test_a_sparse_matrix_counts_by_its_hermitian_part():
    A, B = banded()
    close(ts.solve_qpsm((A.triu() + A.triu(1)).to_sparse(), B).W, ts.solve_qpsm(A, B).W, 1e-6)


def test_the_certificate_says_when_it_rests_on_an_estimate():
    A, B = banded()
    best = ts.solve_qpsm(A, B[0], certify=True)
    assert best.certificate.is_global and not best.certificate.estimated
    points = torch.stack([best.W, orthonormal(30, 3), ts.solve_qpsm(A, -B[0]).W])
    certificate = ts.certify(lambda W: A @ W, B[0], points)
    assert certificate.is_global.tolist() == [True, False, False]
    assert certificate.estimated.all()
    assert (certificate.gap >= ts.certify(A, B[0], points).gap - 1e-6).all()


def test_a_huge_laplacian_is_never_made_dense():
    m = 150_000  # 180 GB if dense
    L = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(m, m)).tocoo()
    values = torch.tensor(L.data, requires_grad=True)
    A = torch.sparse_coo_tensor(torch.stack([torch.tensor(L.row), torch.tensor(L.col)]), values)
    result = ts.solve_qpsm(A, normal(m, 2), certify=True)
    result.W[0, 0].backward()
    assert result.converged and result.certificate.is_global
    assert not result.certificate.estimated  # Gershgorin's bound suffices
    assert values.grad.abs().max() > 0


@pytest.mark.parametrize(
    ("A", "error", "message"),
    [
        (lambda W: W[1:], ValueError, r"A returned shape \(5, 2\)"),
        (lambda W: torch.eye(4, dtype=F64) @ W, ValueError, "A failed on a W with B's shape"),
        (lambda W: W.cumsum(0), ValueError, "not Hermitian"),
        (lambda W: W * torch.nan, ValueError, "A holds NaN"),
        (lambda W: 1j * W, TypeError, "complex"),
        (lambda W: None, TypeError, "what A returns"),
        (aslinearoperator(torch.ones(6, 6).triu().numpy()), ValueError, "not Hermitian"),
        (aslinearoperator(torch.ones(6, 5).numpy()), ValueError, "must be square"),
        (scipy.sparse.eye(5), ValueError, "A is 5×5 but B has 6 rows"),
        (scipy.sparse.eye(6) * float("inf"), ValueError, "A holds NaN"),
    ],
)
def test_a_bad_operator_gets_a_clear_error(A, error, message):
    with pytest.raises(error, match=message):
        ts.solve_qpsm(A, normal(6, 2))


def test_an_empty_batch_of_sparse_matrices():
    A, B = normal(0, 3, 3).to_sparse(), normal(0, 3, 2)
    assert ts.solve_qpsm(A, B).W.shape == ts.orthogonal_iteration(A, 2).W.shape == (0, 3, 2)
    assert ts.certify(A, B, B).gap.shape == (0,)
