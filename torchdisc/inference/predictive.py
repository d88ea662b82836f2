"""What a model with unknown parameters predicts: a mixture over points of its posterior."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.factor import (
    SINGULAR,
    factorise,
    identity,
    log_determinant,
    whiten,
    whiten_wide,
)
from torchdisc.gaussian.marginals import moments, noisy_covariances
from torchdisc.inference.integrand import Integrand
from torchdisc.inference.trend import regress, trend_columns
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


class Conditioned:
    """One rival at posterior nodes (B or 1, K, p), given F sets of observations at B designs.

    The designs are (B, n, d) and the observations (B, n, F). Results have (K, B) leading.
    """

    def __init__(self, integrand: Integrand, nodes: Tensor, points: Tensor, y: Tensor) -> None:
        self._integrand, self._points, self._count = integrand, points, nodes.shape[1]
        self.process = integrand.process.at(nodes.transpose(0, 1))
        self.process = self.process.with_values(
            {
                name: torch.zeros_like(self.process.parameters[name].tensor(y.device))
                for name in integrand.unknowns.flat
            }
        )
        # Any basis of the trend gives the same predictions; this one is well conditioned.
        self._to_basis = integrand.trend(points.detach()).to_basis()
        sites = self._for_each_node(points)
        self._lower, self.singular = factorise(noisy_covariances([self.process], sites)[0])
        self._basis = whiten(self._lower, self._basis_at(points))
        centred = y - self.process.mean(sites).unsqueeze(-1)
        self._fit = regress(self._basis, whiten(self._lower, centred))
        self.freedom = points.shape[-2] - integrand.removed

    @cached_property
    def squares(self) -> Tensor:
        """S, (K, B, F)."""
        return self._fit.residuals.square().sum(-2).clamp_min(1e-200)

    @property
    def log_likelihood(self) -> Tensor:
        """(K, B, F)."""
        log_det = (log_determinant(self._lower) + self._fit.log_det).unsqueeze(-1)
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

    def at(self, sites: Tensor, distance: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """At sites (B, P, d): locations (K, B, F, P), variances per unit (K, B, P), and where
        there is more to learn, (B, P). `distance` (B, n, P) is from the designs, if known."""
        location, whitened, unexplained, prior_variance = self._krige(sites, distance)
        variance = prior_variance - whitened.square().sum(-2)
        is_new = (variance > SINGULAR * prior_variance).any(0)
        variance = variance.maximum(SINGULAR * prior_variance) + unexplained.square().sum(-2)
        return location, variance, is_new

    def jointly_at(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """Locations (K, B, F, q), and the covariance per unit (K, B, q, q)."""
        location, whitened, unexplained, _ = self._krige(sites, None)
        before = noisy_covariances([self.process], self._for_each_node(sites))[0]
        return location, before - whitened.mT @ whitened + unexplained.mT @ unexplained

    def _krige(self, sites: Tensor, distance: Tensor | None) -> tuple[Tensor, ...]:
        """Universal kriging: the trend's own uncertainty adds to the variance."""
        cross = self.process.covariance(Pairs(self._points, sites, distance))
        whitened = whiten_wide(
            self._lower, cross, lambda: whiten(self._lower, identity(self._lower))
        )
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
    rivals: Sequence[Conditioned],
    log_weight: Tensor,
    sites: Tensor,
    is_scaled: bool,
    distance: Tensor | None = None,
) -> tuple[Mixtures, Tensor]:
    """For B · F situations, from component weights (M, K, B, F); and the usable sites, (B, P)."""
    each = [rival.at(sites, distance) for rival in rivals]
    location, variance, is_new = map(torch.stack, zip(*each, strict=True))
    unit = torch.stack([rival.unit for rival in rivals])
    scale = (unit.unsqueeze(-1) * variance.unsqueeze(-2)).sqrt()
    mixtures = Mixtures(
        location.flatten(2, 3),
        scale.flatten(2, 3),
        log_weight.log_softmax(1).flatten(2, 3).unsqueeze(-1),
        rivals[0].freedom if is_scaled else torch.inf,
    )
    return mixtures, is_new.all(0)


def equal_weights(rivals: Sequence[Conditioned]) -> Tensor:
    """Log weights (M, K, B, F) of nodes that are equally likely, unless they are singular."""
    singular = torch.stack([rival.singular for rival in rivals]).unsqueeze(-1)
    squares = torch.stack([rival.squares for rival in rivals])
    return torch.zeros_like(squares).masked_fill(singular, -1e300)
