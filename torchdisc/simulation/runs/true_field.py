"""The truth of a batch of sequential runs, revealed one site at a time."""

from torch import Tensor

from torchdisc.gaussian.lookup import CovarianceTable
from torchdisc.gaussian.marginals import moments
from torchdisc.gaussian.tracking import SequentialKriging
from torchdisc.models.pairs import Pairs
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.truths import Truth


class SharedFields:
    """Whatever is the same in every run is read from one table: the rivals, if their parameters are
    known, and a truth with nothing to draw, which is then the one at `source`."""

    def __init__(self, truth: Truth, problem: DesignProblem, rivals_are_known: bool) -> None:
        tracked = list(problem.rivals) if rivals_are_known else []
        self.truth, self.sites = truth, problem.all_sites
        self.source = None if truth.width else truth.rival
        if not truth.width and (not rivals_are_known or truth.rival is None):
            self.source = len(tracked)
            tracked.append(truth.process)
        self.table = CovarianceTable(tracked, self.sites, problem.space) if tracked else None
        self.count = len(tracked) + (self.source is None)
        """Of the fields that a run tracks."""


class TrueField:
    """Of R runs, from normals (the truth's width + size, R)."""

    def __init__(self, shared: SharedFields, normals: Tensor) -> None:
        self._shared, truth, table = shared, shared.truth, shared.table
        self._positions = truth.process.space(shared.sites)
        parameters, normals = normals[: truth.width], normals[truth.width :]
        (size, runs), self._normals = normals.shape, iter(normals)
        self.krigings: list[SequentialKriging] = []
        """That of the shared fields comes first, and the truth's last."""
        if table:
            mean, variance = (
                own[:, None].expand(-1, runs, -1) for own in (table.means, table.variances)
            )
            self.krigings.append(SequentialKriging(mean, variance, size))
        if shared.source is None:
            self._process = truth.drawn(parameters.T)
            mean, variance = moments([self._process], shared.sites.expand(runs, -1, -1))
            self.krigings.append(SequentialKriging(mean, variance, size))

    def usable(self) -> Tensor:
        """The sites that nothing tracked already knows to working precision, (R, N)."""
        first, last = self.krigings[0], self.krigings[-1]
        return first.usable() if first is last else first.usable() & last.usable()

    def measure(self, site: Tensor) -> tuple[Tensor, Tensor]:
        """The observations at each run's site (R,), and its distances from all sites, (R, N)."""
        shared, row = self._shared, site.unsqueeze(-1)
        mean, variance = (moment[shared.source or 0] for moment in self.krigings[-1].at(site))
        y = mean + variance.sqrt() * next(self._normals)
        if shared.table:
            covariance, distance = shared.table.block(row, slice(None))
            self.krigings[0].observe(site, covariance.squeeze(-2), y)
        if shared.source is None:
            positions = Pairs(self._positions[row], self._positions)
            pairs = Pairs(shared.sites[row], shared.sites).at(self._process.space, positions)
            self.krigings[-1].observe(site, self._process.covariance(pairs).transpose(0, 1), y)
            distance = positions.distance
        return y, distance.squeeze(-2)
