"""Reading a table of measurements whose rows belong to named groups."""

import hashlib
from dataclasses import replace
from pathlib import Path

import torch

from torchdisc._disguises import no_data_code
from torchdisc._text import first_few, fold
from torchdisc.analysis.groups.group import require_few_groups
from torchdisc.study.file.measurements import Measurements, as_measurements, measured_columns
from torchdisc.study.file.schema import GivenSpec, Study
from torchdisc.study.file.sites import Layout, SourcedRows, explaining_text
from torchdisc.tables.options import option
from torchdisc.tables.reader import read_groups
from torchdisc.tables.suspects import list_lines, refuse_codes


class GroupedTable:
    """The table that `spec` names, split by the column `by`.

    What is wrong with the file is raised at once, and what is wrong with a group when it is read.
    """

    def __init__(self, spec: GivenSpec, by: str, study: Study, layout: Layout) -> None:
        self._spec, self._study, self._layout, path = spec, study, layout, spec.path(Path())
        columns, outputs = measured_columns(spec, study, layout)
        with explaining_text(study, layout.coordinates):
            table, names = read_groups(path, columns, by, spec, layout.covariates, outputs)
        with path.open("rb") as file:
            self.sha256 = hashlib.file_digest(file, "sha256").hexdigest()
        values = torch.from_numpy(table.values.copy())
        self._table = SourcedRows(
            values, table.names, str(path), table.forms, table.lines, bounds=table._bounds
        )
        self.sites = self._table.first_columns(len(columns) - outputs)
        """The sites of all the groups."""
        self._rows: dict[str, list[int]] = {name: [] for name in names.values() if name}
        require_few_groups(len(self._rows), f"column {by!r}")
        numbers = [] if spec.missing else [k for k, form in enumerate(table.forms) if not form]
        self._codes = {column: no_data_code(table.values[:, column]) for column in numbers}
        self._dropped: dict[str, list[int]] = {}
        for row, line in enumerate(table.lines):
            self._rows[names[line]].append(row)
        for line in table.dropped:
            self._dropped.setdefault(names[line], []).append(line)
        if (nameless := self._dropped.get("")) and not spec.drop_missing:
            raise ValueError(f"{path}: {_missing(f'column {by!r} on {list_lines(nameless)}')}")
        self.names = list(self._rows)
        """The groups, in the order in which they first appear."""
        self.sizes = list(map(len, self._rows.values()))
        dropped = table.dropped if spec.drop_missing else ()
        self.notes = [
            *replace(self._table, dropped=dropped).notes,
            *_lookalikes(self.names, by),
        ]

    def group(self, name: str) -> Measurements:
        """Return one group's rows, as if they were a file of their own but for their lines."""
        table, rows, dropped = self._table, self._rows[name], self._dropped.get(name)
        if dropped and not self._spec.drop_missing:
            raise ValueError(_missing(list_lines(dropped)))
        if not rows:
            raise ValueError("every row has missing values")
        assert table.lines
        values, lines = table.values[rows], [table.lines[row] for row in rows]
        for column, code in self._codes.items():
            refuse_codes(table.names[column], values[:, column].numpy(), lines, code)
        own = replace(table, values=values, lines=lines)
        return as_measurements(own, self._spec, self._study, self._layout)


def _missing(where: str) -> str:
    return (
        f"missing values in {where}; fill them in, or set {option('drop_missing')} to leave those "
        "rows out"
    )


def _lookalikes(names: list[str], by: str) -> list[str]:
    """Return a warning of any names that differ only in their case or their spaces."""
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(fold(name).replace(" ", ""), []).append(repr(name))
    alike = [" and ".join(each) for each in spellings.values() if len(each) > 1]
    return [
        f"warning: column {by!r} has {first_few(alike, 5, '; ')}, which are taken as different "
        "groups. If they are one, spell them alike"
    ] * bool(alike)
