"""Random and space-filling designs."""

import torch
from numpy.random import Generator
from torch import Tensor

from torchdisc.criteria.ranking import best, best_finite
from torchdisc.models.pairs import distances
from torchdisc.search.discrete import starts
from torchdisc.search.discrete.design_space import DesignSpace

_ATTEMPTS = 16
_SWEEPS = 20


def random_design(space: DesignSpace, n: int, random: Generator) -> Tensor:
    """Return the first regular one of a few random designs, (1, n); none if n sites do not fit."""
    for _ in range(_ATTEMPTS):
        design = starts.scattered(space, 1, n, random)
        if len(design) and space.values(design) > -torch.inf:
            return design
    return design[:0]


def space_filling_design(space: DesignSpace, n: int, random: Generator) -> Tensor:
    """Return sites as far apart as could be found, (1, n); none if n sites do not fit.

    From a few farthest-point designs, each site in turn moves to where it has the most room.
    """
    count = max(1, min(_ATTEMPTS // 2, 10**7 // (n * n * space.count)))
    firsts = torch.as_tensor(random.integers(space.count, size=count - 1), device=space.device)
    designs = torch.cat([starts.spread(space, n, first) for first in (None, *firsts)])
    designs = designs if len(designs) else starts.packed(space, n)
    if not len(designs):
        return designs
    if n * n * space.count <= 10**8:
        designs = torch.stack([_relaxed(space, design) for design in designs])
    return designs[best_finite(space.values(designs), 1)]


def _relaxed(space: DesignSpace, design: Tensor) -> Tensor:
    """Move each site of a design (n,) in turn to where it has the most room, until none moves."""
    problem, positions = space.problem, space.positions
    design = design.clone()
    gaps = distances(torch.cat([positions[design], problem.space(problem.existing)]), positions)
    for _ in range(_SWEEPS):
        before = design.clone()
        for position in range(len(design)):
            gaps[position] = torch.inf
            room = gaps.amin(0)
            site = best(room)[1]
            design[position] = torch.where(
                room[site] > room[design[position]] * (1 + 1e-9), site, design[position]
            )
            gaps[position] = distances(positions[design[position, None]], positions)[0]
        if torch.equal(before, design):
            break
    return design
