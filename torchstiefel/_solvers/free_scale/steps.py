"""The choice of the next scale to probe, from the probes so far.

Each probe gives the Newton step for s, which vanishes at a stationary scale. `descent` seeks a zero
of that step by secant or inverse quadratic interpolation, safeguarded by bisection, as in Brent's
method. When no descent is promising, `exploration` bisects the widest range of s that the bounds of
profile.py leave open. Distances between scales are measured in log s.
"""

import math

import torch
from torch import Tensor

from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._solvers.free_scale.profile import Probe, Profile

# A range of s is not probed if the ratio of its ends is below this. A value of 1.5 would save one
# solve in ten, but would miss the best minimum in about one hard problem in 3,000.
_RESOLUTION = 1.2
# One step changes s by at most this factor, since Newton's step rests on a local model.
_LONGEST = 8
# Where Newton's step does not shrink along the descent, interpolation predicts no zero ahead. Each
# step is then this many times as long as the last, so that a bracket is soon found.
_GROWTH = 4
# A step that would cover more than this fraction of the distance to the next probe would nearly
# repeat that probe, so it is replaced by bisection.
_REACH = 0.9
# Within this distance in log s, the errors of W can hide a difference in the objective, so probes
# are compared by their slopes.
_NEAR = 1e-3
# Within this distance in log s of the best probe, W is assumed to stay in the best basin, and the
# solve makes no restarts. The fresh start at the end of the search checks that assumption.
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
    """Append `probe`, which was reached by a step from the probe `parent`, or −1 if by none.

    Of the two ends of a step, the better stays open for descent. The worse is closed, unless it is
    the new probe and its own step leads away from the parent.
    """
    was_step, origin = parent >= 0, probes.at(parent.clamp(min=0))
    better = is_better(probe, origin)
    is_parent = torch.arange(probes.scale.shape[1], device=parent.device) == parent
    leads_back = was_step & ~better & (probe.step * origin.step < 0)
    probes = probes._replace(is_open=probes.is_open & ~(is_parent & better))
    return probes.joined(probe._replace(is_open=probe.is_open & ~leads_back))


def descent(probes: Probe, best: Probe, tol: float) -> tuple[Tensor, Tensor]:
    """Return the index of the probe from which to descend, and the next scale to try.

    The scale is NaN where no descent promises a lower value. Otherwise the probe is the lowest open
    one that meets two conditions. The next probe in the direction of its step is not lower, and its
    tangent line reaches the best value so far before that next probe.
    """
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
    """The relative step from `here` to the scale at which Newton's step is predicted to vanish.

    The prediction is by inverse quadratic interpolation through the two nearest probes, as in
    Brent's method. It falls back on the secant, and without a near probe on Newton's step itself.
    """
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
    """The geometric mean of the widest range of s that is not ruled out, or NaN if none is left."""
    low, high = profile.unexplored(probes, best.excess, first)
    width, gap = (high / low).nan_to_num(0, 0, 0).max(1, keepdim=True)
    return torch.where(width > _RESOLUTION, low.gather(1, gap) * width.sqrt(), math.nan)
