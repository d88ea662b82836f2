"""The best exact design among a finite set of candidates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from numpy.random import default_rng
from torch import Tensor

from torchdisc._checks import (
    MAX_SITES,
    Array,
    as_count,
    as_number,
    as_points,
    as_prior,
    device_of,
    without_gradients,
)
from torchdisc._memory import asking_once
from torchdisc._progress import step
from torchdisc.criteria.base import Incremental, Static
from torchdisc.criteria.registry import CriterionLike, as_criterion, for_designs
from torchdisc.criteria.scoring import score_designs
from torchdisc.criteria.static.baselines import Random
from torchdisc.criteria.static.evidence import EvidenceCriterion
from torchdisc.criteria.static.kriging_variance import KrigingVariance
from torchdisc.gaussian.marginals import marginals
from torchdisc.inference.domain import defined_at, may_be_undefined, measurable, without_domain
from torchdisc.inference.given import Given, GivenLike, as_given
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.trend import require_full_rank
from torchdisc.models.model import ModelLike, as_rivals, as_stated_rivals
from torchdisc.models.process import GaussianProcess
from torchdisc.models.site_checks import check_sites
from torchdisc.search.discrete.design_space import DesignProblem, design_space
from torchdisc.search.discrete.maps import MapObjective, search_map, search_within_loss
from torchdisc.search.discrete.multistart import search
from torchdisc.search.discrete.starts import first_sites, greedy
from torchdisc.search.spacing import Spacing


@dataclass(frozen=True)
class Design:
    """Sites to measure, as a search has chosen them."""

    points: Tensor
    """The new sites, (n, d)."""
    indices: Tensor | None
    """Their rows among the candidates, (n,); None after continuous refinement."""
    value: float
    """The criterion, with the existing sites; for an incremental one, the last site's score."""


class NoRoomError(ValueError):
    """No design of the size asked for could be found."""


@without_gradients
@asking_once()
def optimize(
    models: Sequence[ModelLike],
    candidates: Array,
    n: int,
    criterion: CriterionLike | None = None,
    *,
    existing: Array | None = None,
    min_distance: float = 0.0,
    seed: int = 0,
    prior: Array | None = None,
    replicates: bool = False,
    starts: int | None = None,
    given: GivenLike | None = None,
    map_loss: float | None = None,
) -> Design:
    """Choose the best n candidates.

    An existing site with rounded coordinates counts as the candidate that it stands for.

    Args:
        models: The rivals.
        candidates: The sites to choose from, (N, d).
        n: How many new sites.
        criterion: By default `"kl"`, or `"evidence"` if any parameter is unknown. A static one is
            searched by exchange, and an incremental one gives its greedy design, in order.
        existing: Sites that are measured anyway, (E, d).
        min_distance: Between new sites, and from existing ones.
        seed: Fixes the starts of the search.
        prior: The rivals' probabilities, (M,); equal by default.
        replicates: Whether a site may be used twice, which needs noise.
        starts: About how many designs the search starts from; by default as suits the size.
        given: The data in hand, (x, y). The criterion then takes the rivals' probabilities, their
            parameters and their fields as those leave them.
        map_loss: Keep to designs whose mean kriging variance at the candidates is at most this
            share above the least that is found: 0.1 for 10%.

    Returns:
        A `Design` of the new sites.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> design = td.optimize(models, td.grid([(0, 2)], 9), 3)
        >>> design.points.diff(dim=0).tolist(), round(design.value, 2)
        ([[0.25], [0.25]], 10.79)
    """
    spacing = Spacing(min_distance, replicates)
    problem = as_problem(models, candidates, existing, prior, spacing, given=given)
    count = None if starts is None else as_count(starts, "starts")
    chosen = as_criterion(for_designs(criterion, problem.rivals))
    size = as_count(n, "n")
    if isinstance(chosen, EvidenceCriterion):
        integrand = integrands_for(problem.rivals, problem.all_sites)[0]
        integrand.require_sites(size + len(problem.existing))
    return best_design(
        problem, size, chosen, as_count(seed, "seed", 0), count, as_map_loss(map_loss)
    )


def as_problem(
    models: Sequence[ModelLike],
    candidates: Array,
    existing: Array | None,
    prior: Array | None,
    spacing: Spacing,
    existing_name: str = "existing",
    given: GivenLike | None = None,
    fewest: int = 2,
) -> DesignProblem:
    """Return the problem that searches and simulations take, within any equation's domain."""
    arguments = models, candidates, existing, prior, spacing, existing_name, given, fewest
    problem = as_stated_problem(*arguments)
    informed = beliefs(problem.given)
    is_kept = measurable(problem.rivals, problem.candidates, informed)
    return on_the_domain(problem.with_candidates(is_kept), informed)


def as_stated_problem(
    models: Sequence[ModelLike],
    candidates: Array,
    existing: Array | None,
    prior: Array | None,
    spacing: Spacing,
    existing_name: str = "existing",
    given: GivenLike | None = None,
    fewest: int = 2,
) -> DesignProblem:
    """Check a caller's arguments, and return them as a problem with the priors as stated.

    There must be at least `fewest` models.
    """
    device = device_of(candidates=candidates, existing=existing)
    check_sites(
        as_stated_rivals(models, fewest), candidates=candidates, **{existing_name: existing}
    )
    candidates = as_points(candidates, "candidates", device, limit=None).detach()
    existing = as_points(existing, existing_name, like=candidates).detach()
    rivals = as_rivals(models, candidates, fewest)
    probabilities = as_prior(prior, len(rivals), device)
    spacing = spacing.among(candidates, rivals[0].space)
    problem = DesignProblem(rivals, probabilities, candidates, existing, spacing)
    if given is not None:
        data = Given(rivals, probabilities, *as_given(given, rivals, candidates))
        problem = problem._replace(existing=torch.cat([data.x, existing]), given=data)
        existing_name = f"given, followed by {existing_name}," if len(existing) else "given"
    if spacing.replicates:
        require_noise(rivals)
    typical = [rival.typical() for rival in rivals]
    marginals(typical, problem.prior, problem.existing[None]).require_regular(
        lambda _: existing_name
    )
    for rival in rivals:
        require_full_rank(rival, rival.unknowns.flat if rival.unknowns else [], problem.all_sites)
    return problem.without_recorded().clear_of_given()


def beliefs(given: Given | None) -> list[GaussianProcess] | None:
    """Return the rivals with their posteriors, if the data in hand bear on their domains."""
    return given.informed() if given and may_be_undefined(given.rivals) else None


def on_the_domain(problem: DesignProblem, informed: list[GaussianProcess] | None) -> DesignProblem:
    """Keep each prior to what is defined at every site, so that all designs share it.

    `informed` are the `beliefs` that the problem's data give.
    """
    stated = [without_domain(rival) for rival in problem.rivals]
    return problem._replace(rivals=defined_at(stated, problem.all_sites, informed))


def require_noise(rivals: Sequence[GaussianProcess]) -> None:
    for rival in rivals:
        if not rival.allows_replicates:
            raise ValueError(f"replicates need noise, and {rival.label} has none")


def check_size(problem: DesignProblem, n: int) -> None:
    if n > len(problem.candidates) and not problem.spacing.replicates:
        raise NoRoomError(
            f"{n:,} new sites are more than the {len(problem.candidates)} candidates; "
            "ask for fewer, or add candidates"
        )
    if n + len(problem.existing) > MAX_SITES:
        raise ValueError(
            f"{n:,} new sites are too many; with the existing ones, the limit is {MAX_SITES:,}"
        )


def best_design(
    problem: DesignProblem,
    n: int,
    criterion: Static | Incremental,
    seed: int,
    starts: int | None = None,
    map_loss: float | None = None,
) -> Design:
    """Return the best design of n new sites that is found for a checked problem."""
    if map_loss is not None:
        return designs_within(problem, n, criterion, seed, starts, [map_loss])[0]
    if isinstance(criterion, Static):
        criterion = criterion.for_candidates(problem.targets)
    problem = _as_seen_by(criterion, problem)
    return _design(problem, criterion, _best_indices(problem, n, criterion, seed, starts))


def designs_within(
    problem: DesignProblem,
    n: int,
    criterion: Static | Incremental,
    seed: int,
    starts: int | None,
    losses: Sequence[float],
) -> list[Design]:
    """Return, for each loss, the best design whose kriging variance is within it of the least."""
    criterion = require_telling(criterion).for_candidates(problem.targets)
    for_the_map = KrigingVariance(problem.targets)
    mapping = _as_seen_by(for_the_map, problem)
    problem = _as_seen_by(criterion, problem)
    best_map = telling = _best_indices(problem, n, criterion, seed, starts)
    objective = MapObjective(mapping, for_the_map)
    if n:
        step(f"searching for the best map of {n} sites")
        space = design_space(mapping, for_the_map)
        best_map = _first(search_map(space, objective, n, starts, default_rng(seed)), problem)
    core = cache(lambda size: search(problem, criterion, size, starts, default_rng(seed)))
    ends = best_map, telling
    found = [
        search_within_loss(problem, criterion, objective, ends, core, loss, default_rng(seed))
        for loss in losses
    ]
    return [_design(problem, criterion, indices.sort().values) for indices in found]


def require_telling(criterion: Any) -> Static:
    if not isinstance(criterion, Static) or isinstance(criterion, KrigingVariance | Random):
        raise ValueError(
            f"map_loss needs a static criterion that tells models apart, not {criterion.name!r}"
        )
    return criterion


def as_map_loss(map_loss: float | None) -> float | None:
    return None if map_loss is None else as_number(map_loss, "map_loss", least=0)


def mean_kriging_variance(problem: DesignProblem, points: Tensor) -> Tensor:
    """Return the share of the variance at the candidates that new sites (..., n, d) leave."""
    criterion = KrigingVariance(problem.targets)
    seen = _as_seen_by(criterion, problem)
    designs = torch.cat([seen.existing.expand(*points.shape[:-2], -1, -1), points], dim=-2)
    return -score_designs(seen.rivals, seen.prior, designs, criterion)


def _as_seen_by(criterion: Static | Incremental, problem: DesignProblem) -> DesignProblem:
    """Return the problem with the rivals that the criterion is about."""
    problem = problem.for_criterion(criterion)
    if isinstance(criterion, Incremental):
        return problem
    return problem._replace(rivals=criterion.subjects(problem.rivals))


def _best_indices(
    problem: DesignProblem, n: int, criterion: Static | Incremental, seed: int, starts: int | None
) -> Tensor:
    """Return the best design as indices of the problem's candidates, (n,)."""
    check_size(problem, n)
    step(f"searching for {n} sites")
    # Starts are drawn on the host, so they are the same whatever the device.
    random = default_rng(seed)
    if isinstance(criterion, Incremental) and criterion.needs_y:
        raise ValueError(
            f"criterion {criterion.name!r} needs observations, which a design made in advance "
            "does not have. Use simulate_sequential, Campaign or score_next"
        )
    if not n:
        return problem.candidates.new_empty(0, dtype=torch.long)
    if isinstance(criterion, Static):
        return _first(search(problem, criterion, n, starts, random), problem).sort().values
    space = design_space(problem, criterion)
    return _first(greedy(space, first_sites(space, 1, random), n), problem)


def _design(problem: DesignProblem, criterion: Static | Incremental, indices: Tensor) -> Design:
    value = problem.prior.new_zeros(())
    if isinstance(criterion, Static) and len(points := problem.points(indices)):
        value = score_designs(problem.rivals, problem.prior, points, criterion)
    elif len(indices):
        value = design_space(problem, criterion).additions(indices[None, :-1])[0, indices[-1]]
    rows = indices if problem.rows is None else problem.rows[indices]
    return Design(problem.candidates[indices], rows, value.item())


def _first(designs: Tensor, problem: DesignProblem) -> Tensor:
    """Return the first of designs (S, n), or say why there is none."""
    if len(designs):
        return designs[0]
    distance = problem.spacing.min_distance
    apart = f"at least min_distance={distance:g} apart" if distance else "distinct"
    raise NoRoomError(
        f"found no {designs.shape[-1]} candidates that are {apart}, also from any existing "
        "sites, and whose covariances are positive definite. Lower n"
        f"{' or min_distance' if distance else ''}, add candidates, or give the models noise"
    )
