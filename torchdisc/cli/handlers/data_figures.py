"""The pictures of `--plot`."""

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchdisc import plots
from torchdisc.analysis.comparison import Comparison
from torchdisc.cli.output.study_figures import show_dates
from torchdisc.models.covariates import regressors_of
from torchdisc.models.model import as_process
from torchdisc.study.file.inputs import SourcedRows
from torchdisc.study.file.measurements import Measurements
from torchdisc.study.file.sites import Layout

_COLUMNS, _MOST_PANELS = 4, 16
_KINDS = ("mean", "sd")


def draw_verdict(comparison: Comparison, data: Measurements, layout: Layout, title: str) -> Figure:
    # The parameters of the most probable rival come first.
    order = comparison.probabilities.argsort(descending=True).tolist() if comparison.draws else []
    names = list({name: None for index in order for name in comparison.draws[index]})[:_MOST_PANELS]
    heights = [4.6, *[2.2] * -(-len(names) // _COLUMNS)]
    figure = Figure(figsize=(14, sum(heights)), layout="constrained")
    rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    top, below = (
        rows[0].subgridspec(1, 3),
        [rows[k].subgridspec(1, _COLUMNS) for k in range(1, len(heights))],
    )
    for index, name in enumerate(names):
        panel = below[index // _COLUMNS][index % _COLUMNS]
        plots.parameter(comparison, name, ax=figure.add_subplot(panel))
    figure.suptitle(plots.literal(title), fontsize="medium")
    if any(as_process(model).is_equation for model in comparison.models):
        outputs: list[str | None] = [*comparison.models[0].outputs] or [None]
        panels = rows[0].subgridspec(1, len(outputs[:_COLUMNS]) + 1)
        for index, output in enumerate(outputs[:_COLUMNS]):
            ax = figure.add_subplot(panels[index])
            plots.misfits(comparison, data.sites.values, data.y, output, ax=ax)
        plots.residuals(comparison, ax=figure.add_subplot(panels[-1]))
        return figure
    axes = [figure.add_subplot(top[k]) for k in range(3)]
    plots.variogram(comparison.models, data.sites.values, data.y, ax=axes[0])
    if len(layout.coordinates) == 1 and data.sites.forms[0]:
        axes[0].set_xlabel("distance (days)")
    plots.residuals(comparison, ax=axes[1])
    coordinates = layout.space.coordinates(data.sites.values)
    values, label = data.y, data.label
    best = as_process(comparison.models[int(comparison.probabilities.argmax())])
    if regressors_of(best.mean_function):  # Its trend would hide what the rivals differ in.
        values, label = (
            values - best.mean(data.sites.values),
            f"{label} less the trend of {best.name}",
        )
    plots.measurements(coordinates, values, label=label, lonlat=layout.lonlat, ax=axes[2])
    _name_axes(axes[2], data.sites, layout)
    return figure


def draw_next(
    candidates: SourcedRows, scores: Tensor, label: str, sites: dict[str, Tensor], layout: Layout
) -> Figure:
    """The criterion (N,), under sites (k, d) that are "measured", "pending" or "chosen"."""
    is_line = len(layout.coordinates) == 1
    figure = Figure(figsize=(10, 4.6) if is_line else (7.5, 7), layout="constrained")
    ax, coordinates = figure.subplots(), layout.space.coordinates
    plots.next_sites(
        coordinates(candidates.values),
        scores,
        **{name: coordinates(own) for name, own in sites.items()},
        label=label,
        lonlat=layout.lonlat,
        ax=ax,
    )
    _name_axes(ax, candidates, layout)
    return figure


def map_panels(
    columns: dict[str, Tensor], models: list[str], outputs: list[str], label: str
) -> list[dict[str, Tensor]]:
    """Two rows of values (P,) by their labels: means, and standard deviations."""
    if outputs:
        return [
            {f"{kind} of {own}": columns[f"{own}_{kind}"] for own in outputs} for kind in _KINDS
        ]
    return [
        {f"{kind} of {label}, averaged": columns[kind]}
        | {f"{kind} under {own}": columns[f"{kind}_{own}"] for own in models}
        for kind in _KINDS
    ]


def draw_field(
    targets: SourcedRows,
    data: SourcedRows,
    panels: list[dict[str, Tensor]],
    layout: Layout,
    title: str,
) -> Figure:
    is_line, count = len(layout.coordinates) == 1, min(len(panels[0]), _COLUMNS)
    figure = Figure(figsize=(11, 7) if is_line else (4.6 * count, 9), layout="compressed")
    axes = figure.subplots(2, 1 if is_line else count, squeeze=False)
    sites, measured = (layout.space.coordinates(own.values) for own in (targets, data))
    for row, own in zip(axes, panels, strict=True):
        shown = list(own.items())[:count]
        ends = torch.stack([values for _, values in shown]).aminmax()
        for index, (label, values) in enumerate(shown):
            ax = row[0 if is_line else index]
            plots.field(sites, values, measured=measured, label=label, lonlat=layout.lonlat, ax=ax)
            if not is_line:
                ax.locator_params(nbins=4)
            _name_axes(ax, targets, layout)
            ax.label_outer()
            if is_line:
                ax.set_ylabel(plots.literal(shown[0][0].removesuffix(", averaged")))
                ax.legend(frameon=False)
            elif shown[0][0].endswith(", averaged"):  # One scale, to compare the rivals by.
                ax.collections[0].set_clim(ends.min.item(), ends.max.item())
    figure.suptitle(plots.literal(title), fontsize="medium")
    return figure


def _name_axes(ax: Axes, sites: SourcedRows, layout: Layout) -> None:
    dimension = len(layout.coordinates)
    for axis, name in zip((ax.xaxis, ax.yaxis), sites.names[:dimension], strict=False):
        axis.set_label_text(plots.literal(name))
    show_dates(ax, sites.forms[:dimension])
