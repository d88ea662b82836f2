"""The verdict on real observations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import (
    Array,
    as_points,
    as_prior,
    device_of,
    warn_of_odd_values,
    without_gradients,
)
from torchdisc._disguises import discreteness
from torchdisc._memory import asking_once
from torchdisc._progress import step
from torchdisc.analysis.diagnostics import CHECKS, examine
from torchdisc.analysis.influence import decisive_rows
from torchdisc.analysis.integration import summarise
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.fit_setup.request import FitLike
from torchdisc.inference.fit_setup.unstated_noise import with_starting_noise
from torchdisc.inference.integral.effort import Precision, as_precision
from torchdisc.inference.maximum.aliases import report_aliases
from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.maximum.fitting import maximise_likelihood, warn_of_doubts
from torchdisc.inference.maximum.uncertainty import standard_errors
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.trend import require_full_rank, rivals_given
from torchdisc.inference.verdict import (
    USUAL_THRESHOLD,
    Fitting,
    Procedure,
    VerdictRule,
    as_procedure,
    as_threshold,
    posterior,
)
from torchdisc.models.equations.outputs import as_outputs
from torchdisc.models.model import (
    Model,
    ModelLike,
    as_model,
    as_process,
    as_stated_rivals,
)
from torchdisc.models.process import GaussianProcess
from torchdisc.models.site_checks import check_sites

_REJECTION_LEVEL = 0.01


@dataclass(frozen=True)
class Comparison:
    """What the data say about M rivals."""

    models: list[Model]
    """As fitted, or with unknown parameters at their posterior medians. With a period, an angle or
    an equation, they stand instead at the likeliest of many draws."""
    log_likelihood: Tensor
    """(M,), at the fitted values; with `reml`, the restricted one."""
    posterior: Tensor
    """(M,), from the prior and the evidence, or from the maximised likelihoods with no charge for
    what was fitted. The verdict rests on `probabilities`."""
    free_parameters: list[int]
    """For each rival, how many of the values in `fit` the data can determine."""
    bic: Tensor
    """(M,); lower is better. Without `fit`, it is −2 `log_evidence`."""
    bic_posterior: Tensor
    """(M,): the posterior with each rival charged for its free parameters."""
    winner: int | None
    """The rival whose entry of `probabilities` reaches the threshold.

    None if the data do not decide yet, and after fitting to constant data or to no more values
    than there are parameters.
    """
    fit_checks: dict[str, Tensor]
    """P-values (M,) of the residuals' "size", "shape" and "pattern"."""
    goodness_of_fit: Tensor
    """(M,): one p-value for the three checks together."""
    rejected: list[bool]
    """Where that is below 0.01. If all are, the winner is only the least wrong."""
    failed: list[bool]
    """Where a fit stopped short of a maximum."""
    on_bound: list[list[str]]
    """For each rival, the estimates that ended on a bound."""
    verdict: str = field(default="bic", kw_only=True)
    """The rule that decides: "bic", "likelihood" or "evidence"."""
    fitted: list[list[str]] = field(default_factory=list, kw_only=True)
    """For each rival, the names of what was estimated."""
    fixed: list[list[str]] = field(default_factory=list, kw_only=True)
    """For each rival, the names of what stayed as it was given."""
    stderr: list[dict[str, Any]] = field(default_factory=list, kw_only=True)
    """For each rival, the standard errors of its estimates; None where one would mean nothing."""
    unconfirmed: list[bool] = field(default_factory=list, kw_only=True)
    """Where climbs ended at different maxima, and only one of them at the highest."""
    log_evidence: Tensor | None = field(default=None, kw_only=True)
    """(M,): the log-likelihood with the unknown parameters integrated out; None with `fit`."""
    evidence_error: Tensor | None = field(default=None, kw_only=True)
    """(M,): the likely size of its numerical error."""
    intervals: list[dict[str, Any]] = field(default_factory=list, kw_only=True)
    """For each rival, central 95% credible intervals (low, high) of its unknown parameters."""
    widened_posterior: Tensor | None = field(default=None, kw_only=True)
    """(M,): `posterior` if every range were twice as wide; None if no prior is a range."""
    loo_residuals: Tensor | None = field(default=None, kw_only=True)
    """(M, n): each observation less its prediction from the others, in predicted deviations.
    With several outputs it is (M, n, O), and NaN where y is."""
    loo_error: Tensor | None = field(default=None, kw_only=True)
    """(M,): the root mean square of those misses, in the unit of y; None for several outputs."""
    loo_log_score: Tensor | None = field(default=None, kw_only=True)
    """(M,): their mean log density; higher is better. All three hold `models` fixed."""
    aliases: list[list[dict[str, Any]]] = field(default_factory=list, kw_only=True)
    """For each rival, other periods that fit nearly as well, each with its "log_likelihood"."""
    medians: list[dict[str, Any]] = field(default_factory=list, kw_only=True)
    """For each rival, the posterior medians of its unknown parameters; empty if there are none."""
    draws: list[dict[str, Tensor]] = field(default_factory=list, kw_only=True, repr=False)
    """Likewise, 2,048 draws of each, with a further axis for several components."""
    undefined_share: Tensor | None = field(default=None, kw_only=True)
    """(M,): the share of the prior under which an equation is NaN or infinite at one of the sites,
    and so has no likelihood; None unless parameters are unknown."""
    loo_log_density: Tensor | None = field(default=None, kw_only=True, repr=False)
    """(M, n): the log density of each row given the others, summed over any outputs."""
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
        """(M,): those that decide. `bic_posterior` under the verdict "bic", else `posterior`."""
        return self.bic_posterior if self.verdict == "bic" else self.posterior

    @property
    def caveats(self) -> list[str]:
        """What to report with the verdict: a poor fit, discrete values and decisive rows."""
        return caveats_of(self, _counted_from_zero)


def caveats_of(comparison: Comparison, name_rows: Callable[[list[int]], str]) -> list[str]:
    """`Comparison.caveats`, with any rows as the reader knows them. One on the fit comes first."""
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
        >>> verdict.posterior.round(decimals=3).tolist(), verdict.winner
        ([0.023, 0.977], 1)
    """
    return checked_weighing(
        models, x, y, fit, prior, threshold, reml, verdict, tolerance, seed
    ).comparison


@without_gradients
@asking_once()
def checked_weighing(
    models: Sequence[ModelLike],
    x: Array,
    y: Array,
    fit: FitLike,
    prior: Array | None,
    threshold: float,
    reml: bool,
    verdict: VerdictRule,
    tolerance: float | None,
    seed: int,
) -> "Weighing":
    models = with_starting_noise(models, fit, y)
    stated = as_stated_rivals(models)
    check_sites(stated, x=x)
    x = as_points(x, "x", device_of(x=x, y=y)).detach()
    y = as_outputs(y, x, stated[0]).detach()
    rivals = rivals_given(models, x[None], y[None])
    probabilities = as_prior(prior, len(rivals), x.device)
    procedure = as_procedure(rivals, fit, reml, verdict, as_threshold(threshold))
    procedure = replace(procedure, precision=as_precision(tolerance, seed))
    require_estimable(rivals, procedure, x)
    warn_of_odd_values(y)
    return weigh(rivals, procedure, probabilities, x, y)


def require_estimable(rivals: Sequence[GaussianProcess], procedure: Procedure, x: Tensor) -> None:
    """Refuse sites (n, d) that leave a covariate's fitted or flat coefficient undetermined."""
    for request in procedure.fitting.requests if procedure.fitting else ():
        require_full_rank(request.process, request.overrides, x)
    for rival in rivals:
        require_full_rank(rival, rival.unknowns.flat if rival.unknowns else [], x)


class Weighing(NamedTuple):
    comparison: Comparison
    log_weight: Tensor
    """What the data say for each rival under the verdict rule, (M,)."""
    state: PosteriorState | None = None
    """If any parameter is unknown."""


@without_gradients
def weigh(
    rivals: Sequence[GaussianProcess], procedure: Procedure, prior: Tensor, x: Tensor, y: Tensor
) -> Weighing:
    """`compare`, for arguments that have been checked."""
    found = (_weighed_by_output if rivals[0].outputs else _weighed)(rivals, procedure, prior, x, y)
    comparison, rows = found.comparison, []
    if not all(comparison.rejected):
        assert comparison.loo_log_density is not None
        rows = decisive_rows(
            None if procedure.fitting or procedure.integrates else rivals,
            x,
            y,
            found.log_weight + prior.log(),
            comparison.loo_log_density,
            procedure.threshold or USUAL_THRESHOLD,
        )
    causes = map(discreteness, y.reshape(len(y), -1).T.cpu().numpy())
    comparison = replace(
        comparison, decisive_rows=rows, discreteness=next(filter(None, causes), None)
    )
    return found._replace(comparison=comparison)


def _weighed_by_output(
    rivals: Sequence[GaussianProcess], procedure: Procedure, prior: Tensor, x: Tensor, y: Tensor
) -> Weighing:
    """For observations (n, O), with NaN where an output is missing."""
    is_measured = ~y.isnan()
    found = _weighed(
        rivals, procedure, prior, rivals[0].entries(x)[is_measured.flatten()], y[is_measured]
    )
    residuals = y.new_full((len(rivals), *y.shape), torch.nan)
    densities, flat = torch.zeros_like(residuals), found.comparison
    assert flat.loo_residuals is not None and flat.loo_log_density is not None
    residuals[:, is_measured], densities[:, is_measured] = flat.loo_residuals, flat.loo_log_density
    return found._replace(
        comparison=replace(
            flat, loo_residuals=residuals, loo_error=None, loo_log_density=densities.sum(-1)
        )
    )


def _weighed(
    rivals: Sequence[GaussianProcess], procedure: Procedure, prior: Tensor, x: Tensor, y: Tensor
) -> Weighing:
    threshold = procedure.threshold or USUAL_THRESHOLD
    if procedure.fitting:
        return _by_fitting(procedure.fitting, prior, x, y, threshold)
    if procedure.integrates:
        return _by_evidence(rivals, prior, x, y, threshold, procedure.precision)
    comparison = _as_stated(rivals, prior, x, y, threshold)
    exact = replace(
        comparison,
        log_evidence=comparison.log_likelihood,
        evidence_error=torch.zeros_like(comparison.log_likelihood),
    )
    return Weighing(exact, comparison.log_likelihood)


def _as_stated(
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    x: Tensor,
    y: Tensor,
    threshold: float,
    counts: Sequence[int] = (),
) -> Comparison:
    """With every parameter taken as known, though `counts` of each rival's suit these data."""
    models = [as_model(rival) for rival in rivals]
    adjusted = [counts[k] if counts and own.is_equation else 0 for k, own in enumerate(rivals)]
    found = examine([as_process(model) for model in models], x, y, adjusted)
    log_likelihood, checks = found.log_likelihood, found.checks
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
        loo_residuals=found.loo_miss / found.loo_variance.sqrt(),
        loo_error=found.loo_miss.square().mean(-1).sqrt(),
        loo_log_score=found.loo_log_density.mean(-1),
        loo_log_density=found.loo_log_density,
    )


def _by_fitting(
    fitting: Fitting, prior: Tensor, x: Tensor, y: Tensor, threshold: float
) -> Weighing:
    fitted = fitting.at(x)
    fits = []
    for free in fitted.free:
        step(f"fitting {free.process.label}")
        fits.append(maximise_likelihood(free, x[None], y[None, None]))
    pairs = list(zip(fitted.free, fits, strict=True))
    failed, unconfirmed = [bool(fit.failed) for fit in fits], [bool(f.unconfirmed) for f in fits]
    warn_of_doubts(sum(failed), sum(unconfirmed), len(fits))

    rivals = [free.process.with_values(free.estimates(fit.x)) for free, fit in pairs]
    stated = _as_stated(rivals, prior, x, y, threshold, fitted.counts)
    log_likelihood = stated.log_likelihood
    if fitted.free[0].removed:
        log_likelihood = torch.cat([fit.log_likelihood for fit in fits])
    bic, log_weight = fitted.bic(log_likelihood, len(y)), fitted.log_weight(log_likelihood, len(y))
    counts = list(fitted.counts)
    # Fitted to constant values, as to too few, likelihoods are held back only by the bounds.
    is_telling = fitted.can_tell(len(y)) and (not any(counts) or y.max() > y.min())
    comparison = replace(
        stated,
        log_likelihood=log_likelihood,
        posterior=posterior(prior, log_likelihood),
        free_parameters=counts,
        bic=bic,
        bic_posterior=posterior(prior, -bic / 2),
        winner=_winner(posterior(prior, log_weight), threshold) if is_telling else None,
        failed=failed,
        on_bound=[_on_bound(free, fit) for free, fit in pairs],
        verdict=fitted.rule,
        fitted=[free.fitted for free in fitted.free],
        fixed=[free.fixed for free in fitted.free],
        stderr=[_stderr(free, fit, x, y) for free, fit in pairs],
        unconfirmed=unconfirmed,
        aliases=[report_aliases(free, fit) for free, fit in pairs],
    )
    return Weighing(comparison, log_weight)


def _by_evidence(
    rivals: Sequence[GaussianProcess],
    prior: Tensor,
    x: Tensor,
    y: Tensor,
    threshold: float,
    precision: Precision,
) -> Weighing:
    state = PosteriorState.given(rivals, prior, x[None], y[None], precision=precision)
    found, log_evidence = summarise(state, threshold), state.log_evidence[:, 0]
    stated = _as_stated(found.typical, prior, x, y, threshold, list(map(len, found.intervals)))
    probability = state.probability[:, 0]
    comparison = replace(
        stated,
        posterior=probability,
        bic=-2 * log_evidence,
        bic_posterior=probability,
        winner=_winner(probability, threshold),
        verdict="evidence",
        fixed=[
            [name for name in names if name not in intervals]
            for names, intervals in zip(stated.fixed, found.intervals, strict=True)
        ],
        log_evidence=log_evidence,
        evidence_error=state.error[:, 0],
        intervals=found.intervals,
        medians=found.medians,
        draws=found.draws,
        undefined_share=torch.cat([own.integrand.undefined_share(x[None]) for own in state.rivals]),
        widened_posterior=found.widened_posterior,
    )
    return Weighing(comparison, log_evidence, state)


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
