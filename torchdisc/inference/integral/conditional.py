"""A change of variables that straightens the thin ridges in an equation's posterior.

Given the other constants, those that enter linearly have a normal likelihood. Their coordinates
are replaced by the probabilities of about that normal, so that the integrand hardly varies along
them. The likelihood itself is still computed in full, so the integral is the same in any case.
"""

import itertools
import math

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.inference.integral.likelihoods import Likelihoods
from torchdisc.models.pairs import Pairs

_WIDER = 1.15  # Than the likelihood, so that no weight is large.
_FURTHEST = 3.0  # Deviations by which a centre may lie outside the prior.


class ConditionalLikelihoods(Likelihoods):
    """Likelihoods times the Jacobian, at points whose linear coordinates are such probabilities."""

    @property
    def cost(self) -> float:
        return super().cost * (2 + len(self._integrand.linear_axes))

    def shared(self, u: Tensor) -> Tensor:
        rows = torch.arange(self._y.shape[:2].numel(), device=u.device)
        return self(rows, u.expand(len(rows), -1, -1))

    def __call__(self, rows: Tensor, u: Tensor) -> Tensor:
        places, log_jacobian = self._changed(rows, u)
        return super().__call__(rows, places) + log_jacobian

    def places(self, rows: Tensor, u: Tensor) -> Tensor:
        return self._changed(rows, u)[0]

    def _changed(self, rows: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points (B, S, p) of the prior, and the log Jacobian, (B, S)."""
        n, linear = self._y.shape[-1], self._integrand.linear_axes
        doubles = (len(linear) + 2) * 3 * n + 4 * u.shape[-1]

        def of_rows(part: slice) -> tuple[Tensor, ...]:
            def of_values(some: slice) -> tuple[Tensor, ...]:
                points = u[part, some]
                found, log_jacobian = _truncated_normal(
                    self._normal(rows[part], points), points[..., linear]
                )
                places = points.clone()
                places[..., linear] = found
                return places, log_jacobian

            return in_chunks(of_values, u.shape[1], doubles * len(rows[part]), u.device, dim=1)

        places, log_jacobian = in_chunks(of_rows, len(rows), doubles * u.shape[1], u.device)
        return places, log_jacobian

    def _normal(self, rows: Tensor, u: Tensor) -> list[list[Tensor]]:
        """Return the Cholesky factor of the c linear columns' products, with a last row for y.

        Its entries are (B, S) each: for so few columns, that is far quicker than LAPACK.
        """
        unknowns, linear = self._integrand.unknowns, self._integrand.linear_axes
        designs, process = rows // self._y.shape[1], self._integrand.at(u)
        points, y = self._points[designs].unsqueeze(1), self._y.flatten(0, 1)[rows].unsqueeze(1)
        corners = torch.eye(len(linear) + 1, dtype=u.dtype, device=u.device)[..., None, None, None]
        axes = (unknowns.axes[axis] for axis in linear)
        at_corners = {
            axis.parameter: axis.prior.coordinate(corners[k]) for k, axis in enumerate(axes, 1)
        }
        origin, *others = process.with_values(at_corners).mean(points).expand(-1, *u.shape[:2], -1)
        columns = [column - origin for column in (*others, y)]
        if self._pencil and not self._pencil.name:
            columns = [column @ self._pencil.whitener[designs].mT for column in columns]
        else:
            # A kernel is taken as further noise, which is rough, and errs on the wide side.
            kernel = process.covariance(Pairs(points))[..., 0]
            variance = process.noise(points) + y.shape[-1] * kernel
            columns = [column.mul_(variance.rsqrt()) for column in columns]
        lower: list[list[Tensor]] = [[] for _ in columns]
        for i, j in itertools.product(range(len(columns)), range(len(linear))):
            if j <= i:
                # A weak pull to the middle of the prior serves where the data say nothing.
                entry = (columns[i] * columns[j]).sum(-1).nan_to_num(0.0, 0.0, 0.0)
                entry = entry + (0.5 if i == len(linear) else float(i == j))
                entry = entry - sum(lower[i][k] * lower[j][k] for k in range(j))
                lower[i].append(entry.clamp_min(1).sqrt() if i == j else entry / lower[j][j])
        return lower


def _truncated_normal(lower: list[list[Tensor]], shares: Tensor) -> tuple[Tensor, Tensor]:
    """Draw a point of the unit cube (..., c) axis by axis, from uniform `shares` (Geweke, 1991).

    Also returns the logarithm of the reciprocal of its density.
    """
    count = shares.shape[-1]
    point, log_jacobian = torch.zeros_like(shares), torch.zeros_like(shares[..., 0])
    for axis in reversed(range(count)):
        root, later = lower[axis][axis], range(axis + 1, count)
        centre = (lower[count][axis] - sum(lower[k][axis] * point[..., k] for k in later)) / root
        # Far outside, the density falls exponentially from the wall, as a nearer normal's does.
        outside = (centre - 0.5).abs() - 0.5
        deviation = _WIDER / root / (outside * root / _FURTHEST).clamp_min(1)
        inside = (-outside).maximum(-_FURTHEST * deviation / _WIDER)
        is_low = centre < 0.5
        centre = torch.where(is_low, inside, 1 - inside)
        low, high = (
            torch.special.ndtr(-centre / deviation),
            torch.special.ndtr((1 - centre) / deviation),
        )
        # A share that has rounded to 0 or 1 must not get a Jacobian from further out than it lay.
        z = torch.special.ndtri(torch.lerp(low, high, shares[..., axis]).clamp(1e-15, 1 - 1e-15))
        point[..., axis] = (centre + deviation * z).clamp(0, 1)
        log_jacobian += ((high - low) * deviation).log() + (z.square() + math.log(2 * math.pi)) / 2
    return point, log_jacobian
