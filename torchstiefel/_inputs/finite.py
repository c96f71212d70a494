"""Find and remove NaN and infinity."""

import cmath

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import largest_entry

HOW_TO_GO_ON = ". With check_errors=False, a solver call marks such items and solves the others"


def non_finite(X: Tensor, allow_sync: bool) -> Tensor | None:
    """Flags, (count,), for the items of X, (count, ·, ·), that hold NaN or infinity.

    With `allow_sync` the host reads the values, and the result is None if all are finite.
    """
    if allow_sync and cmath.isfinite(X.sum().item()):
        return None
    flags = ~largest_entry(X).isfinite().view(-1)
    return None if allow_sync and not flags.any() else flags


def zero_non_finite(X: Tensor) -> Tensor:
    return torch.where(X.isfinite(), X, 0.0)
