"""Turns a study's models and the flags into the library's arguments, and weighs the models."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchdisc._text import split_names, unknown
from torchdisc.analysis.comparison import Group, checked_data, weigh
from torchdisc.analysis.significance import as_draws, as_null
from torchdisc.cli.commands import Compare, DataFlags, WeighingFlags
from torchdisc.cli.output import verdicts
from torchdisc.cli.output.messages import note, say
from torchdisc.cli.output.terminal import working
from torchdisc.gaussian.solvers.state_space import has_states
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.trend import spread_about_trends
from torchdisc.inference.verdict import as_procedure
from torchdisc.models.model import Model, as_stated_rivals
from torchdisc.models.process import GaussianProcess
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
_USUAL_DRAWS = 10_000
_SECONDS_FOR_A_ROW = 1e-7  # Of a series.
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
    if not (kinds := unknown_kinds(flags)):
        return study
    rivals, spread = as_stated_rivals(build_models(study, sites, layout), fewest=1), None
    if data and layout.errors:
        spread = spread_about_trends(rivals, data.sites.values, data.y)
    tables = study.model_dump(exclude_none=True)
    defaults = default_unknowns(study, rivals, sites.values, spread, kinds)
    for table, priors in zip(tables["models"], defaults, strict=True):
        table["unknown"] = priors | table.get("unknown", {})
    study = validated(tables, "--unknown")
    lines = [
        f"# under the model {name!r}\nunknown = {_inline(model['unknown'] or {})}\n"
        for name, model in zip(study.names, study.model_dump()["models"], strict=True)
    ]
    (note if flags.as_json else say)("".join(lines))
    return study


def unknown_kinds(flags: WeighingFlags) -> Sequence[str]:
    """Return the kinds of parameter that `--unknown` names."""
    names, choices = split_names(flags.unknown), (*KINDS, "all")
    for name in names:
        if name not in choices:
            raise unknown("entry of --unknown (give others in the study file):", name, choices)
    return KINDS if "all" in names else names


def default_unknowns(
    study: Study,
    rivals: Sequence[GaussianProcess],
    sites: Tensor | None,
    spread: float | None,
    kinds: Sequence[str],
) -> list[dict[str, Any]]:
    """Return each rival's `default_priors` for what the study does not state."""
    for spec, rival in zip(study.models, rivals, strict=True):
        if rival.unknowns and not spec.unknown:
            raise ValueError(f"{rival.label} has priors from its factory; leave out --unknown")
    pairs = zip(study.models, rivals, strict=True)
    return [default_priors(rival, sites, spread, kinds, spec.unknown) for spec, rival in pairs]


def followed_candidates(study: Study, flags: WeighingFlags) -> Tensor | None:
    """Return the coordinates of any candidates that the ranges of `--unknown` are to follow."""
    if not (flags.unknown and study.candidates):
        return None
    candidates, layout = read_candidates(study, flags.study.parent)
    return layout.space.coordinates(candidates.values)


def ranging_sites(sites: SourcedRows, candidates: Tensor | None) -> SourcedRows:
    """Return the sites that ranges follow, of which they read only the coordinates."""
    if candidates is None:
        return sites
    values = sites.values[:1].repeat(len(candidates), 1)
    values[:, : candidates.shape[-1]] = candidates
    return replace(sites, values=values)


def null_and_draws(flags: Compare, names: Sequence[str]) -> tuple[int, int] | None:
    """Return the place of `--null` among the models' names and `--draws`, if there is a test."""
    if flags.null is None:
        if flags.draws is not None:
            raise ValueError("--draws belongs to --null, which names the model to test")
        return None
    if len(names) < 2:
        raise ValueError("--null tests one model against the others, and the study has only one")
    return as_null(flags.null, names), as_draws(flags.draws or _USUAL_DRAWS)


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
    require_usable(data, targets, layout, models, options["fit"])
    options |= {"prior": build_prior(study), "tolerance": flags.tolerance, "seed": flags.seed}
    n, count = len(data.y), len(targets.values) if targets else 0
    likelihoods = len(models) * (_LIKELIHOODS if flags.fit or study.has_unknowns else 1)
    if isinstance(flags, Compare) and flags.null:
        likelihoods *= flags.draws or _USUAL_DRAWS
    seconds = likelihoods * n * n * (n / 3 + count) / _OPERATIONS_PER_SECOND
    if all(has_states(rival, data.sites.values) for rival in as_stated_rivals(models, fewest=1)):
        seconds = min(seconds, likelihoods * (n + count) * _SECONDS_FOR_A_ROW)
    device = choose_device(flags.device, seconds)
    return models, data.sites.values.to(device), data.y.to(device), options


def checked_group(
    flags: DataFlags,
    study: Study,
    layout: Layout,
    data: Measurements,
    targets: SourcedRows | None,
    threshold: float,
) -> Group:
    """Return the data with the study's models, to `weigh` and to predict at any `targets`."""
    candidates = followed_candidates(study, flags)
    if candidates is not None and {"lengthscale", "period"} & set(unknown_kinds(flags)):
        _warn_of_short_ranges(candidates, data.sites.values[:, : candidates.shape[-1]])
    study = with_unknowns(study, flags, ranging_sites(data.sites, candidates), layout, data)
    models, x, y, options = prepared(flags, study, layout, data, data.sites, targets)
    return checked_data(models, x, y, threshold=threshold, fewest=1, **options)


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
