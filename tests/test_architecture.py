"""Imports point one way, and the public surface is what the manual says."""

import ast
import importlib
import pkgutil
import re
import sys
from pathlib import Path

import torchstiefel as ts

PACKAGE = Path(ts.__file__).parent
# The polar factor is needed low down, but its choice of kernel and its derivatives lie higher.
LAYERS = [
    "_torch_internals", "_linalg", "_inputs", "_polar", "_operators", "_routes", "_manifold",
    "_backends", "_polar.choice", "_solvers", "_proofs", "_autodiff", "_polar.operators",
    "_polar.rules", "_polar.rules_dynamo", "_least_squares", "_api", "_generalized",
]  # fmt: skip
DEPTH = {layer: depth for depth, layer in enumerate(LAYERS)}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def depth(parts):
    return DEPTH.get(".".join(parts[:2]), DEPTH.get(parts[0], len(LAYERS)))


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        own = depth(path.relative_to(PACKAGE).with_suffix("").parts)
        for root, *rest in imports(path):
            assert root != "torchstiefel" or not rest or depth(rest) <= own, (path, rest)


def test_every_private_folder_has_a_layer():
    folders = {path.parent.name for path in PACKAGE.glob("_*/__init__.py")}
    assert folders | {path.stem for path in PACKAGE.glob("_[a-z]*.py")} == {
        name.partition(".")[0] for name in LAYERS
    }


def test_only_the_operators_know_the_forms_of_a():
    forms = "|".join(form.__name__ for form in ts._operators.FORMS if form.__name__ != "Operator")
    for path in PACKAGE.rglob("*.py"):
        assert not re.search(rf"isinstance\([^)]*\b({forms})\b", path.read_text("utf-8")), path


def test_python_and_the_kernels_agree_on_their_constants():
    shared = (PACKAGE / "_backends/kernels/tuning.h").read_text("utf-8").split("\n\n")[0]
    constants = re.findall(r"(\w+) = ([-\d.e]+)", shared)
    names = (module.name for module in pkgutil.walk_packages(ts.__path__, "torchstiefel."))
    scopes = [vars(importlib.import_module(name)) for name in names if "native" not in name]
    assert len(constants) > 10
    for name, value in constants:
        found = {scope[name] for scope in (*scopes, ts.Status.__members__) if name in scope}
        assert found == {float(value)}, name


def test_the_core_needs_only_torch_and_numpy():
    for path in PACKAGE.rglob("*.py"):
        allowed = {"reference.py": {"numpy"}}.get(path.name, {"numpy", "torch", "torchstiefel"})
        allowed = allowed | ({"scipy"} if path.name == "sparse_lu.py" else set())  # if it is there
        allowed = allowed | {path.stem} & {"sklearn"} | sys.stdlib_module_names
        assert {root for root, *_ in imports(path)} <= allowed, path


def test_the_public_names():
    assert set(ts.__all__) == {
        "solve_qpsm", "procrustes", "olsr", "lsqe", "orthogonal_iteration", "certify", "project",
        "nn", "reference", "Moments", "Result", "Status", "Certificate", "ConvergenceWarning",
        "use_kernel", "optim", "generalized_procrustes",
    }  # fmt: skip
