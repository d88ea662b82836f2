"""Hit rates of designs that adapt to the observations."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdisc._checks import Array, as_count, as_points, device_of, without_gradients
from torchdisc.criteria.registry import CriterionLike, as_sequential
from torchdisc.inference.estimate import warn_of_failures
from torchdisc.inference.free import FitLike, Free, as_free
from torchdisc.models.model import ModelLike
from torchdisc.search.optimize import as_problem
from torchdisc.search.spacing import Spacing
from torchdisc.simulation.paths import SequentialRuns
from torchdisc.simulation.rates import HitRates, as_truths, hit_rates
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
) -> SequentialRates:
    """Simulate `runs` experiments per true model, each choosing its own next site.

    A run measures `start` (k, d), then the best of candidates (N, d) by `criterion`, and gives
    a verdict at each of `sizes`, which count the start. With `fit`, the rivals are refitted
    after every observation. `keep` stores the paths, observations and estimates.
    """
    start = as_points(start, "start", device_of(candidates=candidates, start=start))
    problem = as_problem(
        models, candidates, start, prior, Spacing(min_distance, replicates), "start"
    )
    if isinstance(sizes, int) or not len(sizes):
        raise ValueError(f"sizes must list one or more design sizes, not {sizes!r}")
    wanted, count = [as_count(size, "each of sizes") for size in sizes], as_count(runs, "runs")
    rule, free = as_sequential(criterion), as_free(fit, problem.rivals)
    truths = as_truths(truth, models, problem.rivals)
    outcomes = [
        SequentialRuns(problem, wanted, rule, own, free, as_seed(seed)).run(range(count), keep)
        for own in truths
    ]
    tallies = torch.stack([tally for tally, _ in outcomes], dim=1)
    rates = hit_rates(tallies, count, problem.prior, [own.rival for own in truths])
    warn_of_failures(int(rates.failed_fits.sum()), count * rates.failed_fits.numel())
    if not keep:
        return SequentialRates(**vars(rates))
    points, y, x = map(torch.stack, zip(*(paths for _, paths in outcomes), strict=True))
    return SequentialRates(**vars(rates), paths=points, observations=y, estimates=_decoded(x, free))


def _decoded(x: Tensor, free: Sequence[Free] | None) -> list[dict[str, Tensor]] | None:
    if free is None:
        return None
    parts = x.split([own.count for own in free], dim=-1)
    return [
        {name: value.squeeze(-1) for name, value in own.coordinates.decode(part).items()}
        for own, part in zip(free, parts, strict=True)
    ]
