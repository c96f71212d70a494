"""The certificate, and the search for the global minimum."""

import math
from types import SimpleNamespace

import pytest
import torch

import torchstiefel as ts
from tests.problems import (
    C128,
    F64,
    close,
    gaussian,
    indefinite,
    normal,
    objective,
    orthonormal,
    path_laplacian,
)
from torchstiefel._api.qpsm_input import accept
from torchstiefel._manifold import certificate
from torchstiefel._manifold.solution import UNDECIDED, Solution
from torchstiefel._manifold.stiefel import split
from torchstiefel._proofs import stronger

E, G = [[1, 0], [0, 3]], [0.5, 0.5]


def local_minima(A, B, starts=32):
    init = orthonormal(starts, *B.shape, dtype=B.dtype)
    return ts.solve_qpsm(A, B.expand(starts, *B.shape), init=init, restarts=0)


def test_the_counterexample(engine):
    E_, g = torch.tensor(E, dtype=F64, device=engine), G
    for init in (None, [-1, 0]):
        result = ts.lsqe(E_, g, init=init, certify=True)
        close(result.W, [0.9843, 0.1763], 1e-4)
        close(result.objective, 0.2354, 1e-4)
        assert result.certificate.is_global
    for options in ({"method": "gpi"}, {"restarts": 0}):
        trapped = ts.lsqe(E_, g, init=[-1, 0], certify=True, **options)
        close(trapped.objective, 2.1998, 1e-4)
        assert not trapped.certificate.is_global
        assert trapped.certificate.gap >= 2.1998 - 0.2354
    close(ts.lsqe(E_, g, init=[-1, 0], method="gpi", restarts=1).objective, 0.2354, 1e-4)


@pytest.mark.parametrize(("m", "k"), [(3, 1), (3, 2), (5, 2), (6, 5), (7, 3)])
@pytest.mark.parametrize("dtype", [F64, C128])
def test_the_default_is_global_and_the_certificate_sound(engine, m, k, dtype):
    n = 60 if dtype == F64 else 8
    A, B = indefinite(n, m, k, dtype=dtype)
    B = B * torch.logspace(-3, 1, n).view(n, 1, 1)
    with ts.use_kernel(True):
        local = local_minima(A, B, 16)
    found = ts.solve_qpsm(A.to(engine), B.to(engine)).objective.cpu()
    assert (found <= local.objective.amin(0) + 1e-8).all()
    excess = local.objective - found
    is_global, gap = ts.certify(A, B, local.W)
    assert (gap >= excess - 1e-12).all()
    assert not (is_global & (excess > 1e-6)).any()
    assert is_global.any()
    assert dtype == C128 or (excess > 1e-6).any()


@pytest.mark.parametrize("dtype", [F64, C128, torch.float32, torch.float16])
@pytest.mark.parametrize("offset", [0.0, 1e3])
def test_the_gap_bounds_the_excess_everywhere(device, dtype, offset):
    wide = C128 if dtype.is_complex else F64
    A, B = gaussian(20, 5, 2, dtype=wide)
    A, B = (A + offset * torch.eye(5)).to(dtype).to(wide), B.to(dtype).to(wide)
    best = ts.solve_qpsm(A, B, tol=1e-13)
    noise = torch.logspace(-9, 1, 11, dtype=F64).view(-1, 1, 1, 1) * normal(
        11, 20, 5, 2, dtype=wide
    )
    W = ts.project(best.W + noise).to(dtype)
    certificate = ts.certify(*(X.to(device, dtype) for X in (A, B, W)))
    assert certificate.gap.dtype == dtype.to_real()
    assert (certificate.gap.cpu() >= objective(A, B, W.to(wide)) - best.objective - 1e-11).all()
    assert certificate.is_global[0].float().mean() > 0.6
    assert not certificate.is_global[-3:].any()
    assert not certificate.estimated.any()


def sphere(m):
    if m == 2:
        angle = torch.linspace(0, 2 * math.pi, 20_000, dtype=F64)
        return torch.stack([angle.cos(), angle.sin()], 1)
    return torch.nn.functional.normalize(normal(200_000, 3), dim=1)


@pytest.mark.parametrize("m", [2, 3])
def test_brute_force_agrees(engine, m):
    A, B = indefinite(20, m, 1)
    B = B * torch.logspace(-2, 1, 20).view(20, 1, 1)
    points = sphere(m)
    values = torch.stack(
        [((points @ a - 2 * b.T) * points).sum(1) for a, b in zip(A, B, strict=True)]
    )
    result = ts.solve_qpsm(A.to(engine), B.to(engine), certify=True)
    assert result.certificate.is_global.all()
    assert (result.objective.cpu() <= values.amin(1) + 1e-12).all()
    close(result.objective, values.amin(1), 1e-4)
    sample = points[:: len(points) // 50]
    gap = ts.certify(A, B, sample[:, None, :, None]).gap
    assert (values[:, :: len(points) // 50] - values.amin(1, keepdim=True) <= gap.T).all()


@pytest.mark.parametrize("tilt", [0.0, 1e-12, -1e-8, 1e-4])
@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("init", [None, [[0], [1], [0]], [[-0.9], [0.4], [0]]])
def test_the_hard_case(engine, tilt, rotated, init):
    """b is orthogonal to A's lowest eigenvector, so w = (±√(1 − 1/16 − 1/100), 1/4, 1/10)."""
    Q = orthonormal(3, 3) if rotated else torch.eye(3, dtype=F64)
    A, b = (
        Q @ torch.diag(torch.tensor([1.0, 3, 6]).double()) @ Q.T,
        Q @ Q.new_tensor([[tilt], [0.5], [0.5]]),
    )
    init = None if init is None else (Q @ Q.new_tensor(init)).to(engine)
    result = ts.solve_qpsm(A.to(engine), b.to(engine), init=init, certify=True)
    first = math.sqrt(1 - 1 / 16 - 1 / 100)
    assert result.converged and result.certificate.is_global
    close(result.objective, 1 - 1 / 8 - 1 / 20 - 2 * abs(tilt) * first, 1e-13 + tilt**2)


@pytest.mark.parametrize("m", [6, 40, 300])
def test_a_saddle_is_never_the_answer(engine, m):
    A = torch.diag(torch.arange(m, dtype=F64)).to(engine)
    top = torch.eye(m, dtype=F64, device=engine)[:, -2:]
    for form in (A, A.to_sparse(), lambda W: A @ W):
        close(ts.solve_qpsm(form, 0 * top, init=top).objective, 1.0)
    # Here the basis of B is stationary, and so is the whole subspace around it.
    assert ts.solve_qpsm(A, 0.1 * top).objective < 1


def test_a_square_problem_reaches_both_determinants(engine):
    A, B = indefinite(40, 3, 3, device=engine)
    result = ts.solve_qpsm(A, B, init=torch.eye(3, device=engine))
    close(torch.linalg.det(result.W), torch.linalg.det(B).sign())
    local = ts.solve_qpsm(A, B, init=torch.eye(3, device=engine), restarts=0)
    close(torch.linalg.det(local.W), 1.0)


def test_restarts_spend_nothing_on_proven_items(engine, monkeypatch):
    monkeypatch.setattr(
        stronger, "applies_to", lambda _: False
    )  # the search has the first test alone
    A, B = gaussian(60, 6, 3, device=engine)
    local, searched = ts.solve_qpsm(A, B, restarts=0), ts.solve_qpsm(A, B, restarts=3)
    proven = ts.certify(A, B, local.W).is_global
    assert 0 < proven.sum() < 60
    assert torch.equal(searched.iterations > local.iterations, ~proven)
    assert (searched.objective <= local.objective).all()


def test_a_warm_start_stays_in_its_basin(engine):
    A, B = indefinite(20, 5, 2)
    local = local_minima(A, 0.1 * B, 4)
    init = local.W + 1e-3 * normal(*local.W.shape)
    again = ts.solve_qpsm(
        A.to(engine), 0.1 * B.expand(4, -1, -1, -1).to(engine), init=init.to(engine), restarts=0
    )
    close(again.W, local.W, 1e-5)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_certificate_ignores_scale(scale):
    A, B = gaussian(10, 5, 2)
    W = local_minima(A, B, 4).W
    plain, scaled = ts.certify(A, B, W), ts.certify(scale * A, scale * B, W)
    assert torch.equal(plain.is_global, scaled.is_global)
    close(scaled.gap / scale, plain.gap, 1e-7)


@pytest.mark.parametrize("spoil", [lambda W: 1.001 * W, lambda W: W * torch.nan, torch.zeros_like])
def test_an_infeasible_point_is_refused(spoil):
    A, B = gaussian(3, 5, 2)
    W = orthonormal(3, 5, 2)
    W[1] = spoil(W[1])
    with pytest.raises(ValueError, match="W at batch index 1 is not feasible"):
        ts.certify(A, B, W)


@pytest.mark.parametrize(("dtype", "huge"), [(F64, 1e14), (torch.float32, 1e6)])
def test_a_huge_eigenvalue_hides_no_local_minimum(engine, dtype, huge):
    A = torch.tensor([0, 2, huge], dtype=dtype, device=engine).diag()
    B, trap = A.new_tensor([[1e-3], [0], [0]]), A.new_tensor([[-1], [0], [0]])
    assert not ts.certify(A, B, trap).is_global
    close(ts.solve_qpsm(A, B, init=trap).objective, -2e-3, 1e-7)


def test_a_huge_column_hides_no_local_minimum(engine):
    X, Y = normal(150, 30, 6), 0.5 * normal(150, 30, 3)
    X[..., 0] *= 1e7
    local = ts.procrustes(
        X, Y.expand(4, -1, -1, -1), init=normal(4, 150, 6, 3), restarts=0, certify=True
    )
    excess = local.objective - ts.procrustes(X.to(engine), Y.to(engine)).objective.cpu()
    assert excess.min() > -1e-6 and excess.max() > 0.1
    assert not local.certificate.is_global[excess > 1e-6].any()


def test_planted_answers_that_reflections_miss(engine):
    X, W = normal(150, 40, 6) * torch.logspace(0, 3, 6), orthonormal(150, 6, 3)
    close(ts.procrustes(X.to(engine), (X @ W).to(engine)).W, W, 1e-6)


@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.to_sparse])
def test_an_estimate_that_settles_nothing_is_no_proof(form):
    L = path_laplacian(800)
    values, V = torch.linalg.eigh(L)
    saddle = ts.solve_qpsm(form(L), torch.zeros(800, 3), init=V[:, 1:4])
    close(saddle.objective, values[:3].sum(), 1e-12)
    close(ts.solve_qpsm(form(L), 1e-6 * V[:, :1], init=-V[:, :1]).objective, -2e-6, 1e-12)


@pytest.mark.parametrize("c", [0.0, 3.0])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_constant_objective_is_proven(c, dtype):
    eye = torch.eye(3, dtype=dtype)
    for A in (c * eye, lambda W: c * W):
        is_global, gap = ts.solve_qpsm(A, 0 * eye[:, :1], certify=True).certificate
        assert is_global and gap < 1e-3


def test_single_precision_products_do_not_verify_a_singular_minimum():
    """W's second column may turn freely towards the third axis, so C is singular."""
    A, W = torch.tensor([0.0, 1, 1] + [2] * 797, dtype=F64).diag(), torch.eye(800, 2, dtype=F64)
    scaled = accept(A, W * torch.tensor([1, 0]))[0].scaled.with_low_precision()
    R, multiplier, _ = split(W[None], scaled.times(W[None]) - scaled.B)
    state = SimpleNamespace(W=W[None], R=R, multiplier=multiplier, value=W.new_zeros(1, 1, 1))
    solution = Solution.at(scaled, state, 0, torch.tensor([int(ts.Status.CONVERGED)]))
    assert certificate.tested(scaled, solution, torch.tensor([math.inf]), 1e-6).doubt == UNDECIDED
