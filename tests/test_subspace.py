"""The subspace method: large, ill-conditioned problems from products alone."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchstiefel as ts
from tests.graphs import (
    GRAPHS,
    NewTensors,
    by_eigenbasis,
    counted,
    dense,
    hubs,
    islands,
    laplacian,
    mesh,
    small_b,
)
from tests.problems import F64, close, infeasibility
from torchstiefel._linalg import algebra, block_basis, scratch
from torchstiefel._manifold.reduced_hessian import ReducedHessian
from torchstiefel._operators import Dense, form_of
from torchstiefel._operators.factors import FactorCache
from torchstiefel._solvers import irregular

# The first stage alone needs thousands of steps on these graphs, and the trust region as many
# products.
FEW_STEPS = 120
# These graphs are small enough to be written out.
pytestmark = pytest.mark.usefixtures("by_products")


def same_objective(result, expected, tol=1e-10):
    assert result.converged.all() and infeasibility(result.W.detach()) < 1e-13
    assert ((result.objective - expected).abs() <= tol * (1 + expected.abs())).all()


def exact_inverse(A, shift=-1e-6):
    factors = scipy.sparse.linalg.splu((A - shift * scipy.sparse.eye_array(A.shape[0])).tocsc())
    return lambda R: factors.solve(R.numpy())


@pytest.mark.parametrize(
    ("name", "size"), [*zip(GRAPHS, [1e-6, 3e-2] * 3, strict=True), ("islands", 1e-6)]
)
def test_graphs_reach_the_dense_answer_in_few_steps(name, size):
    A = GRAPHS[name]()
    B = small_b(A, size=size)
    result = ts.solve_qpsm(A, B, certify=True)
    expected = by_eigenbasis(A, B, certify=True)
    same_objective(result, expected.objective)
    assert result.iterations < FEW_STEPS
    assert result.certificate.is_global == expected.certificate.is_global


@pytest.mark.parametrize(
    ("name", "k"), [("mesh", 1), ("islands", 4), ("islands", 7), ("magnetic", 4)]
)
def test_without_b_it_finds_the_lowest_eigenvalues(name, k):
    A = GRAPHS[name]()
    result = ts.solve_qpsm(A, small_b(A, k, size=0), certify=True)
    same_objective(result, torch.linalg.eigvalsh(dense(A))[:k].sum(), 1e-12)
    assert result.iterations < FEW_STEPS and result.certificate.is_global


@pytest.mark.parametrize("size", [0, 1e-6])
def test_a_graph_with_more_components_than_the_block_has_columns(size):
    A = laplacian(*np.random.default_rng(0).integers(400, size=(2, 300)), 400)
    B = small_b(A, 4, size) * torch.tensor([1, 1, 0, 0])
    result = ts.solve_qpsm(A, B)
    same_objective(result, by_eigenbasis(A, B).objective)
    assert result.iterations < FEW_STEPS


@pytest.mark.parametrize("as_function", [False, True])
def test_weights_that_span_many_digits(as_function):
    rng = np.random.default_rng(0)
    A = laplacian(*rng.integers(400, size=(2, 1600)), 400, np.exp(3 * rng.normal(size=1600)))
    B, (product, calls) = small_b(A), counted(A)
    result = ts.solve_qpsm(product if as_function else A, B)
    same_objective(result, by_eigenbasis(A, B).objective)
    assert len(calls) < 20_000


def test_steps_on_a_large_problem_reuse_their_memory(monkeypatch):
    A = mesh()
    B, counts = small_b(A), []
    expected = ts.solve_qpsm(A, B, tol=0, max_iter=9)
    monkeypatch.setattr(scratch, "_LARGE_BYTES", 0)
    monkeypatch.setattr(algebra, "_SUMMED_ROWS", 100)
    for steps in (3, 9):
        with NewTensors() as made:
            result = ts.solve_qpsm(A, B, tol=0, max_iter=steps)
        counts.append(sum(size >= B.numel() for size in made.sizes))
    assert counts[0] == counts[1]
    close(result.W, expected.W, 1e-6)
    batch = small_b(A, batch=(2,)) * torch.tensor([3e4, 1]).view(2, 1, 1)
    same_objective(ts.solve_qpsm(A, batch), by_eigenbasis(A, batch).objective)


def test_the_small_problems_need_no_kernel():
    A = hubs()
    B = small_b(A, size=3e-2)
    with ts.use_kernel(False):
        result = ts.solve_qpsm(A, B)
    same_objective(result, by_eigenbasis(A, B).objective)


def test_a_start_at_other_eigenvectors_is_left():
    A = mesh()
    values, vectors = torch.linalg.eigh(dense(A))
    result = ts.solve_qpsm(A, small_b(A, size=0), init=vectors[:, [0, 1, 3]])
    same_objective(result, values[:3].sum())


def test_a_local_minimum_is_left_unless_the_solve_is_local():
    A = mesh()
    B = small_b(A, 1)
    best = by_eigenbasis(A, B)
    local = ts.solve_qpsm(A, B, init=-best.W, restarts=0, certify=True)
    assert local.converged and local.objective > best.objective + 1e-6
    assert not local.certificate.is_global
    assert local.certificate.gap >= local.objective - best.objective
    same_objective(ts.solve_qpsm(A, B, init=local.W), best.objective)


def test_a_batch_of_b_with_all_sizes_and_ranks():
    A = mesh()
    B = small_b(A, size=1, batch=(5,)) * torch.tensor([0, 1e-6, 1e-2, 30, 1]).view(5, 1, 1)
    B[4] *= torch.tensor([3, 1e-3, 0])
    result = ts.solve_qpsm(A, B, history=True)
    same_objective(result, by_eigenbasis(A, B).objective)
    assert result.iterations.max() < 2 * FEW_STEPS
    assert result.history.diff().max() < 1e-12


def test_a_batch_of_sparse_matrices():
    A = torch.stack([dense(mesh(40, 10)), dense(hubs())])
    B = small_b(hubs(), 2)
    same_objective(ts.solve_qpsm(A.to_sparse(), B), ts.solve_qpsm(A, B).objective)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_a_function_is_scaled_by_its_estimated_diagonal(unit):
    A = hubs()
    B, (product, calls) = small_b(A), counted(A * unit)
    result = ts.solve_qpsm(product, B * unit)
    close(result.objective / unit, by_eigenbasis(A, B).objective, 1e-11)
    assert set(calls) == {B.shape} and len(calls) < 1500


def test_a_large_multiple_of_the_identity_costs_no_accuracy_beyond_its_rounding():
    A = mesh()
    B = small_b(A, size=1e-2)
    result = ts.solve_qpsm(A + 1e4 * scipy.sparse.eye_array(440), B)
    assert result.converged and result.iterations < FEW_STEPS
    close(result.W, by_eigenbasis(A, B).W, 1e-6)


def test_single_precision_input():
    A = mesh()
    B = small_b(A)
    result = ts.solve_qpsm(A.astype(np.float32), B.float())
    assert result.converged and result.W.dtype == torch.float32
    close(result.W.double(), by_eigenbasis(A, B).W, 1e-4)


def test_a_large_dense_matrix_needs_no_eigenbasis(device, monkeypatch):
    A = mesh(60, 15)
    B = small_b(A).to(device).requires_grad_()
    expected = ts.solve_qpsm(A, B)
    eigen = Dense.eigen

    def small_only(operator):
        assert operator.stack.matrices.shape[-1] < 100
        return eigen(operator)

    monkeypatch.setattr(Dense, "eigen", small_only)
    result = ts.solve_qpsm(dense(A).to(device), B)
    same_objective(result, expected.objective)
    close(*(torch.autograd.grad(r.W[0].sum(), B)[0] for r in (result, expected)), 1e-4)


def test_an_easy_problem_never_builds_a_subspace(monkeypatch):
    monkeypatch.delattr(block_basis, "append")
    A = mesh()
    B = small_b(A, size=30).requires_grad_()
    result = ts.solve_qpsm(A, B, certify=True)
    result.W.sum().backward()
    assert result.converged and result.certificate.is_global and B.grad.isfinite().all()


def test_max_iter_and_restarts_are_kept():
    A = hubs()
    B = small_b(A, 4, size=1e-2)
    default = ts.solve_qpsm(A, B, restarts=0)
    with pytest.warns(ts.ConvergenceWarning, match="ran out"):
        short = ts.solve_qpsm(A, B, max_iter=int(default.iterations) - 4)
    assert short.iterations == default.iterations - 4 and infeasibility(short.W) < 1e-13
    assert ts.solve_qpsm(A, B, restarts=3).objective <= default.objective + 1e-14


@pytest.mark.parametrize(
    ("name", "size"), [("mesh", 1e-5), ("normalised", 1e-2), ("magnetic", 1e-2), ("islands", 0)]
)
def test_gradients_agree_with_the_dense_route(name, size):
    A = GRAPHS[name]()
    B, G = small_b(A, size=size).requires_grad_(), small_b(A, size=1)
    result = ts.solve_qpsm(A, B)
    expected = by_eigenbasis(A, B, init=result.W.detach(), restarts=0)
    if size == 0:  # any three of five null vectors will do, so the gradient is a pseudo-inverse
        inverse = torch.linalg.pinv(dense(A), hermitian=True, atol=1e-9)
        wanted = inverse @ G
    else:
        (wanted,) = torch.autograd.grad(expected.W, B, G)
    (found,) = torch.autograd.grad(result.W, B, G)
    assert (found - wanted).norm() < 1e-5 * wanted.norm()


def test_the_backward_pass_takes_no_more_products_than_the_solve():
    A = mesh()
    B, (product, calls) = small_b(A).requires_grad_(), counted(A)
    result = ts.solve_qpsm(product, B)
    forward = len(calls)
    result.W.backward(small_b(A, size=1))
    assert len(calls) < 2 * forward


def test_a_solve_that_stops_early_is_refined(monkeypatch):
    A, solve = mesh(), ReducedHessian._solve
    B, G = small_b(A).requires_grad_(), small_b(A)
    (expected,) = torch.autograd.grad(ts.solve_qpsm(dense(A), B).W, B, G)
    factors = scipy.sparse.linalg.splu((A + 1e-3 * scipy.sparse.eye_array(440)).tocsc())
    W = ts.solve_qpsm(A, B, preconditioner=lambda R: factors.solve(R.numpy())).W

    def early(self, rhs, tol, *rest):
        found = solve(self, rhs, tol, *rest)
        return found._replace(X=found.X * (1 - 1e-4))

    monkeypatch.setattr(ReducedHessian, "_solve", early)
    monkeypatch.delattr(irregular, "pseudo_inverse")
    (gradient,) = torch.autograd.grad(W, B, G)
    assert (gradient - expected).norm() < 1e-6 * expected.norm()


def test_torch_func_passes_through():
    A = mesh()
    B, G = small_b(A, 2, size=1e-2), small_b(A, 2, size=1)

    def loss(B):
        return (ts.solve_qpsm(counted(A)[0], B).W * G).sum()

    gradient = torch.func.grad(loss)(B)
    close(torch.func.jvp(loss, (B,), (G,))[1], (gradient * G).sum(), 1e-5)


def test_no_tensor_is_made_on_the_default_device():
    A = mesh()
    B, C = small_b(A).requires_grad_(), torch.ones(440, 1, dtype=F64)
    sparse = dense(A).to_sparse()
    with torch.device("meta"):
        result = ts.solve_qpsm(sparse, B, orthogonal_to=C, certify=True)
        result.W[0].sum().backward()
    assert result.W.is_cpu and result.converged and B.grad.is_cpu


@pytest.mark.parametrize(
    ("name", "form"),
    [("normalised", lambda A: A), ("indefinite", dense), ("hubs", lambda A: counted(A)[0])],
)
def test_each_form_gives_a_definite_preconditioner_that_inverts_the_upper_spectrum(name, form):
    A = GRAPHS[name]()
    kind, B = form_of(form(A)), small_b(A, 40)
    value, B, _ = kind.convert(form(A), B)
    operator, _ = kind.accept(value, (), B[None], True).operator.normalised(B[None], True)
    eye = torch.eye(len(B), dtype=B.dtype)[None]
    matrix = (operator @ eye)[0]
    values = torch.linalg.eigvalsh(matrix)
    assert (
        torch.linalg.eigvalsh(operator.diagonal_bound(B[None])[0, :, 0].diag() - matrix)[0] > -1e-9
    )
    gap = (values[20] - values[0]).view(1, 1, 1)
    T = operator.inverse(B[None])(eye, values[0].view(1, 1, 1), gap)[0].to(B.dtype)
    assert torch.linalg.eigvalsh(T)[0] > 0
    products = torch.linalg.eigvals(T @ (matrix - values[0] * eye[0])).real.sort().values
    assert products[40] > 0.7 and products[-1] < 1.3


def test_directions_that_add_nothing_are_replaced():
    V = torch.zeros(1, 50, 8, dtype=F64)
    V[0, :4, :4] = torch.eye(4)
    new = torch.stack([V[0, :, 0], 0 * V[0, :, 0], V[0, :, 1] * torch.nan, V[0, :, 2] + 1e-12], 1)
    basis = block_basis.append(V, 4, new[None])
    assert infeasibility(basis) < 1e-14
    assert (basis.mT @ torch.ones(50, dtype=F64)).norm() > 0.999 * 50**0.5


class TestPreconditioner:
    def test_a_good_one_saves_products_both_ways(self, monkeypatch):
        monkeypatch.setattr(FactorCache, "pays", lambda *_: False)  # as if A were too large
        A = mesh()
        B, G, counts, gradients = small_b(A).requires_grad_(), small_b(A, size=1), [], []
        for preconditioner in (None, exact_inverse(A)):
            product, calls = counted(A)
            result = ts.solve_qpsm(product, B, preconditioner=preconditioner)
            same_objective(result, by_eigenbasis(A, B).objective)
            forward = len(calls)
            gradients += torch.autograd.grad(result.W, B, G)
            counts.append(np.array([forward, len(calls) - forward]))
        assert (counts[1] < counts[0] / [4, 3]).all()
        assert (gradients[1] - gradients[0]).norm() < 1e-5 * gradients[0].norm()

    def test_its_scale_and_form_do_not_matter(self):
        A = islands()
        B, C, solve = small_b(A, batch=(2,)), torch.ones(A.shape[0], 1), exact_inverse(A)
        operator = scipy.sparse.linalg.LinearOperator(
            A.shape, matvec=solve, matmat=lambda R: 1e30 * solve(torch.tensor(R)), dtype=float
        )
        result = ts.solve_qpsm(A, B, preconditioner=operator, orthogonal_to=C)
        same_objective(result, by_eigenbasis(A, B, orthogonal_to=C).objective)

    @pytest.mark.parametrize(
        "bad",
        [
            lambda R: R * torch.linspace(-1, 1, 440, dtype=F64)[:, None],
            lambda R: R.zero_(),
            lambda R: R * (torch.arange(440) < 220)[:, None],
            lambda R: R.flip(0).sign(),
            exact_inverse(mesh(), shift=0.5),
        ],
        ids=["indefinite", "zero and in place", "singular", "not linear", "shift too high"],
    )
    def test_a_bad_one_changes_no_answer(self, bad):
        A = mesh()
        B, G = small_b(A, 2).requires_grad_(), small_b(A, 2, size=1)
        result, expected = ts.solve_qpsm(A, B, preconditioner=bad), ts.solve_qpsm(A, B)
        same_objective(result, expected.objective)
        found, wanted = (torch.autograd.grad(r.W, B, G)[0] for r in (result, expected))
        assert (found - wanted).norm() < 1e-5 * wanted.norm()

    @pytest.mark.parametrize(
        ("bad", "error", "words"),
        [
            (lambda R: R[1:], ValueError, r"preconditioner returned shape \(439, 3\)"),
            (lambda R: torch.eye(7) @ R, ValueError, "preconditioner failed on"),
            (lambda R: R / 0, ValueError, "preconditioner returned NaN"),
            (lambda R: R * 1j, TypeError, "preconditioner returned complex"),
            (torch.eye(440), TypeError, "preconditioner must be a function"),
        ],
    )
    def test_a_broken_one_is_named(self, bad, error, words):
        with pytest.raises(error, match=words):
            ts.solve_qpsm(mesh(), small_b(mesh(), size=30), preconditioner=bad)

    def test_a_late_nan_is_named(self):
        factors = iter([1.0] * 5)
        with pytest.raises(ValueError, match="preconditioner returned NaN"):
            ts.solve_qpsm(
                mesh(), small_b(mesh()), preconditioner=lambda R: R * next(factors, np.nan)
            )
