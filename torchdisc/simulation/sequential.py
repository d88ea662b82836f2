"""Hit rates of designs that adapt to the observations."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchdisc._checks import Array, as_count, as_points, without_gradients
from torchdisc._memory import asking_once
from torchdisc.criteria.registry import CriterionLike, fewest_models, for_next_sites
from torchdisc.inference.fit_setup.request import FitLike
from torchdisc.inference.given import GivenLike
from torchdisc.inference.posterior.posterior import Posterior
from torchdisc.inference.verdict import FittedRivals, Procedure, VerdictRule, as_procedure
from torchdisc.models.model import ModelLike
from torchdisc.models.process import has_proper_priors
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.search.optimize import as_problem
from torchdisc.search.spacing import Spacing
from torchdisc.simulation.gain import Contrasts, mean_gain, require_from_the_priors
from torchdisc.simulation.rates import hit_rates, mean_sizes, warn_about
from torchdisc.simulation.runs.batches import Keep, Simulation
from torchdisc.simulation.runs.lookahead import planned_simulations
from torchdisc.simulation.runs.outcomes import Records, Totals
from torchdisc.simulation.runs.strategy import (
    LOOKAHEAD,
    CostFunction,
    Strategy,
    as_policy,
    as_run_rule,
    as_strategy,
)
from torchdisc.simulation.sequential_rates import (
    SequentialRates,
    by_run,
    calibration_of,
    mean_of_sums,
)
from torchdisc.simulation.streams import as_seed
from torchdisc.simulation.truths import Truth, as_truths, true_parameters, truths_at


@without_gradients
@asking_once()
def simulate_sequential(
    models: Sequence[ModelLike],
    candidates: Array,
    sizes: Sequence[int],
    *,
    start: Array | int | None = None,
    runs: int,
    seed: int = 0,
    fit: FitLike = None,
    criterion: CriterionLike | None = None,
    truth: ModelLike | None = None,
    prior: Array | None = None,
    min_distance: float = 0.0,
    replicates: bool = False,
    keep: bool = False,
    reml: bool = False,
    verdict: VerdictRule = "bic",
    threshold: float | None = None,
    policy: Callable[[Posterior, Tensor], Tensor] | None = None,
    q: int = 1,
    cost: Array | CostFunction | None = None,
    budget: float | None = None,
    paired: bool = False,
    given: GivenLike | None = None,
    contrasts: int | None = None,
) -> SequentialRates:
    """Simulate experiments that each choose their own next site, as a `Campaign` would.

    Args:
        models: The rivals; or one model, if the criterion is about its parameters.
        candidates: The sites to choose from, (N, d).
        sizes: The numbers of sites at which a verdict is given; they count the start.
        start: The sites that every run measures first, (k, d); or how many candidates each run
            first takes at random. Without it the rule chooses the first site too, unless something
            is `"any"`.
        runs: Experiments for each true model.
        seed: Fixes the draws.
        criterion: The rule that scores the next site: by default `"predictive_kl"`, or
            `"mutual_information"` if any parameter is unknown or there is a response.
            `"parameter_information"` learns about the parameters, and is the default for one model;
            `"total_information"` learns about both. `"lookahead"` plans for each size;
            `"random"` and `"space_filling"` are baselines that ignore the data.
        truth: The one model to draw from; by default each rival in turn. Its unknown
            parameters are drawn from their priors, anew for each run. A rival's name stands for
            that rival at its stated values. A model with a rival's equation counts as that rival.
        prior: The rivals' probabilities, (M,); equal by default.
        min_distance: Between any two sites of a run.
        replicates: Whether a site may be measured again, which needs noise.
        keep: Whether to return each run's path, observations, estimates, log posteriors and
            true parameters.
        fit: What every rival estimates anew after each observation.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.
        threshold: The posterior at which a run stops with its verdict. Then `sizes` are the most
            that it may take, and a run that takes them all without reaching it is undecided.
        policy: In place of `criterion`, a function from the `Posterior` of R runs and the
            candidates to scores (R, N). The highest score among the sites still allowed wins.
        q: The sites in a round, which are chosen before any of them is seen. A policy's q highest
            scores win. A run can reach the threshold only at the end of a round.
        cost: Of each candidate, (N,); or a function from each run's last site (R, d) and the
            candidates to (R, N). A criterion then takes the most gain for the cost. A policy's
            scores are taken as they are. The start costs nothing.
        budget: What a run may spend. It stops with its verdict when it can afford no further site.
        paired: Whether a seed, a truth and a run fix the value at every candidate, so that two
            rules can be compared on the same fields.
        given: The data in hand, (x, y), as in `simulate`. Sizes, lengths and paths leave them out.
        contrasts: With it the result has an `information_gain`, as `Runs.information_gain` gives.

    Returns:
        `SequentialRates`, with a leading axis over `sizes`.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> sites = td.grid([(0, 4)], 21)
        >>> rates = td.simulate_sequential(models, sites, [3, 8], start=[[2.0]], runs=200, seed=0)
        >>> rates.average.round(decimals=1).tolist()
        [0.9, 1.0]
    """
    at_random = as_count(start, "start") if isinstance(start, numbers.Number) else 0
    if not (at_random or start is None) and given is None:
        as_points(start, "start")  # It may not be empty.
    spacing = Spacing(min_distance, replicates)
    start = None if at_random else start
    fewest = 1 if policy else fewest_models(criterion, models)
    problem = as_problem(models, candidates, start, prior, spacing, "start", given, fewest)
    if not (at_random or len(problem.existing) or has_proper_priors(problem.rivals)):
        raise ValueError(
            'start is missing, and what is "any" leaves nothing to predict from; give the first '
            "sites, or how many to take at random"
        )
    old = len(problem.given.x) if problem.given else 0
    if isinstance(sizes, int) or not len(sizes):
        raise ValueError(f"sizes must list one or more design sizes, not {sizes!r}")
    sizes = [as_count(size, "each of sizes", 0 if old else 1) for size in sizes]
    runs = as_count(runs, "runs")
    if policy is None:
        rule = as_run_rule(for_next_sites(criterion, problem.rivals))
    elif criterion is None:
        rule = as_policy(policy)
    else:
        raise ValueError("give a criterion or a policy, not both")
    strategy = as_strategy(rule, problem, q, cost, budget, paired)._replace(random_start=at_random)
    procedure = as_procedure(problem.rivals, fit, reml, verdict, threshold)
    truths, shares = truths_at(as_truths(truth, models, problem.rivals), problem, procedure)
    draws = None if contrasts is None else Contrasts(problem, contrasts, as_seed(seed))
    if draws:
        require_from_the_priors(truths, problem)
        if rule == LOOKAHEAD and len(sizes) > 1:
            raise ValueError(
                "lookahead has other runs for each size; with contrasts, give one size"
            )
    kept: Keep = "paths" if keep or draws else "records" if paired else "totals"
    all_sizes = [old + size for size in sizes]
    totals, records = sequential_runs(
        problem, all_sizes, strategy, procedure, truths, range(runs), as_seed(seed), kept
    )
    rates = _summary(totals, records, truths, shares, runs, sizes)
    warn_about(rates, procedure)
    if draws:
        terms = draws.at_sizes(truths, range(runs), records, sizes)
        rates = replace(rates, information_gain=mean_gain(terms, shares))
    if cost is not None:
        rates = replace(rates, mean_cost=torch.stack([sums.spent for sums in totals], -1) / runs)
    if not keep:
        return rates

    def stacked(name: str) -> Tensor:
        return torch.stack([getattr(record, name) for record in records])

    fitted = procedure.fitting and procedure.fitting.at(problem.all_sites)
    return replace(
        rates,
        paths=stacked("points")[:, :, old:],
        observations=stacked("y")[:, :, old:],
        estimates=_decoded(stacked("estimates"), fitted) if fitted else None,
        lengths=stacked("lengths") - old,
        log_posterior=stacked("log_posterior").movedim(2, 0),
        true_parameters=true_parameters(truths, [record.parameters for record in records]),
        spent=None if cost is None else stacked("spent").movedim(2, 0),
    )


def sequential_runs(
    problem: DesignProblem,
    sizes: Sequence[int],
    strategy: Strategy,
    procedure: Procedure,
    truths: Sequence[Truth],
    runs: range,
    seed: int,
    keep: Keep,
) -> tuple[list[Totals], list[Records]]:
    """Return each truth's totals over a range of runs, and its records if those are to be kept.

    `sizes` count the existing sites. Under lookahead each has runs of its own, and the paths are
    those for the largest.
    """
    strategy.require_possible()
    simulations: Iterable[Simulation]
    if strategy.rule == LOOKAHEAD:
        simulations = planned_simulations(problem, sizes, strategy, procedure)
    else:
        simulations = [Simulation(problem, sizes, strategy, procedure)]
    outcomes = [
        [simulation.run(truth, runs, seed, keep) for truth in truths] for simulation in simulations
    ]
    totals, records = [], []
    for of_one_truth in zip(*outcomes, strict=True):
        sums, kept = zip(*of_one_truth, strict=True)
        totals.append(Totals(*map(torch.cat, zip(*sums, strict=True))))
        if keep != "totals":
            records.append(Records.joined(kept, sizes))
    return totals, records


def _summary(
    totals: Sequence[Totals],
    records: Sequence[Records],
    truths: Sequence[Truth],
    prior: Tensor,
    runs: int,
    sizes: Sequence[int],
) -> SequentialRates:
    """Return the rates from each truth's totals, and from its records if there are any."""
    tallies = torch.stack([sums.tallies for sums in totals], 1)
    rivals = [truth.rival for truth in truths]
    summary = hit_rates(tallies, runs, prior, rivals)
    rates = SequentialRates(
        **vars(summary), mean_size=mean_sizes(tallies, runs, sizes), sizes=sizes
    )
    if None in rivals:
        return rates
    shares = prior if len(truths) > 1 else prior.new_ones(1)
    score, error = mean_of_sums(torch.stack([sums.log_scores for sums in totals], 1), runs, shares)
    outcomes = [by_run(record, rival or 0) for record, rival in zip(records, rivals, strict=False)]
    return replace(
        rates,
        log_score=score,
        log_score_stderr=error,
        calibration=calibration_of(totals, shares),
        _by_run=torch.stack(outcomes, dim=2) if outcomes else None,
        _shares=shares,
    )


def _decoded(coordinates: Tensor, fitted: FittedRivals) -> list[dict[str, Tensor]]:
    """Return each rival's estimates by name, from the coordinates of all rivals (..., p)."""
    parts = coordinates.split([free.width for free in fitted.free], dim=-1)
    return [
        free.coordinates.by_place(free.estimates(part))
        for free, part in zip(fitted.free, parts, strict=True)
    ]
