"""What rivals that are equations make of each run so far."""

from functools import partial

import torch
from torch import Tensor

from torchdisc.criteria.base import Incremental
from torchdisc.criteria.mutual_information import Screen
from torchdisc.criteria.next_site import posterior_scores
from torchdisc.inference.integral.effort import Precision
from torchdisc.inference.integral.evidence import has_unknowns, is_unsettled
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.posterior.forecasts import values_in_a_run
from torchdisc.inference.posterior.predictions import Predictions, predictions
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.sites import rows_of
from torchdisc.inference.posterior.state import PosteriorState, sites_in_basis, trend_basis
from torchdisc.models.equations.outputs import by_output, observed
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.rates import Count
from torchdisc.simulation.runs.analysts import BlindScores, Weights
from torchdisc.simulation.runs.run_posterior import Evidences, Reader

_VALUES = 512  # Of each rival in each run.
_TOLERANCE = 0.05
_PRECISION = Precision(tolerance=_TOLERANCE)
_WORN = 1.5 * _TOLERANCE  # The error at which a sample is drawn anew.


def doubles_per_run(integrands: list[Integrand]) -> int:
    return sum(2 * _VALUES * (len(own.unknowns.axes) + 2) for own in integrands)


class ResamplingAnalyst:
    """Keeps a sample of each rival's posterior in each run, and draws it anew once it is worn out.

    An equation's posterior is a thin, curved part of its prior, which no set shared by all runs
    would resolve. Nothing is computed until it is asked for, and that waits for the device.
    """

    def __init__(self, problem: DesignProblem, integrands: list[Integrand], runs: int) -> None:
        self._problem, self._integrands, self._runs = problem, integrands, runs
        self._sites, self._basis = (
            problem.all_sites,
            trend_basis(integrands[0], problem.all_sites[None]),
        )
        self._held = torch.arange(runs, device=self._sites.device)
        self._path, self._y = (
            self._held.new_empty(runs, 0),
            by_output(problem.rivals[0], self._sites.new_empty(runs, 0)),
        )
        self._latest: PosteriorState | None = None

    def observe(self, path: Tensor, y: Tensor) -> None:
        self._path, self._y = path, y

    def retire(self, going: Tensor) -> None:
        rows = going[self._held].nonzero().squeeze(-1)
        self._latest, self._held = self._state.rows(rows), self._held[rows]

    def weights(self) -> Weights:
        """Zeros for the runs that have been dropped."""
        state = self._state
        log_weight, unsettled = (
            self._for_all_runs(own.T).T
            for own in (state.log_weight, is_unsettled(self._integrands, state.error))
        )
        return Weights(log_weight, {Count.FAILED: unsettled}, log_weight.T[:, :0])

    def scores(self, rule: Incremental, usable: Tensor, cost: Tensor | None) -> Tensor:
        cost = None if cost is None else rows_of(cost, self._held)
        return self._for_all_runs(self._scores(self._state, rule, usable[self._held], cost))

    def blinded(self, path: Tensor, y: Tensor) -> BlindScores:
        return partial(self._scores, self._state)

    def reader(self) -> Reader:
        return self

    def evidences(self) -> Evidences:
        return Evidences(self._state.log_evidence, self._state.error)

    def predictions(self) -> Predictions:
        state = self._state
        return predictions(
            state, state.sites(self._problem.candidates[None]), values_in_a_run(state)
        )

    @property
    def _state(self) -> PosteriorState:
        before, y, problem = self._latest, self._y[self._held], self._problem
        if before and before.y.shape == y.flatten(1).shape:
            return before
        x, y = observed(problem.rivals[0], self._sites[self._path[self._held]], y)
        design = sites_in_basis(self._integrands[0], self._basis[0], x)
        if not has_unknowns(problem.rivals):
            self._latest = PosteriorState.given(problem.rivals, problem.prior, design.points, y)
            return self._latest
        if y.numel() or self._integrands[0].fewest_sites > 1:
            self._integrands[0].require_sites(self._path.shape[-1])
        rivals = []
        for k, integrand in enumerate(self._integrands):
            size = _VALUES if integrand.unknowns.axes else 1
            if not (before and before.y.numel() and integrand.unknowns.axes):
                rivals.append(RivalPosterior.placed(integrand, design, y, size, _PRECISION))
                continue
            rival = before.rivals[k].reweighed((before.design, before.y), design, y)
            if len(rows := (rival.error > _WORN).nonzero().squeeze(-1)):
                anew = rival.placed(integrand, design.rows(rows), y[rows], size, _PRECISION)
                rival = rival.with_rows(rows, anew)
            rivals.append(rival)
        self._latest = PosteriorState(rivals, problem.prior, design, y, *self._basis)
        return self._latest

    def _scores(
        self,
        state: PosteriorState,
        rule: Incremental,
        usable: Tensor,
        cost: Tensor | None,
        pending: Tensor | None = None,
    ) -> Tensor:
        candidates = state.sites(self._problem.candidates[None])
        waiting = None if pending is None else state.sites(self._sites[pending])
        count, screen = values_in_a_run(state), Screen(usable, cost)
        return posterior_scores(rule, state, candidates, waiting, count, screen)

    def _for_all_runs(self, values: Tensor) -> Tensor:
        return values.new_zeros(self._runs, *values.shape[1:]).index_copy_(0, self._held, values)
