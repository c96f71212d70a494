"""Whatever goes wrong, the answer is right, and one warning names the cause."""

import sys
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest
import torch

import torchstiefel as ts
from tests.cuda import stand_in
from tests.cuda.test_kernels import changed_copy
from tests.problems import close, gaussian
from torchstiefel._backends.cuda import backend, cache, compiler, driver, kernel, nvrtc
from torchstiefel._solvers import host

NVRTC = compiler.compile_apart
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
    patch.setattr(compiler, "compile_apart", NVRTC)
    falls_back(patch, "(?s)NVRTC_ERROR_COMPILATION.*spoilt", count=len(PROGRAMS))


def test_a_program_that_failed_is_not_compiled_for_the_next_shape(compiled, patch):
    def refuse(program, architecture):
        compiled.append(program)
        raise driver.CudaError("refused")

    patch.setattr(compiler, "compile_apart", refuse)
    with pytest.warns(RuntimeWarning, match="refused"):
        for shape in ((3, 3), (3, 2), (4, 2)):
            ts.project(torch.randn(shape))
    assert len(compiled) == 1


def test_a_driver_that_is_older_than_the_compiler(compiled, patch):
    patch.setattr(driver.device(0), "cuda_version", 11)
    falls_back(patch, "driver only for CUDA 11.*torch for CUDA 11")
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


def test_a_want_of_memory_at_load_passes(compiled, patch):
    def full(device, image):
        raise driver.CudaError("cuModuleLoadData gave CUDA_ERROR_OUT_OF_MEMORY", 2)

    with pytest.MonkeyPatch.context() as meanwhile:
        meanwhile.setattr(driver.Device, "load", full)
        falls_back(meanwhile, "OUT_OF_MEMORY")
    check("fused")
    assert len(compiled) == len(list(cache._folder().iterdir())) == len(PROGRAMS)


def torch_error(code):
    error = torch.AcceleratorError("CUDA error: an illegal memory access\nand some advice")
    error.error_code = code
    return error


@pytest.mark.parametrize("error", [torch_error(700), driver.CudaError("illegal address", 700)])
def test_a_program_that_lost_the_gpu_is_not_loaded_again(compiled, patch, error):
    M = torch.randn(5, 3, 3)
    expected = ts.project(M)
    with pytest.MonkeyPatch.context() as meanwhile:
        meanwhile.setattr(driver.Device, "launch", Mock(side_effect=error))
        with pytest.raises(RuntimeError, match=r"illegal.*polar\.cu.*TORCHSTIEFEL_KERNEL=0"):
            ts.project(M)
    stand_in.forget()
    before = stand_in.record().launches
    with pytest.warns(RuntimeWarning, match=r"earlier process lost.*delete .*\.fault"):
        close(ts.project(M), expected, 1e-5)
    assert stand_in.record().launches == before
    next(cache._folder().glob("*.fault")).unlink()
    stand_in.forget()
    assert torch.equal(ts.project(M), expected) and stand_in.record().launches > before


@pytest.mark.parametrize("source", ["descend.cu", "newton.cu", "certificate.cu"])
def test_a_fault_that_shows_only_after_the_launch(patch, source):
    A, B = gaussian(6, 5, 2)
    ts.solve_qpsm(A, B, certify=True)

    def wait(device):
        if kernel._suspects[0]._program.source == source:
            raise driver.CudaError("illegal address", 700)

    patch.setattr(driver.Device, "wait", wait)
    patch.setattr(cache, "ban", ban := Mock())
    with pytest.raises(RuntimeError, match=f"illegal.*not load {source}.*TORCHSTIEFEL_KERNEL=0"):
        ts.solve_qpsm(A, B, certify=True)
    ban.assert_called_once()


def test_a_kernel_that_ended_well_is_not_blamed(compiled, patch):
    A, B = gaussian(6, 5, 2)
    ts.solve_qpsm(A, B)
    patch.setattr(driver.Device, "launch", Mock(side_effect=driver.CudaError("illegal", 700)))
    with pytest.raises(RuntimeError, match=r"illegal.*None of.*TORCHSTIEFEL_KERNEL=0"):
        ts.solve_qpsm(A, B)
    assert not list(cache._folder().glob("*.fault"))


@pytest.mark.parametrize(
    "error", [torch_error(710), driver.CudaError("assertion", 710), driver.CudaError("graph", 901)]
)
@pytest.mark.parametrize("step", ["load", "launch"])
def test_the_error_of_other_code_disables_nothing(compiled, patch, error, step):
    M = torch.randn(5, 5, 2)
    with pytest.MonkeyPatch.context() as meanwhile:
        meanwhile.setattr(driver.Device, step, Mock(side_effect=error))
        with pytest.raises(type(error)):
            ts.project(M)
    before = stand_in.record().launches
    ts.project(M)
    assert stand_in.record().launches > before and len(list(cache._folder().iterdir())) == 1


@pytest.mark.parametrize(
    ("capability", "target"),
    [(75, "sm_75"), (87, "sm_87"), (89, "sm_86"), (103, "sm_100"), (121, "compute_100")],
)
def test_a_device_that_nvrtc_does_not_know(patch, capability, target):
    known = Mock(return_value=(0, [75, 80, 86, 87, 100, 101]))
    patch.setattr(driver.bindings("nvrtc"), "nvrtcGetSupportedArchs", known)
    assert compiler.target(capability) == target
    patch.setattr(driver.device(0), "capability", 70)
    falls_back(patch, "too new for a device of compute capability 7.0")


def test_ptx_is_what_a_later_generation_gets():
    program = backend.plan("polar", 3, 3, torch.float32).program
    image = NVRTC(program, "compute_80").image
    assert b".target sm_80" in image and image.endswith(b"\0")


def test_the_nvrtc_of_torch_is_preferred_and_finds_its_builtins(tmp_path, monkeypatch):
    files = {}
    for folder, major in (("cu13", "13"), ("cuda_nvrtc", "12")):
        (place := tmp_path / "nvidia" / folder / "lib").mkdir(parents=True)
        files[major] = [place / f"libnvrtc-builtins.so.{major}.0", place / f"libnvrtc.so.{major}"]
        for path in (*files[major], place / f"libnvrtc-builtins.alt.so.{major}.0"):
            path.touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("ctypes.CDLL", load := Mock())
    nvrtc.prefer.__wrapped__("12")
    assert [call.args for call in load.mock_calls] == [(str(path),) for path in files["12"]]


def test_nothing_is_compiled_or_checked_while_a_graph_is_recorded(compiled, patch):
    patch.setattr(driver, "is_capturing", lambda: True)
    ts.project(torch.randn(5, 3, 3))
    assert not compiled


def test_warming_up_for_a_graph_compiles_the_projection(compiled, patch):
    patch.delenv("TORCHSTIEFEL_KERNEL")
    patch.setattr(driver, "current_stream", lambda ordinal: 4096)
    ts.project(torch.randn(5, 2))
    patch.setattr(driver, "is_capturing", lambda: True)
    before = stand_in.record().launches
    ts.project(torch.randn(5, 2))
    assert stand_in.record().launches == before + 1
