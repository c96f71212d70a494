"""What can be shown about GPUs without one: no device mixing, few host waits, full precision."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchstiefel as ts
from tests.conftest import GPUS
from tests.problems import C128, F64, close, gaussian, infeasibility, normal, real_data

FIXED = {"tol": 0, "max_iter": 3, "check_errors": False}
# The operators that make the host wait for a CUDA device.
WAITS = {
    "_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "_unique2",
    "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "repeat_interleave",
}  # fmt: skip


class CountWaits(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        indices = args[1] if name in ("index", "index_put", "index_put_") else ()
        self.count += name in WAITS or any(i is not None and i.dtype == torch.bool for i in indices)
        return function(*args, **(kwargs or {}))


def waits(call):
    with ts.use_kernel(False), CountWaits() as counter:
        result = call()
    return counter.count, result


def calls(device, dtype, **options):
    def tensor(*shape):
        return torch.ones(shape, dtype=dtype, device=device)

    weights = torch.ones(9, device=device)
    yield ts.solve_qpsm(tensor(3, 6, 6), tensor(3, 6, 2), history=True, **options)
    yield ts.solve_qpsm(tensor(2, 1, 6, 6), tensor(3, 6, 2), init=tensor(6, 2), **options)
    yield ts.solve_qpsm(lambda W: tensor(6, 6) @ W, tensor(6, 2), **options)
    yield ts.procrustes(tensor(9, 4), tensor(2, 9, 2), **options)
    yield ts.olsr(tensor(2, 9, 4), tensor(9, 2), weights=weights, **options)
    yield ts.lsqe(tensor(9, 4), tensor(9), **options)


def can_fake_cuda():
    """Some builds of torch cannot index a fake CUDA tensor without a device."""
    with FakeTensorMode():
        try:
            torch.ones(2, device="cuda")[0]
        except RuntimeError:
            return False
    return True


@pytest.mark.parametrize("dtype", [torch.float32, C128])
@pytest.mark.parametrize("kind", ["cuda", "meta"] if can_fake_cuda() else ["meta"])
def test_fake_tensors_pass_through(kind, dtype):
    with FakeTensorMode():
        for result in calls(kind, dtype, **FIXED):
            tensors = [x for x in vars(result).values() if isinstance(x, torch.Tensor)]
            assert {x.device.type for x in tensors} == {kind}
        assert ts.project(torch.ones(4, 3, 2, dtype=dtype, device=kind)).device.type == kind


@pytest.mark.parametrize("kind", ["meta", *GPUS])
def test_lists_of_tensors_stay_on_their_device(kind):
    def listed(*shape):
        return list(torch.randn(shape, device=kind))

    X, Y, A, B = listed(2, 9, 4), listed(2, 9, 2), listed(2, 4, 4), listed(2, 4, 2)
    results = [
        ts.project(X),
        ts.project([X, X]),
        ts.solve_qpsm(A, B, init=B, **FIXED).W,
        ts.solve_qpsm(torch.eye(4).numpy(), B, **FIXED).W,
        ts.solve_qpsm(lambda W: A[0] @ W, B, **FIXED).W,
        ts.procrustes([X, X], Y, weights=listed(2, 9), **FIXED).W,
        ts.lsqe(X, listed(2, 9), init=listed(2, 4), **FIXED).W,
        ts.olsr(list(torch.randn(2, 9, 4)), Y, **FIXED).bias,
        ts.olsr(X, Y, weights=torch.ones(9), init=torch.ones(4, 2), **FIXED).W,
    ]
    assert {(W.device.type, W.dtype) for W in results[:1] + results[5:]} == {(kind, torch.float32)}
    assert {W.device.type for W in results} == {kind}


def test_a_list_of_lists_of_tensors_has_gradients():
    M = normal(2, 3, 4, 2).requires_grad_()
    nested = [list(row) for row in M]
    close(*(torch.autograd.grad(ts.project(given).sum(), M)[0] for given in (nested, M)))


@pytest.mark.parametrize("method", ["auto", "gpi"])
def test_no_tensor_is_made_on_the_default_device(method):
    """Fake tensors have no values to branch on. This reaches the stages that need them."""
    X, Y = (torch.tensor(part) for part in real_data("wine" if method == "auto" else "iris"))
    X = X if method == "auto" else X * Y.std() / X.std(0)  # or GPI takes thousands of steps
    A, B = gaussian(30 if method == "auto" else 4, 5, 2)
    wide, sparse = normal(4, 30).requires_grad_(), A[0].to_sparse()
    X.requires_grad_()
    options = {"method": method, "certify": True, "restarts": 2}
    with ts.use_kernel(False), torch.device("meta"):
        results = [
            ts.olsr(X, Y, history=True, **options),
            ts.olsr(wide, 9 * Y[48:52, :2], **options),
            ts.solve_qpsm(A, B, **options),
            ts.solve_qpsm(A, B[..., :1], init=-B[..., :1], **options),
            ts.solve_qpsm(sparse, B[:2], **options),
            ts.orthogonal_iteration(A[0], 2),
        ]
        sum(result.W.sum() for result in results).backward()
    assert all(result.W.is_cpu and result.converged.all() for result in results)


def test_the_fixed_step_mode_never_waits():
    count, results = waits(lambda: list(calls("cpu", F64, **FIXED | {"max_iter": 40})))
    assert count == 0
    assert all((result.iterations == 40).all() for result in results)


def test_the_host_waits_only_at_reviews():
    A, B = gaussian(4, 30, 4)

    def count(steps):
        with pytest.warns(ts.ConvergenceWarning):
            return waits(lambda: ts.solve_qpsm(A, B, max_iter=steps, tol=1e-14))[0]

    assert count(1) == count(7)
    assert 0 < count(25) - count(1) <= 2 * 3  # two waits at each of three reviews


def test_a_local_solve_waits_less_than_every_other_step():
    A, B = gaussian(8, 40, 4)
    count, result = waits(lambda: ts.solve_qpsm(A, B, restarts=0))
    assert count < result.iterations.max() / 2


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_fixed_steps_converge_and_then_stay_put(device, dtype):
    A, B = gaussian(50, 6, 3, dtype=dtype, device=device)
    B = (
        B
        * torch.logspace(-1, 1, 50, device=device).view(50, 1, 1)
        * (torch.arange(50, device=device) > 2).view(50, 1, 1)
    )
    result = ts.solve_qpsm(A, B, **FIXED | {"max_iter": 700})
    eps = torch.finfo(dtype).eps
    assert result.residual.max() < 100 * eps
    assert infeasibility(result.W) < 50 * eps


@pytest.mark.parametrize(("backend", "steps"), [("aot_eager", 4), ("inductor", 1)])
@pytest.mark.toolchain
def test_the_fixed_step_mode_compiles_whole(device, backend, steps):
    A, B = gaussian(5, 6, 2, device=device)
    A[1, 0, 0] = torch.nan

    def solve(A, B):
        result = ts.solve_qpsm(A, B, **FIXED | {"max_iter": steps})
        return result.W, result.objective, result.status

    compiled = torch.compile(solve, fullgraph=True, backend=backend)
    torch.testing.assert_close(compiled(A, B), solve(A, B), equal_nan=True)


def test_autocast_and_low_precision_products_are_kept_out(device):
    X, Y = normal(200, 64).float().to(device), normal(200, 16).float().to(device)
    A, B = X.T @ X, X.T @ Y
    flags = (torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn).matmul

    def run():
        leaf = A.clone().requires_grad_()
        with ts.use_kernel(False):
            W = ts.solve_qpsm(leaf, B).W
        return W, torch.autograd.grad(W.sum(), leaf)[0]

    expected, found = run(), flags.fp32_precision
    flags.fp32_precision = lowered = "tf32" if device.type == "cuda" else "bf16"
    try:
        with torch.autocast(device.type, dtype=torch.bfloat16):
            actual = run()
        assert flags.fp32_precision == lowered
    finally:
        flags.fp32_precision = found
    for pair in zip(actual, expected, strict=True):
        close(*pair, 1e-7)
