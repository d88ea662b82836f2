"""A batch of sequential runs as it advances: each run measures one more site at every step."""

import torch
from torch import Tensor

from torchdisc.criteria.base import Incremental, without_nan
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.search.optimize import NoRoomError
from torchdisc.search.ranking import best
from torchdisc.simulation.runs.analysts import Analyst, Weights
from torchdisc.simulation.runs.true_field import TrueField


class SteppedRuns:
    """R runs of up to `size` sites, the first of which are `problem.existing`.

    Unless it is `watchful`, a step reads nothing back from the device. A run that meets trouble is
    then only marked as `spoilt`, and has to be taken again, watchfully.
    """

    def __init__(
        self,
        problem: DesignProblem,
        rule: Incremental,
        field: TrueField,
        analyst: Analyst,
        shape: tuple[int, int],
        watchful: bool,
    ) -> None:
        self._problem, self._rule, self._field, self._analyst = problem, rule, field, analyst
        self._watchful, self.y = watchful, problem.prior.new_zeros(shape)
        self.path = torch.zeros_like(self.y, dtype=torch.long)
        """Rows of `problem.all_sites`, (R, size)."""
        self.spoilt = torch.zeros_like(self.y[:, 0], dtype=torch.bool)
        self._allowed = self.spoilt.new_ones(shape[0], len(problem.candidates))

    def advance(self, step: int, going: Tensor) -> None:
        problem, count = self._problem, len(self._problem.candidates)
        if step < len(problem.existing):
            site = torch.full(going.shape, count + step, device=going.device)
        else:
            usable = self._allowed & self._field.usable()[:, :count]
            scores = self._analyst.scores(self._rule, usable)
            top, site = best(scores)
            is_stuck = going & ~(top > -torch.inf)
            self.spoilt |= is_stuck
            if self._watchful and is_stuck.any():
                without_nan(self._rule.name, scores[going])
                raise NoRoomError(
                    f"a run has no usable candidate left after {step} sites: the rest are too "
                    "close, or already known to working precision. Lower sizes, or give the "
                    "models noise"
                )
        self.path[:, step] = site
        self.y[:, step], distance = self._field.measure(site)
        self._allowed &= ~problem.spacing.clash(distance[:, :count])
        lost = self._analyst.observe(self.path[:, : step + 1], self.y[:, : step + 1])
        if lost is not None:
            self.spoilt |= going & lost

    def retire(self, going: Tensor) -> None:
        self._analyst.retire(going)

    def weights(self) -> Weights:
        return self._analyst.weights()
