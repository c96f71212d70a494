"""Starting points for a descent: the caller's guess, and those from which search.py restarts.

The default start, a perturbed basis of B's columns, is in _manifold/stiefel.py.
"""

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import identity, largest_entry, power_of_two, unit
from torchstiefel._linalg.pseudo_random import pseudo_random, pseudo_random_like
from torchstiefel._manifold.stiefel import NUDGE, orthonormalise, retract
from torchstiefel._polar.choice import polar


def from_guess(init: Tensor, allow_sync: bool) -> Tensor:
    """A feasible point near the caller's `init`, which may have any scale and rank.

    It is the polar factor of `init` if the host may wait for the device. Otherwise it comes from
    Cholesky QR, which needs full rank, so an `init` that is far from feasible is first perturbed.
    """
    if allow_sync:
        return polar(init)
    init = unit(init / power_of_two(largest_entry(init)))
    is_feasible = largest_entry(init.mH @ init - identity(init.shape[-1], init)) < NUDGE
    return orthonormalise(init + ~is_feasible * NUDGE * pseudo_random_like(init))


def random_start(like: Tensor, generator: torch.Generator | None, draw: int) -> Tensor:
    """A random feasible point, which without a generator is determined by the number `draw`.

    All items get the same point, so that an item's start does not depend on the rest of its batch.
    """
    _, m, k = like.shape
    if generator is None:
        M = pseudo_random(m, k, like, draw)
    else:
        M = torch.randn(1, m, k, dtype=like.dtype, device=generator.device, generator=generator)
    return polar(M.to(like.device)).expand_as(like)


def nudged(W: Tensor, draw: int) -> Tensor:
    """A point near W in general position, from which descent cannot end at a saddle."""
    return retract(W + NUDGE * pseudo_random_like(W, draw))


def reflected(W: Tensor, u: Tensor) -> Tensor:
    """The Householder reflection (I − 2uuᴴ)W for a unit vector u. For u = 0 it is W."""
    return W - 2 * u * (u.conj() * W).sum(-2, keepdim=True)
