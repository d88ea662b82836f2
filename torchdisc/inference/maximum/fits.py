"""The outcome of a batch of fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

REACHED = 1e-6
"""A coordinate this close to its bound is on it, whatever rounding makes of the cost there."""


class Fits(NamedTuple):
    """The results of B independent fits."""

    x: Tensor
    """The estimates in coordinates, (B, p)."""
    log_likelihood: Tensor
    """The maxima, (B,); −inf where no covariance that was tried is regular."""
    failed: Tensor
    """Where the search stopped short of a maximum, (B,)."""
    on_bound: Tensor
    """Where an estimate is on one of its bounds, (B, p)."""
    unconfirmed: Tensor
    """Where climbs ended at different maxima, and only one of them at the highest, (B,)."""
    aliases: Tensor
    """Maxima at other periods that are nearly as high, (B, A, p + 1): coordinates, then the
    log-likelihood, which is −inf where there is none. A is 0 if no period is fitted."""


class FitsWithoutAliases:
    """Opens the `Fits` of pickles from a release that did not look for aliases."""

    def __new__(cls, x: Tensor, *members: Any) -> Any:
        return Fits._make([x, *members, no_aliases(x)])


def no_aliases(x: Tensor) -> Tensor:
    """Return the empty `Fits.aliases` of estimates (B, p) with no period among them."""
    return x.new_empty(len(x), 0, x.shape[-1] + 1)


def unflagged(x: Tensor, log_likelihood: Tensor | None = None) -> Fits:
    """Return estimates (B, p) as fits with no flag raised. The log-likelihoods default to 0."""
    on_bound = torch.zeros_like(x, dtype=torch.bool)
    if log_likelihood is None:
        log_likelihood = x.new_zeros(len(x))
    failed, unconfirmed = on_bound.new_zeros(len(x)), on_bound.new_zeros(len(x))
    return Fits(x, log_likelihood, failed, on_bound, unconfirmed, no_aliases(x))


def snap_to_bounds(
    cost: Callable[[Tensor, int], Tensor],
    x: Tensor,
    value: Tensor,
    bounds: tuple[Tensor, Tensor],
    columns: list[int],
    flat: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Move each coordinate to its nearer bound where that costs less than `flat`.

    On a plateau a search stops short of the bound that it is heading for. `cost` takes points
    (B, p) and the column that was moved. Returns the points, their costs and flags (B, p).
    """
    on_bound = torch.zeros_like(x, dtype=torch.bool)
    for column in columns:
        here, low, high = (points[:, column] for points in (x, *bounds))
        nearer = torch.where(here - low < high - here, low, high)
        trial = x.clone()
        trial[:, column] = torch.where(nearer.isfinite(), nearer, here)
        there = cost(trial, column)
        is_flat = there.isfinite() & (there <= value + flat)
        on_bound[:, column] = nearer.isfinite() & (is_flat | ((nearer - here).abs() < REACHED))
        x, value = torch.where(is_flat[:, None], trial, x), torch.where(is_flat, there, value)
    return x, value, on_bound
