"""A rule that plans ahead: begin with part of the best fixed design, and then follow the data.

One site at a time, a run grows a line, where a block would have told more in the end. Once the core
of a block is there, the best single steps go on with it, and do better than a fixed design because
they have seen the data. How much to fix is found by simulating each choice.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc._progress import step
from torchdisc.criteria.base import Incremental
from torchdisc.criteria.registry import as_sequential, as_static, for_designs
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.verdict import Procedure
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.search.opening import with_opening_sites
from torchdisc.search.optimize import best_design
from torchdisc.search.ranking import best, ranked
from torchdisc.simulation.rates import Count
from torchdisc.simulation.runs.batches import Keep, SequentialRuns
from torchdisc.simulation.runs.outcomes import Records, Totals
from torchdisc.simulation.runs.strategy import LOOKAHEAD, Strategy
from torchdisc.simulation.truths import Truth, truths_at

_FIXED_SHARES = (0.0, 0.3, 0.6, 1.0)
_QUICK_PILOT, _PILOT = 4000, 250  # Runs for each truth.
_PILOT_SEED = 2**127 + 1  # Apart from any that a caller is likely to give.


def simulator_for(
    problem: DesignProblem, sizes: Sequence[int], strategy: Strategy, procedure: Procedure
) -> "SequentialRuns | LookaheadRuns":
    strategy.require_possible(procedure.fitting is not None, bool(problem.rivals[0].outputs))
    kind = LookaheadRuns if strategy.rule == LOOKAHEAD else SequentialRuns
    return kind(problem, sizes, strategy, procedure)


class LookaheadRuns:
    """As `SequentialRuns`, but each size has runs of its own, which are planned for that size."""

    def __init__(
        self, problem: DesignProblem, sizes: Sequence[int], strategy: Strategy, procedure: Procedure
    ) -> None:
        self._strategy = strategy._replace(rule=rule_after_the_plan(problem, procedure))
        self._procedure, self._sizes = procedure, sizes
        SequentialRuns(problem, sizes, self._strategy, procedure)  # Refuses sizes that cannot be.
        self._problem = _opened(problem, procedure)
        # A study keeps its plans there, since it comes here once for each unit of work.
        known = {} if problem.guides is None else problem.guides
        keys = {size: f"lookahead {size} {procedure.fitting is None}" for size in sizes}
        for size, key in keys.items():
            if key not in known:
                known[key] = planned_sites(problem, size, procedure)
        self._plans = {size: known[key] for size, key in keys.items()}

    def run(
        self, truth: Truth, runs: range, seed: int, keep: Keep
    ) -> tuple[Totals, Records | None]:
        """The paths are those for the largest size."""
        each = [
            _runs(self._problem, self._plans[size], size, self._strategy, self._procedure).run(
                truth, runs, seed, keep
            )
            for size in self._sizes
        ]
        totals = Totals(*map(torch.cat, zip(*(own for own, _ in each), strict=True)))
        if not (records := [own for _, own in each if own]):
            return totals, None
        by_size = {
            name: torch.cat([getattr(own, name) for own in records], dim=1)
            for name in ("tallies", "log_posterior", "spent", "estimates")
        }
        return totals, records[self._sizes.index(max(self._sizes))]._replace(**by_size)


def rule_after_the_plan(problem: DesignProblem, procedure: Procedure) -> Incremental:
    return as_sequential("predictive_kl" if _is_quick(problem, procedure) else "mutual_information")


def planned_sites(problem: DesignProblem, size: int, procedure: Procedure) -> Tensor:
    """The existing sites, and then those that a run to this size measures whatever it sees."""
    problem = _opened(problem, procedure)
    if (count := size - len(problem.existing)) <= 0:
        return problem.existing
    points = best_design(problem, count, as_static(for_designs(None, problem.rivals)), 0).points
    gaps = problem.space.distances(points, points)
    outward = points[ranked(-gaps[best(-gaps.sum(-1))[1]])]
    counts = dict.fromkeys(round(share * count) for share in _FIXED_SHARES)
    plans = [torch.cat([problem.existing, outward[:own]]) for own in counts]
    step(f"planning for {size} sites")
    rates = torch.stack([_pilot(problem, own, size, procedure) for own in plans])
    return plans[int(best(rates)[1])]


def _pilot(problem: DesignProblem, plan: Tensor, size: int, procedure: Procedure) -> Tensor:
    """The hit rate, up to a factor."""
    strategy = Strategy(rule_after_the_plan(problem, procedure))
    runs, total = _runs(problem, plan, size, strategy, procedure), problem.prior.new_zeros(())
    count = _QUICK_PILOT if _is_quick(problem, procedure) else _PILOT
    truths = [Truth(rival, index) for index, rival in enumerate(problem.rivals)]
    for truth, share in zip(*truths_at(truths, problem, procedure), strict=True):
        totals = runs.run(truth, range(count), _PILOT_SEED, "totals")[0]
        # A true posterior's leader is right as often as it says, and that varies far less.
        hits = totals.calibration[0, :, 1].sum()
        if procedure.fitting or procedure.threshold:
            hits = totals.tallies[0, truth.rival, Count.VERDICTS]
        total = total + share * hits
    return total


def _runs(
    problem: DesignProblem, plan: Tensor, size: int, strategy: Strategy, procedure: Procedure
) -> SequentialRuns:
    first_verdict = len(problem.existing)
    return SequentialRuns(
        problem._replace(existing=plan), [size], strategy, procedure, first_verdict
    )


def _opened(problem: DesignProblem, procedure: Procedure) -> DesignProblem:
    if not procedure.integrates:
        return problem
    return with_opening_sites(problem, integrands_for(problem.rivals, problem.all_sites)[0])


def _is_quick(problem: DesignProblem, procedure: Procedure) -> bool:
    is_plain = not (procedure.integrates or procedure.fitting or problem.rivals[0].outputs)
    return len(problem.rivals) == 2 and is_plain
