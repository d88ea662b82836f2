"""The options that settle what detection cannot."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

_SEPARATOR_WORDS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}

_SWITCHES = {
    "header": "--header/--no-header",
    "day_first": "--day-first/--month-first",
    "compact_dates": "--compact-dates/--no-compact-dates",
}


class TableOptions(BaseModel):
    """How to read a table. Whatever is left out is detected.

    Attributes:
        separator: One character, or `"comma"`, `"semicolon"`, `"tab"` or `"space"`.
        decimal: The decimal mark.
        encoding: The name of a Python codec.
        sheet: The name of a workbook's sheet.
        header: Whether the table has a header.
        skip_rows: The number of lines above the table.
        missing: More words or numbers that mark a missing value.
        drop_missing: Whether to leave out rows that have one.
        day_first: How to read a date such as 01/02/2020.
        compact_dates: Whether numbers such as 20211231 are dates. By default they are, with a
            warning, if a whole column looks so.

    Examples:
        >>> from torchdisc.study.tables import TableOptions
        >>> TableOptions(separator="semicolon", missing=[-999]).separator
        ';'
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    header: bool | None = None
    skip_rows: int | None = Field(default=None, ge=0)
    missing: list[str | float] = Field(default_factory=list)
    drop_missing: bool = False
    day_first: bool | None = None
    compact_dates: bool | None = None

    @field_validator("separator")
    @classmethod
    def _one_character(cls, separator: str | None) -> str | None:
        if separator is None:
            return None
        character = _SEPARATOR_WORDS.get(separator.lower(), separator)
        if len(character) != 1 or character.isalnum() or character in '"\r\n.+-':
            raise ValueError(
                f"{separator!r} cannot separate columns; give comma, semicolon, tab, space "
                "or one character that is not a letter, a quote or part of a number"
            )
        return character


def option(name: str) -> str:
    """Name an option for readers of both study files and the command line."""
    flag = _SWITCHES.get(name, "--" + name.replace("_", "-"))
    return f"the option {name} ({flag})"
