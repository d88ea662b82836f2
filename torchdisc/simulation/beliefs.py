"""What the rivals make of each sequential run so far, with fixed or refitted parameters."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import MAX_COLUMNS, join_fields
from torchdisc.criteria.base import Incremental, Predictions
from torchdisc.gaussian.factor import SINGULAR
from torchdisc.gaussian.kriging import doubles_per_candidate, krige
from torchdisc.gaussian.marginals import marginals
from torchdisc.gaussian.tracking import SequentialKriging
from torchdisc.inference.estimands.free_parameters import FreeParameters
from torchdisc.inference.maximum.climbing import BRIEF, simulation_effort
from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.maximum.fitting import maximise_likelihood
from torchdisc.inference.surface.growing import GrowingDecompositions, can_grow
from torchdisc.inference.surface.lattice import surface_form
from torchdisc.inference.verdict import FittedRivals, posterior
from torchdisc.simulation.rates import Count, flags_of


class Weights(NamedTuple):
    """What R runs say so far."""

    log_weight: Tensor
    """For each rival, (M, R)."""
    flags: dict[Count, Tensor]
    """(M, R) each."""
    estimates: Tensor
    """All rivals' coordinates, (R, p)."""


class FixedBeliefs:
    """Read off a kriging whose first M processes are the rivals."""

    def __init__(self, kriging: SequentialKriging, prior: Tensor, noise: Tensor) -> None:
        self._kriging, self._prior, self._noise = kriging, prior, noise

    def observe(self, points: Tensor, y: Tensor, going: Tensor) -> None:
        """The kriging has already taken the observation in, and nothing is estimated."""

    def weights(self) -> Weights:
        log_likelihood = self._kriging.log_likelihood[: len(self._prior)]
        return Weights(log_likelihood, {}, log_likelihood.T[:, :0])

    def scores(self, rule: Incremental, usable: Tensor, log_weight: Tensor | None = None) -> Tensor:
        """(R, N). `log_weight` (M, R) replaces the rivals' likelihoods."""
        kriging, rivals = self._kriging, slice(len(self._prior))
        log_weight = kriging.log_likelihood[rivals] if log_weight is None else log_weight
        probability = posterior(self._prior, log_weight).unsqueeze(-1)
        noise = self._noise.unsqueeze(1).expand(-1, len(usable), -1)
        at = Predictions(
            kriging.mean[rivals], kriging.variance[rivals], noise, self._prior, probability
        )
        return rule(at, usable)


class RefittedBeliefs:
    """Refits every rival to every run after each observation."""

    def __init__(
        self, fitted: FittedRivals, prior: Tensor, sites: Tensor, runs: int, size: int
    ) -> None:
        self._fitted, self._prior, self._sites = fitted, prior, sites
        self._growing = [
            GrowingDecompositions(own, sites, runs, size) if can_grow(own) else None
            for own in fitted.free
        ]
        self._fits: list[Fits] = []
        self._fitted_size = 0
        self._noise_is_uniform = all(own.process.noise_function.is_uniform for own in fitted.free)

    def observe(self, points: Tensor, y: Tensor, going: Tensor) -> None:
        """Note y (R, n) at points (R, n, d)."""
        self._points, self._y = points, y.unsqueeze(1)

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
        log_likelihood = torch.stack([fit.log_likelihood for fit in fits])
        log_weight = self._fitted.log_weight(log_likelihood, self._y.shape[-1])
        return Weights(log_weight, flags_of(fits), torch.cat([fit.x for fit in fits], dim=-1))

    def _current_fits(self) -> list[Fits]:
        if self._fitted_size < self._y.shape[-1]:
            warm = [self._fits[k].x if self._fits else None for k in range(len(self._prior))]
            self._fits = [
                maximise_likelihood(free, self._points, self._y, effort=BRIEF, warm=x, growing=own)
                for free, own, x in zip(self._fitted.free, self._growing, warm, strict=True)
            ]
            self._fitted_size = self._y.shape[-1]
        return self._fits

    def scores(self, rule: Incremental, usable: Tensor) -> Tensor:
        """(R, N)."""
        fits, n = self._current_fits(), self._y.shape[-1]
        log_weight = self._fitted.log_weight(torch.stack([fit.log_likelihood for fit in fits]), n)
        each = (self._predict(free, fit) for free, fit in zip(self._fitted.free, fits, strict=True))
        mean, variance, noise, is_new = map(torch.stack, zip(*each, strict=True))
        probability = posterior(self._prior, log_weight).unsqueeze(-1)
        return rule(
            Predictions(mean, variance, noise, self._prior, probability), usable & is_new.all(0)
        )

    def _predict(self, free: FreeParameters, fit: Fits) -> tuple[Tensor, ...]:
        """One rival's mean, variance and noise at every site, and where it has more to learn."""
        (runs, _, n), count, device = self._y.shape, len(self._sites), self._y.device
        doubles = doubles_per_candidate(1, n) / 2
        kernels = compiled.kernels(runs * n * (n + count) * (n + compiled.ENTRY), self._y, n=n)
        if kernels and free.coordinates.at(fit.x[:1]).decay(self._sites) is not None:
            doubles = 6

        def of_runs(part: slice) -> tuple[Tensor, ...]:
            process = free.coordinates.at(fit.x[part])
            points, y = self._points[part], self._y[part, 0]
            at = None if kernels else marginals([process], self._prior, points)

            def of_sites(some: slice) -> tuple[Tensor, ...]:
                if at:
                    kriging = krige(at, self._sites[some])
                    return kriging.predict(y)[0], kriging.variance[0], kriging.can_add()
                sites = self._sites[some].expand(len(y), -1, -1)
                mean, scale, is_new, _ = kernels.kriged(
                    process, 1, points, y, points[..., :0], sites, sites[..., :0], 0, SINGULAR
                )
                return mean[0], scale[0].square(), is_new

            return join_fields(of_sites, count, doubles * len(y), device, dim=-1, limit=MAX_COLUMNS)

        mean, variance, is_new = join_fields(of_runs, runs, doubles * count, device)
        sites = self._sites[: 1 if self._noise_is_uniform else None].expand(runs, -1, -1)
        return mean, variance, free.coordinates.at(fit.x).noise(sites), is_new
