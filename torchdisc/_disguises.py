"""Numbers that are not what they seem: codes for "no data", and dates without separators."""

import re
from datetime import datetime

import numpy as np

_CODE = re.compile(r"-9+(\.9+)?|9{3,}(\.9+)?|-9{3,}\.25|-?3276[78]|65535|-214748364[78]")
_HUGE = 1e30
_FAR = 2  # Times the range of the other values.

COMPACT_DATES = {"%Y%m": 6, "%Y%m%d": 8, "%Y%m%d%H": 10, "%Y%m%d%H%M": 12, "%Y%m%d%H%M%S": 14}
"""The forms that can be read in one way only, with their digits."""
_OTHER_DATES = {"%d%m%Y": 8, "%m%d%Y": 8, "%Y%j": 7, "%y%m%d": 6}
_YEARS = range(1800, 2101)
_SAMPLE = 200
_MOST = 0.9  # The share of values that must be dates. The rest are then slips.


def no_data_code(column: np.ndarray) -> float | None:
    """A usual code for "no data" among values (n,), if it lies far from all the others."""
    values = np.unique(column[~np.isnan(column)])
    for code, rest in ((values[:1], values[1:]), (values[-1:], values[:-1])):
        if not len(rest):
            return None
        gap = np.abs(rest - code).min()
        is_code = len(rest) > 2 and _CODE.fullmatch(f"{code[0]:.15g}") and gap > _FAR * np.ptp(rest)
        if is_code or abs(code[0]) >= _HUGE > 1e10 * np.abs(np.median(rest)):
            return float(code[0])
    return None


def compact_date_form(column: np.ndarray) -> str | None:
    """The `strptime` form of values (n,) that look like dates, such as 20211231."""
    values = column[~np.isnan(column)]
    if not len(values) or values.min() < 100 or values.max() > 1e14 or (values % 1).any():
        return None
    values = np.unique(values)
    values = values[:: -(-len(values) // _SAMPLE)]
    for form in (*COMPACT_DATES, *_OTHER_DATES):
        dates = [own for value in values if (own := compact_date(value, form))]
        if len(dates) < _MOST * len(values):
            continue
        if form.startswith("%Y%m%d"):
            return form
        # Map coordinates take the other forms by chance, but hardly across months and years.
        months, years = {own.month for own in dates}, {own.year for own in dates}
        is_varied = len(months) > 2 and len(dates) >= (4 if form == "%Y%m" else 12)
        if is_varied and len(dates) == len(values) and (len(years) > 1 or form.endswith("%Y")):
            return form
    return None


def compact_date(value: float, form: str) -> datetime | None:
    """None if the whole number is no date of that form."""
    digits = (COMPACT_DATES | _OTHER_DATES)[form]
    text = f"{value:0{digits}.0f}"
    try:
        moment = datetime.strptime(text, form)
    except ValueError:
        return None
    is_plain = moment.year in _YEARS and moment.strftime(form) == text and not value % 1
    return moment if is_plain else None
