"""The kernels' source on the host: awkward batches, races, bounds, and proof that faults show."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchstiefel as ts
from tests.cuda import exercise, stand_in
from tests.problems import F64, close, gaussian, indefinite
from torchstiefel._backends.cuda import backend, cache, compiler, kernel

SOURCES = compiler.SOURCES
BARRIERS = [
    (path.name, found.start())
    for path in sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cu")])
    for found in re.finditer(r"__syncwarp\(\);", path.read_text())
]


@pytest.fixture(autouse=True)
def no_bans(monkeypatch):
    """Or the programs that fault on purpose would not run a second time."""
    monkeypatch.setattr(cache, "ban", lambda *_: None)


def changed_copy(folder, name, change):
    for part in ("cuda", "kernels"):
        shutil.copytree(SOURCES.parent / part, folder / part)
    path = folder / "cuda" / name
    text = path.read_text()
    assert change(text) != text
    path.write_text(change(text))
    return folder / "cuda"


@pytest.mark.parametrize("case", exercise.SOLVES, ids=str)
def test_solves_agree_with_the_cpu(case):
    exercise.solve(*case)


@pytest.mark.parametrize("case", exercise.PROJECTIONS, ids=str)
def test_projections_agree_with_the_cpu(case):
    exercise.project(*case)


@pytest.mark.parametrize("case", exercise.WHOLE_JOBS, ids=str)
def test_whole_jobs_agree_with_the_cpu(monkeypatch, case):
    names, run = set(), kernel.Kernel._run
    monkeypatch.setattr(kernel.Kernel, "_run", lambda *args: names.add(args[1]) or run(*args))
    exercise.whole_job(*case)
    assert names >= {"descend", "second_stage", "newton", "certificate", "sums", "squared_error"}


@pytest.mark.parametrize("case", exercise.FITS, ids=str)
def test_balanced_fits_agree_with_the_cpu(case):
    exercise.fit(*case)


def test_a_block_of_many_tasks_gives_each_the_answer_it_gets_alone(patch):
    A, B = indefinite(300, 5, 2)
    together = ts.solve_qpsm(A, B)
    ts.solve_qpsm(A, B, tol=1e-6)  # with a loose `tol`, the search is the last launch
    assert stand_in.record().blocks == 10  # of 32 tasks, where a warp holds 16
    assert (together.iterations > ts.solve_qpsm(A, B, restarts=0).iterations).any()
    for part in (slice(0, 7), slice(290, 300)):
        assert torch.equal(ts.solve_qpsm(A[part], B[part]).W, together.W[part])


def test_a_batch_may_take_several_launches(patch):
    A, B = gaussian(30, 5, 2)
    whole = ts.solve_qpsm(A, B)
    patch.setattr(backend.CudaBackend, "work_per_job", 200_000)
    assert torch.equal(ts.solve_qpsm(A, B).W, whole.W)


def test_single_precision_is_polished_in_double(patch):
    """With a small B, float32 alone stops while W's columns are still far from their rotation."""
    A, B = gaussian(20, 7, 3, dtype=torch.float32)
    result = ts.solve_qpsm(A, 1e-5 * B, tol=1e-7)
    assert result.converged.all()
    close(result.W, ts.solve_qpsm(A.double(), (1e-5 * B).double(), tol=1e-12).W, 1e-2)


def test_no_input_keeps_a_kernel_running(patch):
    A, B = indefinite(4, 5, 2)
    ts.solve_qpsm(A, B)
    patch.setattr("torchstiefel._api.qpsm_input.non_finite", lambda *_: None)
    patch.setattr("torchstiefel._solvers.auto.Auto._second_order", lambda _, task, found: found)
    B[0, 0, 0], B[1, 0, 0] = torch.nan, torch.inf
    result = ts.solve_qpsm(A, B, max_iter=10**15)
    assert result.converged.tolist() == [False, False, True, True]
    assert result.iterations.max() < 2000


def under_the_race_check():
    stand_in.forget()
    try:
        exercise.solve(*exercise.SOLVES[0], mode="races")
    finally:
        stand_in.forget()


def test_there_are_no_races():
    under_the_race_check()
    exercise.project(7, 9, 9, F64, mode="races")
    exercise.whole_job(*exercise.WHOLE_JOBS[0], mode="races")
    exercise.fit(*exercise.FITS[0], mode="races")
    stand_in.forget()


@pytest.mark.parametrize(("name", "place"), BARRIERS)
def test_every_barrier_is_needed(tmp_path, monkeypatch, name, place):
    def remove(text):
        return text[:place] + text[place:].replace("__syncwarp();", "", 1)

    monkeypatch.setattr(compiler, "SOURCES", changed_copy(tmp_path, name, remove))
    with pytest.raises(RuntimeError, match="LAUNCH_FAILED"):
        under_the_race_check()
    assert b"race" in stand_in.record().fault


def test_lanes_that_part_are_noticed(tmp_path, patch):
    def branch_alone(text):
        return text.replace("return __any_sync(ALL_LANES, mask);", "return mask;")

    patch.setattr(compiler, "SOURCES", changed_copy(tmp_path, "warp.h", branch_alone))
    with pytest.raises(RuntimeError, match="LAUNCH_FAILED"):
        ts.project(torch.randn(5, 9, 9))
    assert b"parted" in stand_in.record().fault


def under_address_sanitizer(*arguments):
    libraries = (
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    return subprocess.run(
        [sys.executable, "-m", "tests.cuda.exercise", *arguments],
        env=os.environ | {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )


def test_clean_under_address_sanitizer():
    stand_in.library()
    run = under_address_sanitizer(SOURCES)
    assert (run.returncode, run.stdout) == (0, "clean\n"), run.stderr


@pytest.mark.parametrize(
    ("name", "bound", "broken"),
    [
        ("prelude.h", "task < job.count", "task <= job.count"),
        ("linalg.h", "if (i < X.rows)", "if (i <= X.rows)"),
    ],
)
def test_a_broken_bound_is_noticed(tmp_path, name, bound, broken):
    stand_in.library()
    sources = changed_copy(tmp_path, name, lambda text: text.replace(bound, broken))
    run = under_address_sanitizer(sources, "small")
    assert run.returncode and "AddressSanitizer: heap-buffer-overflow" in run.stderr
