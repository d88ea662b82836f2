"""Importance weights: their sums, and the error of those, with the part that no draw has shown."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import each_chunk
from torchdisc.inference.integral.effort import REPEATS
from torchdisc.inference.integral.mixture import Mixture
from torchdisc.inference.integral.resampling import resampled

_FEWEST_EFFECTIVE = 50  # With fewer, the spread of the repeats does not show the error.
_STUDENT = 2.131 / 2  # Makes two errors a 95% interval, for 16 repeats.
_SHARED = 1.5  # The held-out populations thin out at a ridge's ends too, and so show too little.
_HEAVY = 16  # Times the mean weight. Lighter ones are common enough for the repeats to show them.


class Draws(NamedTuple):
    """Draws from a proposal for each of B data sets. The repeats take turns along S."""

    z: Tensor
    """The draws, (B, S, p)."""
    u: Tensor
    """The points of the prior that they stand for, (B, S, p)."""
    log_weight: Tensor
    """Their log importance weights, (B, S)."""

    def rows(self, rows: Tensor) -> "Draws":
        return Draws(*(field[rows] for field in self))

    @property
    def weight(self) -> Tensor:
        return self.log_weight.softmax(-1).nan_to_num(1 / self.z.shape[1])


class Tally(NamedTuple):
    """The sums over all draws from one proposal."""

    log_sums: Tensor
    """The log sum of the weights in each repeat, (B, `REPEATS`)."""
    log_squares: Tensor
    """The log sum of their squares, (B,)."""
    size: int
    nodes: Tensor
    """Some of the draws, which stand for all, (B, K, p)."""
    share: Tensor
    """Their normalised weights, (B, K)."""

    @classmethod
    def of(cls, draws: Draws, nodes: int, before: "Tally | None" = None) -> "Tally":
        u, log_weight, size = draws.u, draws.log_weight, draws.u.shape[1]
        sums = log_weight.unflatten(-1, (-1, REPEATS)).logsumexp(1)
        squares = (2 * log_weight).logsumexp(-1)
        if before:
            kept = before.share.log() + before.log_sums.logsumexp(-1, keepdim=True)
            u, log_weight = torch.cat([before.nodes, u], 1), torch.cat([kept, log_weight], 1)
            sums, squares = sums.logaddexp(before.log_sums), squares.logaddexp(before.log_squares)
            size += before.size
        if not nodes:
            return cls(sums, squares, size, u[:, :0], log_weight[:, :0])
        index, share = resampled(log_weight.softmax(-1).nan_to_num(1.0), nodes, 1e-12)
        chosen = u.take_along_dim(index.unsqueeze(-1), 1)
        return cls(sums, squares, size, chosen, share / share.sum(-1, keepdim=True))

    def rows(self, rows: Tensor) -> "Tally":
        return Tally(*(part[rows] if isinstance(part, Tensor) else part for part in self))  # type: ignore[arg-type]

    @property
    def log_mean(self) -> Tensor:
        """The estimate of the log evidence, (B,)."""
        return self.log_sums.logsumexp(-1) - math.log(self.size)

    @property
    def effective(self) -> Tensor:
        return (2 * self.log_sums.logsumexp(-1) - self.log_squares).exp().nan_to_num(0.0)

    @property
    def error(self) -> Tensor:
        spread = _STUDENT * REPEATS**0.5 * self.log_sums.softmax(-1).std(-1).nan_to_num(1.0)
        effective = self.effective
        few = effective.clamp_min(1).rsqrt() * (math.sqrt(_FEWEST_EFFECTIVE) / 4)
        return torch.where(effective < _FEWEST_EFFECTIVE, spread.maximum(few), spread)


class Overlooked(NamedTuple):
    """What a proposal may overlook in the posteriors of B data sets."""

    peaks: Tensor
    """The likely share of peaks that no population has found, (B,)."""
    held_out: Tensor
    """The log weights (B, W) that the proposal gives to points of the posterior which played no
    part in fitting it. W may be 0."""

    def rows(self, rows: Tensor) -> "Overlooked":
        return Overlooked(self.peaks[rows], self.held_out[rows])

    def error(self, tally: Tally) -> Tensor:
        """Return what this adds to the error of the log evidence, (B,).

        If a share m of the posterior has weights of w times the mean or more, N draws meet it
        N m / w times at most. They then miss it whole, or count it with an error of √(m w / N).
        """
        if not (count := self.held_out.shape[-1]):
            return self.peaks
        weight = (self.held_out - tally.log_mean.unsqueeze(-1)).nan_to_num(0.0).exp()
        weight = weight.sort(-1, descending=True).values
        share = torch.arange(1, count + 1, dtype=weight.dtype, device=weight.device) / (count + 1)
        missed = share.minimum((share * weight / tally.size).sqrt()) * (weight > _HEAVY)
        return self.peaks.hypot(_SHARED * torch.log1p(-missed.amax(-1)))


def unseen_peaks(mixture: Mixture, shares: Tensor, z: Tensor, populations: int) -> Tensor:
    """Estimate the share (B,) of peaks that no population has found.

    By Good and Turing's argument, it is the share of those that just one has found, over the number
    of populations.
    """
    parts = z.chunk(populations, 1)
    held = torch.stack([accounted(mixture, part, torch.ones_like(part[..., 0])) for part in parts])
    return (shares * (held.amax(0) > 0.9 * held.sum(0))).sum(-1) / populations


def accounted(mixture: Mixture, z: Tensor, weight: Tensor) -> Tensor:
    """Return how much of the weights (B, S) at z (B, S, p) each component accounts for, (B, C)."""

    def work(part: slice) -> Tensor:
        return mixture.log_terms(z[:, part]).softmax(1) @ weight[:, part, None]

    parts = each_chunk(work, z.shape[1], 4 * mixture.centre.numel(), z.device)
    return torch.stack(list(parts)).sum(0)[..., 0]
