"""Derivatives of `project`, in every mode, and under transforms and compilers."""

from contextlib import suppress
from functools import cache, partial
from itertools import product

import mpmath
import pytest
import torch
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.func import grad, jacfwd, jacrev, jvp, vjp, vmap

import torchstiefel as ts
from tests.operators_seen import Seen
from tests.test_project import DTYPES, by_svd, deviation, value_and_gradient, with_spectrum

DOUBLES = [torch.float64, torch.complex128]
POINTS = {
    "random square": lambda dtype: torch.randn(2, 2, 2, dtype=dtype),
    "random tall": lambda dtype: torch.randn(4, 2, dtype=dtype),
    "random wide": lambda dtype: torch.randn(2, 3, dtype=dtype),
    "vector": lambda dtype: torch.randn(3, 1, dtype=dtype),
    "identity": lambda dtype: torch.eye(3, dtype=dtype),
    "tall identity": lambda dtype: torch.eye(4, 2, dtype=dtype),
    "repeated pair": lambda dtype: with_spectrum([2, 2, 0.5], 4, 3, dtype),
    "all repeated": lambda dtype: with_spectrum([3, 3], 2, 3, dtype),
}


def check_two_orders(function, M):
    M = M.requires_grad_()
    assert gradcheck(function, M, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(
        function, M, check_fwd_over_rev=True, check_batched_grad=True, fast_mode=True
    )


def by_iteration(M):
    """Newton-Schulz in plain operations, which autograd differentiates to any order."""
    X = M / 3
    for _ in range(14):
        X = 1.5 * X - 0.5 * X @ (X.mH @ X)
    return X


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("point", POINTS)
def test_gradcheck_and_gradgradcheck(device, dtype, point):
    check_two_orders(ts.project, POINTS[point](dtype).to(device))


@pytest.mark.parametrize("diagonal", [[1, 1, 1], [3, 2, -1], [2, 2, -1], [2, 1, 0], [-2]])
def test_gradcheck_of_rotations(device, diagonal):
    size = len(diagonal)
    turn = by_svd(torch.randn(size, size), rotation=True)
    M = turn * torch.tensor(diagonal)
    check_two_orders(partial(ts.project, rotation=True), M.to(device))


def test_gradient_at_the_identity_is_the_skew_part(device):
    G = torch.randn(3, 3, device=device)
    gradient = value_and_gradient(torch.eye(3, device=device), G)[1]
    torch.testing.assert_close(gradient, (G - G.T) / 2)


def test_negligible_divisors_are_left_out():
    M = torch.zeros(4, 3, dtype=torch.float64)
    M[0, 0] = 2
    G = torch.randn_like(M)
    Q, gradient = value_and_gradient(M, G)
    K = Q.T @ G
    weights = torch.tensor([[0.25, 0.5, 0.5], [0.5, 0, 0], [0.5, 0, 0]])
    expected = Q @ ((K - K.T) * weights) + (G - Q @ K) * torch.tensor([0.5, 0, 0])
    torch.testing.assert_close(gradient, expected)


@cache  # each engine is given the same matrix
def exact_svd(rows):
    with mpmath.workdps(60):
        parts = mpmath.svd_r(mpmath.matrix(rows))
    return [torch.tensor(X.tolist(), dtype=torch.float64) for X in parts]


def exactly(M, G):
    """Q and the gradient for a real M, from an SVD in 60 digits."""
    if M.shape[0] < M.shape[1]:
        return tuple(X.T for X in exactly(M.T, G.T))
    U, s, Vh = exact_svd(tuple(map(tuple, M.tolist())))
    turned = G.double() @ Vh.T
    K = U.T @ turned
    outside = (turned - U @ K) / s.T if M.shape[0] > M.shape[1] else 0
    return U @ Vh, (U @ ((K - K.T) / (s + s.T)) + outside) @ Vh


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("shape", "scales"),
    [
        *product([(3, 3), (8, 3), (3, 8), (210, 5)], ["one large", "one small", "graded"]),
        ((26, 26), "graded"),  # LAPACK changes its method here
    ],
)
@pytest.mark.parametrize(("side", "digits"), [("short", 8), ("short", 18), ("long", 10)])
def test_small_columns_and_rows_keep_their_digits(engine, dtype, shape, scales, side, digits):
    M, G = torch.randn(2, *sorted(shape, reverse=True), dtype=dtype)
    size = M.shape[side == "short"]
    first = (torch.arange(size) == 0).float()
    powers = {"one large": first, "one small": -first, "graded": torch.linspace(0, 1, size)}
    factors = 10 ** (digits * powers[scales][torch.randperm(size)])
    M = M * (factors if side == "short" else factors[:, None])
    M, G = (M, G) if shape[0] >= shape[1] else (M.T, G.T)
    found = value_and_gradient(M.to(engine), G.to(engine))
    bound = 1e-4 if dtype == torch.float32 else 1e-6
    for result, expected in zip(found, exactly(M, G), strict=True):
        assert (result.cpu() - expected).norm() < bound * expected.norm()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(6, 6), (12, 6), (40, 40), (200, 30)])
@pytest.mark.parametrize("defect", ["zero columns", "zero rows", "equal columns", "product"])
def test_rounding_is_not_taken_for_a_small_singular_value(engine, dtype, shape, defect):
    M, G = torch.randn(2, 8, *shape, dtype=dtype, device=engine)
    if defect == "zero columns":
        M[..., ::2] = 0
    elif defect == "zero rows":
        M[:, :-3] = 0
    elif defect == "equal columns":
        M[..., :3] = M[..., -3:] * 1e-3
    else:
        M = M[..., :2] @ M[:, :2]
    Q, gradient = value_and_gradient(M, G)
    assert deviation(Q) < 30 * torch.finfo(dtype).eps
    assert gradient.abs().max() < 1e3


@pytest.mark.parametrize("digits", [1, 3.5, 8])
@pytest.mark.parametrize("shape", [(6, 6), (12, 6)])
def test_gradient_is_accurate_when_ill_conditioned(digits, shape):
    M = with_spectrum(torch.logspace(0, -digits, 6), *shape)
    G = torch.randn_like(M)
    expected = value_and_gradient(M, G, by_svd)[1]
    error = (value_and_gradient(M, G)[1] - expected).norm() / expected.norm()
    assert error < 1e-13 * 10**digits


@pytest.mark.parametrize("dtype", DOUBLES)
def test_forward_and_reverse_are_adjoint(device, dtype):
    M, E, G = torch.randn(3, 5, 6, 4, dtype=dtype, device=device)
    forward = jvp(ts.project, (M,), (E,))[1]
    (reverse,) = vjp(ts.project, M)[1](G)
    left, right = (G.conj() * forward).real.sum(), (reverse.conj() * E).real.sum()
    assert abs(left - right) < 1e-12
    with forward_ad.dual_level():
        dual = ts.project(forward_ad.make_dual(M, E))
        torch.testing.assert_close(forward_ad.unpack_dual(dual).tangent, forward)


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize(
    "modes", ["".join(p) for order in (2, 3) for p in product("fr", repeat=order)]
)
def test_every_nesting_of_modes_at_repeated_singular_values(dtype, modes):
    M = with_spectrum([2, 2, 1], 4, 3, dtype)
    E, F, G = torch.randn(3, 4, 3, dtype=dtype)

    def derivative(projection):
        # A curved path and a curved loss, so that the directions themselves vary.
        def loss(t):
            Q = projection(M + t[0] * E + t[0] * t[1] * F + t[1].sin() * G)
            return (Q * G).real.sum().sin()

        for mode in modes:
            loss = (jacfwd if mode == "f" else jacrev)(loss)
        return loss(torch.zeros(2, dtype=torch.float64))

    torch.testing.assert_close(derivative(ts.project), derivative(by_iteration))


def test_third_order_by_plain_autograd():
    M, G = torch.eye(3, 2, dtype=torch.float64), torch.randn(3, 2, dtype=torch.float64)

    def gradient(M):
        return torch.autograd.grad((ts.project(M) * G).sum().sin(), M, create_graph=True)[0]

    assert gradgradcheck(gradient, M.requires_grad_())


def test_second_derivative_ignores_autocast_and_stays_finite_at_low_rank(device):
    M, G = torch.randn(2, 3, 6, 4, device=device)
    M[0], M[1, :, 1:] = 0, 0

    def curvature():
        return jvp(grad(lambda M: (ts.project(M) * G).sum()), (M,), (G,))[1]

    with torch.autocast(device.type, torch.bfloat16):
        found = curvature()
    assert found.isfinite().all()
    assert torch.equal(found, curvature())


def test_vmap(device):
    M, G = torch.randn(2, 3, 4, 5, 2, device=device)
    Q, gradient = value_and_gradient(M, G)
    torch.testing.assert_close(vmap(vmap(ts.project))(M), Q)
    torch.testing.assert_close(vmap(ts.project, in_dims=3)(M.movedim(0, 3)), Q)
    per_item = vmap(grad(lambda M, G: (ts.project(M) * G).sum()))
    torch.testing.assert_close(per_item(M, G), gradient)
    torch.testing.assert_close(value_and_gradient(M, G, vmap(ts.project))[1], gradient)


@pytest.mark.parametrize(
    ("shape", "dtype", "rotation"),
    [
        ((4, 3, 5), torch.float32, False),
        ((2, 3, 3), torch.float64, True),
        ((5, 2), torch.complex64, False),
        ((5, 2), torch.bfloat16, False),
    ],
)
def test_compiled_equals_eager(device, shape, dtype, rotation):
    torch.compiler.reset()
    M, G = torch.randn(2, *shape, dtype=dtype, device=device)
    M[0] = 0
    compiled = torch.compile(ts.project, fullgraph=True, backend="aot_eager")
    with torch.autocast(device.type, torch.bfloat16):
        found = value_and_gradient(M, G, compiled, rotation=rotation)
    torch.testing.assert_close(found, value_and_gradient(M, G, rotation=rotation))


def test_compiled_with_dynamic_shapes():
    torch.compiler.reset()
    compiled = torch.compile(ts.project, fullgraph=True, dynamic=True, backend="aot_eager")
    for shape in [(2, 5, 3), (7, 6, 4), (3, 2, 5)]:
        M, G = torch.randn(2, *shape)
        torch.testing.assert_close(value_and_gradient(M, G, compiled), value_and_gradient(M, G))


@pytest.mark.parametrize(
    "transform",
    [vmap, jacrev, jacfwd, lambda f: jacfwd(jacrev(f))],
    ids=["vmap", "jacrev", "jacfwd", "hessian"],
)
@pytest.mark.toolchain
def test_transforms_inside_a_compiled_function(transform):
    torch.compiler.reset()
    M = torch.randn(2, 3, 2, dtype=torch.float64)
    function = transform(lambda M: ts.project(M))
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(M), function(M))


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_projection_keeps_its_gradient(strict):
    M, G = torch.randn(2, 4, 5, 3)
    exported = torch.export.export(ts.nn.StiefelProjection(), (M,), strict=strict).module()
    torch.testing.assert_close(value_and_gradient(M, G, exported), value_and_gradient(M, G))
    expected = jvp(ts.project, (M,), (G,))[1]
    with forward_ad.dual_level():
        dual = exported(forward_ad.make_dual(M, G))
        torch.testing.assert_close(forward_ad.unpack_dual(dual).tangent, expected)
    # PyTorch cannot yet take torch.func through such an operator. It must not answer wrongly.
    with suppress(RuntimeError):
        torch.testing.assert_close(jvp(exported, (M,), (G,))[1], expected)


def test_a_complex_gradient_is_the_same_under_a_dispatch_mode():
    M, G = torch.randn(2, 5, 3, dtype=torch.complex128)
    with Seen():
        found = value_and_gradient(M, G)
    torch.testing.assert_close(found, value_and_gradient(M, G, by_svd))


def test_operators_meet_their_declarations():
    M = torch.randn(2, 3, 5, dtype=torch.complex64).mT
    checks = ("test_schema", "test_faketensor")
    ops = torch.ops.torchstiefel
    torch.library.opcheck(ops.polar, (M, False), test_utils=checks)
    torch.library.opcheck(ops.polar_derivative, (*ops.polar(M, False), M), test_utils=checks)
