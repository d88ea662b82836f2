"""Coordinates z for sampling a model's unknowns, found by probing the model and not by names.

In them a reference distribution is standard normal along most axes, and uniform on a circle along
one whose two ends give the same model. The reference is near the prior, but denser where the model
oscillates faster, so that all peaks along a period are about as wide.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import without_gradients
from torchdisc.inference.integral.mean_probe import MeanProbe
from torchdisc.inference.sobol import SobolStore, sobol
from torchdisc.models.hyperparameters.parameters import Role
from torchdisc.models.hyperparameters.priors import Prior, TabulatedPrior, UniformPrior
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

CIRCLE = math.sqrt(12)
"""The length of a circular axis, on which a uniform point has the variance 1."""

_SMOOTH = (Role.LENGTH, Role.NOISE, Role.VARIANCE)
_SITES, _PLACES, _BASES, _STEP = 48, 33, 4, 1e-7
_FEWEST_CYCLES = 3  # Any monotone effect counts for about one.
_MANY_CYCLES = 32
_PEAK = 0.12  # Of a cycle.
_SAME_ENDS = 1e-4
_CELLS = 2048
_FOR_THE_TAILS = 0.03  # The reference's share that ignores a distribution's shape.


class SamplingCoordinates:
    """The coordinates of a process with p unknown numbers, probed at sites (N, d)."""

    def __init__(self, process: GaussianProcess, sites: Tensor) -> None:
        axes = process.unknowns.axes if process.unknowns else ()
        self._process = process
        self._axes = tuple(axis._replace(prior=axis.prior.to(sites.device)) for axis in axes)
        self._sites = process.some_of(sites.detach(), _SITES).clone()

    @cached_property
    def cycles(self) -> list[float]:
        """How often the model oscillates along each axis; 0 if it does not."""
        return [0.0 if rates is None else rates.mean().item() for rates, _ in self._probed]

    @cached_property
    def fastest(self) -> float:
        """The most cycles for each unit of u, anywhere."""
        return max(
            (rates.max().item() for rates, _ in self._probed if rates is not None), default=0.0
        )

    @cached_property
    def is_circular(self) -> Tensor:
        """Which axes are circles, (p,)."""
        return torch.tensor([ends_meet for _, ends_meet in self._probed], device=self._sites.device)

    @cached_property
    def circles(self) -> list[int]:
        """The circular axes."""
        return [axis for axis, (_, ends_meet) in enumerate(self._probed) if ends_meet]

    @cached_property
    def store(self) -> SobolStore:
        """The points that all sampling in these coordinates draws by."""
        return SobolStore(self._sites.device)

    def is_like(self, other: "SamplingCoordinates") -> bool:
        """Say whether both turn points z into the same points u, with the same linear axes."""
        if any(self.cycles) or self.findings != other.findings:
            return False
        pairs = zip(self._axes, other._axes, strict=True)
        return all(_have_one_density(one.prior, two.prior) for one, two in pairs)

    @property
    def _mean(self) -> MeanProbe:
        return MeanProbe(self._process, self._sites)

    @property
    def in_the_mean(self) -> list[int]:
        """The axes of the mean's constants."""
        return self._mean.axes

    @cached_property
    def linear(self) -> list[int]:
        return self._mean.linear_axes()

    @cached_property
    def is_nonlinear(self) -> bool:
        return self._mean.is_nonlinear()

    @property
    def is_ambiguous(self) -> bool:
        return self._ambiguity[0]

    @property
    def has_twin_peaks(self) -> bool:
        return self.is_nonlinear and self._ambiguity[1]

    @cached_property
    def _ambiguity(self) -> list[bool]:
        return self._mean.ambiguity()

    def at_the_sites(self, z: Tensor, sites: Tensor, seed: list[int]) -> Tensor:
        """Move the mean's constants in points (B, S, p) to coordinates of the sites (B, n, ·).

        Each point picks a site, and each constant one of its columns. Some stay, as do all that
        would leave their prior.
        """
        random, (_, size, _) = np.random.default_rng(seed), z.shape
        site = torch.from_numpy(random.integers(sites.shape[1], size=size)).to(z.device)
        columns, moved = len(self._process.input_names) or sites.shape[-1], z.clone()
        for index in self.in_the_mean:
            column = torch.from_numpy(random.integers(columns, size=size)).to(z.device)
            is_moved = torch.from_numpy(random.random(size) < 0.75).to(z.device)
            axis, table = self._axes[index], self._tables[index]
            transform = self._process.parameters[axis.parameter].transform
            share = _place(axis.prior, transform.forward(sites[:, site, column]))
            there = self.from_uniform(_share_below(table, share).unsqueeze(-1))[..., index]
            moved[..., index] = torch.where(is_moved & there.isfinite(), there, z[..., index])
        return moved

    @property
    def findings(self) -> tuple[object, ...]:
        """All that probing has found. Designs that agree in it can be integrated together."""
        return (
            *self.cycles,
            tuple(self.circles),
            tuple(self.linear),
            self.is_nonlinear,
            self.has_many_peaks,
        )

    @cached_property
    def has_many_peaks(self) -> bool:
        """A mean that is only steep somewhere has cycles too, but no more peaks for that."""
        cycles = list(self.cycles)
        for axis in self.in_the_mean if sum(cycles) > _MANY_CYCLES else ():
            if (rates := self._probed[axis][0]) is not None:
                rate, place = rates.max(0)
                cycles[axis] *= self._mean.swings(axis, place.double() / (_PLACES - 1), rate)
        return sum(cycles) > _MANY_CYCLES

    def peak_width(self, z: Tensor) -> Tensor:
        """Return a weak peak's rough width at points (..., p); infinite where there is no cycle."""
        density = (z.square() / -2).exp().clamp_min(0.01) / math.sqrt(2 * math.pi)
        return _PEAK / (self._cycles_on_the_device * density)

    @cached_property
    def _cycles_on_the_device(self) -> Tensor:
        return self._sites.new_tensor(self.cycles)

    def wrapped(self, z: Tensor) -> Tensor:
        """Take points or differences (..., p) the short way round each circle."""
        if not self.circles:
            return z
        return torch.addcmul(z, (z / CIRCLE).round(), self.is_circular * z.new_tensor(-CIRCLE))

    def from_uniform(self, uniform: Tensor) -> Tensor:
        """Turn uniform numbers into points z (..., p) of the reference."""
        if not self.circles:
            return torch.special.ndtri(uniform).expand(*uniform.shape[:-1], len(self._axes))
        return torch.where(self.is_circular, CIRCLE * (uniform - 0.5), torch.special.ndtri(uniform))

    def to_uniform(self, z: Tensor) -> Tensor:
        """Invert `from_uniform`."""
        shares = torch.special.ndtr(z)
        if not self.circles:
            return shares
        return torch.where(self.is_circular, (z / CIRCLE + 0.5).clamp(0, 1), shares)

    def log_reference(self, z: Tensor) -> Tensor:
        """Return the reference's log density (...) at points (..., p)."""
        circles = len(self.circles)
        level = -circles * math.log(CIRCLE) - (z.shape[-1] - circles) * math.log(2 * math.pi) / 2
        squares = z.square().masked_fill_(self.is_circular, 0.0) if circles else z.square()
        return torch.rsub(squares.sum(-1), level, alpha=0.5)

    def to_prior(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points u (..., p), and the log of the prior over the reference, (...)."""
        u = self.to_uniform(z)
        log_ratio = torch.zeros_like(u[..., 0])
        for axis, table, share in zip(self._axes, self._tables, u.unbind(-1), strict=True):
            if table is not None:
                cell = torch.searchsorted(table, share.contiguous()).clamp(1, _CELLS) - 1
                mass = table[cell + 1] - table[cell]
                share.copy_((cell + (share - table[cell]) / mass) / _CELLS)
                log_ratio = log_ratio + axis.prior.log_density(share) - (_CELLS * mass).log()
        return u, log_ratio

    def from_prior(self, u: Tensor) -> Tensor:
        """Return the points z (..., p) that `to_prior` takes to u."""
        shares = torch.stack(list(map(_share_below, self._tables, u.unbind(-1))), dim=-1)
        return self.from_uniform(shares.clamp_(1e-15, 1 - 1e-15))

    @cached_property
    def _tables(self) -> list[Tensor | None]:
        """The reference's distribution function at even steps of u; None where that is u itself."""
        middles = (torch.arange(_CELLS, device=self._sites.device).double() + 0.5) / _CELLS
        tables: list[Tensor | None] = []
        for axis, (rates, _) in zip(self._axes, self._probed, strict=True):
            if rates is None and isinstance(axis.prior, UniformPrior):
                tables.append(None)
                continue
            density = axis.prior.log_density(middles).exp() + _FOR_THE_TAILS
            if rates is not None:
                place = middles * (_PLACES - 1)
                rate = rates[place.long()].lerp(rates[place.long() + 1], place.frac())
                density = density * (rate + rates.mean() / 2)
            tables.append(torch.cat([middles[:1] * 0, density.cumsum(0) / density.sum()]))
        return tables

    @cached_property
    def _probed(self) -> list[tuple[Tensor | None, bool]]:
        roles = (self._process.parameters[axis.parameter].role for axis in self._axes)
        return [
            (None, False) if role in _SMOOTH else self._probe(index, role is Role.COEFFICIENT)
            for index, role in enumerate(roles)
        ]

    @without_gradients
    def _probe(self, index: int, is_in_the_mean: bool) -> tuple[Tensor | None, bool]:
        """Return one axis's cycles for each unit of u, if they are many, and whether its ends meet.

        The cycles are taken at even places. A sinusoid's slope over its amplitude is its angular
        frequency.
        """
        assert self._process.unknowns
        sites, device = self._sites, self._sites.device
        bases = self._process.unknowns.quantile(0.1 + 0.8 * sobol(_BASES, len(self._axes), device))
        places = torch.linspace(0, 1 - _STEP, _PLACES, dtype=sites.dtype, device=device)
        u = bases[:, None, None].repeat(1, _PLACES, 3, 1)
        further = torch.where(places > 0.5, places - _STEP, places + 2 * _STEP)
        u[..., index] = torch.stack([places, places + _STEP, further], dim=-1)
        process = self._process.at(u)
        if is_in_the_mean:
            seen = process.features(sites)
        else:
            seen = process.covariance(Pairs(sites[:: -(-len(sites) // 3)], sites)).flatten(-2)
        here, beside, beyond = seen.expand(*u.shape[:-1], -1).unbind(-2)
        spread = (here - here.nanmean(1, keepdim=True)).square().sum(-1).nanmean(-1, keepdim=True)
        change = (beside - here).norm(dim=-1)
        following = (beyond - torch.where(places[:, None] > 0.5, here, beside)).norm(dim=-1)
        # A jump that falls within one step is no oscillation.
        change = torch.where(following < change / 100, following, change)
        rates = change / (2 * math.pi * _STEP * spread.sqrt())
        rates = rates.nanmedian(0).values.nan_to_num(0.0, 0.0)
        rates = rates * (self._axes[index].prior.log_density(places) > math.log(1e-3))
        gap = (beside[:, -1] - here[:, 0]).norm(dim=-1, keepdim=True)
        ends_meet = bool((gap < _SAME_ENDS * spread.sqrt()).all())
        return rates if rates.mean() > _FEWEST_CYCLES else None, ends_meet


def _have_one_density(first: Prior, second: Prior) -> bool:
    """Say whether two priors have the same density over u."""
    if isinstance(first, TabulatedPrior) and isinstance(second, TabulatedPrior):
        return torch.equal(first.log_densities, second.log_densities)
    return isinstance(first, UniformPrior) and isinstance(second, UniformPrior)


def _share_below(table: Tensor | None, u: Tensor) -> Tensor:
    """Return the reference's share below places u on an axis with this distribution function."""
    if table is None:
        return u
    cell = (u.nan_to_num(0.0) * _CELLS).long().clamp(0, _CELLS - 1)
    return table[cell].lerp(table[cell + 1], u * _CELLS - cell)


def _place(prior: Prior, coordinate: Tensor) -> Tensor:
    """Find by bisection the u at which a prior has this coordinate; NaN outside its range."""
    low, high = prior.coordinate(coordinate.new_tensor([0.0, 1.0]))
    u = torch.full_like(coordinate, 0.5)
    for halving in range(2, 53):
        u = u + (coordinate - prior.coordinate(u)).sign() / 2**halving
    return u.masked_fill(~((coordinate > low) & (coordinate < high)), torch.nan)
