"""Rotations, scales and wide W: the fits that have a closed form."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.spatial
import torch
from scipy.spatial.transform import Rotation

import torchstiefel as ts
from tests.problems import C128, F64, close, infeasibility, normal, orthonormal

SHAPES = ["general", "mirrored", "planar", "collinear", "coincident"]


def rotations(*shape):
    Q = orthonormal(*shape, shape[-1])
    Q[..., 0] *= Q.det()[..., None]
    return Q


def point_sets(shape, d, count=6, n=14, noise=0.05):
    """Sets, and noisy similar copies. Those of the mirrored kind are reflected as well."""
    X = normal(count, n, d)
    X[..., {"planar": d - 1, "collinear": 1, "coincident": 0}.get(shape, d) :] = 0
    X = X @ rotations(count, d) + 3 * normal(count, 1, d)
    W = rotations(count, d)
    W[..., 0] *= -1 if shape == "mirrored" else 1
    return X, 2.5 * X @ W + normal(count, 1, d) + noise * normal(count, n, d)


def umeyama(X, Y, weights, rotation):
    """Equations 34 to 43 of Umeyama (1991): W, the scale, the bias and the squared error."""
    shares = weights / weights.sum()
    x, y = shares @ X, shares @ Y
    X, Y = X - x, Y - y
    U, D, Vh = np.linalg.svd(X.T @ (shares[:, None] * Y), full_matrices=False)
    S = np.ones(len(D))
    S[-1] = np.sign(np.linalg.det(U @ Vh)) if rotation else 1
    x_variance, y_variance = shares @ np.square(X).sum(1), shares @ np.square(Y).sum(1)
    scale, W = D @ S / x_variance if x_variance > 1e-20 else 0.0, U * S @ Vh
    return W, scale, y - scale * x @ W, (y_variance - scale * (D @ S)) * weights.sum()


def moved(X, fit):
    scale = 1 if fit.scale is None else fit.scale[..., None, None]
    return (
        scale * X.to(fit.W.device) @ fit.W + (0 if fit.bias is None else fit.bias[..., None, :])
    ).cpu()


@pytest.mark.parametrize("rotation", [False, True])
@pytest.mark.parametrize("d", [2, 3, 10])
@pytest.mark.parametrize("shape", SHAPES)
def test_umeyamas_formulas(engine, shape, d, rotation):
    (X, Y), weights = point_sets(shape, d), torch.rand(6, 14, dtype=F64)
    X, Y, weights = X.to(engine), Y.to(engine), weights.to(engine)
    fit = ts.olsr(X, Y, weights=weights, rotation=rotation, scale=True)
    assert fit.converged.all() and infeasibility(fit.W) < 1e-13
    assert not rotation or (fit.W.det() > 0).all()
    for i, item in enumerate(zip(*(part.cpu().numpy() for part in (X, Y, weights)), strict=True)):
        W, scale, bias, error = umeyama(*item, rotation)
        close(fit.scale[i], scale)
        close(fit.objective[i], error)
        close(moved(X, fit)[i], scale * item[0] @ W + bias)
        if shape in ("general", "mirrored") or (shape == "planar" and rotation):  # W is unique
            close(fit.W[i], W)
            close(fit.bias[i], bias)


@pytest.mark.filterwarnings("ignore:Optimal rotation is not uniquely")
@pytest.mark.parametrize("shape", SHAPES)
def test_scipys_align_vectors(engine, shape):
    X, Y = (Z - Z[:, :1] for Z in point_sets(shape, 3))  # so that they span no more about 0
    weights = torch.rand(14, dtype=F64)
    fit = ts.procrustes(X.to(engine), Y.to(engine), weights=weights.to(engine), rotation=True)
    assert fit.converged.all() and (fit.W.det() > 0).all() and fit.scale is None
    for i in range(len(X)):
        turn, distance = Rotation.align_vectors(Y[i].numpy(), X[i].numpy(), weights.numpy())
        close(fit.objective[i], distance**2)
        close(moved(X, fit)[i], turn.apply(X[i].numpy()))


@pytest.mark.parametrize("d", [2, 3, 10])
@pytest.mark.parametrize("shape", SHAPES[:-1])  # SciPy refuses coincident points
def test_scipys_spatial_procrustes(engine, shape, d):
    for X, Y in zip(*point_sets(shape, d, count=2), strict=True):
        standard, aligned, disparity = scipy.spatial.procrustes(Y.numpy(), X.numpy())
        fit = ts.olsr(X.to(engine), torch.tensor(standard, device=engine), scale=True)
        close(fit.objective, disparity)
        close(moved(X, fit), aligned)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_three_markers_give_the_motion_and_never_its_mirror_image(engine, dtype):
    X, R = normal(200, 3, 3), rotations(200, 3)
    fit = ts.olsr(X.to(engine, dtype), (X @ R + 1).to(engine, dtype), rotation=True)
    close(fit.W, R, 1e-9 if dtype == F64 else 1e-3)
    assert fit.W.dtype == dtype and ts.olsr(X.to(engine), (X @ R).to(engine)).converged.all()


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("shape", ["mirrored", "planar"])
def test_the_kernel_takes_long_sets_too(shape, k):
    X, Y = point_sets(shape, 3, count=3, n=1001)
    weights = torch.rand(3, 1001, dtype=F64)
    weights[0, 5] = 0

    def outcome():
        leaves = [Z.clone().requires_grad_() for Z in (X, Y[..., :k] + X[..., :k], weights)]
        fit = ts.olsr(*leaves[:2], weights=leaves[2], rotation=k == 3, scale=True, tol=1e-12)
        total = (fit.objective + fit.scale).sum() + (k == 3) * (fit.W.sum() + fit.bias.sum())
        return fit.path, total, *torch.autograd.grad(total, leaves)

    with ts.use_kernel(False):
        _, *expected = outcome()
    path, *found = outcome()
    assert path == "fused"
    for pair in zip(found, expected, strict=True):
        close(*pair, 1e-8)


def test_the_mirror_image_of_a_symmetric_shape(engine):
    corners = torch.tensor([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], dtype=F64)
    X = (corners @ rotations(3)).to(engine).requires_grad_()
    fit = ts.olsr(X, -X.detach(), rotation=True, scale=True)
    assert fit.converged and fit.W.det() > 0
    close(fit.scale, 1 / 3)
    assert torch.autograd.grad(fit.W.sum(), X)[0].abs().max() < 10


def test_one_dimension_has_one_rotation_and_no_negative_scale(engine):
    X = normal(9, 1).to(engine)
    fit = ts.olsr(X, -2 * X, rotation=True, scale=True)
    assert fit.W == 1 and fit.scale == 0 and fit.converged
    close(ts.olsr(X, -2 * X, scale=True).scale, 2.0)


@pytest.mark.parametrize("k", [3, 5])
@pytest.mark.parametrize(("x", "y"), [(1e-150, 1e150), (1e150, 1e-150), (1e-170, 1e-170)])
def test_data_of_any_size(engine, k, x, y):
    X, Y = normal(2, 9, 3).to(engine), normal(2, 9, k).to(engine)
    fit, plain = ts.olsr(x * X, y * Y, scale=True), ts.olsr(X, Y, scale=True)
    close(fit.W, plain.W)
    close(fit.scale / (y / x), plain.scale)


def test_sets_in_a_coordinate_plane_get_the_identity(engine):
    X = torch.randint(-4, 5, (500, 10, 3)).double() * (torch.rand(500, 10, 1) < 0.3)
    X[0], X[..., 1] = 0, 0
    X[0, 1, 0], X[0, 8, 0], X[0, 8, 2] = 4, -4, -4
    fit = ts.olsr(X.to(engine), X.to(engine))
    assert fit.converged.all()
    close(fit.W.cpu(), torch.eye(3, dtype=F64).expand(500, 3, 3))


def test_a_scale_out_of_range_is_not_called_converged():
    X = normal(9, 3).float()
    with pytest.warns(ts.ConvergenceWarning, match="overflows"):
        assert ts.olsr(1e-30 * X, 1e15 * X, scale=True).status == ts.Status.OVERFLOW
    with pytest.warns(ts.ConvergenceWarning, match="out of range"):
        assert not ts.olsr(1e30 * X, 1e-20 * X, scale=True).converged


@pytest.mark.parametrize("dtype", [F64, C128])
def test_more_targets_than_features(engine, dtype):
    X, W = normal(4, 12, 3, dtype=dtype), orthonormal(4, 7, 3, dtype=dtype).mH
    Y, weights = 0.3 * X @ W + 5, torch.rand(12, device=engine)
    fit = ts.olsr(X.to(engine), Y.to(engine), weights=weights, scale=True, certify=True)
    assert fit.converged.all() and fit.certificate.is_global.all() and fit.W.is_contiguous()
    for ours, expected in ((fit.W, W), (fit.scale, 0.3), (fit.bias, 5.0 + 0 * W[:, 0])):
        close(ours, expected)
    noisy = ts.procrustes(X.to(engine), (Y + normal(12, 7)).to(engine), history=True)
    assert infeasibility(noisy.W.mH) < 1e-13
    close(noisy.history[:, 0], noisy.objective)


def test_a_wide_w_is_that_of_features_padded_with_zeros():
    X, Y = normal(12, 3), normal(12, 5)
    padded = scipy.linalg.orthogonal_procrustes(np.pad(X, ((0, 0), (0, 2))), Y.numpy())[0]
    close(ts.procrustes(X, Y).W, padded[:3])


@pytest.mark.parametrize(("m", "k"), [(3, 3), (2, 4), (5, 2)])
@pytest.mark.parametrize("call", ["olsr", "procrustes"])
def test_streamed_and_sparse_rows_give_the_same_fit(call, m, k):
    X, Y, weights = normal(40, m).relu(), normal(2, 40, k), torch.rand(40)
    options = {"scale": True, "rotation": m == k}
    whole = getattr(ts, call)(X, Y, weights=weights, **options)
    moments = ts.Moments(zip(X.split(9), Y.split(9, 1), weights.split(9), strict=True))
    sparse = getattr(ts, call)(scipy.sparse.csr_array(X), Y, weights=weights, **options)
    for fit in (getattr(moments, call)(**options), sparse):
        assert fit.converged.all()
        close(fit.objective, whole.objective)
        close(moved(X, fit), moved(X, whole), 1e-7)


@pytest.mark.parametrize("k", [2, 3, 4])
def test_a_sparse_x_has_the_gradient_of_a_dense_one(k):
    X, Y, upstream = normal(20, 3).relu(), normal(20, k), normal(3, k)
    grads = []
    for leaf in (X.clone().requires_grad_(), X.to_sparse().requires_grad_()):
        fit = ts.olsr(leaf, Y, scale=True)
        ((fit.W * upstream).sum() + fit.scale + fit.bias.sum() + fit.objective).backward()
        grads.append(leaf.grad.to_dense() * (X != 0))
    close(*grads, 1e-7)


@pytest.mark.parametrize("k", [2, 3, 4])
def test_a_bad_item_harms_no_other(engine, k):
    X, Y = normal(3, 9, 3).to(engine), normal(3, 9, k).to(engine)
    options = {"scale": True, "rotation": k == 3}
    clean = ts.olsr(X, Y, **options)
    X[1, 0, 0] = torch.nan
    with pytest.raises(ValueError, match=r"X holds NaN.*index 1"):
        ts.olsr(X, Y, **options)
    fit = ts.olsr(X.requires_grad_(), Y, check_errors=False, **options)
    assert fit.status.tolist() == [0, ts.Status.NON_FINITE, 0] and fit.scale[1].isnan()
    close(fit.scale[::2], clean.scale[::2])
    (fit.W.sum() + fit.scale.square().sum() + fit.bias.sum()).backward()
    assert X.grad.isfinite().all() and not X.grad[1].any()
    assert ts.olsr(X[:0], Y[0], **options).scale.shape == (0,)


def test_solve_qpsm_gives_the_best_rotation(engine):
    A, B = normal(20, 4, 4).to(engine), normal(20, 4, 4).to(engine)
    result = ts.solve_qpsm(A, B, rotation=True, certify=True, init=torch.eye(4, device=engine))
    close(result.W, ts.project(B, rotation=True))
    close(result.objective, (result.W * (A @ result.W - 2 * B)).sum((1, 2)))
    assert result.converged.all() and result.certificate.is_global.all()
    assert (B.det() < 0).any() and result.certificate.gap.max() < 1e-11
    close(ts.nn.QPSMLayer(rotation=True)(A, B), result.W)


def ill_conditioned(kind, condition, d, dtype):
    """Rows and weights with this condition, and the W that fits them exactly."""
    X, W, weights = orthonormal(5, 40, d, dtype=dtype), orthonormal(5, d, d, dtype=dtype), None
    if kind == "weight":
        weights = torch.ones(40, dtype=F64).index_fill_(
            0, torch.tensor([7, 20][: d - 1]), condition**2
        )
    else:
        sizes = torch.logspace(0, np.log10(condition), d, dtype=F64)
        X = X * (sizes if kind == "graded" else sizes.where(sizes == sizes[-1], 1))
        X = X if kind == "column" else X @ orthonormal(5, d, d, dtype=dtype)
    return X, X @ W, weights, W


@pytest.mark.parametrize(("d", "dtype"), [(2, F64), (4, F64), (30, F64), (3, C128)])
@pytest.mark.parametrize("kind", ["column", "direction", "graded", "weight"])
@pytest.mark.parametrize("condition", [1e4, 1e8, 1e10, 1e12])
def test_ill_conditioned_square_fits_are_right_or_say_so(engine, condition, kind, d, dtype):
    X, Y, weights, W = ill_conditioned(kind, condition, d, dtype)
    there = [None if Z is None else Z.to(engine) for Z in (X, Y, weights)]
    moments = ts.Moments().update(*there[:2], weights=there[2])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        fit = ts.olsr(*there[:2], weights=there[2], certify=True)
        others = [
            ts.procrustes(*there[:2], weights=there[2]),
            ts.procrustes(*there[:2], weights=there[2], method="gpi", max_iter=20),
            moments.olsr(),
        ]
    for result in (fit, *others):
        error = (result.W.cpu() - W).abs().amax((1, 2))
        assert ((error < 1e-5) | ~result.converged.cpu()).all()
    # The certificate reads XᴴY, whose rounding can hide a reflection among several small columns.
    is_hidden = (kind, condition) == ("column", 1e8) and d > 2
    assert torch.equal(fit.certificate.is_global, fit.converged & (not is_hidden))
    for result in (fit, others[0]):
        assert condition > 1e8 or result.converged.all()
        close(result.W, W, 1e-14 * condition)


def test_streamed_points_in_a_coordinate_plane_are_in_no_doubt():
    X = normal(20, 3) * torch.tensor([1, 1, 0])
    assert ts.Moments().update(X, X @ rotations(3)).olsr().converged


def test_rank_deficient_targets_are_in_no_doubt():
    X, Y = normal(30, 3), torch.eye(3, dtype=F64).repeat(10, 1)
    assert ts.Moments().update(X, Y).olsr().converged and ts.olsr(X, Y, method="gpi").converged
    markers, turn = normal(3, 3), rotations(3)
    assert ts.olsr(markers, markers @ turn, init=turn, restarts=0).converged
    with pytest.warns(ts.ConvergenceWarning, match="in doubt.*default method on the rows"):
        ts.Moments().update(markers, markers @ turn).olsr()


def test_an_items_answer_does_not_depend_on_its_neighbours(engine):
    X, Y = point_sets("general", 3)
    alone = ts.olsr(X.to(engine), Y.to(engine)).W
    X[0] = point_sets("collinear", 3)[0][0]
    assert torch.equal(ts.olsr(X.to(engine), Y.to(engine)).W[1:], alone[1:])


X, Z = np.ones((5, 3)), np.ones((5, 3)) * 1j


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ts.olsr(X, X[:, :2], rotation=True), ValueError, "square W, but here W is 3×2"),
        (lambda: ts.procrustes(X[:, :2], X, rotation=True), ValueError, "square W"),
        (lambda: ts.solve_qpsm(np.eye(5), X, rotation=True), ValueError, "square W"),
        (lambda: ts.Moments().update(X, X[:, :1]).olsr(rotation=True), ValueError, "square W"),
        (lambda: ts.olsr(X, Z, rotation=True), ValueError, "real input"),
        (lambda: ts.solve_qpsm(np.eye(3), Z[:3], rotation=True), ValueError, "real input"),
        (lambda: ts.Moments().update(Z, X).procrustes(rotation=True), ValueError, "real input"),
        (lambda: ts.olsr(X, X, rotation="yes"), TypeError, "rotation must be True or False"),
        (lambda: ts.olsr(X, X, scale=2.0), TypeError, "scale must be True or False"),
        (lambda: ts.lsqe(X, X[:, 0], scale=True), TypeError, "unknown option 'scale'"),
        (lambda: ts.olsr(X, X[:, :2], scale=True, tol=0, max_iter=3), ValueError, "several solves"),
    ],
)
def test_bad_requests_name_their_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
