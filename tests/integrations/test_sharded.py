"""FSDP2, tensor parallelism and DTensors, on two gloo ranks that run every check in turn."""

import copy
import gc
import json
import os
import sys
import tempfile
import traceback
import warnings
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    get_model_state_dict,
    get_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FSDPModule, fully_shard
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torchstiefel as ts
from tests.test_project import deviation
from torchstiefel import _torch_internals as internals
from torchstiefel._inputs.sharded import whole
from torchstiefel.nn import OrthogonalLinear, freeze, orthogonal

RANKS = 2


def network(width=7):
    """Its parameters are not orthonormal, as after training."""
    model = nn.Sequential(OrthogonalLinear(5, width), nn.Tanh(), OrthogonalLinear(width, 3))
    for parameter in model.parameters():
        parameter.data.normal_()
    return model


def sharded(model, mesh):
    """One layer has an FSDP2 group of its own, and the root owns the other's parameters."""
    fully_shard(model[0], mesh=mesh)
    return fully_shard(model, mesh=mesh)


def train_alike(model, reference):
    x = torch.randn(4, 5)
    for each in (model, reference):
        each(x).sin().sum().backward()
        torch.optim.SGD(each.parameters(), lr=0.1).step()
    for found, expected in zip(model.parameters(), reference.parameters(), strict=True):
        assert_close(found.grad.full_tensor(), expected.grad)
        found.grad = expected.grad = None
    with torch.no_grad():
        assert_close(model(x), reference(x))


def fsdp_keeps_its_records_where_we_look(mesh):
    layer = fully_shard(nn.Linear(2, 4, bias=False), mesh=mesh)
    ((group, record),) = [pair for pair in internals.fsdp_records() if pair[1].module is layer]
    assert (record.param_name, record.shared_modules, record.shared_param_names) == (
        "weight",
        [],
        [],
    )
    assert internals.is_managed_by_fsdp(layer) and internals.local_part(layer.weight).shape == (
        2,
        2,
    )
    layer.unshard()
    group.reshard()
    assert isinstance(layer.weight, DTensor)


def project_with_any_placements(mesh):
    grid = init_device_mesh("cpu", (mesh.size() // 2, 2))
    lines = [(mesh, [place]) for place in (Shard(0), Shard(1), Shard(2), Replicate(), Partial())]
    grids = [(grid, [Shard(1), Shard(0)]), (grid, [Shard(0), Shard(2)])]
    for shape, rotation in (((3, 5, 3), False), ((1, 3, 3), True)):
        M, G = torch.randn(shape, requires_grad=True), torch.randn(shape)
        expected = ts.project(M, rotation=rotation)
        (gradient,) = torch.autograd.grad(expected, M, G)
        for place, placements in (*lines, *grids):
            if placements == [Partial()]:
                spread = DTensor.from_local(M.detach() / mesh.size(), mesh, placements)
            else:
                spread = distribute_tensor(M.detach(), place, placements)
            spread.requires_grad_()
            Q = ts.project(spread, rotation=rotation)
            assert list(Q.placements) == [Replicate() if p.is_partial() else p for p in placements]
            assert_close(Q.full_tensor(), expected)
            (Q.full_tensor() * G).sum().backward()
            assert_close(spread.grad.full_tensor(), gradient)


def initialise_from_meta_and_write(mesh):
    with torch.device("meta"):
        layer = OrthogonalLinear(5, 5, bias=False, rotation=True)
    fully_shard(layer, mesh=mesh).to_empty(device="cpu")
    free, Q = layer.weight_unconstrained, ts.project(torch.randn(5, 5), rotation=True)
    for initialise in (layer.reset_parameters, lambda: nn.init.normal_(layer.weight, std=0.02)):
        free.data.fill_(torch.nan)
        initialise()
        assert deviation(free.full_tensor()) < 1e-5 and layer.weight.full_tensor().det() > 0
    assert isinstance(layer.weight, DTensor) and layer.weight.placements == free.placements
    spread = distribute_tensor(Q, mesh, [Shard(0)])
    for write in (
        lambda: setattr(layer, "weight", Q),
        lambda: setattr(layer.weight, "data", spread),
        lambda: layer.weight.data.copy_(spread),
        lambda: layer.weight.data.to_local().copy_(spread.to_local()),
        lambda: layer.load_state_dict({"weight": Q}),
        lambda: layer.load_state_dict({"weight": spread}),
    ):
        layer.reset_parameters()
        write()
        assert_close(layer(torch.eye(5)), Q.T)
        layer.reshard()
    assert layer.weight_unconstrained is free
    own = nn.Parameter(layer.weight)
    own.data.zero_()
    assert_close(layer.weight.full_tensor(), Q)


def constrain_train_and_freeze_after_sharding(mesh):
    reference = freeze(network())
    model = sharded(copy.deepcopy(reference), mesh)
    for each in (model, reference):
        orthogonal(each[0])
        orthogonal(each[2])
    for _ in range(2):
        train_alike(model, reference)
    model.load_state_dict(get_model_state_dict(model))
    train_alike(freeze(model), freeze(reference))
    assert list(get_model_state_dict(model)) == list(reference.state_dict())


def freeze_layers_that_were_sharded_constrained(mesh):
    reference = network()
    model = sharded(copy.deepcopy(reference), mesh)
    train_alike(model, reference)
    freeze(model[2])
    train_alike(freeze(model), freeze(reference))
    assert isinstance(model[0], FSDPModule) and not isinstance(model[0], OrthogonalLinear)
    assert type(model[2]) is nn.Linear


def freeze_a_shared_parameter(mesh):
    model, x = nn.Sequential(OrthogonalLinear(4, 4), OrthogonalLinear(4, 4)), torch.randn(4)
    model[1].weight = model[0].weight
    model[0].weight_unconstrained.data.normal_()
    expected = model(x)
    fully_shard(model, mesh=mesh)
    with pytest.raises(ValueError, match="freeze them together"):
        freeze(model[0])
    assert_close(model(x), expected)
    assert_close(freeze(model)(x), expected)


def tensor_parallelism(mesh):
    reference = network(width=8)
    plan = {"0": ColwiseParallel(), "2": RowwiseParallel()}
    model = parallelize_module(copy.deepcopy(reference), mesh, plan)
    assert model[2].weight.placements == (Shard(1),)
    train_alike(model, reference)
    train_alike(freeze(model), freeze(reference))


def tensor_parallelism_under_fsdp(mesh):
    grid = init_device_mesh("cpu", (mesh.size() // 2, 2), mesh_dim_names=("data", "tensor"))
    reference, plan = network(width=8), {"0": ColwiseParallel(), "2": RowwiseParallel()}
    model = parallelize_module(copy.deepcopy(reference), grid["tensor"], plan)
    sharded(model, grid["data"])
    assert_close(model[0].weight.full_tensor(), reference[0].weight)
    train_alike(model, reference)
    train_alike(freeze(model), freeze(reference))


def optimiser_hooks_on_a_tied_gpt2(mesh):
    """Each rank has its own text. DDP and FSDP2, which is also resumed, follow one process."""
    from tests.integrations.test_trainer import gpt2, weights_of  # slow, so only in the ranks

    texts = torch.randint(20, (2 * mesh.size(), 8))
    own = texts.chunk(mesh.size())[mesh.get_rank()]

    def prepared(is_sharded):
        model = gpt2()
        for part in (model.transformer.h[0], model) if is_sharded else ():
            fully_shard(part, mesh=mesh)
        optimiser = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)
        ts.optim.keep_orthonormal(optimiser, weights_of(model))
        return model, optimiser

    def train(model, optimiser, ids, steps, wrapper=None):
        for _ in range(steps):
            optimiser.zero_grad()
            (wrapper or model)(ids, labels=ids).loss.backward()
            optimiser.step()
            assert max(deviation(whole(W.detach())) for W in weights_of(model)) < 1e-5
        return {name: whole(X) for name, X in model.state_dict().items()}

    expected, (model, optimiser) = train(*prepared(False), texts, 4), prepared(False)
    assert_close(train(model, optimiser, own, 4, DistributedDataParallel(model)), expected)
    first, second = prepared(True), prepared(True)
    train(*first, own, 2)
    weights, state = copy.deepcopy(get_state_dict(*first))
    set_state_dict(*second, model_state_dict=weights, optim_state_dict=state)
    found = train(*second, own, 2)
    assert_close(found, train(*first, own, 2), atol=0, rtol=0)
    assert_close(found, expected)
    with tempfile.TemporaryDirectory() as folder:
        model.load_state_dict(found)
        model.save_pretrained(folder, is_main_process=True)
        if mesh.get_rank() == 0:
            assert_close(type(model).from_pretrained(folder).state_dict(), found, atol=0, rtol=0)


def bytes_in_tensors():
    gc.collect()
    tensors = (X for X in gc.get_objects() if type(X) in (torch.Tensor, nn.Parameter))
    storages = (X.untyped_storage() for X in tensors if X.layout == torch.strided)
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


def memory_between_steps(mesh):
    def held(kind):
        start, x = bytes_in_tensors(), torch.randn(2, 64)
        model = nn.Sequential(*(fully_shard(kind(64, 64), mesh=mesh) for _ in range(4)))
        fully_shard(model, mesh=mesh)
        for layer in model:
            nn.init.zeros_(layer.weight)
        model(x).sum().backward()
        trained = bytes_in_tensors() - start
        with torch.no_grad():
            model.eval()(x)
        return model, torch.tensor([trained, bytes_in_tensors() - start])

    (_kept, plain), (_, ours) = held(nn.Linear), held(OrthogonalLinear)
    assert plain.min() >= 4 * 2 * 64 * 64 * 4 / mesh.size()  # shards of weights and gradients
    assert (ours < 1.1 * plain).all(), (ours, plain)

    start = bytes_in_tensors()
    rnn = fully_shard(orthogonal(nn.RNN(1, 64), "weight_hh_l0"), mesh=mesh)
    rnn(torch.randn(2, 1))[0].sum().backward()
    assert bytes_in_tensors() - start < 1.2 * 2 * 64 * 64 * 4 / mesh.size()


CHECKS = [
    fsdp_keeps_its_records_where_we_look,
    project_with_any_placements,
    initialise_from_meta_and_write,
    constrain_train_and_freeze_after_sharding,
    freeze_layers_that_were_sharded_constrained,
    freeze_a_shared_parameter,
    tensor_parallelism,
    tensor_parallelism_under_fsdp,
    memory_between_steps,
    optimiser_hooks_on_a_tied_gpt2,
]


def run_rank(rank, ranks, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    warnings.filterwarnings("error", ".*freeze")
    store = dist.FileStore(str(folder / "store"), ranks)
    dist.init_process_group(
        "gloo", store=store, rank=rank, world_size=ranks, timeout=timedelta(seconds=60)
    )
    mesh, outcomes = init_device_mesh("cpu", (ranks,)), {}
    for check in CHECKS:
        torch.manual_seed(0)
        try:
            check(mesh)
            outcomes[check.__name__] = "passed"
        except (Exception, pytest.fail.Exception):
            outcomes[check.__name__] = traceback.format_exc()
    (folder / f"{rank}.json").write_text(json.dumps(outcomes))
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(run_rank, (RANKS, folder), nprocs=RANKS)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(RANKS)]


@pytest.mark.parametrize("name", [check.__name__ for check in CHECKS])
def test_on_two_ranks(outcomes, name):
    for outcome in outcomes:
        assert outcome[name] == "passed", outcome[name]
