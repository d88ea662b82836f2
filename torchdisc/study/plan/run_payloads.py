"""What a unit stores of sequential runs, beside their tallies. Each entry has a list by size."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdisc.simulation.runs.outcomes import Records
from torchdisc.simulation.sequential_rates import by_run
from torchdisc.simulation.truths import Truth, true_parameters
from torchdisc.study.file.schema import Settings

SCALE = 2**20
"""Log probabilities are stored as whole multiples of its inverse. Their sums are then exact, and
do not depend on how the runs are cut into units, or on the last bits of a rank's arithmetic."""

_LOWEST = -1e100  # Stands for the logarithm of 0, which JSON cannot hold.


def run_payloads(
    truths: Sequence[Truth], records: Sequence[Records], sizes: Sequence[int], settings: Settings
) -> dict[str, Any]:
    """From each truth's records. `sizes` count all sites of a run."""
    hits, scores = torch.stack(
        [by_run(own, truth.rival or 0) for truth, own in zip(truths, records, strict=True)], dim=2
    )
    whole = _whole(scores)
    found = {
        "log_scores": [[[sum(own), sum(k * k for k in own)] for own in size] for size in whole]
    }
    if settings.paired:
        found |= {"run_hits": hits.tolist(), "run_log_scores": whole}
    if settings.keep:
        values = true_parameters(truths, [own.parameters for own in records])
        return found | {
            "traces": [
                [_traces(own, values, truth, index, n) for truth, own in enumerate(records)]
                for index, n in enumerate(sizes)
            ]
        }
    return found


def _traces(
    records: Records, values: dict[str, Tensor], truth: int, index: int, size: int
) -> dict[str, Any]:
    parameters = {}
    for name, own in values.items():
        columns = own[truth].view(len(records.y), -1).T
        for component, column in enumerate(columns):
            if not column.isnan().any():
                parameters[f"{name}[{component}]" if len(columns) > 1 else name] = column.tolist()
    rows = torch.cat([records.points, records.y.view(*records.points.shape[:2], -1)], -1).tolist()
    lengths = records.lengths.clamp_max(size).tolist()
    return {
        "log_posterior": _whole(records.log_posterior[:, index]),
        "parameters": parameters,
        "paths": [own[:length] for own, length in zip(rows, lengths, strict=True)],
    }


def _whole(logarithms: Tensor) -> Any:
    def nested(values: Any) -> Any:
        return list(map(nested, values)) if isinstance(values, list) else round(values * SCALE)

    return nested(logarithms.clamp_min(_LOWEST).tolist())
