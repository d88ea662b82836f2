"""Making the tables of one study agree in how they code their columns."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchdisc._text import first_few
from torchdisc.search.records import CandidateFinder
from torchdisc.study.inputs import SourcedRows
from torchdisc.study.schema import Study
from torchdisc.study.sites import Layout
from torchdisc.tables.forms import Form, levels_of

_FAR = 10  # Times the spans of two columns together.
_OTHER_EPOCH = 20_000  # Days; a spreadsheet's serial numbers are 25,569 ahead.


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
        _refuse_bare_codes(tables, column, labels)
        levels = levels_of(name, set().union(*labels))
        codes = {label: code for code, label in enumerate(levels)}
        for table, own in zip(values, labels, strict=True):
            table[:, column] = table.new_tensor([codes[label] for label in own])
        forms.append(levels)
    if layout.lonlat and 0 in numbers:
        _unwrap(values)
    return [replace(own, values=v, forms=forms) for own, v in zip(tables, values, strict=True)]


def on_candidates_days(sites: SourcedRows, candidates: SourcedRows, layout: Layout) -> SourcedRows:
    """Records that give only the date, at the time of that day's one candidate."""
    axes = [k for k in range(len(layout.coordinates)) if candidates.forms[k] == "date"]
    days = layout.space.coordinates(candidates.values).clone()
    days[:, axes] = days[:, axes].floor()
    if (sites.values[:, axes] % 1).any() or not (candidates.values[:, axes] % 1).any():
        return sites
    values = sites.values.clone()
    for row, own in enumerate(CandidateFinder(days, layout.space).rows_of(values)):
        if len(own) == 1 and torch.equal(days[min(own), axes], values[row, axes]):
            values[row, axes] = candidates.values[min(own), axes]
    if not torch.equal(values, sites.values):
        warnings.warn(
            f"{sites.source} has no times of day, so its candidates' are used", stacklevel=1
        )
    return replace(sites, values=values)


def _unwrap(tables: Sequence[Tensor]) -> None:
    """Take the jump at the date line out of longitudes that carry a drift, in place."""
    east = torch.cat([own[:, 0] for own in tables])
    branches = [(start, (east - start) % 360 + start) for start in (-180, 0)]
    start, best = min(branches, key=lambda own: own[1].max() - own[1].min())
    if best.max() - best.min() < (east.max() - east.min()) - 90:
        for own in tables:
            own[:, 0] -= 360 * ((own[:, 0] - start) / 360).floor()


def _refuse_bare_codes(tables: Sequence[SourcedRows], column: int, labels: list[list[str]]) -> None:
    named = {label for own in tables for label in own.forms[column] or ()}
    for table, own in zip(tables, labels, strict=True):
        if named and table.forms[column] is None and named.isdisjoint(own):
            raise ValueError(
                f"{table.source} has numbers for {table.names[column]}, whose levels elsewhere are "
                f"{first_few(sorted(map(repr, named)), 9)}; write those instead"
            )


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
        if "utc" in forms and forms & {"date", "month"} and dated[0].lines and other.lines:
            raise ValueError(
                f"of {dated[0].source} and {other.source}, only one gives its times a zone; "
                "write both in the same way"
            )
        if (None in forms and gap > (_FAR * (spans + 1)).clamp_max(_OTHER_EPOCH)) or (
            "time" in forms and len(forms) > 1
        ):
            raise ValueError(
                f"{dated[0].names[column]!r} holds dates or times in {dated[0].source}, and "
                f"{other.source} has something else there; write both in the same way"
            )
    return dated[0].forms[column] if dated else None
