"""What the commands print. Results go to standard output, everything else to standard error."""

import json
import sys
import textwrap
import time
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from torchdisc._progress import progress

_SECONDS_BETWEEN_LINES = 10
_COLUMNS = 80


def printable(text: str) -> str:
    """Text with its control characters spelt out, so that a name cannot drive the terminal."""
    return "".join(
        char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text
    )


def _write(text: str, stream: Any) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()


def note(message: str) -> None:
    _write(printable(message), sys.stderr)


def say(message: str) -> None:
    _write(printable(message), sys.stdout)


def say_list(heading: str, items: Sequence[str]) -> None:
    """Items after a heading, on as many lines as it takes to keep each item whole."""
    lines = [heading + items[0]]
    for item in items[1:]:
        if len(lines[-1]) + len(item) + len(", ,") <= _COLUMNS:
            lines[-1] += f", {item}"
        else:
            lines[-1] += ","
            lines.append(" " * len(heading) + item)
    say("\n".join(lines))


def print_json(data: Any) -> None:
    print(json.dumps(data, indent=2, allow_nan=False))


def say_wrapped(message: str) -> None:
    say(textwrap.fill(printable(message), _COLUMNS, break_long_words=False, break_on_hyphens=False))


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], title: str | None = None, keys: int = 1
) -> None:
    """Columns that do not fit go into a further table, which repeats the first `keys`."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [2 + max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    groups = [list(range(min(keys + 1, len(header))))]
    for column in range(keys + 1, len(header)):
        if sum(widths[own] for own in (*groups[-1], column)) - 2 > _COLUMNS:
            groups.append(list(range(keys)))
        groups[-1].append(column)
    if title:
        say_wrapped(title)
    for group in groups:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for column in group:
            table.add_column(Text(cells[0][column]), justify="right" if column else "left")
        for row in cells[1:]:
            table.add_row(*(Text(row[column]) for column in group))
        # Wide enough that no number is ever cut short.
        console = Console(width=10_000)
        with console.capture() as captured:
            console.print(table)
        _write(captured.get(), sys.stdout)


def working() -> AbstractContextManager[None]:
    """On a terminal, show what the library is doing."""
    return progress() if sys.stderr.isatty() else nullcontext()


class ProgressReporter:
    """Bars on a terminal; otherwise plain lines, a few to the minute."""

    def __init__(self) -> None:
        self._bars: Progress | None = None
        self._tasks: dict[str, TaskID] = {}
        self._last_line, self._last_time = "", 0.0

    def note(self, message: str) -> None:
        note(message)

    def progress(self, stage: str, done: int, total: int) -> None:
        if not sys.stderr.isatty():
            line, now = f"{stage}: {done}/{total} units", time.monotonic()
            is_due = done in (0, total) or now - self._last_time > _SECONDS_BETWEEN_LINES
            if is_due and line != self._last_line:
                note(f"{time.strftime('%H:%M:%S')} {line}")
                self._last_line, self._last_time = line, now
            return
        if self._bars is None:
            columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
            self._bars = Progress(*columns, console=Console(stderr=True), refresh_per_second=4)
            self._bars.start()
        if stage not in self._tasks:
            self._tasks[stage] = self._bars.add_task(stage, total=total)
        self._bars.update(self._tasks[stage], completed=done)

    def close(self) -> None:
        if self._bars is not None:
            self._bars.stop()
