"""Taking sequential runs to their ends, in batches that fit the memory."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchdisc import _progress, compiled
from torchdisc._memory import MAX_MATRICES, each_chunk, in_chunks, most_at_once, stretch
from torchdisc.criteria.rules import as_rule
from torchdisc.gaussian.marginals import marginals
from torchdisc.inference.verdict import Procedure
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.search.opening import with_opening_sites
from torchdisc.search.optimize import check_size
from torchdisc.simulation.fields.fixed_field import FieldSource, field_source
from torchdisc.simulation.fields.true_field import SharedFields, TrueField
from torchdisc.simulation.keyed import KeyedNumbers, Use
from torchdisc.simulation.runs.choosing import SiteChooser
from torchdisc.simulation.runs.grid import Remedy
from torchdisc.simulation.runs.outcomes import Outcomes, Records, Schedule, Totals
from torchdisc.simulation.runs.posterior import Weights, run_work
from torchdisc.simulation.runs.stepper import RunSetup, run_integrands
from torchdisc.simulation.runs.strategy import Lookahead, Strategy
from torchdisc.simulation.runs.whole import WholeRuns, whole_runs
from torchdisc.simulation.streams import Purpose, Stream
from torchdisc.simulation.truths import Truth

_POLLS = 8  # How often in a batch a GPU is asked whether runs have stopped.

Keep = Literal["totals", "records", "paths"]
"""How much is kept of each run; each includes those before it."""


class _Draws(NamedTuple):
    """The random numbers of R runs."""

    numbers: KeyedNumbers
    parameters: Tensor
    """The normals that the truth's parameters follow from, (R, its width)."""
    normals: Tensor
    """Those normals and, if no field is drawn whole, one for each site, (the width + size, R)."""

    def rows(self, rows: slice | Tensor) -> "_Draws":
        return _Draws(self.numbers.rows(rows), self.parameters[rows], self.normals[:, rows])


class _TruthSetup(NamedTuple):
    """What all runs under one truth share."""

    fields: SharedFields
    source: FieldSource | None
    """What draws each run's whole field, unless that is drawn site by site."""
    whole: Callable[[Tensor], WholeRuns] | None
    """The compiled loop that takes these runs, if there is one."""


class Simulation:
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
        assert not isinstance(strategy.rule, Lookahead)
        self._strategy = strategy
        self._rule = as_rule(strategy.rule)
        if min(sizes) < (start := len(problem.existing) + strategy.random_start):
            old = len(problem.given.x) if problem.given else 0
            raise ValueError(
                f"sizes count the {start - old} sites of start, so none can be {min(sizes) - old}"
            )
        check_size(problem, max(sizes) - len(problem.existing))
        fewest = 1
        if integrands := run_integrands(problem, procedure):
            first = integrands[0]
            if strategy.random_start:
                first.require_sites(start)
            # A baseline owes nothing to a criterion, unless a trend needs sites that determine it.
            elif first.fewest_sites > 1 and (
                self._rule.reads_posterior or first.removed > 1 or strategy.budget is not None
            ):
                problem = with_opening_sites(problem, first)
            first.require_sites(min(sizes))
            if min(sizes) < len(problem.existing):
                raise ValueError(
                    f'what is "any" is not determined until {len(problem.existing)} sites have '
                    f"been measured, so no size can be {min(sizes)}"
                )
            fewest = math.ceil(first.fewest_sites / max(len(first.process.outputs), 1))
        start = len(problem.existing) + strategy.random_start
        self._schedule = Schedule(
            sizes,
            start,
            max(fewest, first_verdict or start),
            strategy.q,
            procedure.threshold,
            strategy.budget is not None,
        )
        self._setup = RunSetup(problem, procedure, max(sizes), integrands)
        self._sites = problem.all_sites
        self._most_runs = most_at_once(MAX_MATRICES, self._sites.device)

    def run(
        self, truth: Truth, runs: range, seed: int, keep: Keep
    ) -> tuple[Totals, Records | None]:
        """Return the totals over this range of runs, and their records if those are to be kept."""
        problem, size, device = self._setup.problem, self._setup.size, self._sites.device
        at_start = marginals([truth.process.typical()], problem.prior, problem.existing[None])
        at_start.require_regular(lambda _: "start")
        position = truth.position(len(problem.rivals))

        def work(part: slice) -> Records:
            def report(done: int) -> None:
                label = truth.process.label
                _progress.step(f"{part.start + done} of {len(runs)} runs under {label}")

            some = runs[part]
            indices = torch.arange(some.start, some.stop, device=device)
            numbers = KeyedNumbers.of(seed, position, indices)
            if shared.source:
                normals = numbers.normals(Use.PARAMETERS, truth.width).T
            else:
                stream = Stream(seed, Purpose.SEQUENTIAL, position)
                normals = stream.normals(truth.width + size, some, device).double()
            return self._taken(shared, _Draws(numbers, normals[: truth.width].T, normals), report)

        totals, kept = None, []
        with compiled.expecting(run_work(problem, len(runs), size, self._setup.is_known)):
            shared = self._truth_setup(truth, len(runs))
            doubles = (16 + self._sites.shape[-1]) * size
            for records in each_chunk(work, len(runs), doubles, device, self._most_runs):
                totals = Totals.of(records, truth.rival).plus(totals)
                if keep != "totals":
                    kept.append(records if keep == "paths" else records.without_paths())
        assert totals
        return totals, Records(*map(torch.cat, zip(*kept, strict=True))) if kept else None

    def _truth_setup(self, truth: Truth, runs: int) -> _TruthSetup:
        setup, problem = self._setup, self._setup.problem
        if self._strategy.paired or setup.draws_in_advance(truth):
            fields = SharedFields(None, problem, setup.is_known)
            return _TruthSetup(fields, field_source(truth, problem), None)
        fields, whole = SharedFields(truth, problem, setup.is_known), None
        if setup.is_known:
            threshold, steps = self._schedule.threshold, runs * setup.size
            whole = whole_runs(problem, self._strategy, fields, threshold, steps)
        return _TruthSetup(fields, None, whole)

    def _doubles(self, fields: SharedFields) -> float:
        """Return what a stepped run counts for against the memory budget."""
        setup = self._setup
        per_site = fields.count * (setup.size + 4) + 8 * len(setup.problem.rivals)
        doubles = len(self._sites) * per_site + setup.doubles_per_run(setup.size)
        # Only part of the state is touched at each step, and a step has a large fixed cost.
        factor = 2 if setup.is_known else 12 if setup.fitted else 16
        return doubles / stretch(factor, self._sites.device)

    def _taken(self, shared: _TruthSetup, draws: _Draws, report: Callable[[int], None]) -> Records:
        """Return the records of the runs that have these random numbers.

        Most runs need no decision from the host, so all are first taken without waiting for the
        device. The others are taken again, and go the same way as far as their trouble.
        """
        # A policy may have a memory or be random, and a baseline reads no posterior as it goes.
        may_retake = self._rule.reads_posterior and not self._rule.is_opaque

        def first_try(part: slice) -> tuple[Tensor, ...]:
            if shared.whole:
                needs_retaking, records = self._by_compiled_loop(shared.whole, draws.rows(part))
            else:
                remedy: Remedy = "flag" if may_retake else "defer"
                needs_retaking, records = self._by_steps(shared, draws.rows(part), remedy)
            report(part.stop)
            return needs_retaking, *records

        def second_try(part: slice) -> Records:
            return self._by_steps(shared, draws.rows(again[part]), "move")[1]

        count, device = len(draws.parameters), self._sites.device
        doubles = self._doubles(shared.fields)
        needs_retaking, *members = in_chunks(
            first_try, count, 0 if shared.whole else doubles, device, limit=self._most_runs
        )
        if len(again := needs_retaking.nonzero().squeeze(-1)):
            retaken = in_chunks(second_try, len(again), doubles, device)
            for member, replacement in zip(members, retaken, strict=True):
                member[again] = replacement
        return Records(*members)

    def _by_steps(
        self, shared: _TruthSetup, draws: _Draws, remedy: Remedy
    ) -> tuple[Tensor, Records]:
        """Step R runs to their ends. Returns those (R,) to be taken again, and all records."""
        setup, schedule, rule = self._setup, self._schedule, self._rule
        drawn = shared.source.drawn(draws.numbers) if shared.source else draws.normals
        field = TrueField(shared.fields, drawn, setup.size)
        state = setup.start(field, schedule.first_verdict, remedy, rule.reads_posterior)
        checks = remedy != "flag" or state.posterior.updater.waits
        chooser = SiteChooser(state, rule, self._strategy, draws.numbers, checks)
        outcomes = Outcomes(setup.problem.prior, schedule, field.runs)
        between_polls = 1 if self._sites.is_cpu else math.ceil(setup.size / _POLLS)
        for n in range(1, setup.size + 1):
            state = chooser.advance(state)
            if schedule.needs_verdict(n):
                state = chooser.flagged(state)
                weights = state.posterior.weights()
                outcomes.update(n, weights, chooser.spent, chooser.exhausted(state))
                state = state._replace(going=outcomes.going)
            if schedule.may_stop(n) and not n % between_polls:
                if not (going := state.going & ~state.needs_retaking).any():
                    break
                # A policy is shown every run, and a round is chosen from all of them.
                if not rule.is_opaque and schedule.q == 1:
                    state.posterior.drop_stopped(going)
        posterior = state.posterior
        posterior.is_current = False
        x = self._sites[posterior.path]
        return state.needs_retaking, outcomes.records(x, posterior.y, draws.parameters)

    def _by_compiled_loop(
        self, whole: Callable[[Tensor], WholeRuns], draws: _Draws
    ) -> tuple[Tensor, Records]:
        """Take R runs at once. Returns those (R,) to be taken again by steps, and all records."""
        path, y, log_likelihood = whole(draws.normals)
        outcomes = Outcomes(self._setup.problem.prior, self._schedule, len(path))
        for n in filter(self._schedule.needs_verdict, range(1, self._setup.size + 1)):
            outcomes.update(n, Weights(log_likelihood[..., n - 1]))
            if not outcomes.going.any():
                break
        records = outcomes.records(self._sites[path], y, draws.parameters)
        last_site = path.gather(-1, records.lengths.unsqueeze(-1) - 1)[:, 0]
        return last_site < 0, records
