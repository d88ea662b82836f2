"""The outcome of a batch of fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

REACHED = 1e-6
"""A coordinate this close to its bound is on it, whatever rounding makes of the cost there."""


class Fits(NamedTuple):
    """B independent fits."""

    x: Tensor
    """The estimates in coordinates, (B, p)."""
    log_likelihood: Tensor
    """(B,); −inf where no covariance that was tried is regular."""
    failed: Tensor
    """Where the search stopped short of a maximum, (B,)."""
    on_bound: Tensor
    """(B, p)."""
    unconfirmed: Tensor
    """Where climbs ended at different maxima, and only one of them at the highest, (B,)."""
    aliases: Tensor
    """Maxima at other periods that are nearly as high, (B, A, p + 1): coordinates, then the
    log-likelihood, which is −inf where there is none. A is 0 if no period is fitted."""

    def overwrite(self, rows: Tensor, others: "Fits") -> None:
        for member, replacement in zip(self, others, strict=True):
            member[rows] = replacement


class FitsWithoutAliases:
    """Opens the `Fits` of pickles from a release that did not look for aliases."""

    def __new__(cls, x: Tensor, *members: Any) -> Any:
        return Fits._make([x, *members, no_aliases(x)])


def no_aliases(x: Tensor) -> Tensor:
    """For estimates (B, p) with no period among them."""
    return x.new_empty(len(x), 0, x.shape[-1] + 1)


def unfitted(log_likelihood: Tensor) -> Fits:
    """Of a model with nothing to fit, (B,)."""
    nothing = log_likelihood.new_empty(len(log_likelihood), 0)
    never = torch.zeros_like(log_likelihood, dtype=torch.bool)
    return Fits(nothing, log_likelihood, never, nothing.bool(), never, no_aliases(nothing))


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
        here, low, high = (each[:, column] for each in (x, *bounds))
        nearer = torch.where(here - low < high - here, low, high)
        trial = x.clone()
        trial[:, column] = torch.where(nearer.isfinite(), nearer, here)
        there = cost(trial, column)
        is_flat = there.isfinite() & (there <= value + flat)
        on_bound[:, column] = nearer.isfinite() & (is_flat | ((nearer - here).abs() < REACHED))
        x, value = torch.where(is_flat[:, None], trial, x), torch.where(is_flat, there, value)
    return x, value, on_bound
