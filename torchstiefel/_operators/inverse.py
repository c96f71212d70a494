"""`Inverse`, the interface through which solvers use a preconditioner for A − σI."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Inverse(ABC):
    """An approximation to a positive multiple of (A − σI)⁻¹, for σ up to A's lowest eigenvalue."""

    @abstractmethod
    def __call__(self, R: Tensor, shifts: Tensor, gap: Tensor) -> Tensor:
        """Apply it to R, (count, m, c), with each column's σ in `shifts`, (count, 1, c or 1).

        The caller deals with the eigenvalues within `gap`, (count, 1, 1), of the largest σ, so the
        result need not be accurate along their eigenvectors. The entries of R must be of moderate
        size. The result may be in a lower precision, and the next call may overwrite it.
        """

    def take(self, index: Tensor) -> Inverse:
        """The preconditioner for the items in `index`. By default all items share one matrix."""
        return self

    def headroom(self, shift: Tensor, gap: Tensor) -> Tensor:
        """How far σ may safely exceed `shift`, a lower bound on the spectrum. By default, 0."""
        return torch.zeros_like(gap)

    def blur(self, gap: Tensor) -> Tensor:
        """The distance within which two values of σ give much the same preconditioner."""
        return gap

    def cost(self, shifts: Tensor, gap: Tensor) -> float:
        """The approximate cost of one call, as a number of products with A."""
        return 1.0
