"""Gram matrices of batches, summed so that long columns lose no digits."""

import torch
from torch import Tensor

# The rows that one sum takes in. In a longer sum of like terms the rounding errors add up.
_BLOCK_ROWS = 128


def gram_of(X: Tensor, Y: Tensor | None = None) -> Tensor:
    """XᴴX, or XᴴY, summed in blocks of rows."""
    m, k = X.shape[-2:]
    block = max(_BLOCK_ROWS, k)
    if m < 2 * block:
        return torch.bmm(X.mH, X if Y is None else Y)
    whole = m - m % block
    parts = [(Z[:, :whole].reshape(-1, block, k), Z[:, whole:]) for Z in (X, Y) if Z is not None]
    (left, left_tail), (right, right_tail) = parts[0], parts[-1]
    gram = torch.bmm(left.mH, right).unflatten(0, (len(X), whole // block)).sum(1)
    return gram if whole == m else gram.baddbmm_(left_tail.mH, right_tail)
