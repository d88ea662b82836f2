"""Numbers that are not what they seem: codes for "no data", dates without separators, and
values that are no continuous measurement."""

import re
from datetime import datetime

import numpy as np

_CODE = re.compile(r"-9+(\.9+)?|9{3,}(\.9+)?|-9{3,}\.25|-?3276[78]|65535|-214748364[78]")
_HUGE = 1e30
_FAR = 2  # Times the range of the other values.
_FEWEST_VALUES, _SMALL_COUNT, _TIED_SHARE = 8, 5, 0.05

COMPACT_DATES = {"%Y%m": 6, "%Y%m%d": 8, "%Y%m%d%H": 10, "%Y%m%d%H%M": 12, "%Y%m%d%H%M%S": 14}
"""The forms that can be read in one way only, with their digits."""
_OTHER_DATES = {"%d%m%Y": 8, "%m%d%Y": 8, "%Y%j": 7, "%y%m%d": 6}
_YEARS = range(1800, 2101)
_SAMPLE = 200
_MOST = 0.9  # The share of values that must be dates. The rest are then slips.


def no_data_code(column: np.ndarray) -> float | None:
    """Return a usual code for "no data" among values (n,), if it lies far from all the others."""
    values = np.unique(column[~np.isnan(column)])
    for code, rest in ((values[:1], values[1:]), (values[-1:], values[:-1])):
        if not len(rest):
            return None
        gap = np.abs(rest - code).min()
        is_code = len(rest) > 2 and _CODE.fullmatch(f"{code[0]:.15g}") and gap > _FAR * np.ptp(rest)
        if is_code or abs(code[0]) >= _HUGE > 1e10 * np.abs(np.median(rest)):
            return float(code[0])
    return None


def discreteness(column: np.ndarray) -> str | None:
    """Return a clause on how values (n,) are too discrete for a Gaussian model, if they are."""
    values = column[~np.isnan(column)]
    distinct, counts = np.unique(values, return_counts=True)
    if len(values) < _FEWEST_VALUES or len(distinct) < 2:
        return None
    if len(distinct) == 2:
        return f"the values are all {distinct[0]:g} or {distinct[1]:g}, as for presence and absence"
    are_counts = distinct[0] >= 0 and not (distinct % 1).any()
    if are_counts and np.median(values) <= _SMALL_COUNT and len(distinct) <= 0.75 * len(values):
        return "the values look like small counts"
    for end, inwards in (("lowest", counts), ("highest", counts[::-1])):
        # Coarse rounding makes ties too, but does not heap them at one end.
        least = max(4, _TIED_SHARE * len(values), inwards[1:].max() + 1, 2 * inwards[1:4].mean())
        if inwards[0] >= least:
            tied = f"{inwards[0]} of {len(values)} values tie at the {end}"
            return f"{tied}, as at a detection limit or a code for no data"
    return None


def compact_date_form(column: np.ndarray) -> str | None:
    """Return the `strptime` form of values (n,) that look like dates, such as 20211231."""
    values = column[~np.isnan(column)]
    if not len(values) or values.min() < 100 or values.max() > 1e14 or (values % 1).any():
        return None
    values = np.unique(values)
    values = values[:: -(-len(values) // _SAMPLE)]
    for form in (*COMPACT_DATES, *_OTHER_DATES):
        dates = [day for value in values if (day := compact_date(value, form))]
        if len(dates) < _MOST * len(values):
            continue
        if form.startswith("%Y%m%d"):
            return form
        # Map coordinates take the other forms by chance, but hardly across months and years.
        months, years = {day.month for day in dates}, {day.year for day in dates}
        is_varied = len(months) > 2 and len(dates) >= (4 if form == "%Y%m" else 12)
        if is_varied and len(dates) == len(values) and (len(years) > 1 or form.endswith("%Y")):
            return form
    return None


def compact_date(value: float, form: str) -> datetime | None:
    """Return the date that a whole number stands for in that form; None if there is none."""
    digits = (COMPACT_DATES | _OTHER_DATES)[form]
    text = f"{value:0{digits}.0f}"
    try:
        moment = datetime.strptime(text, form)
    except ValueError:
        return None
    is_plain = moment.year in _YEARS and moment.strftime(form) == text and not value % 1
    return moment if is_plain else None
