"""The scaled Newton-Schulz iteration for the polar factor.

Each step X ← aX − bX(XᴴX) keeps the singular vectors and maps each singular value σ to aσ − bσ³. If
the singular values lie in [l, 1], the step takes a = 3α/2 and b = α³/2 with α = √(3/(1 + l + l²)).
This cubic has its maximum, 1, inside the interval and equal values at its ends, which raises the
lower bound l as far as possible.

See Chen and Chow (2014), A stable scaling of Newton-Schulz for improving the sign function
computation of a Hermitian matrix.
"""

import math

import torch
from torch import Tensor

from torchstiefel._linalg.precision import epsilon


def coefficients(least: float, dtype: torch.dtype) -> list[tuple[float, float]]:
    """The (a, b) of each step, for taking [least, 1] to 1 within the rounding of `dtype`."""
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
    """Orthonormalise X, whose singular values lie in [least, 1], given its Gram matrix `gram`.

    Returns the result, and the Gram matrix of the iterate before the last step. With `metric` S the
    inner product is XᴴSY, and starting from X = I the result is then S^(−1/2).
    """
    for step, (a, b) in enumerate(coefficients(least, X.dtype)):
        if step:
            gram = torch.bmm(X.mH, X if metric is None else torch.bmm(metric, X))
        X = torch.baddbmm(X, X, gram, beta=a, alpha=-b)
    return X, gram
