"""Lines of text. Results go to standard output, everything else to standard error."""

import sys
from typing import Any


def printable(text: str) -> str:
    """Spell out the control characters in a text, so that a name cannot drive the terminal."""
    return "".join(
        char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text
    )


def write(text: str, stream: Any) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()


def note(*messages: str) -> None:
    for message in messages:
        write(printable(message), sys.stderr)


def say(message: str) -> None:
    write(printable(message), sys.stdout)
