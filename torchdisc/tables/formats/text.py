"""Reads a file's bytes, and decodes them as text."""

import codecs
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torchdisc._text import fold
from torchdisc.tables import limits
from torchdisc.tables.cells import TableError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp850", "cp437", "cp852", "cp866", "mac-roman", "iso8859-2", "iso8859-15", "koi8-r"),
    *("cp932", "gb18030", "cp949", "cp950", "euc-jp"),
)
_SAMPLE_BYTES = 65536
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19]")
_BEFORE_COMMENT = re.compile(r"""(?:"(?:\\.|[^"\\])*"|'[^']*'|[^#])*""")


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return the text of a file, with LF line ends and no byte-order mark.

    An undeclared legacy code page is accepted where it cannot change the meaning, that is,
    when only `#` comments depend on it.

    Args:
        path: The file.
        encoding: The name of a Python codec; by default it is detected.

    Returns:
        The text.

    Examples:
        >>> from pathlib import Path
        >>> from torchdisc.study.tables import read_text
        >>> _ = Path("note.txt").write_text("höhe", "utf-16")
        >>> read_text(Path("note.txt"))
        'höhe'
    """
    with naming_the_file(path):
        text, guessed = decode(read_bytes(path), encoding)
        for number, line in enumerate(text.split("\n") if guessed else [], start=1):
            content = _BEFORE_COMMENT.match(line)
            if content and not content[0].isascii():
                raise ValueError(
                    f"line {number} is not UTF-8, and the file does not say which encoding it "
                    f"has (in cp1252 it reads {line[:60]!r}); save the file as UTF-8"
                )
        return text


@contextmanager
def naming_the_file(path: Path) -> Iterator[None]:
    try:
        yield
    except TableError as error:
        error.args = (f"{path}: {error}",)
        raise
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_bytes(path: Path) -> bytes:
    try:
        if Path(path).is_dir():
            raise ValueError("this is a folder, not a file")
        limits.check_limit(Path(path).stat().st_size, limits.MAX_BYTES, "bytes")
        with Path(path).open("rb") as file:
            data = file.read(limits.MAX_BYTES + 1)  # A pipe does not tell its size.
    except OSError as error:
        raise ValueError(f"cannot be read: {(error.strerror or str(error)).lower()}") from None
    limits.check_limit(len(data), limits.MAX_BYTES, "bytes")
    return data


def decode(data: bytes, encoding: str | None, names: Sequence[str] = ()) -> tuple[str, bool]:
    """Return the text, and whether its code page is a guess. `names` are expected in it."""
    # A mark outranks the option, which may be meant for several files.
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    declared = marked or encoding or _unmarked_wide_encoding(data)
    guessed = False
    try:
        text = data.decode(declared or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        if declared:
            line = data[: error.start].decode(declared, "replace").count("\n") + 1
            raise ValueError(
                f"line {line} is not valid {declared}: the file is damaged or has another "
                "encoding; save it as UTF-8"
            ) from None
        text, guessed = data.decode(_code_page(data, names), "replace"), True
    if len(_CONTROL_CHARACTER.findall(text[:1000])) > min(10, len(text) // 20 + 1):
        raise ValueError("this is a binary or compressed file, not text")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line} holds a zero byte: the file is damaged or is not text")
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS ends files with Ctrl-Z.
    if not text.strip():
        raise ValueError("the file is empty")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


def _unmarked_wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32: only the right one turns the zero bytes into ASCII text."""
    sample = data[:4096]
    if b"\0" in sample:
        for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
            text = sample.decode(encoding, "replace")
            if 3 * len(re.findall("[ -~\t\r\n]", text)) > len(text):
                return encoding
    return None


def _code_page(data: bytes, names: Sequence[str]) -> str:
    """Guess the code page from the names, since digits read the same in every one."""

    def names_found(code_page: str) -> int:
        text = fold(data[:_SAMPLE_BYTES].decode(code_page, "replace"))
        return sum(fold(name) in text for name in names if not name.isascii())

    return max(_CODE_PAGES, key=names_found)
