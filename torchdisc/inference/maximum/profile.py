"""The likelihood of any model, with whatever has a closed form already maximised."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import each_chunk, in_chunks
from torchdisc.gaussian.factor import (
    diagonal,
    factorise,
    inverse_from,
    log_determinant,
    solve_triangular,
    whiten,
)
from torchdisc.gaussian.likelihood import LOG_2PI
from torchdisc.gaussian.marginals import band, noisy_triangle
from torchdisc.inference.fit_setup.bounds import NOISE_FLOOR, Bounds, floored, has_floor
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.trend import Trend, regress
from torchdisc.models.equations.outputs import OUTPUT
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

# With more sites the kernel is evaluated in bands of the lower triangle. That is half the work,
# and autograd's ten or so temporaries stay within the memory budget.
_BANDED = 800

_DOUBLES_FOR_ANY_NU = 200_000  # The Matérn's table, when each matrix has a ν of its own.


class Evaluation(NamedTuple):
    """At K points."""

    cost: Tensor
    """Minus the log-likelihood, (K,); +inf where the covariance is singular."""
    gradient: Tensor
    """(K, p), or zeros if it was not asked for."""
    x: Tensor
    """The points with the closed forms filled in, (K, p)."""


class ProfileLikelihood:
    """Of observations (D, R, n) at designs (D, n, d), as B = D · R fits."""

    def __init__(
        self, free: FreeParameters, points: Tensor, y: Tensor, trend: Trend, bounds: Bounds
    ) -> None:
        self.free, self.bounds, self.points, self.trend = free, bounds, points, trend
        self.y = y
        self._shared = Pairs.within(points) if len(points) == 1 else None
        self._by_rows = points.shape[-2] > _BANDED
        self._linear = free.coordinates.columns(free.linear)
        self._scale = free.coordinates.columns(free.scale)
        self.searched = [
            column
            for column in range(free.width)
            if column not in self._linear and column not in free.redundant
        ]

    def __call__(
        self, x: Tensor, fits: Tensor, *, gradient: bool = False, rescale: bool = True
    ) -> Evaluation:
        """At x (K, p), for these fits (K,). With `rescale`, the overall variance is the best."""

        def work(part: slice) -> Evaluation:
            return self._evaluate(x[part], fits[part], gradient, rescale and bool(self._scale))

        n, dimension = self.points.shape[-2:]
        doubles = (10 + 2 * dimension) * n * n
        if any(own.defines_model for own in self.free.coordinates.parameters):
            doubles += _DOUBLES_FOR_ANY_NU
        return Evaluation(*in_chunks(work, len(x), doubles, x.device))

    def _evaluate(self, x: Tensor, fits: Tensor, gradient: bool, rescale: bool) -> Evaluation:
        designs, freedom = fits // self.y.shape[1], self.y.shape[-1] - self.free.removed
        x = x.clone()
        x[:, self._linear] = 0
        with torch.set_grad_enabled(gradient):
            points = self.points if self._shared else self.points[designs]
            process, covariance, used = self._model(x.requires_grad_(gradient), points)
            mean, noise = (own(points).expand(len(x), -1) for own in (process.mean, process.noise))

        with torch.no_grad():
            lower, singular = factorise(_noisy(process, covariance, noise, points))
            residual = (self.y.flatten(0, 1)[fits] - mean).unsqueeze(-1)
            whitened = whiten(lower, torch.cat([self.trend.basis[designs], residual], dim=-1))
            regression = regress(whitened[..., :-1], whitened[..., -1:])
            squares = regression.residuals.square().sum((-2, -1))
            log_det = log_determinant(lower) + (regression.log_det if self.free.reml else 0.0)
        with torch.set_grad_enabled(gradient):
            log_scale = torch.zeros_like(squares)
            if rescale:
                log_scale = self._within_bounds((squares / freedom).log(), x, fits)

        with torch.no_grad():
            scale = log_scale.exp()
            cost = (log_det + freedom * (log_scale + LOG_2PI) + squares / scale) / 2
            cost = cost.masked_fill(singular | cost.isnan(), torch.inf)
            found = used.detach().clone()
            found[:, self._scale] += log_scale.unsqueeze(-1)
            found[:, self._linear] = self.trend.coefficients(regression.weights[..., 0], designs)
            if not gradient:
                return Evaluation(cost, torch.zeros_like(found), found)

            # The closed form costs a third of differentiating through the factorisation.
            outward = [regression.residuals / scale.sqrt()[:, None, None]]
            outward += [regression.directions] if self.free.reml else []
            solved = solve_triangular(lower.mT, torch.cat(outward, -1), upper=True)
            pull = inverse_from(lower).baddbmm_(solved, solved.mT, beta=0.5, alpha=-0.5)
            pulls = [
                (noise, diagonal(pull)),
                (mean, -solved[..., 0] / scale.sqrt().unsqueeze(-1)),
                (log_scale, (freedom - squares / scale) / 2),
            ]
        if covariance is not None:
            return Evaluation(cost, _chained(x, [(covariance, pull), *pulls]), found)

        @torch.enable_grad()
        def of_rows(rows: slice) -> Tensor:
            weights = pull[:, rows, : rows.stop].clone()
            weights[..., : rows.start] *= 2  # For the mirror image.
            return _chained(x, [(band(process, points, rows).expand_as(weights), weights)])

        n, dimension = points.shape[-2:]
        parts = each_chunk(of_rows, n, (10 + 2 * dimension) * n * len(x), x.device)
        return Evaluation(cost, sum(parts, _chained(x, pulls)), found)

    def _model(self, x: Tensor, points: Tensor) -> tuple[GaussianProcess, Tensor | None, Tensor]:
        """The process without its trend, its kernel's matrices (K, n, n), and x as it was used.

        With many sites the matrices are left to be computed by rows, with no graph kept.
        """
        free = self.free
        values = free.coordinates.decode(x)
        for name in free.linear:
            values[name] = torch.zeros_like(values[name][0])
        process, covariance = free.process.with_values(values), None
        if not self._by_rows:
            covariance = process.covariance(self._shared or Pairs.within(points))
            covariance = covariance.expand(len(x), -1, -1)
        if free.noise and has_floor(free):
            (column,) = free.coordinates.columns([free.noise])
            variance = (
                process.covariance(Pairs(points))[..., 0]
                if covariance is None
                else diagonal(covariance)
            )
            if process.outputs:  # The level is the first output's, and others differ in unit.
                variance = variance * (points[..., OUTPUT] == 0)
            floor = (NOISE_FLOOR * variance.amax(-1)).clamp_min(1e-300).log()
            x = x.select_scatter(floored(x[:, column], floor), 1, column)
            process = process.with_values({free.noise: x[:, column, None].exp()})
        return process, covariance, x

    def _within_bounds(self, log_scale: Tensor, x: Tensor, fits: Tensor) -> Tensor:
        """The nearest common factor that keeps every variance within its bounds."""
        low, high, here = (each[:, self._scale] for each in (*self.bounds.rows(fits)[:2], x))
        return log_scale.clamp((low - here).amax(-1), (high - here).amin(-1))


def _noisy(
    process: GaussianProcess, covariance: Tensor | None, noise: Tensor, points: Tensor
) -> Tensor:
    """(K, n, n) for `factorise`, from the kernel's matrices if known, and the noise (K, n)."""
    if covariance is None:
        return noisy_triangle(process, points.expand(len(noise), -1, -1))
    noisy = covariance.clone(memory_format=torch.contiguous_format)
    diagonal(noisy).add_(noise)
    return noisy


def _chained(x: Tensor, pulls: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The gradient in x, from tensors that depend on it and the gradient in each."""
    live = [pair for pair in pulls if pair[0].grad_fn]
    if not live:
        return torch.zeros_like(x)
    outputs, weights = zip(*live, strict=True)
    return torch.autograd.grad(outputs, x, weights, retain_graph=True, materialize_grads=True)[0]
