"""Universal kriging under each of a rival's parameter values."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc.gaussian.factor import (
    SINGULAR,
    Factor,
    factorise,
    identity,
    log_determinant,
    whiten,
    whiten_wide,
)
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.posterior.sites import Evaluated, Sites
from torchdisc.inference.posterior.tables import Tabulated
from torchdisc.inference.trend import Regression, regress

_TINY = 1e-200


class Forecast(NamedTuple):
    """Of the next observation at P sites: a normal or, with a free scale, Student's t."""

    location: Tensor
    """(B, K, F, P)."""
    scale: Tensor
    """(B, K, F, P)."""
    unit: Tensor
    """The estimate of the free scale, or 1, (B, K, F)."""
    is_new: Tensor
    """Where some value leaves more to learn, (B, P)."""
    singular: Tensor
    """(B, K)."""


class Conditioned:
    """One rival at K values, given F sets of observations y (B, n, F) at each of B designs.

    `factor` gives the Cholesky factors (B, K, n, n) if they are at hand, and otherwise None.
    """

    def __init__(
        self,
        integrand: Integrand,
        model: Evaluated | Tabulated,
        count: int,
        design: Sites,
        y: Tensor,
        factor: Callable[[], Factor | None] = lambda: None,
    ) -> None:
        self._integrand, self.model, self._count = integrand, model, count
        self._design, self._y, self._stored_factor = design, y, factor
        self.freedom = design.size - integrand.removed

    @cached_property
    def factor(self) -> Factor:
        if stored := self._stored_factor():
            return stored
        assert isinstance(self.model, Evaluated)
        return factorise(self.model.within(self._design, self._count))

    @cached_property
    def whitened_basis(self) -> Tensor:
        """(B, K, n, c)."""
        return whiten(self.factor.lower, self._design.basis.unsqueeze(1))

    @cached_property
    def whitened_y(self) -> Tensor:
        """Less the mean, (B, K, n, F)."""
        centred = self._y.unsqueeze(1) - self.model.mean(self._design).unsqueeze(-1)
        return whiten(self.factor.lower, centred)

    @cached_property
    def regression(self) -> Regression:
        return regress(self.whitened_basis, self.whitened_y)

    @cached_property
    def squares(self) -> Tensor:
        """The generalised residual sum of squares, (B, K, F)."""
        return self.regression.residuals.square().sum(-2).clamp_min(_TINY)

    @property
    def log_likelihood(self) -> Tensor:
        """(B, K, F); −inf where singular."""
        log_det = (log_determinant(self.factor.lower) + self.regression.log_det).unsqueeze(-1)
        value = self._integrand.log_likelihood(log_det, self.squares.log(), self._design.size)
        return value.masked_fill(self.factor.singular.unsqueeze(-1), -torch.inf)

    @property
    def unit(self) -> Tensor:
        """The factor on every predictive variance, (B, K, F)."""
        if self._integrand.unknowns.any_scale:
            return self.squares / self.freedom
        return torch.ones_like(self.squares)

    @cached_property
    def inverse_root(self) -> Tensor:
        """R⁻¹, where (RRᵀ)⁻¹ is the flat coefficients' covariance per unit, (B, K, c, c)."""
        return whiten(self.regression.root, identity(self.regression.root))

    def at(self, sites: Sites) -> Forecast:
        if fused := self._fused(sites):
            return self._compiled_at(fused, sites)
        location, whitened, from_trend = self.krige(sites)
        prior_variance = self.model.variance(sites)
        variance = prior_variance - torch.linalg.vecdot(whitened, whitened, dim=-2)
        floor = SINGULAR * prior_variance + _TINY
        is_new = ((variance > floor) & ~self.factor.singular.unsqueeze(-1)).any(1)
        variance = variance.maximum(floor) + from_trend.square().sum(-2)
        scale = (self.unit.unsqueeze(-1) * variance.unsqueeze(-2)).sqrt()
        return Forecast(location, scale, self.unit, is_new, self.factor.singular)

    def mixed(self, sites: Sites, weight: Tensor, inflation: float) -> tuple[Tensor, ...]:
        """The mean, the variance and the noise in it, (B, F, P), of a mixture of the forecasts.

        `weight` (B, K, F) need not be normalised, and a variance is `inflation` times a squared
        scale. Also returns `Forecast.is_new`. The noise has 1 for P if it is the same everywhere.
        """
        fused = self._fused(sites)
        at = (
            self._compiled_at(fused, sites, (weight[..., 0], inflation))
            if fused
            else self.at(sites)
        )
        weight = weight.masked_fill(at.singular.unsqueeze(-1), _TINY)
        weight = (weight / weight.sum(1, keepdim=True)).unsqueeze(-1)
        noise = (
            inflation * weight * at.unit.unsqueeze(-1) * self.model.noise(sites).unsqueeze(-2)
        ).sum(1)
        if fused:
            return at.location[:, 0], at.scale[:, 0], noise, at.is_new
        mean = (weight * at.location).sum(1)
        gaps = at.location - mean.unsqueeze(1)
        spread = torch.addcmul(gaps.square(), at.scale, at.scale, value=inflation)
        return mean, (weight * spread).sum(1), noise, at.is_new

    def jointly_at(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """At q sites: locations (B, K, F, q), and the covariance per unit (B, K, q, q)."""
        assert isinstance(self.model, Evaluated)
        location, whitened, from_trend = self.krige(sites)
        before = self.model.within(sites, self._count)
        return location, before - whitened.mT @ whitened + from_trend.mT @ from_trend

    def doubles_per_site(self, sites: Sites) -> int:
        """Working memory for one of the sites beside one design."""
        is_lean = self._fused(sites) and (
            isinstance(self.model, Tabulated) or self.model.process.decay(sites.points) is not None
        )
        return self._count * (3 * self._y.shape[-1] + (0 if is_lean else 3 * self._design.size))

    def krige(self, sites: Sites) -> tuple[Tensor, Tensor, Tensor]:
        """Locations (B, K, F, P); and the vectors, (B, K, n, P) and (B, K, c, P), whose squares the
        observations take from the variance and the uncertain trend adds to it."""
        if len(self._y) == 1 < len(sites.points):  # One solve then serves all the sets of sites.
            in_a_row = Sites(sites.points.flatten(0, 1)[None], sites.basis.flatten(0, 1)[None])
            parts = (own[0].unflatten(-1, sites.points.shape[:2]) for own in self.krige(in_a_row))
            location, whitened, from_trend = (own.movedim(-2, 0) for own in parts)
            return location, whitened, from_trend
        cross, lower = self.model.covariance(self._design, sites), self.factor.lower
        if isinstance(self.model, Evaluated):
            whitened = whiten_wide(lower, cross, lambda: self._inverse_factor)
        elif self.model.table.is_noisy:
            whitened = self._inverse_factor @ cross
        else:
            whitened = whiten(lower, cross)
        basis, fit = sites.basis.unsqueeze(1).mT, self.regression
        location = self.model.mean(sites).unsqueeze(-2) + fit.residuals.mT @ whitened
        from_trend = self.inverse_root @ (basis - self.whitened_basis.mT @ whitened)
        return location + fit.weights.mT @ basis, whitened, from_trend

    @cached_property
    def _inverse_factor(self) -> Tensor:
        return whiten(self.factor.lower, identity(self.factor.lower))

    def _fused(self, sites: Sites) -> Any:
        count, n, outcomes = self._y.shape
        if outcomes > 1 or len(sites.points) > count:
            return None
        operations = self._count * count * n * (n + sites.size) * (n + compiled.ENTRY)
        return compiled.function_for(
            "kriged", operations, sites.points, self._design.points, self._y, n=n
        )

    def _compiled_at(
        self, fused: Any, sites: Sites, mixing: tuple[Tensor, float] | None = None
    ) -> Forecast:
        """The compiled function factorises for itself, which is quicker than fetching factors."""
        model, design = self.model, self._design
        covariances: tuple[Any, ...]
        if isinstance(model, Tabulated):
            table, index = model
            covariances = (
                table.entries,
                table.kernel[index],
                table.factor[index],
                table.left[design.numbers],
                table.right[design.numbers],
                table.right[sites.numbers],
            )
        else:
            covariances = model.process, design.points, sites.points
        location, scale, unit, *flags = fused(
            covariances,
            self._count,
            self._y.mT - model.mean(design),
            (design.basis, model.variance(design)),
            (sites.basis, model.variance(sites), model.mean(sites)),
            self.freedom if self._integrand.unknowns.any_scale else 0,
            SINGULAR,
            mixing,
        )
        return Forecast(location.unsqueeze(2), scale.unsqueeze(2), unit.unsqueeze(2), *flags)
