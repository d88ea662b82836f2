"""What becomes of sequential runs: each one's record, and the sums over many."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.inference.verdict import verdicts
from torchdisc.simulation.rates import Count, tally
from torchdisc.simulation.runs.posterior import Weights

BINS = 20
"""The number of bins for the leading rival's probability, from 0 to 1."""


class Records(NamedTuple):
    """What became of R runs at each of S sizes, or where a run stopped before that."""

    tallies: Tensor
    """The verdict, and what went wrong on the way to it, (R, S, M, 5)."""
    log_posterior: Tensor
    """The rivals' log probabilities, (R, S, M)."""
    spent: Tensor
    """The cost of the sites, (R, S)."""
    estimates: Tensor
    """All rivals' fitted coordinates, (R, S, p)."""
    points: Tensor
    """The sites (R, n, d), filled up with NaN after a run's end."""
    y: Tensor
    """The observations, (R, n) or (R, n, O), filled up likewise."""
    lengths: Tensor
    """The number of sites that each run took, (R,)."""
    parameters: Tensor
    """The normals that the truth's parameters follow from, (R, its width)."""

    @classmethod
    def joined(cls, parts: Sequence["Records"], sizes: Sequence[int]) -> "Records":
        """Return one record from those for each of the sizes, with the paths of the largest."""
        if len(parts) == 1:
            return parts[0]
        by_size = [torch.cat([part[k] for part in parts], dim=1) for k in range(4)]
        return cls._make([*by_size, *parts[sizes.index(max(sizes))][4:]])

    def without_paths(self) -> "Records":
        """Return the records without their sites and observations, to save memory."""
        return self._replace(points=self.points[:, :0].clone(), y=self.y[:, :0].clone())


class Totals(NamedTuple):
    """Sums over the runs under one truth. The last two are 0 if that is none of the rivals."""

    tallies: Tensor
    """The verdicts, and what went wrong on the way to them, (S, M, 5)."""
    spent: Tensor
    """The cost of the sites, (S,)."""
    log_scores: Tensor
    """The true rival's log probability and its square, (S, 2)."""
    calibration: Tensor
    """The runs, the leader's probability and the hits, binned by the second, (S, `BINS`, 3)."""

    @classmethod
    def of(cls, records: Records, rival: int | None) -> "Totals":
        """Return the sums of the records, whose truth is the rival at this position, if any."""
        log_posterior, sizes = records.log_posterior, records.spent.shape[1]
        scores = log_posterior.new_zeros(sizes, 2)
        table = log_posterior.new_zeros(sizes, BINS, 3)
        if rival is not None:
            score = log_posterior[..., rival]
            scores = torch.stack([score, score.square()], dim=-1).sum(0)
            leading = log_posterior.amax(-1).exp()
            hit = verdicts(log_posterior.movedim(-1, 0), None)[rival]
            place = (leading * BINS).long().clamp(0, BINS - 1).unsqueeze(-1)
            is_in = (place == torch.arange(BINS, device=place.device)).to(leading.dtype)
            entries = torch.stack([torch.ones_like(leading), leading, hit.to(leading.dtype)], -1)
            table = is_in.permute(1, 2, 0) @ entries.transpose(0, 1)
        return cls(records.tallies.sum(0), records.spent.sum(0), scores, table)

    def plus(self, other: "Totals | None") -> "Totals":
        """Return the sums over the runs of both."""
        return Totals(*map(torch.add, self, other)) if other else self


class Schedule(NamedTuple):
    """When runs give a verdict, and when they may stop. All its counts are of sites."""

    sizes: Sequence[int]
    start: int
    """How many sites come before the first round."""
    first_verdict: int
    """How many sites a run has before it may stop."""
    q: int
    threshold: float | None
    has_budget: bool

    def tests_threshold(self, n: int) -> bool:
        """Return whether a run that has reached the threshold at n sites stops there."""
        return bool(self.threshold) and (n < self.start or not (n - self.start) % self.q)

    def may_stop(self, n: int) -> bool:
        """Return whether any run could stop at n sites."""
        return n >= self.first_verdict and (self.tests_threshold(n) or self.has_budget)

    def needs_verdict(self, n: int) -> bool:
        """Return whether the rivals have to be weighed at n sites."""
        return n in self.sizes or self.may_stop(n)


class Outcomes:
    """Each of R runs' latest verdict, which stays once the run has stopped."""

    def __init__(self, prior: Tensor, schedule: Schedule, runs: int) -> None:
        self._log_prior = prior.log().unsqueeze(-1)
        self._schedule = schedule
        self.going = torch.ones(runs, dtype=torch.bool, device=prior.device)
        self._lengths = torch.full((runs,), max(schedule.sizes), device=prior.device)
        self._tallies = self._log_posterior = prior.new_zeros(())
        self._estimates = prior.new_zeros(runs, 0)
        self._spent = prior.new_zeros(runs)
        self._at_size: dict[int, tuple[Tensor, ...]] = {}

    def update(
        self,
        n: int,
        weights: Weights,
        spent: Tensor | None = None,
        is_exhausted: Tensor | None = None,
    ) -> None:
        """Give the verdicts at n sites, and stop the runs that are decided or exhausted."""
        log_posterior, going = weights.log_weight + self._log_prior, self.going.unsqueeze(-1)
        chosen = verdicts(log_posterior, self._schedule.threshold)
        tallies = tally({Count.VERDICTS: chosen, **(weights.flags or {})})
        self._tallies = torch.where(going, tallies, self._tallies)
        normalised = log_posterior.T.log_softmax(-1)
        self._log_posterior = torch.where(going, normalised, self._log_posterior)
        if weights.estimates is not None:
            earlier = self._estimates if self._estimates.numel() else 0.0
            self._estimates = torch.where(going, weights.estimates, earlier)
        if spent is not None:
            self._spent = spent
        if self._schedule.tests_threshold(n):
            self._stop(chosen.sum(0) > 0, n)
        if is_exhausted is not None:
            self._stop(is_exhausted, n)
        if n in self._schedule.sizes:
            self._at_size[n] = self._at(n)

    def records(self, x: Tensor, y: Tensor, parameters: Tensor) -> Records:
        """Return the records of runs that have ended, with y (R, n) or (R, n, O) at x (R, n, d)."""
        sizes = self._schedule.sizes
        by_size = zip(*(self._at_size.get(n) or self._at(n) for n in sizes), strict=True)
        tallies, log_posterior, spent, estimates = (torch.stack(part, dim=1) for part in by_size)
        is_past_the_end = torch.arange(max(sizes), device=x.device) >= self._lengths.unsqueeze(-1)

        def filled_up(values: Tensor) -> Tensor:
            whole = values.new_empty(*is_past_the_end.shape, *values.shape[2:])
            whole[:, : values.shape[1]] = values
            mask = is_past_the_end if values.ndim == 2 else is_past_the_end.unsqueeze(-1)
            return whole.masked_fill_(mask, torch.nan)

        paths = filled_up(x), filled_up(y), self._lengths
        return Records(tallies, log_posterior, spent, estimates, *paths, parameters.clone())

    def _stop(self, stops: Tensor, n: int) -> None:
        self._lengths = self._lengths.masked_fill(self.going & stops, n)
        self.going = self.going & ~stops

    def _at(self, size: int) -> tuple[Tensor, ...]:
        """Return the first four members of `Records` for runs that may reach this one size."""
        tallies, saved = self._tallies.clone(), (size - self._lengths).clamp_min(0)
        shares = tallies[..., Count.VERDICTS].clone()
        shares[0] += shares.sum(0) == 0  # A run may spend its budget and stay undecided.
        tallies[..., Count.SITES_SAVED] = shares * saved
        return tallies.transpose(0, 1), self._log_posterior, self._spent, self._estimates
