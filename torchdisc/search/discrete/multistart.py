"""The search for a static criterion: many starts of several kinds, then exchange."""

import math

import torch
from numpy.random import Generator
from torch import Tensor

from torchdisc.criteria.base import Static
from torchdisc.criteria.static.baselines import Random, SpaceFilling
from torchdisc.criteria.static.divergence import KL
from torchdisc.criteria.static.evidence import EvidenceCriterion
from torchdisc.criteria.static.kriging_variance import KrigingVariance
from torchdisc.criteria.worst_case import WorstCase
from torchdisc.search.discrete import starts
from torchdisc.search.discrete.baselines import random_design, space_filling_design
from torchdisc.search.discrete.design_space import DesignProblem, DesignSpace, design_space
from torchdisc.search.discrete.evidence import search_evidence
from torchdisc.search.discrete.exchange import exchange
from torchdisc.search.discrete.maps import MapObjective, search_map

_STARTS = {"swaps": 32, "additions": 4, "none": 2}
_FULL_EFFORT_CANDIDATES = 4000  # With more candidates, the default number of starts falls.
_FULL_EFFORT_SITES = 16  # With more sites, there are fewer of the starts that converge slowly.
_SCREENED_CLUSTERS = 64
_FINALISTS = 3
_SCENARIO_ROUNDS = 30
_ROUNDS_WITH_FRESH_STARTS = 3
_SCENARIO_GAP = 1e-3


def search(
    problem: DesignProblem, criterion: Static, n: int, count: int | None, random: Generator
) -> Tensor:
    """Return local optima (S, n), best first, from about `count` starts; none if none fits."""
    if isinstance(criterion, WorstCase):
        return _worst_case(problem, criterion, n, count, random)
    space = design_space(problem, criterion)
    if isinstance(space.criterion, EvidenceCriterion) and space.criterion.has_gains:
        return search_evidence(space, n, count, random)
    if isinstance(criterion, KrigingVariance):
        return search_map(space, MapObjective(problem, criterion), n, count, random)
    if isinstance(criterion, Random):
        return random_design(space, n, random)
    if isinstance(criterion, SpaceFilling):
        return space_filling_design(space, n, random)
    return _improved(space, _starts(space, n, count, random))


def _starts(
    space: DesignSpace, n: int, count: int | None, random: Generator, share: float = 1
) -> Tensor:
    """Return starts of several kinds, since greedy builds only lines and a cluster only blocks."""
    updates, size = space.updates, n + len(space.problem.existing)
    effort = share * min(1, _FULL_EFFORT_CANDIDATES / space.count * min(1, 50 / size) ** 2)
    total = count or _STARTS[updates] * effort
    thinning = 1 if count else min(1, _FULL_EFFORT_SITES / size)
    slow, compact = total / 4 * thinning**1.5, math.ceil(total / 2)
    clusters = starts.clusters(space, max(4 * compact, int(_SCREENED_CLUSTERS * effort)), n, random)
    lines = starts.greedy(space, starts.first_sites(space, math.ceil(slow), random), n)
    scattered = starts.scattered(space, math.ceil(slow * thinning), n, random)
    if updates == "swaps":
        return torch.cat([lines, starts.distinct(space, clusters, compact), scattered])
    # Exchange is costly here, so it is spent on the best starts only. The `kl` optima are
    # cheap to find, and are often close to those of other criteria.
    # At the middle of wide priors an equation may be undefined, and says little.
    is_guided = not space.static.integrates and space.static.updates != "swaps"
    borrowed = _kl_optima(space.problem, n, random) if is_guided else lines[:0]
    fresh = torch.cat([lines, clusters, scattered])
    kept = math.ceil(compact * thinning)
    return torch.cat([starts.distinct(space, designs, kept) for designs in (borrowed, fresh)])


def _kl_optima(problem: DesignProblem, n: int, random: Generator) -> Tensor:
    """Return the `kl` optima, found once for all criteria that come with the same random state."""
    known = {} if problem.guides is None else problem.guides
    key = f"{n} {len(problem.existing)} {random.bit_generator.state}"
    if key not in known:
        guide = design_space(problem, KL)
        optima = _improved(guide, _starts(guide, n, None, random, share=0.5))
        known[key] = optima, random.bit_generator.state
    optima, random.bit_generator.state = known[key]
    return optima


def _improved(space: DesignSpace, designs: Tensor) -> Tensor:
    """Return the local optima that exchange reaches from these starts, best first."""
    n = designs.shape[-1]
    designs = starts.distinct(space, designs, len(designs))
    if not len(designs):
        last_resorts = torch.cat([starts.packed(space, n), starts.spread(space, n)])
        designs = starts.distinct(space, last_resorts, len(last_resorts))
    if not len(designs):
        return designs
    return starts.distinct(space, exchange(space, designs), len(designs))


def _worst_case(
    problem: DesignProblem, criterion: WorstCase, n: int, count: int | None, random: Generator
) -> Tensor:
    """Search under a few scenarios, and add the true worst case of the result until it is known."""
    exact = design_space(problem, criterion)
    designs = search(problem, KL, n, None, random)
    if not len(designs):
        return designs
    scenarios = criterion.hardest(exact.marginals(designs[:1]))
    found = designs[:1]
    for round_ in range(_SCENARIO_ROUNDS):
        relaxed = criterion.on_scenarios(problem.rivals, scenarios)
        space = design_space(problem, relaxed)
        if round_ < _ROUNDS_WITH_FRESH_STARTS:
            designs = torch.cat([designs, search(problem, relaxed, n, count, random)])
        designs = starts.distinct(space, torch.cat([found, designs]), _FINALISTS)
        if not len(designs):
            break
        designs = starts.distinct(space, exchange(space, designs), _FINALISTS)
        found = torch.cat([found, designs[:1]])
        bound, value = space.values(designs[:1]), exact.values(designs[:1])
        if bound - value <= _SCENARIO_GAP * bound.abs():
            break
        scenarios = torch.cat([scenarios, criterion.hardest(exact.marginals(designs[:1]))])
    return starts.distinct(exact, found, 1)
