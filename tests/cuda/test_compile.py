"""The real NVRTC on the shipped source. The summary reports what each kernel takes."""

import os
import re
from itertools import cycle

import pytest
import torch

from tests.compiled import cached
from torchstiefel._backends.cuda import backend, compiler, driver

F32, F64 = torch.float32, torch.float64
ARCHITECTURES = ["sm_75", "sm_80", "sm_120", "sm_90"]
NVRTC = compiler.compile_program


def on_targets(cases):
    """Each case with one target, in turn, as a compilation is slow. TARGETS=all takes all."""
    if os.environ.get("TARGETS") == "all":
        return [(*case, target) for case in cases for target in ARCHITECTURES]
    return [(*case, target) for case, target in zip(cases, cycle(ARCHITECTURES))]


@pytest.fixture
def spills(patch, record_property):
    """Compiles a program, reports on it, and gives its kernels' bytes of stack and spills."""

    def measure(name, architecture, m, k, dtype=F64, rows=0):
        program = backend.plan(name, m, k, dtype, rows).program
        key = compiler.fingerprint(program, architecture)
        image, log = cached(key, lambda: tuple(NVRTC(program, architecture)))
        assert driver.device(0).load(image) and "warning" not in log
        # A kernel's shared memory is what it asks the stand-in for.
        checked = backend._kernel(name, 0, torch.device("cpu"), dtype, m, k, rows)
        assert checked.attempt(1, True, lambda run: True)
        pattern = (
            r"(?s)entry function '(\w+)'.*?(\d+) bytes stack.*?(\d+) bytes spill st.*?(\d+) reg"
        )
        found = re.findall(pattern, log)
        assert {function for function, *_ in found} == set(checked._functions)
        for function, stack, spilt, registers in found:
            shape, (_, shared) = f"{m}×{k} {dtype}", checked._functions[function]
            record_property(
                "resources", (function, shape, architecture, registers, stack, spilt, shared)
            )
        return sum(int(stack) + int(spilt) for _, stack, spilt, _ in found)

    return measure


# These two take NVRTC a minute or more, so each is compiled for one target.
def test_the_second_stage_compiles(spills):
    assert spills("second_stage", ARCHITECTURES[-1], 8, 3) < 4096


def test_the_largest_descent_compiles(spills):
    assert spills("descend", ARCHITECTURES[0], *backend.DESCENT_LIMITS, F32) < 8192


@pytest.mark.parametrize(
    ("m", "k", "dtype", "architecture"),
    on_targets([(m, k, dtype) for m, k in ((8, 3), (16, 4)) for dtype in (F32, F64)]),
    ids=str,
)
def test_a_descent_does_not_spill(spills, m, k, dtype, architecture):
    assert spills("descend", architecture, m, k, dtype) == 0


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_a_projection_does_not_spill(spills, architecture):
    assert spills("polar", architecture, *backend.POLAR_LIMITS, F32) == 0


@pytest.mark.parametrize(
    ("name", "architecture"), on_targets([["newton"], ["certificate"], ["sums"]])
)
def test_the_other_kernels_compile(spills, name, architecture):
    assert spills(name, architecture, *((3, 3, F32, 20) if name == "sums" else (8, 3))) < 4096
