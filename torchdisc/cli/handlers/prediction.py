"""The command that makes the map."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdisc._text import digits_for
from torchdisc.analysis.comparison import Comparison, weigh
from torchdisc.analysis.mapping import Coverage, FieldMoments
from torchdisc.cli import field
from torchdisc.cli.commands import Predict
from torchdisc.cli.output import verdicts
from torchdisc.cli.output.destinations import require_image_file, require_table_file
from torchdisc.cli.output.figures import HALF_WIDTH, draw_prediction, save
from torchdisc.cli.output.messages import note, say
from torchdisc.cli.output.terminal import print_json, print_table, say_wrapped, working
from torchdisc.cli.weighing import checked_group, note_unused
from torchdisc.inference.verdict import USUAL_THRESHOLD
from torchdisc.study.file.alignment import aligned
from torchdisc.study.file.measurements import with_error_bars
from torchdisc.study.file.reading import read_study
from torchdisc.study.file.schema import Study
from torchdisc.study.file.sites import Layout, SourcedRows, read_candidates, stated_axes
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


def predict(flags: Predict) -> None:
    require_image_file(flags.plot)
    require_table_file(flags.out)
    study, layout, data = field.read_data(flags, read_study(flags.study, needs_rivals=False))
    note_unused(study, flags)
    targets = _read_targets(flags, study, layout, data.sites)
    width = len(targets.names)
    if layout.errors:
        targets = with_error_bars(targets, layout.errors, 0.0)
    sites, targets = aligned([data.sites, targets], study, layout)
    data = data._replace(sites=sites)

    group = checked_group(flags, study, layout, data, targets, USUAL_THRESHOLD)
    with working():
        weighing = weigh(*group)
    comparison = weighing.comparison
    device = comparison.probabilities.device
    points = targets.values.to(device)
    with working():
        coverage, moments = Coverage.of(weighing), FieldMoments.at(weighing.state, points)
    names = [str(model.name) for model in comparison.models]
    outputs = comparison.models[0].outputs
    by_name = _columns(moments, comparison.probabilities, names, flags.log)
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
    header += columns
    trust = _trust(coverage, comparison)
    if flags.out:
        write_csv(flags.out, header, rows)
    if flags.as_json:
        check = coverage._asdict() | {"verdict": trust}
        summary = verdicts.describe(comparison, data) | {"leave_one_out": check}
        print_json(summary | {"undefined_sites": undefined, "columns": header, "predictions": rows})
    else:
        verdicts.print_comparison(comparison, data, USUAL_THRESHOLD)
        say_wrapped(f"{_describe(coverage)} {_REMARKS[trust]}")
        _show(header, rows, by_name, len(layout.coordinates), flags)
    if flags.plot:
        caption = f"{verdicts.conclusion(comparison, data, USUAL_THRESHOLD)} {_REMARKS[trust]}"
        if undefined:
            caption += f" Blank where a model has no prediction ({', '.join(undefined)})."
        shares = dict(zip(names, comparison.probabilities.tolist(), strict=True))
        figure = draw_prediction(targets, by_name, shares, outputs, data, layout, caption)
        save(figure, flags.plot)


def _trust(coverage: Coverage, comparison: Comparison) -> str:
    """Return the verdict on the intervals, which good counts alone cannot make sound."""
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


def _read_targets(flags: Predict, study: Study, layout: Layout, data: SourcedRows) -> SourcedRows:
    """Read the sites to predict at, with the models' covariates and without error bars."""
    folder = flags.study.parent
    if not (study.candidates or flags.sites):
        raise ValueError(f"{flags.study} has no [candidates]; give --sites, a table of sites")
    like = data
    width = len(layout.coordinates) + len(layout.covariates)
    if study.candidates and (not flags.sites or (layout.covariates and study.candidates.file)):
        # Sites that lack a covariate take their candidate's.
        section = study.candidates.model_copy(update={"lonlat": layout.lonlat})
        like = read_candidates(study.model_copy(update={"candidates": section}), folder)[0]
    like = like.first_columns(width)
    if not flags.sites:
        note(*like.notes)
        return like
    layouts = [replace(layout, errors=None)]
    if axes := stated_axes(study, folder):
        layouts.append(replace(layouts[0], coordinates=axes))
    sites = field.read_sites(flags.sites, layouts, like, field.table_options(flags))
    if not sites:
        raise ValueError(f"{flags.sites} has no rows")
    return sites


def _columns(
    rivals: FieldMoments, probability: Tensor, names: list[str], log: bool
) -> dict[str, Tensor]:
    """Return the table's columns, each (P,) or (P, O), in the units of the data's file."""
    mixed = rivals.mixed(probability)
    middle, deviation = mixed.mean[0], mixed.variance[0].sqrt()
    ends = {"low": middle - HALF_WIDTH * deviation, "high": middle + HALF_WIDTH * deviation}
    further = {"noise_sd": mixed.noise[0].sqrt()}
    if log:
        ends = {name: end.exp() for name, end in ends.items()}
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
    flags: Predict,
) -> None:
    if flags.out:
        note(f"wrote {len(rows):,} predictions to {flags.out}")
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
