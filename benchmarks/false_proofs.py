"""Look for a proof of a minimum that is not global, or a gap below the true excess."""

import math
from collections import Counter
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import torchstiefel as ts
from benchmarks import timing

SHAPES = ((3, 2), (4, 2), (4, 3), (5, 3), (6, 3), (6, 5), (8, 3), (8, 5), (9, 2), (12, 4))
PROBLEMS, STARTS, CLOSEST = 3000, 12, 40
# An excess counts from this share of ‖A‖ + ‖B‖. A proof may allow a tenth of that.
WORSE = 5e-10


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def _digits(count: int, low: float, high: float, *shape: int) -> Tensor:
    return 10 ** (low + (high - low) * torch.rand(count, *shape or (1, 1), dtype=torch.float64))


def _fit(count: int, n: int, m: int, k: int) -> tuple[Tensor, Tensor]:
    E = _normal(count, n, m)
    return E.mT @ E, E.mT @ _normal(count, n, k)


def indefinite(count: int, m: int, k: int) -> tuple[Tensor, Tensor]:
    S = _normal(count, m, m)
    return S + S.mT, _normal(count, m, k) * _digits(count, -1, 0.3)


def ill_conditioned(count: int, m: int, k: int) -> tuple[Tensor, Tensor]:
    Q = torch.linalg.qr(_normal(count, m, m)).Q
    return Q * _digits(count, 0, 6, 1, m) @ Q.mT, _normal(count, m, k) * _digits(count, 0, 2)


def low_rank(count: int, m: int, k: int) -> tuple[Tensor, Tensor]:
    return _fit(count, m - 1, m, k)


def small_b(count: int, m: int, k: int) -> tuple[Tensor, Tensor]:
    A, B = _fit(count, 2 * m, m, k)
    return A, B * _digits(count, -6, -1)


def deficient_b(count: int, m: int, k: int) -> tuple[Tensor, Tensor]:
    A, B = _fit(count, 2 * m, m, k - 1)
    return A, B @ _normal(count, k - 1, k) / 2


def near_tie(count: int, m: int, k: int) -> tuple[Tensor, Tensor]:
    """B is all but orthogonal to A's lowest eigenvector, so a reflection changes little."""
    A, B = _fit(count, 2 * m, m, k)
    u = torch.linalg.eigh(A).eigenvectors[..., :1]
    return A, (B - u @ (u.mT @ B) * (1 - _digits(count, -8, -2))) / 2


FAMILIES = (indefinite, ill_conditioned, low_rank, small_b, deficient_b, near_tie)


def worse_minima(A: Tensor, B: Tensor, starts: int) -> tuple[Tensor, ...]:
    """A, B, W and the excess of the distinct local minima that are worse, the closest first."""
    local = ts.solve_qpsm(A, B.expand(starts, *B.shape), init=_normal(starts, *B.shape), restarts=0)
    values, order = local.objective.sort(0)
    excess = values - torch.minimum(values[0], ts.solve_qpsm(A, B).objective)
    size = torch.linalg.matrix_norm(A) + torch.linalg.matrix_norm(B)
    is_new = excess.diff(dim=0, prepend=0 * excess[:1]) > WORSE * size
    rank, item = (is_new & local.converged.gather(0, order)).nonzero().T
    closest = (excess / size)[rank, item].argsort()
    rank, item = rank[closest], item[closest]
    return A[item], B[item], local.W[order[rank, item], item], excess[rank, item]


def tally(family: Callable[..., tuple[Tensor, Tensor]]) -> tuple[Counter[str], float]:
    count, nearest = Counter[str](), math.inf
    for m, k in SHAPES:
        A, B, W, excess = worse_minima(*family(PROBLEMS, m, k), STARTS)
        size = torch.linalg.matrix_norm(A) + torch.linalg.matrix_norm(B)
        nearest = min([nearest, *(excess / size)[:1].tolist()])
        for name, part in (("closed", slice(None)), ("search", slice(CLOSEST))):
            is_global, gap = ts.certify(A[part], B[part], W[part], thorough=name == "search")
            count[name] += len(gap)
            count[f"{name} proven"] += int(is_global.sum())
            count["low"] += int((gap < excess[part]).sum())
    return count, nearest


def rows() -> Iterator[list[str]]:
    total, names = Counter[str](), ("closed", "closed proven", "search", "search proven", "low")
    for family in FAMILIES:
        count, nearest = tally(family)
        total += count
        yield [family.__name__, *(f"{count[name]:,}" for name in names), f"{nearest:.0e}"]
    yield ["all", *(f"{total[name]:,}" for name in names), ""]


def main() -> None:
    torch.manual_seed(0)
    header = ["Family", "Worse minima", "Proven", "The closest, searched", "Proven", "Gap too low"]
    timing.print_table("False proofs", [*header, "Least relative excess"], rows())
