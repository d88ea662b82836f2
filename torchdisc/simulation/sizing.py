"""The smallest design that reaches a hit rate."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import MAX_SITES, Array, as_count, as_number, without_gradients
from torchdisc._memory import asking_once
from torchdisc._progress import step
from torchdisc.criteria.registry import CriterionLike, as_criterion, for_designs
from torchdisc.criteria.static.baselines import RANDOM_DESIGNS, Random
from torchdisc.inference.fit_setup.request import FitLike
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.given import GivenLike
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.verdict import USUAL_THRESHOLD, Procedure, VerdictRule, as_procedure
from torchdisc.models.model import ModelLike
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.search.optimize import Design, NoRoomError, as_map_loss, as_problem, best_design
from torchdisc.search.spacing import Spacing
from torchdisc.simulation.rates import Count, HitRates, between_designs, hit_rates, hits, warn_about
from torchdisc.simulation.static import exact_hit_rate, static_tallies
from torchdisc.simulation.streams import as_seed
from torchdisc.simulation.truths import Truth, as_truths, truths_at


@dataclass(frozen=True)
class RatedDesign(Design):
    """A `Design` with the share of right verdicts that it gives."""

    hit_rate: float
    """The share of right verdicts, on the new sites together with the existing ones."""
    stderr: float
    """The standard error of `hit_rate`; 0 where that is exact."""
    decided: float | None = field(default=None, kw_only=True)
    """The simulated share of cases in which `compare` names a winner, right or wrong: at the
    threshold if one was given, and otherwise at 0.95."""


class UnreachableRateError(ValueError):
    """No design that `sample_size` tried reaches the hit rate.

    Args:
        message: What was tried.
        best: The design that comes closest; kept as an attribute.

    Examples:
        >>> try:
        ...     td.sample_size([td.matern(1.5), td.matern(2.5)], td.grid([(0, 4)], 3), 0.9)
        ... except td.UnreachableRateError as error:
        ...     print(len(error.best.points))
        3
    """

    def __init__(self, message: str, best: RatedDesign) -> None:
        super().__init__(message, best)
        self.best = best

    def __str__(self) -> str:
        return str(self.args[0])


@without_gradients
@asking_once()
def sample_size(
    models: Sequence[ModelLike],
    candidates: Array,
    hit_rate: float,
    *,
    seed: int = 0,
    criterion: CriterionLike | None = None,
    fit: FitLike = None,
    draws: int = 10_000,
    max_size: int = 200,
    existing: Array | None = None,
    min_distance: float = 0.0,
    replicates: bool = False,
    prior: Array | None = None,
    reml: bool = False,
    verdict: VerdictRule = "bic",
    threshold: float | None = None,
    given: GivenLike | None = None,
    map_loss: float | None = None,
) -> RatedDesign:
    """Find the smallest design that reaches a hit rate, by doubling the size and bisecting.

    Args:
        models: The rivals.
        candidates: The sites to choose from, (N, d).
        hit_rate: The share of right verdicts to reach.
        seed: Fixes the searches and the draws.
        criterion: What each design is optimised for, as in `optimize`. For `"random"`, the rate
            is the mean over many designs, and the result is one of them.
        draws: Realisations of each model, unless the rate is exact, as for two fixed models.
        max_size: The most new sites to try.
        existing: Sites that are measured anyway, (E, d). If they suffice, the design is empty.
        min_distance: Between new sites, and from existing ones.
        replicates: Whether a site may be measured again, which needs noise.
        prior: The rivals' probabilities, (M,); equal by default.
        fit: What every rival estimates from the data before the verdict.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.
        threshold: The posterior that a verdict needs to count as a hit.
        given: The data in hand, (x, y), as in `optimize` and `simulate`. If they suffice, the
            design is empty.
        map_loss: A limit on each design's map, as in `optimize`.

    Returns:
        A `RatedDesign`, which has its `hit_rate` and `stderr`. Without a threshold, a hit is only
        that the true model leads; `decided` says how often `compare` will call it a verdict.

    Raises:
        UnreachableRateError: If no size is enough; it holds the best design.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> design = td.sample_size(models, td.grid([(0, 4)], 21), 0.9)
        >>> len(design.points), round(design.hit_rate, 2)
        (4, 0.95)
    """
    spacing, map_loss = Spacing(min_distance, replicates), as_map_loss(map_loss)
    if isinstance(given, tuple | list) and given:
        models = with_starting_noise(models, fit, given[-1])
    problem = as_problem(models, candidates, existing, prior, spacing, given=given)
    if not 0 < as_number(hit_rate, "hit_rate") < 1:
        raise ValueError(f"hit_rate must lie strictly between 0 and 1, not {hit_rate}")
    chosen = as_criterion(for_designs(criterion, problem.rivals))
    seed = as_seed(seed)
    procedure = as_procedure(problem.rivals, fit, reml, verdict, threshold)
    count = as_count(draws, "draws")
    fewest = _fewest_sites(problem, procedure)
    truths, shares = truths_at(as_truths(None, models, problem.rivals), problem, procedure)
    problem = problem._replace(given=truths[0].given)
    limit = min(as_count(max_size, "max_size"), max(MAX_SITES - len(problem.existing), 1))
    limit = limit if replicates else min(limit, len(problem.candidates))
    tried: dict[int, RatedDesign] = {}
    measured: dict[int, Tensor] = {}  # For each size that can give a verdict, its designs.

    def rated(n: int) -> RatedDesign:
        seeds = range(min(RANDOM_DESIGNS, count) if isinstance(chosen, Random) and n else 1)
        designs = [
            best_design(problem, n, chosen, seed + (k << 128), None, map_loss) for k in seeds
        ]
        points = torch.stack([torch.cat([problem.existing, new.points]) for new in designs])
        if problem.rivals[0].entries(points).shape[-2] < fewest:
            rate = 0.0 if threshold else problem.prior.max().item()
            return RatedDesign(**vars(designs[0]), hit_rate=rate, stderr=0.0, decided=0.0)
        measured[n] = points
        if len(problem.rivals) == 2 and procedure.is_plain and not problem.given:
            rates = exact_hit_rate(models, points, prior=prior)
            rate, stderr = _pooled(rates, torch.ones_like(rates), 0.0)
            return RatedDesign(**vars(designs[0]), hit_rate=rate, stderr=stderr)
        step(f"simulating {n} sites")
        found = simulated_rate(problem, procedure, (truths, shares), points, count, seed)
        warn_about(found.overall, procedure)
        decided = found.decided if threshold else None
        return RatedDesign(
            **vars(designs[0]), hit_rate=found.hit_rate, stderr=found.stderr, decided=decided
        )

    def with_decided(n: int) -> RatedDesign:
        if tried[n].decided is not None:
            return tried[n]
        step(f"simulating verdicts on {n} sites")
        deciding = replace(procedure, threshold=USUAL_THRESHOLD)
        found = simulated_rate(problem, deciding, (truths, shares), measured[n], count, seed)
        return replace(tried[n], decided=found.decided)

    def is_enough(n: int) -> bool:
        """Say whether n sites reach the rate, or do not fit, so that no more could help."""
        try:
            tried[n] = rated(n)
        except NoRoomError:
            if n == 1:
                raise
            return True
        return tried[n].hit_rate >= hit_rate

    if len(problem.existing):
        tried[0] = rated(0)
        if tried[0].hit_rate >= hit_rate:
            return with_decided(0)
    low, high = 0, 1
    while not is_enough(high):
        low, high = high, min(2 * high, limit)
        if low == limit:
            break
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    if high in tried and tried[high].hit_rate >= hit_rate:
        return with_decided(high)
    closest = with_decided(max(tried, key=lambda n: tried[n].hit_rate))
    cause = f"max_size is {limit}" if max(tried) == max_size else "no more sites fit"
    raise UnreachableRateError(
        f"a hit rate of {hit_rate:g} cannot be reached with up to {max(tried)} sites ({cause}); "
        f"the best found is {closest.hit_rate:.4f}, with {len(closest.points)}",
        closest,
    )


def _fewest_sites(problem: DesignProblem, procedure: Procedure) -> int:
    """Return the size below which a design leaves no observation over for a verdict."""
    if procedure.fitting:
        return procedure.fitting.at(problem.all_sites).free[0].removed + 1
    if procedure.integrates:
        return integrands_for(problem.rivals, problem.all_sites)[0].fewest_sites
    return 1


class SimulatedRate(NamedTuple):
    """The outcome of a simulation whose draws were shared out among designs."""

    hit_rate: float
    stderr: float
    decided: float
    """The share of the draws that reached a verdict."""
    overall: HitRates


def simulated_rate(
    problem: DesignProblem,
    procedure: Procedure,
    weighted_truths: tuple[Sequence[Truth], Tensor],
    designs: Tensor,
    draws: int,
    seed: int,
) -> SimulatedRate:
    """Simulate the verdicts, with the draws shared out among designs (K, n, d)."""
    truths, weights = weighted_truths
    edges = [draws * index // len(designs) for index in range(len(designs) + 1)]
    shares = [range(*pair) for pair in itertools.pairwise(edges)]
    by_design = [
        static_tallies(problem.rivals, problem.prior, points, truths, share, seed, procedure)
        for points, share in zip(designs, shares, strict=True)
    ]
    tallies, counts = torch.stack(by_design), weights.new_tensor([len(share) for share in shares])
    overall = hit_rates(tallies.sum(0), draws, weights, [truth.rival for truth in truths])
    assert overall.stderr is not None
    rate, stderr = _pooled(hits(tallies, weights) / counts, counts, overall.stderr.item())
    decided = tallies.sum(0)[..., Count.VERDICTS].sum(-1) @ weights / draws
    return SimulatedRate(rate, stderr, min(decided.item(), 1.0), overall)


def _pooled(rates: Tensor, draws: Tensor, least_error: float) -> tuple[float, float]:
    """Return the mean of rates (K,) weighted by their draws (K,), and its standard error."""
    error = between_designs(rates, draws).item() if len(rates) > 1 else 0.0
    return (rates @ draws / draws.sum()).item(), max(error, least_error)
