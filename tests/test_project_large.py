"""`project` beyond the kernels' sizes: by products where that is as accurate."""

from functools import partial

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.func import grad, jvp, vmap
from torch.linalg import matrix_norm
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

import torchstiefel as ts
from tests.operators_seen import Seen
from tests.problems import C128, F64, close
from tests.test_devices import WAITS, can_fake_cuda
from tests.test_project import by_svd, deviation, value_and_gradient, widen, with_spectrum
from tests.test_project_derivatives import by_iteration, check_two_orders
from torchstiefel import _backends
from torchstiefel._linalg.algebra import gram_of
from torchstiefel._linalg.pseudo_random import pseudo_random
from torchstiefel._polar import spectral_bounds

F32, C64 = torch.float32, torch.complex64
OPS = torch.ops.torchstiefel


def conditioned(condition, m, k, dtype=F64, batch=()):
    return with_spectrum(torch.linspace(1, condition, min(m, k), dtype=F64), m, k, dtype, batch)


def by_products(M, G, **options):
    with Seen() as seen:
        results = value_and_gradient(M, G, **options)
    assert all("slogdet" in call.name for call in seen.factorisations)
    assert len(seen.factorisations) == options.get("rotation", 0)
    assert not WAITS.intersection(seen.names)
    return results


def assert_accurate(M, G, Q, gradient):
    """The SVD's derivative is not defined at repeated singular values, so the operator's serves."""
    M, G, Q, gradient = (X.mT if M.shape[-2] < M.shape[-1] else X for X in (M, G, Q, gradient))
    exact = OPS.polar_derivative(*OPS.polar(widen(M), False), widen(G))
    eps = torch.finfo(M.dtype).eps
    assert deviation(Q) < 30 * eps
    assert (Q - by_svd(M)).abs().max() < 8 * eps + 1e-14
    assert (matrix_norm(gradient - exact) < 150 * eps * matrix_norm(exact)).all()


@pytest.mark.parametrize("dtype", [F32, F64, C64, C128])
@pytest.mark.parametrize("shape", [(40, 40), (41, 40), (300, 20), (20, 90), (1100, 1)])
@pytest.mark.parametrize("condition", [1, 1.8, 3.5, 10])
def test_well_conditioned_input_takes_products_alone(engine, dtype, shape, condition):
    M = conditioned(condition, *shape, dtype, (2,)).to(engine)
    M[1] *= 1e-7
    G = torch.randn_like(M)
    # Without its kernel the CPU takes products only for a narrow spectrum.
    is_iterated = condition < 2 or not M.is_cpu or _backends.has_polar_products(M)
    assert_accurate(M, G, *(by_products if is_iterated else value_and_gradient)(M, G))


@pytest.mark.parametrize("spectrum", ["even", "equal", "one high", "one low"])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((400, 400), F32), ((300, 130), C64), ((150, 150), F32)]
)
def test_many_columns(device, spectrum, shape, dtype):
    values = torch.linspace(1, 1.8 if spectrum == "even" else 1, shape[1])
    values[0] = {"one high": 1.2, "one low": 0.6}.get(spectrum, 1)
    M = with_spectrum(values, *shape, dtype, (1,)).to(device)
    G = torch.randn_like(M)
    assert_accurate(M, G, *by_products(M, G))


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("shape", [(8, 8), (1, 16, 16), (1, 1, 9, 31), (67, 33), (50, 50)])
@pytest.mark.parametrize("condition", [1, 1.3, 8, 100])
def test_one_matrix(dtype, shape, condition):
    M = conditioned(condition, *shape[-2:], dtype)[None]
    G = torch.randn_like(M)
    Q, gradient = value_and_gradient(M.view(shape), G.view(shape))
    assert Q.shape == gradient.shape == shape and Q.is_contiguous()
    if condition < 100:
        assert_accurate(M, G, Q.view_as(M), gradient.view_as(M))
    close(Q.view_as(M), by_svd(M), 1e-5)


def test_one_matrix_has_every_derivative():
    M = conditioned(2, 9, 8)
    check_two_orders(ts.project, M)
    G = torch.randn_like(M)
    expected = value_and_gradient(M, G)
    checkpointed = partial(checkpoint, ts.project, use_reentrant=False)
    torch.testing.assert_close(value_and_gradient(M, G, checkpointed), expected)
    Q = ts.project(M).mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        Q.backward(G)


class Reads(TorchFunctionMode):
    """Makes the CPU pass for a GPU, whose values the host gets by `cpu` alone."""

    def __init__(self):
        super().__init__()
        self.copies = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function == torch.Tensor.is_cpu.__get__:
            return False
        if function is torch.Tensor.cpu:
            self.copies.append(args[0].clone())
            return self.copies[-1]
        if function in (torch.Tensor.numpy, torch.Tensor.tolist):
            assert any(args[0] is copy for copy in self.copies)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("dtype", [F32, C128])
@pytest.mark.parametrize("shape", [(65, 3), (17, 17), (200, 150)])
def test_a_gpu_is_waited_for_once(shape, dtype):
    M = conditioned(10, *shape, dtype, (3,))
    G = torch.randn_like(M)
    with Seen() as seen, Reads() as reads:
        assert ts._polar.choice.is_large(M)
        roots = ts._polar.choice.factorise_large(M, False)
        gradient = ts._polar.choice.large_derivative(roots, G)
    assert len(reads.copies) == 1
    assert not seen.factorisations and not WAITS.intersection(seen.names)
    assert_accurate(M, G, roots.Q, gradient)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("shape", [(36, 36), (140, 130)])
def test_only_the_other_items_are_factorised(device, dtype, shape):
    M = torch.stack([conditioned(c, *shape, dtype) for c in (1e4, 1.1, 50, 1.4, 1, 1, 1, 1)])
    M[4, 0, 0], M[5], M[6], M[7] = torch.nan, 0, M[6] * 1e-30, M[7] * torch.finfo(dtype).max
    M = M.to(device)
    G = torch.randn_like(M)
    with Seen() as seen:
        Q, gradient = value_and_gradient(M, G)
    assert max(call.items for call in seen.factorisations) == 6
    assert Q[4].isnan().all() and gradient[4].isnan().all()
    assert deviation(Q[5:]) < 30 * torch.finfo(dtype).eps and not gradient[5].any()
    expected = OPS.polar(M, False)
    close(Q[[0, 2, 6, 7]], expected[0][[0, 2, 6, 7]], 1e-6)
    close(gradient[[0, 2]], OPS.polar_derivative(*expected, G)[[0, 2]], 1e-6)
    assert_accurate(*(X[[1, 3]] for X in (M, G, Q, gradient)))


@pytest.mark.parametrize("k", [2, 30, 130])
def test_the_bounds_hold_and_are_close(k):
    values = torch.rand(13, k, dtype=F64) ** torch.linspace(0, 6, 13)[:, None]
    values = torch.cat([values + 0.1, 1.1 - values]).float()
    values /= values.mean(-1, keepdim=True)
    least, most = values.aminmax(dim=-1)
    S = 3 * values.diag_embed(), torch.full((len(values), 1, 1), 3.0)
    low, high = (bound.view(-1) for bound in spectral_bounds.by_squaring(*S))
    assert ((0.7 * least < low) & (low < least)).all()
    assert ((most < high) & (high < 1.3 * most)).all()
    low, high = (bound.view(-1) for bound in spectral_bounds.by_probes(*S))
    assert ((low < least) & (most < high)).all()
    assert (high - 1.001 < 1.3 * torch.maximum(most - 1, 1 - least)).all()


def test_a_singular_vector_that_hides_from_the_probes_is_caught():
    probes = pseudo_random(8, 200, torch.empty(0, dtype=F64), draw=132)[0]
    hidden = torch.linalg.qr(probes.T, mode="complete").Q[:, -1:]
    M = torch.eye(200, dtype=F64) - 0.01 * hidden @ hidden.T
    assert spectral_bounds.by_probes(gram_of(M[None]), torch.ones(1))[0] > 0.99
    close(ts.project(M), torch.eye(200), 1e-13)


def test_rotations(device):
    M = conditioned(2, 36, 36, batch=(2,)).to(device)
    M[:, 0] *= torch.det(M).sign()[:, None]
    G = torch.randn_like(M)
    assert_accurate(M, G, *by_products(M, G, rotation=True))
    M[1, 0] *= -1
    found, expected = (value_and_gradient(M, G, f, rotation=True) for f in (ts.project, by_svd))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(("shape", "dtype"), [((33, 33), F64), ((60, 18), C128)])
def test_higher_derivatives_on_both_routes(device, shape, dtype):
    M = torch.stack([conditioned(2, *shape, dtype), conditioned(20, *shape, dtype) / 9]).to(device)
    E, G = torch.randn(2, *M.shape, dtype=dtype, device=device)

    def derivatives(projection):
        gradient = grad(lambda M: (projection(M) * G).real.sum().sin())
        return jvp(lambda M: jvp(gradient, (M,), (E,)), (M,), (G,))

    expected = derivatives(by_iteration)
    torch.testing.assert_close(derivatives(vmap(ts.project)), expected)


def test_compiled_and_exported():
    M = torch.stack([conditioned(c, 60, 20, F32) for c in (2, 100)])
    G = torch.randn_like(M)
    expected = value_and_gradient(M, G)
    torch.compiler.reset()
    layer, rows = ts.nn.StiefelProjection(), torch.export.Dim("rows", min=20)
    for function in (
        torch.compile(ts.project, fullgraph=True, dynamic=True, backend="aot_eager"),
        torch.export.export(layer, (M,)).module(),
        torch.export.export(layer, (M,), dynamic_shapes=({1: rows},)).module(),
        lambda M: OPS.polar(M, False)[0],  # as programs that were exported earlier have it
    ):
        torch.testing.assert_close(value_and_gradient(M, G, function), expected)


def test_operators_meet_their_declarations():
    M = torch.stack([conditioned(c, 20, 60, C64).mT for c in (2, 100)])
    checks = ("test_schema", "test_faketensor")
    torch.library.opcheck(OPS.large_polar, (M, False), test_utils=checks)
    inputs = *OPS.large_polar(M, False), M
    torch.library.opcheck(OPS.large_polar_derivative, inputs, test_utils=checks)


@pytest.mark.parametrize("kind", ["cuda", "meta"] if can_fake_cuda() else ["meta"])
def test_fake_and_empty_input(kind):
    with FakeTensorMode():
        M = torch.ones(2, 70, 20, device=kind)
        roots = OPS.large_polar(M, False)
        assert [X.device.type for X in roots] == [kind, kind, "cpu", kind]
        assert OPS.large_polar_derivative(*roots, M).device == ts.project(M).device == M.device
    for M in (torch.ones(0, 70, 20), torch.ones(2, 70, 20, device="meta")):
        assert all(X.shape == M.shape for X in value_and_gradient(M, M))


def test_no_operator_may_enter_a_cuda_graph():
    names = [x for x in torch._C._dispatch_get_all_op_names() if x.startswith("torchstiefel::")]
    assert len(names) >= 4
    for name in names:
        assert torch.Tag.cudagraph_unsafe in getattr(OPS, name.partition("::")[2]).default.tags
