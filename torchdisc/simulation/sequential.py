"""Hit rates of designs that adapt to the observations."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchdisc._checks import Array, as_count, as_points, without_gradients
from torchdisc._memory import asking_once
from torchdisc.criteria.registry import CriterionLike, as_sequential, for_next_sites
from torchdisc.inference.estimands.request import FitLike
from torchdisc.inference.verdict import FittedRivals, VerdictRule, as_procedure
from torchdisc.models.model import ModelLike
from torchdisc.search.optimize import as_problem
from torchdisc.search.spacing import Spacing
from torchdisc.simulation.rates import HitRates, hit_rates, mean_sizes, warn_about
from torchdisc.simulation.runs.batches import SequentialRuns
from torchdisc.simulation.streams import as_seed
from torchdisc.simulation.truths import as_truths


@dataclass(frozen=True)
class SequentialRates(HitRates):
    """`HitRates` with a leading axis over sizes, and with `keep` the runs themselves."""

    paths: Tensor | None = None
    """The sites in the order measured, (truth, run, n, d)."""
    observations: Tensor | None = None
    """(truth, run, n)."""
    estimates: list[dict[str, Tensor]] | None = None
    """For each rival, its fitted values as (truth, run, size), with a further axis for ARD."""
    lengths: Tensor | None = field(default=None, kw_only=True)
    """The sites that each run took, (truth, run). Past them, paths and observations are NaN."""
    mean_size: Tensor = field(kw_only=True)
    """The sites that a run takes on average, (sizes, truth): fewer than allowed if runs stop."""


@without_gradients
@asking_once()
def simulate_sequential(
    models: Sequence[ModelLike],
    candidates: Array,
    sizes: Sequence[int],
    *,
    start: Array,
    runs: int,
    seed: int,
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
) -> SequentialRates:
    """Simulate experiments that each choose their own next site, as a `Campaign` would.

    Args:
        models: The rivals.
        candidates: The sites to choose from, (N, d).
        sizes: The numbers of sites at which a verdict is given; they count the start.
        start: The sites that every run measures first, (k, d).
        runs: Experiments for each true model.
        seed: Fixes the draws.
        criterion: The rule that scores the next site: by default `"predictive_kl"`, or
            `"mutual_information"` if any parameter is unknown.
        truth: The one model to draw from; by default each rival in turn. Its unknown
            parameters are drawn from their priors, anew for each run.
        prior: The rivals' probabilities, (M,); equal by default.
        min_distance: Between any two sites of a run.
        replicates: Whether a site may be measured again, which needs noise.
        keep: Whether to return the paths, observations and estimates.
        fit: What every rival estimates anew after each observation.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.
        threshold: The posterior at which a run stops with its verdict. Then `sizes` are the most
            that it may take, and a run that takes them all without reaching it is undecided.

    Returns:
        `SequentialRates`, with a leading axis over `sizes`.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> sites = td.grid([(0, 4)], 21)
        >>> rates = td.simulate_sequential(models, sites, [3, 8], start=[[2.0]], runs=200, seed=0)
        >>> rates.average.round(decimals=1).tolist()
        [0.9, 1.0]
    """
    as_points(start, "start")  # It may not be empty.
    problem = as_problem(
        models, candidates, start, prior, Spacing(min_distance, replicates), "start"
    )
    if isinstance(sizes, int) or not len(sizes):
        raise ValueError(f"sizes must list one or more design sizes, not {sizes!r}")
    wanted, count = [as_count(size, "each of sizes") for size in sizes], as_count(runs, "runs")
    rule = as_sequential(for_next_sites(criterion, problem.rivals))
    procedure = as_procedure(problem.rivals, fit, reml, verdict, threshold)
    truths = as_truths(truth, models, problem.rivals)
    seed, simulator = as_seed(seed), SequentialRuns(problem, wanted, rule, procedure)
    outcomes = [simulator.run(own, range(count), seed, keep) for own in truths]
    tallies = torch.stack([tally for tally, _ in outcomes], dim=1)
    summary = hit_rates(tallies, count, problem.prior, [own.rival for own in truths])
    rates = SequentialRates(**vars(summary), mean_size=mean_sizes(tallies, count, wanted))
    warn_about(rates, procedure)
    if not keep:
        return rates
    points, y, x, lengths = map(torch.stack, zip(*(paths for _, paths in outcomes), strict=True))
    estimates = _decoded(x, procedure.fitting.at(problem.all_sites)) if procedure.fitting else None
    return replace(rates, paths=points, observations=y, estimates=estimates, lengths=lengths)


def _decoded(x: Tensor, fitted: FittedRivals) -> list[dict[str, Tensor]]:
    parts = x.split([own.width for own in fitted.free], dim=-1)
    return [
        own.coordinates.by_place(own.estimates(part))
        for own, part in zip(fitted.free, parts, strict=True)
    ]
