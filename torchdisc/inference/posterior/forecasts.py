"""What the rivals expect of the next observation, with their parameters integrated out."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdisc._memory import in_chunks, stretch
from torchdisc._progress import step
from torchdisc.gaussian.factor import factorise
from torchdisc.inference.integral.evidence import has_unknowns
from torchdisc.inference.posterior.conditioned import Conditioned, Forecast
from torchdisc.inference.posterior.sites import Evaluated, Sites, joined
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.posterior.thinning import Subset, thinned
from torchdisc.inference.verdict import posterior

FEW_VALUES = 16
"""Of each rival, for the predictions of a sequential run."""

_MANY_SITES = 10_000
_LOWEST = -1e300  # Stands for the logarithm of 0, and leaves no NaN in a gradient.


class Mixtures(NamedTuple):
    """Of the next observation at P sites, in B situations, under M rivals of K components each."""

    location: Tensor
    """(M, K, B, P)."""
    scale: Tensor
    """(M, K, B, P)."""
    log_weight: Tensor
    """(M, K, B, 1), normalised within each rival."""
    freedom: float
    """The components are Student's t with these degrees of freedom; normal if infinite."""

    def collapsed(self) -> "Mixtures":
        """One component for each rival, with the mixture's centre and spread."""
        weight = self.log_weight.exp()
        location = (weight * self.location).sum(1, keepdim=True)
        spread = self.scale.square() + (self.location - location).square()
        scale = (weight * spread).sum(1, keepdim=True).sqrt()
        return Mixtures(location, scale, torch.zeros_like(weight[:, :1]), self.freedom)


def affordable_values(n: int, sites: int) -> int:
    """How many values of each rival predict at this many sites from n: a second's work or so."""
    by_memory, by_time = 2**22 // max(n, 1) ** 2, int(2e10 / (max(sites, 1) * (n * n + 16_000)))
    return min(1024, max(FEW_VALUES, min(by_memory, by_time)))


def subsets(state: PosteriorState, *counts: int) -> list[tuple[Subset, ...]]:
    """For each of `counts`, that many values of each rival at most."""
    by_rival = [thinned(rival.values, rival.weight, counts) for rival in state.rivals]
    return list(zip(*by_rival, strict=True))


def variance_per_scale(freedom: float) -> float:
    """Of Student's t. With two degrees of freedom or fewer it has no variance, and gets that of
    three: the residual sum of squares is divided by 1."""
    return 1.0 if freedom == math.inf else freedom / max(freedom - 2, 1)


class Forecaster:
    """The rivals at some of their values, given the data of B data sets.

    With q sites `pending`, each data set stands for F situations: outcomes at those sites under
    each rival, 2q or more, which match its predictive mean and covariance. Else F is 1.
    """

    def __init__(
        self, state: PosteriorState, chosen: Sequence[Subset], pending: Sites | None = None
    ) -> None:
        self.state, self.freedom = state, state.freedom
        self.rivals = [
            rival.conditioned(own.positions, state.design, state.y)
            for rival, own in zip(state.rivals, chosen, strict=True)
        ]
        self._log_weights = [own.weight.clamp_min(1e-300).log().unsqueeze(-1) for own in chosen]
        """(B, K, F) for each rival."""
        self.probability = state.probability.unsqueeze(-1)
        """Of the rivals in each situation, (M, B, F)."""
        self.share = torch.ones_like(self.probability[0])
        """Of each situation, (B, F)."""
        if pending and pending.size:
            self._imagine(pending, chosen)

    def moments(self, sites: Sites) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Means, variances and the noise in those, (M, B, F, P); and the usable sites, (B, P).

        The noise is (M, B, F, 1) if it is the same at every site.
        """
        inflation = variance_per_scale(self.freedom)

        is_uniform = all(own.noise_function.is_uniform for own in self.state.processes)
        weights = [own.softmax(1) for own in self._log_weights]

        def work(some: Sites) -> tuple[Tensor, ...]:
            each = (
                own.mixed(some, weight, inflation)
                for own, weight in zip(self.rivals, weights, strict=True)
            )
            means, variances, noises, is_new = zip(*each, strict=True)
            noise = torch.stack(torch.broadcast_tensors(*noises))
            mean = torch.stack(means)
            usable = self._where_defined(torch.stack(is_new).all(0), means)
            return mean, torch.stack(variances), noise.expand_as(mean), usable

        mean, variance, noise, usable = self.by_sites(work, sites)
        return mean, variance, noise[..., :1] if is_uniform else noise, usable

    def mixtures(self, sites: Sites) -> tuple[Mixtures, Tensor]:
        """For the B · F situations; and the usable sites, (B, P)."""
        each = [rival.at(sites) for rival in self.rivals]
        size = max(own.location.shape[1] for own in each)

        def stacked(members: Sequence[Tensor], filling: float) -> Tensor:
            """(B, K, F, ·) each -> (M, K, B · F, ·)."""
            padded = [
                pad(own, (0, 0, 0, 0, 0, missing), value=filling)
                if (missing := size - own.shape[1])
                else own
                for own in members
            ]
            return torch.stack(padded).transpose(1, 2).flatten(2, 3)

        log_weights = [
            _normalised(log_weight, own).expand(own.location.shape[:-1]).unsqueeze(-1)
            for log_weight, own in zip(self._log_weights, each, strict=True)
        ]
        mixtures = Mixtures(
            stacked([own.location for own in each], 0.0),
            stacked([own.scale for own in each], 1.0),
            stacked(log_weights, _LOWEST),
            self.freedom,
        )
        is_new = torch.stack([forecast.is_new for forecast in each]).all(0)
        return mixtures, self._where_defined(is_new, [forecast.location[:, 0] for forecast in each])

    def jointly_at(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """Means (M, B, q) and covariances (M, B, q, q) of the observations at q sites; F is 1."""
        means, covariances = [], []
        for rival, log_weight in zip(self.rivals, self._log_weights, strict=True):
            location, covariance = rival.jointly_at(sites)
            singular = rival.factor.singular.unsqueeze(-1)
            weight = log_weight.masked_fill(singular, _LOWEST).softmax(1).unsqueeze(-1)
            means.append((weight * location).sum(1))
            gaps = location - means[-1].unsqueeze(1)
            covariance = covariance * (variance_per_scale(self.freedom) * rival.unit).unsqueeze(-1)
            covariances.append((weight * (covariance + gaps.mT @ gaps)).sum(1))
        return torch.stack(means).squeeze(2), torch.stack(covariances)

    def prior_variances(self, sites: Sites) -> Tensor:
        """The size of the variances at sites before any data, (M, B, P), to judge rounding by."""
        each = (rival.model.variance(sites) * rival.unit for rival in self.rivals)
        return torch.stack([own.detach().nanmean(1) for own in each])

    def by_sites(
        self, work: Callable[[Sites], tuple[Tensor, ...]], sites: Sites
    ) -> tuple[Tensor, ...]:
        """Run `work` on the sites in chunks, and join its results along their last axes."""
        count = max(len(self.share), len(sites.points))
        doubles = count * sum(rival.doubles_per_site(sites) for rival in self.rivals)

        def reported(part: slice) -> tuple[Tensor, ...]:
            if (
                sites.size >= _MANY_SITES
                and 100 * part.stop // sites.size > 100 * part.start // sites.size
            ):
                step(f"predicting at site {part.start + 1:,} of {sites.size:,}")
            return work(sites.columns(part))

        # Each chunk reads all the factors, so with large ones it pays to go beyond the cache.
        doubles //= stretch(min(16, 1 + self.state.design.size // 128), self.share.device)
        return in_chunks(reported, sites.size, doubles, self.share.device, dim=-1)

    def _where_defined(self, usable: Tensor, means: Sequence[Tensor]) -> Tensor:
        """Leave out of (B, P) the sites at which an equation's mean (B, F, P) is no number."""
        for process, mean in zip(self.state.processes, means, strict=True):
            usable = usable & mean[:, 0].isfinite() if process.is_equation else usable
        return usable

    def _imagine(self, pending: Sites, chosen: Sequence[Subset]) -> None:
        state, (mean, covariance) = self.state, self.jointly_at(pending)
        # Rules are far from quadratic in an outcome that moves the parameters, so there a few
        # pending sites get several distances.
        count = max(1, 4 // pending.size) if has_unknowns(state.processes) else 1
        radii, shares = _radii(count, mean)
        steps = factorise(covariance).lower.unsqueeze(-1) * (math.sqrt(pending.size) * radii)
        steps, shares = steps.flatten(-2), shares.repeat(2 * pending.size) / (2 * pending.size)
        outcomes = (mean.unsqueeze(-1) + torch.cat([steps, -steps], dim=-1)).permute(1, 2, 0, 3)
        self.share = (
            (state.probability.T.unsqueeze(-1) * shares).flatten(1).expand(len(outcomes), -1)
        )
        y = joined(state.y.unsqueeze(-1).expand(-1, -1, self.share.shape[-1]), outcomes.flatten(2))
        design, log_weights = state.design.joined(pending), []
        for k, (rival, before) in enumerate(zip(state.rivals, self.rivals, strict=True)):
            index = chosen[k].positions
            model = Evaluated(rival.at_values(index).unchecked())
            self.rivals[k] = Conditioned(rival.integrand, model, index.shape[-1], design, y)
            old, new = (own.log_likelihood.clamp_min(_LOWEST) for own in (before, self.rivals[k]))
            self._log_weights[k] = self._log_weights[k] + torch.where(old > _LOWEST, new - old, old)
            log_weights.append(rival.log_evidence.unsqueeze(-1) + self._log_weights[k].logsumexp(1))
        self.probability = posterior(state.prior, torch.stack(log_weights))
        self.freedom += pending.size


def _radii(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Distances from the centre and their shares, for a heavy-tailed outcome of variance 1."""
    steps = (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) * (2.4 / count)
    radii = steps.sinh()
    shares = steps.cosh() * (1 + radii.square() / 2) ** -2.5
    shares = shares / shares.sum()
    return radii / (shares @ radii.square()).sqrt(), shares


def _normalised(log_weight: Tensor, forecast: Forecast) -> Tensor:
    """(B, K, F), with no weight on a singular value."""
    return torch.where(forecast.singular.unsqueeze(-1), _LOWEST, log_weight).log_softmax(1)
