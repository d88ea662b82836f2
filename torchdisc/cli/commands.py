"""The commands' arguments and help. Their work, and torch, is loaded only once one is called."""

from argparse import Namespace
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchdisc._environment import backend_setting
from torchdisc.cli import options


def run(
    study: options.StudyFile,
    out: Annotated[
        Path | None, Option(help="The study's folder; by default results/<name>.")
    ] = None,
    device: options.Device = "auto",
    shard: Annotated[str | None, Option(metavar="i/k", help="Do only part i of k.")] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the work, its time and its memory.")
    ] = False,
    given: options.Given = None,
    coords: options.GivenCoords = None,
    value: options.GivenValue = None,
    log: options.Log = False,
    errors: options.Errors = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    header: options.Header = None,
    skip_rows: options.SkipRows = None,
    missing: options.Missing = None,
    drop_missing: options.DropMissing = False,
    day_first: options.DayFirst = None,
    compact_dates: options.CompactDates = None,
) -> None:
    """Find a study's designs and hit rates. A stopped study carries on where it was."""
    _call("studies", "run", locals())


def merge(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="The shards' folders.")],
    out: Annotated[Path | None, Option(help="Where to merge; by default the first folder.")] = None,
) -> None:
    """Put the shards of a study together. Any that are missing are named."""
    _call("studies", "merge", locals())


def example(name: Annotated[str | None, Argument(help="Leave out to list them.")] = None) -> None:
    """List the example studies, or print one to run or to edit."""
    _call("examples", "example", locals())


def compare(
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
    compact_dates: options.CompactDates = None,
    plot: options.Plot = None,
    tolerance: options.Tolerance = None,
    seed: options.Seed = 0,
) -> None:
    """Say what measurements show about the models. The study needs only [[models]]."""
    _call("data", "compare", locals())


def next_sites(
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
    compact_dates: options.CompactDates = None,
    plot: options.Plot = None,
    tolerance: options.Tolerance = None,
    seed: options.Seed = 0,
) -> None:
    """Say which of the study's candidates to measure next."""
    _call("data", "next_sites", locals())


def predict(
    study: options.StudyFile,
    data: options.DataFile,
    coords: options.Coords,
    value: options.ValueColumn,
    sites: Annotated[
        Path | None, Option(help="A table of sites to predict at; by default the candidates.")
    ] = None,
    errors: options.Errors = None,
    lonlat: options.LonLat = False,
    log: options.Log = False,
    fit: options.Fit = "",
    unknown: options.Unknown = "",
    reml: options.Reml = False,
    verdict: options.Verdict = None,
    out: Annotated[Path | None, Option(help="Write the predictions to this new CSV file.")] = None,
    plot: options.Plot = None,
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
    compact_dates: options.CompactDates = None,
    tolerance: options.Tolerance = None,
    seed: options.Seed = 0,
) -> None:
    """Predict the field, averaged over the models and under each, and check the intervals."""
    _call("prediction", "predict", locals())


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
    map_loss: Annotated[
        float | None,
        Option(min=0, help="Keep the mean kriging variance within this share of the least: 0.1."),
    ] = None,
    given: options.Given = None,
    coords: options.GivenCoords = None,
    value: options.GivenValue = None,
    log: options.Log = False,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    header: options.Header = None,
    skip_rows: options.SkipRows = None,
    missing: options.Missing = None,
    drop_missing: options.DropMissing = False,
    day_first: options.DayFirst = None,
    compact_dates: options.CompactDates = None,
) -> None:
    """Say how many measurements reach a hit rate, and where. Ends with status 1 if none do."""
    _call("sizing", "size", locals())


def check(device: options.Device = "auto") -> None:
    """Check and time a device. The main calls are set beside plain torch on the CPU."""
    _call("machine", "check", locals())


def _call(module: str, function: str, arguments: dict[str, Any]) -> None:
    backend_setting()
    getattr(import_module(f"torchdisc.cli.handlers.{module}"), function)(Namespace(**arguments))
