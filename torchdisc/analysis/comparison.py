"""The verdict on real observations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import (
    Array,
    as_prior,
    warn_of_odd_values,
    without_gradients,
)
from torchdisc._disguises import discreteness
from torchdisc._memory import asking_once
from torchdisc.analysis.diagnostics import CHECKS, examine
from torchdisc.analysis.influence import decisive_rows
from torchdisc.analysis.integration import summarise
from torchdisc.gaussian.limits import require_solvable
from torchdisc.inference.domain import adjusted_constants
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.fit_setup.request import FitLike
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.integral.integrand import Evidence
from torchdisc.inference.maximum.aliases import report_aliases
from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.maximum.uncertainty import standard_errors
from torchdisc.inference.posterior.fitted import RivalFit
from torchdisc.inference.posterior.posterior import as_data, rivals_of_each
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.verdict import (
    USUAL_THRESHOLD,
    Procedure,
    VerdictRule,
    as_procedure,
    as_threshold,
    posterior,
    require_estimable,
    require_possible,
)
from torchdisc.models.model import (
    Model,
    ModelLike,
    as_model,
    as_process,
    as_stated_rivals,
)
from torchdisc.models.process import GaussianProcess
from torchdisc.models.support import expect_ties

_REJECTION_LEVEL = 0.01


@dataclass(frozen=True)
class Comparison:
    """What one data set says about M rivals."""

    models: list[Model]
    """The rivals as fitted, or with unknown parameters at their posterior medians. With a period,
    an angle or an equation, they stand instead at the likeliest of many draws."""
    log_likelihood: Tensor
    """The log-likelihoods at the fitted values, (M,); with `reml`, the restricted ones."""
    posterior: Tensor
    """The probabilities (M,) from the prior and the evidence, or from the maximised likelihoods
    with no charge for what was fitted. The verdict rests on `probabilities`."""
    free_parameters: list[int]
    """The number of each rival's values in `fit` that the data can determine."""
    bic: Tensor
    """The Bayesian information criterion, (M,); lower is better. Without `fit`, it is
    −2 `log_evidence`."""
    bic_posterior: Tensor
    """The probabilities (M,) with each rival charged for its free parameters."""
    winner: int | None
    """The rival whose entry of `probabilities` reaches the threshold.

    None if the data do not decide yet, and after fitting to constant data or to no more values
    than there are parameters.
    """
    fit_checks: dict[str, Tensor]
    """The p-values (M,) of the residuals' "size", "shape" and "pattern"."""
    goodness_of_fit: Tensor
    """One p-value for the three checks together, (M,)."""
    rejected: list[bool]
    """Whether each `goodness_of_fit` is below 0.01. If all are, the winner is just least wrong."""
    failed: list[bool]
    """Whether each fit stopped short of a maximum."""
    on_bound: list[list[str]]
    """The names of each rival's estimates that ended on a bound."""
    verdict: str = field(default="bic", kw_only=True)
    """The rule that decides: "bic", "likelihood" or "evidence"."""
    fitted: list[list[str]] = field(default_factory=list, kw_only=True)
    """The names of what each rival has estimated."""
    fixed: list[list[str]] = field(default_factory=list, kw_only=True)
    """The names of what stayed as each rival states it."""
    stderr: list[dict[str, Any]] = field(default_factory=list, kw_only=True)
    """The standard errors of each rival's estimates; None where one would mean nothing."""
    unconfirmed: list[bool] = field(default_factory=list, kw_only=True)
    """Whether each rival's climbs ended at different maxima, and only one at the highest."""
    log_evidence: Tensor | None = field(default=None, kw_only=True)
    """The log-likelihoods (M,) with the unknown parameters integrated out; None with `fit`."""
    evidence_error: Tensor | None = field(default=None, kw_only=True)
    """The likely size of the numerical error in `log_evidence`, (M,)."""
    intervals: list[dict[str, Any]] = field(default_factory=list, kw_only=True)
    """The central 95% credible intervals (low, high) of each rival's unknown parameters."""
    widened_posterior: Tensor | None = field(default=None, kw_only=True)
    """The `posterior` (M,) if every range were twice as wide; None if no prior is a range."""
    loo_residuals: Tensor | None = field(default=None, kw_only=True)
    """Each observation less its prediction from the others, in predicted deviations, (M, n).
    With several outputs it is (M, n, O), and NaN where y is. For a response they are randomised
    quantile residuals."""
    loo_error: Tensor | None = field(default=None, kw_only=True)
    """The root mean square (M,) of those misses, in the unit of y; None for several outputs."""
    loo_log_score: Tensor | None = field(default=None, kw_only=True)
    """Their mean log density, (M,); higher is better. All three hold `models` fixed."""
    aliases: list[list[dict[str, Any]]] = field(default_factory=list, kw_only=True)
    """Each rival's other periods that fit nearly as well, each with its "log_likelihood"."""
    medians: list[dict[str, Any]] = field(default_factory=list, kw_only=True)
    """The posterior medians of each rival's unknown parameters; empty if there are none."""
    draws: list[dict[str, Tensor]] = field(default_factory=list, kw_only=True, repr=False)
    """A sample of 2,048 of each unknown parameter, with a further axis for several components."""
    undefined_share: Tensor | None = field(default=None, kw_only=True)
    """The share (M,) of the prior under which an equation is NaN or infinite at one of the sites,
    and so has no likelihood; None unless parameters are unknown."""
    loo_log_density: Tensor | None = field(default=None, kw_only=True, repr=False)
    """The log density of each row given the others, summed over any outputs, (M, n)."""
    decisive_rows: list[int] = field(default_factory=list, kw_only=True)
    """One or two rows, from 0, that by those densities give the most probable model two thirds
    of its lead, and without which it is short of the threshold; empty if there are no such."""
    discreteness: str | None = field(default=None, kw_only=True)
    """How the values are too discrete for Gaussian models, if they are."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        newer: dict[str, Any] = {
            "aliases": [[] for _ in state["models"]],
            "medians": [],
            "draws": [],
            "decisive_rows": [],
        }
        vars(self).update(newer | state)

    @property
    def probabilities(self) -> Tensor:
        """The probabilities (M,) that decide: `bic_posterior` under "bic", else `posterior`."""
        return self.bic_posterior if self.verdict == "bic" else self.posterior

    @property
    def caveats(self) -> list[str]:
        """What to report with the verdict: a poor fit, discrete values and decisive rows."""
        return caveats_of(self, _counted_from_zero)


def caveats_of(comparison: Comparison, name_rows: Callable[[list[int]], str]) -> list[str]:
    """Return the caveats, with rows named as the reader knows them. One on the fit comes first."""
    leader, caveats = int(comparison.probabilities.argmax()), []
    if all(comparison.rejected):
        caveats.append("Every model fails the goodness-of-fit check.")
    elif comparison.rejected[leader]:
        name = comparison.models[leader].name
        caveats.append(f"The most probable model, {name}, fails the goodness-of-fit check.")
    if comparison.discreteness:
        caveats.append(f"The probabilities may be too sure, since {comparison.discreteness}.")
    if comparison.decisive_rows:
        caveats.append(
            "By the leave-one-out scores, most of the best model's lead comes from "
            f"{name_rows(comparison.decisive_rows)}; check for slips there, and see whether the "
            "verdict holds without."
        )
    return caveats


def _counted_from_zero(rows: list[int]) -> str:
    return f"row{'s' * (len(rows) > 1)} {' and '.join(map(str, rows))} (counting from 0)"


@without_gradients
@asking_once()
def compare(
    models: Sequence[ModelLike],
    x: Array,
    y: Array,
    *,
    fit: FitLike = None,
    prior: Array | None = None,
    threshold: float = 0.95,
    reml: bool = False,
    verdict: VerdictRule = "bic",
    tolerance: float | None = None,
    seed: int = 0,
) -> Comparison:
    """Weigh the models against observations, integrating over any unknown parameters.

    Args:
        models: The rivals.
        x: The sites, (n, d).
        y: The observations, (n,); or (n, O) for several outputs, with NaN where one is missing.
        prior: The rivals' probabilities, (M,); equal by default.
        threshold: The posterior probability that makes a winner.
        fit: What every rival estimates from the data before the verdict.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.
        tolerance: The standard error to reach in each log evidence that is sampled, however long
            it takes. By default 0.01, or 0.03 above 200 rows, within a limit on the work.
        seed: Fixes the random numbers of that sampling.

    Returns:
        A `Comparison`, with the models as fitted. Report its `caveats` with the verdict.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> x, y = [[0.0], [0.2], [0.4], [0.6]], [0.1, 0.3, 0.45, 0.55]
        >>> verdict = td.compare(models, x, y)
        >>> verdict.probabilities.round(decimals=3).tolist(), verdict.winner
        ([0.023, 0.977], 1)
    """
    group = checked_data(
        models,
        x,
        y,
        fit=fit,
        prior=prior,
        threshold=threshold,
        reml=reml,
        verdict=verdict,
        tolerance=tolerance,
        seed=seed,
    )
    return weigh(*group).comparison


# No named tuple: released pickles hold one of this name with other fields, which they discard.
@dataclass(frozen=True)
class Weighing:
    """The posterior of one data set, and the report on it."""

    comparison: Comparison
    state: PosteriorState


class Group(NamedTuple):
    """One data set and how it is to be weighed: the checked arguments of `weigh`."""

    rivals: Sequence[GaussianProcess]
    procedure: Procedure
    prior: Tensor
    x: Tensor
    y: Tensor

    @property
    def measured(self) -> tuple[Tensor, Tensor]:
        """The sites and the values, with a row for each output that has been measured."""
        if not self.rivals[0].outputs:
            return self.x, self.y
        is_measured = ~self.y.isnan()
        return self.rivals[0].entries(self.x)[is_measured.flatten()], self.y[is_measured]

    def posterior(self, evidences: Sequence[Evidence] = ()) -> PosteriorState:
        """Weigh the rivals, by any `evidences` that are at hand."""
        (x, y), procedure = self.measured, self.procedure
        return PosteriorState.from_data(
            self.rivals,
            self.prior,
            x[None],
            y[None],
            precision=procedure.precision,
            fitting=procedure.fitting,
            evidences=evidences,
        )


@without_gradients
def checked_data(
    models: Sequence[ModelLike],
    x: Array,
    y: Array,
    *,
    fit: FitLike = None,
    prior: Array | None = None,
    threshold: float = USUAL_THRESHOLD,
    reml: bool = False,
    verdict: VerdictRule = "bic",
    tolerance: float | None = None,
    seed: int = 0,
    fewest: int = 2,
) -> Group:
    """Check the arguments of `compare`, with at least `fewest` models."""
    models = with_starting_noise(models, fit, y)
    x, y = as_data(as_stated_rivals(models, fewest), x, y, batched=False)
    x, y = x.detach(), y.detach()
    rivals = rivals_of_each(models, x[None], y[None])
    probabilities = as_prior(prior, len(rivals), x.device)
    procedure = as_procedure(rivals, fit, reml, verdict, as_threshold(threshold), tolerance, seed)
    require_solvable(rivals, x, "x")
    require_estimable(rivals, procedure, x)
    warn_of_odd_values(y, expect_ties(rivals))
    return Group(rivals, procedure, probabilities, x, y)


@without_gradients
@asking_once()
def weigh(
    rivals: Sequence[GaussianProcess],
    procedure: Procedure,
    prior: Tensor,
    x: Tensor,
    y: Tensor,
    state: PosteriorState | None = None,
    wider: Sequence[Evidence | None] = (),
) -> Weighing:
    """Weigh the rivals on y (n,) or (n, O) at x (n, d). The arguments have been checked.

    `state` is the posterior of fitted or unknown parameters, if that is at hand, and `wider` is as
    for `summarise`.
    """
    threshold = procedure.threshold or USUAL_THRESHOLD
    group = Group(rivals, procedure, prior, x, y)
    entries, values = group.measured
    is_known = not (procedure.fitting or procedure.integrates)
    if is_known:
        # The checks factorise each covariance in turn, and so give the likelihoods at no cost.
        comparison = _examined(rivals, prior, entries, values, threshold)
        exact = comparison.log_likelihood
        comparison = replace(comparison, log_evidence=exact, evidence_error=torch.zeros_like(exact))
        state = PosteriorState.from_likelihoods(
            rivals, exact.unsqueeze(-1), prior, entries[None], values[None]
        )
    else:
        state = state or group.posterior()
        comparison = (
            _by_fits(state, threshold)
            if procedure.fitting
            else _by_evidence(state, threshold, wider)
        )
    if rivals[0].outputs:
        comparison = _by_output(comparison, ~y.isnan())

    rows = []
    if len(rivals) > 1 and not all(comparison.rejected):
        assert comparison.loo_log_density is not None
        log_posterior = state.log_evidence[:, 0] + prior.log()
        stated = rivals if is_known else None
        rows = decisive_rows(stated, x, y, log_posterior, comparison.loo_log_density, threshold)
    causes = map(discreteness, y.reshape(len(y), -1).T.cpu().numpy())
    cause = None if expect_ties(rivals) else next(filter(None, causes), None)
    return Weighing(replace(comparison, decisive_rows=rows, discreteness=cause), state)


def _by_output(flat: Comparison, is_measured: Tensor) -> Comparison:
    """Arrange the leave-one-out results by row and output, with NaN where one is not measured."""
    assert flat.loo_residuals is not None and flat.loo_log_density is not None
    residuals = flat.loo_residuals.new_full((len(flat.models), *is_measured.shape), torch.nan)
    densities = torch.zeros_like(residuals)
    residuals[:, is_measured] = flat.loo_residuals
    densities[:, is_measured] = flat.loo_log_density
    return replace(flat, loo_residuals=residuals, loo_error=None, loo_log_density=densities.sum(-1))


def _examined(
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    x: Tensor,
    y: Tensor,
    threshold: float,
    counts: Sequence[int] = (),
) -> Comparison:
    """Compare the rivals as if all were known, though `counts` of each one's values suit y."""
    models = [as_model(rival) for rival in rivals]
    adjusted = list(map(adjusted_constants, rivals, counts or [0] * len(rivals)))
    found = examine([as_process(model) for model in models], x, y, adjusted)
    log_likelihood, checks = found.log_likelihood, found.checks
    require_possible(rivals, log_likelihood)
    probability = posterior(prior, log_likelihood)
    together = (len(CHECKS) * checks.amin(-1)).clamp_max(1)
    return Comparison(
        models=models,
        log_likelihood=log_likelihood,
        posterior=probability,
        free_parameters=[0 for _ in models],
        bic=-2 * log_likelihood,
        bic_posterior=probability,
        winner=_winner(probability, threshold),
        fit_checks=dict(zip(CHECKS, torch.unbind(checks, -1), strict=True)),
        goodness_of_fit=together,
        rejected=(together < _REJECTION_LEVEL).tolist(),
        failed=[False for _ in models],
        on_bound=[[] for _ in models],
        fitted=[[] for _ in models],
        fixed=[list(model.hyperparameters) for model in models],
        stderr=[{} for _ in models],
        unconfirmed=[False for _ in models],
        intervals=[{} for _ in models],
        aliases=[[] for _ in models],
        loo_residuals=found.loo_score,
        loo_error=found.loo_miss.square().mean(-1).sqrt(),
        loo_log_score=found.loo_log_density.mean(-1),
        loo_log_density=found.loo_log_density,
    )


def _by_fits(state: PosteriorState, threshold: float) -> Comparison:
    """Report on the posterior of one data set under fitted rivals."""
    x, y, prior, fitted = state.design.points[0], state.y[0], state.prior, state.fitted
    rivals = [rival for rival in state.rivals if isinstance(rival, RivalFit)]
    assert fitted is not None
    processes = [rival.at_estimates() for rival in rivals]
    log_likelihood = torch.cat([rival.fits.log_likelihood for rival in rivals])
    bic = fitted.bic(log_likelihood, len(y))
    return replace(
        _examined(processes, prior, x, y, threshold, fitted.counts),
        log_likelihood=log_likelihood,
        posterior=posterior(prior, log_likelihood),
        free_parameters=list(fitted.counts),
        bic=bic,
        bic_posterior=posterior(prior, -bic / 2),
        winner=_winner(state.probability[:, 0], threshold) if fitted.is_telling(y) else None,
        failed=[bool(rival.fits.failed) for rival in rivals],
        on_bound=[_on_bound(rival.free, rival.fits) for rival in rivals],
        verdict=fitted.rule,
        fitted=[rival.free.fitted for rival in rivals],
        fixed=[rival.free.fixed for rival in rivals],
        stderr=[_stderr(rival.free, rival.fits, x, y) for rival in rivals],
        unconfirmed=[bool(rival.fits.unconfirmed) for rival in rivals],
        aliases=[report_aliases(rival.free, rival.fits) for rival in rivals],
    )


def _by_evidence(
    state: PosteriorState, threshold: float, wider: Sequence[Evidence | None]
) -> Comparison:
    """Report on the posterior of one data set under rivals with unknown parameters."""
    x, y = state.design.points, state.y
    summary = summarise(state, threshold, wider)
    counts = list(map(len, summary.intervals))
    examined = _examined(summary.typical, state.prior, x[0], y[0], threshold, counts)
    probability, log_evidence = state.probability[:, 0], state.log_evidence[:, 0]
    return replace(
        examined,
        posterior=probability,
        bic=-2 * log_evidence,
        bic_posterior=probability,
        winner=_winner(probability, threshold),
        verdict="evidence",
        fixed=[
            [name for name in names if name not in intervals]
            for names, intervals in zip(examined.fixed, summary.intervals, strict=True)
        ],
        log_evidence=log_evidence,
        evidence_error=state.error[:, 0],
        intervals=summary.intervals,
        medians=summary.medians,
        draws=summary.draws,
        undefined_share=torch.cat([rival.integrand.undefined_share(x) for rival in state.rivals]),
        widened_posterior=summary.widened_posterior,
    )


def _winner(probability: Tensor, threshold: float) -> int | None:
    return int(probability.argmax()) if probability.max() >= threshold else None


def _on_bound(free: FreeParameters, fit: Fits) -> list[str]:
    flags = free.coordinates.by_place(free.coordinates.split(fit.on_bound[0]))
    return [name for name, flag in flags.items() if flag.any()]


def _stderr(free: FreeParameters, fit: Fits, x: Tensor, y: Tensor) -> dict[str, Any]:
    if not free.width:
        return {}
    errors = standard_errors(free, x[None], y[None, None], fit)[0]
    by_place = free.coordinates.by_place(free.coordinates.split(errors))
    return {name: _finite_or_none(by_place[name].tolist()) for name in free.fitted}


def _finite_or_none(value: float | list[float]) -> Any:
    if isinstance(value, list):
        return list(map(_finite_or_none, value))
    return value if value < torch.inf else None
