"""The fused kernel against the PyTorch path, on every instruction set and under sanitizers."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchstiefel as ts
from tests.compiled import cached
from tests.problems import F64, close, gaussian, indefinite, infeasibility, normal
from torchstiefel._backends.cpu import library

SOURCES = Path(library.__file__).parent
pytestmark = pytest.mark.skipif(not library.lanes(), reason="the fused kernel is not built")


@pytest.fixture(params=[2, 4, 8])
def lanes(request, monkeypatch):
    if request.param > library.lanes():
        pytest.skip("this processor lacks the instruction set")
    monkeypatch.setattr(library, "lanes", lambda: request.param)
    with ts.use_kernel(True):
        yield


def both_ways(call):
    with ts.use_kernel(False):
        plain = call()
    return call(), plain


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(
    "shape", [(1, 2, 1), (11, 5, 2), (9, 8, 7), (3, 24, 5), (2, 25, 1), (2, 43, 10), (2, 333, 7)]
)
def test_solves_agree(lanes, dtype, shape):
    A, B = gaussian(*shape, dtype=dtype)
    A, B = A.repeat_interleave(2, 0)[::2].mT, B.mT.contiguous().mT
    A[1:2, 0, 0] = torch.nan
    fused, plain = both_ways(lambda: ts.solve_qpsm(A, B, check_errors=False))
    assert (fused.path, plain.path) == ("fused", "torch")
    assert torch.equal(fused.status, plain.status)
    tol = 1e-12 if dtype == F64 else 1e-5
    close(fused.objective.nan_to_num(), plain.objective.nan_to_num(), tol)
    close(fused.W.nan_to_num(), plain.W.nan_to_num(), tol**0.5)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(
    "shape", [(13, 3, 3), (5, 1, 1), (9, 7, 2), (3, 5, 11), (2, 40, 25), (3, 101, 19), (1, 7, 7)]
)
def test_projections_agree(lanes, dtype, shape):
    M, G = normal(*shape, dtype=dtype).mT.contiguous().mT, normal(*shape, dtype=dtype)
    M[1:2, 0, 0] = torch.nan

    def run(rotation):
        leaf = M.clone().requires_grad_()
        Q = ts.project(leaf, rotation=rotation)
        return Q, torch.autograd.grad(Q, leaf, G)[0]

    for rotation in {False, shape[1] == shape[2]}:
        for fused, plain in zip(*both_ways(lambda r=rotation: run(r)), strict=True):
            assert torch.equal(fused.isnan(), plain.isnan())
            close(fused.nan_to_num(), plain.nan_to_num(), 1e3 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("solve", [ts.olsr, ts.procrustes])
@pytest.mark.parametrize("shape", [(11, 20, 3, 3), (1, 9, 1, 1), (3, 12, 5, 2), (2, 400, 9, 9)])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_fits_agree(lanes, dtype, solve, shape, is_weighted):
    count, n, m, k = shape
    X, Y = 5 + normal(2, count, n, m, dtype=dtype), normal(count, n, k, dtype=dtype)
    weights = torch.rand(n) * (torch.arange(n) > 0) if is_weighted else None
    X[:, :, 0] = torch.nan if is_weighted else 0
    fused, plain = both_ways(lambda: solve(X, Y, weights=weights))
    assert fused.converged.all() and fused.residual.max() <= (1e-8 if dtype == F64 else 1e-5)
    for name, expected in vars(plain).items():
        found = getattr(fused, name)
        if isinstance(expected, torch.Tensor):
            assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        if name in ("W", "objective", "bias") and expected is not None:
            close(found, expected, 1e-6 if dtype == F64 else 1e-3)
    residual = (X @ fused.W - Y + (0 if fused.bias is None else fused.bias[..., None, :])).double()
    squares = residual.nan_to_num().square().sum(-1)
    close(fused.objective, (squares if weights is None else squares * weights).sum(-1), 1e-5)


@pytest.mark.parametrize("k", [2, 3])
def test_subnormal_weights(lanes, k):
    X, Y, weights = normal(9, 3), normal(9, k), torch.full((9,), 1e-310, dtype=F64)
    close(ts.olsr(X, Y, weights=weights).W, ts.olsr(X, Y).W, 1e-7)


@pytest.mark.parametrize("solve", [ts.solve_qpsm, ts.olsr])
def test_a_gradient_of_lazy_zeros(lanes, solve):
    A, B = gaussian(3, 4, 2)
    solve(A, B.requires_grad_()).W.sgn().sum().backward()
    assert not B.grad.any()


def test_a_stiff_batch_agrees(lanes):
    for m in (6, 27):
        E, G = normal(9, 2 * m, m) * torch.logspace(0, 4, m), 0.1 * normal(9, 2 * m, 2)
        fused, plain = both_ways(lambda E=E, G=G: ts.procrustes(E, G, certify=True))
        close(fused.objective, plain.objective, 1e-9)
        assert torch.equal(fused.certificate.is_global, plain.certificate.is_global)


def test_degenerate_projections(lanes):
    v = normal(40, 6, 1)
    M = torch.cat(
        [v @ normal(40, 1, 3), v.expand(-1, -1, 3), torch.zeros(3, 6, 3), torch.ones(3, 6, 3)]
    )
    Q = ts.project(M)
    assert infeasibility(Q) < 1e-14
    close((Q * M).sum((1, 2)), torch.linalg.svdvals(M).sum(1), 1e-13)


def test_neither_neighbours_nor_threads_change_a_bit(lanes):
    A, B = indefinite(37, 7, 3)
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        together = ts.solve_qpsm(A, B, restarts=0)
    finally:
        torch.set_num_threads(threads)
    for i in (0, 9, 36):
        assert torch.equal(together.W[i], ts.solve_qpsm(A[i], B[i], restarts=0).W)


def test_the_switch():
    code = (
        "import torch, torchstiefel as t; print(t.solve_qpsm(torch.eye(2), torch.ones(2, 1)).path)"
    )
    environment = os.environ | {"TORCHSTIEFEL_KERNEL": "0"}
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
        == "torch\n"
    )


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="needs g++ on Linux")
@pytest.mark.toolchain
def test_clean_under_sanitizers(tmp_path):
    program = tmp_path / "sanitized"
    sources = [*SOURCES.glob("*.cpp"), Path(__file__).with_name("kernel_driver.cpp")]
    flags = ["-std=c++17", "-pthread", "-Wno-psabi", "-fsanitize=address,undefined"]
    command = ["g++", *flags, "-fno-sanitize-recover=all", f"-I{SOURCES}", *sources]

    def build():
        subprocess.run([*command, "-o", program], check=True)
        return program.read_bytes()

    texts = [path.read_bytes() for path in sorted([*sources, *SOURCES.parent.glob("*/*.h")])]
    version = subprocess.check_output(["g++", "--version"])
    program.write_bytes(cached(repr((version, command, texts)), build))
    program.chmod(0o700)
    run = subprocess.run([program], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert int(run.stdout) > 100
