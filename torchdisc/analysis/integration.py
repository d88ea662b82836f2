"""What real data say about rivals whose parameters are unknown."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._former_names import Retired
from torchdisc._progress import step
from torchdisc.inference.integral.evidence import evidence
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.integral.quadrature import grid_axes
from torchdisc.inference.posterior.parameters import by_place, posterior_quantiles
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.verdict import posterior
from torchdisc.models.hyperparameters.parameters import unbatched
from torchdisc.models.hyperparameters.priors import UniformPrior
from torchdisc.models.process import GaussianProcess

_ERRORS = 3  # How many of its errors a log evidence may plausibly be off by.
_LARGE_ERROR = 0.1

Integration = Retired  # In pickles from an earlier release.


class Summary(NamedTuple):
    medians: list[GaussianProcess]
    """Each rival with its unknown parameters at their posterior medians."""
    intervals: list[dict[str, Any]]
    widened_posterior: Tensor | None
    """(M,), with every range twice as wide; None if no prior is a range."""


def summarise(state: PosteriorState, threshold: float) -> Summary:
    """The posterior of one data set, with a warning if its errors could matter."""
    x, y, prior = state.design.points, state.y, state.prior
    _warn_if_in_doubt(prior, state.log_weight[:, 0], state.error[:, 0], threshold)
    medians, intervals = [], []
    for rival in state.rivals:
        process, quantiles = rival.integrand.process, posterior_quantiles(rival, x, y)
        values = {name: unbatched(q[1]) for name, q in quantiles.items() if name in process.values}
        medians.append(replace(process.with_values(values), unknowns=None))
        intervals.append({name: _interval(q) for name, q in by_place(process, quantiles).items()})
    axes = (axis for rival in state.rivals for axis in rival.integrand.unknowns.axes)
    if not any(isinstance(axis.prior, UniformPrior) for axis in axes):
        return Summary(medians, intervals, None)
    widened = torch.cat([_widened(rival, x, y) for rival in state.rivals])
    return Summary(medians, intervals, posterior(prior, widened))


def _widened(rival: RivalPosterior, x: Tensor, y: Tensor) -> Tensor:
    integrand, process = rival.integrand, rival.integrand.process
    unknowns = integrand.unknowns.widened(process.parameters, process.noise_function.level)
    if list(unknowns.axes) == list(integrand.unknowns.axes):
        return rival.log_evidence
    step(f"integrating over wider ranges of {process.label}")
    wider = Integrand(replace(process, unknowns=unknowns), unknowns, integrand.removed)
    return evidence(wider, x, y[None], fine=grid_axes(wider) is None).log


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
