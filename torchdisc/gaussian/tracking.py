"""Conditioning on one more site at a time, by rank-one updates."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.factor import SAFE
from torchdisc.gaussian.solvers import normal_log_density

# The planes (M, R, N) that are kept. From `_ROWS` on there is one for each observation.
_VARIANCE, _MEAN, _COVARIANCE, _ROWS = range(4)


class _Column(NamedTuple):
    """What the planes hold at one site (R,) of each run."""

    site: Tensor
    entries: Tensor
    """One for each plane in use, (planes, M, R)."""
    deviation: Tensor
    """The root of the variance, (M, R)."""


class SequentialKriging:
    """The predictions of M fixed processes at N sites, in R runs that observe different ones.

    The moments and the rows of the Cholesky factors share one tensor. One lookup then finds all
    that a site needs, and one product writes the next row where it belongs.
    """

    def __init__(self, mean: Tensor, variance: Tensor, size: int, weighs: bool) -> None:
        """Start from prior means and noisy variances (M, R, N), with room for `size` sites.

        The likelihood is kept up only if it `weighs` the processes.
        """
        self._planes = mean.new_empty(_ROWS + size, *mean.shape)
        self.mean.copy_(mean)
        self.variance.copy_(variance)
        is_shared = variance.stride(1) == 0
        self._floor = SAFE * (variance[:, :1] if is_shared else variance)
        self._deviance = mean.new_zeros(mean.shape[:2]) if weighs else None
        self._count = 0
        self._column: _Column | None = None

    @property
    def mean(self) -> Tensor:
        """The means given the observations, (M, R, N)."""
        return self._planes[_MEAN]

    @property
    def variance(self) -> Tensor:
        """The noisy variances given the observations, (M, R, N)."""
        return self._planes[_VARIANCE]

    @property
    def covariance(self) -> Tensor:
        """Where `observe` expects its sites' noise-free prior covariances, (M, R, N)."""
        return self._planes[_COVARIANCE]

    @property
    def deviance(self) -> Tensor:
        """Minus twice the log-likelihood, without its constant, (M, R)."""
        assert self._deviance is not None
        return self._deviance

    def log_likelihood(self) -> Tensor:
        """Return the log density of the observations so far, (M, R)."""
        return normal_log_density(self.deviance, 0.0, self._count)

    def at(self, site: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and standard deviation (M, R) of each run's next value at `site` (R,)."""
        column = self._column_at(site)
        return column.entries[_MEAN], column.deviation

    def mark_usable(self, flags: Tensor) -> None:
        """Set flags (M, R, P) at those of the first P sites not yet known to working precision."""
        sites = slice(flags.shape[-1])
        torch.gt(self.variance[..., sites], self._floor[..., sites], out=flags)

    def observe(self, site: Tensor, y: Tensor) -> None:
        """Take in y (R,) at `site` (R,), once `covariance` has been filled in for it."""
        _, entries, deviation = self._column_at(site)
        self._column, used = None, len(entries)
        if used == len(self._planes):
            planes = self._planes.new_empty(used + max(8, self._count // 2), *self.mean.shape)
            planes[:used] = self._planes
            self._planes = planes

        # The innovation and the new row both come out negated, and the signs cancel in use.
        entries[_MEAN].sub_(y)
        entries[_COVARIANCE].fill_(-1)
        entries[_MEAN:].div_(deviation)
        innovation, row = entries[_MEAN], self._planes[used]
        torch.bmm(
            entries[_COVARIANCE:].flatten(1).T.unsqueeze(1),
            self._planes[_COVARIANCE:used].flatten(1, 2).transpose(0, 1),
            out=row.flatten(0, 1).unsqueeze(1),
        )
        self.mean.addcmul_(row, innovation.unsqueeze(-1))
        self.variance.addcmul_(row, row, value=-1)
        if self._deviance is not None:
            self._deviance.add_(entries[_VARIANCE].log_()).addcmul_(innovation, innovation)
        self._count += 1

    def _column_at(self, site: Tensor) -> _Column:
        """Look the site up, unless that was just done to draw its value."""
        if self._column is None or self._column.site is not site:
            planes = self._planes[: _ROWS + self._count]
            # With the planes last, so that each run's weights lie together for the product.
            index = site[:, None, None].expand(planes.shape[1], -1, 1, len(planes))
            entries = planes.movedim(0, -1).gather(2, index)[:, :, 0].movedim(-1, 0)
            self._column = _Column(site, entries, entries[_VARIANCE].sqrt())
        return self._column
