"""The mutual information for mixtures of Student's t, summed over a grid of outcomes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import in_chunks
from torchdisc.inference.posterior.forecasts import Forecaster
from torchdisc.inference.posterior.mixtures import (
    StudentMixture,
    divergence_terms,
    variance_per_scale,
)
from torchdisc.inference.posterior.sites import Sites

_GRID_OUTCOMES = 41


class GridRule(NamedTuple):
    """The rule for one output: the same grid of outcomes under all the rivals."""

    value_counts: tuple[int, ...]
    """How many values of each rival to use; first for the rough estimate, if that has fewer."""
    shortlist: int = 0
    """How many sites the rough estimate passes on; 0 to score all in full."""
    outcomes: int = _GRID_OUTCOMES
    """The cells over which the information about the parameters is summed."""
    stretches: int = 0
    """Into how many parts the sites are cut, each of which adds its best to the shortlist. The
    rough estimate may favour the wrong one of several peaks."""

    def __call__(self, mixtures: StudentMixture, probability: Tensor) -> Tensor:
        return information(mixtures, probability.unsqueeze(-1))

    def doubles(self, rivals: int) -> int:
        """Return 0, as the sum over the grid takes its sites in chunks of its own."""
        return 0

    def rough(self, forecaster: Forecaster, sites: Sites, further: float = 0.0) -> Tensor:
        """Return the `rough_information` at each site, (B, P), with any `further` variance."""
        mean, variance, _, usable = forecaster.moments(sites)
        variance = variance + further if further else variance
        parts = (part.flatten(1, 2) for part in (mean, variance, forecaster.probability[..., None]))
        found = rough_information(*parts, freedom=forecaster.freedom)
        return forecaster.averaged(found.view(mean.shape[1:]), usable)


def rough_information(
    mean: Tensor, variance: Tensor, probability: Tensor, *, freedom: float
) -> Tensor:
    """Return the information (B, P) to second order in the differences of moments (M, B, P).

    That is half the variance, over the rivals, of their centres and scales in Fisher's metric. The
    rivals' probabilities are (M, B, 1).
    """
    for_centre = (1 + 1 / freedom) / (1 + 3 / freedom) * variance_per_scale(freedom)
    for_log_variance = 0.5 / (1 + 3 / freedom)
    inputs = mean, variance, probability
    if fused := compiled.function_for("rough_information", compiled.ENTRY * mean.numel(), *inputs):
        return fused(*inputs, (for_centre, for_log_variance))
    moments = torch.stack([mean, variance.log()])
    gaps = moments - (probability * moments).sum(1, keepdim=True)
    of_centres, of_scales = (probability * gaps.square()).sum(1)
    scale = (probability * variance).sum(0)
    return torch.addcdiv(for_log_variance / 2 * of_scales, of_centres, scale, value=for_centre / 2)


def information(mixtures: StudentMixture, probability: Tensor) -> Tensor:
    """Return the information (B, P) of M stacked mixtures, given their probabilities (M, B, 1).

    Outcomes are spread from the narrowest rival's centre, ever wider towards the tails. Each
    rival's density is normalised over them, so the result is a true mutual information.
    """
    operations = compiled.ENTRY * _GRID_OUTCOMES * mixtures.location.numel()
    if fused := compiled.function_for("information", operations, *mixtures[:3], probability):
        return fused(*mixtures, _tail(mixtures.freedom), probability, _GRID_OUTCOMES)

    def work(part: slice) -> Tensor:
        location, scale = mixtures.location[..., part], mixtures.scale[..., part]
        centre, offsets, log_step = _grid(mixtures._replace(location=location, scale=scale))
        # Only the steps that have an axis of outcomes and one of components cost anything.
        freedom, level = mixtures.freedom, mixtures.log_weight - scale.log()
        rate = 1 / (scale if freedom == math.inf else math.sqrt(freedom) * scale)
        z = torch.addcmul((centre - location) * rate, offsets[:, None, None], rate)
        if freedom == math.inf:
            log_density = torch.addcmul(level, z, z, value=-0.5)
        else:
            log_terms = torch.addcmul(z.new_ones(()), z, z).log()
            log_density = torch.add(level, log_terms, alpha=-(freedom + 1) / 2)
        by_rival = log_density.logsumexp(2) if log_density.shape[2] > 1 else log_density[:, :, 0]
        return between_rivals((by_rival + log_step.unsqueeze(1)).softmax(0), probability)

    doubles = 4 * _GRID_OUTCOMES * mixtures.location[..., :1].numel()
    return in_chunks(work, mixtures.location.shape[-1], doubles, probability.device, dim=-1)


def between_rivals(mass: Tensor, probability: Tensor) -> Tensor:
    """Return the information (B, P), from each rival's probability of Q outcomes, (Q, M, B, P)."""
    overall = (mass * probability).sum(1, keepdim=True).clamp_min(1e-300)
    return ((divergence_terms(mass / overall) * overall).sum(0) * probability).sum(0)


def _grid(mixtures: StudentMixture) -> tuple[Tensor, Tensor, Tensor]:
    """Return a centre (B, P), the outcomes' offsets from it, and their log spacings, (Q, B, P)."""
    centres, scales = mixtures.centre_and_scale()
    width, narrowest = scales.min(0)
    centre = centres.gather(0, narrowest.unsqueeze(0))[0]
    reach = ((centres - centre).abs() + _tail(mixtures.freedom) * scales).amax(0)
    steps = torch.linspace(-1, 1, _GRID_OUTCOMES, dtype=centre.dtype, device=centre.device)
    t = steps[:, None, None] * (reach / width).asinh()
    return centre, width * t.sinh(), t.cosh().log()


def _tail(freedom: float) -> float:
    """Return how many scales from its centre a component has all but died away."""
    return 6 + 300 / freedom**2 + 20 / freedom
