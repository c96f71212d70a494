"""Generalized Procrustes analysis, beside the qc-procrustes package and plain alternation."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchstiefel as ts
from benchmarks import timing

STARTS, ROUNDS, PROBLEMS = 20, 200, 40


def shapes(*size: int, noise: float, rotation: bool = False, scale: bool = False) -> Tensor:
    """Moved and noisy copies, (*, sets, n, m), of a shape whose axes shrink from 1 to 0.3."""
    *batch, sets, n, m = size
    normal = partial(torch.randn, dtype=torch.float64)
    X = normal(*batch, 1, n, m) * torch.linspace(1, 0.3, m) + noise * normal(size)
    X = X @ ts.project(normal(*batch, sets, m, m), rotation=rotation)
    return X * (normal(*batch, sets, 1, 1) / 3).exp() ** scale + normal(*batch, sets, 1, m)


def alternation(X: Tensor, weights: Tensor, rotation: bool, scale: bool, starts: int) -> Tensor:
    """The best objective of Gower's alternation from random turns."""
    w = weights[..., None]

    def mean(points: Tensor, dim: int) -> Tensor:
        return (w * points).sum(dim, keepdim=True) / w.sum(dim, keepdim=True).clamp(min=1e-300)

    X = X - mean(X, -2)
    sizes = (w * X.square()).sum((-2, -1), keepdim=True)
    turns = torch.randn(starts, *X.shape[:-2], X.shape[-1], X.shape[-1], dtype=X.dtype)
    points = X @ ts.project(turns, rotation=rotation)
    for _ in range(ROUNDS):
        target = mean(points, -3)
        cross = (w * X).mT @ target
        W = ts.project(cross, rotation=rotation)
        if scale:
            s = (cross * W).sum((-2, -1), keepdim=True) / sizes
            W = W * s * (sizes.sum(-3, True) / (s * s * sizes).sum(-3, True)).sqrt()
        points = X @ W + mean(target, -2)
    return (w * (points - mean(points, -3)).square()).sum((-3, -2, -1)).amin(0)


def by_package(X: Tensor) -> float:
    """It neither centres nor scales, and stops by its own rule."""
    from procrustes import generalized

    aligned = np.array(generalized(list((X - X.mean(1, keepdim=True)).numpy()))[0])
    return float(((aligned - aligned.mean(0)) ** 2).sum())


def speed() -> Iterator[list[str]]:
    for noise in (0.1, 0.5, 2.0):
        X = shapes(1000, 50, 3, noise=noise, rotation=True)
        calls = {
            "ours": partial(ts.generalized_procrustes, X),
            "similarity": partial(ts.generalized_procrustes, X, rotation=True, scale=True),
            "package": partial(by_package, X),
        }
        times, answers = timing.race_with_answers(calls, rounds=2)
        excess = answers["package"] / float(answers["ours"].objective) - 1
        durations = map(timing.duration, times.values())
        yield [f"{noise}", *durations, f"{times['package'] / times['ours']:.0f}", f"{excess:.0e}"]


def quality() -> Iterator[list[object]]:
    for noise in (0.3, 1.0, 5.0):
        counts = torch.zeros(5, dtype=torch.int64)
        for is_plain, size in ((True, (10, 10, 3)), (False, (10, 10, 3)), (True, (6, 20, 5))):
            X = shapes(PROBLEMS, *size, noise=noise, rotation=not is_plain, scale=not is_plain)
            weights = (torch.rand(X.shape[:-1]) > (0 if is_plain else 0.2)).double()
            options = {} if is_plain else {"weights": weights, "rotation": True, "scale": True}
            fit = ts.generalized_procrustes(X, certify=is_plain, **options)
            ratio = fit.objective / alternation(X, weights, not is_plain, not is_plain, STARTS)
            counts[:3] += torch.tensor([len(X), (ratio < 1 - 1e-7).sum(), (ratio > 1 + 1e-7).sum()])
            if is_plain:
                theirs = torch.tensor([by_package(x) for x in X], dtype=X.dtype)
                counts[3] += (fit.objective > theirs * (1 + 1e-9)).sum()
                counts[4] += fit.certificate.is_global.sum()
        yield [noise, *counts[:4].tolist(), f"{counts[4]} of {2 * PROBLEMS}"]


def main() -> None:
    torch.manual_seed(0)
    header = ["Noise", "Ours", "With rotation and scale", "qc-procrustes", "Ratio", "Its excess"]
    timing.print_table("1,000 shapes of 50 landmarks in 3 dimensions", header, speed())
    header = ["Noise", "Problems", f"Better than {STARTS} starts", "Worse"]
    timing.print_table(
        "The minimum found", [*header, "Worse than the package", "Proven"], quality()
    )
