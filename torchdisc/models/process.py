"""A Gaussian process in the form that the numerical layers use."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Protocol

import torch
from torch import Tensor

from torchdisc._checks import CPU
from torchdisc._text import unknown
from torchdisc.models.covariance.state_space import StateSpaceForm
from torchdisc.models.covariance.terms import Input, Term
from torchdisc.models.covariates import Regressor
from torchdisc.models.distributions.base import Outcomes
from torchdisc.models.distributions.response import Response
from torchdisc.models.hyperparameters.parameters import (
    Parameter,
    Role,
    Values,
    as_components,
    unbatched,
)
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.means import Mean
from torchdisc.models.noise import Noise
from torchdisc.models.pairs import Pairs
from torchdisc.models.space import Space

Size = int | Tensor
"""A number of observations, or one for each data set as float64."""


class RandomField(Protocol):
    """Anything with a mean, a covariance function and a noise variance."""

    def covariance(self, pairs: Pairs) -> Tensor:
        """Return the covariances without noise, (..., n, m)."""

    def mean(self, points: Tensor) -> Tensor:
        """Return the mean (..., n) at sites (..., n, d)."""

    def noise(self, points: Tensor) -> Tensor:
        """Return the noise variances (..., n) at sites (..., n, d)."""


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """A kernel, a mean and a noise, with the parameters that they declared."""

    kernel: Term
    mean_function: Mean
    noise_function: Noise
    parameters: dict[str, Parameter]
    name: str | None = None
    unknowns: Unknowns | None = None
    space: Space = Space()  # noqa: RUF009 (it is immutable)
    effects: tuple[Regressor, ...] = ()
    """Covariates with normal coefficients, of one process deviation for each of their own."""
    is_equation: bool = False
    """Whether the mean may be undefined, and is what the rivals are taken to differ in."""
    has_kernel: bool = True
    input_names: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    """The outputs' names, if there are several."""
    is_checked: bool = True
    """Whether a mean that is undefined at the stated constants is an error."""
    arguments: dict[str, Any] | None = field(default=None, repr=False)
    """The arguments of its `Model`, for pickles. One from an earlier release's has none."""
    response: Response | None = None
    """The observations' distributions, if they are not normal. The mean and the noise are then
    only their moments."""

    def entries(self, points: Tensor, first: int = 0) -> Tensor:
        """Return sites (..., n, d) with a row for each output, as the other methods take them.

        The sites are numbered from `first`. Entries stay as they are.
        """
        return points

    def size(self, points: Tensor) -> Size:
        """Return how many of the rows (..., n, d) are observations: n, or (...) if that varies."""
        return points.shape[-2]

    def ones(self, points: Tensor) -> Tensor:
        """Return 1 for each of the rows (..., n, d) that is an observation, and else 0."""
        return torch.ones_like(points[..., 0])

    def some_of(self, entries: Tensor, most: int) -> Tensor:
        """Return an even choice among entries (N, ·), which passes over no output."""
        stride = max(1, -(-len(entries) // most))
        while math.gcd(stride, len(self.outputs) or 1) > 1:
            stride += 1
        return entries[::stride]

    def positions(self, points: Tensor) -> Tensor:
        """Return positions for entries, such that those that are close are alike."""
        return self.space(points)

    @property
    def is_independent(self) -> bool:
        """Whether every covariance matrix is diagonal."""
        return not self.has_kernel and not self.effects

    @cached_property
    def values(self) -> Values:
        return {name: parameter.value for name, parameter in self.parameters.items()}

    def covariance(self, pairs: Pairs) -> Tensor:
        covariance = self.kernel(self.space.pairs(pairs), self.values)
        if not self.effects:
            return covariance
        left = self._standardised_effects(pairs.left)
        if pairs.right is None:
            products = left.square().sum(-1, keepdim=True)
        else:
            products = left @ self._standardised_effects(pairs.right).mT
        return covariance + self._variance(self.values, left.device).unsqueeze(-1) * products

    def decay(self, points: Tensor) -> Tensor | None:
        """Return `Term.decay`, in the distances between the positions of such points."""
        return None if self.effects else self.kernel.decay(self.values, points.device)

    def state_space(self, points: Tensor) -> StateSpaceForm | None:
        """Return the covariance's form, if it has one and such points have one coordinate."""
        is_on_a_line = (self.space.dimension or points.shape[-1]) == 1 and not self.space.lonlat
        if not is_on_a_line or not self.has_kernel or self.effects or self.outputs:
            return None
        return self.kernel.state_space(self.values, points.device)

    def inputs(self, points: Tensor) -> Iterator[Input]:
        """Yield the sites as each parameter that may have the unit of a distance sees them."""
        return self.kernel.inputs(self.space(points))

    def mean(self, points: Tensor) -> Tensor:
        mean = self.mean_function(points, self.values, self.label)
        if (is_allowed := self.is_allowed()) is not None:
            return torch.where(is_allowed, mean, torch.nan)
        is_stated = self.is_equation and not self.unknowns and not self.has_batch
        if is_stated and self.is_checked and not mean.isfinite().all():
            site = points[~mean.isfinite()][0, : len(self.input_names) or None].tolist()
            raise ValueError(f"the mean of {self.label} {self.undefined_phrase} at the site {site}")
        return mean

    @property
    def undefined_phrase(self) -> str:
        """What a message says of the model where it has no value."""
        cause = ", or has an argument out of range such as a fractional number of trials,"
        return "is NaN or infinite" + cause * bool(self.response)

    def is_allowed(self) -> Tensor | None:
        """Say which of a batch of values (..., 1) are left in a prior that has been cut."""
        if not (self.unknowns and self.unknowns.domain is not None and self.has_batch):
            return None
        there = self.mean_function(self.unknowns.domain, self.values, self.label)
        return there.isfinite().all(-1, keepdim=True)

    def outcomes(self, points: Tensor) -> Outcomes:
        """Return the distributions (..., n) of a response at sites (..., n, d)."""
        assert self.response
        return self.response(points, self.values, self.label)

    def features(self, points: Tensor) -> Tensor:
        """Return all that the constants decide at sites (..., n, d), as (..., k · n)."""
        if not self.response:
            return self.mean(points)
        outcomes = self.outcomes(points)
        return torch.cat([part.expand(outcomes.shape) for part in outcomes.features], dim=-1)

    def unchecked(self) -> "GaussianProcess":
        """Return the process for sites that need not be measured, where it may be undefined."""
        return replace(self, is_checked=False) if self.is_equation else self

    def uncorrelated(self) -> tuple["GaussianProcess", Tensor | None]:
        """Return the process with independent noises, and any correlation (O, O) that they had."""
        return self, None

    @property
    def has_batch(self) -> bool:
        """Whether some of its values have batch axes, as trial values do."""
        return any(isinstance(value, Tensor) and value.ndim > 1 for value in self.values.values())

    def noise(self, points: Tensor) -> Tensor:
        return self.noise_function(points, self.values)

    def known_noise(self, points: Tensor) -> Tensor:
        """Return the noise less its level, (..., n) or (1,); +inf where a row is only a filler."""
        if self.noise_function.is_uniform:
            return points.new_zeros(1)
        return self.noise_function(points, {self.noise_function.level: 0.0})

    @property
    def label(self) -> str:
        return "the model" if self.name is None else f"model {self.name!r}"

    @property
    def is_noisy(self) -> bool:
        if not self.noise_function.is_uniform:
            return True
        level = self.values[self.noise_function.level]
        return isinstance(level, Tensor) or level > 0

    @property
    def allows_replicates(self) -> bool:
        """Whether two observations at one site can differ."""
        return self.typical().is_noisy or self.kernel.has_nugget

    def with_values(self, values: Values) -> "GaussianProcess":
        changed = {name: replace(self.parameters[name], value=v) for name, v in values.items()}
        return replace(self, parameters=self.parameters | changed)

    def at(self, u: Tensor, points: Tensor | None = None) -> "GaussianProcess":
        """Return the process with its unknown parameters at points u (..., p) of their priors.

        The sites (..., n, d) matter only where data sets differ in their priors.
        """
        if not self.unknowns:
            return self
        values = self.unknowns.values(u, self.parameters)
        if self.unknowns.relative_noise:
            level = self.noise_function.level
            values[level] = values[level] * self._variance({**self.values, **values}, u.device)
        return self.with_values(values)

    def typical(self) -> "GaussianProcess":
        """Return the process with each unknown parameter at the median of its prior."""
        if not self.unknowns:
            return self
        half = torch.full((len(self.unknowns.axes),), 0.5, dtype=torch.float64, device=CPU)
        values = self.at(self.unknowns.quantile(half)).values
        return self.with_values({name: unbatched(value) for name, value in values.items()})

    def without_flat_terms(self) -> "GaussianProcess":
        """Return the process with 0 for each coefficient of the mean that is "any"."""
        flat = self.unknowns.flat if self.unknowns else []
        return self.with_values({name: 0 * self.values[name] for name in flat})

    def rescaled(self, factor: Tensor) -> "GaussianProcess":
        """Return the process with its kernel and its noise multiplied by `factor` (..., 1)."""
        names = [*self.scale_factors(self.parameters), self.noise_function.level]
        values = {name: factor * as_components(self.values[name], factor.device) for name in names}
        return self.with_values(values)

    def standardised(self) -> "GaussianProcess":
        """Return `typical`, with a variance of 1 and coefficients of 0 where those are "any"."""
        process = self.typical().without_flat_terms()
        if not (self.unknowns and self.unknowns.any_scale):
            return process
        values = process.rescaled(1 / process._variance(process.values, CPU)).values
        return process.with_values({name: unbatched(value) for name, value in values.items()})

    @property
    def coefficients(self) -> list[str]:
        """The names of the mean's parameters."""
        return [name for name, record in self.parameters.items() if record.role is Role.COEFFICIENT]

    def find(self, key: str, among: Collection[str] | None = None) -> list[Parameter]:
        """Return the parameters that `key` names: all of that kind, or the one of that name.

        Of variances, only those that data can tell apart count. `among` limits the choice.
        """
        among = self.parameters if among is None else among
        found = [
            parameter
            for parameter in self.parameters.values()
            if parameter.name in among and (key in parameter.kinds or parameter.has_name(key))
        ]
        if any(parameter.role is Role.VARIANCE and key in parameter.kinds for parameter in found):
            identifiable = self.kernel.identifiable_variances(among)
            return [parameter for parameter in found if parameter.name in identifiable]
        return found

    def require(self, keys: Iterable[str]) -> list[Parameter]:
        """Return what `find` does for each key, which the process must have and be able to vary."""
        found = []
        for key in keys:
            if not (named := self.find(key)):
                raise unknown(f"hyperparameter of {self.label}:", key, self.parameters)
            found += named
        self.require_variable(found)
        return found

    def require_variable(self, parameters: Iterable[Parameter]) -> None:
        for parameter in parameters:
            if parameter.obstacle:
                raise ValueError(
                    f"{parameter.name} of {self.label} cannot be varied: {parameter.obstacle}"
                )

    def scale_factors(self, among: Collection[str]) -> list[str]:
        """Return variances that, multiplied by c, multiply the kernel by c, if there are such."""
        outer = self.kernel.outer_variances(among)
        # One that is also used further in would enter as a power.
        if any(outer.count(name) != len(self.parameters[name].places) for name in outer):
            return []
        return list(dict.fromkeys(outer))

    def noise_ratio(self, device: torch.device) -> Tensor:
        """Return the noise level over the variance, (..., 1)."""
        noise = as_components(self.values[self.noise_function.level], device)
        return noise / self._variance(self.values, device)

    def _variance(self, values: Values, device: torch.device) -> Tensor:
        """Return the sum of the terms' variances, (..., 1)."""
        names = self.kernel.outer_variances(self.parameters)
        return reduce(torch.add, (as_components(values[name], device) for name in names))

    def _standardised_effects(self, points: Tensor) -> Tensor:
        return torch.stack([effect.standardised(points) for effect in self.effects], dim=-1)


def has_responses(rivals: Iterable[GaussianProcess]) -> bool:
    """Return whether some observations are not normal, even when all parameters are known."""
    return any(rival.response for rival in rivals)


def has_proper_priors(rivals: Iterable[GaussianProcess]) -> bool:
    """Return whether nothing is "any", so that the rivals predict before there are data."""
    return not any(r.unknowns and (r.unknowns.flat or r.unknowns.any_scale) for r in rivals)


def has_equations(rivals: Iterable[GaussianProcess]) -> bool:
    """Return whether predictions may be far from normal, or have several outputs."""
    return any(
        rival.outputs or rival.response or (rival.is_equation and rival.unknowns)
        for rival in rivals
    )
