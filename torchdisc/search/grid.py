"""Regular grids of candidate sites."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc._checks import Array, as_bounds, as_count

MAX_GRID_POINTS = 10_000_000


def grid(bounds: Array, points_per_axis: int | Sequence[int]) -> Tensor:
    """Return a regular grid of candidate sites, ends included.

    Args:
        bounds: The low and high end of each axis, (d, 2).
        points_per_axis: One count, or one for each axis.

    Returns:
        Float64 sites (N, d), with the last axis running fastest.

    Examples:
        >>> td.grid([(0, 1), (0, 10)], [2, 3]).tolist()
        [[0.0, 0.0], [0.0, 5.0], [0.0, 10.0], [1.0, 0.0], [1.0, 5.0], [1.0, 10.0]]
    """
    box = as_bounds(bounds)
    if not isinstance(points_per_axis, Sequence):
        points_per_axis = [points_per_axis] * len(box)
    counts = [as_count(count, "points_per_axis") for count in points_per_axis]
    if len(counts) != len(box):
        raise ValueError(f"points_per_axis has {len(counts)} counts for {len(box)} axes")
    if math.prod(counts) > MAX_GRID_POINTS:
        raise ValueError(
            f"the grid would have {math.prod(counts):,} points; the limit is "
            f"{MAX_GRID_POINTS:,}. Lower points_per_axis"
        )
    axes = [
        torch.linspace(low, high, count, dtype=box.dtype, device=box.device)
        for (low, high), count in zip(box.tolist(), counts, strict=True)
    ]
    return torch.stack(torch.meshgrid(axes, indexing="ij"), dim=-1).flatten(0, -2)
