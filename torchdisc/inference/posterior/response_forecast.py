"""The forecasts of responses, and of any normal rivals beside them."""

from functools import cached_property

import torch
from torch import Tensor

from torchdisc.gaussian.solvers import solver_for
from torchdisc.inference.domain import MOST_UNDEFINED
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.integral.resampling import pick
from torchdisc.inference.posterior.components import OneOutput
from torchdisc.inference.posterior.mixtures import LOG_ZERO
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.rival_forecasts import (
    Imagined,
    JointMoments,
    RivalForecast,
    SiteMoments,
    StudentForecast,
    nan_unless,
)
from torchdisc.inference.posterior.sites import Sites
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.posterior.thinning import Subset
from torchdisc.inference.sobol import sobol
from torchdisc.models.distributions.base import Outcomes
from torchdisc.models.process import GaussianProcess

_IMAGINED = 32  # Outcomes under each rival.


class ResponseForecast(RivalForecast):
    """A mixture of the response's own distributions. Given a value, the data say no more."""

    reweighs = True
    most_reweighed = 256

    def __init__(self, state: PosteriorState, rival: RivalPosterior, subset: Subset) -> None:
        super().__init__(state, rival, subset)
        self._weight = subset.weight[:, None, :, None]
        """The values' weights in each situation, (B, F, K, 1)."""

    @classmethod
    def of(cls, state: PosteriorState, rival: RivalPosterior, subset: Subset) -> RivalForecast:
        return (cls if rival.integrand.process.response else _Beside)(state, rival, subset)

    @staticmethod
    def values_in_a_run(n: int) -> int:
        return 128

    @staticmethod
    def doubles_per_value(integrand: Integrand, n: int) -> int:
        return 3 * n * n if integrand.couples_sites else 0

    def doubles_per_site(self, sites: Sites) -> int:
        return 6 * self._weight.shape[2] + 4 * self._weight.shape[1]

    def moments(self, sites: Sites, stand_ins: bool) -> SiteMoments:
        mixture, usable = self.components(sites)
        means = mixture.outcomes.mean
        mean, noise = mixture.mixed(means), mixture.mixed(mixture.outcomes.variance)
        variance = noise + mixture.mixed((means - mean).square())
        shape = *self._weight.shape[:2], sites.size
        mean, variance, noise = (
            part[:, :, 0].expand(-1, *shape[1:]) for part in (mean, variance, noise)
        )
        variance = (variance + self._rival.variance_of_fit(sites.points)).clamp_min(1e-100)
        if not stand_ins:
            mean, variance = nan_unless(usable.unsqueeze(1), mean, variance)
        return SiteMoments(mean, variance, noise, usable)

    def components(self, sites: Sites) -> tuple[OneOutput, Tensor]:
        """Mix, at each site, the values under which the rival is defined. It waits once."""
        outcomes, weight = self._outcomes(self._at_values, sites), self._weight
        usable = sites.points.new_ones(max(len(weight), len(sites.points)), sites.size).bool()
        if not (outcomes.mean.sum() + outcomes.variance.sum()).isfinite():
            weight = weight * (outcomes.mean + outcomes.variance).isfinite().expand(outcomes.shape)
            left = weight.sum(2, keepdim=True)
            weight, usable = weight / left.clamp_min(1e-300), left[:, 0, 0] >= 1 - MOST_UNDEFINED
        return OneOutput(outcomes, weight), usable

    mixture = components

    def members(self, sites: Sites) -> tuple[Tensor, Tensor]:
        outcomes = self._outcomes(self._at_values, sites)
        shape = torch.broadcast_shapes(outcomes.shape, self._weight.shape)
        mean, variance = (
            part.expand(shape).flatten(0, 1).transpose(0, 1)
            for part in (outcomes.mean, outcomes.variance)
        )
        return mean, variance

    def jointly_at(self, sites: Sites) -> JointMoments:
        mixture, usable = self.components(sites)
        means, noise = mixture.outcomes.mean, mixture.mixed(mixture.outcomes.variance)
        mean = mixture.mixed(means)
        gaps = (mixture.weight.sqrt() * (means - mean).nan_to_num(0.0, 0.0, 0.0))[:, 0]
        covariance = gaps.mT @ gaps + noise[:, 0, 0].expand_as(gaps[:, 0]).diag_embed()
        return JointMoments(mean[:, 0, 0].expand_as(usable), covariance, gaps, usable.all(-1))

    def likely_outcomes(self, pending: Sites) -> Imagined:
        uniform = sobol(_IMAGINED, 1 + pending.size, self._weight.device)
        weight, positions = self._subset.weight.detach(), self._subset.positions
        index = positions.gather(-1, pick(weight, uniform[:, 0].expand(len(weight), -1)))
        outcomes = self._outcomes(self._rival.at_values(index), pending)
        drawn = outcomes.from_normals(torch.special.ndtri(uniform[:, 1:]))[:, 0].mT
        shares = drawn.isfinite().all(1).to(drawn.dtype)
        return Imagined(drawn.nan_to_num(0.0), shares / shares.sum(-1, keepdim=True))

    def imagine(self, pending: Sites, outcomes: Tensor) -> Tensor:
        solver = solver_for(self._at_values, pending.points.unsqueeze(1))
        gain = solver.log_likelihood(outcomes.unsqueeze(1), keeps_impossible=True)
        log_weight = self._subset.weight.clamp_min(1e-300).log().unsqueeze(-1)
        log_weight = log_weight + gain.nan_to_num(LOG_ZERO)
        self._weight = log_weight.softmax(1).mT.unsqueeze(-1)
        return log_weight.logsumexp(1)

    @cached_property
    def _at_values(self) -> GaussianProcess:
        """The rival at values (B or 1, K or 1, ·)."""
        return self._rival.at_values(self._subset.positions)

    @staticmethod
    def _outcomes(process: GaussianProcess, sites: Sites) -> Outcomes:
        """Return the distributions (B or 1, 1, K or 1, P)."""
        values = process.values.items()
        batched = {k: v.unsqueeze(1) for k, v in values if isinstance(v, Tensor) and v.ndim == 3}
        return process.with_values(batched).outcomes(sites.points[:, None, None])


class _Beside(StudentForecast):
    """A normal rival, in the form that its rivals with responses need."""

    def mixture(self, sites: Sites) -> tuple[OneOutput, Tensor]:  # type: ignore[override]
        return self.components(sites)
