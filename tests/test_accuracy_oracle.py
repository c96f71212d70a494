"""The sweep's oracle, beside Newton's method and finite differences in mpmath."""

import ast
from fractions import Fraction
from pathlib import Path

import mpmath
import numpy as np
import pytest

from benchmarks.accuracy import newton, oracle
from benchmarks.accuracy.double_double import DD, adjoint, norm
from benchmarks.accuracy.oracle import Loss, Model, Oracle

# A difference over this step, with these digits, keeps 30 of them at a condition of 1e24.
DIGITS, STEP = 120, mpmath.mpf(10) ** -60
# The oracle must be far more exact than the 1e-6 that it judges.
ACCURACY = 1e-10


def in_mpmath(X):
    return np.frompyfunc(mpmath.mpmathify, 1, 1)(X)


def real_inner(X, Y):
    return (X.conj() * Y).sum().real


def evaluated(model, inputs, Z):
    """Half the objective's gradient, and the outputs, straight from their definitions."""
    s = mpmath.sqrt(real_inner(Z, Z) / min(Z.shape))
    outputs = {"W": Z / s, "scale": np.array([[s]])}
    if "X" in inputs:
        weights, E = inputs["weights"], inputs["X"] @ Z - inputs["Y"]
        outputs["bias"] = -(weights.T @ E) / weights.sum() * int(model.centred)
        E = E + outputs["bias"]
        G, value = adjoint(inputs["X"]) @ (weights * E), real_inner(E, weights * E)
    else:
        G = (inputs["A"] + adjoint(inputs["A"])) @ Z / 2 - inputs["B"]
        value = real_inner(Z, G - inputs["B"])
    return G, outputs | {"objective": np.array([[value]])}


def solved(model, inputs, Z):
    """The outputs at the root of the KKT equations next to Z, for one item in mpmath."""
    is_complex, is_wide, k = np.iscomplexobj(Z), Z.shape[0] < Z.shape[1], min(Z.shape)
    m, C = max(Z.shape), inputs.get("C", np.zeros((max(Z.shape), 0)))

    def flat(*blocks):
        entries = np.vstack(blocks).ravel()
        return [x.real for x in entries] + [x.imag for x in entries] * is_complex

    def blocks(x):
        x = np.array(list(x)).reshape(1 + is_complex, -1, k)
        return np.split(x[0] + 1j * x[1] if is_complex else x[0], [m, m + k])

    def upright(X):
        return adjoint(X) if is_wide else X

    def equations(*x):
        V, L, force = blocks(x)
        gram, G = adjoint(V) @ V, upright(evaluated(model, inputs, upright(V))[0])
        square = (gram.trace() / k - L.trace()).real if model.scale else 1
        # The Hermitian and the skew part of the second block vanish separately.
        second = gram - np.eye(k) * square + L - adjoint(L)
        return flat(G - V @ L - C @ force, second, adjoint(C) @ V)

    V, G = in_mpmath(upright(Z)), upright(evaluated(model, inputs, in_mpmath(Z))[0])
    L = adjoint(V) @ G / (real_inner(V, V) / k)
    x = mpmath.matrix(flat(V, L, np.zeros((C.shape[1], k))))
    for _ in range(12):
        step = mpmath.lu_solve(mpmath.mp.jacobian(equations, x), equations(*x))
        x -= step
        if mpmath.norm(step) < STEP * mpmath.norm(x):
            return evaluated(model, inputs, upright(blocks(x)[0]))[1]
    raise AssertionError("the reference has not converged")


def problem(kind, m, k, columns, targets, is_complex=False, seed=0):
    """One item, with a start for the oracle. The first of the columns is scaled."""
    random = np.random.default_rng(seed)

    def normal(*shape):
        real, imaginary = random.normal(size=(2, 1, *shape))
        return real + 1j * imaginary if is_complex else real

    X, Y = normal(7, m), targets * normal(7, k)
    X[..., 0] *= columns
    U, _, Vh = np.linalg.svd(normal(m, k), full_matrices=False)
    X = X @ np.linalg.qr(normal(m, m))[0] if kind == "turned" else X
    Y = Y + X @ U @ Vh if kind == "planted" else Y
    inputs = {"X": X, "Y": Y, "weights": 10 ** random.uniform(-2, 2, (1, 7, 1))}
    if kind in ("quadratic", "constrained"):
        inputs = {"A": adjoint(X) @ X, "B": adjoint(X) @ Y}
        inputs |= {"C": normal(m, 1)} if kind == "constrained" else {}
    return inputs, U @ Vh, normal


@pytest.mark.parametrize(
    ("model", "output", "arguments"),
    [
        (Model(), "W", ("quadratic", 3, 2, 1, 1e-8)),
        (Model(), "W", ("quadratic", 3, 2, 1e8, 1, True)),
        (Model(), "W", ("constrained", 4, 2, 1e4, 1e-3)),
        (Model(), "objective", ("constrained", 3, 1, 1e4, 1, True)),
        (Model(centred=True), "W", ("turned", 3, 2, 1e8, 1)),
        (Model(centred=True), "bias", ("planted", 3, 2, 1e8, 1e-3)),
        (Model(centred=True, scale=True), "scale", ("planted", 3, 2, 1e6, 1e-2)),
        (Model(centred=True, scale=True), "W", ("rows", 2, 3, 1e8, 1)),
        (Model(), "W", ("rows", 2, 2, 1e8, 1e-4, True)),
        (Model(centred=True), "objective", ("rows", 3, 1, 1e-8, 1e-8)),
    ],
)
def test_answers_and_gradients_agree_with_mpmath(model, output, arguments):
    inputs, start, normal = problem(*arguments)
    ours = Oracle(model, inputs)
    at = ours.minimum(start)
    assert at.reached.all()
    G = normal(*{"W": start.shape[1:], "bias": (1, start.shape[2])}.get(output, (1, 1)))
    G = G if output in ("W", "bias") else G.real
    found, Z = ours.answers(at, Loss(output, G)), (at.W * at.scale).hi[0]
    with mpmath.workdps(DIGITS):
        given = {name: in_mpmath(X[0]) for name, X in inputs.items()}
        exact = solved(model, given, Z)
        for name in found.keys() & exact.keys():
            error = (exact[name] - found[name]).astype(complex)
            assert norm(error) <= ACCURACY * norm(found[name]), name
        for name, X in inputs.items():
            D = normal(*X.shape[1:])[0]
            D = D.real if name == "weights" else D
            moved = solved(model, given | {name: given[name] + in_mpmath(D) * STEP}, Z)
            slope = real_inner(G[0], moved[output] - exact[output]) / STEP
            gradient = found[f"d{name}"]
            assert abs(slope - real_inner(gradient, D)) <= ACCURACY * norm(gradient)[0], name


@pytest.mark.parametrize("length", [3, 1000])
def test_products_keep_thirty_digits_of_their_terms(length):
    random = np.random.default_rng(0)
    X, Y = (DD(random.normal(size=(1, length, 1))) / 3 for _ in range(2))

    def exactly(Z):
        return [Fraction(a) + Fraction(b) for a, b in zip(Z.hi.flat, Z.lo.flat, strict=True)]

    terms = [x * y for x, y in zip(exactly(X), exactly(Y), strict=True)]
    assert abs(exactly(X.H @ Y)[0] - sum(terms)) < 1e-31 * sum(map(abs, terms))
    assert all(abs(a / b - 1) < 1e-31 for a, b in zip(exactly(X * Y), terms, strict=True))


def test_a_saddle_is_left_for_a_minimum():
    ours = Oracle(Model(), {"A": np.diag([0.0, 1, 2])[None], "B": np.zeros((1, 3, 1))})
    at = ours.minimum(np.eye(3)[None, :, 1:2])
    assert at.reached.all() and abs(at.W.hi[0, 0, 0]) == 1


def test_it_knows_when_it_has_not_converged(monkeypatch):
    inputs, start, _ = problem("quadratic", 4, 2, 1e4, 1e-3)
    monkeypatch.setattr(newton, "_MOST_STEPS", 8)
    assert not Oracle(Model(), inputs).minimum(start).reached.any()


def test_a_local_minimum_is_refuted_without_help():
    inputs = {"X": np.diag([1.0, 3])[None], "Y": np.full((1, 2, 1), 0.5)}
    ours = Oracle(Model(), inputs)
    at = ours.minimum(np.array([[[-1.0], [0]]]))
    assert ours.excess(at.W, ours.lowest(at, list)) == pytest.approx(2.1998 - 0.2354, abs=1e-4)


@pytest.mark.parametrize("scale", [False, True])
def test_conjugate_gradients_agree_with_the_dense_solve(scale, monkeypatch):
    inputs, start, normal = problem("planted", 5, 3, 3, 0.1)
    model, loss = Model(centred=True, scale=scale), Loss("W", normal(5, 3))

    def answers():
        ours = Oracle(model, inputs)
        at = ours.minimum(start)
        assert at.reached.all()
        return ours.answers(at, loss)

    dense = answers()
    monkeypatch.setattr(newton, "MOST_UNKNOWNS", 0)
    for name, X in answers().items():
        assert norm(X - dense[name]) <= ACCURACY * norm(X), name


def test_without_b_the_gradient_is_that_of_the_eigenspace():
    inputs, start, normal = problem("quadratic", 4, 2, 10, 0)
    Q, ours = normal(4, 2), Oracle(Model(null=2), inputs)
    found = ours.answers(ours.minimum(start), Loss("W", np.zeros((1, 4, 2)), Q))
    values, U = np.linalg.eigh(inputs["A"][0])
    low, high = U[:, :2], U[:, 2:]
    exact = -high @ (high.T @ Q[0] @ Q[0].T @ low / (values[2:, None] - values[:2])) @ low.T
    np.testing.assert_allclose(found["dA"][0], (exact + exact.T) / 2, atol=1e-12)


def test_with_few_rows_a_loss_of_the_exact_fit_has_the_gradient_of_y():
    inputs, start, normal = problem("rows", 12, 2, 100, 0.1)
    X, G, ours = inputs["X"], normal(7, 2), Oracle(Model(is_underdetermined=True), inputs)
    at = ours.minimum(start)
    found = ours.answers(at, Loss("W", adjoint(X) @ G))
    assert at.reached.all() and norm(X @ found["W"] - inputs["Y"]) < 1e-12
    assert norm(found["dY"] - G) <= ACCURACY * norm(G)
    assert norm(found["dX"] + G @ adjoint(found["W"])) <= ACCURACY * norm(G)


@pytest.mark.parametrize("name", ["oracle", "newton", "double_double"])
def test_the_oracle_shares_no_code_with_the_package(name):
    source = Path(oracle.__file__).with_name(f"{name}.py").read_text("utf-8")
    imports = (n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Import | ast.ImportFrom))
    assert not any("torch" in ast.unparse(node) for node in imports)
