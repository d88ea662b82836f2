"""The smallest design that reaches a hit rate."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from torchdisc._checks import Array, as_count, as_number, without_gradients
from torchdisc.criteria.registry import CriterionLike, as_criterion
from torchdisc.inference.free import FitLike, as_free
from torchdisc.models.model import ModelLike
from torchdisc.search.optimize import Design, NoRoomError, as_problem, best_design
from torchdisc.search.spacing import Spacing
from torchdisc.simulation.static import exact_hit_rate, simulate


@dataclass(frozen=True)
class RatedDesign(Design):
    hit_rate: float
    stderr: float
    """Zero where the rate is exact."""


class UnreachableRateError(ValueError):
    """No design that was tried reaches the hit rate; `best` comes closest."""

    def __init__(self, message: str, best: RatedDesign) -> None:
        super().__init__(message, best)
        self.best = best

    def __str__(self) -> str:
        return str(self.args[0])


@without_gradients
def sample_size(
    models: Sequence[ModelLike],
    candidates: Array,
    hit_rate: float,
    *,
    seed: int = 0,
    criterion: CriterionLike = "kl",
    fit: FitLike = None,
    draws: int = 10_000,
    max_size: int = 200,
    existing: Array | None = None,
    min_distance: float = 0.0,
    replicates: bool = False,
    prior: Array | None = None,
) -> RatedDesign:
    """The smallest design found among candidates (N, d) that reaches `hit_rate`.

    The size is doubled, up to `max_size` new sites, and then bisected. Rates are exact for two
    fixed models, and otherwise come from `draws` realisations of each. If the `existing` sites
    suffice, the design is empty.
    """
    problem = as_problem(models, candidates, existing, prior, Spacing(min_distance, replicates))
    if not 0 < as_number(hit_rate, "hit_rate") < 1:
        raise ValueError(f"hit_rate must lie strictly between 0 and 1, not {hit_rate}")
    chosen, seed = as_criterion(criterion), as_count(seed, "seed", 0)
    is_exact = len(problem.rivals) == 2 and as_free(fit, problem.rivals) is None
    limit = as_count(max_size, "max_size")
    limit = limit if replicates else min(limit, len(problem.candidates))
    tried: dict[int, RatedDesign] = {}

    def rated(design: Design) -> RatedDesign:
        points = torch.cat([problem.existing, design.points])
        if is_exact:
            rate, stderr = exact_hit_rate(models, points, prior=prior).item(), 0.0
        else:
            rates = simulate(models, points, draws=draws, seed=seed, fit=fit, prior=prior)
            assert rates.average is not None and rates.stderr is not None
            rate, stderr = rates.average.item(), rates.stderr.item()
        return RatedDesign(**vars(design), hit_rate=rate, stderr=stderr)

    def is_enough(n: int) -> bool:
        """True also where n sites do not fit, since no larger size can then help."""
        try:
            tried[n] = rated(best_design(problem, n, chosen, seed))
        except NoRoomError:
            if n == 1:
                raise
            return True
        return tried[n].hit_rate >= hit_rate

    if len(problem.existing):
        tried[0] = rated(best_design(problem, 0, chosen, seed))
        if tried[0].hit_rate >= hit_rate:
            return tried[0]
    low, high = 0, 1
    while not is_enough(high):
        low, high = high, min(2 * high, limit)
        if low == limit:
            break
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    if high in tried and tried[high].hit_rate >= hit_rate:
        return tried[high]
    closest = max(tried.values(), key=lambda design: design.hit_rate)
    cause = f"max_size is {limit}" if max(tried) == max_size else "no more sites fit"
    raise UnreachableRateError(
        f"a hit rate of {hit_rate:g} cannot be reached with up to {max(tried)} sites ({cause}); "
        f"the best found is {closest.hit_rate:.4f}, with {len(closest.points)}",
        closest,
    )
