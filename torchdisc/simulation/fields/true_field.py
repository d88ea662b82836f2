"""The truth of a batch of sequential runs, revealed one site at a time."""

from functools import cached_property

import torch
from torch import Tensor

from torchdisc.gaussian.lookup import CovarianceTable
from torchdisc.gaussian.marginals import moments
from torchdisc.gaussian.tracking import SequentialKriging
from torchdisc.models.pairs import Pairs, distances
from torchdisc.models.process import GaussianProcess
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.fields.fixed_field import WholeField
from torchdisc.simulation.truths import Truth


class SharedFields:
    """The fields that are the same in every run, and so are read from one table.

    They are the rivals, if their parameters are known, and a truth that has no parameters to draw.
    `truth` is None if each run's field is drawn in advance.
    """

    def __init__(self, truth: Truth | None, problem: DesignProblem, rivals_are_known: bool) -> None:
        tracked = list(problem.rivals) if rivals_are_known else []
        self.truth = truth
        self.sites = problem.all_sites
        self.candidates = len(problem.candidates)
        """How many of the sites, from the first on, a run may choose."""
        self.space = problem.space
        self.rivals_are_known = rivals_are_known
        self._least_gap = problem.spacing.least_gap
        self.given = problem.given.y if problem.given else problem.prior[:0]
        """The values of the data in hand, which every run sees first."""
        self.source = None if not truth or truth.width else truth.rival
        """The truth's position in the table, if it is there."""
        if truth and not truth.width and not (rivals_are_known and truth.is_among(tracked)):
            self.source = len(tracked)
            tracked.append(truth.process)
        self.table = CovarianceTable(tracked, self.sites, problem.space) if tracked else None
        self.count = len(tracked) + (self.source is None)
        """The number of fields that a run tracks."""

    def apart(self, distance: Tensor) -> Tensor:
        """Return the candidates (..., N) that may join a site at these distances from all sites."""
        return distance[..., : self.candidates] >= self._least_gap

    @cached_property
    def tabulated_apart(self) -> Tensor:
        """The candidates that may join each of the sites, (T, N), if the table is tabulated."""
        assert self.table
        return self.apart(self.table.whole[1])


class TrueField:
    """The truth of R runs, with room for `size` observations.

    `drawn` is either a whole field for each run, or normals (the truth's width + size, R) from
    which each observation is drawn given the earlier ones.
    """

    def __init__(self, shared: SharedFields, drawn: WholeField | Tensor, size: int) -> None:
        truth, table = shared.truth, shared.table
        self._shared = shared
        self._drawn = drawn
        self._positions = shared.space(shared.sites)
        self._process: GaussianProcess | None = None
        self.runs = drawn.shape[-1] if isinstance(drawn, Tensor) else len(drawn.numbers.keys)
        self.krigings: list[SequentialKriging] = []
        """The predictions that are tracked: the shared fields' first, and the truth's last."""
        if table:
            mean = table.means[:, None].expand(-1, self.runs, -1)
            variance = table.variances[:, None].expand_as(mean)
            self.krigings.append(SequentialKriging(mean, variance, size, shared.rivals_are_known))
        if truth and isinstance(drawn, Tensor):
            self._drawn = drawn[truth.width :]
            if shared.source is None:
                self._process = truth.drawn(drawn[: truth.width].T)
                mean, variance = moments([self._process], shared.sites.expand(self.runs, -1, -1))
                self.krigings.append(SequentialKriging(mean, variance, size, weighs=False))
        tracked = sum(len(kriging.mean) for kriging in self.krigings)
        # Whether a candidate is far enough from the sites, then whether each field leaves it open.
        shape = 1 + tracked, self.runs, shared.candidates
        self._flags = torch.ones(shape, dtype=torch.bool, device=shared.sites.device)

    def usable(self) -> Tensor:
        """Return the candidates that are neither too close to a site nor already known, (R, N)."""
        counts = [len(kriging.mean) for kriging in self.krigings]
        for kriging, flags in zip(self.krigings, self._flags.split([1, *counts])[1:], strict=True):
            kriging.mark_usable(flags)
        # A CPU takes the least of bytes far sooner than it takes `all` of flags.
        return self._flags.view(torch.uint8).amin(0).view(torch.bool)

    def value_at(self, index: Tensor, path: Tensor) -> Tensor:
        """Return what each run sees at its site (R,) after those of `path`, (R,) or (R, O)."""
        shared, n = self._shared, path.shape[-1]
        if n < len(shared.given):
            return shared.given[n].expand(self.runs, *shared.given.shape[1:])
        if not isinstance(self._drawn, Tensor):
            return self._drawn.measured(index, path)
        mean, deviation = (moment[shared.source or 0] for moment in self.krigings[-1].at(index))
        return torch.addcmul(mean, deviation, self._drawn[n])

    def observe(self, index: Tensor, y: Tensor) -> None:
        """Condition on y (R,) at each run's site (R,), and bar the candidates too close to it."""
        shared, table, row = self._shared, self._shared.table, index.unsqueeze(-1)
        if self._process or not table:
            positions = Pairs(self._positions[row], self._positions)
            distance = positions.distance
        if self._process:
            left = positions.left if self._positions is shared.sites else shared.sites[row]
            pairs = Pairs(left, shared.sites).at(self._process.space, positions)
            self.krigings[-1].covariance.copy_(self._process.covariance(pairs).transpose(0, 1))
        if table and table.is_tabulated:
            torch.index_select(table.whole[0], 1, index, out=self.krigings[0].covariance)
            is_apart = shared.tabulated_apart.index_select(0, index)
        else:
            if table:
                covariance, distance = table.block(row, slice(None))
                self.krigings[0].covariance.copy_(covariance.squeeze(-2))
            is_apart = shared.apart(distance.squeeze(-2))
        self._flags[0].bitwise_and_(is_apart)
        for kriging in self.krigings:
            kriging.observe(index, y)

    def distances(self, index: Tensor) -> Tensor:
        """Return the distances (R, N) from each run's site (R,) to the candidates."""
        table, candidates = self._shared.table, slice(self._shared.candidates)
        if table and table.is_tabulated:
            return table.whole[1][:, candidates].index_select(0, index)
        return distances(self._positions[index], self._positions[candidates])
