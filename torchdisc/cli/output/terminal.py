"""Tables, lists and progress on a terminal or in a log."""

import json
import sys
import textwrap
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from torchdisc._progress import progress
from torchdisc._text import duration
from torchdisc.cli.output.messages import note, printable, say, write

_SECONDS_BETWEEN_LINES = 10
_COLUMNS = 80


def say_list(heading: str, items: Sequence[str]) -> None:
    """Print items after a heading, on as many lines as it takes to keep each item whole."""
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
    """Print a table. Columns that do not fit go into another, which repeats the first `keys`."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [2 + max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    groups = [list(range(min(keys + 1, len(header))))]
    for column in range(keys + 1, len(header)):
        if sum(widths[index] for index in (*groups[-1], column)) - 2 > _COLUMNS:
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
        write(captured.get(), sys.stdout)


@contextmanager
def working() -> Iterator[None]:
    """Show what the library is doing: on a terminal at once, and in a log if it takes long."""
    if sys.stderr.isatty():
        with progress():
            yield
        return
    with closing(_Log()) as log, progress(log.update):
        yield


class _Log:
    """Repeats the latest news every so often, even while one step goes on."""

    def __init__(self) -> None:
        self._news, self._over = "", threading.Event()
        threading.Thread(target=self._repeat, daemon=True).start()

    def update(self, news: str) -> None:
        self._news = news

    def show(self) -> None:
        if self._news:
            note(f"{time.strftime('%H:%M:%S')} {self._news}")

    def close(self) -> None:
        self._over.set()

    def _repeat(self) -> None:
        started = time.monotonic()
        # Ever more rarely, so that a long job leaves a short log.
        while not self._over.wait(max(_SECONDS_BETWEEN_LINES, (time.monotonic() - started) / 20)):
            self.show()


class ProgressReporter:
    """Shows a study's progress and the time left: as bars on a terminal, or else as lines."""

    def __init__(self, counted: str = "units") -> None:
        self._counted = counted
        self._bars: Progress | None = None
        self._log: _Log | None = None
        self._tasks: dict[str, TaskID] = {}
        self._started: dict[str, float] = {}
        self._last: tuple[str, int] | None = None

    def note(self, *messages: str) -> None:
        note(*messages)

    def progress(self, stage: str, done: int, total: int) -> None:
        if (stage, done) == self._last:
            return
        self._last = stage, done
        spent = time.monotonic() - self._started.setdefault(stage, time.monotonic())
        left = f"about {duration(spent * (total - done) / done)} left" if 0 < done < total else ""
        if not sys.stderr.isatty():
            self._log = self._log or _Log()
            self._log.update(f"{stage}: {done}/{total} {self._counted}" + (left and f", {left}"))
            if done in (0, total):
                self._log.show()
            return
        if self._bars is None:
            columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
            console = Console(stderr=True)
            self._bars = Progress(
                *columns, "{task.fields[left]}", console=console, refresh_per_second=4
            )
            self._bars.start()
        if stage not in self._tasks:
            self._tasks[stage] = self._bars.add_task(stage, total=total, left="")
        self._bars.update(self._tasks[stage], completed=done, left=left)

    def close(self) -> None:
        if self._bars is not None:
            self._bars.stop()
        if self._log is not None:
            self._log.close()
