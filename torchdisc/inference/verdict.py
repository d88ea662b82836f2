"""The one rule that turns likelihoods into a verdict, on real data and in simulations alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchdisc._checks import as_number
from torchdisc._progress import step
from torchdisc._text import unknown
from torchdisc.gaussian.solvers.responses import IMPOSSIBLE
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.fit_setup.request import FitLike, FitRequest, as_requests
from torchdisc.inference.integral.effort import USUAL, Precision, as_precision
from torchdisc.inference.maximum.climbing import Effort
from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.maximum.fitting import maximise_likelihood
from torchdisc.inference.maximum.method import determined_by, free_at
from torchdisc.inference.surface.growing import GrowingDecompositions
from torchdisc.inference.surface.lattice import surface_form
from torchdisc.inference.trend import (
    linear_coefficients,
    require_full_rank,
    same_span,
    trend_at,
    warn_of_unused_covariates,
)
from torchdisc.models.equations.outputs import OUTPUT
from torchdisc.models.process import GaussianProcess, has_responses

VerdictRule = Literal["bic", "likelihood"]

USUAL_THRESHOLD = 0.95
"""The posterior at which `compare` names a winner, unless it is given another."""

_TIE = 1e-12
_FIT_ERROR = 1e-5
"""Charged for a parameter under any rule, so that a larger model cannot win by its fit's error."""


def posterior(prior: Tensor, log_weight: Tensor) -> Tensor:
    """Return the rivals' probabilities, from a prior (M,) and their log weights (M, ...)."""
    return (log_weight.movedim(0, -1) + prior.log()).softmax(-1).movedim(-1, 0)


def require_possible(rivals: Sequence[GaussianProcess], log_weight: Tensor) -> None:
    """Refuse data that every response rules out, going by their log weights (M, ...)."""
    if has_responses(rivals) and (log_weight < IMPOSSIBLE / 2).all(0).any():
        raise ValueError(
            "every model gives some of the values a probability of 0 or next to none, such as a "
            "count above 0 at a rate of 0; check the values, or the truth that drew them, and the "
            "models' constants"
        )


def verdicts(log_posterior: Tensor, threshold: float | None = None) -> Tensor:
    """Return each rival's share of the verdict, (M, ...): 1 for the highest, with ties split.

    All are 0 where no probability reaches `threshold`.
    """
    if threshold is not None:
        return (log_posterior.softmax(0) >= threshold).to(log_posterior.dtype)
    top = log_posterior.amax(0)
    winners = (log_posterior >= top - _TIE * (1 + top.abs())).to(log_posterior.dtype)
    return winners / winners.sum(0)


def as_threshold(threshold: float) -> float:
    """Check the posterior probability that a verdict needs."""
    if not 0.5 < as_number(threshold, "threshold") < 1:
        raise ValueError(f"threshold must lie strictly between 0.5 and 1, not {threshold}")
    return float(threshold)


@dataclass(frozen=True, eq=False)
class FittedRivals:
    """Fits every rival to observations at sites that are known, and weighs the fits."""

    free: Sequence[FreeParameters]
    rule: VerdictRule
    counts: Sequence[int]
    """The number of values that the data have to determine in each rival."""
    gaps: int = 0
    """How many entries of a design stand for an output that was not measured."""

    def fit(
        self,
        points: Tensor,
        y: Tensor,
        *,
        effort: Effort | None = None,
        warm: Sequence[Fits] | None = None,
        growing: Sequence[GrowingDecompositions | None] | None = None,
    ) -> list[Fits]:
        """Fit each rival to y (D, R, n) at entries (D, n, d), as D · R fits.

        Simulations set an `effort` of their own. Sequential runs also start from their earlier
        fits, `warm`, and supply each rival's `growing` surface.
        """
        fits = []
        for index, free in enumerate(self.free):
            if effort is None:
                step(f"fitting {free.process.label}")
            start = warm[index].x if warm else None
            surface = growing[index] if growing else None
            fits.append(
                maximise_likelihood(free, points, y, effort=effort, warm=start, growing=surface)
            )
        return fits

    def refit(self, fits: Sequence[Fits], points: Tensor, y: Tensor, effort: Effort) -> list[Fits]:
        """Search on from brief fits to the same data. One on a surface is already complete."""
        return [
            fit
            if surface_form(free)
            else maximise_likelihood(free, points, y, effort=effort, warm=fit.x)
            for free, fit in zip(self.free, fits, strict=True)
        ]

    def weigh(self, fits: Sequence[Fits], n: int) -> Tensor:
        """Return the log weights (M, B) of fits to n entries, to be added to the log prior."""
        return self.log_weight(torch.stack([fit.log_likelihood for fit in fits]), n)

    def bic(self, log_likelihood: Tensor, n: int) -> Tensor:
        """Return the BIC of maximised log-likelihoods (M, ...) at n entries."""
        charges = [
            count * math.log(n - self.gaps - free.removed) / 2
            for free, count in zip(self.free, self.counts, strict=True)
        ]
        return -2 * self._charged(log_likelihood, charges)

    def reported(self, log_likelihood: Tensor, n: int) -> Tensor:
        """Return −BIC / 2 of log-likelihoods (M, ...) at maxima, unless nothing is charged."""
        return log_likelihood if self.rule == "likelihood" else -self.bic(log_likelihood, n) / 2

    def can_tell(self, n: int) -> bool:
        """Say whether n entries outnumber the parameters. If not, only bounds hold a fit back."""
        return n - self.gaps > max(self.counts)

    def is_telling(self, y: Tensor) -> Tensor:
        """Say for each of y (..., n) whether it has enough entries, and ones that vary."""
        varies = (y.amax(-1) > y.amin(-1)) | (not any(self.counts))
        return varies & self.can_tell(y.shape[-1])

    def log_weight(self, log_likelihood: Tensor, n: int) -> Tensor:
        """Return what the rule makes of maximised log-likelihoods (M, ...) at n entries."""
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
        """Prepare for designs (D, n, d) that are `alike`, or for any from the sites (N, d)."""
        designs = self.requests[0].process.entries(points if points.ndim == 3 else points[None])
        free = [free_at(request, designs) for request in self.requests]
        if free[0].reml:
            _require_one_form(free, designs)
        counts = [int(determined_by(parameters, designs).max()) for parameters in free]
        gaps = int(_gaps(free[0].process, designs[0])) if free[0].process.outputs else 0
        return FittedRivals(free, self.rule, counts, gaps)


@dataclass(frozen=True, eq=False)
class Procedure:
    """The way from data to a verdict."""

    fitting: Fitting | None = None
    integrates: bool = False
    """Whether rivals are weighed by their evidence."""
    threshold: float | None = None
    """The posterior that a verdict needs; without one, the highest wins."""
    precision: Precision = USUAL
    """The precision that the evidences of real data are to reach."""
    is_normal: bool = True
    """Whether the rivals' observations are."""

    @property
    def is_plain(self) -> bool:
        """Whether the highest posterior of fixed normal rivals wins, which has an exact rate."""
        return self.is_normal and not (self.fitting or self.integrates or self.threshold)

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of a call, all but the threshold, that ask for this procedure."""
        arguments: dict[str, Any] = {}
        if self.fitting:
            arguments["fit"] = [
                {name: override._asdict() for name, override in request.overrides.items()}
                for request in self.fitting.requests
            ]
            arguments |= {"reml": self.fitting.requests[0].reml, "verdict": self.fitting.rule}
        return arguments | {"tolerance": self.precision.tolerance, "seed": self.precision.seed}


def as_procedure(
    rivals: Sequence[GaussianProcess],
    fit: FitLike = None,
    reml: bool = False,
    verdict: str = "bic",
    threshold: float | None = None,
    tolerance: float | None = None,
    seed: int = 0,
) -> Procedure:
    """Read these arguments of a call."""
    rules: tuple[VerdictRule, ...] = get_args(VerdictRule)
    if verdict not in rules:
        raise unknown("verdict", verdict, rules)
    requests = as_requests(fit, rivals, reml)
    for index, rival in enumerate(rivals):
        warn_of_unused_covariates(rival, requests[index].overrides if requests else ())
    return Procedure(
        Fitting(requests, rules[rules.index(verdict)]) if requests else None,
        any(rival.unknowns for rival in rivals),
        None if threshold is None else as_threshold(threshold),
        as_precision(tolerance, seed),
        not has_responses(rivals),
    )


def require_estimable(rivals: Sequence[GaussianProcess], procedure: Procedure, x: Tensor) -> None:
    """Refuse sites (n, d) that leave a covariate's fitted or flat coefficient undetermined."""
    for request in procedure.fitting.requests if procedure.fitting else ():
        require_full_rank(request.process, request.overrides, x)
    for rival in rivals:
        require_full_rank(rival, rival.unknowns.flat if rival.unknowns else [], x)


def alike(
    rivals: Sequence[GaussianProcess], fitting: Fitting | None, points: Tensor
) -> list[Tensor]:
    """Group designs (D, n, d) that determine the same parameters of each rival, as their rows.

    What a rival is charged for, and what it integrates out, depend on that.
    """
    if len(points) < 2:
        return [torch.arange(1, device=points.device)] * len(points)
    marks = [_gaps(rivals[0], points).unsqueeze(-1)]
    for index, rival in enumerate(rivals):
        flat = rival.unknowns.flat if rival.unknowns else []
        bounds = fitting.requests[index].bounds if fitting else {}
        linear = linear_coefficients(rival, list(bounds if fitting else flat), points, bounds)
        marks.append(trend_at(rival, linear, points).aliased)
    for request in fitting.requests if fitting else ():
        marks.append(determined_by(free_at(request, points), points).unsqueeze(-1))
    kinds, kind = torch.cat(marks, dim=-1).unique(dim=0, return_inverse=True)
    return [(kind == index).nonzero().squeeze(-1) for index in range(len(kinds))]


def _gaps(process: GaussianProcess, entries: Tensor) -> Tensor:
    """Count the entries of (..., n, d) that stand for an output that was not measured, as (...)."""
    return (entries[..., OUTPUT] < 0 if process.outputs else entries[..., :0, 0].bool()).sum(-1)


def _require_one_form(free: Sequence[FreeParameters], points: Tensor) -> None:
    """Refuse rivals that leave different residuals, which restricted likelihoods are of."""
    first, *others = (trend_at(rival.process, rival.linear, points) for rival in free)
    for rival, trend in zip(free[1:], others, strict=True):
        gap = (trend.offset - first.offset).unsqueeze(-1)
        outside = gap - first.basis @ (first.basis.mT @ gap)
        if not same_span(first.basis, trend.basis) or outside.norm() > 1e-7 * gap.norm():
            raise ValueError(
                f"REML cannot compare {free[0].process.label} with {rival.process.label}: their "
                "means differ in form, so their restricted likelihoods are of different data. "
                "Give both the same fitted mean, or fit without reml"
            )
