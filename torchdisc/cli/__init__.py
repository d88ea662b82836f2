"""The `torchdisc` command: a thin layer over the library."""

import os
import re
import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import Annotated

import typer

from torchdisc import __version__
from torchdisc.cli import commands
from torchdisc.cli.output.messages import note
from torchdisc.study.launch import Stopped, global_rank, world_size

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in commands.HANDLERS:
    app.command(command.__name__.lower(), help=command.__doc__)(commands.as_function(command))


@app.callback(invoke_without_command=True)
def _options(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Design experiments that tell rival Gaussian-process models apart."""
    if version:
        print(__version__)
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    """Run the program. A user's mistake ends it with one message and status 1."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _each_warning_once()
            app(arguments, prog_name="torchdisc")
    except Stopped as stop:
        _end(f"{stop}; finished work is kept, and the same command carries on", 128 + stop.number)
    except (ValueError, OSError) as error:
        _end(f"error: {error}", 1)
    except (MemoryError, RuntimeError) as error:
        # Torch raises a RuntimeError, of a class of its own only on a GPU.
        said = re.search("can't allocate memory|bad_alloc|OutOfMemory", repr(error))
        if not said and not isinstance(error, MemoryError):
            raise
        _end("error: out of memory; use fewer rows, smaller designs or fewer candidates", 1)


def _each_warning_once() -> Callable[..., None]:
    show = cache(lambda text: note(f"warning: {text}"))
    return lambda message, *_, **__: show(str(message))


def _end(message: str, status: int) -> None:
    if world_size() == 1:
        note(message)
        sys.exit(status)
    note(f"[rank {global_rank()}] {message}")
    # A normal exit would wait for collectives that the other ranks will never join.
    os._exit(status)
