"""Turning what a caller says of a response into a process."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import CPU, as_number, callers_code
from torchdisc.models.distributions.base import MOST_CENSORED_COUNTS, Outcomes
from torchdisc.models.distributions.borrowed import borrowed, without_validation
from torchdisc.models.distributions.families import ARGUMENTS, FAMILIES, Normal
from torchdisc.models.distributions.response import Response, Source
from torchdisc.models.equations.declare import NoKernel, declare_constants, require_used
from torchdisc.models.equations.formula import parse_call
from torchdisc.models.equations.functions import Formulas, keeps_rows_apart, takes_names
from torchdisc.models.hyperparameters.copies import OnEachDevice
from torchdisc.models.hyperparameters.parameters import Declarations, Values, as_components
from torchdisc.models.means import Mean
from torchdisc.models.noise import Noise
from torchdisc.models.process import GaussianProcess

_LEAST_VARIANCE = 1e-100  # An outcome that is certain must not look like a singular covariance.


@dataclass(frozen=True)
class _Named(Source):
    """One of the families, with a formula for each of its arguments."""

    family: str
    arguments: Formulas

    def __call__(self, points: Tensor, values: Values, owner: str) -> Outcomes:
        constants, shape = _constants(points, values)
        return FAMILIES[self.family](shape, *self.arguments.each(points, constants))


@dataclass(frozen=True)
class _Called(Source):
    """A caller's function, which is given one flat batch as an equation's function is."""

    identity: object
    inputs: tuple[str, ...]
    by_name: bool
    function: OnEachDevice[Callable[..., Any]] = field(compare=False)
    checked: set[bool] = field(default_factory=set, compare=False)
    """Whether rows were seen to be kept apart under one set of constants, and under many."""

    def __call__(self, points: Tensor, values: Values, owner: str) -> Outcomes:
        constants, shape = _constants(points, values)
        rows = points.expand(*shape, -1).reshape(shape.numel(), points.shape[-1])
        flat = {name: value.expand(shape).flatten() for name, value in constants.items()}

        def at(index: slice | Tensor, shape: torch.Size) -> Outcomes:
            sites = rows[index].T.clone(memory_format=torch.contiguous_format)
            named = {name: value[index].clone() for name, value in flat.items()}
            named |= dict(zip(self.inputs, sites, strict=False)) if self.by_name else {}
            with callers_code(f"the response of {owner}", rows), without_validation():
                found = self.function.on(rows.device)(*[sites.T] * (not self.by_name), **named)
                return borrowed(found, shape, rows)

        def table(outcomes: Outcomes) -> Tensor:
            features = (part.expand(outcomes.shape).flatten() for part in outcomes.features)
            return torch.stack(list(features), dim=-1)

        outcomes, has_many = at(slice(None), shape), shape.numel() > points[..., 0].numel()
        if has_many not in self.checked and keeps_rows_apart(
            lambda index: table(at(index, index.shape)), table(outcomes), owner
        ):
            self.checked.add(has_many)
        return outcomes


@dataclass(frozen=True)
class _NormalAbout(Source):
    """An equation with its noise."""

    mean: Mean
    noise: Noise

    def __call__(self, points: Tensor, values: Values, owner: str) -> Outcomes:
        mean, deviation = self.mean(points, values, owner), self.noise(points, values).sqrt()
        return Normal(torch.broadcast_shapes(mean.shape, deviation.shape), mean, deviation)


@dataclass(frozen=True)
class _ResponseMean(Mean):
    source: Source
    constant = ""

    def __call__(self, points: Tensor, values: Values, owner: str) -> Tensor:
        outcomes = self.source(points, values, owner)
        return outcomes.mean.expand(outcomes.shape)


@dataclass(frozen=True)
class _ResponseNoise(Noise):
    """The response's variance. It has no level that could be fitted."""

    source: Source
    level = ""
    is_uniform = False

    def __call__(self, points: Tensor, values: Values) -> Tensor:
        outcomes = self.source(points, values, "a model")
        return outcomes.variance.clamp_min(_LEAST_VARIANCE).expand(outcomes.shape)


def declare_response(
    response: Any, inputs: tuple[str, ...], parameters: Any, priors: Any
) -> GaussianProcess:
    """Return the process for these arguments of `Model`. `priors` is its `unknown`."""
    if not inputs:
        raise ValueError('a response needs inputs, the names of the sites\' columns, such as ["t"]')
    declarations = Declarations()
    source: Source
    names = declare_constants(parameters, priors, inputs, declarations)
    if isinstance(response, str):
        family, formulas = parse_call(response, [*inputs, *names], "the response", ARGUMENTS)
        require_used(formulas, names, parameters, inputs, ())
        source = _Named(family, Formulas(tuple(formulas), inputs))
    elif callable(response):
        by_name = takes_names(response, inputs, names, "the response")
        source = _Called(response, inputs, by_name, OnEachDevice(response))
    else:
        raise ValueError(
            'response must be a formula such as "poisson(a*t)", or a function that returns a torch '
            f"distribution; not {response!r}"
        )
    members = NoKernel(), _ResponseMean(source), _ResponseNoise(source), declarations.parameters
    process = GaussianProcess(*members, input_names=inputs, is_equation=True, has_kernel=False)
    return replace(process, response=Response(source, _tried(source, process).is_discrete))


def with_detection_limit(process: GaussianProcess, limit: Any) -> GaussianProcess:
    """Return a response, or an equation with its noise, whose low values are censored."""
    limit = as_number(limit, "detection_limit")
    if process.outputs:
        raise ValueError("a model of several outputs takes no detection_limit")
    about_the_mean = _NormalAbout(process.mean_function, process.noise_function)
    response = process.response or Response(about_the_mean, False)
    if response.is_discrete:
        low = _tried(response.source, process).low
        if low is None or (low < 0).any() or limit > MOST_CENSORED_COUNTS:
            raise ValueError(
                "with a detection_limit, counts must start at 0 or above, and the limit be at most "
                f"{MOST_CENSORED_COUNTS:,}"
            )
    return replace(process, response=replace(response, limit=limit))


def _tried(source: Source, process: GaussianProcess) -> Outcomes:
    """Return the distributions at two sites of ones, which show what kind they are."""
    sites = torch.ones(2, len(process.input_names), dtype=torch.float64, device=CPU)
    with torch.no_grad():
        return source(sites, process.values, "the model, tried with each input at 1,")


def _constants(points: Tensor, values: Values) -> tuple[Mapping[str, Tensor], torch.Size]:
    """Return the constants (..., 1), and the shape (..., n) that they make with the sites."""
    constants = {name: as_components(value, points.device) for name, value in values.items()}
    shapes = (value.shape for value in constants.values())
    return constants, torch.broadcast_shapes(points.shape[:-1], *shapes)
