"""The picture of `predict --plot`: curves with their data and bands, or maps."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchdisc import plots
from torchdisc.cli.output.data_figures import add_caption, name_axes
from torchdisc.cli.output.study_figures import show_dates
from torchdisc.plots.canvas import on_one_map, set_map_aspect
from torchdisc.study.file.measurements import Measurements
from torchdisc.study.file.sites import Layout, SourcedRows
from torchdisc.tables.forms import written

HALF_WIDTH = 1.959963984540054
"""Half the width of a normal's 95% interval, in standard deviations."""

_MOST_OUTPUTS, _MOST_GROUPS, _MOST_CURVES = 4, 6, 4
_FEWEST_FOR_A_CURVE, _FEWEST_FOR_A_SHAPE = 5, 30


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
    likeliest = dict(sorted(probabilities.items(), key=lambda item: -item[1]))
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
    ax.plot(t, columns["mean"], solid, color="C0", lw=2, label="prediction, averaged over models")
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
    for output in outputs:
        panels = {
            "mean": (f"Predicted {output.name}{where}", "averaged over the models"),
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
            name_axes(ax, targets, layout)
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
