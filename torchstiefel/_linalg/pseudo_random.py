"""Deterministic matrices in general position, from a hash instead of a random number generator."""

import math

import torch
from torch import Tensor


def pseudo_random_like(X: Tensor, draw: int = 0) -> Tensor:
    """`pseudo_random` with the shape of X. All items are the same matrix."""
    return pseudo_random(X.shape[-2], X.shape[-1], X, draw).expand_as(X)


def pseudo_random(rows: int, columns: int, like: Tensor, draw: int = 0) -> Tensor:
    """A (1, rows, columns) matrix in general position, with columns of length about 1.

    Each entry is a hash of its position and the seed `draw`: three rounds of a linear congruential
    step and an xor-shift. So the matrix is the same on every device and in every batch, no random
    state is touched, and the function can be compiled. By convention, starting points use values of
    `draw` below 100, and random test vectors use those above.
    """
    parts = 2 if like.is_complex() else 1
    mask = 2**31 - 1
    # The operations are in place, as there may be many millions of entries.
    state = torch.arange(rows * columns * parts, device=like.device)
    state.add_(7919 * draw + 1).bitwise_and_(mask)
    for multiplier in (1103515245, 1664525 + 2 * draw, 22695477):
        state.mul_(multiplier).add_(12345).bitwise_and_(mask)
        state.bitwise_xor_(state >> 15)
    values = state.to(like.real.dtype).div_(2**30).sub_(1).mul_(math.sqrt(3 / max(rows * parts, 1)))
    values = values.view(1, rows, columns, parts)
    return torch.view_as_complex(values) if parts == 2 else values[..., 0]
