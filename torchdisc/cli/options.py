"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="A study file (TOML).")]
DataFile = Annotated[Path, Argument(metavar="DATA", help="A table of measurements.")]
Device = Annotated[str, Option(metavar="auto|cpu|cuda", help="Where to compute.")]
Coords = Annotated[str, Option(help="The columns of the coordinates, such as x,y.")]
ValueColumn = Annotated[
    str, Option(help="The column of the measured values; or one for each output: u,v.")
]
Errors = Annotated[str | None, Option(help="The column of known standard deviations.")]
LonLat = Annotated[
    bool, Option("--lonlat", help="The coordinates are longitude,latitude; distances are in km.")
]
Plot = Annotated[Path | None, Option(help="Also draw a picture: a .png, .pdf or .svg file.")]
# torchrun takes --log for an abbreviation of its own options, so there is a longer spelling.
Log = Annotated[
    bool, Option("--log", "--log-values", help="Model the natural logarithm of the values.")
]
Fit = Annotated[str, Option(help="What to estimate: names such as lengthscale,noise, or all.")]
Unknown = Annotated[
    str,
    Option(
        help="What to integrate over, with ranges from the sites: "
        "all, or any of lengthscale,period,noise_ratio,variance,mean."
    ),
]
Tolerance = Annotated[float | None, Option(help="The error to reach in each log evidence.")]
Seed = Annotated[int, Option(min=0, help="Fixes the random numbers of a sampled evidence.")]
Reml = Annotated[bool, Option("--reml", help="Fit by restricted maximum likelihood.")]
Verdict = Annotated[
    str | None, Option(metavar="bic|likelihood", help="Whether fitted parameters are charged for.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
SitesOut = Annotated[Path | None, Option(help="Also write the sites to this new CSV file.")]

Separator = Annotated[str | None, Option(help="comma, semicolon, tab, space or one character.")]
Decimal = Annotated[str | None, Option(help="The decimal mark: . or ,")]
Encoding = Annotated[str | None, Option(help="The text encoding, such as cp1252.")]
Sheet = Annotated[str | None, Option(help="The sheet of an .xlsx file.")]
Header = Annotated[bool | None, Option("--header/--no-header", help="Whether there is a header.")]
SkipRows = Annotated[int | None, Option(min=0, help="Lines to skip at the top.")]
Missing = Annotated[list[str] | None, Option(help="A value that means missing; may be repeated.")]
DropMissing = Annotated[bool, Option("--drop-missing", help="Drop rows with missing values.")]


DayFirst = Annotated[
    bool | None, Option("--day-first/--month-first", help="How to read a date such as 01/02/2020.")
]
CompactDates = Annotated[
    bool | None,
    Option("--compact-dates/--no-compact-dates", help="Whether numbers like 20211231 are dates."),
]


Given = Annotated[
    Path | None, Option(metavar="FILE", help="A table of the data in hand, in place of [given].")
]
GivenCoords = Annotated[
    str | None, Option(help="Its coordinates, unless named as the candidates'.")
]
GivenValue = Annotated[str | None, Option(help="Its column of values; or one for each output.")]
