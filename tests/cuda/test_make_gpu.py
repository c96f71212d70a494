"""What `make gpu` installs, with scripts in the places of Python and of nvidia-smi."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

# It runs `-c` beside a made-up torch, and only logs `-m`. Installing torch brings a good one.
PYTHON = """#!/bin/bash
case "$*" in
  *sys.executable*) echo "$0" ;;
  -c*) PYTHONPATH="$ROOT" exec "$REAL" -B -S "$@" ;;
  "-m venv"*) mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
  *) echo "$*" >> "$ROOT/log" ;;&
  *"install torch"*) cp "$ROOT/good.py" "$ROOT/torch.py" ;;
  *--target*) mkdir -p build/gpu ;;
esac
"""
TORCH = """from types import SimpleNamespace as Space
class Version:
    def __ge__(self, other): return {} >= tuple(map(int, other.split(".")))
__version__, version, cuda = Version(), Space(cuda={!r}), Space(is_available=lambda: True)
"""


@pytest.mark.parametrize(
    ("torch", "cuda", "driver", "installed"),
    [
        ((2, 10), "12.8", "12.4", None),
        ((2, 6), "12.4", "12.4", "torch>=2.9,<2.11"),
        ((2, 10), None, "13.0", "torch>=2.9"),  # a build for ROCm
    ],
)
def test_it_takes_a_torch_that_suits_the_driver(tmp_path, torch, cuda, driver, installed):
    (tmp_path / ".ci").mkdir()
    script = shutil.copy(Path(__file__).parents[2] / ".ci" / "gpu", tmp_path / ".ci")
    (tmp_path / "torch.py").write_text(TORCH.format(torch, cuda))
    (tmp_path / "good.py").write_text(TORCH.format((2, 10), "12.8"))
    for name, text in (("python", PYTHON), ("nvidia-smi", f"echo '| CUDA Version: {driver} |'")):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o700)
    names = {"ROOT": str(tmp_path), "REAL": sys.executable, "PYTHON": str(tmp_path / "python")}
    path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    subprocess.run([script], env=os.environ | names | {"PATH": path}, check=True)
    *before, package, last = (tmp_path / "log").read_text().splitlines()
    assert before == ([f"-m pip install {installed}"] if installed else [])
    assert package.endswith("build/gpu . numpy cuda-bindings==12.* cuda-pathfinder")
    assert last == "-m torchstiefel"
