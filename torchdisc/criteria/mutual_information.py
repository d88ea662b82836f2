"""The mutual information between the next observation and the model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._checks import without_gradients
from torchdisc._memory import join_columns
from torchdisc.criteria.base import Incremental, Predictions
from torchdisc.gaussian.factor import factorise
from torchdisc.inference.credible import affordable_nodes
from torchdisc.inference.integral.evidence import evidence, integrands_for
from torchdisc.inference.integral.integrand import Evidence, Integrand
from torchdisc.inference.predictive import Conditioned, Mixtures, mixtures_at
from torchdisc.inference.sobol import sobol
from torchdisc.inference.verdict import posterior
from torchdisc.models.process import GaussianProcess

OUTCOMES, ROUGH_OUTCOMES = 41, 13
_MOST_NODES = 256
_FANTASIES = 8  # For each rival.


def information(mixtures: Mixtures, probability: Tensor, rough: bool = False) -> Tensor:
    """In nats, (B, P), given the rivals' probabilities (M, B, 1).

    Outcomes are spread from the narrowest rival's centre, ever wider towards the tails. Each
    rival's density is normalised over them, so the result is a true mutual information. `rough`
    takes each mixture for one component, which is good enough to draw up a shortlist.
    """
    outcomes = ROUGH_OUTCOMES if rough else OUTCOMES
    operations = compiled.ENTRY * outcomes * mixtures.location.numel()
    if kernels := compiled.kernels(operations, *mixtures[:3], probability):
        return kernels.information(*mixtures, tail(mixtures.freedom), probability, outcomes, rough)
    mixtures = mixtures.collapsed() if rough else mixtures

    def work(part: slice) -> Tensor:
        own = mixtures._replace(
            location=mixtures.location[..., part], scale=mixtures.scale[..., part]
        )
        y, log_step = _outcomes(own, outcomes)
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

    doubles = 4 * outcomes * mixtures.location[..., :1].numel()
    return join_columns(work, mixtures.location.shape[-1], doubles, probability.device)


@torch.no_grad()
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


def mutual_information(at: Predictions) -> Tensor:
    """For rivals with fixed parameters, each of which predicts one normal."""
    location, scale = at.mean.unsqueeze(1), at.variance.clamp_min(1e-200).sqrt().unsqueeze(1)
    log_weight = torch.zeros_like(location[..., :1])
    return information(Mixtures(location, scale, log_weight, math.inf), at.posterior)


MUTUAL_INFORMATION = Incremental(mutual_information)


class PosteriorInformation:
    """The same for rivals with unknown parameters, at B designs (B, n, d) with y (B, n).

    `nodes` holds points (B or 1, K, p) of each rival's posterior, and `log_weight` (M, B or 1)
    their evidence. Sites `pending` (B, q, d) are averaged over what they may show.
    """

    def __init__(
        self,
        integrands: Sequence[Integrand],
        nodes: Sequence[Tensor],
        prior: Tensor,
        log_weight: Tensor,
        points: Tensor,
        y: Tensor,
        pending: Tensor | None = None,
    ) -> None:
        def given(sites: Tensor, values: Tensor) -> list[Conditioned]:
            pairs = zip(integrands, nodes, strict=True)
            return [Conditioned(*pair, sites, values) for pair in pairs]

        self._is_scaled = integrands[0].unknowns.any_scale
        self._rivals = given(points, y.unsqueeze(-1))
        self._log_weight = y.new_zeros(len(nodes), nodes[0].shape[1], len(points), 1)
        log_weight = log_weight.expand(-1, len(points)).unsqueeze(-1)
        self._share = torch.ones_like(log_weight[0])
        """Of each imagined outcome, (B, F)."""
        if pending is not None and pending.shape[-2]:
            imagined = torch.cat([self._imagine(rival, pending) for rival in self._rivals], dim=-1)
            self._share = (
                posterior(prior, log_weight[..., 0]).T.repeat_interleave(_FANTASIES, -1)
                / _FANTASIES
            )
            values = torch.cat([y.unsqueeze(-1).expand(-1, -1, imagined.shape[-1]), imagined], -2)
            before, self._rivals = self._rivals, given(torch.cat([points, pending], -2), values)
            gains = zip(self._rivals, before, strict=True)
            self._log_weight = torch.stack(
                [
                    (new.log_likelihood - old.log_likelihood).masked_fill(
                        old.singular[..., None], -1e300
                    )
                    for new, old in gains
                ]
            )
            log_weight = log_weight + self._log_weight.logsumexp(1)
        self._probability = posterior(prior, log_weight).flatten(1).unsqueeze(-1)

    def __call__(self, sites: Tensor, *, rough: bool = False) -> Tensor:
        """At sites (B, P, d), as (B, P); −inf where a rival already knows the site."""
        doubles = len(sites) * sum(own.doubles_per_site(sites) for own in self._rivals)
        return join_columns(
            lambda part: self._at(sites[:, part], rough), sites.shape[1], doubles, sites.device
        )

    def _at(self, sites: Tensor, rough: bool) -> Tensor:
        mixtures, is_new = mixtures_at(self._rivals, self._log_weight, sites, self._is_scaled)
        scores = information(mixtures, self._probability, rough)
        scores = (scores.unflatten(0, self._share.shape) * self._share.unsqueeze(-1)).sum(1)
        return torch.where(is_new, scores, -torch.inf)

    def _imagine(self, rival: Conditioned, pending: Tensor) -> Tensor:
        """Outcomes (B, q, F) at the pending sites, in opposite pairs from the first few nodes."""
        location, covariance = (own[: _FANTASIES // 2] for own in rival.jointly_at(pending))
        count, sites = len(location), pending.shape[-2]
        size, sign = sobol(count, 2 * sites, pending.device).split(sites, dim=-1)
        # One from each stratum of |z|, rescaled to the right spread.
        normals = torch.special.ndtri(0.5 + ((size * count).floor() + 0.5) / (2 * count))
        normals = (normals / normals.square().mean(0).sqrt()).copysign(sign - 0.5)
        step = (factorise(covariance).lower @ normals[:, None, :, None])[..., 0]
        step = step * rival.unit[: len(location)].sqrt()
        return torch.cat([location[:, :, 0] + step, location[:, :, 0] - step]).permute(1, 2, 0)


class NextSiteInformation(NamedTuple):
    """`PosteriorInformation` for one real data set, y (n,) at x (n, d)."""

    integrands: Sequence[Integrand]
    evidences: Sequence[Evidence]
    prior: Tensor
    x: Tensor
    y: Tensor

    @classmethod
    @without_gradients
    def given(
        cls, rivals: Sequence[GaussianProcess], prior: Tensor, x: Tensor, y: Tensor
    ) -> "NextSiteInformation":
        integrands = integrands_for(rivals, x)
        found = [
            evidence(own, x[None], y[None, None], nodes=_MOST_NODES, fine=True)
            for own in integrands
        ]
        return cls(integrands, found, prior, x, y)

    def beside(self, pending: Tensor, count: int) -> PosteriorInformation:
        """With sites (B, q, d) pending, from this many nodes of each posterior."""
        return PosteriorInformation(
            self.integrands,
            [own.nodes[:, :count] for own in self.evidences],
            self.prior,
            torch.stack([own.log for own in self.evidences]),
            self.x.expand(len(pending), -1, -1),
            self.y.expand(len(pending), -1),
            pending,
        )

    def among(self, candidates: Tensor, pending: Tensor | None = None) -> Tensor:
        """At candidates (N, d), with sites (q, d) pending, as (N,)."""
        pending = self.x[:0] if pending is None else pending
        n, outcomes = len(self.y) + len(pending), 2 * _FANTASIES if len(pending) else 1
        work = n**3 + len(candidates) * (n**2 + 400 * OUTCOMES * outcomes)
        scorer = self.beside(pending[None], affordable_nodes(work, 16, _MOST_NODES))
        return scorer(candidates[None])[0]
