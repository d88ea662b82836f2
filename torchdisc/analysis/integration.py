"""What real data say about rivals whose parameters are unknown."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._progress import step
from torchdisc.inference.integral.effort import LARGE_ERROR, Precision
from torchdisc.inference.integral.evidence import evidence
from torchdisc.inference.integral.integrand import Evidence, grid_axes, integrand_for
from torchdisc.inference.posterior.parameters import by_place, summarise_parameters
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.verdict import posterior
from torchdisc.models.hyperparameters.parameters import unbatched
from torchdisc.models.hyperparameters.priors import Prior, UniformPrior
from torchdisc.models.hyperparameters.unknowns import Axis
from torchdisc.models.process import GaussianProcess

_ERRORS = 3  # How many of its errors a log evidence may plausibly be off by.
_MANY_ROWS, _END, _NEGLIGIBLE = 200, 0.03, 1e-4
_NODES = 2048


class Summary(NamedTuple):
    """What a `Comparison` reports of the posterior. The lists have one entry for each rival."""

    typical: list[GaussianProcess]
    """The rivals with their unknown parameters at values that stand for the posterior."""
    medians: list[dict[str, Any]]
    intervals: list[dict[str, Any]]
    draws: list[dict[str, Tensor]]
    widened_posterior: Tensor | None
    """The probabilities (M,) with every range twice as wide; None if no prior is a range."""


def summarise(
    state: PosteriorState, threshold: float, wider: Sequence[Evidence | None] = ()
) -> Summary:
    """Summarise the posterior of one data set, and warn if its errors could matter.

    `wider` holds any `widened_evidence` of each rival that is at hand.
    """
    x, y = state.design.points, state.y
    _warn_if_in_doubt(state, threshold)
    found = Summary([], [], [], [], None)
    for rival in state.rivals:
        process, summary = rival.integrand.process, summarise_parameters(rival, x, y)
        names = summary.typical.keys() & process.values.keys()
        typical = process.with_values({name: unbatched(summary.typical[name]) for name in names})
        quantiles, draws = by_place(process, summary.quantiles), by_place(process, summary.draws)
        found.typical.append(replace(typical, unknowns=None))
        found.medians.append({name: q[1].squeeze(-1).tolist() for name, q in quantiles.items()})
        found.intervals.append({name: _interval(q) for name, q in quantiles.items()})
        found.draws.append({name: sample.squeeze(-1) for name, sample in draws.items()})
    axes = (axis for rival in state.rivals for axis in rival.integrand.unknowns.axes)
    if not any(type(axis.prior) is UniformPrior for axis in axes):
        return found
    seed, pairs = state.precision.seed, itertools.zip_longest(state.rivals, wider)
    widened = torch.cat([_widened(rival, x, y, seed, at_hand) for rival, at_hand in pairs])
    return found._replace(widened_posterior=posterior(state.prior, widened))


def widened_process(rival: RivalPosterior, n: int) -> GaussianProcess | None:
    """Return the rival with ranges twice as wide, unless those can add nothing to its evidence."""
    axes, low, high = _wider_axes(rival)
    integrand, process = rival.integrand, rival.integrand.process
    if not (is_widened := high - low < 1).any():
        return None
    at_an_end = (((rival.values.u - 0.5).abs() > 0.5 - _END) & is_widened).any(-1)
    has_one_peak = n > _MANY_ROWS and not any(integrand.sampling.cycles)
    if has_one_peak and (rival.weight * at_an_end).sum() < _NEGLIGIBLE:
        return None
    return replace(process, unknowns=replace(integrand.unknowns, axes=axes))


def widened_evidence(process: GaussianProcess, x: Tensor, y: Tensor, seed: int) -> Evidence:
    """Integrate a `widened_process` for y (D, n) at x (D, n, d). A sample may be rough."""
    widened = integrand_for(process, x[0])
    if grid_axes(widened):
        return evidence(widened, x, y[:, None])
    return evidence(widened, x, y[:, None], nodes=_NODES, precision=Precision(seed=seed))


def _widened(
    rival: RivalPosterior, x: Tensor, y: Tensor, seed: int, found: Evidence | None
) -> Tensor:
    """Return the log evidence (1,) under ranges that are twice as wide, from any that is `found`.

    The part within the stated ranges is known, so only what lies outside can be rough.
    """
    _, low, high = _wider_axes(rival)
    inside = rival.log_evidence + (high - low).log().sum()
    if not (process := widened_process(rival, y.shape[-1])):
        return inside
    step(f"integrating over wider ranges of {process.label}")
    found = found or widened_evidence(process, x, y, seed)
    if not found.share.numel():
        return found.log
    is_outside = ((found.nodes < low) | (found.nodes > high)).any(-1)
    return inside.logaddexp(found.log + (found.share * is_outside).sum(-1).log())


def _wider_axes(rival: RivalPosterior) -> tuple[list[Axis], Tensor, Tensor]:
    """Return the axes twice as wide, and where the stated ones begin and end in those, (p,)."""
    integrand, process, stated = rival.integrand, rival.integrand.process, rival.integrand.unknowns
    wider = stated.widened(process.parameters, process.noise_function.level).axes
    circles = integrand.sampling.circles if stated.axes else []
    # A circle has no outside.
    axes = [stated.axes[k] if k in circles else axis for k, axis in enumerate(wider)]
    ends = [_within(old.prior, new.prior) for old, new in zip(stated.axes, axes, strict=True)]
    low, high = rival.log_mass.new_tensor(ends).view(-1, 2).T
    return axes, low, high


def _within(stated: Prior, wider: Prior) -> tuple[float, float]:
    """Return where one range begins and ends in the u of another."""
    if not (isinstance(stated, UniformPrior) and isinstance(wider, UniformPrior)):
        return 0.0, 1.0
    width = wider.high - wider.low
    return (stated.low - wider.low) / width, (stated.high - wider.low) / width


def _interval(quantiles: Tensor) -> Any:
    """Return (low, high), or a list of them for a parameter with several components."""
    ends = [(low, high) for low, _, high in quantiles.T.tolist()]
    return ends[0] if len(ends) == 1 else ends


def _warn_if_in_doubt(state: PosteriorState, threshold: float) -> None:
    """Warn if errors of a plausible size would change the leader or whether it wins."""
    prior, log_evidence, error = state.prior, state.log_weight[:, 0], state.error[:, 0]
    leader = int(posterior(prior, log_evidence).argmax())
    shift = -_ERRORS * error
    shift[leader] *= -1
    low, high = (posterior(prior, log_evidence + sign * shift) for sign in (-1, 1))
    straddles = low[leader] < threshold <= high[leader]
    # A lead between near equals is no verdict, unless the errors themselves are large.
    overtaken = int(low.argmax()) != leader and error.max() > LARGE_ERROR / 10
    if not (straddles or overtaken or state.is_imprecise):
        return
    between = f"the leading posterior lies between about {low[leader]:.3f} and {high[leader]:.3f}"
    effect = f"which could change the verdict: {between}"
    if not (straddles or overtaken):
        moves = high[leader] - low[leader] >= 1e-3
        effect = "too little to change the verdict" + (f", though {between}" if moves else "")
    warnings.warn(state.about_the_errors(effect), stacklevel=4)
