"""Priors on one number, each as a density over the unit interval.

A place u in [0, 1] stands for a coordinate of the parameter. Integrals, draws and design
criteria all work in u, and so treat every prior alike.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution

from torchdisc._checks import CPU, as_number

_TABLE = 8193
_TINIEST = 1e-40
_DEPTH = 500.0  # How far below its peak a log density is followed.
_FURTHEST_LOG = 30.0  # And how far from its median, in the logarithm of a positive parameter.


@dataclass(frozen=True)
class Range:
    """Every value between two ends, for a `WorstCase` or a prior.

    Args:
        low: The least.
        high: The greatest.

    Examples:
        >>> prior = {"lengthscale": td.criteria.Range(0.5, 2)}
        >>> td.Model(td.matern(1.5), unknown=prior).unknown
        ['lengthscale']
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        if as_number(self.low, "low") >= as_number(self.high, "high"):
            raise ValueError(f"a Range needs low < high, not {self.low} and {self.high}")

    def at(self, share: Tensor) -> Tensor:
        if self.low > 0:
            return self.low * (self.high / self.low) ** share
        return self.low + (self.high - self.low) * share


class Prior(ABC):
    @abstractmethod
    def coordinate(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def log_density(self, u: Tensor) -> Tensor:
        """Return the log density per unit of u."""

    @abstractmethod
    def quantile(self, probability: Tensor) -> Tensor:
        """Return the u below which this much of the prior lies."""

    def widened(self, least: float, most: float) -> "Prior":
        """Return a range of twice the width, within these coordinates; other priors stay."""
        return self

    def to(self, device: torch.device) -> "Prior":
        """Return it with any tables on this device, which spares each use an upload."""
        return self


@dataclass(frozen=True)
class UniformPrior(Prior):
    """Uniform in the coordinate."""

    low: float
    high: float

    def coordinate(self, u: Tensor) -> Tensor:
        return torch.rsub(u, self.low, alpha=self.low - self.high)  # In one pass.

    def log_density(self, u: Tensor) -> Tensor:
        return torch.zeros_like(u)

    def quantile(self, probability: Tensor) -> Tensor:
        return probability

    def widened(self, least: float, most: float) -> Prior:
        margin = (self.high - self.low) / 2
        low, high = max(self.low - margin, least), min(self.high + margin, most)
        return UniformPrior(min(low, self.low), max(high, self.high))


class FixedUniformPrior(UniformPrior):
    """A uniform prior that was stated as a distribution, and so is no rough range."""

    def widened(self, least: float, most: float) -> Prior:
        return self


@dataclass(frozen=True, eq=False)
class TabulatedPrior(Prior):
    """The coordinate is `centre + spread · sinh t`, for t even in u, which draws long tails in."""

    centre: float
    spread: float
    first: float
    last: float
    log_densities: Tensor
    """The log density at even steps of u."""
    probabilities: Tensor
    """The cumulative probability at the same steps."""

    def coordinate(self, u: Tensor) -> Tensor:
        return self.centre + self.spread * torch.sinh(self.first + (self.last - self.first) * u)

    def log_density(self, u: Tensor) -> Tensor:
        table, position = self.log_densities.to(u.device), u * (_TABLE - 1)
        index = position.long().clamp(0, _TABLE - 2)
        return torch.lerp(table[index], table[index + 1], position - index)

    def quantile(self, probability: Tensor) -> Tensor:
        table = self.probabilities.to(probability.device)
        index = torch.searchsorted(table, probability.contiguous()).clamp(1, _TABLE - 1)
        below, above = table[index - 1], table[index]
        within = ((probability - below) / (above - below)).nan_to_num(0.5).clamp(0, 1)
        return (index - 1 + within) / (_TABLE - 1)

    def to(self, device: torch.device) -> Prior:
        if self.log_densities.device == device:
            return self
        densities, probabilities = self.log_densities.to(device), self.probabilities.to(device)
        return replace(self, log_densities=densities, probabilities=probabilities)

    def moved(self, shift: float, scale: float) -> "TabulatedPrior":
        """Return the prior of the coordinate `shift + scale * x`."""
        return replace(self, centre=shift + scale * self.centre, spread=scale * self.spread)


def _inverse(
    function: Callable[[Tensor], Tensor], targets: Tensor, limits: tuple[float, float], label: str
) -> Tensor:
    """Return where within `limits` a monotone function comes nearest to the values (K, k)."""

    def value(t: Tensor) -> Tensor:
        return (_TINIEST * t.sinh()).clamp(*limits)

    reach = (targets.new_tensor(limits).clamp(-1 / _TINIEST, 1 / _TINIEST) / _TINIEST).asinh()
    steps = torch.linspace(reach[0], reach[1], _TABLE, dtype=torch.float64, device=CPU)
    scanned = function(value(steps).unsqueeze(-1).repeat(1, targets.shape[-1]))
    is_defined = ~scanned.isnan().any(-1)
    steps, changes = steps[is_defined], scanned[is_defined].diff(dim=0).nan_to_num(0.0)
    if (changes > 0).any() == (changes < 0).any():
        raise ValueError(
            f"the transform of the prior of {label} must only rise, or only fall, over the values "
            "that it may take; state the prior on the parameter itself"
        )
    sign = 1 if (changes > 0).any() else -1
    low, high = (torch.full_like(targets, end) for end in steps[[0, -1]].tolist())
    for _ in range(64):
        middle = (low + high) / 2
        is_past = sign * function(value(middle)) > sign * targets
        low, high = torch.where(is_past, low, middle), torch.where(is_past, middle, high)
    found = value(low).masked_fill(high == reach[1], limits[1])
    return found.masked_fill(low == reach[0], limits[0])


def _support(distribution: Distribution, shape: torch.Size, device: torch.device) -> Tensor:
    """Return the two ends of a distribution's support, (2, *shape), in either order."""
    if type(distribution) is TransformedDistribution:
        # It gives the range of its last transform, whatever the others and the base leave of that.
        ends = _support(distribution.base_dist, shape, device)
        for transform in distribution.transforms:
            ends = transform(ends)
        if not ends.isnan().any():
            return ends
    support = getattr(distribution.support, "base_constraint", distribution.support)
    bounds = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return torch.stack(
        [torch.as_tensor(end, dtype=torch.float64, device=device).expand(shape) for end in bounds]
    )


def seeded_sample(distribution: Distribution, count: int) -> Tensor:
    """Draw the same values (count, ...) at every call, and leave torch's generators as found."""
    # A distribution does not say where its tensors lie, and draws from that device's generator.
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(gpus), CPU:
        for generator in (torch.default_generator, *torch.cuda.default_generators):
            generator.manual_seed(0)
        return distribution.sample((count,))


@torch.no_grad()
def tabulate(
    distribution: Distribution,
    component: int,
    is_log: bool,
    limits: tuple[float, float],
    label: str,
) -> TabulatedPrior:
    """Tabulate one component of a distribution on a parameter's value, cut to its `limits`."""
    if distribution.event_shape.numel() > 1 or getattr(distribution.support, "is_discrete", False):
        raise ValueError(
            f"the prior of {label}, a {type(distribution).__name__}, must be continuous and "
            "independent from one component to the next"
        )
    sample = seeded_sample(distribution, 2048)
    shape, device = sample.shape[1:], sample.device
    sample = sample.reshape(len(sample), -1).to(CPU, torch.float64)
    column = component % sample.shape[-1]
    low, high = sorted(
        end.flatten()[column].item() for end in _support(distribution, shape, device)
    )
    limits = max(limits[0], 0.0 if is_log else -math.inf), limits[1]
    if transform := getattr(distribution, "_transform", None):
        # A GPyTorch prior's density at a value is its distribution's at the transformed value.
        def moved(values: Tensor) -> Tensor:
            return transform(values.view(-1, *shape).to(device)).to(CPU).reshape(values.shape)

        ends = sample.new_tensor([low, high]).unsqueeze(-1).expand(-1, sample.shape[-1])
        found = _inverse(moved, torch.cat([ends, sample]), limits, label)
        (low, high), sample = sorted(found[:2, column].tolist()), found[2:]
    low, high = max(low, limits[0]), min(high, limits[1])
    inside = sample[(low < sample[:, column]) & (sample[:, column] < high), column]
    if len(inside) < 8:
        raise ValueError(f"the prior of {label} lies outside the values that it may take")

    ends = inside.new_tensor([low, high])
    inside, ends = (inside.log(), ends.log()) if is_log else (inside, ends)
    first, centre, third = inside.quantile(inside.new_tensor([0.25, 0.5, 0.75])).tolist()
    spread = max((third - first) / 1.35, 1e-12 * abs(centre), 1e-300)
    furthest = _FURTHEST_LOG if is_log else 1e7 * spread
    reach = ((ends - centre).clamp(-furthest, furthest) / spread).asinh()

    def log_densities(t: Tensor) -> Tensor:
        x = centre + spread * t.sinh()
        value = (x.exp() if is_log else x).unsqueeze(-1)
        # Every component is given a value that it accepts, and then only this one is read.
        values = sample[:1].expand(len(t), -1).clone()
        values[:, column, None] = value
        log_density = distribution.log_prob(values.view(-1, *shape).to(device)).to(CPU)
        log_density = log_density.reshape(len(t), -1)[:, column].nan_to_num(-1e4, 1e4, -1e4)
        return log_density + t.cosh().log() + (x if is_log else 0.0)

    def even(start: float, stop: float) -> Tensor:
        margin = 1e-7 * (stop - start)  # A support may leave out its ends.
        return torch.linspace(
            start + margin, stop - margin, _TABLE, dtype=torch.float64, device=CPU
        )

    t = even(*reach.tolist())
    table = log_densities(t)
    is_cut = (ends - centre).abs() > furthest
    if (table[[0, -1]][is_cut] > table.max() + math.log(1e-3)).any():
        raise ValueError(
            f"the prior of {label} is too vague to integrate over; give it a range instead"
        )
    start, stop = t[table > table.max() - _DEPTH][[0, -1]].tolist()
    table = log_densities(even(start, stop))
    # A density may be infinite at an end of its support.
    table[[0, -1]] = torch.minimum(table[[0, -1]], table[[1, -2]] + 1)
    table = table - table.max()
    cumulative = torch.cumulative_trapezoid(table.exp(), dx=1 / (_TABLE - 1))
    probabilities = torch.nn.functional.pad(cumulative / cumulative[-1], (1, 0))
    return TabulatedPrior(centre, spread, start, stop, table - cumulative[-1].log(), probabilities)
