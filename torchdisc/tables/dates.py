"""Dates and times of day in cells, as days, and back."""

import re
import warnings
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

import numpy as np

from torchdisc._days import EPOCH, to_days
from torchdisc._disguises import COMPACT_DATES, compact_date, compact_date_form
from torchdisc.tables.options import option

DateForm = Literal["month", "date", "utc", "time"]
"""How a column was written: months, dates with or without times, times with a zone, times alone."""

_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?(?: ?(?P<half>[AP]M))?"
)
_TIME = rf"(?:(?:T|,? +){_CLOCK} ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        rf"(?P<year>\d{{4}})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?){_TIME}",
        r"(?P<year>\d{4})[-/](?P<month>\d\d)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)[T ](?P<hour>\d\d):?(?P<minute>\d\d)"
        r"(?::?(?P<second>\d\d(?:\.\d+)?))?(?P<zone>Z|[-+]\d\d(?::?\d\d)?)?",
        rf"(?P<first>\d\d?)([-/.])(?P<other>\d\d?)\2(?P<year>\d{{4}}|\d\d){_TIME}",
        rf"(?:(?P<day>\d\d?)[- ])?(?P<month>[a-z]{{3,9}})[- ](?P<year>\d{{4}}){_TIME}",
        rf"(?P<month>[a-z]{{3,9}}) (?P<day>\d\d?),? (?P<year>\d{{4}}){_TIME}",
        _CLOCK,
    )
]
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:end]: k for k, name in enumerate(_NAMES.split(), 1) for end in (3, None)}


class Dates(NamedTuple):
    days: list[float]
    """The days from 1970-01-01, with NaN where a date is missing."""
    form: DateForm


def is_date(cell: str) -> bool:
    return _fields(cell) is not None


def read_dates(
    cells: Sequence[str], places: Sequence[str], missing: Collection[str], day_first: bool | None
) -> Dates:
    """Read one column of dates. `places` are what an error calls each cell."""
    found = {}
    for index, cell in enumerate(cells):
        if cell not in missing and cell != "NaT":
            if (fields := _fields(cell)) is None:
                raise ValueError(
                    f"{places[index]}: {cell[:60]!r} is not a date like the rest of its column; "
                    f"correct it or, if it marks a missing value, add it to {option('missing')}"
                )
            found[index] = fields
    if day_first is None:
        day_first = _shown_order(found, cells, places)
    days, forms = [float("nan")] * len(cells), {}
    for index, fields in found.items():
        try:
            days[index] = _as_days(fields, day_first)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{places[index]}: {cells[index]!r} is no date: {error}") from None
        forms[_form(fields)] = index
    if len(forms) > 1 and forms.keys() != {"month", "date"}:
        first, second = sorted(forms.values())[:2]
        raise ValueError(
            f"{places[second]}: {cells[second]!r} cannot be set beside {cells[first]!r}; give "
            "every time a date, and either all or none of them a zone"
        )
    return Dates(days, "date" if len(forms) != 1 else next(iter(forms)))


def read_compact_dates(
    numbers: np.ndarray, name: str, lines: Sequence[int], is_expected: bool | None
) -> Dates | None:
    """Read numbers such as 20211231, with NaN where missing; None if they are no dates."""
    if not (form := compact_date_form(numbers)):
        return None
    example, switch = f"{np.nanmin(numbers):.0f}", option("compact_dates")
    if form not in COMPACT_DATES:
        raise ValueError(
            f"column {name!r} looks like dates without separators, such as {example}, whose order "
            f"is not certain; write them as 2021-12-31 or, if they are numbers, turn off {switch}"
        )
    days = []
    for number, line in zip(numbers.tolist(), lines, strict=True):
        moment = compact_date(number, form)
        if moment is None and not np.isnan(number):
            raise ValueError(
                f"line {line}, column {name!r}: {number:.0f} is not a date like the rest of its "
                f"column; correct it or, if they are all numbers, turn off {switch}"
            )
        days.append(to_days(moment) if moment else np.nan)
    if not is_expected:
        warnings.warn(
            f"column {name!r} was read as dates, such as {example}, and counts in days; if it "
            f"holds plain numbers, turn off {switch}",
            stacklevel=1,
        )
    return Dates(days, "month" if form == "%Y%m" else "date")


def write_dates(days: Sequence[float], form: DateForm) -> list[str]:
    """Write days in ISO form, as briefly as all of them allow."""
    try:
        moments = [EPOCH + timedelta(milliseconds=round(day * 86_400_000)) for day in days]
    except OverflowError:
        raise ValueError("a site's date lies outside the years 1 to 9999") from None
    unit = "milliseconds" if any(moment.microsecond for moment in moments) else "seconds"
    texts = [moment.isoformat(timespec=unit) for moment in moments]
    if form == "time":
        return [text.partition("T")[2] for text in texts]
    if form == "utc":
        return [f"{text}Z" for text in texts]
    for ending in ("-01T00:00:00",) * (form == "month") + ("T00:00:00",):
        if all(text.endswith(ending) for text in texts):
            return [text.removesuffix(ending) for text in texts]
    return texts


def _fields(cell: str) -> dict[str, str] | None:
    for pattern in _PATTERNS:
        if match := pattern.fullmatch(cell):
            fields = {key: text for key, text in match.groupdict().items() if text}
            month = fields.get("month", "1")
            return fields if month.isdecimal() or month.lower() in _MONTHS else None
    return None


def _form(fields: dict[str, str]) -> DateForm:
    if "year" not in fields:
        return "time"
    return "utc" if "zone" in fields else "date" if fields.keys() & {"day", "first"} else "month"


def _shown_order(
    found: dict[int, dict[str, str]], cells: Sequence[str], places: Sequence[str]
) -> bool:
    """Return whether the day comes first, as some number above 12 shows."""
    pairs = {
        k: (int(fields["first"]), int(fields["other"]))
        for k, fields in found.items()
        if "first" in fields
    }
    for first, other in pairs.values():
        if max(first, other) > 12:
            return first > 12
    for index, (first, other) in pairs.items():
        if first != other:
            raise ValueError(
                f"{places[index]}: {cells[index]!r} could have the day or the month first; set "
                f"{option('day_first')}"
            )
    return True


def _as_days(fields: dict[str, str], day_first: bool) -> float:
    hour, minute = int(fields.get("hour", 0)), int(fields.get("minute", 0))
    second = float(fields.get("second", "0").replace(",", "."))
    if hour > (12 if "half" in fields else 24) or minute > 59 or second >= 61:
        raise ValueError("its time of day is out of range")
    if "half" in fields:
        hour = hour % 12 + (12 if fields["half"].upper() == "PM" else 0)
    clock = timedelta(hours=hour, minutes=minute, seconds=second)
    if "year" not in fields:
        return float(to_days(clock))
    if len(fields["year"]) < 4:
        raise ValueError("its century is unknown; write the year with four digits")
    month, day = fields.get("month", ""), fields.get("day", "1")
    if "first" in fields:
        day, month = (
            fields[key] for key in (("first", "other"), ("other", "first"))[not day_first]
        )
    number = int(month) if month.isdecimal() else _MONTHS[month.lower()]
    if "first" in fields and not 1 <= number <= 12:
        raise ValueError(
            f"it has no month {number} with the {'day' if day_first else 'month'} first"
        )
    start = datetime(int(fields["year"]), number, int(day))
    return float(to_days(start + clock - _offset(fields.get("zone", "Z"))))


def _offset(zone: str) -> timedelta:
    if zone[0] not in "+-":
        return timedelta()
    digits = zone[1:].replace(":", "")
    size = timedelta(hours=int(digits[:2]), minutes=int(digits[2:] or 0))
    return -size if zone[0] == "-" else size
