"""The command that makes the map."""

from argparse import Namespace
from dataclasses import replace

import torch
from torch import Tensor

from torchdisc.analysis.mapping import Coverage, FieldMoments, field_moments
from torchdisc.cli import field
from torchdisc.cli.handlers import data_figures
from torchdisc.cli.output import verdicts
from torchdisc.cli.output.destinations import require_image_file, require_table_file
from torchdisc.cli.output.messages import note, say
from torchdisc.cli.output.study_figures import save
from torchdisc.cli.output.terminal import print_json, print_table, say_wrapped, working
from torchdisc.cli.shared import note_unused
from torchdisc.cli.weighing import can_log, read_data, weighed
from torchdisc.study.file.alignment import aligned
from torchdisc.study.file.inputs import SourcedRows
from torchdisc.study.file.measurements import with_error_bars
from torchdisc.study.file.schema import Study
from torchdisc.study.file.sites import Layout, read_candidates, stated_axes
from torchdisc.study.folder.files import write_csv
from torchdisc.tables.forms import written

_THRESHOLD = 0.95
_HALF_WIDTH = 1.959963984540054  # Of a normal's 95% interval.
_ROWS_SHOWN = 10
_REMARKS = {
    "sound": "The intervals can be trusted at sites like the data's.",
    "too narrow": "The intervals are too narrow; do not trust them.",
    "too wide": "The intervals are wider than they need be.",
    "too few rows": "That is too few rows to tell whether the intervals can be trusted.",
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

    weighing = weighed(given, spec, layout, measured, targets, _THRESHOLD)
    comparison, coverage = weighing.comparison, Coverage.of(weighing.comparison)
    device = comparison.probabilities.device
    x, y, points = (own.to(device) for own in (sites.values, measured.y, targets.values))
    with working():
        moments = field_moments(weighing, x, y, points)
    names, outputs = [str(own.name) for own in comparison.models], comparison.models[0].outputs
    columns = _columns(moments, comparison.probabilities, names, given.log)
    if outputs:
        columns = {
            f"{output}_{name}": own[:, index]
            for index, output in enumerate(outputs)
            for name, own in columns.items()
        }
    if not all(own.isfinite().all() for own in columns.values()):
        is_lost = ~torch.stack(list(columns.values())).isfinite().all(0)
        raise ValueError(
            f"a prediction is undefined or infinite at some sites of {targets.source} "
            f"({targets.rows(is_lost.nonzero().flatten().tolist())}); leave those out"
        )

    header = [f"{own} (site)" if own in columns else own for own in targets.names[:width]]
    places = written(targets.values[:, :width].tolist(), targets.forms[:width])
    numbers = torch.stack(list(columns.values()), dim=-1).tolist()
    header, rows = [*header, *columns], [a + b for a, b in zip(places, numbers, strict=True)]
    if given.out:
        write_csv(given.out, header, rows)
    if given.as_json:
        check = coverage._asdict() | {"verdict": coverage.verdict}
        summary = {**verdicts.describe(comparison), "rows": len(y), "leave_one_out": check}
        print_json(summary | {"columns": header, "predictions": rows})
    else:
        verdicts.print_comparison(comparison, _THRESHOLD, can_log(given, y))
        say_wrapped(_describe(coverage))
        _show(header, rows, len(layout.coordinates), given)
    if given.plot:
        label = measured.label.removeprefix("log ") if given.log else measured.label
        panels = data_figures.map_panels(columns, names, outputs, label)
        title = _REMARKS[coverage.verdict]
        save(data_figures.draw_field(targets, sites, panels, layout, title), given.plot)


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
    ends = {"low": middle - _HALF_WIDTH * deviation, "high": middle + _HALF_WIDTH * deviation}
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
        f"95% intervals, and {half} ({half / size:.0%}) within their 50% intervals. "
        + _REMARKS[coverage.verdict]
    )


def _show(header: list[str], rows: list[list[float | str]], keys: int, given: Namespace) -> None:
    if given.out:
        note(f"wrote {len(rows):,} predictions to {given.out}")
        return
    forms = [".12g"] * keys + [".5g"] * (len(header) - keys)
    cells = [
        [
            own if isinstance(own, str) else format(own, form)
            for own, form in zip(row, forms, strict=True)
        ]
        for row in rows[:_ROWS_SHOWN]
    ]
    say("")
    print_table(header, cells, keys=keys)
    if len(rows) > _ROWS_SHOWN:
        note(f"{len(rows) - _ROWS_SHOWN:,} more rows are not shown; --out writes them all")
