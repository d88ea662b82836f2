"""Designs that ignore the models, to show what the others buy."""

import torch
from torch import Tensor

from torchdisc.criteria.base import Static
from torchdisc.gaussian.marginals import Marginals

RANDOM_DESIGNS = 32
"""How many designs a hit rate of `random` is averaged over."""


class SpaceFilling(Static):
    """The least distance between two sites; 0 for a single one."""

    name = "space_filling"
    needs_regular = False
    integrates = True
    reads_values = False

    def __call__(self, at: Marginals) -> Tensor:
        points = at.points[:, :: len(at.rivals[0].outputs) or 1]
        if (n := points.shape[-2]) < 2:
            return at.points.new_zeros(len(at.points))
        first, second = torch.triu_indices(n, n, 1, device=at.points.device)
        return at.rivals[0].space.distances(points, points)[:, first, second].amin(-1)


class Random(Static):
    """Every design is as good as any other, so a search takes one at random."""

    name = "random"
    needs_regular = False
    integrates = True
    reads_values = False

    def __call__(self, at: Marginals) -> Tensor:
        return at.points.new_zeros(len(at.points))
