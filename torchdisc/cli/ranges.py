"""`--unknown`: priors that follow the sites, for a study file that states none."""

import json
from typing import Any

from torchdisc._text import split_names, unknown
from torchdisc.cli.commands import WeighingFlags
from torchdisc.cli.output.messages import note, say
from torchdisc.inference.trend import spread_about_trends
from torchdisc.models.model import as_stated_rivals
from torchdisc.models.ranges import KINDS, default_priors
from torchdisc.study.file.building import build_models
from torchdisc.study.file.measurements import Measurements
from torchdisc.study.file.reading import validated
from torchdisc.study.file.schema import Study
from torchdisc.study.file.sites import Layout, SourcedRows


def with_unknowns(
    study: Study,
    flags: WeighingFlags,
    sites: SourcedRows,
    layout: Layout,
    data: Measurements | None,
) -> Study:
    """Return the study under `--unknown`, with ranges from the sites, and show its priors.

    Priors that the study states are kept. All are shown as lines that can be pasted into it.
    """
    if not (names := split_names(flags.unknown)):
        return study
    choices = (*KINDS, "all")
    for name in names:
        if name not in choices:
            raise unknown("entry of --unknown (give others in the study file):", name, choices)
    kinds = KINDS if "all" in names else names
    rivals, spread = as_stated_rivals(build_models(study, sites, layout), fewest=1), None
    if data and layout.errors:
        spread = spread_about_trends(rivals, data.sites.values, data.y)
    tables = study.model_dump(exclude_none=True)
    for table, rival in zip(tables["models"], rivals, strict=True):
        stated = table.get("unknown", {})
        if rival.unknowns and not stated:
            raise ValueError(f"{rival.label} has priors from its factory; leave out --unknown")
        table["unknown"] = default_priors(rival, sites.values, spread, kinds, stated) | stated
    study = validated(tables, "--unknown")
    lines = [
        f"# under the model {name!r}\nunknown = {_inline(model['unknown'] or {})}\n"
        for name, model in zip(study.names, study.model_dump()["models"], strict=True)
    ]
    (note if flags.as_json else say)("".join(lines))
    return study


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        keys = [key if key.isidentifier() else json.dumps(key) for key in value]
        entries = [
            f"{key} = {_inline(entry)}" for key, entry in zip(keys, value.values(), strict=True)
        ]
        return f"{{ {', '.join(entries)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return json.dumps(value).removesuffix(".0")
