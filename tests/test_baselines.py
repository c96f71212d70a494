"""The paper's comparison methods, and the command that compares them."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import torch

import torchstiefel as ts
from benchmarks.paper import __main__ as command
from benchmarks.paper import claims, experiments, tables
from benchmarks.paper.baselines import BASELINES, deadline, projection, rotations
from benchmarks.paper.baselines.secular import secular, unit_minimiser
from benchmarks.paper.measurements import measure
from benchmarks.paper.problems import draw, normal_entries, normal_singular_values
from benchmarks.paper.runs import Run, run_baseline, run_default, run_gpi, run_relaxation
from benchmarks.paper.settings import Settings
from benchmarks.timing import seconds
from torchstiefel.reference import project


def is_global(problem, W):
    return bool(ts.certify(*map(torch.from_numpy, (problem.A, problem.B, W))).is_global)


def assert_feasible(W):
    np.testing.assert_allclose(W.T @ W, np.eye(W.shape[1]), atol=1e-10)


@pytest.mark.parametrize(
    ("shape", "sampler"),
    [
        ((12, 12, 3), normal_singular_values),
        ((30, 9, 4), normal_singular_values),
        ((8, 11, 2), normal_singular_values),
        ((10, 7, 5), normal_singular_values),
        ((9, 8, 1), normal_singular_values),
        ((12, 8, 2), normal_entries),
    ],
)
def test_all_methods_reach_the_proven_optimum(shape, sampler):
    problem = draw(shape, sampler)
    optimum = run_default(problem)
    assert is_global(problem, optimum.W)
    # These are local methods, so they start from the usual guess rather than at random.
    problem = replace(problem, start=project(problem.B))
    assert problem.objective(problem.start) > optimum.objective + 1e-2
    runs = {name: run_baseline(method, problem, 1e-11) for name, method in BASELINES.items()}
    runs["GPI"] = run_gpi(problem, 1e-11, history=True)
    for name, run in runs.items():
        assert_feasible(run.W)
        assert run.finished, name
        assert problem.objective(run.W) == pytest.approx(optimum.objective, abs=1e-7), name
        assert np.diff(run.history).max() < 1e-10, name
    relaxed = run_relaxation(problem, 1e-11, history=True)
    assert_feasible(relaxed.W)
    assert relaxed.history[-1] == relaxed.objective == pytest.approx(optimum.objective, abs=1e-7)


def test_lr_escapes_the_minimum_that_traps_gpi():
    start, A, B = np.array([[-1.0], [0]]), np.diag([1.0, 9]), np.array([[0.5], [1.5]])
    problem = replace(draw((2, 2, 1)), A=A, B=B, offset=0.5, start=start)
    assert run_gpi(problem, 1e-11).objective == pytest.approx(2.1998, abs=1e-4)
    assert run_relaxation(problem, 1e-11).objective == pytest.approx(0.2354, abs=1e-4)
    assert not run_relaxation(problem, 1e-11, cap=0).finished


@pytest.mark.parametrize("shape", [(12, 8, 1), (5, 9, 1), (1, 1, 1)])
@pytest.mark.parametrize("sampler", [normal_singular_values, normal_entries])
def test_the_secular_equation_gives_the_proven_optimum(shape, sampler):
    problem = draw(shape, sampler)
    W = run_baseline(secular, problem, -math.inf).W
    assert_feasible(W)
    assert is_global(problem, W)


@pytest.mark.parametrize(
    ("eigenvalues", "b", "minimum"),
    [
        ([0, 2], [0, 1], -0.5),  # no root: z = (±√3/2, 1/2)
        ([0, 2], [0, 2], -2),  # the root is on the pole
        ([0, 2], [0, 3], -4),
        ([1, 2], [0, 0], 1),
        ([0, 0], [0, 0], 0),
    ],
)
def test_the_secular_equation_without_a_part_along_the_lowest_eigenvector(eigenvalues, b, minimum):
    eigenvalues, b = np.array(eigenvalues, float), np.array(b, float)
    z = unit_minimiser(eigenvalues, b)
    assert z @ z == pytest.approx(1)
    assert z @ (eigenvalues * z - 2 * b) == pytest.approx(minimum, abs=1e-12)


def test_both_routes_to_a_column_of_sp_agree():
    generator = np.random.default_rng(0)
    eigenvalues, b = np.sort(generator.random(9)), generator.standard_normal(9)
    others = project(generator.standard_normal((9, 3)))
    np.testing.assert_allclose(
        projection.column_by_elimination(eigenvalues, b, others),
        projection.column_by_eigenvalues(np.diag(eigenvalues), b, others),
        atol=1e-10,
    )
    assert projection.column_by_elimination(eigenvalues, 1e-3 * b, others) is None


@pytest.mark.parametrize(("m", "k"), [(1, 1), (2, 1), (6, 2), (7, 5), (4, 4)])
def test_a_sweep_visits_each_pair_once_in_disjoint_rounds(m, k):
    for rounds, expected in [
        (rotations.pairs_within(m), combinations(range(m), 2)),
        (rotations.pairs_across(k, m), ((i, j) for i in range(k) for j in range(k, m))),
    ]:
        rounds = list(rounds)
        assert all(len(np.unique(pairs)) == pairs.size for pairs in rounds)
        assert sorted(tuple(sorted(pair)) for pairs in rounds for pair in pairs) == list(expected)


class Countdown:
    """A deadline that counts questions instead of seconds."""

    def __init__(self, left):
        self.left, self.reached = left, False

    def allows(self, factorisation=None):
        self.left -= 1
        self.reached = self.left < 0
        return not self.reached


@pytest.mark.parametrize("name", ["RSR", "LSR", "SP"])
def test_the_cap_interrupts_a_sweep_and_keeps_its_progress(name):
    problem = draw((20, 20, 5))
    method, arrays = BASELINES[name], (problem.A, problem.B, problem.start)
    whole = next(method(*arrays, Countdown(math.inf)))
    (part,) = method(*arrays, Countdown(3))
    assert_feasible(part)
    assert problem.objective(whole) < problem.objective(part) < problem.objective(problem.start)


@pytest.mark.parametrize("method", [BASELINES["LSR"], BASELINES["SP"], BASELINES["EB"], secular])
def test_a_factorisation_that_would_overrun_the_cap_is_not_started(method, monkeypatch):
    monkeypatch.setattr(deadline, "expected_seconds", lambda m: {"svd": 2e6, "eigh": 2e6})
    problem = draw((6, 6, 1))
    run = run_baseline(method, problem, 1e-3, cap=1e6)
    assert (run.finished, run.iterations) == (False, 0)
    assert run.objective == problem.objective(problem.start)


@pytest.mark.parametrize(("n", "m"), [(300, 200), (200, 300)])
def test_the_data_has_normal_singular_values(n, m):
    E = normal_singular_values(n, m, np.random.default_rng(0))
    assert E.shape == (n, m)
    quartiles = np.quantile(np.linalg.svd(E, compute_uv=False), [0.25, 0.5, 0.75])
    np.testing.assert_allclose(quartiles, [0.319, 0.674, 1.150], atol=0.15)


def test_the_counterexample_traps_gpi_but_not_the_default():
    example = experiments.counterexample()
    # The basin of (−1, 0) lies between the two maxima, at cos θ = −1/4.
    np.testing.assert_array_equal(example.trapped, np.cos(example.angles) < -0.25)
    np.testing.assert_allclose(example.histories[example.trapped, -1], 1, atol=1e-6)
    np.testing.assert_allclose(example.default, -1, atol=1e-9)


@pytest.fixture(scope="module")
def measured():
    def once(contenders, rounds, turn):
        return {name: seconds(call) for name, call in contenders.items()}

    shapes, vectors = ((10, 10, 2),), ((10, 10, 1),)
    tiny = Settings(shapes, shapes, shapes, shapes, shapes, vectors, vectors, math.inf, turn=0)
    with pytest.MonkeyPatch.context() as patch:
        # The real race pauses before each contender.
        patch.setattr(experiments, "race", once)
        return measure(tiny)


def timing(gpi_seconds, rival_seconds, rival_finished):
    runs = {"EB": Run(None, 7.0, 1, rival_finished, None), "GPI": Run(None, 5.0, 1, True, None)}
    return experiments.Timing((9, 9, 2), runs, {"EB": rival_seconds, "GPI": gpi_seconds}, 0.0, 4.0)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([timing(1, 2, True)], "holds"),
        ([timing(2, 1, True)], "fails"),
        ([timing(1, 0, False)], "holds"),
        ([timing(5, 0, False)], "undecided"),
        (
            [timing(1, 2, True), timing(2, 1, True), timing(5, 4, False)],
            "holds on 1 of 2; 1 undecided",
        ),
    ],
)
def test_a_verdict_follows_the_times(measured, rows, expected):
    judged = claims.judge(replace(measured, general=rows))
    assert [claim.verdict for claim in judged if "general E" in claim.statement] == [expected]


def test_a_capped_cell_shows_the_objective_reached(measured):
    text = tables.markdown(replace(measured, general=[timing(1, 4, False)]))
    assert "| capped<br>7.000 | 1 s<br>5.000 |" in text


def test_the_command_writes_tables_and_plots(measured, monkeypatch, tmp_path):
    asked = []
    monkeypatch.setattr(command, "measure", lambda size, progress: asked.append(size) or measured)
    command.main(["--quick", "--cap", "3", "--output", str(tmp_path / "new")])
    assert asked == [replace(command.QUICK, cap=3)]
    text = (tmp_path / "new" / "tables.md").read_text(encoding="utf-8")
    assert "| GPI never raises the objective | holds |" in text
    assert "| GPI converges to the global minimum (conjecture) | fails |" in text
    assert "| RSR | LSR | SP | EB | LR | GPI | Default |" in text
    assert len(list((tmp_path / "new").glob("paper-*.png"))) == 5


@pytest.mark.parametrize("arguments", [["--cap", "0"], ["--cap", "nan"], ["--output", __file__]])
def test_the_command_names_a_bad_option(arguments, capsys):
    with pytest.raises(SystemExit):
        command.main(arguments)
    assert f"{arguments[0]} must be" in capsys.readouterr().err
