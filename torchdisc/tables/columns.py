"""Finding the columns that were asked for."""

import difflib
from collections.abc import Sequence

from torchdisc._text import fold
from torchdisc.tables.cells import TableError, without_text_mark, without_unit


class NoColumnError(TableError):
    """A name that was asked for has no column to itself."""

    wanted = ""


def select_columns(names: list[str], wanted: Sequence[str], hint: str) -> list[int]:
    """Return the index of each wanted column. `hint` is added when one is unknown."""
    indices = [_find(names, name.strip(), wanted, hint) for name in wanted]
    for position, index in enumerate(indices):
        if index in indices[:position]:
            raise NoColumnError(f"column {wanted[position]!r} is asked for twice")
    return indices


def _fitting(named: dict[int, str], wanted: str) -> list[int]:
    """The columns that a name fits best: exactly, or else but for their case or their unit."""
    for spelling in (str, without_text_mark):
        if exact := [index for index, name in named.items() if spelling(name) == wanted]:
            return exact
    alike = [
        index
        for index, name in named.items()
        if fold(wanted) in (fold(name), fold(without_text_mark(name)))
    ]
    bare = {} if wanted.isdecimal() else {k: without_unit(name) for k, name in named.items()}
    # Of "t" and "T (K)", neither is plainly T.
    found = sorted({*alike, *(index for index, name in bare.items() if name == wanted)})
    return found or [index for index, name in bare.items() if fold(name) == fold(wanted)]


def _find(names: list[str], wanted: str, all_wanted: Sequence[str], hint: str) -> int:
    # A column that is asked for as "t" cannot also stand in for a "T".
    others = {name.strip() for name in all_wanted if fold(name) == fold(wanted)} - {wanted}
    named = {
        index: name
        for index, name in enumerate(names)
        if name and others.isdisjoint((name, without_unit(name)))
    }
    found = _fitting(named, wanted)
    if len(found) > 1:
        places = " and ".join(f"{index + 1} ({names[index]!r})" for index in found)
        raise ValueError(
            f"the name {wanted!r} fits columns {places}; rename one, or give the column's number"
        )
    if found:
        return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    by_folded = {fold(name): name for name in named.values()}
    nearest = difflib.get_close_matches(fold(wanted), by_folded, n=1, cutoff=0.4)
    suggestion = f" (did you mean {by_folded[nearest[0]]!r}?)" if nearest else ""
    listed = ", ".join(repr(name or str(index + 1)) for index, name in enumerate(names[:50]))
    more = f" and {len(names) - 50} more" if len(names) > 50 else ""
    if any("," in name for name in names):
        hint += '; in a list, put a name with a comma in "double quotes", or give its number'
    error = NoColumnError(f"no column {wanted!r}{suggestion}; the columns are {listed}{more}{hint}")
    error.wanted = wanted
    raise error
