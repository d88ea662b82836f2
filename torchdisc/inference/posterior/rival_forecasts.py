"""What one rival's parameter values say about further observations."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import stretch
from torchdisc.gaussian.factor import small_root
from torchdisc.inference.domain import has_domain
from torchdisc.inference.integral.evidence import has_unknowns
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.posterior.components import Components, OneOutput
from torchdisc.inference.posterior.mixtures import (
    LOG_ZERO,
    StudentMixture,
    variance_per_scale,
)
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.sites import Sites, joined
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.posterior.thinning import MOST_PIVOTS, Subset
from torchdisc.models.distributions.families import Normal, Student


class SiteMoments(NamedTuple):
    """The moments of the next observation at P sites, in F situations for each of B data sets."""

    mean: Tensor
    """The mean, (..., B, F, P); or (..., B, F, P, O) with several outputs."""
    variance: Tensor
    """The variance with the noise, (..., B, F, P); or the covariance, (..., B, F, P, O, O)."""
    noise: Tensor
    """The part of that which is noise. It may have 1 for P if it is the same at every site."""
    usable: Tensor
    """Where there is a forecast, and something left to learn, (B, P)."""


class JointMoments(NamedTuple):
    """The moments of q observations together."""

    mean: Tensor
    """The mean, (B, q)."""
    covariance: Tensor
    """The covariance with the noise, (B, q, q)."""
    gaps: Tensor
    """The mean under each parameter value, less the overall one, (B, K, q)."""
    usable: Tensor
    """False where the moments mean nothing, as where the rival is undefined at a site, (B,)."""


class Imagined(NamedTuple):
    """F sets of outcomes at q pending entries, which stand for all that a rival expects there."""

    outcomes: Tensor
    """The values, (B, q, F)."""
    shares: Tensor
    """Their probabilities, (B or 1, F)."""


class RivalForecast(ABC):
    """One rival at K weighted parameter values, given each of B data sets.

    Each data set is F = 1 situation, until `imagine` gives it more. P sites with O outputs are
    P · O entries of `Sites`.
    """

    reweighs: ClassVar[bool]
    """Whether imagined outcomes reweigh the values. If not, the forecast is linear in them."""
    most_reweighed: ClassVar[int] = MOST_PIVOTS
    """The most values that are worth reweighing."""

    def __init__(self, state: PosteriorState, rival: RivalPosterior, subset: Subset) -> None:
        self._state = state
        self._rival = rival
        self._subset = subset
        self._process = rival.integrand.process
        self._conditioned = rival.conditioned(subset.positions, state.design, state.y)
        self.has_uniform_noise = False
        """Whether the noise in a forecast is the same at every site."""

    @classmethod
    def of(cls, state: PosteriorState, rival: RivalPosterior, subset: Subset) -> "RivalForecast":
        """Return the rival's forecast, among rivals that all take this form."""
        return cls(state, rival, subset)

    @staticmethod
    @abstractmethod
    def values_in_a_run(n: int) -> int:
        """Return how many values to predict from in a simulated run of n observations."""

    @staticmethod
    def doubles_per_value(integrand: Integrand, n: int) -> int:
        """Return the working memory for conditioning on n observations under one value."""
        return 3 * n * n

    @abstractmethod
    def doubles_per_site(self, sites: Sites) -> int:
        """Return the working memory for one of the sites beside one data set."""

    @abstractmethod
    def moments(self, sites: Sites, stand_ins: bool) -> SiteMoments:
        """Return the moments at each site, with the parameters integrated out.

        They are NaN where the rival is undefined, unless finite `stand_ins` are allowed.
        """

    @abstractmethod
    def mixture(self, sites: Sites) -> tuple[Any, Tensor]:
        """Return the distribution in each of the B · F situations, and the usable sites (B, P)."""

    @abstractmethod
    def members(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """Return the means and the variances under each value, (K, B · F, P · O) each."""

    @abstractmethod
    def components(self, sites: Sites) -> tuple[Components, Tensor]:
        """Return the distribution under each value, and the usable sites (B, P)."""

    @abstractmethod
    def jointly_at(self, sites: Sites) -> JointMoments:
        """Return the moments of all the entries together, before any outcome is imagined."""

    @abstractmethod
    def likely_outcomes(self, pending: Sites) -> Imagined:
        """Return what the rival expects at these sites, before any outcome is imagined."""

    @abstractmethod
    def imagine(self, pending: Sites, outcomes: Tensor) -> Tensor:
        """Take in F outcomes (B, q, F) at the sites, and return their log densities (B, F).

        They are those of all the rivals, whose `likely_outcomes` have been asked for.
        """

    def prior_variance(self, sites: Sites) -> Tensor:
        """Return the size of the variances before any data, (B, P), to judge rounding by."""
        conditioned = self._conditioned
        return (conditioned.model.variance(sites) * conditioned.unit).detach().nanmean(1)


class StudentForecast(RivalForecast):
    """A forecast of one output, by kriging under each value: a mixture of Student's t."""

    reweighs = True

    def __init__(self, state: PosteriorState, rival: RivalPosterior, subset: Subset) -> None:
        super().__init__(state, rival, subset)
        self.has_uniform_noise = self._process.noise_function.is_uniform
        self._freedom = state.freedom
        self._log_weight = subset.weight.clamp_min(1e-300).log().unsqueeze(-1)
        """The values' log weights in each situation, (B, K, F)."""

    @staticmethod
    def values_in_a_run(n: int) -> int:
        # As the data grow, each value costs more and fewer are needed.
        return min(16, max(9, 320 // max(n, 1)))

    def doubles_per_site(self, sites: Sites) -> int:
        # Each chunk reads all the factors, so with large ones it pays to go beyond the cache.
        allowance = stretch(min(16, 1 + self._state.design.size // 128), sites.points.device)
        return self._conditioned.doubles_per_site(sites) // allowance

    def moments(self, sites: Sites, stand_ins: bool) -> SiteMoments:
        mean, variance, noise, is_new = self._conditioned.mixed(
            sites, self._log_weight.softmax(1), variance_per_scale(self._freedom)
        )
        usable = self._where_defined(is_new, mean[:, 0])
        if has_domain(self._process) and not stand_ins:
            mean, variance = nan_unless(mean.isfinite(), mean, variance)
        return SiteMoments(mean, variance, noise, usable)

    def mixture(self, sites: Sites) -> tuple[StudentMixture, Tensor]:
        forecast = self._conditioned.at(sites)
        log_weight = torch.where(forecast.singular.unsqueeze(-1), LOG_ZERO, self._log_weight)
        # With known parameters, one forecast serves all the members of a committee.
        rows, _, situations, _ = forecast.location.shape
        shape = rows, log_weight.shape[1], situations, -1
        location, scale, log_weight = (
            part.expand(shape).transpose(0, 1).flatten(1, 2)
            for part in (forecast.location, forecast.scale, log_weight.log_softmax(1).unsqueeze(-1))
        )
        usable = self._where_defined(forecast.is_new, forecast.location[:, 0, 0])
        return StudentMixture(location, scale, log_weight, self._freedom), usable

    def members(self, sites: Sites) -> tuple[Tensor, Tensor]:
        mixture, _ = self.mixture(sites)
        return mixture.location, variance_per_scale(self._freedom) * mixture.scale.square()

    def components(self, sites: Sites) -> tuple[OneOutput, Tensor]:
        (location, scale, log_weight, freedom), usable = StudentForecast.mixture(self, sites)
        situations = self._log_weight.shape[-1]
        location, scale, log_weight = (
            part.unflatten(1, (-1, situations)).movedim(0, 2)
            for part in (location, scale, log_weight)
        )
        # A site at which an equation is undefined is not usable, and must not spoil a gradient.
        arguments = location.nan_to_num(0.0, 0.0, 0.0), scale
        if freedom == math.inf:
            return OneOutput(Normal(location.shape, *arguments), log_weight.exp()), usable
        student = Student(location.shape, scale.new_full((), freedom), *arguments)
        return OneOutput(student, log_weight.exp()), usable

    def likely_outcomes(self, pending: Sites) -> Imagined:
        # Rules are far from quadratic in an outcome that moves the parameters, so there a few
        # pending sites get several distances.
        distances = max(1, 4 // pending.size) if has_unknowns(self._state.processes) else 1
        return matching(self.jointly_at(pending), distances)

    def jointly_at(self, sites: Sites) -> JointMoments:
        conditioned = self._conditioned
        location, covariance = conditioned.jointly_at(sites)
        singular = conditioned.singular.unsqueeze(-1)
        weight = self._log_weight.masked_fill(singular, LOG_ZERO).softmax(1).unsqueeze(-1)
        mean = (weight * location).sum(1)
        gaps = location - mean.unsqueeze(1)
        inflation = variance_per_scale(self._freedom) * conditioned.unit
        covariance = covariance * inflation.unsqueeze(-1) + gaps.mT @ gaps
        usable = mean[:, 0].isfinite().all(-1)
        return JointMoments(mean[:, 0], (weight * covariance).sum(1), gaps[:, :, 0], usable)

    def imagine(self, pending: Sites, outcomes: Tensor) -> Tensor:
        state, rival, index = self._state, self._rival, self._subset.positions
        y = joined(state.y.unsqueeze(-1).expand(-1, -1, outcomes.shape[-1]), outcomes)
        before = self._conditioned.log_likelihood.clamp_min(LOG_ZERO)
        self._conditioned = rival.conditioned(index, state.design.joined(pending), y)
        gain = self._conditioned.log_likelihood.clamp_min(LOG_ZERO) - before
        self._log_weight = self._log_weight + torch.where(before > LOG_ZERO, gain, before)
        self._freedom += pending.size
        return self._log_weight.logsumexp(1)

    def _where_defined(self, usable: Tensor, mean: Tensor) -> Tensor:
        """Leave out of (B, P) the sites at which an equation's mean (B, P) is no number."""
        return usable & mean.isfinite() if has_domain(self._process) else usable


def matching(expected: JointMoments, distances: int) -> Imagined:
    """Return outcomes with this mean and covariance, at so many distances along each of q axes."""
    size = expected.mean.shape[-1]
    radii, shares = _radii(distances, expected.mean)
    steps = (small_root(expected.covariance).unsqueeze(-1) * (math.sqrt(size) * radii)).flatten(-2)
    outcomes = expected.mean.unsqueeze(-1) + torch.cat([steps, -steps], dim=-1)
    return Imagined(outcomes, shares.repeat(1, 2 * size) / (2 * size))


def _radii(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return distances from the centre and their shares, for a heavy tail and a variance of 1."""
    if count == 1:
        return like.new_ones(1), like.new_ones(1)
    steps = (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) * (2.4 / count)
    radii = steps.sinh()
    shares = steps.cosh() * (1 + radii.square() / 2) ** -2.5
    shares = shares / shares.sum()
    return radii / (shares @ radii.square()).sqrt(), shares


def nan_unless(is_defined: Tensor, *moments: Tensor) -> tuple[Tensor, ...]:
    """Return the moments (B, F, P, ...) with NaN where not `is_defined`, (B, F or 1, P)."""
    return tuple(
        torch.where(is_defined[(..., *[None] * (moment.ndim - 3))], moment, torch.nan)
        for moment in moments
    )
