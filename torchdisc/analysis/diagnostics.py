"""Goodness of fit: could these observations have come from this model at all?"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import MAX_SITES
from torchdisc._memory import in_chunks
from torchdisc._progress import step
from torchdisc.gaussian.factor import (
    singular_error,
)
from torchdisc.gaussian.solvers import solver_for
from torchdisc.models.pairs import distances
from torchdisc.models.process import GaussianProcess
from torchdisc.simulation.streams import Purpose, Stream

CHECKS = ("size", "shape", "pattern")
_FEW_SITES, _MANY_SITES = 200, 1200
_DRAWS, _DRAWS_FOR_MANY = 4095, 1023
_NEIGHBOURS = 4


class Examination(NamedTuple):
    """The checks of M models on n observations."""

    log_likelihood: Tensor
    """The models' log-likelihoods, (M,)."""
    checks: Tensor
    """P-values, (M, 3)."""
    loo_miss: Tensor
    """Each observation less its prediction from all the others, (M, n)."""
    loo_score: Tensor
    """The same as a standard normal, (M, n)."""
    loo_log_density: Tensor
    """Each observation's log density given all the others, (M, n)."""


def examine(
    processes: Sequence[GaussianProcess], x: Tensor, y: Tensor, adjusted: Sequence[int]
) -> Examination:
    """Check observations (n,) at sites (n, d), with one model's covariance in memory at a time.

    `adjusted` says how many constants of each equation have been chosen to suit them.
    """
    shuffled = _shuffled(x, y)
    order = shuffled if len(y) > _MANY_SITES else torch.arange(len(y), device=y.device)
    uniform = y.new_tensor(np.random.default_rng(1).random(len(y)))[shuffled.argsort()]
    each = [_residuals(process, x, y[order], uniform[order], order) for process in processes]
    log_likelihood, decorrelated, *left_out = map(torch.stack, zip(*each, strict=True))
    checks = _p_values(decorrelated.T, processes[0].positions(x[order]), y.new_tensor(adjusted))
    back = order.argsort()
    return Examination(log_likelihood, checks, *(member[:, back] for member in left_out))


def _shuffled(x: Tensor, y: Tensor) -> Tensor:
    """Return an order that looks random, and does not depend on the order of the rows."""
    by_value = np.lexsort(torch.cat([y[None], x.T]).cpu().numpy())
    return torch.as_tensor(np.random.default_rng(0).permutation(by_value), device=y.device)


def _residuals(
    process: GaussianProcess, x: Tensor, y: Tensor, uniform: Tensor, order: Tensor
) -> tuple[Tensor, ...]:
    """Return the log-likelihood, the normal scores and the `LeftOut` of y (n,) at x[order]."""
    step(f"checking {process.label} against the data")
    solver = solver_for(process, x[order])
    process.mean(x[None])  # It refuses stated constants that are undefined at a site.
    if solver.singular:
        raise singular_error(process, x, "x")
    # Either root makes the residuals independent. The symmetric one keeps each closest to its
    # own site, and costs over ten times as much.
    scores = solver.normal_scores(y, uniform, symmetrically=len(y) <= _MANY_SITES)
    return solver.log_likelihood(y.unsqueeze(-1))[0], scores, *solver.left_out(y, uniform)


def _p_values(residuals: Tensor, positions: Tensor, adjusted: Tensor) -> Tensor:
    """Return p-values (M, 3) for residuals (n, M), which should be independent standard normals.

    The checks are of their sum of squares, their skewness and kurtosis, and the likeness
    of neighbours.
    """
    n, device = len(residuals), residuals.device
    half, squares = residuals.new_full((), n / 2), residuals.square().sum(0) / 2
    # Each adjusted constant may have taken up one residual, or none. Each tail gets its benefit.
    too_small = torch.special.gammainc((half - adjusted / 2).clamp_min(1e-9), squares)
    tails = too_small.masked_fill(adjusted >= n, 1.0), torch.special.gammaincc(half, squares)
    size = (2 * torch.minimum(*tails)).clamp_max(1)
    if n < 3:
        return torch.stack([size, torch.ones_like(size), torch.ones_like(size)], dim=-1)

    if n > MAX_SITES and positions.shape[-1] == 1:
        return torch.stack(
            [size, *_in_a_long_series(residuals[positions[:, 0].argsort(stable=True)])], dim=-1
        )
    neighbours = _neighbours(positions)
    z, shape = (_kept_null if n <= _FEW_SITES else _null)(n, device)
    draws = len(shape)
    pattern = in_chunks(lambda part: _pattern(z[:, part], neighbours), draws, 7 * n, device, dim=-1)
    null, z = torch.stack([shape, pattern]), _standardised(residuals)
    found = torch.stack([_shape(z), _pattern(z, neighbours)])
    beyond = (null.unsqueeze(-2) >= found.unsqueeze(-1)).sum(-1)
    return torch.cat([size.unsqueeze(0), (1 + beyond).double() / (1 + draws)]).T


def _in_a_long_series(residuals: Tensor) -> tuple[Tensor, Tensor]:
    """Return the other two p-values from their limits, for residuals (n, M) in order of time.

    A row's neighbours are the two on either side.
    """
    z, n = _standardised(residuals), len(residuals)
    likeness = (z[1:] * z[:-1]).sum(0) + (z[2:] * z[:-2]).sum(0) + 2
    return (-n / 12 * _shape(z)).exp(), torch.special.erfc(likeness.abs() / math.sqrt(4 * n))


def _neighbours(positions: Tensor) -> Tensor:
    """Return the few nearest others (n, k) of positions (n, d); among equals, the earliest."""
    n = len(positions)

    def work(part: slice) -> Tensor:
        gaps = distances(positions[part], positions)
        gaps.diagonal(part.start).fill_(torch.inf)
        nearest = []
        for _ in range(min(_NEIGHBOURS, n // 3)):
            nearest.append(gaps.argmin(-1, keepdim=True))
            gaps.scatter_(-1, nearest[-1], torch.inf)
        return torch.cat(nearest, dim=-1)

    return in_chunks(work, n, positions.numel(), positions.device)


def _null(n: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return standardised sets of independent normals (n, D), and the `_shape` of each."""
    draws = range(_DRAWS_FOR_MANY if n > _MANY_SITES else _DRAWS)
    z = _standardised(Stream(0, Purpose.DIAGNOSTIC).normals(n, draws, device).double())
    return z, _shape(z)


_kept_null = lru_cache(maxsize=1)(_null)  # A catalogue's groups come in the order of their sizes.


def _pattern(z: Tensor, neighbours: Tensor) -> Tensor:
    """Return the size of Moran's statistic for each standardised column, up to a factor."""
    around = reduce(Tensor.add_, (z.index_select(0, nearest) for nearest in neighbours.T))
    return ((z * around).mean(0) / neighbours.shape[-1] + 1 / (len(z) - 1)).abs()


def _standardised(residuals: Tensor) -> Tensor:
    centred = residuals - residuals.mean(0)
    return centred / centred.square().mean(0).sqrt().clamp_min(1e-300)


def _shape(z: Tensor) -> Tensor:
    """Return Jarque and Bera's statistic for each standardised column, up to a factor."""
    return z.pow(3).mean(0).square() + (z.square().square().mean(0) - 3).square() / 4
