"""Hyperparameters as the coordinates of an optimisation."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdisc._memory import join_columns
from torchdisc.models.pairs import distances
from torchdisc.models.process import GaussianProcess, kind_of

_SPACING_SAMPLE = 1024


@dataclass(frozen=True)
class Coordinates:
    """Some values of a process as one vector: logarithms, but the mean as it is."""

    process: GaussianProcess
    names: Sequence[str]

    @property
    def sizes(self) -> list[int]:
        return [self.process.size(name) for name in self.names]

    def encode(self, values: dict[str, Tensor]) -> Tensor:
        """Values (B, 1) or (B, k) -> (B, p)."""
        return torch.cat(
            [
                (values[name] if kind_of(name) == "mean" else values[name].log()).expand(-1, size)
                for name, size in zip(self.names, self.sizes, strict=True)
            ],
            dim=-1,
        )

    def decode(self, x: Tensor) -> dict[str, Tensor]:
        """(B, p) -> values (B, k)."""
        return {
            name: part if kind_of(name) == "mean" else part.exp()
            for name, part in zip(self.names, x.split(self.sizes, dim=-1), strict=True)
        }

    def at(self, x: Tensor) -> GaussianProcess:
        """The process with a batch of values, from (B, p)."""
        return self.process.with_values(self.decode(x))


def lengthscale_limits(
    process: GaussianProcess, points: Tensor
) -> dict[str, tuple[Tensor, Tensor]]:
    """For each lengthscale, the range that sites (..., n, d) can resolve, as (..., k) each.

    It runs from a fifth of the closest spacing to ten times the sites' extent. With one
    lengthscale per axis, each axis is first scaled to its own extent, so units may differ.
    """
    limits = {}
    for name, seen in process.term.lengthscales(points):
        ones = points.new_ones(*points.shape[:-2], process.size(name))
        if seen is None:
            limits[name] = (0.01 * ones, 100 * ones)
            continue
        extent = seen.amax(-2) - seen.amin(-2)
        unit = extent if ones.shape == extent.shape else extent.norm(dim=-1, keepdim=True) * ones
        # Sites that do not differ say nothing of the scale, so the model's own value sets it.
        unit = torch.where(unit > 0, unit, process.tensor(name, points.device))
        limits[name] = (unit * _closest_spacing(seen / unit.unsqueeze(-2)) / 5, unit * 10)
    return limits


def _closest_spacing(points: Tensor) -> Tensor:
    """The least positive distance from a sample of the points to any. (..., n, d) -> (..., 1)."""
    sample = points[..., :: -(-points.shape[-2] // _SPACING_SAMPLE), :]

    def nearest(part: slice) -> Tensor:
        gaps = distances(sample[..., part, :], points)
        return gaps.masked_fill_(gaps == 0, 1.0).amin(-1)

    return join_columns(nearest, sample.shape[-2], points.numel(), points.device).amin(-1, True)
