"""The search for the `evidence` criterion, whose best designs mix several scales.

All swaps with a pool of candidates are ranked to first order, and the best few are then computed
in full. Many starts get a little of that, and the best of them get more.
"""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchdisc._memory import join_columns
from torchdisc.criteria.static.evidence import Divergences, Nodes, values_at
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.search.discrete import starts
from torchdisc.search.discrete.design_space import DesignSpace
from torchdisc.search.ranking import level, ranked

_POOL = 192
_NEIGHBOURS = 12
_TRIALS = 6
_SCREENED = 8  # Starts that are looked at, for each one that is improved.
_STAGES = ((1.0, 0.3), (0.5, 0.7), (0.0, 3.0))
"""The share of the starts that goes on, and its rounds of exchange for each new site."""
_PATIENCE = 8
_FULL_EFFORT_SITES = 50


def search_evidence(space: DesignSpace, n: int, count: int | None, random: Generator) -> Tensor:
    """The best design found, (1, n); none if n sites do not fit."""
    problem = space.problem
    size = n + len(problem.existing)
    count = count or max(1, round(4 * min(1, _FULL_EFFORT_SITES / size) ** 2))
    exchange = _Exchange(space, random)
    designs = torch.cat(
        [starts.nested(space, _SCREENED * count, n, random), starts.spread(space, n)]
    )
    designs = designs if len(designs) else starts.packed(space, n)
    if not len(designs):
        return designs
    values = exchange.values(designs)
    for share, rounds in _STAGES:
        order = ranked(values)[: max(1, math.floor(share * count))]
        order = order[values[order] > -torch.inf]
        if not len(order):
            return designs[:0]
        improved = [exchange.improve(designs[row], math.ceil(rounds * max(n, 8))) for row in order]
        designs = torch.stack(improved)
        values = exchange.values(designs)
    return designs


class _Exchange:
    def __init__(self, space: DesignSpace, random: Generator) -> None:
        self._problem, self._random = space.problem, random
        problem = space.problem
        self._nodes = Nodes(integrands_for(problem.rivals, problem.all_sites), problem.prior)

    def values(self, designs: Tensor) -> Tensor:
        """(S, n) -> levels (S,)."""
        return level(values_at(self._nodes, self._points(designs)))

    def improve(self, design: Tensor, rounds: int) -> Tensor:
        at, idle = Divergences(self._nodes, self._points(design[None])), 0
        if at.freedom <= int(self._nodes.integrand.unknowns.any_scale):
            return design  # So few sites say nothing, wherever they are.
        for _ in range(rounds):
            trials = self._trials(design, at, combine=not idle)
            values = self.values(trials) if len(trials) else level(at.value())
            if values.max() > level(at.value()):
                design, idle = trials[values.argmax()], 0
                at = Divergences(self._nodes, self._points(design[None]))
            elif (idle := idle + 1) == _PATIENCE:
                break
        return design

    def _trials(self, design: Tensor, at: Divergences, combine: bool) -> Tensor:
        """Designs (T, n) with the best swaps: singly and, with `combine`, several at once."""
        problem, pool = self._problem, self._pool(design)
        sites, fixed = problem.candidates[pool], len(problem.existing)
        doubles = 8 * len(self._nodes) * at.points.shape[-2]
        gains = join_columns(
            lambda part: at.swap_gains(sites[part]), len(pool), doubles, pool.device
        )
        clashes = problem.spacing.clash(problem.space.distances(at.points[0], sites))
        # A candidate may clash with the site that it replaces, but with no other.
        allowed = (clashes.sum(0) == clashes)[fixed:] & (design.unsqueeze(-1) != pool)
        gains = torch.where(allowed, gains[fixed:].nan_to_num(-torch.inf), -torch.inf)
        table, crowded = (
            level(gains).cpu().numpy(),
            problem.spacing.clash(problem.space.distances(sites, sites)).cpu().numpy(),
        )

        swaps: list[tuple[int, int]] = []
        while len(swaps) < 2 * _TRIALS and table.max() > -np.inf:
            position, column = divmod(int(table.argmax()), len(pool))
            swaps.append((position, column))
            table[position], table[:, crowded[column]], table[:, column] = -np.inf, -np.inf, -np.inf
        groups = [swaps[:size] for size in (2, 4, 8) if combine and size <= len(swaps)]
        groups += [[swap] for swap in swaps[: _TRIALS - len(groups)]]
        trials = design.repeat(len(groups), 1)
        for trial, group in zip(trials, groups, strict=True):
            trial[[position for position, _ in group]] = pool[[column for _, column in group]]
        return trials

    def _pool(self, design: Tensor) -> Tensor:
        """Candidates (P,): most of them near the design's own sites, and the rest anywhere."""
        candidates, random = self._problem.candidates, self._random
        if len(candidates) <= _POOL:
            return torch.arange(len(candidates), device=design.device)
        own = self._points(design[None])[0]
        own = own[torch.as_tensor(random.permutation(len(own))[: _POOL // 3], device=own.device)]
        gaps = level(self._problem.space.distances(own, candidates))
        near = gaps.topk(_NEIGHBOURS, largest=False).indices.unique().cpu().numpy()
        near = random.permutation(near)[: 3 * _POOL // 4]
        anywhere = random.choice(len(candidates), _POOL - len(near), replace=False)
        return torch.as_tensor(np.union1d(near, anywhere), device=design.device)

    def _points(self, designs: Tensor) -> Tensor:
        existing = self._problem.existing.expand(len(designs), -1, -1)
        return torch.cat([existing, self._problem.candidates[designs]], dim=-2)
