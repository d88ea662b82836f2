"""Sites with what a posterior needs to know of them, and a rival's covariances between them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.growing_rows import Column
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess


class Sites(NamedTuple):
    """The n sites of each of B data sets. A member that they all share has 1 in place of B."""

    points: Tensor
    """The coordinates, (B, n, d)."""
    basis: Tensor
    """The terms of the mean that have a flat prior, (B, n, c)."""
    numbers: Tensor | None = None
    """Their positions among the sites of a `KernelTable`, (B, n)."""

    @property
    def size(self) -> int:
        """The number of sites, n."""
        return self.points.shape[1]

    def rows(self, rows: slice | Tensor) -> "Sites":
        """Return the sites of some of the data sets."""
        return self._mapped(lambda member: rows_of(member, rows))

    def columns(self, columns: slice) -> "Sites":
        """Return some of the sites of every data set."""
        return self._mapped(lambda member: member[:, columns])

    def picked(self, index: Tensor) -> "Sites":
        """Return for each data set those of the shared sites that are at `index` (B, q)."""
        return self._mapped(lambda member: member[0, index])

    def joined(self, later: "Sites") -> "Sites":
        """Return these sites followed by the later ones."""
        points, basis = joined(self.points, later.points), joined(self.basis, later.basis)
        if self.numbers is None or later.numbers is None:
            return Sites(points, basis)
        return Sites(points, basis, joined(self.numbers, later.numbers))

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Sites":
        numbers = None if self.numbers is None else function(self.numbers)
        return Sites(function(self.points), function(self.basis), numbers)


def rows_of(tensor: Tensor, rows: slice | Tensor) -> Tensor:
    """Return some rows of a tensor that has one for each data set, or one for all."""
    return tensor if len(tensor) == 1 else tensor[rows]


def joined(first: Tensor, second: Tensor) -> Tensor:
    """Join (B or 1, n, ...) and (B or 1, q, ...) into (B or 1, n + q, ...)."""
    count = len(second) if len(first) == 1 else len(first)
    return torch.cat([part.expand(count, *part.shape[1:]) for part in (first, second)], dim=1)


class Evaluated(NamedTuple):
    """One rival at K values for each of B data sets, by calling its kernel.

    The process has values (B or 1, K, ·). Results broadcast to (B, K, ...).
    """

    process: GaussianProcess

    def covariance(self, earlier: Sites, later: Sites) -> Tensor:
        """Return the covariances between separate observations, (B, K, n, m)."""
        return self.process.covariance(Pairs(earlier.points[:, None], later.points[:, None]))

    def column(self, earlier: Sites, site: Sites, count: int) -> Column:
        """Return the covariances with one later site, under all `count` values."""
        return Column.of(self.covariance(earlier, site)[..., 0].expand(-1, count, -1).mT)

    def mean(self, sites: Sites) -> Tensor:
        """Return the mean without the terms that have a flat prior, (B, K, n)."""
        return self.process.mean(sites.points[:, None])

    def variance(self, sites: Sites) -> Tensor:
        """Return the variance of an observation, with its noise, (B, K, n)."""
        return self.process.covariance(Pairs(sites.points[:, None]))[..., 0] + self.noise(sites)

    def noise(self, sites: Sites) -> Tensor:
        """Return the noise variance, (B, K, n); or (B, K, 1) if it is the same at every site."""
        count = 1 if self.process.noise_function.is_uniform else None
        return self.process.noise(sites.points[:, None, :count])
