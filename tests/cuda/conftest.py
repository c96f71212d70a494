import pytest

import torchstiefel as ts
from tests.cuda import stand_in
from tests.problems import gaussian
from torchstiefel._backends.cuda import cache, compiler


@pytest.fixture
def patch():
    """The stand-in, in a process that seems new. Gives its patcher."""
    stand_in.forget()
    with stand_in.installed() as patcher:
        yield patcher
    stand_in.forget()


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

    A, B = gaussian(6, 5, 2)
    ts.solve_qpsm(A, B), ts.project(B)  # so that the lasting cache has their programs
    stand_in.forget()
    patch.setenv("TORCHSTIEFEL_CACHE", str(tmp_path / "cache"))
    patch.setattr(compiler, "compile_apart", compile_program)
    return programs
