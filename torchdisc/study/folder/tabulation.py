"""Turns finished units into tidy tables."""

import itertools
from pathlib import Path
from typing import Any

import pandas as pd

from torchdisc.simulation.rates import Count, mean_sizes
from torchdisc.study.folder import pooling
from torchdisc.study.folder.files import write_csv
from torchdisc.study.folder.folder import StudyFolder
from torchdisc.study.folder.record import read_records
from torchdisc.study.folder.results import Results
from torchdisc.study.folder.schedule import coverage, kinds_of
from torchdisc.study.plan.work import Cell, Kind, Plan
from torchdisc.tables.forms import written

_COLUMNS = ["value", "hit_rate", "stderr", "exact_hit_rate"]
_FITTED_COLUMNS = ["fitted_hit_rate", "fitted_stderr", "failed_fits", "fits_on_bound"]
_COUNTS = ("failed_fits", "fits_on_bound", "unconfirmed_fits", "unsettled", "draws", "fitted_draws")
_PREFIXES: dict[Kind, str] = {"known": "", "fitted": "fitted_"}


def tabulate(store: StudyFolder) -> Results:
    plan, keys = store.plan, key_columns(store.plan)
    missing, labels, points = [], [], []
    rows: list[dict[str, Any]] = []
    baselines = {_siblings(cell): cell for cell in plan.cells if cell.criterion == plan.baseline}
    cells = [(cell, n) for cell in plan.cells for n in cell.sizes]
    for cell, n in cells:
        found = {kind: coverage(store, cell, n, kind) for kind in kinds_of(cell)}
        missing += [unit.name for stored in found.values() for unit in stored.gaps]
        if not any(stored.units for stored in found.values()):
            continue
        row = _identity(cell, n)
        for kind, (units, _) in found.items():
            shares = plan.shares(cell, kind)
            if units and kind == "search":
                row |= store.read(units[0]) or {}
            elif units:
                row |= _rates(plan, _PREFIXES[kind], n, pooling.pooled(store, cell, units), shares)
            if units and cell.sequential:
                scores = pooling.means(store, units, shares)
                if baseline := baselines.get(_siblings(cell)):
                    theirs = coverage(store, baseline, n, kind).units
                    scores |= pooling.differences(store, units, theirs, shares)
                row |= {_PREFIXES[kind] + name: value for name, value in scores.items()}
        rows.append(row)
        points += row.get("points", [])
        labels += [[row[key] for key in keys]] * len(row.get("points", []))
    sites = [label + site for label, site in zip(labels, written(points, plan.forms), strict=True)]
    columns = _COLUMNS + (_FITTED_COLUMNS if "fitted" in plan.cells[0].simulations else [])
    if any("kriging_variance" in row for row in rows):
        columns.append("kriging_variance")
    if any(row.get("unconfirmed_fits") for row in rows):
        columns.append("unconfirmed_fits")
    columns += _further_columns(plan)
    for group in (pooling.MEANS, pooling.DIFFERENCES):
        for name in (prefix + name for prefix in _PREFIXES.values() for name in group):
            columns += [name, f"{name}_stderr"] * any(name in row for row in rows)
    if len(plan.prior) == 1:  # There is no verdict to rate.
        columns = [name for name in columns if "information_gain" in name or name == "unsettled"]
    types = {name: "Int64" if name in _COUNTS else "float64" for name in columns}
    return Results(
        pd.DataFrame(rows, columns=keys + columns).astype(types),
        pd.DataFrame(sites, columns=keys + _site_columns(plan, keys)),
        list(dict.fromkeys(missing)),
        plan.study,
        read_records(store.folder),
        *(_kept(store) if plan.study["study"].get("keep") else ()),
    )


def _identity(cell: Cell, n: int) -> dict[str, Any]:
    return {**cell.settings, "replicate": cell.replicate, "criterion": cell.criterion, "n": n}


def _siblings(cell: Cell) -> tuple[Any, ...]:
    """Return a key that cells share if they differ only in their criterion."""
    return cell.replicate, *cell.settings.values()


def _site_columns(plan: Plan, taken: list[str]) -> list[str]:
    return [f"{name} (coordinate)" if name in taken else name for name in plan.columns]


def _kept(store: StudyFolder) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the traces of all sequential runs, and their paths to the largest size."""
    plan, traces, paths = store.plan, [], []
    keys = key_columns(plan) + ["fitted"] * ("fitted" in plan.cells[0].simulations)
    for cell in filter(lambda cell: cell.sequential, plan.cells):
        for n, kind in itertools.product(cell.sizes, cell.simulations):
            identity = _identity(cell, n) | {"fitted": kind == "fitted"}
            label = {key: identity[key] for key in keys}
            units = coverage(store, cell, n, kind).units
            traces += [label | trace for trace in pooling.traces(store, units)]
            if n == max(cell.sizes):
                paths += [[*label.values(), *path] for path in pooling.paths(store, units)]
    keys += ["truth", "run", "step"]
    values = [f"observed_{name}" for name in plan.outputs] or ["observed"]
    columns = [*keys, *_site_columns(plan, [*keys, *values]), *values]
    return pd.DataFrame(traces), pd.DataFrame(paths, columns=columns)


def key_columns(plan: Plan) -> list[str]:
    """Return the columns that identify a row: one for each thing varied."""
    last = plan.cells[-1]
    replicate = ["replicate"] if last.replicate else []
    return [*last.settings, *replicate, "criterion", "n"]


def simulation_kinds(plan: Plan) -> list[tuple[str, str]]:
    """Return the prefix of each kind's columns, and what it takes the parameters to be."""
    words = {"known": "unknown" if plan.has_unknowns else "known", "fitted": "estimated"}
    return [(_PREFIXES[kind], words[kind]) for kind in plan.cells[0].simulations]


def _further_columns(plan: Plan) -> list[str]:
    """Return the columns that only some studies have."""
    names = [f"hit_rate_{name}" for name in plan.rated_names]
    if plan.study["study"].get("threshold"):
        names += ["wrong", "undecided", "mean_size"]
    if plan.target:
        names.append("draws")
    columns = [_PREFIXES[kind] + name for kind in plan.cells[0].simulations for name in names]
    return columns + (["unsettled"] if plan.has_unknowns else [])


def write_tables(folder: Path, results: Results) -> None:
    # Digits past these are rounding error, which varies with the number of threads.
    tables = {"designs.csv": results.designs, "results.csv": _rounded(results.results, "n", 12)}
    if results.traces is not None and results.paths is not None:
        first = next(name for name in results.paths.columns if name.partition("_")[0] == "observed")
        tables["traces.csv"] = _rounded(results.traces, "sites", 12)
        tables["paths.csv"] = _rounded(results.paths, first, 8)
    for name, frame in tables.items():
        cells = frame.astype(object).where(frame.notna(), None)
        write_csv(folder / name, list(frame.columns), cells.itertuples(index=False))


def _rounded(table: pd.DataFrame, first: str, digits: int) -> pd.DataFrame:
    """Round the columns from `first` on to this many significant digits."""
    table = table.copy()
    for name in table.loc[:, first:].select_dtypes("float64").columns:
        table[name] = table[name].map(lambda value: float(f"{value:.{digits}g}"))
    return table


def _rates(
    plan: Plan, prefix: str, n: int, row: pooling.Pooled, shares: list[float]
) -> dict[str, float]:
    """Return the simulated columns of one kind."""
    rates, prior = row.rates, row.tallies.new_tensor(shares)
    assert rates.average is not None and rates.right is not None and rates.wrong is not None
    found: dict[str, Any] = {
        "hit_rate": rates.average,
        "stderr": row.stderr,
        "draws": rates.draws,
        "wrong": rates.wrong @ prior,
        "undecided": rates.undecided @ prior,
        "mean_size": mean_sizes(row.tallies[None], rates.draws, [n]) @ prior,
        **{f"hit_rate_{name}": rates.right[k] for k, name in enumerate(plan.rated_names)},
    }
    columns = {prefix + name: float(value) for name, value in found.items()}
    totals = row.tallies.sum((0, 1)).tolist()
    if not prefix:
        return columns | {"unsettled": totals[Count.FAILED]}
    return columns | {
        "failed_fits": totals[Count.FAILED],
        "fits_on_bound": totals[Count.ON_BOUND],
        "unconfirmed_fits": totals[Count.UNCONFIRMED],
    }
