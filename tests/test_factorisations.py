"""Factorisations come in batches that a GPU can take, and it need not loop over a large one."""

import re
from functools import partial
from pathlib import Path

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.linalg import matrix_norm

import torchstiefel as ts
from tests.operators_seen import Seen
from tests.problems import C128, F64, close, gaussian, infeasibility, normal, orthonormal
from tests.test_project import with_spectrum
from torchstiefel._linalg import devices, factorisations, lapack
from torchstiefel._linalg.precision import widest_dtype
from torchstiefel._manifold.stiefel import retract

MANY = factorisations.LARGEST_LOOP + 4
either_path = pytest.mark.parametrize("kernel", [False, True], ids=["torch", "fused"])


def test_only_a_factorisation_that_waits_anyway_may_leave_the_device(monkeypatch):
    """The others must not wait, for the sake of the fixed-step mode."""
    asked, S = [], torch.eye(3)
    monkeypatch.setattr(lapack, "_can_move", lambda _: True)
    monkeypatch.setattr(lapack, "_is_quicker_on_host", lambda name, _: asked.append(name))
    lapack.cholesky_ex(S), lapack.qr(S), lapack.eigh(S), lapack.qr(S, mode="complete")
    assert asked == ["eigh", "qr"]


def test_nothing_bypasses_the_bounds():
    package = Path(ts.__file__).parent
    direct = re.compile(
        r"(?<!_)linalg\.(?!\w*norm\b)\w+\(|torch\.linalg import (?!(\w*norm(, )?)+$)|import linalg"
        r"|(?<!lapack)(?<!factorisations)(?<!cholesky_qr)(?<!costs)"
        r"\.(svd|qr|geqrf|cholesky\w*|pinverse|s?l?o?g?det|triangular_solve|lu\w*|lobpcg)\(",
        re.MULTILINE,
    )
    for path in package.rglob("*.py"):
        # The last is only ever exported to ONNX.
        if path.name not in ("reference.py", "__main__.py", "sparse_lu.py", "for_onnx.py"):
            code = re.sub(r">>>.*|(np|numpy)\.linalg\.\w+", "", path.read_text("utf-8"))
            assert not direct.search(code), path


@either_path
def test_no_call_factorises_more_than_8192_at_once(kernel):
    count = 8200
    M = normal(2, count // 2, 2, 2).requires_grad_()
    B = M.detach()[..., :1].clone().requires_grad_()
    with ts.use_kernel(kernel), Seen() as seen:
        torch.vmap(lambda M: ts.project(M, rotation=True))(M).sum().backward()
        ts.solve_qpsm(torch.eye(2), B, certify=True).W.sum().backward()
    largest = max((call.items for call in seen.factorisations), default=0)
    assert (0 if kernel else 8192 // 4) <= largest <= 8192  # the kernel needs none


def test_broadcast_and_mapped_batches_are_bounded():
    T, X = normal(100, 1, 2, 2).triu() + 9 * torch.eye(2), normal(90, 2, 1)
    expected = torch.linalg.solve_triangular(T, X, upper=True)

    def solve(T, X):
        return factorisations.solve_triangular(T, X, upper=True)

    with Seen() as seen:
        close(solve(T, X), expected)
        close(torch.vmap(solve, (0, None))(T[:, 0], X), expected)
        close(torch.vmap(torch.vmap(solve, (None, 0)), (0, None))(T[:, 0], X), expected)
        L = torch.vmap(lambda S: factorisations.cholesky_ex(S).L)(expected.mT @ expected)
    close(L, expected.norm(dim=-2, keepdim=True))
    assert [call.items for call in seen.factorisations] == [8192, 9000 - 8192] * 4


@pytest.mark.parametrize("mapped", [False, True])
def test_a_compiled_step_is_bounded(mapped):
    Y, seen = normal(8200, 9, 2), Seen()

    def backend(graph, inputs):
        return partial(seen.call, graph.forward)

    torch.compiler.reset()
    step = torch.vmap(lambda Y: retract(Y[None])[0]) if mapped else retract
    assert infeasibility(torch.compile(step, fullgraph=True, backend=backend)(Y)) < 1e-9
    assert [call.items for call in seen.factorisations] == [8192, 8] * 2


@pytest.mark.parametrize(("size", "most"), [(3, 2048), (512, 64), (5000, 1)])
def test_the_work_space_is_bounded(size, most):
    with Seen() as seen:
        values, _ = factorisations.eigh(torch.empty(2 * most + 1, size, size, device="meta"))
    assert values.shape == (2 * most + 1, size)
    assert [call.items for call in seen.factorisations] == [most, most, 1]


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(factorisations, "_loops_slowly", lambda device: True)


def test_the_cpu_leaves_a_batch_to_lapack():
    X = normal(MANY, 40, 3)
    with Seen() as seen:
        factorisations.qr(X), factorisations.svd(X)
    assert [call.name for call in seen.factorisations] == ["linalg_qr", "_linalg_svd"]


def hard_batch(m, k, dtype):
    """Well-conditioned items, some of lower rank or extreme scale."""
    X = normal(MANY, m, k, dtype=dtype)
    X[0], X[1, :, 0], X[2, 1:] = 0, 0, 0
    X[3] -= X[3].mean(-1, keepdim=True)
    X[4] = X[4, :, :1]
    X[5] *= torch.finfo(dtype).max / 1000
    X[6] *= torch.finfo(dtype).tiny * 1e9
    return X


def assert_factors(X, left, right):
    eps, size = torch.finfo(X.dtype).eps, X.abs().amax((-2, -1), keepdim=True).clamp(min=1e-37)
    assert infeasibility(left) < 20 * eps
    assert (matrix_norm((left @ right - X) / size) <= 40 * eps * matrix_norm(X / size)).all()


@pytest.mark.parametrize("dtype", [torch.float32, F64, C128])
@pytest.mark.parametrize("shape", [(40, 1), (50, 6), (90, 40)])
def test_qr_and_svd_of_any_rank_need_no_loop(as_on_a_gpu, device, dtype, shape):
    X = hard_batch(*shape, dtype).to(device)
    with Seen() as seen:
        (Q, R), (U, s, Vh) = factorisations.qr(X), factorisations.svd(X)
        wide = factorisations.svd(X.mH.unflatten(0, (2, -1)))
    assert seen.looped == 0
    assert torch.equal(R, R.triu())
    assert_factors(X, Q, R)
    assert_factors(X, U, s[..., None] * Vh)
    assert_factors(X, wide.Vh.mH.flatten(0, 1), (wide.S[..., None] * wide.U.mH).flatten(0, 1))
    assert infeasibility(Vh.mH) < 40 * torch.finfo(dtype).eps
    # Null singular values too are resolved to the rounding of the largest.
    exact = torch.linalg.svdvals(X.to(C128))
    assert ((s - exact).abs() <= 20 * torch.finfo(dtype).eps * exact[:, :1]).all()


@pytest.mark.parametrize("k", [6, 40])
def test_ill_conditioned_items_keep_full_accuracy(as_on_a_gpu, device, k):
    X = normal(MANY, 60, k)
    for item, digits in enumerate((4, 8, 12, 15, 30)):
        X[item] = with_spectrum(torch.logspace(0, -digits, k, dtype=F64), 60, k)
    X = X.to(device)
    with Seen() as seen:
        U, s, Vh = factorisations.svd(X)
    assert seen.looped == (5 if k > 32 else 0)
    assert_factors(X, U, s[..., None] * Vh)
    assert_factors(X, *factorisations.qr(X))
    close(s[:5], torch.linalg.svdvals(X[:5]), 2e-15)


def test_a_non_finite_item_harms_no_other(as_on_a_gpu):
    X = normal(MANY, 9, 3)
    X[0, 0, 0] = torch.nan
    Q, R = factorisations.qr(X)
    assert R[0].isnan().any()
    assert_factors(X[1:], Q[1:], R[1:])


def default_solve():
    A, B = gaussian(MANY, 40, 3)
    A, B = A + 400 * torch.eye(40), 30 * B
    B[..., 2] = B[..., 0]  # backward must find this null space
    return ts.solve_qpsm, A, B


def relaxed_start():
    Q = orthonormal(34, 34)
    return ts.solve_qpsm, (Q * torch.logspace(0, 7, 34)) @ Q.T, normal(MANY, 34, 2)


def wide_data(rows):
    return lambda: (ts.olsr, normal(MANY, rows, 100), 30 * normal(MANY, rows, 2))


@either_path
@pytest.mark.parametrize(
    "case",
    [default_solve, relaxed_start, wide_data(6), wide_data(34)],
    ids=["default", "relaxed start", "few rows", "many rows"],
)
def test_solves_and_their_gradients_need_no_loop(as_on_a_gpu, monkeypatch, kernel, case):
    solve, first, second = case()

    def run():
        leaf = second.clone().requires_grad_()
        with ts.use_kernel(kernel):
            result = solve(first, leaf, restarts=0)
            # This loss does not depend on the choice among equal minima.
            loss = ((first @ result.W if solve is ts.olsr else result.W) * second).sum()
            return result.objective.detach(), torch.autograd.grad(loss, leaf)[0]

    # A dispatch mode would take longer than the solves. Nothing goes round these.
    seen = Seen()
    for name in ("qr", "svd", "svdvals"):
        monkeypatch.setattr(torch.linalg, name, partial(seen.call, getattr(torch.linalg, name)))
    objective, gradient = run()
    assert seen.looped <= factorisations.LARGEST_LOOP  # a few slow items may come by themselves
    monkeypatch.setattr(factorisations, "LARGEST_LOOP", MANY)
    expected_objective, expected_gradient = run()
    assert seen.looped >= MANY or kernel or solve is ts.solve_qpsm  # these may need none
    close(objective, expected_objective, 1e-8)
    close(gradient, expected_gradient, 1e-5)


def test_mps_leaves_factorisations_to_the_cpu(monkeypatch):
    assert not devices.has_linear_algebra(torch.device("mps"))
    # Fake tensors can move to the meta device and back, in any build of torch.
    monkeypatch.setattr(devices, "has_linear_algebra", lambda device: device.type == "cpu")
    with FakeTensorMode(), Seen() as seen:
        X = torch.empty(MANY, 4, 4, device="meta")
        results = [factorisations.solve_triangular(X, X, upper=True)]
        for name in set(factorisations.__all__) - {"solve_triangular"}:
            result = getattr(factorisations, name)(X)
            results += [result] if torch.is_tensor(result) else result
    assert {result.device.type for result in results} == {"meta"}
    assert [call.device for call in seen.factorisations] == ["cpu"] * len(factorisations.__all__)


@pytest.mark.parametrize("has_fp64", [False, True])
def test_an_xpu_is_asked_whether_it_has_float64(monkeypatch, has_fp64):
    properties = type("Properties", (), {"has_fp64": has_fp64})
    monkeypatch.setattr(torch.xpu, "get_device_properties", lambda device: properties)
    assert devices.has_float64(torch.device("xpu")) == has_fp64
    assert not devices.has_float64(torch.device("mps"))


def test_a_device_without_float64_is_never_given_it(monkeypatch):
    A, B = gaussian(3, 6, 2, dtype=torch.float32)
    A, B = A.requires_grad_(), (30 * B).requires_grad_()
    X, Y = (normal(*shape).float().requires_grad_() for shape in ((9, 40), (9, 2)))
    M, sparse = with_spectrum(torch.logspace(0, -5, 4), 6, 4).float(), A[0].detach().to_sparse()

    def run():
        results = [
            ts.solve_qpsm(A, B, certify=True, history=True),
            ts.solve_qpsm(A, B, method="gpi"),
            ts.solve_qpsm(sparse, B[0], certify=True),
            ts.olsr(X[:, :4], 9 * Y),
            ts.procrustes(X, 99 * Y),
            ts.Moments([(X[:, :4].detach(), 9 * Y.detach())]).olsr(),
            ts.orthogonal_iteration(torch.logspace(0, 4, 5).diag(), 2),
        ]
        sum(result.W.sum() for result in results).backward()
        return [result.objective for result in results], ts.project(M)

    expected, _ = run()
    monkeypatch.setattr(devices, "has_float64", lambda device: False)
    assert widest_dtype(A) == torch.float32
    with ts.use_kernel(False), Seen() as seen:
        objectives, Q = run()
    assert not seen.dtypes & {F64, C128}
    assert infeasibility(Q) < 1e-5
    for pair in zip(objectives, expected, strict=True):
        close(*pair, 1e-4)


def test_numpy_input_follows_a_device_without_float64(monkeypatch):
    monkeypatch.setattr("torchstiefel._inputs.arrays.has_float64", lambda device: False)
    A, B = gaussian(4, 2)
    assert ts.solve_qpsm(A.numpy(), B.float()).W.dtype == torch.float32
    assert ts.project([[1, 2], [3, 4]]).dtype == torch.float32


def test_a_device_without_csr_takes_sparse_input(monkeypatch):
    (A, B), X, Y = gaussian(6, 2, dtype=torch.float32), torch.randn(20, 4), torch.randn(20, 2)
    A, B = A.to_sparse().requires_grad_(), 9 * B

    def run():
        W = ts.solve_qpsm(A, B).W
        gradient = torch.autograd.grad(W.sum(), A)[0].to_dense()
        return W.detach(), gradient, ts.olsr(X.to_sparse(), 9 * Y).W

    expected = run()
    for module in ("_operators.sparse", "_inputs.sparse", "_linalg.sparse", "_least_squares.rows"):
        monkeypatch.setattr(f"torchstiefel.{module}.has_linear_algebra", lambda device: False)
    # These two would make a CSR matrix on the device.
    monkeypatch.setattr("torchstiefel._operators.sparse.Sparse.normalised", None)
    monkeypatch.setattr("torchstiefel._linalg.sparse.Entries._csr", None)
    for pair in zip(run(), expected, strict=True):
        close(*pair, 1e-4)


def test_cholesky_refuses_nan_whatever_the_library_says(monkeypatch):
    def careless(S):
        return torch.return_types.linalg_cholesky_ex([S, torch.zeros(len(S), dtype=torch.int32)])

    monkeypatch.setattr(lapack, "_HAS_MKL", False)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", careless)
    S = torch.tensor([1.0, torch.nan]).view(2, 1, 1)
    assert factorisations.cholesky_ex(S).info.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("name", "shape", "is_batched", "on_host"),
    [
        ("eigh", (1, 36, 36), True, True),
        ("svd", (4, 3, 3), True, True),
        ("eigh", (8192, 8, 8), True, False),
        ("eigh", (1, 1000, 1000), True, False),
        ("eigh", (256, 64, 64), True, False),
        ("eigh", (256, 64, 64), False, True),
        ("qr", (256, 24, 8), True, True),
    ],
)
def test_small_factorisations_go_to_the_host(monkeypatch, name, shape, is_batched, on_host):
    monkeypatch.setattr(lapack, "_EIGH_IS_BATCHED", is_batched)
    assert lapack._is_quicker_on_host(name, shape) == on_host
