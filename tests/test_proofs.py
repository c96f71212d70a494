"""The two stronger tests: the steps of docs/proofs.md, and what the calls make of them."""

import math
import signal
from fractions import Fraction

import pytest
import torch

import torchstiefel as ts
from benchmarks import false_proofs
from tests.problems import C128, F64, close, gaussian, normal, objective, orthonormal
from torchstiefel._backends.progress import Progress
from torchstiefel._linalg.algebra import hermitian, inner, norm
from torchstiefel._linalg.lbfgs import LBFGS
from torchstiefel._linalg.stack import Stack
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._operators import Dense
from torchstiefel._proofs import by_determinants as determinants
from torchstiefel._proofs import by_squares as squares
from torchstiefel._proofs import stronger
from torchstiefel._proofs.symmetry import has_mirror


def q(A, multiplier, D):
    return inner(D, A @ D - D @ multiplier)


def eye(size):
    return torch.eye(size, dtype=F64)


def trace(X):
    return X.diagonal(dim1=-2, dim2=-1).sum(-1)


@pytest.mark.parametrize(("k", "p"), [(2, 1), (3, 2), (2, 4), (4, 3)])
def test_q_is_above_its_bound_by_determinants_and_comes_close(k, p):
    """The solver itself looks for the V at which the inequality is nearest to failing."""
    count, W = 400, eye(k + p)[:, :k]
    root, F = normal(count, k, k), normal(count, p, k) * torch.rand(count, 1, 1)
    above, width = torch.rand(count, p, 1, dtype=F64), 2 * torch.rand(count, 1, 1, dtype=F64)
    multiplier, S = hermitian(normal(count, k, k)), root @ root.mT + F.mT @ F / (4 * width)
    s, T, basis = determinants.lower_bound(S, F, above, -multiplier, width)
    assert (s > 0).all()
    rows = [[multiplier + S, F.mT], [F, above[..., 0].diag_embed()]]
    A = torch.cat([torch.cat(row, 2) for row in rows], 1)
    # q − tr(TΔ) is the rise from W of the problem with WTWᵀ added to A.
    raised, B = A + W @ basis @ T @ basis.mT @ W.T, A @ W - W @ multiplier
    found = ts.solve_qpsm(raised, B.expand(4, *B.shape), init=normal(4, *B.shape), restarts=0)
    assert (found.objective - objective(raised, B, W)).min() > -1e-8
    lifted = raised + 0.05 * T.abs().amax((1, 2), keepdim=True) * W @ W.T
    assert (ts.solve_qpsm(lifted, B).objective - objective(lifted, B, W)).min() < -1e-3


def test_the_closed_form_is_the_integral_of_the_bound_on_log_determinants():
    k, p = 3, 2
    F0, e, d = normal(p, k), torch.tensor([[0.0], [0.7]], dtype=F64), 0.4
    S0, margin = F0.T @ F0 + eye(k), hermitian(normal(k, k))
    s, T, basis = (X[0] for X in determinants.lower_bound(S0[None], F0[None], e, margin, d))
    F, S = F0 * d / (e + d) @ basis, s.diag()
    close(basis @ S @ basis.T, S0 - F0.T @ (F0 * e / (e + d) ** 2))
    (X, U), (Y, Z) = (row.split(k, 1) for row in orthonormal(k + p, k + p).split(k))
    angles = (torch.arange(4000, dtype=F64) + 0.5) * math.pi / 8000
    t = angles.tan()[:, None, None]
    omega, B, rest = (t**2 * eye(k) + S @ S).inverse(), torch.cat([S, F]), torch.cat([U, Z])
    J, gamma = Z - F @ S @ omega @ U, trace(omega @ F.T @ F)
    bound = trace(J.mT @ J) - p + (1 + gamma) * trace(t**2 * omega @ U @ U.T)
    G, schur = eye(k + p) + B @ B.T / t**2, eye(p) + F @ omega @ F.T
    exact = schur.logdet() + (rest.T @ G.inverse() @ rest).logdet()
    assert (exact <= bound + 1e-9).all()
    integrals = [(part / angles.cos() ** 2).mean() / 2 for part in (exact, bound)]
    close(integrals[0], torch.linalg.svdvals(torch.cat([X, Y]).T @ B).sum() - s.sum(), 1e-5)
    lost = basis.T @ margin @ basis - T
    close(2 * integrals[1], trace((lost - S) @ U @ U.T) + 2 * trace(F @ X @ Y.T), 1e-5)


def test_the_closed_form_passes_exactly_where_s_and_t_are_definite():
    count, m, k, rounding = 600, 5, 2, 3.0
    A, (W, N) = hermitian(normal(count, m, m)), orthonormal(count, m, m).split([k, m - k], -1)
    multiplier = hermitian(normal(count, k, k)) / 2 - 2 * eye(k)
    a, basis = torch.linalg.eigh(N.mT @ A @ N)
    F, nu = (N @ basis).mT @ A @ W, a[:, :1, None]
    S, e, margin = W.mT @ A @ W - multiplier, a[..., None] - nu, nu * eye(k) - multiplier
    room, expected = torch.linalg.eigvalsh(margin)[:, :1, None], torch.tensor(False)
    for width in determinants._WIDTHS:
        s, T, _ = determinants.lower_bound(S, F, e, margin, width * room.abs() + rounding)
        expected = expected | (s[:, 0] > 0) & (torch.linalg.eigvalsh(T)[:, 0] > 0)
    assert 0.1 < expected.float().mean() < 0.8
    assert torch.equal(determinants.holds(A, W, multiplier, 0 * nu + rounding), expected)


def form_of(count, m, k, is_tied=False):
    A, W = hermitian(normal(count, m, m)), orthonormal(count, m, k)
    multiplier = hermitian(normal(count, k, k))
    if is_tied:
        shared = torch.linalg.eigvalsh(A)[:, :1] - torch.linalg.eigvalsh(multiplier)[:, -1:]
        multiplier = multiplier + shared[..., None] * eye(k)
    return squares.Form.of(A, W, multiplier, torch.full((count, 1, 1), 1e-10, dtype=F64))


@pytest.mark.parametrize(("m", "k", "is_tied"), [(5, 3, False), (5, 3, True), (9, 2, False)])
def test_the_matrix_is_q_less_the_squares_and_its_gradient_is_right(m, k, is_tied):
    form = form_of(3, m, k, is_tied)
    assert form.columns.any() == is_tied
    m, W = form.W.shape[-2], form.W
    x, V = normal(3, 1, 2 * k * (m + k)).requires_grad_(), orthonormal(3, 1, m, k)
    (M, pull_back), (U, Psi), D = form.matrix(x), form.multipliers(x), V - W
    E = D @ U + U.mT @ D.mT + V @ Psi @ V.mT - W @ Psi @ W.mT
    d = (D / form.weights).reshape(3, -1, 1)
    close(d.mT @ M @ d, (q(form.A, form.multiplier, D) - inner(E, E).sum(1, True) / 2)[:, 0])
    close(M, M.mT)
    G = hermitian(normal(*M.shape))
    close(pull_back(G), torch.autograd.grad(M, x, G)[0])


def test_the_form_cuts_the_spread_of_the_multiplier_and_keeps_the_curvature():
    W, multiplier = orthonormal(40, 5, 3), 3 * hermitian(normal(40, 3, 3))
    A = hermitian(normal(40, 5, 5)) + W @ multiplier @ W.mT
    form = squares.Form.of(A, W, multiplier, torch.zeros(40, 1, 1, dtype=F64))
    values, size = torch.linalg.eigvalsh(multiplier), norm(W.mT @ A @ W - multiplier) / 3**0.5
    top = values[:, -1:, None]
    cut = ((values[..., None] - top) / size).clamp(min=-3)
    assert (cut == -3).any()
    close(form.multiplier[:, 0], cut * eye(3))
    C = (A - top * eye(5) + W @ (top * eye(3) - multiplier) @ W.mT) / size
    kept = form.A - form.W @ form.multiplier @ form.W.mT
    close(kept[:, 0], torch.linalg.eigvalsh(C).diag_embed())


@pytest.mark.parametrize("share", [0.99, 1.01])
def test_the_search_wants_an_eigenvalue_above_the_rounding_of_m(share, monkeypatch):
    def matrix(_, x):
        least = share * 8 * 2.0**-52 * 6**0.5 * (10 + inner(x, x).item())
        return torch.tensor([[least, 1, 1, 1, 1, 10]], dtype=F64).diag_embed(), lambda _: 0 * x

    monkeypatch.setattr(squares.Form, "matrix", matrix)
    monkeypatch.setattr(squares, "_MOST_STEPS", 20)
    data = hermitian(normal(1, 3, 3)), orthonormal(1, 3, 2), eye(2)[None], 0 * normal(1, 1, 1)
    assert squares.holds(*data, Progress().advance).item() == (share > 1)


def test_merged_rows_only_lower_a_and_are_out_of_reach_of_the_squares():
    m, k = 11, 2
    A, W = hermitian(normal(50, m, m)), orthonormal(50, m, k)
    small, kept = squares.merged(A, W, A)
    close(kept.mT @ kept, eye(k).expand(50, k, k))
    weakest = torch.linalg.eigh(A).eigenvectors[..., : k + 2]
    Q = torch.linalg.qr(torch.cat([W, weakest], -1), mode="complete").Q
    lowered = small[:, -1:, -1:] * eye(m)
    lowered[:, :7, :7] = small
    least = torch.linalg.eigvalsh(Q.mT @ A @ Q - lowered)[:, 0]
    close(least, 0 * least)  # semidefinite, and no lower than it must be
    form = form_of(5, m, k)
    assert (torch.linalg.matrix_rank(form.rows, atol=1e-9) == 6).all()
    outside = eye(7) - form.rows
    close(outside @ form.W, 0 * form.W)
    close(outside @ form.A, form.A @ outside)


def scaled(A, B):
    problem = ScaledProblem.of(Dense(Stack(A)), B, F64)
    return problem, problem.times(eye(A.shape[-1]).expand_as(A))


@pytest.mark.parametrize("last", [determinants, squares])
@pytest.mark.parametrize("case", ["plain", "mirror", "dwarfed mirror"])
def test_the_shift_and_the_gap_are_those_derived(case, last, monkeypatch):
    """ρ and θ are magnified, so that each term shows. The last item is too far from stationary."""
    m, k, seen = 5, 2, []
    A, B = gaussian(4, m, k)
    if case != "plain":
        B[..., 1] = B[..., 0]
    if case == "dwarfed mirror":
        sizes = torch.tensor([[1], [1], [1], [1e-10], [1e-10]], dtype=F64)
        A = A * sizes * sizes.T
    W = ts.project(ts.solve_qpsm(A, B).W + normal(4, m, k) * torch.tensor([[[1e-6]]] * 3 + [[[1]]]))
    given, (problem, A) = ts.project(W + 1e-3 * normal(4, m, k)), scaled(A, B)

    def holds(_, W, multiplier, *rest):
        seen.append(multiplier)
        is_last = len(rest) == 2 if last is squares else len(seen) == 1 + (case == "mirror")
        return torch.full((len(W),), is_last)

    for owner, name, value in (
        (determinants, "holds", holds), (squares, "holds", holds),
        (stronger, "ROUNDING", 1e-6 * 2**52), (stronger, "TIE", 1e-4),
    ):  # fmt: skip
        monkeypatch.setattr(owner, name, value)
    gap = stronger._at_minimum(problem, W, given, True, Progress())[0]
    B, multiplier = problem.B, hermitian(W.mT @ (A @ W - problem.B))
    residual, rho = norm(A @ W - B - W @ multiplier), 1e-6 * sum(map(norm, (A, multiplier, B)))
    theta = 1e-4 * norm(B) * (case == "mirror")
    shift = 4 * residual + rho + m**0.5 * rho - theta
    rise = (objective(A, B, given) - objective(A, B, W)).clamp(min=0)[:, None, None]
    close(seen[-1][:3], (multiplier + shift * eye(k))[:3], 1e-12)
    close(gap[:3], (rise + residual + 4 * k**0.5 * rho + 4 * k * theta)[:3], 1e-12)
    assert gap[3].isinf()


@pytest.mark.parametrize("tilt", [0, 1e-11])
def test_a_mirror_is_found_only_where_it_is_exact(tilt):
    A, B = gaussian(20, 5, 3)
    u, v = torch.linalg.eigh(A).eigenvectors[..., 2:3], orthonormal(20, 3, 1)
    for part in (u @ u.mT @ B, B @ v @ v.mT):
        assert (has_mirror(*scaled(A, B - (1 - tilt) * part)) == (tilt == 0)).all()


def test_lbfgs_finds_the_minimum_of_each_quadratic():
    A, b = gaussian(4, 10, 1)
    state = LBFGS.at(0 * b.mT)
    for _ in range(80):
        x = state.trial()
        state = state.updated(x, (x @ A / 2 - b.mT) @ x.mT, x @ A - b.mT)
    close(state.x.mT, torch.linalg.solve(A, b), 1e-6)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(
    ("m", "k", "closed", "thorough"), [(8, 3, 0.87, 0.98), (6, 5, 0.98, 0.98), (12, 2, 0.85, 0.98)]
)
def test_the_share_that_is_proven(engine, dtype, m, k, closed, thorough):
    A, B = (X.to(engine, dtype) for X in gaussian(150, m, k))
    result = ts.solve_qpsm(A, B, certify=True)
    assert result.certificate.is_global.float().mean() >= closed
    is_global, gap = ts.certify(A, B, result.W, thorough=True)
    assert is_global.float().mean() >= thorough and gap[is_global].max() < 1e-3
    assert (is_global >= result.certificate.is_global).all()


@pytest.mark.parametrize("rows", [7, 6, 4], ids=["a null vector", "a null plane", "wide"])
def test_minima_that_tie_with_others_are_proven(rows):
    fit = ts.procrustes(normal(60, rows, 8), normal(60, rows, 5), certify="thorough")
    assert fit.certificate.is_global.float().mean() >= 0.95


@pytest.mark.parametrize("ridge", [0, 0.5, -7])
def test_a_multiple_of_the_identity_does_not_hide_a_tie(ridge):
    X, Y = normal(60, 30, 5), normal(60, 30, 4)
    X[..., 0] = X[..., 1]
    result = ts.solve_qpsm(X.mT @ X + ridge * torch.eye(5), X.mT @ Y, certify=True)
    assert result.certificate.is_global.float().mean() >= 0.95


@pytest.mark.parametrize("family", false_proofs.FAMILIES)
def test_no_worse_minimum_is_proven(family, monkeypatch):
    monkeypatch.setattr(squares, "_MOST_STEPS", 60)
    for m, k in ((4, 3), (5, 3), (8, 2)):
        A, B, W, excess = false_proofs.worse_minima(*family(100, m, k), 6)
        assert len(excess) or m == 8 or family is false_proofs.low_rank
        for part, thorough in ((slice(None), False), (slice(8), True)):
            is_global, gap = ts.certify(A[part], B[part], W[part], thorough=thorough)
            assert not is_global.any() and (gap >= excess[part]).all()


@pytest.mark.parametrize("tilt", [1e-5, 1e-10])
def test_a_near_tie_is_told_apart(tilt, monkeypatch):
    A, B = gaussian(30, 5, 3)
    u = torch.linalg.eigh(A).eigenvectors[..., :1]
    B = B - u @ u.mT @ B
    W = ts.solve_qpsm(A, B).W
    A, B, u, W = (X[(u.mT @ W).norm(dim=(1, 2)) > 0.3] for X in (A, B, u, W))
    B = B + tilt * torch.linalg.matrix_norm(B, keepdim=True) * u @ u.mT @ W
    mirrored = W - 2 * u @ u.mT @ W
    best, worse = (ts.solve_qpsm(A, B, init=V, restarts=0).W for V in (W, mirrored))
    assert not ts.certify(A, B, worse, thorough=True).is_global.any()
    both = ts.certify(A, B, best, thorough=True).is_global.sum()
    monkeypatch.setattr(stronger, "applies_to", lambda _: False)
    assert both > ts.certify(A, B, best).is_global.sum()


def test_a_point_beside_the_minimum_gets_its_true_excess():
    A, B = gaussian(40, 6, 5)
    best = ts.solve_qpsm(A, B)
    W = ts.project(best.W + 3e-3 * normal(40, 6, 5))
    (is_global, gap), excess = ts.certify(A, B, W), objective(A, B, W) - best.objective
    assert not is_global.any() and (gap >= excess).all() and (gap / excess).median() < 1.01


def test_a_proof_ends_at_the_stated_tolerance():
    A, B = gaussian(60, 6, 5)
    best = ts.solve_qpsm(A, B, certify=True)
    is_known, multiplier = best.certificate.is_global, best.W.mT @ (A @ best.W - B)
    centred = multiplier - trace(multiplier)[:, None, None] / 5 * eye(5)
    W = ts.project(best.W + normal(60, 6, 5) * torch.logspace(-4, -2.8, 60)[:, None, None])
    share = (objective(A, B, W) - best.objective) / (5e-6 * (norm(centred) + norm(B)).view(-1))
    is_global, above = ts.certify(A, B, W).is_global, share > 1.5
    assert is_global[is_known & (share < 0.99)].all()
    assert above.sum() > 3 and not is_global[above].any()


def test_the_gap_covers_a_w_that_is_not_quite_feasible():
    A, B = gaussian(20, 6, 5)
    best = ts.solve_qpsm(A, B)
    W = best.W * (1 + 1e-9)
    (is_global, gap), excess = ts.certify(A, B, W), objective(A, B, W) - best.objective
    assert is_global.sum() > 15 and (excess > 1e-9).sum() > 5 and (gap >= excess).all()


def test_every_real_dense_call_has_the_stronger_tests():
    X, Y, C = normal(30, 14, 7), normal(30, 14, 5), normal(30, 7, 1)
    A, B = X.mT @ X, X.mT @ Y
    calls = [
        lambda level: ts.olsr(X[..., :6], Y, certify=level),
        lambda level: ts.olsr(X[..., :6], Y, scale=True, certify=level),
        lambda level: ts.solve_qpsm(A, B, orthogonal_to=C, certify=level),
    ]
    for call in calls:
        assert call(True).certificate.is_global.float().mean() >= 0.9
    mapped = torch.vmap(lambda *data: ts.olsr(*data, certify="thorough"))(X, Y[..., :4])
    plain = [ts.olsr(X, Y[..., :4], certify=level).certificate for level in (True, "thorough")]
    assert plain[0].is_global.sum() < plain[1].is_global.sum()
    assert torch.equal(mapped.certificate.is_global, plain[1].is_global)


def test_other_input_keeps_the_first_test():
    A, B = gaussian(20, 6, 5, dtype=C128)
    first, thorough = (ts.solve_qpsm(A, B, certify=c).certificate for c in (True, "thorough"))
    assert torch.equal(first.gap, thorough.gap) and not first.is_global.all()


def test_the_search_bounds_its_work_and_shows_progress(capsys):
    work = [squares.steps_allowed(2 * k, k) * squares.order(2 * k, k) ** 3 for k in range(2, 60)]
    assert max(work) <= 200 * 320**3 and work[-1] == 0 and squares.order(5000, 3) == 27
    A, B, W, _ = false_proofs.worse_minima(*gaussian(30, 4, 2), 8)
    ts.solve_qpsm(A[:1], B[:1], init=W[:1], restarts=0, certify="thorough", progress=True)
    assert 200 <= int(capsys.readouterr().err.split("items, ")[-1].split()[0]) < 220
    with pytest.raises(TypeError, match="thorough must be"):
        ts.certify(A, B, W, thorough="yes")


def test_an_interrupt_stops_the_search_within_a_step(monkeypatch):
    A, B, W, _ = false_proofs.worse_minima(*gaussian(30, 4, 2), 8)
    steps, trial = [], LBFGS.trial

    def interrupted(state):
        steps.append(state)
        signal.raise_signal(signal.SIGINT)
        return trial(state)

    monkeypatch.setattr(LBFGS, "trial", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ts.certify(A, B, W, thorough=True)
    assert len(steps) == 1


@pytest.mark.parametrize("along_c", [True, False])
def test_the_rounding_of_a_complement_proves_nothing(along_c):
    """The entries are multiples of 2⁻⁸, so that adding the huge term to A is exact."""
    A, B = (X.mul(32).round() / 256 for X in gaussian(150, 6, 3))
    C = torch.tensor([[1.0], [1], [0], [-1], [1], [0]], dtype=F64)
    N = torch.linalg.qr(C, mode="complete").Q[:, 1:]
    u = N @ torch.linalg.eigh(N.T @ A @ N).eigenvectors[..., :1]
    B = B - (1 - 1e-4) * u @ u.mT @ B
    best = ts.solve_qpsm(A, B, orthogonal_to=C)
    other = ts.solve_qpsm(A, B, orthogonal_to=C, init=best.W - 2 * u @ u.mT @ best.W, restarts=0)
    excess, huge = other.objective - best.objective, 2.0**40 * (C @ C.T if along_c else eye(6))
    is_global, gap = ts.certify(A + huge, B, other.W, orthogonal_to=C)
    is_worse = excess > 1e-8
    assert is_worse.sum() > 50 and not is_global[is_worse].any() and (gap >= excess).all()
    is_global, gap = ts.certify(A + huge / 2**20, B, best.W, orthogonal_to=C)
    delta = 8 * 2.0**-52 * huge.norm(dim=0).max() / 2**20
    assert is_global.sum() > 20 and gap.min() > 0.99 * 4 * 3 * delta


def test_the_rounding_of_b_along_the_excluded_vectors_proves_nothing():
    A, B = (X / 8 for X in gaussian(300, 6, 3))
    C = torch.tensor([[1.0], [1], [0], [-1], [1], [0]], dtype=F64)
    N = torch.linalg.qr(C, mode="complete").Q[:, 1:]
    u = N @ torch.linalg.eigh(N.T @ A @ N).eigenvectors[..., :1]
    huge = 2.0**30 * C
    B = B - (1 - 1e-7) * u @ u.mT @ B + 4 * huge - 4 * huge  # so that adding `huge` is exact
    one = ts.solve_qpsm(A, B, orthogonal_to=C)
    other = ts.solve_qpsm(A, B, orthogonal_to=C, init=one.W - 2 * u @ u.mT @ one.W, restarts=0)
    W, objectives = torch.stack([one.W, other.W]), torch.stack([one.objective, other.objective])
    excess = objectives - objectives.amin(0)
    is_global, gap = ts.certify(A, B + huge, W, orthogonal_to=C)
    is_worse = excess > 1e-9
    assert is_worse.sum() > 100 and not is_global[is_worse].any() and (gap >= excess).all()


def test_the_gap_covers_the_rounding_of_a_large_multiple_of_the_identity():
    A, B = torch.tensor([0.0, 1], dtype=F64).diag(), normal(50, 2, 1)
    W = ts.solve_qpsm(A, B, tol=1e-13).W
    excess = [2**20 * float(sum(Fraction(x) ** 2 for x in w) - 1) for w in W[..., 0].tolist()]
    assert (ts.certify(A + 2**20 * eye(2), B, W).gap >= torch.tensor(excess)).all()
