"""What real data say about rivals whose parameters are unknown."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._progress import step
from torchdisc.gaussian.factor import diagonal
from torchdisc.inference.credible import NODES, posterior_quantiles
from torchdisc.inference.integral.evidence import evidence, integrands_for
from torchdisc.inference.integral.integrand import Evidence, Integrand
from torchdisc.inference.integral.quadrature import grid_axes
from torchdisc.inference.verdict import posterior
from torchdisc.models.hyperparameters.parameters import unbatched
from torchdisc.models.hyperparameters.priors import UniformPrior
from torchdisc.models.process import GaussianProcess

_ERRORS = 3  # How many of its errors a log evidence may plausibly be off by.
_LARGE_ERROR = 0.1


class Integration(NamedTuple):
    integrands: Sequence[Integrand]
    evidences: Sequence[Evidence]
    log_evidence: Tensor
    """(M,), with the flat prior taken in the first rival's own coefficients."""
    error: Tensor
    """(M,)."""
    medians: list[GaussianProcess]
    """Each rival with its unknown parameters at their posterior medians."""
    intervals: list[dict[str, Any]]
    widened_posterior: Tensor | None
    """(M,), with every range twice as wide; None if no prior is a range."""


def integrate(
    rivals: Sequence[GaussianProcess], prior: Tensor, x: Tensor, y: Tensor, threshold: float
) -> Integration:
    """For observations (n,) at sites (n, d)."""
    integrands = integrands_for(rivals, x)
    if leaves_nothing_over(integrands[0], x, y):
        raise ValueError(
            'y does not vary about the mean, so with a variance of "any" no evidence exists; '
            "check the values, or give the variance a range"
        )
    found = []
    for integrand in integrands:
        step(f"integrating over the unknowns of {integrand.process.label}")
        found.append(evidence(integrand, x[None], y[None, None], nodes=NODES, fine=True))
    log_evidence, error = (torch.cat([own[k] for own in found]) for k in range(2))
    _warn_if_in_doubt(prior, log_evidence, error, threshold)

    medians, intervals = [], []
    for integrand, own in zip(integrands, found, strict=True):
        quantiles = posterior_quantiles(integrand, own.nodes[0], x, y)
        parameters = integrand.process.parameters
        values = {name: unbatched(q[1]) for name, q in quantiles.items() if name in parameters}
        medians.append(replace(integrand.process.with_values(values), unknowns=None))
        intervals.append(
            {
                place: _interval(
                    parameters[name].as_written(quantiles[name])
                    if name in parameters
                    else quantiles[name]
                )
                for name in [
                    *filter(quantiles.__contains__, parameters),
                    *quantiles.keys() - parameters,
                ]
                for place in (parameters[name].places if name in parameters else [name])
            }
        )

    widened = [_widened(*pair, x, y) for pair in zip(integrands, found, strict=True)]
    has_range = any(
        isinstance(axis.prior, UniformPrior) for own in integrands for axis in own.unknowns.axes
    )
    volume = diagonal(integrands[0].trend(x[None]).triangle).log().sum()
    return Integration(
        integrands,
        found,
        log_evidence - volume,
        error,
        medians,
        intervals,
        posterior(prior, torch.cat(widened)) if has_range else None,
    )


def leaves_nothing_over(integrand: Integrand, x: Tensor, y: Tensor) -> bool:
    """Whether the flat mean fits y exactly, which would send an open scale to zero."""
    residuals = integrand.trend(x[None]).residuals(y[None, None])[0]
    return integrand.unknowns.any_scale and bool(residuals.abs().max() <= 1e-14 * y.abs().max())


def _widened(integrand: Integrand, found: Evidence, x: Tensor, y: Tensor) -> Tensor:
    process = integrand.process
    unknowns = integrand.unknowns.widened(process.parameters, process.noise_function.level)
    if list(unknowns.axes) == list(integrand.unknowns.axes):
        return found.log
    step(f"integrating over wider ranges of {process.label}")
    wider = Integrand(replace(process, unknowns=unknowns), unknowns, integrand.removed)
    return evidence(wider, x[None], y[None, None], fine=grid_axes(wider) is None).log


def _interval(quantiles: Tensor) -> Any:
    """(low, high), or a list of them for a parameter with several components."""
    ends = [(low, high) for low, _, high in quantiles.T.tolist()]
    return ends[0] if len(ends) == 1 else ends


def _warn_if_in_doubt(prior: Tensor, log_evidence: Tensor, error: Tensor, threshold: float) -> None:
    """Warn if errors of a plausible size would change the leader or whether it wins."""
    leader = int(posterior(prior, log_evidence).argmax())
    shift = -_ERRORS * error
    shift[leader] *= -1
    low, high = (posterior(prior, log_evidence + sign * shift) for sign in (-1, 1))
    straddles = low[leader] < threshold <= high[leader]
    # A lead between near equals is no verdict, unless the errors themselves are large.
    overtaken = int(low.argmax()) != leader and error.max() > _LARGE_ERROR / 10
    if not (straddles or overtaken or error.max() > _LARGE_ERROR):
        return
    between = f"the leading posterior lies between about {low[leader]:.3f} and {high[leader]:.3f}"
    effect = f"which could change the verdict: {between}"
    if not (straddles or overtaken):
        moves = high[leader] - low[leader] >= 1e-3
        effect = "too little to change the verdict" + (f", though {between}" if moves else "")
    warnings.warn(
        f"the log evidence has an error of up to {error.max():.2g}, {effect}. "
        "Fewer unknowns or narrower priors make it more exact",
        stacklevel=4,
    )
