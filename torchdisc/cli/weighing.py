"""Turns a study's models and the flags into the library's arguments, and weighs the models."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchdisc._text import split_names, unknown
from torchdisc.analysis.comparison import Weighing, checked_weighing, weigh
from torchdisc.cli.commands import DataFlags, WeighingFlags
from torchdisc.cli.output import verdicts
from torchdisc.cli.output.messages import note, say
from torchdisc.cli.output.terminal import working
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.trend import spread_about_trends
from torchdisc.inference.verdict import as_procedure
from torchdisc.models.model import Model, as_stated_rivals
from torchdisc.models.ranges import KINDS, default_priors
from torchdisc.search.optimize import DesignProblem
from torchdisc.study.devices import choose_device
from torchdisc.study.file.building import build_fit, build_models, build_prior
from torchdisc.study.file.loading import LoadedStudy
from torchdisc.study.file.measurements import Measurements, require_usable
from torchdisc.study.file.reading import validated
from torchdisc.study.file.schema import Settings, Study
from torchdisc.study.file.sites import Layout, SourcedRows, read_candidates

_LIKELIHOODS = 100  # About how many likelihoods a fit or an integral takes.
_OPERATIONS_PER_SECOND = 2e10  # On one core.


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


def fitting_options(study: Study, flags: WeighingFlags) -> dict[str, Any]:
    """Return the library's keywords for the flags, or for the study's settings without them."""
    names = split_names(flags.fit)
    return {
        "fit": build_fit(study, names),
        "reml": flags.reml or (study.study.reml and bool(names)),
        "verdict": flags.verdict or study.study.verdict or "bic",
    }


def prepared(
    flags: DataFlags,
    study: Study,
    layout: Layout,
    data: Measurements,
    like: SourcedRows,
    targets: SourcedRows | None,
) -> tuple[list[Model], Tensor, Tensor, dict[str, Any]]:
    """Return the models, the data x and y on the device that suits them, and the keywords.

    The models are built for tables such as `like`, and must be able to predict at any `targets`.
    """
    options = fitting_options(study, flags)
    models = list(with_starting_noise(build_models(study, like, layout), options["fit"], data.y))
    require_usable(data.sites, targets, layout, models, options["fit"])
    options |= {"prior": build_prior(study), "tolerance": flags.tolerance, "seed": flags.seed}
    n, count = len(data.y), len(targets.values) if targets else 0
    likelihoods = len(models) * (_LIKELIHOODS if flags.fit or study.has_unknowns else 1)
    seconds = likelihoods * n * n * (n / 3 + count) / _OPERATIONS_PER_SECOND
    device = choose_device(flags.device, seconds)
    return models, data.sites.values.to(device), data.y.to(device), options


def weighed(
    flags: DataFlags,
    study: Study,
    layout: Layout,
    data: Measurements,
    targets: SourcedRows | None,
    threshold: float,
) -> Weighing:
    """Weigh the study's models on the data. `targets` are any sites that will be predicted at."""
    sites = data.sites
    if flags.unknown and study.candidates:
        # Ranges follow the candidates, of which they read only the coordinates.
        candidates, their_layout = read_candidates(study, flags.study.parent)
        coordinates = their_layout.space.coordinates(candidates.values)
        values = sites.values[:1].repeat(len(coordinates), 1)
        values[:, : coordinates.shape[-1]] = coordinates
        sites = replace(sites, values=values)
        if {"all", "lengthscale", "period"} & set(split_names(flags.unknown)):
            _warn_of_short_ranges(coordinates, data.sites.values[:, : coordinates.shape[-1]])
    study = with_unknowns(study, flags, sites, layout, data)
    models, x, y, options = prepared(flags, study, layout, data, data.sites, targets)
    with working():
        return checked_weighing(models, x, y, threshold=threshold, fewest=1, **options)


def _warn_of_short_ranges(candidates: Tensor, sites: Tensor) -> None:
    """Warn if the candidates (N, d) span less than half of what the data's sites (n, d) do."""
    short, long = ((points.amax(0) - points.amin(0)).norm() for points in (candidates, sites))
    if short < long / 2:
        note(
            f"warning: the ranges follow the candidates, which span {short:.3g} where the data "
            f"span {long:.3g}, so they may stop short of what the data show. State the ranges in "
            "the study, or let the candidates cover the data; `predict` takes any sites by --sites."
        )


def check_given(loaded: LoadedStudy, problem: DesignProblem, **fitting: Any) -> list[str]:
    """Warn, as `compare` would, if the models do not suit the data in hand; return the caveats."""
    if not (data := problem.given):
        return []
    assert loaded.given
    procedure = as_procedure(data.rivals, **fitting)
    with working():
        comparison = weigh(data.rivals, procedure, problem.prior, data.x, data.y).comparison
    caveats = verdicts.caveats(comparison, loaded.given)
    if comparison.rejected[int(comparison.probabilities.argmax())]:
        complaint = caveats[0]
        if all(comparison.rejected):
            complaint = verdicts.none_fits(comparison, loaded.given)
        note(
            f"warning: {loaded.given.sites.source}: {complaint} Hit rates take one of the models "
            "to be true, so do not rely on them until it fits."
        )
    return caveats


def note_unused(
    study: Study, flags: WeighingFlags, keys: Sequence[str] = (), threshold: float | None = None
) -> None:
    """Name what the study states, and would change this command's answer if it were used.

    `threshold` is that of the flags, where the command has one.
    """
    if study.sweep:
        note("[sweep] is for `run`, and is not used here")
    settings, defaults = study.study, Settings()
    unused = [key for key in keys if getattr(settings, key) != getattr(defaults, key)]
    if "threshold" in unused and settings.threshold == threshold:
        unused.remove("threshold")
    fitted = build_fit(study, split_names(flags.fit))
    unused += [f"fit.{name}" for name in settings.fit if name not in fitted]
    if unused:
        note(f"not used here, as only the flags count: study.{', study.'.join(unused)}")
