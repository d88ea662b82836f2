"""The commands for someone who is running an experiment."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import torch
from torch import Tensor
from typer import Context, Option

import torchdisc.analysis.comparison as comparing
from torchdisc.analysis.campaign import Campaign
from torchdisc.cli import measurements, options, ranges
from torchdisc.cli.terminal import note, print_json, print_table, say
from torchdisc.simulation.sizing import RatedDesign, UnreachableRateError, sample_size
from torchdisc.study.building import build_fit, build_models, build_prior
from torchdisc.study.devices import choose_device
from torchdisc.study.files import write_csv
from torchdisc.study.inputs import read_rows, read_sites
from torchdisc.study.loading import LoadedStudy, load_study
from torchdisc.study.schema import Study
from torchdisc.study.study_file import read_study
from torchdisc.tables import TableOptions


def compare(
    context: Context,
    study: options.StudyFile,
    data: options.DataFile,
    coords: options.Coords,
    value: options.ValueColumn,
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
) -> None:
    """Say what measurements show about the models. The study needs only [[models]]."""
    spec, reading = read_study(study), measurements.table_options(context.params)
    fitting, chosen = _fitting(spec, fit, reml, verdict), choose_device(device)
    table = measurements.read_measurements(data, coords, value, reading)
    x, y = measurements.sites_and_values(table, value, log, chosen)
    if unknown:
        sites = (
            read_sites(spec.candidates, study.parent, "candidates").values if spec.candidates else x
        )
        spec = _with_unknowns(spec, unknown, sites, as_json)
    models = build_models(spec)
    table.require_distinct(x.shape[-1], measurements.without_noise(models, fitting["fit"]))
    comparison = comparing.compare(
        models, x, y, prior=build_prior(spec), threshold=threshold, **fitting
    )
    if as_json:
        print_json(measurements.describe(comparison))
    else:
        measurements.print_comparison(comparison, threshold)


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
) -> None:
    """Say which of the study's candidates to measure next."""
    loaded, reading = _load(study, device, out), measurements.table_options(context.params)
    spec = _with_unknowns(loaded.study, unknown, loaded.candidates.values, as_json)
    models, fitting = build_models(spec), _fitting(spec, fit, reml, verdict)
    names = loaded.candidates.names
    _require_same_axes(options.split_names(coords), names)
    table = measurements.read_measurements(data, coords, value, reading)
    x, y = measurements.sites_and_values(table, value, log, loaded.device)
    table.require_distinct(x.shape[-1], measurements.without_noise(models, fitting["fit"]))
    campaign = Campaign(
        models,
        loaded.candidates.values.to(loaded.device),
        criterion=criterion,
        prior=build_prior(spec),
        threshold=threshold,
        min_distance=spec.study.min_distance,
        replicates=spec.study.repeat_sites,
        **fitting,
    )
    # Existing sites that the data do not cover are measurements still to come.
    waiting = [loaded.existing] if loaded.existing else []
    waiting += [read_rows(pending, options.split_names(coords), TableOptions())] if pending else []
    if waiting:
        sites = torch.cat([own.values for own in waiting])
        campaign.add_pending(sites if spec.study.repeat_sites else sites.unique(dim=0))
    campaign.tell(x, y)
    chosen = campaign.ask(count)
    if not as_json:
        measurements.print_comparison(campaign.comparison, threshold or 0.95)
    title = (
        "The threshold is reached: no more sites are needed."
        if campaign.done
        else "Measure next at:"
    )
    summary = {"done": campaign.done, **measurements.describe(campaign.comparison)}
    _give_sites(chosen, names, title, summary if as_json else None, out)


def size(
    study: options.StudyFile,
    hit_rate: Annotated[float, Option(help="The rate of right verdicts to reach.")],
    criterion: Annotated[
        str | None,
        Option(help="What the designs optimise: kl, or evidence if parameters are unknown."),
    ] = None,
    threshold: Annotated[
        float | None, Option(help="The posterior that a verdict needs to count.")
    ] = None,
    fit: options.Fit = "",
    unknown: options.Unknown = "",
    reml: options.Reml = False,
    verdict: options.Verdict = None,
    draws: Annotated[int, Option(min=1, help="Per model, where the rate is not exact.")] = 10_000,
    max_size: Annotated[int, Option(min=1, help="The most sites to try.")] = 200,
    out: options.SitesOut = None,
    as_json: options.Json = False,
    device: options.Device = "auto",
) -> None:
    """Say how many measurements reach a hit rate, and where. Ends with status 1 if none do."""
    loaded = _load(study, device, out)
    spec = _with_unknowns(loaded.study, unknown, loaded.candidates.values, as_json)
    problem = replace(loaded, study=spec).problem({})
    sites = "new sites" if loaded.existing else "sites"

    def give(design: RatedDesign, reached: bool) -> None:
        n, error = len(design.points), f" ± {design.stderr:.4f}" if design.stderr else " (exact)"
        title = f"{n} {sites} give a hit rate of {design.hit_rate:.4f}{error}"
        summary = {"reached": reached, "n": n, "hit_rate": design.hit_rate, "stderr": design.stderr}
        _give_sites(
            design.points, loaded.candidates.names, title, summary if as_json else None, out
        )

    try:
        found = sample_size(
            build_models(spec),
            problem.candidates,
            hit_rate,
            seed=spec.seed,
            criterion=criterion,
            draws=draws,
            max_size=max_size,
            existing=problem.existing,
            min_distance=spec.study.min_distance,
            replicates=spec.study.repeat_sites,
            prior=problem.prior,
            threshold=spec.study.threshold if threshold is None else threshold,
            **_fitting(spec, fit, reml, verdict),
        )
    except UnreachableRateError as error:
        give(error.best, reached=False)
        raise
    give(found, reached=True)


def _fitting(spec: Study, fit: str, reml: bool, verdict: str | None) -> dict[str, Any]:
    """The library's keywords for these flags, with the study's settings where a flag is absent."""
    names = options.split_names(fit)
    return {
        "fit": build_fit(spec, names),
        "reml": reml or (spec.study.reml and bool(names)),
        "verdict": verdict or spec.study.verdict or "bic",
    }


def _with_unknowns(spec: Study, names: str, sites: Tensor, as_json: bool) -> Study:
    """The study under `--unknown`, whose priors are shown so that they can be kept."""
    if not options.split_names(names):
        return spec
    spec = ranges.with_ranges(spec, options.split_names(names), sites)
    (note if as_json else say)("\n".join([*ranges.as_toml(spec), ""]))
    return spec


def _load(study: Path, device: str, out: Path | None) -> LoadedStudy:
    if out is not None and (out.exists() or not out.parent.is_dir()):
        raise ValueError(f"--out must be a new file in a folder that exists, which {out} is not")
    loaded = load_study(study, choose_device(device))
    for message in loaded.notes:
        note(message)
    if loaded.study.sweep:
        note("[sweep] is for `run`, and is not used here")
    return loaded


def _require_same_axes(coords: list[str], columns: list[str]) -> None:
    given, known = ([name.casefold() for name in names] for names in (coords, columns))
    if len(given) != len(known) or (given != known and sorted(given) == sorted(known)):
        raise ValueError(
            f"--coords is {','.join(coords)} but the candidates have {','.join(columns)}; "
            "give the same axes in the same order"
        )


def _give_sites(
    points: Tensor, names: list[str], title: str, summary: dict[str, Any] | None, out: Path | None
) -> None:
    sites = points.tolist()
    if summary is not None:
        print_json({**summary, "columns": names, "sites": sites})
    elif sites:
        print_table(names, [[f"{x:.12g}" for x in site] for site in sites], title)
    else:
        say(title)
    if out is not None:
        write_csv(out, names, sites)
