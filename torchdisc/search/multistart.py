"""The search for a static criterion: many starts of several kinds, then exchange."""

import torch
from numpy.random import Generator
from torch import Tensor

from torchdisc.criteria.base import Static
from torchdisc.criteria.divergence import KL
from torchdisc.criteria.worst_case import WorstCase
from torchdisc.search import starts
from torchdisc.search.exchange import exchange
from torchdisc.search.sites import Problem, Sites

_EFFORT = 750_000  # Starts × sites × candidates, for a criterion with low-rank swaps.
_MIN_STARTS, _MAX_STARTS = 3, 48
_CLUSTERS_PER_START = 4
_COSTLY_SHARE = {"additions": 6, "none": 12}
_SCENARIO_ROUNDS = 30
_SCENARIO_GAP = 1e-3


def search(
    problem: Problem, criterion: Static, n: int, count: int | None, random: Generator
) -> Tensor:
    """Local optima (S, n), best first, from about `count` starts; none if n sites do not fit."""
    if isinstance(criterion, WorstCase):
        return _worst_case(problem, criterion, n, count, random)
    sites = Sites(problem, criterion)
    if criterion.updates == "swaps":
        count = count or _default_starts(problem, n)
        designs = torch.cat(_starts_by_kind(sites, n, count, random))
    else:
        # Exchange is costly here, so it is spent on the best starts only. The `kl` optima are
        # cheap to find, and are often close to those of other criteria.
        count = count or max(2, _default_starts(problem, n) // _COSTLY_SHARE[criterion.updates])
        borrowed = starts.distinct(sites, search(problem, KL, n, None, random), -(-count // 2))
        own = torch.cat([_starts(sites, n, count, 8 * count, random)])
        own = starts.distinct(sites, own, max(1, count - len(borrowed)))
        designs = torch.cat([borrowed, own])
    designs = starts.distinct(sites, designs, len(designs))
    if not len(designs):
        designs = starts.distinct(
            sites, torch.cat([starts.packed(sites, n), starts.spread(sites, n)]), 2
        )
    return (
        starts.distinct(sites, exchange(sites, designs), len(designs)) if len(designs) else designs
    )


def _default_starts(problem: Problem, n: int) -> int:
    size = n + len(problem.existing)
    work = size * len(problem.candidates) * max(1, size / 50)
    return min(_MAX_STARTS, max(_MIN_STARTS, int(_EFFORT / work)))


def _starts_by_kind(sites: Sites, n: int, count: int, random: Generator) -> list[Tensor]:
    """Greedy builds lines, and exchange from a cluster builds blocks: neither finds the other."""
    quarter = max(1, count // 4)
    compact = max(1, count - 2 * quarter)
    clusters = starts.clusters(sites, _CLUSTERS_PER_START * compact, n, random)
    return [
        starts.greedy(sites, starts.first_sites(sites, quarter, random), n),
        starts.distinct(sites, clusters, compact),
        starts.scattered(sites, quarter, n, random),
    ]


def _starts(sites: Sites, n: int, count: int, cheap: int, random: Generator) -> Tensor:
    return torch.cat(
        [
            starts.greedy(sites, starts.first_sites(sites, -(-count // 2), random), n),
            starts.clusters(sites, cheap, n, random),
            starts.scattered(sites, count, n, random),
        ]
    )


def _worst_case(
    problem: Problem, criterion: WorstCase, n: int, count: int | None, random: Generator
) -> Tensor:
    """Search under a few scenarios, and add the true worst case of the result until it is known."""
    exact = Sites(problem, criterion)
    designs = search(problem, KL, n, None, random)
    if not len(designs):
        return designs
    scenarios = criterion.hardest(exact.marginals(designs[:1]))
    found = designs[:1]
    for round_ in range(_SCENARIO_ROUNDS):
        relaxed = criterion.on_scenarios(problem.rivals, scenarios)
        sites = Sites(problem, relaxed)
        if round_ < 3:
            designs = torch.cat([designs, search(problem, relaxed, n, count, random)])
        designs = starts.distinct(sites, torch.cat([found, designs]), _MIN_STARTS)
        if not len(designs):
            break
        designs = starts.distinct(sites, exchange(sites, designs), _MIN_STARTS)
        found = torch.cat([found, designs[:1]])
        bound, value = sites.values(designs[:1]), exact.values(designs[:1])
        if bound - value <= _SCENARIO_GAP * bound.abs():
            break
        scenarios = torch.cat([scenarios, criterion.hardest(exact.marginals(designs[:1]))])
    return starts.distinct(exact, found, 1)
