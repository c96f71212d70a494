"""`keep_orthonormal`: any optimiser finds the minimum, and the weights stay orthonormal."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchstiefel as ts
from tests.operators_seen import Seen
from tests.problems import F64
from tests.test_devices import CountWaits
from tests.test_nn import reloaded
from tests.test_project import deviation
from torchstiefel._polar.retraction import closer, rounds_needed
from torchstiefel.optim import keep_orthonormal

OPTIMISERS = {
    "SGD": lambda p: torch.optim.SGD(p, lr=0.1, momentum=0.5),
    "Adam": lambda p: torch.optim.Adam(p, lr=0.1),
    "RMSprop": lambda p: torch.optim.RMSprop(p, lr=0.03),
}


@pytest.fixture(params=[True, False], ids=["fused", "torch"])
def either_path(request):
    with ts.use_kernel(request.param):
        yield


def procrustes(shape=(6, 3), dtype=torch.float32, device="cpu"):
    """A weight, a loss, and its one minimum."""
    E = (torch.randn(200, shape[0], dtype=dtype) / 14).to(device)
    G = E @ torch.randn(shape, dtype=dtype).to(device)
    W = nn.Parameter(torch.randn(shape, dtype=dtype).to(device))
    return W, lambda: (E @ W - G).abs().square().sum() / 2, ts.procrustes(E, G).W


def closure_of(optimiser, loss):
    def closure():
        optimiser.zero_grad()
        (value := loss()).backward()
        return value

    return closure


@pytest.mark.parametrize("name", OPTIMISERS)
@pytest.mark.parametrize("way", ["plain", "closure", "keyword"])
def test_the_known_minimum_is_found(device, either_path, name, way):
    W, loss, best = procrustes(device=device)
    optimiser = OPTIMISERS[name]([W])
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.98)
    keep_orthonormal(optimiser, W)
    closure = closure_of(optimiser, loss)
    for _ in range(300):
        if way == "plain":
            closure(), optimiser.step()
        else:
            optimiser.step(closure) if way == "closure" else optimiser.step(closure=closure)
        schedule.step()
        assert deviation(W) < 1e-5
    assert_close(W, best, atol=1e-3, rtol=0)


@pytest.mark.parametrize("search", [None, "strong_wolfe"])
@pytest.mark.parametrize(("shape", "dtype"), [((6, 3), F64), ((3, 6), torch.complex128)])
def test_l_bfgs_sees_only_orthonormal_weights(search, shape, dtype):
    W, loss, best = procrustes(shape, dtype)
    optimiser, seen = torch.optim.LBFGS([W], line_search_fn=search), []
    keep_orthonormal(optimiser, [W])
    for _ in range(6):
        optimiser.step(closure_of(optimiser, lambda: seen.append(deviation(W)) or loss()))
    assert len(seen) > 10 and max(seen) < 1e-13
    assert_close(W, best, atol=1e-3, rtol=0)


@pytest.mark.parametrize("calls", [1, 2])
def test_l_bfgs_needs_no_line_search(calls):
    for _ in range(10):
        W, target = nn.Parameter(torch.randn(20, 3)), 10 * torch.randn(20, 3)
        optimiser = torch.optim.LBFGS([W])
        for _ in range(calls):
            keep_orthonormal(optimiser, W)
        for _ in range(5):
            optimiser.step(closure_of(optimiser, lambda W=W, T=target: (W - T).square().sum()))
        assert_close(W.data, ts.project(target), atol=1e-3, rtol=0)


def test_l_bfgs_resumes_and_starts_from_a_weight_that_was_set():
    W, loss, _ = procrustes()
    first, second = (torch.optim.LBFGS([W], max_iter=3) for _ in range(2))
    for optimiser in (first, second):
        keep_orthonormal(optimiser, W)
    first.step(closure_of(first, loss))
    second.load_state_dict(reloaded(first.state_dict()))
    saved, ends = W.detach().clone(), []
    for optimiser in (first, second):
        W.data.copy_(saved)
        optimiser.step(closure_of(optimiser, loss))
        ends.append(W.detach().clone())
    assert torch.equal(*ends)
    W.data.copy_(torch.eye(6, 3))
    assert_close(loss(), first.step(closure_of(first, loss)))


@pytest.mark.parametrize("size", [0, 1e-4, 0.05, 0.2, 0.4, 0.7, 3, 1e6, 1e30])
@pytest.mark.parametrize("dtype", [torch.float32, F64, torch.complex64, torch.bfloat16])
@pytest.mark.parametrize("shape", [(9, 4), (4, 9), (1, 1), (30, 30)])
def test_a_step_of_any_size_gives_the_nearest_orthonormal_matrix(either_path, size, dtype, shape):
    W, moved = nn.Parameter(torch.randn(shape, dtype=dtype)), []
    optimiser = torch.optim.SGD([W])
    # Ahead of ours, this hook stands for an optimiser whose steps go any way.
    optimiser.register_step_post_hook(
        lambda *_: moved.append(W.data.add_(size * ts.project(torch.randn_like(W))).clone())
    )
    keep_orthonormal(optimiser, W)
    optimiser.step()
    tolerance = torch.finfo(dtype).eps * (2 if dtype == torch.bfloat16 else 50)
    assert_close(W, ts.project(moved[0]), atol=tolerance, rtol=0)


def test_the_count_of_rounds_suffices_for_the_worst_matrix():
    for square in (0.02, 0.05, 0.3, 0.9, 1.1, 1.7, 1.99):
        X, defect = closer(torch.tensor([[[square**0.5]]], dtype=F64))
        for _ in range(rounds_needed(float(defect), F64) if defect < 0.9 else 9):
            X, _ = closer(X)
        assert abs(X - 1) < 1e-14


def test_a_rotation_survives_a_step_across_to_the_reflections(either_path):
    R = nn.Parameter(torch.randn(5, 3, 3))
    optimiser = torch.optim.SGD([R])
    optimiser.register_step_post_hook(lambda *_: R.data[2, 0].mul_(-0.99))
    keep_orthonormal(optimiser, R, batch_dims=1, rotation=True)
    optimiser.step()
    assert_close(R.det(), torch.ones(5))


def test_nan_is_named(either_path):
    weights = [nn.Parameter(torch.randn(4, 3)) for _ in range(3)]
    optimiser = torch.optim.SGD(weights)
    keep_orthonormal(optimiser, weights)
    weights[1].grad = torch.full((4, 3), torch.nan)
    with pytest.raises(FloatingPointError, match=r"params\[1\].*NaN"):
        optimiser.step()


def network():
    torch.manual_seed(0)
    layers = nn.Conv2d(2, 4, 3), nn.Flatten(), nn.Linear(36, 5), nn.Linear(5, 5), nn.Linear(5, 5)
    model = nn.Sequential(*layers)
    model[4].weight = model[3].weight
    return model


def constrained(model, kind=torch.optim.AdamW, **options):
    optimiser = kind(model.parameters(), lr=0.05, **options)
    return optimiser, keep_orthonormal(optimiser, (model[i].weight for i in (0, 2, 3, 4)))


def train(model, optimiser, steps, parts=1):
    x = torch.randn(8, 2, 5, 5, generator=torch.Generator().manual_seed(1))
    for _ in range(steps):
        optimiser.zero_grad()
        for part in x.chunk(parts):
            model(part).sin().sum().backward()
        optimiser.step()
    return model.state_dict()


def test_accumulation_and_channels_last_change_nothing():
    plain, other = network(), network().to(memory_format=torch.channels_last)
    expected = train(plain, constrained(plain, torch.optim.SGD)[0], 3)
    found = train(other, constrained(other, torch.optim.SGD)[0], 3, parts=4)
    assert_close(found, expected, atol=1e-4, rtol=0)
    assert other[0].weight.is_contiguous(memory_format=torch.channels_last)
    assert other[4].weight is other[3].weight and deviation(other[0].weight.flatten(1)) < 1e-5


def test_an_optimiser_that_calls_its_closure_twice_sees_only_orthonormal_weights():
    class Twice(torch.optim.Optimizer):
        def step(self, closure):
            for _ in range(2):
                closure()
                W.data.sub_(W.grad, alpha=0.5)

    (W, loss, best), seen = procrustes(), []
    keep_orthonormal(optimiser := Twice([W], {}), W)
    for _ in range(100):
        optimiser.step(closure_of(optimiser, lambda: seen.append(deviation(W)) or loss()))
    assert max(seen) < 1e-5
    assert_close(W, best, atol=1e-3, rtol=0)


def test_a_resumed_run_repeats_itself_to_the_bit():
    model, resumed = network(), network()
    optimiser, _ = constrained(model)
    resumed.load_state_dict(train(model, optimiser, 3))
    again, _ = constrained(resumed)
    again.load_state_dict(reloaded(optimiser.state_dict()))
    assert_close(train(resumed, again, 3), train(model, optimiser, 3), atol=0, rtol=0)


@pytest.mark.parametrize("fused", [False, True])
def test_a_gradient_scaler_skips_an_overflow(fused):
    model, scaler = network(), torch.amp.GradScaler("cpu", init_scale=2.0**20)
    (optimiser, _), x = constrained(model, fused=fused), torch.randn(8, 2, 5, 5)
    start, moved = model[2].weight.clone(), []
    for _ in range(12):
        optimiser.zero_grad()
        with torch.autocast("cpu", torch.float16):
            scaler.scale(model(x).float().sin().sum()).backward()
            scaler.step(optimiser)
        scaler.update()
        moved.append(bool((model[2].weight - start).abs().max() > 1e-5))
        assert deviation(model[2].weight) < 1e-5
    assert not moved[0] and moved[-1]


def test_weights_of_one_shape_share_their_products():
    def costs(count):
        weights = [nn.Parameter(torch.randn(shape)) for shape in ((8, 5), (3, 4)) * count]
        optimiser = torch.optim.SGD(weights, lr=0.05)
        keep_orthonormal(optimiser, weights)
        for W in weights:
            W.grad = torch.randn_like(W)
        with torch.profiler.profile() as record, Seen() as seen:
            optimiser.step()
        assert not seen.factorisations
        with CountWaits() as waits:
            optimiser.step()
        return sum(event.name == "aten::bmm" for event in record.events()), waits.count

    with ts.use_kernel(False):
        assert costs(1) == costs(6) and costs(6)[1] == 2  # on the CPU, a look at each shape


def test_removing_the_hooks():
    model = network()
    optimiser, handle = constrained(model)
    handle.remove()
    assert deviation(train(model, optimiser, 3)["2.weight"]) > 1e-2


def test_bad_input_is_named():
    layer, ours = nn.Linear(3, 4), ts.nn.OrthogonalLinear(3, 4)
    optimiser = torch.optim.SGD([*layer.parameters(), *ours.parameters()])
    for arguments, options, error, message in [
        ((layer, layer.weight), {}, TypeError, "optimizer must be"),
        ((optimiser, layer), {}, TypeError, r"\[layer.weight\]"),
        ((optimiser, layer.named_parameters()), {}, TypeError, "not a tuple"),
        ((optimiser, layer.parameters()), {}, ValueError, r"params\[1\] has shape \(4,\)"),
        ((optimiser, iter(())), {}, ValueError, "empty"),
        ((optimiser, copy.deepcopy(layer).weight), {}, ValueError, "not a parameter of the opt"),
        ((optimiser, ours.weight), {}, ValueError, "not a parameter of the opt"),
        ((optimiser, layer.weight), {"rotation": True}, ValueError, "square"),
        ((optimiser, nn.LazyLinear(2).weight), {}, ValueError, "no values yet"),
    ]:
        with pytest.raises(error, match=message):
            keep_orthonormal(*arguments, **options)
    assert deviation(layer.weight) > 1e-2
    keep_orthonormal(optimiser, layer.weight)
    optimiser.param_groups[0]["params"][0] = nn.Parameter(layer.weight.clone())
    with pytest.raises(ValueError, match="after anything that replaces parameters"):
        optimiser.step()


def test_a_weight_that_is_frozen_late_and_one_that_is_idle():
    used, idle = (nn.Parameter(torch.randn(6, 3)) for _ in range(2))
    optimiser = torch.optim.Adam([used, idle], lr=0.1)
    keep_orthonormal(optimiser, [used, idle])
    pending = idle.square().sum()
    used.sum().backward()
    used.requires_grad_(False)  # as a GAN does to one network between backward and the step
    optimiser.step()
    assert deviation(used) < 1e-5
    pending.backward()  # it would raise if autograd had seen a write to `idle`


def test_an_alias_and_a_contradiction_are_refused():
    W = nn.Parameter(torch.randn(2, 4, 3))
    optimiser = torch.optim.SGD([W])
    with pytest.raises(ValueError, match="not a parameter of the optimizer"):
        keep_orthonormal(optimiser, W.data)
    handle = keep_orthonormal(optimiser, W)
    copy.deepcopy(handle).remove()
    with pytest.raises(ValueError, match="already kept"):
        keep_orthonormal(optimiser, W, batch_dims=1)
    handle.remove()
    keep_orthonormal(optimiser, W, batch_dims=1)
    assert deviation(W) < 1e-5


def test_a_wrapper_that_moves_the_weights_again():
    class Lookahead(torch.optim.Optimizer):
        def __init__(self, optimizer):
            super().__init__(optimizer.param_groups, {})
            self.optimizer = optimizer

        def step(self):
            before = W.detach().clone()
            self.optimizer.step()
            W.data.lerp_(before, 0.5)

    W, loss, _ = procrustes()
    optimiser = Lookahead(torch.optim.Adam([W], lr=0.3))
    keep_orthonormal(optimiser, W)
    loss().backward()
    optimiser.step()
    assert deviation(W) < 1e-5


def test_a_wrapper_whose_step_is_not_called():
    class Sharpness(torch.optim.Optimizer):
        def __init__(self, params):
            super().__init__(params, {})
            self.base_optimizer = torch.optim.SGD(self.param_groups, lr=0.5)
            self.param_groups = self.base_optimizer.param_groups

        def second_step(self):
            self.base_optimizer.step()

    W, loss, best = procrustes()
    optimiser = Sharpness([W])
    keep_orthonormal(optimiser, W)
    for _ in range(200):
        closure_of(optimiser, loss)(), optimiser.second_step()
    assert_close(W, best, atol=1e-3, rtol=0)


def test_an_optimiser_that_runs_no_hooks_is_named():
    class Lookahead(torch.optim.Optimizer):
        def __init__(self, inner):  # as timm's, which has places for hooks but never runs them
            vars(self).update(vars(inner), inner=inner)

        def step(self):
            self.inner.step()

    W, loss, _ = procrustes()
    optimiser = Lookahead(torch.optim.SGD([W], lr=0.5))
    with pytest.warns(UserWarning, match="Lookahead.step runs no hooks"):
        keep_orthonormal(optimiser, W)
    closure_of(optimiser, loss)(), optimiser.step()
    assert deviation(W) < 1e-5
    del optimiser.inner
    with pytest.raises(TypeError, match=r"has run Optimizer\.__init__"):
        keep_orthonormal(optimiser, W)


def test_a_step_to_a_reflection_gives_the_nearest_rotation(either_path):
    W = nn.Parameter(torch.eye(3))
    optimiser = torch.optim.SGD([W], lr=0.0)
    keep_orthonormal(optimiser, W, rotation=True)
    W.grad, W.data = torch.zeros(3, 3), torch.tensor([1.3, 1, -0.7]).diag()
    optimiser.step()
    assert_close(W.data, torch.eye(3))
