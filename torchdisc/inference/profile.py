"""The likelihood of any model, with whatever has a closed form already maximised."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import join_fields
from torchdisc.gaussian.factor import diagonal, factorise, log_determinant, whiten
from torchdisc.gaussian.likelihood import LOG_2PI
from torchdisc.inference.box import NOISE_FLOOR, Box, floored, has_floor
from torchdisc.inference.free import FreeParameters
from torchdisc.inference.trend import Trend, regress
from torchdisc.models.pairs import Pairs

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
        self, free: FreeParameters, points: Tensor, y: Tensor, trend: Trend, box: Box
    ) -> None:
        self.free, self.box, self.points, self.trend = free, box, points, trend
        self.y = y
        self._shared = Pairs(points, points) if len(points) == 1 else None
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
        return Evaluation(*join_fields(work, len(x), doubles, x.device))

    def _evaluate(self, x: Tensor, fits: Tensor, gradient: bool, rescale: bool) -> Evaluation:
        designs, freedom = fits // self.y.shape[1], self.y.shape[-1] - self.free.removed
        x = x.clone()
        x[:, self._linear] = 0
        with torch.set_grad_enabled(gradient):
            covariance, mean, used = self._moments(x.requires_grad_(gradient), designs)

        with torch.no_grad():
            lower, singular = factorise(covariance.detach())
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
            solved = torch.linalg.solve_triangular(lower.mT, torch.cat(outward, -1), upper=True)
            pulls = (
                torch.baddbmm(
                    torch.cholesky_inverse(lower), solved, solved.mT, beta=0.5, alpha=-0.5
                ),
                -solved[..., 0] / scale.sqrt().unsqueeze(-1),
                (freedom - squares / scale) / 2,
            )
        pairs = zip((covariance, mean, log_scale), pulls, strict=True)
        live = [pair for pair in pairs if pair[0].grad_fn]
        if not live:
            return Evaluation(cost, torch.zeros_like(found), found)
        outputs, weights = zip(*live, strict=True)
        slope = torch.autograd.grad(outputs, x, weights, materialize_grads=True)[0]
        return Evaluation(cost, slope, found)

    def _moments(self, x: Tensor, designs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The covariance (K, n, n), the mean less its trend (K, n), and x as it was used."""
        free, points = self.free, self.points if self._shared else self.points[designs]
        values = free.coordinates.decode(x)
        for name in free.linear:
            values[name] = torch.zeros_like(values[name][0])
        process = free.process.with_values(values)
        covariance = process.covariance(self._shared or Pairs(points, points))
        covariance = covariance.expand(len(x), -1, -1)
        if free.noise and has_floor(free):
            (column,) = free.coordinates.columns([free.noise])
            floor = (NOISE_FLOOR * diagonal(covariance).amax(-1)).clamp_min(1e-300).log()
            x = x.select_scatter(floored(x[:, column], floor), 1, column)
            process = process.with_values({free.noise: x[:, column, None].exp()})
        noisy = covariance.clone(memory_format=torch.contiguous_format)
        diagonal(noisy).add_(process.noise(points))
        return noisy, process.mean(points).expand(len(x), -1), x

    def _within_bounds(self, log_scale: Tensor, x: Tensor, fits: Tensor) -> Tensor:
        """The nearest common factor that keeps every variance within its bounds."""
        low, high, here = (each[:, self._scale] for each in (*self.box.rows(fits)[:2], x))
        return log_scale.clamp((low - here).amax(-1), (high - here).amin(-1))
