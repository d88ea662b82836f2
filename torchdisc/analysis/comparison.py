"""The verdict on real observations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdisc._checks import (
    Array,
    as_number,
    as_observations,
    as_points,
    as_prior,
    device_of,
    without_gradients,
)
from torchdisc.analysis.diagnostics import CHECKS, fit_checks
from torchdisc.gaussian.likelihood import log_likelihoods, posterior
from torchdisc.gaussian.marginals import marginals
from torchdisc.inference.estimate import fit_at_design, warn_of_failures
from torchdisc.inference.free import FitLike, as_free
from torchdisc.models.model import Model, ModelLike, as_model, as_process, as_rivals

_REJECTION_LEVEL = 0.01


@dataclass(frozen=True)
class Comparison:
    """What the data say about M rivals."""

    models: list[Model]
    """As fitted."""
    log_likelihood: Tensor
    """(M,), at the fitted values."""
    posterior: Tensor
    """(M,), from those likelihoods and the prior."""
    free_parameters: list[int]
    bic: Tensor
    """(M,); lower is better."""
    bic_posterior: Tensor
    """(M,): the posterior with each rival charged for its free parameters."""
    winner: int | None
    """The rival whose `bic_posterior` reaches the threshold; None if the data do not decide yet."""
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


@without_gradients
def compare(
    models: Sequence[ModelLike],
    x: Array,
    y: Array,
    *,
    fit: FitLike = None,
    prior: Array | None = None,
    threshold: float = 0.95,
) -> Comparison:
    """Weigh the models against observations y (n,) at sites x (n, d), fitting them if asked."""
    rivals = as_rivals(models)
    x = as_points(x, "x", device_of(x=x, y=y)).detach()
    y, probabilities = as_observations(y, x).detach(), as_prior(prior, len(rivals), x.device)
    threshold = as_threshold(threshold)
    counts, failed = [0] * len(rivals), [False] * len(rivals)
    on_bound: list[list[str]] = [[] for _ in rivals]
    for index, free in enumerate(as_free(fit, rivals) or []):
        fits = fit_at_design(free, x, y[None], thorough=True)
        rivals[index] = as_process(as_model(free.coordinates.at(fits.x)))
        counts[index], failed[index] = free.count, bool(fits.failed)
        flags = fits.on_bound[0].split(free.coordinates.sizes)
        on_bound[index] = [
            name for name, flag in zip(free.overrides, flags, strict=True) if flag.any()
        ]
    warn_of_failures(sum(failed), len(failed))

    at = marginals(rivals, probabilities, x[None]).require_regular(lambda _: "x")
    log_likelihood = log_likelihoods(at, y[None])[:, 0]
    bic = y.new_tensor(counts) * math.log(len(y)) - 2 * log_likelihood
    charged = posterior(probabilities, -bic / 2)
    # Fitted to constant or too few values, likelihoods are held back only by the bounds.
    is_telling = not any(counts) or (len(y) > max(counts) and y.max() > y.min())
    checks = fit_checks(at, y)
    together = (len(CHECKS) * checks.amin(-1)).clamp_max(1)
    return Comparison(
        models=[as_model(rival) for rival in rivals],
        log_likelihood=log_likelihood,
        posterior=posterior(probabilities, log_likelihood),
        free_parameters=counts,
        bic=bic,
        bic_posterior=charged,
        winner=int(charged.argmax()) if is_telling and charged.max() >= threshold else None,
        fit_checks=dict(zip(CHECKS, torch.unbind(checks, -1), strict=True)),
        goodness_of_fit=together,
        rejected=(together < _REJECTION_LEVEL).tolist(),
        failed=failed,
        on_bound=on_bound,
    )


def as_threshold(threshold: float) -> float:
    if not 0.5 < as_number(threshold, "threshold") < 1:
        raise ValueError(f"threshold must lie strictly between 0.5 and 1, not {threshold}")
    return float(threshold)
