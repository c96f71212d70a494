"""The manual's snippets, the docstring examples and the example programs all run."""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import pytest
import torch
from sklearn.datasets import load_digits

import torchstiefel as ts
from examples import spectral_clustering
from torchstiefel import __main__ as self_check

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_snippets(page):
    exec(compile("\n".join(snippets(page)), str(page), "exec"), {"__name__": "snippet"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_docstring_examples():
    names = {"torch": torch, "ts": ts, **vars(ts)}
    modules = (module.name for module in pkgutil.walk_packages(ts.__path__, "torchstiefel."))
    modules = [ts, *(importlib.import_module(name) for name in modules if "native" not in name)]
    results = [doctest.testmod(module, extraglobs=names) for module in modules]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 10


@pytest.mark.toolchain
def test_the_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "69.423116" in printed and " 0 better" in printed


def test_warm_starts_pay_in_spectral_clustering():
    _, rounds = spectral_clustering.cluster(load_digits().data, tol=1e-2)
    assert rounds[-1].warm.iterations < rounds[-1].cold.iterations / 4
    assert all(abs(r.warm.objective - r.cold.objective) < 1e-3 for r in rounds)


def test_three_labels_a_digit_classify_most_images(capsys):
    runpy.run_path(str(ROOT / "examples" / "semi_supervised.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split("%")[0]) > 80


def test_reweighting_descends_and_selects_fewer_features(capsys):
    names = runpy.run_path(str(ROOT / "examples" / "feature_selection.py"), run_name="__main__")
    counts = [line.count(",") for line in capsys.readouterr().out.splitlines()]
    assert counts[0] > counts[1] >= counts[2]
    assert torch.tensor(names["values"], dtype=torch.float64).diff().max() < 1e-8


def test_the_self_check_can_pass_and_fail(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["torchstiefel"])
    tasks = [task._replace(shape=(4, *task.shape[1:])) for task in self_check._TASKS[:3]]
    monkeypatch.setattr(self_check, "_TASKS", tasks)
    assert self_check.main() == 0
    assert ("not measured" in capsys.readouterr().out) != torch.cuda.is_available()
    monkeypatch.setattr(ts, "project", torch.neg)
    assert self_check.main() == 1
