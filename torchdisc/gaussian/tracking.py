"""Conditioning on one more site at a time, by rank-one updates."""

import torch
from torch import Tensor

from torchdisc.gaussian.factor import SAFE
from torchdisc.gaussian.solvers import normal_log_density


class SequentialKriging:
    """The predictions of M fixed processes at N sites, in R runs that observe different ones."""

    def __init__(self, mean: Tensor, variance: Tensor, size: int) -> None:
        """Start from prior means and noisy variances (M, R, N), with room for `size` sites."""
        count, runs, sites = mean.shape
        self.mean = mean.clone(memory_format=torch.contiguous_format)
        self.variance = variance.clone(memory_format=torch.contiguous_format)
        self.log_likelihood = mean.new_zeros(count, runs)
        self._floor = SAFE * variance
        self._rows = mean.new_empty(count, runs, size, sites)
        self._count = 0

    def at(self, site: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance (M, R) of the next observation at each run's site (R,)."""
        index = site[:, None].expand(len(self.mean), -1, -1)
        return self.mean.gather(-1, index)[..., 0], self.variance.gather(-1, index)[..., 0]

    def usable(self) -> Tensor:
        """Return the sites that no process already knows to working precision, (R, N)."""
        return (self.variance - self._floor).amin(0) > 0

    def observe(self, site: Tensor, covariance: Tensor, y: Tensor) -> None:
        """Take in y (R,) at `site` (R,), whose noise-free prior covariances are (M, R, N)."""
        mean, variance = self.at(site)
        root = variance.sqrt()
        innovation = (y - mean) / root
        self.log_likelihood += normal_log_density(variance.log(), innovation.square(), 1)

        if self._count == self._rows.shape[2]:
            self._rows = torch.nn.functional.pad(self._rows, (0, 0, 0, max(8, self._count // 2)))
        earlier = self._rows[:, :, : self._count].flatten(0, 1)
        loadings = earlier.gather(
            -1, site.repeat(len(mean))[:, None, None].expand(-1, self._count, 1)
        )
        row = torch.baddbmm(covariance.flatten(0, 1).unsqueeze(1), loadings.mT, earlier, alpha=-1)
        row = row.view_as(covariance).div_(root.unsqueeze(-1))
        self._rows[:, :, self._count] = row
        self._count += 1
        self.mean.addcmul_(row, innovation.unsqueeze(-1))
        self.variance.addcmul_(row, row, value=-1)
