"""Optimal design measures: Fedorov–Wynn on the candidates, then continuous refinement."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import Array, as_count, as_points, device_of, without_gradients
from torchdisc._memory import asking_once
from torchdisc.criteria.ranking import best, ranked
from torchdisc.inference.maximum.minimize import differentiated, minimize
from torchdisc.models.model import ModelLike
from torchdisc.models.pairs import distances
from torchdisc.models.site_checks import check_sites
from torchdisc.search.measures.potential import Measure, Potential, as_potential

_STARTS, _REFINED_STARTS = 48, 6
_EFFORT = 200_000  # Starts × candidates.
_STEPS, _ROUNDS = 2000, 12
_TOLERANCE = 1e-6  # On the gap, relative to φ_p, which can be 1e-16.
_MERGE = 0.02  # Of the typical distance between support points.


@without_gradients
@asking_once()
def optimize_measure(
    models: Sequence[ModelLike],
    candidates: Array,
    p: float,
    *,
    seed: int = 0,
    prior: Array | None = None,
    refine: bool = True,
) -> Measure:
    """Return the best design measure found for φ_p, from many starts.

    A measure puts weights on sites, and φ_p is the weighted mean of |K₁ − K₀|ᵖ over pairs of them,
    for the rivals' kernels K without noise. It is not concave, so a `gap` of zero is necessary for
    the global optimum but not sufficient.

    Args:
        models: The rivals.
        candidates: The sites to start from, (N, d).
        p: The power, above 0.
        seed: Fixes the starts.
        prior: The rivals' probabilities, (M,); equal by default.
        refine: Whether the support then moves freely within the candidates' bounding box.

    Returns:
        A `Measure`.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> measure = td.optimize_measure(models, td.grid([(0, 2)], 21), p=10)
        >>> measure.weights.round(decimals=2).tolist()
        [0.25, 0.5, 0.25]
    """
    device = device_of(candidates=candidates)
    sites = as_points(candidates, "candidates", device, limit=None).detach()
    potential = as_potential(models, p, prior, sites.device)
    check_sites(potential.rivals, candidates=candidates)
    potential.rivals[0].space.require_movable(sites, "optimize_measure")
    random = np.random.default_rng(as_count(seed, "seed", 0))
    count = min(_STARTS, max(_REFINED_STARTS, _EFFORT // len(sites)))
    centres = sites[torch.as_tensor(random.integers(len(sites), size=count), device=sites.device)]
    gaps = replace(potential, p=1.0).between(centres, sites)
    if not gaps.max() > 0:
        raise ValueError("the models' kernels agree on the candidates, so φ_p is 0 for any measure")
    potential = replace(potential, unit=gaps.max().item())

    weights, values = _fedorov_wynn(potential, sites, _first_weights(gaps, random))
    measures: list[tuple[Tensor, Tensor, Tensor]] = []
    last = torch.inf
    for row in ranked(values).tolist():
        if abs(values[row] - last) > _TOLERANCE * values[row] and len(measures) < _REFINED_STARTS:
            support, last = weights[row] > 0, values[row].item()
            found = (sites[support], weights[row, support], sites)
            measures.append(_refined(potential, *found) if refine else found)
    values = torch.stack([potential.value(points, mass) for points, mass, _ in measures])
    return potential.measure(*measures[int(best(values)[1])])


def _first_weights(gaps: Tensor, random: np.random.Generator) -> Tensor:
    """Draw even measures (S, N) on up to 16 sites, where they differ most from a centre."""
    keys = gaps * torch.as_tensor(random.random(gaps.shape), device=gaps.device)
    order = ranked(keys)[:, :16]
    sizes = torch.as_tensor(random.integers(1, order.shape[-1] + 1, len(gaps)), device=gaps.device)
    chosen = torch.arange(order.shape[-1], device=gaps.device) < sizes.unsqueeze(-1)
    return torch.zeros_like(gaps).scatter(-1, order, chosen.to(gaps.dtype) / sizes.unsqueeze(-1))


def _fedorov_wynn(potential: Potential, sites: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Move weight to the best site, or off the worst one, by exact line search.

    Returns the weights (S, N) that are reached, and their values (S,).
    """
    mass, support = weights.topk(min(16, len(sites)))
    field = potential.field(sites[support], mass, sites)
    for step in range(_STEPS):
        value = (weights * field).sum(-1, keepdim=True)
        top, to = field.max(-1, keepdim=True)
        bottom, away = field.masked_fill(weights == 0, torch.inf).min(-1, keepdim=True)
        if step % 20 == 0 and (top - bottom <= _TOLERANCE * value).all():
            break
        adding = top - value >= value - bottom
        site = torch.where(adding, to, away)
        row = potential.between(sites[site], sites).squeeze(-2)
        slope, held = field.gather(-1, site) - value, weights.gather(-1, site)
        bend = 2 * slope + value - row.gather(-1, site)
        limit = torch.where(adding, 1.0, -held / (1 - held).clamp_min(1e-12))
        inside = slope.abs() < bend * limit.abs()
        share = torch.where(inside, slope / bend, limit).masked_fill(slope == 0, 0.0)
        emptied = ~(inside | adding | (slope == 0))
        remaining = (held + share * (1 - held)).masked_fill(emptied, 0.0)
        weights = (weights * (1 - share)).scatter(-1, site, remaining)
        field = field.lerp(row, share)
    return weights, (weights * field).sum(-1)


def _refined(
    potential: Potential, points: Tensor, weights: Tensor, sites: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the moved support, its weights, and the sites at which to check Theorem 1."""
    box = sites.amin(0), sites.amax(0)
    mean_gap = (weights @ distances(points, points) @ weights).item()
    length = mean_gap or (box[1] - box[0]).norm().item() or 1.0
    for round_ in range(_ROUNDS):
        points, weights = _climbed(potential, points, weights, box, length)
        points, weights = _merged(points, weights, _MERGE * length)
        peaks = _peaks(potential, points, weights, sites, box, length)
        field, value = potential.field(points, weights, peaks), potential.value(points, weights)
        if field.max() - value <= _TOLERANCE * value or round_ == _ROUNDS - 1:
            break
        points = torch.cat([points, peaks[field.argmax(), None]])
        weights = torch.cat([weights, weights.new_zeros(1)])
    return points, weights, torch.cat([sites, peaks])


def _climbed(
    potential: Potential, points: Tensor, weights: Tensor, box: tuple[Tensor, Tensor], length: float
) -> tuple[Tensor, Tensor]:
    """Climb to a local maximum over support and weights together."""
    count, size = len(points), potential.value(points, weights)
    # Light points feel little force, so each moves in units that even out the curvature.
    unit = length / 10 / (count * weights).clamp(1e-4, 1).sqrt().unsqueeze(-1)

    def unpacked(x: Tensor) -> tuple[Tensor, Tensor]:
        return points + unit * x[0, count:].view_as(points), x[0, :count] / x[0, :count].sum()

    def packed(mass: Tensor, offset: Tensor) -> Tensor:
        return torch.cat([mass, (offset / unit).flatten()]).unsqueeze(0)

    found = minimize(
        differentiated(lambda x, _: -potential.value(*unpacked(x)).unsqueeze(0) / size),
        packed(weights * count, torch.zeros_like(points)),
        packed(torch.zeros_like(weights), box[0] - points),
        packed(torch.full_like(weights, torch.inf), box[1] - points),
        tolerance=1e-8,
    )
    moved, mass = unpacked(found.x)
    return moved.clamp(*box), mass


def _peaks(
    potential: Potential,
    points: Tensor,
    weights: Tensor,
    sites: Tensor,
    box: tuple[Tensor, Tensor],
    length: float,
) -> Tensor:
    """Return local maxima of the field, climbed from the sites where it is highest, (K, d)."""
    starts = sites[ranked(potential.field(points, weights, sites))[: 8 * len(points) + 32]]
    size, unit = potential.value(points, weights), length / 10
    found = minimize(
        differentiated(
            lambda x, rows: -potential.field(points, weights, starts[rows] + unit * x) / size
        ),
        torch.zeros_like(starts),
        (box[0] - starts) / unit,
        (box[1] - starts) / unit,
        evaluations=60,
    )
    return (starts + unit * found.x).clamp(*box)


def _merged(points: Tensor, weights: Tensor, radius: float) -> tuple[Tensor, Tensor]:
    """Drop weightless points, and pool those within `radius` at their centre of mass."""
    points, weights = points[weights > 1e-10], weights[weights > 1e-10]
    leader = (distances(points, points) <= radius).int().argmax(-1)
    member = torch.where(leader.unique().unsqueeze(-1) == leader, weights, 0.0)
    mass = member.sum(-1)
    return member @ points / mass.unsqueeze(-1), mass / mass.sum()
