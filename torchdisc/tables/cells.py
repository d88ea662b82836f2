"""What a cell or a row looks like, before the decimal mark is known."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from torchdisc._text import fold

MISSING_WORDS = frozenset(
    {"", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "-nan", "NULL", "null"}
)
# These group thousands whatever the decimal mark is.
GROUP_MARKS = " '’\u00a0\u2009\u202f"
_NUMBER = re.compile(
    rf"[-+−]?(?:[0-9]+\.?|[0-9]*[.,][0-9]+|[0-9]{{1,3}}(?:[.,{GROUP_MARKS}][0-9]{{3}})+"
    r"(?:[.,][0-9]+)?)(?:[eEdD][-+−]?[0-9]+)?"
)
_DAMAGED_NUMBER = re.compile(r"[-+−<>~=']?[.,]?\d|[OoIl][.,]\d|[-+]?inf(inity)?$", re.IGNORECASE)
_CENSORED = re.compile(
    r"(?:[<>]=?|[≤≥])\s*(?:[-+−]?[.,]?\d.*|[a-z.]{2,6})|n\.?d\.?|b\.?[dq]\.?l\.?|b?l?lo[dq]"
    r"|blq|non-? ?detect|not detected",
    re.IGNORECASE,
)
_UPPER_BOUND = re.compile(r"(?:<=?|≤)\s*(.+)")
_COMMENT_MARK = re.compile(r"(?!#[A-Z/0]+[!?]|#N/A|#\d)(#+|%+|//)\s*")

_RULE = re.compile(r"[+|: ]*[-=_─━═][-=_─━═+|:┼ ]+")
_RDB_TYPE = re.compile(r"\d*[SNDM][<>]?", re.IGNORECASE)
_UNIT = re.compile(
    r"\s*(\t|  |[(\[,]| / ).*|[ _](k?m|cm|mm|met(er|re)s|ft|feet|deg(rees)?|days|pp[mb])$",
    re.IGNORECASE,
)


class TableError(ValueError):
    """A fault that a caller may want to tell from others."""


class Row(NamedTuple):
    """The trimmed cells of a row that is not empty."""

    line: int
    cells: list[str]
    starts_quoted: bool = False


class StoredNumber(str):
    """A workbook's numeric cell, to which no decimal mark or thousands separator applies."""

    __slots__ = ()


def missing_words(further: Sequence[str | float]) -> frozenset[str]:
    """Return the cells that mean a missing value: the usual ones, and the user's `further`."""
    return MISSING_WORDS | {str(word).strip() for word in further}


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def resembles_number(cell: str) -> bool:
    return _DAMAGED_NUMBER.match(cell) is not None


def is_censored(cell: str) -> bool:
    """Return whether a cell says only that its value lies beyond a limit, as "<0.4" and "ND" do."""
    return _CENSORED.fullmatch(cell) is not None


def upper_bound(cell: str) -> str | None:
    """Return the number in a cell such as "<0.4", as it is written."""
    match = _UPPER_BOUND.fullmatch(cell)
    return match[1] if match and is_number(match[1]) else None


def is_comment(cells: Sequence[str]) -> bool:
    """Return whether a row is a comment. Errors such as #DIV/0! and labels such as #12 are not."""
    return _COMMENT_MARK.match(cells[0]) is not None


def is_rule(cells: Sequence[str]) -> bool:
    """Return whether a row is a line drawn across a text table."""
    return _RULE.fullmatch("".join(cells)) is not None


def is_rdb_definition(cells: Sequence[str]) -> bool:
    """Return whether a row gives the columns' widths and types, such as "10s" and "N"."""
    return all(_RDB_TYPE.fullmatch(cell) for cell in cells if cell)


def without_comment_mark(cells: list[str]) -> list[str]:
    first = _COMMENT_MARK.sub("", cells[0], count=1)
    return [first, *cells[1:]] if first else cells[1:]


def without_text_mark(cell: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running text as a formula."""
    return cell[1:] if re.match(r"'\s*[-=+@]", cell) else cell


def without_unit(name: str) -> str:
    """Return "X" for "X (m)", "X [m]", "X, m" or "X meters"."""
    return _UNIT.sub("", name, count=1)


def count_names(cells: Sequence[str], names: Sequence[str]) -> int:
    """Count the names, column numbers aside, that are among the cells."""
    known = {fold(without_text_mark(cell)) for cell in cells}
    return len({fold(name) for name in names if not is_number(name)} & known)


def show(cells: Sequence[str]) -> str:
    text = " | ".join(cells)
    return repr(text if len(text) <= 60 else text[:57] + "...")
