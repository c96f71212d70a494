"""Beside other tools, a constrained layer acts as a plain one does, or names the remedy."""

import copy
import gc
import random
import warnings
import weakref

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torch.testing import assert_close

import torchstiefel as ts
from tests.problems import F64
from tests.test_nn import reloaded
from torchstiefel.nn import OrthogonalLinear, _callers, freeze, orthogonal


def advised(trouble):
    return pytest.warns(UserWarning, match=f"{trouble}.*freeze.*keep_orthonormal")


def moves_in_a_step(layer, optimiser):
    before = layer.weight.detach().clone()
    layer(torch.randn(8, 4)).sin().sum().backward()
    optimiser.step()
    return not torch.allclose(layer.weight, before)


def test_two_weights_are_swapped():
    a, b = OrthogonalLinear(4, 4), OrthogonalLinear(4, 4)
    expected = b.weight.clone(), a.weight.clone()
    a.weight, b.weight = b.weight, a.weight
    assert_close((a.weight, b.weight), expected)


def test_a_weight_that_is_put_back_trains_again():
    layer = OrthogonalLinear(4, 4)
    optimiser, kept = torch.optim.SGD(layer.parameters(), lr=0.1), layer.weight
    layer.weight = nn.Parameter(torch.eye(4))
    layer.weight = kept
    assert moves_in_a_step(layer, optimiser)


def test_freezing_keeps_the_parameter_that_an_optimiser_holds():
    layer = OrthogonalLinear(4, 4)
    optimiser = torch.optim.SGD(layer.parameters(), lr=0.1)
    assert moves_in_a_step(freeze(layer), optimiser)


def test_freezing_one_of_two_holders_leaves_the_other_as_it_is():
    layer, other = OrthogonalLinear(4, 4), nn.Linear(4, 4)
    other.weight = layer.weight_unconstrained
    expected = other.weight.data.normal_().clone()
    assert_close(freeze(layer).weight, ts.project(expected))
    assert torch.equal(other.weight, expected)


REPLACEMENTS = {
    "assign": lambda layer: setattr(layer, "weight", torch.eye(4)),
    "parameter": lambda layer: setattr(layer, "weight", nn.Parameter(torch.eye(4))),
    "tie": lambda layer: setattr(layer, "weight", OrthogonalLinear(4, 4).weight),
    "freeze": freeze,
}


@pytest.mark.parametrize("how", REPLACEMENTS)
def test_a_value_read_before_a_replacement_is_the_users_own(how):
    layer = OrthogonalLinear(4, 4)
    old, view = layer.weight, layer.weight.data[0]
    REPLACEMENTS[how](layer)
    expected = layer.weight.clone()
    view.zero_()
    old.detach().mul_(2)
    assert old.requires_grad and torch.equal(layer.weight, expected)
    assert_close(old.norm().item(), 4.0)


NEW_MEMORY = {
    "data": lambda layer: setattr(layer.weight, "data", torch.eye(4)),
    "conversion": lambda layer: layer.double(),
    "round trip": lambda layer: layer.double().float(),
    "vector": lambda layer: nn.utils.vector_to_parameters(torch.randn(20), layer.parameters()),
}


@pytest.mark.parametrize("how", NEW_MEMORY)
def test_new_memory_releases_the_views_of_a_weight_but_not_the_weight(how):
    layer = OrthogonalLinear(4, 4)
    weight = layer.weight
    old, first = weight.data, weight.clone()
    NEW_MEMORY[how](layer)
    expected = -layer.weight
    weight.data.neg_()
    assert torch.equal(old, first)
    old.zero_()
    assert_close(layer.weight, expected, atol=1e-6, rtol=0)


def test_a_reset_or_assigning_a_weight_to_itself_releases_nothing():
    layer, head = OrthogonalLinear(4, 4), nn.Linear(4, 4)
    weight, view = layer.weight, layer.weight.data
    layer.reset_parameters()
    layer.weight = head.weight = weight
    view.copy_(torch.eye(4))
    assert_close((layer.weight, head.weight), (torch.eye(4),) * 2)


def test_a_swap_by_one_copy_loses_neither_weight():
    a, b = OrthogonalLinear(4, 4), OrthogonalLinear(4, 4)
    expected = b.weight.clone(), a.weight.clone()
    a.weight, b.weight = b.weight.detach(), a.weight
    assert_close((a.weight, b.weight), expected)


def test_new_data_under_inference_mode_can_be_trained():
    layer, value = OrthogonalLinear(4, 4), torch.eye(4)
    with torch.inference_mode():
        layer.weight.data = value
    assert moves_in_a_step(layer, torch.optim.SGD(layer.parameters(), lr=0.1))


def test_assigning_the_real_and_imaginary_parts():
    layer = OrthogonalLinear(4, 4, dtype=torch.complex64)
    with advised("differs from it"):
        layer.weight.data.real = 0.6 * torch.eye(4)
    layer.weight.data.imag = 0.8 * torch.eye(4)
    assert_close(layer.weight, (0.6 + 0.8j) * torch.eye(4))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, reloaded])
def test_a_warning_that_waits_is_given_before_a_copy(duplicate):
    layer = OrthogonalLinear(4, 4)
    layer.weight.data.mul_(2)
    with advised("differs from it"):
        duplicate(layer)


def test_transposing_in_place():
    layer = OrthogonalLinear(4, 4).requires_grad_(False)
    expected = layer.weight.T.clone()
    layer.weight.t_()
    assert_close(layer.weight, expected)


def test_an_initialised_layer_can_be_freed():
    layer = OrthogonalLinear(4, 4)
    nn.init.normal_(layer.weight)
    parameter = weakref.ref(layer.weight_unconstrained)
    del layer
    gc.collect()
    assert parameter() is None


def test_asking_for_the_gradient_of_a_weight():
    layer, x = OrthogonalLinear(4, 4), torch.randn(3, 4)
    with pytest.raises(RuntimeError, match="weight_unconstrained"):
        torch.autograd.grad(layer(x).sum(), layer.weight)
    for option in ("allow_unused", "materialize_grads"):
        with advised("ask for weight_unconstrained"):
            torch.autograd.grad(layer(x).sum(), layer.weight, **{option: True})
    if torch.__version__ < "2.13":
        pytest.skip("this torch may not show `inputs` to a tensor subclass")
    layer(x).sum().backward(inputs=[layer.weight])
    assert layer.weight.grad.any() and layer.bias.grad is None


def test_slices_of_a_weight_in_any_dictionary():
    class Bases(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.randn(2, 4, 4))

        def forward(self):
            return dict(enumerate(self.weight))

    assert [type(X) for X in orthogonal(Bases(), batch_dims=1)().values()] == [torch.Tensor] * 2


def test_the_name_of_the_caller_silences_nothing():
    def init_weights(layer):
        layer.load_state_dict(nn.Linear(4, 4).state_dict())

    with advised("differs from it"):
        init_weights(OrthogonalLinear(4, 4))


def test_constraining_one_of_two_tied_weights():
    table, head = nn.Embedding(6, 4), nn.Linear(4, 6)
    head.weight = table.weight
    with advised("Linear.weight is tied to Embedding.weight"):
        orthogonal(table)
    assert orthogonal(head).weight_unconstrained is table.weight_unconstrained


def test_a_weight_that_is_set_as_a_buffer():
    layer = OrthogonalLinear(4, 4)
    layer._buffers["weight"] = torch.eye(4)  # as accelerate does
    for use in (lambda: layer(torch.randn(4)), layer.state_dict):
        with advised("neither used nor trained"):
            use()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_pruning_and_quantisation():
    with pytest.raises(TypeError, match=r"pruned.*freeze"):
        prune.l1_unstructured(OrthogonalLinear(4, 4), "weight", amount=0.5)
    with pytest.raises(TypeError, match=r"reparametrised.*freeze"):
        nn.utils.parametrizations.spectral_norm(OrthogonalLinear(4, 4))
    with advised("quantisation leaves out"):
        torch.ao.quantization.quantize_dynamic(nn.Sequential(OrthogonalLinear(4, 4)), {nn.Linear})
    packed = nn.Parameter(torch.eye(4))
    packed.__tensor_flatten__ = None  # as torchao's tensors have
    with pytest.raises(TypeError, match=r"cannot project.*freeze"):
        OrthogonalLinear(4, 4).weight = packed


def test_a_torch_that_is_not_known(monkeypatch):
    monkeypatch.setattr(_callers, "_UNKNOWN_TORCH", "2.0")
    with advised("does not know torch"):
        nn.Linear(4, 4).weight = OrthogonalLinear(4, 4).weight


# Each runs on two layers a and b, of either kind. Q is orthonormal, and D is not.
ACTIONS = [
    "kept = a.weight",
    "kept = a.weight.data",
    "kept = b.weight.data[:, 1]",
    "a.weight.data.neg_()",
    "a.weight.data[:, i] *= -1",
    "b.weight.data.copy_(Q)",
    "for j in range(5): a.weight.data[j] = Q[j]",
    "a.weight.data[i] = D[i]",
    "a.weight.data[i] = 0",
    "b.weight.data += D",
    "a.weight.data.mul_(3)",
    "nn.init.eye_(b.weight)",
    "nn.init.normal_(a.weight)",
    "a.weight.data = Q.clone()",
    "b.weight = nn.Parameter(Q.clone())",
    "b.weight = a.weight",
    "a.weight, b.weight = b.weight, a.weight",
    "old = a.weight; a.weight = nn.Parameter(Q.clone()); a.weight = old",
    "old = b.weight.data; b.weight.data = Q.clone(); old.zero_()",
    "if kept is not None: kept.data.neg_()",
    "model.float().double()",
    "a.reset_parameters()",
    "old = a.weight; a.weight = nn.Parameter(Q.clone()); old.data.neg_(); a.weight = old",
    "old = a.weight; a.weight.data = Q.clone(); old.data.neg_()",
    "old = b.weight.data; model.float().double(); old.zero_()",
    "model = copy.deepcopy(model); kept = None",
    "model = reloaded(model); kept = None",
    "model.load_state_dict(copy.deepcopy(model.state_dict()))",
    "step(model)",
    "settle(model)",
]


def onto_the_manifold(model):
    for layer in model:
        layer.weight.data.copy_(ts.project(layer.weight.data))


def step(model):
    """A short one. A plain model goes through the projection by hand."""
    if model.is_plain:
        onto_the_manifold(model)
    weights = (layer.weight for layer in model)
    model.zero_grad()
    frozen = type(model[0]) is nn.Linear
    sum((ts.project(W) if frozen else W).sin().sum() for W in weights).backward()
    torch.optim.SGD(model.parameters(), lr=0.01).step()
    if frozen:
        onto_the_manifold(model)


def settle(model):
    onto_the_manifold(model) if model.is_plain else freeze(model)
    model.is_plain = True


def outcome(actions, seed, is_plain):
    torch.manual_seed(seed)
    model = nn.Sequential(*(OrthogonalLinear(4, 5, bias=False, dtype=F64) for _ in "ab"))
    model.is_plain = is_plain
    names = globals() | {"copy": copy, "reloaded": reloaded}
    names |= {"model": freeze(model) if is_plain else model, "kept": None}
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        for action in actions:
            (a, b), D = names["model"], torch.randn(5, 4, dtype=F64)
            Q, i = torch.linalg.qr(D).Q.contiguous(), int(torch.randint(4, ()))
            exec(action, names := names | {"a": a, "b": b, "D": D, "Q": Q, "i": i})
        return [ts.project(layer.weight.detach()) for layer in names["model"]], told


def test_any_run_of_actions_ends_as_on_a_plain_layer_or_warns():
    quiet = 0
    for seed in range(300):
        actions = random.Random(seed).choices(ACTIONS, k=6)
        (found, told), (expected, _) = (outcome(actions, seed, flag) for flag in (False, True))
        assert all("freeze" in str(warning.message) for warning in told)
        if not told:
            assert_close(found, expected, atol=1e-3, rtol=0, msg=f"{seed}: {actions}")
            quiet += 1
    assert quiet > 100
