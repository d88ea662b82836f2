"""Runs among known rivals that one compiled loop takes from start to end, on a CPU."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import budget, stretch
from torchdisc.criteria.base import Incremental, is_rule
from torchdisc.criteria.registry import as_next_site_rule
from torchdisc.gaussian.factor import SAFE
from torchdisc.gaussian.lookup import CovarianceTable
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.runs.analysts import Weights


class WholeRuns:
    """Finished runs, read step by step as `SteeredRuns` would be.

    `path` (R, size) is −1 from where a run went no further; `log_weight` is (M, R, size).
    """

    def __init__(self, path: Tensor, y: Tensor, log_weight: Tensor) -> None:
        self.path, self.y, self._log_weight, self._step = path, y, log_weight, 0
        self.spoilt = torch.zeros_like(y[:, 0], dtype=torch.bool)
        self.spent, self.is_exhausted = torch.zeros_like(y[:, 0]), None

    def advance(self, step: int, going: Tensor) -> None:
        self.spoilt |= going & (self.path[:, step] < 0)
        self._step = step

    def retire(self, going: Tensor) -> None:
        """The work is done already."""

    def close(self) -> None:
        """Nothing reads them later."""

    def weights(self) -> Weights:
        return Weights(self._log_weight[..., self._step], {}, self.y[:, :0])


def whole_runs(
    problem: DesignProblem,
    rule: Incremental,
    known: CovarianceTable,
    source: int,
    threshold: float | None,
    steps: int,
) -> Callable[[Tensor], WholeRuns] | None:
    """A function of normals (size, R), if the rule is a compiled one and a table of the `known`
    fields' covariances pays for this many steps in all."""
    sites = known.points
    count, device, fused = len(sites), sites.device, compiled.function_for("whole_runs", 1, sites)
    if not fused or not any(
        is_rule(rule, as_next_site_rule(name)) for name in compiled.WHOLE_RUN_RULES
    ):
        return None
    is_affordable = 8 * (len(known.fields) + 1) * count**2 <= budget(device) * stretch(16, device)
    if not is_affordable or not (known.is_tabulated or steps >= count):
        return None
    every_site = torch.arange(count, device=device)

    def rows(part: slice) -> tuple[Tensor, Tensor]:
        covariance, distance = known.block(every_site[None, part], slice(None))
        return covariance[:, 0], problem.spacing.clash(distance)

    stated = torch.stack([known.means, known.variances, known.noises])
    run = fused(rows, stated, len(problem.candidates), SAFE)
    stop = (threshold or 1) + 1e-9  # A little late, so that it is the tally that stops a run.
    return lambda normals: WholeRuns(*run(problem.prior, rule.name, source, stop, normals.T))
