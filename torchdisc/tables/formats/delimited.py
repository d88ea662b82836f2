"""Splits text into rows: the separator, quotes and GSLIB headers."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

from torchdisc.tables import limits
from torchdisc.tables.cells import MISSING_WORDS, Row, count_names, is_comment, is_number
from torchdisc.tables.dates import is_date
from torchdisc.tables.options import TableOptions, option

_NAMES_COMMA = re.compile(r',(?=(?:[^"]*"[^"]*")*[^"]*$)')
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


def text_rows(
    text: str, wanted: Sequence[str], options: TableOptions
) -> tuple[Iterator[Row], Row | None, str]:
    """Return the rows, the GSLIB header if there is one, and the separator."""
    limits.check_limit(text.count("\n"), limits.MAX_LINES, "lines")
    lines = text.split("\n")
    separator, start = options.separator, options.skip_rows or 0
    if declared := _SEPARATOR_LINE.fullmatch(lines[0]):
        separator, start = separator or declared[1], max(start, 1)
    header = _gslib_header(lines, start, wanted) if options.header is not False else None
    if header:
        start += 2 + len(header.cells)
        wanted = header.cells
    if separator is None:
        filled = (line for line in islice(lines, start, None) if line.strip())
        separator = _detect_separator(list(islice(filled, limits.SAMPLE_ROWS)), wanted, options)
    return _split(lines, start, separator), header, separator


def _gslib_header(lines: list[str], start: int, wanted: Sequence[str]) -> Row | None:
    """Read a title, the number of variables (and perhaps a grid size), and a name on each line."""
    count_line = "".join(lines[start + 1 : start + 2])
    declared = re.fullmatch(r"\s*([1-9][0-9]{0,3})(\s[-+.\seE0-9]*)?", count_line)
    if not declared:
        return None
    count = int(declared[1])
    names = [line.strip() for line in lines[start + 2 : start + 2 + count]]
    first_row = next(filter(str.strip, islice(lines, start + 2 + count, None)), "")
    if (
        len(first_row.replace(";", " ").split()) != count != first_row.count(",") + 1
        or any(name in MISSING_WORDS or is_number(name.split()[0]) for name in names)
        or any(len(name.split()) == count > 1 and is_number(name.split()[-1]) for name in names)
        # With one variable, the same lines could be a header, the value 1 and a typo.
        or (count == 1 and not count_names(names, wanted))
        or not first_row
    ):
        return None
    return Row(start + 2, names)


def _split(lines: list[str], start: int, separator: str) -> Iterator[Row]:
    def prepare(line: str) -> str:
        if line.startswith("# ") and line.count('"') % 2:
            line = line.replace('"', "")
        if separator == " " and len(line) < 10_000 and is_comment([line]):
            line = _NAMES_COMMA.sub(" ", line)  # NumPy writes a header just as it was typed.
        return (line.replace("\t", " ").strip() if separator == " " else line) + "\n"

    # Only an unclosed quote joins the extra last line to a row. Strict mode would find that
    # too, but it also refuses a space after a closing quote.
    source = map(prepare, chain(islice(lines, start, None), [""]))
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    first = start
    with suppress(csv.Error):
        for cells in reader:
            end = start + reader.line_num
            if end - first > 1 and (end > len(lines) or _swallows(lines[first:end], separator)):
                break
            cells = list(map(str.strip, cells))
            if any(cells):
                yield Row(first + 1, cells, lines[first].startswith('"'))
            first = end
        else:
            return
    raise ValueError(
        f"line {first + 1} ({lines[first][:60]!r}) opens a quote that is not closed, or has a "
        f"cell of more than {csv.field_size_limit():,} characters; correct the line"
    )


def _swallows(lines: list[str], separator: str) -> bool:
    """Return whether a cell of several lines is really several rows between two stray quotes."""
    rows = [line.split(None if separator == " " else separator) for line in lines]
    return sum(len(row) == len(rows[0]) and any(map(is_number, row)) for row in rows) > 1


def _has_mixed_blanks(lines: list[str]) -> bool:
    """Return whether rows of numbers line up by tabs and spaces, and not by tabs alone."""
    rows = [line.strip() for line in lines if all(map(is_number, line.split()))]
    widths, tabs = {len(row.split()) for row in rows}, {row.count("\t") for row in rows}
    is_padded = any(re.search(r"\d  +[-+.\d]", row) for row in rows)
    return (
        2 * len(rows) > len(lines)
        and len(widths) == 1
        and max(tabs) > 0
        and (len(tabs) > 1 or is_padded)
    )


def _detect_separator(lines: list[str], wanted: Sequence[str], options: TableOptions) -> str:
    def cells(line: str, separator: str) -> list[str]:
        # One line at a time and cut short, so that a bad line is reported later, in its place.
        with suppress(ValueError):
            return next(_split([line[:100_000], ""], 0, separator), Row(0, [])).cells
        return []

    closed = [line.replace('"', "") if line.count('"') % 2 else line for line in lines]
    data = [line for line in closed if re.search("[0-9]", line) and not is_comment([line])]
    if data and all(is_date(line.strip()) for line in data[1:] or data):
        return "\t"  # One column, whose cells may hold spaces and commas.
    if _has_mixed_blanks(data):
        return " "
    data = data[len(data) // 2 :][-50:] or closed[-1:]  # Titles are in the first half.

    def numeric_length(separator: str) -> int:
        """Count the characters of the data that the separator turns into numbers."""
        rows = [row for line in data if len(row := cells(line, separator)) > 1]
        if 2 * len(rows) < len(data) or not rows:
            return -1
        return sum(len(cell) for row in rows for cell in row if is_number(cell))

    # Other columns may hold any punctuation, so the names asked for are the best evidence.
    top = [line for line in closed[:50] if not is_comment([line])]
    naming = [
        separator
        for separator in "\t;|,"
        for line in top
        if len(row := cells(line, separator)) > 1 and count_names(row, wanted)
    ]
    if len(set(naming)) == 1 and any(naming[0] in line for line in data):
        return naming[0]

    # Spaces also occur within cells, so they are the last resort.
    lengths = {separator: numeric_length(separator) for separator in "\t;|,"}
    best = max(lengths, key=lengths.__getitem__)
    spaced = numeric_length(" ")
    if lengths[best] <= 0:
        return " " if spaced > 0 else best
    if best != ",":
        return best
    words = [word for line in data for word in line.split() if "," in word]
    if not all(is_number(word) or is_number(word.strip('"')) for word in words):
        return ","
    # Every comma could be a decimal comma, so the header has to decide.
    titles = [line for line in closed if not any(map(is_number, line.split()))]
    if titles and "," in titles[-1] and not (spaced > 0 and " " in titles[-1].strip()):
        return ","
    if spaced > 0:
        return " "
    if options.decimal:
        return "\t" if options.decimal == "," else ","
    if len(wanted) > 1:
        return ","
    raise ValueError(
        f"a line such as {words[0]!r} could be two columns or one number with a decimal comma; "
        f"set {option('decimal')} to '.' for two columns or to ',' for one"
    )
