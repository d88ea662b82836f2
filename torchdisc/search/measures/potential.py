"""Design measures: their φ_p, its directional derivative, and rounding them to designs."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdisc._checks import (
    MAX_SITES,
    Array,
    as_count,
    as_number,
    as_points,
    as_prior,
    as_tensor,
    device_of,
)
from torchdisc._memory import in_chunks
from torchdisc.criteria.static.entrywise import powered_gap
from torchdisc.gaussian.marginals import covariances
from torchdisc.models.model import ModelLike, as_stated_rivals
from torchdisc.models.pairs import Pairs, distances
from torchdisc.models.process import GaussianProcess


@dataclass(frozen=True)
class Measure:
    """A design measure: weights on a few sites."""

    points: Tensor
    """The support, (K, d)."""
    weights: Tensor
    """The support's weights, (K,), which sum to 1."""
    value: float
    """The criterion φ_p, in the kernels' own units."""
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
        """Return ψᵖ between sites (..., n, d) and (..., m, d), as (..., n, m)."""
        relative = covariances(self.rivals, Pairs(left, right)) / self.unit
        return powered_gap(relative, self.prior, self.p)

    def field(self, points: Tensor, weights: Tensor, sites: Tensor) -> Tensor:
        """Return ∫ ψᵖ(x, x′) dξ(x′) at sites (..., N, d), for support (..., K, d), as (..., N)."""

        def work(part: slice) -> Tensor:
            return (weights.unsqueeze(-2) @ self.between(points, sites[..., part, :])).squeeze(-2)

        doubles = 4 * len(self.rivals) * weights.numel()
        return in_chunks(work, sites.shape[-2], doubles, sites.device, dim=-1)

    def value(self, points: Tensor, weights: Tensor) -> Tensor:
        """Return φ_p of the measure on support (..., K, d) with weights (..., K), as (...)."""
        return (weights * self.field(points, weights, points)).sum(-1)

    def measure(self, points: Tensor, weights: Tensor, sites: Tensor) -> Measure:
        """Return the measure, with Theorem 1 checked on its support and at sites (N, d)."""
        value = self.value(points, weights)
        above = self.field(points, weights, sites).max() - value
        gap = torch.maximum(above, (self.field(points, weights, points) - value).abs().max())
        scale = self.unit**self.p
        return Measure(points, weights, value.item() * scale, gap.item() * scale)


def as_potential(
    models: Sequence[ModelLike], p: float, prior: Array | None, device: torch.device
) -> Potential:
    rivals = as_stated_rivals(models)
    return Potential(rivals, as_prior(prior, len(rivals), device), as_number(p, "p", above=0))


def _as_support(points: Array, weights: Array) -> tuple[Tensor, Tensor]:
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
    """Return φ_p of a measure: the weighted mean of |K₁ − K₀|ᵖ over pairs of its sites.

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
    points, weights = _as_support(points, weights)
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
    """Return how fast φ_p grows as a measure's weight moves towards one site.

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
    points, weights = _as_support(points, weights)
    potential = as_potential(models, p, prior, points.device)
    field = potential.field(points, weights, as_points(sites, "sites", like=points, limit=None))
    return 2 * (field - potential.value(points, weights))


def round_measure(measure: Measure, n: int, *, candidates: Array | None = None) -> Tensor:
    """Return an exact design whose counts follow a measure's weights, by largest remainders.

    Args:
        measure: Such as the result of `optimize_measure`.
        n: How many sites.
        candidates: If given, (N, d), each site goes to the nearest of these that is not yet used.
            Otherwise support points are repeated, which needs noise.

    Returns:
        The sites, (n, d).

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> measure = td.measures.simplex(models, 1, p=10)
        >>> td.measures.round_measure(measure, 4).round(decimals=2).tolist()
        [[0.0], [0.0], [0.53], [0.53]]
    """
    points, weights = _as_support(measure.points, measure.weights)
    if as_count(n, "n") > MAX_SITES:
        raise ValueError(f"n is {n:,}; the limit is {MAX_SITES:,}")
    quota = n * weights / weights.sum()
    counts = quota.floor().long()
    counts[(counts - quota).sort(stable=True).indices[: n - int(counts.sum())]] += 1
    if candidates is None:
        return points.repeat_interleave(counts, dim=0)

    sites = as_points(candidates, "candidates", like=points, limit=None).unique(dim=0)
    if n > len(sites):
        raise ValueError(f"n is {n}, more than the {len(sites)} distinct candidates")
    gaps, chosen = distances(points, sites), []
    # In turns, so that no support point takes all of its neighbours' nearest candidates.
    for turn in range(int(counts.max())):
        for row in (counts > turn).nonzero().flatten().tolist():
            chosen.append(gaps[row].argmin())
            gaps[:, chosen[-1]] = torch.inf
    return sites[torch.stack(chosen)]
