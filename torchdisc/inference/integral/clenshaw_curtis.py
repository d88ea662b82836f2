"""Nested Clenshaw–Curtis rules on [0, 1], of which only some nodes need be kept."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Rule:
    """Some nodes of a rule with this many intervals; none of them along an axis that is absent."""

    intervals: int
    nodes: Tensor

    @cached_property
    def places(self) -> Tensor:
        return place(self.nodes.double() / max(self.intervals, 1))

    @cached_property
    def log_weights(self) -> Tensor:
        return _log_weights(self.intervals, self.nodes.device)[self.nodes]

    @cached_property
    def to_coarser(self) -> Tensor:
        """Factors that turn its weights into those of the rule with every second node."""
        if not self.intervals:
            return torch.ones_like(self.log_weights)
        coarser = _log_weights(self.intervals // 2, self.nodes.device)[self.nodes // 2]
        return torch.where(self.nodes % 2 == 0, (coarser - self.log_weights).exp(), 0.0)

    def doubled(self, kept: Tensor) -> "Rule":
        """Return the rule of half the spacing, in the neighbourhoods of the nodes `kept` (G,)."""
        around = 2 * self.nodes[kept].unsqueeze(-1) + torch.arange(-2, 3, device=kept.device)
        return Rule(2 * self.intervals, around.clamp(0, 2 * self.intervals).unique())

    def joined(self, other: "Rule") -> "Rule":
        """Add the nodes of another part of the same rule."""
        return Rule(self.intervals, torch.cat([self.nodes, other.nodes]).unique())


def place(share: Tensor) -> Tensor:
    """Return the Chebyshev point at this share of the way along a rule."""
    return (1 - torch.cos(math.pi * share)) / 2


def share_at(point: Tensor) -> Tensor:
    """Invert `place`."""
    return torch.acos(1 - 2 * point) / math.pi


@cache
@torch.inference_mode(False)
def _log_weights(intervals: int, device: torch.device) -> Tensor:
    """Return the rule's log weights, from the integrals of the Chebyshev polynomials."""
    weights = np.ones(1)
    if intervals:
        moments = np.zeros(intervals + 1)
        moments[::2] = 1 / (1 - np.arange(0, intervals + 1, 2.0) ** 2)
        weights = 2 * np.fft.irfft(moments)[: intervals + 1]
        weights[[0, -1]] /= 2
    return torch.from_numpy(np.log(weights)).to(device)
