"""The solver calls under torch.compile, torch.export, vmap and checkpointing."""

import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import torchstiefel as ts
from tests.problems import C128, F64, close, gaussian, normal, real_data

FIXED = {"tol": 0, "max_iter": 2, "check_errors": False}
# For each call: its options, and the rows, features and targets of an item.
CALLS = {
    "solve_qpsm": (ts.solve_qpsm, {}, (5, 5, 2)),
    "procrustes": (ts.procrustes, {}, (8, 4, 2)),
    "olsr": (ts.olsr, {"certify": True}, (8, 4, 2)),
    "lsqe": (ts.lsqe, {}, (8, 4)),
    "similarity": (ts.olsr, {"rotation": True, "scale": True}, (8, 3, 3)),
    "wide": (ts.procrustes, {}, (8, 2, 4)),
    "free scale": (ts.olsr, {"scale": True}, (8, 4, 2)),
}


class Solver(nn.Module):
    def __init__(self, name, **options):
        super().__init__()
        self.solve, own, self.shape = CALLS[name]
        self.options = own | options

    def forward(self, X, Y, weights):
        weighted = {} if self.solve is ts.solve_qpsm else {"weights": weights}
        return self.solve(X.tanh(), Y, **weighted, **self.options)

    def inputs(self, count=3, dtype=F64):
        n, m, *k = self.shape
        X, Y = normal(count, n, m, dtype=dtype), 2 * normal(count, n, *k, dtype=dtype)
        return X, Y, torch.rand(count, n, dtype=X.real.dtype) + 0.5


def loss(result):
    fields = result.W, result.objective, result.bias, result.scale
    return sum(X.sin().real.sum() for X in fields if X is not None)


def outcome(call, inputs):
    """What a caller can see of a result, and its gradients."""
    leaves = [X.clone().requires_grad_() for X in inputs]
    result = call(*leaves)
    assert type(result) is ts.Result
    grads = torch.autograd.grad(loss(result), leaves, allow_unused=True, materialize_grads=True)
    proof = result.certificate and (result.certificate.is_global, result.certificate.estimated)
    return result.W, result.objective, result.bias, result.scale, result.converged, proof, grads


def same(actual, expected, tol=1e-6):
    assert_close(actual, expected, rtol=tol, atol=tol)


@pytest.fixture(autouse=True)
def fresh_compiler():
    yield
    torch.compiler.reset()


@pytest.mark.parametrize("name", list(CALLS)[:5])
@pytest.mark.toolchain
def test_a_call_compiles_whole_with_its_gradients(name):
    solver = Solver(name)
    compiled, inputs = torch.compile(solver, fullgraph=True, backend="aot_eager"), solver.inputs()
    same(outcome(compiled, inputs), outcome(solver, inputs))


@pytest.mark.parametrize(("name", "dtype"), [("solve_qpsm", C128), ("procrustes", torch.float32)])
@pytest.mark.toolchain
def test_one_graph_serves_every_batch_size(name, dtype):
    solver = Solver(name)
    compiled = torch.compile(solver, fullgraph=True, backend="aot_eager", dynamic=True)
    for count, stance in ((3, "default"), (6, "fail_on_recompile")):
        inputs = solver.inputs(count, dtype)
        with torch.compiler.set_stance(stance):
            same(outcome(compiled, inputs), outcome(solver, inputs), 1e-3)


@pytest.mark.toolchain
def test_a_layer_under_inductor():
    layer, (A, B) = ts.nn.QPSMLayer(), gaussian(3, 5, 2, dtype=torch.float32)
    compiled, B = torch.compile(layer, fullgraph=True), B.requires_grad_()
    same(*((W := call(A, B), torch.autograd.grad(W.sum(), B)) for call in (compiled, layer)), 1e-4)
    with pytest.raises(ValueError, match="A holds NaN"):
        compiled(A * torch.nan, B)


@pytest.mark.parametrize("name", ["solve_qpsm", "olsr"])
@pytest.mark.toolchain
def test_fixed_steps_compile_with_gradients(name):
    solver = Solver(name, **FIXED, certify=False)
    inputs = solver.inputs()
    inputs[1][0, 0, 0] = torch.nan
    compiled = torch.compile(solver, fullgraph=True, backend="aot_eager")
    assert_close(
        outcome(compiled, inputs), outcome(solver, inputs), rtol=1e-5, atol=1e-5, equal_nan=True
    )


def test_fixed_steps_that_check_their_input_compile_as_one_graph():
    def model(A, B):
        return ts.solve_qpsm(A, B, tol=0, max_iter=2).W

    (A, B), compiled = gaussian(5, 2), torch.compile(model, fullgraph=True, backend="aot_eager")
    close(compiled(A, B), model(A, B))
    with pytest.raises(ValueError, match="A holds NaN"):
        compiled(A * torch.nan, B)


def test_what_is_no_operator_is_not_traced():
    graphs, (A, B) = [], gaussian(5, 2)

    def model(B):
        return ts.solve_qpsm(A.matmul, B.sin(), history=True).W.cos()

    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph.forward)
    close(compiled(B), model(B))
    assert 2 <= len(graphs) <= 3


@pytest.mark.parametrize(
    ("name", "strict"), [*((name, False) for name in CALLS), ("similarity", True)]
)
def test_an_exported_call_is_saved_and_keeps_its_derivatives(name, strict):
    solver, batch = Solver(name), {0: torch.export.Dim("batch")}
    program = torch.export.export(
        solver, solver.inputs(), dynamic_shapes=[batch] * 3, strict=strict
    )
    assert str(program.graph).count("torchstiefel.solve") == 1
    torch.export.save(program, file := io.BytesIO())
    inputs = solver.inputs(5)
    loaded, expected = torch.export.load(file).module(), outcome(solver, inputs)
    same(outcome(loaded, inputs), expected)
    same(torch.func.grad(lambda *data: loss(loaded(*data)), (0, 1, 2))(*inputs), expected[-1])


@pytest.mark.filterwarnings("ignore:.*LeafSpec.* is deprecated")  # torch's own use of it
def test_an_exported_layer_has_second_derivatives():
    A, B = gaussian(4, 2)
    program = torch.export.export(ts.nn.QPSMLayer(tol=1e-12), (A, B)).run_decompositions()
    assert torch.autograd.gradgradcheck(program.module(), (A.requires_grad_(), B), fast_mode=True)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("dims", [(0, 0, 0), (None, 1, None), (0, None, None)])
def test_vmap_is_a_batch(name, dims):
    solver = Solver(name)
    inputs = [X[0] if dim is None else X for X, dim in zip(solver.inputs(), dims, strict=True)]

    def mapped(*inputs):
        moved = (
            X if dim is None else X.movedim(0, dim) for X, dim in zip(inputs, dims, strict=True)
        )
        return torch.vmap(solver, dims)(*moved)

    same(outcome(mapped, inputs), outcome(solver, inputs))


@pytest.mark.parametrize("name", CALLS)
def test_per_item_gradients(name):
    solver = Solver(name)
    inputs = solver.inputs()
    grads = torch.vmap(torch.func.grad(lambda *item: loss(solver(*item)), (0, 1, 2)))(*inputs)
    same(grads, outcome(solver, inputs)[-1])


def test_vmap_around_a_batch_over_starts_and_under_compile():
    (A, B), starts = gaussian(2, 5, 2), normal(3, 5, 2)

    def local(init):
        return ts.solve_qpsm(A, B, init=init, restarts=0).W

    expected = torch.stack([local(init) for init in starts])
    close(torch.vmap(local)(starts), expected, 1e-6)
    gradient = torch.vmap(torch.func.grad(lambda A, B: ts.solve_qpsm(A, B).W.sum(), 1))
    close(torch.compile(gradient, fullgraph=True, backend="aot_eager")(A, B), gradient(A, B))
    with pytest.raises(NotImplementedError, match="vmap needs"):
        torch.vmap(lambda B: ts.solve_qpsm(A[0].matmul, B).W)(B)


@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-6), (torch.float32, 1e-3)])
def test_the_operators_gradient_on_ill_conditioned_data(dtype, tol):
    X, Y = (torch.tensor(part, dtype=dtype) for part in real_data("breast_cancer"))
    Y = Y + 0.1 * normal(*Y.shape, dtype=dtype)

    def total(Y):
        return ts.olsr(X, Y).W.sin().sum()

    leaf = Y.clone().requires_grad_()
    expected = torch.autograd.grad(total(leaf), leaf)[0]
    close(torch.func.grad(total)(Y) / expected.abs().max(), expected / expected.abs().max(), tol)


@pytest.mark.parametrize("name", ["solve_qpsm", "similarity"])
def test_selective_checkpointing(name):
    solver, saved = Solver(name), [torch.ops.aten.bmm.default, torch.ops.aten.mm.default]

    def checkpointed(*inputs):
        contexts = lambda: create_selective_checkpoint_contexts(saved)  # noqa: E731
        return checkpoint(solver, *inputs, use_reentrant=False, context_fn=contexts)

    inputs = solver.inputs()
    with ts.use_kernel(False):
        same(outcome(checkpointed, inputs), outcome(solver, inputs))


def test_meta_tensors_give_shapes_and_errors():
    solver = Solver("similarity")
    result = solver(*(X.to("meta") for X in solver.inputs()))
    assert result.W.shape == (3, 3, 3) and result.scale.is_meta and result.path == "operator"
    with pytest.raises(ValueError, match="square W"):
        ts.olsr(torch.ones(5, 3, device="meta"), torch.ones(5, 2, device="meta"), rotation=True)


def test_the_operator_passes_torchs_checks():
    Y, X = normal(2, 6, 3), normal(6, 3)
    arguments = Y, X, None, None, "olsr", True, True, "auto", None, None, None, False, True, True
    tests = "test_schema", "test_faketensor"
    assert set(
        torch.library.opcheck(torch.ops.torchstiefel.solve, arguments, test_utils=tests).values()
    ) == {"SUCCESS"}
