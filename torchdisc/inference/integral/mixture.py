"""Mixtures of Student's t distributions, fitted to weighted points and used as proposals."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.factor import diagonal, identity, whiten
from torchdisc.inference.integral.coordinates import CIRCLE, SamplingCoordinates
from torchdisc.inference.integral.resampling import pick

_FREEDOM = 8
UNIFORMS = 1 + _FREEDOM // 2
"""That a draw takes, beyond one for each axis."""

_FOR_THE_REFERENCE, _FOR_COARSER_FITS = 0.03, 0.12  # Shares that keep the weights bounded.
_FOR_BUMPS = 0.4
_ITERATIONS = 3  # Of EM, after each split.
_LEAST_SIDE = 0.03  # The share of a component that a split may take off.


@dataclass(frozen=True, eq=False)
class Mixture:
    """C components for each of B data sets.

    On a circle a component reaches half way round in each direction, and draws beyond are void.
    """

    coordinates: SamplingCoordinates
    weight: Tensor
    """The components' weights, (B, C)."""
    centre: Tensor
    """Their centres, (B, C, p)."""
    root: Tensor
    """The Cholesky factors of their scale matrices, (B, C, p, p)."""

    def rows(self, rows: Tensor) -> "Mixture":
        return Mixture(self.coordinates, self.weight[rows], self.centre[rows], self.root[rows])

    def draw(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Draw points (B, S, p) by (B or 1, S, p + `UNIFORMS`), and mark the void ones, (B, S)."""
        count, _, width = self.centre.shape
        index = pick(self.weight, uniform[..., 0].expand(count, -1))
        chi_square = -2 * uniform[..., 1 + width :].log().sum(-1, keepdim=True)
        standard = torch.special.ndtri(uniform[..., 1 : 1 + width]) * (_FREEDOM / chi_square).sqrt()
        rows = torch.arange(count, device=index.device).unsqueeze(-1)
        step = (self.root[rows, index] * standard.unsqueeze(-2)).sum(-1)
        is_void = torch.zeros_like(index, dtype=torch.bool)
        for axis in self.coordinates.circles:
            is_void |= step[..., axis].abs() > CIRCLE / 2
        return self.coordinates.wrapped(self.centre[rows, index] + step), is_void

    def log_density(self, z: Tensor) -> Tensor:
        """Return the log density (B, S) at points (B, S, p)."""

        def work(part: slice) -> Tensor:
            return self.log_terms(z[:, part]).logsumexp(1)

        return in_chunks(work, z.shape[1], 4 * self.centre.numel(), z.device, dim=-1)

    def log_terms(self, z: Tensor) -> Tensor:
        """Return the log of each component's weight times its density at z, (B, C, S)."""
        width = z.shape[-1]
        half = (_FREEDOM + width) / 2
        constant = math.lgamma(half) - math.lgamma(_FREEDOM / 2)
        level = self._log_heights() + constant - width / 2 * math.log(_FREEDOM * math.pi)
        return torch.add(level, self._squares(self._gaps(z)).div_(_FREEDOM).log1p_(), alpha=-half)

    def nearest(self, z: Tensor) -> Tensor:
        """Return the component (B, S) that accounts most for each of the points (B, S, p)."""

        def work(part: slice) -> Tensor:
            return self.log_terms(z[:, part]).argmax(1)

        return in_chunks(work, z.shape[1], 4 * self.centre.numel(), z.device, dim=-1)

    def reweighted(self, shares: Tensor) -> "Mixture":
        """Move the weights toward the shares (B, C) of the posterior that the components hold."""
        return replace(self, weight=0.8 * shares + 0.2 * self.weight)

    def with_bumps(self, z: Tensor) -> "Mixture":
        """Add a component, one peak wide, at each of the points (B, L, p).

        A weak signal leaves more peaks than a fit has components for.
        """
        rows = torch.arange(len(z), device=z.device).unsqueeze(-1)
        root = 0.7 * self.root[rows, self.nearest(z)]
        width = self.coordinates.peak_width(z)
        is_narrow = width < root.norm(dim=-1)
        root = root * ~is_narrow.unsqueeze(-1)
        scatter = root @ root.mT + torch.where(is_narrow, width, 0.0).square().diag_embed()
        weight = torch.full_like(z[..., 0], _FOR_BUMPS / z.shape[1])
        return Mixture(
            self.coordinates,
            torch.cat([(1 - _FOR_BUMPS) * self.weight, weight], dim=1),
            torch.cat([self.centre, z], dim=1),
            torch.cat([self.root, torch.linalg.cholesky_ex(scatter)[0]], dim=1),
        )

    def _gaps(self, z: Tensor) -> Tensor:
        """Return the points (B, S, p) less each centre, as (B, C, p, S)."""
        gaps = z.mT.contiguous().unsqueeze(1) - self.centre.unsqueeze(-1)
        for axis in self.coordinates.circles:
            gaps[:, :, axis].sub_((gaps[:, :, axis] / CIRCLE).round_(), alpha=CIRCLE)
        return gaps

    def _squares(self, gaps: Tensor) -> Tensor:
        return (self._inverse_root @ gaps).square_().sum(-2)

    @cached_property
    def _inverse_root(self) -> Tensor:
        return whiten(self.root, identity(self.root)).contiguous()

    def _log_heights(self) -> Tensor:
        return (self.weight.log() - diagonal(self.root).log().sum(-1)).unsqueeze(-1)


def fit_mixture(
    coordinates: SamplingCoordinates, z: Tensor, weight: Tensor, splits: int
) -> Mixture:
    """Fit a mixture to points (B, S, p) with normalised weights (B, S).

    One normal is split in two, again and again, each time where that gains most, and refitted by
    EM. The result holds all these fits, the finest last, after one component for the reference.
    """
    effective = 1 / weight.square().sum(-1, keepdim=True)
    shares, around = weight.unsqueeze(1), torch.zeros_like(z[:, :1])
    if coordinates.circles:
        angle = z * (2 * math.pi / CIRCLE)
        around = torch.atan2(shares @ angle.sin(), shares @ angle.cos()) * (CIRCLE / (2 * math.pi))
        around = around * coordinates.is_circular
    # Each axis is laid out in a row once, and not in every iteration.
    z, unit = z.mT.contiguous().mT, identity(z).expand(len(z), 1, -1, -1)
    whole = Mixture(coordinates, torch.ones_like(effective), around, unit)
    fits = [fit := _refitted(whole, z, shares, effective, torch.ones_like(around))]
    variance = fit.root.square().sum(-1)
    for _ in range(splits):
        fit, shares = _split(fit, z, shares)
        for _ in range(_ITERATIONS):
            fit = _refitted(fit, z, shares, effective, variance)
            terms = torch.add(fit._log_heights(), fit._squares(fit._gaps(z)), alpha=-0.5)
            shares = weight.unsqueeze(1) * terms.softmax(1)
        fits.append(fit := _refitted(fit, z, shares, effective, variance))

    parts = [_FOR_THE_REFERENCE, *[_FOR_COARSER_FITS / max(splits, 1)] * splits]
    parts.append(1 - sum(parts))
    fits.insert(0, replace(whole, centre=torch.zeros_like(around)))
    return Mixture(
        coordinates,
        torch.cat([part * stage.weight for part, stage in zip(parts, fits, strict=True)], dim=1),
        torch.cat([stage.centre for stage in fits], dim=1),
        torch.cat([stage.root for stage in fits], dim=1),
    )


def _refitted(
    fit: Mixture, z: Tensor, shares: Tensor, effective: Tensor, variance: Tensor
) -> Mixture:
    """Refit the components to their shares (B, C, S) of each point.

    One that rests on few points is widened, towards the `variance` (B, 1, p) of them all.
    """
    weight = shares.sum(-1).clamp_min(1e-300)
    within, gaps = (shares / weight.unsqueeze(-1)).unsqueeze(-2), fit._gaps(z)
    shift = gaps @ within.mT
    scatter = (gaps.sub_(shift) * within) @ gaps.mT
    count = (within @ within.mT)[..., 0].reciprocal_().minimum((weight * effective).unsqueeze(-1))
    doubt = ((count + 0.5) * (2 / z.shape[-1])).pow_(-2).clamp_max_(1)
    diagonal(scatter).mul_(doubt + (1 + 1e-10)).addcmul_(variance, (1 + count).pow_(-4) + 1e-24)
    root = torch.linalg.cholesky_ex(scatter)[0]
    return Mixture(
        fit.coordinates, weight, fit.coordinates.wrapped(fit.centre + shift[..., 0]), root
    )


def _split(fit: Mixture, z: Tensor, shares: Tensor) -> tuple[Mixture, Tensor]:
    """Cut each component across one axis, where two normals would gain most over one."""
    gaps = fit._gaps(z)
    ordered, order = gaps.sort(-1)
    mass = (shares / shares.sum(-1, keepdim=True).clamp_min(1e-300)).unsqueeze(-2)
    mass = mass.expand_as(gaps).gather(-1, order)
    below = torch.stack([mass, mass * ordered, mass * ordered.square()]).cumsum(-1)
    least = 1e-10 * below[2, ..., -1:] + 1e-300

    def log_likelihood(sums: Tensor) -> Tensor:
        share = sums[0].clamp_min(1e-9)
        mean, squares = sums[1:] / share
        spread = torch.addcmul(squares, mean, mean, value=-1).clamp_min_(least)
        # The 0.1 favours even cuts, where nothing else decides.
        return ((share + 0.1) * share.log()).addcmul_(share, spread.log_(), value=-0.5)

    lower = log_likelihood(below)
    gain = (lower + log_likelihood(below[..., -1:] - below)).sub_(lower[..., -1:])
    is_uneven = (below[0] - 0.5).abs() > 0.5 - _LEAST_SIDE
    best = gain.masked_fill(is_uneven, -torch.inf).flatten(-2).argmax(-1, keepdim=True)
    along = gaps.take_along_dim((best // gaps.shape[-1]).unsqueeze(-1), -2).squeeze(-2)
    is_below = along <= ordered.flatten(-2).gather(-1, best)
    doubled = (torch.cat([member, member], dim=1) for member in (fit.weight, fit.centre, fit.root))
    halves = torch.cat([shares * is_below, shares * ~is_below], dim=1)
    return Mixture(fit.coordinates, *doubled), halves
