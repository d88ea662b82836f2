"""The field between the measurements, and whether its intervals can be trusted."""

from dataclasses import replace
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from torchdisc._checks import without_gradients
from torchdisc._memory import asking_once
from torchdisc._progress import step
from torchdisc.analysis.comparison import Comparison, Weighing
from torchdisc.analysis.fitted_constants import FittedConstants
from torchdisc.inference.posterior.forecasts import affordable_values
from torchdisc.inference.posterior.predictions import averaged, predictions
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.trend import linear_coefficients
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.model import as_process

_LEVEL = 0.01
_ROUNDING = 2e-15  # Of the noise: a variance below this is an error of their subtraction.


class FieldMoments(NamedTuple):
    """Each (M, P) or (M, P, O)."""

    mean: Tensor
    variance: Tensor
    noise: Tensor
    """The variance that a measurement has beyond the field's."""

    def mixed(self, probability: Tensor) -> "FieldMoments":
        """Over the rivals, with a leading axis of 1."""
        shares = probability.view(-1, *[1] * (self.mean.ndim - 1))
        mixture = averaged(shares, self.mean, self.variance)
        return FieldMoments(
            mixture.mean[None], mixture.variance[None], (shares * self.noise).sum(0, True)
        )

    def exponentiated(self) -> "FieldMoments":
        """Of the field's exponential, if the field is normal. The noise stays that of the log."""
        mean = (self.mean + self.variance / 2).exp()
        return FieldMoments(mean, mean.square() * self.variance.expm1(), self.noise)


@without_gradients
@asking_once()
def field_moments(weighing: Weighing, x: Tensor, y: Tensor, sites: Tensor) -> FieldMoments:
    """Each rival's at sites (P, d), given the data that it was weighed on."""
    comparison, each = weighing.comparison, []
    for index, model in enumerate(comparison.models):
        process, one = as_process(model), x.new_ones(1)
        step(f"predicting under {process.label}")
        constants = FittedConstants.of(comparison, index, x, y)
        if weighing.state:
            state = replace(weighing.state, rivals=[weighing.state.rivals[index]], prior=one)
        else:
            # A fitted trend is uncertain, which universal kriging allows for.
            fitted = [name for name in comparison.fitted[index] if name in process.parameters]
            flat = [] if constants else linear_coefficients(process, fitted, x)
            process = replace(process, unknowns=Unknowns(flat=flat) if flat else None)
            state = PosteriorState.given([process], one, x[None], y[None])
        at = predictions(state, state.sites(sites[None]), affordable_values(len(x), len(sites)))
        noise = at.noise.expand_as(at.variance)[0]
        mean, variance = at.mean[0], at.variance[0] - noise
        variance = variance.masked_fill(variance <= _ROUNDING * noise, 0.0)
        if constants:
            shift, spread = constants.jumps_at(sites).view(2, *mean.shape)
            shift = shift.masked_fill(constants.may_be_undefined_at(sites).view_as(mean), torch.nan)
            spread = spread + constants.variance_at(sites).view_as(mean)
            mean, variance = mean + shift, (variance + spread).masked_fill(shift.isnan(), torch.nan)
        each.append((mean, variance, noise))
    return FieldMoments(*map(torch.cat, zip(*each, strict=True)))


class Coverage(NamedTuple):
    """Of each observation by the rivals' averaged prediction from the others."""

    size: int
    within_95: int
    within_50: int

    @classmethod
    @without_gradients
    def of(
        cls, comparison: Comparison, x: Tensor | None = None, y: Tensor | None = None
    ) -> "Coverage":
        """Count the observations that lie within their intervals.

        Given the sites x (n, d) and the values y that were compared, each prediction has an
        equation's constants fitted without its observation, to first order, and uncertain.
        """
        assert comparison.loo_residuals is not None
        residuals = comparison.loo_residuals.flatten(1).clone()
        for index, scores in enumerate(residuals):
            if (
                x is None
                or y is None
                or not (constants := FittedConstants.of(comparison, index, x, y))
            ):
                continue
            # An observation that alone settles a constant has no prediction from the others.
            left = 1 - constants.leverage()
            scores[~scores.isnan()] *= torch.where(left > 1e-8, left.rsqrt(), 0.0)
        below = comparison.probabilities @ torch.special.ndtr(residuals)
        level = (2 * below[~below.isnan()] - 1).abs()
        return cls(len(level), int((level <= 0.95).sum()), int((level <= 0.5).sum()))

    @property
    def verdict(self) -> str:
        """One of "too narrow", "too wide", "too few rows" and "sound"."""
        wide, half = stats.binom(self.size, 0.95), stats.binom(self.size, 0.5)
        if min(wide.cdf(self.within_95), half.cdf(self.within_50)) < _LEVEL:
            return "too narrow"
        if half.sf(self.within_50 - 1) < _LEVEL and self.within_95 > 0.95 * self.size:
            return "too wide"
        return "too few rows" if self.size < 20 else "sound"
