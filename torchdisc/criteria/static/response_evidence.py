"""The `evidence` criterion for responses, whose divergences are sums over the sites."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchdisc._memory import each_chunk, stretch
from torchdisc.gaussian.marginals import moments
from torchdisc.inference.posterior.components import OneOutput, shared_grid
from torchdisc.models.distributions.families import Normal
from torchdisc.models.process import GaussianProcess

_CELLS = 48
_LEAST = -1e6  # A log probability, for an outcome that a node rules out or is undefined at.


def expected_log_likelihoods(
    nodes: Sequence[tuple[GaussianProcess, int]], truths: int, designs: Tensor
) -> Tensor:
    """Return what each node's log-likelihood is expected to be under each truth, (B, I, J).

    `nodes` holds each rival at so many values, the first `truths` of which serve as truths. Designs
    (B, n, d) often share sites, and each site is worked out once.
    """
    sites = designs.flatten(0, 1)
    index = torch.arange(len(sites), device=sites.device)
    if not designs.requires_grad:
        sites, index = sites.unique(dim=0, return_inverse=True)
    counts = designs.new_zeros(len(designs), len(sites))
    counts.scatter_add_(1, index.view(designs.shape[:2]), torch.ones_like(designs[..., 0]))
    total, true = sum(count for _, count in nodes), sum(min(count, truths) for _, count in nodes)

    def work(part: slice) -> Tensor:
        each = [_forecast(process, count, sites[part]) for process, count in nodes]
        grid = shared_grid(each, _CELLS)
        logs = [
            forecast.log_masses(grid)[:, 0, 0].nan_to_num(_LEAST, 0.0, _LEAST) for forecast in each
        ]
        masses = torch.cat([log[:, :truths] for log in logs], dim=1).exp()
        by_site = masses.permute(2, 1, 0) @ torch.cat(logs, dim=1).clamp_min(_LEAST).permute(
            2, 0, 1
        )
        return counts[:, part] @ by_site.flatten(1)

    doubles = total * (true + 4 * _CELLS) / stretch(8, designs.device)
    parts = each_chunk(work, len(sites), doubles, designs.device)
    return reduce(torch.add, parts).view(-1, true, total)


def _forecast(process: GaussianProcess, count: int, sites: Tensor) -> OneOutput:
    """Return the distributions (1, 1, K, P) under `count` values. Any field is taken as noise."""
    points = sites[None, None, None]
    if process.response:
        outcomes = process.outcomes(points)
    else:
        mean, variance = moments([process], points)
        outcomes = Normal(mean.shape[1:], mean[0], variance[0].sqrt())
    is_defined = (outcomes.mean + outcomes.variance).isfinite().expand(1, 1, count, len(sites))
    return OneOutput(outcomes, is_defined / is_defined.sum(2, keepdim=True).clamp_min(1).double())
