"""The field between the measurements, and whether its intervals can be trusted."""

from dataclasses import replace
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from torchdisc._checks import without_gradients
from torchdisc._memory import asking_once
from torchdisc._progress import step
from torchdisc.analysis.comparison import Weighing
from torchdisc.inference.posterior.fitted import RivalFit
from torchdisc.inference.posterior.forecasts import affordable_values
from torchdisc.inference.posterior.predictions import averaged, predictions
from torchdisc.inference.posterior.state import PosteriorState

_LEVEL = 0.01
_ROUNDING = 2e-15  # Of the noise: a variance below this is an error of their subtraction.


class FieldMoments(NamedTuple):
    """The moments of M rivals' fields at P sites. Each is (M, P) or (M, P, O)."""

    mean: Tensor
    variance: Tensor
    noise: Tensor
    """The variance that a measurement has beyond the field's."""

    @classmethod
    @without_gradients
    @asking_once()
    def at(cls, state: PosteriorState, sites: Tensor) -> "FieldMoments":
        """Predict at sites (P, d) from the posterior of one data set, one rival at a time."""
        each, count = [], affordable_values(state.design.size, len(sites))
        for rival in state.rivals:
            step(f"predicting under {rival.integrand.process.label}")
            alone = replace(state, rivals=[rival], prior=sites.new_ones(1))
            at = predictions(alone, alone.sites(sites[None]), count)
            noise = at.noise.expand_as(at.variance)[0]
            variance = at.variance[0] - noise
            each.append((at.mean[0], variance.masked_fill(variance <= _ROUNDING * noise, 0), noise))
        return cls(*map(torch.cat, zip(*each, strict=True)))

    def mixed(self, probability: Tensor) -> "FieldMoments":
        """Average over the rivals with these probabilities (M,), keeping a leading axis of 1."""
        shares = probability.view(-1, *[1] * (self.mean.ndim - 1))
        mixture = averaged(shares, self.mean, self.variance)
        return FieldMoments(
            mixture.mean[None], mixture.variance[None], (shares * self.noise).sum(0, True)
        )

    def exponentiated(self) -> "FieldMoments":
        """Return the moments of a normal field's exponential. The noise stays that of the log."""
        mean = (self.mean + self.variance / 2).exp()
        return FieldMoments(mean, mean.square() * self.variance.expm1(), self.noise)


class Coverage(NamedTuple):
    """How many observations lie within the rivals' averaged prediction from the others."""

    size: int
    within_95: int
    within_50: int

    @classmethod
    @without_gradients
    def of(cls, weighing: Weighing) -> "Coverage":
        """Count the observations that lie within their intervals.

        Each prediction has a mean's constants fitted without its observation, to first order.
        """
        comparison = weighing.comparison
        assert comparison.loo_residuals is not None
        residuals = comparison.loo_residuals.flatten(1).clone()
        for rival, scores in zip(weighing.state.rivals, residuals, strict=True):
            if isinstance(rival, RivalFit) and rival.has_constants:
                # An observation that alone settles a constant has no prediction from the others.
                left = 1 - rival.leverage()[0]
                scores[~scores.isnan()] *= torch.where(left > 1e-8, left.rsqrt(), 0.0)
        below = comparison.probabilities @ torch.special.ndtr(residuals)
        level = (2 * below[~below.isnan()] - 1).abs()
        return cls(len(level), int((level <= 0.95).sum()), int((level <= 0.5).sum()))

    @property
    def verdict(self) -> str:
        """The verdict on the intervals: "too narrow", "too wide", "too few rows" or "sound"."""
        wide, half = stats.binom(self.size, 0.95), stats.binom(self.size, 0.5)
        if min(wide.cdf(self.within_95), half.cdf(self.within_50)) < _LEVEL:
            return "too narrow"
        if half.sf(self.within_50 - 1) < _LEVEL and self.within_95 > 0.95 * self.size:
            return "too wide"
        return "too few rows" if self.size < 20 else "sound"
