"""A batch of runs under a strategy, which chooses each run's next site."""

import torch
from torch import Tensor

from torchdisc.criteria.base import Incremental, is_rule
from torchdisc.criteria.mutual_information import MUTUAL_INFORMATION
from torchdisc.search.optimize import NoRoomError
from torchdisc.search.ranking import best
from torchdisc.simulation.keyed import KeyedNumbers, Use
from torchdisc.simulation.runs.analysts import BlindScores, Weights
from torchdisc.simulation.runs.stepping import SteppedRuns
from torchdisc.simulation.runs.strategy import Planned, Policy, Strategy

_FREE = 1e-12  # What a site that costs nothing counts for, as a share of the dearest.


class SteeredRuns:
    """The first sites are `problem.existing`, and any at random. They cost nothing.

    Unless it is `watchful`, a step reads nothing back from the device. A run that meets trouble is
    then only marked as `spoilt`, and has to be taken again, watchfully.
    """

    def __init__(
        self, runs: SteppedRuns, strategy: Strategy, numbers: KeyedNumbers, watchful: bool
    ) -> None:
        self._runs, self._strategy, self._numbers, self._watchful = (
            runs,
            strategy,
            numbers,
            watchful,
        )
        self._start = len(runs.problem.existing) + strategy.random_start
        self.spent = runs.y.new_zeros(len(runs.y))
        self.spoilt = torch.zeros_like(self.spent, dtype=torch.bool)
        self.is_exhausted: Tensor | None = None
        """Where a run can afford no further site, (R,), if there is a budget."""
        self._cost: Tensor | None = None
        self._room = torch.full_like(self.spent[:, None], torch.inf)
        self._of_the_round: BlindScores | Tensor | None = None

    @property
    def path(self) -> Tensor:
        return self._runs.path

    @property
    def y(self) -> Tensor:
        return self._runs.y

    def advance(self, step: int, going: Tensor) -> None:
        runs, strategy, problem = self._runs, self._strategy, self._runs.problem
        if step < len(problem.existing):
            site = torch.full(going.shape, len(problem.candidates) + step, device=going.device)
        else:
            site = self._chosen(step, going)
            if self._cost is not None:
                cost = self._cost.expand(len(site), -1).gather(-1, site.unsqueeze(-1))[:, 0]
                self.spent = self.spent + cost * going
        distance, lost = runs.measure(site)
        if lost is not None:
            self.spoilt |= going & lost
        if strategy.rule == Planned("space_filling"):
            self._room = self._room.minimum(distance)
        if strategy.cost is not None and runs.size >= self._start:
            self._cost = strategy.costs(problem.all_sites[site], problem.candidates)
            if strategy.budget is not None:
                self.is_exhausted = ~self._affordable(runs.usable()).any(-1)

    def retire(self, going: Tensor) -> None:
        # A policy is shown every run, and a round is chosen from all of them.
        if not isinstance(self._strategy.rule, Policy) and self._strategy.q == 1:
            self._runs.analyst.retire(going)

    def weights(self) -> Weights:
        return self._runs.analyst.weights()

    def close(self) -> None:
        self._runs.is_over = True

    def _chosen(self, step: int, going: Tensor) -> Tensor:
        rule = self._strategy.rule if step >= self._start else Planned("random")
        allowed = self._runs.usable()
        # A run that has stopped is still stepped with the others, beyond its budget.
        usable = (
            allowed
            if self._strategy.budget is None or self._cost is None
            else self._affordable(allowed) | (allowed & ~going[:, None])
        )
        waiting = (step - self._start) % self._strategy.q
        if isinstance(rule, Incremental):
            scores = self._by_criterion(rule, usable, waiting)
        elif isinstance(rule, Policy):
            if not waiting:
                self._of_the_round = self._by_policy(rule, step, going)
            assert isinstance(self._of_the_round, Tensor)
            scores = torch.where(usable, self._of_the_round, -torch.inf)
        else:
            counters = torch.arange(usable.shape[-1], device=going.device) + (step << 32)
            scores = self._numbers.uniform(Use.CHOICE, counters[None])
            if rule.name == "space_filling":  # Chance decides among the farthest.
                room = torch.where(usable, self._room, -torch.inf)
                usable = usable & (room >= room.amax(-1, keepdim=True) * (1 - 1e-9))
            scores = torch.where(usable, scores, -torch.inf)
        top, site = best(scores)
        is_stuck = going & ~(top > -torch.inf)
        self.spoilt |= is_stuck
        if self._watchful and is_stuck.any():
            if scores[going].isnan().any():
                raise ValueError(
                    f"criterion {rule.name!r} gave NaN at step {step + 1}; it must give a number, "
                    "or -inf to refuse"
                )
            refused = ", or refused by the policy" if isinstance(rule, Policy) else ""
            raise NoRoomError(
                f"a run has no usable candidate left after {step} sites: the rest are too "
                f"close, or already known to working precision{refused}. Lower sizes, or give the "
                "models noise"
            )
        return site

    def _by_criterion(self, rule: Incremental, usable: Tensor, waiting: int) -> Tensor:
        runs, cost = self._runs, self._cost
        if cost is not None:
            cost = cost.maximum(_FREE * cost.amax(-1, keepdim=True)).clamp_min(1e-200)
        if waiting:
            assert callable(self._of_the_round)
            scores = self._of_the_round(rule, usable, cost, runs.path[:, -waiting:])
        else:
            if self._strategy.q > 1:
                self._of_the_round = runs.analyst.blinded(runs.path, runs.y)
            scores = runs.analyst.scores(rule, usable, cost)
        if cost is None:
            return scores
        # Information starts at 0. Other scores may start anywhere, so the worst stands for no gain.
        if not is_rule(rule, MUTUAL_INFORMATION):
            worst = scores.masked_fill(scores == -torch.inf, torch.inf).amin(-1, keepdim=True)
            scores = scores - worst.nan_to_num(torch.nan, 0.0)
        return scores / cost

    def _by_policy(self, policy: Policy, step: int, going: Tensor) -> Tensor:
        runs, candidates = self._runs, self._runs.problem.candidates
        posterior, shape = runs.posterior(going.shape), (len(going), len(candidates))
        culprit = f"at step {step + 1}, policy {policy.name!r}"
        try:
            scores = policy.function(posterior, candidates.clone())
        except (torch.OutOfMemoryError, MemoryError):
            raise
        except Exception as error:
            raise ValueError(f"{culprit} fails: {type(error).__name__}: {error}") from error
        if not isinstance(scores, Tensor) or scores.shape not in (shape, shape[1:]):
            given = tuple(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            raise ValueError(
                f"{culprit} must return shape {shape}, for runs and candidates; not {given}"
            )
        scores = scores.detach().to(candidates).expand(shape)
        if (scores.isnan() & runs.allowed & going.unsqueeze(-1)).any():
            raise ValueError(f"{culprit} gave NaN; it must give a number, or -inf to refuse")
        return scores

    def _affordable(self, usable: Tensor) -> Tensor:
        assert self._cost is not None and self._strategy.budget is not None
        return usable & (
            self.spent.unsqueeze(-1) + self._cost <= self._strategy.budget * (1 + 1e-12)
        )
