"""The two figures of a study."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchdisc import plots
from torchdisc.study.files import write_atomically
from torchdisc.study.plan import Plan
from torchdisc.study.results import key_columns, simulation_kinds

_MAX_PANELS, _MAX_CRITERIA, _MAX_SIZES = 12, 12, 4
_MARKERS = "osD^vP*X<>hp"


def draw_hit_rates(table: pd.DataFrame, plan: Plan) -> Figure:
    """A panel for each swept combination and each kind of simulation; replicates are pooled."""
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
        for index, (name, own) in enumerate(variant.groupby("criterion", sort=False)):
            by_size = own.groupby("n")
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


def draw_designs(designs: pd.DataFrame, plan: Plan) -> Figure:
    """Criteria across and a few sizes down, for the first combination and replicate."""
    keys = key_columns(plan)
    first = designs[(designs[keys[:-2]] == designs[keys[:-2]].iloc[0]).all(axis=1)]
    criteria, sizes = first["criterion"].unique()[:_MAX_CRITERIA], np.sort(first["n"].unique())
    if len(sizes) > _MAX_SIZES:
        wanted = np.geomspace(sizes[0], sizes[-1], _MAX_SIZES)
        sizes = np.unique(sizes[np.abs(sizes[:, None] - wanted).argmin(0)])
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
        chosen = first[(first["n"] == sizes[row]) & (first["criterion"] == criteria[column])]
        plots.design(
            chosen.iloc[:, len(keys) :], candidates=plan.backdrop, existing=plan.existing, ax=ax
        )
        ax.set_title(plots.literal(f"{criteria[column]}, n = {sizes[row]}"), fontsize="small", y=1)
        ax.tick_params(labelsize="x-small")
        ax.locator_params(nbins=3)
        ax.label_outer()
        ax.update_datalim(np.pad(first.iloc[:, len(keys) :].to_numpy(), ((0, 0), (0, 1)))[:, :2])
        ax.autoscale_view()
    for set_label, name in zip((figure.supxlabel, figure.supylabel), plan.columns, strict=False):
        set_label(plots.literal(name), fontsize="medium")
    remarks = [f"{key} = {first[key].iloc[0]:g}" for key in keys[:-2]]
    if len(plan.columns) > 2:
        remarks.append(f"first 2 of {len(plan.columns)} axes")
    if remarks:
        figure.suptitle(plots.literal(", ".join(remarks)), fontsize="small")
    return figure


def save(figure: Figure, path: Path) -> None:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    write_atomically(path, image.getvalue())
