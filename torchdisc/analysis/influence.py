"""The rows that a verdict rests on."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc.gaussian.solvers import solver_for
from torchdisc.models.equations.outputs import observed
from torchdisc.models.process import GaussianProcess

# For naming one row, and two. In a smaller table each row counts for much, which is no news.
_FEWEST_ROWS = (10, 30)
_SHARE_OF_THE_LEAD, _LEAST_ODDS = 2 / 3, 3


def decisive_rows(
    stated: Sequence[GaussianProcess] | None,
    x: Tensor,
    y: Tensor,
    log_posterior: Tensor,
    loo_log_density: Tensor,
    threshold: float,
) -> list[int]:
    """Find one or two rows that give the leader two thirds of its lead, and decide the verdict.

    Without them it is short of the threshold. A lead of less than three to one is too slight to ask
    what it rests on.

    A row's part in the log odds of two rivals is the difference of their log densities for it,
    given the other rows and with their parameters held. Those densities are (M, n), for the
    observations (n,) or (n, O) at x (n, d). The log posterior (M,) need not be normalised.
    `stated` are the rivals if their parameters are known.
    """
    log_posterior, densities = log_posterior.cpu(), loo_log_density.cpu()
    winner, *others = log_posterior.argsort(descending=True, stable=True).tolist()

    if log_posterior[winner] - log_posterior[others[0]] < math.log(_LEAST_ODDS):
        return []

    def is_decisive(part: Tensor, other: int) -> bool:
        lead = log_posterior[winner] - log_posterior[other]
        return bool(part > _SHARE_OF_THE_LEAD * lead and (lead - part).sigmoid() < threshold)

    for count in (k for k, fewest in enumerate(_FEWEST_ROWS, 1) if len(y) >= fewest):
        for other in others:
            parts = densities[winner] - densities[other]
            rows = parts.argsort(descending=True, stable=True)[:count].tolist()
            if not is_decisive(parts[rows].sum(), other):
                continue
            # Two close rows may hold the same evidence, which the sum counts twice. But estimated
            # parameters lean on such rows too, so that there the sum is no exaggeration.
            if not stated:
                return rows
            jointly = [_log_density_of(rows, stated[k], x, y) for k in (winner, other)]
            if is_decisive((jointly[0] - jointly[1]).cpu(), other):
                return rows
    return []


def _log_density_of(rows: list[int], process: GaussianProcess, x: Tensor, y: Tensor) -> Tensor:
    """Return the joint log density of these rows' observations, given all the others."""
    rest = x.new_tensor(sorted({*range(len(y))} - {*rows}), dtype=torch.long)
    return _log_likelihood(process, x, y) - _log_likelihood(process, x[rest], y[rest])


def _log_likelihood(process: GaussianProcess, x: Tensor, y: Tensor) -> Tensor:
    sites, values = observed(process, x, y)
    return solver_for(process, sites).log_likelihood(values.unsqueeze(-1))[0]
