"""The solver for independent observations that are not normal."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchdisc.gaussian.solvers.base import LeftOut
from torchdisc.gaussian.solvers.diagonal import Diagonal
from torchdisc.models.distributions.base import LOG_ZERO, Outcomes
from torchdisc.models.process import GaussianProcess

IMPOSSIBLE = -1e9
"""The log density of an impossible outcome, where a sample must still be weighed by the others."""


class Responses(Diagonal):
    """K holds the observations' variances. Densities and draws come from their distributions."""

    allows_matrices = False
    is_normal = False

    @classmethod
    def suits(cls, process: GaussianProcess, points: Tensor) -> bool:
        return process.response is not None

    @classmethod
    def doubles(cls, points: Tensor) -> int:
        return 4 * points.shape[-2]

    @classmethod
    def cost(cls, n: int) -> float:
        return n / 100

    def log_likelihood(self, y: Tensor, keeps_impossible: bool = False) -> Tensor:
        terms = self._outcomes.log_density(
            self._leading(y), IMPOSSIBLE if keeps_impossible else LOG_ZERO
        )
        total = terms.sum(-1).movedim(0, -1)
        if (is_allowed := self.process.is_allowed()) is not None:
            total = torch.where(is_allowed, total, torch.nan)
        return total if keeps_impossible else _with_infinity(total)

    def require_regular(self, describe: Callable[[int], str]) -> Self:
        self.process.mean(self.points)  # It refuses stated constants that are out of range.
        return self

    def realisations(self, normals: Tensor) -> Tensor:
        return self._outcomes.from_normals(self._leading(normals)).movedim(0, -1)

    def left_out(self, y: Tensor, uniform: Tensor) -> LeftOut:
        outcomes = self._outcomes
        scores, log_density = outcomes.normal_scores(y, uniform), outcomes.log_density(y)
        least = -torch.inf if outcomes.limit is None else outcomes.limit
        misses = y.clamp_min(least) - outcomes.mean.clamp_min(least)
        return LeftOut(misses, scores, _with_infinity(log_density))

    def normal_scores(self, y: Tensor, uniform: Tensor, symmetrically: bool) -> Tensor:
        return self._outcomes.normal_scores(y, uniform)

    @cached_property
    def _outcomes(self) -> Outcomes:
        return self.process.outcomes(self.points)

    def _leading(self, columns: Tensor) -> Tensor:
        """Move the columns' axis ahead of all the others, (m, ..., n)."""
        return columns[(None,) * (len(self._outcomes.shape) + 1 - columns.ndim)].movedim(-1, 0)


def _with_infinity(log_density: Tensor) -> Tensor:
    return log_density.masked_fill(log_density < LOG_ZERO / 2, -torch.inf)
