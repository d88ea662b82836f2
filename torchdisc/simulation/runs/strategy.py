"""How simulated runs choose their sites: the rule, the size of a round, and what sites cost."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import Array, as_count, as_number, as_tensor
from torchdisc.criteria.base import Incremental
from torchdisc.criteria.registry import CriterionLike, as_sequential
from torchdisc.criteria.static.baselines import Random, SpaceFilling
from torchdisc.inference.posterior.posterior import Posterior
from torchdisc.search.discrete.design_space import DesignProblem

CostFunction = Callable[[Tensor, Tensor], Tensor]


class Policy(NamedTuple):
    """A caller's function from a posterior and the candidates to scores."""

    function: Callable[[Posterior, Tensor], Tensor]
    name: str


class Planned(NamedTuple):
    """A rule that is known by its name, and is no function of predictions."""

    name: Literal["random", "space_filling", "lookahead"]


RunRule = Incremental | Policy | Planned
LOOKAHEAD = Planned("lookahead")
_PLANNED = {own.name: own for own in (Planned("random"), Planned("space_filling"), LOOKAHEAD)}


def as_run_rule(criterion: CriterionLike) -> RunRule:
    name = criterion.name if isinstance(criterion, Random | SpaceFilling) else criterion
    if isinstance(name, str) and name in _PLANNED:
        return _PLANNED[name]
    return as_sequential(criterion)


def as_policy(function: Any) -> Policy:
    if not callable(function) or isinstance(function, Incremental):
        raise ValueError(
            "policy must be a function of a posterior and the candidates; a name or an Incremental "
            f"goes under criterion. It is {function!r}"
        )
    return Policy(function, getattr(function, "__name__", type(function).__name__))


class Strategy(NamedTuple):
    rule: RunRule
    q: int = 1
    cost: Tensor | CostFunction | None = None
    """If a tensor, (N,)."""
    budget: float | None = None
    paired: bool = False
    random_start: int = 0
    """How many sites each run takes at random, after the existing ones."""

    def require_possible(self, is_fitted: bool, has_outputs: bool = False) -> None:
        if is_fitted and has_outputs:
            raise ValueError("runs with several outputs are not refitted; use unknown")
        if self.rule == LOOKAHEAD and (self.q > 1 or self.cost is not None):
            raise ValueError("lookahead plans for single sites of one cost; it takes no q or cost")
        if self.rule == LOOKAHEAD and self.random_start:
            raise ValueError("lookahead makes one plan for all runs, so start must list its sites")
        if is_fitted and isinstance(self.rule, Policy):
            raise ValueError("a policy is given a Posterior, which fit does not make; use unknown")
        if is_fitted and isinstance(self.rule, Incremental) and self.q > 1:
            raise ValueError("with fit, a criterion chooses one site in a round; use unknown")

    def costs(self, last: Tensor, candidates: Tensor) -> Tensor | None:
        """Of the candidates (N, d) after each run's last site (R, d), as (R or 1, N)."""
        if self.cost is None or isinstance(self.cost, Tensor):
            return None if self.cost is None else self.cost[None]
        found, shape = self.cost(last.clone(), candidates.clone()), (len(last), len(candidates))
        if not isinstance(found, Tensor) or found.shape not in (shape, shape[1:]):
            given = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise ValueError(
                f"cost must return shape {shape}, for runs and candidates; not {given}"
            )
        return _valid(torch.atleast_2d(found).to(candidates))


def as_strategy(
    rule: RunRule,
    problem: DesignProblem,
    q: int,
    cost: Array | CostFunction | None,
    budget: float | None,
    paired: bool,
    given: int,
) -> Strategy:
    """Read these arguments of a call that was `given` this many candidates."""
    costs = (
        cost if cost is None or callable(cost) else as_tensor(cost, "cost", problem.prior.device)
    )
    if isinstance(costs, Tensor):
        if costs.shape != (given,):
            raise ValueError(
                f"cost must have shape ({given},), as the candidates, not {tuple(costs.shape)}"
            )
        costs = _valid(costs.detach() if problem.rows is None else costs.detach()[problem.rows])
    if budget is not None:
        budget = as_number(budget, "budget", least=0)
        if costs is None:
            raise ValueError("a budget needs a cost; to limit the number of sites, use sizes")
    return Strategy(rule, as_count(q, "q"), costs, budget, bool(paired))


def _valid(cost: Tensor) -> Tensor:
    if not ((cost >= 0) & cost.isfinite()).all():
        raise ValueError("every cost must be a finite number, and not negative")
    return cost
