"""Priors that follow the sites, which is what `unknown="all"` and `--unknown` stand for."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import warn_the_caller
from torchdisc._memory import in_chunks
from torchdisc.models.covariance.terms import Input
from torchdisc.models.hyperparameters.parameters import Parameter, Role
from torchdisc.models.hyperparameters.unknowns import NOISE_RATIO
from torchdisc.models.pairs import distances
from torchdisc.models.periods import period_range
from torchdisc.models.process import GaussianProcess

KINDS = ("lengthscale", "period", NOISE_RATIO, "variance", "mean")
_NOISE_RATIO = [1e-4, 1.0]
_FURTHER_VARIANCE = (0.01, 100.0)  # Of a sum's later terms, in units of their stated value.
_WITHIN_A_CYCLE = [0.1, 10.0]  # A periodic kernel's lengthscale, which has no unit.
_QUALITY = [1.0, 100.0]  # With less, an oscillator has no clear peak, and is just red noise.
_MOST_CYCLES = 2000  # In the record, unless the sites are closer than that.
_SAMPLE = 512


def default_priors(
    process: GaussianProcess,
    sites: Tensor | None,
    spread: float | None = None,
    kinds: Collection[str] = KINDS,
    stated: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Return priors for what is not `stated`, from the sites (N, d).

    Without sites, only the names mean anything.
    `spread` is the data's variance about their trend, which matters only beside error bars.
    """
    if process.is_equation:
        raise ValueError("no ranges for an equation follow from the sites; state them in unknown")
    covered = {parameter.name for key in stated or () for parameter in process.find(key)}
    seen = {} if sites is None else {view.parameter: view for view in process.inputs(sites)}
    priors: dict[str, Any] = {}
    for name, parameter in process.parameters.items():
        if name in covered:
            continue
        is_wanted_length = "lengthscale" in parameter.kinds and "lengthscale" in kinds
        if parameter.role is Role.LENGTH and "lengthscale" in kinds:
            priors[name] = _lengthscale_range(parameter, seen[name]) if name in seen else [1.0, 2.0]
        elif parameter.role.is_cyclic and "period" in kinds:
            priors[name] = _period_range(parameter, seen[name]) if name in seen else [1.0, 2.0]
        elif parameter.role is Role.SHAPE and parameter.bounds and is_wanted_length:
            priors[name] = _WITHIN_A_CYCLE
        elif parameter.role is Role.QUALITY and "period" in kinds:
            priors[name] = _QUALITY
    has_stated_noise = process.noise_function.level in covered or process.kernel.has_nugget
    if NOISE_RATIO in kinds and not has_stated_noise:
        priors[NOISE_RATIO] = _NOISE_RATIO
    if "variance" in kinds:
        # Error bars have a unit, which rules out "any".
        is_any = process.noise_function.is_uniform
        for index, parameter in enumerate(process.find("variance")):
            centre = float(parameter.value) if is_any else spread or float(parameter.value)
            ends = [_rounded(factor * centre) for factor in _FURTHER_VARIANCE]
            key = parameter.name if index else "variance"
            priors[key] = "any" if is_any and not index else ends
    if "mean" in kinds:
        priors["mean"] = "any"
    if sites is not None and set(KINDS) <= set(kinds):
        _warn_of_fixed(process, {*covered, *priors})
    return priors


def _warn_of_fixed(process: GaussianProcess, covered: Collection[str]) -> None:
    """Name the parameters that "all" would be expected to cover, and that have no default range."""
    names = [
        name
        for name, parameter in process.parameters.items()
        if name not in covered
        and not (parameter.frozen or parameter.defines_model)
        and parameter.role not in (Role.VARIANCE, Role.NOISE)
        and parameter.group != "mean"
    ]
    if names:
        warn_the_caller(
            f'no range for {", ".join(names)} of {process.label} follows from the sites, so "all" '
            "holds that fixed at its stated value. To integrate over it, give it a range in unknown"
        )


def _period_range(parameter: Parameter, seen: Input) -> list[Any]:
    """Return the range from the shortest period that the sites resolve to their extent."""
    extent = seen.points.amax(0) - seen.points.amin(0)
    if not (extent > 0).any():
        raise ValueError(f"no range for {parameter.name} follows from sites that do not differ")
    shortest = period_range(seen.points[None])[0][0].nan_to_num(torch.inf)
    shortest = shortest.maximum((extent / _MOST_CYCLES).minimum(2 * extent / len(seen.points)))
    if parameter.size != len(extent) or not (extent > 0).all():
        shortest, extent = shortest.amin(0, keepdim=True), extent.amax(0, keepdim=True)
    ends = torch.stack([shortest, extent.maximum(2 * shortest)], dim=-1)
    ends = 1 / ends.flip(-1) if parameter.role is Role.FREQUENCY else ends
    ranges = [[_rounded(end) for end in pair] for pair in ends.tolist()]
    return ranges if len(ranges) > 1 else ranges[0]


def _lengthscale_range(parameter: Parameter, seen: Input) -> list[Any]:
    """Return the range from the usual gap between neighbours to the extent, for each component."""
    extent, owner = seen.extents(parameter.size)
    if not (extent > 0).all():
        raise ValueError(f"no range for {parameter.name} follows from sites that do not differ")
    scaled = seen.points / extent[owner]
    sample = scaled[:: -(-len(scaled) // _SAMPLE)]

    def nearest(part: slice) -> Tensor:
        gaps = distances(sample[part], scaled)
        return gaps.masked_fill_(gaps == 0, torch.inf).amin(-1)

    spacing = in_chunks(nearest, len(sample), scaled.numel(), scaled.device, dim=-1).median()
    ends = parameter.as_written(extent).tolist()
    ranges = [[_rounded(min(spacing.item(), 0.1) * end), _rounded(end)] for end in ends]
    return ranges if len(ranges) > 1 else ranges[0]


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
