"""The posterior of a batch of sequential runs, and the interface that keeps its values up."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc.criteria.rules import PosteriorView
from torchdisc.inference.integral.effort import ROUGH
from torchdisc.inference.posterior.forecasts import values_in_a_run
from torchdisc.inference.posterior.predictions import Predictions, predictions
from torchdisc.inference.posterior.sites import Sites, rows_of
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.verdict import Fitting, require_possible
from torchdisc.models.equations.outputs import by_output
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.rates import Count

_VALUES = 20  # About how many known rivals' work one makes that is fitted or integrated.


class Weights(NamedTuple):
    """What the observations of R runs say for each of M rivals, as a verdict needs it."""

    log_weight: Tensor
    """The log evidence, or what the verdict rule makes of a fit, (M, R)."""
    error: Tensor | None = None
    """The likely size of its numerical error, (M, R), if it is an integral."""
    flags: dict[Count, Tensor] | None = None
    """Where a fit or an integral went wrong, (M, R) each."""
    estimates: Tensor | None = None
    """The fitted coordinates of all rivals, (R, p)."""
    reported: Tensor | None = None
    """The log evidences as `compare` reports them, (M, R), if they are not `log_weight`."""


class Updater:
    """Keeps up the parameter values of one batch of runs as their observations come in."""

    is_eager = False
    """Whether each observation is taken in at once, rather than when the posterior is read."""
    waits = True
    """Whether an update waits for the device, so that further checks cost little."""
    screens = False
    """Whether its rivals have so many values that a costly rule scores only a shortlist."""
    is_tabulated = True
    """Whether its state rests on tables of the problem's sites, and so serves at no others."""
    fitting: Fitting | None = None
    """What the rivals estimate, if they are fitted."""

    def __init__(self, problem: DesignProblem) -> None:
        self.problem = problem
        self.sites = problem.all_sites

    def added(self, sites: Tensor) -> Tensor:
        """Append each run's own sites (R, q, d) to `sites`, and return their places, (R, q)."""
        first, self.sites = len(self.sites), torch.cat([self.sites, sites.flatten(0, 1)])
        return torch.arange(first, len(self.sites), device=sites.device).view(sites.shape[:2])

    def updated(self, before: PosteriorState | None, path: Tensor, y: Tensor) -> PosteriorState:
        """Return the posterior given y (R, n) or (R, n, O) at the sites `path` (R, n).

        `before` is the one that was last returned, for the first few of these observations.
        """
        raise NotImplementedError

    def weights(self, posterior: "RunPosterior") -> Weights:
        """Return what a verdict on the runs rests on, which may be worth more work than a step."""
        raise NotImplementedError

    def unresolved(self, posterior: "RunPosterior") -> Tensor | None:
        """Return the runs (R,) that it cannot follow without a wait, if there can be any."""
        return None

    def rows_to_keep(self, going: Tensor) -> Tensor | None:
        """Note that only these runs (R,) go on. Return their rows, if it pays to drop the rest."""
        return None

    def require_sites(self, count: int) -> None:
        """Refuse to show the posterior of runs that have too few sites for one."""

    def candidate_sites(self, state: PosteriorState) -> Sites:
        """Return the candidates in the form that forecasts take."""
        return state.sites(self.problem.candidates[None])

    def tracked_predictions(self) -> Predictions | None:
        """Return any predictions at the candidates that the next observation will overwrite."""
        return None

    def predictions(self, posterior: "RunPosterior") -> Predictions:
        """Return predictions at the candidates that a caller may keep."""
        state = posterior.state
        return predictions(state, self.candidate_sites(state), values_in_a_run(state))


class RunPosterior(PosteriorView):
    """The posterior of R runs, given y (R, n) or (R, n, O) at the sites `path` (R, n).

    Runs that have stopped may have been dropped from its `state`, and from what it predicts. Once
    the runs have gone on, their memory is no longer read.
    """

    def __init__(
        self,
        updater: Updater,
        path: Tensor,
        y: Tensor,
        held: Tensor | None = None,
        before: PosteriorState | None = None,
    ) -> None:
        self.updater = updater
        self.screens = updater.screens
        self.path = path
        self.y = y
        self.is_current = True
        """Whether the runs have neither gone on nor ended since."""
        self._held = held
        self._latest = before
        self._is_up_to_date = False
        if updater.is_eager:
            self.update()

    @classmethod
    def at_the_start(cls, updater: Updater, runs: int) -> "RunPosterior":
        """Return the posterior of this many runs that have measured nothing."""
        problem = updater.problem
        path = torch.zeros(runs, 0, dtype=torch.long, device=problem.prior.device)
        return cls(updater, path, by_output(problem.rivals[0], problem.prior.new_zeros(runs, 0)))

    @property
    def size(self) -> int:
        """The number of sites that each run has measured."""
        return self.path.shape[-1]

    @property
    def state(self) -> PosteriorState:
        if self.is_current:
            return self.update()
        return without_memory(self.update()) if self._is_up_to_date else self.afresh

    @cached_property
    def afresh(self) -> PosteriorState:
        """The posterior of all runs as computed from their data alone."""
        problem, x = self.updater.problem, self.updater.sites[self.path]
        return PosteriorState.from_data(
            problem.rivals, problem.prior, x, self.y, precision=ROUGH, fitting=self.updater.fitting
        )

    def candidate_sites(self, points: Tensor) -> Sites:
        return self.updater.candidate_sites(self.state)

    def tracked_predictions(self) -> Predictions | None:
        return self.updater.tracked_predictions() if self.is_current else None

    def observed(self, index: Tensor, y: Tensor) -> "RunPosterior":
        """Return the posterior after each run has also seen y (R,) or (R, O) at its site (R,)."""
        self.is_current = False
        path = torch.cat([self.path, index.unsqueeze(1)], dim=1)
        y = torch.cat([self.y, y.unsqueeze(1)], dim=1)
        return RunPosterior(self.updater, path, y, self._held, self._latest)

    def drop_stopped(self, going: Tensor) -> None:
        """Stop working on the runs that are not `going` (R,), if that pays."""
        rows = self.updater.rows_to_keep(self.of_held(going))
        if rows is not None:
            self._latest = self.state.rows(rows)
            self._held = rows if self._held is None else self._held[rows]

    def weights(self) -> Weights:
        """Return what a verdict rests on, with zeros for the runs that have been dropped."""
        found = self.updater.weights(self)
        require_possible(self.updater.problem.rivals, found.log_weight)
        flags = {count: self.of_all(flag, 1) for count, flag in (found.flags or {}).items()}
        return found._replace(log_weight=self.of_all(found.log_weight, 1), flags=flags)

    def unresolved(self) -> Tensor | None:
        """Return the runs (R,) that have to be taken again, if there can be any."""
        flags = self.updater.unresolved(self)
        return None if flags is None else self.of_all(flags)

    def of_held(self, values: Tensor) -> Tensor:
        """Return the rows of values (R or 1, ...) that belong to the runs in `state`."""
        return values if self._held is None else rows_of(values, self._held)

    def of_all(self, values: Tensor, axis: int = 0) -> Tensor:
        """Return values of the runs in `state` with zeros along `axis` for the dropped ones."""
        if self._held is None:
            return values
        shape = list(values.shape)
        shape[axis] = len(self.path)
        return values.new_zeros(shape).index_copy_(axis, self._held, values)

    def update(self) -> PosteriorState:
        """Take in any new observations now, so that the state outlasts the next step."""
        if self._latest is None or not self._is_up_to_date:
            path, y = self.of_held(self.path), self.of_held(self.y)
            self._latest = self.updater.updated(self._latest, path, y)
            self._is_up_to_date = True
        return self._latest


def run_work(problem: DesignProblem, runs: int, size: int, is_known: bool) -> float:
    """Return roughly how many operations this many runs to `size` sites take."""
    values = len(problem.rivals) * (1 if is_known else _VALUES)
    return runs * size * len(problem.candidates) * values * (size + compiled.ENTRY)


def without_memory(state: PosteriorState) -> PosteriorState:
    """Return a state that calls the kernel, and so outlasts the runs' tables and factors."""
    rivals = [
        replace(rival, table=None, factors=None) if rival.table or rival.factors else rival
        for rival in state.rivals
    ]
    return replace(state, rivals=rivals)
