"""The periods that sites can resolve."""

import torch
from torch import Tensor

_BELOW_THE_GAPS = 20  # How many times shorter than the median gap a period may be by default.
_MOST_CYCLES = 20_000  # Over the whole record, by default.
_REGULAR = 0.03  # Of a lattice's step: the scatter about it that still counts as on it.


def period_range(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the shortest and the longest period on each axis; NaN on a constant one.

    Sites on a lattice resolve twice its step: anything shorter has a longer alias that fits just
    as well. Uneven sites resolve periods far below their gaps. (D, n, d) -> (D, d) each.
    """
    ordered = torch.cat([points, points[:, :1]], dim=-2).sort(-2).values
    gaps = ordered.diff(dim=-2)
    usual, extent = gaps.masked_fill(gaps == 0, torch.nan).nanmedian(-2).values, gaps.sum(-2)
    uneven = torch.maximum(usual / _BELOW_THE_GAPS, (extent / _MOST_CYCLES).minimum(2 * usual))
    shortest = torch.maximum(uneven, 2 * _lattice_step(ordered, usual))
    return shortest, torch.maximum(2 * extent, 4 * usual)


def _lattice_step(ordered: Tensor, usual: Tensor) -> Tensor:
    """Return the coarsest step that sorted values (D, n, d) nearly lie on; 0 if there is none."""
    found, offsets = torch.zeros_like(usual), ordered - ordered.mean(-2, keepdim=True)
    gaps = ordered.diff(dim=-2, prepend=ordered[:, :1])
    for parts in range(1, 2 * _BELOW_THE_GAPS + 1):  # The median gap is a whole number of steps.
        step = usual / parts
        for _ in range(2):
            index = (gaps / step.unsqueeze(-2)).round().cumsum(-2)
            index = index - index.mean(-2, keepdim=True)
            step = (index * offsets).sum(-2) / index.square().sum(-2)
        scatter = (offsets / step.unsqueeze(-2) - index).square().mean(-2).sqrt()
        found = torch.where((found == 0) & (scatter < _REGULAR), step, found)
    return found
