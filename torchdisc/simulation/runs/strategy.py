"""How simulated runs choose their sites: the rule, the size of a round, and what sites cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import Array, as_count, as_number, as_tensor
from torchdisc.criteria.base import Incremental
from torchdisc.criteria.registry import CriterionLike, as_sequential
from torchdisc.criteria.rules import RANDOM, SPACE_FILLING, Candidates, PosteriorView, Rule
from torchdisc.criteria.static.baselines import Random, SpaceFilling
from torchdisc.inference.posterior.posterior import Posterior
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.runs.posterior import RunPosterior
from torchdisc.simulation.runs.shown import ShownPosterior

CostFunction = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Policy(Rule):
    """A caller's function from a `Posterior` and the candidates to scores."""

    function: Callable[[Posterior, Tensor], Tensor]
    name: str
    kind = "policy"
    is_opaque = True

    def scores(self, posterior: PosteriorView, candidates: Candidates) -> Tensor:
        assert isinstance(posterior, RunPosterior)
        points, runs = candidates.points[0], len(posterior.path)
        shown = ShownPosterior(posterior, torch.Size([runs]))
        culprit = f"at step {posterior.size + 1}, policy {self.name!r}"
        try:
            scores = self.function(shown, points.clone())
        except (torch.OutOfMemoryError, MemoryError):
            raise
        except Exception as error:
            raise ValueError(f"{culprit} fails: {type(error).__name__}: {error}") from error
        return _for_each_run(scores, culprit, runs, points).detach().expand(runs, -1)


class Lookahead(NamedTuple):
    """Stands for a plan of first sites and a rule after it, which both follow from the problem."""

    name: str = "lookahead"


RunRule = Incremental | Rule | Lookahead
LOOKAHEAD = Lookahead()
_NAMED: dict[str, RunRule] = {rule.name: rule for rule in (RANDOM, SPACE_FILLING)}
_NAMED[LOOKAHEAD.name] = LOOKAHEAD


def as_run_rule(criterion: CriterionLike) -> RunRule:
    """Read the criterion of sequential runs."""
    name = criterion.name if isinstance(criterion, Random | SpaceFilling) else criterion
    if isinstance(name, str) and name in _NAMED:
        return _NAMED[name]
    return as_sequential(criterion)


def as_policy(function: Any) -> Policy:
    """Read the policy of sequential runs."""
    if not callable(function) or isinstance(function, Incremental):
        raise ValueError(
            "policy must be a function of a posterior and the candidates; a name or an Incremental "
            f"goes under criterion. It is {function!r}"
        )
    return Policy(function, getattr(function, "__name__", type(function).__name__))


class Strategy(NamedTuple):
    """How runs choose their sites, and whether they are paired."""

    rule: RunRule
    q: int = 1
    """The number of sites in a round."""
    cost: Tensor | CostFunction | None = None
    """The cost of each candidate (N,), or a function of the last sites and the candidates."""
    budget: float | None = None
    paired: bool = False
    random_start: int = 0
    """How many sites each run takes at random, after the existing ones."""

    def require_possible(self) -> None:
        """Refuse options that do not go together."""
        if self.rule == LOOKAHEAD and (self.q > 1 or self.cost is not None):
            raise ValueError("lookahead plans for single sites of one cost; it takes no q or cost")
        if self.rule == LOOKAHEAD and self.random_start:
            raise ValueError("lookahead makes one plan for all runs, so start must list its sites")

    def costs(self, last: Tensor, candidates: Tensor) -> Tensor | None:
        """Return the costs (R or 1, N) of the candidates (N, d) after each run's site (R, d)."""
        if self.cost is None or isinstance(self.cost, Tensor):
            return None if self.cost is None else self.cost[None]
        found = self.cost(last.clone(), candidates.clone())
        return _checked_cost(_for_each_run(found, "cost", len(last), candidates))


def as_strategy(
    rule: RunRule,
    problem: DesignProblem,
    q: int,
    cost: Array | CostFunction | None,
    budget: float | None,
    paired: bool,
) -> Strategy:
    """Read these arguments of a call."""
    device, count = problem.prior.device, len(problem.targets)
    costs = cost if cost is None or callable(cost) else as_tensor(cost, "cost", device).detach()
    if isinstance(costs, Tensor):
        if costs.shape != (count,):
            raise ValueError(
                f"cost must have shape ({count},), as the candidates, not {tuple(costs.shape)}"
            )
        costs = _checked_cost(costs if problem.rows is None else costs[problem.rows])
    if budget is not None:
        budget = as_number(budget, "budget", least=0)
        if costs is None:
            raise ValueError("a budget needs a cost; to limit the number of sites, use sizes")
    return Strategy(rule, as_count(q, "q"), costs, budget, bool(paired))


def _for_each_run(returned: object, culprit: str, runs: int, candidates: Tensor) -> Tensor:
    """Return what a caller's function gave for the candidates (N, d), as (R or 1, N)."""
    shape = (runs, len(candidates))
    if not isinstance(returned, Tensor) or returned.shape not in (shape, shape[1:]):
        found = tuple(returned.shape) if isinstance(returned, Tensor) else type(returned).__name__
        raise ValueError(
            f"{culprit} must return shape {shape}, for runs and candidates; not {found}"
        )
    return torch.atleast_2d(returned).to(candidates)


def _checked_cost(cost: Tensor) -> Tensor:
    if not ((cost >= 0) & cost.isfinite()).all():
        raise ValueError("every cost must be a finite number, and not negative")
    return cost
