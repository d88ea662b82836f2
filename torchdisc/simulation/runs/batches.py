"""Sequential runs, in batches that fit the memory."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdisc import _progress, compiled
from torchdisc._memory import MAX_MATRICES, each_chunk, in_chunks, most_at_once, stretch
from torchdisc.criteria.base import Incremental
from torchdisc.gaussian.marginals import marginals
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.surface.growing import GrowingDecompositions, can_grow
from torchdisc.inference.verdict import Procedure
from torchdisc.models.process import has_equations
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.search.opening import with_opening_sites
from torchdisc.search.optimize import check_size
from torchdisc.simulation.fields.fixed_field import FieldSource
from torchdisc.simulation.fields.true_field import SharedFields, TrueField
from torchdisc.simulation.keyed import KeyedNumbers, Use
from torchdisc.simulation.runs import resampling
from torchdisc.simulation.runs.analysts import Analyst, KnownAnalyst, RefittingAnalyst
from torchdisc.simulation.runs.integrating import (
    IntegratingAnalyst,
    PriorTables,
    Upkeep,
    doubles_per_run,
)
from torchdisc.simulation.runs.outcomes import Outcomes, Records, Totals
from torchdisc.simulation.runs.run_posterior import run_work
from torchdisc.simulation.runs.steering import SteeredRuns
from torchdisc.simulation.runs.stepping import SteppedRuns
from torchdisc.simulation.runs.strategy import Planned, Strategy
from torchdisc.simulation.runs.whole import WholeRuns, whole_runs
from torchdisc.simulation.streams import Purpose, Stream
from torchdisc.simulation.truths import Truth

_POLLS = 8  # How often in a batch a GPU is asked whether runs have stopped.

Keep = Literal["totals", "records", "paths"]
"""How much is kept of each run; each includes those before it."""


class _Draws(NamedTuple):
    """The random numbers of some runs."""

    numbers: KeyedNumbers
    normals: Tensor
    """(the truth's width + size, R); for paired runs, only those of the parameters."""

    def rows(self, rows: slice | Tensor) -> "_Draws":
        return _Draws(KeyedNumbers(self.numbers.keys[rows]), self.normals[:, rows])


class _World(NamedTuple):
    """What all runs under one truth share."""

    truth: Truth
    fields: SharedFields
    source: FieldSource | None
    whole: Callable[[Tensor], WholeRuns] | None


class SequentialRuns:
    """Runs that start from `problem.existing`, which counts towards `sizes`.

    They may stop after `first_verdict` sites, by default once they have all the existing ones.
    """

    def __init__(
        self,
        problem: DesignProblem,
        sizes: Sequence[int],
        strategy: Strategy,
        procedure: Procedure,
        first_verdict: int | None = None,
    ) -> None:
        self._sizes, self._strategy, self._size = sizes, strategy, max(sizes)
        if min(sizes) < (start := len(problem.existing) + strategy.random_start):
            old = len(problem.given.x) if problem.given else 0
            raise ValueError(
                f"sizes count the {start - old} sites of start, so none can be {min(sizes) - old}"
            )
        self._integrands: list[Integrand] = []
        check_size(problem, self._size - len(problem.existing))
        self._threshold, self._tables, self._state_doubles, fewest = procedure.threshold, None, 0, 1
        is_resampled = has_equations(problem.rivals)
        if procedure.integrates or is_resampled:
            first, *_ = self._integrands = integrands_for(problem.rivals, problem.all_sites)
            if strategy.random_start:
                first.require_sites(start)
            # A baseline owes nothing to a criterion, unless a trend needs sites that determine it.
            elif (
                not isinstance(strategy.rule, Planned)
                or first.removed > 1
                or strategy.budget is not None
            ):
                problem = with_opening_sites(problem, first)
            first.require_sites(min(sizes))
            if min(sizes) < len(problem.existing):
                raise ValueError(
                    f'what is "any" is not determined until {len(problem.existing)} sites have '
                    f"been measured, so no size can be {min(sizes)}"
                )
            fewest = math.ceil(first.fewest_sites / max(len(first.process.outputs), 1))
        self._start = len(problem.existing) + strategy.random_start
        self._first_verdict = max(fewest, first_verdict or self._start)
        if is_resampled:
            self._state_doubles = resampling.doubles_per_run(self._integrands)
        elif procedure.integrates:
            self._tables = PriorTables(self._integrands, problem, self._first_verdict)
            self._state_doubles = doubles_per_run(self._integrands, problem.all_sites, self._size)
        self._problem, self._points = problem, problem.all_sites
        self._fitted = procedure.fitting.at(self._points) if procedure.fitting else None
        for own in filter(can_grow, self._fitted.free if self._fitted else []):
            self._state_doubles += GrowingDecompositions.doubles_per_run(
                own, self._points, self._size
            )
        self._is_known = not (self._fitted or self._integrands)

    def run(
        self, truth: Truth, runs: range, seed: int, keep: Keep
    ) -> tuple[Totals, Records | None]:
        """Of a range of runs."""
        problem, device = self._problem, self._points.device
        at_start = marginals([truth.process.typical()], problem.prior, problem.existing[None])
        at_start.require_regular(lambda _: "start")
        position, totals, kept = truth.position(len(problem.rivals)), None, []
        with compiled.expecting(run_work(problem, len(runs), self._size, self._is_known)):
            world = self._world(truth, len(runs))

            def work(part: slice) -> Records:
                def report(done: int) -> None:
                    label = truth.process.label
                    _progress.step(f"{part.start + done} of {len(runs)} runs under {label}")

                own = runs[part]
                numbers = KeyedNumbers.of(
                    seed, position, torch.arange(own.start, own.stop, device=device)
                )
                if world.source:
                    normals = numbers.normals(Use.PARAMETERS, truth.width).T
                else:
                    stream = Stream(seed, Purpose.SEQUENTIAL, position)
                    normals = stream.normals(truth.width + self._size, own, device).double()
                return self._taken(world, _Draws(numbers, normals), report)

            doubles = (16 + self._points.shape[-1]) * self._size
            for records in each_chunk(work, len(runs), doubles, device, self._most_runs):
                totals = Totals.of(records, truth.rival).plus(totals)
                if keep != "totals":
                    kept.append(records if keep == "paths" else records.without_paths())
        assert totals
        return totals, Records(*map(torch.cat, zip(*kept, strict=True))) if kept else None

    @property
    def _most_runs(self) -> int:
        return most_at_once(MAX_MATRICES, self._points.device)

    def _world(self, truth: Truth, runs: int) -> _World:
        problem, strategy, rule = self._problem, self._strategy, self._strategy.rule
        if strategy.paired or has_equations([*problem.rivals, truth.process]):
            fields = SharedFields(None, problem, self._is_known)
            return _World(truth, fields, FieldSource(truth, problem), None)
        fields, whole = SharedFields(truth, problem, self._is_known), None
        is_plain = self._is_known and strategy.q == 1 and strategy.cost is None
        is_plain = is_plain and not (strategy.random_start or problem.given)
        if (
            is_plain
            and isinstance(rule, Incremental)
            and fields.table
            and fields.source is not None
        ):
            given = problem, rule, fields.table, fields.source, self._threshold, runs * self._size
            whole = whole_runs(*given)
        return _World(truth, fields, None, whole)

    def _doubles(self, fields: SharedFields) -> float:
        """What a stepped run counts for against the memory budget."""
        per_site = fields.count * (self._size + 4) + 8 * len(self._problem.rivals)
        doubles = len(self._points) * per_site + self._state_doubles
        # Only part of the state is touched at each step, and a step has a large fixed cost.
        factor = 2 if self._is_known else 12 if self._fitted else 16
        return doubles / stretch(factor, self._points.device)

    def _taken(self, world: _World, draws: _Draws, report: Callable[[int], None]) -> Records:
        """Most runs need no decision from the host, so all are first taken without waiting for the
        device. The others are taken again, and go the same way as far as their trouble."""

        def first(part: slice) -> tuple[Tensor, ...]:
            own = draws.rows(part)
            batch = world.whole(own.normals) if world.whole else self._steered(world, own, False)
            records = self._followed(batch, own.normals[: world.truth.width].T)
            report(part.stop)
            return batch.spoilt, *records

        def second(part: slice) -> tuple[Tensor, ...]:
            own = draws.rows(again[part])
            return self._followed(
                self._steered(world, own, True), own.normals[: world.truth.width].T
            )

        doubles, device, count = (
            self._doubles(world.fields),
            self._points.device,
            len(draws.numbers.keys),
        )
        spoilt, *members = in_chunks(
            first, count, 0 if world.whole else doubles, device, limit=self._most_runs
        )
        if len(again := spoilt.nonzero().squeeze(-1)):
            for member, own in zip(
                members, in_chunks(second, len(again), doubles, device), strict=True
            ):
                member[again] = own
        return Records(*members)

    def _steered(self, world: _World, draws: _Draws, is_again: bool) -> SteeredRuns:
        problem, count, size = self._problem, len(draws.numbers.keys), self._size
        field = TrueField(
            world.fields, world.source.drawn(draws.numbers) if world.source else draws.normals, size
        )
        # A policy may have a memory or be random, so no run of one is taken twice.
        is_once = not isinstance(self._strategy.rule, Incremental)
        watchful = is_again or is_once or bool(self._fitted)
        analyst: Analyst
        if self._fitted:
            analyst = RefittingAnalyst(self._fitted, problem, count, size)
        elif self._tables:
            upkeep: Upkeep = "reread" if is_once else "note"
            # A baseline reads no posterior until its verdict.
            if is_again or not (
                self._tables.seldom_move or isinstance(self._strategy.rule, Planned)
            ):
                upkeep, watchful = "move", True
            analyst = IntegratingAnalyst(self._tables, count, size, upkeep)
        elif self._integrands:
            analyst, watchful = resampling.ResamplingAnalyst(problem, self._integrands, count), True
        else:
            analyst = KnownAnalyst(field.krigings[0], problem)
        runs = SteppedRuns(problem, field, analyst, count)
        return SteeredRuns(runs, self._strategy, draws.numbers, watchful)

    def _followed(self, batch: SteeredRuns | WholeRuns, parameters: Tensor) -> Records:
        """Take the runs to their ends."""
        problem, strategy, device = self._problem, self._strategy, self._points.device
        outcomes = Outcomes(problem.prior, self._threshold, len(parameters), self._size)
        between_polls = 1 if device.type == "cpu" else math.ceil(self._size / _POLLS)
        at_size = {}
        for n in range(1, self._size + 1):
            batch.advance(n - 1, outcomes.going)
            ends_a_round = n < self._start or not (n - self._start) % strategy.q
            may_stop = n >= self._first_verdict and bool(
                (self._threshold and ends_a_round) or strategy.budget is not None
            )
            if n in self._sizes or may_stop:
                outcomes.update(batch.weights(), n, ends_a_round, batch.is_exhausted)
            if n in self._sizes:
                at_size[n] = *outcomes.at(n), batch.spent
            if may_stop and not n % between_polls:
                if not (going := outcomes.going & ~batch.spoilt).any():
                    break
                batch.retire(going)
        batch.close()

        each = zip(
            *(at_size.get(n) or (*outcomes.at(n), batch.spent) for n in self._sizes), strict=True
        )
        tallies, log_posterior, estimates, spent = (torch.stack(own, dim=1) for own in each)
        unused = torch.arange(self._size, device=device) >= outcomes.lengths.unsqueeze(-1)
        path, y = (
            pad(own.movedim(1, -1), (0, self._size - own.shape[1])) for own in (batch.path, batch.y)
        )
        points = self._points[path].masked_fill_(unused.unsqueeze(-1), torch.nan)
        y = y.masked_fill(unused if y.ndim == 2 else unused[:, None], torch.nan).movedim(-1, 1)
        return Records(
            tallies,
            log_posterior,
            spent,
            estimates,
            points,
            y,
            outcomes.lengths,
            parameters.clone(),
        )
