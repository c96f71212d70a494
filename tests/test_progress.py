"""The bar moves, and Ctrl-C is heard, while a single long operation runs."""

import _thread
import io
import re
import threading

import pytest
import torch

import torchstiefel as ts
from tests.problems import close, gaussian
from torchstiefel._backends import progress
from torchstiefel._linalg import lapack

# Nothing is timed. This only ends a test that would otherwise hang.
GIVE_UP = 60


def test_the_bar_moves_while_a_product_lasts(monkeypatch):
    moved = threading.Event()

    class Screen(io.StringIO):
        def flush(self):
            if len(set(re.findall(r"([\d.]+) s ", self.getvalue()))) >= 3:
                moved.set()

    def slow(W):
        assert moved.wait(GIVE_UP)
        return W

    monkeypatch.setattr("sys.stderr", screen := Screen())
    monkeypatch.setattr(progress, "_TICK", 0.02)
    threads = threading.active_count()
    ts.solve_qpsm(slow, torch.ones(4, 1), progress=True, certify=True)
    assert screen.getvalue().count("\n") == 1 and "finished" in screen.getvalue().split("\r")[-1]
    assert threading.active_count() <= threads


def test_an_interrupt_ends_the_bar(capsys):
    def interrupted(W):
        raise KeyboardInterrupt

    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        ts.solve_qpsm(interrupted, torch.ones(4, 1), progress=True)
    shown = capsys.readouterr().err
    assert shown.endswith("\n") and "finished" not in shown
    assert threading.active_count() <= threads


def test_an_interrupt_does_not_wait_for_a_long_factorisation(monkeypatch):
    released, ended = threading.Event(), threading.Event()

    def endless(X):
        _thread.interrupt_main()
        released.wait(GIVE_UP)
        ended.set()

    monkeypatch.setattr(lapack, "LONG_WORK", 0)
    monkeypatch.setattr(torch.linalg, "eigvalsh", endless)
    with ts.use_kernel(False), pytest.raises(KeyboardInterrupt):
        ts.certify(*gaussian(5, 2), torch.eye(5, 2))
    assert not ended.is_set()
    released.set()


def test_answers_and_errors_come_back_from_the_other_thread(monkeypatch):
    A, B = gaussian(6, 2)
    expected = ts.solve_qpsm(A, B, certify=True)
    monkeypatch.setattr(lapack, "LONG_WORK", 0)
    with ts.use_kernel(False):
        result = ts.solve_qpsm(A, B, certify=True)
    close(result.W, expected.W, 1e-6)
    assert result.certificate.is_global == expected.certificate.is_global
    with pytest.raises(torch.linalg.LinAlgError):
        lapack.interruptible(torch.linalg.cholesky, -torch.eye(3))
