"""The outputs of a finished study: files, and a table on the screen."""

import pandas as pd

from torchdisc.cli.output.messages import note
from torchdisc.cli.output.study_figures import (
    draw_designs,
    draw_hit_rates,
    draw_sequential,
    draw_trade_off,
    save,
)
from torchdisc.cli.output.terminal import print_table
from torchdisc.study.folder.folder import OUTPUTS, StudyFolder
from torchdisc.study.folder.tabulation import key_columns, simulation_kinds, tabulate, write_tables

_MAX_ROWS = 60


def report(store: StudyFolder) -> None:
    results, plan, folder = tabulate(store), store.plan, store.folder
    write_tables(folder, results)
    save(draw_hit_rates(results.results, plan), folder / "hit_rates.png")
    if len(results.designs):
        save(draw_designs(results.designs, plan), folder / "designs.png")
    table = results.results
    if "log_score" in table:
        save(draw_sequential(table, plan), folder / "sequential.png")
    if "kriging_variance" in table:
        save(draw_trade_off(table, plan), folder / "trade_off.png")

    keys = key_columns(plan)[:-1]
    for prefix, parameters in simulation_kinds(plan):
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
