"""What the commands print. Results go to standard output, everything else to standard error."""

import json
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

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


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], title: str | None = None
) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        table.add_column(Text(printable(name)), justify="right" if index else "left")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    if title:
        say(title)
    # Wide enough that no number is ever cut short.
    console = Console(width=10_000)
    with console.capture() as captured:
        console.print(table)
    _write(captured.get(), sys.stdout)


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
