"""Tables of sites in one layout: the coordinates, then covariates, then an error bar."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from torchdisc._checks import as_points
from torchdisc._text import FACTOR_IN_A_FORMULA, first_few, fold
from torchdisc.gaussian.factor import repeated_rows
from torchdisc.models.site_checks import site_faults
from torchdisc.models.space import Space, require_longitude_first
from torchdisc.search.grid import grid
from torchdisc.search.records import CandidateFinder
from torchdisc.study.file.schema import SitesSpec, Study
from torchdisc.tables import TableOptions
from torchdisc.tables.cells import without_unit
from torchdisc.tables.forms import Form, TextColumnError, levels_of
from torchdisc.tables.header import NoColumnError, select_columns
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
    bounds: frozenset[int] = frozenset()
    """The lines on which the measured value is only an upper bound."""

    @property
    def notes(self) -> list[str]:
        if self.lines is None:
            return []
        used = f"{self.source}: {len(self.values):,} row{'s' if len(self.values) > 1 else ''} used"
        if self.dropped:
            lines = first_few(self.dropped, 20)
            used += f"; dropped {len(self.dropped)} rows with missing values (lines {lines})"
        return [used]

    def rows(self, rows: Sequence[int]) -> str:
        """Name some rows as their author sees them: by line in a file, or else from 1."""
        if self.lines:
            return f"lines {first_few([self.lines[row] for row in rows], 20)}"
        return f"points {first_few([row + 1 for row in rows], 20)}"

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


def read_rows(
    path: Path,
    columns: Sequence[str] | None,
    options: TableOptions,
    factors: Sequence[str] = (),
    outputs: int = 0,
) -> SourcedRows:
    """Read a table whose columns `factors` may hold text.

    Of its last `outputs` columns, any but one may be missing in a row.
    """
    table = read_with_factors(path, columns, options, factors, outputs)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    values = torch.from_numpy(table.values.copy())
    members = table.forms, table.lines, table.dropped, digest, table._bounds
    return SourcedRows(values, table.names, str(path), *members)


@dataclass(frozen=True)
class Layout:
    """The columns of every table of sites, by the names that the study uses."""

    coordinates: Sequence[str]
    covariates: Sequence[str] = ()
    """The covariates that are not also coordinates."""
    errors: str | None = None
    lonlat: bool = False

    @property
    def attributes(self) -> list[str]:
        """The columns after the coordinates."""
        return [*self.covariates, *([self.errors] if self.errors else [])]

    @property
    def space(self) -> Space:
        return Space(len(self.coordinates), self.lonlat)

    def column_of(self, covariate: str) -> int:
        names = [*self.coordinates, *self.covariates]
        if covariate in names:
            return names.index(covariate)
        return [fold(name) for name in names].index(fold(covariate))


def layout_for(
    study: Study, folder: Path, coordinates: Sequence[str], errors: str | None, lonlat: bool
) -> Layout:
    """Return the layout of these coordinates and the models' covariates.

    Names that differ only in case are one column, unless a table of the study has both.
    """
    names = list(coordinates)
    for name in (name for model in study.models for name in model.all_covariates):
        alike = [other for other in names if fold(other) == fold(name)]
        if not alike or (name not in alike and _has_each(study, folder, [*alike, name], names)):
            names.append(name)
    if lonlat:
        require_longitude_first(coordinates)
    return Layout(coordinates, names[len(coordinates) :], errors, lonlat)


def _has_each(study: Study, folder: Path, names: list[str], known: Sequence[str]) -> bool:
    """Return whether the data or the candidates have a separate column for each name."""
    for spec in (study.given, study.candidates):
        if spec and spec.file and (path := spec.path(folder)).is_file():
            with suppress(NoColumnError):
                return bool(read_rows(path, names, spec, names))
    if not (spec := study.candidates) or not spec.points or not spec.columns:
        return False
    # Listed points have no header, so only their length can tell.
    covariates = [name for model in study.models for name in model.all_covariates]
    return len(spec.points[0]) == len({*known, *covariates, *filter(None, [spec.errors])})


@contextmanager
def explaining_text(study: Study, coordinates: Sequence[str] | None) -> Iterator[None]:
    """Say how to use a column of text that is read as one of the coordinates, if they are known."""
    try:
        yield
    except TextColumnError as error:
        names = [fold(without_unit(name)) for name in coordinates or [error.column]]
        if fold(without_unit(error.column)) not in names:
            raise
        raise ValueError(f"{error}. {factor_advice(study, error.column)}") from None


def factor_advice(study: Study, name: str) -> str:
    """Say how the study's models can take the factor of this name."""
    if any(model.is_equation for model in study.models):
        return FACTOR_IN_A_FORMULA
    return f'Leave it out of the coordinates; as a factor, it goes in covariates = ["{name}"]'


def read_candidates(study: Study, folder: Path) -> tuple[SourcedRows, Layout]:
    """Read the candidates and find their layout. A file's path is relative to `folder`."""
    spec = study.candidates
    assert spec is not None
    coordinates = spec.columns or _coordinates_in(study, spec, folder)
    layout = layout_for(study, folder, coordinates, spec.errors, bool(spec.lonlat))
    if spec.bounds is not None and layout.attributes:
        raise ValueError(
            f"a grid has only its coordinates ({', '.join(coordinates)}), and no column "
            f"{layout.attributes[0]!r}; give the candidates in a file"
        )
    with explaining_text(study, coordinates):
        sites = _read_section(spec, folder, "candidates", coordinates, layout.attributes)
    return checked(sites, layout), layout


def stated_axes(study: Study, folder: Path) -> list[str] | None:
    """Return the candidates' coordinates; None if only a file that is not there could tell."""
    spec = study.candidates
    if spec is None or spec.columns:
        return spec.columns if spec else None
    with suppress(ValueError):
        return _coordinates_in(study, spec, folder)
    return None


def read_existing(
    spec: SitesSpec, folder: Path, candidates: SourcedRows, layout: Layout, by_name: bool
) -> SourcedRows:
    """Read the existing sites, in the candidates' layout.

    `by_name` says whether a file has the candidates' columns, unless it names its own.
    """
    if spec.lonlat not in (None, layout.lonlat) or (spec.errors and not layout.errors):
        raise ValueError("[existing] has lonlat or errors, so [candidates] needs them too")
    layout = replace(layout, errors=spec.errors or layout.errors)
    dimension = len(layout.coordinates)
    if spec.file is not None and (spec.columns or by_name or layout.attributes):
        its_layout = replace(layout, coordinates=spec.columns or layout.coordinates)
        if len(its_layout.coordinates) != dimension:
            raise ValueError(f"existing.columns must name {dimension} axes, as the candidates have")
        return read_like(spec.path(folder), its_layout, candidates, spec)
    if spec.points and len(spec.points[0]) != dimension and layout.attributes:
        names = spec.columns or layout.coordinates
        return checked(_read_section(spec, folder, "existing", names, layout.attributes), layout)
    sites = _read_section(spec, folder, "existing", spec.columns, [])
    as_points(sites.values, "[existing]", like=candidates.values[:, :dimension])
    return completed(sites, candidates, layout)


def read_like(
    path: Path, layout: Layout, candidates: SourcedRows, options: TableOptions
) -> SourcedRows:
    """Read sites from a file, with their candidates' values in any columns that it lacks."""
    present = layout.attributes
    while True:
        try:
            sites = read_rows(path, [*layout.coordinates, *present], options, layout.covariates)
        except NoColumnError as error:  # Raised at the header, before any rows are read.
            if error.wanted not in map(str.strip, present):
                raise
            present = [name for name in present if name.strip() != error.wanted]
        else:
            return completed(sites, candidates, layout, present)


def checked(sites: SourcedRows, layout: Layout) -> SourcedRows:
    """Refuse what cannot be a latitude or an error bar, by line."""
    error_bars = sites.values.shape[-1] - 1 if layout.errors else None
    for fault, flags in site_faults(sites.values, layout.lonlat, error_bars).items():
        if rows := flags.nonzero().flatten().tolist():
            raise ValueError(f"{sites.source} {fault} ({sites.rows(rows)})")
    return sites


def completed(
    sites: SourcedRows, candidates: SourcedRows, layout: Layout, present: Sequence[str] = ()
) -> SourcedRows:
    """Complete sites that hold coordinates and the attributes `present` from their candidates."""
    dimension = len(layout.coordinates)
    if not (lacking := [name for name in layout.attributes if name not in present]):
        return checked(sites, layout)
    found = CandidateFinder(candidates.values, layout.space).rows_of(sites.values)
    if lost := [row for row, matches in enumerate(found) if len(matches) != 1]:
        raise ValueError(
            f"{sites.source} lacks {', '.join(lacking)}, and has sites that are not one "
            f"candidate's ({sites.rows(lost)}); add those columns"
        )
    values, forms = candidates.values[[min(matches) for matches in found]], list(candidates.forms)
    columns = [*range(dimension), *(dimension + layout.attributes.index(name) for name in present)]
    for source, column in enumerate(columns):
        values[:, column], forms[column] = sites.values[:, source], sites.forms[source]
    return checked(replace(sites, values=values, names=candidates.names, forms=forms), layout)


def _coordinates_in(study: Study, spec: SitesSpec, folder: Path) -> list[str]:
    """Name the coordinates of candidates without `columns`: all but covariates and errors."""
    others = layout_for(study, folder, [], spec.errors, False).attributes
    if spec.file is not None:
        with explaining_text(study, None):
            names = read_rows(spec.path(folder), None, spec, others).names
        taken = select_columns(names, others, f" in {spec.file}")
        names = [name for index, name in enumerate(names) if index not in taken]
    else:
        count = len(spec.bounds or ())
        if spec.points:
            count = len(spec.points[0]) - sum(not _is_axis_name(name) for name in others)
        names = [f"x{axis + 1}" for axis in range(count)]
    if not names:
        raise ValueError(f"the candidates have no coordinates beside {first_few(others, 9)}")
    return names


def _is_axis_name(name: str) -> bool:
    return name.startswith("x") and name[1:].isdecimal()


def _read_section(
    spec: SitesSpec,
    folder: Path,
    section: str,
    coordinates: Sequence[str] | None,
    attributes: Sequence[str],
) -> SourcedRows:
    if spec.file is not None:
        columns = [*coordinates, *attributes] if coordinates else None
        sites = read_rows(spec.path(folder), columns, spec, attributes)
        return _with_dates(sites, spec, section)
    levels: dict[int, Form] = {}
    if spec.points_per_axis is not None:
        if spec.lonlat and spec.bounds and spec.bounds[0][0] > spec.bounds[0][-1]:
            raise ValueError("across the date line, let longitudes run past 180, as in [170, 190]")
        points = grid(spec.bounds, spec.points_per_axis)
    else:
        rows = [list(row) for row in spec.points or ()]
        for column in {k for row in rows for k, cell in enumerate(row) if isinstance(cell, str)}:
            filled = [row for row in rows if column < len(row)]
            levels[column] = labels = levels_of(section, {str(row[column]) for row in filled})
            for row in filled:
                row[column] = labels.index(str(row[column]))
        points = as_points(rows, f"{section}.points", limit=None)
    names = [*(coordinates or [f"x{axis + 1}" for axis in range(points.shape[-1])]), *attributes]
    if len(set(names)) != points.shape[-1] or len(names) != points.shape[-1]:
        if attributes:
            raise ValueError(f"each of {section}.points must hold {', '.join(names)}")
        raise ValueError(
            f"{section}.columns must hold {points.shape[-1]} different names, one per axis"
        )
    forms = [levels.get(k) for k in range(len(names))]
    return _with_dates(SourcedRows(points, names, f"[{section}]", forms), spec, section)


def _with_dates(sites: SourcedRows, spec: SitesSpec, section: str) -> SourcedRows:
    """Mark as dates the axes that the section calls days from 1970-01-01."""
    forms = list(sites.forms)
    for axis in spec.dates or ():
        if not 0 <= axis < len(forms) or isinstance(forms[axis], list):
            raise ValueError(f"{section}.dates lists {axis}, which is no axis; they count from 0")
        forms[axis] = forms[axis] or "date"
    return replace(sites, forms=forms)
