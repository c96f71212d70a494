"""The calls that are not the solver's operator, under autograd, torch.func and torch.compile."""

import pytest
import torch
from torch.func import grad, hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close

import torchstiefel as ts
from tests.problems import C128, F64, close, gaussian, normal, orthonormal


def with_spectrum(values, *batch, dtype=F64):
    Q = orthonormal(*batch, len(values), len(values), dtype=torch.promote_types(dtype, F64))
    return ((Q * torch.tensor(values, dtype=F64)) @ Q.mH).to(dtype)


def projector(A, k=2, **options):
    result = ts.orthogonal_iteration(A, k, **options)
    return result.W @ result.W.mH, result.objective


def by_eigh(A, k=2):
    values, V = torch.linalg.eigh((A + A.mH) / 2)
    order = values.abs().argsort(-1, descending=True)[..., :k]
    W = V.take_along_dim(order[..., None, :], -1)
    return W @ W.mH, values.take_along_dim(order, -1).sum(-1)


def gradient(function, A):
    leaf = A.clone().requires_grad_()
    return torch.autograd.grad(function(leaf).real.sum(), leaf)[0]


@pytest.mark.parametrize("form", ["qr", "polar"])
@pytest.mark.parametrize("dtype", [F64, C128, torch.float32])
@pytest.mark.parametrize("values", [[9, -7, 3, -2, 1, 0], [-10, 1, -0.5, 0.2, 0.1, 0]])
def test_the_gradient_of_a_dominant_eigenspace(device, values, dtype, form):
    A, C = with_spectrum(values, 3, dtype=dtype).to(device), normal(6, 6).to(device)
    wide = A.to(torch.promote_types(dtype, F64))
    tol = 1e-3 if dtype == torch.float32 else 1e-6
    for loss in (lambda P, _: P * C, lambda _, value: value):
        found = gradient(lambda A, loss=loss: loss(*projector(A, form=form)), A)
        close(found, gradient(lambda A, loss=loss: loss(*by_eigh(A)), wide), tol)


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_a_weak_eigenvalue_keeps_its_gradient_beside_a_huge_one(size):
    A = torch.tensor([1e8, -1, 0.5, 0.1], dtype=F64).diag()
    found = gradient(lambda A: projector(A * size)[0][1, 2], A)
    close(found[1, 2], 0.5 / (-1 - 0.5), 1e-5)


@pytest.mark.parametrize("dtype", [F64, C128])
def test_second_derivatives_with_a_repeated_eigenvalue(dtype):
    A = with_spectrum([3, 3, 1, -1], dtype=dtype).requires_grad_()

    def exact(A):
        return projector(A, tol=1e-14)

    assert torch.autograd.gradcheck(exact, A, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(exact, A, fast_mode=True)


def test_the_transforms_agree_with_eigh_and_turn_no_columns():
    A = with_spectrum([4, -3, 1, 0.5])
    for transform in (jacrev, jacfwd, hessian, lambda f: jacfwd(hessian(f))):
        assert_close(transform(projector)(A), transform(by_eigh)(A), rtol=0, atol=1e-6)
    W, dW = torch.func.jvp(lambda A: ts.orthogonal_iteration(A, 2).W, (A,), (normal(4, 4),))
    assert dW.abs().max() > 0.01 and (W.mH @ dW).abs().max() < 1e-12


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_tie_and_a_non_finite_item_contribute_nothing(dtype):
    A = with_spectrum([4, 2, 2, 1], 3, dtype=dtype)
    A[1, 0, 0], A[2] = torch.nan, 0
    found = gradient(lambda A: projector(A, check_errors=False)[0].square(), A)
    close(found, 0.0, 1e-5)  # the loss is constant, and not a huge multiple of rounding
    found = gradient(lambda A: projector(A, check_errors=False)[0][..., 0, 1], A)
    assert 0 < found[0].abs().max() < 2 and not found[1:].any()


def test_writing_to_a_or_w_leaves_the_gradient_alone():
    A = with_spectrum([4, -3, 1]).requires_grad_()
    given = A.clone()
    result = ts.orthogonal_iteration(given, 2)
    given.detach().zero_(), result.W.detach().zero_()
    close(torch.autograd.grad(result.objective, A)[0], by_eigh(A)[0], 1e-7)


def test_what_has_no_derivative_says_so():
    A, X = with_spectrum([4, -3, 1]).requires_grad_(), normal(9, 3)
    for form in (A.to_sparse(), A.matmul):
        with pytest.warns(UserWarning, match="derivatives only in a dense A"):
            assert not ts.orthogonal_iteration(form, 2, init=X[:3, :2]).W.requires_grad
        with torch.no_grad():
            close(ts.orthogonal_iteration(form, 2, init=X[:3, :2]).objective, 1.0)
    with pytest.warns(UserWarning, match="Moments and distributed fits have no derivatives"):
        grad(lambda X: ts.Moments([(X, X[:, :2] + 1)]).procrustes().objective)(X)


def test_vmap_of_orthogonal_iteration_is_a_batch():
    A, starts = with_spectrum([4, -3, 1, 0], 2, 3), normal(5, 4, 2)

    def solve(A, init=None):
        return ts.orthogonal_iteration(A, 2, init=init, history=True)

    whole = solve(A)
    for mapped in (vmap(solve)(A), vmap(vmap(solve))(A), vmap(solve, 1, 1)(A)):
        assert_close(vars(mapped) | {"path": 0}, vars(whole) | {"path": 0})
    close(vmap(solve, (None, 0))(A[0, 0], starts).W, solve(A[0, 0].expand(5, 4, 4), starts).W)
    expected = gradient(lambda A: by_eigh(A)[0][..., 0, 1], A[0])
    close(vmap(grad(lambda A: projector(A)[0][0, 1]))(A[0]), expected, 1e-6)
    close(gradient(lambda A: vmap(projector)(A)[0][:, 0, 1], A[0]), expected, 1e-6)


@pytest.mark.parametrize("dims", [(0, 0, 0, 0), (None, None, 0, None), (0, None, None, None)])
def test_vmap_of_certify_is_a_batch(dims):
    (A, B), C = gaussian(4, 6, 2), normal(6, 1).expand(4, 6, 1)
    W = ts.solve_qpsm(A, 9 * B, orthogonal_to=C).W
    inputs = [X[0] if dim is None else X for X, dim in zip((A, 9 * B, W, C), dims, strict=True)]

    def check(A, B, W, C):
        return ts.certify(A, B, W, orthogonal_to=C)

    found = vmap(check, dims)(*inputs)
    assert type(found) is ts.Certificate and found.is_global[0]
    assert found.is_global.all() == (dims[1] == 0)
    assert_close(found, check(*inputs))
    with pytest.raises(ValueError, match="not feasible"):
        vmap(check)(A, B, 2 * W, C)


def test_certify_inside_a_gradient():
    A, B = gaussian(3, 5, 1)

    def loss(A, B):
        W = ts.solve_qpsm(A, B).W
        return W.sum(), ts.certify(A, B, W).is_global

    slopes, is_global = vmap(grad(loss, 1, has_aux=True))(A, B)
    close(slopes, gradient(lambda B: ts.solve_qpsm(A, B).W, B), 1e-6)
    assert is_global.all()


UNMAPPABLE = {
    "function": lambda A, W: ts.orthogonal_iteration(A.matmul, 2, init=torch.eye(4, 2).double()),
    "closure": lambda A, W: ts.solve_qpsm(A.matmul, torch.eye(4, 2).double()),
    "array": lambda A, W: ts.certify(torch.eye(4).tolist(), W, W),
    "list": lambda A, W: ts.olsr([A, A], [W, W]),
    "start": lambda A, W: ts.Moments([(torch.eye(4), torch.ones(4, 2))]).olsr(init=W),
    "Moments": lambda A, W: ts.Moments().update(A, W, weights=W[:, 0].abs()),
}


@pytest.mark.parametrize("case", UNMAPPABLE)
def test_what_cannot_be_mapped_says_so(case):
    with pytest.raises(NotImplementedError, match="vmap needs"):
        vmap(UNMAPPABLE[case])(gaussian(3, 4, 2)[0], orthonormal(3, 4, 2))


def test_each_breaks_a_compiled_graph_once():
    graphs, A = [], with_spectrum([4, -3, 1])

    def model(A):
        W = ts.orthogonal_iteration(2 * A, 2).W.flip(-1)
        return W[0].square().sum() + ts.certify(A, W, W).is_global

    def streamed(A):
        return ts.Moments([(A, A[:, :1].sin())]).procrustes().W

    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph.forward)
    close(compiled(A), model(A))
    assert len(graphs) <= 3
    close(torch.compile(streamed, backend="eager")(A), streamed(A))
    torch.compiler.reset()


def test_export_is_refused_by_name():
    class Dominant(torch.nn.Module):
        def forward(self, A):
            return ts.orthogonal_iteration(A, 2).W

    with pytest.raises(NotImplementedError, match="cannot be exported"):
        torch.export.export(Dominant(), (normal(4, 4),), strict=False)
