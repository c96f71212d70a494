"""Solve across the ranks of a torch.distributed group, as launched by torchrun.

Every rank calls the same function with its own shard, which may be empty, and gets the same
result. An error on any rank is raised on all of them. Results carry no derivatives.

Shards may be on any device, or NumPy arrays, and results return there. Under NCCL each rank must
first choose its GPU with `torch.cuda.set_device`.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchstiefel._api.moments import Moments, check_compatible, merged_columns
from torchstiefel._api.result import Result, joined, mapped
from torchstiefel._inputs.arrays import device_of
from torchstiefel._inputs.labels import Labels
from torchstiefel._least_squares.sums import Sums

__all__ = ["merge", "olsr", "procrustes", "solve_batch"]

_T = TypeVar("_T")
_Data = tuple[Any, Any, Any, tuple[str, str]]  # X, Y, the weights, and the names of X and Y


class _Outline(NamedTuple):
    """A rank's statistics without their m×m part, which travels by one reduction."""

    sums: Sums
    dtype: torch.dtype
    device_type: str
    columns: tuple[Labels, Labels]


def olsr(
    X: Any,
    Y: Any,
    *,
    weights: Any = None,
    rotation: bool = False,
    scale: bool = False,
    group: Any = None,
    **options: Any,
) -> Result:
    """`torchstiefel.olsr` on the rows of all ranks together. Only O(m²) numbers are exchanged."""
    options = {**options, "rotation": rotation, "scale": scale}
    return _fit(Moments.olsr, (X, Y, weights, ("X", "Y")), group, options)


def procrustes(
    E: Any,
    G: Any,
    *,
    weights: Any = None,
    rotation: bool = False,
    scale: bool = False,
    group: Any = None,
    **options: Any,
) -> Result:
    """`torchstiefel.procrustes` on the rows of all ranks together."""
    options = {**options, "rotation": rotation, "scale": scale}
    return _fit(Moments.procrustes, (E, G, weights, ("E", "G")), group, options)


def merge(moments: Moments, *, group: Any = None) -> Moments:
    """The merged `Moments` of all ranks, for rows that each rank streams."""

    def outline() -> _Outline | None:
        if not isinstance(moments, Moments):
            raise TypeError(f"moments must be a Moments, not a {type(moments).__name__}")
        sums, dtype = moments._sums, moments._dtype
        if sums is None or dtype is None:
            return None
        small = _moved(sums._replace(xx=sums.yy.new_zeros(())), "cpu")
        return _Outline(small, dtype, sums.xx.device.type, moments._columns)

    outlines = [part for part in _everyones(outline, group) if part is not None]
    merged, own = Moments(), moments._sums
    if not outlines:
        return merged
    first = outlines[0]
    for part in outlines:
        check_compatible(first.sums, part.sums)
    if len({part.device_type for part in outlines}) > 1:
        raise ValueError("the ranks hold their rows on different kinds of device; use one kind")
    sums = reduce(Sums.merge, (part.sums for part in outlines))
    sums = _moved(sums, first.device_type if own is None else own.xx.device)
    m = sums.xy.shape[-2]
    xx = sums.xy.new_zeros(*sums.x.origin.shape[:-2], m, m)
    if own is not None:
        xx += own.xx * (own.x.unit / sums.x.unit).square()
    xx = _summed(xx, group)
    # The type of an empty shard says nothing.
    dtypes = [part.dtype for part in outlines if part.sums.total.any()] or [first.dtype]
    columns = reduce(merged_columns, (part.columns for part in outlines))
    merged._absorb(sums._replace(xx=xx + sums.xx), reduce(torch.promote_types, dtypes), columns)
    return merged


def solve_batch(
    solve: Callable[..., Result], *inputs: Any, group: Any = None, **options: Any
) -> Result:
    """Solve each rank's part of a batch, and join the results along the first batch dimension.

    Args:
        solve: `solve_qpsm`, `procrustes`, `olsr` or `lsqe` from `torchstiefel`.
        *inputs: this rank's problems, as `solve` takes them.
        group: the process group, by default all ranks.
        **options: for `solve`.
    """

    def work() -> Result:
        with torch.no_grad():
            result = solve(*inputs, **options)
        if result.status.ndim == 0:
            raise ValueError(
                "the inputs have no batch dimension to join along; add one with [None]"
            )
        return _moved(result, "cpu")

    results = _everyones(work, group)
    if len({(r.W.shape[1:], *(part is None for part in vars(r).values())) for r in results}) > 1:
        shapes = [tuple(result.W.shape) for result in results]
        raise ValueError(
            f"the ranks' W have shapes {shapes}; all but the first dimension must agree, "
            "and so must the options"
        )
    results = [result for result in results if len(result.W)] or results[:1]
    return _moved(joined(results), device_of(*inputs))


def _fit(solve: Callable[..., Result], data: _Data, group: Any, options: dict[str, Any]) -> Result:
    own = Moments()

    def read() -> None:
        own._read(*data, options.get("check_errors", True))

    _everyones(read, group)
    moments = merge(own, group=group)
    # Every rank solves, and so warns. All take one answer, in case their processors round apart.
    first = _everyones(lambda: _moved(solve(moments, **options), "cpu"), group)[0]
    return _moved(first, device_of(*data))


def _everyones(work: Callable[[], _T], group: Any) -> list[_T]:
    """What `work` gives on each rank. A failure raises on all, so that none is left waiting."""
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "torch.distributed is not initialised; launch with torchrun and call "
            "torch.distributed.init_process_group first"
        )
    value, failure, report = None, None, None
    try:
        value = work()
    except Exception as error:
        kind = next((k for k in (ValueError, TypeError) if isinstance(error, k)), RuntimeError)
        failure, report = error, (kind, str(error))
    gathered: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(gathered, (value, report), group=group)
    for rank, (_, report) in enumerate(gathered):
        if report is not None:
            kind, message = report
            raise kind(f"on rank {rank}: {message}") from failure
    return [value for value, _ in gathered]


def _summed(X: Tensor, group: Any) -> Tensor:
    """The sum over the ranks. It travels on a device that the group serves: NCCL has no CPU."""
    served = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
    # Without an index this is the rank's current device, on which its objects travel too.
    default = "cpu" if "cpu" in served else served[0]
    carrier = X if X.device.type in served else X.to(default)
    dist.all_reduce(carrier, group=group)
    return carrier.to(X.device)


def _moved(value: Any, device: Any) -> Any:
    """A tensor, or a result or named tuple of tensors, on `device`."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, Result):
        return mapped(lambda X: X.to(device), value)
    return type(value)(*(_moved(part, device) for part in value))
