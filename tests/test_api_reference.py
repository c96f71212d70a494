"""The API reference builds without a warning, and holds every public name and no other."""

import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchstiefel as ts

ROOT = Path(__file__).parents[1]
MODULES = [ts] + [
    importlib.import_module(f"torchstiefel.{module.name}")
    for module in pkgutil.iter_modules(ts.__path__)
    if not module.name.startswith("_")
]
EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def methods(owner):
    """The public methods that a class defines, less those that keep a base class's contract."""
    return {
        name: member
        for name, member in (vars(owner) if inspect.isclass(owner) else {}).items()
        if inspect.isfunction(member)
        and not name.startswith("_")
        and (member.__doc__ or not any(hasattr(base, name) for base in owner.__bases__))
    }


PUBLIC = EXPORTS | {
    f"{path}.{name}": method
    for path, owner in EXPORTS.items()
    for name, method in methods(owner).items()
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_own_docstring(name):
    text = PUBLIC[name].__doc__
    # Dataclasses and named tuples that lack one are given their signature.
    assert text and not text.startswith(f"{PUBLIC[name].__name__}(")


@pytest.mark.toolchain
def test_the_reference_holds_the_public_names_and_no_others(tmp_path):
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning"]
    command += ["--conf-dir", ROOT / "docs", ROOT, tmp_path / "site"]
    build = subprocess.run(command, capture_output=True, text=True)
    assert build.returncode == 0, build.stderr
    page = (tmp_path / "site/docs/api.html").read_text(encoding="utf-8")

    assert set(re.findall(r'id="module-([\w.]+)"', page)) == {m.__name__ for m in MODULES}
    entries = set(re.findall(r'<dt [^>]*id="(torchstiefel[\w.]+)"', page))
    assert entries >= set(PUBLIC)
    for entry in entries - set(PUBLIC):  # such as a documented property
        owner, _, member = entry.rpartition(".")
        assert owner in EXPORTS and not member.startswith("_")
    text = re.sub(r"<[^>]*>", "", page)
    assert not re.search(r"torchstiefel(\.\w+)*\._", text)
    assert "A – (*, m, m), of which" in text and "\\*" not in text
