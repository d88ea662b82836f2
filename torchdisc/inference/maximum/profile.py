"""The likelihood of any model, with whatever has a closed form already maximised."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.conditioned import Conditioned
from torchdisc.gaussian.solvers import Solver, normal_log_density, solver_for, solver_kind
from torchdisc.gaussian.solvers.base import chain_rule
from torchdisc.inference.fit_setup.bounds import (
    NOISE_FLOOR,
    Bounds,
    floored,
    has_floor,
    with_least_noise,
)
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.trend import Trend, trend_at
from torchdisc.models.equations.outputs import OUTPUT
from torchdisc.models.pairs import Pairs

_DOUBLES_FOR_ANY_NU = 200_000  # The Matérn's table, when each matrix has a different ν.


class Evaluation(NamedTuple):
    """The likelihood at K points."""

    cost: Tensor
    """Minus the log-likelihood, (K,); +inf where the covariance is singular."""
    gradient: Tensor
    """The cost's gradient, (K, p), or zeros if it was not asked for."""
    x: Tensor
    """The points with the closed forms filled in, (K, p)."""


class ProfileLikelihood:
    """The likelihoods of observations (D, R, n) at designs (D, n, d), as B = D · R fits.

    The trend and the bounds are those of the free parameters, unless they are given.
    """

    def __init__(
        self,
        free: FreeParameters,
        points: Tensor,
        y: Tensor,
        trend: Trend | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        self.free, self.points, self.y = free, points, y
        self.trend = trend or trend_at(free.process, free.linear, points)
        self.residuals, self.weights = self.trend.residuals(y)
        self.bounds = bounds or with_least_noise(free, points, self.residuals)
        self.every_fit = torch.arange(len(self.bounds.low), device=y.device)
        self._shared = Pairs.within(points) if len(points) == 1 else None
        self._linear = free.coordinates.columns(free.linear)
        self._scale = free.coordinates.columns(free.scale)

    def __call__(
        self, x: Tensor, fits: Tensor, *, gradient: bool = False, rescale: bool = True
    ) -> Evaluation:
        """Evaluate these fits (K,) at x (K, p). `rescale` also maximises the overall variance."""

        def work(part: slice) -> Evaluation:
            return self._evaluate(x[part], fits[part], gradient, rescale and bool(self._scale))

        # The gradient takes more than as much again.
        doubles = 2.4 * solver_kind(self.free.process, self.points).doubles(*self.points.shape[-2:])
        if any(parameter.defines_model for parameter in self.free.coordinates.parameters):
            doubles += _DOUBLES_FOR_ANY_NU
        return in_chunks(work, len(x), doubles, x.device)

    def _evaluate(self, x: Tensor, fits: Tensor, gradient: bool, rescale: bool) -> Evaluation:
        designs, freedom = fits // self.y.shape[1], self.y.shape[-1] - self.free.removed
        x = x.clone()
        x[:, self._linear] = 0
        with torch.set_grad_enabled(gradient):
            points = self.points if self._shared else self.points[designs]
            solver, used = self._solver(x.requires_grad_(gradient), points)
            mean = solver.process.mean(points).expand(len(x), -1)
        with torch.no_grad():
            residual = (self.y.flatten(0, 1)[fits] - mean).unsqueeze(-1)
            conditioned = Conditioned(solver, residual, self.trend.basis[designs])
            regression, squares = conditioned.regression, conditioned.squares[:, 0]
            log_det = conditioned.log_det if self.free.reml else solver.log_det
        with torch.set_grad_enabled(gradient):
            log_scale = torch.zeros_like(squares)
            if rescale:
                log_scale = self._within_bounds((squares / freedom).log(), x, fits)

        with torch.no_grad():
            scale = log_scale.exp()
            cost = -normal_log_density(log_det + freedom * log_scale, squares / scale, freedom)
            cost = cost.nan_to_num(torch.inf, torch.inf)
            found = used.detach().clone()
            found[:, self._scale] += log_scale.unsqueeze(-1)
            found[:, self._linear] = self.trend.coefficients(regression.weights[..., 0], designs)
            if not gradient:
                return Evaluation(cost, torch.zeros_like(found), found)

            deviation = scale.sqrt().unsqueeze(-1)
            whitened = regression.residuals / deviation.unsqueeze(-1)
            if self.free.reml:
                whitened = torch.cat([whitened, regression.directions], dim=-1)
            in_covariance, solved = solver.gradient(whitened, x)
            in_mean, in_scale = -solved[..., 0] / deviation, (freedom - squares / scale) / 2
            others = chain_rule(x, [(mean, in_mean), (log_scale, in_scale)])
        return Evaluation(cost, in_covariance + others, found)

    def _solver(self, x: Tensor, points: Tensor) -> tuple[Solver, Tensor]:
        """Return the solver of the process without its trend, and x with the noise floored."""
        free = self.free
        values = free.coordinates.decode(x)
        for name in free.linear:
            values[name] = torch.zeros_like(values[name][0])
        process = free.process.with_values(values)
        solver = solver_for(process, self._shared or points)
        variance = solver.kernel_variances()
        if not has_floor(free):
            return solver, x
        column, level = free.noise_column, process.noise_function.level
        if process.outputs:  # The level is the first output's, and others differ in unit.
            variance = variance * (points[..., OUTPUT] == 0)
        floor = (NOISE_FLOOR * variance.amax(-1)).clamp_min(1e-300).log()
        x = x.select_scatter(floored(x[:, column], floor), 1, column)
        return solver.with_noise(process.with_values({level: x[:, column, None].exp()})), x

    def _within_bounds(self, log_scale: Tensor, x: Tensor, fits: Tensor) -> Tensor:
        """Return the nearest common factor that keeps every variance within its bounds."""
        low, high, here = (points[:, self._scale] for points in (*self.bounds.rows(fits)[:2], x))
        return log_scale.clamp((low - here).amax(-1), (high - here).amin(-1))
