"""`--unknown`: priors that follow the sites, for a study file that states none."""

import json
from collections.abc import Sequence
from typing import Any

from torchdisc._text import unknown
from torchdisc.inference.trend import spread_about_trends
from torchdisc.models.model import as_stated_rivals
from torchdisc.models.ranges import KINDS, default_priors
from torchdisc.study.file.building import build_models
from torchdisc.study.file.inputs import SourcedRows
from torchdisc.study.file.measurements import Measurements
from torchdisc.study.file.reading import validated
from torchdisc.study.file.schema import Study
from torchdisc.study.file.sites import Layout


def with_ranges(
    study: Study,
    names: Sequence[str],
    sites: SourcedRows,
    layout: Layout,
    data: Measurements | None,
) -> Study:
    """The study with these kinds unknown, at sites (N, d). Priors that it states are kept."""
    for name in names:
        if name not in (*KINDS, "all"):
            raise unknown(
                "entry of --unknown (give others in the study file):", name, (*KINDS, "all")
            )
    kinds = KINDS if "all" in names else names
    tables, rivals = (
        study.model_dump(exclude_none=True),
        as_stated_rivals(build_models(study, sites, layout)),
    )
    spread = (
        spread_about_trends(rivals, data.sites.values, data.y) if data and layout.errors else None
    )
    for table, rival in zip(tables["models"], rivals, strict=True):
        stated = table.get("unknown", {})
        if rival.unknowns and not stated:
            raise ValueError(f"{rival.label} has priors from its factory; leave out --unknown")
        table["unknown"] = default_priors(rival, sites.values, spread, kinds, stated) | stated
    return validated(tables, "--unknown")


def as_toml(study: Study) -> list[str]:
    """For each model, a comment and the line to put under its [[models]]."""
    lines = []
    for name, model in zip(study.names, study.model_dump()["models"], strict=True):
        lines += [f"# under the model {name!r}", f"unknown = {_inline(model['unknown'] or {})}"]
    return lines


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        keys = [key if key.isidentifier() else json.dumps(key) for key in value]
        entries = [f"{key} = {_inline(own)}" for key, own in zip(keys, value.values(), strict=True)]
        return f"{{ {', '.join(entries)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return json.dumps(value).removesuffix(".0")
