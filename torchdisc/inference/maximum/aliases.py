"""Other periods that fit nearly as well as the best, which its standard error says nothing of."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.maximum.fits import Fits

_MOST_ALIASES = 3
_NEARLY = 3.0  # A difference in log-likelihood: odds of 20 to 1.
_RESOLVED = 2.0  # This many large steps are half a cycle over the whole record.


def aliases_among(
    x: Tensor, cost: Tensor, best: Tensor, columns: list[int], unit: Tensor
) -> Tensor:
    """Return `Fits.aliases` from the ends (S, B, p) of climbs, their costs and the best (B, p).

    `columns` hold the periods, and `unit` (S, B, p) is a large step at each end.
    """
    cost = cost.masked_fill(cost > cost.amin(0) + _NEARLY, torch.inf)
    everyone, found = torch.arange(len(best), device=best.device), []
    # Sorted, since two cycles of a sum may have changed places.
    periods, order = x[..., columns].sort(-1)
    reach, taken = _RESOLVED * unit[..., columns].gather(-1, order), best
    for _ in range(_MOST_ALIASES):
        is_same = ((periods - taken[:, columns].sort(-1).values).abs() < reach).all(-1)
        cost = cost.masked_fill(is_same, torch.inf)
        lowest, index = cost.min(0)
        taken = x[index, everyone]
        found.append(torch.cat([taken, -lowest.unsqueeze(-1)], dim=-1))
    return torch.stack(found, dim=1)


def report_aliases(free: FreeParameters, fits: Fits) -> list[dict[str, Any]]:
    """Warn if any fit has aliases, and return those of the first that has."""
    if not fits.aliases.shape[1] or not (has_some := fits.aliases[:, 0, -1].isfinite()).any():
        return []
    row = int(has_some.long().argmax())
    aliases = [alias for alias in fits.aliases[row] if alias[-1].isfinite()]
    found = [_periods(free, alias[:-1], alias[-1]) for alias in aliases]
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
    """Return an alias's periods and log-likelihood as text."""
    values = [
        f"{name} {' '.join(f'{number:.6g}' for number in np.ravel(value))}"
        for name, value in alias.items()
        if name != "log_likelihood"
    ]
    return f"{', '.join(values)} (log-likelihood {alias['log_likelihood']:.2f})"


def _periods(free: FreeParameters, x: Tensor, log_likelihood: Tensor) -> dict[str, Any]:
    """Return the periods among coordinates x (p,) by name, with the log-likelihood."""
    values = free.coordinates.by_place(free.estimates(x))
    periods = {
        parameter.name: values[parameter.name].tolist()
        for parameter in free.coordinates.parameters
        if parameter.role.is_cyclic
    }
    return {**periods, "log_likelihood": log_likelihood.item()}
