"""Where climbs begin: within the bounds, at the data's periods, and beside the best so far."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchdisc.gaussian.solvers import LOG_2PI
from torchdisc.inference.coordinates import with_column
from torchdisc.inference.fit_setup.periodogram import strong_periods
from torchdisc.inference.maximum.profile import ProfileLikelihood
from torchdisc.inference.maximum.resonances import Resonance
from torchdisc.inference.sobol import sobol
from torchdisc.models.hyperparameters.parameters import Role, Transform

_APART = 0.2  # Starts that differ by less than this share of the likely range count as one.
_FROM_THE_SPECTRUM = 0.85  # The share of starts whose period is a peak of the periodogram.
_LIKELIEST = 12  # This many of the periodogram's peaks are used, the likeliest first.
# Where in their likely ranges the other parameters stand while peaks are compared: a lasting
# smooth cycle, two that wander, and a sharp one.
_TYPICAL = {
    Role.LENGTH: (0.95, 0.7, 0.55, 0.85),
    Role.SHAPE: (0.55, 0.55, 0.6, 0.35),
    Role.QUALITY: (1.0, 0.75, 0.5, 0.9),
    Role.VARIANCE: (1.0, 1.0, 1.0, 1.0),
    Role.NOISE: (0.85, 0.8, 0.8, 0.8),
}
_MOST_CYCLES = 2000  # In the periodogram for an oscillator.
_WEAK = (0.02, 2.0)  # Shares of the variance that the best fit leaves unexplained.
_REDRAWN = 0.35  # The share of the best point's coordinates that a start beside it changes.


class Starts:
    """The starts for some fits (B,) of a likelihood. S starts for each are (S, B, p)."""

    def __init__(self, likelihood: ProfileLikelihood, fits: Tensor) -> None:
        self._likelihood, self._fits, self._bounds = likelihood, fits, likelihood.bounds.rows(fits)
        self._residuals = likelihood.residuals.flatten(0, 1)[fits]
        self._axes: dict[int, Tensor] = {}
        """The sites (B or 1, n, k) on the axes of each column that is a period or frequency."""
        self.signs: dict[int, float] = {}
        """The sign that makes each such column a log period."""
        free, designs = likelihood.free, fits // likelihood.y.shape[1]
        self._roles = free.coordinates.roles
        points = likelihood.points if len(likelihood.points) == 1 else likelihood.points[designs]
        self.resonances: dict[int, Resonance] = {}
        """Those of such columns that belong to an oscillator."""
        for name, seen, *_, quality, variance in free.process.inputs(points):
            parameter, dimension = free.process.parameters[name], seen.shape[-1]
            if name in free.overrides and parameter.role.is_cyclic:
                for component, column in enumerate(free.coordinates.columns([name])):
                    axis = seen[..., component % dimension, None]
                    self._axes[column] = seen if parameter.size % dimension else axis
                    self.signs[column] = 1.0 if parameter.role is Role.PERIOD else -1.0
                if quality:
                    strength = next(iter(free.coordinates.columns([variance or ""])), None)
                    extent = self._extent(column)
                    extent = extent.where(extent > 0, 1.0)  # All periods are alike at one time.
                    self.resonances[column] = Resonance(column, quality, strength, extent)

    def spread(
        self, first: int, count: int, rows: Tensor, best: tuple[Tensor, Tensor] | None
    ) -> Tensor:
        """Return `count` points of a fixed sequence, from its member `first` onwards.

        Given the `best` points (B, p) and their costs (B,), every other one stays near those.
        """
        bounds, width = self._bounds.rows(rows), self._bounds.low.shape[-1]
        uniform = sobol(first + count, 2 * width, rows.device)[first:]
        shares, choices = uniform[:, None].split(width, dim=-1)
        x = torch.lerp(bounds.likely_low, bounds.likely_high, shares)
        for column, ranked in self._cycles.items():
            share, cycles = shares[:, 0, column] / _FROM_THE_SPECTRUM, ranked[:, :_LIKELIEST]
            index = (share.square() * cycles.shape[-1]).long().clamp_max(cycles.shape[-1] - 1)
            x[..., column] = torch.where(share[:, None] < 1, cycles[rows].T[index], x[..., column])
        if best is not None:
            searched = choices[::2, :, self._likelihood.free.searched]
            redrawn = choices[::2] <= searched.amin(-1, keepdim=True).clamp_min(_REDRAWN)
            x[::2] = self._beside(*best, rows, x[::2], shares[::2], redrawn)
        return x.clamp(bounds.low, bounds.high)

    def _beside(
        self,
        best: Tensor,
        cost: Tensor,
        rows: Tensor,
        fresh: Tensor,
        shares: Tensor,
        redrawn: Tensor,
    ) -> Tensor:
        """Return `best` with some coordinates redrawn, and any term that has vanished restored.

        A rival maximum often differs by a weak term, about as large as the best fit leaves
        unexplained, so that is where variances are redrawn.
        """
        free, designs = self._likelihood.free, self._fits[rows] // self._likelihood.y.shape[1]
        n = free.process.size(self._likelihood.points)
        n = n[designs] if isinstance(n, Tensor) else n
        unexplained = 2 * cost / (n - free.removed) - 1 - LOG_2PI
        total = (self._residuals[rows].square().sum(-1) / n).log()
        share_left = (unexplained - total).nan_to_num(0, 0, 0)
        x = torch.where(redrawn, fresh, best)
        for parameter in free.coordinates.parameters:
            if (
                parameter.role in (Role.VARIANCE, Role.NOISE)
                and parameter.transform is Transform.LOG
            ):
                (column,) = free.coordinates.columns([parameter.name])
                weakest = self._bounds.likely_high[rows, column] + share_left + math.log(_WEAK[0])
                weak = weakest + shares[..., column] * math.log(_WEAK[1] / _WEAK[0])
                is_dead = best[:, column] < weakest
                x[..., column] = torch.where(redrawn[..., column] | is_dead, weak, best[:, column])
        return x

    def units(self, x: Tensor, rows: Tensor) -> Tensor:
        """Return the length of a large step along each coordinate at x (..., B, p)."""
        free, bounds = self._likelihood.free, self._bounds.rows(rows)
        units = ((bounds.likely_high - bounds.likely_low) / 6).clamp(1e-3, 1).expand_as(x).clone()
        for parameter in free.coordinates.parameters:
            if parameter.role is Role.COEFFICIENT and parameter.name not in free.linear:
                columns = free.coordinates.columns([parameter.name])
                units[..., columns] = x[..., columns].abs().clamp_min(1) / 2
        for column in self._axes:
            # A large step is a quarter of a cycle over the whole record.
            period = (self.signs[column] * x[..., column]).exp()
            share = period / self._extent(column)[rows]
            if resonance := self.resonances.get(column):  # Or over the time for which it lasts.
                quality = free.coordinates.at(x).parameters[resonance.quality].tensor(x.device)
                share = share.maximum(2 / quality[..., 0])
            units[..., column] = share.clamp_max(2) / 4
        return units

    def _extent(self, column: int) -> Tensor:
        """Return the length of each fit's record along a period's axis, (B,)."""
        seen = self._axes[column]
        return (seen.amax(-2) - seen.amin(-2)).amax(-1).expand(len(self._fits))

    def distinct(
        self, x: Tensor, cost: Tensor, rows: Tensor, count: int, visited: Tensor, columns: list[int]
    ) -> Tensor:
        """Pick the best `count` points that are apart in `columns`, also from those `visited`."""
        bounds = self._bounds.rows(rows)
        radius = (_APART * (bounds.likely_high - bounds.likely_low) + 1e-12).expand_as(x).clone()
        radius[..., list(self.signs)] = 2 * self.units(x, rows)[..., list(self.signs)]
        # Ranks, so that a penalty can put a crowded point behind all the others.
        rank = cost.argsort(dim=0, stable=True).argsort(0) + 4 * len(x) * cost.isinf().long()

        def crowded_by(point: Tensor) -> Tensor:
            return ((x - point).abs() < radius)[..., columns].all(-1)

        crowded = torch.zeros_like(cost, dtype=torch.bool)
        for point in visited:
            crowded |= crowded_by(point)
        chosen, everyone = [], torch.arange(len(rows), device=x.device)
        for _ in range(count):
            index = torch.where(crowded, rank + len(x), rank).argmin(0)
            chosen.append(x[index, everyone])
            rank[index, everyone] += 8 * len(x)
            crowded |= crowded_by(chosen[-1])
        return torch.stack(chosen)

    def other_periods(self, best: Tensor, rows: Tensor) -> Tensor:
        """Return copies of `best` (B, p), each with one period moved to a peak or an overtone."""
        bounds, trials = self._bounds.rows(rows), []
        # Where the best point has given up on its cycle, every period would look the same.
        shapes = [column for column, role in enumerate(self._roles) if role is Role.SHAPE]
        revived = best.clone()
        revived[:, shapes] = self.typical()[0][rows][:, shapes]
        for column, cycles in self._cycles.items():
            overtones = best[:, column, None] + best.new_tensor([2, 3, 1 / 2, 1 / 3]).log()
            periods = torch.cat([cycles[rows], overtones], dim=-1)
            trials += [with_column(point, column, periods.T) for point in (best, revived)]
        return torch.cat(trials).clamp(bounds.low, bounds.high)

    @cached_property
    def _cycles(self) -> dict[int, Tensor]:
        """The coordinates (B, Q) worth trying for each period or frequency, the likeliest first."""
        peaks, typical = {column: self._peaks(column) for column in self.signs}, self.typical()
        for column, cycles in peaks.items():
            typical[..., column] = cycles[:, 0]
        for column, cycles in peaks.items():
            x = with_column(typical, column, cycles.T[:, None].expand(-1, len(typical), -1))
            at = self._likelihood(x.flatten(0, 2), self._fits.repeat(x.shape[0] * x.shape[1]))
            order = at.cost.view(x.shape[:-1]).amin(1).T.argsort(stable=True)
            peaks[column] = cycles.gather(-1, order)
            typical[..., column] = peaks[column][:, 0]
        return peaks

    def typical(self) -> Tensor:
        """Return the four typical points at which peaks are compared, (4, B, p)."""
        bounds = self._bounds
        shares = bounds.low.new_tensor([_TYPICAL.get(role, (0.5,) * 4) for role in self._roles]).T
        return torch.lerp(bounds.likely_low, bounds.likely_high, shares.unsqueeze(1))

    def _peaks(self, column: int) -> Tensor:
        """Return the coordinates (B, Q) of the periodogram's peaks, for one period."""
        seen, sign = self._axes[column], self.signs[column]
        low, high = self._bounds.likely_low[:, column], self._bounds.likely_high[:, column]
        shortest, longest = (sign * torch.stack([low, high])[:, : len(seen)]).exp().sort(0).values
        if column in self.resonances:  # Shorter periods are left to their scan.
            shortest = shortest.maximum(self._extent(column)[: len(seen)] / _MOST_CYCLES)
            shortest = shortest.minimum(longest / 1.01)
        by_axis = [
            strong_periods(times, self._residuals, shortest, longest) for times in seen.unbind(-1)
        ]
        periods = torch.stack(by_axis, dim=-1).flatten(1)
        # The strongest peak of a cycle that is no sine wave can be an overtone.
        tried = torch.cat([periods, 2 * periods[:, :4], 3 * periods[:, :4]], dim=-1)
        return (sign * tried.log()).clamp(low.unsqueeze(-1), high.unsqueeze(-1))
