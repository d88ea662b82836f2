"""What the units of sequential rows say beyond their counts: log scores, differences and traces."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import CPU
from torchdisc.simulation.sequential_rates import mean_of_sums, paired_mean
from torchdisc.study.folder.folder import StudyFolder
from torchdisc.study.plan.run_payloads import SCALE
from torchdisc.study.plan.work import Unit
from torchdisc.tables.forms import written

SCORE_COLUMNS = ["log_score", "log_score_stderr"]
DIFFERENCE_COLUMNS = [
    "difference",
    "difference_stderr",
    "log_score_difference",
    "log_score_difference_stderr",
]


def log_score(store: StudyFolder, units: Sequence[Unit], shares: list[float]) -> dict[str, float]:
    """Nothing if a unit is from a format that did not store it."""
    results = [store.read(unit) or {} for unit in units]
    if not all("log_scores" in own for own in results):
        return {}
    prior = _tensor(shares)
    sums = [
        [sum(own["log_scores"][0][truth][k] for own in results) / SCALE ** (k + 1) for k in (0, 1)]
        for truth in range(len(prior))
    ]
    runs = sum(unit.stop - unit.start for unit in units)
    return _finite(SCORE_COLUMNS, torch.stack(mean_of_sums(_tensor(sums), runs, prior)))


def differences(
    store: StudyFolder, units: Sequence[Unit], baseline: Sequence[Unit], shares: list[float]
) -> dict[str, float]:
    """Over the runs that both rows have."""
    if not units or not baseline:
        return {}
    (own_runs, own), (other_runs, other) = _by_run(store, units), _by_run(store, baseline)
    gaps = own[..., torch.isin(own_runs, other_runs)] - other[..., torch.isin(other_runs, own_runs)]
    found = torch.stack(paired_mean(gaps, _tensor(shares)), dim=-1)
    return _finite(DIFFERENCE_COLUMNS, found.flatten())


def traces(store: StudyFolder, units: Sequence[Unit]) -> Iterator[dict[str, Any]]:
    """For each run: its truth, the rivals' log probabilities, and the truth's parameters."""
    names = store.plan.model_names
    for label, stored, index in _runs(store, units):
        logs = zip(names, stored["log_posterior"][index], strict=True)
        yield {
            **label,
            "sites": len(stored["paths"][index]) - len(store.plan.existing),
            **{f"log_posterior_{name}": round(value / SCALE, 6) for name, value in logs},
            **{f"true_{name}": own[index] for name, own in stored["parameters"].items()},
        }


def paths(store: StudyFolder, units: Sequence[Unit]) -> Iterator[list[Any]]:
    """For each site of each run: the truth, the run, the step, the site and what was seen there."""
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


def _by_run(store: StudyFolder, units: Sequence[Unit]) -> tuple[Tensor, Tensor]:
    """The runs' numbers (R,), and their hits and log scores, (2, T, R)."""
    results = [store.read(unit) or {} for unit in units]
    hits, scores = (
        torch.cat([_tensor(own[key][0]) for own in results], dim=-1)
        for key in ("run_hits", "run_log_scores")
    )
    runs = torch.cat([torch.arange(unit.start, unit.stop, device=CPU) for unit in units])
    return runs, torch.stack([hits, scores / SCALE])


def _finite(names: Sequence[str], values: Tensor) -> dict[str, float]:
    """One run has no standard error."""
    return {
        name: own for name, own in zip(names, values.tolist(), strict=True) if abs(own) < torch.inf
    }


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device=CPU)
