"""What a rule for the next site is given."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdisc._checks import as_count
from torchdisc._memory import in_chunks
from torchdisc.gaussian.factor import diagonal
from torchdisc.inference.domain import MOST_UNDEFINED, site_names
from torchdisc.inference.posterior.forecasts import (
    Forecaster,
    doubles_per_row,
    row_count,
    subsets,
)
from torchdisc.inference.posterior.sites import Sites
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.posterior.thinning import Subset, drawn
from torchdisc.models.process import GaussianProcess


@dataclass(frozen=True, eq=False)
class Moments:
    """A mean and a variance of one shape."""

    mean: Tensor
    """The mean at each site."""
    variance: Tensor
    """The variance at each site."""


@dataclass(frozen=True, eq=False)
class Predictions:
    """What M rivals expect of the next noisy observation at P sites, in B situations.

    An incremental criterion is a function of this. Unknown parameters are integrated out. With O
    outputs, `mean`, `variance` and `noise` are (M, B, P, O).
    """

    mean: Tensor
    """The mean given the observations, (M, B, P)."""
    variance: Tensor
    """The variance given the observations, with the noise, (M, B, P)."""
    noise: Tensor
    """The noise variance within `variance`, (M, B, 1); (M, B, P) if it differs by site."""
    prior: Tensor
    """The rivals' probabilities before any observation, (M,)."""
    posterior: Tensor
    """Model probabilities given the observations, (M, B, 1)."""
    _excess_error: Callable[[int, int], Tensor] | None = field(default=None, repr=False)
    _draws: Callable[[int], Moments] | None = field(default=None, repr=False)
    covariance: Tensor | None = field(default=None, kw_only=True)
    """The covariance of several outputs at a site, with the noise, (M, B, P, O, O); else None."""
    _noise_covariance: Tensor | None = field(default=None, kw_only=True, repr=False)

    def excess_error(self, truth: int, other: int) -> Tensor:
        """Return how much predicting with one rival adds to the mean squared error under another.

        Args:
            truth: The index of the rival that is taken to be true.
            other: The index of the rival that predicts.

        Returns:
            The excess at each site, (B, P).
        """
        if self.covariance is not None:
            raise ValueError("excess_error, and the criteria that rest on it, take only one output")
        if self._excess_error is None:
            raise ValueError("excess_error is only for criteria made with needs_y=False")
        return self._excess_error(truth, other)

    def draws(self, count: int) -> Moments:
        """Return a committee: the predictions under each of some draws of the parameters.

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
        shape = len(self.mean), count, *self.mean.shape[1:]
        return Moments(self.mean[:, None].expand(shape), self.variance[:, None].expand(shape))


def predictions(state: PosteriorState, sites: Sites, count: int) -> Predictions:
    """Return the rivals' predictions at the sites, from `count` values of each."""
    moments = (
        refusing_gradients(moment, state, state.no_gradient)
        for moment in mixed_moments(state, sites, count)
    )
    probability = refusing_gradients(state.probability, state, state.no_gradient).unsqueeze(-1)
    draws = partial(committee, state, sites, None)
    return as_predictions(tuple(moments), state.prior.clone(), probability, None, draws)


def warn_of_undefined(processes: Sequence[GaussianProcess], sites: Tensor, mean: Tensor) -> None:
    """Name the sites (B or 1, P, d) at which a rival's mean (M, B, P, ...) is NaN."""
    if not mean.isnan().any():
        return
    for process, means in zip(processes, mean, strict=True):
        if (is_missing := means.isnan()).any():
            is_missing = is_missing.reshape(*means.shape[:2], -1).any(-1)
            names = site_names(process, sites.expand(len(means), -1, -1)[is_missing].unique(dim=0))
            warnings.warn(
                f"{process.label} is NaN or infinite at {names}, under more than "
                f"{MOST_UNDEFINED:.0%} of its posterior, so its predictions there are NaN",
                stacklevel=4,
            )


def averaged(probability: Tensor, mean: Tensor, variance: Tensor) -> Moments:
    """Return the moments of a mixture of M rivals, from their probabilities and moments (M, ...).

    They are NaN where the rivals without a forecast hold more than a small share.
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
    """Wrap a mean, a variance and the noise in it; with several outputs, those two are matrices."""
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


def mixed_moments(state: PosteriorState, sites: Sites, count: int) -> tuple[Tensor, ...]:
    """Return the moments that `as_predictions` takes, from `count` values of each rival."""

    def work(part: slice) -> tuple[Tensor, ...]:
        rows = state.rows(part)
        forecaster = Forecaster(rows, subsets(rows, count)[0])
        return forecaster.moments(sites.rows(part), stand_ins=False)[:3]

    doubles = doubles_per_row(state, sites, count)
    moments = in_chunks(work, len(state.y), doubles, state.y.device, dim=1)
    return tuple(moment.squeeze(2) for moment in moments)


def committee(state: PosteriorState, sites: Sites, pending: Sites | None, count: int) -> Moments:
    """Return `Predictions.draws`. With sites pending, the posterior before them is drawn from."""

    def work(part: slice) -> tuple[Tensor, ...]:
        rows = state.rows(part)
        draws = [drawn(rival.weight, count) for rival in rows.batches]
        chosen = [Subset(index, rows.y.new_full(index.shape, 1 / count)) for index in draws]
        forecaster = Forecaster(rows, chosen, pending and pending.rows(part))
        shape = part.stop - part.start, forecaster.share.shape[-1]
        return tuple(moment.unflatten(2, shape) for moment in forecaster.members(sites.rows(part)))

    doubles = doubles_per_row(state, sites, count)
    by_row = in_chunks(work, row_count(state, sites, pending), doubles, state.y.device, dim=2)
    moments = [moment.flatten(2, 3) for moment in by_row]
    if not state.processes[0].outputs:
        moments = [moment.squeeze(-1) for moment in moments]
    if any(rival.integrand.unknowns.axes for rival in state.rivals):
        reason = "the draws of a committee jump from one parameter value to another"
        moments = [refusing_gradients(moment, state, reason) for moment in moments]
    return Moments(*moments)


def refusing_gradients(value: Tensor, state: PosteriorState, reason: str | None) -> Tensor:
    """Return the value, whose derivative in the data is an error if there is a `reason`."""
    data = state.design.points, state.y
    if reason is None or not any(tensor.requires_grad for tensor in data):
        return value
    return value + NoDerivative.apply(reason, *data)


class NoDerivative(torch.autograd.Function):
    """Zero, as a function of any tensors."""

    @staticmethod
    def forward(context: Any, reason: str, *inputs: Tensor) -> Tensor:
        context.reason = reason
        return inputs[0].new_zeros(())

    @staticmethod
    def backward(context: Any, *_: Tensor) -> None:
        raise ValueError(f"the gradient in x or y would be wrong, because {context.reason}")
