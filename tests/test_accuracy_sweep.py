"""A seeded sample of the accuracy sweep, and proof that its judge can find each kind of fault.

`python -m benchmarks.accuracy --case NAME` shows the items of a batch that fails.
"""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.accuracy import calls, cases, newton, report, routes
from benchmarks.accuracy.families import FAMILIES
from benchmarks.accuracy.judge import judge
from benchmarks.accuracy.sweep import examine

QUICK = {name: family for name, family in FAMILIES.items() if family.is_quick}
# So many problems take about 10 seconds on one core.
COUNT, SEED = 800, 0
# Batches whose A is so graded that its rounding could excuse a wrong W, gradient or proof.
GRADED = [f"qpsm:0:{turn}" for turn in (108, 142, 165, 188, 189)] + ["columns:5:1", "columns:0:5"]
GRADED += [f"qpsm:21:{turn}" for turn in (47, 164, 177)] + ["certify:21:3", "qpsm-square:21:10"]
GRADED += ["qpsm:81:105@18", "qpsm:91:180@17", "qpsm-square:91:33", "qpsm-zero-columns:101:18"]
# Tiny columns, close fits, and directions that are as weak as the rounding of the data.
WEAK = ["fit:0:89", "qpsm-orthogonal_to:0:13", "qpsm-orthogonal_to:5:16"]
WEAK += ["fit:0:163", "fit-square:0:184", "fit-wide-W:0:19", "fit-wide-W:0:36"]
WEAK += ["fit:0:85", "qpsm:0:115", "fit-square:7:65", "fit-wide-W:7:17", "fit-classes:7:10"]
WEAK += ["Moments:0:48", "fit-free-scale:0:33", "fit-forms:7:45", "certify:11:33"]
WEAK += ["fit:21:2", "fit-square:21:27", "fit-square:31:136", "fit-square:31:139", "Moments:41:5"]
# Curvatures that are real, but near or below the rounding of the largest terms.
WEAK += ["fit-forms:31:6", "fit-few-rows:41:0", "rows:51:10", "large-graph:31:5"]
WEAK += ["qpsm:61:102", "qpsm:61:183", "large:61:2"]
WEAK += ["qpsm-square:51:32@22", "qpsm-orthogonal_to:51:14@15", "qpsm:61:193@4", "qpsm:41:181"]
WEAK += ["fit-free-scale:71:1@0", "lsqe:61:4@18", "fit-few-rows:31:3", "fit-square:91:179"]
WEAK += ["qpsm-zero-columns:111:17@27", "qpsm-zero-columns:111:31"]
# Minima that are nearly tied, and exact fits that are truly tied.
TIED = ["certify:41:35", "certify:61:11", "qpsm:61:227", "fit-few-rows:31:22", "fit-square:71:166"]
TIED += ["qpsm:41:52@24"]


def sample() -> list[str]:
    """The families in proportion, and each at least once."""
    firsts = (next(cases.names(1, SEED, {name: family})) for name, family in QUICK.items())
    return sorted({*firsts, *GRADED, *WEAK, *TIED, *cases.names(COUNT, SEED, QUICK)})


@pytest.mark.parametrize("name", sample())
def test_no_silent_break_and_no_false_proof(name):
    verdict = examine(name, may_raise=True)
    if verdict.breaks:
        pytest.fail(f"{verdict.description}: {report.breaks(verdict)}", pytrace=False)
    assert not verdict.unsure


@pytest.mark.parametrize("name", ["qpsm-orthogonal_to:0:13", "fit:0:18", "fit:0:247"])
def test_one_huge_column_is_solved_and_not_merely_flagged(name):
    assert calls.run(cases.draw(name)).flagged.mean() < 0.1


@pytest.mark.parametrize("name", ["qpsm-orthogonal_to:81:27", "qpsm:81:144"])
def test_a_curvature_below_the_rounding_of_the_input_is_used_without_a_warning(name):
    verdict = examine(name, may_raise=True)
    assert not verdict.breaks and not verdict.flagged


def test_every_route_names_a_function_of_the_package():
    assert not routes.unknown()


def test_a_sweep_that_misses_a_route_fails(capsys):
    verdict = examine("project:0:0")
    assert verdict.routes
    assert report.report([verdict], 1, needs_routes=False)
    assert not report.report([verdict], 1, needs_routes=True)
    assert "were not taken" in capsys.readouterr().out


def easy(way="backward", dtype=np.float64, options=("certify",), **inputs):
    """Well-scaled problems, unless others are given, and what the package makes of them."""
    random = np.random.default_rng(0)
    inputs = inputs or {"A": random.normal(size=(2, 4, 4)), "B": random.normal(size=(2, 4, 2))}
    G, direction = random.normal(size=(2, *inputs["B"].shape))
    case = cases.Case(
        "easy", "qpsm", "solve_qpsm", np.dtype(dtype), "dense", set(options), way, True,
        inputs={name: X.astype(dtype).astype(float) for name, X in inputs.items()},
        start=-np.eye(*G.shape[1:])[None].repeat(len(G), 0), loss=cases.Loss("W", G),
        wanted=("B",), direction=direction,
    )  # fmt: skip
    return case, calls.run(case)


def found(case, outcome):
    return [(finding.item, finding.kind) for finding in judge(case, outcome).breaks]


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 2e-3), (np.float64, 2e-6)])
@pytest.mark.parametrize("name", ["W", "dB"])
def test_twice_the_bound_is_a_break_unless_the_call_says_so(name, dtype, error):
    case, outcome = easy(dtype=dtype, options=())
    assert not found(case, outcome)
    outcome.values[name][1] *= 1 + error
    assert found(case, outcome) == [(1, name)]
    assert not found(case, replace(outcome, converged=np.array([True, False])))
    assert found(case, replace(outcome, warned=np.array([False, True]))) == [(1, "W")] * (
        name == "W"
    )


@pytest.mark.parametrize("factor", [1.01, np.nan])
def test_a_wrong_slope_is_a_break(factor):
    case, outcome = easy("forward")
    assert not found(case, outcome)
    outcome.values["dB"][0] *= factor
    assert found(case, outcome) == [(0, "dB")]


def test_an_error_that_rounding_the_input_explains_is_allowed():
    A, B = np.diag([0.0, 1, 2])[None] + 1e4 * np.eye(3), np.ones((1, 3, 1))
    case, outcome = easy(dtype=np.float32, A=A, B=B)
    outcome.values["dB"] *= 1.003
    verdict = judge(case, outcome)
    assert not verdict.breaks and verdict.excused == [0]


def test_a_false_proof_and_a_low_gap_are_breaks():
    A, B = np.diag([1.0, 9])[None], np.array([[[0.5], [1.5]]])
    case, outcome = easy(options=("certify", "init", "local"), A=A, B=B)
    assert not found(case, outcome)
    assert found(case, replace(outcome, is_global=np.array([True]))) == [(0, "false proof")]
    assert found(case, replace(outcome, gap=np.array([1.9]))) == [(0, "gap")]


def test_items_on_which_the_oracle_fails_are_not_passed(monkeypatch):
    case, outcome = easy(dtype=np.float32)
    monkeypatch.setattr(newton, "_MOST_STEPS", 1)
    assert judge(case, outcome).unsure == [0, 1]
