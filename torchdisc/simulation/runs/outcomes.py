"""What becomes of sequential runs: each one's record, and the sums over many."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.inference.verdict import verdicts
from torchdisc.simulation.rates import Count, tally
from torchdisc.simulation.runs.analysts import Weights

BINS = 20
"""Of the leading rival's probability, from 0 to 1."""


class Records(NamedTuple):
    """Of R runs, at each of S sizes or where a run stopped before that."""

    tallies: Tensor
    """(R, S, M, 5)."""
    log_posterior: Tensor
    """(R, S, M)."""
    spent: Tensor
    """(R, S)."""
    estimates: Tensor
    """All rivals' fitted coordinates, (R, S, p)."""
    points: Tensor
    """(R, n, d), filled up with NaN after a run's end."""
    y: Tensor
    """(R, n) or (R, n, O), likewise."""
    lengths: Tensor
    """(R,)."""
    parameters: Tensor
    """The normals that the truth's parameters follow from, (R, its width)."""

    def without_paths(self) -> "Records":
        return self._replace(points=self.points[:, :0].clone(), y=self.y[:, :0].clone())


class Totals(NamedTuple):
    """Over runs under one truth. The last two are 0 if that is none of the rivals."""

    tallies: Tensor
    """(S, M, 5)."""
    spent: Tensor
    """(S,)."""
    log_scores: Tensor
    """The true rival's log probability and its square, (S, 2)."""
    calibration: Tensor
    """By the leader's probability: the runs, that probability, and the hits, (S, `BINS`, 3)."""

    @classmethod
    def of(cls, records: Records, rival: int | None) -> "Totals":
        log_posterior, sizes = records.log_posterior, records.spent.shape[1]
        scores, table = log_posterior.new_zeros(sizes, 2), log_posterior.new_zeros(sizes, BINS, 3)
        if rival is not None:
            own = log_posterior[..., rival]
            scores = torch.stack([own, own.square()], dim=-1).sum(0)
            leading, hit = (
                log_posterior.amax(-1).exp(),
                verdicts(log_posterior.movedim(-1, 0), None)[rival],
            )
            place = (leading * BINS).long().clamp(0, BINS - 1).unsqueeze(-1)
            is_in = (place == torch.arange(BINS, device=place.device)).to(leading.dtype)
            entries = torch.stack([torch.ones_like(leading), leading, hit.to(leading.dtype)], -1)
            table = is_in.permute(1, 2, 0) @ entries.transpose(0, 1)
        return cls(records.tallies.sum(0), records.spent.sum(0), scores, table)

    def plus(self, other: "Totals | None") -> "Totals":
        return Totals(*map(torch.add, self, other)) if other else self


class Outcomes:
    """Each run's latest verdict, which stays once the run has stopped."""

    def __init__(self, prior: Tensor, threshold: float | None, runs: int, size: int) -> None:
        self._log_prior, self._threshold = prior.log().unsqueeze(-1), threshold
        self.going = torch.ones(runs, dtype=torch.bool, device=prior.device)
        self.lengths = torch.full((runs,), size, device=prior.device)
        self._tallies = self._estimates = self._log_posterior = prior.new_zeros(())

    def update(
        self, weights: Weights, n: int, ends_a_round: bool, is_exhausted: Tensor | None
    ) -> None:
        log_posterior = weights.log_weight + self._log_prior
        chosen, going = verdicts(log_posterior, self._threshold), self.going.unsqueeze(-1)
        self._tallies = torch.where(
            going, tally({Count.VERDICTS: chosen, **weights.flags}), self._tallies
        )
        self._estimates = torch.where(going, weights.estimates, self._estimates)
        self._log_posterior = torch.where(
            going, log_posterior.T.log_softmax(-1), self._log_posterior
        )
        for stops in (
            chosen.sum(0) > 0 if self._threshold and ends_a_round else None,
            is_exhausted,
        ):
            if stops is not None:
                self.lengths = self.lengths.masked_fill(self.going & stops, n)
                self.going = self.going & ~stops

    def at(self, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """The tallies (R, M, 5), log posteriors and estimates of runs that may reach this size."""
        tallies, saved = self._tallies.clone(), (size - self.lengths).clamp_min(0)
        shares = tallies[..., Count.VERDICTS].clone()
        shares[0] += shares.sum(0) == 0  # A run may spend its budget and stay undecided.
        tallies[..., Count.SITES_SAVED] = shares * saved
        return tallies.transpose(0, 1), self._log_posterior, self._estimates
