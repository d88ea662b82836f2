"""Exchange within a pool of candidates, for criteria that are too costly to scan them all.

All swaps with the pool are ranked by a quick estimate, and the best few are then computed in full.
"""

from typing import Protocol

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchdisc.criteria.ranking import level
from torchdisc.search.discrete.design_space import DesignProblem

_POOL = 192
_NEIGHBOURS = 12
_TRIALS = 6
_PATIENCE = 8
"""The number of rounds without a gain after which a design counts as a local optimum."""


class Objective(Protocol):
    """What exchange raises. Designs are indices of candidates, and the existing sites count."""

    def values(self, designs: Tensor) -> Tensor:
        """Return the values (S,) of designs (S, n)."""

    def gains(self, design: Tensor, pool: Tensor) -> Tensor:
        """Estimate the gain (n, P) from each of `pool` (P,) in each place of a design (n,)."""


class PooledExchange:
    """Draws pools of candidates, and tries the most promising swaps with them."""

    def __init__(self, problem: DesignProblem, random: Generator) -> None:
        self._problem, self._random = problem, random

    def improve(self, objective: Objective, design: Tensor, rounds: int) -> Tensor:
        """Return the design (n,) after up to this many rounds of exchange."""
        value = level(objective.values(design[None]))[0]
        failures = 0
        for _ in range(rounds):
            pool = self.pool(design)
            trials = self.trials(design, pool, objective.gains(design, pool), combine=not failures)
            values = level(objective.values(trials)) if len(trials) else value[None]
            if values.max() > value:
                design, value = trials[values.argmax()], values.max()
                failures = 0
            elif (failures := failures + 1) == _PATIENCE:
                break
        return design

    def trials(self, design: Tensor, pool: Tensor, gains: Tensor, combine: bool) -> Tensor:
        """Return designs (T, n) with the best swaps: singly and, with `combine`, in groups."""
        problem = self._problem
        sites, fixed = problem.candidates[pool], len(problem.existing)
        clashes = problem.spacing.clash(problem.space.distances(problem.points(design), sites))
        # A candidate may clash with the site that it replaces, but with no other.
        allowed = (clashes.sum(0) == clashes)[fixed:] & (design.unsqueeze(-1) != pool)
        gains = gains.nan_to_num(-torch.inf, neginf=-torch.inf)
        table = level(torch.where(allowed, gains, -torch.inf)).cpu().numpy()
        crowded = problem.spacing.clash(problem.space.distances(sites, sites)).cpu().numpy()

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

    def pool(self, design: Tensor) -> Tensor:
        """Draw candidates (P,): most of them near the design's sites, and the rest anywhere."""
        candidates, random = self._problem.candidates, self._random
        if len(candidates) <= _POOL:
            return torch.arange(len(candidates), device=design.device)
        sites = self._problem.points(design)
        some = torch.as_tensor(random.permutation(len(sites))[: _POOL // 3], device=sites.device)
        gaps = level(self._problem.space.distances(sites[some], candidates))
        # On the host, since a GPU breaks the ties of a grid in another way.
        near = gaps.cpu().topk(_NEIGHBOURS, largest=False).indices.unique().numpy()
        near = random.permutation(near)[: 3 * _POOL // 4]
        anywhere = random.choice(len(candidates), _POOL - len(near), replace=False)
        return torch.as_tensor(np.union1d(near, anywhere), device=design.device)
