"""Turns cells into values, by how their column is written: as numbers, dates or levels."""

import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from torchdisc._text import fold
from torchdisc.tables.cells import (
    GROUP_MARKS,
    StoredNumber,
    TableError,
    is_censored,
    is_number,
    missing_words,
    resembles_number,
    show,
    without_text_mark,
)
from torchdisc.tables.dates import DateForm, is_date, read_compact_dates, read_dates, write_dates
from torchdisc.tables.options import TableOptions, option

Form = DateForm | list[str] | None
"""How a column was written: as dates, as the labels that its codes stand for, or as numbers."""

MAX_LEVELS = 100
KEEP_CENSORED_ROWS = (
    "Keep the row, since a table without such rows is biased. Equations and responses can have a "
    "detection_limit, and then a measured value below it is written as in <0.5. Otherwise put a "
    "number in the cell, such as half of a lower limit, and see whether another choice changes the "
    "answer"
)
_SAMPLE = 200
_OTHER_MARK = {".": ",", ",": "."}
_EITHER_READING = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN = {
    mark: re.compile(rf"[-+]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?")
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9][0-9]{{0,2}}([{other}{GROUP_MARKS}])[0-9]{{3}}(?:\1[0-9]{{3}})*"
        rf"(?:[{mark}][0-9]+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_TYPOGRAPHY = str.maketrans("−dD", "-ee")  # The minus sign, and Fortran's exponent.
_NO_VALUE = 1e31


class TextColumnError(TableError):
    """A column that must hold numbers holds labels."""

    column = ""


def to_values(
    columns: list[list[str]],
    names: list[str],
    lines: list[int],
    context: list[str],
    separator: str | None,
    options: TableOptions,
    may_be_text: Collection[int],
) -> tuple[np.ndarray, list[Form]]:
    """Return the values (rows, columns), with NaN where missing, and each column's form."""
    missing = missing_words(options.missing)
    values = np.empty((len(lines), len(columns)))
    forms: list[Form] = [None] * len(columns)
    for index, (name, column) in enumerate(zip(names, columns, strict=True)):
        sample = [cell for cell in column[:: len(column) // _SAMPLE + 1] if cell not in missing]
        sample = sample or [cell for cell in column if cell not in missing]
        if 2 * sum(map(is_date, sample)) > len(sample):
            places = [f"line {line}, column {name!r}" for line in lines]
            values[:, index], forms[index] = read_dates(column, places, missing, options.day_first)
        elif index in may_be_text and 2 * sum(map(is_number, sample)) < len(sample):
            labels = [None if cell in missing else as_label(cell) for cell in column]
            forms[index] = levels = levels_of(name, set(filter(None, labels)))
            codes = {label: code for code, label in enumerate(levels)}
            values[:, index] = [codes[label] if label else np.nan for label in labels]
        elif sample and all(map(_is_label, sample)):
            error = TextColumnError(
                f"line {lines[column.index(sample[0])]}, column {name!r}: {show(sample[:1])} is "
                f"not a finite number; the column holds text ({show(list(dict.fromkeys(sample)))})"
            )
            error.column = name
            raise error
    plain = [index for index, form in enumerate(forms) if form is None]
    cells, titles = [columns[index] for index in plain], [names[index] for index in plain]
    values[:, plain] = _to_numbers(cells, titles, lines, context, separator, options)
    for index in plain if options.compact_dates is not False else ():
        if dates := read_compact_dates(
            values[:, index], names[index], lines, options.compact_dates
        ):
            values[:, index], forms[index] = dates
    return values, forms


def _is_label(cell: str) -> bool:
    """Return whether a cell is neither a number, a damaged one, a formula nor an error."""
    return not (resembles_number(cell) or is_censored(cell) or cell.startswith(("=", "#")))


def as_label(cell: str) -> str:
    return unicodedata.normalize("NFC", without_text_mark(cell))


def levels_of(name: str, labels: Collection[str]) -> list[str]:
    """Sort a factor's levels, numbers by their value. The first is its baseline."""
    if len(labels) > MAX_LEVELS:
        raise ValueError(
            f"column {name!r} has {len(labels):,} levels as a factor; the limit is {MAX_LEVELS}"
        )
    spellings: dict[str, str] = {}
    for label in sorted(labels):
        if (other := spellings.setdefault(fold(label).rstrip("."), label)) != label:
            raise ValueError(
                f"column {name!r} has the levels {other!r} and {label!r}; spell them alike or, "
                "if they differ, rename one"
            )
    return sorted(labels, key=lambda label: (len(label) if label.isdecimal() else np.inf, label))


def written(rows: Sequence[Sequence[float]], forms: Sequence[Form]) -> list[list[Any]]:
    """Return rows of numbers with their dates and labels as text again."""
    if not rows or not any(forms):
        return [list(row) for row in rows]
    columns: list[Sequence[Any]] = []
    for column, form in zip(zip(*rows, strict=True), forms, strict=True):
        if isinstance(form, list):
            columns.append([form[round(code)] for code in column])
        else:
            columns.append(write_dates(column, form) if form else column)
    return [list(row) for row in zip(*columns, strict=True)]


def _to_numbers(
    columns: list[list[str]],
    names: list[str],
    lines: list[int],
    context: list[str],
    separator: str | None,
    options: TableOptions,
) -> np.ndarray:
    """Return rows x columns with NaN where missing. `context` samples all the file's cells."""
    words = missing_words(options.missing)
    mark = options.decimal or _shown_mark(columns, words)
    doubtful = ""
    if options.decimal is None:
        mark = mark or _shown_mark([context], words, unanimous=True)
        used = {m for m in ".," if any(m in "".join(column) for column in columns)}
        # 1.234 is a plain decimal unless something points to a decimal-comma locale.
        doubtful = _OTHER_MARK[mark] if mark else ".," if separator == ";" else ","
        doubtful = "".join(used & set(doubtful))
    mark = mark or "."
    is_plain = _PLAIN[mark].fullmatch

    def convert(cell: str, name: str, line: int) -> float:
        if cell in words:
            return math.nan
        if isinstance(cell, StoredNumber):
            return float(cell)
        if doubtful and _EITHER_READING.fullmatch(cell) and cell[-4] in doubtful:
            raise ValueError(
                f"line {line}, column {name!r}: the {cell[-4]!r} in {cell!r} could be a decimal "
                f"mark or a thousands separator; set {option('decimal')} to the decimal mark"
            )
        value = float(cell.replace(",", ".")) if is_plain(cell) else _parse(cell, mark)
        if value is None or math.isinf(value):
            raise ValueError(f"line {line}, column {name!r}: {_fault(cell, mark)}")
        return value

    values = np.empty((len(lines), len(columns)))
    for index, (name, column) in enumerate(zip(names, columns, strict=True)):
        plain = None if mark in doubtful else _plain_column(column, mark)
        values[:, index] = plain or [
            convert(cell, name, line) for cell, line in zip(column, lines, strict=True)
        ]
    # The tolerance admits a 1E31 that has been through single precision.
    values[np.abs(np.abs(values) - _NO_VALUE) < 1e-6 * _NO_VALUE] = np.nan
    for entry in options.missing:
        # A command line passes -999.25 as text, whatever the file's decimal mark is.
        code = (
            entry if isinstance(entry, float) else _parse(str(entry).strip().replace(",", "."), ".")
        )
        if code is not None:
            # The extremes of single precision are printed to many different lengths.
            slack = 1e-2 * abs(code) if abs(code) > _NO_VALUE else 0.0
            values[np.abs(values - code) <= slack] = np.nan
    return values


def _plain_column(column: list[str], mark: str) -> list[float] | None:
    """Convert a column quickly, if it has only characters in which float() takes plain numbers."""
    if not re.fullmatch(f"[-+0-9eE{mark}]*", "".join(column)):
        return None
    try:
        values = [float(cell.replace(",", ".")) for cell in column]
    except ValueError:
        return None
    return values if all(map(math.isfinite, values)) else None


def _parse(cell: str, mark: str) -> float | None:
    cell = cell.translate(_TYPOGRAPHY)
    if grouped := _GROUPED[mark].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    return float(cell.replace(",", ".")) if _PLAIN[mark].fullmatch(cell) else None


def _shown_mark(
    columns: Sequence[list[str]], skipped: frozenset[str], unanimous: bool = False
) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way."""
    shown = set()
    for column in columns:
        for cell in column:
            if ("." in cell or "," in cell) and type(cell) is str and cell not in skipped:
                if _EITHER_READING.fullmatch(cell):
                    continue
                # A mark that only groups, as in 1.234.567, may be a typo and proves nothing.
                shown |= {m for m in ".," if m in cell and _parse(cell, m) is not None}
                if shown and not unanimous:
                    return shown.pop()
    return shown.pop() if len(shown) == 1 else None


def _fault(cell: str, mark: str) -> str:
    if cell.startswith("="):
        return f"the formula {show([cell])} has no stored result; open and save the workbook"
    if is_censored(cell):
        return (
            f"{show([cell])} is not a finite number, but a value beyond a detection limit. "
            + KEEP_CENSORED_ROWS
        )
    if is_number(cell) and _parse(cell, mark) is None and _OTHER_MARK[mark] in cell:
        return (
            f"{show([cell])} is not a number with the decimal mark {mark!r}; use one mark "
            f"throughout, or set {option('decimal')}"
        )
    return (
        f"{show([cell])} is not a finite number; correct or remove it or, if it marks a missing "
        f"value, add it to {option('missing')}"
    )
