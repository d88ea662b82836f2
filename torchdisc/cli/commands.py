"""The commands' arguments and help. Their work, and torch, is loaded only once one is called.

A command is a class, whose fields are its flags and whose docstring is its help. It inherits the
flags that it shares with other commands.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Annotated, Any

from typer import Argument, Option

from torchdisc._environment import backend_setting
from torchdisc._text import unknown
from torchdisc.cli.output.messages import say

_Device = Annotated[str, Option(metavar="auto|cpu|cuda", help="Where to compute.")]
_SitesOut = Annotated[Path | None, Option(help="Also write the sites to this new CSV file.")]


@dataclass(kw_only=True)
class StudyFlags:
    """A study file, and how to read a table of data beside it."""

    study: Annotated[Path, Argument(metavar="STUDY", help="A study file (TOML).")]
    errors: Annotated[str | None, Option(help="The column of known standard deviations.")] = None
    # torchrun takes --log for an abbreviation of its own options, so there is a longer spelling.
    log: Annotated[
        bool, Option("--log", "--log-values", help="Model the natural logarithm of the values.")
    ] = False
    device: _Device = "auto"
    separator: Annotated[
        str | None, Option(help="comma, semicolon, tab, space or one character.")
    ] = None
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, Option(help="The text encoding, such as cp1252.")] = None
    sheet: Annotated[str | None, Option(help="The sheet of an .xlsx file.")] = None
    header: Annotated[
        bool | None, Option("--header/--no-header", help="Whether there is a header.")
    ] = None
    skip_rows: Annotated[int | None, Option(min=0, help="Lines to skip at the top.")] = None
    missing: Annotated[
        list[str] | None, Option(help="A value that means missing; may be repeated.")
    ] = None
    drop_missing: Annotated[
        bool, Option("--drop-missing", help="Drop rows with missing values.")
    ] = False
    day_first: Annotated[
        bool | None,
        Option("--day-first/--month-first", help="How to read a date such as 01/02/2020."),
    ] = None
    compact_dates: Annotated[
        bool | None,
        Option(
            "--compact-dates/--no-compact-dates", help="Whether numbers like 20211231 are dates."
        ),
    ] = None


@dataclass(kw_only=True)
class GivenFlags(StudyFlags):
    """The data in hand, for the commands that can do without any."""

    given: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of the data in hand, in place of [given]."),
    ] = None
    coords: Annotated[
        str | None, Option(help="Its coordinates, unless named as the candidates'.")
    ] = None
    value: Annotated[str | None, Option(help="Its column of values; or one for each output.")] = (
        None
    )


@dataclass(kw_only=True)
class WeighingFlags(StudyFlags):
    """How the models are weighed, for the commands that print their answer."""

    lonlat: Annotated[
        bool,
        Option("--lonlat", help="The coordinates are longitude,latitude; distances are in km."),
    ] = False
    fit: Annotated[
        str, Option(help="What to estimate: names such as lengthscale,noise, or all.")
    ] = ""
    unknown: Annotated[
        str,
        Option(
            help="What to integrate over, with ranges from the sites: "
            "all, or any of lengthscale,period,noise_ratio,variance,mean."
        ),
    ] = ""
    reml: Annotated[bool, Option("--reml", help="Fit by restricted maximum likelihood.")] = False
    verdict: Annotated[
        str | None,
        Option(metavar="bic|likelihood", help="Whether fitted parameters are charged for."),
    ] = None
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False


@dataclass(kw_only=True)
class DataFlags(WeighingFlags):
    """The table of measurements, for the commands that need one."""

    data: Annotated[Path, Argument(metavar="DATA", help="A table of measurements.")]
    coords: Annotated[str, Option(help="The columns of the coordinates, such as x,y.")]
    value: Annotated[
        str, Option(help="The column of the measured values; or one for each output: u,v.")
    ]
    plot: Annotated[Path | None, Option(help="Also draw a picture: a .png, .pdf or .svg file.")] = (
        None
    )
    tolerance: Annotated[float | None, Option(help="The error to reach in each log evidence.")] = (
        None
    )
    seed: Annotated[int, Option(min=0, help="Fixes the random numbers of a sampled evidence.")] = 0


@dataclass(kw_only=True)
class Run(GivenFlags):
    """Find a study's designs and hit rates. A stopped study carries on where it was."""

    out: Annotated[Path | None, Option(help="The study's folder; by default results/<name>.")] = (
        None
    )
    shard: Annotated[str | None, Option(metavar="i/k", help="Do only part i of k.")] = None
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the work, its time and its memory.")
    ] = False


@dataclass(kw_only=True)
class Merge:
    """Put the shards of a study together. Any that are missing are named."""

    folders: Annotated[list[Path], Argument(metavar="DIR...", help="The shards' folders.")]
    out: Annotated[Path | None, Option(help="Where to merge; by default the first folder.")] = None


@dataclass(kw_only=True)
class Example:
    """List the example studies, or print one to run or to edit."""

    name: Annotated[str | None, Argument(help="Leave out to list them.")] = None


@dataclass(kw_only=True)
class Compare(DataFlags):
    """Say what measurements show about the models. The study needs only [[models]]."""

    threshold: Annotated[float, Option(help="The posterior that counts as decided.")] = 0.95
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Give a verdict on each group that it names.")
    ] = None
    out: Annotated[
        Path | None, Option(help="With --by, write a row for each group to this new CSV file.")
    ] = None
    null: Annotated[
        str | None, Option(metavar="NAME", help="Simulate a p-value against this model.")
    ] = None
    draws: Annotated[
        int | None, Option(min=1, help="The data sets to simulate for it; by default 10,000.")
    ] = None


@dataclass(kw_only=True)
class Next(DataFlags):
    """Say which of the study's candidates to measure next."""

    count: Annotated[int, Option(min=1, help="How many sites.")] = 1
    pending: Annotated[Path | None, Option(help="A table of sites still being measured.")] = None
    criterion: Annotated[
        str | None,
        Option(help="By default predictive_kl, or mutual_information with unknowns or responses."),
    ] = None
    threshold: Annotated[
        float | None, Option(help="Give no sites once a posterior reaches this.")
    ] = None
    out: _SitesOut = None


@dataclass(kw_only=True)
class Predict(DataFlags):
    """Predict the field, averaged over the models and under each, and check the intervals."""

    sites: Annotated[
        Path | None, Option(help="A table of sites to predict at; by default the candidates.")
    ] = None
    out: Annotated[Path | None, Option(help="Write the predictions to this new CSV file.")] = None


@dataclass(kw_only=True)
class Size(WeighingFlags, GivenFlags):
    """Say how many measurements reach a hit rate, and where. Ends with status 1 if none do."""

    hit_rate: Annotated[float, Option(help="The rate of right verdicts to reach.")]
    criterion: Annotated[
        str | None,
        Option(help="What the designs optimise: kl, or evidence if parameters are unknown."),
    ] = None
    threshold: Annotated[
        float | None, Option(help="The posterior that a verdict needs to count.")
    ] = None
    draws: Annotated[int, Option(min=1, help="Per model, where the rate is not exact.")] = 10_000
    max_size: Annotated[int, Option(min=1, help="The most sites to try.")] = 200
    map_loss: Annotated[
        float | None,
        Option(min=0, help="Keep the mean kriging variance within this share of the least: 0.1."),
    ] = None
    out: _SitesOut = None


@dataclass(kw_only=True)
class Check:
    """Check and time a device. The main calls are set beside plain torch on the CPU."""

    device: _Device = "auto"


HANDLERS = {
    Run: "handlers.studies:run",
    Merge: "handlers.studies:merge",
    Example: "commands:example",
    Compare: "handlers.data:compare",
    Next: "handlers.data:next_sites",
    Predict: "handlers.prediction:predict",
    Size: "handlers.sizing:size",
    Check: "handlers.machine:check",
}
"""The function that does each command's work, by its place in this package."""


def as_function(command: type) -> Callable[..., None]:
    """Return the command as Typer takes it: a function whose parameters are the flags."""

    def call(**flags: Any) -> None:
        backend_setting()
        resolve_name(f"torchdisc.cli.{HANDLERS[command]}")(command(**flags))

    # The help lists what is required first, and then the flags from the rarest to the commonest.
    parameters = inspect.signature(command).parameters
    names = [name for name, flag in parameters.items() if flag.default is flag.empty]
    names += [name for base in command.__mro__ for name in inspect.get_annotations(base)]
    signature = inspect.Signature([parameters[name] for name in dict.fromkeys(names)])
    call.__signature__ = signature  # type: ignore[attr-defined]
    call.__annotations__ = {name: flag.annotation for name, flag in parameters.items()}
    return call


def example(flags: Example) -> None:
    package = Path(__file__).parents[1]
    # A wheel holds them inside the package; a checkout holds them beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    examples = {path.stem: path.read_text("utf-8") for path in sorted(folder.glob("*.toml"))}
    if flags.name is None:
        for stem, text in examples.items():
            say(f"{stem:12}{text.splitlines()[0].lstrip('# ')}")
    elif flags.name in examples:
        say(examples[flags.name].rstrip())
    else:
        raise unknown("example", flags.name, examples)
