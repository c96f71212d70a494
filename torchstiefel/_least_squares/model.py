"""The family of maps over which a least-squares fit minimises."""

from typing import NamedTuple

import torch

from torchstiefel._inputs.shapes import check_rotatable


class FitModel(NamedTuple):
    """Says which parts of the map x ↦ s·xW + bias are free, and whether W is a rotation."""

    centred: bool  # whether there is a bias
    rotation: bool = False  # whether det W is +1
    scale: bool = False  # whether s is free, and not 1

    def check(self, m: int, k: int, dtype: torch.dtype) -> None:
        if self.rotation:
            check_rotatable(m, k, dtype.is_complex)
