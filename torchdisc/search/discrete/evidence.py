"""The search for the `evidence` criterion, whose best designs mix several scales.

Many starts get a little exchange, and the best of them get more.
"""

import math

import torch
from numpy.random import Generator
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.criteria.ranking import best_finite
from torchdisc.criteria.static.evidence import Divergences, Nodes
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.search.discrete import starts
from torchdisc.search.discrete.design_space import DesignProblem, DesignSpace
from torchdisc.search.discrete.pooled import PooledExchange

_SCREENED = 8  # Starts that are looked at, for each one that is improved.
_STAGES = ((1.0, 0.3), (0.5, 0.7), (0.0, 3.0))
"""The share of the starts that goes on to each stage, and its rounds for each new site."""
_FULL_EFFORT_SITES = 50


def search_evidence(space: DesignSpace, n: int, count: int | None, random: Generator) -> Tensor:
    """Return the best design found, (1, n); none if n sites do not fit."""
    problem = space.problem
    size = n + len(problem.existing)
    count = count or max(1, round(4 * min(1, _FULL_EFFORT_SITES / size) ** 2))
    objective, exchange = EvidenceObjective(problem), PooledExchange(problem, random)
    designs = torch.cat(
        [starts.nested(space, _SCREENED * count, n, random), starts.spread(space, n)]
    )
    designs = designs if len(designs) else starts.packed(space, n)
    for share, rounds in _STAGES if len(designs) else ():
        order = best_finite(objective.values(designs), max(1, math.floor(share * count)))
        if not len(order):
            return designs[:0]
        most = math.ceil(rounds * max(n, 8))
        designs = torch.stack([exchange.improve(objective, designs[row], most) for row in order])
    return designs


class EvidenceObjective:
    """The `evidence` criterion as an `Objective`, with its first-order gains."""

    def __init__(self, problem: DesignProblem) -> None:
        self._problem = problem
        self._nodes = Nodes(integrands_for(problem.rivals, problem.all_sites), problem.prior)
        self._latest: tuple[Tensor, Divergences] | None = None

    def values(self, designs: Tensor) -> Tensor:
        return self._nodes.values(self._problem.points(designs))

    def gains(self, design: Tensor, pool: Tensor) -> Tensor:
        if not self._latest or self._latest[0] is not design:
            self._latest = design, Divergences(self._nodes, self._problem.points(design[None]))
        at, sites = self._latest[1], self._problem.candidates[pool]
        if at.freedom <= int(self._nodes.integrand.unknowns.any_scale):
            # So few sites say nothing, wherever they are.
            return sites.new_full((len(design), len(pool)), -torch.inf)
        doubles = 8 * len(self._nodes) * at.points.shape[-2]
        gains = in_chunks(
            lambda part: at.swap_gains(sites[part]), len(pool), doubles, pool.device, dim=-1
        )
        return gains[len(self._problem.existing) :]
