"""No call waits for a compiler unless asked to, and a process can end or fork at any time."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch

import torchstiefel as ts
from tests.cuda import stand_in
from tests.problems import close, gaussian
from torchstiefel import __main__ as report
from torchstiefel._backends.cuda import backend, background, compiler, kernel


@pytest.fixture
def gate(compiled, patch):
    """The compiler finishes only once this event is set."""
    event, compile_apart = threading.Event(), compiler.compile_apart

    def slowly(*arguments):
        assert event.wait(60)
        return compile_apart(*arguments)

    patch.setattr(compiler, "compile_apart", slowly)
    patch.delenv("TORCHSTIEFEL_KERNEL")
    yield event
    finish(event)


def finish(gate):
    gate.set()
    for compilation in list(background._compilations.values()):
        compilation.image(waits=True)


def launches_of(call):
    before = stand_in.record().launches
    return call(), stand_in.record().launches - before


def test_calls_are_served_while_the_compiler_works(gate, compiled, patch, caplog):
    patch.setattr(kernel, "WORTH_COMPILING", 0)
    A, B = gaussian(50, 5, 2)

    def job():
        leaf = B.clone().requires_grad_()
        W = ts.solve_qpsm(A, leaf).W
        return W.detach(), torch.autograd.grad(W.sum(), leaf)[0]

    (early, none), (_, still_none) = launches_of(job), launches_of(job)
    assert none == still_none == len(compiled) == 0
    finish(gate)
    later, some = launches_of(job)
    assert some > 0 and ts.solve_qpsm(A, B).path == "fused"
    for pair in zip(early, later, strict=True):
        close(*pair, 1e-6)
    (record,) = caplog.records
    assert record.name == "torchstiefel" and "TORCHSTIEFEL_KERNEL=wait" in record.message


def test_threads_that_race_compile_once(gate, compiled, patch):
    patch.setenv("TORCHSTIEFEL_KERNEL", "wait")
    M = torch.randn(5, 3, 2)
    with ThreadPoolExecutor(4) as pool:
        answers = [pool.submit(ts.project, M) for _ in range(4)]
        gate.set()
        assert all(torch.equal(answer.result(), answers[0].result()) for answer in answers)
    assert len(compiled) == 1 and launches_of(lambda: ts.project(M))[1] == 1


def test_a_call_that_waits_does_not_queue(gate, compiled, patch):
    patch.setattr(background, "_slots", threading.Semaphore(0))
    patch.setenv("TORCHSTIEFEL_KERNEL", "wait")
    gate.set()
    assert launches_of(lambda: ts.project(torch.randn(5, 3, 2)))[1] > 0


def test_only_work_that_repays_it_is_compiled_for(gate):
    A, B = gaussian(4000, 5, 2)
    assert ts.solve_qpsm(A[:9], B[:9]).converged.all() and not background._compilations
    calls = next(n for n in range(1, 999) if ts.project(B[:9]).any() and background._compilations)
    assert 50 < calls <= 101
    ts.solve_qpsm(A, B, tol=1e-1, restarts=0)
    assert len(background._compilations) == 2
    finish(gate)
    stand_in.forget()
    assert launches_of(lambda: ts.solve_qpsm(A[:9], B[:9]))[1] > 0  # from the disk


def test_ctrl_c_ends_a_wait_but_not_the_compilation(gate, compiled, patch):
    patch.setenv("TORCHSTIEFEL_KERNEL", "wait")
    M, main = torch.randn(5, 3, 2), threading.main_thread().ident
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.5, signal.pthread_kill, (main, signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        ts.project(M)
    signal.signal(signal.SIGINT, before)
    gate.set()
    assert launches_of(lambda: ts.project(M))[1] > 0 and len(compiled) == 1


# It starts the real compiler on its longest program, and lets a fork of itself end first.
SCRIPT = """
import os, signal, sys, time, torch
from torchstiefel._backends.cuda import backend, background, compiler
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
background._slots = background.threading.Semaphore(1)
program = backend.plan("second_stage", 8, 3, torch.float64).program
running = background.compilation("entry", program, "sm_80", None)
while not compiler._running:
    time.sleep(0.01)
background.compilation("queued", program, "sm_80", None)
(process,) = compiler._running
if os.fork() == 0:
    sys.exit(len(background._compilations))
assert os.wait4(-os.getpgrp(), 0)[1] == 0
time.sleep(1)
assert process.poll() is None and running.image(waits=False) is None
print(process.pid, flush=True)
if sys.argv[1] == "kill":
    os.kill(os.getpid(), signal.SIGKILL)
if sys.argv[1] == "interrupt":
    try:
        running.image(waits=True)
    except KeyboardInterrupt:
        pass
"""


@pytest.mark.parametrize("end", ["exit", "interrupt", "kill"])
def test_a_process_ends_cleanly_during_a_compilation(tmp_path, end):
    places = {"TMPDIR": str(tmp_path), "TORCHSTIEFEL_CACHE": str(tmp_path)}
    with subprocess.Popen(
        [sys.executable, "-W", "ignore::DeprecationWarning", "-c", SCRIPT, end],
        env=os.environ | places, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
        start_new_session=True,
    ) as process:  # fmt: skip
        status = Path(f"/proc/{int(process.stdout.readline())}/status")
        if end == "interrupt":
            time.sleep(0.3)
            os.killpg(process.pid, signal.SIGINT)
        assert process.communicate(timeout=20) == ("", "")
        assert process.returncode == (-signal.SIGKILL if end == "kill" else 0)
    time.sleep(0.5)
    assert not status.exists() or "zombie" in status.read_text()
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_fork_while_the_compiler_starts_does_not_hold_it_up(monkeypatch):
    pipe, has_pipe = os.pipe, threading.Event()

    def slow_pipe():
        ends = pipe()
        has_pipe.set()
        time.sleep(0.3)
        return ends

    monkeypatch.setattr(os, "pipe", slow_pipe)
    program = backend.plan("polar", 3, 3, torch.float32).program
    with ThreadPoolExecutor(1) as pool:
        compiled = pool.submit(compiler.compile_apart, program, "compute_80")
        assert has_pipe.wait(30)
        if (child := os.fork()) == 0:  # as a data loader's worker, which lives on
            time.sleep(60)
            os._exit(0)
        try:
            assert compiled.result(timeout=30).image
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


@pytest.fixture
def tasks(patch):
    """The report's tasks, on small batches, with the stand-in as its GPU."""
    tasks = [task._replace(shape=(3, *task.shape[1:])) for task in report._TASKS]
    patch.setattr(report, "_TASKS", tasks)
    patch.setattr(report, "_RUNS", 1)
    patch.setattr(report.devices, "present", lambda: [torch.device("cpu")] * 2)
    patch.setattr("sys.argv", ["torchstiefel"])
    return tasks


def test_the_report_ends_with_its_table_whatever_fails(tasks, patch, capsys):
    del tasks[1:]
    for step in ("_compile", "_agrees", "_compared"):
        patch.setattr(report, step, Mock(side_effect=torch.OutOfMemoryError("too little")))
    assert report.main() == 1
    printed = capsys.readouterr()
    assert printed.out.endswith("| FAILED |\n") and "too little" in printed.err


def test_the_report_asks_for_few_programs(tasks, capsys):
    assert report.main() == 0
    table = capsys.readouterr().out.splitlines()[-len(tasks) :]
    assert all(row.endswith("| ok    |") for row in table)
    assert 6 <= kernel._module.cache_info().currsize <= 15
