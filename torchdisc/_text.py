"""Words for messages. The command line needs these before it has loaded torch."""

import csv
import difflib
import math
import unicodedata
from collections.abc import Iterable, Sequence

FACTOR_IN_A_FORMULA = (
    "An equation takes a factor as an input of 0 and 1, with a column for each level but the "
    'first. With a column treated among the coordinates, write inputs = ["x", "treated"] and '
    'mean = "(a + d*treated)*x", or mean = "where(treated, a1, a0)*x"'
)


def digits_for(value: float, error: float | None, least: int) -> int:
    """Return the significant digits, `least` or more, that show a value to a tenth of its error."""
    ratio = abs(value) / error if error else 0
    return max(least, min(17, math.floor(math.log10(ratio)) + 3)) if 1 < ratio < math.inf else least


def first_few(items: Sequence[object], limit: int, separator: str = ", ") -> str:
    """Return the items as text, cut short with an ellipsis after `limit` of them."""
    shown = list(map(str, items[:limit]))
    return separator.join([*shown, "..."] if len(items) > limit else shown)


def unknown(what: str, name: object, valid: Iterable[str]) -> ValueError:
    """Return the error for a name that is not among the valid ones, with the nearest that is."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
    choice = f"choose from {', '.join(names)}" if names else "there are none"
    return ValueError(f"unknown {what} {name!r}{hint} ({choice})")


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{math.ceil(seconds)} s"


def split_names(text: str) -> list[str]:
    """Split text at the commas that are not between double quotes."""
    names = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return [name.strip() for name in names if name.strip()]


def fold(name: str) -> str:
    """Return a name in a form that ignores its case, its spacing and the coding of its accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def reordering(names: Sequence[str], like: Sequence[str]) -> list[int] | None:
    """Return where each of `like` stands among `names`; None unless they are the same names.

    Names that are spelt exactly alike are paired first, since t and T may be two things.
    """
    exact = {name: index for index, name in enumerate(names) if name in like}
    others = {fold(name): index for index, name in enumerate(names) if name not in like}
    order = [exact.get(name, others.get(fold(name), -1)) for name in like]
    return order if sorted(order) == list(range(len(names))) else None
