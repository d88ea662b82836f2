"""Telling titles, the header and the data apart, and finding the columns that were asked for."""

import difflib
from collections import Counter
from collections.abc import Sequence

from torchdisc._text import fold
from torchdisc.tables.cells import (
    MISSING_WORDS,
    Row,
    TableError,
    count_names,
    is_comment,
    is_number,
    missing_words,
    resembles_number,
    show,
    without_comment_mark,
    without_text_mark,
    without_unit,
)
from torchdisc.tables.dates import is_date
from torchdisc.tables.options import TableOptions, option


def find_header(
    head: list[Row], wanted: Sequence[str], options: TableOptions
) -> tuple[list[str], int, bool]:
    """Return the names ("" for none), the first line of data and whether there is a header."""
    shape = _Shape(head, options)
    first_data = next((row for row in head if shape.is_data(row)), None)
    above = [row for row in head if first_data is None or row.line < first_data.line]
    uncommented = [row for row in head if not is_comment(row.cells)] or head
    if options.skip_rows is not None:  # The user has said where the titles end.
        above = [row for row in above if row.line <= uncommented[0].line]

    header = None
    if options.header is not False:
        header = _by_names(above, wanted, shape) or _by_form(above, shape, options)
    if options.header and header is None:
        filled = (row for row in uncommented if shape.could_be_header(row))
        header = next(filled, uncommented[0]) if options.skip_rows is None else uncommented[0]
    if header is None:
        return [""] * shape.width, _first_line_of_data(above, uncommented, shape, options), False

    for row in uncommented:
        if row.line < header.line and len(row.cells) == shape.width and _resembles_data(row):
            raise _unclear(row, f"could be data above the header on line {header.line}")
    names = shape.names(header)
    if shape.lacks_one_name(names) and shape.has_row_names(names, wanted, options):
        names = ["", *names]
    return names, header.line + 1, True


class _Shape:
    """The width and the numeric columns of the rows that are surely past any titles."""

    def __init__(self, head: list[Row], options: TableOptions) -> None:
        self.missing = missing_words(options.missing)
        rows = [row for row in head if not is_comment(row.cells)]
        # A header may hold dates too, so they mark rows of data only where no number does.
        has_numbers = any(is_number(cell) for row in rows for cell in row.cells)
        self.is_value = is_value = is_number if has_numbers else is_date
        rows = [row for row in rows if any(map(is_value, row.cells))]
        late = rows[len(rows) // 2 :] or head[-1:]
        widths = Counter(len(row.cells) for row in rows)
        self.width = max((len(row.cells) for row in late), key=widths.__getitem__)
        self.rows = [row for row in rows if len(row.cells) == self.width]
        late = [row for row in late if len(row.cells) == self.width]
        columns = list(zip(*(row.cells for row in late), strict=True))
        self.used_width = max(i + 1 for i, column in enumerate(columns) if any(column))
        self.numeric = [
            index
            for index, column in enumerate(columns)
            if 2 * sum(map(is_value, column)) >= max(1, sum(c not in self.missing for c in column))
        ]

    def numeric_cells(self, cells: list[str]) -> list[str]:
        return [cells[index] if index < len(cells) else "" for index in self.numeric]

    def is_data(self, row: Row) -> bool:
        cells = self.numeric_cells(row.cells)
        return (
            len(row.cells) >= self.used_width
            and not is_comment(row.cells)
            and any(cells)
            and all(self.is_value(cell) or cell in self.missing for cell in cells)
        )

    def names(self, row: Row) -> list[str]:
        """Return a row as names. NumPy writes them as a comment, but one may also be "#"."""
        if not is_comment(row.cells):
            return row.cells
        bare = without_comment_mark(row.cells)
        return row.cells if len(bare) < len(row.cells) == self.width else bare

    def fits(self, names: list[str]) -> bool:
        return len(names) >= self.used_width and not any(names[self.width :])

    def could_be_header(self, row: Row) -> bool:
        """Return whether a row names most columns, unlike a title padded with empty cells."""
        names = self.names(row)
        cells = [name for index, name in enumerate(names) if index in self.numeric]
        if cells and not names[0] and self.numeric[0] == 0:
            cells.pop(0)
        return self.fits(names) and (not self.numeric or 2 * sum(map(bool, cells)) > len(cells))

    def lacks_one_name(self, names: list[str]) -> bool:
        return len(names) == self.used_width - 1

    def has_row_names(self, names: list[str], wanted: Sequence[str], options: TableOptions) -> bool:
        """Return whether rows plainly begin with names; a stray comma also lengthens them."""
        labels = [row.cells[0] for row in self.rows]
        counted = len(labels) > 1 and labels == [str(i + 1) for i in range(len(labels))]
        return (
            bool(options.header)
            or all(row.starts_quoted or not resembles_number(row.cells[0]) for row in self.rows)
            # One name above a counter and a value could just as well be a title.
            or (counted and (len(names) > 1 or count_names(names, wanted) > 0))
        )


def _by_names(above: list[Row], wanted: Sequence[str], shape: _Shape) -> Row | None:
    def rank(row: Row) -> tuple[int, bool, bool, int]:
        names = shape.names(row)
        return count_names(names, wanted), shape.fits(names), not is_comment(row.cells), row.line

    plausible = [row for row in above if shape.fits(shape.names(row)) or not is_comment(row.cells)]
    best = max(plausible, key=rank, default=None)
    return best if best and rank(best)[0] else None


def _by_form(above: list[Row], shape: _Shape, options: TableOptions) -> Row | None:
    def is_text(row: Row) -> bool:
        cells = shape.numeric_cells(shape.names(row))
        return not any(map(is_number, cells)) and not _resembles_data(row)

    plain = [row for row in above if not is_comment(row.cells)]
    found = [row for row in plain if is_text(row) and shape.could_be_header(row)]
    if found and not shape.numeric:
        return found[0]
    if len(found) > 1 and found[-1].line == found[-2].line + 1:
        raise _unclear(found[-2], f"and line {found[-1].line} could each be the header")
    if found:
        return found[-1]
    if above and is_text(last := above[-1]):
        if is_comment(last.cells):
            return last if shape.could_be_header(last) and not options.header else None
        if shape.lacks_one_name(last.cells) and shape.has_row_names(last.cells, (), options):
            return last
    return None


def _first_line_of_data(
    above: list[Row], uncommented: list[Row], shape: _Shape, options: TableOptions
) -> int:
    """Find where the data start without a header, passing over only what is plainly a title."""
    for row in uncommented:
        filled = sum(map(bool, row.cells))
        if row not in above:
            if options.header is None and _is_numbered_header(row, uncommented[-1]):
                raise _unclear(row, "could be data or the column numbers that pandas writes")
            return row.line
        if options.header is False and (options.skip_rows is not None or shape.fits(row.cells)):
            return row.line
        all_missing = len(row.cells) >= shape.width and not any(shape.numeric_cells(row.cells))
        could_be_names = options.header is None and shape.lacks_one_name(row.cells)
        if (filled > 1 and options.header is None) or shape.width == 1 or all_missing:
            raise _unclear(row, "could be a title, a header or a faulty row of data")
        counts_from_one = any(first.cells[0] == "1" for first in shape.rows[:1])
        if _resembles_data(row) or (could_be_names and counts_from_one):
            raise _unclear(row, "could be a title, a short header or a faulty row of data")
    return uncommented[-1].line + 1


def _is_numbered_header(row: Row, data_row: Row) -> bool:
    cells = row.cells if row.cells[0] else row.cells[1:]
    return (
        len(cells) > 1
        and cells == [str(index) for index in range(len(cells))]
        and not any(cell.lstrip("-").isdigit() for cell in data_row.cells[-len(cells) :])
    )


def _resembles_data(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    return 2 * sum(resembles_number(cell) or cell in MISSING_WORDS for cell in cells) > len(cells)


def _unclear(row: Row, doubt: str) -> ValueError:
    return ValueError(
        f"line {row.line} ({show(row.cells)}) {doubt}; correct it, or set {option('skip_rows')} "
        f"to the number of lines above the table and {option('header')} to say if it has a header"
    )


class NoColumnError(TableError):
    """A name that was asked for has no column to itself."""

    wanted = ""


def select_columns(names: list[str], wanted: Sequence[str], hint: str) -> list[int]:
    """Return the index of each wanted column. `hint` is added when one is unknown."""
    indices = [_find(names, name.strip(), wanted, hint) for name in wanted]
    for position, index in enumerate(indices):
        if index in indices[:position]:
            raise NoColumnError(f"column {wanted[position]!r} is asked for twice")
    return indices


def _fitting(named: dict[int, str], wanted: str) -> list[int]:
    """Return the columns that a name fits best: exactly, or else but for case or unit."""
    for spelling in (str, without_text_mark):
        if exact := [index for index, name in named.items() if spelling(name) == wanted]:
            return exact
    alike = [
        index
        for index, name in named.items()
        if fold(wanted) in (fold(name), fold(without_text_mark(name)))
    ]
    bare = {} if wanted.isdecimal() else {k: without_unit(name) for k, name in named.items()}
    # Of "t" and "T (K)", neither is plainly T.
    found = sorted({*alike, *(index for index, name in bare.items() if name == wanted)})
    return found or [index for index, name in bare.items() if fold(name) == fold(wanted)]


def _find(names: list[str], wanted: str, all_wanted: Sequence[str], hint: str) -> int:
    # A column that is asked for as "t" cannot also stand in for a "T".
    others = {name.strip() for name in all_wanted if fold(name) == fold(wanted)} - {wanted}
    named = {
        index: name
        for index, name in enumerate(names)
        if name and others.isdisjoint((name, without_unit(name)))
    }
    found = _fitting(named, wanted)
    if len(found) > 1:
        places = " and ".join(f"{index + 1} ({names[index]!r})" for index in found)
        raise ValueError(
            f"the name {wanted!r} fits columns {places}; rename one, or give the column's number"
        )
    if found:
        return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    by_folded = {fold(name): name for name in named.values()}
    nearest = difflib.get_close_matches(fold(wanted), by_folded, n=1, cutoff=0.4)
    suggestion = f" (did you mean {by_folded[nearest[0]]!r}?)" if nearest else ""
    listed = ", ".join(repr(name or str(index + 1)) for index, name in enumerate(names[:50]))
    more = f" and {len(names) - 50} more" if len(names) > 50 else ""
    if any("," in name for name in names):
        hint += '; in a list, put a name with a comma in "double quotes", or give its number'
    error = NoColumnError(f"no column {wanted!r}{suggestion}; the columns are {listed}{more}{hint}")
    error.wanted = wanted
    raise error
