"""What is estimated in one process, once the sites are known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdisc.inference.constants import Constants, effects_of
from torchdisc.inference.coordinates import Coordinates
from torchdisc.inference.fit_setup.request import FitRequest, Override
from torchdisc.inference.fit_setup.resolution import Interval, resolvable
from torchdisc.inference.trend import linear_coefficients, trend_at
from torchdisc.models.hyperparameters.parameters import (
    Parameter,
    Role,
    Transform,
    Values,
    as_components,
    at_each_site,
)
from torchdisc.models.means import Mean
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

_PROBED_SITES = 8


class NoMean(Mean):
    """The mean of residuals, which is zero whatever the coefficients are."""

    constant = ""

    def __call__(self, points: Tensor, values: Values, owner: str) -> Tensor:
        return at_each_site(0.0, points)


@dataclass(frozen=True, eq=False)
class FreeParameters:
    process: GaussianProcess
    overrides: Mapping[str, Override]
    reml: bool
    site_ranges: Mapping[str, Interval]
    """What the sites can resolve, (D or 1, k)."""
    linear: Sequence[str]
    """The mean's coefficients that are found in closed form."""
    redundant: frozenset[int]
    """The coordinates whose effect others already have. They are held."""
    constants: Constants | None = None
    """The mean's coefficients, if they are fitted by least squares. `linear` is then empty."""

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.process, list(self.overrides))

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return sum(self.coordinates.sizes)

    @cached_property
    def removed(self) -> int:
        """The observations that the restricted likelihood spends on the mean."""
        return len(set(self.coordinates.columns(self.linear)) - self.redundant) if self.reml else 0

    @property
    def noise(self) -> str | None:
        """The noise level, if it is free."""
        level = self.process.noise_function.level
        return level if level in self.overrides else None

    @cached_property
    def scale(self) -> list[str]:
        """Free variances whose common factor scales the whole covariance, if there are such."""
        factors = self.process.scale_factors(self.overrides)
        if not factors or not self.process.noise_function.is_uniform:
            return []
        if self.noise:
            return [*factors, self.noise]
        return [] if self.process.is_noisy else factors

    @property
    def fitted(self) -> list[str]:
        """The names of what is estimated, as `Model.hyperparameters` has them."""
        return [
            place
            for own in self.coordinates.parameters
            if not self.redundant.issuperset(self.coordinates.columns([own.name]))
            for place in own.places
        ]

    @property
    def fixed(self) -> list[str]:
        """The names of all the rest."""
        places = [place for own in self.process.parameters.values() for place in own.places]
        return [place for place in places if place not in self.fitted]

    def estimates(self, x: Tensor) -> dict[str, Tensor]:
        """Coordinates (..., p) as values (..., k), which rounding does not take past a limit."""
        values = self.coordinates.decode(x)
        for own in self.coordinates.parameters:
            limits = self.overrides[own.name].bounds or own.constraint
            if own.role is Role.ANGLE and not self.overrides[own.name].bounds:
                values[own.name] = values[own.name] % 180
            values[own.name] = values[own.name].clamp(
                *(as_components(end, x.device) for end in limits)
            )
        return values

    @cached_property
    def of_residuals(self) -> "FreeParameters":
        """The same with no mean. The `constants` keep their places, as `linear` coefficients."""
        assert self.constants is not None
        process = replace(self.process, mean_function=NoMean(), is_equation=False)
        return replace(
            self, process=process, linear=self.constants.coordinates.names, constants=None
        )

    def of_designs(self, designs: slice | Tensor) -> "FreeParameters":
        """The same for some of the designs that it was made for."""
        ranges = {
            name: (low, high) if len(low) == 1 else (low[designs], high[designs])
            for name, (low, high) in self.site_ranges.items()
        }
        return replace(self, site_ranges=ranges)


def free_at(request: FitRequest, points: Tensor) -> FreeParameters:
    """The request at designs (D, n, d), or at any sites taken from one such set."""
    process, names, bounds = request.process, list(request.overrides), request.bounds
    coordinates = Coordinates(process, names)
    process.mean(points)  # Refuses a mean that does not suit the sites.
    linear = linear_coefficients(process, names, points, bounds)
    aliased = trend_at(process, linear, points).aliased.all(0).tolist()
    columns = coordinates.columns(linear)
    redundant = [column for column, flag in zip(columns, aliased, strict=True) if flag]
    redundant += [coordinates.columns([name])[0] for name in _amplitudes(coordinates, points)]
    free = FreeParameters(
        process,
        request.overrides,
        request.reml,
        resolvable(process, names, points),
        linear,
        frozenset(redundant),
    )
    if free.reml:
        _require_flat_mean(free)
        return free
    means = Coordinates(process, [name for name in names if name in process.coefficients])
    bounded = [parameter.name for parameter in means.parameters if _is_bounded(free, parameter)]
    # The closed form of a trend serves any field, and an equation that is no more than a trend.
    is_plain = not process.is_equation or (
        process.has_kernel and not bounded and not process.outputs
    )
    if not means.names or (is_plain and len(linear) == len(means.names)):
        return free
    effects = effects_of(means, points, bounds, means.columns(bounded))
    return replace(free, linear=[], constants=Constants(means, effects, bounds))


def _is_bounded(free: FreeParameters, parameter: Parameter) -> bool:
    ends = (torch.as_tensor(end, device="cpu") for end in parameter.constraint)
    is_constrained = any(end.isfinite().any() for end in ends)
    return is_constrained or bool(free.overrides[parameter.name].bounds)


def _amplitudes(coordinates: Coordinates, points: Tensor) -> list[str]:
    """A kernel's own parameters that, scaled together, only do what a free variance does."""
    process, sites = coordinates.process, points[0, :_PROBED_SITES]
    variances = [own for own in coordinates.parameters if own.role is Role.VARIANCE]

    def covariance(values: dict[str, Tensor]) -> Tensor:
        return process.with_values(values).covariance(Pairs.within(sites))

    def effect(parameter: Parameter) -> Tensor:
        """Of doubling it, scaled to a largest entry of 1."""
        change = covariance({parameter.name: 2 * parameter.tensor(sites.device)}) - covariance({})
        return change / change.abs().max()

    return [
        own.name
        for own in coordinates.parameters
        if own.role is Role.SHAPE and own.transform is Transform.LOG and own.bounds is None
        if any((effect(own) - effect(variance)).abs().max() < 1e-10 for variance in variances)
    ]


def _require_flat_mean(free: FreeParameters) -> None:
    coefficients = [own for own in free.coordinates.parameters if own.role is Role.COEFFICIENT]
    for own in coefficients:
        if own.name not in free.linear or _is_bounded(free, own):
            raise ValueError(
                f"REML needs coefficients that enter the mean linearly and have no bounds, "
                f"unlike {own.name} of {free.process.label}; fit without reml"
            )
