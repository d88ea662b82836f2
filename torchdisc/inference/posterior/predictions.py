"""What a rule for the next site is given."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import as_count
from torchdisc._memory import MAX_COLUMNS, in_chunks, stretch
from torchdisc.gaussian.factor import diagonal
from torchdisc.inference.domain import MOST_UNDEFINED, site_names
from torchdisc.inference.posterior.forecasts import Forecaster, subsets, variance_per_scale
from torchdisc.inference.posterior.joint import JointForecaster
from torchdisc.inference.posterior.sites import Sites
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.posterior.thinning import Subset, drawn
from torchdisc.models.equations.outputs import by_output
from torchdisc.models.process import GaussianProcess, has_equations


@dataclass(frozen=True, eq=False)
class Moments:
    """A mean and a variance of one shape."""

    mean: Tensor
    """At each site."""
    variance: Tensor
    """At each site."""


@dataclass(frozen=True, eq=False)
class Predictions:
    """What M rivals expect of the next noisy observation at P sites, in B situations.

    An incremental criterion is a function of this. Unknown parameters are integrated out. With O
    outputs, `mean`, `variance` and `noise` are (M, B, P, O).
    """

    mean: Tensor
    """Given the observations, (M, B, P)."""
    variance: Tensor
    """Given the observations, with the noise, (M, B, P)."""
    noise: Tensor
    """The noise variance within `variance`, (M, B, 1); (M, B, P) if it differs by site."""
    prior: Tensor
    """The rivals' probabilities before any observation, (M,)."""
    posterior: Tensor
    """Model probabilities given the observations, (M, B, 1)."""
    _excess_error: Callable[[int, int], Tensor] | None = field(default=None, repr=False)
    _draws: Callable[[int], Moments] | None = field(default=None, repr=False)
    covariance: Tensor | None = field(default=None, kw_only=True)
    """Between several outputs at one site, with the noise, (M, B, P, O, O); otherwise None."""
    _noise_covariance: Tensor | None = field(default=None, kw_only=True, repr=False)

    def excess_error(self, truth: int, other: int) -> Tensor:
        """How much predicting with `other` adds to the mean squared error under `truth`, (B, P)."""
        if self.covariance is not None:
            raise ValueError("excess_error, and the criteria that rest on it, take only one output")
        if self._excess_error is None:
            raise ValueError("excess_error is only for criteria made with needs_y=False")
        return self._excess_error(truth, other)

    def draws(self, count: int) -> Moments:
        """A committee: the predictions under each of some draws of the parameters.

        The draws are spread evenly over each rival's posterior, and are the same at every call. A
        mean or a variance that is "any" stays integrated out. Where the parameters are known or
        fitted, the members are all alike.

        Args:
            count: How many members, K.

        Returns:
            `Moments` of the next noisy observation, (M, K, B, P).

        Examples:
            >>> unknown = {"lengthscale": (0.3, 3)}
            >>> models = [td.Model(td.matern(nu), unknown=unknown) for nu in (0.5, 2.5)]
            >>> at = td.Posterior(models, [[0.0], [0.5]], [0.1, 0.4]).predict([[1.0], [2.0], [3.0]])
            >>> at.draws(16).mean.shape
            torch.Size([2, 16, 1, 3])
        """
        count = as_count(count, "count")
        if self._draws:
            return self._draws(count)
        each = self.mean, self.variance
        return Moments(*(own.unsqueeze(1).expand(-1, count, *own.shape[1:]) for own in each))


def predictions(state: PosteriorState, sites: Sites, count: int) -> Predictions:
    """From `count` values of each rival."""
    moments = (
        refusing_gradients(own, state, state.no_gradient)
        for own in mixed_moments(state, sites, count)
    )
    probability = refusing_gradients(state.probability, state, state.no_gradient).unsqueeze(-1)
    draws = partial(committee, state, sites, None)
    return as_predictions(tuple(moments), state.prior.clone(), probability, None, draws)


def warn_of_undefined(processes: Sequence[GaussianProcess], sites: Tensor, mean: Tensor) -> None:
    """Name the sites (B or 1, P, d) at which a rival's mean (M, B, P, ...) is NaN."""
    for process, means in zip(processes, mean, strict=True):
        if process.is_equation and (is_missing := means.isnan()).any():
            is_missing = is_missing.reshape(*means.shape[:2], -1).any(-1)
            names = site_names(process, sites.expand(len(means), -1, -1)[is_missing].unique(dim=0))
            warnings.warn(
                f"{process.label} is NaN or infinite at {names}, under more than "
                f"{MOST_UNDEFINED:.0%} of its posterior, so its predictions there are NaN",
                stacklevel=4,
            )


def averaged(probability: Tensor, mean: Tensor, variance: Tensor) -> Moments:
    """The moments of a mixture of M rivals, from their own and their probabilities, (M, ...).

    It is NaN where the rivals without a forecast hold more than a small share.
    """
    is_missing = mean.isnan()
    lost = (probability * is_missing).sum(0)
    shares = probability * ~is_missing / (1 - lost)
    mean, variance = mean.masked_fill(is_missing, 0.0), variance.masked_fill(is_missing, 0.0)
    centre = (shares * mean).sum(0)
    spread = (shares * (variance + (mean - centre).square())).sum(0)
    return Moments(
        *(part.masked_fill(lost > MOST_UNDEFINED, torch.nan) for part in (centre, spread))
    )


def as_predictions(
    moments: Sequence[Tensor],
    prior: Tensor,
    probability: Tensor,
    excess_error: Callable[[int, int], Tensor] | None,
    draws: Callable[[int], Moments] | None,
) -> Predictions:
    """From the mean, the variance and the noise in it; or with several outputs, their matrices."""
    mean, spread, noise = moments
    if mean.ndim == spread.ndim:
        return Predictions(mean, spread, noise, prior, probability, excess_error, draws)
    variances = diagonal(spread), diagonal(noise)
    return Predictions(
        mean,
        *variances,
        prior,
        probability,
        None,
        draws,
        covariance=spread,
        _noise_covariance=noise,
    )


def joint_moments(forecaster: JointForecaster, sites: Sites) -> tuple[Tensor, ...]:
    """As `Forecaster.moments`, with further axes for several outputs; and then where each rival
    has a forecast, (M, B, F, P)."""
    width, outcomes = forecaster.width, forecaster.share.shape[-1]

    def work(part: slice) -> tuple[Tensor, ...]:
        found = forecaster.mixtures(sites.columns(slice(part.start * width, part.stop * width)))
        members = zip(*(own.collapsed() for own in found), strict=True)
        location, _, *others = (torch.stack(own).unflatten(1, (-1, outcomes)) for own in members)
        return location[..., 0, :], *others

    doubles = max(len(forecaster.share), len(sites.points)) * forecaster.doubles_per_site()
    mean, covariance, noise, usable, is_defined = in_chunks(
        work, sites.size // width, doubles, sites.points.device, dim=3, limit=MAX_COLUMNS
    )
    if not forecaster.state.processes[0].outputs:
        mean, covariance, noise = mean[..., 0], covariance[..., 0, 0], noise[..., 0, 0]
    return mean, covariance, noise, usable.all(0)[:, 0], is_defined


def mixed_moments(state: PosteriorState, sites: Sites, count: int) -> tuple[Tensor, ...]:
    """What `as_predictions` takes, from `count` values of each rival."""

    def work(part: slice) -> tuple[Tensor, ...]:
        own = state.rows(part)
        chosen, there = subsets(own, count)[0], sites.rows(part)
        if has_equations(state.processes):
            mean, spread, noise, _, is_defined = joint_moments(JointForecaster(own, chosen), there)
        else:
            mean, spread, noise, _ = Forecaster(own, chosen).moments(there)
            if not any(process.is_equation for process in state.processes):
                return mean, spread, noise
            is_defined = mean.isfinite()
        mean, spread = (
            torch.where(is_defined[(..., *[None] * (moment.ndim - 4))], moment, torch.nan)
            for moment in (mean, spread)
        )
        return mean, spread, noise

    doubles = doubles_per_row(state, sites, count)
    return tuple(
        own.squeeze(2) for own in in_chunks(work, len(state.y), doubles, state.y.device, dim=1)
    )


def committee(state: PosteriorState, sites: Sites, pending: Sites | None, count: int) -> Moments:
    """`Predictions.draws`. With sites pending, the draws are from the posterior before them."""

    def work(part: slice) -> tuple[Tensor, ...]:
        own = state.rows(part)
        index = [drawn(rival.weight, count) for rival in own.rivals]
        chosen = [Subset(each, own.y.new_full(each.shape, 1 / count)) for each in index]
        if has_equations(state.processes):
            if pending:
                raise ValueError("an equation has no committee while sites are pending")
            return JointForecaster(own, chosen).members(sites.rows(part))
        forecaster = Forecaster(own, chosen, pending and pending.rows(part))
        location, scale = forecaster.by_sites(
            lambda some: forecaster.mixtures(some)[0][:2], sites.rows(part)
        )
        return location, variance_per_scale(forecaster.freedom) * scale.square()

    rows = situations(state, sites, pending)
    moments = in_chunks(work, rows, doubles_per_row(state, sites, count), state.y.device, dim=2)
    if any(rival.integrand.unknowns.axes for rival in state.rivals):
        reason = "the draws of a committee jump from one parameter value to another"
        moments = tuple(refusing_gradients(own, state, reason) for own in moments)
    return Moments(*(by_output(state.processes[0], own) for own in moments))


def situations(state: PosteriorState, sites: Sites, pending: Sites | None) -> int:
    """B, to which the data, the sites and the pending sites broadcast."""
    return max(len(state.y), len(sites.points), len(pending.points) if pending else 1)


def doubles_per_row(state: PosteriorState, sites: Sites, count: int) -> float:
    """Working memory for one data set, with up to `count` values of each rival."""
    n, rivals = state.design.size, state.rivals
    values = sum(min(count, rival.log_mass.shape[-1]) for rival in rivals)
    if has_equations(state.processes) and not any(own.has_kernel for own in state.processes):
        n = 0  # Nothing is factorised.
    doubles = 3 * values * n * n + 8 * len(rivals) * sites.size
    # Sites go in chunks of their own, so many data sets at once still fit the cache.
    return doubles / stretch(4, state.y.device)


def refusing_gradients(value: Tensor, state: PosteriorState, reason: str | None) -> Tensor:
    """The value, but its derivative in the data is an error if there is a reason against it."""
    data = state.design.points, state.y
    if reason is None or not any(own.requires_grad for own in data):
        return value
    return value + _NoDerivative.apply(reason, *data)


class _NoDerivative(torch.autograd.Function):
    """Zero, as a function of any tensors."""

    @staticmethod
    def forward(context: Any, reason: str, *inputs: Tensor) -> Tensor:
        context.reason = reason
        return inputs[0].new_zeros(())

    @staticmethod
    def backward(context: Any, *_: Tensor) -> None:
        raise ValueError(f"the gradient in x or y would be wrong, because {context.reason}")
