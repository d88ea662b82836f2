"""The figures of a study."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchdisc import plots
from torchdisc.plots.rates import band, rate_by_variance
from torchdisc.study.folder.files import write_atomically
from torchdisc.study.folder.tabulation import key_columns, simulation_kinds
from torchdisc.study.plan.work import Plan
from torchdisc.tables.dates import read_dates
from torchdisc.tables.forms import Form

_MAX_PANELS, _MAX_CRITERIA, _MAX_SIZES = 12, 12, 4
_MARKERS = "osD^vP*X<>hp"


def draw_hit_rates(table: pd.DataFrame, plan: Plan) -> Figure:
    """Draw a panel for each swept combination and kind of simulation, pooling the replicates."""
    swept = list(plan.cells[0].settings)
    variants = list(table.groupby(swept, sort=False)) if swept else [((), table)]
    kinds = simulation_kinds(plan)
    panels = [(variant, kind) for variant in variants for kind in kinds]
    shown = panels[:_MAX_PANELS]
    columns = min(len(shown), 2 if len(kinds) == 2 or len(shown) == 4 else 3)
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(5 * columns + 2.2, 4 * rows + 0.2), layout="constrained")
    axes = figure.subplots(rows, columns, sharey=True, squeeze=False).flatten()
    for ax, ((values, variant), (prefix, kind)) in zip(axes, shown, strict=False):
        for index, (name, part) in enumerate(variant.groupby("criterion", sort=False)):
            by_size = part.groupby("n")
            rate = by_size[f"{prefix}hit_rate"].mean()
            stderr = by_size[f"{prefix}stderr"].agg(
                lambda errors: np.linalg.norm(errors) / len(errors)
            )
            marker = _MARKERS[index % len(_MARKERS)]
            plots.hit_rates(rate.index, rate, stderr, label=str(name), ax=ax, marker=marker)
        settings = [f"{key} = {value:g}" for key, value in zip(swept, values, strict=True)]
        ax.set_title(plots.literal(", ".join([*settings, f"parameters {kind}"])), fontsize="medium")
        ax.get_legend().remove()
        ax.grid(alpha=0.25)
    for ax in axes[len(shown) :]:
        ax.remove()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    if len(shown) < len(panels):
        figure.suptitle(f"The first {len(shown)} of {len(panels)} panels")
    return figure


def draw_sequential(table: pd.DataFrame, plan: Plan) -> Figure:
    """Draw log scores and any gains over the baseline, for the first combination and replicate."""
    first, settings = _first_variant(table, plan)
    panels = {"log_score": "log score"}
    if "difference" in table:
        panels["difference"] = f"hit rate less that of {plan.baseline}"
        panels["log_score_difference"] = f"log score less that of {plan.baseline}"
    figure = Figure(figsize=(4.2 * len(panels) + 2.4, 4), layout="constrained")
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for ax, (column, title) in zip(axes, panels.items(), strict=True):
        for name, rows in first.dropna(subset="log_score").groupby("criterion", sort=False):
            x, y, stderr = rows[["n", column, f"{column}_stderr"]].to_numpy(float).T
            band(x, y, stderr, str(name), ax)
        ax.set(xlabel="design size", ylabel=plots.literal(title))
        ax.locator_params(axis="x", integer=True)
        ax.grid(alpha=0.25)
        ax.legend([], []).remove()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(plots.literal(", ".join(settings)))
    return figure


def draw_trade_off(table: pd.DataFrame, plan: Plan) -> Figure:
    """Draw hit rate against kriging variance by size, for the first combination and replicate."""
    first, settings = _first_variant(table, plan)
    prefix, kind = simulation_kinds(plan)[-1]
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    ax, columns = figure.subplots(), ["kriging_variance", f"{prefix}hit_rate", f"{prefix}stderr"]
    for n, rows in first.dropna(subset=columns).groupby("n"):
        variance, rate, stderr = rows[columns].to_numpy(float).T
        rate_by_variance(variance, rate, stderr, list(rows["criterion"]), f"n = {n}", ax)
    ax.set_title(plots.literal(", ".join([*settings, f"parameters {kind}"])), fontsize="medium")
    return figure


def draw_designs(designs: pd.DataFrame, plan: Plan) -> Figure:
    """Draw criteria across and a few sizes down, for the first combination and replicate."""
    keys = key_columns(plan)
    first, remarks = _first_variant(designs, plan)
    criteria, sizes = first["criterion"].unique()[:_MAX_CRITERIA], np.sort(first["n"].unique())
    if len(sizes) > _MAX_SIZES:
        wanted = np.geomspace(sizes[0], sizes[-1], _MAX_SIZES)
        sizes = np.unique(sizes[np.abs(sizes[:, None] - wanted).argmin(0)])
    names = plan.columns[: len(plan.columns) - plan.attributes]
    sites = _as_numbers(first.iloc[:, len(keys) : len(keys) + len(names)])
    backdrop, existing = (
        [row[: len(names)] for row in table] for table in (plan.backdrop, plan.existing)
    )
    # Margins are set by hand: a layout engine takes seconds over this many panels.
    width, height = 2.3 * len(criteria) + 1.3, 2.3 * len(sizes) + 1.2
    figure = Figure(figsize=(width, height))
    margins = {
        "left": 1.1 / width,
        "right": 1 - 0.2 / width,
        "bottom": 0.65 / height,
        "top": 1 - 0.55 / height,
    }
    axes = figure.subplots(
        len(sizes), len(criteria), squeeze=False, gridspec_kw={**margins, "wspace": 0.1}
    )
    for (row, column), ax in np.ndenumerate(axes):
        chosen = ((first["n"] == sizes[row]) & (first["criterion"] == criteria[column])).to_numpy()
        plots.design(sites[chosen], candidates=backdrop, existing=existing, ax=ax)
        ax.set_title(plots.literal(f"{criteria[column]}, n = {sizes[row]}"), fontsize="small", y=1)
        ax.tick_params(labelsize="x-small")
        ax.locator_params(nbins=3)
        show_dates(ax, plan.forms[: len(names)], 4)
        ax.label_outer()
        ax.update_datalim(np.pad(sites, ((0, 0), (0, 1)))[:, :2])
        ax.autoscale_view()
    for set_label, name in zip((figure.supxlabel, figure.supylabel), names, strict=False):
        set_label(plots.literal(name), fontsize="medium")
    if len(names) > 2:
        remarks.append(f"first 2 of {len(names)} axes")
    if remarks:
        figure.suptitle(plots.literal(", ".join(remarks)), fontsize="small")
    return figure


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


def _first_variant(table: pd.DataFrame, plan: Plan) -> tuple[pd.DataFrame, list[str]]:
    """Return the rows of the first swept combination and replicate, and its settings as text."""
    keys = key_columns(plan)[:-2]
    first = table[(table[keys] == table[keys].iloc[0]).all(axis=1)]
    return first, [f"{key} = {first[key].iloc[0]:g}" for key in keys]


def _as_numbers(table: pd.DataFrame) -> np.ndarray:
    """Return coordinates (n, d) from the numbers and dates that stand in designs.csv."""
    columns = [column.tolist() for _, column in table.items()]
    for index, column in enumerate(columns):
        if isinstance(column[0], str):
            columns[index] = read_dates(column, column, (), None).days
    return np.array(columns).T
