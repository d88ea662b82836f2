"""Which sites may stand together in one design."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdisc._checks import as_number
from torchdisc.models.pairs import distances
from torchdisc.models.space import Space

_SAMPLE = 9
_ROUNDING = 1e-14  # Two longitudes of one pole are this far apart, relative to the radius.


@dataclass(frozen=True)
class Spacing:
    """How close two sites of a design may be."""

    min_distance: float = 0.0
    replicates: bool = False
    resolution: float = 0.0
    """Sites this close are one site whose coordinates have been rounded."""
    space: Space = Space()  # noqa: RUF009 (it is immutable)

    def __post_init__(self) -> None:
        if as_number(self.min_distance, "min_distance", least=0) > 0 and self.replicates:
            raise ValueError("replicates are at distance 0, so they rule out a min_distance")

    def among(self, sites: Tensor, space: Space) -> "Spacing":
        """Return it with a resolution that survives float32, yet is far below the sites' gaps."""
        candidates = space(sites)
        gaps = distances(candidates[:: -(-len(candidates) // _SAMPLE)], candidates)
        size = candidates.abs().max()
        usual = gaps.masked_fill_(gaps <= _ROUNDING * size, torch.inf).amin(-1).median()
        resolution = torch.minimum(2e-7 * size, usual / 100)
        return replace(self, resolution=resolution.item(), space=space)

    @property
    def least_gap(self) -> float:
        """The least distance between two sites that do not exclude each other."""
        if self.min_distance > 0:
            # Grid points exactly this far apart must not be parted by rounding.
            return self.min_distance * (1 - 1e-12)
        return 0.0 if self.replicates else math.nextafter(self.resolution, math.inf)

    def clash(self, distance: Tensor) -> Tensor:
        """Say which of these distances are too short."""
        return distance < self.least_gap
