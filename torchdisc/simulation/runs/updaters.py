"""Keeping up parameter values in sequential runs: known ones, or a fit."""

from dataclasses import replace

import torch
from torch import Tensor

from torchdisc.gaussian.marginals import noise_at
from torchdisc.gaussian.solvers import solver_for
from torchdisc.gaussian.tracking import SequentialKriging
from torchdisc.inference.maximum.climbing import BRIEF, simulation_effort
from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.posterior.predictions import Predictions
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.surface.growing import GrowingDecompositions, can_grow
from torchdisc.inference.verdict import FittedRivals, Fitting
from torchdisc.models.equations.outputs import observed
from torchdisc.models.pairs import Pairs
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.rates import flags_of
from torchdisc.simulation.runs.posterior import RunPosterior, Updater, Weights


class KnownUpdater(Updater):
    """Reads a kriging whose first M processes are the rivals, and which the runs' field advances.

    With one value for each rival, keeping its predictions at every candidate up to date is n times
    quicker than predicting anew.
    """

    waits = False

    def __init__(self, problem: DesignProblem, kriging: SequentialKriging) -> None:
        super().__init__(problem)
        self._kriging = kriging
        self._noise = noise_at(problem.rivals, problem.candidates).unsqueeze(1)
        self._log_prior = problem.prior.log().unsqueeze(-1)

    def updated(self, before: PosteriorState | None, path: Tensor, y: Tensor) -> PosteriorState:
        rivals, prior = self.problem.rivals, self.problem.prior
        log_likelihood = self._kriging.log_likelihood()[: len(rivals)]
        x = self.sites[path]
        state = PosteriorState.from_likelihoods(rivals, log_likelihood, prior, x, y)
        # A round then factorises each rival's covariance once, and not for each of its sites.
        pairs = Pairs.within(x.unsqueeze(1))
        solvers = (solver_for(process, pairs) for process in rivals)
        known = zip(state.rivals, solvers, strict=True)
        return replace(state, rivals=[replace(rival, solver=solver) for rival, solver in known])

    def weights(self, posterior: RunPosterior) -> Weights:
        return Weights(self._kriging.log_likelihood()[: len(self.problem.rivals)])

    def tracked_predictions(self) -> Predictions:
        prior, kriging = self.problem.prior, self._kriging
        rivals, candidates = slice(len(prior)), slice(len(self.problem.candidates))
        mean = kriging.mean[rivals, :, candidates]
        variance = kriging.variance[rivals, :, candidates]
        noise = self._noise.expand(-1, mean.shape[1], -1)
        log_posterior = torch.add(self._log_prior, kriging.deviance[rivals], alpha=-0.5)
        return Predictions(mean, variance, noise, prior, log_posterior.softmax(0).unsqueeze(-1))

    def predictions(self, posterior: RunPosterior) -> Predictions:
        at = self.tracked_predictions()
        names = "mean", "variance", "noise", "prior"
        return replace(at, **{name: getattr(at, name).clone() for name in names})


class FitUpdater(Updater):
    """Refits every rival to each of `runs` runs, starting from its last estimates.

    A brief search serves to choose a site. A verdict gets a longer one, whose result the path does
    not use.
    """

    def __init__(
        self, problem: DesignProblem, fitting: Fitting, fitted: FittedRivals, runs: int, size: int
    ) -> None:
        super().__init__(problem)
        self.fitting = fitting
        self._fitted = fitted
        self._size = size
        self.is_tabulated = bool(size)
        self._fits: list[Fits] = []
        self._growing = [
            GrowingDecompositions(free, self.sites, runs, size) if size and can_grow(free) else None
            for free in fitted.free
        ]

    @staticmethod
    def doubles_per_run(fitted: FittedRivals, sites: Tensor, size: int) -> int:
        """Return the memory of the likelihood surfaces of one run to `size`, among sites (N, d)."""
        growing = filter(can_grow, fitted.free)
        return sum(GrowingDecompositions.doubles_per_run(free, sites, size) for free in growing)

    def updated(self, before: PosteriorState | None, path: Tensor, y: Tensor) -> PosteriorState:
        rivals, prior = self.problem.rivals, self.problem.prior
        x, y = observed(rivals[0], self.sites[path], y)
        if not y.numel():
            return PosteriorState.from_data(rivals, prior, x, y)
        growing = self._growing if path.shape[-1] <= self._size else None
        self._fits = self._fitted.fit(x, y[:, None], effort=BRIEF, warm=self._fits, growing=growing)
        return PosteriorState.from_fits(self._fitted, self._fits, prior, x, y)

    def weights(self, posterior: RunPosterior) -> Weights:
        state = posterior.state
        if not (n := state.design.size):
            return Weights(state.log_weight)
        x, y = state.design.points, state.y[:, None]
        fits = self._fitted.refit(self._fits, x, y, simulation_effort(n))
        estimates = torch.cat([fit.x for fit in fits], dim=-1)
        state = PosteriorState.from_fits(self._fitted, fits, state.prior, x, state.y)
        return Weights(state.log_weight, None, flags_of(fits), estimates, state.reported)
