"""Other periods that fit nearly as well as the best, which its standard error says nothing of."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.maximum.fits import Fits

MOST_ALIASES = 3
_NEARLY = 3.0  # In the log-likelihood: odds of 20 to 1.
_RESOLVED = 2.0  # Large steps: half a cycle over the whole record.


def aliases_among(
    x: Tensor, cost: Tensor, best: Tensor, columns: list[int], unit: Tensor
) -> Tensor:
    """As `Fits.aliases`, from the ends (S, B, p) of climbs, their costs, and the best (B, p).

    `columns` hold the periods, and `unit` (S, B, p) is a large step at each end.
    """
    cost = cost.masked_fill(cost > cost.amin(0) + _NEARLY, torch.inf)
    everyone, found = torch.arange(len(best), device=best.device), []
    # Sorted, since two cycles of a sum may have changed places.
    periods, order = x[..., columns].sort(-1)
    reach, taken = _RESOLVED * unit[..., columns].gather(-1, order), best
    for _ in range(MOST_ALIASES):
        is_same = ((periods - taken[:, columns].sort(-1).values).abs() < reach).all(-1)
        cost = cost.masked_fill(is_same, torch.inf)
        lowest, index = cost.min(0)
        taken = x[index, everyone]
        found.append(torch.cat([taken, -lowest.unsqueeze(-1)], dim=-1))
    return torch.stack(found, dim=1)


def report_aliases(free: FreeParameters, fits: Fits) -> list[dict[str, Any]]:
    """Warn of any, and return those of the first fit that has some."""
    if not fits.aliases.shape[1] or not (has_some := fits.aliases[:, 0, -1].isfinite()).any():
        return []
    row = int(has_some.long().argmax())
    found = [_periods(free, own[:-1], own[-1]) for own in fits.aliases[row] if own[-1].isfinite()]
    best = _periods(free, fits.x[row], fits.log_likelihood[row])
    others = " and ".join(map(describe_alias, found))
    count = f" in {has_some.sum()} of {len(has_some)} fits. In the first of them"
    warnings.warn(
        f"the data do not settle the period of {free.process.label}{count * (len(has_some) > 1)}: "
        f"{describe_alias(best)} is the most likely, but {others} would do nearly as well. "
        "The standard error covers only the first; measure at other times, or give bounds",
        stacklevel=3,
    )
    return found


def describe_alias(alias: dict[str, Any]) -> str:
    values = [
        f"{name} {' '.join(f'{own:.6g}' for own in np.ravel(value))}"
        for name, value in alias.items()
        if name != "log_likelihood"
    ]
    return f"{', '.join(values)} (log-likelihood {alias['log_likelihood']:.2f})"


def _periods(free: FreeParameters, x: Tensor, log_likelihood: Tensor) -> dict[str, Any]:
    values = free.coordinates.by_place(free.estimates(x))
    names = [own.name for own in free.coordinates.parameters if own.role.is_cyclic]
    return {name: values[name].tolist() for name in names} | {
        "log_likelihood": log_likelihood.item()
    }
