"""How each constant of a mean enters it: linearly, smoothly, or only by moving a jump."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.inference.coordinates import Coordinates, with_column
from torchdisc.models.equations.functions import Function
from torchdisc.models.hyperparameters.parameters import as_components

CallerBounds = Mapping[str, tuple[float, float] | None]
"""The bounds that a caller has set, by the parameter's name."""

MODERATE = 30.0
"""Without bounds, a caller's function is tried within this factor of its constants."""

HUGE = 2.0**300
"""A linear constant's column is read at this value, where the rest of the mean costs no digit."""

MOST_PROBES = 256
_PROBED_SITES = 256
_MULTIPLES = (0.0, 1e-3, 0.03, 0.4, 2.7, 30.0, 1e3, -0.02, -0.8, -40.0)
_PLACES = 7
_LARGEST = 1e150  # A mean beyond this is no use to a sum of squares.
_ROUNDING = 1e-11
_NUDGES = (1e-4, 1e-8, 1e-12)  # Shares of a value, whose origin may be far away.


def mean_at(coordinates: Coordinates, values: Tensor, points: Tensor) -> Tensor:
    """Return the mean (..., n) under values (..., k), in the parameters' units, at (..., n, d)."""
    mean = coordinates.process.with_values(coordinates.split(values)).mean(points)
    return mean.expand(*torch.broadcast_shapes(values.shape[:-1], points.shape[:-2]), -1)


def stated_values(coordinates: Coordinates, device: torch.device) -> Tensor:
    """Return the values that the model states, (k,)."""
    return torch.cat([parameter.tensor(device) for parameter in coordinates.parameters])


def is_callers_function(coordinates: Coordinates) -> bool:
    """Say whether the mean is a caller's code, such as a solver, which far trials could hang."""
    return isinstance(getattr(coordinates.process.mean_function, "equation", None), Function)


def limits_of(coordinates: Coordinates, bounds: CallerBounds, device: torch.device) -> Tensor:
    """Return the lower and upper limits (2, k): the caller's bounds, or else the constraints."""
    limits = []
    for parameter in coordinates.parameters:
        ends = bounds.get(parameter.name) or parameter.constraint
        limits.append(torch.stack([as_components(e, device).expand(parameter.size) for e in ends]))
    return torch.cat(limits, dim=-1)


def moderate_range(values: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Replace infinite limits by ones that keep the signs and rough sizes of values (..., k)."""
    least, most = torch.stack([values / MODERATE, values * MODERATE]).sort(0).values
    is_zero = (values == 0).to(values.dtype)
    return low.where(low.isfinite(), least - is_zero), high.where(high.isfinite(), most + is_zero)


def _probed_range(coordinates: Coordinates, bounds: CallerBounds, device: torch.device) -> Tensor:
    """Return the ends (2, k) between which constants are probed, with room for differences."""
    stated = stated_values(coordinates, device)
    if not is_callers_function(coordinates):
        return torch.stack([stated - torch.inf, stated + torch.inf])
    limits = limits_of(coordinates, bounds, device)
    stated = stated.clamp(*limits)
    ends = torch.stack(moderate_range(stated, *limits))
    sizes = torch.where(ends == 0, torch.where(stated == 0, 1.0, stated), ends).abs()
    return ends + ends.new_tensor([[0.01], [-0.01]]) * sizes.minimum(ends[1] - ends[0])


def _inputs(coordinates: Coordinates, points: Tensor) -> Tensor:
    """Return the columns of sites (..., d) that the mean takes as its inputs."""
    return points[..., : len(coordinates.process.input_names) or None]


def places_among(coordinates: Coordinates, points: Tensor, count: int) -> Tensor:
    """Return places (..., Q) between sites (..., n, d), at most `count` along each input.

    A constant that says where something happens, such as a peak or a change, may stand there.
    """
    inputs = _inputs(coordinates, points).sort(-2).values
    gaps = max(inputs.shape[-2] - 1, 1)
    count = min(count, gaps)
    rows = (2 * torch.arange(count, device=points.device) + 1) * gaps // (2 * count)
    following = (rows + 1).clamp_max(inputs.shape[-2] - 1)
    return ((inputs[..., rows, :] + inputs[..., following, :]) / 2).flatten(-2)


def probes(coordinates: Coordinates, points: Tensor, bounds: CallerBounds) -> Tensor:
    """Return values (P, D, k) that show what each constant can do at designs (D, n, d).

    The first are the stated ones and the second are near them. The others each move one constant.
    """
    stated = stated_values(coordinates, points.device)
    count = len(stated)
    # Zeros and ties among the stated values would hide the effect of other constants.
    wobble = torch.arange(1, count + 1, dtype=stated.dtype, device=stated.device).sin()
    base = torch.where(stated == 0, 1.0, stated)
    near = base * (1 + wobble / 10)
    base, near = base.expand(len(points), -1), near.expand(len(points), -1)
    places = places_among(coordinates, points, _PLACES).T.unsqueeze(-1).expand(-1, -1, count)
    others = torch.cat([near * stated.new_tensor(_MULTIPLES)[:, None, None], places])
    is_moved = torch.eye(count, dtype=torch.bool, device=stated.device)[:, None, None]
    moved = torch.where(is_moved, others, base).flatten(0, 1)
    values = torch.cat(
        [stated.expand_as(near)[None], near[None], moved[:: -(-len(moved) // (MOST_PROBES - 2))]]
    )
    return values.clamp(*_probed_range(coordinates, bounds, points.device))


class Effects(NamedTuple):
    """The kinds of a mean's k constants, each as a list of their positions."""

    linear: list[int]
    """The constants in which, together, the mean is linear wherever the others stand."""
    additive: list[int]
    """The linear constants whose effect does not depend on the others."""
    stepped: list[int]
    """The constants that change the mean only by jumps, as a change point does, with no slope."""
    jumping: list[int]
    """The stepped constants, and any that have a slope and also move a jump past the sites."""
    straight: list[int]
    """The constants in which the mean is linear while all the others are held."""


def effects_of(
    coordinates: Coordinates,
    points: Tensor,
    bounds: CallerBounds | None = None,
    bounded: Collection[int] = (),
) -> Effects:
    """Try the constants at sites (..., n, d). The `bounded` ones are not counted as linear."""
    process = coordinates.process
    sites = process.some_of(process.entries(points).flatten(0, -2), _PROBED_SITES)[None]
    bounds, is_guarded = bounds or {}, is_callers_function(coordinates)
    values = probes(coordinates, sites, bounds)[:, 0]
    ends, limits = (find(coordinates, bounds, sites.device) for find in (_probed_range, limits_of))
    mean = mean_at(coordinates, values, sites)
    is_usable = (mean.abs() < _LARGEST).all(-1, keepdim=True)
    level = torch.where(is_usable, mean.abs(), 0.0).amax(-1, keepdim=True)
    level = level + level[0]

    def along(column: int, at: Tensor, *settings: Tensor) -> Tensor:
        return mean_at(coordinates, with_column(at, column, torch.stack(settings)), sites)

    def agree(first: Tensor, second: Tensor, size: Tensor) -> bool:
        size = torch.where(is_usable, size.abs(), 0.0).amax(-1, keepdim=True)
        return bool((((first - second).abs() <= _ROUNDING * size) | ~is_usable).all())

    def looks_linear(column: int, value: Tensor) -> bool:
        if is_guarded and limits[:, column].isfinite().any():
            return False
        halfway, between = along(column, values, value / 2, 0.75 * value)
        return bool(is_usable.any()) and agree(2 * between, halfway + mean, level + halfway.abs())

    found = Effects([], [], [], [], [])
    for column, value in enumerate(values.T):
        # Only a constant that looks linear so far is handed an extreme value.
        if looks_linear(column, value):
            zero, huge = torch.zeros_like(value), torch.full_like(value, HUGE)
            (offset,) = along(column, values, zero)
            size = level + offset.abs()
            slope, opposite = (along(column, values, huge, -huge) - offset) / HUGE
            cleared = values.clone()
            cleared[:, found.linear] = 0
            alone = along(column, cleared, zero, huge).diff(dim=0)[0] / HUGE
            spread = slope.abs() + size / HUGE
            line = offset + slope * value[:, None]
            if agree(line, mean, size) and agree(slope, -opposite, spread):
                found.straight.append(column)
                if column not in bounded and agree(slope, alone, spread):
                    found.linear.append(column)
                    if agree(slope, slope[is_usable.int().argmax(0)], spread):
                        found.additive.append(column)
                continue
        # At one site a jump shows on one side only, and a slope on both.
        nudged = torch.stack([value * (1 + sign * nudge) for sign in (1, -1) for nudge in _NUDGES])
        nudged = nudged.clamp(*limits[:, column]) if is_guarded else nudged
        up, down = along(column, values, *nudged).chunk(2)
        if not ((up - mean).sign() * (mean - down).sign() > 0).any():
            found.stepped.append(column)
        if column in found.stepped or _jumps_at_sites(coordinates, values[:2], column, sites, ends):
            found.jumping.append(column)
    return found


def _jumps_at_sites(
    coordinates: Coordinates, values: Tensor, column: int, sites: Tensor, ends: Tensor
) -> bool:
    """Say whether the mean jumps as one of the constants (P, k) passes a site of (1, n, d).

    Only the sites between the constants' `ends` (2, k) are tried.
    """
    inputs = _inputs(coordinates, sites)[0, :: -(-sites.shape[-2] // _PLACES)]
    across = 1 + values.new_tensor([[1e-10, 1e-13], [-1e-10, -1e-13]])
    settings = (across[..., None, None] * inputs.reshape(-1, 1)).expand(-1, -1, -1, len(values))
    trials = with_column(values, column, settings)
    above, below = mean_at(coordinates, trials.clamp(*ends), sites)
    # Only across a jump is a change the same however short the step.
    wide, narrow = above - below
    is_same = (wide - narrow).abs() < narrow.abs() / 10
    return bool((is_same & (narrow.abs() > 1e-9 * above[0].abs().amax(-1, keepdim=True))).any())


@dataclass(frozen=True, eq=False)
class Constants:
    """The k free constants of a mean, in the order linear, smooth, stepped."""

    coordinates: Coordinates
    """The constants in the model's order."""
    effects: Effects
    bounds: CallerBounds

    @cached_property
    def order(self) -> list[int]:
        """The position that each has in the model's order."""
        linear, stepped = self.effects.linear, self.effects.stepped
        everything = range(sum(self.coordinates.sizes))
        return [*linear, *(at for at in everything if at not in linear + stepped), *stepped]

    @cached_property
    def positions(self) -> list[int]:
        """The inverse of `order`."""
        return sorted(range(len(self.order)), key=self.order.__getitem__)

    @property
    def linear(self) -> slice:
        return slice(0, len(self.effects.linear))

    @property
    def smooth(self) -> slice:
        return slice(self.linear.stop, len(self.order) - len(self.effects.stepped))

    @property
    def sloped(self) -> slice:
        return slice(0, self.smooth.stop)

    @property
    def stepped(self) -> slice:
        return slice(self.smooth.stop, len(self.order))

    @property
    def jumping(self) -> list[int]:
        return [self.positions[column] for column in self.effects.jumping]

    @property
    def straight(self) -> list[int]:
        return [self.positions[column] for column in self.effects.straight]

    @cached_property
    def guarded(self) -> list[int]:
        """The constants that must stay within their bounds and at moderate values."""
        if not is_callers_function(self.coordinates):
            return []
        return list(range(self.linear.stop, len(self.order)))

    def surroundings(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ends (K, k) between which the mean may be tried about estimates x (K, k)."""
        reach = torch.full_like(x, torch.inf)
        if not self.guarded:
            return -reach, reach
        stated = stated_values(self.coordinates, x.device)[self.order]
        size = x.abs().maximum(torch.where(stated == 0, 1.0, stated.abs()))
        reach[:, self.guarded] = size[:, self.guarded] / 2
        low, high = limits_of(self.coordinates, self.bounds, x.device)[:, self.order]
        return low.maximum(x - reach), high.minimum(x + reach)

    def mean(self, values: Tensor, points: Tensor) -> Tensor:
        """Return the mean (..., n) under values (..., k) at sites (..., n, d)."""
        columns = values.unbind(-1)
        in_order = torch.stack([columns[position] for position in self.positions], dim=-1)
        return mean_at(self.coordinates, in_order, points)

    def of(self, values: dict[str, Tensor]) -> Tensor:
        """Pick the constants (..., k) from values by name."""
        return torch.cat([values[name] for name in self.coordinates.names], -1)[..., self.order]
