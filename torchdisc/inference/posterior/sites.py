"""Sites with what a posterior needs to know of them, and a rival's covariances between them."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchdisc.gaussian.growing import Column
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess


class Sites(NamedTuple):
    """n sites for each of B data sets. A member that all data sets share has 1 in place of B."""

    points: Tensor
    """(B, n, d)."""
    basis: Tensor
    """The terms of the mean that have a flat prior, (B, n, c)."""
    numbers: Tensor | None = None
    """Their positions among the sites of a `KernelTable`, (B, n)."""

    @property
    def size(self) -> int:
        return self.points.shape[1]

    def rows(self, rows: slice | Tensor) -> "Sites":
        """Those of some of the data sets."""
        return self._mapped(lambda own: rows_of(own, rows))

    def columns(self, columns: slice) -> "Sites":
        """Some of the sites of every data set."""
        return self._mapped(lambda own: own[:, columns])

    def picked(self, index: Tensor) -> "Sites":
        """From sites that are shared, those at `index` (B, q) for each data set."""
        return self._mapped(lambda own: own[0, index])

    def joined(self, later: "Sites") -> "Sites":
        points, basis = joined(self.points, later.points), joined(self.basis, later.basis)
        if self.numbers is None or later.numbers is None:
            return Sites(points, basis)
        return Sites(points, basis, joined(self.numbers, later.numbers))

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Sites":
        numbers = None if self.numbers is None else function(self.numbers)
        return Sites(function(self.points), function(self.basis), numbers)


def rows_of(tensor: Tensor, rows: slice | Tensor) -> Tensor:
    """Some rows of a tensor that has one for each data set, or one for all."""
    return tensor if len(tensor) == 1 else tensor[rows]


def joined(first: Tensor, second: Tensor) -> Tensor:
    """(B or 1, n, ...) and (B or 1, q, ...) -> (B or 1, n + q, ...)."""
    count = len(second) if len(first) == 1 else len(first)
    return torch.cat([own.expand(count, *own.shape[1:]) for own in (first, second)], dim=1)


class AtValues(Protocol):
    """One rival at K parameter values for each of B data sets. Results broadcast to (B, K, ...)."""

    def covariance(self, earlier: Sites, later: Sites) -> Tensor:
        """Between separate observations, (B, K, n, m)."""

    def column(self, earlier: Sites, site: Sites, count: int) -> Column:
        """The same for one later site, under all `count` values."""

    def mean(self, sites: Sites) -> Tensor:
        """Without the terms that have a flat prior, (B, K, n)."""

    def variance(self, sites: Sites) -> Tensor:
        """With the noise, (B, K, n)."""

    def noise(self, sites: Sites) -> Tensor:
        """(B, K, n), or (B, K, 1) if it is the same at every site."""


class Evaluated(NamedTuple):
    """`AtValues`, by calling the kernel. The process has values (B or 1, K, ·)."""

    process: GaussianProcess

    def covariance(self, earlier: Sites, later: Sites) -> Tensor:
        return self.process.covariance(Pairs(earlier.points[:, None], later.points[:, None]))

    def column(self, earlier: Sites, site: Sites, count: int) -> Column:
        return Column.of(self.covariance(earlier, site)[..., 0].expand(-1, count, -1).mT)

    def mean(self, sites: Sites) -> Tensor:
        return self.process.mean(sites.points[:, None])

    def variance(self, sites: Sites) -> Tensor:
        return self.process.covariance(Pairs(sites.points[:, None]))[..., 0] + self.noise(sites)

    def noise(self, sites: Sites) -> Tensor:
        count = 1 if self.process.noise_function.is_uniform else None
        return self.process.noise(sites.points[:, None, :count])
