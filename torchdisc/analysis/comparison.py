"""The verdict on real observations."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import (
    Array,
    as_observations,
    as_points,
    as_prior,
    device_of,
    without_gradients,
)
from torchdisc.analysis.diagnostics import CHECKS, fit_checks
from torchdisc.gaussian.likelihood import log_likelihoods
from torchdisc.gaussian.marginals import marginals
from torchdisc.inference.fits import Fits, unfitted
from torchdisc.inference.fitting import maximise_likelihood, warn_of_doubts
from torchdisc.inference.free import FreeParameters
from torchdisc.inference.request import FitLike, FitRequest
from torchdisc.inference.uncertainty import standard_errors
from torchdisc.inference.verdict import Fitting, VerdictRule, as_fitting, as_threshold, posterior
from torchdisc.models.model import Model, ModelLike, as_model, as_process, as_rivals
from torchdisc.models.process import GaussianProcess

_REJECTION_LEVEL = 0.01


@dataclass(frozen=True)
class Comparison:
    """What the data say about M rivals."""

    models: list[Model]
    """As fitted."""
    log_likelihood: Tensor
    """(M,), at the fitted values; with `reml`, the restricted one."""
    posterior: Tensor
    """(M,), from those likelihoods and the prior."""
    free_parameters: list[int]
    bic: Tensor
    """(M,); lower is better."""
    bic_posterior: Tensor
    """(M,): the posterior with each rival charged for its free parameters."""
    winner: int | None
    """The rival whose posterior under `verdict` reaches the threshold; None if there is none."""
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
    verdict: VerdictRule = field(default="bic", kw_only=True)
    """Which posterior decides: `bic_posterior` for "bic", and `posterior` for "likelihood"."""
    fitted: list[list[str]] = field(default_factory=list, kw_only=True)
    """For each rival, the names of what was estimated."""
    fixed: list[list[str]] = field(default_factory=list, kw_only=True)
    """For each rival, the names of what stayed as it was given."""
    stderr: list[dict[str, Any]] = field(default_factory=list, kw_only=True)
    """For each rival, the standard errors of its estimates; None where one would mean nothing."""
    unconfirmed: list[bool] = field(default_factory=list, kw_only=True)
    """Where climbs ended at different maxima, and only one of them at the highest."""


@without_gradients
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
) -> Comparison:
    """Weigh the models against observations.

    Args:
        models: The rivals.
        x: The sites, (n, d).
        y: The observations, (n,).
        prior: The rivals' probabilities, (M,); equal by default.
        threshold: The posterior probability that makes a winner.
        fit: What every rival estimates from the data before the verdict.
        reml: Whether to fit by restricted maximum likelihood.
        verdict: `"bic"` charges each rival for what it fits; `"likelihood"` does not.

    Returns:
        A `Comparison`, with the models as fitted.
    """
    rivals = as_rivals(models)
    x = as_points(x, "x", device_of(x=x, y=y)).detach()
    y, probabilities = as_observations(y, x).detach(), as_prior(prior, len(rivals), x.device)
    fitting = as_fitting(fit, rivals, reml, verdict)
    return weigh(rivals, fitting, probabilities, x, y, as_threshold(threshold)).comparison


class Weighing(NamedTuple):
    comparison: Comparison
    log_weight: Tensor
    """What the data say for each rival under the verdict rule, (M,)."""


@without_gradients
def weigh(
    rivals: Sequence[GaussianProcess],
    fitting: Fitting | None,
    prior: Tensor,
    x: Tensor,
    y: Tensor,
    threshold: float,
) -> Weighing:
    """`compare`, for arguments that have been checked."""
    judge = (fitting or Fitting([FitRequest(rival, {}) for rival in rivals], "bic")).at(x)
    fits = [
        maximise_likelihood(free, x[None], y[None, None])
        if free.width
        else unfitted(y.new_zeros(1))
        for free in judge.free
    ]
    pairs = list(zip(judge.free, fits, strict=True))
    failed, unconfirmed = [bool(fit.failed) for fit in fits], [bool(f.unconfirmed) for f in fits]
    warn_of_doubts(sum(failed), sum(unconfirmed), len(fits))

    models = [as_model(free.process.with_values(free.estimates(fit.x))) for free, fit in pairs]
    at = marginals([as_process(model) for model in models], prior, x[None])
    at.require_regular(lambda _: "x")
    log_likelihood = log_likelihoods(at, y[None])[:, 0]
    if judge.free[0].removed:
        log_likelihood = torch.cat([fit.log_likelihood for fit in fits])
    bic, log_weight = judge.bic(log_likelihood, len(y)), judge.log_weight(log_likelihood, len(y))
    deciding = posterior(prior, log_weight)
    counts = [free.count for free in judge.free]
    # Fitted to constant values, as to too few, likelihoods are held back only by the bounds.
    is_telling = judge.can_tell(len(y)) and (not any(counts) or y.max() > y.min())
    checks = fit_checks(at, y)
    together = (len(CHECKS) * checks.amin(-1)).clamp_max(1)
    comparison = Comparison(
        models=models,
        log_likelihood=log_likelihood,
        posterior=posterior(prior, log_likelihood),
        free_parameters=counts,
        bic=bic,
        bic_posterior=posterior(prior, -bic / 2),
        winner=int(deciding.argmax()) if is_telling and deciding.max() >= threshold else None,
        fit_checks=dict(zip(CHECKS, torch.unbind(checks, -1), strict=True)),
        goodness_of_fit=together,
        rejected=(together < _REJECTION_LEVEL).tolist(),
        failed=failed,
        on_bound=[_on_bound(free, fit) for free, fit in pairs],
        verdict=judge.rule,
        fitted=[free.fitted for free in judge.free],
        fixed=[free.fixed for free in judge.free],
        stderr=[_stderr(free, fit, x, y) for free, fit in pairs],
        unconfirmed=unconfirmed,
    )
    return Weighing(comparison, log_weight)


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
