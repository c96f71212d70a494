"""The lowest eigenvalue of a Hermitian operator and its eigenvector, by the Lanczos process.

The process runs without reorthogonalisation, as in Parlett, The Symmetric Eigenvalue Problem
(1998), chapter 13. It needs only products with the operator, and stores no basis.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import inner, norm, ratio, unit
from torchstiefel._linalg.precision import epsilon, widest_dtype
from torchstiefel._linalg.pseudo_random import pseudo_random_like

Product = Callable[[Tensor], Tensor]

# A test of convergence takes an eigendecomposition of the tridiagonal matrix. So the first comes
# after this many steps, and each later one when the number of steps has grown by a quarter.
_FIRST_REVIEW = 8


class RitzPair(NamedTuple):
    """The lowest Ritz pair of each item. Its value is never below the lowest eigenvalue."""

    value: Tensor
    error: Tensor  # some eigenvalue lies within this distance of `value`
    cleared: Tensor  # no eigenvalue lies below `above`, except with probability `risk`
    weights: Tensor  # the eigenvector in the Lanczos basis


def lowest_eigenvalue(
    product: Product,
    like: Tensor,
    max_steps: int,
    accuracy: float,
    above: Tensor | None = None,
    risk: float = 1e-6,
) -> RitzPair:
    """Estimate the lowest eigenvalue of each item's Hermitian `product`.

    `like` is (count, m, ·). An item is finished when the error is `accuracy` times the distance
    from the estimate to `above` (by default, to the other end of the spectrum). It is also finished
    when an eigenvalue below `above` could have stayed hidden only with probability `risk`.
    """
    count, m, _ = like.shape
    wide = widest_dtype(like.real)
    finished = torch.zeros(count, 1, 1, dtype=torch.bool, device=like.device)
    zero = torch.zeros_like(finished, dtype=wide)
    found = RitzPair(zero, zero, finished, zero)
    alphas, betas, review_at = [], [], min(_FIRST_REVIEW, max_steps)
    for steps, (_, alpha, beta) in enumerate(_lanczos(product, like), 1):
        alphas.append(alpha)
        betas.append(beta)
        if steps < review_at:
            continue
        review_at = min(steps + max(2, steps // 4), max_steps)
        a, b = torch.cat(alphas, 1)[..., 0].to(wide), torch.cat(betas, 1)[..., 0].to(wide)
        # After a breakdown the Lanczos vectors are zero. Give their rows a large diagonal entry, so
        # that they cannot supply the lowest Ritz value.
        live = torch.nn.functional.pad(b[:, :-1] > 0, (1, 0), value=True)
        a = torch.where(live, a, a.abs().amax(1, keepdim=True) + 1)
        values, vectors = factorisations.eigh(a.diag_embed() + b[:, :-1].diag_embed(-1))
        value, weights = values[:, :1, None], vectors[:, :, :1]
        error = b[:, -1:, None] * weights[:, -1:].abs()
        if above is None:
            target, cleared = values[:, -1:, None], torch.zeros_like(finished)
        else:
            # The starting vector's component in the eigenspaces below `above` is at most
            # ∏βⱼ/∏(θⱼ − above), for the Ritz values θⱼ. `leak` is the logarithm of that.
            leak = (b.log() - (values - above[..., 0]).log()).sum(1)[:, None, None]
            exhausted = (error == 0) & (value >= above)
            target, cleared = above, exhausted | (leak <= math.log(risk / math.sqrt(m)))
        earlier = torch.nn.functional.pad(found.weights, (0, 0, 0, steps - found.weights.shape[1]))
        pairs = zip(found._replace(weights=earlier), (value, error, cleared, weights), strict=True)
        found = RitzPair(*(torch.where(finished, old, new) for old, new in pairs))
        finished = finished | cleared | (error <= accuracy * (target - value)) | (error == 0)
        if steps >= max_steps or finished.all():
            break
    return found


def eigenvector(product: Product, like: Tensor, weights: Tensor) -> Tensor:
    """The unit Ritz vector, (count, m, 1), whose coordinates are `RitzPair.weights`.

    The Lanczos basis was not stored, so the process is run again to regenerate it.
    """
    total = torch.zeros_like(like[..., :1])
    for weight, (vector, _, _) in zip(weights.split(1, 1), _lanczos(product, like), strict=False):
        total = total + weight.to(like.dtype) * vector
    return unit(total)


def _lanczos(product: Product, like: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield each Lanczos vector with its tridiagonal entries α and β, from a fixed start."""
    vector = unit(pseudo_random_like(like[..., :1], draw=103))
    behind = torch.zeros_like(vector)
    while True:
        image = product(vector)
        alpha = inner(vector, image)
        rest = image - alpha * vector - behind
        beta = norm(rest)
        beta = beta * (beta > 4 * epsilon(like.dtype) * norm(image))
        yield vector, alpha, beta
        behind, vector = beta * vector, ratio(rest, beta)
