"""A model as it is integrated, and the choice of where its parameter values are placed.

A flat mean and a free scale have closed forms. The other unknowns lie on a grid, or are sampled.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.conditioned import likelihood_terms
from torchdisc.inference.domain import undefined_share
from torchdisc.inference.integral.coordinates import SamplingCoordinates
from torchdisc.inference.sobol import SobolStore
from torchdisc.inference.trend import Trend, linear_coefficients, trend_at
from torchdisc.models.hyperparameters.parameters import Role
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.process import GaussianProcess, Size, has_equations

_MOST_CYCLES = 40  # For each unit of u. With more, a peak could lie between the first nodes.


class Evidence(NamedTuple):
    """The evidence for one model in each of B data sets."""

    log: Tensor
    """The log evidence, (B,)."""
    error: Tensor
    """The likely size of its error, (B,)."""
    nodes: Tensor
    """K points u that stand for each posterior, (B, K, p)."""
    share: Tensor
    """Their weights, (B, K). Those of weight 0 come last."""
    intervals: Tensor
    """The intervals of their grid along each axis, (B, p); 0 if they are a sample."""

    def trimmed(self) -> "Evidence":
        """Return it without the nodes that no data set gives any weight."""
        used = int((self.share > 0).sum(-1).max())
        return self._replace(nodes=self.nodes[:, :used].clone(), share=self.share[:, :used])


class GridAxes(NamedTuple):
    """Which of the unknowns' axes stand for ψ and for the noise, if any."""

    shape: int | None
    noise: int | None

    def points(self, shape: Tensor, noise: Tensor) -> Tensor:
        """Broadcast places along the two axes to points u (..., p)."""
        places = dict(zip(self, torch.broadcast_tensors(shape, noise), strict=True))
        columns = [places[axis] for axis in range(len(places) - (None in places))]
        return torch.stack(columns, -1) if columns else places[None].unsqueeze(-1)[..., :0]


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
        """The fewest observations that do more than settle what is "any"."""
        return self.removed + int(self.unknowns.any_scale) + 1

    @property
    def has_periods(self) -> bool:
        """Whether the likelihood may have many narrow peaks."""
        parameters = self.process.parameters
        return any(parameters[axis.parameter].role.is_cyclic for axis in self.unknowns.axes)

    @property
    def is_rugged(self) -> bool:
        """Whether the posterior may have peaks or thin ridges, which no fixed grid resolves."""
        return self.has_periods or not self.has_a_plain_mean

    @property
    def has_a_plain_mean(self) -> bool:
        """Whether the mean is a field's, which is defined everywhere."""
        return not self.process.is_equation

    @property
    def linear_axes(self) -> list[int]:
        """The axes along which sampling straightens an equation's ridges."""
        is_normal_equation = self.process.is_equation and self.is_normal
        return self.sampling.linear if is_normal_equation and not self.unknowns.flat else []

    @property
    def is_normal(self) -> bool:
        """Whether the observations are, given a point u."""
        return self.process.response is None

    @property
    def couples_sites(self) -> bool:
        """Whether, given a point u, an observation at one site says anything about another."""
        return self.process.has_kernel

    @property
    def has_separate_terms(self) -> bool:
        """Whether, given a point u, the log-likelihood is a sum over the observations."""
        return self.process.is_independent and not (self.unknowns.flat or self.unknowns.any_scale)

    def store(self, device: torch.device) -> SobolStore:
        """Return Sobol points that stay on the device, for as long as its coordinates do."""
        return self.coordinates.store if self.coordinates else SobolStore(device)

    def at(self, u: Tensor, points: Tensor | None = None) -> GaussianProcess:
        """Return `GaussianProcess.at`, with flat coefficients of 0."""
        return self.process.at(u, points).without_flat_terms()

    def undefined_share(self, points: Tensor) -> Tensor:
        """Return the share (B,) of the prior under which the mean is undefined in (B, n, d)."""
        if not (self.process.is_equation and self.unknowns.axes):
            return points.new_zeros(len(points))
        return undefined_share(self.process, points)

    def require_sites(self, n: int) -> None:
        if n * max(len(self.process.outputs), 1) < self.fewest_sites:
            raise ValueError(
                f'what is "any" in {self.process.label} takes up {self.fewest_sites - 1} '
                f"observations, so at least {self.fewest_sites} sites are needed, not {n}"
            )

    def trend(self, points: Tensor) -> Trend:
        """Return the trend at designs (D, n, d), which must determine every flat coefficient."""
        self.require_sites(points.shape[-2])
        trend = trend_at(self.process, self.unknowns.flat, points)
        if ((~trend.aliased).sum(-1) != self.removed).any():
            raise ValueError(
                f"the sites do not determine all {self.removed} coefficients of the mean of "
                f'{self.process.label}, as "any" needs; they may lie on one line'
            )
        return trend

    def log_likelihood(self, log_det: Tensor, log_squares: Tensor, n: Size) -> Tensor:
        level, misfit, slope = self.terms(log_det, log_squares, n)
        return torch.add(level, misfit, alpha=-slope)

    def within_the_prior(self, log_likelihood: Tensor) -> Tensor:
        """Return log-likelihoods under what is kept of the prior, as `terms` does."""
        share = self.unknowns.defined_share
        return log_likelihood - math.log(share) if share < 1 else log_likelihood

    def terms(self, log_det: Tensor, log_squares: Tensor, n: Size) -> tuple[Tensor, Tensor, float]:
        """Return the `likelihood_terms` of n observations, under what is kept of the prior."""
        if self.unknowns.defined_share < 1:
            log_det = log_det + 2 * math.log(self.unknowns.defined_share)
        return likelihood_terms(log_det, log_squares, n - self.removed, self.unknowns.any_scale)


def grid_axes(integrand: Integrand) -> GridAxes | None:
    """Return the axes of the grid, or None if the unknowns do not fit on a surface."""
    process, unknowns = integrand.process, integrand.unknowns
    roles = [process.parameters[axis.parameter].role for axis in unknowns.axes]
    noise = roles.index(Role.NOISE) if Role.NOISE in roles else None
    others = [index for index in range(len(roles)) if index != noise]
    if len(others) > 1 or Role.COEFFICIENT in roles or process.response:
        return None
    if roles and (process.outputs or not process.has_kernel):
        return None
    if integrand.has_periods and integrand.sampling.fastest > _MOST_CYCLES:
        return None
    moves_the_noise = unknowns.relative_noise and Role.VARIANCE in roles
    if noise is not None and (moves_the_noise or not process.noise_function.is_uniform):
        return None
    return GridAxes(others[0] if others else None, noise)


def needs_samples(processes: Sequence[GaussianProcess]) -> bool:
    """Return whether each sequential run keeps a sample of values, rather than a shared grid."""
    return has_equations(processes)


def integrand_for(process: GaussianProcess, sites: Tensor) -> Integrand:
    """Return the integrand for designs that are taken from these sites (N, d)."""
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
