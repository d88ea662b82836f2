"""Batches of sequential runs, each on its own path."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import _progress, compiled
from torchdisc._memory import MAX_MATRICES, in_chunks, most_at_once, stretch
from torchdisc.criteria.base import Incremental
from torchdisc.criteria.mutual_information import MUTUAL_INFORMATION
from torchdisc.gaussian.lookup import CovarianceTable
from torchdisc.gaussian.marginals import marginals, noise_at
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.surface.growing import GrowingDecompositions, can_grow
from torchdisc.inference.verdict import Procedure, verdicts
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.search.opening import with_opening_sites
from torchdisc.search.optimize import check_size
from torchdisc.simulation.beliefs import FixedBeliefs, RefittedBeliefs, Weights
from torchdisc.simulation.finishers import Finisher, fixed_finisher, integrating_finisher
from torchdisc.simulation.posterior_beliefs import PosteriorBeliefs
from torchdisc.simulation.rates import Count, tally
from torchdisc.simulation.streams import Purpose, Stream
from torchdisc.simulation.truths import Truth
from torchdisc.simulation.walks import Beliefs, CutShortError, FinishedWalk, SteppedWalk
from torchdisc.simulation.world import World

_LAWS = 20  # About how many fixed laws' work a rival makes that is fitted or integrated.


class Paths(NamedTuple):
    """R runs of up to n sites. Those that stopped early are filled up with NaN."""

    points: Tensor
    """(R, n, d)."""
    y: Tensor
    """(R, n)."""
    estimates: Tensor
    """All rivals' coordinates at each size asked for, or where the run stopped, (R, sizes, p)."""
    lengths: Tensor
    """(R,)."""


class SequentialRuns:
    """Runs under one truth. They start from `problem.existing`, which counts towards `sizes`."""

    def __init__(
        self,
        problem: DesignProblem,
        sizes: Sequence[int],
        rule: Incremental,
        truth: Truth,
        procedure: Procedure,
        seed: int,
    ) -> None:
        self._sizes, self._rule, self._size, self._truth = sizes, rule, max(sizes), truth
        if min(sizes) < len(problem.existing):
            raise ValueError(
                f"sizes count the {len(problem.existing)} sites of start, "
                f"so none can be {min(sizes)}"
            )
        check_size(problem, self._size - len(problem.existing))
        self._threshold, self._integrands = procedure.threshold, []
        if procedure.integrates:
            self._integrands = integrands_for(problem.rivals, problem.all_sites)
            problem = with_opening_sites(problem, self._integrands[0])
            self._integrands[0].require_sites(min(sizes))
        at_start = marginals([truth.process.typical()], problem.prior, problem.existing[None])
        at_start.require_regular(lambda _: "start")
        self._problem, self._points = problem, problem.all_sites
        self._fitted = procedure.fitting.at(self._points) if procedure.fitting else None
        self._stream = Stream(seed, Purpose.SEQUENTIAL, truth.position(len(problem.rivals)))

        # Whatever is the same in every run is tracked from one table: the rivals, if their stated
        # values are used, and a truth with nothing to draw.
        self._reads_stated = not self._fitted and not (
            self._integrands and rule is MUTUAL_INFORMATION
        )
        tracked = list(problem.rivals) if self._reads_stated else []
        self._source = None if truth.width else truth.rival
        if not truth.width and (not self._reads_stated or truth.rival is None):
            self._source = len(tracked)
            tracked.append(truth.process)
        self._known = CovarianceTable(tracked, self._points, problem.space) if tracked else None

    def run(self, runs: range, keep: bool) -> tuple[Tensor, Paths | None]:
        """The tallies (sizes, M, 5) of a range of runs and, with `keep`, their paths."""
        steps = len(runs) * self._size * len(self._points)
        laws = len(self._problem.rivals) * (_LAWS if self._fitted or self._integrands else 1)
        tallies, kept, done = self._points.new_zeros(()), [], 0
        with compiled.expecting(steps * laws * (self._size + compiled.ENTRY)):
            for part, paths in self._batches(runs, self._finisher(len(runs))):
                tallies, done = tallies + part, done + len(paths.y)
                _progress.step(f"{done} of {len(runs)} runs under {self._truth.process.label}")
                if keep:
                    kept.append(paths)
        return tallies, Paths(*map(torch.cat, zip(*kept, strict=True))) if keep else None

    def _batches(self, runs: range, finisher: Finisher | None) -> Iterator[tuple[Tensor, Paths]]:
        def work(part: slice) -> Iterable[tuple[Tensor, Paths]]:
            try:
                return [self._batch(runs[part], finisher)]
            except CutShortError:  # Step by step, the cause will be named.
                return self._batches(runs[part], None)

        device = self._points.device
        doubles = finisher.doubles_per_run if finisher else self._doubles_per_run()
        limit = finisher.most_runs if finisher else most_at_once(MAX_MATRICES, device)
        return chain.from_iterable(in_chunks(work, len(runs), doubles, device, limit))

    def _doubles_per_run(self) -> float:
        krigings = (len(self._known.fields) if self._known else 0) + (self._source is None)
        doubles = len(self._points) * (krigings * (self._size + 4) + 8 * len(self._problem.rivals))
        for own in filter(can_grow, self._fitted.free if self._fitted else []):
            doubles += GrowingDecompositions.doubles_per_run(own, self._points, self._size)
        # Only part of the state is touched at each step, and a step has a large fixed cost.
        return doubles / stretch(12 if self._fitted or self._integrands else 2, self._points.device)

    def _finisher(self, runs: int) -> Finisher | None:
        problem, size, threshold = self._problem, self._size, self._threshold
        if self._integrands:
            if self._reads_stated or min(self._sizes) < len(problem.existing):
                return None
            return integrating_finisher(problem, self._integrands, self._truth, threshold, size)
        if not self._known or self._source is None or self._fitted:
            return None
        return fixed_finisher(problem, self._rule, self._known, self._source, threshold, runs, size)

    def _batch(self, runs: range, finisher: Finisher | None) -> tuple[Tensor, Paths]:
        problem, device, count = self._problem, self._points.device, len(runs)
        normals = self._stream.normals(self._truth.width + self._size, runs, device).double()
        walk: SteppedWalk | FinishedWalk
        if finisher:
            walk = finisher.walk(normals)
        else:
            world = World(self._truth, self._known, self._source, self._points, normals)
            walk = SteppedWalk(
                problem, self._rule, world, self._beliefs(world, count), count, self._size
            )
        outcomes = _Outcomes(problem.prior, self._threshold, count, self._size)
        tallies, estimates = {}, {}
        for n in range(1, self._size + 1):
            walk.advance(n - 1, outcomes.going)
            if n in self._sizes or (self._threshold and n >= len(problem.existing)):
                outcomes.update(walk.weights(), n)
            is_over = bool(self._threshold) and not outcomes.going.any()
            for size in self._sizes:
                if size == n or (size > n and is_over):
                    tallies[size], estimates[size] = outcomes.at(size)
            if is_over:
                break

        unused = torch.arange(self._size, device=device) >= outcomes.lengths.unsqueeze(-1)
        paths = Paths(
            walk.points.masked_fill_(unused.unsqueeze(-1), torch.nan),
            walk.y.masked_fill_(unused, torch.nan),
            torch.stack([estimates[n] for n in self._sizes], dim=1),
            outcomes.lengths,
        )
        return torch.stack([tallies[n] for n in self._sizes]), paths

    def _beliefs(self, world: World, runs: int) -> Beliefs:
        problem, stated = self._problem, None
        if self._fitted:
            return RefittedBeliefs(self._fitted, problem.prior, self._points, runs, self._size)
        if self._reads_stated:
            noise = noise_at(problem.rivals, self._points)
            stated = FixedBeliefs(world.krigings[0], problem.prior, noise)
        if stated and not self._integrands:
            return stated
        return PosteriorBeliefs(self._integrands, problem.prior, self._points, stated)


class _Outcomes:
    """Each run's latest verdict, which stays once it has reached the threshold."""

    def __init__(self, prior: Tensor, threshold: float | None, runs: int, size: int) -> None:
        self._log_prior, self._threshold = prior.log().unsqueeze(-1), threshold
        self.going = torch.ones(runs, dtype=torch.bool, device=prior.device)
        self.lengths = torch.full((runs,), size, device=prior.device)
        self._tallies = self._estimates = prior.new_zeros(())

    def update(self, weights: Weights, n: int) -> None:
        chosen = verdicts(weights.log_weight + self._log_prior, self._threshold)
        tallies, going = tally({Count.VERDICTS: chosen, **weights.flags}), self.going.unsqueeze(-1)
        self._tallies = torch.where(going, tallies, self._tallies)
        self._estimates = torch.where(going, weights.estimates, self._estimates)
        if self._threshold:
            stopping = self.going & (chosen.sum(0) > 0)
            self.going, self.lengths = self.going & ~stopping, self.lengths.masked_fill(stopping, n)

    def at(self, size: int) -> tuple[Tensor, Tensor]:
        """The tally (M, 5) and the estimates (R, p) of runs that may go on to this size."""
        total = self._tallies.sum(1)
        saved = (size - self.lengths).clamp_min(0)
        total[:, Count.SITES_SAVED] = (self._tallies[..., Count.VERDICTS] * saved).sum(-1)
        return total, self._estimates
