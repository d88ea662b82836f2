"""Columns that do not hold plain numbers: dates, and the levels of a factor."""

import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from torchdisc._text import fold
from torchdisc.tables.cells import (
    TableError,
    is_censored,
    is_number,
    missing_words,
    resembles_number,
    show,
    without_text_mark,
)
from torchdisc.tables.dates import DateForm, is_date, read_compact_dates, read_dates, write_dates
from torchdisc.tables.numeric import to_numbers
from torchdisc.tables.options import TableOptions

Form = DateForm | list[str] | None
"""How a column was written: as dates, as the labels that its codes stand for, or as numbers."""

MAX_LEVELS = 100
_SAMPLE = 200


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
            labels = [None if cell in missing else _label(cell) for cell in column]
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
    values[:, plain] = to_numbers(cells, titles, lines, context, separator, options)
    for index in plain if options.compact_dates is not False else ():
        if dates := read_compact_dates(
            values[:, index], names[index], lines, options.compact_dates
        ):
            values[:, index], forms[index] = dates
    return values, forms


def _is_label(cell: str) -> bool:
    """Return whether a cell is neither a number, a damaged one, a formula nor an error."""
    return not (resembles_number(cell) or is_censored(cell) or cell.startswith(("=", "#")))


def _label(cell: str) -> str:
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
