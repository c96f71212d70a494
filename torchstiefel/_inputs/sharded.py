"""Support for DTensors, whose entries are sharded over ranks.

torch.distributed.tensor is imported only when a DTensor is met.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor


def is_dtensor(X: Tensor) -> bool:
    return hasattr(type(X), "device_mesh")


def whole(X: Any) -> Tensor:
    """The full tensor, gathered on every rank if X is a DTensor."""
    return X.full_tensor() if is_dtensor(X) else X


def laid_out_as(like: Any, X: Any) -> Tensor:
    """X on the device of `like`, and sharded as it is. A local X must be equal on all ranks."""
    if not is_dtensor(like):
        return whole(X).to(like.device)
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(
        whole(X).to(like.device), like.device_mesh, like.placements, src_data_rank=None
    )


def on_whole_items(function: Callable[[Tensor], Tensor], X: Any, batch_dims: int) -> Tensor:
    """Apply a function that preserves shape and treats each item of a batch independently.

    Each rank gathers only what it lacks of its own items. The result is sharded as X is, with
    partial sums reduced. The operation is differentiable.
    """
    if not is_dtensor(X):
        return function(X)
    from torch.distributed.tensor import DTensor, Replicate, Shard

    mesh = X.device_mesh
    final = [Replicate() if place.is_partial() else place for place in X.placements]
    # A strided shard subdivides the shard of another mesh dimension, so if there is one, the whole
    # tensor is gathered.
    is_simple = all(type(place) in (Shard, Replicate) for place in final)
    working = [
        place if is_simple and isinstance(place, Shard) and place.dim < batch_dims else Replicate()
        for place in final
    ]
    local = function(X.redistribute(mesh, working).to_local()).contiguous()
    result = DTensor.from_local(local, mesh, working, shape=X.shape, stride=_dense_strides(X))
    return result.redistribute(mesh, final)


def _dense_strides(X: Tensor) -> tuple[int, ...]:
    strides = [1]
    for size in X.shape[:0:-1]:
        strides.insert(0, strides[0] * max(size, 1))
    return tuple(strides)
