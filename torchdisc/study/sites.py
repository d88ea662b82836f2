"""Tables of sites in one layout: the coordinates, then covariates, then an error bar."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from torchdisc._checks import as_points, first_few
from torchdisc.models.space import Space
from torchdisc.search.grid import grid
from torchdisc.search.records import CandidateFinder
from torchdisc.study.inputs import SourcedRows, read_rows
from torchdisc.study.schema import SitesSpec, Study
from torchdisc.tables.cells import fold
from torchdisc.tables.columns import NoColumnError, select_columns
from torchdisc.tables.forms import Form, levels_of

_FAR = 10  # Times the spans of two columns together.
_OTHER_EPOCH = 20_000  # Days; a spreadsheet's serial numbers are 25,569 ahead.


@dataclass(frozen=True)
class Layout:
    """The columns of every table of sites, by the names that the study uses."""

    coordinates: Sequence[str]
    covariates: Sequence[str] = ()
    """Those that are not also coordinates."""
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
        return [fold(name) for name in (*self.coordinates, *self.covariates)].index(fold(covariate))


def layout_for(
    study: Study, coordinates: Sequence[str], errors: str | None, lonlat: bool
) -> Layout:
    names = {fold(name): name for model in study.models for name in model.all_covariates}
    known = set(map(fold, coordinates))
    if lonlat and (len(coordinates) != 2 or fold(coordinates[0]).startswith("lat")):
        raise ValueError(
            "lonlat needs two coordinates, the longitude and then the latitude, "
            f"not {', '.join(coordinates)}"
        )
    return Layout(
        coordinates, [name for key, name in names.items() if key not in known], errors, lonlat
    )


def read_candidates(study: Study, folder: Path) -> tuple[SourcedRows, Layout]:
    """A file's path is relative to `folder`."""
    spec = study.candidates
    assert spec is not None
    coordinates = spec.columns or _coordinates_in(study, spec, folder)
    layout = layout_for(study, coordinates, spec.errors, bool(spec.lonlat))
    if spec.bounds is not None and layout.attributes:
        raise ValueError(
            f"a grid has only its coordinates ({', '.join(coordinates)}), and no column "
            f"{layout.attributes[0]!r}; give the candidates in a file"
        )
    sites = _read_section(spec, folder, "candidates", coordinates, layout.attributes)
    return checked(sites, layout), layout


def stated_axes(study: Study, folder: Path) -> list[str] | None:
    """The candidates' coordinates; None if only a file that is not there could tell."""
    spec = study.candidates
    if spec is None or spec.columns:
        return spec.columns if spec else None
    with suppress(ValueError):
        return _coordinates_in(study, spec, folder)
    return None


def read_coordinates(study: Study, folder: Path) -> Tensor:
    """Of the candidates, (N, d)."""
    sites, layout = read_candidates(study, folder)
    return layout.space.coordinates(sites.values)


def read_existing(
    spec: SitesSpec, folder: Path, candidates: SourcedRows, layout: Layout, by_name: bool
) -> SourcedRows:
    """`by_name` says whether a file has the candidates' columns, unless it names its own."""
    if spec.lonlat not in (None, layout.lonlat) or (spec.errors and not layout.errors):
        raise ValueError("[existing] has lonlat or errors, so [candidates] needs them too")
    attributes = replace(layout, errors=spec.errors or layout.errors).attributes
    coordinates = spec.columns or (layout.coordinates if by_name or attributes else None)
    rows = spec.points or spec.bounds
    width = len(rows[0] if spec.points else rows) if rows else None
    if width == len(layout.coordinates) or not attributes:
        sites = _read_section(
            spec, folder, "existing", coordinates if spec.file else spec.columns, []
        )
        as_points(sites.values, "[existing]", like=candidates.values[:, : len(layout.coordinates)])
        return completed(sites, candidates, layout)
    try:
        return checked(_read_section(spec, folder, "existing", coordinates, attributes), layout)
    except NoColumnError:
        return completed(
            _read_section(spec, folder, "existing", coordinates, []), candidates, layout
        )


def checked(sites: SourcedRows, layout: Layout) -> SourcedRows:
    """Refuse what cannot be a latitude or an error bar, by line."""
    faults = {}
    if layout.lonlat:
        is_off = (sites.values[:, :2].abs() > sites.values.new_tensor([360, 90])).any(-1)
        faults["is no longitude and latitude in degrees"] = is_off
    if layout.errors:
        faults["has a negative error bar"] = sites.values[:, -1] < 0
    for fault, flags in faults.items():
        if rows := flags.nonzero().flatten().tolist():
            raise ValueError(f"{sites.source} {fault} ({sites.rows(rows)})")
    return sites


def completed(sites: SourcedRows, candidates: SourcedRows, layout: Layout) -> SourcedRows:
    """Bare coordinates, with the other columns of the candidates that they stand for."""
    dimension = len(layout.coordinates)
    if not layout.attributes:
        return checked(sites, layout)
    found = CandidateFinder(candidates.values, layout.space).rows_of(sites.values)
    if lost := [row for row, own in enumerate(found) if len(own) != 1]:
        raise ValueError(
            f"{sites.source} lacks the columns {', '.join(layout.attributes)}, and has sites that "
            f"are not one candidate's ({sites.rows(lost)}); add those columns"
        )
    attributes = candidates.values[[min(own) for own in found], dimension:]
    return replace(
        sites,
        values=torch.cat([sites.values, attributes], dim=-1),
        names=[*sites.names, *candidates.names[dimension:]],
        forms=[*sites.forms, *candidates.forms[dimension:]],
    )


def aligned(tables: Sequence[SourcedRows], study: Study, layout: Layout) -> list[SourcedRows]:
    """The tables with one coding of each factor, and one form for each column."""
    values, forms = [own.values.clone() for own in tables], []
    factors = {layout.column_of(name) for model in study.models for name in model.factors or ()}
    numbers = {
        layout.column_of(name)
        for model in study.models
        for name in model.covariates or ()
        if name not in (model.factors or ())
    }
    for column, name in enumerate(tables[0].names):
        has_labels = any(isinstance(own.forms[column], list) for own in tables)
        if not has_labels and column not in factors:
            forms.append(_common_form(tables, column))
            continue
        if column < len(layout.coordinates) or column not in factors | numbers:
            raise ValueError(f"column {name!r} must hold numbers, and cannot be a factor")
        if column in numbers and not has_labels:
            raise ValueError(
                f"{name!r} is a factor in one model, so list it in every model's factors"
            )
        labels = [labels_in(own, column) for own in tables]
        levels = levels_of(name, set().union(*labels))
        codes = {label: code for code, label in enumerate(levels)}
        for table, own in zip(values, labels, strict=True):
            table[:, column] = table.new_tensor([codes[label] for label in own])
        forms.append(levels)
    return [replace(own, values=v, forms=forms) for own, v in zip(tables, values, strict=True)]


def labels_in(table: SourcedRows, column: int) -> list[str]:
    form, values = table.forms[column], table.values[:, column].tolist()
    return [form[round(v)] if isinstance(form, list) else f"{v:.15g}" for v in values]


def _common_form(tables: Sequence[SourcedRows], column: int) -> Form:
    """Numbers beside dates are taken as days, unless they lie nowhere near."""
    filled = [own for own in tables if len(own.values)]
    dated = [own for own in filled if own.forms[column]]
    for other in filled if dated else ():
        first, second = (own.values[:, column] for own in (dated[0], other))
        spans = first.max() - first.min() + second.max() - second.min()
        gap = (first.mean() - second.mean()).abs()
        forms = {dated[0].forms[column], other.forms[column]}
        if (None in forms and gap > (_FAR * (spans + 1)).clamp_max(_OTHER_EPOCH)) or (
            "time" in forms and len(forms) > 1
        ):
            raise ValueError(
                f"{dated[0].names[column]!r} holds dates or times in {dated[0].source}, and "
                f"{other.source} has something else there; write both in the same way"
            )
    return dated[0].forms[column] if dated else None


def _coordinates_in(study: Study, spec: SitesSpec, folder: Path) -> list[str]:
    """Of candidates without `columns`: all but the covariates and the errors."""
    others = layout_for(study, [], spec.errors, False).attributes
    if spec.file is not None:
        names = read_rows(folder / Path(spec.file).expanduser(), None, spec, others).names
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
        return read_rows(folder / Path(spec.file).expanduser(), columns, spec, attributes)
    if spec.points_per_axis is not None:
        points = grid(spec.bounds, spec.points_per_axis)
    else:
        points = as_points(spec.points, f"{section}.points", limit=None)
    names = [*(coordinates or [f"x{axis + 1}" for axis in range(points.shape[-1])]), *attributes]
    if len(set(names)) != points.shape[-1] or len(names) != points.shape[-1]:
        if attributes:
            raise ValueError(f"each of {section}.points must hold {', '.join(names)}")
        raise ValueError(
            f"{section}.columns must hold {points.shape[-1]} different names, one per axis"
        )
    forms: list[Form] = ["date" if k in (spec.dates or ()) else None for k in range(len(names))]
    return SourcedRows(points, names, f"[{section}]", forms=forms)
