"""From finished units to tidy tables."""

from collections import defaultdict
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchdisc._checks import CPU
from torchdisc.simulation.rates import Count, between_designs, hit_rates, hits, mean_sizes
from torchdisc.study.files import write_csv
from torchdisc.study.plan import Cell, Kind, Plan, Unit
from torchdisc.study.record import read_records
from torchdisc.study.store import Store
from torchdisc.study.units import Payload, read_tallies
from torchdisc.tables.forms import written

_COLUMNS = ["value", "hit_rate", "stderr", "exact_hit_rate"]
_FITTED_COLUMNS = ["fitted_hit_rate", "fitted_stderr", "failed_fits", "fits_on_bound"]
_COUNTS = ("failed_fits", "fits_on_bound", "unconfirmed_fits", "unsettled")
_PREFIXES: dict[Kind, str] = {"known": "", "fitted": "fitted_"}


@dataclass(frozen=True, eq=False)
class Results:
    """A finished or partial study."""

    results: pd.DataFrame
    """As results.csv. Rates of unfinished rows rest on the draws so far, as `stderr` reflects."""
    designs: pd.DataFrame
    """As designs.csv."""
    missing: list[str]
    """The units that are unfinished or damaged."""
    study: dict[str, Any]
    """The study, with its defaults filled in."""
    runs: list[dict[str, Any]]
    """The record of each run on the folder, oldest first."""

    @property
    def complete(self) -> bool:
        return not self.missing


def load(folder: str | PathLike[str]) -> Results:
    store = Store(Path(folder))
    plan, finished = store.plan, store.finished()
    by_cell: dict[int, dict[Unit, Payload]] = defaultdict(dict)
    for unit, result in finished.items():
        by_cell[unit.cell][unit] = result

    keys, rows, labels, points = key_columns(plan), [], [], []
    for index, units in by_cell.items():
        cell, design = plan.cells[index], units.get(Unit(index, "search"), {})
        identity = {**cell.settings, "replicate": cell.replicate, "criterion": cell.criterion}
        for n, rates in zip(cell.sizes, _rates(plan, cell, units), strict=True):
            rows.append({**identity, "n": n, **design, **rates})
            points += design.get("points", [])
            labels += [[rows[-1][key] for key in keys]] * len(design.get("points", []))
    sites = [own + site for own, site in zip(labels, written(points, plan.forms), strict=True)]
    columns = _COLUMNS + (_FITTED_COLUMNS if "fitted" in plan.cells[0].simulations else [])
    if any(row.get("unconfirmed_fits") for row in rows):
        columns.append("unconfirmed_fits")
    columns += _further_columns(plan)
    coordinates = [f"{name} (coordinate)" if name in keys else name for name in plan.columns]
    types = {name: "Int64" if name in _COUNTS else "float64" for name in columns}
    return Results(
        pd.DataFrame(rows, columns=keys + columns).astype(types),
        pd.DataFrame(sites, columns=keys + coordinates),
        [unit.name for unit in plan.units() if unit not in finished],
        plan.study,
        read_records(store.folder),
    )


def key_columns(plan: Plan) -> list[str]:
    """The columns that identify a row: one for each thing varied."""
    last = plan.cells[-1]
    replicate = ["replicate"] if last.replicate else []
    return [*last.settings, *replicate, "criterion", "n"]


def simulation_kinds(plan: Plan) -> list[tuple[str, str]]:
    """The prefix of each kind's columns, and what it takes the parameters to be."""
    words = {"known": "unknown" if plan.has_unknowns else "known", "fitted": "estimated"}
    return [(_PREFIXES[kind], words[kind]) for kind in plan.cells[0].simulations]


def _further_columns(plan: Plan) -> list[str]:
    """Those that only some studies have."""
    own = [f"hit_rate_{name}" for name in plan.names]
    if plan.study["study"].get("threshold"):
        own += ["wrong", "undecided", "mean_size"]
    columns = [_PREFIXES[kind] + name for kind in plan.cells[0].simulations for name in own]
    return columns + (["unsettled"] if plan.has_unknowns else [])


def write_tables(folder: Path, results: Results) -> None:
    table = results.results.copy()
    for name in table.loc[:, _COLUMNS[0] :].select_dtypes("float64").columns:
        # Digits past the twelfth are rounding error, which varies with the number of threads.
        table[name] = table[name].map(lambda value: float(f"{value:.12g}"))
    for name, frame in (("designs.csv", results.designs), ("results.csv", table)):
        cells = frame.astype(object).where(frame.notna(), None)
        write_csv(folder / name, list(frame.columns), cells.itertuples(index=False))


def _rates(plan: Plan, cell: Cell, units: dict[Unit, Payload]) -> list[dict[str, float]]:
    """The simulated columns, for each of the cell's sizes."""
    columns: dict[str, list[float]] = {}
    prior = torch.tensor(plan.prior, dtype=torch.float64, device=CPU)
    for kind, prefix in _PREFIXES.items():
        blocks = [unit for unit in units if unit.kind == kind]
        if not blocks:
            continue
        each = torch.stack([read_tallies(units[unit]) for unit in blocks])
        tallies, draws = each.sum(0), [unit.stop - unit.start for unit in blocks]
        rates = hit_rates(tallies, sum(draws), prior, range(len(prior)))
        assert rates.average is not None and rates.stderr is not None
        assert rates.right is not None and rates.wrong is not None
        stderr, counts = rates.stderr, prior.new_tensor(draws)
        if cell.averaged and len(blocks) > 1:
            stderr = stderr.maximum(between_designs(hits(each[:, 0], prior) / counts, counts))
        found = {
            "hit_rate": rates.average,
            "stderr": stderr,
            "wrong": rates.wrong @ prior,
            "undecided": rates.undecided @ prior,
            "mean_size": mean_sizes(tallies, sum(draws), cell.sizes) @ prior,
            **{f"hit_rate_{name}": rates.right[:, k] for k, name in enumerate(plan.names)},
        }
        columns |= {prefix + name: values.tolist() for name, values in found.items()}
        totals = tallies.sum((-3, -2)).T.tolist()
        if prefix:
            columns["failed_fits"], columns["fits_on_bound"] = (
                totals[Count.FAILED],
                totals[Count.ON_BOUND],
            )
            columns["unconfirmed_fits"] = totals[Count.UNCONFIRMED]
        else:
            columns["unsettled"] = totals[Count.FAILED]
    return [
        {name: values[row] for name, values in columns.items()} for row in range(len(cell.sizes))
    ]
