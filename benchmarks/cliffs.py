"""Walk across the choices of route, and time the default against each route forced by hand.

`python -m benchmarks.cliffs [TABLE ...]` runs some of the tables. The embeddings need a download.
"""

import math
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import torch

import torchstiefel as ts
from benchmarks.forcing import ROUTES, forced
from benchmarks.problems import gaussian, labels, neighbour_graph, word_counts
from benchmarks.timing import duration, print_table, race, seconds
from torchstiefel._linalg import lapack

Call = Callable[[], ts.Result]
SEEDS = range(3)
# A call is stopped after this many seconds. A forced route is stopped once it has lost.
LONGEST = 20
# Calls that are shorter than this are repeated, and the best time counts.
SHORT = 0.3

_DENSE, _LARGE = list(ROUTES)[:3], list(ROUTES)[3:5]


def time_to_converge(call: Call, limit: float) -> float:
    """∞ if it does not, within the limit."""

    def stop(*_: object) -> None:
        raise TimeoutError

    best, spent = math.inf, 0.0
    signal.signal(signal.SIGALRM, stop)
    while spent < SHORT:
        start = time.perf_counter()
        try:
            signal.setitimer(signal.ITIMER_REAL, limit)
            has_converged = call().converged.all()
            signal.setitimer(signal.ITIMER_REAL, 0)
        except TimeoutError:
            return best
        if not has_converged:
            return math.inf
        taken = time.perf_counter() - start
        best, spent = min(best, taken), spent + max(taken, SHORT / 3)
    return best


def worst_of(name: str, cases: Iterator[tuple[str, Call, list[str]]]) -> list[str]:
    """A family's row: the input on which the default loses most to a forced route."""
    found = []
    for label, call, routes in cases:
        times = {"default": time_to_converge(call, LONGEST)}
        for route in routes:
            with forced(route):
                times[route] = time_to_converge(call, min(*times.values(), LONGEST) + 0.01)
        best = min(times, key=times.get)
        found.append((times["default"] / times[best], label, times["default"], best))
        if "-v" in sys.argv:
            print(label, {route: round(t, 3) for route, t in times.items()}, file=sys.stderr)
    ratio, label, own, best = max(found, key=lambda row: np.nan_to_num(row[0], nan=math.inf))
    median = np.median([row[0] for row in found])
    return [name, str(len(found)), f"{median:.1f}", f"{ratio:.1f}", label, duration(own), best]


def _fits(shapes: list[tuple[int, int]], dtype: torch.dtype = torch.float64) -> Iterator:
    for seed, (m, k) in enumerate(shapes):
        for decades in (0, 2, 4):
            torch.manual_seed(seed)
            X = torch.randn(2 * m, m, dtype=dtype) * torch.logspace(0, decades, m)
            call = partial(ts.procrustes, X, torch.randn(2 * m, k, dtype=dtype))
            routes = _DENSE + _LARGE[:1] * (m > 40 * k)
            yield f"{m}×{k}, columns over 1e{decades}", call, routes


def _large() -> Iterator:
    for seed, (m, k) in enumerate([(1000, 2), (1000, 10), (2000, 4), (2000, 10)]):
        A, B = gaussian(1, m, k, seed=seed)
        for size in (1, 0.3, 0.1, 1e-3):
            routes = ["first order", _LARGE[0], "trust region"]
            yield f"{m}×{k}, B times {size:g}", partial(ts.solve_qpsm, A, size * B), routes


def _paths() -> Iterator:
    for m in (150, 250, 260, 400, 550, 700, 1000):
        L = scipy.sparse.csgraph.laplacian(scipy.sparse.diags([1.0, 1.0], [-1, 1], shape=(m, m)))
        L, B = L.tocsr(), 1e-4 * np.random.default_rng(m).normal(size=(m, 3)) / m**0.5
        forms = {"dense": L.toarray(), "sparse": L, "function": lambda W, L=L: L @ W.numpy()}
        for form, A in forms.items():
            yield f"{m} nodes, {form}", partial(ts.solve_qpsm, A, B), ["trust region", *_LARGE]


def _graphs() -> Iterator:
    for m, dimensions in ((400, 2), (1200, 2), (1200, 3), (3000, 5)):
        for bandwidth in (1, 0.3, 0.15):
            for seed, size in enumerate((1e-4, 1e-7, 0, 1)):
                L = neighbour_graph(m, dimensions, bandwidth, seed, outliers=0.01 * seed)
                label = f"{m} nodes in {dimensions}-D, bandwidth {bandwidth}, B of {size:g}"
                routes = _LARGE + ["trust region", "written out"] * (m < 2000)
                yield label, partial(ts.solve_qpsm, L, labels(m, 3, size)), routes


def _counts() -> Iterator:
    for n, m in ((100, 2000), (350, 600), (600, 1000), (1300, 2200)):
        for seed in SEEDS:
            X, Y = word_counts(n, m, seed)
            for form, data in (("dense", X), ("sparse", scipy.sparse.csr_matrix(X))):
                routes = [*_LARGE, "SVD"] + ["XᴴX"] * (m < 2000)
                yield f"{n}×{m}, {form}, seed {seed}", partial(ts.olsr, data, Y), routes


def routes() -> None:
    families = {
        "More columns": _fits([(64, k) for k in (8, 16, 17, 20, 24, 32, 33, 48)]),
        "More rows": _fits([(m, 4) for m in (24, 25, 352, 353, 700, 900)]),
        "Many columns, float32": _fits([(200, 130), (300, 40), (300, 200)], torch.float32),
        "A large dense A": _large(),
        "Paths": _paths(),
        "Neighbour graphs": _graphs(),
        "Word counts": _counts(),
    }
    header = ["Family", "Inputs", "Median", "Worst", "At", "Default", "Best route"]
    rows = (worst_of(*family) for family in families.items())
    print_table("The default's time over that of the best forced route", header, rows)


def bandwidths() -> None:
    def row(m: int, dimensions: int) -> list[str]:
        calls = (
            partial(ts.solve_qpsm, neighbour_graph(m, dimensions, width, 0), labels(m, 3, 1e-4))
            for width in (1, 0.3, 0.15)
        )
        wide, *narrow = (time_to_converge(call, LONGEST) for call in calls)
        return [f"{m:,}", str(dimensions), duration(wide), *(f"{t / wide:.1f}×" for t in narrow)]

    rows = (row(m, dimensions) for m in (2000, 20_000) for dimensions in (2, 3, 5, 10))
    header = ["Nodes", "Dimensions", "Bandwidth 1", "0.3", "0.15"]
    print_table("Narrow bandwidths beside a wide one", header, rows)


def counts() -> None:
    def row(seed: int) -> list[str]:
        X, Y = map(torch.from_numpy, word_counts(1300, 2200, seed))
        ours = time_to_converge(partial(ts.olsr, X, Y), LONGEST)
        theirs = seconds(partial(torch.linalg.svd, X, full_matrices=False))
        return [str(seed), duration(ours), duration(theirs)]

    print_table("OLSR on 1,300×2,200 counts", ["Seed", "Ours", "One SVD"], map(row, range(8)))


def square_fits() -> None:
    torch.manual_seed(0)
    X, Y = torch.randn(2, 100, 800, dtype=torch.float64)
    frames = 15 * torch.randn(2000, 3) + torch.randn(200, 2000, 3)

    def by_einsum() -> torch.Tensor:
        centred = frames - frames.mean(1, keepdim=True)
        U, _, Vh = torch.linalg.svd(torch.einsum("anm,bnk->abmk", centred, centred))
        U[..., -1] *= torch.det(U @ Vh)[..., None]
        return U @ Vh

    races = {
        "100 rows of 800, beside SciPy": (
            partial(ts.procrustes, X, Y),
            partial(scipy.linalg.orthogonal_procrustes, X.numpy(), Y.numpy()),
        ),
        "All pairs of 200 frames of 2,000 points, beside `einsum` and an SVD": (
            partial(ts.olsr, frames[:, None], frames[None], rotation=True),
            by_einsum,
        ),
    }
    rows = (
        [name, *map(duration, race(dict(enumerate(calls))).values())]
        for name, calls in races.items()
    )
    print_table("Square fits", ["Fit", "Ours", "The other"], rows)


def embeddings() -> None:
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    def table(model: str) -> torch.Tensor:
        with safe_open(hf_hub_download(model, "model.safetensors"), "pt") as file:
            names = file.keys()
            return file.get_tensor(next(name for name in names if "word_embeddings" in name))

    X = table("distilbert/distilbert-base-uncased")
    Y = table("sentence-transformers/all-MiniLM-L6-v2")

    def row(scale: bool) -> list[str]:
        start, fit = time.perf_counter(), ts.olsr(X, Y, scale=scale)
        taken, status = time.perf_counter() - start, ts.Status(int(fit.status)).name
        return [str(scale), duration(taken), f"{fit.objective:.3f}", status]

    header = ["`scale`", "Time", "Squared error", "Status"]
    print_table("Word embeddings, 768 onto 384", header, map(row, (False, True)))


TABLES = {table.__name__: table for table in (routes, bandwidths, counts, square_fits, embeddings)}


def main(names: list[str] | None = None) -> None:
    # A factorisation that is stopped must not run on in another thread.
    with warnings.catch_warnings(), mock.patch.object(lapack, "LONG_WORK", math.inf):
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        for name in names or TABLES:
            TABLES[name]()


if __name__ == "__main__":
    main([name for name in sys.argv[1:] if name != "-v"])
