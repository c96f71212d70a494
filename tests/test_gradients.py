"""Implicit derivatives of the four solver calls."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchstiefel as ts
from tests.problems import (
    C128,
    F64,
    close,
    gaussian,
    normal,
    orthonormal,
    path_laplacian,
    real_data,
)


def outputs(solve, **fixed):
    def call(*inputs):
        # Finite differences magnify the solver's own error a million times.
        options = {"weights": inputs[2], "tol": 1e-12} if len(inputs) > 2 else {}
        result = solve(*inputs[:2], **options | fixed)
        fields = result.W, result.objective, result.bias, result.scale
        return tuple(x for x in fields if x is not None)

    return call


def tracked(*tensors, device="cpu"):
    return tuple(x.detach().to(device).requires_grad_() for x in tensors)


@pytest.mark.parametrize(
    ("dtype", "batches", "k"),
    [
        *((F64, batches, k) for batches in (((), (2,)), ((2, 1), (2,))) for k in (1, 2, 4)),
        *((C128, ((2,), (2,)), k) for k in (1, 2, 4)),
        (F64, ((2,), (2,)), 2),
        (C128, ((), (2,)), 2),
    ],
)
def test_solve_qpsm(device, dtype, batches, k):
    A, B = normal(*batches[0], 4, 4, dtype=dtype), 2 * normal(*batches[1], 4, k, dtype=dtype)
    inputs = tracked(A, B, device=device)
    assert gradcheck(outputs(ts.solve_qpsm), inputs, check_forward_ad=True, fast_mode=True)


def test_the_full_jacobian_with_default_options(engine):
    assert gradcheck(outputs(ts.solve_qpsm), tracked(*gaussian(2, 4, 2), device=engine))


@pytest.mark.parametrize(
    ("n", "m", "batch", "dtype"),
    [(7, 3, (), F64), (7, 3, (2,), F64), (7, 3, (2,), C128), (6, 24, (2,), F64), (6, 24, (), C128)],
)
@pytest.mark.parametrize("solve", [ts.procrustes, ts.olsr, ts.lsqe])
def test_least_squares(device, solve, n, m, batch, dtype):
    X, Y = normal(*batch, n, m, dtype=dtype), 40 * normal(2, n, 2, dtype=dtype)
    weights = torch.rand(n, dtype=F64) + 0.5
    inputs = tracked(X, Y[..., 0] if solve is ts.lsqe else Y, weights, device=device)
    # That check doubles the time, and is of code that all types and shapes share.
    once = {"check_undefined_grad": (m, dtype) == (3, F64)}
    assert gradcheck(outputs(solve), inputs, check_forward_ad=True, fast_mode=True, **once)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("name", ["wine", "breast_cancer"])
def test_ill_conditioned_real_data(name, dtype):
    X, Y = (torch.tensor(part, dtype=dtype).double() for part in real_data(name))
    Y = Y + 0.1 * normal(*Y.shape).float()
    along, upstream = normal(*X.shape) * X.std(0), normal(X.shape[1], Y.shape[1])
    (leaf,) = tracked(X.to(dtype))
    (ts.olsr(leaf, Y.to(dtype)).W * upstream).sum().backward()
    ends = [(ts.olsr(X + h * along, Y, tol=1e-13).W * upstream).sum() for h in (1e-5, -1e-5)]
    assert float((leaf.grad * along).sum()) == pytest.approx(
        float(ends[0] - ends[1]) / 2e-5, rel=1e-3
    )


@pytest.mark.parametrize(("digits", "tol"), [(4, 1e-7), (8, 1e-5), (11, 1e-2)])
def test_ill_conditioned_against_the_exact_derivative(digits, tol):
    """Moving a planted W along a tangent T moves B by AT − TΛ, so the gradient must give back T."""
    Q, W, values = orthonormal(9, 9), orthonormal(9, 3), torch.tensor([1.0, 2, 4])
    A = (Q * torch.logspace(0, digits, 9, dtype=F64)) @ Q.T
    T = Q[:, :4] @ normal(4, 3)
    T = T - W @ (W.T @ T + T.T @ W) / 2
    (B,) = tracked(A @ W + W * values)
    ts.solve_qpsm(A, B).W.backward(A @ T + T * values)
    close(B.grad, T, tol)


@pytest.mark.parametrize("seed", range(6))
def test_an_eigenspace_has_the_gradient_of_eigh(seed):
    torch.manual_seed(seed)
    (A,) = tracked(gaussian(6, 2)[0])
    upstream = normal(6, 6)
    ours, theirs = ts.solve_qpsm(A, torch.zeros(6, 2)).W, torch.linalg.eigh((A + A.T) / 2)[1][:, :2]
    grads = [torch.autograd.grad((W @ W.T * upstream).sum(), A)[0] for W in (ours, theirs)]
    close(*grads, 1e-6)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("case", ["B zero", "B of rank one", "A = I", "both zero", "repeated"])
def test_free_directions_contribute_nothing(engine, case, dtype):
    A, B = gaussian(4, 6, 3)
    B = B[..., :1] * torch.tensor([1.0, 2, 4]) if case in ("B of rank one", "A = I") else 0 * B
    A = {
        "A = I": torch.eye(6),
        "both zero": 0 * A,
        "repeated": torch.diag(torch.arange(6.0) // 2),
    }.get(case, A)
    A, B = tracked(A.to(dtype), B.to(dtype), device=engine)
    result = ts.solve_qpsm(A, B)
    ((result.W * normal(4, 6, 3).to(result.W)).sum() + result.objective.sum()).backward()
    assert A.grad.abs().max() < 100 and B.grad.abs().max() < 100


def test_the_objectives_gradient_is_the_envelope_theorems():
    A, B = tracked(*gaussian(5, 2))
    result = ts.solve_qpsm(A, B)
    result.objective.backward()
    close(A.grad, result.W @ result.W.T, 1e-14)
    close(B.grad, -2 * result.W, 1e-14)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
@pytest.mark.parametrize("solve", [ts.solve_qpsm, ts.olsr])
def test_gradients_scale_inversely(solve, scale):
    X, Y = normal(6, 6), normal(6, 2)
    grads = []
    for s in (1, scale):
        inputs = tracked(s * X, s * Y)
        grads.append([s * g for g in torch.autograd.grad(solve(*inputs).W.sum(), inputs)])
    for plain, scaled in zip(*grads, strict=True):
        close(scaled, plain, 1e-5)


def test_each_item_of_an_expanded_input_has_its_own_gradient():
    A, B = gaussian(5, 2)[0], normal(3, 5, 2)
    (shared,), (separate,) = tracked(A.expand(3, 5, 5)), tracked(A.repeat(3, 1, 1))
    for leaf in (shared, separate):
        ts.solve_qpsm(leaf, B).W.sum().backward()
    close(shared.grad, separate.grad, 1e-6)


def check_second_derivatives(call, inputs):
    """In one random direction, which takes three solves where `gradgradcheck` takes dozens."""
    along = [torch.randn_like(x) for x in inputs]

    def slopes(t):
        found = call(*(x + t * d for x, d in zip(inputs, along, strict=True)))
        totals = [
            (x.flatten() * torch.arange(1, x.numel() + 1, device=x.device).sin()).real.sum()
            for x in found
        ]
        return [torch.autograd.grad(total, t, create_graph=True)[0] for total in totals]

    t, h = torch.zeros((), dtype=F64, requires_grad=True), 1e-5
    for here, after, before in zip(slopes(t), slopes(t + h), slopes(t - h), strict=True):
        close(torch.autograd.grad(here, t, retain_graph=True)[0], (after - before) / (2 * h), 1e-5)


@pytest.mark.parametrize("solve", [ts.solve_qpsm, ts.procrustes, ts.olsr, ts.lsqe])
def test_gradgradcheck(solve):
    X, Y, weights = normal(6, 3), 3 * normal(2, 6, 2), torch.rand(6, dtype=F64) + 0.5
    inputs = {ts.solve_qpsm: (X[:3], Y[:, :3]), ts.lsqe: (X, Y[..., 0], weights)}
    inputs = tracked(*inputs.get(solve, (X, Y, weights)))
    assert gradgradcheck(outputs(solve, tol=1e-12), inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("k", [1, 2, 4])
def test_second_derivatives_of_solve_qpsm(dtype, k):
    inputs = normal(4, 4, dtype=dtype), 2 * normal(2, 4, k, dtype=dtype)
    check_second_derivatives(outputs(ts.solve_qpsm, tol=1e-12), inputs)


@pytest.mark.parametrize(("n", "m", "dtype"), [(7, 3, C128), (5, 20, F64)])
@pytest.mark.parametrize("solve", [ts.procrustes, ts.olsr])
def test_second_derivatives_on_complex_and_wide_data(solve, n, m, dtype):
    inputs = (
        normal(n, m, dtype=dtype),
        20 * normal(2, n, 2, dtype=dtype),
        torch.rand(n, dtype=F64) + 0.5,
    )
    check_second_derivatives(outputs(solve), inputs)


@pytest.mark.parametrize(
    ("m", "k", "options"),
    [
        (3, 3, {}),
        (3, 3, {"rotation": True, "scale": True}),
        (2, 4, {}),
        (2, 4, {"scale": True}),
    ],
)
@pytest.mark.parametrize("solve", [ts.procrustes, ts.olsr])
def test_rotations_scales_and_wide_w(engine, solve, m, k, options):
    X, Y = normal(4, 8, m) + 1, 3 * normal(8, k)
    inputs = tracked(X, Y, torch.rand(4, 8, dtype=F64) + 0.5, device=engine)
    assert gradcheck(outputs(solve, **options), inputs, check_forward_ad=True, fast_mode=True)
    check_second_derivatives(outputs(solve, **options), inputs)


@pytest.mark.parametrize(("solve", "k"), [(ts.procrustes, 2), (ts.olsr, 2), (ts.olsr, 1)])
def test_a_scale_that_w_depends_on(solve, k):
    inputs = tracked(normal(8, 4) + 1, 3 * normal(2, 8, k), torch.rand(8, dtype=F64) + 0.5)
    assert gradcheck(outputs(solve, scale=True), inputs, check_forward_ad=True, fast_mode=True)
    check_second_derivatives(outputs(solve, scale=True), inputs)


@pytest.mark.parametrize(("dtype", "decades"), [(C128, 0), (F64, 6)])
def test_that_scale_on_complex_and_unscaled_data(dtype, decades):
    X = normal(12, 4, dtype=dtype) * torch.logspace(0, decades, 4, dtype=F64)
    (Y,), along = tracked(normal(12, 2, dtype=dtype)), normal(12, 2, dtype=dtype)

    def total(Y):
        fit = ts.olsr(X, Y, scale=True, tol=1e-12)
        return fit.scale + fit.W.real.sum() + fit.bias.real.sum()

    slope = (torch.autograd.grad(total(Y), Y)[0].conj() * along).real.sum()
    close(slope, (total(Y + 1e-5 * along) - total(Y - 1e-5 * along)) / 2e-5, 1e-5)


@pytest.mark.parametrize("k", [2, 3])
def test_a_complex_fit_in_closed_form(k):
    inputs = tracked(normal(6, 2, dtype=C128), normal(6, k, dtype=C128))
    assert gradcheck(outputs(ts.olsr, scale=True), inputs, fast_mode=True)
    check_second_derivatives(outputs(ts.olsr, scale=True), inputs)


def test_a_rotation_from_solve_qpsm():
    inputs = tracked(normal(3, 3), normal(4, 3, 3))
    assert gradcheck(outputs(ts.solve_qpsm, rotation=True), inputs, fast_mode=True)
    assert gradgradcheck(outputs(ts.solve_qpsm, rotation=True), inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("solve", [ts.procrustes, ts.olsr])
@pytest.mark.parametrize("options", [{}, {"rotation": True, "scale": True}])
def test_the_kernels_gradient_of_a_square_fit_is_torchs(device, solve, dtype, options):
    X, Y, weights = normal(9, 6, 3) + 2, normal(9, 6, 3), torch.rand(9, 6, dtype=F64)
    X[0, :, 2], X[1], Y[2], weights[:, 0], X[3, 0] = 0, X[1, :, :1], 0, 0, torch.nan
    Y[0] = X[0] @ orthonormal(3, 3)

    def gradients():
        inputs = tracked(X.to(dtype), Y.to(dtype), weights.to(dtype), device=device)
        fit = solve(*inputs[:2], weights=inputs[2], **options)
        # Where W is not unique, only what it does to the data is.
        moved = (
            inputs[0][:, 1:].detach()
            @ fit.W
            * (1 if fit.scale is None else fit.scale[:, None, None])
        )
        moved = moved if fit.bias is None else moved + fit.bias[:, None]
        loss = moved[[0, *range(3, 9)]].sin().sum() + fit.objective.sum()
        found = torch.autograd.grad(loss, inputs, retain_graph=True)
        assert all(g.abs().max() < 1e3 for g in torch.autograd.grad(fit.W.sum(), inputs))
        return torch.cat(
            [g[3:].flatten() for g in found] + [found[2][0, 1:], found[0][1:3, 0].flatten()]
        )

    with ts.use_kernel(False):
        expected = gradients()
    close(gradients(), expected, 1e-9 if dtype == F64 else 1e-4)


@pytest.mark.parametrize(
    ("n", "m", "k", "options"),
    [(5, 8, 8, {}), (2, 3, 3, {"rotation": True}), (2, 2, 3, {}), (2, 3, 5, {"scale": True})],
)
def test_every_mode_agrees_where_few_points_leave_w_free(engine, n, m, k, options):
    X, Y, along = (normal(300, n, c).to(engine) for c in (m, k, m))

    def total(X):
        fit = ts.olsr(X, Y, **options)
        moved = X @ fit.W * (1 if fit.scale is None else fit.scale[:, None, None])
        return (moved + fit.bias[:, None]).sin().sum()

    (leaf,), expected = (
        tracked(X, device=engine),
        (total(X + 1e-7 * along) - total(X - 1e-7 * along)) / 2e-7,
    )
    grads = [torch.autograd.grad(total(leaf), leaf, create_graph=flag)[0] for flag in (False, True)]
    for grad in (*grads, torch.func.grad(total)(X)):
        close((grad * along).sum(), expected, 1e-5)
    assert torch.autograd.grad(ts.olsr(leaf, Y, **options).W.sum(), leaf)[0].abs().max() < 1e4


def test_backward_in_inference_mode_and_with_the_old_vmap():
    (X,), Y = tracked(normal(7, 4)), normal(7, 2)
    expected, loss = torch.autograd.grad(ts.olsr(X, Y).W.sum(), X)[0], ts.olsr(X, Y).W.sum()
    with torch.inference_mode():
        loss.backward()
    close(X.grad, expected)
    with pytest.raises(NotImplementedError, match="jacrev"):
        torch.autograd.functional.jacobian(lambda X: ts.olsr(X, Y).W, X, vectorize=True)


def test_the_gradient_of_an_ill_conditioned_square_fit(engine):
    X = (orthonormal(2, 20, 4) * torch.tensor([1e7, 1e3, 1, 1]) @ orthonormal(4, 4)).to(engine)
    along, upstream = normal(2, 20, 4).to(engine), normal(2, 4, 4).to(engine)
    (Y,) = tracked(X.cpu() @ orthonormal(2, 4, 4), device=engine)
    ts.procrustes(X, Y).W.backward(upstream)
    after, before = ((ts.procrustes(X, Y + h * along).W * upstream).sum() for h in (1e-3, -1e-3))
    close((Y.grad * along).sum(), (after - before) / 2e-3, 1e-4)


@pytest.mark.parametrize("field", ["W", "objective"])
@pytest.mark.parametrize("solve", [ts.solve_qpsm, ts.olsr])
def test_every_mode_gives_the_same_hessian(solve, field):
    X, Y = normal(4, 4), 3 * normal(4, 2)

    def total(Y):
        return getattr(solve(X, Y, tol=1e-12), field).sin().sum()

    expected = torch.autograd.functional.hessian(total, Y)
    jacfwd, jacrev = torch.func.jacfwd, torch.func.jacrev
    for outer, inner in ((jacfwd, jacrev), (jacrev, jacrev), (jacrev, jacfwd), (jacfwd, jacfwd)):
        close(outer(inner(total))(Y), expected, 1e-7)
    along = normal(4, 2)
    product = torch.autograd.functional.hvp(total, Y, along)[1]
    close(product, (expected * along).sum((2, 3)), 1e-7)


def test_a_third_derivative_is_right_or_raises():
    A, B = gaussian(4, 2)
    along, grad = normal(4, 2), torch.func.grad

    def total(t):
        return ts.solve_qpsm(A, B + t * along, tol=1e-13).W.sum()

    t, h = torch.zeros((), dtype=F64), 1e-4
    second = grad(grad(total))
    close(grad(second)(t), (second(t + h) - second(t - h)) / (2 * h), 1e-5)
    value = total(t.requires_grad_())
    for _ in range(2):
        (value,) = torch.autograd.grad(value, t, create_graph=True)
    with pytest.raises(NotImplementedError, match="nest the transforms"):
        value.backward()


def test_second_derivatives_of_data_that_depend_on_each_other():
    (X,) = tracked(normal(6, 3))
    assert gradgradcheck(lambda X: ts.olsr(X, X[:, :2].sin(), tol=1e-12).W, X, fast_mode=True)
    assert gradgradcheck(lambda A: ts.solve_qpsm(A, A).W, tracked(normal(3, 3)), fast_mode=True)


def test_second_derivatives_in_a_function_raise():
    A, B = tracked(*gaussian(5, 2))
    (first,) = torch.autograd.grad(ts.solve_qpsm(A.matmul, B).W.sum(), B, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        first.square().sum().backward()
    sparse = A.detach().to_sparse()
    assert gradgradcheck(lambda B: ts.solve_qpsm(sparse, B, tol=1e-12).W, B, fast_mode=True)


@pytest.mark.parametrize("k", [2, 3])
def test_the_data_and_the_result_may_be_written_to_before_backward(k):
    X, Y = normal(7, 3), normal(7, k)
    grads = []
    for overwrites in (False, True):
        (leaf,), targets = tracked(X), Y.clone()
        W = ts.olsr(leaf, targets).W
        if overwrites:
            targets.zero_()
        grads.append(torch.autograd.grad((W.mul_(2) if overwrites else 2 * W).sum(), leaf)[0])
    close(*grads)


def test_torch_func_gives_the_same_jacobian():
    A, B = gaussian(4, 2)

    def solution(B):
        return ts.solve_qpsm(A, B).W

    expected = torch.autograd.functional.jacobian(solution, B)
    close(torch.func.jacrev(solution)(B), expected, 1e-6)
    close(torch.func.jacfwd(solution)(B), expected, 1e-6)


def test_memory_does_not_grow_with_the_steps():
    A, B = tracked(*gaussian(8, 3))

    def saved(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            ts.solve_qpsm(A, B, method="gpi", tol=0, max_iter=steps)
        return sizes

    assert saved(2) == saved(200) != []


def test_torch_func_through_the_second_stage():
    X, Y = (torch.tensor(part) for part in real_data("wine"))

    def total(Y):
        return ts.olsr(X, Y).W.sum()

    (leaf,) = tracked(Y)
    close(torch.func.grad(total)(Y), torch.autograd.grad(total(leaf), leaf)[0], 1e-6)


@pytest.mark.parametrize(
    ("dtype", "penalty", "tol"), [(F64, 1e9, 1e-3), (torch.float32, 5.0, 1e-2)]
)
def test_free_directions_do_not_bias_the_others(dtype, penalty, tol):
    L, upstream = path_laplacian(30), normal(30, 1)
    (d,) = tracked(torch.zeros(30, dtype=F64))
    exact = torch.linalg.eigh(L + min(penalty, 3e5) / 30 + d.diag())[1][:, :3]
    stiff = (L + penalty / 30).to(dtype)
    ours = ts.solve_qpsm(
        lambda W: stiff @ W + d.to(dtype)[:, None] * W, torch.zeros(30, 3, dtype=dtype)
    ).W
    close(*(torch.autograd.grad((upstream * W * W).sum(), d)[0] for W in (ours, exact)), tol)


@pytest.mark.parametrize("as_function", [False, True])
def test_a_changed_matrix_is_noticed(by_products, as_function):
    A, B = gaussian(5, 2)
    W = ts.solve_qpsm(A.matmul if as_function else A, B.requires_grad_(), restarts=1).W
    A[1, 1] += 1e-3
    with pytest.raises(RuntimeError, match="has changed since the solve"):
        W.sum().backward()
