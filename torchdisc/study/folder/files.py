"""Writing files so that a reader sees the whole of one or nothing."""

import csv
import io
import json
import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Report a failed write, such as on a full disk, by its path and cause."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(
            f"cannot write {path}: {error.strerror}. Nothing finished is lost: "
            "put this right and run the same command again"
        ) from error


def partial_path(path: Path) -> Path:
    """Return a name beside `path` that no other writer uses."""
    return path.with_name(f".{path.name}.{secrets.token_hex(8)}.partial")


def write_atomically(path: Path, content: bytes) -> None:
    partial = partial_path(path)
    try:
        with explained(path):
            with partial.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_json(path: Path, data: Any, indent: int | None = None) -> None:
    write_atomically(path, (json.dumps(data, allow_nan=False, indent=indent) + "\n").encode())


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    write_atomically(path, "".join(map(_line, (header, *rows))).encode())


def _line(row: Sequence[Any]) -> str:
    buffer = io.StringIO()
    # The writer quotes only the line breaks that it would write itself.
    csv.writer(buffer, lineterminator="\r\n").writerow(map(_as_text, row))
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
