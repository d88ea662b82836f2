"""A batch of sequential runs as it advances: each run measures one more site at every step."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdisc.criteria.base import Incremental, without_nan
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.search.optimize import NoRoomError
from torchdisc.search.ranking import best
from torchdisc.simulation.beliefs import FixedBeliefs, RefittedBeliefs, Weights
from torchdisc.simulation.posterior_beliefs import PosteriorBeliefs
from torchdisc.simulation.rates import Count
from torchdisc.simulation.world import World

Beliefs = FixedBeliefs | RefittedBeliefs | PosteriorBeliefs


class SteppedWalk:
    """R runs of up to `size` sites, the first of which are `problem.existing`."""

    def __init__(
        self,
        problem: DesignProblem,
        rule: Incremental,
        world: World,
        beliefs: Beliefs,
        runs: int,
        size: int,
    ) -> None:
        self._problem, self._rule, self._world, self._beliefs = problem, rule, world, beliefs
        self._sites = problem.all_sites
        self.points = self._sites.new_empty(runs, size, self._sites.shape[-1])
        self.y = self._sites.new_empty(runs, size)
        every_site = torch.arange(len(self._sites), device=self._sites.device)
        self._allowed = (every_site < len(problem.candidates)).repeat(runs, 1)
        self.weights: Callable[[], Weights] = beliefs.weights

    def advance(self, step: int, going: Tensor) -> None:
        problem, n = self._problem, step + 1
        if step < len(problem.existing):
            site = torch.full(going.shape, len(problem.candidates) + step, device=going.device)
        else:
            scores = self._beliefs.scores(self._rule, self._allowed & self._world.usable())
            top, site = best(scores)
            if not ((top > -torch.inf) | ~going).all():
                without_nan(self._rule.name, scores[going])
                raise NoRoomError(
                    f"a run has no usable candidate left after {step} sites: the rest are too "
                    "close, or already known to working precision. Lower sizes, or give the "
                    "models noise"
                )
        self.points[:, step] = self._sites[site]
        self.y[:, step], distance = self._world.measure(site)
        self._allowed &= ~problem.spacing.clash(distance)
        self._beliefs.observe(self.points[:, :n], self.y[:, :n], going)


class CutShortError(Exception):
    """A compiled kernel could not finish a run."""


class FinishedWalk:
    """The same for runs that a compiled kernel has taken to their ends.

    `path` (R, size) holds rows of `sites`, or −1 from where a run went no further. `log_weight`
    and the flags are those after each step, (M, R, size).
    """

    def __init__(
        self, sites: Tensor, flags: dict[Count, Tensor], path: Tensor, y: Tensor, log_weight: Tensor
    ) -> None:
        self.points, self.y, self._log_weight, self._flags = sites[path], y, log_weight, flags
        self._has_ended, self._step = (path < 0).T, 0

    def advance(self, step: int, going: Tensor) -> None:
        if (self._has_ended[step] & going).any():
            raise CutShortError
        self._step = step

    def weights(self) -> Weights:
        flags = {kind: own[..., self._step] for kind, own in self._flags.items()}
        return Weights(self._log_weight[..., self._step], flags, self.y[:, :0])
