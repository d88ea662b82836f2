"""Where climbs begin: all over the box, at the data's periods, and beside the best so far."""

import math

import torch
from torch import Tensor

from torchdisc.gaussian.likelihood import LOG_2PI
from torchdisc.inference.periodogram import PEAKS, strong_periods
from torchdisc.inference.profile import ProfileLikelihood
from torchdisc.inference.sobol import sobol
from torchdisc.models.parameters import Parameter, Role, Transform

_APART = 0.2  # Of a coordinate's likely range: starts that differ by less count as one.
_FROM_THE_SPECTRUM = 0.85
_WEAK = (0.02, 2.0)  # Of the variance that the best fit leaves unexplained.
_REDRAWN = 0.35  # The share of the best point's coordinates that a start beside it changes.


class Starts:
    """For the fits `fits` (B,) of a likelihood. Points are (S, B, p)."""

    def __init__(self, likelihood: ProfileLikelihood, fits: Tensor) -> None:
        self._likelihood, self._fits, self._box = likelihood, fits, likelihood.box.rows(fits)
        self._residuals = likelihood.trend.residuals(likelihood.y)[0].flatten(0, 1)[fits]
        self._cycles: dict[int, Tensor] = {}
        """For each period or frequency, coordinates worth trying, (B, Q)."""
        self._extents: dict[int, tuple[float, Tensor]] = {}
        """For each, the sign that makes its coordinate a log period, and the log extent (B,)."""
        free, designs = likelihood.free, fits // likelihood.y.shape[1]
        points = likelihood.points if len(likelihood.points) == 1 else likelihood.points[designs]
        for name, seen, _ in free.process.inputs(points):
            parameter = free.process.parameters[name]
            if name in free.overrides and parameter.role in (Role.PERIOD, Role.FREQUENCY):
                self._add_cycles(parameter, seen)

    def spread(
        self, first: int, count: int, rows: Tensor, best: tuple[Tensor, Tensor] | None
    ) -> Tensor:
        """Points `first` onwards of a fixed sequence.

        Given the `best` points (B, p) and their costs (B,), every other one stays near those.
        """
        box, width = self._box.rows(rows), self._box.low.shape[-1]
        uniform = sobol(first + count, 2 * width, rows.device)[first:]
        shares, choices = uniform[:, None].split(width, dim=-1)
        x = torch.lerp(box.likely_low, box.likely_high, shares)
        for column, cycles in self._cycles.items():
            share = shares[:, 0, column] / _FROM_THE_SPECTRUM
            index = (share * cycles.shape[-1]).long().clamp_max(cycles.shape[-1] - 1)
            x[..., column] = torch.where(share[:, None] < 1, cycles[rows].T[index], x[..., column])
        if best is not None:
            searched = choices[::2, :, self._likelihood.searched]
            redrawn = choices[::2] <= searched.amin(-1, keepdim=True).clamp_min(_REDRAWN)
            x[::2] = self._beside(*best, rows, x[::2], shares[::2], redrawn)
        return x.clamp(box.low, box.high)

    def _beside(
        self,
        best: Tensor,
        cost: Tensor,
        rows: Tensor,
        fresh: Tensor,
        shares: Tensor,
        redrawn: Tensor,
    ) -> Tensor:
        """`best` with some coordinates redrawn, and with any term that has died out revived.

        A rival maximum often differs by a weak term, about as large as the best fit leaves
        unexplained, so that is where variances are redrawn.
        """
        free, n = self._likelihood.free, self._likelihood.y.shape[-1]
        unexplained = 2 * cost / (n - free.removed) - 1 - LOG_2PI
        share_left = (unexplained - self._residuals[rows].square().mean(-1).log()).nan_to_num(
            0, 0, 0
        )
        x = torch.where(redrawn, fresh, best)
        for own in free.coordinates.parameters:
            if own.role in (Role.VARIANCE, Role.NOISE) and own.transform is Transform.LOG:
                (column,) = free.coordinates.columns([own.name])
                weakest = self._box.likely_high[rows, column] + share_left + math.log(_WEAK[0])
                weak = weakest + shares[..., column] * math.log(_WEAK[1] / _WEAK[0])
                is_dead = best[:, column] < weakest
                x[..., column] = torch.where(redrawn[..., column] | is_dead, weak, best[:, column])
        return x

    def units(self, x: Tensor, rows: Tensor) -> Tensor:
        """The length of a large step along each coordinate at x (..., B, p)."""
        free, box = self._likelihood.free, self._box.rows(rows)
        units = ((box.likely_high - box.likely_low) / 6).clamp(1e-3, 1).expand_as(x).clone()
        for own in free.coordinates.parameters:
            if own.role is Role.COEFFICIENT and own.name not in free.linear:
                columns = free.coordinates.columns([own.name])
                units[..., columns] = x[..., columns].abs().clamp_min(1) / 2
        for column, (sign, log_extent) in self._extents.items():
            # A quarter of a cycle over the whole record.
            units[..., column] = (sign * x[..., column] - log_extent[rows]).exp().clamp_max(2) / 4
        return units

    def distinct(
        self, x: Tensor, cost: Tensor, rows: Tensor, count: int, visited: Tensor
    ) -> Tensor:
        """The best `count` points, keeping clear of each other and of `visited` where they can."""
        box, searched = self._box.rows(rows), self._likelihood.searched
        radius = (_APART * (box.likely_high - box.likely_low) + 1e-12).expand_as(x).clone()
        radius[..., list(self._cycles)] = 2 * self.units(x, rows)[..., list(self._cycles)]
        # Ranks, so that a penalty can put a crowded point behind all the others.
        rank = cost.argsort(dim=0, stable=True).argsort(0) + 4 * len(x) * cost.isinf().long()

        def crowded_by(point: Tensor) -> Tensor:
            return ((x - point).abs() < radius)[..., searched].all(-1)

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

    def _add_cycles(self, parameter: Parameter, seen: Tensor) -> None:
        likelihood, dimension = self._likelihood, seen.shape[-1]
        residuals = self._residuals
        sign = 1.0 if parameter.role is Role.PERIOD else -1.0
        extents = (seen.amax(-2) - seen.amin(-2)).clamp_min(1e-300)
        for component, column in enumerate(likelihood.free.coordinates.columns([parameter.name])):
            axes = list(range(dimension)) if parameter.size % dimension else [component % dimension]
            ends = torch.stack([self._box.likely_low, self._box.likely_high])[
                :, : len(seen), column
            ]
            shortest, longest = (sign * ends).exp().sort(0).values
            peaks = torch.cat(
                [strong_periods(seen[..., axis], residuals, shortest, longest) for axis in axes], -1
            ).log()
            # The strongest peak of a cycle that is no sine wave can be an overtone.
            highest = peaks.unflatten(-1, (-1, PEAKS))[..., : PEAKS // 2].flatten(-2)
            tried = [peaks, highest, highest + math.log(2), highest + math.log(3)]
            self._cycles[column] = sign * torch.cat(tried, dim=-1)
            self._extents[column] = sign, extents[:, axes].amax(-1).log().expand(len(residuals))
