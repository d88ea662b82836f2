"""Finding where a posterior lies, by tempered sequential Monte Carlo.

The particles only shape a proposal. The evidence comes from independent draws of that, so nothing
here can bias it; it can only overlook a peak.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdisc.inference.integral.coordinates import SamplingCoordinates
from torchdisc.inference.integral.mixture import UNIFORMS, Mixture, fit_mixture
from torchdisc.inference.integral.resampling import pick

_KEPT = 0.35  # The effective share of the particles that a rise in the power leaves.
_MOST_STAGES, _CLIMBS = 100, 2
_EARLY = 0.1  # A power at which a signal is not yet ruled out.
HISTORY = 4
"""How many states of each particle are handed on."""

LogRatio = Callable[[Tensor, Tensor], Tensor]
"""The log of the posterior over the reference, for populations (B,) at points (B, S, p)."""


class Particles(NamedTuple):
    z: Tensor
    """The particles' places, (B, N, p)."""
    log_ratio: Tensor
    """The log of the posterior over the reference there, (B, N)."""

    def at(self, index: Tensor) -> "Particles":
        return Particles(
            self.z.take_along_dim(index.unsqueeze(-1), 1), self.log_ratio.gather(1, index)
        )


def affordable_power(log_weight: Tensor, effective: float) -> Tensor:
    """Return the greatest power (B, 1), up to 1, that leaves so many weights (B, S) effective."""
    log_weight = (log_weight - log_weight.amax(-1, keepdim=True)).nan_to_num(0.0, 0.0, -1e300)
    # The power is 2^(−k/8). Each pass tries seven at once, and finds one octal digit of k.
    steps = torch.arange(1, 8, dtype=log_weight.dtype, device=log_weight.device)
    exponent = torch.full_like(log_weight[:, :1], 1 / 8)
    for stride in (8, 1, 1 / 8):
        powers = torch.add(exponent, steps, alpha=-stride).exp2_()
        weight = (powers.unsqueeze(-1) * log_weight.unsqueeze(1)).exp_()
        is_too_high = weight.sum(-1) < math.sqrt(effective) * torch.linalg.vector_norm(
            weight, dim=-1
        )
        exponent = torch.add(exponent, is_too_high.sum(-1, keepdim=True), alpha=-stride)
    return (exponent - 1 / 8).exp2()


class Populations(NamedTuple):
    """B populations of particles, in groups of `repeats`.

    Within a group their random numbers differ, and from group to group they are the same, so that
    no result depends on its batch.
    """

    coordinates: SamplingCoordinates
    log_ratio: LogRatio
    repeats: int
    size: int
    sweeps: int
    """How many Metropolis steps are taken at each power."""
    seed: tuple[int, ...]
    follows_ridges: bool = False
    """Whether some steps are straight in the priors' own coordinates. A ridge that runs into the
    end of a range bends in z, and its last part would be lost."""

    def tempered(
        self, scan: Particles, report: Callable[[float], None]
    ) -> tuple[Particles, Tensor]:
        """Move from a scan of the reference to the posterior, by raising the power on their ratio.

        Also returns the points (B, size, p) as they were while the power was still low.
        """
        (count, _, width), device = scan.z.shape, scan.z.device
        z, log_ratio = scan.z.new_empty(count, self.size, width), scan.z.new_empty(count, self.size)
        power, rows, now = z.new_zeros(count, 1), torch.arange(count, device=device), scan
        early = torch.empty_like(z)
        for stage in range(1, _MOST_STAGES + 1):
            left = 1 - power[rows]
            rise = left * affordable_power(left * now.log_ratio, _KEPT * self.size)
            power[rows] = torch.where(rise == left, 1.0, power[rows] + rise)
            index = evenly_picked((rise * now.log_ratio).softmax(-1).nan_to_num(1.0), self.size)
            *_, now = self._swept(rows, now.at(index), power[rows], stage, self.sweeps)
            z[rows], log_ratio[rows] = now
            early[rows] = torch.where(left.unsqueeze(-1) > 1 - _EARLY, now.z, early[rows])
            report(power.min().item())
            if not len(rows := (power[:, 0] < 1).nonzero().squeeze(-1)):
                break
            now = Particles(z[rows], log_ratio[rows])
        return Particles(z, log_ratio), early

    def from_a_dense_scan(self, bases: Tensor, uniform: Tensor) -> Particles:
        """Start further populations, from a dense scan along the axes with cycles.

        A narrow peak holds nothing until the power is high, and by then the particles have settled
        elsewhere. So points (B, N, p) whose other values are roughly right each try many places
        (repeats, S, 2) along one such axis, as a periodogram would, and the best go on.
        """
        rows, cycles = (
            torch.arange(len(bases), device=bases.device),
            np.sqrt(self.coordinates.cycles),
        )
        z = bases[:, torch.arange(uniform.shape[1], device=bases.device) % bases.shape[1]]
        z = _redrawn(
            self.coordinates, z, cycles / cycles.sum(), *uniform[rows % self.repeats].unbind(-1)
        )
        now = Particles(z, self.log_ratio(rows, z))
        for stage in range(_CLIMBS):
            # Each round favours the highest, but never leaves just one.
            power = affordable_power(now.log_ratio, 4 if stage else 16)
            now = now.at(
                evenly_picked((power * now.log_ratio).softmax(-1).nan_to_num(1.0), self.size)
            )
            *_, now = self._swept(rows, now, z.new_ones(1), 2 * _MOST_STAGES + stage, self.sweeps)
        return now

    def history(self, now: Particles, stage: int) -> Tensor:
        """Return points (B, `HISTORY` · size, p) that the particles visit under the posterior."""
        rows, between = torch.arange(len(now.z), device=now.z.device), max(1, self.sweeps // 4)
        states = self._swept(
            rows, now, now.z.new_ones(1), _MOST_STAGES + 1 + stage, (HISTORY + 1) * between
        )
        return torch.cat(
            [state.z for state in islice(states, 2 * between - 1, None, between)], dim=1
        )

    def _swept(
        self, rows: Tensor, now: Particles, power: Tensor, stage: int, sweeps: int
    ) -> Iterator[Particles]:
        """Yield the particles after each Metropolis step. Two kinds of proposal take turns."""
        random, width = np.random.default_rng([*self.seed, stage]), now.z.shape[-1]
        splits = max(0, min(3, int(math.log2(self.size / (12 * width)))))

        def uniform(*shape: int) -> Tensor:
            drawn = torch.from_numpy(random.random((self.repeats, self.size, *shape)))
            return drawn.clamp_min(1e-16).to(rows.device)[rows % self.repeats]

        for sweep in range(sweeps):
            if sweep % 4 == 1:
                even = torch.full_like(now.log_ratio, 1 / self.size)
                mixture = fit_mixture(self.coordinates, now.z, even, splits)
            if sweep % 2:
                proposed, log_odds = _from_a_mixture(mixture, now, uniform(width + UNIFORMS))
            else:
                # In order along one axis, particles on the same peak stand side by side.
                axis = random.choice(width, p=_axis_shares(self.coordinates))
                now = now.at(now.z[..., axis].argsort(stable=True))
                is_straight = self.follows_ridges and sweep % 4 == 2
                proposed, log_odds = _by_differences(self.coordinates, now, uniform, is_straight)
            found = self.log_ratio(rows, proposed)
            is_taken = uniform().log() < power * (found - now.log_ratio) + log_odds
            z = torch.where(is_taken.unsqueeze(-1), proposed, now.z)
            yield (now := Particles(z, torch.where(is_taken, found, now.log_ratio)))


def evenly_picked(weight: Tensor, count: int) -> Tensor:
    """Resample weights (B, S) systematically, as indices (B, count)."""
    shares = (torch.arange(count, dtype=weight.dtype, device=weight.device) + 0.49853) / count
    return pick(weight, shares.expand(len(weight), -1))


def _axis_shares(coordinates: SamplingCoordinates) -> np.ndarray:
    """Say how much attention each axis gets: most goes to those with many peaks."""
    shares = 1 + np.sqrt(coordinates.cycles)
    return shares / shares.sum()


def _by_differences(
    coordinates: SamplingCoordinates,
    now: Particles,
    uniform: Callable[..., Tensor],
    is_straight: bool,
) -> tuple[Tensor, Tensor]:
    """Return proposals of three kinds, and their log odds apart from the ratio.

    Most are differential evolution (ter Braak, 2006), with partners near and far in the order. Some
    are plain steps of any size, which part copies. Some draw one axis afresh, and find new peaks.
    """
    z, (_, size, width) = now.z, now.z.shape
    reach, first, second, scale, kind, axis, fresh = uniform(7).unbind(-1)
    place, reach = torch.arange(size, device=z.device), 4 * (size / 4) ** reach
    one, other = (
        z.take_along_dim(((place + reach * (share - 0.5)).round().long() % size).unsqueeze(-1), 1)
        for share in (first, second)
    )
    factor = (2.5 / math.sqrt(width) * 20 ** -scale.square()).unsqueeze(-1)
    if is_straight:
        here, step = (
            coordinates.to_uniform(z),
            torch.sub(*map(coordinates.to_uniform, (one, other))),
        )
        moved = coordinates.from_uniform(here + factor * step)
        is_inside = (moved.isfinite() & (coordinates.wrapped(moved) == moved)).all(-1, keepdim=True)
        return torch.where(is_inside, moved, z), torch.zeros_like(kind)
    length = coordinates.peak_width(z).clamp_max(1) * 2 * 1e-3 ** scale.square().unsqueeze(-1)
    plain = length * (2 * uniform(width) - 1) * (uniform(width) < 2 / width)
    is_plain = ((kind > 0.75).unsqueeze(-1) | (one == other)).all(-1, keepdim=True)
    moved = coordinates.wrapped(
        z + torch.where(is_plain, plain, factor * coordinates.wrapped(one - other))
    )
    log_odds = coordinates.log_reference(moved) - coordinates.log_reference(z)

    is_redrawn = kind < (0.3 if any(coordinates.cycles) else 0.1)
    redrawn = _redrawn(coordinates, z, _axis_shares(coordinates), axis, fresh)
    return torch.where(is_redrawn.unsqueeze(-1), redrawn, moved), log_odds * ~is_redrawn


def _redrawn(
    coordinates: SamplingCoordinates, z: Tensor, shares: np.ndarray, axis: Tensor, fresh: Tensor
) -> Tensor:
    """Draw one axis of points (B, N, p) from the reference, by two uniform numbers (B, N)."""
    chosen = torch.searchsorted(z.new_tensor(shares.cumsum()), axis.contiguous()).unsqueeze(-1)
    is_chosen = chosen == torch.arange(z.shape[-1], device=z.device)
    return torch.where(is_chosen, coordinates.from_uniform(fresh.unsqueeze(-1)), z)


def _from_a_mixture(mixture: Mixture, now: Particles, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Propose independent draws from a fit to the particles, with their log odds."""
    proposed, is_void = mixture.draw(uniform)
    new, old = (
        mixture.coordinates.log_reference(z) - mixture.log_density(z) for z in (proposed, now.z)
    )
    return proposed, (new - old).masked_fill(is_void, -torch.inf)
