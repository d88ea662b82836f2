"""The one rule that turns likelihoods into a verdict, on real data and in simulations alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from torchdisc._checks import as_number
from torchdisc._text import unknown
from torchdisc.inference.fit_setup.free_parameters import FreeParameters, free_at
from torchdisc.inference.fit_setup.identifiability import determined
from torchdisc.inference.fit_setup.request import FitLike, FitRequest, as_requests
from torchdisc.inference.integral.effort import USUAL, Precision
from torchdisc.inference.trend import same_span, trend_at, warn_of_idle_covariates
from torchdisc.models.process import GaussianProcess

VerdictRule = Literal["bic", "likelihood"]

USUAL_THRESHOLD = 0.95
"""The posterior at which `compare` names a winner, unless it is given another."""

_TIE = 1e-12
_FIT_ERROR = 1e-5
"""Charged for a parameter under any rule, so that a larger model cannot win by its fit's error."""


def posterior(prior: Tensor, log_weight: Tensor) -> Tensor:
    """Model probabilities from a prior (M,) and what the data say, in logarithms, (M, ...)."""
    return (log_weight.movedim(0, -1) + prior.log()).softmax(-1).movedim(-1, 0)


def verdicts(log_posterior: Tensor, threshold: float | None = None) -> Tensor:
    """Each rival's share of the verdict on (M, ...): 1 for the highest, with ties split evenly.

    All are 0 where no probability reaches `threshold`.
    """
    if threshold is not None:
        return (log_posterior.softmax(0) >= threshold).to(log_posterior.dtype)
    top = log_posterior.amax(0)
    winners = (log_posterior >= top - _TIE * (1 + top.abs())).to(log_posterior.dtype)
    return winners / winners.sum(0)


def as_threshold(threshold: float) -> float:
    if not 0.5 < as_number(threshold, "threshold") < 1:
        raise ValueError(f"threshold must lie strictly between 0.5 and 1, not {threshold}")
    return float(threshold)


@dataclass(frozen=True, eq=False)
class FittedRivals:
    """Weighs rivals that are fitted at known sites."""

    free: Sequence[FreeParameters]
    rule: VerdictRule
    counts: Sequence[int]
    """For each rival, the number of values that the data have to determine."""

    def bic(self, log_likelihood: Tensor, n: int) -> Tensor:
        """From maximised log-likelihoods (M, ...) of n observations."""
        charges = [
            count * math.log(n - own.removed) / 2
            for own, count in zip(self.free, self.counts, strict=True)
        ]
        return -2 * self._charged(log_likelihood, charges)

    def can_tell(self, n: int) -> bool:
        """With no more values than parameters, only the bounds hold a likelihood back."""
        return n > max(self.counts)

    def log_weight(self, log_likelihood: Tensor, n: int) -> Tensor:
        """What the data say for each rival, (M, ...), to be added to its log prior."""
        if self.rule == "likelihood":
            return self._charged(log_likelihood, [_FIT_ERROR * count for count in self.counts])
        if not self.can_tell(n):
            return torch.zeros_like(log_likelihood)
        return -self.bic(log_likelihood, n) / 2

    @staticmethod
    def _charged(log_likelihood: Tensor, charges: list[float]) -> Tensor:
        return (log_likelihood.movedim(0, -1) - log_likelihood.new_tensor(charges)).movedim(-1, 0)


@dataclass(frozen=True, eq=False)
class Fitting:
    """How rivals are to be fitted and then weighed."""

    requests: Sequence[FitRequest]
    rule: VerdictRule

    def at(self, points: Tensor) -> FittedRivals:
        """For designs (D, n, d), or for any that are taken from the sites (N, d)."""
        designs = self.requests[0].process.entries(points if points.ndim == 3 else points[None])
        free = [free_at(request, designs) for request in self.requests]
        if free[0].reml:
            _require_one_form(free, designs)
        return FittedRivals(free, self.rule, [int(determined(own, designs).max()) for own in free])


@dataclass(frozen=True, eq=False)
class Procedure:
    """How an analyst gets from data to a verdict."""

    fitting: Fitting | None = None
    integrates: bool = False
    """Whether rivals are weighed by their evidence."""
    threshold: float | None = None
    """The posterior that a verdict needs; without one, the highest wins."""
    precision: Precision = USUAL
    """Of the evidence of real data."""

    @property
    def is_plain(self) -> bool:
        """Whether the highest posterior of fixed rivals wins, which has an exact rate."""
        return not (self.fitting or self.integrates or self.threshold)


def as_procedure(
    rivals: Sequence[GaussianProcess],
    fit: FitLike = None,
    reml: bool = False,
    verdict: str = "bic",
    threshold: float | None = None,
) -> Procedure:
    """Read these arguments of a call."""
    rules: tuple[VerdictRule, ...] = get_args(VerdictRule)
    if verdict not in rules:
        raise unknown("verdict", verdict, rules)
    requests = as_requests(fit, rivals, reml)
    for index, rival in enumerate(rivals):
        warn_of_idle_covariates(rival, requests[index].overrides if requests else ())
    return Procedure(
        Fitting(requests, rules[rules.index(verdict)]) if requests else None,
        any(rival.unknowns for rival in rivals),
        None if threshold is None else as_threshold(threshold),
    )


def _require_one_form(free: Sequence[FreeParameters], points: Tensor) -> None:
    """Restricted likelihoods are of the residuals, so all rivals must leave the same ones."""
    first, *others = (trend_at(own.process, own.linear, points) for own in free)
    for own, trend in zip(free[1:], others, strict=True):
        gap = (trend.offset - first.offset).unsqueeze(-1)
        outside = gap - first.basis @ (first.basis.mT @ gap)
        if not same_span(first.basis, trend.basis) or outside.norm() > 1e-7 * gap.norm():
            raise ValueError(
                f"REML cannot compare {free[0].process.label} with {own.process.label}: their "
                "means differ in form, so their restricted likelihoods are of different data. "
                "Give both the same fitted mean, or fit without reml"
            )
