"""The pictures of `--plot`."""

import textwrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchdisc import plots
from torchdisc.analysis.comparison import Comparison
from torchdisc.cli.output.study_figures import show_dates
from torchdisc.models.covariates import regressors_of
from torchdisc.models.model import as_process
from torchdisc.study.file.measurements import Measurements
from torchdisc.study.file.sites import Layout, SourcedRows

_COLUMNS, _MOST_PANELS = 4, 16
_LETTERS_PER_INCH = 12
_RESIDUALS = "Residuals: on the line under a good model"


def draw_verdict(comparison: Comparison, data: Measurements, layout: Layout, title: str) -> Figure:
    # The parameters of the most probable rival come first.
    order = comparison.probabilities.argsort(descending=True).tolist() if comparison.draws else []
    names = list({name: None for index in order for name in comparison.draws[index]})[:_MOST_PANELS]
    heights = [4.6, *[2.2] * -(-len(names) // _COLUMNS)]
    figure = Figure(figsize=(14, sum(heights)), layout="constrained")
    rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    below = [rows[k].subgridspec(1, _COLUMNS) for k in range(1, len(heights))]
    for index, name in enumerate(names):
        panel = below[index // _COLUMNS][index % _COLUMNS]
        plots.parameter(comparison, name, ax=figure.add_subplot(panel))
    add_caption(figure, title)
    if any(as_process(model).is_equation for model in comparison.models):
        outputs: list[str | None] = [*comparison.models[0].outputs] or [None]
        panels = rows[0].subgridspec(1, len(outputs[:_COLUMNS]) + 1)
        for index, output in enumerate(outputs[:_COLUMNS]):
            ax = figure.add_subplot(panels[index])
            plots.misfits(comparison, data.sites.values, data.y, output, ax=ax)
            ax.set_title("Misfits: near 0 under a good model", fontsize="medium")
        ax = plots.residuals(comparison, ax=figure.add_subplot(panels[-1]))
        ax.set_title(_RESIDUALS, fontsize="medium")
        return figure
    axes = rows[0].subgridspec(1, 3).subplots(squeeze=False)[0]
    plots.variogram(comparison.models, data.sites.values, data.y, ax=axes[0])
    if len(layout.coordinates) == 1 and data.sites.forms[0]:
        axes[0].set_xlabel("distance (days)")
    plots.residuals(comparison, ax=axes[1])
    coordinates = layout.space.coordinates(data.sites.values)
    values, label = data.y, data.label
    best = as_process(comparison.models[int(comparison.probabilities.argmax())])
    if regressors_of(best.mean_function):  # Its trend would hide what the rivals differ in.
        values = values - best.mean(data.sites.values)
        label += f" less the trend of {best.name}"
    plots.measurements(coordinates, values, label=label, lonlat=layout.lonlat, ax=axes[2])
    name_axes(axes[2], data.sites, layout)
    titles = "Variogram: the data, and what each model expects", _RESIDUALS, "The measurements"
    for ax, text in zip(axes, titles, strict=True):
        ax.set_title(text, fontsize="medium")
    return figure


def draw_next(
    candidates: SourcedRows,
    scores: Tensor,
    label: str,
    sites: dict[str, Tensor],
    layout: Layout,
    title: str,
) -> Figure:
    """Draw scores (N,) under the sites (k, d) that are "measured", "pending" or "chosen"."""
    is_line = len(layout.coordinates) == 1
    figure = Figure(figsize=(10, 4.6) if is_line else (7.5, 7), layout="constrained")
    ax, coordinates = figure.subplots(), layout.space.coordinates
    plots.next_sites(
        coordinates(candidates.values),
        scores,
        **{name: coordinates(points) for name, points in sites.items()},
        label=label,
        lonlat=layout.lonlat,
        ax=ax,
    )
    name_axes(ax, candidates, layout)
    add_caption(figure, f"Where to measure next: a higher score tells more. {title}")
    return figure


def add_caption(figure: Figure, text: str) -> None:
    """Put text above the panels, in lines that fit the figure."""
    lines = textwrap.wrap(text, round(_LETTERS_PER_INCH * figure.get_figwidth()))
    figure.suptitle("\n".join(map(plots.literal, lines)), fontsize="medium")


def name_axes(ax: Axes, sites: SourcedRows, layout: Layout) -> None:
    dimension = len(layout.coordinates)
    for axis, name in zip((ax.xaxis, ax.yaxis), sites.names[:dimension], strict=False):
        axis.set_label_text(plots.literal(name))
    show_dates(ax, sites.forms[:dimension])
