"""The likelihood of any model, with whatever has a closed form already maximised."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import MAX_MATRICES, in_chunks, most_at_once
from torchdisc.gaussian.conditioned import Conditioned
from torchdisc.gaussian.solvers import Solver, likelihood_kind, normal_log_density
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
_USUAL_EVALUATIONS = 500


class Evaluation(NamedTuple):
    """The likelihood at K points."""

    cost: Tensor
    """Minus the log-likelihood, (K,); +inf where the covariance is singular."""
    gradient: Tensor
    """The cost's gradient, (K, p), or zeros if it was not asked for."""
    x: Tensor
    """The points, (K, p), with the closed forms filled in unless the gradient was asked for."""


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
        self._kind = likelihood_kind(free.process, points, _USUAL_EVALUATIONS * len(self.every_fit))

    def __call__(
        self, x: Tensor, fits: Tensor, *, gradient: bool = False, rescale: bool = True
    ) -> Evaluation:
        """Evaluate these fits (K,) at x (K, p). `rescale` also maximises the overall variance."""

        def work(part: slice) -> Evaluation:
            return self._evaluate(x[part], fits[part], gradient, rescale and bool(self.free.scale))

        # The gradient takes more than as much again.
        doubles = 2.4 * self._kind.doubles(self.points)
        if any(parameter.defines_model for parameter in self.free.coordinates.parameters):
            doubles += _DOUBLES_FOR_ANY_NU
        # Nothing here takes eigenvectors, which are what limits a batch on a GPU.
        limit = most_at_once(MAX_MATRICES, x.device)
        return in_chunks(work, len(x), doubles, x.device, limit=limit)

    def log_det(self, x: Tensor, fits: Tensor) -> Tensor:
        """Return log det K (K,) of these fits at x (K, p)."""

        def work(part: slice) -> Tensor:
            points = self.points if self._shared else self.points[fits[part] // self.y.shape[1]]
            return self._solver(x[part], points)[0].log_det

        return in_chunks(work, len(x), self._kind.doubles(self.points), x.device)

    @cached_property
    def _linear(self) -> Tensor:
        return self._columns(self.free.linear)

    @cached_property
    def _scale(self) -> Tensor:
        return self._columns(self.free.scale)

    @cached_property
    def _scale_bounds(self) -> Tensor:
        """The lower and the upper bounds of the s variances that scale together, (B, 2, s)."""
        return torch.stack([end[:, self._scale] for end in self.bounds[:2]], dim=1)

    def _columns(self, names: Sequence[str]) -> Tensor:
        """Return where these parameters stand, on the device: a list is uploaded at each use."""
        return self.every_fit.new_tensor(self.free.coordinates.columns(names))

    def _evaluate(self, x: Tensor, fits: Tensor, gradient: bool, rescale: bool) -> Evaluation:
        free = self.free
        count = self.y.shape[1]
        designs = fits // count if count > 1 else fits
        x = x.index_fill(1, self._linear, 0.0) if free.linear else x.detach()
        with torch.set_grad_enabled(gradient):
            points = self.points if self._shared else self.points[designs]
            freedom = free.process.size(points) - free.removed
            solver, log_noise = self._solver(x.requires_grad_(gradient), points)
            mean = solver.process.mean(points).expand(len(x), -1)
        with torch.no_grad():
            residual = (self.y.flatten(0, 1)[fits] - mean).unsqueeze(-1)
            basis = self.trend.basis[designs] if free.linear else None
            conditioned = Conditioned(solver, residual, basis)
            regression, squares = conditioned.regression, conditioned.squares[:, 0]
            log_det = conditioned.log_det if free.reml else solver.log_det
            if rescale:
                # The common factor is the nearest that keeps every variance within its bounds.
                best = (squares / freedom).log()
                least, most = (self._scale_bounds[fits] - x[:, None, self._scale]).unbind(1)
                log_scale = best.clamp(least.amax(-1), most.amin(-1))
            else:
                log_scale = torch.zeros_like(squares)
            scale = log_scale.exp()
            squares = squares / scale
            cost = -normal_log_density(log_det + freedom * log_scale, squares, freedom)
            cost = cost.nan_to_num(torch.inf, torch.inf)
            if not gradient:
                found = x.clone()
                if log_noise is not None:
                    found[:, free.noise_column] = log_noise
                if rescale:
                    found[:, self._scale] += log_scale.unsqueeze(-1)
                if free.linear:
                    weights = regression.weights[..., 0]
                    found[:, self._linear] = self.trend.coefficients(weights, designs)
                return Evaluation(cost, torch.zeros_like(found), found)

            deviation = scale.sqrt().unsqueeze(-1)
            whitened = regression.residuals / deviation.unsqueeze(-1)
            if free.reml:
                whitened = torch.cat([whitened, regression.directions], dim=-1)
            slopes = solver.gradient(whitened, x)
            if mean.grad_fn:
                solved = solver.solve_whitened(whitened[..., :1])
                slopes = slopes + chain_rule(x, [(mean, -solved[..., 0] / deviation)])
            if rescale:
                # A factor that is held by a variance's bound falls as that variance rises.
                holds = least.where((best < log_scale)[:, None], most) == log_scale[:, None]
                each = (squares - freedom) / holds.sum(-1).clamp_min(1)
                slopes = slopes.index_add(1, self._scale, holds * each[:, None], alpha=0.5)
        return Evaluation(cost, slopes, x.detach())

    def _solver(self, x: Tensor, points: Tensor) -> tuple[Solver, Tensor | None]:
        """Return the solver of the process without its trend, and any floored log noise (K,)."""
        free = self.free
        values = free.coordinates.decode(x)
        for name in free.linear:
            values[name] = torch.zeros_like(values[name][0])
        process = free.process.with_values(values)
        solver = self._kind(process, self._shared or Pairs.within(points))
        variance = solver.kernel_variances()
        if not has_floor(free):
            return solver, None
        if process.outputs:  # The level is the first output's, and others differ in unit.
            variance = variance * (points[..., OUTPUT] == 0)
        floor = (variance.amax(-1) + 1e-290).log() + math.log(NOISE_FLOOR)
        log_noise = floored(x[:, free.noise_column], floor)
        noisy = process.with_values({process.noise_function.level: log_noise[:, None].exp()})
        return solver.with_noise(noisy), log_noise
