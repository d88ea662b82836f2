"""Saying what a long call is doing, if the caller has asked."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], object] | None] = ContextVar("progress", default=None)


@contextmanager
def progress(report: Callable[[str], object] | None = None) -> Iterator[None]:
    """Make long calls say what they are doing, within the `with` block.

    Args:
        report: Gets a line of text as each step begins. By default the steps go to standard
            error: on a terminal as one line with a clock, which vanishes at the end.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> with td.progress(print):
        ...     design = td.optimize(models, td.grid([(0, 2)], 9), 3)
        searching for 3 sites
    """
    with ExitStack() as stack:
        token = _listener.set(report or _on_standard_error(stack))
        try:
            yield
        finally:
            _listener.reset(token)


def step(text: str) -> None:
    """Announce the step that begins now."""
    if listener := _listener.get():
        listener(text)


def _on_standard_error(stack: ExitStack) -> Callable[[str], object]:
    if not sys.stderr.isatty():
        return lambda text: print(time.strftime("%H:%M:%S"), text, file=sys.stderr, flush=True)
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    display = Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    )
    task = stack.enter_context(display).add_task("")
    return lambda text: display.update(task, description=text, refresh=True)
