import gc
import signal
from contextlib import nullcontext

import pytest
import torch
from hypothesis import HealthCheck, settings

import torchstiefel as ts
from tests.cuda import stand_in
from torchstiefel import _routes
from torchstiefel._backends.cpu import library
from torchstiefel._backends.cuda import backend
from torchstiefel._solvers import host

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=10,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Cases for an absent device are not collected, so that a skip always deserves a look.
GPUS = ["cuda"] if torch.cuda.is_available() else []


def pytest_addoption(parser):
    parser.addoption(
        "--stand-in",
        action="store_true",
        help="run the CUDA back end over the stand-in driver, in place of every device and engine",
    )


def pytest_report_header(config):
    devices = ["stand-in for CUDA"] if config.getoption("--stand-in") else ["cpu", *GPUS]
    return f"devices: {', '.join(devices)}"


def pytest_ignore_collect(collection_path, config):
    if collection_path.parent.name == "cuda" and not config.getoption("--stand-in"):
        return True
    # It needs the extra of its name. Pytest still collects a path that it is given.
    return True if collection_path.name == "integrations" else None


def pytest_generate_tests(metafunc):
    engines = [f"{name}-{place}" for place in ("cpu", *GPUS) for name in ("fused", "torch")]
    for fixture, cases in {"device": ["cpu", *GPUS], "engine": engines}.items():
        if fixture in metafunc.fixturenames:
            cases = ["stand-in"] if metafunc.config.getoption("--stand-in") else cases
            metafunc.parametrize(fixture, cases, indirect=True)


def pytest_collection_modifyitems(config, items):
    def reaches_the_stand_in(item):
        values = getattr(getattr(item, "callspec", None), "params", {}).values()
        is_complex = any(isinstance(x, torch.dtype) and x.is_complex for x in values)
        return item.path.parent.name == "cuda" or ("stand-in" in item.name and not is_complex)

    if config.getoption("--stand-in"):  # the others would only repeat the plain run
        items[:] = filter(reaches_the_stand_in, items)


def pytest_collection_finish():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    gc.freeze()  # or every full collection would walk through all that has been imported


def pytest_terminal_summary(terminalreporter):
    reports = (report for group in terminalreporter.stats.values() for report in group)
    properties = {pair for report in reports for pair in getattr(report, "user_properties", ())}
    rows = sorted(tuple(row) for name, row in properties if name == "resources")
    header = ("Kernel", "Shape", "Target", "Registers", "Stack bytes", "Spilt", "Shared bytes")
    for row in [header, *rows] if rows else []:
        terminalreporter.line("{:<18}{:<20}{:<7}{:>10}{:>13}{:>7}{:>14}".format(*row))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def by_products(monkeypatch):
    """Keeps a small sparse or function A from being written out, as if it were large."""
    monkeypatch.setattr(_routes, "writes_out", lambda *_: False)


@pytest.fixture
def device(request, monkeypatch):
    monkeypatch.setenv("TORCHSTIEFEL_KERNEL", "wait")
    with stand_in.installed() if request.param == "stand-in" else nullcontext():
        yield torch.device(request.param.replace("stand-in", "cpu"))


@pytest.fixture
def engine(request, monkeypatch):
    """Each way that the default method can run. Gives the device to put the input on."""
    if request.param == "stand-in":
        monkeypatch.setattr(backend, "_SHAPED_ENTRIES", 0)  # or each shape would take 3 programs
        with stand_in.installed():
            yield torch.device("cpu")
        return
    path, place = request.param.split("-")
    if request.param == "fused-cpu" and not library.lanes():
        pytest.skip("the fused kernel is not built")
    monkeypatch.setenv("TORCHSTIEFEL_KERNEL", "wait")
    if path == "torch":  # or problems as small as these would all leave the GPU
        monkeypatch.setattr(host, "HOST_WORK", 0)
    with ts.use_kernel(path == "fused"):
        yield torch.device(place)
