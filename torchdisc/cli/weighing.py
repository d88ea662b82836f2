"""From a study's models and a table of data to the verdict, for `compare` and `predict`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from torchdisc.analysis.comparison import Weighing, checked_weighing, weigh
from torchdisc.cli import field
from torchdisc.cli.output import verdicts
from torchdisc.cli.output.messages import note
from torchdisc.cli.output.terminal import working
from torchdisc.cli.shared import device_for, fitting_options, with_unknowns
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.verdict import as_procedure
from torchdisc.search.optimize import DesignProblem
from torchdisc.study.file.building import build_models, build_prior
from torchdisc.study.file.inputs import SourcedRows
from torchdisc.study.file.loading import LoadedStudy, with_code
from torchdisc.study.file.measurements import (
    Measurements,
    read_measurements,
    require_same_axes,
    require_usable,
)
from torchdisc.study.file.reading import read_study
from torchdisc.study.file.schema import GivenSpec, Study
from torchdisc.study.file.sites import Layout, layout_for, read_coordinates, stated_axes


def read_data(given: Namespace) -> tuple[Study, Layout, Measurements]:
    """The study needs no candidates. The layout has the names of the data's columns."""
    spec = with_code(read_study(given.study), given.study.parent)[0]
    note_given_unused(spec)
    spec = field.with_given(spec, given.data, given)
    data, errors, lonlat = field.given_by_flags(given.data, given), given.errors, given.lonlat
    if section := spec.candidates:
        errors, lonlat = errors or section.errors, lonlat or bool(section.lonlat)
        if axes := stated_axes(spec, given.study.parent):
            require_same_axes(data, axes)
            spec = field.with_inputs(spec, axes)
    layout = layout_for(spec, given.study.parent, data.columns or (), errors, lonlat)
    measured = read_measurements(data, Path(), spec, layout)
    for message in measured.notes:
        note(message)
    return spec, layout, measured


def weighed(
    given: Namespace,
    spec: Study,
    layout: Layout,
    measured: Measurements,
    targets: SourcedRows | None,
    threshold: float,
) -> Weighing:
    """`targets` are any sites that will be predicted at."""
    if given.unknown:
        sites = measured.sites
        if spec.candidates:
            sites = _at_candidates(sites, read_coordinates(spec, given.study.parent))
        spec = with_unknowns(spec, given, sites, layout, measured)
    fitting = fitting_options(spec, given)
    models = build_models(spec, measured.sites, layout)
    models = list(with_starting_noise(models, fitting["fit"], measured.y))
    require_usable(measured.sites, targets, layout, models, fitting["fit"])
    device = device_for(given, spec, len(measured.y), len(targets.values) if targets else 0)
    x, y = measured.sites.values.to(device), measured.y.to(device)
    with working():
        return checked_weighing(
            models,
            x,
            y,
            prior=build_prior(spec),
            threshold=threshold,
            tolerance=given.tolerance,
            seed=given.seed,
            **fitting,
        )


def check_given(loaded: LoadedStudy, problem: DesignProblem, **fitting: Any) -> list[str]:
    """Warn, as `compare` would, if the models do not suit the data in hand; return the caveats."""
    if not (data := problem.given):
        return []
    assert loaded.given and loaded.study.given
    procedure = as_procedure(data.rivals, **fitting)
    with working():
        comparison = weigh(data.rivals, procedure, problem.prior, data.x, data.y).comparison
    caveats = verdicts.caveats(comparison, loaded.given.sites)
    if comparison.rejected[int(comparison.probabilities.argmax())]:
        complaint = caveats[0]
        if all(comparison.rejected):
            complaint = verdicts.none_fits(comparison, can_log(loaded.study.given, data.y))
        note(
            f"warning: {loaded.given.sites.source}: {complaint} Hit rates take one of the models "
            "to be true, so do not rely on them until it fits."
        )
    return caveats


def note_given_unused(spec: Study) -> None:
    if spec.given:
        note("[given] is for `run` and `size`; only DATA is used here")


def can_log(given: Namespace | GivenSpec, y: Tensor) -> bool:
    return not given.log and not (y <= 0).any()


def _at_candidates(data: SourcedRows, coordinates: Tensor) -> SourcedRows:
    """Rows like the data's at the candidates' coordinates (N, d), which is all that ranges read."""
    values = data.values[:1].repeat(len(coordinates), 1)
    values[:, : coordinates.shape[-1]] = coordinates
    return replace(data, values=values)
