"""The command that makes the map."""

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdisc._text import digits_for
from torchdisc.analysis.comparison import Comparison
from torchdisc.analysis.mapping import Coverage, FieldMoments, field_moments
from torchdisc.cli import field
from torchdisc.cli.handlers.prediction_figure import HALF_WIDTH, draw_prediction
from torchdisc.cli.output import verdicts
from torchdisc.cli.output.destinations import require_image_file, require_table_file
from torchdisc.cli.output.messages import note, say
from torchdisc.cli.output.study_figures import save
from torchdisc.cli.output.terminal import print_json, print_table, say_wrapped, working
from torchdisc.cli.shared import note_unused
from torchdisc.cli.weighing import can_log, read_data, weighed
from torchdisc.inference.verdict import USUAL_THRESHOLD
from torchdisc.study.file.alignment import aligned
from torchdisc.study.file.inputs import SourcedRows
from torchdisc.study.file.measurements import with_error_bars
from torchdisc.study.file.schema import Study
from torchdisc.study.file.sites import Layout, read_candidates, stated_axes
from torchdisc.study.folder.files import write_csv
from torchdisc.tables.forms import written

_ROWS_SHOWN = 10
_REMARKS = {
    "sound": "The intervals can be trusted at sites like the data's.",
    "too narrow": "The intervals are too narrow; do not trust them.",
    "too wide": "The intervals are wider than they need be.",
    "too few rows": "The rows are too few to tell whether the intervals hold.",
    "poor fit": "The intervals come from a model that does not fit; do not rely on them.",
    "discrete values": "The intervals are for continuous values; do not rely on them.",
}


def predict(given: Namespace) -> None:
    require_image_file(given.plot)
    require_table_file(given.out)
    spec, layout, measured = read_data(given)
    note_unused(spec, given, [])
    targets = _read_targets(given, spec, layout, measured.sites)
    width = len(targets.names)
    if layout.errors:
        targets = with_error_bars(targets, layout.errors, 0.0)
    sites, targets = aligned([measured.sites, targets], spec, layout)
    measured = measured._replace(sites=sites)

    weighing = weighed(given, spec, layout, measured, targets, USUAL_THRESHOLD)
    comparison = weighing.comparison
    device = comparison.probabilities.device
    x, y, points = (tensor.to(device) for tensor in (sites.values, measured.y, targets.values))
    with working():
        coverage, moments = Coverage.of(comparison, x, y), field_moments(weighing, x, y, points)
    names, outputs = [str(model.name) for model in comparison.models], comparison.models[0].outputs
    by_name = _columns(moments, comparison.probabilities, names, given.log)
    by_name = {name: values.where(values.isfinite(), torch.nan) for name, values in by_name.items()}
    columns = by_name
    if outputs:
        columns = {
            f"{output}_{name}": values[:, index]
            for index, output in enumerate(outputs)
            for name, values in by_name.items()
        }
    undefined = _note_undefined(by_name, names, targets)

    header = [f"{name} (site)" if name in columns else name for name in targets.names[:width]]
    places = written(targets.values[:, :width].tolist(), targets.forms[:width])
    numbers = torch.stack(list(columns.values()), dim=-1).tolist()
    rows = [
        [*place, *(None if math.isnan(number) else number for number in row)]
        for place, row in zip(places, numbers, strict=True)
    ]
    header, trust = [*header, *columns], _trust(coverage, comparison)
    if given.out:
        write_csv(given.out, header, rows)
    if given.as_json:
        check = coverage._asdict() | {"verdict": trust}
        summary = verdicts.describe(comparison, sites) | {"leave_one_out": check}
        print_json(summary | {"undefined_sites": undefined, "columns": header, "predictions": rows})
    else:
        verdicts.print_comparison(comparison, sites, USUAL_THRESHOLD, can_log(given, y))
        say_wrapped(f"{_describe(coverage)} {_REMARKS[trust]}")
        _show(header, rows, by_name, len(layout.coordinates), given)
    if given.plot:
        caption = f"{verdicts.conclusion(comparison, sites, USUAL_THRESHOLD)} {_REMARKS[trust]}"
        if undefined:
            caption += f" Blank where a model has no prediction ({', '.join(undefined)})."
        shares = dict(zip(names, comparison.probabilities.tolist(), strict=True))
        figure = draw_prediction(targets, by_name, shares, outputs, measured, layout, caption)
        save(figure, given.plot)


def _trust(coverage: Coverage, comparison: Comparison) -> str:
    """The verdict on the intervals, which good counts alone cannot make sound."""
    if coverage.verdict != "too narrow":
        if comparison.rejected[int(comparison.probabilities.argmax())]:
            return "poor fit"
        if comparison.discreteness:
            return "discrete values"
    return coverage.verdict


def _note_undefined(
    columns: dict[str, Tensor], names: list[str], targets: SourcedRows
) -> dict[str, int]:
    """Say where each rival has no prediction, and return the counts of such sites by its name."""
    counts = {}
    for name in names:
        is_lost = (columns[f"mean_{name}"] + columns[f"sd_{name}"]).isnan()
        if rows := is_lost.reshape(len(is_lost), -1).any(-1).nonzero().flatten().tolist():
            counts[name] = len(rows)
            note(
                f"warning: model {name!r} is undefined or infinite at {len(rows):,} of the "
                f"{len(is_lost):,} sites of {targets.source} ({targets.rows(rows)}); the cells "
                "that depend on it are left empty"
            )
    return counts


def _read_targets(given: Namespace, spec: Study, layout: Layout, data: SourcedRows) -> SourcedRows:
    """With the models' covariates, and without error bars."""
    layouts, folder = [replace(layout, errors=None)], given.study.parent
    if not (spec.candidates or given.sites):
        raise ValueError(f"{given.study} has no [candidates]; give --sites, a table of sites")
    like, width = data, len(layout.coordinates) + len(layout.covariates)
    if spec.candidates and (not given.sites or (layout.covariates and spec.candidates.file)):
        # Sites that lack a covariate take their candidate's.
        section = spec.candidates.model_copy(update={"lonlat": layout.lonlat})
        like = read_candidates(spec.model_copy(update={"candidates": section}), folder)[0]
    like = replace(
        like, values=like.values[:, :width], names=like.names[:width], forms=like.forms[:width]
    )
    if not given.sites:
        for message in like.notes:
            note(message)
        return like
    if axes := stated_axes(spec, folder):
        layouts.append(replace(layouts[0], coordinates=axes))
    if not (
        sites := field.read_sites(given.sites, layouts, like, field.table_options(vars(given)))
    ):
        raise ValueError(f"{given.sites} has no rows")
    return sites


def _columns(
    rivals: FieldMoments, probability: Tensor, names: list[str], log: bool
) -> dict[str, Tensor]:
    """Each (P,) or (P, O), in the units of the data's file."""
    mixed = rivals.mixed(probability)
    middle, deviation = mixed.mean[0], mixed.variance[0].sqrt()
    ends = {"low": middle - HALF_WIDTH * deviation, "high": middle + HALF_WIDTH * deviation}
    further = {"noise_sd": mixed.noise[0].sqrt()}
    if log:
        ends = {name: own.exp() for name, own in ends.items()}
        further = {"median": middle.exp(), "log_mean": middle, "log_sd": deviation}
        further["log_noise_sd"] = mixed.noise[0].sqrt()
        rivals = rivals.exponentiated()
        mixed = rivals.mixed(probability)
    columns = {"mean": mixed.mean[0], "sd": mixed.variance[0].sqrt(), **ends, **further}
    for name, mean, variance in zip(names, rivals.mean, rivals.variance, strict=True):
        columns |= {f"mean_{name}": mean, f"sd_{name}": variance.sqrt()}
    return columns


def _describe(coverage: Coverage) -> str:
    size, wide, half = coverage
    return (
        f"Predicted from the others, {wide} of {size} values ({wide / size:.0%}) lie within their "
        f"95% intervals, and {half} ({half / size:.0%}) within their 50% intervals."
    )


def _show(
    header: list[str],
    rows: list[list[Any]],
    columns: dict[str, Tensor],
    keys: int,
    given: Namespace,
) -> None:
    if given.out:
        note(f"wrote {len(rows):,} predictions to {given.out}")
        return
    # Beside a large offset, five digits would hide the intervals.
    size, spread = (
        columns[name][:_ROWS_SHOWN].abs().nan_to_num(0.0).max().item() for name in ("mean", "sd")
    )
    digits = digits_for(size, spread, 5) if spread > 1e-14 * size else 5
    forms = [".12g"] * keys + [
        ".5g" if "sd" in name.split("_") else f".{digits}g" for name in header[keys:]
    ]
    cells = [
        [
            format(cell, form) if isinstance(cell, float) else cell or ""
            for cell, form in zip(row, forms, strict=True)
        ]
        for row in rows[:_ROWS_SHOWN]
    ]
    say("")
    print_table(header, cells, keys=keys)
    if len(rows) > _ROWS_SHOWN:
        note(f"{len(rows) - _ROWS_SHOWN:,} more rows are not shown; --out writes them all")
