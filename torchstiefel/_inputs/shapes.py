"""Check shapes and flatten batch dimensions."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

_numbers: ContextVar[Tensor | None] = ContextVar("numbers", default=None)


def check_matrix(X: Tensor, name: str, layout: str, hint: str = "") -> None:
    if len(X.shape) < 2:
        raise ValueError(f"{name} must have shape {layout}, but has shape {tuple(X.shape)}{hint}")


def check_rotatable(m: int, k: int, is_complex: bool) -> None:
    if m != k:
        raise ValueError(
            f"rotation=True needs a square W, but here W is {m}×{k}; "
            "only a square matrix has a determinant, so leave rotation=False"
        )
    if is_complex:
        raise ValueError(
            "rotation=True needs real input, but this is complex; "
            "leave rotation=False for a unitary W"
        )


def common_batch(**batches: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that the batch dimensions broadcast to."""
    # By hand, because torch.broadcast_shapes imports SymPy on first use.
    first, *others = batches.values()
    if all(other == first for other in others):
        return first
    shape: list[int] = []
    for batch in batches.values():
        shape = [1] * (len(batch) - len(shape)) + shape
        for axis in range(-len(batch), 0):
            if batch[axis] != 1 and shape[axis] not in (1, batch[axis]):
                listed = ", ".join(f"{name} has {tuple(own)}" for name, own in batches.items())
                raise ValueError(
                    f"the batch dimensions do not broadcast: {listed}; make them equal or 1"
                )
            shape[axis] = batch[axis] if batch[axis] != 1 else shape[axis]
    return tuple(shape)


def flatten(X: Tensor, name: str, batch: tuple[int, ...], item: tuple[int, ...]) -> Tensor:
    """Broadcast X to (*batch, *item), and flatten the batch dimensions into one."""
    if X.shape == (*batch, *item):
        return X if len(batch) == 1 else X.reshape(math.prod(batch), *item)
    own = tuple(X.shape[: X.ndim - len(item)])
    fits = X.ndim >= len(item) and tuple(X.shape[len(own) :]) == item and len(own) <= len(batch)
    if not fits or any(a not in (1, b) for a, b in zip(own[::-1], batch[::-1], strict=False)):
        raise ValueError(
            f"{name} has shape {tuple(X.shape)}, but must have shape {(*batch, *item)} or "
            "broadcast to it over the batch dimensions"
        )
    return X.expand((*batch, *item)).reshape(math.prod(batch), *item)


def without_repeats(X: Tensor) -> Tensor:
    """Undo `expand` on the batch dimensions, so that a shared matrix is recognised as shared."""
    if torch.compiler.is_compiling() or 0 not in X.stride()[:-2]:
        return X
    return X[tuple(slice(1) if step == 0 else slice(None) for step in X.stride()[:-2])]


@contextmanager
def numbered(items: Tensor) -> Iterator[None]:
    """A block that works on a subset of the caller's batch, whose indices are `items`.

    Within it, `name_item` reports indices in the caller's batch instead of in the subset.
    """
    token = _numbers.set(items)
    try:
        yield
    finally:
        _numbers.reset(token)


def name_item(flags: Tensor, batch: tuple[int, ...]) -> str:
    """A phrase such as " at batch index 3" that locates the first flagged item in a message."""
    if not batch:
        return ""
    index = tuple(int(i) for i in np.unravel_index(int(flags.nonzero()[0, 0]), batch))
    if (items := _numbers.get()) is not None:
        index = (int(items[index[0]]),)
    others = int(flags.sum()) - 1
    return f" at batch index {index[0] if len(index) == 1 else index}" + (
        f" (and {others} more)" if others else ""
    )
