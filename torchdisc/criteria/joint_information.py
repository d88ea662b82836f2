"""The mutual information between the model and all the outputs of the next observation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.factor import factorise, identity, log_determinant, whiten
from torchdisc.inference.integral.resampling import pick
from torchdisc.inference.posterior.joint import JointForecaster, JointMixture
from torchdisc.inference.posterior.sites import Sites
from torchdisc.inference.sobol import sobol


def joint_information(mixtures: Sequence[JointMixture], probability: Tensor, count: int) -> Tensor:
    """In nats, (B, P), given the rivals' probabilities (M, B).

    It is the mean divergence of the later probabilities from the present ones, over `count` fixed
    Sobol outcomes under each rival.
    """
    width = mixtures[0].location.shape[-1]
    uniform = sobol(count, 1 + width, probability.device)
    normals, roots = (
        torch.special.ndtri(uniform[:, 1:]),
        [factorise(own.within).lower for own in mixtures],
    )
    outcomes = []
    for own, root in zip(mixtures, roots, strict=True):
        index = pick(own.weight, uniform[:, 0].expand(*own.weight.shape[:-1], -1))
        outcomes.append(own.location.take_along_dim(index.unsqueeze(-1), -2) + normals @ root.mT)
    y, log_densities = torch.cat(outcomes, dim=-2), []
    for own, root in zip(mixtures, roots, strict=True):
        centre, inverse = own.mean.unsqueeze(-2), whiten(root, identity(root)).mT
        z, locations = (y - centre) @ inverse, (own.location - centre) @ inverse
        level = own.weight.clamp_min(1e-300).log() - locations.square().sum(-1) / 2
        exponents = (z @ locations.mT + level.unsqueeze(-2)).logsumexp(-1)
        log_densities.append(
            exponents - (z.square().sum(-1) + log_determinant(root)[..., None]) / 2
        )
    log_prior = probability.clamp_min(1e-300).log()[..., None, None]
    later = (log_prior + torch.stack(log_densities)).log_softmax(0)
    gains = (later.exp() * (later - log_prior)).sum(0).unflatten(-1, (-1, count)).mean(-1)
    return (gains * probability.T.unsqueeze(1)).sum(-1)


def forecast_joint_information(
    forecaster: JointForecaster, sites: Sites, count: int, as_normals: bool = False
) -> Tensor:
    """At sites (B, P), over the forecaster's situations; −inf where a site cannot be used."""
    width, share = forecaster.width, forecaster.share
    rivals, rows = len(forecaster.probability), max(len(share), len(sites.points))
    probability = forecaster.probability.expand(-1, rows, -1).flatten(1)

    def work(part: slice) -> Tensor:
        found = forecaster.mixtures(sites.columns(slice(part.start * width, part.stop * width)))
        mixtures = [own.collapsed() if as_normals else own.smoothed() for own in found]
        scores = joint_information(mixtures, probability, count)
        usable = torch.stack([own.usable for own in found]).all(0)[:: share.shape[-1]]
        mean = (share.unsqueeze(-1) * scores.unflatten(0, (rows, -1))).sum(1)
        return torch.where(usable, mean, -torch.inf)

    components = 1 if as_normals or share.shape[-1] > 1 else forecaster.most_values
    doubles = rivals * count * share.shape[-1] * (3 * components + 4 * rivals + 2 * width)
    doubles = rows * (doubles + forecaster.doubles_per_site())
    return in_chunks(work, sites.size // width, doubles, share.device, dim=-1)
