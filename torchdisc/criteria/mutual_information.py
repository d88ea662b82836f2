"""The mutual information between the next observation and the model."""

import math

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import in_chunks
from torchdisc.criteria.base import Incremental
from torchdisc.inference.posterior.forecasts import Forecaster, Mixtures, variance_per_scale
from torchdisc.inference.posterior.predictions import Predictions
from torchdisc.inference.posterior.sites import Sites

_OUTCOMES = 41


def information(mixtures: Mixtures, probability: Tensor) -> Tensor:
    """In nats, (B, P), given the rivals' probabilities (M, B, 1).

    Outcomes are spread from the narrowest rival's centre, ever wider towards the tails. Each
    rival's density is normalised over them, so the result is a true mutual information.
    """
    operations = compiled.ENTRY * _OUTCOMES * mixtures.location.numel()
    if fused := compiled.function_for("information", operations, *mixtures[:3], probability):
        return fused(*mixtures, tail(mixtures.freedom), probability, _OUTCOMES)

    def work(part: slice) -> Tensor:
        own = mixtures._replace(
            location=mixtures.location[..., part], scale=mixtures.scale[..., part]
        )
        y, log_step = _outcomes(own, _OUTCOMES)
        z = (y[:, None, None] - own.location) / own.scale
        if own.freedom == math.inf:
            log_density = z.square() * -0.5
        else:
            log_density = (z.square() / own.freedom).log1p() * (-(own.freedom + 1) / 2)
        log_density = log_density + (own.log_weight - own.scale.log())
        by_rival = log_density.logsumexp(2) if log_density.shape[2] > 1 else log_density[:, :, 0]
        by_rival = (by_rival + log_step.unsqueeze(1)).log_softmax(0)
        joint = by_rival.exp() * probability
        overall = joint.sum(1, keepdim=True).clamp_min(1e-300).log()
        return (joint * (by_rival - overall)).sum((0, 1))

    doubles = 4 * _OUTCOMES * mixtures.location[..., :1].numel()
    return in_chunks(work, mixtures.location.shape[-1], doubles, probability.device, dim=-1)


def _outcomes(mixtures: Mixtures, count: int) -> tuple[Tensor, Tensor]:
    """Values of the observation and the logarithms of their spacings, (Q, B, P) each."""
    summary = mixtures.collapsed()
    width, narrowest = summary.scale[:, 0].min(0)
    centre = summary.location[:, 0].gather(0, narrowest.unsqueeze(0))[0]
    reach = ((summary.location - centre).abs() + tail(mixtures.freedom) * summary.scale).amax(
        (0, 1)
    )
    steps = torch.linspace(-1, 1, count, dtype=centre.dtype, device=centre.device)
    t = steps[:, None, None] * (reach / width).asinh()
    return centre + width * t.sinh(), t.cosh().log()


def tail(freedom: float) -> float:
    """How many scales from its centre a component has all but died away."""
    return 6 + 300 / freedom**2 + 20 / freedom


def forecast_information(forecaster: Forecaster, sites: Sites) -> Tensor:
    """At sites (B, P), over the forecaster's situations; −inf where a rival knows the site."""
    probability, share = forecaster.probability.flatten(1).unsqueeze(-1), forecaster.share

    def work(some: Sites) -> tuple[Tensor]:
        mixtures, usable = forecaster.mixtures(some)
        scores = information(mixtures, probability).unflatten(0, (-1, share.shape[-1]))
        return (torch.where(usable, (share.unsqueeze(-1) * scores).sum(1), -torch.inf),)

    return forecaster.by_sites(work, sites)[0]


def rough_information(forecaster: Forecaster, sites: Sites) -> Tensor:
    """The same to second order in the rivals' differences: for a shortlist.

    That is half the variance, over the rivals, of their centres and scales in Fisher's metric.
    """
    mean, variance, _, usable = forecaster.moments(sites)
    freedom, probability = forecaster.freedom, forecaster.probability.unsqueeze(-1)
    for_centre = (1 + 1 / freedom) / (1 + 3 / freedom) * variance_per_scale(freedom)
    for_log_variance = 0.5 / (1 + 3 / freedom)

    def average(values: Tensor) -> Tensor:
        return (probability * values).sum(0)

    def spread(values: Tensor) -> Tensor:
        return average((values - average(values)).square())

    scores = for_centre * spread(mean) / average(variance) + for_log_variance * spread(
        variance.log()
    )
    return torch.where(usable, (forecaster.share.unsqueeze(-1) * scores).sum(1) / 2, -torch.inf)


def mutual_information(at: Predictions) -> Tensor:
    """For rivals with fixed parameters, each of which predicts one normal."""
    location, scale = at.mean.unsqueeze(1), at.variance.clamp_min(1e-200).sqrt().unsqueeze(1)
    log_weight = torch.zeros_like(location[..., :1])
    return information(Mixtures(location, scale, log_weight, math.inf), at.posterior)


MUTUAL_INFORMATION = Incremental(mutual_information)
