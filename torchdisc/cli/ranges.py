"""`--unknown`: priors that follow the sites, for a study file that states none."""

import json
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdisc._memory import join_columns
from torchdisc._text import unknown
from torchdisc.cli.field import Measurements
from torchdisc.inference.trend import trend_at
from torchdisc.models.covariance.terms import Input
from torchdisc.models.hyperparameters.parameters import Parameter, Role
from torchdisc.models.hyperparameters.unknowns import NOISE_RATIO
from torchdisc.models.model import as_stated_rivals
from torchdisc.models.pairs import distances
from torchdisc.models.process import GaussianProcess
from torchdisc.study.file.building import build_models
from torchdisc.study.file.inputs import SourcedRows
from torchdisc.study.file.reading import validated
from torchdisc.study.file.schema import Study
from torchdisc.study.file.sites import Layout

_KINDS = ("lengthscale", NOISE_RATIO, "variance", "mean")
_NOISE_RATIO = [1e-4, 1.0]
_FURTHER_VARIANCE = (0.01, 100.0)  # Of a sum's later terms, in units of their stated value.
_SAMPLE = 512


def with_ranges(
    study: Study,
    names: Sequence[str],
    sites: SourcedRows,
    layout: Layout,
    data: Measurements | None,
) -> Study:
    """The study with these kinds unknown, at sites (N, d). Priors that it states are kept."""
    for name in names:
        if name not in (*_KINDS, "all"):
            raise unknown(
                "entry of --unknown (give others in the study file):", name, (*_KINDS, "all")
            )
    kinds = _KINDS if "all" in names else names
    tables, rivals = (
        study.model_dump(exclude_none=True),
        as_stated_rivals(build_models(study, sites, layout)),
    )
    for table, rival in zip(tables["models"], rivals, strict=True):
        stated = table.get("unknown", {})
        priors = _priors(rival, kinds, stated, sites.values)
        if layout.errors and "variance" in priors:  # Error bars have a unit, which rules out "any".
            priors |= _variance_ranges(rival, data and _spread(rivals, data))
        table["unknown"] = priors | stated
    return validated(tables, "--unknown")


def as_toml(study: Study) -> list[str]:
    """For each model, a comment and the line to put under its [[models]]."""
    lines = []
    for name, model in zip(study.names, study.model_dump()["models"], strict=True):
        lines += [f"# under the model {name!r}", f"unknown = {_inline(model['unknown'] or {})}"]
    return lines


def _priors(
    rival: GaussianProcess, kinds: Sequence[str], stated: dict[str, Any], sites: Tensor
) -> dict[str, Any]:
    covered = {own.name for key in stated for own in rival.find(key)}
    priors: dict[str, Any] = {}
    if "lengthscale" in kinds:
        for seen in rival.inputs(sites):
            own = rival.parameters[seen.parameter]
            if own.role is Role.LENGTH and own.name not in covered:
                priors[own.name] = _lengthscale_range(own, seen)
    has_own_noise = rival.noise_function.level in covered or rival.kernel.has_nugget
    if NOISE_RATIO in kinds and not has_own_noise:
        priors[NOISE_RATIO] = _NOISE_RATIO
    if "variance" in kinds:
        priors["variance"] = "any"
        for own in rival.find("variance")[1:]:
            priors[own.name] = [_rounded(factor * float(own.value)) for factor in _FURTHER_VARIANCE]
    if "mean" in kinds:
        priors["mean"] = "any"
    return priors


def _variance_ranges(rival: GaussianProcess, spread: float | None) -> dict[str, list[float]]:
    """Around the data's variance or, without data, the stated ones."""
    variances = rival.find("variance")
    names = ["variance", *(own.name for own in variances[1:])]
    return {
        name: [_rounded(factor * (spread or float(own.value))) for factor in _FURTHER_VARIANCE]
        for name, own in zip(names, variances, strict=True)
    }


def _spread(rivals: Sequence[GaussianProcess], data: Measurements) -> float:
    """The least variance that any rival's trend leaves in the data."""
    x, y = data.sites.values[None], data.y[None, None]
    return min(
        trend_at(own, own.coefficients, x).residuals(y)[0].square().mean().item() for own in rivals
    )


def _lengthscale_range(parameter: Parameter, seen: Input) -> list[Any]:
    """From the usual distance between neighbours to the extent, on each axis if it has several."""
    extent, owner = seen.extents(parameter.size)
    if not (extent > 0).all():
        raise ValueError(
            f"--unknown cannot take a range for {parameter.name} from sites that do not differ"
        )
    scaled = seen.points / extent[owner]
    sample = scaled[:: -(-len(scaled) // _SAMPLE)]

    def nearest(part: slice) -> Tensor:
        gaps = distances(sample[part], scaled)
        return gaps.masked_fill_(gaps == 0, torch.inf).amin(-1)

    spacing = join_columns(nearest, len(sample), scaled.numel(), scaled.device).median()
    ends = parameter.as_written(extent).tolist()
    ranges = [[_rounded(min(spacing.item(), 0.1) * end), _rounded(end)] for end in ends]
    return ranges if len(ranges) > 1 else ranges[0]


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        keys = [key if key.isidentifier() else json.dumps(key) for key in value]
        entries = [f"{key} = {_inline(own)}" for key, own in zip(keys, value.values(), strict=True)]
        return f"{{ {', '.join(entries)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return json.dumps(value).removesuffix(".0")
