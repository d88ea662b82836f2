"""The truth of a batch of sequential runs, revealed one site at a time."""

from torch import Tensor

from torchdisc.gaussian.lookup import CovarianceTable
from torchdisc.gaussian.marginals import moments
from torchdisc.gaussian.tracking import SequentialKriging
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.fields.fixed_field import FixedField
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
        self.space = problem.space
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


class TrueField:
    """The truth of R runs, with room for `size` observations.

    `drawn` is either a whole field for each run, or normals (the truth's width + size, R) from
    which each observation is drawn given the earlier ones.
    """

    def __init__(self, shared: SharedFields, drawn: FixedField | Tensor, size: int) -> None:
        truth, table = shared.truth, shared.table
        self._shared = shared
        self._drawn = drawn
        self._positions = shared.space(shared.sites)
        self._process: GaussianProcess | None = None
        self.runs = drawn.shape[-1] if isinstance(drawn, Tensor) else len(drawn.values)
        self.krigings: list[SequentialKriging] = []
        """The predictions that are tracked: the shared fields' first, and the truth's last."""
        if table:
            mean = table.means[:, None].expand(-1, self.runs, -1)
            variance = table.variances[:, None].expand_as(mean)
            self.krigings.append(SequentialKriging(mean, variance, size))
        if truth and isinstance(drawn, Tensor):
            self._drawn = drawn[truth.width :]
            if shared.source is None:
                self._process = truth.drawn(drawn[: truth.width].T)
                mean, variance = moments([self._process], shared.sites.expand(self.runs, -1, -1))
                self.krigings.append(SequentialKriging(mean, variance, size))

    def usable(self, allowed: Tensor) -> Tensor:
        """Return those `allowed` (R, N) that nothing tracked knows to working precision."""
        for kriging in self.krigings:
            allowed = allowed & kriging.usable()[:, : allowed.shape[-1]]
        return allowed

    def value_at(self, index: Tensor, path: Tensor) -> Tensor:
        """Return what each run sees at its site (R,) after those of `path`, (R,) or (R, O)."""
        shared, n = self._shared, path.shape[-1]
        if n < len(shared.given):
            return shared.given[n].expand(self.runs, *shared.given.shape[1:])
        if isinstance(self._drawn, FixedField):
            return self._drawn.measured(index, path)
        mean, variance = (moment[shared.source or 0] for moment in self.krigings[-1].at(index))
        return mean + variance.sqrt() * self._drawn[n]

    def observe(self, index: Tensor, y: Tensor) -> Tensor:
        """Condition on y (R,) at each run's site (R,), and return its distances from all sites."""
        shared, row = self._shared, index.unsqueeze(-1)
        if shared.table:
            covariance, distance = shared.table.block(row, slice(None))
            self.krigings[0].observe(index, covariance.squeeze(-2), y)
        if self._process or not shared.table:
            positions = Pairs(self._positions[row], self._positions)
            distance = positions.distance
        if self._process:
            pairs = Pairs(shared.sites[row], shared.sites).at(self._process.space, positions)
            self.krigings[-1].observe(index, self._process.covariance(pairs).transpose(0, 1), y)
        return distance.squeeze(-2)
