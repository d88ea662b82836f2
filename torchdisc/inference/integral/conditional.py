"""A change of variables that straightens the thin ridges in an equation's posterior.

Given the other constants, those that enter linearly have a normal likelihood. Their coordinates
are replaced by the probabilities of about that normal, so that the integrand hardly varies along
them. The likelihood itself is still computed in full, so the integral is the same in any case.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.inference.integral.likelihoods import Likelihoods
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

_WIDER = 1.15  # Than the likelihood, so that no weight is large.
_FURTHEST = 3.0  # Deviations by which a centre may lie outside the prior.


class ConditionalLikelihoods(Likelihoods):
    """Likelihoods that also give the normal of their c linear constants."""

    @property
    def cost(self) -> float:
        return super().cost * (2 + len(self._integrand.linear_axes))

    def products(self, rows: Tensor, u: Tensor) -> tuple[Tensor, ...]:
        """Return the products of the whitened linear columns and y, under points u (B, S, p).

        Those of column j, with itself, the later ones and y, are (c + 1 − j, B, S).
        """
        doubles = (len(self._integrand.linear_axes) + 2) * 3 * self._y.shape[-1] + 4 * u.shape[-1]

        def of_rows(part: slice) -> tuple[Tensor, ...]:
            def of_values(some: slice) -> tuple[Tensor, ...]:
                columns = self._columns(rows[part], u[part, some])
                return tuple((columns[j:] * columns[j]).sum(-1) for j in range(len(columns) - 1))

            return in_chunks(of_values, u.shape[1], doubles * len(rows[part]), u.device, dim=2)

        return in_chunks(of_rows, len(rows), doubles * u.shape[1], u.device, dim=1)

    def _columns(self, rows: Tensor, u: Tensor) -> Tensor:
        """Return what each linear constant adds to the mean, and then y, as (c + 1, B, S, n).

        All are whitened, and taken from the mean at the lower ends of the linear ranges.
        """
        designs, process = self._designs_of(rows), self._integrand.at(u)
        points, y = self._points[designs].unsqueeze(1), self._y.flatten(0, 1)[rows].unsqueeze(1)
        means = process.with_values(self._corners).mean(points).expand(-1, *u.shape[:2], -1)
        if self._pencil and not self._pencil.name:
            columns = torch.cat([means[1:] - means[0], y - means[:1]])
            return columns @ self._pencil.whitener[designs].mT
        scale = _scale(process, points) if self._in_the_covariance else self._scales[designs]
        columns = torch.empty_like(means)
        origin = torch.mul(means[:1], -scale, out=columns[-1:])
        torch.addcmul(origin, means[1:], scale, out=columns[:-1])
        origin.addcmul_(y, scale)
        return columns

    @cached_property
    def _scales(self) -> Tensor:
        """The `_scale` (D, 1, n) at every design, if no unknown moves it."""
        points = self._points.unsqueeze(1)
        return _scale(self._integrand.process, points).expand(points.shape[:-1])

    @cached_property
    def _corners(self) -> dict[str, Tensor]:
        """The linear constants (c + 1, 1, 1, 1): all at their lower ends, then each at its top."""
        axes = [self._integrand.unknowns.axes[axis] for axis in self._integrand.linear_axes]
        corners = torch.eye(len(axes) + 1, dtype=self._y.dtype, device=self._y.device)
        return {
            axis.parameter: axis.prior.coordinate(corners[k, :, None, None, None])
            for k, axis in enumerate(axes, 1)
        }


def straightened(products: Sequence[Tensor], u: Tensor, linear: list[int]) -> tuple[Tensor, Tensor]:
    """Return the points of the prior that u (B, S, p) stand for, and the log Jacobian, (B, S).

    Along the `linear` axes, u holds probabilities of the normal that has these `products`.
    """

    def work(part: slice) -> tuple[Tensor, Tensor]:
        lower, places = _factor([column[:, part] for column in products]), u[part].clone()
        return places, _truncated_normal(lower, [places[..., axis] for axis in linear])

    return in_chunks(work, len(u), (16 + (len(linear) + 1) ** 2) * u.shape[1], u.device)


def _scale(process: GaussianProcess, points: Tensor) -> Tensor:
    """Return the reciprocal deviations of the observations at points (..., n, d), (..., n)."""
    # A kernel is taken as further noise, which is rough, and errs on the wide side.
    kernel = process.covariance(Pairs(points))[..., 0]
    return (process.noise(points) + points.shape[-2] * kernel).rsqrt()


def _factor(products: Sequence[Tensor]) -> list[Tensor]:
    """Return the columns of the products' Cholesky factor, each from its diagonal down.

    For so few columns, that is far quicker than LAPACK.
    """
    lower: list[Tensor] = []
    for column in products:
        column = column.nan_to_num(0.0, 0.0, 0.0)
        # A weak pull to the middle of the prior serves where the data say nothing.
        column[0].add_(1)
        column[-1].add_(0.5)
        for earlier in lower:
            column.addcmul_(earlier[-len(column) :], earlier[-len(column)], value=-1)
        column[1:].div_(column[0].clamp_min_(1).sqrt_())
        lower.append(column)
    return lower


def _truncated_normal(lower: Sequence[Tensor], shares: Sequence[Tensor]) -> Tensor:
    """Turn uniform `shares` into a point of the unit cube, in place, axis by axis (Geweke, 1991).

    Returns the logarithm of the reciprocal of its density.
    """
    log_jacobian = torch.full_like(lower[0][0], len(shares) * math.log(math.pi / 4) / 2)
    for axis in reversed(range(len(shares))):
        root, *below, centre = lower[axis]
        for entry, later in zip(below, shares[axis + 1 :], strict=True):
            centre = torch.addcmul(centre, entry, later, value=-1)
        centre = centre / root
        # Far outside, the density falls exponentially from the wall, as a nearer normal's does.
        outside = (centre - 0.5).abs_().sub_(0.5).mul_(root).clamp_min_(_FURTHEST)
        reach = outside.mul_(root).reciprocal_().mul_(_FURTHEST**2)
        centre = centre.clamp_(-reach, 1 + reach)
        unit = reach.mul_(math.sqrt(2) * _WIDER / _FURTHEST)  # √2 deviations, as erf takes them.
        low, high = (-centre).div_(unit).erf_(), (1 - centre).div_(unit).erf_()
        # A share that has rounded to 0 or 1 must not get a Jacobian from further out than it lay.
        step = torch.lerp(low, high, shares[axis]).clamp_(2e-15 - 1, 1 - 2e-15).erfinv_()
        torch.clamp(centre.addcmul_(unit, step), 0, 1, out=shares[axis])
        log_jacobian.add_(high.sub_(low).mul_(unit).log_()).addcmul_(step, step)
    return log_jacobian
