"""Making a rival as hard as possible to tell from a reference."""

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchdisc._checks import Array, as_points, as_prior, device_of, without_gradients
from torchdisc._memory import asking_once
from torchdisc.criteria.registry import CriterionLike, as_static
from torchdisc.criteria.worst_case import RivalFamily
from torchdisc.gaussian.marginals import marginals
from torchdisc.inference.fit_setup.bounds import site_bounds
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.fit_setup.request import as_requests
from torchdisc.inference.maximum.method import free_at
from torchdisc.models.hyperparameters.parameters import Parameter, as_components
from torchdisc.models.model import Model, ModelLike, as_model, as_process
from torchdisc.models.process import GaussianProcess
from torchdisc.models.rivals import in_one_space
from torchdisc.models.site_checks import check_sites

_SCAN_STEP = 0.4
_WIDENING = math.log(10)


@without_gradients
@asking_once()
def calibrate(
    reference: ModelLike, rival: ModelLike, design: Array, criterion: CriterionLike
) -> Model:
    """Make a rival as hard as possible to tell from a reference, by its lengthscales.

    Args:
        reference: The model that stays as it is.
        rival: The model whose lengthscales are varied.
        design: The sites on which the two are compared, (n, d).
        criterion: The static criterion to minimise.

    Returns:
        The rival as a `Model`, with those lengthscales.

    Examples:
        >>> rival = td.calibrate(td.matern(1.5), td.matern(2.5), td.grid([(0, 1)], 11), "l2")
        >>> round(1 / rival.hyperparameters["lengthscale"], 3)
        1.12
    """
    fixed, varied = in_one_space([as_process(reference, "reference"), as_process(rival, "rival")])
    static = as_static(criterion)
    if static.integrates:
        raise ValueError(f"{static.name!r} is not about stated values, so it cannot calibrate them")
    check_sites([fixed, varied], design=design)
    points = as_points(design, "design", device_of(design=design)).detach()
    prior = as_prior(None, 2, points.device)
    if not varied.find("lengthscale") or len(points) < 2:
        raise ValueError("calibrate needs a rival with a lengthscale, and at least two sites")
    requests = as_requests("lengthscale", [replace(varied, unknowns=None)])
    assert requests
    free = free_at(requests[0], points[None])
    coordinates = free.coordinates
    ranges = [_range(free, parameter, points) for parameter in coordinates.parameters]
    low, high = (torch.cat(ends, dim=-1) for ends in zip(*ranges, strict=True))

    def rivals_at(x: Tensor) -> list[GaussianProcess]:
        return [fixed, coordinates.at(x)]

    # All lengthscales are scanned together, in their stated proportions, and then freed.
    family = RivalFamily(rivals_at, static.for_candidates(points), prior)
    stated = coordinates.encode(
        {length.name: length.tensor(points.device)[None] for length in coordinates.parameters}
    )
    least, most = (low - stated).min().item(), (high - stated).max().item()
    factors = torch.arange(least, most, _SCAN_STEP, dtype=stated.dtype, device=stated.device)
    grid = (stated + factors.unsqueeze(-1)).clamp(low, high)
    values = family.scan(grid, points[None])[0]
    start = grid[values.nan_to_num(neginf=torch.inf).argmin(), None]
    if not values.isfinite().any():
        marginals([fixed, varied], prior, points[None]).require_regular(lambda _: "design")
    x = family.descend(start, low, high, points[None])
    if ((x <= low) | (x >= high)).any():
        warnings.warn(
            "the criterion falls all the way to an end of the range of lengthscales that this "
            "design can resolve; the rival is given that end",
            stacklevel=2,
        )
    return as_model(varied.with_values(free.estimates(x)))


def _range(free: FreeParameters, parameter: Parameter, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return log bounds (1, k) that are wider than a fit's, but within the constraint."""
    low, high = site_bounds(free, parameter, points[None])
    least, most = (
        as_components(end, points.device).clamp_min(0).log() for end in parameter.constraint
    )
    return (low - _WIDENING).maximum(least), (high + _WIDENING).minimum(most)
