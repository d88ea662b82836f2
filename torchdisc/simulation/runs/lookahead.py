"""A rule that plans ahead: begin with part of the best fixed design, and then follow the data.

One site at a time, a run grows a line, where a block would have told more in the end. Once the core
of a block is there, the best single steps go on with it, and do better than a fixed design because
they have seen the data. How much to fix is found by simulating each choice.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchdisc._progress import step
from torchdisc.criteria.base import Incremental
from torchdisc.criteria.ranking import best, ranked
from torchdisc.criteria.registry import as_sequential, as_static, for_designs
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.verdict import Procedure
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.search.opening import with_opening_sites
from torchdisc.search.optimize import best_design
from torchdisc.simulation.rates import Count
from torchdisc.simulation.runs.batches import Simulation
from torchdisc.simulation.runs.strategy import Strategy
from torchdisc.simulation.truths import Truth, truths_at

_FIXED_SHARES = (0.0, 0.3, 0.6, 1.0)
_QUICK_PILOT, _PILOT = 4000, 250  # Runs for each truth.
_PILOT_SEED = 2**127 + 1  # Apart from any that a caller is likely to give.


def planned_simulations(
    problem: DesignProblem, sizes: Sequence[int], strategy: Strategy, procedure: Procedure
) -> Iterator[Simulation]:
    """Yield for each size the runs that begin with its plan, and then follow a rule."""
    strategy = strategy._replace(rule=rule_after_the_plan(problem, procedure))
    Simulation(problem, sizes, strategy, procedure)  # Refuses sizes that cannot be.
    opened = _opened(problem, procedure)
    # A study keeps its plans there, since it comes here once for each unit of work.
    plans = {} if problem.guides is None else problem.guides
    for size in sizes:
        if (key := f"lookahead {size} {procedure.fitting is None}") not in plans:
            plans[key] = planned_sites(problem, size, procedure)
        yield _with_plan(opened, plans[key], size, strategy, procedure)


def rule_after_the_plan(problem: DesignProblem, procedure: Procedure) -> Incremental:
    """Return the criterion that chooses a run's sites once the planned ones are measured."""
    return as_sequential("predictive_kl" if _is_quick(problem, procedure) else "mutual_information")


def planned_sites(problem: DesignProblem, size: int, procedure: Procedure) -> Tensor:
    """Return the existing sites, then those that a run to this size measures whatever it sees."""
    problem = _opened(problem, procedure)
    if (count := size - len(problem.existing)) <= 0:
        return problem.existing
    points = best_design(problem, count, as_static(for_designs(None, problem.rivals)), 0).points
    gaps = problem.space.distances(points, points)
    outward = points[ranked(-gaps[best(-gaps.sum(-1))[1]])]
    counts = dict.fromkeys(round(share * count) for share in _FIXED_SHARES)
    plans = [torch.cat([problem.existing, outward[:fixed]]) for fixed in counts]
    step(f"planning for {size} sites")
    rates = torch.stack([_pilot(problem, plan, size, procedure) for plan in plans])
    return plans[int(best(rates)[1])]


def _pilot(problem: DesignProblem, plan: Tensor, size: int, procedure: Procedure) -> Tensor:
    """Return the hit rate of runs that begin with the plan (k, d), up to a factor."""
    strategy = Strategy(rule_after_the_plan(problem, procedure))
    simulation = _with_plan(problem, plan, size, strategy, procedure)
    total = problem.prior.new_zeros(())
    count = _QUICK_PILOT if _is_quick(problem, procedure) else _PILOT
    truths = [Truth(rival, index) for index, rival in enumerate(problem.rivals)]
    for truth, share in zip(*truths_at(truths, problem, procedure), strict=True):
        totals = simulation.run(truth, range(count), _PILOT_SEED, "totals")[0]
        # A true posterior's leader is right as often as it says, and that varies far less.
        hits = totals.calibration[0, :, 1].sum()
        if procedure.fitting or procedure.threshold:
            hits = totals.tallies[0, truth.rival, Count.VERDICTS]
        total = total + share * hits
    return total


def _with_plan(
    problem: DesignProblem, plan: Tensor, size: int, strategy: Strategy, procedure: Procedure
) -> Simulation:
    """Return runs that begin with the plan (k, d), and may stop before they have finished it."""
    planned = problem._replace(existing=plan)
    return Simulation(planned, [size], strategy, procedure, first_verdict=len(problem.existing))


def _opened(problem: DesignProblem, procedure: Procedure) -> DesignProblem:
    """Return the problem with the sites that settle what is "any" among its existing ones."""
    if not procedure.integrates:
        return problem
    return with_opening_sites(problem, integrands_for(problem.rivals, problem.all_sites)[0])


def _is_quick(problem: DesignProblem, procedure: Procedure) -> bool:
    """Return whether the runs are cheap enough for a large pilot: two known, plain rivals."""
    is_plain = not (procedure.integrates or procedure.fitting or problem.rivals[0].outputs)
    return len(problem.rivals) == 2 and is_plain and procedure.is_normal
