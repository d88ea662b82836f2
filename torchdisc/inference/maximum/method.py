"""Picks how a fit is made. No other part of fitting asks what kind of rival it has.

A mean is either a linear trend, which has a closed form, or has constants that are fitted by least
squares. Those alternate with the covariance of the residuals, in a way that depends on its form. A
response has neither, and its log density is climbed whole.
"""

import bisect
import math
from dataclasses import replace

from torch import Tensor

from torchdisc.gaussian.solvers import Dense, likelihood_kind, solver_kind
from torchdisc.inference.constants import Constants, effects_of
from torchdisc.inference.coordinates import Coordinates
from torchdisc.inference.fit_setup.bounds import has_floor
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.fit_setup.identifiability import determined
from torchdisc.inference.fit_setup.request import FitRequest
from torchdisc.inference.maximum.alternation import Alternation, KernelAlternation, NoiseAlternation
from torchdisc.inference.maximum.by_density import DensitySearch
from torchdisc.inference.maximum.climbing import Effort, full_effort


def free_at(request: FitRequest, points: Tensor) -> FreeParameters:
    """Return what the request frees at designs (D, n, d), or at any sites from one such set."""
    if (process := request.process).response:
        if request.reml:
            raise ValueError(f"REML needs normal observations, unlike those of {process.label}")
        return FreeParameters(process, request.overrides, False, {}, [], frozenset())
    free = FreeParameters.with_trend(request, points)
    means = Coordinates(process, [name for name in free.overrides if name in process.coefficients])
    bounded = [name for name in means.names if free.is_bounded(name)]
    for name in means.names if free.reml else ():
        if name not in free.linear or name in bounded:
            raise ValueError(
                f"REML needs coefficients that enter the mean linearly and have no bounds, "
                f"unlike {name} of {process.label}; fit without reml"
            )
    # The closed form of a trend serves any field, and an equation that is no more than a trend.
    is_field_like = not process.is_equation or (
        process.has_kernel and not bounded and not process.outputs
    )
    if free.reml or not means.names or (is_field_like and len(free.linear) == len(means.names)):
        return free
    effects = effects_of(means, points, request.bounds, means.columns(bounded))
    return replace(free, linear=[], constants=Constants(means, effects, request.bounds))


def is_climbed_whole(free: FreeParameters) -> bool:
    """Say whether the likelihood has no closed form or sum of squares, as a response's has not."""
    return free.process.response is not None


def determined_by(free: FreeParameters, points: Tensor) -> Tensor:
    """Count the fitted values that each of designs (D, n, d) determines, as (D,)."""
    if free.width and is_climbed_whole(free):
        return DensitySearch(free, points, points[..., :1].mT).determined()
    return determined(free, points)


def alternation_kind(free: FreeParameters) -> type[Alternation]:
    """Return the way in which constants alternate with this rival's covariance."""
    if free.process.is_independent:
        return NoiseAlternation
    return KernelAlternation if free.process.has_kernel else Alternation


def usual_effort(free: FreeParameters, points: Tensor) -> Effort:
    """Return the effort of a search at sites (..., n, d), which follows a likelihood's cost."""
    n, kind = points.shape[-2], likelihood_kind(free.process, points, math.inf)
    # A filter takes several passes for a gradient.
    cost = kind.cost(n) * (1 if kind.allows_matrices else 4)
    effort = full_effort(bisect.bisect_left(range(n), cost, 1, key=Dense.cost))
    # A long series has clear peaks, though a climb from far-off stated values may miss them.
    is_long = not solver_kind(free.process, points).allows_matrices
    return effort._replace(stragglers=int(is_long and effort.climbs[0] > 3))


def can_spike(free: FreeParameters) -> bool:
    """Say whether one repeated site can make the likelihood rise without end as the noise falls."""
    process = free.process
    return has_floor(free) and process.noise_function.is_uniform and not process.is_independent
