"""The outputs of a finished study: its files, its figures and its tables on the screen."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchdisc import plots
from torchdisc.cli.output.figures import save, show_dates
from torchdisc.cli.output.messages import note
from torchdisc.cli.output.terminal import print_table
from torchdisc.plots.rates import band, rate_by_variance
from torchdisc.study.folder.folder import OUTPUTS, StudyFolder
from torchdisc.study.folder.tabulation import key_columns, simulation_kinds, tabulate, write_tables
from torchdisc.study.plan.work import Plan
from torchdisc.tables.dates import read_dates

_MAX_ROWS = 60
_MAX_PANELS, _MAX_CRITERIA, _MAX_SIZES = 12, 12, 4
_MARKERS = "osD^vP*X<>hp"
_GAINS = {
    "information_gain": "Information gain in nats, at least",
    "upper_information_gain": "Information gain in nats, at most",
    "information_gain_difference": "The lower bound less that of {}",
}


def report(store: StudyFolder) -> None:
    results, plan, folder = tabulate(store), store.plan, store.folder
    write_tables(folder, results)
    has_rivals = len(plan.prior) > 1
    if has_rivals:
        save(draw_hit_rates(results.results, plan), folder / "hit_rates.png")
    if len(results.designs):
        save(draw_designs(results.designs, plan), folder / "designs.png")
    table = results.results
    if ("log_score" if has_rivals else "information_gain") in table:
        save(draw_sequential(table, plan), folder / "sequential.png")
    if "kriging_variance" in table:
        save(draw_trade_off(table, plan), folder / "trade_off.png")

    keys = key_columns(plan)[:-1]
    for prefix, parameters in simulation_kinds(plan) if has_rivals else ():
        error = table[f"{prefix}stderr"].max()
        title = f"Hit rate, parameters {parameters} (standard errors up to {error:.2g})"
        _print_by_size(table, keys, f"{prefix}hit_rate", title)
        if plan.rated_names:
            worst = table[[f"{prefix}hit_rate_{name}" for name in plan.rated_names]].min(axis=1)
            title = "The same for the model that is recognised least often"
            _print_by_size(table.assign(**{" worst": worst}), keys, " worst", title)
        if f"{prefix}difference" in table:
            paired = table.dropna(subset=f"{prefix}difference")
            error = paired[f"{prefix}difference_stderr"].max()
            title = f"Hit rate less that of {plan.baseline} (standard errors up to {error:.2g})"
            _print_by_size(paired, keys, f"{prefix}difference", title, "+.3f")
        if f"{prefix}wrong" in table:
            threshold = plan.study["study"]["threshold"]
            _print_by_size(table, keys, f"{prefix}wrong", f"Wrong verdicts at {threshold:g}")
            if any(cell.sequential for cell in plan.cells):
                _print_by_size(table, keys, f"{prefix}mean_size", "Sites taken, on average", ".2f")
    for column, words in _GAINS.items():
        if column in table:
            error = table[f"{column}_stderr"].max()
            title = f"{words.format(plan.baseline)} (standard errors up to {error:.2g})"
            _print_by_size(table.dropna(subset=column), keys, column, title)
    if "kriging_variance" in table:
        title = "Mean kriging variance, over the field's variance"
        _print_by_size(
            table.dropna(subset="kriging_variance"), keys, "kriging_variance", title, ".4f"
        )
    if "unsettled" in table and (unsettled := table["unsettled"].sum()):
        note(f"{unsettled:,} evidences did not reach their tolerance; results.csv has them by row")
    if "failed_fits" in table:
        failed, on_bound = table["failed_fits"].sum(), table["fits_on_bound"].sum()
        note(
            f"{failed:,} fits failed and {on_bound:,} ended on a bound; results.csv has them by row"
        )
    if "unconfirmed_fits" in table:
        note(f"{table['unconfirmed_fits'].sum():,} fits reached their highest maximum only once")
    note(f"wrote {', '.join(name for name in OUTPUTS if (folder / name).exists())} in {folder}")


def _print_by_size(
    table: pd.DataFrame, keys: list[str], column: str, title: str, form: str = ".3f"
) -> None:
    rows = [
        [*map(str, identity), *(format(rate, form) for rate in group[column])]
        for identity, group in table.groupby(keys, sort=False)
    ]
    print_table(
        [*keys, *(f"n={n}" for n in table["n"].unique())], rows[:_MAX_ROWS], title, len(keys)
    )
    if len(rows) > _MAX_ROWS:
        note(f"{len(rows) - _MAX_ROWS:,} more rows are in results.csv")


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
    titles = {
        "log_score": "log score",
        "difference": f"hit rate less that of {plan.baseline}",
        "log_score_difference": f"log score less that of {plan.baseline}",
    }
    titles = titles if len(plan.prior) > 1 else {}
    titles["information_gain"] = "information gain, at least (nats)"
    panels = {column: title for column, title in titles.items() if column in table}
    figure = Figure(figsize=(4.2 * len(panels) + 2.4, 4), layout="constrained")
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for ax, (column, title) in zip(axes, panels.items(), strict=True):
        for name, rows in first.dropna(subset=next(iter(panels))).groupby("criterion", sort=False):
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
