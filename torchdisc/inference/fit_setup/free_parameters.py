"""What is estimated in one process, once the sites are known."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdisc.inference.constants import Constants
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
    """The parameters of a process that a fit estimates, and how its mean is to be found."""

    process: GaussianProcess
    overrides: Mapping[str, Override]
    reml: bool
    site_ranges: Mapping[str, Interval]
    """The ranges that the sites can resolve, (D or 1, k) each."""
    linear: Sequence[str]
    """The mean's coefficients that are found in closed form."""
    redundant: frozenset[int]
    """The coordinates whose effect others already have. They are held."""
    constants: Constants | None = None
    """The mean's coefficients, if they are fitted by least squares. `linear` is then empty."""
    least_noise: float = 0.0
    """A further lower bound on the noise, as a share of the residuals' variance."""

    @classmethod
    def with_trend(cls, request: FitRequest, points: Tensor) -> "FreeParameters":
        """Read a request at designs (D, n, d), with a closed form for each linear coefficient."""
        process, names = request.process, list(request.overrides)
        coordinates = Coordinates(process, names)
        process.mean(points)  # Refuses a mean that does not suit the sites.
        linear = linear_coefficients(process, names, points, request.bounds)
        aliased = trend_at(process, linear, points).aliased.all(0).tolist()
        redundant = list(itertools.compress(coordinates.columns(linear), aliased))
        redundant += [coordinates.columns([name])[0] for name in _amplitudes(coordinates, points)]
        ranges = resolvable(process, names, points)
        return cls(process, request.overrides, request.reml, ranges, linear, frozenset(redundant))

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.process, list(self.overrides))

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return sum(self.coordinates.sizes)

    @cached_property
    def trend_columns(self) -> list[int]:
        """The coordinates of the linear coefficients, less those that are redundant."""
        return sorted(set(self.coordinates.columns(self.linear)) - self.redundant)

    @cached_property
    def searched(self) -> list[int]:
        """The coordinates that have no closed form and are not held."""
        return sorted(set(range(self.width)) - set(self.trend_columns) - self.redundant)

    @cached_property
    def removed(self) -> int:
        """The observations that the restricted likelihood spends on the mean."""
        return len(self.trend_columns) if self.reml else 0

    @property
    def noise(self) -> str | None:
        """The noise level, if it is free."""
        level = self.process.noise_function.level
        return level if level in self.overrides else None

    @property
    def noise_column(self) -> int:
        """The coordinate of the noise level, which must be free."""
        return self.coordinates.columns([self.process.noise_function.level])[0]

    @cached_property
    def scale(self) -> list[str]:
        """The free variances whose common factor scales the whole covariance, if there are such."""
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
            for parameter in self.coordinates.parameters
            if not self.redundant.issuperset(self.coordinates.columns([parameter.name]))
            for place in parameter.places
        ]

    @property
    def fixed(self) -> list[str]:
        """The names of what stays as the model has it."""
        parameters, fitted = self.process.parameters.values(), self.fitted
        return [name for parameter in parameters for name in parameter.places if name not in fitted]

    def is_bounded(self, name: str) -> bool:
        """Say whether the caller's bounds or the model's constraint limit a parameter."""
        ends = (torch.as_tensor(e, device="cpu") for e in self.process.parameters[name].constraint)
        return any(end.isfinite().any() for end in ends) or bool(self.overrides[name].bounds)

    def estimates(self, x: Tensor) -> dict[str, Tensor]:
        """Return the values (..., k) at coordinates (..., p), never past a limit by rounding."""
        values = self.coordinates.decode(x)
        for name, parameter in zip(values, self.coordinates.parameters, strict=True):
            bounds = self.overrides[name].bounds
            if parameter.role is Role.ANGLE and not bounds:
                values[name] = values[name] % 180
            low, high = (as_components(end, x.device) for end in bounds or parameter.constraint)
            values[name] = values[name].clamp(low, high)
        return values

    @cached_property
    def of_residuals(self) -> "FreeParameters":
        """The fit with no mean, in which the `constants` keep their places as `linear` ones."""
        assert self.constants is not None
        process = replace(self.process, mean_function=NoMean(), is_equation=False)
        return replace(
            self, process=process, linear=self.constants.coordinates.names, constants=None
        )

    def of_designs(self, designs: slice | Tensor) -> "FreeParameters":
        """Restrict the fit to some of the designs that it was made for."""
        ranges = {
            name: (low, high) if len(low) == 1 else (low[designs], high[designs])
            for name, (low, high) in self.site_ranges.items()
        }
        return replace(self, site_ranges=ranges)


def _amplitudes(coordinates: Coordinates, points: Tensor) -> list[str]:
    """Name the kernel's parameters that, scaled together, only do what a free variance does."""
    process, sites = coordinates.process, points[0, :_PROBED_SITES]
    variances = [variance for _, variance in coordinates.with_role(Role.VARIANCE)]

    def covariance(values: dict[str, Tensor]) -> Tensor:
        return process.with_values(values).covariance(Pairs.within(sites))

    def effect(parameter: Parameter) -> Tensor:
        """Return the effect of doubling a parameter, scaled to a largest entry of 1."""
        change = covariance({parameter.name: 2 * parameter.tensor(sites.device)}) - covariance({})
        return change / change.abs().max()

    return [
        shape.name
        for _, shape in coordinates.with_role(Role.SHAPE)
        if shape.transform is Transform.LOG and shape.bounds is None
        if any((effect(shape) - effect(variance)).abs().max() < 1e-10 for variance in variances)
    ]
