"""Ill-conditioned batches, and the kernel's second stage, gradients and gaps beside PyTorch's."""

import pytest
import torch

import torchstiefel as ts
from benchmarks.planted import planted, tally
from tests.problems import F64, close, gaussian, normal, orthonormal
from torchstiefel._solvers import auto


@pytest.mark.parametrize(("m", "k"), [(2, 1), (3, 2), (5, 4), (8, 3), (26, 2)])
def test_planted_minima_are_found(engine, m, k):
    problems = planted(600 // m, m, k, torch.Generator().manual_seed(m))
    result = ts.solve_qpsm(problems.A.to(engine), problems.B.to(engine))
    assert result.converged.all() and not problems.is_missed(result.W.cpu()).any()


def test_a_seeded_sample_of_the_benchmark():
    generator = torch.Generator().manual_seed(1)
    for m, k in ((3, 2), (4, 3), (9, 5), (30, 3)):
        counts = tally(planted(3000 // m, m, k, generator))
        faults = ("Missed", "Unconverged", "Falsely proven", "Gap below the excess")
        assert not any(counts[name] for name in faults), counts
        assert counts["Proven"] > 0.95 * counts["Problems"]


def test_minima_that_differ_in_one_cheap_row(engine):
    A = torch.diag(torch.tensor([1, 1e4, 1e8], dtype=F64))
    W, V = orthonormal(300, 3, 2), orthonormal(300, 2, 2)
    multiplier = V * (1 - 0.01 * torch.rand(300, 1, 2, dtype=F64)) @ V.mT
    D = ts.solve_qpsm(A.to(engine), (A @ W - W @ multiplier).to(engine)).W.cpu() - W
    assert (D * (A @ D - D @ multiplier)).sum((1, 2)).max() < 1e-4


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(("m", "k"), [(8, 3), (27, 4)])
def test_unscaled_batches_finish_in_the_kernel(monkeypatch, dtype, m, k):
    E, G = normal(20, 2 * m, m) * torch.logspace(0, 3, m) @ orthonormal(m, m), normal(20, 2 * m, k)
    A, B = (E.mT @ E).to(dtype), (E.mT @ G).to(dtype)
    with ts.use_kernel(False):
        expected = ts.solve_qpsm(A, B)
    monkeypatch.delattr(auto.Auto, "_trust_region")
    result = ts.solve_qpsm(A, B)
    assert result.converged.all() and result.path == "fused"
    assert (result.objective <= expected.objective + 1e-6 * expected.objective.abs()).all()
    assert result.iterations.double().mean() < 200


def kinds(m, k):
    A, B = gaussian(5, m, k)
    rank_one = B[..., :1] * torch.arange(1.0, k + 1)
    return {
        "regular": (A, B),
        "shared": (A[0], B),
        "stiff": (A * torch.logspace(0, 3, m).outer(torch.logspace(0, 3, m)), B),
        "B zero": (A, 0 * B),
        "B of rank one": (A, rank_one),
        "repeated": ((torch.arange(m, dtype=F64) // 2).diag(), 0 * B),
        "A = I": (torch.eye(m, dtype=F64), rank_one),
    }


@pytest.mark.parametrize("kind", kinds(4, 3))
@pytest.mark.parametrize(("m", "k"), [(7, 3), (26, 3)])
@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-6), (torch.float32, 2e-3)])
def test_gradients_and_gaps_agree_with_the_pytorch_path(device, kind, m, k, dtype, tol):
    """At one W, since the two may pick different ones where the solution is not isolated."""
    A, B = (X.to(device, dtype).requires_grad_() for X in kinds(m, k)[kind])
    W, upstream = ts.solve_qpsm(A, B).W, normal(*B.shape).to(B)
    points = torch.stack([W, ts.project(W + 1e-3 * upstream), -W]).detach()

    def measure():
        gradients = torch.autograd.grad(W, (A, B), upstream, retain_graph=True)
        return gradients, ts.certify(A, B, points)

    gradients, (is_global, gap) = measure()
    with ts.use_kernel(False):
        expected, certificate = measure()
    for pair in zip(gradients, expected, strict=True):
        close(*pair, tol)
    assert torch.equal(is_global, certificate.is_global)
    floor = 1e4 * torch.finfo(F64).eps * float(A.detach().norm() + B.detach().norm())
    torch.testing.assert_close(gap, certificate.gap, rtol=1e-2, atol=floor)
