"""The one way in which sequential runs advance, and the one place where they are set up."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.integral.integrand import Integrand, needs_samples
from torchdisc.inference.verdict import Procedure
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.fields.true_field import TrueField
from torchdisc.simulation.runs.grid import GridUpdater, PriorGrids, Remedy
from torchdisc.simulation.runs.posterior import RunPosterior, Updater
from torchdisc.simulation.runs.sampled import SampleUpdater
from torchdisc.simulation.runs.updaters import FitUpdater, KnownUpdater
from torchdisc.simulation.truths import Truth


class RunState(NamedTuple):
    """R runs among the N candidates of a problem. Its tensors have a leading axis of runs."""

    field: TrueField
    """The truth of each run."""
    posterior: RunPosterior
    """What the rivals make of each run's observations, which it holds."""
    going: Tensor
    """Which runs have not stopped, (R,). The others are stepped too, but no longer read."""
    needs_retaking: Tensor
    """Which runs met trouble that it would have taken a wait for the device to deal with, (R,)."""

    def usable(self) -> Tensor:
        """Return the candidates that are neither too close to a site nor already known, (R, N)."""
        return self.field.usable()


def step(state: RunState, index: Tensor, y: Tensor) -> RunState:
    """Return the state after each run has seen y (R,) or (R, O) at its site `index` (R,).

    The new state takes over the memory of the old one.
    """
    state.field.observe(index, y)
    posterior = state.posterior.observed(index, y)
    needs_retaking = state.needs_retaking
    if (unresolved := posterior.unresolved()) is not None:
        needs_retaking = needs_retaking | (state.going & unresolved)
    return RunState(state.field, posterior, state.going, needs_retaking)


def measure(state: RunState, index: Tensor) -> RunState:
    """Return the state after each run has measured its true field at its site `index` (R,)."""
    return step(state, index, state.field.value_at(index, state.posterior.path))


class RunSetup:
    """What all runs of up to `size` sites share, with the choice of how their values are kept up.

    Args:
        problem: The rivals, and the sites that the runs choose among.
        procedure: How the rivals are weighed.
        size: The most sites that a run is expected to measure.
        integrands: Those of `run_integrands`, if they are at hand.
    """

    def __init__(
        self,
        problem: DesignProblem,
        procedure: Procedure,
        size: int,
        integrands: Sequence[Integrand] | None = None,
    ) -> None:
        self.problem = problem
        self.size = size
        self.integrands = run_integrands(problem, procedure) if integrands is None else integrands
        self._fitting = procedure.fitting
        self.fitted = self._fitting.at(problem.all_sites) if self._fitting else None
        if self.fitted and problem.given:  # Only the data in hand can lack an output.
            self.fitted = replace(self.fitted, gaps=int(problem.given.y.isnan().sum()))
        self.is_known = not (self.fitted or self.integrands)
        """Whether each rival has one fixed value, whose predictions the runs' field tracks."""
        self._is_sampled = needs_samples(problem.rivals)

    def doubles_per_run(self, size: int) -> int:
        """Return the memory that the parameter values of one run take, at this many sites."""
        if self.fitted:
            return FitUpdater.doubles_per_run(self.fitted, self.problem.all_sites, size)
        if self._is_sampled:
            return SampleUpdater.doubles_per_run(self.integrands)
        if self.integrands:
            return GridUpdater.doubles_per_run(self.integrands, self.problem.all_sites, size)
        return 0

    def draws_in_advance(self, truth: Truth) -> bool:
        """Return whether this truth's fields must be drawn whole, and not site by site."""
        return self._is_sampled or needs_samples([truth.process])

    def start(
        self, field: TrueField, opening: int, remedy: Remedy, is_read_often: bool = True
    ) -> RunState:
        """Return the state of runs in this field that have measured nothing.

        Args:
            field: The truth of each run.
            opening: How many sites each run has before its posterior is first read.
            remedy: What to do about a grid that has become too coarse, if that seldom happens.
            is_read_often: Whether the posterior is read at every step, or only for verdicts.
        """
        problem, runs = self.problem, field.runs
        updater: Updater
        if self._fitting and self.fitted:
            updater = FitUpdater(problem, self._fitting, self.fitted, runs, self.size)
        elif self._is_sampled:
            updater = SampleUpdater(problem, self.integrands)
        elif self.integrands:
            remedy = "move" if is_read_often and not self._grids.seldom_move else remedy
            updater = GridUpdater(self._grids, runs, self.size, opening, remedy)
        else:
            updater = KnownUpdater(problem, field.krigings[0])
        going = torch.ones(runs, dtype=torch.bool, device=problem.prior.device)
        return RunState(field, RunPosterior.at_the_start(updater, runs), going, ~going)

    def off_the_tables(self, posterior: RunPosterior) -> RunPosterior:
        """Return the same posterior, kept up in a way that allows sites of each run's own."""
        if not posterior.updater.is_tabulated:
            return posterior
        problem, posterior.is_current = self.problem, False
        updater: Updater
        if self._fitting and self.fitted:
            updater = FitUpdater(problem, self._fitting, self.fitted, len(posterior.path), 0)
        else:
            integrands = self.integrands or integrands_for(problem.rivals, problem.all_sites)
            updater = SampleUpdater(problem, integrands)
        return RunPosterior(updater, posterior.path, posterior.y)

    def release_memory(self) -> None:
        """Keep no memory for a further batch, so that runs which outgrow theirs can free it."""
        if "_grids" in vars(self):
            self._grids.release()

    @cached_property
    def _grids(self) -> PriorGrids:
        return PriorGrids(self.integrands, self.problem)


def run_integrands(problem: DesignProblem, procedure: Procedure) -> list[Integrand]:
    """Return each rival's integrand if runs keep sets of values for them; otherwise none."""
    if procedure.integrates or needs_samples(problem.rivals):
        return integrands_for(problem.rivals, problem.all_sites)
    return []
