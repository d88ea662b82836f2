"""A rival's forecasts and likelihoods under each of its parameter values."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc.gaussian import conditioned
from torchdisc.gaussian.conditioned import Kriged
from torchdisc.gaussian.factor import SINGULAR, Factor, squared_lengths
from torchdisc.gaussian.solvers import Dense, Solver, solver_for, solver_kind
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.posterior.sites import Evaluated, Sites
from torchdisc.inference.posterior.tables import Tabulated
from torchdisc.models.pairs import Pairs

_TINY = 1e-200


class Forecast(NamedTuple):
    """The distribution of the next observation at P sites: normal, or t if the scale is free."""

    location: Tensor
    """Its centre, (B, K, F, P)."""
    scale: Tensor
    """Its scale, which is the standard deviation if it is normal, (B, K, F, P)."""
    unit: Tensor
    """The estimate of the free scale, or 1, (B, K, F)."""
    is_new: Tensor
    """Where some value leaves more to learn, (B, P)."""
    singular: Tensor
    """Where the covariance of the data is singular, (B, K)."""


class ConditionedRival:
    """One rival at K values, given F sets of observations y (B, n, F) at each of B designs.

    `stored` gives any solver, or any Cholesky factors (B, K, n, n), that are at hand for the data.
    `whitened` gives the trend's terms and y, (B, K, n, c + 1), if those come with the factors.
    """

    def __init__(
        self,
        integrand: Integrand,
        model: Evaluated | Tabulated,
        count: int,
        design: Sites,
        y: Tensor,
        stored: Callable[[], Solver | Factor | None] = lambda: None,
        whitened: Callable[[], Tensor] | None = None,
    ) -> None:
        self._integrand = integrand
        self.model = model
        self._count = count
        self._design = design
        self._y = y
        self._stored = stored
        self._whitened = whitened
        self.freedom = design.size - integrand.removed

    @cached_property
    def solver(self) -> Solver:
        """The factorised covariances, with the batch (B or 1, K or 1)."""
        stored, model = self._stored(), self.model
        if isinstance(stored, Solver):
            return stored
        if isinstance(model, Tabulated):
            assert stored
            return Dense.from_factor(stored, is_tame=model.table.is_noisy)
        solver = solver_for(model.process, self._design.points.unsqueeze(1))
        if stored and isinstance(solver, Dense):
            solver.factor = stored
        return solver

    @cached_property
    def gaussian(self) -> conditioned.Conditioned:
        """The process given the data, with the batch (B, K)."""
        if self._whitened:
            return conditioned.Conditioned.from_whitened(self.solver, self._whitened())
        residuals = self._y.unsqueeze(1) - self.model.mean(self._design).unsqueeze(-1)
        residuals = residuals.expand(-1, self._count, -1, -1)
        return conditioned.Conditioned(self.solver, residuals, self._design.basis.unsqueeze(1))

    @property
    def singular(self) -> Tensor:
        """Where the covariance of the data is singular, (B or 1, K)."""
        return self.solver.singular.expand(-1, self._count)

    @property
    def log_likelihood(self) -> Tensor:
        """The log-likelihoods, (B, K, F); −inf where singular."""
        if not self.solver.is_normal:
            found = self.solver.log_likelihood(self._y.unsqueeze(1), keeps_impossible=True)
            return self._integrand.within_the_prior(found).expand(-1, self._count, -1)
        log_det, squares = self.gaussian.log_det.unsqueeze(-1), self.gaussian.squares
        return self._integrand.log_likelihood(log_det, squares.log(), self._design.size)

    @cached_property
    def unit(self) -> Tensor:
        """The factor on every predictive variance, (B, K, F)."""
        if self._integrand.unknowns.any_scale:
            return self.gaussian.squares / self.freedom
        return torch.ones_like(self.gaussian.squares)

    def at(self, sites: Sites) -> Forecast:
        """Forecast an observation at each of P sites."""
        if fused := self._fused(sites):
            return self._compiled_at(fused, sites)
        location, variance, is_new = self._under_each_value(sites)
        scale = (self.unit.unsqueeze(-1) * variance.unsqueeze(-2)).sqrt()
        return Forecast(location, scale, self.unit, is_new, self.singular)

    def mixed(self, sites: Sites, weight: Tensor, inflation: float) -> tuple[Tensor, ...]:
        """Return the mean, the variance and the noise in it, (B, F, P), of the mixed forecasts.

        `weight` (B, K, F) need not be normalised, and a variance is `inflation` times a squared
        scale. Also returns `Forecast.is_new`. The noise has 1 for P if it is the same everywhere.
        """
        if fused := self._fused(sites):
            at = self._compiled_at(fused, sites, (weight[..., 0], inflation))
            by_unit = _regular_shares(weight, at.singular) * (inflation * at.unit)
            noise = _summed(by_unit, self.model.noise(sites))
            return at.location[:, 0], at.scale[:, 0], noise, at.is_new
        location, variance, is_new = self._under_each_value(sites)
        shares = _regular_shares(weight, self.singular)
        by_unit, by_outcome = shares * (inflation * self.unit), shares.mT.unsqueeze(-2)
        location = location.transpose(1, 2)
        mean = by_outcome @ location
        between = by_outcome @ (location - mean).square()
        variance = between[:, :, 0] + _summed(by_unit, variance)
        return mean[:, :, 0], variance, _summed(by_unit, self.model.noise(sites)), is_new

    def _under_each_value(self, sites: Sites) -> tuple[Tensor, Tensor, Tensor]:
        """Return the centres (B, K, F, P), the variances per unit (B, K, P), and `is_new`."""
        location, explained, from_trend = self.krige(sites, jointly=False)
        prior_variance = self.model.variance(sites)
        variance = prior_variance - explained
        floor = SINGULAR * prior_variance + _TINY
        is_new = (variance > torch.where(self.singular.unsqueeze(-1), torch.inf, floor)).any(1)
        variance = variance.maximum(floor)
        for term in from_trend.unbind(-2):
            variance = torch.addcmul(variance, term, term)
        return location, variance, is_new

    def jointly_at(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """Return the locations (B, K, F, q) at q sites, and a covariance per unit (B, K, q, q)."""
        assert isinstance(self.model, Evaluated)
        location, whitened, from_trend = self.krige(sites)
        process, points = self.model.process, sites.points.unsqueeze(1)
        before = process.covariance(Pairs.within(points)) + process.noise(points).diag_embed()
        return location, before - whitened.mT @ whitened + from_trend.mT @ from_trend

    def doubles_per_site(self, sites: Sites) -> int:
        """Return the working memory for one of the sites beside one design."""
        is_lean = self._fused(sites) and (
            isinstance(self.model, Tabulated) or self.model.process.decay(sites.points) is not None
        )
        kind = Dense if isinstance(self.model, Tabulated) else self._kind
        kriging = 0 if is_lean else kind.doubles_per_site(self._design.size)
        return self._count * (3 * self._y.shape[-1] + kriging)

    def krige(self, sites: Sites, jointly: bool = True) -> Kriged:
        """Predict at sites, with the whole mean (B, K, F, P) in the place of its shift.

        The result is that of `Conditioned.loadings` if `jointly`, and else of `Conditioned.krige`.
        """
        if len(self._y) == 1 < len(sites.points):  # One solve then serves all the sets of sites.
            in_a_row = Sites(sites.points.flatten(0, 1)[None], sites.basis.flatten(0, 1)[None])
            parts = self.krige(in_a_row, jointly)
            sets = sites.points.shape[:2]
            return Kriged(*(part[0].unflatten(-1, sets).movedim(-2, 0) for part in parts))
        basis = sites.basis.unsqueeze(1)
        if jointly or isinstance(self.model, Tabulated):
            found = self.gaussian.loadings(self.model.covariance(self._design, sites), basis)
            if not jointly:
                squares = squared_lengths(found.explained)
                found = found._replace(explained=squares)
        else:
            found = self.gaussian.krige(sites.points.unsqueeze(1), basis)
        return found._replace(shift=self.model.mean(sites).unsqueeze(-2) + found.shift)

    def _fused(self, sites: Sites) -> Any:
        """Return the compiled function that forecasts at these sites, if one should."""
        count, n, outcomes = self._y.shape
        if outcomes > 1 or len(sites.points) > count:
            return None
        operations = self._count * count * n * (n + sites.size) * (n + compiled.ENTRY)
        inputs = sites.points, self._design.points, self._y
        if isinstance(self.model, Tabulated):
            terms = sites.basis.shape[-1]
            return compiled.function_for("kriged", operations, *inputs, n=n, width=terms)
        if not self._y.is_cpu:  # A GPU's function only reads tables.
            return None
        return self._kind.compiled("kriged", operations, *inputs, n=n)

    @property
    def _kind(self) -> type[Solver]:
        assert isinstance(self.model, Evaluated)
        return solver_kind(self.model.process, self._design.points)

    def _compiled_at(
        self, fused: Any, sites: Sites, mixing: tuple[Tensor, float] | None = None
    ) -> Forecast:
        """Forecast by the compiled function, which factorises faster than factors are fetched."""
        model, design = self.model, self._design
        covariances: tuple[Any, ...]
        if isinstance(model, Tabulated):
            table, index = model
            covariances = (
                table.entries,
                table.kernel[index],
                table.factor[index],
                table.left[design.numbers],
                table.right[design.numbers],
                table.right[sites.numbers],
            )
        else:
            covariances = model.process, design.points, sites.points
        location, scale, unit, *flags = fused(
            covariances,
            self._count,
            self._y.mT - model.mean(design),
            (design.basis, model.variance(design)),
            (sites.basis, model.variance(sites), model.mean(sites)),
            self.freedom if self._integrand.unknowns.any_scale else 0,
            SINGULAR,
            mixing,
        )
        return Forecast(location.unsqueeze(2), scale.unsqueeze(2), unit.unsqueeze(2), *flags)


def _regular_shares(weight: Tensor, singular: Tensor) -> Tensor:
    """Normalise weights (B, K, F) over the values that are not `singular`, (B, K)."""
    weight = torch.where(singular.unsqueeze(-1), _TINY, weight)
    return weight / weight.sum(1, keepdim=True)


def _summed(weight: Tensor, terms: Tensor) -> Tensor:
    """Return the sums (B, F, P) over the values, of terms (B, K, P) with weights (B, K, F)."""
    return weight.mT @ terms.expand(-1, weight.shape[1], -1)
