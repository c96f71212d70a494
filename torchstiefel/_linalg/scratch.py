"""Buffers that an iteration reuses from step to step, to avoid large allocations on the CPU."""

import torch
from torch import Tensor

# The C allocator reuses freed blocks below this size. Larger ones may come fresh from the system,
# and their page faults then cost more than the arithmetic. A GPU's allocator caches all sizes.
_LARGE_BYTES = 2**19


def is_large(X: Tensor) -> bool:
    """Whether a temporary like X is worth avoiding."""
    if torch.compiler.is_compiling():
        return False
    return X.is_cpu and X.numel() * X.element_size() > _LARGE_BYTES


class Scratch:
    """Named buffers to pass as the `out` argument of an operation.

    If the tensor given to the constructor is not large, every buffer is None and torch allocates.
    """

    def __init__(self, like: Tensor) -> None:
        self._is_large = is_large(like)
        self._blocks: dict[str, Tensor] = {}

    def __call__(self, name: str, like: Tensor) -> Tensor | None:
        if not self._is_large:
            return None
        if name not in self._blocks or self._blocks[name].shape != like.shape:
            self._blocks[name] = like.new_empty(like.shape)
        return self._blocks[name]
