"""Moving the sites of an exact design continuously, by gradient."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc._checks import (
    Array,
    as_bounds,
    as_number,
    as_points,
    as_prior,
    device_of,
    without_gradients,
)
from torchdisc._memory import asking_once
from torchdisc.criteria.registry import CriterionLike, as_static, for_designs
from torchdisc.criteria.scoring import score_designs
from torchdisc.gaussian.marginals import marginals
from torchdisc.inference.maximum.minimize import differentiated, minimize
from torchdisc.models.model import ModelLike, as_rivals
from torchdisc.models.pairs import distances
from torchdisc.models.site_checks import check_sites
from torchdisc.models.space import Space
from torchdisc.search.optimize import Design
from torchdisc.search.spacing import Spacing

MAX_COORDINATES = 1000
_ROUNDS = 12
_MARGIN = 1e-6  # The constraint is aimed this far inside, so that the iterates end up feasible.


@without_gradients
@asking_once()
def refine(
    models: Sequence[ModelLike],
    design: Array,
    criterion: CriterionLike | None = None,
    *,
    bounds: Array,
    min_distance: float = 0.0,
    existing: Array | None = None,
    prior: Array | None = None,
) -> Design:
    """Climb from design (n, d) to a local optimum within `bounds` (d, 2); never a worse design.

    Without noise the sites would collapse onto each other, so either every model has noise
    or `min_distance` is positive.

    Args:
        models: The rivals.
        design: Where the sites begin.
        criterion: By default `"kl"`, or `"evidence"` if any parameter is unknown.
        bounds: The low and high end of each axis.
        min_distance: Between any two sites.
        existing: Sites that count, and stay where they are, (E, d).
        prior: The rivals' probabilities, (M,); equal by default.

    Returns:
        A `Design` of the moved sites, with no `indices`.

    Examples:
        >>> models = [td.Model(td.matern(nu), noise=0.01) for nu in (0.5, 2.5)]
        >>> design = td.refine(models, [[0.0], [1.0]], bounds=[(0, 1)])
        >>> round(design.points.diff(dim=0).abs().item(), 2)
        0.1
    """
    stated = as_rivals(models)
    static = as_static(for_designs(criterion, stated))
    rivals = static.subjects(stated)
    device = device_of(design=design, existing=existing)
    check_sites(rivals, design=design, existing=existing)
    start = as_points(design, "design", device).detach()
    fixed = as_points(existing, "existing", like=start).detach()
    box, probabilities = as_bounds(bounds, device), as_prior(prior, len(rivals), device)
    apart = as_number(min_distance, "min_distance", least=0)
    if not apart and not all(rival.is_noisy or rival.kernel.has_nugget for rival in rivals):
        raise ValueError(
            "with no noise the sites collapse onto each other and the covariance becomes "
            "singular; set min_distance, or give every model noise"
        )
    space = stated[0].space
    space.require_movable(start, "refine")
    _check_start(start, fixed, box, apart, space)
    extra = static.extra_fields(rivals)

    def value_of(points: Tensor) -> Tensor:
        at = marginals(rivals, probabilities, torch.cat([fixed, points])[None], extra)
        return static.unless_singular(at)

    best = start
    best_value = score_designs(rivals, probabilities, torch.cat([fixed, start]), static).item()
    size = abs(best_value) or 1.0
    unit = _step_length(start, fixed, box, 0.0 if space.lonlat else apart)
    low, high = (((box[:, end] - start) / unit).view(1, -1) for end in (0, 1))

    def moved(x: Tensor) -> Tensor:
        return start + unit * x.view_as(start)

    def shortfall(points: Tensor) -> Tensor:
        if not apart:
            return points.new_zeros(0)
        return 1 + _MARGIN - _gaps(space(points), space(fixed)) / apart

    # The augmented Lagrangian, with one multiplier for each pair of sites.
    multipliers, stiffness = torch.zeros_like(shortfall(start)), 10.0

    def loss(x: Tensor, _: Tensor) -> Tensor:
        excess = (multipliers + stiffness * shortfall(moved(x))).relu()
        return excess.square().sum() / (2 * stiffness) - value_of(moved(x)) / size

    x = torch.zeros_like(low)
    for _ in range(_ROUNDS):
        x = minimize(differentiated(loss), x, low, high, evaluations=200).x
        points = moved(x).clamp(box[:, 0], box[:, 1])
        value, excess = value_of(points).item(), shortfall(points)
        if not (excess > _MARGIN).any():
            gain = value - best_value
            if gain > 0:
                best, best_value = points, value
            if abs(gain) <= 1e-6 * abs(value):
                break
        size = max(size, abs(value)) if value > -torch.inf else size
        multipliers, stiffness = (multipliers + stiffness * excess).relu(), 3 * stiffness
    return Design(best.clone(), None, best_value)


def _gaps(points: Tensor, fixed: Tensor) -> Tensor:
    """Return the distance of each pair of sites of which at least one can move, flat."""
    first, second = torch.triu_indices(len(points), len(points), 1, device=points.device)
    return torch.cat([distances(points, points)[first, second], distances(points, fixed).flatten()])


def _step_length(start: Tensor, fixed: Tensor, box: Tensor, apart: float) -> float:
    """Return the unit in which sites move: half the least gap between them."""
    gaps = _gaps(start, fixed)
    gaps = gaps[gaps > 0]
    nearest = gaps.min().item() if len(gaps) else (box[:, 1] - box[:, 0]).min().item() / 10
    return max(apart, nearest) / 2


def _check_start(start: Tensor, fixed: Tensor, box: Tensor, apart: float, space: Space) -> None:
    if start.numel() > MAX_COORDINATES:
        raise ValueError(
            f"design has {start.numel():,} coordinates; the limit is {MAX_COORDINATES:,}"
        )
    if len(box) != start.shape[-1]:
        raise ValueError(
            f"bounds has {len(box)} axes but the design has dimension {start.shape[-1]}"
        )
    outside = ((start < box[:, 0]) | (start > box[:, 1])).any(-1).nonzero().flatten().tolist()
    if outside:
        raise ValueError(f"rows {outside[:10]} of design lie outside bounds; widen the bounds")
    if apart and Spacing(apart).clash(gaps := _gaps(space(start), space(fixed))).any():
        raise ValueError(
            f"design has sites {gaps.min():g} apart, closer than min_distance={apart:g}; "
            "start from optimize(..., min_distance=...)"
        )
