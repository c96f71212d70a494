"""What solvers may ask of a preconditioner for A."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Inverse(ABC):
    """About (A − σI)⁻¹, for any σ up to A's lowest eigenvalue, and up to a positive factor."""

    @abstractmethod
    def __call__(self, R: Tensor, shifts: Tensor, gap: Tensor) -> Tensor:
        """Apply it to R, (count, m, c), with each column's σ in `shifts`, (count, 1, c or 1).

        The caller deals with the eigenvalues within `gap` of the largest σ, so the result need not
        be accurate along those. R must be of moderate size. The result may be in a lower
        precision, and the next call may overwrite it.
        """

    def take(self, index: Tensor) -> Inverse:
        """The given items. By default all share one matrix."""
        return self

    def headroom(self, shift: Tensor, gap: Tensor) -> Tensor:
        """How far σ may rise above `shift`, which is below the spectrum, and into it."""
        return torch.zeros_like(gap)

    def blur(self, gap: Tensor) -> Tensor:
        """The distance within which it cannot tell one σ from another."""
        return gap

    def cost(self, shifts: Tensor, gap: Tensor) -> float:
        """About how many products with A a call is worth."""
        return 1.0
