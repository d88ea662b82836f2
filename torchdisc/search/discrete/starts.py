"""Starting designs of several kinds. Each builder leaves out the starts that hit a dead end."""

import torch
from numpy.random import Generator
from torch import Tensor

from torchdisc._memory import each_chunk
from torchdisc.criteria.ranking import best, best_or_central, level, ranked
from torchdisc.models.pairs import distances
from torchdisc.search.discrete.design_space import DesignSpace


def greedy(space: DesignSpace, designs: Tensor, n: int) -> Tensor:
    """Grow designs (S, k) to (S', n), always by the best site."""
    while len(designs) and designs.shape[-1] < n:
        top, site = best(space.additions(designs))
        designs = torch.cat([designs, site.unsqueeze(-1)], dim=-1)[top > -torch.inf]
    return designs if len(designs) else designs.new_empty(0, n)


def first_sites(space: DesignSpace, count: int, random: Generator) -> Tensor:
    """Return the best first site, then random usable ones: up to (count, 1)."""
    candidates = space.problem.candidates
    scores = space.additions(candidates.new_empty(1, 0, dtype=torch.long))[0]
    usable = (scores > -torch.inf).nonzero().squeeze(-1)
    if not len(usable):
        return usable.unsqueeze(-1)
    leader = best_or_central(scores, space.positions)
    others = usable[_tensor(random.permutation(len(usable))[: count - 1], space)]
    return torch.cat([leader.unsqueeze(0), others]).unsqueeze(-1)


def clusters(space: DesignSpace, count: int, n: int, random: Generator) -> Tensor:
    """Return the sites nearest to random places, in round or stretched neighbourhoods."""
    candidates = space.positions
    dimension = candidates.shape[-1]
    centres = candidates[_tensor(random.integers(space.count, size=count), space)]
    # Off the candidates by up to their local spacing, so that shapes are not all symmetric.
    shifts = _tensor(random.uniform(-0.5, 0.5, (count, dimension)), space)
    axes = _tensor(random.normal(size=(count, 1, dimension)), space)
    axes = axes / axes.norm(dim=-1, keepdim=True) * _tensor(random.random((count, 1, 1)), space)

    def of_centres(part: slice) -> Tensor:
        gaps = distances(centres[part], candidates)
        spacing = gaps.masked_fill(gaps == 0, torch.inf).amin(-1, True).nan_to_num(posinf=0.0)
        offsets = candidates - (centres[part] + spacing * shifts[part]).unsqueeze(-2)
        closeness = 0.5 * (offsets * axes[part]).sum(-1).square() - offsets.square().sum(-1)
        return _by_priority(space, closeness, n)

    return torch.cat(list(each_chunk(of_centres, count, 2 * candidates.numel(), space.device)))


def nested(space: DesignSpace, count: int, n: int, random: Generator) -> Tensor:
    """Return designs of a few clusters each, from one tight block to sites scattered all over."""
    candidates, priorities = space.positions, []
    for _ in range(count):
        groups = round(n ** random.uniform(0, 0.7))
        centres = candidates[_tensor(random.integers(space.count, size=groups), space)]
        # Ranks, so that every cluster takes as many sites, however dense the candidates are there.
        by_distance = level(distances(centres, candidates)).argsort(dim=-1, stable=True)
        rank = by_distance.argsort(-1).amin(0)
        looseness = random.uniform(0, 2.5) * _tensor(random.gumbel(size=space.count), space)
        priorities.append(looseness - 2 * (rank + 1.0).double().log())
    return _by_priority(space, torch.stack(priorities), n)


def scattered(space: DesignSpace, count: int, n: int, random: Generator) -> Tensor:
    """Return designs of sites at random."""
    return _by_priority(space, _tensor(random.random((count, space.count)), space), n)


def packed(space: DesignSpace, n: int) -> Tensor:
    """Take sites in coordinate order, which fits the most in under a minimum distance."""
    order = torch.arange(space.count, device=space.device)
    for axis in reversed(space.positions.unbind(-1)):
        order = order[axis[order].sort(stable=True).indices]
    return _by_priority(space, -order.argsort().double().unsqueeze(0), n)


def spread(space: DesignSpace, n: int, first: Tensor | None = None) -> Tensor:
    """Put each site as far as possible from earlier ones: the design likeliest to be regular."""
    candidates, existing = space.positions, space.problem.space(space.problem.existing)
    room = candidates.new_full((space.count,), torch.inf)
    for point in existing:
        room = torch.minimum(room, distances(point[None], candidates)[0])
    chosen: list[Tensor] = []
    gaps = []
    for _ in range(n):
        site = best(room.unsqueeze(0))[1] if chosen or first is None else first.view(1)
        chosen.append(site)
        gaps.append(room[site])
        room = torch.minimum(room, distances(candidates[site], candidates)[0])
    fits = ~space.problem.spacing.clash(torch.cat(gaps)).any(0, True)
    return torch.cat(chosen).unsqueeze(0)[fits]


def distinct(space: DesignSpace, designs: Tensor, count: int) -> Tensor:
    """Return up to `count` regular designs, best first, with only one of each value."""
    if not len(designs):
        return designs
    values = space.values(designs)
    order = ranked(values)
    values = values[order]
    is_new = torch.cat([values.new_ones(1, dtype=torch.bool), values[1:] != values[:-1]])
    return designs[order[is_new & (values > -torch.inf)][:count]]


def _by_priority(space: DesignSpace, priority: Tensor, n: int) -> Tensor:
    """Return designs (S', n) of sites in order of priority (S, N), less those that clash."""
    candidates = space.problem.candidates
    priority = level(priority).masked_fill(space.clashes(space.problem.existing[None]), -torch.inf)
    chosen = []
    for _ in range(n):
        top, site = priority.max(-1)
        chosen.append(site)
        priority.masked_fill_(space.clashes(candidates[site].unsqueeze(-2)), -torch.inf)
    return torch.stack(chosen, dim=-1)[top > -torch.inf]


def _tensor(array: object, space: DesignSpace) -> Tensor:
    return torch.as_tensor(array, device=space.device)
