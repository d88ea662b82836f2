"""Searches for a good map, alone or as a limit on a design that tells the rivals apart."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from torchdisc._memory import budget, in_chunks, stretch
from torchdisc._progress import step
from torchdisc.criteria.base import Static, total
from torchdisc.criteria.ranking import best, best_finite, level, ranked
from torchdisc.criteria.scoring import score_designs
from torchdisc.criteria.static.evidence import EvidenceCriterion
from torchdisc.criteria.static.kriging_variance import (
    KrigingVariance,
    Predictor,
    RivalMap,
    node_count,
)
from torchdisc.models.pairs import Pairs
from torchdisc.search.discrete import starts
from torchdisc.search.discrete.design_space import DesignProblem, DesignSpace, design_space
from torchdisc.search.discrete.evidence import EvidenceObjective
from torchdisc.search.discrete.pooled import Objective, PooledExchange

_FEWEST_TARGETS, _MOST_TARGETS, _TARGETS_TIMES_NODES = 256, 1024, 6144  # That a search looks at.
_STARTS, _ROUNDS_PER_SITE, _FEWEST_ROUNDS = 3, 2, 24
_CORE_SHARE = 0.2
_REPRICING = 1.1
_GOLDEN = (math.sqrt(5) - 1) / 2
_CHECKED = 8  # Designs at a time, against all targets.


class MapObjective:
    """Minus the relative kriging variance, at an even sample of the targets if those are many."""

    def __init__(self, problem: DesignProblem, criterion: KrigingVariance) -> None:
        self._problem = self._whole = problem
        self._criterion = criterion
        targets = criterion.targets(problem.candidates)
        nodes = sum(node_count(rival) for rival in problem.rivals)
        most = _FEWEST_TARGETS if criterion.augmented else _TARGETS_TIMES_NODES // nodes
        if len(targets) > (most := min(max(most, _FEWEST_TARGETS), _MOST_TARGETS)):
            # Steps of the golden ratio fall into no rhythm with the rows of a grid.
            places = torch.arange(most, dtype=targets.dtype, device=targets.device) * _GOLDEN % 1
            targets = targets[(places * len(targets)).long()]
        self._rivals = [RivalMap(rival, targets, criterion.augmented) for rival in problem.rivals]
        # The existing sites are dealt with once, so that many of them cost no more than few.
        later = [found for rival in self._rivals if (found := rival.after(problem.existing))]
        if len(later) == len(self._rivals):
            self._rivals = later
            self._problem = problem._replace(existing=problem.existing[:0])
        sites, device = self._problem.all_sites, targets.device
        self._tables: list[Tensor] = []
        if 8 * nodes * len(sites) * len(targets) <= budget(device) * stretch(16, device):
            self._tables = [_to_targets(rival, sites) for rival in self._rivals]

    def values(self, designs: Tensor) -> Tensor:
        points, rows = self._problem.points(designs), self._problem.rows_of(designs)
        variances = []
        for k, rival in enumerate(self._rivals):
            crosses = self._tables[k][:, rows].transpose(0, 1) if self._tables else None
            variances.append(rival.variances(points, crosses))
        return -self._mean(variances)

    def exact_values(self, designs: Tensor) -> Tensor:
        """Return the values (S,) of designs (S, n) at all the targets."""
        problem = self._whole
        return score_designs(
            problem.rivals, problem.prior, problem.points(designs), self._criterion
        )

    def gains(self, design: Tensor, pool: Tensor) -> Tensor:
        """Return the gains (n, P), which for the plain variance are exact up to a constant."""
        problem, variances = self._problem, []
        for k, rival in enumerate(self._rivals):
            crosses = (
                self._tables[k][:, rows]
                if self._tables
                else _to_targets(rival, problem.all_sites[rows])
                for rows in (pool, problem.rows_of(design))
            )
            predictor = Predictor(rival, problem.points(design[None]))
            variances.append(predictor.swap_variances(problem.candidates[pool], *crosses))
        return -self._mean(variances)[len(problem.existing) :]

    def _mean(self, by_rival: list[Tensor]) -> Tensor:
        pairs = zip(self._problem.prior, by_rival, strict=True)
        return total([share * variance for share, variance in pairs])


def _to_targets(rival: RivalMap, sites: Tensor) -> Tensor:
    """Return the covariances (J, P, Q) of sites (P, d) with the targets."""

    def work(part: slice) -> Tensor:
        pairs = Pairs(sites[None, part], rival.targets[None])
        return rival.process.covariance(pairs).expand(rival.count, -1, -1)

    return in_chunks(work, len(sites), 8 * rival.count * len(rival.targets), sites.device, dim=1)


def search_map(
    space: DesignSpace, objective: MapObjective, n: int, count: int | None, random: Generator
) -> Tensor:
    """Return the best design found, (1, n); none if n sites do not fit."""
    count, exchange = count or _STARTS, PooledExchange(space.problem, random)
    firsts = torch.as_tensor(random.integers(space.count, size=count), device=space.device)
    designs = [starts.spread(space, n, first) for first in firsts]
    found = torch.cat(
        [*designs, starts.scattered(space, 4 * count, n, random), starts.packed(space, n)]
    )
    for kept, rounds in ((count, max(n // 2, 8)), (1, max(_ROUNDS_PER_SITE * n, _FEWEST_ROUNDS))):
        if not len(found):
            break
        order = best_finite(objective.values(found), kept)
        improved = [exchange.improve(objective, found[row], rounds) for row in order]
        found = torch.stack(improved) if improved else found[:0]
    return found


class _SpaceObjective(NamedTuple):
    """Any static criterion as an `Objective`, by its update for swaps if it has one."""

    space: DesignSpace

    def values(self, designs: Tensor) -> Tensor:
        return self.space.values(designs)

    def gains(self, design: Tensor, pool: Tensor) -> Tensor:
        space, n = self.space, len(design)
        if space.updates == "swaps":
            at = space.marginals(design[None])
            return space.swaps(*space.kriging(at, design[None], pool[None]))[0]
        # What a site adds and what another takes away are taken not to depend on each other.
        others = design.expand(n, n)[~torch.eye(n, dtype=torch.bool, device=design.device)]
        without = space.values(others.view(n, n - 1)) if n > 1 else space.problem.prior[:1]
        added = space.values(torch.cat([design.expand(len(pool), n), pool[:, None]], -1))
        return without.unsqueeze(-1) + added


class _Iterate(NamedTuple):
    """Where the search from one start stands."""

    design: Tensor
    value: Tensor
    mapped: Tensor
    price: Tensor


def search_within_loss(
    problem: DesignProblem,
    criterion: Static,
    objective: MapObjective,
    ends: tuple[Tensor, Tensor],
    core: Callable[[int], Tensor],
    loss: float,
    random: Generator,
) -> Tensor:
    """Return the best design (n,) by the criterion, among those whose map is within the loss.

    `ends` are the best designs for the map and for the criterion, and `core` finds the second
    of these at a smaller size, (1, k) or none. Exchange raises the criterion less a price times the
    kriging variance. The price rises while the map is too poor, and falls while it is good enough,
    so the search moves along the limit.
    """
    space, both = design_space(problem, criterion), torch.stack(ends)
    has_gains = isinstance(space.criterion, EvidenceCriterion) and space.criterion.has_gains
    telling: Objective = EvidenceObjective(problem) if has_gains else _SpaceObjective(space)
    exact, rough = objective.exact_values(both), objective.values(both)
    values = telling.values(both)
    if exact[1] >= (1 + loss) * exact[0]:
        return ends[1]
    limit = (1 + loss) * rough[0]
    n = len(ends[0])
    exchange = PooledExchange(problem, random)
    seen = [(both[:1], values[:1], rough[:1])]

    def advanced(at: _Iterate, rounds: int) -> _Iterate:
        for _ in range(rounds if (at.value + at.mapped).isfinite() else 0):
            pool = exchange.pool(at.design)
            gains = telling.gains(at.design, pool) + at.price * objective.gains(at.design, pool)
            if len(trials := exchange.trials(at.design, pool, gains, combine=True)):
                seen.append((trials, telling.values(trials), objective.values(trials)))
                top, row = best(seen[-1][1] + at.price * seen[-1][2])
                if top > level(at.value + at.price * at.mapped):
                    at = _Iterate(trials[row], seen[-1][1][row], seen[-1][2][row], at.price)
            at = at._replace(price=at.price * _REPRICING ** (1 if at.mapped < limit else -1))
        return at

    step(f"searching for {n} sites within the map's loss")
    firsts = torch.stack(
        [ends[0], *_hybrids(space, objective, core, n, (rough[0], limit), exchange)]
    )
    seen.append((firsts, telling.values(firsts), objective.values(firsts)))
    # The first price is what the criterion gains on the way from the best map.
    gained = torch.cat([values[1:], seen[1][1][1:]]) - values[0]
    lost = rough[0] - torch.cat([rough[1:], seen[1][2][1:]])
    prices = (gained / lost).nan_to_num(1.0, 1.0, 1.0).abs()
    iterates = [
        advanced(_Iterate(design, value, mapped, price), max(n // 2, _FEWEST_ROUNDS))
        for design, value, mapped, price in zip(*seen[1], prices.clamp_min(1e-12), strict=True)
    ]
    price = torch.stack([iterate.price for iterate in iterates]).median()
    merits = [iterate.value + price * iterate.mapped for iterate in iterates]
    leader = best(torch.stack(merits))[1]
    advanced(iterates[int(leader)], max(3 * n // 2, _FEWEST_ROUNDS))
    designs, values, rough = map(torch.cat, zip(*seen, strict=True))
    # The sample of targets may flatter a design or wrong it, so all of them have the last word.
    order = ranked(values.masked_fill(rough < 1.01 * limit, -torch.inf))
    for rows in order[: int((order == 0).nonzero())].split(_CHECKED):
        if len(rows):
            is_within = objective.exact_values(designs[rows]) >= (1 + loss) * exact[0]
            if len(within := rows[is_within]):
                return designs[within[0]]
    return ends[0]


class _Rest(NamedTuple):
    """The map's `Objective` for designs whose first sites must stay."""

    objective: MapObjective
    fixed: int

    def values(self, designs: Tensor) -> Tensor:
        return self.objective.values(designs)

    def gains(self, design: Tensor, pool: Tensor) -> Tensor:
        gains = self.objective.gains(design, pool)
        gains[: self.fixed] = -torch.inf
        return gains


def _hybrids(
    space: DesignSpace,
    objective: MapObjective,
    core: Callable[[int], Tensor],
    n: int,
    bounds: tuple[Tensor, Tensor],
    exchange: PooledExchange,
) -> list[Tensor]:
    """Return designs (n,) made of a small telling one and other sites placed for the map.

    Single swaps do not grow a cluster, since its first sites tell little. The second core is sized
    from the first, so that the map comes to the limit: `bounds` are the best map's value and that.
    """
    problem = space.problem
    found: dict[int, Tensor] = {}
    size = round(_CORE_SHARE * n)
    while len(found) < 2 and 1 < size < n and size not in found and len(cores := core(size)):
        with_core = problem._replace(existing=problem.points(cores[0]))
        if not len(rest := starts.spread(DesignSpace(with_core, space.criterion), n - size)):
            break
        design = torch.cat([cores[0], rest[0]])
        if not objective.values(design[None]).isfinite():
            break
        found[size] = exchange.improve(_Rest(objective, size), design, n)
        lost = (bounds[0] - objective.values(found[size][None])[0]).clamp_min(1e-300)
        size = round(((size - 1) * (bounds[0] - bounds[1]) / lost + 1).clamp_max(n - 1).item())
    return list(found.values())
