"""The sites and measurements that a study or a command refers to."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchdisc._checks import as_points, first_few
from torchdisc.gaussian.factor import repeated_rows
from torchdisc.search.grid import grid
from torchdisc.study.schema import SitesSpec
from torchdisc.tables import TableOptions, read_table


@dataclass(frozen=True)
class SourcedRows:
    """Rows of numbers (n, k), and where they came from."""

    values: Tensor
    names: list[str]
    source: str
    lines: Sequence[int] | None = None
    dropped: Sequence[int] = ()
    sha256: str | None = None

    @property
    def notes(self) -> list[str]:
        if not self.dropped:
            return []
        return [
            f"{self.source}: dropped {len(self.dropped)} rows with missing values "
            f"({listed(self.dropped)})"
        ]

    def rows(self, rows: Sequence[int]) -> str:
        """Rows as their author sees them."""
        return (
            listed([self.lines[row] for row in rows])
            if self.lines
            else listed([row + 1 for row in rows], "points")
        )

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


def read_rows(path: Path, columns: Sequence[str] | None, options: TableOptions) -> SourcedRows:
    table = read_table(path, columns, options)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    values = torch.from_numpy(table.values.copy())
    return SourcedRows(values, table.names, str(path), table.lines, table.dropped, digest)


def read_sites(
    spec: SitesSpec, folder: Path, section: str, columns: list[str] | None = None
) -> SourcedRows:
    """The sites of one section; a file's path is relative to `folder`."""
    if spec.file is not None:
        return read_rows(folder / Path(spec.file).expanduser(), spec.columns or columns, spec)
    if spec.points_per_axis is not None:
        points = grid(spec.bounds, spec.points_per_axis)
    else:
        points = as_points(spec.points, f"{section}.points", limit=None)
    names = spec.columns or [f"x{axis + 1}" for axis in range(points.shape[-1])]
    if len(set(names)) != points.shape[-1] or len(names) != points.shape[-1]:
        raise ValueError(
            f"{section}.columns must hold {points.shape[-1]} different names, one per axis"
        )
    return SourcedRows(points, names, f"[{section}]")
