"""A forecast under each parameter value, as what information is summed from.

All sums are over cells of outcomes. Each component's probabilities are normalised over them, so a
component that is narrower than a cell counts as it would in a histogram.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchdisc.gaussian.solvers.responses import IMPOSSIBLE
from torchdisc.models.distributions.base import Outcomes
from torchdisc.models.distributions.scales import Cells, Line

ROUNDING = 1 / 12
"""The variance that spreads a count over its cell, so that a normal can stand for it."""

_DEPTH, _DEPTH_OF_HEAVY_TAILS = 5.5, 40.0  # In standard deviations.
_NEGLIGIBLE = 1e-9  # A component's weight.
_UNRESOLVED = 0.4  # The share of a normal in its highest cell, if cells are a deviation wide.


class Components(Protocol):
    """One rival's distributions at P sites under K values, in F situations of B data sets."""

    def information(self, outcomes: int) -> Tensor:
        """Return what an observation says about the value, in nats, (B, F, P)."""

    def rough_information(self) -> Tensor:
        """Return an estimate of that which is good enough to rank sites."""


class Grid(NamedTuple):
    """J cells of outcomes at each site. Members are (J, B, 1, 1, P), or broadcast to that."""

    nodes: Tensor
    log_width: Tensor
    edges: Tensor | None = None
    """With J + 1 for J, if outcomes are continuous."""


@dataclass(frozen=True, eq=False)
class OneOutput:
    """`Components` for any distribution of one number."""

    outcomes: Outcomes
    """The distributions, (B or 1, F or 1, K, P)."""
    weight: Tensor
    """The values' normalised weights, (B, F, K, 1); or (B, F, K, P), with 0 where undefined."""

    def mixed(self, values: Tensor) -> Tensor:
        """Return the mean over the values, (..., B, F, 1, P), of (..., B, F, K, P)."""
        if values.ndim < 2 or values.shape[-2] == 1:
            return values * self.weight.new_ones(*self.weight.shape[:2], 1, 1)
        if self.weight.shape[-1] > 1:
            return (self.weight * values.nan_to_num(0.0, 0.0, 0.0)).sum(-2, keepdim=True)
        if values.ndim > 4 and values.shape[-3] < self.weight.shape[1]:
            return torch.einsum("bfk,jbkp->jbfp", self.weight[..., 0], values[:, :, 0])[
                ..., None, :
            ]
        return self.weight.mT @ values

    def information(self, outcomes: int) -> Tensor:
        grid = shared_grid([self], outcomes)
        mass, entropy = self.masses(grid, with_entropy=True)
        in_all = -(mass * (mass.clamp_min(1e-300).log() - self._padded(grid.log_width))).sum(0)
        return (in_all - entropy).clamp_min(0)[..., 0, :]

    def rough_information(self) -> Tensor:
        outcomes = self.outcomes
        if outcomes.is_discrete:
            # These gaps stabilise the variance: for Poisson counts they are those of square roots.
            sd = (outcomes.variance + ROUNDING).sqrt()
            gaps = 2 * (outcomes.mean - self.mixed(outcomes.mean)) / (sd + self.mixed(sd))
            found = (self._spread(gaps) + self._spread(sd.log()) / 2).log1p() / 2
        else:
            centre, variance = self._places[0], self._places[1].square()
            overall = self._spread(centre) + self.mixed(variance)
            found = (overall.log() - self.mixed(variance.log())) / 2
        if self.outcomes.limit is not None:  # Nothing is learnt where all is censored.
            censored = self.mixed(self.outcomes.log_censored.exp())
            found = found * (1 - censored**4)
        return found[..., 0, :]

    def masses(self, grid: Grid, with_entropy: bool = False) -> tuple[Tensor, Tensor]:
        """Return the mixture's probability of each cell, (J, B, F, 1, P), and a mean entropy.

        That is the components' own, (B, F, 1, P), if it is asked for. Any censored outcomes are a
        further cell, which comes first.
        """
        outcomes = self.outcomes
        log_density = outcomes.uncensored_log_density(grid.nodes, IMPOSSIBLE)
        log_density = log_density.expand(len(grid.nodes), *self._shape(grid))
        log_mass = log_density + grid.log_width
        top = log_mass.detach().amax(0)
        mass = (log_mass - top).clamp_min(-700).exp()
        total, entropy = mass.sum(0), top
        if with_entropy:
            entropy = top + total.log() - (mass * log_density).sum(0) / total
            is_unresolved = total < 1 / _UNRESOLVED
            entropy = torch.where(is_unresolved, entropy.minimum(outcomes.entropy), entropy)
        if outcomes.limit is None:
            return self.mixed(mass / total), self.mixed(entropy)
        censored = outcomes.log_censored.exp().clamp(1e-300, 1 - 1e-16).expand_as(total)
        entropy = (1 - censored) * (entropy - (-censored).log1p()) - censored * censored.log()
        mass = torch.cat([censored[None], mass * ((1 - censored) / total)])
        return self.mixed(mass), self.mixed(entropy)

    def log_masses(self, grid: Grid) -> Tensor:
        """Return each component's log probability of each cell, (J, B, F, K, P), as in `masses`."""
        outcomes = self.outcomes
        log_mass = outcomes.uncensored_log_density(grid.nodes, IMPOSSIBLE) + grid.log_width
        log_mass = log_mass.log_softmax(0)
        if outcomes.limit is None:
            return log_mass
        log_censored = outcomes.log_censored.clamp_max(-1e-16).expand_as(log_mass[0])
        return torch.cat([log_censored[None], log_mass + (-log_censored.expm1()).log()])

    def extreme(self, values: Tensor, sign: int) -> Tensor:
        """Return the greatest of values (B, F, K, P) that have any weight, or the least."""
        has_weight = self.weight > _NEGLIGIBLE
        signed = torch.where(has_weight, sign * values.detach(), -torch.inf)
        return sign * signed.amax((1, 2), keepdim=True)

    def continuous_grid(self, count: int) -> Grid:
        """Return cells that are even about the centre, and ever wider towards the tails."""
        line, outcomes = self._line, self.outcomes
        centres, deviations = (member.detach() for member in self._places)
        centre = self.mixed(centres).detach().mean(1, keepdim=True)
        scale = self.mixed((centres - centre).abs() + deviations).detach().mean(1, keepdim=True)
        reach = deviations * (_DEPTH if outcomes.has_light_tails else _DEPTH_OF_HEAVY_TAILS)
        low, high = self.extreme(centres - reach, -1), self.extreme(centres + reach, 1)
        if line.low is not None and line.high is not None:
            low, high = low.clamp_min(-30), high.clamp_max(30)
        if outcomes.limit is not None:
            low = low.maximum(line.forward(low.new_full((), outcomes.limit)))
            high = high.maximum(low + scale)
        low, high = (((end - centre) / scale).asinh() for end in (low, high))
        shares = torch.arange(2 * count + 1, dtype=low.dtype, device=low.device) / (2 * count)
        t = torch.lerp(low, high, shares.view(-1, 1, 1, 1, 1))
        z = centre + scale * t.sinh()
        log_width = (t.cosh() * (scale * (high - low) / count)).log() + line.log_slope(z)
        y = line.inverse(z)
        return Grid(y[1::2], log_width[1::2], y[::2])

    @cached_property
    def _line(self) -> Line:
        low, high = self.outcomes.line
        return Line(
            *(
                end if end is None or not end.ndim else self.extreme(end, sign)
                for end, sign in ((low, -1), (high, 1))
            )
        )

    @cached_property
    def _places(self) -> tuple[Tensor, Tensor]:
        """The components' centres and deviations on the line."""
        return self._line.moments(self.outcomes.mean, self.outcomes.variance)

    def _spread(self, values: Tensor) -> Tensor:
        """Return the variance over the values, in the shapes of `mixed`."""
        return self.mixed((values - self.mixed(values)).square())

    def _shape(self, grid: Grid) -> torch.Size:
        return torch.broadcast_shapes(
            self.outcomes.shape, grid.nodes.shape[1:], (len(self.weight), 1, 1, 1)
        )

    def _padded(self, log_width: Tensor) -> Tensor:
        """Return the widths with one of 1 ahead of them, if some outcomes are censored."""
        if self.outcomes.limit is None:
            return log_width
        return torch.cat([torch.zeros_like(log_width[:1]), log_width])


def shared_grid(forecasts: Sequence[OneOutput], count: int) -> Grid:
    """Return cells that resolve all these forecasts: `count` for each, or in all for counts."""
    first = forecasts[0].outcomes
    if first.is_discrete:
        ranges = [(each, each.outcomes.likely_counts(_DEPTH)) for each in forecasts]
        low = reduce(torch.minimum, (each.extreme(ends[0], -1) for each, ends in ranges))
        high = reduce(torch.maximum, (each.extreme(ends[1], 1) for each, ends in ranges))
        origins = [end for each in forecasts if (end := each._line.low) is not None]
        origin = reduce(torch.minimum, origins, low) if origins else None
        if first.limit is not None:
            low = low.clamp_min(first.limit // 1 + 1)
        _, middle, width = Cells.over(low, high, origin, count).part(slice(None), 4)
        return Grid(middle, width.log())
    grids = [each.continuous_grid(count) for each in forecasts]
    if len(grids) == 1:
        return grids[0]
    edges = torch.cat(torch.broadcast_tensors(*(grid.edges for grid in grids))).sort(0).values
    return Grid((edges[1:] + edges[:-1]) / 2, edges.diff(dim=0).clamp_min(1e-300).log(), edges)
