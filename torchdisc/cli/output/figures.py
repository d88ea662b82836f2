"""The pictures of `--plot`, and the saving of any figure."""

import io
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchdisc import plots
from torchdisc.analysis.comparison import Comparison
from torchdisc.analysis.significance import Significance
from torchdisc.models.covariates import regressors_of
from torchdisc.models.model import as_process
from torchdisc.plots.canvas import on_one_map, set_map_aspect
from torchdisc.study.file.measurements import Measurements
from torchdisc.study.file.sites import Layout, SourcedRows
from torchdisc.study.folder.files import write_atomically
from torchdisc.tables.forms import Form, written

_COLUMNS, _MOST_PANELS = 4, 16
_LETTERS_PER_INCH = 12
_RESIDUALS = "Residuals: on the line under a good model"
HALF_WIDTH = 1.959963984540054
"""Half the width of a normal's 95% interval, in standard deviations."""

_MOST_OUTPUTS, _MOST_GROUPS, _MOST_CURVES = 4, 6, 4
_FEWEST_FOR_A_CURVE, _FEWEST_FOR_A_SHAPE = 5, 30


def draw_verdict(
    comparison: Comparison,
    data: Measurements,
    layout: Layout,
    title: str,
    test: Significance | None = None,
) -> Figure:
    # The parameters of the most probable rival come first.
    order = comparison.probabilities.argsort(descending=True).tolist() if comparison.draws else []
    names = list({name: None for index in order for name in comparison.draws[index]})[:_MOST_PANELS]
    heights = [4.6, *[2.2] * -(-len(names) // _COLUMNS)]
    ratios = [*heights, 3.2] if test else heights
    figure = Figure(figsize=(14, sum(ratios)), layout="constrained")
    rows = figure.add_gridspec(len(ratios), 1, height_ratios=ratios)
    if test:
        ax = plots.significance(test, ax=figure.add_subplot(rows[-1]))
        ax.set_title("What the null itself gives, and what the data give", fontsize="medium")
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
    _name_axes(axes[2], data.sites, layout)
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
    _name_axes(ax, candidates, layout)
    add_caption(figure, f"Where to measure next: a higher score tells more. {title}")
    return figure


def add_caption(figure: Figure, text: str) -> None:
    """Put text above the panels, in lines that fit the figure."""
    lines = textwrap.wrap(text, round(_LETTERS_PER_INCH * figure.get_figwidth()))
    figure.suptitle("\n".join(map(plots.literal, lines)), fontsize="medium")


def _name_axes(ax: Axes, sites: SourcedRows, layout: Layout) -> None:
    dimension = len(layout.coordinates)
    for axis, name in zip((ax.xaxis, ax.yaxis), sites.names[:dimension], strict=False):
        axis.set_label_text(plots.literal(name))
    show_dates(ax, sites.forms[:dimension])


def show_dates(ax: Axes, forms: Sequence[Form], most_ticks: int = 8) -> None:
    """Label the axes whose values are days from 1970-01-01, as Matplotlib's dates are."""
    for axis, form in zip((ax.xaxis, ax.yaxis), forms, strict=False):
        if isinstance(form, str):
            locator = dates.AutoDateLocator(minticks=2, maxticks=most_ticks)
            axis.set_major_locator(locator)
            axis.set_major_formatter(
                dates.ConciseDateFormatter(locator, show_offset=form != "time")
            )


def save(figure: Figure, path: Path) -> None:
    """Write a figure in the format that its name ends in."""
    image = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(image, format=path.suffix[1:].lower(), dpi=110)
    write_atomically(path, image.getvalue())
    no_font = "the font lacks some characters of the labels, which the figures show as boxes"
    texts = (str(warning.message) for warning in caught)
    for text in dict.fromkeys(no_font if "missing from" in text else text for text in texts):
        warnings.warn(text, stacklevel=1)


class _Output(NamedTuple):
    """One measured quantity, in the units of the data's file."""

    name: str
    columns: dict[str, np.ndarray]
    """Its columns of the table of predictions, each (P,)."""
    values: np.ndarray
    """The measured values, (n,)."""
    errors: np.ndarray | None
    """The error bars, (n,)."""

    def at(self, sites: np.ndarray, rows: np.ndarray) -> "_Output":
        """Return the part at some of the sites of the prediction, and some rows of the data."""
        columns = {name: values[sites] for name, values in self.columns.items()}
        errors = None if self.errors is None else self.errors[rows]
        return _Output(self.name, columns, self.values[rows], errors)


def draw_prediction(
    targets: SourcedRows,
    columns: Mapping[str, Tensor],
    probabilities: Mapping[str, float],
    outputs: Sequence[str],
    data: Measurements,
    layout: Layout,
    caption: str,
) -> Figure:
    """Draw the table's columns, each (P,) or (P, O), of rivals with these probabilities."""
    y = data.y.reshape(len(data.y), -1).numpy()
    errors = data.sites.values[:, -1].numpy() if layout.errors else None
    label = data.label
    if data.is_log:
        y, label = np.exp(y), label.removeprefix("log ")
        errors = None if errors is None else errors * y[:, 0]
    names, shown = outputs or [label], []
    for k, name in enumerate(names[:_MOST_OUTPUTS]):
        table = {key: v.reshape(len(v), -1)[:, k].cpu().numpy() for key, v in columns.items()}
        shown.append(_Output(name, table, y[:, k], errors))
    if len(names) > len(shown):
        caption += f" Only {len(shown)} of the {len(names)} outputs are drawn."
    # A single model is its own average, and is not drawn a second time.
    rivals = probabilities.items() if len(probabilities) > 1 else ()
    likeliest = dict(sorted(rivals, key=lambda item: -item[1]))
    axes = _series_axes(targets, data.sites, layout)
    if axes:
        figure = _draw_series(targets, data.sites, shown, likeliest, *axes)
        if _FEWEST_FOR_A_CURVE <= len(targets.values[:, axes[0]].unique()) < _FEWEST_FOR_A_SHAPE:
            caption += " Straight lines join the marked predictions; more --sites give a curve."
    else:
        figure = _draw_maps(targets, data.sites, shown, likeliest, layout)
    add_caption(figure, caption)
    return figure


def _series_axes(
    targets: SourcedRows, data: SourcedRows, layout: Layout
) -> tuple[int, list[int]] | None:
    """Return the column to draw curves along, and those whose few levels get a panel each.

    Return None if the sites call for a map.
    """
    coordinates = range(len(layout.coordinates))
    counts = [len(targets.values[:, k].unique()) for k in coordinates]
    along = int(np.argmax(counts))
    others = [k for k in coordinates if k != along]
    factors = [k for k, form in enumerate(targets.forms) if isinstance(form, list)]
    both = np.concatenate([targets.values.numpy(), data.values.numpy()])
    for grouping in (others + factors, others):
        groups = len(np.unique(both[:, grouping], axis=0))
        if not grouping or (groups <= _MOST_GROUPS and groups < counts[along]):
            return along, grouping
    return None


def _draw_series(
    targets: SourcedRows,
    data: SourcedRows,
    outputs: list[_Output],
    probabilities: dict[str, float],
    along: int,
    grouping: list[int],
) -> Figure:
    sites, measured = targets.values.numpy(), data.values.numpy()
    levels = np.unique(sites[:, grouping], axis=0)
    width = min(len(levels), 3)
    height = -(-len(levels) // width)
    size = max(10, 4.6 * width), 1.6 + 3.6 * height * len(outputs)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(height * len(outputs), width, squeeze=False)
    for output, axes in zip(outputs, grid.reshape(len(outputs), -1), strict=True):
        for level, ax in zip(levels, axes, strict=False):
            here = np.flatnonzero((sites[:, grouping] == level).all(-1))
            here = here[sites[here, along].argsort()]
            rows = (measured[:, grouping] == level).all(-1)
            part = output.at(here, rows)
            _draw_curves(ax, sites[here, along], measured[rows, along], part, probabilities)
            title = f"Predicted {output.name}{_where(targets, grouping, level)}"
            ax.set_title(plots.literal(title))
            ax.set(xlabel=plots.literal(data.names[along]), ylabel=plots.literal(output.name))
            show_dates(ax, [targets.forms[along]])
        lows, highs = zip(*(ax.get_ylim() for ax in axes[: len(levels)]), strict=True)
        if max(lows) < min(highs):  # One scale would flatten panels that lie far apart.
            for ax in axes:
                ax.set_ylim(min(lows), max(highs))
        for ax in axes[len(levels) :]:
            ax.remove()
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _draw_curves(
    ax: Axes, t: np.ndarray, measured: np.ndarray, output: _Output, probabilities: dict[str, float]
) -> None:
    """Draw one output at the rising coordinates t (P,), with the data at theirs (n,)."""
    columns = output.columns
    prefix = "log_" if "log_mean" in columns else ""
    deviation = np.hypot(columns[f"{prefix}sd"], columns[f"{prefix}noise_sd"])
    wider = columns[f"{prefix}mean"] + HALF_WIDTH * np.outer([-1, 1], deviation)
    apart = "" if output.errors is None else ", before its error bar"
    bands = {
        f"95% interval of a new measurement{apart}": (np.exp(wider) if prefix else wider, 0.15),
        "95% interval of the noise-free value": ((columns["low"], columns["high"]), 0.35),
    }
    # Lines between a few sites, or between several at one place, would invent a shape.
    is_curve = len(t) >= _FEWEST_FOR_A_CURVE and (np.diff(t) > 0).all()
    for label, ((low, high), opacity) in bands.items():
        if is_curve:
            ax.fill_between(t, low, high, color="C0", alpha=opacity, linewidth=0, label=label)
        else:
            ax.vlines(t, low, high, color="C0", alpha=opacity, linewidth=7, label=label)
    solid, dashed = ("-", "--") if is_curve else ("D", "x")
    solid = "D-" if is_curve and len(t) < _FEWEST_FOR_A_SHAPE else solid
    label = "prediction, averaged over models" if probabilities else "prediction"
    ax.plot(t, columns["mean"], solid, color="C0", lw=2, label=label)
    for index, (name, probability) in enumerate(list(probabilities.items())[:_MOST_CURVES]):
        label = plots.literal(_under(name, probability))
        ax.plot(t, columns[f"mean_{name}"], dashed, color=f"C{index + 1}", lw=1, label=label)
    size = 4 if len(measured) < 200 else 2
    ax.errorbar(
        measured, output.values, output.errors, fmt="o", c="k", ms=size, lw=0.6, label="measured"
    )


def _draw_maps(
    targets: SourcedRows,
    data: SourcedRows,
    outputs: list[_Output],
    probabilities: dict[str, float],
    layout: Layout,
) -> Figure:
    here, where = _one_layer(targets, len(layout.coordinates))
    sites, measured = on_one_map(
        [targets.values.numpy()[here, :2], data.values.numpy()[:, :2]], layout.lonlat
    )
    rivals = list(probabilities.items())[:2] if len(outputs) == 1 else []
    rows = len(outputs) + bool(rivals)
    figure = Figure(figsize=(11, 1.2 + 4.4 * rows), layout="constrained")
    axes = iter(figure.subplots(rows, 2, squeeze=False).flat)
    basis = "averaged over the models" if probabilities else "under the one model"
    for output in outputs:
        panels = {
            "mean": (f"Predicted {output.name}{where}", basis),
            "sd": ("Uncertainty of that prediction", "as a standard deviation"),
        } | {
            f"mean_{name}": (f"Predicted {output.name}{where}", _under(name, probability))
            for name, probability in rivals
        }
        means = np.concatenate([output.columns[key][here] for key in panels if key != "sd"])
        means = means[np.isfinite(means)]
        for (key, title), ax in zip(panels.items(), axes, strict=False):
            label = f"standard deviation of {output.name}" if key == "sd" else output.name
            plots.criterion(sites, output.columns[key][here], label=label, ax=ax)
            colours, size = ax.collections[0], min(22, 2000 / len(measured))
            if key == "sd":
                colours.set_cmap("Oranges")
            elif len(means):  # One scale, to compare the rivals and the data by.
                colours.set_clim(means.min(), means.max())
            # Values that were measured in other layers would not match this one's colours.
            if key == "sd" or where:
                ax.scatter(*measured.T, size / 3, "0.15", linewidths=0)
            else:
                ax.scatter(*measured.T, size, output.values, norm=colours.norm, ec="white", lw=0.6)
            set_map_aspect(ax, layout.lonlat)
            _name_axes(ax, targets, layout)
            ax.set_title("\n".join(map(plots.literal, title)), fontsize="medium")
    coloured = "" if where else " On the predictions, their colours are the measured values."
    figure.supxlabel(f"Dots are the sites of the data.{coloured}", fontsize="medium")
    return figure


def _one_layer(targets: SourcedRows, dimension: int) -> tuple[np.ndarray, str]:
    """Return the sites that one map of the first two coordinates can show, and words for them."""
    sites, further = targets.values.numpy(), list(range(2, dimension))
    layers, counts = np.unique(sites[:, further], axis=0, return_counts=True)
    if further and counts.max() < _FEWEST_FOR_A_CURVE:
        return np.arange(len(sites)), f", over 2 of {dimension} coordinates"
    fullest = layers[counts == counts.max()]
    layer = fullest[len(fullest) // 2]
    return np.flatnonzero((sites[:, further] == layer).all(-1)), _where(targets, further, layer)


def _where(sites: SourcedRows, columns: list[int], values: np.ndarray) -> str:
    """Return words such as " at depth = 2" for the values (k,) of these columns, if any."""
    (cells,) = written([values.tolist()], [sites.forms[k] for k in columns])
    parts = [
        f"{sites.names[k]} = {cell if isinstance(cell, str) else format(cell, 'g')}"
        for k, cell in zip(columns, cells, strict=True)
    ]
    return f" at {', '.join(parts)}" if parts else ""


def _under(name: str, probability: float) -> str:
    shown = "< 0.01" if probability < 0.005 else "> 0.99" if probability > 0.995 else None
    return f"under model {name} (probability {shown or format(probability, '.2f')})"
