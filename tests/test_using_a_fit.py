"""`transform`, `inverse_transform` and `rmsd`, and the choice of a W that the data leave free."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.spatial.transform import Rotation

import torchstiefel as ts
from tests.problems import C128, F64, close, normal, orthonormal


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("k", [2, 3, 5])
@pytest.mark.parametrize("call", [ts.olsr, ts.procrustes])
def test_a_fit_is_applied_and_undone(call, k, dtype):
    X, Y, weights = normal(4, 20, 3, dtype=dtype), normal(20, k, dtype=dtype), torch.rand(20)
    fit = call(X, Y, weights=weights, scale=True)
    errors = (fit.transform(X) - Y).abs().square().sum(-1) @ weights.double()
    close(errors, fit.objective)
    close(fit.rmsd, (errors / weights.double().sum()).sqrt())
    new = normal(7, 1, 6, 3, dtype=dtype)
    back = fit.inverse_transform(fit.transform(new))
    close(back, new @ fit.W @ fit.W.mH)
    close(fit.transform(new[0, 0, 0]), fit.transform(new[0, 0])[:, 0])


def test_other_forms_of_points():
    X, y = normal(3, 9, 4), normal(3, 9)
    fit, vector = ts.olsr(X[0], X[1], scale=True), ts.lsqe(X, y)
    close(vector.transform(X), (X @ vector.W[..., None])[..., 0])
    close(vector.inverse_transform(y), y[..., None] * vector.W[:, None])
    close(vector.rmsd, (vector.objective / 9).sqrt())
    for apply in (fit.transform, fit.inverse_transform):
        for form in (X[2].numpy(), X[2].tolist(), X[2].to_sparse(), scipy.sparse.csr_array(X[2])):
            close(apply(form), apply(X[2]))
    sets = [normal(n, 3) for n in (5, 70_000, 8)]
    fit = ts.olsr(sets, [2 * points + 1 for points in sets], scale=True)
    nested = fit.transform(torch.nested.nested_tensor(sets, layout=torch.jagged))
    for points, moved, same in zip(sets, fit.transform(sets), nested.unbind(), strict=True):
        close(moved, 2 * points + 1)
        close(same, moved)
    rmsd = ts.procrustes(sets, [2 * points for points in sets]).rmsd
    close(rmsd, torch.stack([points.square().sum(1).mean().sqrt() for points in sets]))
    with pytest.raises(ValueError, match=r"X must have shape \(\*, n, 3\)"):
        fit.transform(X)
    with pytest.raises(ValueError, match="batch"):
        fit.transform(normal(2, 5, 3))
    with pytest.raises(AttributeError, match="least-squares fit"):
        ts.solve_qpsm(X.mT @ X, X.mT @ X[..., :2]).rmsd  # noqa: B018


def test_autocast_costs_no_digits():
    X = torch.randn(50, 3, requires_grad=True)
    fit, G = ts.olsr(X.detach(), X.detach() @ ts.project(torch.randn(3, 3))), torch.randn(50, 3)
    with torch.autocast("cpu"):
        Y = fit.transform(X)
        (gradient,) = torch.autograd.grad(fit.inverse_transform(Y), X, G)
    close(Y, X @ fit.W + fit.bias, 1e-6)
    close(gradient, G, 1e-5)


@pytest.mark.filterwarnings("ignore::torchstiefel.ConvergenceWarning")
@pytest.mark.parametrize("way", ["plain", "vmap", "moments"])
def test_half_precision_does_not_overflow(way):
    X, Y = ((300 * torch.randn(2, 2000, 3)).half() for _ in range(2))
    weights = torch.full((2000,), 100.0).half()
    calls = {
        "plain": lambda X: ts.olsr(X, Y, weights=weights),
        "vmap": lambda X: torch.vmap(lambda *data: ts.olsr(*data, weights=weights))(X, Y),
        "moments": lambda X: ts.Moments().update(X, Y, weights=weights).olsr(),
    }
    wide = X.double().requires_grad_()
    fit, exact = calls[way](X.requires_grad_()), ts.olsr(wide, Y.double())
    assert fit.objective.isinf().all() and fit.objective.dtype == fit.rmsd.dtype == torch.float16
    close(fit.rmsd / exact.rmsd, torch.ones(2), 2e-3)
    if way != "moments":
        gradient = torch.autograd.grad(exact.rmsd.sum(), wide)[0]
        close(torch.autograd.grad(fit.rmsd.sum(), X)[0].double(), gradient, 1e-5)
    far = (6e4 + 500 * torch.randn(9, 3)).half()
    assert ts.olsr(far, far.flip(1)).transform(far).isfinite().all()


def test_gradients(engine):
    data = [X.to(engine).requires_grad_() for X in (normal(7, 3), normal(7, 3), normal(7).exp())]

    def outputs(X, Y, weights):
        fit = ts.olsr(X, Y, weights=weights, scale=True)
        return fit.rmsd, fit.transform(X), fit.inverse_transform(Y)

    assert torch.autograd.gradcheck(outputs, data, fast_mode=True)
    close(
        torch.func.grad(lambda w: outputs(*data[:2], w)[0])(data[2]),
        torch.autograd.grad(outputs(*data)[0], data[2])[0],
    )
    for X in (torch.eye(3, dtype=F64, device=engine).requires_grad_(), data[0]):
        rmsd = ts.procrustes(X, X.detach()).rmsd
        assert rmsd < 1e-15 and torch.autograd.grad(rmsd, X)[0].abs().max() < 10


def test_a_fit_is_applied_in_one_compiled_graph():
    def moved(X, Y):
        fit = ts.olsr(X, Y, scale=True)
        return fit.transform(X), fit.rmsd

    X, Y = normal(2, 9, 3), normal(2, 9, 3)
    for pair in zip(
        torch.compile(moved, fullgraph=True, backend="aot_eager")(X, Y), moved(X, Y), strict=True
    ):
        close(*pair)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_one_vector_gets_the_least_rotation_as_in_scipy(engine, dtype):
    x, y = normal(2, 30, 1, 3).to(dtype)
    x[0], y[0], y[1] = torch.tensor([1.0, 0, 0]), torch.tensor([0.0, 2, 0]), x[1]
    pairs = zip(x.double().numpy(), y.double().numpy(), strict=True)
    theirs = np.array([Rotation.align_vectors(b, a)[0].as_matrix().T for a, b in pairs])
    x, y = x.to(engine), y.to(engine)
    moments = ts.Moments().update(x, y)
    for options in ({}, {"certify": True}, {"scale": True}):
        close(
            ts.procrustes(x, y, rotation=True, **options).W, theirs, 1e-9 if dtype == F64 else 1e-6
        )
    close(moments.procrustes(rotation=True, tol=0).W, theirs, 1e-6)


@pytest.mark.parametrize("dtype", [F64, torch.float32, C128])
@pytest.mark.parametrize("rotation", [False, True])
@pytest.mark.parametrize(("m", "rank"), [(3, 0), (3, 1), (3, 2), (6, 2), (40, 3)])
def test_a_free_w_is_the_one_nearest_the_identity(engine, m, rank, rotation, dtype):
    rotation, wide = rotation and dtype != C128, C128 if dtype == C128 else F64
    P, Q = orthonormal(2, 5, m, m, dtype=wide)
    X = normal(5, 9, rank, dtype=wide) @ P[..., :rank].mH
    Y, tol = X @ P @ Q.mH, 1e-4 if dtype == torch.float32 else 1e-8
    X, Y = X.to(engine, dtype), Y.to(engine, dtype)
    close(ts.olsr(X, X, rotation=rotation).W, torch.eye(m).expand(5, m, m), tol)
    fixed, K = P[..., :rank] @ Q[..., :rank].mH, P[..., rank:].mH @ Q[..., rank:]
    signs = torch.ones(5, m - rank, 1, dtype=wide)
    signs[:, 0, 0] = (P @ Q.mH).det().sign() if rotation else 1
    free = signs * ts.project(signs * K, rotation=rotation)
    expected = fixed + P[..., rank:] @ free @ Q[..., rank:].mH
    close(ts.olsr(X, Y, rotation=rotation).W.to(wide), expected, tol)


@pytest.mark.parametrize("lengths", [(1, 1, 1), (2, 1, 1)])
def test_a_mirror_image_with_equal_axes_gets_the_least_rotation(engine, lengths):
    X = torch.tensor(lengths, dtype=F64).diag() @ orthonormal(20, 3, 3)
    mirror = -ts.project(normal(20, 3, 3), rotation=True)
    fit = ts.procrustes(X.to(engine), (X @ mirror).to(engine), rotation=True)
    close(fit.objective, torch.full((20,), 4.0))
    # All the best W are the mirror after a reflection in one of the shortest axes.
    axes = torch.nn.functional.normalize(
        normal(20, 4000, lengths.count(1)) @ X[:, -lengths.count(1) :], dim=-1
    )
    traces = mirror.diagonal(dim1=1, dim2=2).sum(1, True) - 2 * (axes @ mirror * axes).sum(-1)
    close(fit.W.diagonal(dim1=1, dim2=2).sum(1), traces.amax(1), 2e-2)


def test_the_gradient_of_the_least_rotation_follows_what_the_data_fix(engine):
    x, y = (normal(1, 3).to(engine).requires_grad_() for _ in range(2))
    assert torch.autograd.gradcheck(
        lambda x, y: ts.procrustes(x, y, rotation=True).transform(x), (x, y)
    )


def test_ragged_points_can_be_compared_with_their_images():
    sets = [normal(n, 3) for n in (5, 9)]
    X = torch.nested.nested_tensor(sets, layout=torch.jagged)
    close((ts.olsr(X, X + 1).transform(X) - X).values(), torch.ones(14, 3))
    fit = ts.lsqe(sets, targets := [points[:, 0] for points in sets])
    for y, points in zip(targets, fit.inverse_transform(targets), strict=True):
        close(points, y[:, None] * torch.eye(3)[0], 1e-7)


def test_rmsd_holds_where_the_sum_of_the_weights_overflows():
    X, Y = 1e-3 * torch.randn(2, 50, 3)
    fit = ts.olsr(X, Y, weights=torch.full((50,), 1e38))
    close(fit.rmsd / ts.olsr(X, Y).rmsd, torch.ones(()), 1e-5)


@pytest.mark.parametrize("name", ["transform", "inverse_transform"])
def test_missing_sparse_points_act_as_dense_ones(name):
    X, points = normal(2, 9, 3).requires_grad_(), normal(5, 3)
    points[0, 0], points[1, 2] = torch.inf, torch.nan
    apply = getattr(ts.olsr(X, normal(9, 3), scale=True), name)
    dense, sparse = apply(points), apply(points.to_sparse())
    assert sparse[:, :2].isnan().all()
    close(sparse[:, 2:], dense[:, 2:])
    close(*(torch.autograd.grad(Y[:, 2:].sum(), X, retain_graph=True)[0] for Y in (sparse, dense)))
    close(apply(points[2].to_sparse()), dense[:, 2])


def test_a_failed_item_spoils_no_gradient_that_it_shares():
    X, Y = normal(2, 2, 9, 3)
    X[1, 0, 0] = torch.nan
    shared = weights, points = normal(9).exp().requires_grad_(), normal(4, 3).requires_grad_()

    def gradients(count):
        fit = ts.olsr(X[:count], Y[:count], weights=weights, scale=True, check_errors=False)
        parts = fit.rmsd, fit.transform(points), fit.inverse_transform(points)
        assert all(part[1:].isnan().all() for part in parts)
        return torch.autograd.grad(sum(part[0].sum() for part in parts), shared)

    for pair in zip(gradients(2), gradients(1), strict=True):
        close(*pair)


def test_single_points_are_mapped_under_vmap():
    X, Y = normal(2, 9, 3)
    fit = ts.olsr(X, Y, scale=True)
    close(torch.vmap(fit.transform)(X), fit.transform(X))
