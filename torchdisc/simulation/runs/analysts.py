"""What the rivals make of each run so far, when their parameters are known or refitted."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.criteria.base import Incremental
from torchdisc.criteria.next_site import posterior_scores
from torchdisc.gaussian.marginals import doubles_per_design, noise_at
from torchdisc.gaussian.tracking import SequentialKriging
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.maximum.climbing import BRIEF, simulation_effort
from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.maximum.fitting import maximise_likelihood
from torchdisc.inference.posterior.conditioned import Conditioned
from torchdisc.inference.posterior.predictions import Predictions
from torchdisc.inference.posterior.sites import Evaluated, Sites
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.surface.growing import GrowingDecompositions, can_grow
from torchdisc.inference.surface.lattice import surface_form
from torchdisc.inference.verdict import FittedRivals, posterior
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.rates import Count, flags_of
from torchdisc.simulation.runs.run_posterior import Evidences, Reader


class Weights(NamedTuple):
    """What R runs say so far."""

    log_weight: Tensor
    """For each rival, (M, R)."""
    flags: dict[Count, Tensor]
    """(M, R) each."""
    estimates: Tensor
    """All rivals' coordinates, (R, p)."""


class Analyst(Protocol):
    """Follows R runs among the candidates and the opening sites of a problem."""

    def observe(self, path: Tensor, y: Tensor) -> Tensor | None:
        """Note y (R, n) at the sites `path` (R, n), the last of which is new.

        Returns the runs (R,) that it can follow no further without waiting for the device, if any.
        """

    def retire(self, going: Tensor) -> None:
        """Only these runs (R,) will be read from now on."""

    def weights(self) -> Weights: ...

    def scores(self, rule: Incremental, usable: Tensor, cost: Tensor | None) -> Tensor:
        """Of the candidates, (R, N); −inf where not `usable`. A shortlist allows for any `cost`."""

    def blinded(self, path: Tensor, y: Tensor) -> "BlindScores":
        """For the rest of a round, in which nothing after these observations is seen."""

    def reader(self) -> Reader: ...


BlindScores = Callable[[Incremental, Tensor, Tensor | None, Tensor], Tensor]
"""As `Analyst.scores`, given also the sites (R, k) that are pending."""


class KnownAnalyst:
    """Reads a kriging whose first M processes are the rivals.

    With one value for each rival, keeping its predictions at every candidate up to date is n times
    quicker than predicting anew.
    """

    def __init__(self, kriging: SequentialKriging, problem: DesignProblem) -> None:
        self._kriging, self._prior, self._problem = kriging, problem.prior, problem
        self._noise = noise_at(problem.rivals, problem.candidates).unsqueeze(1)

    def observe(self, path: Tensor, y: Tensor) -> None:
        """The kriging has already taken the observation in."""

    def retire(self, going: Tensor) -> None:
        """Steps are too cheap for that to pay."""

    def weights(self) -> Weights:
        log_likelihood = self._kriging.log_likelihood[: len(self._prior)]
        return Weights(log_likelihood, {}, log_likelihood.T[:, :0])

    def scores(self, rule: Incremental, usable: Tensor, cost: Tensor | None) -> Tensor:
        return rule(self._predictions(), usable)

    def blinded(self, path: Tensor, y: Tensor) -> BlindScores:
        problem, sites = self._problem, self._problem.all_sites
        state = PosteriorState.given(problem.rivals, problem.prior, sites[path], y)

        def scores(rule: Incremental, usable: Tensor, _: Tensor | None, pending: Tensor) -> Tensor:
            at = state.sites(problem.candidates[None]), state.sites(sites[pending])
            return torch.where(usable, posterior_scores(rule, state, *at), -torch.inf)

        return scores

    def reader(self) -> Reader:
        return self

    def evidences(self) -> Evidences:
        log_likelihood = self.weights().log_weight.clone()
        return Evidences(log_likelihood, torch.zeros_like(log_likelihood))

    def predictions(self) -> Predictions:
        at = self._predictions()
        return replace(
            at,
            mean=at.mean.clone(),
            variance=at.variance.clone(),
            noise=at.noise.clone(),
            prior=at.prior.clone(),
        )

    def _predictions(self) -> Predictions:
        """Which the next observation overwrites."""
        kriging, count = self._kriging, len(self._problem.candidates)
        mean, variance = (
            own[: len(self._prior), :, :count] for own in (kriging.mean, kriging.variance)
        )
        probability = posterior(self._prior, self.weights().log_weight).unsqueeze(-1)
        return Predictions(
            mean, variance, self._noise.expand(-1, mean.shape[1], -1), self._prior, probability
        )


class RefittingAnalyst:
    """Refits every rival to every run after each observation."""

    def __init__(self, fitted: FittedRivals, problem: DesignProblem, runs: int, size: int) -> None:
        self._fitted, self._problem, self._sites = fitted, problem, problem.all_sites
        self._growing = [
            GrowingDecompositions(own, self._sites, runs, size) if can_grow(own) else None
            for own in fitted.free
        ]
        self._fits: list[Fits] = []
        self._fitted_size = 0

    def observe(self, path: Tensor, y: Tensor) -> None:
        self._points, self._y = self._sites[path], y.unsqueeze(1)

    def retire(self, going: Tensor) -> None:
        """The growing decompositions cannot drop a run."""

    def weights(self) -> Weights:
        """For a verdict.

        A brief search serves to choose a site, but a verdict gets a longer one. The path does
        not use its result, so that it is the same whichever sizes are asked for.
        """
        effort = simulation_effort(self._y.shape[-1])
        fits = [
            fit
            if surface_form(free)
            else maximise_likelihood(free, self._points, self._y, effort=effort, warm=fit.x)
            for free, fit in zip(self._fitted.free, self._current_fits(), strict=True)
        ]
        estimates = torch.cat([fit.x for fit in fits], dim=-1)
        return Weights(self._log_weight(fits), flags_of(fits), estimates)

    def blinded(self, path: Tensor, y: Tensor) -> BlindScores:
        raise NotImplementedError("Strategy.require_possible refuses rounds with fit")

    def reader(self) -> Reader:
        raise NotImplementedError("Strategy.require_possible refuses a policy with fit")

    def scores(self, rule: Incremental, usable: Tensor, cost: Tensor | None) -> Tensor:
        fits, prior = self._current_fits(), self._problem.prior
        pairs = list(zip(self._fitted.free, fits, strict=True))
        each = (self._predict(*pair) for pair in pairs)
        mean, variance, is_new = map(torch.stack, zip(*each, strict=True))
        rivals = [free.coordinates.at(fit.x) for free, fit in pairs]
        noise = noise_at(rivals, self._problem.candidates.expand(len(usable), -1, -1))
        probability = posterior(prior, self._log_weight(fits)).unsqueeze(-1)
        return rule(Predictions(mean, variance, noise, prior, probability), usable & is_new.all(0))

    def _log_weight(self, fits: list[Fits]) -> Tensor:
        log_likelihood = torch.stack([fit.log_likelihood for fit in fits])
        return self._fitted.log_weight(log_likelihood, self._y.shape[-1])

    def _current_fits(self) -> list[Fits]:
        if self._fitted_size < self._y.shape[-1]:
            warm = [self._fits[k].x if self._fits else None for k in range(len(self._growing))]
            self._fits = [
                maximise_likelihood(free, self._points, self._y, effort=BRIEF, warm=x, growing=own)
                for free, own, x in zip(self._fitted.free, self._growing, warm, strict=True)
            ]
            self._fitted_size = self._y.shape[-1]
        return self._fits

    def _predict(self, free: FreeParameters, fit: Fits) -> tuple[Tensor, ...]:
        """One rival's mean and variance at every candidate, and where it has more to learn."""
        candidates, device = self._problem.candidates[None], self._y.device
        sites, integrand = (
            Sites(candidates, candidates[..., :0]),
            Integrand(free.process, Unknowns(), 0),
        )

        def of_runs(part: slice) -> tuple[Tensor, ...]:
            points, model = self._points[part], Evaluated(free.coordinates.at(fit.x[part, None]))
            given = Conditioned(
                integrand, model, 1, Sites(points, points[..., :0]), self._y[part].mT
            )

            def of_sites(some: slice) -> tuple[Tensor, ...]:
                forecast = given.at(sites.columns(some))
                mean, usable = forecast.location[:, 0, 0], forecast.is_new
                usable = usable & mean.isfinite() if free.process.is_equation else usable
                return mean, forecast.scale[:, 0, 0].square(), usable

            doubles = given.doubles_per_site(sites) * len(points)
            return in_chunks(of_sites, sites.size, doubles, device, dim=-1)

        doubles = doubles_per_design(1, *self._points.shape[1:]) + 4 * sites.size
        return in_chunks(of_runs, len(self._y), doubles, device)
