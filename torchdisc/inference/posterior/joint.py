"""What rivals that are equations expect of all the outputs at a site together."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.factor import SINGULAR, diagonal, factorise, log_determinant, whiten
from torchdisc.inference.domain import MOST_UNDEFINED
from torchdisc.inference.posterior.conditioned import Conditioned
from torchdisc.inference.posterior.forecasts import variance_per_scale
from torchdisc.inference.posterior.sites import Evaluated, Sites
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.posterior.thinning import Subset
from torchdisc.inference.verdict import posterior
from torchdisc.models.equations.outputs import ROW
from torchdisc.models.pairs import Pairs


class JointMixture(NamedTuple):
    """One rival's forecast of O outputs at P sites, in B situations: a mixture of K normals."""

    location: Tensor
    """(B, P, K, O)."""
    weight: Tensor
    """(B, P, K); 0 where the equation is undefined."""
    within: Tensor
    """The covariance of a component, on average, (B, P, O, O)."""
    noise: Tensor
    """The part of that which is noise."""
    usable: Tensor
    """Where the rival is defined, and has something left to learn, (B, P)."""
    is_defined: Tensor
    """Where it has a forecast at all, (B, P). Elsewhere the other members are stand-ins."""

    @property
    def mean(self) -> Tensor:
        """(B, P, O)."""
        return (self.weight.unsqueeze(-2) @ self.location).squeeze(-2)

    @property
    def between(self) -> Tensor:
        """The covariance of the locations, (B, P, O, O)."""
        gaps = self.location - self.mean.unsqueeze(-2)
        return (self.weight.unsqueeze(-1) * gaps).mT @ gaps

    def collapsed(self) -> "JointMixture":
        """One normal with the same mean and covariance."""
        return self._replace(
            location=self.mean.unsqueeze(-2),
            weight=torch.ones_like(self.weight[..., :1]),
            within=self.within + self.between,
        )

    def smoothed(self) -> "JointMixture":
        """Wider components, drawn in so that the moments stay (Liu and West, 2001).

        Where the noise is small beside the spread, a sample would otherwise be a row of spikes.
        They are widened only by as much as the noise falls short of that.
        """
        (count, width), between = self.location.shape[-2:], self.between
        of_noise = 1 / (diagonal(between) / diagonal(self.within)).sum(-1).clamp_min(1e-300)
        # The usual bandwidth is made for a density, and with few outputs blurs its information.
        wanted = min(count ** (-2 / (width + 4)) / 2, 1.5 * count ** (-2 / (width + 1)))
        share = (wanted - of_noise).clamp_min(0)[..., None, None]
        return self._replace(
            location=torch.lerp(self.mean.unsqueeze(-2), self.location, (1 - share).sqrt()),
            within=self.within + share * between,
        )


class JointForecaster:
    """As `Forecaster`. Given what `pending` sites may show, each forecast is one normal."""

    def __init__(
        self, state: PosteriorState, chosen: Sequence[Subset], pending: Sites | None = None
    ) -> None:
        self.state, self.width = state, max(len(state.processes[0].outputs), 1)
        self._rivals = [
            _Rival(rival.conditioned(own.positions, state.design, state.y), own.weight, state)
            for rival, own in zip(state.rivals, chosen, strict=True)
        ]
        self.probability = state.probability.unsqueeze(-1)
        """Of the rivals in each of F situations, (M, B, F)."""
        self.share = torch.ones_like(self.probability[0])
        """Of each situation, (B, F)."""
        self.most_values = max(own.weight.shape[-1] for own in chosen)
        self._pending: Sites | None = None
        if pending and pending.size:
            self._imagine(pending)

    def mixtures(self, sites: Sites) -> list[JointMixture]:
        """For each rival, in the B · F situations."""
        found = [rival.mixture(sites, self.width) for rival in self._rivals]
        if not self._pending:
            return found
        return [
            self._given_pending(mixture, rival.cross(self._pending, sites, self.width), *parts)
            for mixture, rival, parts in zip(found, self._rivals, self._parts, strict=True)
        ]

    def members(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """Means and variances under each value, (M, K, B, P · O), with nothing pending."""
        each = [rival.members(sites, 1) for rival in self._rivals]
        means = torch.stack([own[0][..., 0] for own in each])
        variances = torch.stack([own[1][..., 0, 0].expand_as(means[0]) for own in each])
        return means.transpose(1, 2), variances.transpose(1, 2)

    def doubles_per_site(self) -> int:
        """Working memory for one site of one data set."""
        n, outcomes = self.state.design.size, self.share.shape[-1]
        each = (own.weight.shape[-1] * (8 + 3 * n * own.learns) for own in self._rivals)
        return self.width * (sum(each) + 8 * self.width * len(self._rivals) * outcomes)

    def _imagine(self, pending: Sites) -> None:
        """Under each rival, outcomes that match its mean and covariance at the pending sites."""
        if self.state.processes[0].outputs:  # They are other rows than the candidates.
            points = pending.points.clone()
            points[..., ROW] += self.state.design.size + pending.size
            pending = pending._replace(points=points)
        joint = [rival.mixture(pending, pending.size) for rival in self._rivals]
        mean = torch.stack([own.mean[:, 0] for own in joint]).unsqueeze(-1)
        lower = factorise(torch.stack([(own.within + own.between)[:, 0] for own in joint])).lower
        steps = math.sqrt(pending.size) * torch.cat([lower, -lower], dim=-1)
        outcomes = (mean + steps).permute(1, 2, 0, 3).flatten(2)
        whitened = whiten(lower, outcomes - mean)
        log_density = -(whitened.square().sum(-2) + log_determinant(lower).unsqueeze(-1)) / 2
        count = steps.shape[-1]
        self.share = self.probability[..., 0].T.repeat_interleave(count, -1) / count
        self.probability = posterior(
            self.state.prior, self.state.log_weight.unsqueeze(-1) + log_density
        )
        gaps = [own.location[:, 0] - own.mean for own in joint]
        self._pending, self._parts = pending, list(zip(gaps, lower, whitened, strict=True))

    @staticmethod
    def _given_pending(
        mixture: JointMixture, cross: Tensor | None, gaps: Tensor, lower: Tensor, whitened: Tensor
    ) -> JointMixture:
        """By regression on the pending outcomes, whose locations lie `gaps` (B, K, Q) apart."""
        centred = mixture.weight.unsqueeze(-1) * (mixture.location - mixture.mean.unsqueeze(-2))
        covariance = gaps.mT.unsqueeze(1) @ centred
        loadings = whiten(lower.unsqueeze(1), covariance if cross is None else covariance + cross)
        normal, count = mixture.collapsed(), whitened.shape[-1]
        location = normal.location + whitened.mT.unsqueeze(1) @ loadings
        normal = normal._replace(within=normal.within - loadings.mT @ loadings)
        spread = JointMixture(*(own.repeat_interleave(count, 0) for own in normal))
        return spread._replace(location=location.transpose(1, 2).flatten(0, 1).unsqueeze(-2))


class _Rival:
    """At K values with weights (B, K)."""

    def __init__(self, given: Conditioned, weight: Tensor, state: PosteriorState) -> None:
        assert isinstance(given.model, Evaluated)
        self._given, self._model, self.weight = given, given.model, weight
        process = given.model.process
        self.learns = process.has_kernel or bool(state.design.basis.shape[-1])
        """Whether the data say anything once the values are fixed."""
        self._unit: Tensor | float = 1.0
        if process.unknowns and process.unknowns.any_scale:
            self._unit = (variance_per_scale(state.freedom) * given.unit)[..., None, None]

    def members(self, sites: Sites, width: int) -> tuple[Tensor, Tensor, Tensor]:
        """Of each `width` entries together: locations (B, K, P, width), and covariances and their
        part that is noise, (B, K or 1, P, width, width)."""
        process, points = self._model.process, sites.points.unsqueeze(1)
        noise = _grouped(process.noise(points), width)
        # A leading axis over the groups lets the parameter values broadcast as they do elsewhere.
        groups = points.unflatten(-2, (-1, width)).movedim(-3, 0)
        covariance = process.covariance(Pairs.within(groups)).movedim(0, -3) + noise.diag_embed()
        of_noise = noise.diag_embed()
        if (correlation := getattr(process, "correlation", None)) is not None and width == len(
            correlation
        ):
            of_noise = correlation.to(noise) * (noise.unsqueeze(-1) * noise.unsqueeze(-2)).sqrt()
        if self.learns:
            location, whitened, from_trend = self._given.krige(sites)
            taken, added = (_grouped(own, width).movedim(-3, -2) for own in (whitened, from_trend))
            location, covariance = (
                location[:, :, 0],
                covariance - taken.mT @ taken + added.mT @ added,
            )
        else:
            location = self._model.mean(sites)
        count = max(len(location), len(self.weight))
        location = _grouped(location.expand(count, self.weight.shape[-1], -1), width)
        return location, covariance * self._unit, of_noise * self._unit

    def mixture(self, sites: Sites, width: int) -> JointMixture:
        location, covariance, noise = self.members(sites, width)
        is_defined = location.isfinite().all(-1)
        counted = self.weight.unsqueeze(-1)
        if self.learns:
            counted = counted * ~self._given.factor.singular.unsqueeze(-1)
        has_forecast = (counted * ~is_defined).sum(1) <= MOST_UNDEFINED
        weight = counted * is_defined
        total = weight.sum(1, keepdim=True)
        weight = torch.where(total > 0, weight / total.clamp_min(1e-300), 1 / weight.shape[1])
        within, noise = (
            own[:, 0]
            if own.shape[1] == 1
            else (weight[..., None, None] * own.nan_to_num(0.0)).sum(1)
            for own in (covariance, noise)
        )
        usable = (total[:, 0] > 0) & has_forecast
        if self.learns:
            before = _grouped(
                (self._model.variance(sites).unsqueeze(-1) * _first(self._unit))[..., 0], width
            )
            usable = usable & (diagonal(within) > SINGULAR * before.nanmean(1)).all(-1)
        unit = torch.eye(width, dtype=within.dtype, device=within.device)
        within = torch.where(usable[..., None, None], within, unit)
        location = location.masked_fill(~is_defined.unsqueeze(-1), 0.0).transpose(1, 2)
        return JointMixture(
            location, weight.mT, within, noise.expand_as(within), usable, has_forecast
        )

    def cross(self, pending: Sites, sites: Sites, width: int) -> Tensor | None:
        """The mean covariance of pending entries with the sites' under one value, (B, P, Q, O)."""
        if not self.learns:
            return None
        (_, first, first_trend), (_, second, second_trend) = map(
            self._given.krige, (pending, sites)
        )
        covariance = self._model.covariance(pending, sites) - first.mT @ second
        covariance = (covariance + first_trend.mT @ second_trend) * _first(self._unit)
        mean = (self.weight[..., None, None] * covariance.nan_to_num(0.0)).sum(1)
        return _grouped(mean, width).transpose(1, 2)


def _grouped(values: Tensor, width: int) -> Tensor:
    return values.unflatten(-1, (values.shape[-1] // width, width))


def _first(unit: Tensor | float) -> Tensor | float:
    """A factor (B, K, 1, 1, 1) with one axis fewer."""
    return unit[..., 0] if isinstance(unit, Tensor) else unit
