"""`layer.weight` is written to, tied and lent as the weight of a plain layer is."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.func import functional_call, grad, vmap
from torch.testing import assert_close

import torchstiefel as ts
from tests.test_nn import reloaded
from tests.test_project import deviation
from torchstiefel.nn import OrthogonalLinear, freeze, orthogonal


def drifted(layer):
    """The layer as after training, when its parameter is not orthonormal itself."""
    layer.weight_unconstrained.data.normal_()
    return layer


def run(statement, layer):
    torch.manual_seed(1)
    names = {"Q": ts.project(torch.randn(6, 4)), "D": torch.randn(6, 4) / 4}
    with torch.no_grad():
        exec(statement, {"torch": torch, "nn": nn, "init": nn.init, "layer": layer, **names})


def check_against_a_plain_layer(statement, warns):
    layer = drifted(OrthogonalLinear(4, 6))
    plain, free = freeze(copy.deepcopy(layer)), layer.weight_unconstrained
    run(statement, plain)
    if warns:
        with pytest.warns(UserWarning, match="freeze") as caught:
            run(statement, layer)
        assert len(caught) == 1 and "torchstiefel" not in Path(caught[0].filename).parts[-3:]
    else:
        run(statement, layer)
    assert_close(layer.weight, ts.project(plain.weight))
    assert layer.weight_unconstrained is free and deviation(free) < 1e-5


@pytest.mark.parametrize(
    "statement",
    [
        *(
            f"init.{name}_(layer.weight)"
            for name in (
                *("uniform", "normal", "trunc_normal", "eye", "zeros", "ones", "orthogonal"),
                *("xavier_uniform", "xavier_normal", "kaiming_uniform", "kaiming_normal"),
            )
        ),
        "init.constant_(layer.weight, 0.5)",
        "init.sparse_(layer.weight, 0.2)",
        "init.orthogonal_(layer.weight.data, gain=3)",
        "init.trunc_normal_(layer.weight, a=-0.5, b=0.5)",
        "for chunk in layer.weight.chunk(2): init.orthogonal_(chunk)",
        "layer.weight.data.uniform_(-0.9, 0.9).erfinv_().mul_(0.02).clamp_(-0.02, 0.02)",
        "init.zeros_(layer.weight[2])",
        "layer.weight.set_(Q.clone())",
        "for i in range(6): layer.weight.data[i] = Q[i]",
        "layer.weight.data = Q; layer.weight.data.mul_(0.99).add_(Q, alpha=0.01)",
        "layer.weight.data.zero_()\nfor i in range(4): layer.weight.data[5 - i, i] = 1",
        "old = layer.weight.data; layer.weight.data = Q.clone(); old.zero_()",
        "layer.weight.data = Q",
        "layer.weight.data.copy_(Q)",
        "layer.weight.copy_(Q.double())",
        "layer.weight[:] = Q",
        "layer.weight *= -1",
        "layer.weight.T[1].neg_()",
        "layer.weight.detach().view(-1).copy_(Q.flatten())",
        "layer.weight.cpu().float().contiguous().copy_(Q)",
        "torch.mm(Q, torch.eye(4).flip(0), out=layer.weight)",
        "torch._foreach_copy_([layer.bias, layer.weight], [D[:, 0], Q])",
        "torch.ops.aten.copy_.default(layer.weight, Q)",
        "with torch.inference_mode(): W = layer.weight\nW.copy_(Q)",
        "with torch.inference_mode(): layer.weight.copy_(Q)",
    ],
)
def test_initialisers_and_orthonormal_values_take_effect_quietly(statement):
    check_against_a_plain_layer(statement, warns=False)


@pytest.mark.parametrize(
    "statement",
    [
        "layer.weight.data = D",
        "layer.weight.data += D",
        "layer.weight += D",
        "layer.weight.data -= D / 1000",
        "layer.weight.data[2].zero_()",
        "layer.weight[2] = 0",
        "def _init_weights(module): module.weight.data /= 8\n_init_weights(layer)",
        "layer.weight.data[D > 0] = 0",
        # These could still be mended, so they are told of at the next use.
        "layer.weight.mul_(2); layer.state_dict()",
        "layer.weight[:2] = D[:2]; layer(D); layer(D)",
        "layer.weight[0] += D[0]",
        "layer.weight.data.masked_fill_(D > 0.2, 0)",
        "torch.add(layer.weight, D, out=layer.weight.data)",
        "torch._foreach_add_([layer.weight], [D])",
        "nn.functional.relu(layer.weight, inplace=True)",
    ],
)
def test_other_values_take_effect_with_one_warning(statement):
    check_against_a_plain_layer(statement, warns=True)


@pytest.mark.filterwarnings("ignore:.*freeze")
@pytest.mark.parametrize(
    "statement",
    [
        "layer.weight.data += D; layer(D); layer.weight.data -= D",
        "init.zeros_(layer.weight)\nfor i in range(4): layer.weight.data[i + 1, i] = -1",
        "layer.weight.data += D; layer.weight.data = Q; layer.weight[:, 0] *= -1",
    ],
)
def test_writes_that_add_up_to_an_orthonormal_matrix_give_it(statement):
    check_against_a_plain_layer(statement, warns=False)


def test_a_convolution_takes_dirac_and_a_recurrent_layer_sees_a_write():
    conv, x = orthogonal(nn.Conv1d(3, 3, 3, padding=1, bias=False)), torch.randn(3, 5)
    nn.init.dirac_(conv.weight)
    assert_close(conv(x), x)
    rnn = orthogonal(nn.RNN(5, 5, nonlinearity="relu", bias=False), "weight_hh_l0")
    rnn(x)
    for weight in (rnn.weight_hh_l0, rnn.weight_ih_l0):
        nn.init.eye_(weight)
    assert_close(rnn(x.abs())[0], x.abs().cumsum(0))


def test_a_layer_set_to_zero_still_trains():
    layer = OrthogonalLinear(4, 6)
    nn.init.zeros_(layer.weight)
    layer(torch.randn(3, 4)).sin().sum().backward()
    assert 0.1 < layer.weight.grad.norm() < 100


def test_a_write_to_an_old_reading_undoes_no_training():
    layer = OrthogonalLinear(4, 6)
    weight = layer.weight
    column, first = weight.data[:, 0], weight.detach().clone()
    for _ in range(2):
        layer(torch.randn(3, 4)).sum().backward()
        torch.optim.SGD(layer.parameters(), lr=0.1).step()
        expected = layer.weight * torch.tensor([-1, 1, 1, 1])
        column.neg_()
        assert_close(layer.weight, expected)
    assert not torch.allclose(expected, first, atol=0.01)


def test_an_old_reading_keeps_its_value_and_can_be_put_back():
    layer = OrthogonalLinear(4, 6)
    saved, first = layer.weight, layer.weight.clone()
    drifted(layer).weight = saved
    assert_close(layer.weight, first)


def test_a_write_between_forward_and_backward_leaves_the_gradient():
    layer, x = drifted(OrthogonalLinear(4, 6)), torch.randn(3, 4)
    expected = torch.autograd.grad(layer(x).sum(), layer.weight_unconstrained)
    loss = layer(x).sum()
    layer.weight.data.normal_()
    assert_close(torch.autograd.grad(loss, layer.weight_unconstrained), expected)


def test_data_may_change_the_shape_and_dtype():
    table, new = orthogonal(nn.Embedding(5, 3)), torch.randn(8, 3, dtype=torch.float64)
    kept = new.clone()
    with pytest.warns(UserWarning, match="freeze"):
        table.weight.data = new
    assert_close(table(torch.arange(8)), ts.project(kept))
    assert torch.equal(new, kept)
    with pytest.raises(ValueError, match="square"):
        OrthogonalLinear(3, 3, rotation=True).weight.data = new


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64, torch.complex64])
def test_rounding_is_that_of_the_dtype(dtype):
    layer = OrthogonalLinear(40, 60, dtype=dtype)
    Q = ts.project(torch.randn(60, 40, dtype=dtype))
    layer.weight.data.copy_(Q)
    assert_close(layer.weight, Q, atol=8 * torch.finfo(dtype).eps, rtol=0)
    with pytest.warns(UserWarning, match="freeze"):
        layer.weight.data.mul_(1 + max(torch.finfo(dtype).eps ** 0.5, 1e-9))
        freeze(layer)


def test_fusing_a_batch_norm_warns_and_is_exact_after_freezing():
    conv, norm = orthogonal(nn.Conv1d(2, 4, 3)).eval(), nn.BatchNorm1d(4).eval()
    norm.running_var.uniform_(0.2, 3)
    with pytest.warns(UserWarning, match="freeze"):
        nn.utils.fuse_conv_bn_eval(conv, norm)
    x = torch.randn(2, 2, 5)
    expected = norm(conv(x))
    assert_close(nn.utils.fuse_conv_bn_eval(freeze(conv), norm)(x), expected)


def test_the_weight_answers_for_its_parameter():
    layer, seen = OrthogonalLinear(4, 6).requires_grad_(False), []
    free = layer.weight_unconstrained
    layer.weight.requires_grad = True
    with torch.no_grad():
        assert free.requires_grad and layer.weight.requires_grad
    layer.weight.register_hook(seen.append)
    layer(torch.randn(4)).sum().backward()
    assert layer.weight.grad is free.grad
    assert_close(seen, [free.grad])
    layer.weight.grad = None
    layer.weight.requires_grad_(False)
    assert free.grad is None and not free.requires_grad
    layer.weight.no_decay = True
    assert free.no_decay and layer.weight.no_decay and not hasattr(layer.weight, "other")
    assert_close(layer.get_parameter("weight"), layer.weight)
    with pytest.raises(AttributeError, match="freeze"):
        del layer.weight


def test_a_reading_is_differentiated_as_any_tensor_is():
    layer = drifted(OrthogonalLinear(4, 6))
    W, G = layer.weight, torch.randn(6, 4)
    assert_close(torch.autograd.grad((W * G).sum(), W)[0], G)
    W = layer.weight
    W.retain_grad()
    (W.T * G.T).sum().backward()
    free = layer.weight_unconstrained
    assert_close(W.grad, G)
    assert_close(free.grad, torch.autograd.grad(ts.project(free), free, G)[0])
    assert_close(vmap(lambda x: W.T @ x)(G.T), G.T @ W)
    assert_close(ts.procrustes(torch.eye(6), layer.weight).W, W)


def saved_for_weights_only(weight):
    file = io.BytesIO()
    torch.save(weight, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        saved_for_weights_only,
        torch.clone,
        nn.Parameter,
        lambda W: nn.Parameter(W.data),
        lambda W: pickle.loads(pickle.dumps(W)),
        lambda W: torch.tensor(W.detach().numpy()),
        lambda W: torch.tensor(W.tolist()),
    ],
)
def test_copies_of_a_weight_are_plain_and_independent(duplicate):
    layer = OrthogonalLinear(4, 6)
    expected, twin = layer.weight.clone(), duplicate(layer.weight)
    assert type(twin) in (torch.Tensor, nn.Parameter)
    assert_close(layer.weight.detach(), twin)
    twin.data.normal_()
    assert torch.equal(layer.weight, expected)


def test_a_record_or_a_variable_made_from_the_weight_does_not_set_it():
    layer = OrthogonalLinear(4, 6)
    layer.register_buffer("start", layer.weight.detach())
    variable, listed = layer.weight.detach().requires_grad_(), nn.ParameterList([layer.weight])
    state = copy.deepcopy(drifted(layer).state_dict())
    layer.load_state_dict(state)
    (ts.project(variable) * listed[0].sin()).sum().backward()
    torch.optim.SGD([variable, *listed.parameters()], lr=0.5).step()
    assert not torch.equal(variable, layer.start) and not torch.equal(listed[0], layer.start)
    assert_close(layer.state_dict(), state, atol=0, rtol=0)


def test_layers_without_numbers():
    with FakeTensorMode():
        fake = OrthogonalLinear(4, 6)
        fake.reset_parameters()
        fake.weight = torch.randn(6, 4)
        assert fake(torch.randn(4)).shape == (6,)
    layer = OrthogonalLinear(4, 6, device="meta")
    nn.init.eye_(layer.weight)
    assert layer.weight.is_meta
    layer.weight = torch.eye(6, 4)
    assert_close(layer.weight, torch.eye(6, 4))


class Positions(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(6, 4))

    def forward(self, x):
        return x @ self.weight.T, {"rows": self.weight[:2]}


@pytest.mark.filterwarnings(r"ignore:`torch\.jit\.trace", "ignore::torch.jit.TracerWarning")
def test_outputs_are_plain_tensors_and_a_module_of_ones_own_compiles():
    module, x = orthogonal(Positions()), torch.randn(3, 4)
    product, extra = module(x)
    assert type(product) is type(extra["rows"]) is torch.Tensor
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    assert_close(compiled(x), (product, extra))
    linear = torch.compile(lambda x, W: x @ W.T, fullgraph=True, backend="aot_eager")
    assert_close(linear(x, module.weight.detach()), product)
    layer = OrthogonalLinear(4, 6)
    assert_close(torch.jit.trace(layer, x)(x), layer(x))


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_a_padded_transformer_equals_its_frozen_self():
    block = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    model = nn.TransformerEncoder(block, 2).eval()
    orthogonal(model.layers[1].self_attn, "in_proj_weight")
    orthogonal(model.layers[1].linear1)
    x, padding = torch.randn(2, 3, 4), torch.tensor([[False] * 3, [False, False, True]])
    with torch.no_grad():
        found = model(x, src_key_padding_mask=padding)
        assert_close(found, freeze(model)(x, src_key_padding_mask=padding))


@pytest.mark.parametrize("kind", [OrthogonalLinear, nn.Linear])
def test_assigning_a_constrained_weight_ties_the_layers(kind):
    table, head = drifted(orthogonal(nn.Embedding(6, 4))), kind(4, 6, bias=False)
    expected = table.weight.clone()
    head.weight = table.weight
    model, ids = reloaded(nn.Sequential(table, head)), torch.arange(6)
    assert torch.equal(head.weight, expected) and len(list(model.parameters())) == 1
    model(ids).sin().sum().backward()
    torch.optim.SGD(model.parameters(), lr=0.5).step()
    assert torch.equal(model[0].weight, model[1].weight)
    assert not torch.allclose(model[1].weight, expected)
    assert freeze(model)[0].weight is model[1].weight and type(model[1]) is nn.Linear


def test_what_cannot_be_tied():
    layer, other = OrthogonalLinear(3, 3), drifted(OrthogonalLinear(3, 3))
    layer.weight = other.weight_unconstrained
    assert layer.weight_unconstrained is other.weight_unconstrained
    with pytest.raises(ValueError, match="cannot be tied"):
        OrthogonalLinear(3, 3, rotation=True).weight = other.weight
    double = OrthogonalLinear(3, 3, dtype=torch.float64)
    with pytest.warns(UserWarning, match="copied and not tied"):
        double.weight = other.weight
    assert_close(double.weight.float(), other.weight)
    holder = nn.Module()
    with pytest.warns(UserWarning, match="is not tied.*keep_orthonormal"):
        holder.last = other.weight
    assert not list(holder.parameters()) and torch.equal(holder.last, other.weight)


@pytest.mark.parametrize("wrap", [nn.Parameter, torch.Tensor.requires_grad_])
def test_functional_call_projects_a_weight_and_changes_nothing(wrap):
    model, x = nn.Sequential(OrthogonalLinear(4, 6, bias=False)), torch.randn(3, 4)
    free, mine = model[0].weight_unconstrained, wrap(torch.randn(6, 4))
    lent, kept = {"0.weight": mine}, (free.clone(), mine.clone())
    found, expected = functional_call(model, lent, x), x @ ts.project(mine).T
    assert_close(found, expected)
    assert_close(torch.autograd.grad(found.sum(), mine), torch.autograd.grad(expected.sum(), mine))
    with pytest.raises(ValueError, match="must keep its shape"):
        functional_call(model, {"0.weight": torch.eye(4)}, x)
    assert lent["0.weight"] is mine and model[0].weight_unconstrained is free
    assert_close((free, mine), kept, atol=0, rtol=0)
    assert_close(model(x), x @ free.T)


def test_functional_call_under_transforms_and_on_a_recurrent_layer():
    rnn, x = orthogonal(nn.GRU(2, 2), "weight_hh_l0"), torch.randn(3, 2)
    layer, weights = OrthogonalLinear(2, 6), torch.randn(4, 6, 2)

    def gradients(key):
        return vmap(grad(lambda W: functional_call(layer, {key: W}, x).sin().sum()))(weights)

    assert_close(gradients("weight"), gradients("weight_unconstrained"))
    before, plain = rnn(x), freeze(copy.deepcopy(rnn))
    found = functional_call(rnn, {"weight_hh_l0": weights[0].clone().requires_grad_()}, x)
    assert_close(found, functional_call(plain, {"weight_hh_l0": ts.project(weights[0])}, x))
    assert_close(rnn(x), before)


@pytest.mark.parametrize("kind", [nn.Embedding, nn.EmbeddingBag])
def test_max_norm_warns_and_then_acts_as_on_a_plain_table(kind):
    with pytest.warns(UserWarning, match="max_norm=None"):
        table = orthogonal(kind(6, 4, max_norm=0.5))
    plain, ids = freeze(copy.deepcopy(table)), torch.tensor([[0, 2], [3, 5]])
    found, expected = table(ids), plain(ids)
    assert_close(found, expected)
    (found.sum() + expected.sum()).backward()
    free = table.weight_unconstrained
    assert_close(free.grad, torch.autograd.grad(ts.project(free), free, plain.weight.grad)[0])
    assert deviation(table.weight) < 1e-6
