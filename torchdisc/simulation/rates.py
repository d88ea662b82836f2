"""From verdicts to hit rates."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import torch
from torch import Tensor

from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.maximum.fitting import warn_of_doubts
from torchdisc.inference.verdict import Procedure


class Count(IntEnum):
    """The last axis of a tally (..., M, 5), whose entries add up over draws."""

    VERDICTS = 0
    FAILED = 1
    ON_BOUND = 2
    UNCONFIRMED = 3
    SITES_SAVED = 4
    """The sites left unmeasured by the runs that stopped early with a verdict for this rival."""


@dataclass(frozen=True)
class HitRates:
    """The outcome of a simulation, with leading shape (...)."""

    average: Tensor | None
    """The prior-weighted share of right verdicts; None if the truth is none of the rivals."""
    stderr: Tensor | None
    """The standard error of `average`."""
    confusion: Tensor
    """The share of verdicts, (..., truth, chosen). With a threshold, the rest is undecided."""
    draws: int
    """The number of realisations of each true model."""
    failed_fits: Tensor
    """How many fits, or integrals, fell short of their tolerance, (..., truth, rival)."""
    fits_on_bound: Tensor
    """How many fits ended on a bound, (..., truth, rival)."""
    unconfirmed_fits: Tensor | None = field(default=None, kw_only=True)
    """How many fits had climbs that disagreed, with one alone the best, (..., truth, rival)."""
    right: Tensor | None = field(default=None, kw_only=True)
    """Each truth's share of right verdicts, (..., truth); None if it is none of the rivals."""

    @property
    def undecided(self) -> Tensor:
        """The share in which no posterior reached the threshold, (..., truth)."""
        rest = 1 - self.confusion.sum(-1)
        return rest.masked_fill(rest < 1e-12, 0.0)

    @property
    def wrong(self) -> Tensor | None:
        """The share of verdicts for another rival, (..., truth); None as for `right`."""
        return None if self.right is None else (self.confusion.sum(-1) - self.right).clamp_min(0)


def tally(counts: dict[Count, Tensor]) -> Tensor:
    """Stack counts of one shape (...) as (..., 5), with 0 for those that are left out."""
    zero = torch.zeros_like(counts[Count.VERDICTS])
    return torch.stack([counts.get(count, zero).to(zero.dtype) for count in Count], dim=-1)


def flags_of(fits: Sequence[Fits]) -> dict[Count, Tensor]:
    """Return what went wrong in each rival's fits to the same B realisations, (M, B) each."""
    return {
        Count.FAILED: torch.stack([fit.failed for fit in fits]),
        Count.ON_BOUND: torch.stack([fit.on_bound.any(-1) for fit in fits]),
        Count.UNCONFIRMED: torch.stack([fit.unconfirmed for fit in fits]),
    }


def warn_about(rates: HitRates, procedure: Procedure) -> None:
    """Warn if the fits or the evidences behind these rates are in doubt."""
    assert rates.unconfirmed_fits is not None
    total = rates.draws * rates.failed_fits.numel()
    if procedure.fitting:
        warn_of_doubts(int(rates.failed_fits.sum()), int(rates.unconfirmed_fits.sum()), total)
    elif procedure.integrates and (failed := int(rates.failed_fits.sum())) > total / 100:
        warnings.warn(
            f"{failed} of {total} evidences did not reach their tolerance, so their verdicts "
            "may be off. Narrow the priors, or give the models a noise_ratio if they have no noise",
            stacklevel=3,
        )


def hit_rates(tallies: Tensor, draws: int, prior: Tensor, truths: Sequence[int | None]) -> HitRates:
    """Summarise tallies (..., T, M, 5), given each truth's position among the rivals."""
    chosen = tallies[..., Count.VERDICTS]
    average = stderr = right = None
    if None not in truths:
        hits = torch.stack([chosen[..., row, rival] for row, rival in enumerate(truths)], dim=-1)
        weights = prior if len(truths) > 1 else prior.new_ones(1)
        right = hits / draws
        average = (right * weights).sum(-1).clamp_max(1)
        # Half a hit and half a miss are added, so that a run with no misses claims no certainty.
        rate = (hits + 0.5) / (draws + 1)
        stderr = (weights.square() * rate * (1 - rate) / draws).sum(-1).sqrt()
    return HitRates(
        average,
        stderr,
        chosen / draws,
        draws,
        tallies[..., Count.FAILED].long(),
        tallies[..., Count.ON_BOUND].long(),
        unconfirmed_fits=tallies[..., Count.UNCONFIRMED].long(),
        right=right,
    )


def mean_sizes(tallies: Tensor, runs: int, sizes: Sequence[int]) -> Tensor:
    """Return a run's mean size (S, T) under each of S limits, from tallies (S, T, M, 5)."""
    return tallies.new_tensor(sizes).unsqueeze(-1) - tallies[..., Count.SITES_SAVED].sum(-1) / runs


def hits(tallies: Tensor, prior: Tensor) -> Tensor:
    """Count the right verdicts (...) in tallies (..., M, M, 5), weighted by the prior."""
    return tallies[..., Count.VERDICTS].diagonal(dim1=-2, dim2=-1) @ prior


def between_designs(rates: Tensor, draws: Tensor) -> Tensor:
    """Return the standard error of the pooled rates (K,) of random designs with draws (K,)."""
    shares = draws / draws.sum()
    deviations = shares * (rates - shares @ rates)
    return (deviations.square().sum() * len(rates) / (len(rates) - 1)).sqrt()
