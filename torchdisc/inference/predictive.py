"""What a model with unknown parameters predicts: a mixture over points of its posterior."""

from collections.abc import Sequence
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
from torchdisc.gaussian.marginals import moments, noisy_covariances
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.trend import Regression, regress, trend_columns
from torchdisc.models.pairs import Pairs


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


class Forecast(NamedTuple):
    """One rival's, at P sites."""

    location: Tensor
    """(K, B, F, P)."""
    scale: Tensor
    """(K, B, F, P)."""
    is_new: Tensor
    """Where there is more to learn, (B, P)."""
    singular: Tensor
    """(K, B)."""


class Conditioned:
    """One rival at posterior nodes (B or 1, K, p), given F sets of observations at B designs.

    The designs are (B, n, d) and the observations (B, n, F). Results have (K, B) leading.
    """

    def __init__(self, integrand: Integrand, nodes: Tensor, points: Tensor, y: Tensor) -> None:
        self._integrand, self._points, self._y, self._count = integrand, points, y, nodes.shape[1]
        zeros = {
            name: torch.zeros_like(integrand.process.parameters[name].tensor(y.device))
            for name in integrand.unknowns.flat
        }
        self.process = integrand.process.at(nodes.transpose(0, 1)).with_values(zeros)
        # Any basis of the trend gives the same predictions; this one is well conditioned.
        self._to_basis = integrand.trend(points.detach()).to_basis()
        self.freedom = points.shape[-2] - integrand.removed

    @cached_property
    def _factor(self) -> Factor:
        return factorise(noisy_covariances([self.process], self._for_each_node(self._points))[0])

    @cached_property
    def _basis(self) -> Tensor:
        """The trend's, whitened."""
        return whiten(self._factor.lower, self._basis_at(self._points))

    @cached_property
    def _fit(self) -> Regression:
        centred = self._y - self.process.mean(self._for_each_node(self._points)).unsqueeze(-1)
        return regress(self._basis, whiten(self._factor.lower, centred))

    @property
    def singular(self) -> Tensor:
        """(K, B)."""
        return self._factor.singular

    @cached_property
    def squares(self) -> Tensor:
        """S, (K, B, F)."""
        return self._fit.residuals.square().sum(-2).clamp_min(1e-200)

    @property
    def log_likelihood(self) -> Tensor:
        """(K, B, F)."""
        log_det = (log_determinant(self._factor.lower) + self._fit.log_det).unsqueeze(-1)
        value = self._integrand.log_likelihood(log_det, self.squares.log(), self._points.shape[-2])
        return value.masked_fill(self.singular.unsqueeze(-1), -1e300)

    @property
    def unit(self) -> Tensor:
        """The factor on every predictive variance, (K, B, F)."""
        if self._integrand.unknowns.any_scale:
            return self.squares / self.freedom
        return torch.ones_like(self.squares)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """The flat coefficients (K, B, c, F), and a root of their covariance per unit."""
        inverse_root = whiten(self._fit.root, identity(self._fit.root)).mT
        return self._to_basis @ self._fit.weights, self._to_basis @ inverse_root

    def at(self, sites: Tensor) -> Forecast:
        """At sites (B, P, d)."""
        if kernels := self._kernels(sites):
            data = self._points, self._y[..., 0], self._basis_at(self._points)
            freedom = self.freedom if self._integrand.unknowns.any_scale else 0
            location, scale, *flags = kernels.kriged(
                self.process, self._count, *data, sites, self._basis_at(sites), freedom, SINGULAR
            )
            return Forecast(location.unsqueeze(-2), scale.unsqueeze(-2), *flags)
        location, whitened, unexplained, prior_variance = self._krige(sites)
        variance, floor = prior_variance - whitened.square().sum(-2), SINGULAR * prior_variance
        is_new = (variance > floor).any(0)
        variance = variance.maximum(floor) + unexplained.square().sum(-2)
        scale = (self.unit.unsqueeze(-1) * variance.unsqueeze(-2)).sqrt()
        return Forecast(location, scale, is_new, self.singular)

    def doubles_per_site(self, sites: Tensor) -> int:
        """Working memory for one of sites (B, P, d) beside one design."""
        is_lean = self._kernels(sites) and self.process.decay(sites) is not None
        return self._count * (6 * self._y.shape[-1] + (0 if is_lean else 3 * self.freedom))

    def jointly_at(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """Locations (K, B, F, q), and the covariance per unit (K, B, q, q)."""
        location, whitened, unexplained, _ = self._krige(sites)
        before = noisy_covariances([self.process], self._for_each_node(sites))[0]
        return location, before - whitened.mT @ whitened + unexplained.mT @ unexplained

    def _kernels(self, sites: Tensor) -> Any:
        count, n, outcomes = self._y.shape
        if outcomes > 1:
            return None
        operations = self._count * count * n * (n + sites.shape[-2]) * (n + compiled.ENTRY)
        return compiled.kernels(operations, sites, self._points, self._y, n=n)

    def _krige(self, sites: Tensor) -> tuple[Tensor, ...]:
        """Universal kriging: the trend's own uncertainty adds to the variance."""
        cross, lower = self.process.covariance(Pairs(self._points, sites)), self._factor.lower
        whitened = whiten_wide(lower, cross, lambda: whiten(lower, identity(lower)))
        basis = self._basis_at(sites)
        mean, variance = (own[0] for own in moments([self.process], self._for_each_node(sites)))
        location = mean.unsqueeze(-2) + self._fit.residuals.mT @ whitened
        location = location + (basis @ self._fit.weights).mT
        inverse_root = whiten(self._fit.root, identity(self._fit.root))
        unexplained = inverse_root @ (basis.mT - self._basis.mT @ whitened)
        return location, whitened, unexplained, variance

    def _basis_at(self, sites: Tensor) -> Tensor:
        integrand = self._integrand
        return trend_columns(integrand.process, integrand.unknowns.flat, sites)[1] @ self._to_basis

    def _for_each_node(self, sites: Tensor) -> Tensor:
        return sites.expand(self._count, *sites.shape)


def mixtures_at(
    rivals: Sequence[Conditioned], log_weight: Tensor, sites: Tensor, is_scaled: bool
) -> tuple[Mixtures, Tensor]:
    """For B · F situations, from component weights (M, K, B, F); and the usable sites, (B, P)."""
    each = [rival.at(sites) for rival in rivals]
    location, scale, is_new, singular = map(torch.stack, zip(*each, strict=True))
    log_weight = log_weight.masked_fill(singular.unsqueeze(-1), -1e300)
    mixtures = Mixtures(
        location.flatten(2, 3),
        scale.flatten(2, 3),
        log_weight.log_softmax(1).flatten(2, 3).unsqueeze(-1),
        rivals[0].freedom if is_scaled else torch.inf,
    )
    return mixtures, is_new.all(0)
