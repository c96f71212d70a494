"""scale=True with fewer targets than features, beside a fine search over the scale."""

import time
from unittest import mock

import torch
from torch import Tensor

import torchstiefel as ts
from benchmarks import timing
from torchstiefel._solvers.free_scale import search

F64 = torch.float64
# For each kind: the decades that X's columns span, and the noise. None makes Y noise alone.
KINDS = {
    "planted": (0, 0.1),
    "unrelated": (0, None),
    "planted, unscaled": (3, 0.3),
    "unrelated, unscaled": (2, None),
    "a scale for each target": (3, 0.01),
}
SHAPES = [(20, 5, 2), (12, 8, 3), (10, 4, 3), (6, 7, 4)]
COUNT = 100
# An objective that is above the search's by more than this share is a miss.
MARGIN = 1e-6


def problems(kind: str, count: int, n: int, m: int, k: int) -> tuple[Tensor, Tensor]:
    """Their true scales run from 1e-6 to 1e6."""

    def normal(*shape: int) -> Tensor:
        return torch.randn(count, *shape, dtype=F64)

    decades, noise = KINDS[kind]
    columns = torch.logspace(0, decades, m, dtype=F64)
    X, W = normal(n, m) * columns, ts.project(normal(m, k))
    if kind == "a scale for each target":
        W = normal(m, k) * (normal(m, k) > 0.25) / columns[:, None]
    Y = normal(n, k) if noise is None else X @ W + noise * normal(n, k)
    return X, Y * torch.logspace(-6, 6, count, dtype=F64).view(-1, 1, 1)


def searched(X: Tensor, Y: Tensor, points: int = 200) -> Tensor:
    """The least error on a grid of scales, and then on a finer one about the best of those."""
    X, Y = X - X.mean(1, keepdim=True), Y - Y.mean(1, keepdim=True)
    values, size = torch.linalg.svdvals(X), torch.linalg.matrix_norm(Y)
    weakest = values.masked_fill(values < 1e-10 * values[:, :1], torch.inf).amin(1)
    low, high = (size / values[:, 0] / 30).log(), (size / weakest).log()
    best = torch.full_like(low, torch.inf)
    for count in (points, points // 4):
        grid = torch.lerp(low, high, torch.linspace(0, 1, count, dtype=F64)[:, None])
        P = X @ ts.procrustes(X, Y / grid.exp()[..., None, None]).W
        scale = (P * Y).sum((2, 3), keepdim=True) / (P * P).sum((2, 3), keepdim=True)
        errors, place = (scale * P - Y).square().sum((2, 3)).min(0)
        centre, width = grid.gather(0, place[None])[0], grid[1] - grid[0]
        best, low, high = torch.minimum(best, errors), centre - width, centre + width
    return best


def row(kind: str) -> list[object]:
    missed = unconverged = solves = 0
    seconds = fixed = 0.0
    for shape in SHAPES:
        X, Y = problems(kind, COUNT, *shape)
        with mock.patch.object(search, "_solve_at", wraps=search._solve_at) as spy:
            start = time.perf_counter()
            fit = ts.olsr(X, Y, scale=True)
            seconds += time.perf_counter() - start
        fixed += timing.seconds(lambda X=X, Y=Y, s=fit.scale: ts.olsr(X * s[:, None, None], Y))
        solves += sum(len(call.args[2]) for call in spy.call_args_list)
        unconverged += int((~fit.converged).sum())
        missed += int((fit.objective > searched(X, Y) * (1 + MARGIN)).sum())
    total = COUNT * len(SHAPES)
    return [kind, total, missed, unconverged, f"{solves / total:.1f}", f"{seconds / fixed:.0f}"]


def main() -> None:
    torch.manual_seed(0)
    header = ["Problems", "Count", "Missed", "Unconverged", "Mean solves", "Time / a fixed scale's"]
    timing.print_table("A free scale, with k < m", header, map(row, KINDS))
