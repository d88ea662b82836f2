"""The region in which a maximum is sought."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchdisc.inference.constants import HUGE
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.fit_setup.resolution import Interval
from torchdisc.models.hyperparameters.parameters import Parameter, Role, Transform, as_components
from torchdisc.models.pairs import Pairs

# The bounds, and then the part in which starts are spread, in units of the data's variance.
_VARIANCE = (1e-6, 1e6), (1e-4, 1.0)
_NOISE = (1e-10, 1e2), (1e-6, 1.0)
# Anything else that is positive has these, in units of its stated value.
_POSITIVE = (1e-4, 1e4), (1e-2, 1e2)

NOISE_FLOOR = 1e-11
"""The least share of the variance that a noise with default bounds is given.

Below it, a smooth kernel's likelihood is mostly rounding error.
"""

FLOOR_SHARPNESS = 4


class Bounds(NamedTuple):
    """The limits and starts of B fits, in coordinates. Each member is (B, p)."""

    low: Tensor
    high: Tensor
    stated: Tensor
    """The caller's start, or else the model's values."""
    likely_low: Tensor
    """The lower end of the part in which starts are spread."""
    likely_high: Tensor

    def rows(self, rows: Tensor) -> "Bounds":
        return Bounds(*(member[rows] for member in self))


def bounds_for(free: FreeParameters, points: Tensor, residuals: Tensor) -> Bounds:
    """Return the bounds of D · R fits, from least-squares residuals (D, R, n) at (D, n, d)."""
    squares = residuals.square()
    pooled = squares.sum(-1, keepdim=True) / free.process.size(points[:, None, None])

    def power_for(parameter: Parameter) -> Tensor:
        power = pooled
        if free.process.outputs and parameter.role in (Role.NOISE, Role.VARIANCE):
            share = sites_of(free, parameter, points).unsqueeze(-2)  # Outputs differ in unit.
            power = (share * squares).sum(-1, keepdim=True) / share.sum(-1, keepdim=True)
        return torch.where(power > 0, power, 1.0)

    parameters = free.coordinates.parameters
    parts = [_limits(free, parameter, points, power_for(parameter)) for parameter in parameters]
    low, high, stated, likely_low, likely_high = torch.cat(parts, dim=-1).flatten(1, 2)
    for column in free.redundant:
        low[:, column] = high[:, column] = stated[:, column]
    likely = (end.clamp(low, high) for end in (likely_low, likely_high))
    return Bounds(low, high, stated, *likely)


def sites_of(free: FreeParameters, parameter: Parameter, points: Tensor) -> Tensor:
    """Return 1 at the entries (D, n, d) that a noise or a variance adds to, and 0 elsewhere."""
    if not free.process.outputs:
        return torch.ones_like(points[..., 0])
    raised, zeroed = (free.process.with_values({parameter.name: value}) for value in (HUGE, 0.0))
    variances = (
        process.covariance(Pairs(points))[..., 0] + process.noise(points)
        for process in (raised, zeroed)
    )
    return torch.ne(*variances).to(points.dtype)


def with_least_noise(free: FreeParameters, points: Tensor, residuals: Tensor) -> Bounds:
    """Return `bounds_for`, with the noise raised to any `least_noise` that the fit has."""
    bounds = bounds_for(free, points, residuals)
    if free.least_noise:
        least = (free.least_noise * residuals.square().mean(-1).flatten()).log()
        for member in bounds:
            member[:, free.noise_column].clamp_(min=least)
    return bounds


def site_bounds(free: FreeParameters, parameter: Parameter, points: Tensor) -> Interval:
    """Return the bounds (D, k), in coordinates, of a parameter that the sites alone limit."""
    low, high = _limits(free, parameter, points, points.new_ones(len(points), 1, 1))[:2, :, 0]
    return low, high


def has_floor(free: FreeParameters) -> bool:
    """Say whether the noise is fitted within default bounds, so that `NOISE_FLOOR` applies."""
    return free.noise is not None and free.overrides[free.noise].bounds is None


def floored(log_noise: Tensor, log_floor: Tensor) -> Tensor:
    """Return a smooth maximum, along which a search can slide where a hard limit would stop it."""
    # Beyond this threshold the maximum is a hard one to rounding.
    return log_noise + softplus(log_floor - log_noise, FLOOR_SHARPNESS, threshold=40)


def _limits(free: FreeParameters, parameter: Parameter, points: Tensor, power: Tensor) -> Tensor:
    """Return the members of `Bounds` for one parameter, (5, D, R, k). `power` is (D, R, 1)."""
    override, device = free.overrides[parameter.name], points.device
    written = parameter.tensor(device)
    stated = written if override.start is None else torch.full_like(written, override.start)
    (low, high), (likely_low, likely_high) = _defaults(free, parameter, points, power, stated)

    # A fit is never worse than the model as it was written. A noise of 0 has no logarithm.
    is_log = parameter.transform is Transform.LOG
    for held in (written, stated):
        low = torch.minimum(low, torch.where(held > 0, held, low) if is_log else held)
        high = torch.maximum(high, held)
    if override.bounds:
        low, high = (torch.full_like(written, end) for end in override.bounds)
        is_closed = torch.ones_like(written, dtype=torch.bool)
    else:
        least, most = (as_components(end, device) for end in parameter.constraint)
        is_closed = most.isfinite() & ((least > 0) if is_log else least.isfinite())
        roomy = torch.maximum(high, 10 * least) if is_log else high
        low = torch.where(is_closed, least, torch.maximum(low, least))
        high = torch.where(is_closed, most, torch.minimum(roomy, most))
    if parameter.role not in (Role.VARIANCE, Role.NOISE):
        # Starts cover a closed interval whole, unless the sites mark out a part of it.
        is_marked = parameter.name in free.site_ranges and not parameter.role.is_cyclic
        overlaps = (likely_low < high) & (low < likely_high) & is_marked
        likely_low = torch.where(is_closed & ~overlaps, low, likely_low)
        likely_high = torch.where(is_closed & ~overlaps, high, likely_high)

    members = (low, high, stated.clamp(low, high), likely_low, likely_high)
    shape = (*power.shape[:2], parameter.size)
    return parameter.transform.forward(torch.stack([member.expand(shape) for member in members]))


def _defaults(
    free: FreeParameters, parameter: Parameter, points: Tensor, power: Tensor, stated: Tensor
) -> tuple[Interval, Interval]:
    """Return the default bounds, and the part of them that is likely, in the parameter's units."""

    def multiples(unit: Tensor, *factors: tuple[float, float]) -> tuple[Interval, Interval]:
        bounds, likely = ((low * unit, high * unit) for low, high in factors)
        return bounds, likely

    if parameter.name in free.site_ranges:
        low, high = (end.unsqueeze(-2) for end in free.site_ranges[parameter.name])
        return (low, high), (low, high)
    if parameter.bounds:
        return multiples(torch.ones_like(stated), parameter.bounds, parameter.bounds)
    if parameter.role is Role.NOISE:
        return multiples(power, *_NOISE)
    if parameter.role is Role.VARIANCE and parameter.transform is Transform.LOG:
        return multiples(power / _variance_per_unit(free, parameter, points), *_VARIANCE)
    if parameter.transform is Transform.LOG:
        return multiples(stated, *_POSITIVE)
    reach = math.pi * stated.abs().clamp_min(1)  # A whole turn, should it be in radians.
    if parameter.role is Role.ANGLE:
        reach = torch.full_like(stated, 90.0)
    return (stated - torch.inf, stated + torch.inf), (stated - reach, stated + reach)


def _variance_per_unit(free: FreeParameters, parameter: Parameter, points: Tensor) -> Tensor:
    """Return the sites' mean variance for each unit of this one, (D, 1, 1)."""
    with_one, without = (
        free.process.with_values({parameter.name: value}).covariance(Pairs(points))
        for value in (1.0, 0.0)
    )
    # Beside a far larger term the difference would be lost to rounding.
    least = 1e-14 * with_one.amax(-2, keepdim=True)
    mean = (with_one - without).sum(-2, keepdim=True) / free.process.size(points[:, None, None])
    return mean.maximum(least) + 1e-100
