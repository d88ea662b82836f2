"""The smallest design that reaches a hit rate."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from torchdisc._checks import Array, as_count, as_number, without_gradients
from torchdisc.criteria.registry import CriterionLike, as_criterion
from torchdisc.inference.request import FitLike
from torchdisc.inference.verdict import VerdictRule, as_fitting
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
    reml: bool = False,
    verdict: VerdictRule = "bic",
) -> RatedDesign:
    """The smallest design found that reaches a hit rate, by doubling the size and bisecting.

    Args:
        models: The rivals.
        candidates: The sites to choose from, (N, d).
        hit_rate: The share of right verdicts to reach.
        seed: Fixes the searches and the draws.
        criterion: What each design is optimised for.
        draws: Realisations of each model, unless the rate is exact, as for two fixed models.
        max_size: The most new sites to try.
        existing: Sites that are measured anyway, (E, d). If they suffice, the design is empty.
        min_distance: Between new sites, and from existing ones.
        replicates: Whether a site may be measured again, which needs noise.
        prior: The rivals' probabilities, (M,); equal by default.
        fit: What every rival estimates from the data before the verdict.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.

    Returns:
        A `Design` with its `hit_rate` and `stderr`.

    Raises:
        UnreachableRateError: If no size is enough; it holds the best design.
    """
    problem = as_problem(models, candidates, existing, prior, Spacing(min_distance, replicates))
    if not 0 < as_number(hit_rate, "hit_rate") < 1:
        raise ValueError(f"hit_rate must lie strictly between 0 and 1, not {hit_rate}")
    chosen, seed = as_criterion(criterion), as_count(seed, "seed", 0)
    fitting = as_fitting(fit, problem.rivals, reml, verdict)
    is_exact = len(problem.rivals) == 2 and fitting is None
    # Smaller designs leave the restricted likelihood no observations.
    fewest = fitting.at(problem.all_sites).free[0].removed + 1 if fitting else 1
    limit = as_count(max_size, "max_size")
    limit = limit if replicates else min(limit, len(problem.candidates))
    tried: dict[int, RatedDesign] = {}

    def rated(design: Design) -> RatedDesign:
        points = torch.cat([problem.existing, design.points])
        if is_exact:
            rate, stderr = exact_hit_rate(models, points, prior=prior).item(), 0.0
        elif len(points) < fewest:
            rate, stderr = problem.prior.max().item(), 0.0
        else:
            rates = simulate(
                models,
                points,
                draws=draws,
                seed=seed,
                fit=fit,
                prior=prior,
                reml=reml,
                verdict=verdict,
            )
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
