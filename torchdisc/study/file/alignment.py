"""Making the tables of one study agree in how they code their columns."""

import difflib
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchdisc._text import first_few
from torchdisc.models.site_checks import date_line_start
from torchdisc.search.records import CandidateFinder
from torchdisc.study.file.schema import Study
from torchdisc.study.file.sites import Layout, SourcedRows, factor_advice
from torchdisc.tables.forms import Form, levels_of

_FAR = 10  # Times the spans of two columns together.
_OTHER_EPOCH = 20_000  # Days; a spreadsheet's serial numbers are 25,569 ahead.


def aligned(tables: Sequence[SourcedRows], study: Study, layout: Layout) -> list[SourcedRows]:
    """Return the tables with one coding of each factor, and one form for each column."""
    values, forms = [table.values.clone() for table in tables], []
    factors = {layout.column_of(name) for model in study.models for name in model.factors or ()}
    numbers = {
        layout.column_of(name)
        for model in study.models
        for name in model.covariates or ()
        if name not in (model.factors or ())
    }
    for column, name in enumerate(tables[0].names):
        has_labels = any(isinstance(table.forms[column], list) for table in tables)
        if not has_labels and column not in factors:
            forms.append(_common_form(tables, column))
            continue
        if column < len(layout.coordinates) or column not in factors | numbers:
            advice = factor_advice(study, name)
            raise ValueError(f"column {name!r} must hold numbers, and cannot be a factor. {advice}")
        if column in numbers and not has_labels:
            raise ValueError(
                f"{name!r} is a factor in one model, so list it in every model's factors"
            )
        labels = [labels_in(table, column) for table in tables]
        _refuse_bare_codes(tables, column, labels)
        levels = levels_of(name, set().union(*labels))
        _warn_of_stray_levels(tables, column, labels, _stated_levels(study, layout, column))
        codes = {label: code for code, label in enumerate(levels)}
        for table, column_labels in zip(values, labels, strict=True):
            table[:, column] = table.new_tensor([codes[label] for label in column_labels])
        forms.append(levels)
    if layout.lonlat and 0 in numbers:
        _unwrap(values)
    return [replace(table, values=v, forms=forms) for table, v in zip(tables, values, strict=True)]


def on_candidates_days(sites: SourcedRows, candidates: SourcedRows, layout: Layout) -> SourcedRows:
    """Give each site that has only a date the time of that day's one candidate."""
    axes = [k for k in range(len(layout.coordinates)) if candidates.forms[k] == "date"]
    days = layout.space.coordinates(candidates.values).clone()
    days[:, axes] = days[:, axes].floor()
    if (sites.values[:, axes] % 1).any() or not (candidates.values[:, axes] % 1).any():
        return sites
    values = sites.values.clone()
    for row, matches in enumerate(CandidateFinder(days, layout.space).rows_of(values)):
        if len(matches) == 1 and torch.equal(days[min(matches), axes], values[row, axes]):
            values[row, axes] = candidates.values[min(matches), axes]
    if not torch.equal(values, sites.values):
        warnings.warn(
            f"{sites.source} has no times of day, so its candidates' are used", stacklevel=1
        )
    return replace(sites, values=values)


def _unwrap(tables: Sequence[Tensor]) -> None:
    """Take the jump at the date line out of longitudes that carry a drift, in place."""
    if (start := date_line_start(torch.cat([table[:, 0] for table in tables]))) is not None:
        for table in tables:
            table[:, 0] -= 360 * ((table[:, 0] - start) / 360).floor()


def _stated_levels(study: Study, layout: Layout, column: int) -> list[set[str]]:
    """Return the levels of this factor that have coefficients, for each model that states any."""
    return [
        set(coefficients)
        for model in study.models
        for name, coefficients in (model.coefficients or {}).items()
        if isinstance(coefficients, dict) and layout.column_of(name) == column
    ]


def _warn_of_stray_levels(
    tables: Sequence[SourcedRows], column: int, labels: list[list[str]], stated: list[set[str]]
) -> None:
    """Name the levels that may be slips, and those that the stated coefficients leave out."""
    counts = Counter(itertools.chain(*labels))
    remarks = {}
    for levels in stated:
        # The first level is the usual one to leave out, as the baseline.
        left_out = sorted(counts.keys() - levels)
        for label in left_out if left_out != [min(counts)] else ():
            remarks[label] = "has no stated coefficient, so that is 0 unless it is estimated"
    for label in (level for level, count in counts.items() if count == 1):
        usual = [
            level for level, count in counts.items() if count > 1 or any(level in s for s in stated)
        ]
        # Labels that differ in their numbers alone are meant to.
        others = [level for level in usual if re.sub(r"\d", "", level) != re.sub(r"\d", "", label)]
        if not any(label in levels for levels in stated) and (
            like := difflib.get_close_matches(label, others, 1, 0.7)
        ):
            remarks[label] = f"stands only once, and counts as a level apart from {like[0]!r}"
    for label, remark in remarks.items():
        places = []
        for table, cells in zip(tables, labels, strict=True):
            if rows := [row for row, cell in enumerate(cells) if cell == label]:
                places.append(f"{table.source}, {table.rows(rows)}")
        warnings.warn(
            f"the level {label!r} of {tables[0].names[column]} ({'; '.join(places)}) {remark}",
            stacklevel=1,
        )


def _refuse_bare_codes(tables: Sequence[SourcedRows], column: int, labels: list[list[str]]) -> None:
    named = {label for table in tables for label in table.forms[column] or ()}
    for table, column_labels in zip(tables, labels, strict=True):
        if named and table.forms[column] is None and named.isdisjoint(column_labels):
            raise ValueError(
                f"{table.source} has numbers for {table.names[column]}, whose levels elsewhere are "
                f"{first_few(sorted(map(repr, named)), 9)}; write those instead"
            )


def labels_in(table: SourcedRows, column: int) -> list[str]:
    form, values = table.forms[column], table.values[:, column].tolist()
    return [form[round(v)] if isinstance(form, list) else f"{v:.15g}" for v in values]


def _common_form(tables: Sequence[SourcedRows], column: int) -> Form:
    """Return a column's form. Numbers beside dates are days, unless they lie nowhere near."""
    filled = [table for table in tables if len(table.values)]
    dated = [table for table in filled if table.forms[column]]
    for other in filled if dated else ():
        first, second = (table.values[:, column] for table in (dated[0], other))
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
