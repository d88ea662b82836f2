"""The steps from a file to a table of finite numbers."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from torchdisc.tables import limits
from torchdisc.tables.cells import (
    Row,
    TableError,
    is_comment,
    is_number,
    is_rdb_definition,
    is_rule,
    show,
    upper_bound,
)
from torchdisc.tables.dates import is_date
from torchdisc.tables.formats.delimited import text_rows
from torchdisc.tables.formats.text import decode, naming_the_file, read_bytes
from torchdisc.tables.formats.workbook import is_workbook, workbook_rows
from torchdisc.tables.forms import Form, as_label, to_values
from torchdisc.tables.header import find_header, select_columns
from torchdisc.tables.options import TableOptions, option
from torchdisc.tables.suspects import SUMMARY_ROWS, list_lines, refuse_codes, refuse_summaries


@dataclass(frozen=True)
class Table:
    """Finite float64 numbers from a file."""

    names: list[str]
    """The names of the columns."""
    values: np.ndarray
    """The numbers, (rows, columns)."""
    lines: list[int]
    """The line of the file on which each row stands, from 1."""
    dropped: list[int]
    """The lines of the rows that were left out for missing values."""
    forms: list[Form] = field(default_factory=list)
    """How each column was written. Dates have become days from 1970-01-01."""
    _bounds: frozenset[int] = field(default=frozenset(), kw_only=True, repr=False)
    """The lines on which the measured value is only an upper bound, as in "<0.5"."""


class NoRowsError(TableError):
    """The file has no rows of data."""


def read_table(
    path: Path, columns: Sequence[str] | None = None, options: TableOptions | None = None
) -> Table:
    """Read numbers from a text or .xlsx file, as people save them.

    What cannot be read safely raises a `ValueError` that names the file, the line and the cause.

    Args:
        path: The file.
        columns: The columns to read, by name or by number from 1; by default all.
        options: What detection cannot settle.

    Returns:
        A `Table`, whose values are (rows, columns).

    Examples:
        >>> from pathlib import Path
        >>> from torchdisc.study.tables import read_table
        >>> _ = Path("wells.csv").write_text("x;depth\\n0,5;12\\n1,5;14\\n")
        >>> read_table(Path("wells.csv"), ["x"]).values.tolist()
        [[0.5], [1.5]]
    """
    return read_with_factors(path, columns, options or TableOptions(), ())


def read_with_factors(
    path: Path,
    columns: Sequence[str] | None,
    options: TableOptions,
    factors: Sequence[str],
    outputs: int = 0,
) -> Table:
    """Read as `read_table` does, but code any text in the columns `factors` as 0, 1, ...

    Of the last `outputs` columns a row needs only one, and the others are NaN if it lacks them. A
    single such column may hold upper bounds.
    """
    with naming_the_file(path):
        if columns is not None and not columns:
            raise ValueError("the list of columns to read is empty")
        return _read(read_bytes(path), columns or (), options, factors, outputs)[0]


def read_groups(
    path: Path,
    columns: Sequence[str],
    by: str,
    options: TableOptions,
    factors: Sequence[str],
    outputs: int,
) -> tuple[Table, dict[int, str]]:
    """Read as `read_with_factors` does, and the column `by` as names, whatever they look like.

    Returns the name on each line too. Rows without one, or with missing values, are `dropped`.
    Codes for no data are left for the caller to find.
    """
    with naming_the_file(path):
        options = options.model_copy(update={"drop_missing": True})
        return _read(read_bytes(path), [*columns, by], options, factors, outputs, is_grouped=True)


def _read(
    data: bytes,
    wanted: Sequence[str],
    options: TableOptions,
    factors: Sequence[str],
    outputs: int,
    is_grouped: bool = False,
) -> tuple[Table, dict[int, str]]:
    """Return the table and, if the last wanted column names groups, the name on each line."""
    rows: Iterator[Row]
    gslib_header, separator, guessed_encoding = None, None, False
    if is_workbook(data):
        rows = iter(workbook_rows(data, wanted, options))
    else:
        text, guessed_encoding = decode(data, options.encoding, wanted)
        rows, gslib_header, separator = text_rows(text, wanted, options)
    rows = _without_rules(rows)
    head = list(islice(rows, limits.SAMPLE_ROWS))
    if not head:
        raise _no_rows(options)
    if gslib_header:
        header, first_line, has_header = gslib_header.cells, 0, True
    else:
        header, first_line, has_header = find_header(head, wanted, options)
    head = [row for row in head if row.line >= first_line]

    hint = "" if has_header else f"; no header was found, see {option('header')}"
    if guessed_encoding and not "".join(header).isascii():
        hint = f"; the file is not UTF-8, so set {option('encoding')}, for example to cp1252"
    if wanted:
        indices = select_columns(header, wanted, hint)
    else:
        has_row_names = has_header and not header[0]
        indices = list(range(has_row_names, len(header)))
        select_columns(header, [name for name in header if name], hint)  # Refuses duplicates.
        if has_header and hint:
            raise ValueError(f"the names {show(header)} may be misread{hint}")

    lines, cells = _collect(chain(head, rows), header, has_header, indices)
    if not lines:
        raise _no_rows(options)
    groups = list(map(as_label, cells.pop(indices[-1]))) if is_grouped else []
    bounds = _take_bounds([*cells.values()][-1], lines) if outputs == 1 else frozenset()
    if not wanted:  # Trailing separators and a sheet's margins are not columns.
        cells = {index: column for index, column in cells.items() if header[index] or any(column)}
    names = [header[index] or str(index + 1) for index in cells]
    # A name such as 1.10 says nothing of the decimal mark.
    named = indices[-1] if is_grouped else None
    context = [cell for row in head for index, cell in enumerate(row.cells) if index != named]
    if wanted:
        texts = [position for position, name in enumerate(wanted[: len(cells)]) if name in factors]
    else:
        texts = select_columns(names, factors, hint)
    values, forms = to_values(
        list(cells.values()), names, lines, context, separator, options, texts
    )
    labels = [label for form in forms if isinstance(form, list) for label in form]
    labels += dict.fromkeys(groups)
    if guessed_encoding and not "".join(labels).isascii():
        raise ValueError(
            f"the levels {show(labels)} may be misread; the file is not UTF-8, so set "
            f"{option('encoding')}, for example to cp1252"
        )
    # Whoever has named the codes for no data knows what the other values are.
    for name, column, form in zip(names, values.T, forms, strict=True):
        if form is None and not options.missing and not is_grouped:
            refuse_codes(name, column, lines)
    values[[row for row, name in enumerate(groups) if not name]] = np.nan
    table = _without_missing(names, values, lines, options, outputs)
    return replace(table, forms=forms, _bounds=bounds), dict(zip(lines, groups, strict=False))


def _take_bounds(column: list[str], lines: list[int]) -> frozenset[int]:
    """Put its number in the place of each cell such as "<0.5", and return their lines."""
    found = set()
    for row, cell in enumerate(column):
        if cell[:1] in "<≤" and (number := upper_bound(cell)):
            column[row] = number
            found.add(lines[row])
    return frozenset(found)


def _without_rules(rows: Iterator[Row]) -> Iterator[Row]:
    """Leave out the lines drawn above and below the data, and an RDB file's row of types.

    Between rows of data, dashes may stand for missing values, so there they are kept.
    """
    names: list[str] = []
    held: list[Row] = []
    has_data = is_ruled = False
    for row in rows:
        if is_rule(row.cells):
            held += [row] if has_data else []
            is_ruled |= not has_data
        elif has_data or len(names) != len(row.cells) or not is_rdb_definition(row.cells):
            yield from held
            held, names = [], row.cells
            has_data = has_data or (
                not is_comment(names) and any(is_number(cell) or is_date(cell) for cell in names)
            )
            yield row
    yield from held[: len(held) - is_ruled]


def _no_rows(options: TableOptions) -> ValueError:
    skipped = f" after the lines that {option('skip_rows')} skips" if options.skip_rows else ""
    return NoRowsError(f"there are no rows of data{skipped}")


def _collect(
    rows: Iterable[Row], header: list[str], has_header: bool, indices: list[int]
) -> tuple[list[int], dict[int, list[str]]]:
    """Check the length of every row, and keep the cells of the chosen columns."""
    width = len(header)
    required = max((index + 1 for index, name in enumerate(header) if name), default=width)
    lines: list[int] = []
    columns: dict[int, list[str]] = {index: [] for index in indices}
    last_rows: deque[Row] = deque(maxlen=SUMMARY_ROWS)
    max_rows = limits.MAX_CELLS // max(1, len(indices))
    for row in rows:
        cells = row.cells
        if cells[0][:1] in "#%/" and is_comment(cells):
            if len(cells) != width or not any(map(is_number, cells[1:])):
                continue
            raise ValueError(
                f"line {row.line} ({show(cells)}) could be a comment or a row of data; "
                "remove the line or its comment mark"
            )
        if len(cells) != width:
            if len(cells) < required or any(cells[width:]):
                raise _ragged(row, width, has_header, is_first=not lines)
            cells = cells + [""] * (width - len(cells))
        lines.append(row.line)
        last_rows.append(row)
        for index, column in columns.items():
            column.append(cells[index])
        if len(lines) > max_rows:
            limits.check_limit(len(lines) * len(indices), limits.MAX_CELLS, "cells")
    refuse_summaries([row for row in last_rows if row.line != lines[0]])
    return lines, columns


def _ragged(row: Row, width: int, has_header: bool, is_first: bool) -> ValueError:
    message = (
        f"line {row.line} ({show(row.cells)}) has {len(row.cells)} cell(s), but "
        f"{'the header has' if has_header else 'other rows have'} {width}; correct or remove "
        f"the line or, if it is split wrongly, set {option('separator')}"
    )
    if has_header and is_first and len(row.cells) == width + 1:
        message += f"; if every row starts with an R row name, set {option('header')}"
    return ValueError(message)


def _without_missing(
    names: list[str], values: np.ndarray, lines: list[int], options: TableOptions, outputs: int
) -> Table:
    missing = np.isnan(values)
    if outputs:
        missing[:, -outputs:] = missing[:, -outputs:].all(axis=1, keepdims=True)
    incomplete = missing.any(axis=1)
    if not incomplete.any():
        return Table(names, values, lines, [])
    line_array = np.array(lines)
    if options.drop_missing and not incomplete.all():
        kept = ~incomplete
        return Table(names, values[kept], line_array[kept].tolist(), line_array[~kept].tolist())
    places = "; ".join(
        f"column {name!r} on {list_lines(line_array[mask].tolist())}"
        for name, mask in zip(names, missing.T, strict=True)
        if mask.any()
    )
    if incomplete.all():
        raise ValueError(f"every row has missing values: {places}")
    raise ValueError(
        f"missing values in {places}; fill them in, or set {option('drop_missing')} to leave "
        "those rows out"
    )
