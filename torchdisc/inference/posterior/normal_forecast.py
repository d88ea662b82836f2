"""The forecast of an equation, for all the outputs at a site together."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.factor import SINGULAR, diagonal, log_determinant, small_root, whiten
from torchdisc.gaussian.solvers import Diagonal, normal_log_density
from torchdisc.inference.domain import MOST_UNDEFINED
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.posterior.components import Components
from torchdisc.inference.posterior.mixtures import (
    NormalMixture,
    variance_per_scale,
)
from torchdisc.inference.posterior.normal_components import NormalComponents, OneNormal
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.rival_forecasts import (
    Imagined,
    JointMoments,
    RivalForecast,
    SiteMoments,
    StudentForecast,
    matching,
    nan_unless,
)
from torchdisc.inference.posterior.sites import Evaluated, Sites
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.posterior.thinning import Subset
from torchdisc.models.equations.functions import for_whole_rows
from torchdisc.models.pairs import Pairs


class _AtSites(NamedTuple):
    """A `NormalForecast` at P sites."""

    mixture: NormalMixture
    noise: Tensor
    """The part of a component's covariance that is noise, (B, P, O, O)."""
    usable: Tensor
    """Where the rival is defined, and has something left to learn, (B, P)."""
    is_defined: Tensor
    """Where it has a forecast at all, (B, P). Elsewhere the mixture is a stand-in."""
    covariance: Tensor
    """The components' own covariances, (B, K or 1, P, O, O)."""


class _Imagined(NamedTuple):
    """F outcomes at q pending entries."""

    sites: Sites
    outcomes: Tensor
    """The imagined values, (B, q, F)."""
    expected: JointMoments
    lower: Tensor
    """The Cholesky factor of the expected covariance, (B, q, q)."""
    whitened: Tensor
    """The outcomes' whitened residuals, (B, q, F)."""


class NormalForecast(RivalForecast):
    """A forecast of all the outputs at a site together: a mixture of normals.

    It suits equations, whose posteriors are too thin to be reweighed by imagined outcomes. Given
    those, the forecast is one normal, by regression on them.
    """

    reweighs = False
    _expected: JointMoments
    """The moments at the pending sites, once their `likely_outcomes` have been asked for."""
    _within: Tensor
    """The part of their covariance that remains under one value, (B, q, q)."""

    def __init__(self, state: PosteriorState, rival: RivalPosterior, subset: Subset) -> None:
        super().__init__(state, rival, subset)
        assert isinstance(self._conditioned.model, Evaluated)
        self._model = self._conditioned.model
        self._at_whole_rows = Evaluated(for_whole_rows(self._model.process))
        """The same for the sites of a forecast, which have all their outputs."""
        self._width = max(len(self._process.outputs), 1)
        self._imagined: _Imagined | None = None
        self._kriges = rival.integrand.couples_sites or rival.has_flat_terms
        """Whether the data say anything more once the values are fixed."""
        self._unit: Tensor | None = None
        """The factor on every variance, (B or 1, K or 1, 1), if the scale is free."""
        if self._process.unknowns and self._process.unknowns.any_scale:
            self._unit = variance_per_scale(state.freedom) * self._conditioned.unit

    @staticmethod
    def values_in_a_run(n: int) -> int:
        return 64

    @staticmethod
    def doubles_per_value(integrand: Integrand, n: int) -> int:
        return 3 * n * n if integrand.couples_sites else 0

    def doubles_per_site(self, sites: Sites) -> int:
        per_value = 8 + 3 * self._state.design.size * self._kriges
        situations = self._imagined.outcomes.shape[-1] if self._imagined else 1
        values = self._subset.weight.shape[-1]
        return self._width * (values * per_value + 8 * self._width * situations)

    def moments(self, sites: Sites, stand_ins: bool) -> SiteMoments:
        at = self._at(sites, self._width)
        mean, covariance = self._mean_and_covariance(at.mixture, sites)
        covariance, noise = (
            matrices.unsqueeze(1).expand(*mean.shape, -1) for matrices in (covariance, at.noise)
        )
        if not self._process.outputs:
            mean, covariance, noise = mean[..., 0], covariance[..., 0, 0], noise[..., 0, 0]
        if not stand_ins:
            mean, covariance = nan_unless(at.is_defined.unsqueeze(1), mean, covariance)
        return SiteMoments(mean, covariance, noise, at.usable)

    def mixture(self, sites: Sites) -> tuple[NormalMixture, Tensor]:
        at = self._at(sites, self._width)
        if not self._imagined:
            return at.mixture, at.usable
        mean, covariance = self._mean_and_covariance(at.mixture, sites)
        location = mean.flatten(0, 1).unsqueeze(-2)
        within = covariance.repeat_interleave(mean.shape[1], 0)
        return NormalMixture(location, torch.ones_like(location[..., 0]), within), at.usable

    def members(self, sites: Sites) -> tuple[Tensor, Tensor]:
        if self._imagined:
            return self._under_each_value.members(sites)
        location, covariance, _ = self._components(sites, 1)
        mean = location[..., 0]
        return mean.transpose(0, 1), covariance[..., 0, 0].expand_as(mean).transpose(0, 1)

    def components(self, sites: Sites) -> tuple[Components, Tensor]:
        at = self._at(sites, self._width)
        if self._imagined:
            overall = self._mean_and_covariance(at.mixture, sites)[1]
            return OneNormal(overall, self._within_given_pending(at.mixture, sites)), at.usable
        usable = at.usable[..., None, None, None]
        own = at.covariance.transpose(1, 2)
        own = torch.where(
            usable & (diagonal(own) > 0).all(-1)[..., None, None],
            own,
            at.mixture.within.unsqueeze(2),
        )
        return NormalComponents(
            at.mixture, own, self._rival.integrand.store(usable.device)
        ), at.usable

    def jointly_at(self, sites: Sites) -> JointMoments:
        return _joint_moments(self._at(sites, sites.size))

    def likely_outcomes(self, pending: Sites) -> Imagined:
        at = self._at(pending, pending.size)
        self._expected, self._within = _joint_moments(at), at.mixture.within[:, 0]
        return matching(self._expected, 1)

    def imagine(self, pending: Sites, outcomes: Tensor) -> Tensor:
        expected = self._expected
        lower = small_root(expected.covariance)
        whitened = whiten(lower, outcomes - expected.mean.unsqueeze(-1))
        self._imagined = _Imagined(pending, outcomes, expected, lower, whitened)
        log_det = log_determinant(lower).unsqueeze(-1)
        return normal_log_density(log_det, whitened.square().sum(-2), pending.size)

    @cached_property
    def _under_each_value(self) -> StudentForecast:
        """The forecast that takes the imagined outcomes in under each value, for a committee."""
        assert self._imagined
        forecast = StudentForecast(self._state, self._rival, self._subset)
        forecast.imagine(self._imagined.sites, self._imagined.outcomes)
        return forecast

    def _mean_and_covariance(self, mixture: NormalMixture, sites: Sites) -> tuple[Tensor, Tensor]:
        """Return the means (B, F, P, O) and covariances (B, P, O, O), given what is imagined."""
        if not (imagined := self._imagined):
            return mixture.mean.unsqueeze(1), mixture.covariance
        weighted_gaps = mixture.weight.unsqueeze(-1) * mixture.gaps
        cross = imagined.expected.gaps.mT.unsqueeze(1) @ weighted_gaps
        if self._kriges:
            cross = cross + self._cross_covariance(imagined.sites, sites)
        loadings = whiten(imagined.lower.unsqueeze(1), cross)
        mean = mixture.mean.unsqueeze(-2) + imagined.whitened.mT.unsqueeze(1) @ loadings
        return mean.transpose(1, 2), mixture.covariance - loadings.mT @ loadings

    def _within_given_pending(self, mixture: NormalMixture, sites: Sites) -> Tensor:
        """Return the covariances (B, P, O, O) under one value, once the pending sites are seen."""
        assert self._imagined
        if not self._kriges:
            return mixture.within
        cross = self._cross_covariance(self._imagined.sites, sites)
        loadings = whiten(small_root(self._within).unsqueeze(1), cross)
        return mixture.within - loadings.mT @ loadings

    def _components(self, sites: Sites, width: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return the normals under each value, for each group of `width` entries together.

        Those are their means (B, K, P, width), their covariances (B, K or 1, P, width, width), and
        the part of the covariances that is noise.
        """
        process, points = self._model.process, sites.points.unsqueeze(1)
        variances = _grouped(process.noise(points), width)
        noise = variances.diag_embed()
        covariance = noise
        if not Diagonal.suits(process, points):
            # With the groups as a leading axis, the parameter values broadcast as elsewhere.
            groups = points.unflatten(-2, (-1, width)).movedim(-3, 0)
            covariance = process.covariance(Pairs.within(groups)).movedim(0, -3) + noise
        correlation = getattr(process, "correlation", None)
        if correlation is not None and width == len(correlation):
            products = variances.unsqueeze(-1) * variances.unsqueeze(-2)
            noise = correlation.to(noise) * products.sqrt()
        if self._kriges:
            location, whitened, from_trend = self._conditioned.krige(sites)
            location = location[:, :, 0]
            taken = _grouped(whitened, width).movedim(-3, -2)
            added = _grouped(from_trend, width).movedim(-3, -2)
            covariance = covariance - taken.mT @ taken + added.mT @ added
        else:
            location = self._at_whole_rows.mean(sites)
        rows, values = self._subset.weight.shape
        location = _grouped(location.expand(max(len(location), rows), values, -1), width)
        return location, self._scaled(covariance), self._scaled(noise)

    def _scaled(self, variances: Tensor) -> Tensor:
        """Return variances (B or 1, K or 1, ...) times the estimate of any free scale."""
        if self._unit is None:
            return variances
        return variances * self._unit[(..., *[None] * (variances.ndim - 3))]

    def _at(self, sites: Sites, width: int) -> _AtSites:
        """Mix the components, at each site over the values under which the rival is defined."""
        location, covariance, noise = self._components(sites, width)
        # The largest is NaN if any is. That takes fewer passes than `isfinite`.
        is_finite = location.abs().amax(-1) < torch.inf
        weight = self._subset.weight.unsqueeze(-1)
        if self._kriges:
            weight = weight * ~self._conditioned.singular.unsqueeze(-1)
        whole, weight = weight.sum(1), weight * is_finite
        total = weight.sum(1, keepdim=True)
        is_defined, has_weight = whole - total[:, 0] <= MOST_UNDEFINED, total > 0
        weight = torch.where(has_weight, weight / total.clamp_min(1e-300), 1 / weight.shape[1])
        within, noise = _averaged(covariance, weight), _averaged(noise, weight)
        usable = has_weight[:, 0] & is_defined
        if self._kriges:
            before = _grouped(self._scaled(self._model.variance(sites)), width).nanmean(1)
            usable = usable & (diagonal(within) > SINGULAR * before).all(-1)
        stand_in = torch.eye(width, dtype=within.dtype, device=within.device)
        within = torch.where(usable[..., None, None], within, stand_in)
        location = torch.where(is_finite.unsqueeze(-1), location, 0.0).transpose(1, 2)
        mixture = NormalMixture(location, weight.mT, within)
        return _AtSites(mixture, noise.expand_as(within), usable, is_defined, covariance)

    def _cross_covariance(self, pending: Sites, sites: Sites) -> Tensor:
        """Return the entries' covariance under one value, averaged over values, (B, P, q, O)."""
        _, first, first_trend = self._conditioned.krige(pending)
        _, second, second_trend = self._conditioned.krige(sites)
        covariance = self._model.covariance(pending, sites) - first.mT @ second
        covariance = self._scaled(covariance + first_trend.mT @ second_trend)
        mean = (self._subset.weight[..., None, None] * covariance.nan_to_num(0.0)).sum(1)
        return _grouped(mean, self._width).transpose(1, 2)


def _grouped(values: Tensor, width: int) -> Tensor:
    """Split the last axis into groups of `width`."""
    return values.unflatten(-1, (values.shape[-1] // width, width))


def _averaged(matrices: Tensor, weight: Tensor) -> Tensor:
    """Average matrices (B, K or 1, P, O, O) over the values, with weights (B, K, P)."""
    if matrices.shape[1] == 1:
        return matrices[:, 0]
    return (weight[..., None, None] * matrices.nan_to_num(0.0)).sum(1)


def _joint_moments(at: _AtSites) -> JointMoments:
    """Return the moments of one group of entries."""
    parts = at.mixture.mean, at.mixture.covariance, at.mixture.gaps, at.usable
    return JointMoments(*(part[:, 0] for part in parts))
