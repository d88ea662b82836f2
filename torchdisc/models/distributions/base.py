"""What the engine asks of a distribution, with answers that need only its density and moments."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from functools import cached_property, reduce

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchdisc._memory import each_chunk
from torchdisc.models.distributions.scales import Cells, Line

LOG_ZERO = -1e200
"""Stands for the logarithm of 0. Unlike −inf, it can be multiplied by a count of 0."""
MOST_CENSORED_COUNTS = 1000

_MOST_CELLS, _DEPTHS = 4096, (8, 30, 120)
_STEPS, _STEP = 65, 0.125  # Of the double-exponential rule for a tail.
_MOST_ITERATIONS, _SETTLED = 80, 1e-7
_FURTHEST_SCORE = 8.0  # Beyond it, a probability cannot be told from 1.


class Outcomes(ABC):
    """The distributions of a batch of independent observations.

    Members and results broadcast to `shape`, and need not be that large. Outcomes y may have
    further leading axes. Where an argument is out of its range, results are NaN.
    """

    is_discrete = False
    """Whether outcomes are whole numbers."""
    low: Tensor | None = None
    """The least outcome, if there is one."""
    high: Tensor | None = None
    limit: float | None = None
    """A detection limit. Outcomes at or below it are one, and the moments ignore it."""
    has_light_tails = False
    """Whether it is normal on its `line`."""

    def __init__(self, shape: torch.Size, *arguments: Tensor) -> None:
        self.shape = shape
        self.arguments = arguments

    @property
    @abstractmethod
    def mean(self) -> Tensor:
        """The mean, or a finite stand-in if there is none."""

    @property
    @abstractmethod
    def variance(self) -> Tensor:
        """The variance, or a finite stand-in."""

    @abstractmethod
    def _log_density(self, y: Tensor, log_zero: float) -> Tensor:
        """Return the log density at outcomes within the support."""

    @property
    def entropy(self) -> Tensor:
        """The entropy, or an upper bound on it."""
        return (2 * math.pi * math.e * (self.variance + self.is_discrete / 12)).log() / 2

    @property
    def features(self) -> tuple[Tensor, ...]:
        """Numbers that differ wherever two of the distributions do."""
        return self.arguments

    @property
    def line(self) -> Line:
        return Line(self.low, self.high)

    def supports(self, y: Tensor) -> Tensor:
        """Say which of y are outcomes at all."""
        inside = self._supports(y)
        return inside if self.limit is None else inside | (y <= self.limit)

    def log_density(self, y: Tensor, log_zero: float = LOG_ZERO) -> Tensor:
        """Return the log density or probability of y; `log_zero` or less where that is 0."""
        if self.limit is None:
            return self.uncensored_log_density(y, log_zero)
        is_censored = y <= self.limit
        above = self.uncensored_log_density(torch.where(is_censored, self._inner, y), log_zero)
        return torch.where(is_censored, self.log_censored.clamp_min(log_zero), above)

    def uncensored_log_density(self, y: Tensor, log_zero: float = LOG_ZERO) -> Tensor:
        if self.low is None and self.high is None and not self.is_discrete:
            return self._log_density(y, log_zero)
        inside = self._supports(y)
        found = self._log_density(torch.where(inside, y, self._inner), log_zero)
        return found + ~inside * y.new_full((), log_zero)

    @cached_property
    def log_censored(self) -> Tensor:
        """The log probability of an outcome at or below the limit."""
        assert self.limit is not None
        limit = self.mean.new_full((), self.limit)
        if not self.is_discrete:
            return self._log_cdf(limit)
        # Those of a distribution that reaches below 0 are left out when a model is declared.
        counts = range(max(math.floor(self.limit), -1), -2, -1)
        terms = (self.uncensored_log_density(limit.new_full((), count)) for count in counts)
        return reduce(torch.logaddexp, terms)

    def from_normals(self, normals: Tensor) -> Tensor:
        """Turn standard normals into outcomes, as the quantiles at their probabilities."""
        y = self._quantile(normals) + self.mean.new_zeros(self.shape)
        return y if self.limit is None else y.clamp_min(self.limit)

    def normal_scores(self, y: Tensor, uniform: Tensor) -> Tensor:
        """Return the randomised quantile residuals of y (Dunn and Smyth, 1996).

        An outcome with a probability of its own is put within that, at the share `uniform`.
        """
        upto = self._cdf(y)
        below = self._cdf(y - 1) if self.is_discrete else upto
        if self.limit is not None:
            upto = torch.where(y <= self.limit, self.log_censored.exp(), upto)
            below = torch.where(y <= self.limit, 0.0, below)
        return ndtri(below.lerp(upto, uniform).clamp(0, 1)).clamp(-_FURTHEST_SCORE, _FURTHEST_SCORE)

    def likely_counts(self, depth: float) -> tuple[Tensor, Tensor]:
        """Return the whole numbers between which all but a tail of this many deviations lies."""
        mean, variance = self.mean.detach(), self.variance.detach()
        reach = depth * (variance.sqrt() + 1)
        first, last = mean - reach, mean + reach
        # A count that is pressed against one end has a tail towards the other, which falls off by
        # a factor e in about as many steps as the variance over that gap.
        tail = depth**2 / 4 * variance
        if self.low is not None:
            last = last + tail / (mean - self.low).clamp_min(1e-300)
        if self.high is not None:
            first, last = (
                first - tail / (self.high - mean).clamp_min(1e-300),
                last.minimum(self.high),
            )
        return first.floor() if self.low is None else first.floor().maximum(self.low), last.ceil()

    def _supports(self, y: Tensor) -> Tensor:
        if self.is_discrete:
            inside = y == y.floor()
            inside = inside if self.low is None else inside & (y >= self.low)
            return inside if self.high is None else inside & ~(y > self.high)
        inside = y == y if self.low is None else y > self.low
        return inside if self.high is None else inside & (y < self.high)

    @cached_property
    def _inner(self) -> Tensor:
        """Some outcome within the support."""
        zero = self.arguments[0].new_zeros(())
        if not self.is_discrete:
            return self.line.inverse(zero).detach()
        return next(end for end in (self.low, self.high, zero) if end is not None).detach()

    @cached_property
    def _place(self) -> tuple[Tensor, Tensor]:
        """A rough centre and deviation on the line."""
        return self.line.moments(self.mean.detach(), self.variance.detach())

    def _log_cdf(self, y: Tensor) -> Tensor:
        """Return the log probability below y, of a continuous distribution."""
        is_low, log_tail = self._log_tail(y)
        return torch.where(is_low, log_tail, (-log_tail.clamp_max(-1e-300).expm1()).log())

    def _cdf(self, y: Tensor) -> Tensor:
        if not self.is_discrete:
            return self._log_cdf(y).exp()
        parts = (_interpolated(y.floor() + 1, *table, self.shape) for table in self._tables())
        return reduce(torch.add, parts)

    def _log_tail(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Say which of y lie below the centre, and return the log probability further out."""
        line, (centre, deviation) = self.line, self._place
        z = line.forward(y)
        is_low, scale = z <= centre, deviation + (z.detach() - centre).abs() / 4
        outward, shape = (
            torch.where(is_low, -scale, scale),
            torch.broadcast_shapes(y.shape, self.shape),
        )
        steps = _STEP * (torch.arange(_STEPS, dtype=y.dtype, device=y.device) - _STEPS // 2)

        def work(part: slice) -> Tensor:
            t = steps[part].view(-1, *[1] * len(shape))
            nodes = z + outward * t.sinh().exp()
            log_density = self.uncensored_log_density(line.inverse(nodes))
            terms = log_density.nan_to_num(torch.nan, LOG_ZERO, LOG_ZERO) + line.log_slope(nodes)
            return (terms + (t.sinh() + t.cosh().log())).logsumexp(0)

        total = reduce(torch.logaddexp, each_chunk(work, _STEPS, 8 * shape.numel(), y.device))
        return is_low, total + (_STEP * scale).log()

    def _quantile(self, normals: Tensor) -> Tensor:
        # What is cached without gradients must not be found later by what needs them.
        plain = copy(self) if torch.is_grad_enabled() else self
        with torch.no_grad():
            if self.is_discrete:
                return plain._counted(ndtr(normals))
            y = plain._inverted(normals.clamp(-_FURTHEST_SCORE, _FURTHEST_SCORE))
        if not (torch.is_grad_enabled() and self.mean.requires_grad | self.variance.requires_grad):
            return y
        # The outcome moves so that its probability stays.
        shift = self._cdf(y) / self.uncensored_log_density(y).detach().exp().clamp_min(1e-300)
        return y - (shift - shift.detach())

    def _counted(self, uniform: Tensor) -> Tensor:
        """Find the whole numbers at these probabilities."""
        steps = sum(_interpolated(uniform, shares, y, self.shape) for y, shares in self._tables())
        cells = self._cover[0]
        return (cells.first + steps).floor().minimum(cells.last) + 0 * self.mean

    def _inverted(self, normals: Tensor) -> Tensor:
        """Find the outcomes with these normal scores, by Newton's method within a bracket."""
        line, (centre, deviation) = self.line, self._place
        t = normals.asinh() + torch.zeros_like(centre + deviation)
        low, high = torch.full_like(t, -100.0), torch.full_like(t, 100.0)
        for _ in range(_MOST_ITERATIONS):
            z = centre + deviation * t.sinh()
            score = ndtri(self._cdf(line.inverse(z)).clamp(0, 1))
            low, high = low.where(score >= normals, t), high.where(score < normals, t)
            log_slope = self.uncensored_log_density(line.inverse(z)) + line.log_slope(z)
            slope = (log_slope + score.square() / 2).exp() * (deviation * t.cosh())
            step = ((normals - score) / (math.sqrt(2 * math.pi) * slope)).clamp(-2, 2)
            # Further out, a cdf may have lost its digits, and with them its slope.
            is_safe = (t + step >= low) & (t + step <= high) & (score.abs() <= _FURTHEST_SCORE)
            step = torch.where(is_safe, step, (low + high) / 2 - t)
            t = t + step
            if not (step.abs() > _SETTLED).any():
                break
        return line.inverse(centre + deviation * t.sinh())

    @cached_property
    def _cover(self) -> tuple[Cells, Tensor]:
        """Cells that hold all but a negligible tail, and the probability that they add up to."""
        for depth in _DEPTHS:
            cells = Cells.over(*self.likely_counts(depth), self.low, _MOST_CELLS)
            total = reduce(torch.add, (mass.sum(0) for *_, mass in self._masses(cells)))
            # A wide cell's mass is not exact.
            if not ((total - 1).abs() > (1e-7 if cells.are_single else 1e-3)).any():
                return cells, total
        raise ValueError(
            f"the probabilities of a response's counts add up to {total.nan_to_num(1.0).min():.6g} "
            f"within {depth} standard deviations of its mean, and not to 1. Check its log_prob, "
            "mean and variance; a tail as heavy as that cannot be drawn from"
        )

    def _masses(self, cells: Cells) -> Iterator[tuple[Tensor, ...]]:
        """Yield the first numbers, the widths and the probabilities of some cells after another."""

        def work(part: slice) -> tuple[Tensor, ...]:
            left, middle, width = cells.part(part, len(self.shape))
            return left, width, self.uncensored_log_density(middle).exp() * width

        return each_chunk(work, cells.size, 8 * self.shape.numel(), self.mean.device)

    def _tables(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the edges of those cells, and the probability below each edge."""
        (cells, total), before = self._cover, self.mean.new_zeros(1, *self.shape)
        for left, width, mass in self._masses(cells):
            shares = torch.cat([before, before + mass.cumsum(0) / total])
            yield torch.cat([left, left[-1:] + width[-1:]]).expand_as(shares), shares
            before = shares[-1:]


def _interpolated(x: Tensor, knots: Tensor, values: Tensor, shape: torch.Size) -> Tensor:
    """Return how far values (J, *shape) have risen at x, along straight lines between the knots."""
    x = x.expand(torch.broadcast_shapes(x.shape, shape))
    if not x.numel():
        return x
    # Axes along which the outcomes vary and the table does not become columns of one row.
    sizes = (1,) * (x.ndim - len(shape)) + tuple(shape)
    order = sorted(range(x.ndim), key=lambda axis: sizes[axis] == 1)
    flat = x.permute(order).reshape(shape.numel(), -1).contiguous()
    knots, values = (table.reshape(len(table), -1).T.contiguous() for table in (knots, values))
    above = torch.searchsorted(knots, flat).clamp_(1, knots.shape[-1] - 1)
    left, right = knots.gather(-1, above - 1), knots.gather(-1, above)
    share = ((flat - left) / (right - left).clamp_min(1e-300)).clamp(0, 1)
    found = values.gather(-1, above - 1).lerp(values.gather(-1, above), share) - values[:, :1]
    back = sorted(range(x.ndim), key=order.__getitem__)
    return found.view([x.shape[axis] for axis in order]).permute(back)
