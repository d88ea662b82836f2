"""What the rivals make of each run so far, when their parameters are unknown."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchdisc.criteria.base import Incremental
from torchdisc.criteria.mutual_information import Screen
from torchdisc.criteria.next_site import posterior_scores
from torchdisc.inference.integral.evidence import is_unsettled
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.posterior.factors import Factors
from torchdisc.inference.posterior.forecasts import values_in_a_run
from torchdisc.inference.posterior.predictions import (
    Moments,
    Predictions,
    committee,
    mixed_moments,
)
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.sites import Sites, rows_of
from torchdisc.inference.posterior.state import PosteriorState, sites_in_basis, trend_basis
from torchdisc.inference.posterior.tables import kernel_table
from torchdisc.inference.posterior.value_sets import ProductRule, prior_values
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.rates import Count
from torchdisc.simulation.runs.analysts import BlindScores, Weights
from torchdisc.simulation.runs.run_posterior import Evidences, Reader

TOLERANCE = 0.1
"""On the estimated error of a log evidence in a run. A rule that exceeds it is moved."""

_SETTLED = 0.005  # The error that the data in hand may leave, so that further rows have room.
_DEGENERATE = 0.2  # The error at which a sample is moved: some 25 effective values are left.

_REPLACED = 256  # Values of a run that is placed anew to be read.

Upkeep = Literal["move", "note", "reread"]

_HOPELESS = 1.0  # An error at which a set is moved however little the last move helped.
_STILL_GOING = 0.75  # Stopped runs are dropped once this share or less of those held goes on.


class PriorTables:
    """What all runs among one problem's sites start from: each rival's values, and its tables."""

    def __init__(
        self, integrands: Sequence[Integrand], problem: DesignProblem, opening: int
    ) -> None:
        self.opening = opening
        """How many sites go in together at first, since fewer may give no evidence."""
        points = problem.all_sites
        self.problem, self._basis = problem, trend_basis(integrands[0], points[None])
        self.sites = sites_in_basis(integrands[0], self._basis[0], points[None])._replace(
            numbers=torch.arange(len(points), device=points.device)[None]
        )
        self._memory: list[Factors] = []
        # The data in hand are the same in every run, and so are taken in only once.
        self._y = problem.given.y[None] if problem.given else points.new_empty(1, 0)
        first = len(problem.candidates)
        self._design = self.sites.columns(slice(first, first + self._y.shape[-1]))
        self._rivals = []
        for integrand in integrands:
            values = prior_values(integrand, points)
            weight, terms = values.log_weight, self.sites.basis.shape[-1]
            factors = Factors.empty(points, 1, weight.shape[-1], terms, self._design.size)
            rival = RivalPosterior(integrand, values, weight, factors, weight)
            if problem.given:
                rival = rival.extended(self._design.columns(slice(0)), self._design, self._y)
                if rival.error > _SETTLED:
                    rival = rival.moved(
                        self._y.new_zeros(1, dtype=torch.long), self._design, self._y, _SETTLED
                    )
            table = kernel_table(integrand, rival.values.u[0], points, first)
            self._rivals.append(replace(rival, table=table))

    @property
    def seldom_move(self) -> bool:
        """Whether most runs can be expected to end with the sets that they began with."""
        return all(
            isinstance(own.values, ProductRule) or own.log_mass.numel() == 1 for own in self._rivals
        )

    def release(self) -> None:
        """Leave the memory to the last state alone, which may outgrow it."""
        self._memory = []

    def state(self, runs: int, size: int) -> PosteriorState:
        """Of runs that have only the data in hand, with room for `size`. It ends any earlier state,
        whose memory it takes over: fresh memory would add a tenth to the time on a CPU."""
        like, terms = self.problem.prior, self.sites.basis.shape[-1]
        if not self._memory or len(self._memory[0].log_det) < runs or self._memory[0].room != size:
            self._memory.clear()
            counts = (rival.log_mass.shape[-1] for rival in self._rivals)
            self._memory = [Factors.empty(like, runs, count, terms, size) for count in counts]
        rivals = [
            replace(
                rival,
                log_mass=rival.log_mass.expand(runs, -1),
                factors=own.restarted(runs, rival.factors),
            )
            for rival, own in zip(self._rivals, self._memory, strict=True)
            if rival.factors
        ]
        assert self._design.numbers is not None
        design = self.sites.picked(self._design.numbers.expand(runs, -1))
        return PosteriorState(rivals, like, design, self._y.expand(runs, -1), *self._basis)


def doubles_per_run(integrands: Sequence[Integrand], sites: Tensor, size: int) -> int:
    """The memory of one run's factors, among sites (N, d)."""
    counts = (prior_values(own, sites).u.shape[1] for own in integrands)
    return Factors.doubles(sum(counts), integrands[0].removed, size)


class IntegratingAnalyst:
    """Keeps the posterior of every run, by one rank-one step for each observation.

    `upkeep` says what happens when a run's set no longer resolves its posterior. "move" moves the
    set, which means waiting for the device at every step. "note" only reports the run, which is
    then taken again. "reread" leaves the set, and places values anew whenever the run is read.
    """

    def __init__(self, tables: PriorTables, runs: int, size: int, upkeep: Upkeep) -> None:
        self._tables, self._runs, self._upkeep = tables, runs, upkeep
        self._state = tables.state(runs, size)
        self._held = torch.arange(runs, device=self._state.y.device)
        self._lowest = [
            TOLERANCE if own.values.is_smooth else _DEGENERATE for own in self._state.rivals
        ]
        self._limits = self._state.y.new_tensor(self._lowest).unsqueeze(-1).repeat(1, runs)

    def observe(self, path: Tensor, y: Tensor) -> Tensor | None:
        if path.shape[-1] < max(self._tables.opening, self._state.design.size + 1):
            return None
        new = slice(self._state.design.size, None)
        sites = self._tables.sites.picked(path[self._held, new])
        self._state = state = self._state.extended(sites, y[self._held, new])
        if self._upkeep == "reread":
            return None
        is_degenerate = state.error > self._limits
        if self._upkeep == "note":
            return self._for_all_runs(is_degenerate.any(0), 0)
        rivals = list(state.rivals)
        for k, flags in enumerate(is_degenerate):
            if len(rows := flags.nonzero().squeeze(-1)):
                rivals[k] = rivals[k].moved(rows, state.design, state.y, TOLERANCE)
                self._limits[k, rows] = (1.5 * rivals[k].error[rows]).clamp(
                    self._lowest[k], _HOPELESS
                )
        self._state = replace(state, rivals=rivals)
        return None

    def retire(self, going: Tensor) -> None:
        rows = going[self._held].nonzero().squeeze(-1)
        self._limits = self._limits.masked_fill(~going[self._held], torch.inf)
        if len(rows) <= _STILL_GOING * len(self._held):
            self._state, self._held = self._state.rows(rows), self._held[rows]
            self._limits = self._limits[:, rows]

    def weights(self) -> Weights:
        """Zeros for the runs that have been dropped."""
        log_weight, _, unsettled = self._settled()
        log_weight = self._for_all_runs(log_weight, 1)
        flags = {Count.FAILED: self._for_all_runs(unsettled, 1)}
        return Weights(log_weight, flags, log_weight.T[:, :0])

    def reader(self) -> Reader:
        if self._state.design.size < self._tables.opening > 1:
            raise ValueError(
                f'what is "any" gives no posterior until each run has {self._tables.opening} '
                "observations; observe some sites first"
            )
        return self

    def evidences(self) -> Evidences:
        log_weight, error, _ = self._settled()
        return Evidences(log_weight - self._state.log_volume, error)

    def predictions(self) -> Predictions:
        state, candidates = self._state, self._candidates
        count, mended = values_in_a_run(state), None
        if self._upkeep == "reread" and len(
            rows := (state.error > TOLERANCE).any(0).nonzero()[:, 0]
        ):
            design, y = state.design.rows(rows), state.y[rows]
            rivals = [
                RivalPosterior.placed(own.integrand, design, y, _REPLACED) for own in state.rivals
            ]
            mended = replace(state, rivals=rivals, design=design, y=y)

        def read(
            function: Callable[[PosteriorState], tuple[Tensor, ...]], axis: int
        ) -> list[Tensor]:
            found = list(function(state))
            for index, own in enumerate(function(mended) if mended else ()):
                found[index] = found[index].index_copy(axis, rows, own)
            return found

        def moments(own: PosteriorState) -> tuple[Tensor, ...]:
            return *mixed_moments(own, candidates, count), own.probability.unsqueeze(-1)

        def draws(size: int) -> Moments:
            def members(own: PosteriorState) -> tuple[Tensor, ...]:
                found = committee(_untabulated(own), candidates, None, size)
                return found.mean, found.variance

            return Moments(*read(members, 2))

        mean, variance, noise, probability = read(moments, 1)
        return Predictions(mean, variance, noise, state.prior.clone(), probability, _draws=draws)

    def _settled(self) -> tuple[Tensor, Tensor, Tensor]:
        """The log weights, their errors, and where those are too large, (M, R) each."""
        state = self._state
        log_weight, error, unsettled = (
            state.log_weight.clone(),
            state.error,
            state.error > TOLERANCE,
        )
        for k, rival in enumerate(state.rivals if self._upkeep != "note" else ()):
            # What the set does not resolve is integrated anew, as for a fixed design. Among many
            # peaks, one can grow between the values without showing.
            unsettled[k] |= rival.integrand.sampling.has_many_peaks
            unsettled[k] &= self._limits[k].isfinite()
            if len(rows := unsettled[k].nonzero().squeeze(-1)):
                anew = RivalPosterior.placed(
                    rival.integrand, state.design.rows(rows), state.y[rows], 1
                )
                log_weight[k, rows] = anew.log_evidence
                error[k, rows] = anew.values.first_error
                unsettled[k, rows] = is_unsettled([rival.integrand], [error[k, rows]])[0]
        return log_weight, error, unsettled

    def scores(self, rule: Incremental, usable: Tensor, cost: Tensor | None) -> Tensor:
        cost = None if cost is None else rows_of(cost, self._held)
        return self._for_all_runs(self._scores(self._state, rule, usable[self._held], cost), 0)

    def blinded(self, path: Tensor, y: Tensor) -> BlindScores:
        return partial(self._scores, _untabulated(self._state))

    def _scores(
        self,
        state: PosteriorState,
        rule: Incremental,
        usable: Tensor,
        cost: Tensor | None,
        pending: Tensor | None = None,
    ) -> Tensor:
        waiting = None if pending is None else self._tables.sites.picked(pending)
        count, screen = values_in_a_run(state), Screen(usable, cost)
        return posterior_scores(rule, state, self._candidates, waiting, count, screen)

    @property
    def _candidates(self) -> Sites:
        return self._tables.sites.columns(slice(len(self._tables.problem.candidates)))

    def _for_all_runs(self, values: Tensor, axis: int) -> Tensor:
        if len(self._held) == self._runs:
            return values
        shape = list(values.shape)
        shape[axis] = self._runs
        return values.new_zeros(shape).index_copy_(axis, self._held, values)


def _untabulated(state: PosteriorState) -> PosteriorState:
    """Which stays right whatever becomes of the runs' memory, since it calls the kernel."""
    return replace(state, rivals=[replace(own, table=None, factors=None) for own in state.rivals])
