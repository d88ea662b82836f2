"""Hit rates of designs that adapt to the observations."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdisc._checks import Array, as_count, as_points, device_of, without_gradients
from torchdisc.criteria.registry import CriterionLike, as_sequential
from torchdisc.inference.request import FitLike
from torchdisc.inference.verdict import Judge, VerdictRule, as_fitting
from torchdisc.models.model import ModelLike
from torchdisc.search.optimize import as_problem
from torchdisc.search.spacing import Spacing
from torchdisc.simulation.paths import SequentialRuns
from torchdisc.simulation.rates import HitRates, as_truths, hit_rates, warn_about_fits
from torchdisc.simulation.streams import as_seed


@dataclass(frozen=True)
class SequentialRates(HitRates):
    """Hit rates with a leading axis over sizes, and the runs themselves if they were kept."""

    paths: Tensor | None = None
    """The sites in the order measured, (truth, run, n, d)."""
    observations: Tensor | None = None
    """(truth, run, n)."""
    estimates: list[dict[str, Tensor]] | None = None
    """For each rival, its fitted values as (truth, run, size), with a further axis for ARD."""


@without_gradients
def simulate_sequential(
    models: Sequence[ModelLike],
    candidates: Array,
    sizes: Sequence[int],
    *,
    start: Array,
    runs: int,
    seed: int,
    fit: FitLike = None,
    criterion: CriterionLike = "predictive_kl",
    truth: ModelLike | None = None,
    prior: Array | None = None,
    min_distance: float = 0.0,
    replicates: bool = False,
    keep: bool = False,
    reml: bool = False,
    verdict: VerdictRule = "bic",
) -> SequentialRates:
    """Simulate experiments that each choose their own next site, as a `Campaign` would.

    Args:
        models: The rivals.
        candidates: The sites to choose from, (N, d).
        sizes: The numbers of sites at which a verdict is given; they count the start.
        start: The sites that every run measures first, (k, d).
        runs: Experiments for each true model.
        seed: Fixes the draws.
        criterion: The rule that scores the next site.
        truth: The one model to draw from; by default each rival in turn.
        prior: The rivals' probabilities, (M,); equal by default.
        min_distance: Between any two sites of a run.
        replicates: Whether a site may be measured again, which needs noise.
        keep: Whether to return the paths, observations and estimates.
        fit: What every rival estimates anew after each observation.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.

    Returns:
        `HitRates` with a leading axis over `sizes`.
    """
    start = as_points(start, "start", device_of(candidates=candidates, start=start))
    problem = as_problem(
        models, candidates, start, prior, Spacing(min_distance, replicates), "start"
    )
    if isinstance(sizes, int) or not len(sizes):
        raise ValueError(f"sizes must list one or more design sizes, not {sizes!r}")
    wanted, count = [as_count(size, "each of sizes") for size in sizes], as_count(runs, "runs")
    rule, fitting = as_sequential(criterion), as_fitting(fit, problem.rivals, reml, verdict)
    judge = fitting.at(problem.all_sites) if fitting else None
    truths = as_truths(truth, models, problem.rivals)
    outcomes = [
        SequentialRuns(problem, wanted, rule, own, judge, as_seed(seed)).run(range(count), keep)
        for own in truths
    ]
    tallies = torch.stack([tally for tally, _ in outcomes], dim=1)
    rates = hit_rates(tallies, count, problem.prior, [own.rival for own in truths])
    warn_about_fits(rates)
    if not keep:
        return SequentialRates(**vars(rates))
    points, y, x = map(torch.stack, zip(*(paths for _, paths in outcomes), strict=True))
    estimates = _decoded(x, judge) if judge else None
    return SequentialRates(**vars(rates), paths=points, observations=y, estimates=estimates)


def _decoded(x: Tensor, judge: Judge) -> list[dict[str, Tensor]]:
    parts = x.split([own.width for own in judge.free], dim=-1)
    return [
        own.coordinates.by_place(own.estimates(part))
        for own, part in zip(judge.free, parts, strict=True)
    ]
