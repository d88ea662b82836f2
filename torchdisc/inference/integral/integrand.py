"""A model as it is integrated: its flat mean and its free scale have closed forms."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.conditioned import likelihood_terms
from torchdisc.inference.domain import undefined_share
from torchdisc.inference.integral.coordinates import SamplingCoordinates
from torchdisc.inference.trend import Trend, linear_coefficients, trend_at
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.process import GaussianProcess


class Evidence(NamedTuple):
    """Of B data sets under one model."""

    log: Tensor
    """(B,)."""
    error: Tensor
    """The likely size of its error, (B,)."""
    nodes: Tensor
    """K points u that stand for each posterior, (B, K, p)."""
    share: Tensor
    """Their weights, (B, K). Those of weight 0 come last."""
    intervals: Tensor
    """Along each axis of the grid that they lie on, (B, p); 0 if they are a sample."""


class Integrand(NamedTuple):
    process: GaussianProcess
    unknowns: Unknowns
    removed: int
    """The number of flat coefficients that the sites determine."""
    coordinates: SamplingCoordinates | None = None
    """None if nothing is to be integrated."""

    @property
    def sampling(self) -> SamplingCoordinates:
        assert self.coordinates
        return self.coordinates

    @property
    def fewest_sites(self) -> int:
        """With fewer, the data only settle what is "any", and say nothing of the model."""
        return self.removed + int(self.unknowns.any_scale) + 1

    @property
    def has_periods(self) -> bool:
        """Whether the likelihood may have many narrow peaks."""
        parameters = self.process.parameters
        return any(parameters[axis.parameter].role.is_cyclic for axis in self.unknowns.axes)

    def at(self, u: Tensor) -> GaussianProcess:
        """The process at the points u (..., p) of its priors, with the flat coefficients at 0."""
        return self.process.at(u).without_flat_terms()

    def undefined_share(self, points: Tensor) -> Tensor:
        """Of the prior, under which the mean is NaN or infinite at a site of (B, n, d), as (B,)."""
        if not (self.process.is_equation and self.unknowns.axes):
            return points.new_zeros(len(points))
        return undefined_share(self.process, points)

    def require_sites(self, n: int) -> None:
        if n * max(len(self.process.outputs), 1) < self.fewest_sites:
            raise ValueError(
                f'what is "any" in {self.process.label} takes up {self.fewest_sites - 1} '
                f"observations, so at least {self.fewest_sites} sites are needed to tell models "
                f"apart, not {n}"
            )

    def trend(self, points: Tensor) -> Trend:
        """At designs (D, n, d), which must determine every flat coefficient."""
        self.require_sites(points.shape[-2])
        trend = trend_at(self.process, self.unknowns.flat, points)
        if ((~trend.aliased).sum(-1) != self.removed).any():
            raise ValueError(
                f"the sites do not determine all {self.removed} coefficients of the mean of "
                f'{self.process.label}, as "any" needs; they may lie on one line'
            )
        return trend

    def log_likelihood(self, log_det: Tensor, log_squares: Tensor, n: int) -> Tensor:
        level, misfit, slope = self.terms(log_det, log_squares, n)
        return torch.add(level, misfit, alpha=-slope)

    def terms(self, log_det: Tensor, log_squares: Tensor, n: int) -> tuple[Tensor, Tensor, float]:
        """The log-likelihood is a level, less a misfit of the data times a slope."""
        if self.unknowns.defined_share < 1:
            log_det = log_det + 2 * math.log(self.unknowns.defined_share)
        return likelihood_terms(log_det, log_squares, n - self.removed, self.unknowns.any_scale)


def integrand_for(process: GaussianProcess, sites: Tensor) -> Integrand:
    """For designs that are taken from these sites (N, d)."""
    unknowns, sites = process.unknowns or Unknowns(), process.entries(sites)
    coefficients = [*unknowns.flat, *(axis.parameter for axis in unknowns.axes)]
    names = list(dict.fromkeys(coefficients))
    linear = linear_coefficients(process, names, sites) if unknowns.flat else []
    for name in unknowns.flat:
        if name not in linear:
            raise ValueError(
                f"{name} of {process.label} does not enter the mean linearly, so it cannot be "
                '"any"; give it a range'
            )
    removed = int((~trend_at(process, unknowns.flat, sites[None]).aliased).sum())
    return Integrand(process, unknowns, removed, SamplingCoordinates(process, sites))
