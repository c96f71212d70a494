"""How often each solver finds the global minimum of a small problem, and whether proofs hold."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import torchstiefel as ts
from benchmarks import batches, peers, timing
from benchmarks.problems import gaussian, objective

PER_KIND, PER_SHAPE, STARTS = 100, 200, 64
# Algorithm 1 is slow where B is tiny, so objectives are compared no finer than this times ‖A‖.
MATCH = 1e-7


def problems() -> Iterator[tuple[Tensor, Tensor]]:
    """m from 2 to 8, every k < m, definite and indefinite A, and ‖B‖/‖A‖ from 1e-3 to 10."""
    torch.manual_seed(0)
    norm = torch.linalg.matrix_norm
    for m in range(2, 9):
        for k in range(1, m):
            definite, B = gaussian(PER_KIND, m, k, seed=10 * m + k)
            S = torch.randn_like(definite)
            A, B = torch.cat([definite, S + S.mT]), torch.cat([B, torch.randn_like(B)])
            ratio = 10 ** (4 * torch.rand(len(A), dtype=A.dtype) - 3)
            yield A, B * (ratio * norm(A) / norm(B))[:, None, None]


def burer_park() -> Iterator[tuple[Tensor, Tensor]]:
    """The Procrustes problems of Burer and Park (2024), doi:10.1007/s10957-023-02168-6.

    E and G are standard normal, and each problem has from ⌈m/2⌉ to 2m rows.
    """
    generator = torch.Generator().manual_seed(0)
    for m in (6, 9, 12):
        half = math.ceil(m / 2)
        for k in (2, half, m - 1):
            data = torch.randn(PER_SHAPE, 2 * m, m + k, dtype=torch.float64, generator=generator)
            rows = torch.randint(half, 2 * m + 1, (PER_SHAPE, 1, 1), generator=generator)
            E, G = (data * (torch.arange(2 * m)[:, None] < rows)).split([m, k], dim=-1)
            yield E.mT @ E, E.mT @ G


def tally(A: Tensor, B: Tensor) -> Counter[str]:
    """How many of the default call's answers match the best of many starts, and are proven."""
    result = ts.solve_qpsm(A, B, certify=True)
    generator = torch.Generator().manual_seed(1)
    starts = (torch.randn(B.shape, dtype=B.dtype, generator=generator) for _ in range(STARTS))
    best = torch.stack([ts.solve_qpsm(A, B, init=W, restarts=0).objective for W in starts]).amin(0)
    matches = result.objective <= best + MATCH * torch.linalg.matrix_norm(A)
    start = time.perf_counter()
    thorough = ts.solve_qpsm(A, B, certify="thorough").certificate
    return Counter(
        microseconds=int(1e6 * (time.perf_counter() - start)),
        problems=len(A),
        best=int(matches.sum()),
        proven=int(result.certificate.is_global.sum()),
        thorough=int(thorough.is_global.sum()),
    )


def other_families() -> Iterator[list[str]]:
    """The share proven depends on the family, so our own mix must not stand alone."""

    def row(family: str, shape: str, count: Counter[str]) -> list[str]:
        total = count["problems"]
        shares = (f"{count[what] / total:.1%}" for what in ("best", "proven", "thorough"))
        return [
            family,
            shape,
            f"{total:,}",
            *shares,
            f"{count['microseconds'] / total / 1e3:.2g} ms",
        ]

    for n, m, k in (batches.SHAPES[0], (200, 64, 8), (200, 32, 31), (10, 24, 16)):
        yield row("Gaussian", f"{m}×{k}", tally(*gaussian(n, m, k)))
    total: Counter[str] = Counter()
    for A, B in burer_park():
        count = tally(A, B)
        total += count
        yield row("Burer and Park", "{}×{}".format(*B.shape[1:]), count)
    yield row("Burer and Park", "all", total)


def cost_of_certifying() -> Iterator[list[str]]:
    for dtype in (torch.float64, torch.float32):
        A, B = (X.to(dtype) for X in gaussian(*batches.SHAPES[0]))
        calls = {str(flag): partial(ts.solve_qpsm, A, B, certify=flag) for flag in (False, True)}
        plain, certified = timing.race(calls).values()
        yield [
            str(dtype),
            *(f"{1e3 * t:.0f} ms" for t in (plain, certified)),
            f"{certified / plain:.2f}",
        ]


def compare_solvers() -> None:
    solvers = {
        "torchstiefel": lambda A, B: ts.solve_qpsm(A, B).W,
        "torchstiefel, restarts=0": lambda A, B: ts.solve_qpsm(A, B, restarts=0).W,
        "Algorithm 1": lambda A, B: peers.algorithm_1(A, B, max_iter=10_000),
        "pymanopt": lambda A, B: peers.one_by_one(peers.trust_regions, A, B)(),
    }
    count: Counter[object] = Counter()
    for A, B in problems():
        margin = MATCH * torch.linalg.matrix_norm(A)
        init = torch.randn(STARTS, *B.shape, dtype=B.dtype)
        local = ts.solve_qpsm(A, B.expand_as(init), init=init, restarts=0)
        best = lowest = local.objective.amin(0)
        count["problems"] += len(A)
        for name, solve in solvers.items():
            W = solve(A, B)
            lowest = torch.minimum(lowest, objective(A, B, W))
            count[name, "best"] += int((objective(A, B, W) <= best + margin).sum())
            count[name, "proven"] += int(ts.certify(A, B, W).is_global.sum())
        is_global, gap = ts.certify(A, B, local.W)
        excess = local.objective - lowest
        count["local"] += int((excess > margin).sum())
        count["certified"] += int((is_global & (excess > margin)).sum())
        count["understated"] += int((gap < excess).sum())

    total = count["problems"]
    rows = [
        [name, *(f"{count[name, what] / total:.2%}" for what in ("best", "proven"))]
        for name in solvers
    ]
    header = ["Solver", f"Matches the best of {STARTS} starts", "Proven global"]
    timing.print_table(f"{total:,} small problems", header, rows)
    print(
        f"Of the {STARTS * total:,} descents from random starts, {count['local']:,} ended in a "
        f"worse local minimum. Of those, {count['certified']} were certified. "
        f"{count['understated']} gaps were below the true excess.\n"
    )


def main() -> None:
    compare_solvers()
    header = ["Family", "m×k", "Problems", f"Matches the best of {STARTS} starts"]
    header += ["certify=True", "Thorough", "Its time a problem"]
    timing.print_table("The default call on other families", header, other_families())
    header = ["Type", "Solve", "With certify=True", "Ratio"]
    timing.print_table("The cost of certify=True", header, cost_of_certifying())
