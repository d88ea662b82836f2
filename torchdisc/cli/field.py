"""Reading the files that come back from the field, beside a study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pydantic import ValidationError
from torch import Tensor

from torchdisc._text import first_few
from torchdisc.cli.options import split_names
from torchdisc.cli.output.messages import note
from torchdisc.inference.estimands.request import as_requests
from torchdisc.models.covariates import regressors_of
from torchdisc.models.model import Model, as_stated_rivals
from torchdisc.models.site_checks import require_one_order
from torchdisc.study.file.alignment import labels_in
from torchdisc.study.file.building import outputs_of
from torchdisc.study.file.inputs import SourcedRows, read_rows
from torchdisc.study.file.schema import Study
from torchdisc.study.file.sites import Layout, checked, read_like
from torchdisc.tables import TableOptions, read_text
from torchdisc.tables.cells import fold, without_text_mark
from torchdisc.tables.columns import NoColumnError
from torchdisc.tables.reader import NoRowsError


class Measurements(NamedTuple):
    sites: SourcedRows
    y: Tensor
    """(n,), or (n, O) with NaN where an output is missing."""
    label: str
    """What y is."""


def table_options(arguments: Mapping[str, Any]) -> TableOptions:
    """The reader's options among a command's arguments."""
    given = {
        name: arguments[name] for name in TableOptions.model_fields if arguments[name] is not None
    }
    try:
        return TableOptions(**given)
    except ValidationError as error:
        problem = error.errors()[0]
        raise ValueError(f"--{problem['loc'][0]}: {problem['msg']}".replace("_", "-", 1)) from None


def coordinate_names(coords: str) -> list[str]:
    if not (names := split_names(coords)):
        raise ValueError("--coords is empty; name the columns of the coordinates, such as x,y")
    return names


def require_same_axes(coords: Sequence[str], columns: Sequence[str]) -> None:
    require_one_order(**{"--coords": coords, "[candidates]": columns})
    if len(coords) != len(columns):
        raise ValueError(
            f"--coords is {','.join(coords)} but the candidates have {','.join(columns)}; "
            "give the same axes in the same order"
        )


def with_inputs(study: Study, axes: Sequence[str]) -> Study:
    """With formulas in the candidates' names, whatever the data's columns are called."""
    named = [
        own.model_copy(update={"inputs": list(axes)}) if own.is_equation and not own.inputs else own
        for own in study.models
    ]
    return study.model_copy(update={"models": named})


def value_names(value: str, study: Study) -> list[str]:
    """The columns of `--value`, in the order of the models' outputs."""
    if not (outputs := outputs_of(study)):
        return [value]
    names = split_names(value)
    if len(names) != len(outputs):
        raise ValueError(f"--value must name a column for each of the outputs {','.join(outputs)}")
    by_output = {fold(name): name for name in names}
    if by_output.keys() == set(map(fold, outputs)):
        return [by_output[fold(name)] for name in outputs]
    return names


def read_measurements(
    path: Path, layout: Layout, values: Sequence[str], log: bool, options: TableOptions
) -> Measurements:
    """`layout` has the names of this file's columns, and `values` those of its outputs."""
    columns, first = [*layout.coordinates, *layout.attributes, *values], -len(values)
    table = read_rows(path, columns, options, layout.covariates, len(values))
    for message in table.notes:
        note(message)
    for name, form, column in zip(
        table.names[first:], table.forms[first:], table.values.T[first:], strict=True
    ):
        if form:
            raise ValueError(f"--value must be a column of numbers, and {name!r} holds dates")
        if log and (rows := (column <= 0).nonzero().flatten().tolist()):
            raise ValueError(
                f"--log needs positive values, and {name} in {table.source} is not "
                f"({table.rows(rows)})"
            )
        if rows := column.isnan().nonzero().flatten().tolist():
            note(f"{table.source}: rows without {name} count for the rest ({table.rows(rows)})")
    y, label = table.values[:, first:].squeeze(-1), ", ".join(table.names[first:])
    numbers = table.values[:, :first].clone()
    if log and layout.errors and y.ndim == 1:
        note(f"--log: each {layout.errors} is divided by its {label}, to be an error of the log")
        numbers[:, -1] /= y
    sites = replace(table, values=numbers, names=table.names[:first], forms=table.forms[:first])
    return Measurements(
        checked(sites, layout), y.log() if log else y, f"log {label}" if log else label
    )


def read_pending(
    path: Path, layouts: Sequence[Layout], candidates: SourcedRows, options: TableOptions
) -> SourcedRows | None:
    """Under the first of these names that the file has; None if it has no rows.

    The data's options apply, unless the file is as `--out` writes it or cannot be read by them.
    """
    errors = []
    plain = TableOptions(**options.model_dump(include={"missing", "day_first", "compact_dates"}))
    for reading in [plain] if _is_ours(path, candidates.names) else [options, plain]:
        try:
            sites = _read_sites(path, layouts, candidates, reading)
        except NoRowsError:
            if reading.skip_rows:
                continue
            note(f"{path}: no rows, so nothing is pending")
            return None
        except ValueError as error:
            errors.append(error)
            continue
        for message in sites.notes:
            note(message)
        return sites
    raise errors[0]


def require_seen_levels(data: SourcedRows, candidates: SourcedRows, columns: Sequence[int]) -> None:
    """Refuse candidates with a level whose coefficient the data cannot give."""
    for column in columns:
        unseen = sorted({*labels_in(candidates, column)} - {*labels_in(data, column)})
        if isinstance(data.forms[column], list) and unseen:
            raise ValueError(
                f"{candidates.names[column]} has the level {first_few(list(map(repr, unseen)), 9)} "
                f"among the candidates but not in {data.source}, so its effect is unknown. "
                "Correct the spelling, measure one such site first, or leave those candidates out"
            )


def without_noise(models: Sequence[Model], fit: Mapping[str, Any]) -> list[str]:
    rivals = as_stated_rivals(models)
    fitted = [own.process for own in as_requests(fit, rivals) or [] if own.frees_noise]
    return [
        str(rival.name) for rival in rivals if not rival.allows_replicates and rival not in fitted
    ]


def with_error_bars(sites: SourcedRows, name: str, error: float) -> SourcedRows:
    values = torch.nn.functional.pad(sites.values, (0, 1), value=error)
    return replace(sites, values=values, names=[*sites.names, name], forms=[*sites.forms, None])


def free_covariates(models: Sequence[Model], fit: Mapping[str, Any]) -> list[int]:
    """The columns with a fitted or flat coefficient."""
    rivals, columns = as_stated_rivals(models), set()
    requests = as_requests(fit, rivals)
    for index, rival in enumerate(rivals):
        free = {*(requests[index].overrides if requests else ()), *models[index].unknown}
        columns |= {
            own.column for own in regressors_of(rival.mean_function) if own.parameter in free
        }
    return sorted(columns)


def _read_sites(
    path: Path, layouts: Sequence[Layout], candidates: SourcedRows, options: TableOptions
) -> SourcedRows:
    errors = []
    for layout in layouts:
        try:
            return read_like(path, layout, candidates, options)
        except NoColumnError as error:
            errors.append(error)
    raise errors[0]


def _is_ours(path: Path, names: Sequence[str]) -> bool:
    try:
        header = read_text(path).partition("\n")[0]
    except ValueError:
        return False
    return len(names) > 1 and list(map(without_text_mark, split_names(header))) == list(names)
