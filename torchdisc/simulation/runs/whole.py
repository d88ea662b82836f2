"""Runs among known rivals that one compiled loop takes from start to end, on a CPU."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import budget, stretch
from torchdisc.criteria.base import is_rule
from torchdisc.criteria.registry import as_next_site_rule
from torchdisc.gaussian.factor import SAFE
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.fields.true_field import SharedFields
from torchdisc.simulation.runs.strategy import Strategy


class WholeRuns(NamedTuple):
    """R runs that have gone as far as they could."""

    path: Tensor
    """The sites, (R, size); −1 from where a run went no further."""
    y: Tensor
    """The observations there, (R, size)."""
    log_likelihood: Tensor
    """Each rival's log-likelihood after each step, (M, R, size)."""


def whole_runs(
    problem: DesignProblem,
    strategy: Strategy,
    fields: SharedFields,
    threshold: float | None,
    steps: int,
) -> Callable[[Tensor], WholeRuns] | None:
    """Return a function that takes the runs that have normals (size, R), if there is one.

    The rule must be a compiled one, and a table of covariances must pay for this many steps in all.
    """
    rule, known, source = strategy.rule, fields.table, fields.source
    is_plain = strategy.q == 1 and strategy.cost is None and not strategy.random_start
    if not is_plain or problem.given or known is None or source is None:
        return None
    sites = known.points
    count, device = len(sites), sites.device
    fused = compiled.function_for("whole_runs", 1, sites)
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
