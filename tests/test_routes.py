"""Every route gives the same answer, and the choice among them follows the sizes."""

import warnings

import pytest
import scipy.sparse
import torch

import torchstiefel as ts
from benchmarks.forcing import forced
from benchmarks.problems import labels, neighbour_graph, word_counts
from tests.graphs import counted, dense, mesh, small_b
from tests.problems import C128, F64, close, gaussian, infeasibility, normal
from torchstiefel import _routes
from torchstiefel._linalg import sparse_lu
from torchstiefel._linalg.sparse import quiet_sparse
from torchstiefel._operators import form_of
from torchstiefel._operators.factors import FactorCache
from torchstiefel._solvers.span_newton import SpanNewton
from torchstiefel._solvers.subspace.iteration import SequentialSubspace
from torchstiefel._solvers.trust_region import TrustRegion

F32 = torch.float32


def steps_of(monkeypatch, iteration):
    """A list that gains the type of W at each of the iteration's steps."""
    taken, step = [], iteration.step

    def spy(self, problem, state, steps):
        taken.append(state.W.dtype)
        return step(self, problem, state, steps)

    monkeypatch.setattr(iteration, "step", spy)
    return taken


class TestChoice:
    def test_newton_on_the_span_takes_over_as_the_columns_grow(self):
        takes = [_routes.has_many_columns(_routes.Sizes(1, 128, k)) for k in range(1, 128)]
        assert takes == sorted(takes) and not takes[15] and takes[47]

    @pytest.mark.parametrize(
        ("n", "m", "entries", "route"),
        [
            (5000, 50, None, "gram"),
            (100, 2000, None, "svd"),
            (350, 600, 20_000, "svd"),
            (1300, 2200, None, "products"),
            (20_000, 5000, 10**6, "products"),
            (40, 10**7, 10**5, "products"),
        ],
    )
    def test_for_data(self, n, m, entries, route):
        assert _routes.for_data(1, n, m, 2, entries, False, True) == route

    @pytest.mark.parametrize(("size", "is_passed_on"), [(1, False), (1e-3, True)])
    @pytest.mark.parametrize("k", [2, 10])
    def test_a_large_dense_problem_is_passed_on_only_if_hard(
        self, k, size, is_passed_on, monkeypatch
    ):
        (A, B), taken = gaussian(1000, k), steps_of(monkeypatch, SequentialSubspace)
        assert ts.solve_qpsm(A, size * B).converged and bool(taken) == is_passed_on

    def test_for_square_fits(self):
        assert _routes.for_square(1, 2, 100, 800) == "span"
        assert _routes.for_square(200**2, 400, 2000, 3) == "sums"
        assert _routes.for_square(65536, 65537, 20, 3) == "one pass"
        assert _routes.for_square(1, 2, 2, 5) == "one pass"


class TestSpan:
    @pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-6), (C128, 1e-6), (F32, 1e-3)])
    def test_it_agrees_with_the_first_stage_and_so_do_its_gradients(self, dtype, tol, monkeypatch):
        (A, B), G = gaussian(3, 20, 12, dtype=dtype), normal(3, 20, 12, dtype=dtype)
        B = (B + A @ ts.project(B)).requires_grad_()
        expected, taken = ts.solve_qpsm(A, B, certify=True), steps_of(monkeypatch, SpanNewton)
        with forced("span"):
            found = ts.solve_qpsm(A, B, certify=True)
            (gradient,) = torch.autograd.grad(found.W, B, G)
        assert taken[0].itemsize == (8 if dtype == C128 else 4)
        assert found.converged.all() and found.certificate.is_global.all()
        close(found.W, expected.W, tol)
        close(gradient, torch.autograd.grad(expected.W, B, G)[0], tol)

    @pytest.mark.parametrize("rank", [0, 5])
    def test_a_b_of_low_rank(self, rank):
        A, B = gaussian(16, 10)
        B = normal(16, rank) @ normal(rank, 10)
        with forced("span"):
            found = ts.solve_qpsm(A, B)
        assert found.converged
        close(found.objective, ts.solve_qpsm(A, B).objective)

    def test_many_unscaled_columns_take_a_few_dozen_steps(self):
        X = normal(200, 100) * torch.logspace(0, 2, 100, dtype=F64)
        with ts.use_kernel(False):
            fit = ts.procrustes(X, normal(200, 70), restarts=0, history=True)
        assert fit.converged and fit.iterations < 60 and infeasibility(fit.W) < 1e-13
        assert len(fit.history) == fit.iterations + 1 and fit.history[-1] < fit.history[0]

    def test_it_gives_way_once_it_has_spent_its_patience(self, monkeypatch):
        A, B = gaussian(20, 12)
        monkeypatch.setattr(_routes.Sizes, "span_patience", lambda sizes: 2 * sizes.span_step(1))
        own, later = (steps_of(monkeypatch, kind) for kind in (SpanNewton, TrustRegion))
        with forced("span"), ts.use_kernel(False):
            assert ts.solve_qpsm(A, B).converged
        assert 0 < len(own) <= 3 and later

    def test_the_kernel_has_a_second_stage_beyond_sixteen_columns(self, monkeypatch):
        taken = steps_of(monkeypatch, TrustRegion)
        fit = ts.procrustes(normal(80, 40) * torch.logspace(0, 4, 40), normal(80, 17))
        assert fit.converged and bool(taken) == (fit.path == "torch")


@pytest.mark.usefixtures("by_products")
class TestFlatGraphs:
    @pytest.mark.parametrize("size", [1e-4, 1e-7, 0])
    @pytest.mark.parametrize(("bandwidth", "seed"), [(0.3, 0), (0.15, 1), (1, 2)])
    def test_narrow_bandwidths_and_outliers(self, bandwidth, seed, size):
        L, B = neighbour_graph(400, 2, bandwidth, seed, 0.01 * seed), labels(400, 3, size)
        found, expected = ts.solve_qpsm(L, B), ts.solve_qpsm(L.toarray(), B)
        assert found.converged and expected.converged and found.iterations < 150
        assert abs(found.objective - expected.objective) < 1e-12

    @pytest.mark.parametrize(
        ("m", "dimensions", "bandwidth", "seed", "size"),
        [(150, 2, 0.3, 0, 1e-4), (150, 3, 0.15, 4, 1e-7), (300, 2, 0.3, 0, 1e-4)],
    )
    def test_a_column_among_the_outliers_of_a_small_graph(
        self, m, dimensions, bandwidth, seed, size
    ):
        L, B = neighbour_graph(m, dimensions, bandwidth, seed), labels(m, 3, size)
        found = ts.solve_qpsm(L, B)
        with forced("subspace, factors"):
            expected = ts.solve_qpsm(L, B)
        assert found.converged and abs(found.objective - expected.objective) < 1e-12

    def test_a_large_b_that_leaves_one_column_among_the_outliers(self):
        L, B = neighbour_graph(1200, 3, 1, 3, 0.03), labels(1200, 3, 1)
        found = ts.solve_qpsm(L, B)
        with forced("subspace, factors"):
            expected = ts.solve_qpsm(L, B)
        assert found.converged and abs(found.objective - expected.objective) < 1e-11

    @pytest.mark.parametrize("seed", [0, 4, 5, 6])
    def test_more_outliers_than_columns_in_a_dense_laplacian(self, seed):
        L = torch.tensor(neighbour_graph(400, 2, 1, seed, 0.02).toarray())
        found = ts.solve_qpsm(L, torch.zeros(400, 3, dtype=F64))
        assert found.converged
        assert abs(found.objective - torch.linalg.eigvalsh(L)[:3].sum()) < 1e-13

    @pytest.mark.parametrize(("top", "size"), [(1e15, 0), (1e16, 1), (1e18, 1)])
    def test_huge_penalty_rows_do_not_make_the_small_ones_flat(self, top, size):
        entries = torch.cat([torch.linspace(1, 5, 50), top * torch.logspace(-3, 0, 250)]).double()
        B = size * normal(300, 3)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.ConvergenceWarning)
            found = ts.solve_qpsm(entries.diag().to_sparse(), B, max_iter=100)
        expected = ts.solve_qpsm(entries[:50].diag(), B[:50]).W
        error = (found.W[:50] @ found.W[:50].T - expected @ expected.T).norm()
        assert error < 1e-6 or not found.converged

    def test_max_iter_bounds_the_products(self, monkeypatch):
        monkeypatch.setattr(FactorCache, "pays", lambda *_: False)
        product, calls = counted(neighbour_graph(300, 2, 0.3, 0))
        with pytest.warns(ts.ConvergenceWarning):
            result = ts.solve_qpsm(product, labels(300, 3, 1e-4), max_iter=20)
        assert result.iterations == 20 and len(calls) < 20 * 700

    @pytest.mark.parametrize("seed", [2, 4])
    def test_counts_with_uneven_documents(self, seed):
        X, Y = word_counts(150, 260, seed)
        with forced("subspace, factors"):
            found = ts.olsr(scipy.sparse.csr_matrix(X), Y)
        assert found.converged
        close(found.objective, ts.olsr(X, Y).objective)


class TestFactors:
    @pytest.mark.parametrize("form", ["sparse", "without SciPy", "function"])
    @pytest.mark.parametrize("lowest", [0.0, -3.0, 50.0])
    def test_they_give_the_dense_answer_for_any_spectrum(self, form, lowest, monkeypatch):
        monkeypatch.setattr(sparse_lu, "is_available", lambda: form == "sparse")
        A = mesh() + lowest * scipy.sparse.eye_array(440)
        B = small_b(mesh())
        with forced("subspace, factors"):
            found = ts.solve_qpsm(counted(A)[0] if form == "function" else A, B)
        assert found.converged and found.iterations < 40
        close(found.W, ts.solve_qpsm(dense(A), B).W, 1e-6)

    def test_a_shift_within_the_spectrum_is_lowered_until_the_factor_is_definite(self):
        A, B = mesh() - scipy.sparse.eye_array(440), normal(1, 440, 2)
        matrix, _, _ = form_of(A).convert(A, B)
        factors = form_of(A).accept(matrix, (), B, True).operator.factors(B)
        Z = factors.solve(B, *torch.tensor([1.0, 1e-3], dtype=F64).view(2, 1, 1, 1))
        assert torch.linalg.eigvalsh(B[0].T @ Z[0]).min() > 0
        shifts = ((dense(A) @ Z[0] - B[0]) / Z[0]).flatten()
        assert shifts.max() < -1 and shifts.std() < 1e-6


def test_a_zero_pivot_does_not_pass_for_a_definite_matrix():
    swap = torch.eye(2, dtype=F64).flip(0)
    with quiet_sparse():
        lu = sparse_lu.SparseLU(swap.to_sparse_csr())
    assert lu.solver(0.0) is None and lu.solver(-2.0) is not None


class TestSquareFits:
    @pytest.mark.parametrize("dtype", [F64, C128, F32])
    @pytest.mark.parametrize("options", [{}, {"scale": True}, {"rotation": True}])
    def test_few_rows_are_fitted_in_their_span(self, dtype, options, monkeypatch):
        options = {} if dtype == C128 and "rotation" in options else options
        X, Y, weights = normal(2, 7, 20, dtype=dtype), normal(7, 20, dtype=dtype), torch.rand(7)
        X[:, 0], weights[0], tol = torch.nan, 0, 1e-4 if dtype == F32 else 1e-10
        expected = ts.olsr(X, Y, weights=weights, **options)
        monkeypatch.setattr(_routes, "for_square", lambda *_: "span")
        found = ts.olsr(X, Y, weights=weights, **options)
        assert found.converged.all() and infeasibility(found.W) < tol
        close(found.objective, expected.objective, tol)

        def moved(fit):
            scale = 1 if fit.scale is None else fit.scale[:, None, None]
            return scale * X[:, 1:] @ fit.W + fit.bias[:, None]

        close(moved(found), moved(expected), tol)
        assert "rotation" not in options or (found.W.det() > 0).all()

    @pytest.mark.parametrize("dtype", [F64, F32])
    def test_their_mean_is_not_rounded_into_them(self, dtype, monkeypatch):
        monkeypatch.setattr(_routes, "for_square", lambda *_: "span")
        X, Y = normal(1, 200, dtype=dtype).repeat(13, 1), normal(13, 200, dtype=dtype)
        fit = ts.olsr(X, Y, scale=True)
        assert fit.converged and fit.scale == 0
        close(fit.bias, Y.mean(0), 1e-6)

    def test_their_gradients_see_beyond_the_span(self, monkeypatch):
        monkeypatch.setattr(_routes, "for_square", lambda *_: "span")
        X, Y = normal(2, 3, 9).unbind()

        def fitted(X, Y):
            fit = ts.procrustes(X, Y)
            return X @ fit.W, fit.objective

        assert torch.autograd.gradcheck(fitted, (X.requires_grad_(), Y.requires_grad_()))

    @pytest.mark.parametrize("route", ["sums", "one pass"])
    @pytest.mark.parametrize("dtype", [F64, F32])
    def test_all_pairs_agree_with_copies(self, route, dtype, engine, monkeypatch):
        frames = (normal(30, 3) + normal(5, 30, 3) * torch.logspace(-4, 0, 5)[:, None, None]).to(
            engine, dtype
        )
        X, Y = frames[:, None].requires_grad_(), frames[None]
        weights = torch.rand(5, 30, device=frames.device)
        copies = (Z.expand(5, 5, *Z.shape[2:]).clone() for Z in (X, Y, weights[None]))
        expected = ts.olsr(next(copies), next(copies), weights=next(copies), rotation=True)
        monkeypatch.setattr(_routes, "for_square", lambda *_: route)
        found, tol = ts.olsr(X, Y, weights=weights, rotation=True), 1e-9 if dtype == F64 else 1e-3
        close(found.W, expected.W, tol)
        assert torch.allclose(found.objective, expected.objective, rtol=tol, atol=tol**3)
        close(*(torch.autograd.grad(fit.W.sin().sum(), X)[0] for fit in (found, expected)), tol)

    @pytest.mark.parametrize("route", ["sums", "one pass"])
    def test_broadcast_sets_are_not_copied(self, route, monkeypatch):
        monkeypatch.setattr(_routes, "for_square", lambda *_: route)
        frames = normal(40, 500, 3)
        with torch.profiler.profile(profile_memory=True) as profile:
            ts.olsr(frames[:, None], frames[None])
        largest = max(event.self_cpu_memory_usage for event in profile.events())
        assert 0 < largest <= 2 * frames.nbytes
