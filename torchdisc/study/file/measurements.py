"""Reading a table of measured values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._text import first_few, reordering, split_names
from torchdisc.inference.fit_setup.request import as_requests
from torchdisc.models.covariates import regressors_of
from torchdisc.models.model import Model, as_declared, as_stated_rivals
from torchdisc.models.process import GaussianProcess
from torchdisc.models.site_checks import require_one_order
from torchdisc.models.support import OutsideTheSupport, require_supported
from torchdisc.study.file.alignment import labels_in
from torchdisc.study.file.building import outputs_of
from torchdisc.study.file.schema import GivenSpec, Study
from torchdisc.study.file.sites import Layout, SourcedRows, checked, explaining_text, read_rows
from torchdisc.study.file.user_code import made_by
from torchdisc.tables.forms import KEEP_CENSORED_ROWS


class Measurements(NamedTuple):
    """Measured values, their sites, and what to tell the user about how they were read."""

    sites: SourcedRows
    y: Tensor
    """The values, (n,); or (n, O), with NaN where an output is missing."""
    label: str
    """The name of the values, for messages and figures."""
    notes: list[str]
    is_log: bool
    """Whether y is the logarithm of what the file holds."""


def require_same_axes(spec: GivenSpec, columns: Sequence[str]) -> None:
    """Refuse data whose axes are not those of the candidates, which have these columns."""
    names = spec.columns or columns
    key = spec.key("columns")
    require_one_order(**{key: names, "[candidates]": columns})
    if len(names) != len(columns):
        raise ValueError(
            f"{key} is {','.join(names)} but the candidates have {','.join(columns)}; "
            "give the same axes in the same order"
        )


def read_measurements(spec: GivenSpec, folder: Path, study: Study, layout: Layout) -> Measurements:
    """Read the table that `spec` names. `layout` has the names of that file's columns."""
    columns, outputs = measured_columns(spec, study, layout)
    with explaining_text(study, layout.coordinates):
        table = read_rows(spec.path(folder), columns, spec, layout.covariates, outputs)
    return as_measurements(table, spec, study, layout)


def measured_columns(spec: GivenSpec, study: Study, layout: Layout) -> tuple[list[str], int]:
    """Return the names of the columns to read, and how many of the last ones hold values."""
    values = _value_names(spec, study)
    return [*layout.coordinates, *layout.attributes, *values], len(values)


def as_measurements(
    table: SourcedRows, spec: GivenSpec, study: Study, layout: Layout
) -> Measurements:
    """Check a table of the `measured_columns`, and split it into sites and values."""
    first, notes = len(layout.coordinates) + len(layout.attributes), table.notes
    for name, form, column in zip(
        table.names[first:], table.forms[first:], table.values.T[first:], strict=True
    ):
        if form:
            raise ValueError(
                f"{spec.key('value')} must be a column of numbers, and {name!r} holds dates"
            )
        if spec.log and (rows := (column <= 0).nonzero().flatten().tolist()):
            raise ValueError(
                f"{spec.key('log')} needs positive values, and {name} in {table.source} is not "
                f"({table.rows(rows)})"
            )
        if rows := column.isnan().nonzero().flatten().tolist():
            notes.append(
                f"{table.source}: rows without {name} count for the rest ({table.rows(rows)})"
            )
    y = table.values[:, first:].squeeze(-1)
    label = ", ".join(table.names[first:])
    sites = table.first_columns(first)
    if spec.log and layout.errors and y.ndim == 1:
        notes.append(
            f"{spec.key('log')}: each {layout.errors} is divided by its {label}, "
            "to be an error of the log"
        )
        sites.values[:, -1] /= y
    if spec.log:
        notes += _what_formulas_describe(study, spec.key("log"), label)
        y, label = y.log(), f"log {label}"
    return Measurements(checked(sites, layout), y, label, notes, spec.log)


def with_error_bars(sites: SourcedRows, name: str, error: float) -> SourcedRows:
    values = torch.nn.functional.pad(sites.values, (0, 1), value=error)
    return replace(sites, values=values, names=[*sites.names, name], forms=[*sites.forms, None])


def require_usable(
    measured: Measurements,
    others: SourcedRows | None,
    layout: Layout,
    models: Sequence[Model],
    fit: Mapping[str, Any],
) -> None:
    """Refuse values that the models cannot give, and other sites with a level that no row has."""
    data, rivals = measured.sites, as_stated_rivals(models, fewest=1)
    _require_possible_values(measured, rivals)
    for column in _free_covariates(models, fit) if others else ():
        assert others
        unseen = sorted({*labels_in(others, column)} - {*labels_in(data, column)})
        if isinstance(data.forms[column], list) and unseen:
            raise ValueError(
                f"{others.names[column]} has the level {first_few(list(map(repr, unseen)), 9)} "
                f"in {others.source} but not in {data.source}, so its effect is unknown. "
                "Correct the spelling, measure one such site first, or leave those sites out"
            )
    fitted = [request.process for request in as_requests(fit, rivals) or [] if request.frees_noise]
    noise_free = [
        str(rival.name) for rival in rivals if not rival.allows_replicates and rival not in fitted
    ]
    data.require_distinct(len(layout.coordinates), noise_free)


def _require_possible_values(data: Measurements, rivals: Sequence[GaussianProcess]) -> None:
    """Name the line of a value outside a response's support, or of a bound that is no limit."""
    sites, lines = data.sites, data.sites.lines or ()
    limit = rivals[0].response.limit if rivals[0].response else None
    if limit is not None and data.is_log:
        raise ValueError(
            "a detection_limit is in the unit of the file, so the logarithm cannot be taken too; "
            'write the model as a response such as "lognormal(log(A) - k*t, s)"'
        )
    for row, line in enumerate(lines if sites.bounds else ()):
        if line in sites.bounds and (limit is None or data.y[row] > limit):
            bound, where = data.y[row].exp() if data.is_log else data.y[row], sites.source
            cell = f"{where}: line {line}, column {data.label.removeprefix('log ')!r}: '<{bound:g}'"
            if limit is None:
                raise ValueError(
                    f"{cell} is not a finite number, but a value beyond a detection limit. "
                    + KEEP_CENSORED_ROWS
                )
            raise ValueError(
                f"{cell} may be above the models' detection_limit of {limit:g}; raise that to the "
                "highest limit in the file"
            )
    try:
        require_supported(rivals, sites.values, data.y)
    except OutsideTheSupport as error:
        raise ValueError(f"{sites.source}: on line {lines[error.row]}, {error.cause}") from None


def _what_formulas_describe(study: Study, key: str, label: str) -> list[str]:
    """Return a note for equations that are set beside logarithms, which may be unexpected."""
    formulas = [
        formula
        for model in study.models
        for formula in (model.mean.values() if isinstance(model.mean, dict) else [model.mean])
        if isinstance(formula, str)
    ]
    made = [made_by(model.factory) for model in study.models if model.factory]
    is_made = any(isinstance(model, Model) and as_declared(model).is_equation for model in made)
    if not (is_made or any(model.is_equation for model in study.models)):
        return []
    remark = f"{key}: each equation, and its noise, is taken to describe log({label})"
    bare = [formula for formula in formulas if not formula.lstrip().startswith("log(")]
    if not bare and (formulas or not is_made):
        return [remark]
    remedy = f'write "log({bare[0]})" as its mean' if bare else "have it return the logarithm"
    return [f"{remark}. If one describes {label} itself, with errors that multiply, {remedy}"]


def _value_names(spec: GivenSpec, study: Study) -> list[str]:
    """Return the names of the columns of values, in the order of the models' outputs."""
    names, outputs = spec.value, outputs_of(study)
    if isinstance(names, str):
        names = split_names(names) if outputs else [names]
    if len(names) != (len(outputs) or 1):
        wanted = (
            f"a column for each of the outputs {','.join(outputs)}" if outputs else "one column"
        )
        raise ValueError(f"{spec.key('value')} must name {wanted}")
    order = reordering(names, outputs)
    return [names[index] for index in order] if order else names


def _free_covariates(models: Sequence[Model], fit: Mapping[str, Any]) -> list[int]:
    """Return the columns with a fitted or flat coefficient."""
    rivals, columns = as_stated_rivals(models, fewest=1), set()
    requests = as_requests(fit, rivals)
    for index, rival in enumerate(rivals):
        free = {*(requests[index].overrides if requests else ()), *models[index].unknown}
        columns |= {
            regressor.column
            for regressor in regressors_of(rival.mean_function)
            if regressor.parameter in free
        }
    return sorted(columns)
