"""The sum of an integrand over a grid of ψ and τ, with what it takes to judge its error."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled

_LOWEST = -1e300


class GridSums(NamedTuple):
    """The sums over G × T nodes, for R data sets at each of D designs."""

    log: Tensor
    """The log of the integral, (D, R)."""
    aliasing: Tensor
    """The trapezoid rule's relative error at such a peak, along each axis, (D, R, 2)."""
    shape_share: Tensor
    """The share of the integral at each node of ψ, (D, R, G)."""
    noise_share: Tensor
    """The share of the integral at each node of τ, (D, R, T)."""
    shape_reach: Tensor
    """The most that the log integrand may be near each node, less its highest, (D, R, G)."""
    noise_reach: Tensor
    """The most that it may be near each node of τ, (D, R, T)."""
    mass: Tensor
    """Each node's term, up to a factor, (D, R, G, T); may be empty if it was not asked for."""


def grid_sums(
    level: Tensor,
    misfit: Tensor,
    slope: float,
    log_weights: Tensor,
    sharpness: float,
    with_mass: bool,
) -> GridSums:
    """Integrate exp(`level` − `slope` · `misfit`), (D, R, G, T), by a rule's weights (G, T).

    A second difference δ counts as a relative error of 2 exp(−sharpness / δ).
    """
    if fused := compiled.function_for("summed", 3 * compiled.ENTRY * misfit.numel(), misfit):
        return GridSums(*fused(level, misfit, slope, log_weights, sharpness, with_mass))
    log_f = torch.add(level, misfit, alpha=-slope)
    top = log_f.nan_to_num_(_LOWEST, neginf=_LOWEST).amax((-2, -1), keepdim=True)
    mass = (log_f.sub_(top) + log_weights).exp_()
    total = mass.sum((-2, -1))
    aliasing, shares, reaches = [], [], []
    for axis, other in ((-2, -1), (-1, -2)):
        bend = _second_difference(log_f, axis).abs_()
        # A peak between two nodes rises above them by less than its second difference.
        reaches.append(torch.add(log_f, bend, alpha=0.5).amax(other))
        aliasing.append(bend.reciprocal_().mul_(-sharpness).exp_().mul_(mass).sum((-2, -1)))
        shares.append(mass.sum(other) / total.unsqueeze(-1))
    relative = 2 * torch.stack(aliasing, -1) / total.unsqueeze(-1)
    return GridSums(
        top[..., 0, 0] + total.log(), relative, shares[0], shares[1], reaches[0], reaches[1], mass
    )


def _second_difference(values: Tensor, axis: int) -> Tensor:
    """Take differences with the ends reflected, as the integrand is in the Chebyshev angle."""
    size = values.shape[axis]
    if size == 1:
        return torch.zeros_like(values)
    ends = values.narrow(axis, 1, 1), values.narrow(axis, size - 2, 1)
    padded = torch.cat([ends[0], values, ends[1]], axis)
    return (padded.narrow(axis, 0, size) + padded.narrow(axis, 2, size)).add_(values, alpha=-2)
