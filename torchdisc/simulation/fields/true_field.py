"""The truth of a batch of sequential runs, revealed one site at a time."""

from torch import Tensor

from torchdisc.gaussian.lookup import CovarianceTable
from torchdisc.gaussian.marginals import moments
from torchdisc.gaussian.tracking import SequentialKriging
from torchdisc.models.pairs import Pairs
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.fields.fixed_field import FixedField
from torchdisc.simulation.truths import Truth


class SharedFields:
    """Whatever is the same in every run is read from one table: the rivals, if their parameters are
    known, and a truth with nothing to draw, which is then the one at `source`.

    There is no `truth` to follow if each run's field is drawn in advance.
    """

    def __init__(self, truth: Truth | None, problem: DesignProblem, rivals_are_known: bool) -> None:
        tracked = list(problem.rivals) if rivals_are_known else []
        self.truth, self.sites, self.space = truth, problem.all_sites, problem.space
        self.given = problem.given.y if problem.given else problem.prior[:0]
        self.source = None if not truth or truth.width else truth.rival
        if truth and not truth.width and not (rivals_are_known and truth.is_among(tracked)):
            self.source = len(tracked)
            tracked.append(truth.process)
        self.table = CovarianceTable(tracked, self.sites, problem.space) if tracked else None
        self.count = len(tracked) + (self.source is None)
        """Of the fields that a run tracks."""


class TrueField:
    """Of R runs: a field that is drawn in advance, or normals (the truth's width + size, R), from
    which each observation is drawn given the earlier ones."""

    def __init__(self, shared: SharedFields, drawn: FixedField | Tensor, size: int) -> None:
        self._shared, self._drawn, truth, table = shared, drawn, shared.truth, shared.table
        self._positions, self._process = shared.space(shared.sites), None
        runs = drawn.shape[-1] if isinstance(drawn, Tensor) else len(drawn.values)
        self.krigings: list[SequentialKriging] = []
        """That of the shared fields comes first, and the truth's last."""
        if table:
            mean, variance = (
                own[:, None].expand(-1, runs, -1) for own in (table.means, table.variances)
            )
            self.krigings.append(SequentialKriging(mean, variance, size))
        if truth and isinstance(drawn, Tensor):
            parameters, self._drawn = drawn[: truth.width], drawn[truth.width :]
            if shared.source is None:
                self._process = truth.drawn(parameters.T)
                mean, variance = moments([self._process], shared.sites.expand(runs, -1, -1))
                self.krigings.append(SequentialKriging(mean, variance, size))

    def usable(self, allowed: Tensor) -> Tensor:
        """Those `allowed` (R, P) that nothing tracked already knows to working precision."""
        for kriging in self.krigings:
            allowed = allowed & kriging.usable()[:, : allowed.shape[-1]]
        return allowed

    def measure(self, path: Tensor) -> tuple[Tensor, Tensor]:
        """What is seen at the last of each run's sites (R, n), and its distances from all."""
        shared, site, row = self._shared, path[:, -1], path[:, -1:]
        if path.shape[-1] <= len(shared.given):
            y = shared.given[path.shape[-1] - 1].expand(len(path), *shared.given.shape[1:])
        elif isinstance(self._drawn, FixedField):
            y = self._drawn.measured(path)
        else:
            mean, variance = (moment[shared.source or 0] for moment in self.krigings[-1].at(site))
            y = mean + variance.sqrt() * self._drawn[path.shape[-1] - 1]
        if shared.table:
            covariance, distance = shared.table.block(row, slice(None))
            self.krigings[0].observe(site, covariance.squeeze(-2), y)
        if self._process or not shared.table:
            positions = Pairs(self._positions[row], self._positions)
            distance = positions.distance
        if self._process:
            pairs = Pairs(shared.sites[row], shared.sites).at(self._process.space, positions)
            self.krigings[-1].observe(site, self._process.covariance(pairs).transpose(0, 1), y)
        return y, distance.squeeze(-2)
