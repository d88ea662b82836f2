"""The options that settle what detection cannot."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

_SEPARATOR_WORDS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}

_SWITCHES = {"header": "--header/--no-header", "day_first": "--day-first/--month-first"}


class TableOptions(BaseModel):
    """How to read a table. None means detect."""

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
