"""Making a rival as hard as possible to tell from a reference."""

import math
import warnings

import torch

from torchdisc._checks import Array, as_points, as_prior, device_of, without_gradients
from torchdisc.criteria.hardest import RivalFamily
from torchdisc.criteria.registry import CriterionLike, as_static
from torchdisc.gaussian.marginals import marginals
from torchdisc.inference.coordinates import Coordinates, lengthscale_limits
from torchdisc.models.model import Model, ModelLike, as_model, as_process
from torchdisc.models.process import GaussianProcess

_SCAN_STEP = 0.4
_WIDENING = math.log(10)


@without_gradients
def calibrate(
    reference: ModelLike, rival: ModelLike, design: Array, criterion: CriterionLike
) -> Model:
    """The rival with the lengthscales that minimise a static criterion on design (n, d)."""
    fixed, varied = as_process(reference, "reference"), as_process(rival, "rival")
    static = as_static(criterion)
    points = as_points(design, "design", device_of(design=design)).detach()
    prior = as_prior(None, 2, points.device)
    limits = lengthscale_limits(varied, points)
    if not limits or len(points) < 2:
        raise ValueError("calibrate needs a rival with a lengthscale, and at least two sites")
    coordinates = Coordinates(varied, list(limits))
    low, high = (
        coordinates.encode({name: ends[end][None] for name, ends in limits.items()})
        for end in (0, 1)
    )
    low, high = low - _WIDENING, high + _WIDENING

    def rivals_at(x: torch.Tensor) -> list[GaussianProcess]:
        return [fixed, coordinates.at(x)]

    # All lengthscales are scanned together, in their given proportions, and then freed.
    family = RivalFamily(rivals_at, static.for_candidates(points), prior)
    own = coordinates.encode({name: varied.tensor(name, points.device)[None] for name in limits})
    factors = torch.arange(
        (low - own).min().item(),
        (high - own).max().item(),
        _SCAN_STEP,
        dtype=own.dtype,
        device=own.device,
    )
    grid = (own + factors.unsqueeze(-1)).clamp(low, high)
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
    return as_model(coordinates.at(x))
