"""Exchange: replace sites by candidates until no single swap improves a design."""

import torch
from torch import Tensor

from torchdisc._memory import MAX_COLUMNS, each_chunk, in_chunks
from torchdisc.criteria.base import without_nan
from torchdisc.criteria.ranking import best, leading, level
from torchdisc.search.discrete.design_space import DesignSpace

_POOL_BASE = 32


def exchange(space: DesignSpace, designs: Tensor) -> Tensor:
    """Improve regular designs (S, n), each to a local optimum."""
    designs, values = designs.clone(), space.values(designs)
    improve = _by_best_swaps if space.updates == "swaps" else _site_by_site
    improve(space, designs, values)
    return designs


def _by_best_swaps(space: DesignSpace, designs: Tensor, values: Tensor) -> None:
    """Score all n × N swaps at once, then work through the promising candidates cheaply."""
    active = torch.arange(len(designs), device=designs.device)
    pool_size = _POOL_BASE + designs.shape[-1]
    while len(active):
        tops, leaders, by_candidate = _scan(space, designs[active], None)
        pool = torch.cat([leaders, leading(by_candidate, pool_size), designs[active]], dim=-1)
        improved = _swap(space, designs, values, active, tops, leaders)
        active = rows = active[improved]
        pool = pool[improved]
        while len(rows) and 2 * pool.shape[-1] < space.count:
            tops, leaders, _ = _scan(space, designs[rows], pool)
            improved = _swap(space, designs, values, rows, tops, pool.gather(-1, leaders))
            rows, pool = rows[improved], pool[improved]


def _scan(space: DesignSpace, designs: Tensor, pool: Tensor | None) -> tuple[Tensor, ...]:
    """Return each place's best level and its column (S, n), and each column's best (S, P)."""
    count = space.count if pool is None else pool.shape[-1]
    doubles = 2 * space.doubles_per_candidate(designs)

    def of_designs(part: slice) -> tuple[Tensor, ...]:
        at = space.marginals(designs[part])

        def of_candidates(some: slice) -> tuple[Tensor, Tensor, Tensor]:
            columns = some if pool is None else pool[part, some]
            scores = space.swaps(*space.kriging(at, designs[part], columns))
            top, leader = best(scores)
            return top, leader + some.start, scores.amax(-2)

        chunks = each_chunk(
            of_candidates, count, doubles * len(at.points), space.device, MAX_COLUMNS
        )
        tops, leaders, by_candidate = zip(*chunks, strict=True)
        top, chunk = torch.stack(tops, dim=-1).max(-1, keepdim=True)
        leader = torch.stack(leaders, dim=-1).gather(-1, chunk)
        return top[..., 0], leader[..., 0], torch.cat(by_candidate, dim=-1)

    fields = in_chunks(of_designs, len(designs), doubles * count, space.device)
    without_nan(space.criterion.name, fields[2])
    return fields


def _swap(
    space: DesignSpace, designs: Tensor, values: Tensor, rows: Tensor, tops: Tensor, leaders: Tensor
) -> Tensor:
    """Make each row's best swap, given each position's best level and candidate (K, n)."""
    top, position = tops.max(-1, keepdim=True)
    trial = designs[rows].scatter(-1, position, leaders.gather(-1, position))
    return _accept(space, designs, values, rows, trial, top.squeeze(-1))


def _site_by_site(space: DesignSpace, designs: Tensor, values: Tensor) -> None:
    """Take each site out in turn and put the best candidate in, until a round changes nothing."""
    n = designs.shape[-1]
    unchanged = torch.zeros_like(designs[:, 0])
    position = 0
    while len(rows := (unchanged < n).nonzero().squeeze(-1)):
        trial = designs[rows]
        others = torch.cat([trial[:, :position], trial[:, position + 1 :]], dim=-1)
        scores = space.additions(others)
        # Compared with the site's own score, since fast updates and exact values differ slightly.
        staying = level(scores.gather(-1, trial[:, position, None])).squeeze(-1)
        top, trial[:, position] = best(scores)
        expected = torch.where(top > staying, torch.inf, -torch.inf)
        improved = _accept(space, designs, values, rows, trial, expected)
        unchanged[rows] = torch.where(improved, 1, unchanged[rows] + 1)
        position = (position + 1) % n


def _accept(
    space: DesignSpace,
    designs: Tensor,
    values: Tensor,
    rows: Tensor,
    trial: Tensor,
    expected: Tensor,
) -> Tensor:
    """Keep the trials whose value, computed afresh, is higher. Returns which those are, (K,)."""
    improved = expected > values[rows]
    if improved.any():
        actual = torch.full_like(values[rows], -torch.inf)
        actual[improved] = space.values(trial[improved])
        improved = actual > values[rows]
        designs[rows] = torch.where(improved.unsqueeze(-1), trial, designs[rows])
        values[rows] = torch.where(improved, actual, values[rows])
    return improved
