"""Adding up the units of one row: its rates, log scores, differences and traces."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import CPU
from torchdisc.criteria.static.baselines import RANDOM_DESIGNS
from torchdisc.simulation.rates import HitRates, between_designs, hit_rates, hits
from torchdisc.simulation.sequential_rates import mean_of_sums, paired_mean
from torchdisc.study.folder.folder import StudyFolder
from torchdisc.study.plan.payloads import SCALE, read_tallies
from torchdisc.study.plan.work import Cell, Unit, random_block
from torchdisc.tables.forms import written

MEANS = {
    "log_score": "log_scores",
    "information_gain": "gains",
    "upper_information_gain": "upper_gains",
}
"""The columns that are means over runs, each with the key of a unit's sums."""
DIFFERENCES = {
    "difference": "run_hits",
    "log_score_difference": "run_log_scores",
    "information_gain_difference": "run_gains",
}
"""Those that are taken run by run from the baseline's, each with the key of the runs' values."""


class Pooled(NamedTuple):
    tallies: Tensor
    """The counts for each truth and verdict, (T, M, 5)."""
    rates: HitRates
    stderr: float
    """The standard error of the hit rate, with the scatter between random designs."""

    @property
    def of_draws(self) -> float:
        """The standard error without that scatter: the part that more draws would reduce."""
        assert self.rates.stderr is not None
        return self.rates.stderr.item()


def pooled(store: StudyFolder, cell: Cell, units: Sequence[Unit]) -> Pooled:
    """Add up one or more sound units of a row."""
    tallies = read_tallies([store.read(unit) or {} for unit in units])
    shares = tallies.new_tensor(store.plan.shares(cell, units[0].kind))
    draws = [unit.stop - unit.start for unit in units]
    rates = hit_rates(tallies.sum(0), sum(draws), shares, store.plan.truths)
    assert rates.stderr is not None
    stderr = rates.stderr.item()
    designs = [random_block(unit.start)[0] for unit in units] if cell.averaged else []
    if len(set(designs)) > 1:
        index = torch.tensor(designs, device=CPU)
        right, counts = (
            shares.new_zeros(RANDOM_DESIGNS).index_add(0, index, amounts)
            for amounts in (
                hits(tallies[:, :, store.plan.truths], shares),
                shares.new_tensor(draws),
            )
        )
        used = counts > 0
        stderr = max(stderr, between_designs(right[used] / counts[used], counts[used]).item())
    return Pooled(tallies.sum(0), rates, stderr)


def means(store: StudyFolder, units: Sequence[Unit], shares: list[float]) -> dict[str, float]:
    """Return those of a row's `MEANS` that all its units have stored, with their errors."""
    results = [store.read(unit) or {} for unit in units]
    found: dict[str, float] = {}
    runs = sum(unit.stop - unit.start for unit in units)
    for name, key in MEANS.items():
        if all(key in result for result in results):
            sums = [
                [sum(r[key][0][truth][k] for r in results) / SCALE ** (k + 1) for k in (0, 1)]
                for truth in range(len(shares))
            ]
            found |= _finite(name, *mean_of_sums(_tensor(sums), runs, _tensor(shares)))
    return found


def differences(
    store: StudyFolder, units: Sequence[Unit], baseline: Sequence[Unit], shares: list[float]
) -> dict[str, float]:
    """Return a row's `DIFFERENCES` with their errors, in the runs that the baseline has too."""
    found: dict[str, float] = {}
    for name, key in DIFFERENCES.items():
        if units and baseline and key in (store.read(units[0]) or {}):
            (runs, own), (other_runs, other) = (_by_run(store, u, key) for u in (units, baseline))
            gaps = own[:, torch.isin(runs, other_runs)] - other[:, torch.isin(other_runs, runs)]
            found |= _finite(name, *paired_mean(gaps, _tensor(shares)))
    return found


def traces(store: StudyFolder, units: Sequence[Unit]) -> Iterator[dict[str, Any]]:
    """Yield each run's truth, the rivals' log probabilities and the truth's parameters."""
    names = store.plan.model_names
    for label, stored, index in _runs(store, units):
        logs = zip(names, stored["log_posterior"][index], strict=True)
        yield {
            **label,
            "sites": len(stored["paths"][index]) - len(store.plan.existing),
            **{f"log_posterior_{name}": round(value / SCALE, 6) for name, value in logs},
            **{f"true_{name}": values[index] for name, values in stored["parameters"].items()},
        }


def paths(store: StudyFolder, units: Sequence[Unit]) -> Iterator[list[Any]]:
    """Yield the truth, the run, the step, the site and what was seen, for each site of a run."""
    width = len(store.plan.columns)
    for label, stored, index in _runs(store, units):
        rows = stored["paths"][index]
        sites = written([row[:width] for row in rows], store.plan.forms)
        for step, (site, row) in enumerate(zip(sites, rows, strict=True), 1):
            yield [*label.values(), step, *site, *row[width:]]


def _runs(
    store: StudyFolder, units: Sequence[Unit]
) -> Iterator[tuple[dict[str, Any], dict[str, Any], int]]:
    for truth, rival in enumerate(store.plan.truths):
        name = store.plan.model_names[rival]
        for unit in units:
            stored = (store.read(unit) or {})["traces"][0][truth]
            for index, run in enumerate(range(unit.start, unit.stop)):
                yield {"truth": name, "run": run}, stored, index


def _by_run(store: StudyFolder, units: Sequence[Unit], key: str) -> tuple[Tensor, Tensor]:
    """Return the runs' numbers (R,), and their values (T, R) under this key."""
    values = torch.cat([_tensor((store.read(unit) or {})[key][0]) for unit in units], dim=-1)
    runs = torch.cat([torch.arange(unit.start, unit.stop, device=CPU) for unit in units])
    return runs, values if key == "run_hits" else values / SCALE


def _finite(name: str, value: Tensor, error: Tensor) -> dict[str, float]:
    """Return those of a column and its error that are finite. A single run has no error."""
    pair = {name: value.item(), f"{name}_stderr": error.item()}
    return {key: number for key, number in pair.items() if abs(number) < torch.inf}


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device=CPU)
