"""Reading a study file, with errors in its author's terms."""

import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from torchdisc.study.file.schema import Study
from torchdisc.tables import read_text

MAX_BYTES = 2**20


def read_study(path: Path, needs_rivals: bool = True) -> Study:
    """Read and check a study file. Unless it `needs_rivals`, it may have a single model."""
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is over 1 MiB, the limit for a study; put sites in a table file")
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}{_remedy(text, str(error))}") from None
    study = validated(data, str(path))
    if needs_rivals:
        require_rivals(study, path)
    return study


def require_rivals(study: Study, path: Path | str) -> None:
    if len(study.models) == 1:
        raise ValueError(
            f"{path} has one model, and a verdict needs at least two. Add a rival under "
            "[[models]], or map the field under this one with `torchdisc predict`. To learn about "
            "its unknown parameters, `run` and `next` have the criterion parameter_information"
        )


def _remedy(text: str, message: str) -> str:
    """Return advice on the slips that word processors and Windows paths cause."""
    number = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if re.search("[\u2018-\u201f\u00ab\u00bb]", line):
        return '. That line has curly quotes; use straight ones (")'
    if re.search(r'"[^"]*\\', line):
        return (
            ". Between double quotes a backslash starts an escape; write a Windows path with "
            "forward slashes, or between single quotes"
        )
    return ""


def validated(data: Any, source: str) -> Study:
    try:
        return Study.model_validate(data)
    except ValidationError as error:
        problems: dict[str, str] = {}
        # A key that takes several forms fails once for each; a failed check says the most.
        for item in sorted(error.errors(), key=lambda item: item["type"].endswith("_type")):
            place = _place(item["loc"], data, item["type"] == "missing")
            message = item["msg"].removeprefix("Value error, ")
            if item["type"] == "missing":
                message = "this key is required"
            elif item["type"] != "value_error" and not isinstance(item["input"], dict | list):
                message += f", not {item['input']!r}"
            if not any(
                known.startswith(place) and item["type"].endswith("_type") for known in problems
            ):
                problems.setdefault(place, message)
        lines = [f"{place}: {message}" if place else message for place, message in problems.items()]
        raise ValueError(f"{source}: " + "\n  ".join(lines[:10])) from None


def _place(location: tuple[int | str, ...], data: Any, is_missing: bool) -> str:
    """Return a location such as "models[1].nu", without the types that pydantic puts in."""
    place = ""
    for depth, step in enumerate(location):
        if isinstance(step, int) and isinstance(data, list):
            place, data = f"{place}[{step}]", data[step]
        elif isinstance(data, dict) and step in data:
            place, data = f"{place}.{step}", data[step]
        elif (is_missing and depth == len(location) - 1) or (location[0] == "sweep" and depth == 1):
            place += f".{step}"
    return place.lstrip(".")
