"""Time for a network with orthonormal layers to reach one accuracy on scikit-learn's digits.

Every contender trains the same network with Adam, from the same weights and on the same batches,
at its own best learning rate. Only the training steps are timed.
"""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize

import torchstiefel as ts
from benchmarks import timing
from benchmarks.projection import Unavailable, peer

# One square and one wide orthonormal layer, and then a plain one that gives the ten scores.
WIDTHS = (64, 64, 32)
# A linear classifier stops short of this, so the orthonormal layers have to learn.
ACCURACY = 0.975
HELD_OUT, BATCH = 450, 64
RATES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
FIRST_RATE = 0.03
SEEDS = (0, 1, 2)
# A run that has not arrived by then counts as never arriving.
MOST_STEPS = 300
# Accuracy is read this often, since an epoch would be too coarse.
STEPS_A_CHECK = 5

# The sizes of the square weight whose step is timed, and the rate at which it is trained.
STEP_SIZES, STEP_RATE = (64, 768), 0.001

# From the layers that are to be orthonormal, the model and a rate, to the model's optimiser.
Constrain = Callable[[list[nn.Linear], nn.Module, float], torch.optim.Optimizer]


class Run(NamedTuple):
    seconds: float
    steps: int
    error: float


NEVER = Run(math.inf, 0, math.nan)


def by_geotorch(layer: nn.Linear, triv: str) -> None:
    start = layer.weight.detach().clone()
    peer("geotorch").orthogonal(layer, triv=triv)
    layer.weight = start


def by_layers(constrain: Callable[[nn.Linear], object]) -> Constrain:
    def prepare(layers: list[nn.Linear], model: nn.Module, rate: float) -> torch.optim.Optimizer:
        for layer in layers:
            constrain(layer)
        return torch.optim.Adam(model.parameters(), lr=rate)

    return prepare


def by_hooks(layers: list[nn.Linear], model: nn.Module, rate: float) -> torch.optim.Optimizer:
    optimiser = torch.optim.Adam(model.parameters(), lr=rate)
    ts.optim.keep_orthonormal(optimiser, [layer.weight for layer in layers])
    return optimiser


class Transposed(nn.Module):
    def forward(self, X: Tensor) -> Tensor:
        return X.T


def by_geoopt(layers: list[nn.Linear], model: nn.Module, rate: float) -> torch.optim.Optimizer:
    """With the faster of its two metrics. It takes only tall matrices."""
    geoopt = peer("geoopt")
    for layer in layers:
        tall = geoopt.ManifoldParameter(layer.weight.detach().T.clone(), geoopt.EuclideanStiefel())
        parametrize.register_parametrization(layer, "weight", Transposed(), unsafe=True)
        layer.parametrizations.weight.original = tall
    return geoopt.optim.RiemannianAdam(model.parameters(), lr=rate)


CONTENDERS: dict[str, Constrain] = {
    "torchstiefel, `keep_orthonormal`": by_hooks,
    "torchstiefel, layer": by_layers(ts.nn.orthogonal),
    **{
        f"torch, {name}": by_layers(partial(parametrizations.orthogonal, orthogonal_map=name))
        for name in ("matrix_exp", "cayley", "householder")
    },
    **{
        f"geotorch, {name}": by_layers(partial(by_geotorch, triv=name))
        for name in ("expm", "cayley")
    },
    "geoopt, Riemannian Adam": by_geoopt,
}


def network(
    constrain: Constrain, rate: float, seed: int, widths: tuple[int, ...] = WIDTHS
) -> tuple[nn.Sequential, torch.optim.Optimizer]:
    torch.manual_seed(seed)
    hidden, last = [nn.Linear(*sizes) for sizes in pairwise(widths)], nn.Linear(widths[-1], 10)
    for layer in hidden:
        nn.init.orthogonal_(layer.weight)
    model = nn.Sequential(*(part for layer in hidden for part in (layer, nn.ReLU())), last)
    return model, constrain(hidden, model, rate)


def take_step(model: nn.Module, optimiser: torch.optim.Optimizer, X: Tensor, y: Tensor) -> None:
    optimiser.zero_grad()
    nn.functional.cross_entropy(model(X), y).backward()
    optimiser.step()


def batches(rows: Tensor, seed: int) -> Iterator[Tensor]:
    generator = torch.Generator().manual_seed(seed)
    while True:
        yield from rows[torch.randperm(len(rows), generator=generator)].split(BATCH)[:-1]


def train(constrain: Constrain, X: Tensor, y: Tensor, rate: float, seed: int, limit: float) -> Run:
    """One run, which is given up after `limit` seconds."""
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    held_out, rows = order.tensor_split([HELD_OUT])
    (model, optimiser), spent = network(constrain, rate, seed), 0.0
    for step, batch in zip(range(1, MOST_STEPS + 1), batches(rows, seed), strict=False):
        start = time.perf_counter()
        take_step(model, optimiser, X[batch], y[batch])
        spent += time.perf_counter() - start
        if spent > limit:
            break
        if step % STEPS_A_CHECK == 0:
            with torch.no_grad():
                if (model(X[held_out]).argmax(1) == y[held_out]).float().mean() >= ACCURACY:
                    W = model[0].weight
                    return Run(spent, step, float((W @ W.T - torch.eye(len(W))).abs().max()))
    return NEVER


def median_run(run: Callable[[int, float], Run], limit: float) -> Run:
    """The run of median time over the seeds. No run goes on once it cannot be that one."""
    runs, middle = [], len(SEEDS) // 2
    for seed in SEEDS:
        if runs.count(NEVER) > middle:
            return NEVER
        runs = sorted([*runs, run(seed, limit)])
        if len(runs) > middle:
            limit = min(limit, runs[middle].seconds)
    return runs[middle]


def row(name: str, X: Tensor, y: Tensor) -> list[object]:
    run = partial(train, CONTENDERS[name], X, y)
    try:
        run(FIRST_RATE, 0, 0.0)  # one step, to warm the code up
    except Unavailable as reason:
        return [name, reason, *[""] * 4]
    place = RATES.index(FIRST_RATE)
    best, best_rate = median_run(partial(run, FIRST_RATE), math.inf), FIRST_RATE
    for rates in (RATES[place - 1 :: -1], RATES[place + 1 :]):  # each way, while that pays
        for rate in rates:
            found = median_run(partial(run, rate), best.seconds)
            if found.seconds >= best.seconds:
                break
            best, best_rate = found, rate
    if best is NEVER:
        return [name, f"not within {MOST_STEPS} steps", *[""] * 4]
    total, each = timing.duration(best.seconds), timing.duration(best.seconds / best.steps)
    return [name, total, best_rate, best.steps, each, f"{best.error:.0e}"]


def step_times(size: int) -> dict[str, float]:
    """The median of steps that the contenders take in turn, each on fresh random rows."""
    runs, times = {}, {name: [] for name in CONTENDERS}
    for name, constrain in CONTENDERS.items():
        with suppress(Unavailable):
            runs[name] = network(constrain, STEP_RATE, 0, (size, size))
    for _ in range(15 if size > 256 else 200):
        X, y = torch.randn(BATCH, size), torch.randint(10, (BATCH,))
        for name, run in runs.items():
            if sum(times[name]) < 3:  # seconds, which a slow map takes for a step or two
                times[name].append(timing.seconds(partial(take_step, *run, X, y)))
    return {name: statistics.median(times[name]) for name in runs}


def steps() -> None:
    columns = [step_times(size) for size in STEP_SIZES]
    rows = ([name, *(timing.duration(times[name]) for times in columns)] for name in columns[0])
    header = ["Weight", *(f"{size}×{size}" for size in STEP_SIZES)]
    timing.print_table(f"A whole step of Adam on {BATCH} rows", header, rows)


def main() -> None:
    steps()
    X, y = map(torch.as_tensor, load_digits(return_X_y=True))
    X = X.float() / 8 - 1
    timing.print_table(
        f"Digits, to {ACCURACY:.1%} of {HELD_OUT} held-out images; median of {len(SEEDS)} seeds",
        ["Layer", "Time", "Best rate", "Steps", "A step", "Largest of WWᵀ − I"],
        (row(name, X, y) for name in CONTENDERS),
    )
