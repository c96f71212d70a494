"""The scaled Newton-Schulz iteration, which takes singular values in [least, 1] to 1.

Chen and Chow (2014), A stable scaling of Newton-Schulz for improving the sign function computation
of a Hermitian matrix.
"""

import math

import torch
from torch import Tensor

from torchstiefel._linalg.precision import epsilon


def coefficients(least: float, dtype: torch.dtype) -> list[tuple[float, float]]:
    """For each step, the cubic aσ − bσ³ that leaves the narrowest interval."""
    steps: list[tuple[float, float]] = []
    while True:
        stretch = math.sqrt(3 / (1 + least + least**2))
        a, b = 1.5 * stretch, 0.5 * stretch**3
        # A step squares the interval's relative radius, at least.
        is_last = ((1 - least) / (1 + least)) ** 2 < 2 * epsilon(dtype)
        least = a * least - b * least**3
        if is_last:
            return [*steps, (a * 2 / (1 + least), b * 2 / (1 + least))]  # centred on 1
        steps.append((a, b))


def iterate(
    X: Tensor, gram: Tensor, least: float, metric: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """X made orthonormal, and its Gram matrix before the last step. `gram` is that of X.

    With `metric` S the inner product is XᴴSY. From X = I the result is then S^(−1/2).
    """
    for step, (a, b) in enumerate(coefficients(least, X.dtype)):
        if step:
            gram = torch.bmm(X.mH, X if metric is None else torch.bmm(metric, X))
        X = torch.baddbmm(X, X, gram, beta=a, alpha=-b)
    return X, gram
