"""Batches of sequential runs, each on its own path."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import in_chunks, stretch
from torchdisc.criteria.base import Incremental, without_nan
from torchdisc.gaussian.lookup import CovarianceTable
from torchdisc.gaussian.marginals import marginals, noise_at
from torchdisc.gaussian.tracking import SequentialKriging
from torchdisc.inference.growing import GrowingSlices, can_grow
from torchdisc.inference.verdict import Judge
from torchdisc.search.design_space import DesignProblem
from torchdisc.search.optimize import NoRoomError, check_size
from torchdisc.search.ranking import best
from torchdisc.simulation.beliefs import FixedBeliefs, RefittedBeliefs
from torchdisc.simulation.rates import Truth
from torchdisc.simulation.streams import Purpose, Stream


class Paths(NamedTuple):
    """R runs of n sites."""

    points: Tensor
    """(R, n, d)."""
    y: Tensor
    """(R, n)."""
    estimates: Tensor
    """All rivals' coordinates at each size asked for, (R, sizes, p)."""


class SequentialRuns:
    """Runs under one truth. They start from `problem.existing`, which counts towards `sizes`."""

    def __init__(
        self,
        problem: DesignProblem,
        sizes: Sequence[int],
        rule: Incremental,
        truth: Truth,
        judge: Judge | None,
        seed: int,
    ) -> None:
        self._problem, self._sizes, self._rule, self._size = problem, sizes, rule, max(sizes)
        if min(sizes) < len(problem.existing):
            raise ValueError(
                f"sizes count the {len(problem.existing)} sites of start, "
                f"so none can be {min(sizes)}"
            )
        check_size(problem, self._size - len(problem.existing))
        at_start = marginals([truth.process], problem.prior, problem.existing[None])
        at_start.require_regular(lambda _: "start")
        self._points, self._judge = problem.all_sites, judge
        position = truth.position(len(problem.rivals))
        self._stream = Stream(seed, Purpose.SEQUENTIAL, position)
        tracked = [] if judge else list(problem.rivals)
        if judge or truth.rival is None:
            position = len(tracked)
            tracked.append(truth.process)
        self._source, self._known = position, CovarianceTable(tracked, self._points)

    def run(self, runs: range, keep: bool) -> tuple[Tensor, Paths | None]:
        """The tallies (sizes, M, 4) of a range of runs and, with `keep`, their paths."""
        doubles = (len(self._known.fields) + 1) * len(self._points) * (self._size + 8) + sum(
            GrowingSlices.doubles_per_run(own, self._points, self._size)
            for own in (self._judge.free if self._judge else [])
            if can_grow(own)
        )
        # Only part of the state is touched at each step, and a step has a large fixed cost.
        share = stretch(16 if self._judge else 3, self._points.device)
        tallies, kept = self._points.new_zeros(()), []
        for part, paths in in_chunks(
            lambda part: self._batch(runs[part]), len(runs), doubles / share, self._points.device
        ):
            tallies = tallies + part
            if keep:
                kept.append(paths)
        return tallies, Paths(*map(torch.cat, zip(*kept, strict=True))) if keep else None

    def _batch(self, runs: range) -> tuple[Tensor, Paths]:
        problem, known, device = self._problem, self._known, self._points.device
        candidates, start = len(problem.candidates), len(problem.existing)
        normals = self._stream.normals(self._size, runs, device).double()
        kriging = SequentialKriging(known.means, known.variances, len(runs), self._size)
        beliefs = (
            RefittedBeliefs(self._judge, problem.prior, self._points, len(runs), self._size)
            if self._judge
            else FixedBeliefs(kriging, problem.prior, noise_at(problem.rivals, self._points))
        )
        points = normals.new_empty(len(runs), self._size, self._points.shape[-1])
        y = normals.new_empty(len(runs), self._size)
        allowed = (torch.arange(len(self._points), device=device) < candidates).repeat(len(runs), 1)
        tallies, estimates = {}, {}
        for step in range(self._size):
            if step < start:
                site = torch.full((len(runs),), candidates + step, device=device)
            else:
                site = self._choose(beliefs.scores(self._rule, allowed & kriging.usable()), step)
            mean, variance = (moment[self._source] for moment in kriging.at(site))
            points[:, step], y[:, step] = self._points[site], mean + variance.sqrt() * normals[step]
            covariance, distance = known.block(site.unsqueeze(-1), slice(None))
            kriging.observe(site, covariance.squeeze(-2), y[:, step])
            allowed &= ~problem.spacing.clash(distance.squeeze(-2))
            beliefs.observe(points[:, : step + 1], y[:, : step + 1], distance.squeeze(-2))
            if step + 1 in self._sizes:
                tallies[step + 1], estimates[step + 1] = beliefs.verdict()
        paths = Paths(points, y, torch.stack([estimates[n] for n in self._sizes], dim=1))
        return torch.stack([tallies[n] for n in self._sizes]), paths

    def _choose(self, scores: Tensor, step: int) -> Tensor:
        top, site = best(scores)
        if not (top > -torch.inf).all():
            without_nan(self._rule.name, scores)
            raise NoRoomError(
                f"a run has no usable candidate left after {step} sites: the rest are too close, "
                "or already known to working precision. Lower sizes, or give the models noise"
            )
        return site
