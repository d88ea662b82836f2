"""Turns a study's models and the flags into the library's arguments, and weighs the models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchdisc._text import split_names
from torchdisc.analysis.comparison import Weighing, checked_weighing, weigh
from torchdisc.cli.commands import DataFlags, WeighingFlags
from torchdisc.cli.output import verdicts
from torchdisc.cli.output.messages import note
from torchdisc.cli.output.terminal import working
from torchdisc.cli.ranges import with_unknowns
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.verdict import as_procedure
from torchdisc.models.model import Model
from torchdisc.search.optimize import DesignProblem
from torchdisc.study.devices import choose_device
from torchdisc.study.file.building import build_fit, build_models, build_prior
from torchdisc.study.file.loading import LoadedStudy
from torchdisc.study.file.measurements import Measurements, require_usable
from torchdisc.study.file.schema import Settings, Study
from torchdisc.study.file.sites import Layout, SourcedRows, read_candidates

_LIKELIHOODS = 100  # About how many likelihoods a fit or an integral takes.
_OPERATIONS_PER_SECOND = 2e10  # On one core.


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
    study = with_unknowns(study, flags, sites, layout, data)
    models, x, y, options = prepared(flags, study, layout, data, data.sites, targets)
    with working():
        return checked_weighing(models, x, y, threshold=threshold, **options)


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
