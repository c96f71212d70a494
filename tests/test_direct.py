"""The short way for plain calls gives what the general way does, to the bit."""

import pytest
import torch

import torchstiefel as ts
from tests.problems import F64, close, gaussian, indefinite
from torchstiefel._api import direct, run_qpsm
from torchstiefel._backends.cpu import library

pytestmark = pytest.mark.skipif(not library.lanes(), reason="the fused kernel is not built")


def job(A, B, **options):
    leaves = [X.clone().requires_grad_() for X in (A, B)]
    result = ts.solve_qpsm(*leaves, **options)
    loss = result.W.nan_to_num().sin().sum() + result.objective.nan_to_num().sum()
    return vars(result), torch.autograd.grad(loss, leaves)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("batch", [(), (40,), (4, 10)])
@pytest.mark.parametrize("kind", ["easy", "stiff", "nan", "one column", "certify"])
def test_both_ways_agree(monkeypatch, dtype, batch, kind):
    count = torch.Size(batch).numel()
    A, B = indefinite(count, 7, 1 if kind == "one column" else 3, dtype=dtype)
    A[0, 0, 0] = {"stiff": 1e7, "nan": torch.nan}.get(kind, 1.0)
    A, B = A.view(*batch, 7, 7), B.view(*batch, 7, -1)
    options = {"check_errors": False, "certify": kind == "certify"}
    short = job(A, B, **options)
    monkeypatch.setattr(direct, "plain_problem", lambda *_, **__: None)
    general = job(A, B, **options)
    assert short[0].pop("path") == general[0].pop("path")
    torch.testing.assert_close(short, general, rtol=0, atol=0, equal_nan=True)


def test_an_easy_call_skips_the_general_way(monkeypatch):
    monkeypatch.setattr(run_qpsm, "accept", None)
    assert ts.solve_qpsm(*gaussian(20, 8, 3)).converged.all()


def test_the_gradient_is_that_of_the_call_whatever_is_written_later():
    A, B = gaussian(5, 8, 3)
    _, (_, expected) = job(A, B)
    result = ts.solve_qpsm(A, B.requires_grad_())
    A.numpy()[:] = 0
    close(torch.autograd.grad(result.W.sin().sum() + result.objective.sum(), B)[0], expected)
