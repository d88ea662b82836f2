"""From verdicts to hit rates."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.inference.fits import Fits
from torchdisc.inference.fitting import warn_of_doubts
from torchdisc.inference.verdict import Judge, count_verdicts
from torchdisc.models.model import ModelLike, as_process
from torchdisc.models.process import GaussianProcess

TALLY = 4


@dataclass(frozen=True)
class HitRates:
    """The outcome of a simulation, with leading shape (...)."""

    average: Tensor | None
    """The prior-weighted share of right verdicts; None if the truth is none of the rivals."""
    stderr: Tensor | None
    """The standard error of `average`."""
    confusion: Tensor
    """The share of verdicts, (..., truth, chosen)."""
    draws: int
    """Per true model."""
    failed_fits: Tensor
    """How many fits stopped short of a maximum, (..., truth, fitted)."""
    fits_on_bound: Tensor
    """How many fits ended on a bound, (..., truth, fitted)."""
    unconfirmed_fits: Tensor | None = field(default=None, kw_only=True)
    """In how many the climbs disagreed and reached the best only once, (..., truth, fitted)."""


class Truth(NamedTuple):
    process: GaussianProcess
    rival: int | None
    """Its position among the rivals, if it is one."""

    def position(self, rivals: int) -> int:
        """Its place with an outsider after the rivals, which also names its random stream."""
        return rivals if self.rival is None else self.rival


def as_truths(
    truth: ModelLike | None, models: Sequence[ModelLike], rivals: Sequence[GaussianProcess]
) -> list[Truth]:
    """Each rival in turn, or the one model given."""
    everyone = [Truth(rival, index) for index, rival in enumerate(rivals)]
    if truth is None:
        return everyone
    same = [own for own, model in zip(everyone, models, strict=True) if model is truth]
    return same[:1] or [Truth(as_process(truth, "truth"), None)]


def tally(chosen: Tensor) -> Tensor:
    """Verdicts (..., M) as a tally (..., M, 4).

    It holds verdicts, failed fits, fits on a bound and unconfirmed fits.
    """
    return torch.nn.functional.pad(chosen.unsqueeze(-1), (0, TALLY - 1))


def tally_fits(judge: Judge, fits: Sequence[Fits], prior: Tensor, n: int) -> Tensor:
    """The tally (M, 4) of each rival's fits to the same realisations of n sites."""
    log_weight = judge.log_weight(torch.stack([fit.log_likelihood for fit in fits]), n)
    chosen = count_verdicts(log_weight + prior.log()[:, None])
    flags = [torch.stack([fit.failed, fit.on_bound.any(-1), fit.unconfirmed]) for fit in fits]
    return torch.cat([chosen.unsqueeze(-1), torch.stack(flags).sum(-1)], dim=-1)


def warn_about_fits(rates: HitRates) -> None:
    assert rates.unconfirmed_fits is not None
    failed, unconfirmed = rates.failed_fits.sum(), rates.unconfirmed_fits.sum()
    warn_of_doubts(int(failed), int(unconfirmed), rates.draws * rates.failed_fits.numel())


def hit_rates(tallies: Tensor, draws: int, prior: Tensor, truths: Sequence[int | None]) -> HitRates:
    """Summarise tallies (..., T, M, 4), given each truth's position among the rivals."""
    chosen, failed, on_bound, unconfirmed = tallies.unbind(-1)
    average = stderr = None
    if None not in truths:
        hits = torch.stack([chosen[..., row, rival] for row, rival in enumerate(truths)], dim=-1)
        weights = prior if len(truths) > 1 else prior.new_ones(1)
        average = (hits / draws * weights).sum(-1).clamp_max(1)
        # Half a hit and half a miss are added, so that a run with no misses claims no certainty.
        rate = (hits + 0.5) / (draws + 1)
        stderr = (weights.square() * rate * (1 - rate) / draws).sum(-1).sqrt()
    return HitRates(
        average,
        stderr,
        chosen / draws,
        draws,
        failed.long(),
        on_bound.long(),
        unconfirmed_fits=unconfirmed.long(),
    )
