"""Which sites may stand together in one design."""

from dataclasses import dataclass

from torch import Tensor

from torchdisc._checks import as_number


@dataclass(frozen=True)
class Spacing:
    min_distance: float = 0.0
    replicates: bool = False

    def __post_init__(self) -> None:
        if as_number(self.min_distance, "min_distance", least=0) > 0 and self.replicates:
            raise ValueError("replicates are at distance 0, so they rule out a min_distance")

    def clash(self, distance: Tensor) -> Tensor:
        """Whether sites this far apart exclude each other."""
        if self.min_distance > 0:
            # Grid points exactly this far apart must not be parted by rounding.
            return distance < self.min_distance * (1 - 1e-12)
        return distance < 0 if self.replicates else distance == 0
