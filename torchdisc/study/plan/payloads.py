"""What a unit of draws or runs stores. Each entry but its design's digest is a list by size."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import CPU
from torchdisc.simulation.rates import Count
from torchdisc.simulation.runs.outcomes import Records
from torchdisc.simulation.sequential_rates import by_run
from torchdisc.simulation.truths import Truth, true_parameters
from torchdisc.study.file.schema import Settings

Payload = dict[str, Any]

SCALE = 2**20
"""Log probabilities are stored as whole multiples of its inverse. Their sums are then exact, and
do not depend on how the runs are cut into units, or on the last bits of a rank's arithmetic."""

_LOWEST = -1e100  # Stands for the logarithm of 0, which JSON cannot hold.
_FURTHER_COUNTS = {"unconfirmed": Count.UNCONFIRMED, "sites_saved": Count.SITES_SAVED}


def tally_payload(tallies: Tensor) -> Payload:
    """Store tallies (sizes, T, M, 5) as the format has them: three counts, and others by name."""
    further = {key: tallies[..., count] for key, count in _FURTHER_COUNTS.items()}
    stored = {key: counts.tolist() for key, counts in further.items() if counts.any()}
    return {"tallies": tallies[..., : -len(further)].tolist(), **stored}


def of_one_size(result: Payload, position: int) -> Payload:
    """Return the part for one size of a result that holds several."""
    return {
        key: value if key == "design" else value[position : position + 1]
        for key, value in result.items()
    }


def read_tallies(results: Sequence[Payload]) -> Tensor:
    """Return the tallies of K units of one size, (K, T, M, 5)."""
    tallies = torch.tensor(
        [result["tallies"][0] for result in results], dtype=torch.float64, device=CPU
    )
    zeros = [tallies.new_zeros(tallies.shape[1:-1]).tolist()]
    further = [
        tallies.new_tensor([result.get(key, zeros)[0] for result in results])
        for key in _FURTHER_COUNTS
    ]
    return torch.cat([tallies, torch.stack(further, dim=-1)], dim=-1)


def run_payloads(
    truths: Sequence[Truth], records: Sequence[Records], sizes: Sequence[int], settings: Settings
) -> Payload:
    """Return what is stored of each truth's runs, beside tallies. `sizes` count all sites."""
    hits, scores = torch.stack(
        [by_run(record, truth.rival or 0) for truth, record in zip(truths, records, strict=True)],
        dim=2,
    )
    whole = _whole(scores)
    found: Payload = {"log_scores": _sums(whole)}
    if settings.paired:
        found |= {"run_hits": hits.tolist(), "run_log_scores": whole}
    if settings.keep:
        values = true_parameters(truths, [record.parameters for record in records])
        found["traces"] = [
            [_traces(record, values, truth, index, n) for truth, record in enumerate(records)]
            for index, n in enumerate(sizes)
        ]
    return found


def gain_payload(terms: Tensor, paired: bool) -> Payload:
    """Return what is stored of the runs' lower and upper information gains, (2, sizes, T, R)."""
    lower, upper = _whole(terms)
    found = {"gains": _sums(lower), "upper_gains": _sums(upper)}
    return found | ({"run_gains": lower} if paired else {})


def _sums(whole: Any) -> Any:
    """Return the sums of values and of squares over the runs, by size and truth."""
    return [[[sum(row), sum(k * k for k in row)] for row in size] for size in whole]


def _traces(
    records: Records, values: dict[str, Tensor], truth: int, index: int, size: int
) -> dict[str, Any]:
    parameters = {}
    for name, value in values.items():
        columns = value[truth].view(len(records.y), -1).T
        for component, column in enumerate(columns):
            if not column.isnan().any():
                parameters[f"{name}[{component}]" if len(columns) > 1 else name] = column.tolist()
    rows = torch.cat([records.points, records.y.view(*records.points.shape[:2], -1)], -1).tolist()
    lengths = records.lengths.clamp_max(size).tolist()
    return {
        "log_posterior": _whole(records.log_posterior[:, index]),
        "parameters": parameters,
        "paths": [path[:length] for path, length in zip(rows, lengths, strict=True)],
    }


def _whole(logarithms: Tensor) -> Any:
    def nested(values: Any) -> Any:
        return list(map(nested, values)) if isinstance(values, list) else round(values * SCALE)

    return nested(logarithms.clamp(_LOWEST, -_LOWEST).tolist())
