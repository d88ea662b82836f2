"""Reads the rows of an .xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any

from torchdisc._text import fold
from torchdisc.tables import limits
from torchdisc.tables.cells import Row, StoredNumber, count_names, is_number
from torchdisc.tables.options import TableOptions, option


def is_workbook(data: bytes) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "this is an old .xls or a password-protected workbook; save it as plain .xlsx or CSV"
        )
    return data.startswith(b"PK\x03\x04")


def workbook_rows(data: bytes, wanted: Sequence[str], options: TableOptions) -> list[Row]:
    with _reporting_damage(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile never unpacks more than the declared size, so this sum can be trusted.
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.check_limit(unpacked, limits.MAX_BYTES, "bytes when unpacked")
    with closing(_open(data, data_only=False)) as book:
        sheet = _choose_sheet(book.worksheets, wanted, options.sheet)
        rows = list(_rows(sheet))
    if any(cell.startswith("=") for row in rows for cell in row.cells):
        with closing(_open(data, data_only=True)) as book:
            _fill_in_results(rows, book[sheet.title])
    rows = [row for row in rows if row.line > (options.skip_rows or 0) and any(row.cells)]
    width = max((len(row.cells) for row in rows), default=0)
    limits.check_limit(width * len(rows), limits.MAX_CELLS, "cells")
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return rows


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
            yield
    except MemoryError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise ValueError(
            f"this is a damaged workbook or another kind of zip file ({error}); "
            "save the table as .xlsx or CSV"
        ) from None


def _open(data: bytes, data_only: bool) -> Any:
    import openpyxl  # Slow to import, and most tables are text.

    with _reporting_damage():
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)


def _sheet_cells(sheet: Any, values_only: bool) -> Iterator[tuple[int, Sequence[Any]]]:
    sheet.reset_dimensions()  # Some writers declare a wrong size, which would cut rows off.
    rows = enumerate(sheet.iter_rows(values_only=values_only), start=1)
    count = 0
    while True:
        with _reporting_damage():
            batch = list(islice(rows, 100))
        if not batch:
            return
        count += sum(len(cells) or 1 for _, cells in batch)
        limits.check_limit(count, limits.MAX_CELLS, "cells")
        yield from batch


def _text(value: object) -> str:
    if type(value) in (int, float):
        return StoredNumber(value)
    return "" if value is None else str(value).strip()


def _rows(sheet: Any) -> Iterator[Row]:
    for line, values in _sheet_cells(sheet, values_only=True):
        # Array formulas arrive as objects that hold their text.
        cells = [_text(getattr(value, "text", value)) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells)


def _fill_in_results(rows: list[Row], sheet: Any) -> None:
    """Replace formulas by their results. One that has none stays, so as not to seem empty."""
    cells_on_line = {row.line: row.cells for row in rows}
    for line, results in _sheet_cells(sheet, values_only=False):
        cells = cells_on_line.get(line, [])
        for index, result in enumerate(results[: len(cells)]):
            if result.value is not None or result.data_type == "str":
                cells[index] = _text(result.value)


def _choose_sheet(sheets: list[Any], wanted: Sequence[str], name: str | None) -> Any:
    def promise(sheet: Any) -> tuple[bool, int, bool]:
        head = [cell for row in islice(_rows(sheet), 100) for cell in row.cells]
        has_numbers = any(is_number(cell) or cell.startswith("=") for cell in head)
        return has_numbers, count_names(head, wanted), sheet.sheet_state == "visible"

    if name is not None:
        found = [sheet for sheet in sheets if fold(sheet.title) == fold(name)]
    else:
        ranks = [promise(sheet) for sheet in sheets]
        found = [sheet for sheet, rank in zip(sheets, ranks, strict=True) if rank == max(ranks)]
    if len(found) != 1:
        cause = f"there is no sheet {name!r}" if name else "several sheets could hold the table"
        titles = ", ".join(repr(sheet.title) for sheet in sheets)
        raise ValueError(f"{cause}; set {option('sheet')} to one of {titles}")
    return found[0]
