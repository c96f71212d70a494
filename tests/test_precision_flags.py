"""Lowered precision is kept out of a block, whichever flags ask for it, and comes back exactly."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import permutations
from threading import Event

import pytest
import torch
from torch import backends

import torchstiefel as ts
from torchstiefel._linalg.precision import full_precision

pytestmark = [
    pytest.mark.filterwarnings("ignore:Please use the new API"),
    pytest.mark.filterwarnings("ignore:.*autocast|.*CUDA is not available"),
]

PRODUCTS = {"cuda": backends.cuda.matmul, "cpu": backends.mkldnn.matmul}
SETTERS = {
    "allow_tf32": partial(setattr, backends.cuda.matmul, "allow_tf32", True),
    "high": partial(torch.set_float32_matmul_precision, "high"),
    "medium": partial(torch.set_float32_matmul_precision, "medium"),
    "everywhere": partial(setattr, backends, "fp32_precision", "tf32"),
    "all of cuda": partial(setattr, backends.cudnn, "fp32_precision", "tf32"),
    "cuda": partial(setattr, backends.cuda.matmul, "fp32_precision", "tf32"),
    "cpu": partial(setattr, backends.mkldnn.matmul, "fp32_precision", "bf16"),
}


def reset():
    torch.set_float32_matmul_precision("highest")
    for owner in (backends, backends.cudnn, *PRODUCTS.values()):
        owner.fp32_precision = "none"


@pytest.fixture(autouse=True)
def default_flags():
    yield
    reset()


def readings():
    found = [owner.fp32_precision for owner in (backends, backends.cudnn, *PRODUCTS.values())]
    for read in (torch.get_float32_matmul_precision, lambda: backends.cuda.matmul.allow_tf32):
        try:
            found.append(read())
        except RuntimeError:
            found.append("raises")
    return found


def behaviour():
    """What the flags read now, and after changes that show which inherit, and the old one."""
    found = [readings()]
    for owner in (backends, backends.cudnn, *PRODUCTS.values()):
        owner.fp32_precision = "ieee"
        found.append(readings())
    return found


@pytest.mark.parametrize("kind", PRODUCTS)
def test_any_mix_of_flags_is_suspended_and_restored_exactly(kind):
    def start(names):
        reset()
        for name in names:
            SETTERS[name]()

    for names in (*permutations(SETTERS, 1), *permutations(SETTERS, 2)):
        start(names)
        expected = behaviour()
        start(names)
        with pytest.raises(KeyError), full_precision(torch.device(kind)):
            assert PRODUCTS[kind].fp32_precision in ("ieee", "none"), names
            if kind == "cuda":
                assert backends.cuda.matmul.allow_tf32 is False, names
            assert readings().count("raises") <= expected[0].count("raises"), names
            raise KeyError
        assert behaviour() == expected, names


def test_the_flag_of_an_xpu_is_suspended(monkeypatch):
    values = [True]
    monkeypatch.setattr(ts._torch_internals, "get_xpu_tf32", lambda: values[-1])
    monkeypatch.setattr(ts._torch_internals, "set_xpu_tf32", values.append)
    with full_precision(torch.device("xpu")):
        assert values == [True, False]
    assert values == [True, False, True]


def test_the_first_thread_to_leave_does_not_expose_the_other():
    first_in, second_in, first_out, seen = Event(), Event(), Event(), set()

    def solve(arrived, awaited):
        def product(W):
            arrived.set()
            assert awaited.wait(60)
            seen.add((backends.mkldnn.matmul.fp32_precision, torch.is_autocast_enabled("cpu")))
            return 2 * W

        with torch.autocast("cpu", torch.bfloat16):
            ts.solve_qpsm(product, torch.eye(3, 2))

    torch.set_float32_matmul_precision("medium")
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(solve, first_in, second_in)
        assert first_in.wait(60)
        second = pool.submit(solve, second_in, first_out)
        first.result()
        first_out.set()
        second.result()
    assert seen == {("ieee", False)}
    assert backends.mkldnn.matmul.fp32_precision == "bf16"
    assert torch.get_float32_matmul_precision() == "medium"
