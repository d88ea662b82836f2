"""The truth of a batch of sequential runs, revealed one site at a time."""

from torch import Tensor

from torchdisc.gaussian.lookup import CovarianceTable
from torchdisc.gaussian.marginals import moments
from torchdisc.gaussian.tracking import SequentialKriging
from torchdisc.models.pairs import Pairs
from torchdisc.simulation.truths import Truth


class World:
    """R runs among the sites (N, d), from normals (the truth's width + size, R).

    The fields of `known` are tracked beside the truth, which is the one at `source` among them.
    Without a source it is tracked on its own, with other parameters in each run.
    """

    def __init__(
        self,
        truth: Truth,
        known: CovarianceTable | None,
        source: int | None,
        sites: Tensor,
        normals: Tensor,
    ) -> None:
        self._known, self._source, self._sites = known, source, sites
        self._space = truth.process.space
        parameters, normals = normals[: truth.width], normals[truth.width :]
        (size, runs), self._normals = normals.shape, iter(normals)
        self.krigings: list[SequentialKriging] = []
        """That of the known fields comes first, and the truth's last."""
        if known:
            mean, variance = (
                own[:, None].expand(-1, runs, -1) for own in (known.means, known.variances)
            )
            self.krigings.append(SequentialKriging(mean, variance, size))
        if source is None:
            self._process = truth.drawn(parameters.T)
            mean, variance = moments([self._process], sites.expand(runs, -1, -1))
            self.krigings.append(SequentialKriging(mean, variance, size))

    def usable(self) -> Tensor:
        """The sites that nothing tracked already knows to working precision, (R, N)."""
        first, last = self.krigings[0], self.krigings[-1]
        return first.usable() if first is last else first.usable() & last.usable()

    def measure(self, site: Tensor) -> tuple[Tensor, Tensor]:
        """The observations at each run's site (R,), and its distances from all sites, (R, N)."""
        mean, variance = (moment[self._source or 0] for moment in self.krigings[-1].at(site))
        y = mean + variance.sqrt() * next(self._normals)
        pairs = Pairs(self._sites[site].unsqueeze(1), self._sites)
        if self._known:
            covariance, distance = self._known.block(site.unsqueeze(-1), slice(None))
            self.krigings[0].observe(site, covariance.squeeze(-2), y)
            pairs = Pairs(pairs.left, pairs.right, distance)
        if self._source is None:
            self.krigings[-1].observe(site, self._process.covariance(pairs).transpose(0, 1), y)
        return y, self._space.pairs(pairs).distance.squeeze(-2)
