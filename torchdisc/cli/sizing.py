"""The command that says how many measurements it takes."""

from dataclasses import replace
from typing import Annotated

from typer import Option

from torchdisc.cli import field, options
from torchdisc.cli.shared import fitting_options, give_sites, load, with_unknowns
from torchdisc.cli.terminal import working
from torchdisc.simulation.sizing import RatedDesign, UnreachableRateError, sample_size
from torchdisc.study.building import build_models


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
    errors: options.Errors = None,
    lonlat: options.LonLat = False,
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
    loaded = load(study, device, out, lonlat, errors)
    spec = with_unknowns(loaded.study, unknown, (loaded.candidates, loaded.layout, None), as_json)
    problem, models = (
        replace(loaded, study=spec).problem({}),
        build_models(spec, loaded.candidates, loaded.layout),
    )
    fitting = fitting_options(spec, fit, reml, verdict)
    field.free_covariates(spec, models, fitting["fit"])
    sites = "new sites" if loaded.existing else "sites"

    def give(design: RatedDesign, reached: bool) -> None:
        n, error = len(design.points), f" ± {design.stderr:.4f}" if design.stderr else " (exact)"
        title = f"{n} {sites} give a hit rate of {design.hit_rate:.4f}{error}"
        summary = {"reached": reached, "n": n, "hit_rate": design.hit_rate, "stderr": design.stderr}
        give_sites(design.points, loaded.candidates, title, summary if as_json else None, out)

    try:
        with working():
            found = sample_size(
                models,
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
                **fitting,
            )
    except UnreachableRateError as error:
        give(error.best, reached=False)
        raise
    give(found, reached=True)
