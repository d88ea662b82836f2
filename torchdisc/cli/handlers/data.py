"""The commands for someone who has measurements."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

import torchdisc.analysis.comparison as comparing
from torchdisc.analysis.campaign import Campaign
from torchdisc.cli import field
from torchdisc.cli.handlers import data_figures
from torchdisc.cli.output import verdicts
from torchdisc.cli.output.messages import note
from torchdisc.cli.output.study_figures import save
from torchdisc.cli.output.terminal import print_json, working
from torchdisc.cli.shared import (
    device_for,
    fitting_options,
    give_sites,
    load,
    note_unused,
    with_unknowns,
)
from torchdisc.criteria.registry import as_criterion, for_next_sites
from torchdisc.inference.verdict import as_procedure
from torchdisc.models.model import as_rivals
from torchdisc.study.file.alignment import aligned, on_candidates_days
from torchdisc.study.file.building import build_models, build_prior
from torchdisc.study.file.inputs import SourcedRows
from torchdisc.study.file.loading import LoadedStudy, with_code
from torchdisc.study.file.reading import read_study
from torchdisc.study.file.sites import layout_for, read_coordinates, stated_axes
from torchdisc.tables.columns import NoColumnError


def compare(given: Namespace) -> None:
    spec = with_code(read_study(given.study), given.study.parent)[0]
    reading = field.table_options(vars(given))
    fitting, errors, lonlat = fitting_options(spec, given), given.errors, given.lonlat
    plot, threshold = given.plot, given.threshold
    note_unused(spec, given, ["threshold"])
    data_figures.require_writable(plot)
    names, section = field.coordinate_names(given.coords), spec.candidates
    if section:
        errors, lonlat = errors or section.errors, lonlat or bool(section.lonlat)
        if axes := stated_axes(spec, given.study.parent):
            field.require_same_axes(names, axes)
    layout = layout_for(spec, names, errors, lonlat)
    if section and axes:
        spec = field.with_inputs(spec, axes)
    values = field.value_names(given.value, spec)
    measured = field.read_measurements(given.data, layout, values, given.log, reading)
    measured = measured._replace(sites=aligned([measured.sites], spec, layout)[0])
    if given.unknown:
        sites = measured.sites
        if section:
            sites = _at_candidates(sites, read_coordinates(spec, given.study.parent))
        spec = with_unknowns(spec, given, sites, layout, measured)
    models = build_models(spec, measured.sites, layout)
    measured.sites.require_distinct(len(names), field.without_noise(models, fitting["fit"]))
    device = device_for(given, spec, len(measured.y))
    x, y = measured.sites.values.to(device), measured.y.to(device)
    with working():
        comparison = comparing.compare(
            models,
            x,
            y,
            prior=build_prior(spec),
            threshold=threshold,
            tolerance=given.tolerance,
            seed=given.seed,
            **fitting,
        )
    try:
        if plot:
            title = verdicts.conclusion(comparison, threshold)
            save(data_figures.draw_verdict(comparison, measured, layout, title), plot)
    finally:
        if given.as_json:
            print_json({**verdicts.describe(comparison), "rows": len(y)})
        else:
            verdicts.print_comparison(comparison, threshold, _can_log(given, y))


def next_sites(given: Namespace) -> None:
    loaded, reading = _load_with_errors(given), field.table_options(vars(given))
    errors, plot, threshold = given.errors, given.plot, given.threshold
    note_unused(loaded.study, given, ["threshold", "start"])
    data_figures.require_writable(plot)
    names = field.coordinate_names(given.coords)
    field.require_same_axes(names, loaded.layout.coordinates)
    own_names = replace(loaded.layout, coordinates=names, errors=errors or loaded.layout.errors)
    values = field.value_names(given.value, loaded.study)
    measured = field.read_measurements(given.data, own_names, values, given.log, reading)
    if errors and not loaded.layout.errors:
        loaded = _with_usual_error(loaded, errors, measured.sites.values[:, -1].median().item())
    # Existing sites that the data do not cover are measurements still to come.
    waiting, layout = [loaded.existing], loaded.layout
    if pending := given.pending:
        waiting.append(field.read_pending(pending, [own_names, layout], loaded.candidates, reading))
    tables = [loaded.candidates, measured.sites, *filter(None, waiting)]
    candidates, sites, *expected = aligned(tables, loaded.study, layout)
    sites, *expected = (on_candidates_days(own, candidates, layout) for own in (sites, *expected))
    measured = measured._replace(sites=sites)

    spec = with_unknowns(loaded.study, given, candidates, layout, measured)
    models, fitting = (build_models(spec, candidates, layout), fitting_options(spec, given))
    field.require_seen_levels(sites, candidates, field.free_covariates(models, fitting["fit"]))
    sites.require_distinct(len(names), field.without_noise(models, fitting["fit"]))
    device = device_for(given, spec, len(measured.y), len(candidates.values))
    x, y = sites.values.to(device), measured.y.to(device)
    rivals = as_rivals(models, x)
    comparing.require_estimable(rivals, as_procedure(rivals, **fitting, threshold=None), x)
    with working():
        campaign = Campaign(
            models,
            candidates.values.to(device),
            criterion=given.criterion,
            prior=build_prior(spec),
            threshold=threshold,
            min_distance=spec.study.min_distance,
            replicates=spec.study.repeat_sites,
            tolerance=given.tolerance,
            seed=given.seed,
            **fitting,
        )
        if expected:
            points = torch.cat([own.values for own in expected])
            campaign.add_pending(points if spec.study.repeat_sites else points.unique(dim=0))
        campaign.tell(x, y)
        scores, still_pending = campaign.scores() if plot else None, campaign.pending
        chosen = campaign.ask(given.count)
    try:
        if plot and scores is not None:
            marked = {"measured": x, "pending": still_pending, "chosen": chosen}
            label = as_criterion(for_next_sites(given.criterion, rivals)).name
            save(data_figures.draw_next(candidates, scores, label, marked, layout), plot)
    finally:
        if not given.as_json:
            verdicts.print_comparison(campaign.comparison, threshold or 0.95, _can_log(given, y))
        title = (
            "The threshold is reached: no more sites are needed."
            if campaign.done
            else "Measure next at:"
        )
        summary = {"done": campaign.done, **verdicts.describe(campaign.comparison), "rows": len(y)}
        give_sites(chosen, candidates, title, summary if given.as_json else None, given.out)


def _can_log(given: Namespace, y: Tensor) -> bool:
    return not given.log and not (y <= 0).any()


def _at_candidates(data: SourcedRows, coordinates: Tensor) -> SourcedRows:
    """Rows like the data's at the candidates' coordinates (N, d), which is all that ranges read."""
    values = data.values[:1].repeat(len(coordinates), 1)
    values[:, : coordinates.shape[-1]] = coordinates
    return replace(data, values=values)


def _load_with_errors(given: Namespace) -> LoadedStudy:
    """With the candidates' own column of that name, if their file has one."""
    study = read_study(given.study)
    if given.errors and study.candidates and study.candidates.file and not study.candidates.errors:
        with suppress(NoColumnError):
            return load(given, study, given.errors)
    return load(given, study, None)


def _with_usual_error(loaded: LoadedStudy, name: str, error: float) -> LoadedStudy:
    note(f"[candidates] has no errors, so new sites get the data's median {name}, {error:.3g}")
    return replace(
        loaded,
        candidates=field.with_error_bars(loaded.candidates, name, error),
        existing=loaded.existing and field.with_error_bars(loaded.existing, name, error),
        layout=replace(loaded.layout, errors=name),
    )
