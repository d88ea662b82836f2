"""A model along the finest rule of each axis of its grid, for compiled runs to look up."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.factor import SAFE
from torchdisc.inference.integral.clenshaw_curtis import Rule
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.integral.quadrature import FINEST, first_intervals, grid_axes


class GridTable(NamedTuple):
    """At F nodes of ψ and of the noise. A rule of level l has 2^l intervals."""

    decay: Tensor
    """Of the covariance, by ψ, (F, 5)."""
    noise: Tensor
    """(F,); 0 if the noise is known."""
    log_prior: Tensor
    """(2, F)."""
    first_levels: Tensor
    """(2,); 0 along an axis that is absent."""
    site_noise: Tensor
    """The known noise, (N,)."""


def grid_table(integrand: Integrand, sites: Tensor, size: int) -> GridTable | None:
    """For designs of up to `size` of the sites (N, d).

    None unless the covariance has a closed form, and the noise is the same for every ψ. An unknown
    noise must keep every law regular, since only eigenvalues tell exactly where that ends.
    """
    if not (axes := grid_axes(integrand)):
        return None
    places = Rule(FINEST, torch.arange(FINEST + 1, device=sites.device)).places
    process = integrand.process.at(axes.points(places, places))
    if (decay := process.decay(sites)) is None:
        return None
    decay, noise = decay.expand(FINEST + 1, -1), process.noise(sites[None, :1]).flatten()
    site_noise = torch.zeros_like(sites[:, 0])
    if axes.noise is None:
        if (noise != noise[0]).any():
            return None
        noise, site_noise = torch.zeros_like(places), integrand.process.typical().noise(sites)
    elif noise.min() < SAFE * decay[:, 0].max():
        return None
    log_prior = [
        0 * places if index is None else integrand.unknowns.axes[index].prior.log_density(places)
        for index in axes
    ]
    levels = [max(own.bit_length() - 1, 0) for own in first_intervals(integrand, axes, size)]
    return GridTable(
        decay, noise, torch.stack(log_prior), torch.tensor(levels, device=sites.device), site_noise
    )


def log_weights_by_level(device: torch.device) -> Tensor:
    """(levels, F), with −inf at the nodes that a rule lacks. Level 0 has the first node alone."""
    levels = FINEST.bit_length()
    table = torch.full((levels, FINEST + 1), -torch.inf, dtype=torch.float64, device=device)
    table[0, 0] = 0
    for level in range(1, levels):
        rule = Rule(2**level, torch.arange(2**level + 1, device=device))
        table[level, :: FINEST >> level] = rule.log_weights
    return table
