"""`generalized_procrustes`."""

import pickle

import pytest
import torch

import torchstiefel as ts
from benchmarks.generalized import alternation, shapes
from tests.problems import F64, close, normal

align = ts.generalized_procrustes


def missing(X, share=0.2):
    weights = (torch.rand(X.shape[:-1]) > share).to(X.dtype)
    return X.masked_fill(weights[..., None] == 0, torch.nan), weights


def misses(fit, X):
    return (fit.transform(X) - fit.mean[..., None, :, :]).nan_to_num()


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("rotation", [False, True])
def test_exact_copies_coincide(engine, rotation, share):
    X, weights = missing(shapes(3, 8, 20, 3, noise=0, rotation=rotation, scale=True), share)
    X = X.to(engine)
    before = X.clone()
    fit = align(X, weights=weights, rotation=rotation, scale=True)
    assert fit.converged.all() and misses(fit, X).abs().max() < 1e-8
    assert fit.W.shape == (3, 8, 3, 3) and fit.bias.shape == (3, 8, 3) and fit.scale.shape == (3, 8)
    close(fit.W[:, 0], torch.eye(3).expand(3, 3, 3))
    close(fit.mean.sum(1), torch.zeros(3, 3))
    assert (fit.W.det() > 0).all() == rotation and torch.equal(X.nan_to_num(), before.nan_to_num())


def test_a_chain_of_sets_that_overlap_only_their_neighbours():
    X, places = shapes(12, 52, 3, noise=0), torch.arange(52) - 4 * torch.randperm(12)[:, None]
    weights = (places >= 0) & (places < 8)
    fit = align(X, weights=weights)
    assert fit.converged and misses(fit, X)[weights].abs().max() < 1e-8


@pytest.mark.parametrize("noise", [0.3, 2])
@pytest.mark.parametrize(("rotation", "scale"), [(False, False), (True, False), (True, True)])
def test_noisy_sets_are_aligned_no_worse_than_by_many_starts(noise, rotation, scale):
    X = shapes(2, 6, 9, 3, noise=noise, rotation=rotation, scale=scale)
    weights = missing(X)[1] * torch.rand(2, 6, 9) if scale else torch.ones(2, 6, 9, dtype=F64)
    fit, w = align(X, weights=weights, rotation=rotation, scale=scale), weights[..., None]
    assert (fit.objective <= alternation(X, weights, rotation, scale, 20) * (1 + 1e-8)).all()
    close(fit.objective, (w * misses(fit, X).square()).sum((1, 2, 3)))
    close(fit.rmsd, (fit.objective / weights.sum((1, 2))).sqrt())
    sizes = [
        (w * (Z - (w * Z).sum(2, True) / w.sum(2, True)).square()).sum((1, 2, 3))
        for Z in (X, fit.transform(X))
    ]
    close(*sizes)


def test_two_sets_meet_halfway():
    X = shapes(2, 15, 3, noise=0.3)
    fit, pair = align(X), ts.olsr(X[1], X[0])
    close(fit.W[1], pair.W)
    close(fit.objective, pair.objective / 2)


@pytest.mark.parametrize(("n", "m"), [(6, 3), (30, 2), (3, 3)], ids=["few", "many", "flat"])
def test_the_certificate_proves_the_best_and_no_other(n, m):
    X = torch.cat([shapes(20, 7, n, m, noise=0.05), shapes(40, 7, n, m, noise=3)])
    best, local = align(X, restarts=12, certify=True), align(X, restarts=0, certify=True)
    excess, (is_global, gap) = local.objective - best.objective, local.certificate
    assert best.certificate.is_global[:20].all() and ((excess > 1e-6).any() or n == 3)
    assert not is_global[excess > 1e-6].any() and (gap >= excess).all()
    assert not align(
        X[20:], max_iter=0, tol=0, restarts=0, certify=True
    ).certificate.is_global.any()


@pytest.mark.parametrize("scale", [False, True])
def test_degenerate_sets_get_a_finite_answer(scale):
    X, apart = normal(2, 8, 3), torch.tensor([[1.0] * 4 + [0] * 4, [0] * 4 + [1] * 3 + [0]])
    cases = [(X, apart), (X[:1], None), (X[:, :1], None), (X * 0 + 2, None)]
    for points, weights in [*cases, (torch.stack([X[0] * 0, X[1]]), None)]:
        fit = align(points, weights=weights, scale=scale)
        assert fit.converged and fit.transform(points).isfinite().all() and fit.rmsd.isfinite()
        close(fit.W.mT @ fit.W, torch.eye(3).expand_as(fit.W))
    close(align(X[:1], scale=scale).mean, X[0] - X[0].mean(0))
    assert align(X, weights=apart, scale=scale).objective < 1e-20
    assert align(normal(0, 4, 5, 2), certify=True).mean.shape == (0, 5, 2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, F64])
def test_types_units_and_offsets(dtype):
    X = shapes(5, 12, 3, noise=0.2).to(dtype)
    exact, unit = align(X.double()), {F64: 2.0**400, torch.float32: 2.0**-50}.get(dtype, 1)
    fit = align(X * unit)
    assert fit.W.dtype == fit.rmsd.dtype == fit.mean.dtype == dtype
    close(fit.W.double(), exact.W, max(torch.finfo(dtype).eps, 1e-9))
    close(align(X.double().numpy() + 1e6).mean, exact.mean, 1e-8)
    close(pickle.loads(pickle.dumps(exact)).transform(X), exact.transform(X))


@pytest.mark.parametrize("scale", [False, True])
def test_gradients(engine, scale):
    X = shapes(2, 3, 5, 2, noise=0.2, scale=scale).to(engine).requires_grad_()
    weights = (torch.rand(3, 5, dtype=F64) + 0.5).requires_grad_()

    def outputs(X, weights):
        fit = align(X, weights=weights, scale=scale, restarts=0, tol=1e-13)
        parts = fit.W, fit.bias, fit.mean, fit.objective, fit.rmsd, fit.transform(X)
        return torch.cat([part.flatten() for part in parts])

    assert torch.autograd.gradcheck(outputs, (X, weights), fast_mode=True)


def test_missing_landmarks_have_no_gradient_and_other_derivatives_are_refused():
    X, weights = missing(shapes(6, 10, 2, noise=0.1))
    X.requires_grad_()
    (gradient,) = torch.autograd.grad(align(X, weights=weights).mean.sin().sum(), X)
    assert torch.equal(gradient != 0, X.isfinite()) and gradient.isfinite().all()
    with pytest.raises(NotImplementedError, match="only first"):
        torch.autograd.grad(align(X, weights=weights).objective, X, create_graph=True)
    with pytest.raises(NotImplementedError, match="pass a batch"):
        torch.vmap(align)(normal(2, 3, 4, 2))


def test_the_status_is_honest():
    X = shapes(6, 10, 3, noise=0.5)
    with pytest.warns(ts.ConvergenceWarning, match="did not converge"):
        fit = align(X, max_iter=1, restarts=0)
    assert fit.status == ts.Status.MAX_ITER and fit.iterations == 1 and fit.residual > 1e-6
    with pytest.warns(ts.ConvergenceWarning, match="overflows"):
        fit = align((X * 500).half())
    assert fit.status == ts.Status.OVERFLOW and fit.rmsd.isfinite()


@pytest.mark.parametrize(
    ("X", "options", "words"),
    [
        (torch.ones(4, 3), {}, r"shape \(\*, sets, n, m\)"),
        ([torch.ones(4, 3), torch.ones(5, 3)], {}, "weight 0"),
        (torch.ones(2, 4, 3) * torch.nan, {}, "X holds NaN.*row 0"),
        (torch.ones(2, 4, 3), {"weights": torch.ones(2, 3)}, "weights must have shape"),
        (torch.ones(2, 4, 3), {"weights": -torch.ones(4)}, "negative"),
        (torch.ones(2, 1, 3), {"weights": [[1], [0]]}, "index 1 has no landmark"),
        (torch.ones(2, 4, 3), {"scale": True, "certify": True}, "no proof"),
        (torch.ones(2, 4, 3) * 1j, {}, "must be real"),
    ],
)
def test_bad_input(X, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        align(X, **options)


@pytest.mark.parametrize("scale", [False, True])
def test_the_gradient_in_a_zero_weight_is_the_one_sided_derivative(scale):
    X, weights = shapes(4, 7, 3, noise=0.2, scale=scale), torch.ones(4, 7, dtype=F64)
    weights[1, 2], G = 0, normal(7, 3)

    def outputs(weights):
        fit = align(X, weights=weights, scale=scale, tol=1e-14, restarts=0)
        return torch.stack([fit.objective, (fit.mean * G).sum()])

    change = (outputs(weights.clamp(min=1e-7)) - outputs(weights)) / 1e-7
    close(torch.autograd.functional.jacobian(outputs, weights)[:, 1, 2], change, 1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noise", [0, 0.2])
def test_results_that_ignore_a_motion_of_the_whole_have_gradients_in_silence(seed, noise):
    torch.manual_seed(seed)
    X = shapes(5, 9, 3, noise=noise).requires_grad_()
    fit = align(X)
    # The sets' squared size is the objective plus five times that of the mean.
    (gradient,) = torch.autograd.grad(fit.objective + 5 * fit.mean.square().sum(), X)
    close(gradient, 2 * (X - X.mean(1, keepdim=True)))
    assert torch.autograd.grad(align(X).rmsd, X)[0].isfinite().all()


def test_a_loss_on_the_aligned_sets_ignores_missing_landmarks():
    X, weights = missing(shapes(6, 10, 2, noise=0.1))
    fit = align(X.requires_grad_(), weights=weights)
    loss = (fit.transform(X) - fit.mean)[weights > 0].square().sum()
    close(*(torch.autograd.grad(f, X, retain_graph=True)[0] for f in (loss, fit.objective)))


@pytest.mark.parametrize("seed", range(4))
def test_coincident_points_are_not_scaled_up_to_fit_their_rounding(seed):
    torch.manual_seed(seed)
    X, weights = shapes(4, 7, 3, noise=0.1), torch.rand(4, 7, dtype=F64)
    X[1] = normal(3)
    fit = align(X, weights=weights, scale=True)
    assert fit.converged and fit.scale[1] == 0


def test_a_scale_that_does_not_fit_its_type_is_flagged():
    shape = torch.tensor([[0.0, 0], [2, 0], [0, 1]])
    with pytest.warns(ts.ConvergenceWarning, match="overflows"):
        fit = align(torch.stack([shape * 2**-14, shape * 2**6]).half(), scale=True)
    assert fit.status == ts.Status.OVERFLOW and fit.objective.isfinite()


def settled(X, weights, mean):
    """The W that plain alternation reaches from this mean."""
    for _ in range(60):
        fit = ts.olsr(X, mean, weights=weights)
        mean = (weights[..., None] * fit.transform(X)).sum(0) / weights.sum(0)[:, None]
    return fit.W @ fit.W[0].T


@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-6), (torch.float32, 1e-3)])
@pytest.mark.parametrize("kind", ["needle", "pinned"])
def test_a_w_that_rests_on_a_small_part_of_the_sets_is_accurate(kind, dtype, tol):
    X, weights = normal(12, 3) + normal(8, 12, 3) / 2, torch.ones(8, 12, dtype=F64)
    if kind == "needle":
        X[..., 0] = 1e8 * normal(12)
    else:  # two heavy landmarks leave the turn about their line to the light ones
        X[:, :2], weights[:, :2] = normal(2, 3), 1e16
    X = X.to(dtype)
    fit = align(X, weights=weights)
    assert fit.converged
    close(fit.W.double(), settled(X.double(), weights, fit.mean.double()), tol)


@pytest.mark.parametrize("scale", [False, True])
def test_separate_chains_of_exact_copies_each_coincide_and_keep_a_size(scale):
    places = torch.arange(52) - 4 * torch.randperm(12)[:, None]
    weights = torch.block_diag(*[(places >= 0) & (places < 8)] * 2)
    X = shapes(24, 104, 3, noise=0, scale=scale)
    fit = align(X, weights=weights, scale=scale, restarts=0)
    assert fit.converged and misses(fit, X)[weights].abs().max() < 1e-8
    assert not scale or fit.scale.min() > 0.1


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("scale", [False, True])
def test_a_gradient_that_depends_on_a_free_hinge_warns(scale, dtype):
    weights = torch.block_diag(torch.ones(3, 6), torch.ones(3, 6))
    weights[3:, 4:6] = 1
    X = shapes(6, 12, 3, noise=0.1, rotation=True).to(dtype).requires_grad_()
    fit = align(X, weights=weights, scale=scale, restarts=0)
    with pytest.warns(ts.ConvergenceWarning, match="not isolated"):
        torch.autograd.grad(fit.mean.sin().sum(), X)


def test_a_set_too_small_to_square_is_flagged():
    X = shapes(3, 6, 2, noise=0.2)
    X[1] *= 1e-170
    with pytest.warns(ts.ConvergenceWarning, match="rescale"):
        assert align(X, scale=True).status == ts.Status.OVERFLOW


def test_the_gap_is_a_bound_in_half_precision():
    X = (1e-4 * shapes(6, 10, 3, noise=1)).half() / 4
    options = {"max_iter": 0, "tol": 0, "restarts": 0, "certify": True}
    exact = align(X.double(), **options).certificate.gap
    assert align(X, **options).certificate.gap.double() >= exact > 0


def test_a_separate_group_that_the_scale_shrinks_to_nothing_is_flagged():
    weights = torch.block_diag(torch.ones(3, 6), torch.ones(3, 6))
    with pytest.warns(ts.ConvergenceWarning, match="in doubt"):
        fit = align(shapes(6, 12, 3, noise=0.1), weights=weights, scale=True, restarts=0)
    assert fit.status == ts.Status.STALLED and fit.scale.min() < 1e-8
