"""The commands for someone who has measurements."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import torch
from torch import Tensor
from typer import Context, Option

import torchdisc.analysis.comparison as comparing
from torchdisc.analysis.campaign import Campaign
from torchdisc.cli import field, options, pictures, verdicts
from torchdisc.cli.figures import save
from torchdisc.cli.shared import fitting_options, give_sites, load, with_unknowns
from torchdisc.cli.terminal import note, print_json, working
from torchdisc.criteria.registry import as_criterion, for_next_sites
from torchdisc.inference.verdict import as_procedure
from torchdisc.models.model import as_rivals
from torchdisc.study.alignment import aligned, on_candidates_days
from torchdisc.study.building import build_models, build_prior
from torchdisc.study.devices import choose_device
from torchdisc.study.inputs import SourcedRows
from torchdisc.study.loading import LoadedStudy
from torchdisc.study.sites import layout_for, read_coordinates, stated_axes
from torchdisc.study.study_file import read_study
from torchdisc.tables.columns import NoColumnError


def compare(
    context: Context,
    study: options.StudyFile,
    data: options.DataFile,
    coords: options.Coords,
    value: options.ValueColumn,
    errors: options.Errors = None,
    lonlat: options.LonLat = False,
    log: options.Log = False,
    fit: options.Fit = "",
    unknown: options.Unknown = "",
    reml: options.Reml = False,
    verdict: options.Verdict = None,
    threshold: Annotated[float, Option(help="The posterior that counts as decided.")] = 0.95,
    as_json: options.Json = False,
    device: options.Device = "auto",
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    header: options.Header = None,
    skip_rows: options.SkipRows = None,
    missing: options.Missing = None,
    drop_missing: options.DropMissing = False,
    day_first: options.DayFirst = None,
    plot: options.Plot = None,
) -> None:
    """Say what measurements show about the models. The study needs only [[models]]."""
    spec, reading = read_study(study), field.table_options(context.params)
    fitting, chosen = fitting_options(spec, fit, reml, verdict), choose_device(device)
    pictures.require_writable(plot)
    names, section = field.coordinate_names(coords), spec.candidates
    if section:
        errors, lonlat = errors or section.errors, lonlat or bool(section.lonlat)
        if axes := stated_axes(spec, study.parent):
            field.require_same_axes(names, axes)
    layout = layout_for(spec, names, errors, lonlat)
    measured = field.read_measurements(data, layout, value, log, reading)
    measured = measured._replace(sites=aligned([measured.sites], spec, layout)[0])
    if unknown:
        sites = measured.sites
        if section:
            sites = _at_candidates(sites, read_coordinates(spec, study.parent))
        spec = with_unknowns(spec, unknown, (sites, layout, measured), as_json)
    models = build_models(spec, measured.sites, layout)
    field.free_covariates(spec, models, fitting["fit"])
    measured.sites.require_distinct(len(names), field.without_noise(models, fitting["fit"]))
    x, y = measured.sites.values.to(chosen), measured.y.to(chosen)
    with working():
        comparison = comparing.compare(
            models, x, y, prior=build_prior(spec), threshold=threshold, **fitting
        )
    try:
        if plot:
            title = verdicts.conclusion(comparison, threshold)
            save(pictures.draw_verdict(comparison, measured, layout, title), plot)
    finally:
        if as_json:
            print_json({**verdicts.describe(comparison), "rows": len(y)})
        else:
            verdicts.print_comparison(comparison, threshold)


def next_sites(
    context: Context,
    study: options.StudyFile,
    data: options.DataFile,
    coords: options.Coords,
    value: options.ValueColumn,
    count: Annotated[int, Option(min=1, help="How many sites.")] = 1,
    pending: Annotated[Path | None, Option(help="A table of sites still being measured.")] = None,
    criterion: Annotated[
        str | None,
        Option(help="By default predictive_kl, or mutual_information with unknowns."),
    ] = None,
    threshold: Annotated[
        float | None, Option(help="Give no sites once a posterior reaches this.")
    ] = None,
    errors: options.Errors = None,
    lonlat: options.LonLat = False,
    log: options.Log = False,
    fit: options.Fit = "",
    unknown: options.Unknown = "",
    reml: options.Reml = False,
    verdict: options.Verdict = None,
    out: options.SitesOut = None,
    as_json: options.Json = False,
    device: options.Device = "auto",
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    header: options.Header = None,
    skip_rows: options.SkipRows = None,
    missing: options.Missing = None,
    drop_missing: options.DropMissing = False,
    day_first: options.DayFirst = None,
    plot: options.Plot = None,
) -> None:
    """Say which of the study's candidates to measure next."""
    loaded, reading = (
        _load_with_errors(study, device, out, lonlat, errors),
        field.table_options(context.params),
    )
    pictures.require_writable(plot)
    names = field.coordinate_names(coords)
    field.require_same_axes(names, loaded.layout.coordinates)
    own_names = replace(loaded.layout, coordinates=names, errors=errors or loaded.layout.errors)
    measured = field.read_measurements(data, own_names, value, log, reading)
    if errors and not loaded.layout.errors:
        loaded = _with_usual_error(loaded, errors, measured.sites.values[:, -1].median().item())
    # Existing sites that the data do not cover are measurements still to come.
    waiting, layout = [loaded.existing], loaded.layout
    if pending:
        waiting.append(field.read_pending(pending, [own_names, layout], loaded.candidates, reading))
    tables = [loaded.candidates, measured.sites, *filter(None, waiting)]
    candidates, sites, *expected = aligned(tables, loaded.study, layout)
    sites, *expected = (on_candidates_days(own, candidates, layout) for own in (sites, *expected))
    measured = measured._replace(sites=sites)

    spec = with_unknowns(loaded.study, unknown, (candidates, layout, measured), as_json)
    models, fitting = (
        build_models(spec, candidates, layout),
        fitting_options(spec, fit, reml, verdict),
    )
    field.require_seen_levels(
        sites, candidates, field.free_covariates(spec, models, fitting["fit"])
    )
    sites.require_distinct(len(names), field.without_noise(models, fitting["fit"]))
    x, y = sites.values.to(loaded.device), measured.y.to(loaded.device)
    rivals = as_rivals(models, x)
    comparing.require_estimable(rivals, as_procedure(rivals, **fitting, threshold=None), x)
    with working():
        campaign = Campaign(
            models,
            candidates.values.to(loaded.device),
            criterion=criterion,
            prior=build_prior(spec),
            threshold=threshold,
            min_distance=spec.study.min_distance,
            replicates=spec.study.repeat_sites,
            **fitting,
        )
        if expected:
            points = torch.cat([own.values for own in expected])
            campaign.add_pending(points if spec.study.repeat_sites else points.unique(dim=0))
        campaign.tell(x, y)
        scores, still_pending = campaign.scores() if plot else None, campaign.pending
        chosen = campaign.ask(count)
    try:
        if plot and scores is not None:
            marked = {"measured": x, "pending": still_pending, "chosen": chosen}
            label = as_criterion(for_next_sites(criterion, rivals)).name
            save(pictures.draw_next(candidates, scores, label, marked, layout), plot)
    finally:
        if not as_json:
            verdicts.print_comparison(campaign.comparison, threshold or 0.95)
        title = (
            "The threshold is reached: no more sites are needed."
            if campaign.done
            else "Measure next at:"
        )
        summary = {"done": campaign.done, **verdicts.describe(campaign.comparison), "rows": len(y)}
        give_sites(chosen, candidates, title, summary if as_json else None, out)


def _at_candidates(data: SourcedRows, coordinates: Tensor) -> SourcedRows:
    """Rows like the data's at the candidates' coordinates (N, d), which is all that ranges read."""
    values = data.values[:1].repeat(len(coordinates), 1)
    values[:, : coordinates.shape[-1]] = coordinates
    return replace(data, values=values)


def _load_with_errors(
    path: Path, device: str, out: Path | None, lonlat: bool, errors: str | None
) -> LoadedStudy:
    """With the candidates' own column of that name, if their file has one."""
    section = read_study(path).candidates
    if errors and section and section.file and not section.errors:
        with suppress(NoColumnError):
            return load(path, device, out, lonlat, errors)
    return load(path, device, out, lonlat)


def _with_usual_error(loaded: LoadedStudy, name: str, error: float) -> LoadedStudy:
    note(f"[candidates] has no errors, so new sites get the data's median {name}, {error:.3g}")
    return replace(
        loaded,
        candidates=field.with_error_bars(loaded.candidates, name, error),
        existing=loaded.existing and field.with_error_bars(loaded.existing, name, error),
        layout=replace(loaded.layout, errors=name),
    )
