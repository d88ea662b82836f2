"""Dates and durations as days. Dates count from 1970-01-01, in UTC if they have a zone."""

from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

EPOCH = datetime(1970, 1, 1)
_DAY = timedelta(days=1)


def is_temporal(value: Any) -> bool:
    return isinstance(value, date | timedelta | np.datetime64 | np.timedelta64)


def to_days(value: Any) -> Any:
    """Convert one date or duration, or a NumPy array of them. "Not a time" becomes NaN."""
    if isinstance(value, np.ndarray | np.generic):
        if np.datetime_data(value.dtype.str)[0] in ("Y", "M", "generic"):
            value = value.astype(f"{value.dtype.kind}8[D]")
        span = value - np.datetime64(0, "D") if value.dtype.kind == "M" else value
        return span / np.timedelta64(1, "D")
    if value != value:
        return np.nan
    if isinstance(value, timedelta):
        return value / _DAY
    if not isinstance(value, datetime):
        value = datetime(value.year, value.month, value.day)
    return (value - (EPOCH.replace(tzinfo=UTC) if value.tzinfo else EPOCH)) / _DAY


def with_days(value: Any) -> Any:
    """Return nested lists, an array or a data frame with any dates and durations as days."""
    if isinstance(value, list | tuple):
        return [entry if type(entry) is float else with_days(entry) for entry in value]
    if is_temporal(value):
        return to_days(value)
    if not hasattr(value, "__array__") or hasattr(value, "requires_grad"):
        return value
    array = np.asarray(value)
    if array.dtype.kind in "Mm":
        return to_days(array)
    if array.dtype.kind == "O" and any(map(is_temporal, array.flat)):
        return with_days(array.tolist())
    return value
