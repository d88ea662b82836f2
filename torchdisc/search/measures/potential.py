"""φ_p of a design measure, its directional derivative, and the gap in Theorem 1."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdisc._checks import Array, as_number, as_points, as_prior, as_tensor, device_of
from torchdisc._memory import in_chunks
from torchdisc.criteria.static.entrywise import powered_gap
from torchdisc.gaussian.marginals import covariances
from torchdisc.models.model import ModelLike, as_stated_rivals
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess


@dataclass(frozen=True)
class Measure:
    """A design measure: weights on a few sites."""

    points: Tensor
    """The support, (K, d)."""
    weights: Tensor
    """(K,), summing to 1."""
    value: float
    """φ_p, in the kernels' own units."""
    gap: float
    """The largest violation of the paper's condition for an optimum; judge it against `value`."""


@dataclass(frozen=True)
class Potential:
    """ψᵖ(x, x′) = |K₁ − K₀|ᵖ without noise, with the kernels in multiples of `unit`."""

    rivals: Sequence[GaussianProcess]
    prior: Tensor
    p: float
    unit: float = 1.0

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """(..., n, d) and (..., m, d) -> (..., n, m)."""
        return powered_gap(
            covariances(self.rivals, Pairs(left, right)) / self.unit, self.prior, self.p
        )

    def field(self, points: Tensor, weights: Tensor, sites: Tensor) -> Tensor:
        """∫ ψᵖ(x, x′) dξ(x′) at sites (..., N, d), for support (..., K, d), as (..., N)."""
        return in_chunks(
            lambda part: (
                weights.unsqueeze(-2) @ self.between(points, sites[..., part, :])
            ).squeeze(-2),
            sites.shape[-2],
            4 * len(self.rivals) * weights.numel(),
            sites.device,
            dim=-1,
        )

    def value(self, points: Tensor, weights: Tensor) -> Tensor:
        """φ_p, (...)."""
        return (weights * self.field(points, weights, points)).sum(-1)

    def measure(self, points: Tensor, weights: Tensor, sites: Tensor) -> Measure:
        """The measure, with Theorem 1 checked on its support and at sites (N, d)."""
        value = self.value(points, weights)
        above = self.field(points, weights, sites).max() - value
        gap = torch.maximum(above, (self.field(points, weights, points) - value).abs().max())
        return Measure(
            points, weights, value.item() * self.unit**self.p, gap.item() * self.unit**self.p
        )


def as_potential(
    models: Sequence[ModelLike], p: float, prior: Array | None, device: torch.device
) -> Potential:
    rivals = as_stated_rivals(models)
    return Potential(rivals, as_prior(prior, len(rivals), device), as_number(p, "p", above=0))


def as_support(points: Array, weights: Array) -> tuple[Tensor, Tensor]:
    points = as_points(points, "points", device_of(points=points, weights=weights))
    weights = as_tensor(weights, "weights", points.device)
    if weights.shape != points.shape[:1] or (weights < 0).any() or abs(weights.sum() - 1) > 1e-6:
        raise ValueError("weights must be one non-negative number per point, and sum to 1")
    return points, weights


def phi(
    models: Sequence[ModelLike],
    points: Array,
    weights: Array,
    p: float,
    *,
    prior: Array | None = None,
) -> Tensor:
    """φ_p of a measure: the weighted mean of |K₁ − K₀|ᵖ over pairs of its sites.

    Args:
        models: The rivals.
        points: The support, (K, d).
        weights: Non-negative, summing to 1, (K,).
        p: The power, above 0.
        prior: The rivals' probabilities, (M,); equal by default.

    Returns:
        The value, as a tensor with no axes.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> round(td.measures.phi(models, [[0.0], [0.5]], [0.5, 0.5], 1).item(), 4)
        0.1111
    """
    points, weights = as_support(points, weights)
    return as_potential(models, p, prior, points.device).value(points, weights)


def directional_derivative(
    models: Sequence[ModelLike],
    points: Array,
    weights: Array,
    p: float,
    sites: Array,
    *,
    prior: Array | None = None,
) -> Tensor:
    """How fast φ_p grows as a measure's weight moves towards one site.

    Args:
        models: The rivals.
        points: The support, (K, d).
        weights: Non-negative, summing to 1, (K,).
        p: The power, above 0.
        sites: Those to move towards, (N, d).
        prior: The rivals' probabilities, (M,); equal by default.

    Returns:
        Derivatives (N,). At an optimum none is positive.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> slopes = td.measures.directional_derivative(models, [[0.0]], [1.0], 1, [[0.5]])
        >>> slopes.round(decimals=3).tolist()
        [0.444]
    """
    points, weights = as_support(points, weights)
    potential = as_potential(models, p, prior, points.device)
    field = potential.field(points, weights, as_points(sites, "sites", like=points, limit=None))
    return 2 * (field - potential.value(points, weights))
