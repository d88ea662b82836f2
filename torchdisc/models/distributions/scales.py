"""Where to look for outcomes: on a line without ends, or in cells of whole numbers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

_FURTHEST = 700.0  # The logarithm of about the largest float.


class Line(NamedTuple):
    """A smooth, rising map from the interval between two ends to the whole line.

    An end that is None is infinite.
    """

    low: Tensor | None
    high: Tensor | None

    def forward(self, y: Tensor) -> Tensor:
        """Return the places of outcomes, which are far out but finite for those beyond an end."""
        if self.low is None and self.high is None:
            return y
        above, below = (
            0.0 if end is None else (sign * (y - end)).clamp_min(1e-300).log()
            for end, sign in ((self.low, 1), (self.high, -1))
        )
        return torch.as_tensor(above - below, device=y.device)

    def inverse(self, z: Tensor) -> Tensor:
        low, high = self
        if low is not None and high is not None:
            return low + (high - low) * z.sigmoid()
        if low is not None:
            return low + z.clamp(-_FURTHEST, _FURTHEST).exp()
        return z if high is None else high - z.neg().clamp(-_FURTHEST, _FURTHEST).exp()

    def log_slope(self, z: Tensor) -> Tensor:
        """Return the logarithm of the slope of `inverse`."""
        low, high = self
        if low is not None and high is not None:
            return (high - low).log() + logsigmoid(z) + logsigmoid(-z)
        return z if low is not None else torch.zeros_like(z) if high is None else -z

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return a rough centre and deviation on the line; exact for a normal or a lognormal."""
        low, high = self
        if low is not None and high is not None:
            centre = self.forward(mean)
            return centre, variance.sqrt() / self.log_slope(centre).exp()
        if (end := high if low is None else low) is None:
            return mean, variance.sqrt()
        squared = (variance / (mean - end).square()).log1p()
        return self.forward(mean) + squared / (2 if low is None else -2), squared.sqrt()


class Cells(NamedTuple):
    """`size` runs of whole numbers, which cover those from `first` to `last`.

    Each holds one number if there are cells enough. If not, they widen away from `origin`, where a
    skewed distribution changes fastest.
    """

    first: Tensor
    last: Tensor
    origin: Tensor | None
    size: int
    are_single: bool

    @classmethod
    def over(cls, first: Tensor, last: Tensor, origin: Tensor | None, most: int) -> "Cells":
        """Return as many cells as the widest range needs, up to `most`. It waits for the device."""
        first, last = (end.detach().nan_to_num(0.0, 0.0, 0.0) for end in (first, last))
        needed = 1 + int((last - first).amax().clamp_min(0)) if (last - first).numel() else 1
        return cls(first, last, origin, min(needed, most), needed <= most)

    def part(self, cells: slice, rank: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return the first number, a middle one and the width of these cells, along a new axis.

        That axis comes before `rank` others.
        """
        start, stop, _ = cells.indices(self.size)
        steps = torch.arange(start, stop + 1, dtype=self.first.dtype, device=self.first.device)
        steps = steps.view(-1, *[1] * rank)
        edges = self.first + steps
        if self.are_single:
            return edges[:-1], edges[:-1], torch.ones_like(steps[1:])
        extra = (self.last + 1 - self.first - self.size).clamp_min(0)
        offset = 1 + (math.e**10 * extra if self.origin is None else self.first - self.origin)
        edges = edges + (offset * ((extra / offset).log1p() * steps / self.size).expm1()).round()
        width = edges.diff(dim=0)
        return edges[:-1], edges[:-1] + ((width - 1) / 2).floor(), width
