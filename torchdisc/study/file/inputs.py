"""The sites and measurements that a study or a command refers to."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from torchdisc._text import first_few
from torchdisc.gaussian.factor import repeated_rows
from torchdisc.tables import TableOptions
from torchdisc.tables.forms import Form
from torchdisc.tables.reader import read_with_factors


@dataclass(frozen=True)
class SourcedRows:
    """Rows of numbers (n, k), and where they came from."""

    values: Tensor
    names: list[str]
    source: str
    forms: Sequence[Form]
    lines: Sequence[int] | None = None
    dropped: Sequence[int] = ()
    sha256: str | None = None

    @property
    def notes(self) -> list[str]:
        if self.lines is None:
            return []
        used = f"{self.source}: {len(self.values):,} row{'s' if len(self.values) > 1 else ''} used"
        if not self.dropped:
            return [used]
        return [
            f"{used}; dropped {len(self.dropped)} rows with missing values ({listed(self.dropped)})"
        ]

    def rows(self, rows: Sequence[int]) -> str:
        """Rows as their author sees them."""
        return (
            listed([self.lines[row] for row in rows])
            if self.lines
            else listed([row + 1 for row in rows], "points")
        )

    def first_columns(self, count: int) -> "SourcedRows":
        values = self.values[:, :count].clone()
        return replace(self, values=values, names=self.names[:count], forms=self.forms[:count])

    def require_distinct(self, dimension: int, noise_free: Sequence[str]) -> None:
        """Refuse repeated sites if any model is without noise."""
        if noise_free and (groups := repeated_rows(self.values[:, :dimension])):
            shown = first_few([self.rows(rows) for rows in groups[:21]], 20, "; ")
            raise ValueError(
                f"{self.source} has repeated sites ({shown}), and model {noise_free[0]!r} has no "
                "noise. Give it noise, or fit the noise, to treat them as replicates"
            )


def listed(numbers: Sequence[int], noun: str = "lines") -> str:
    return f"{noun} {first_few(numbers, 20)}"


def read_rows(
    path: Path,
    columns: Sequence[str] | None,
    options: TableOptions,
    factors: Sequence[str] = (),
    outputs: int = 0,
) -> SourcedRows:
    """The columns `factors` may hold text, and any but one of the last `outputs` may be missing."""
    table = read_with_factors(path, columns, options, factors, outputs)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    values = torch.from_numpy(table.values.copy())
    return SourcedRows(
        values, table.names, str(path), table.forms, table.lines, table.dropped, digest
    )
