"""Keeping up a sample of each rival's parameter values in sequential runs."""

from collections.abc import Sequence

from torch import Tensor

from torchdisc.inference.integral.effort import Precision
from torchdisc.inference.integral.evidence import has_unknowns, is_unsettled
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.state import PosteriorState, sites_in_basis, trend_basis
from torchdisc.models.equations.outputs import observed
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.rates import Count
from torchdisc.simulation.runs.posterior import RunPosterior, Updater, Weights

_SAMPLE_SIZE = 512  # Of each rival in each run.
_PRECISION = Precision(tolerance=0.05)
_RESAMPLING_ERROR = 1.5 * 0.05  # The error of a log evidence at which its sample is drawn anew.


class SampleUpdater(Updater):
    """Reweighs a sample of each rival's posterior in each run, and draws it anew as it degenerates.

    An equation's posterior is a thin, curved part of its prior, which no grid shared by all runs
    would resolve.
    """

    screens = True

    def __init__(self, problem: DesignProblem, integrands: Sequence[Integrand]) -> None:
        super().__init__(problem)
        self._integrands = integrands
        self._basis = trend_basis(integrands[0], self.sites[None])

    @staticmethod
    def doubles_per_run(integrands: Sequence[Integrand]) -> int:
        """Return the memory of one run's samples."""
        return sum(2 * _SAMPLE_SIZE * (len(rival.unknowns.axes) + 2) for rival in integrands)

    def updated(self, before: PosteriorState | None, path: Tensor, y: Tensor) -> PosteriorState:
        problem, first = self.problem, self._integrands[0]
        x, y = observed(problem.rivals[0], self.sites[path], y)
        if not has_unknowns(problem.rivals):
            return PosteriorState.from_data(problem.rivals, problem.prior, x, y)
        if y.numel() or first.fewest_sites > 1:
            first.require_sites(path.shape[-1])
        design, rivals = sites_in_basis(first, self._basis[0], x), []
        for k, integrand in enumerate(self._integrands):
            size = _SAMPLE_SIZE if integrand.unknowns.axes else 1
            if not (before and before.y.numel() and integrand.unknowns.axes):
                rivals.append(RivalPosterior.placed(integrand, design, y, size, _PRECISION))
                continue
            rival = before.rivals[k].reweighed((before.design, before.y), design, y)
            if len(rows := (rival.error > _RESAMPLING_ERROR).nonzero().squeeze(-1)):
                rival = rival.placed_anew(rows, design, y, size, _PRECISION)
            rivals.append(rival)
        return PosteriorState(rivals, problem.prior, design, y, *self._basis)

    def weights(self, posterior: RunPosterior) -> Weights:
        state = posterior.state
        flags = {Count.FAILED: is_unsettled(self._integrands, state.error)}
        return Weights(state.log_evidence, state.error, flags)

    def rows_to_keep(self, going: Tensor) -> Tensor:
        return going.nonzero().squeeze(-1)
