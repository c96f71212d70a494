"""Which scale to try next, from the probes so far."""

import math

import torch
from torch import Tensor

from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._solvers.scale_profile import Probe, Profile

# A range of s whose ends are within this ratio is not probed. 1.5 saves one solve in ten, and then
# hides the best minimum in about one hard problem in 3,000.
_RESOLUTION = 1.2
# One step changes s by at most this factor.
_LONGEST = 8
# Where the slope does not fall, each step is this many times as long as the last.
_GROWTH = 4
# A step that would cover more than this share of the way to the next probe bisects it.
_REACH = 0.9
# Within this distance in log s, errors of W can hide a difference in the objective. Slopes decide.
_NEAR = 1e-3
# Within this distance W's basin is not in question again, until the fresh start at the end.
SAME_BASIN_WITHIN = 0.05


def is_near(scale: Tensor, other: Tensor, distance: float = _NEAR) -> Tensor:
    return (scale / other).log().abs() < distance


def is_better(probe: Probe, other: Probe) -> Tensor:
    return torch.where(
        is_near(probe.scale, other.scale),
        probe.slope.abs() < other.slope.abs(),
        probe.excess < other.excess,
    )


def with_probe(probes: Probe, probe: Probe, parent: Tensor) -> Probe:
    """Of a step's two ends, the better goes on. The other does too, if it leads elsewhere."""
    was_step, origin = parent >= 0, probes.at(parent.clamp(min=0))
    better = is_better(probe, origin)
    is_parent = torch.arange(probes.scale.shape[1], device=parent.device) == parent
    leads_back = was_step & ~better & (probe.step * origin.step < 0)
    probes = probes._replace(is_open=probes.is_open & ~(is_parent & better))
    return probes.joined(probe._replace(is_open=probe.is_open & ~leads_back))


def descent(probes: Probe, best: Probe, tol: float) -> tuple[Tensor, Tensor]:
    """The probe to go on from, and the next scale. That is NaN where no descent promises a gain."""
    apart = (probes.scale[:, None] / probes.scale[..., None]).log()
    ahead = apart * probes.step.sign()[..., None]
    room, neighbour = ahead.masked_fill(~(ahead > 0), math.inf).min(-1)
    is_passed = (
        (probes.excess.gather(1, neighbour) < probes.excess) & (room > _NEAR) & room.isfinite()
    )
    promises = probes.excess - probes.slope.abs() * room <= best.excess
    is_wanted = (
        probes.is_open
        & ~is_passed
        & promises
        & (room > max(tol * tol, ROUNDING * epsilon(room.dtype)))
    )
    parent = probes.excess.masked_fill(~is_wanted, math.inf).argmin(1, keepdim=True)

    here, room = probes.at(parent), room.gather(1, parent)
    step = _interpolated(probes, here)
    move = step.clamp(1 / _LONGEST - 1, _LONGEST - 1).log1p()
    move = torch.where(move.abs() > _REACH * room, move.sign() * room / 2, move)
    scale = here.scale * move.exp()
    return parent, torch.where(
        is_wanted.any(1, keepdim=True) & (scale != here.scale), scale, math.nan
    )


def _interpolated(probes: Probe, here: Probe) -> Tensor:
    """The step to where Newton's would be zero, by inverse quadratic interpolation as in Brent."""
    apart = (probes.scale / here.scale).log().abs()
    apart = apart.masked_fill(apart == 0, math.inf)
    distance, nearest = apart.topk(min(2, apart.shape[1]), largest=False)
    others = probes.at(nearest)
    x, y = others.scale / here.scale - 1, others.step * others.scale / here.scale
    secants = x / (y - here.step)
    step = -here.step * secants[:, :1]
    bend = here.step * y[:, :1] * (secants[:, -1:] - secants[:, :1]) / (y[:, -1:] - y[:, :1])
    is_usable = distance < 2 * math.log(_LONGEST)
    step = torch.where(is_usable[:, -1:] & (bend.abs() < step.abs() / 2), step + bend, step)
    onward = here.step.sign() * _GROWTH * torch.maximum(here.step.abs(), distance[:, :1])
    step = torch.where(secants[:, :1] < 0, step, onward)
    return torch.where(is_usable[:, :1], step, here.step)


def exploration(profile: Profile, probes: Probe, best: Probe, first: Tensor) -> Tensor:
    """The middle of the widest range that is still in question, or NaN."""
    low, high = profile.unexplored(probes, best.excess, first)
    width, gap = (high / low).nan_to_num(0, 0, 0).max(1, keepdim=True)
    return torch.where(width > _RESOLUTION, low.gather(1, gap) * width.sqrt(), math.nan)
