"""Rows and values that would pass for measurements, and are not."""

import re
from collections.abc import Sequence

import numpy as np

from torchdisc._disguises import no_data_code
from torchdisc.tables.cells import Row, show
from torchdisc.tables.options import option

SUMMARY_ROWS = 12
"""The number of last rows that may be a summary."""

_SURE_LABEL = re.compile(
    r"((grand )?totals?|sum|mean|average|median|minimum|maximum|variance|std?\.? ?dev\.?"
    r"|standard (deviation|error)):?",
    re.IGNORECASE,
)
# One of these alone could name a site.
_LIKELY_LABEL = re.compile(r"(s\.?d|std|sem?|min|max|avg|var|cv|n|count|range)\.?:?", re.IGNORECASE)


def refuse_summaries(last_rows: Sequence[Row]) -> None:
    labels = [next(filter(None, row.cells)) for row in last_rows]
    likely = {label.lower() for label in labels if _LIKELY_LABEL.fullmatch(label)}
    # Two-letter codes, such as a state's, only count beside a longer word.
    is_block = len(likely) > 1 and max(map(len, likely)) > 2
    if is_block or any(map(_SURE_LABEL.fullmatch, labels)):
        first, *others = (
            row
            for row, label in zip(last_rows, labels, strict=True)
            if _SURE_LABEL.fullmatch(label) or (is_block and label.lower() in likely)
        )
        more = f", as do {list_lines([row.line for row in others])}" if others else ""
        raise ValueError(
            f"line {first.line} ({show(first.cells)}) looks like a summary of the rows above"
            f"{more}; remove it or, if it is data, change its label"
        )


def refuse_codes(
    name: str, column: np.ndarray, lines: Sequence[int], known: float | None = None
) -> None:
    """Refuse a value that is a usual code for "no data", and lies far from all the others.

    `known` is one that has been found in a larger table, of which the column is a part.
    """
    code = known if known is not None and known in column else no_data_code(column)
    if code is not None:
        where = list_lines(np.array(lines)[column == code].tolist())
        text = repr(code).removesuffix(".0")
        raise ValueError(
            f"column {name!r} has {text} on {where}, far from the other values, and it looks "
            f"like a code for no data. If so, add it to {option('missing')}, as in "
            f"--missing={text}; if it is a measurement, set that option to NA"
        )


def list_lines(lines: Sequence[int]) -> str:
    more = f" and {len(lines) - 10:,} more" if len(lines) > 10 else ""
    noun = "lines" if len(lines) > 1 else "line"
    return f"{noun} {', '.join(map(str, lines[:10]))}{more}"
