"""The lengthscales and periods that a set of sites can resolve."""

from collections.abc import Collection
from contextlib import suppress

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.models.covariance.terms import Input
from torchdisc.models.hyperparameters.parameters import Parameter, Role
from torchdisc.models.pairs import Pairs, distances
from torchdisc.models.periods import period_range
from torchdisc.models.process import GaussianProcess

Interval = tuple[Tensor, Tensor]

_SPACING_SAMPLE = 1024
_PROBED_SITES = 48
_PROBED_DOUBLINGS = 24
_NOTICEABLE = 0.03  # A share of the largest change that doubling a lengthscale makes.


def resolvable(
    process: GaussianProcess, names: Collection[str], points: Tensor
) -> dict[str, Interval]:
    """Return the range (D, k) of each of `names` that is measured against sites (D, n, d)."""
    ranges: dict[str, Interval] = {}
    for seen in process.inputs(points):
        name = seen.parameter
        parameter = process.parameters[name]
        if name not in names:
            continue
        if parameter.role is Role.LENGTH:
            found = _lengths(parameter, seen)
            if not seen.is_euclidean:
                found = _widened_by_decay(process, parameter, points, found)
        elif parameter.role.is_cyclic:
            found = _cycles(parameter, seen.points)
        else:
            continue
        ranges[name] = _union(ranges.get(name, found), found)
    return ranges


def _lengths(parameter: Parameter, seen: Input) -> Interval:
    """Return the range from a fifth of the closest spacing to ten times the sites' extent.

    With one lengthscale per axis, each axis is first scaled to its own extent, so units may differ.
    """
    unit, owner = seen.extents(parameter.size)
    # Sites that do not differ say nothing of the scale, so the model's value sets it.
    unit = torch.where(unit > 0, unit, parameter.tensor(unit.device))
    spacing = _closest_spacing(seen.points / unit[:, owner].unsqueeze(-2))
    return unit * spacing / 5, unit * 10


def _closest_spacing(points: Tensor) -> Tensor:
    """Return the least positive distance (D, 1) from a sample of the points (D, n, d) to any."""
    if points.shape[-1] == 1 and points.shape[-2] > _SPACING_SAMPLE:
        gaps = points[..., 0].sort().values.diff()
        return gaps.masked_fill_(gaps == 0, 1.0).amin(-1, keepdim=True)
    sample = points[:, :: -(-points.shape[-2] // _SPACING_SAMPLE)]

    def nearest(part: slice) -> Tensor:
        gaps = distances(sample[:, part], points)
        return gaps.masked_fill_(gaps == 0, 1.0).amin(-1)

    spacings = in_chunks(nearest, sample.shape[-2], points.numel(), points.device, dim=-1)
    return spacings.amin(-1, keepdim=True)


def _widened_by_decay(
    process: GaussianProcess, parameter: Parameter, points: Tensor, geometric: Interval
) -> Interval:
    """Take in every lengthscale at which the covariance of the sites still changes.

    A kernel may measure in other units than the coordinates have, as a great-circle one does.
    """
    sample = points[:, :: -(-points.shape[-2] // _PROBED_SITES)]
    high = geometric[1]
    doublings = torch.arange(-_PROBED_DOUBLINGS, _PROBED_DOUBLINGS + 1, device=points.device)
    factors = doublings.to(points.dtype).exp2()

    def changes(part: slice) -> Tensor:
        varied = process.with_values({parameter.name: factors[:, None, None] * high[part]})
        sites = sample[part].expand(len(factors), -1, -1, -1)
        change = varied.covariance(Pairs.within(sites)).diff(dim=0).abs().amax((-2, -1))
        return change.nan_to_num(0.0, 0.0).T

    # A kernel that fails at such extremes keeps the range that the coordinates give.
    with suppress(ValueError):
        doubles = 10 * len(factors) * sample.shape[-2] ** 2
        change = in_chunks(changes, len(sample), doubles, points.device)
        changing = change > _NOTICEABLE * change.amax(-1, keepdim=True)
        # The sample thins the sites, so their closest pair can be nearer than any in it.
        thinning = _closest_spacing(points / high.max()) / _closest_spacing(sample / high.max())
        first = torch.where(changing, factors[:-1], torch.inf).amin(-1, keepdim=True) * thinning
        last = torch.where(changing, factors[1:], 0.0).amax(-1, keepdim=True)
        return _union(geometric, (first * high, last * high))
    return geometric


def _cycles(parameter: Parameter, seen: Tensor) -> Interval:
    """Return the range of a period or frequency that the sites (D, n, d) can show."""
    stated, (low, high) = parameter.tensor(seen.device), period_range(seen)
    if parameter.role is Role.FREQUENCY:
        low, high = 1 / (100 * high), 1 / low
    if parameter.size % seen.shape[-1]:
        low = low.nan_to_num(torch.inf, torch.inf).amin(-1, keepdim=True)
        high = high.nan_to_num(0.0).amax(-1, keepdim=True)
    low, high = (end.repeat(1, parameter.size // end.shape[-1]) for end in (low, high))
    is_known = low < high
    return torch.where(is_known, low, stated / 2), torch.where(is_known, high, stated * 2)


def _union(first: Interval, second: Interval) -> Interval:
    return torch.minimum(first[0], second[0]), torch.maximum(first[1], second[1])
