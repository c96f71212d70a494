"""Whatever goes wrong, the answer is right, and one warning names the cause."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchstiefel as ts
from tests.cuda import stand_in
from tests.cuda.test_kernels import changed_copy
from tests.problems import close, gaussian
from torchstiefel._backends.cuda import cache, compiler, driver, kernel
from torchstiefel._solvers import host

NVRTC = compiler.compile_program
PROGRAMS = ("descend.cu", "newton.cu", "polar.cu")  # that `check` needs


def check(path):
    A, B = gaussian(6, 5, 2)
    result, Q = ts.solve_qpsm(A, B), ts.project(B)
    assert result.path == path
    with ts.use_kernel(False):
        close(result.W, ts.solve_qpsm(A, B).W, 1e-6)
        close(Q, ts.project(B), 1e-12)


def falls_back(patch, cause, count=1):
    patch.setattr(host, "HOST_WORK", 0)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        check("torch")
    assert [warning.filename for warning in caught][:1] == [__file__] and len(caught) == count
    check("torch")  # and now quietly, as warnings are errors


@pytest.fixture
def compiled(patch, tmp_path):
    """An empty cache, and a list of the programs that are compiled."""
    programs, warm = [], cache._folder()

    def compile_program(program, architecture):
        programs.append(program)
        entry = warm / compiler.fingerprint(program, architecture)
        if entry.exists():
            return compiler.Compiled(entry.read_bytes()[cache._CHECKSUM_BYTES :], "")
        return stand_in.compile_for_host(program, "plain")

    check("fused")
    stand_in.forget()
    patch.setenv("TORCHSTIEFEL_CACHE", str(tmp_path / "cache"))
    patch.setattr(compiler, "compile_program", compile_program)
    return programs


@pytest.mark.parametrize("module", ["driver", "nvrtc"])
def test_missing_bindings(patch, module):
    patch.setitem(sys.modules, f"cuda.bindings.{module}", None)
    falls_back(patch, "cuda-bindings is missing.*'cuda' extra")


def test_a_missing_library(patch):
    def missing():
        raise RuntimeError("Failure finding libnvrtc.so")

    patch.setattr(driver.bindings("nvrtc"), "nvrtcVersion", missing)
    falls_back(patch, "libnvrtc.so")


def test_a_failed_compile(patch, tmp_path):
    sources = changed_copy(tmp_path, "prelude.h", lambda text: "#error spoilt\n")
    for name in PROGRAMS:
        (sources / name).write_text('#include "prelude.h"\n')
    patch.setattr(compiler, "SOURCES", sources)
    patch.setattr(compiler, "compile_program", NVRTC)
    falls_back(patch, "(?s)NVRTC_ERROR_COMPILATION.*spoilt", count=len(PROGRAMS))


def test_a_program_that_failed_is_not_compiled_for_the_next_shape(compiled, patch):
    def refuse(program, architecture):
        compiled.append(program)
        raise driver.CudaError("refused")

    patch.setattr(compiler, "compile_program", refuse)
    with pytest.warns(RuntimeWarning, match="refused"):
        for shape in ((3, 3), (3, 2), (4, 2)):
            ts.project(torch.randn(shape))
    assert len(compiled) == 1


def test_a_driver_that_is_older_than_the_compiler(compiled, patch):
    patch.setattr(driver.device(0), "cuda_version", 11)
    falls_back(patch, "driver only for CUDA 11.*cuda-bindings<12")
    assert not compiled


def test_a_failed_self_check(patch, tmp_path):
    def wrong_root(text):
        return text.replace("return rsqrt(x);", "return 1.001 * rsqrt(x);")

    patch.setattr(compiler, "SOURCES", changed_copy(tmp_path, "warp.h", wrong_root))
    falls_back(patch, "failed its check against the CPU", count=len(PROGRAMS))


def test_a_launch_that_fails_later(patch):
    check("fused")
    patch.setattr(driver, "WARP", 64)
    falls_back(patch, "cuLaunchKernel gave CUDA_ERROR_INVALID_VALUE")


def test_too_little_shared_memory(patch):
    patch.setattr(driver.device(0), "shared_bytes", 1024)
    falls_back(patch, "bytes of shared memory", count=2)


def test_a_second_process_compiles_nothing(compiled):
    check("fused")
    stand_in.forget()
    check("fused")
    assert len(compiled) == len(PROGRAMS)


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: b"", bytes.swapcase])
def test_a_damaged_cache_entry_is_replaced(compiled, damage):
    check("fused")
    entries = {path: path.read_bytes() for path in cache._folder().iterdir()}
    for path, data in entries.items():
        path.write_bytes(damage(data))
    stand_in.forget()
    check("fused")
    assert len(compiled) == 2 * len(PROGRAMS)
    assert entries == {path: path.read_bytes() for path in entries}


def test_a_cache_entry_that_the_driver_refuses(compiled, patch):
    check("fused")
    for path in cache._folder().iterdir():
        cache.write(path.name, b"no image at all")
    stand_in.forget()
    falls_back(patch, "CUDA_ERROR_INVALID_IMAGE")
    stand_in.forget()
    check("fused")  # the next process compiles afresh


def test_a_home_that_cannot_be_written(compiled, patch, tmp_path):
    (tmp_path / "home").touch()  # a file, since permissions do not stop root
    patch.delenv("TORCHSTIEFEL_CACHE")
    patch.delenv("XDG_CACHE_HOME", raising=False)
    patch.setenv("HOME", str(tmp_path / "home"))
    check("fused")
    check("fused")
    assert len(compiled) == len(PROGRAMS)


def test_racing_writers_never_show_half_an_entry(compiled):
    images = [bytes([number]) * 300_000 for number in range(4)]

    def churn(image):
        return [cache.write("entry", image) or cache.read("entry") for _ in range(20)]

    with ThreadPoolExecutor(4) as pool:
        assert {image for seen in pool.map(churn, images) for image in seen} <= set(images)
    assert [path.name for path in cache._folder().iterdir()] == ["entry"]


def test_only_work_that_repays_it_waits_for_the_compiler(compiled, patch):
    patch.setattr(kernel, "WORTH_COMPILING", 2**26)
    A, B = gaussian(3000, 5, 2)
    assert ts.solve_qpsm(A[:9], B[:9]).converged.all()
    calls = next(count for count in range(1, 999) if ts.project(B[:9]).any() and compiled)
    assert 50 < calls <= 101 and len(compiled) == 1
    ts.solve_qpsm(A, B, tol=1e-1, restarts=0)
    assert len(compiled) == 2
    stand_in.forget()
    before = stand_in.record().launches
    ts.solve_qpsm(A[:9], B[:9])  # a small job does use what is on disk
    assert stand_in.record().launches > before and len(compiled) == 2


def test_nothing_is_compiled_or_checked_while_a_graph_is_recorded(compiled, patch):
    patch.setattr(driver, "is_capturing", lambda: True)
    ts.project(torch.randn(5, 3, 3))
    assert not compiled


def test_warming_up_for_a_graph_compiles_the_projection(compiled, patch):
    patch.setattr(kernel, "WORTH_COMPILING", 2**26)
    patch.setattr(driver, "current_stream", lambda ordinal: 4096)
    ts.project(torch.randn(5, 2))
    patch.setattr(driver, "is_capturing", lambda: True)
    before = stand_in.record().launches
    ts.project(torch.randn(5, 2))
    assert stand_in.record().launches == before + 1
