"""Choosing each run's next site: rounds, pending sites and costs, under any rule."""

import torch
from torch import Tensor

from torchdisc.criteria.ranking import best
from torchdisc.criteria.rules import RANDOM, Candidates, Rule
from torchdisc.search.optimize import NoRoomError
from torchdisc.simulation.keyed import KeyedNumbers, Use
from torchdisc.simulation.runs.stepper import RunState, measure
from torchdisc.simulation.runs.strategy import Strategy


class SiteChooser:
    """Chooses the sites of a batch of R runs, from its state at the start, and keeps its accounts.

    The first sites are the problem's existing ones, and any at random. They cost nothing. A run
    that has no site to take is an error if `checks` is set. Otherwise `flagged` marks it to be
    taken again, so that no step waits for the device.
    """

    def __init__(
        self, state: RunState, rule: Rule, strategy: Strategy, numbers: KeyedNumbers, checks: bool
    ) -> None:
        self._problem = state.posterior.updater.problem
        self._rule = rule
        self._strategy = strategy
        self._numbers = numbers
        self._checks = checks
        self._start = len(self._problem.existing) + strategy.random_start
        self._cost: Tensor | None = None
        if not self._start and strategy.cost is not None:
            if not isinstance(strategy.cost, Tensor):
                raise ValueError("a cost that depends on the last site needs a start")
            if strategy.budget is not None and strategy.cost.min() > strategy.budget:
                raise ValueError(f"a budget of {strategy.budget:g} buys no site; raise it")
            self._cost = strategy.cost[None]
        self._round_posterior = state.posterior
        self._round_scores = self._problem.prior[:0]
        self._unchecked_tops: list[Tensor] = []
        self._clearance = self._problem.prior.new_full((1, 1), torch.inf)
        self._cleared = 0
        self.spent = self._problem.prior.new_zeros(len(state.going))
        """What each run has paid for its sites, (R,)."""

    def advance(self, state: RunState) -> RunState:
        """Return the state after each run has measured the next site of its choice."""
        candidates, n = self._problem.candidates, state.posterior.size
        if n < len(self._problem.existing):
            index = torch.full(state.going.shape, len(candidates) + n, device=candidates.device)
        else:
            index = self._chosen(state)
        if self._cost is not None:
            cost = self._cost.expand(len(index), -1).gather(-1, index.unsqueeze(-1))[:, 0]
            self.spent = self.spent + cost * state.going
        state = measure(state, index)
        if self._strategy.cost is not None and n + 1 >= self._start:
            self._cost = self._strategy.costs(state.posterior.updater.sites[index], candidates)
        return state

    def flagged(self, state: RunState) -> RunState:
        """Return the state with the runs marked that have lacked a site since the last call.

        It must be called before any run stops.
        """
        if not self._unchecked_tops:
            return state
        is_stuck = _stuck(state, torch.stack(self._unchecked_tops).amin(0))
        self._unchecked_tops.clear()
        return state._replace(needs_retaking=state.needs_retaking | is_stuck)

    def exhausted(self, state: RunState) -> Tensor | None:
        """Return the runs (R,) that can afford no further site, if there is a budget to spend."""
        is_affordable = self._affordable()
        return None if is_affordable is None else ~(state.usable() & is_affordable).any(-1)

    def _chosen(self, state: RunState) -> Tensor:
        """Return each run's next site, (R,)."""
        n = state.posterior.size
        rule = self._rule if n >= self._start else RANDOM
        pending = max(n - self._start, 0) % self._strategy.q
        candidates = self._candidates(state, pending)
        if not pending:
            self._round_posterior = state.posterior
            if self._strategy.q > 1 and rule.reads_posterior and not rule.is_opaque:
                state.posterior.update()
        if not (pending and rule.is_opaque):
            self._round_scores = rule.scores(self._round_posterior, candidates)
        scores = state.posterior.of_all(rule.net(self._round_scores, candidates))
        top, index = best(scores)
        if not self._checks:
            self._unchecked_tops.append(top)
        elif _stuck(state, top).any():
            raise _no_site(rule, scores[state.going], n)
        return index

    def _candidates(self, state: RunState, pending: int) -> Candidates:
        """Return what a rule is told of the candidates, if a run's last few sites are pending."""
        posterior, points, usable = state.posterior, self._problem.candidates, state.usable()
        if (is_affordable := self._affordable()) is not None:
            # A run that has stopped is still stepped with the others, beyond its budget.
            usable = usable & (is_affordable | ~state.going.unsqueeze(-1))

        def chance() -> Tensor:
            counters = torch.arange(len(points), device=points.device) + (posterior.size << 32)
            return posterior.of_held(self._numbers.uniform(Use.CHOICE, counters[None]))

        def clearance() -> Tensor:
            for index in posterior.path[:, self._cleared :].unbind(-1):
                self._clearance = self._clearance.minimum(state.field.distances(index))
            self._cleared = posterior.size
            return posterior.of_held(self._clearance)

        return Candidates(
            points[None],
            posterior.updater.sites[posterior.path[:, -pending:]] if pending else None,
            posterior.of_held(usable),
            None if self._cost is None else posterior.of_held(self._cost),
            clearance,
            chance,
        )

    def _affordable(self) -> Tensor | None:
        """Return the candidates (R, N) that are within what is left of any budget."""
        if self._cost is None or self._strategy.budget is None:
            return None
        return self.spent.unsqueeze(-1) + self._cost <= self._strategy.budget * (1 + 1e-12)


def _stuck(state: RunState, top: Tensor) -> Tensor:
    """Return the runs (R,) that go on, although their best score (R,) is −inf or NaN."""
    return state.going & ~(top > -torch.inf)


def _no_site(rule: Rule, scores: Tensor, n: int) -> ValueError:
    """Return the error for runs of n sites whose scores (R, N) leave one without a next site."""
    if scores.isnan().any():
        return ValueError(
            f"at step {n + 1}, {rule.kind} {rule.name!r} gave NaN; it must give a number, or -inf "
            "to refuse"
        )
    refused = f", or refused by the {rule.kind}" if rule.is_opaque else ""
    return NoRoomError(
        f"a run has no usable candidate left after {n} sites: the rest are too close, or already "
        f"known to working precision{refused}. Lower sizes, or give the models noise"
    )
