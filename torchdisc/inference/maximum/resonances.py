"""Finding an oscillator's period, by trying a weak oscillation at every period in turn.

A periodogram overlooks a peak that is weak beside red noise, or broad. So the likelihood itself is
scanned, from the best fit that the other terms give alone.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import in_chunks, stretch
from torchdisc.inference.coordinates import with_column
from torchdisc.inference.maximum.profile import ProfileLikelihood

_QUALITIES = (1.0, 0.7, 0.4)  # As shares of the likely range, on its logarithmic scale.
_MOST_PERIODS = 2**17
_KNOTS, _ADJUSTMENTS = 16, 4
# What a trial oscillation adds to log det K. A lasting one is then six times the noise in its own
# band, which is as strong as the peaks that chance makes.
_JUST_VISIBLE = 4.0


class Resonance(NamedTuple):
    """An oscillator whose period is fitted."""

    period: int
    """The coordinate of its period."""
    quality: str
    variance: int | None
    """The coordinate of its variance, if that is fitted."""
    extent: Tensor
    """The length of each fit's record, (B,)."""


def resonant_starts(
    likelihood: ProfileLikelihood, fits: Tensor, resonance: Resonance, base: Tensor, count: int
) -> Tensor:
    """Return the `count` best peaks (S, B, p) along the period, about `base` (B, p)."""
    free, bounds = likelihood.free, likelihood.bounds.rows(fits)
    settings = [base]
    for column in free.coordinates.columns([resonance.quality]):
        ends = bounds.likely_low[:, column], bounds.likely_high[:, column]
        settings = [with_column(base, column, torch.lerp(*ends, share)) for share in _QUALITIES]
    scans = [_peaks(likelihood, fits, resonance, x, count) for x in settings]
    x, cost = map(torch.cat, zip(*scans, strict=True))
    # Each quality's best comes first, since a broad peak may be low until the rest has adapted.
    cost[:: len(cost) // len(scans)] = -torch.inf
    return x.take_along_dim(cost.argsort(dim=0, stable=True)[:count, :, None], 0)


def _peaks(
    likelihood: ProfileLikelihood, fits: Tensor, resonance: Resonance, base: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Return the `count` best peaks (S, B, p) at the quality in `base`, and their costs."""
    bounds, column = likelihood.bounds.rows(fits), resonance.period
    process = likelihood.free.coordinates.at(base)
    quality = process.parameters[resonance.quality].tensor(base.device)[..., 0].expand(len(base))
    ends = torch.stack([bounds.likely_high[:, column], bounds.likely_low[:, column]])
    # Steps are a quarter of a cycle over the record, or half the peak's width if that is more.
    first, last = 2 * quality * (2 * resonance.extent / ends.exp() / quality).log1p()
    size = max(math.ceil((last - first).max().item()), count) + 1
    if size > _MOST_PERIODS:
        warnings.warn(
            "the bounds of an oscillator's period and quality allow too many peaks to try them "
            "all, so the best may be missed; narrow the bounds",
            stacklevel=1,
        )
    shares = torch.linspace(0, 1, min(size, _MOST_PERIODS), dtype=base.dtype, device=base.device)

    def work(part: slice) -> tuple[Tensor, Tensor]:
        start, extent, own = base[part], resonance.extent[part], quality[part]
        steps = torch.lerp(first[part], last[part], shares.unsqueeze(-1))
        cycles = own / 2 * (steps / (2 * own)).expm1()
        x = with_column(start, column, (extent / cycles).log())
        if resonance.variance is not None:
            excess = _JUST_VISIBLE * (1 + cycles / own).sqrt()
            x[..., resonance.variance] = _variances(likelihood, fits[part], resonance, x, excess)
        x = x.clamp(bounds.low[part], bounds.high[part])
        cost = likelihood(x.flatten(0, 1), fits[part].repeat(len(x))).cost.view(len(x), -1)
        beside = torch.nn.functional.pad(cost, (0, 0, 1, 1), value=torch.inf)
        cost = cost.masked_fill(cost > beside[2:].minimum(beside[:-2]), torch.inf)
        cost, index = cost.topk(count, dim=0, largest=False)
        return x.take_along_dim(index.unsqueeze(-1), 0), cost

    doubles = 4 * len(shares) * base.shape[-1] / stretch(4, base.device)
    return in_chunks(work, len(base), doubles, base.device, dim=1)


def _variances(
    likelihood: ProfileLikelihood, fits: Tensor, resonance: Resonance, x: Tensor, excess: Tensor
) -> Tensor:
    """Return log variances (S, B) that add about `excess` to log det K, at points x (S, B, p).

    These have the least variance. The excess is concave in it, so each adjustment stays below.
    """
    knots = torch.linspace(0, len(x) - 1, _KNOTS, device=x.device).round().long()
    trial, excess, column = x[knots], excess[knots], resonance.variance
    without = likelihood.log_det(x[0], fits)
    trial[..., column] += 1
    for _ in range(_ADJUSTMENTS):
        found = likelihood.log_det(trial.flatten(0, 1), fits.repeat(_KNOTS)).view(_KNOTS, -1)
        trial[..., column] += (excess / (found - without)).log().nan_to_num(5.0).clamp(-5, 5)
    at_knots = trial[..., column].T[None]
    return torch.nn.functional.interpolate(at_knots, len(x), mode="linear", align_corners=True)[0].T
