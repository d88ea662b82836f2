"""What a model does not know about its parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.models.hyperparameters.parameters import Parameter, Transform, Value, as_components
from torchdisc.models.hyperparameters.priors import Prior

NOISE_RATIO = "noise_ratio"


class Axis(NamedTuple):
    """One unknown number with a proper prior."""

    parameter: str
    component: int
    prior: Prior


@dataclass(frozen=True)
class Unknowns:
    """Points u (..., p) lie in the unit cube, with one coordinate for each axis."""

    axes: Sequence[Axis] = ()
    relative_noise: bool = False
    """Whether the noise's axis is its ratio to the variance."""
    any_scale: bool = False
    """Whether the whole covariance has a factor v, with the prior dv/v."""
    flat: Sequence[str] = ()
    """The mean's coefficients that have a flat prior."""
    awaits_sites: bool = False
    """Whether the ranges are yet to be taken from the sites, and mean nothing until then."""
    domain: Tensor | None = field(default=None, compare=False)
    """Sites (k, ·) at which an equation must be defined. Other values have no prior weight."""
    defined_share: float = 1.0
    """The share of the stated prior that this leaves, by which its density is divided."""

    def log_density(self, u: Tensor) -> Tensor:
        """Return the prior's log density (...) at points (..., p)."""
        return self._by_axis(u, "log_density").sum(-1)

    def quantile(self, probability: Tensor) -> Tensor:
        """Turn uniform points (..., p) into points of the prior."""
        return self._by_axis(probability, "quantile")

    def values(self, u: Tensor, parameters: dict[str, Parameter]) -> dict[str, Value]:
        """Return each unknown parameter as (..., k); the noise as its ratio, if that is unknown."""
        components: dict[str, list[Tensor]] = {}
        for index, axis in enumerate(self.axes):
            coordinate = axis.prior.coordinate(u[..., index, None])
            components.setdefault(axis.parameter, []).append(coordinate)
        return {
            name: parameters[name].transform.inverse(
                torch.cat(parts, -1) if len(parts) > 1 else parts[0]
            )
            for name, parts in components.items()
        }

    def widened(self, parameters: dict[str, Parameter], noise: str) -> "Unknowns":
        """Make every range twice as wide, as far as its parameter allows."""
        axes = []
        for axis in self.axes:
            parameter = parameters[axis.parameter]
            is_ratio = self.relative_noise and axis.parameter == noise
            limits = (0.0, math.inf) if is_ratio else allowed(parameter, axis.component)
            if parameter.transform is Transform.LOG:
                limits = (math.log(limits[0]) if limits[0] > 0 else -math.inf, math.log(limits[1]))
            axes.append(axis._replace(prior=axis.prior.widened(*limits)))
        return replace(self, axes=axes)

    def _by_axis(self, u: Tensor, method: str) -> Tensor:
        if not self.axes:
            return u
        pairs = zip(self.axes, u.unbind(-1), strict=True)
        return torch.stack([getattr(axis.prior, method)(column) for axis, column in pairs], -1)


def allowed(parameter: Parameter, component: int) -> tuple[float, float]:
    """Return the values that one component can take within its constraint."""
    low, high = (
        as_components(end, None).expand(parameter.size)[component].item()
        for end in parameter.constraint
    )
    return max(low, parameter.domain[0]), min(high, parameter.domain[1])
