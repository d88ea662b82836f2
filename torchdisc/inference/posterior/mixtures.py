"""Distributions of the next observation, as mixtures over a rival's parameter values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdisc._memory import MAX_COLUMNS, in_chunks
from torchdisc.gaussian.factor import diagonal, identity, log_determinant, small_root, whiten
from torchdisc.gaussian.solvers import normal_log_density
from torchdisc.inference.integral.resampling import pick

LOG_ZERO = -1e300
"""A stand-in for the logarithm of 0, which leaves no NaN in a gradient."""


class Mixture(Protocol):
    """One rival's distribution of the O outputs at each of P sites, in B situations.

    The mutual information can be sampled for any distribution that has these methods. Those of
    several rivals may be `stacked`, which gives their results a leading axis.
    """

    @classmethod
    def stacked(cls, mixtures: Sequence[Self]) -> Sequence["Mixture"]:
        """Return the rivals' mixtures in their order, with neighbours of one shape joined."""

    def outcomes(self, uniform: Tensor) -> Tensor:
        """Turn points of the unit cube (Q, 1 + O) into equally likely outcomes (B, P, Q, O)."""

    def log_density(self, y: Tensor) -> Tensor:
        """Return the log density (B, P, Q) of outcomes y (B, P, Q, O)."""

    def collapsed(self) -> "Mixture":
        """Return a single component with the mixture's mean and covariance."""

    def smoothed(self) -> "Mixture":
        """Return the mixture as a smooth density, where its components are too narrow for one."""


class StudentMixture(NamedTuple):
    """A mixture of K Student's t for one output at each of P sites, in B situations."""

    location: Tensor
    """The components' centres, (..., K, B, P). A leading axis runs over the rivals."""
    scale: Tensor
    """The components' scales, (..., K, B, P)."""
    log_weight: Tensor
    """The logarithms of the components' normalised weights, (..., K, B, 1)."""
    freedom: float
    """The degrees of freedom. The components are normal if it is infinite."""

    @classmethod
    def stacked(cls, mixtures: Sequence["StudentMixture"]) -> "StudentMixture":
        """Stack the rivals' mixtures, padding the smaller ones with components of no weight."""
        size = max(len(mixture.location) for mixture in mixtures)

        def stack(tensors: list[Tensor], filling: float) -> Tensor:
            for rival, tensor in enumerate(tensors):
                if missing := size - len(tensor):
                    tensors[rival] = pad(tensor, (0, 0, 0, 0, 0, missing), value=filling)
            return torch.stack(tensors)

        return cls(
            stack([mixture.location for mixture in mixtures], 0.0),
            stack([mixture.scale for mixture in mixtures], 1.0),
            stack([mixture.log_weight for mixture in mixtures], LOG_ZERO),
            mixtures[0].freedom,
        )

    def centre_and_scale(self) -> tuple[Tensor, Tensor]:
        """Return the centre and the scale of the mixture as a whole, (..., B, P) each."""
        weight = self.log_weight.exp()
        centre = (weight * self.location).sum(-3)
        spread = self.scale.square() + (self.location - centre.unsqueeze(-3)).square()
        return centre, (weight * spread).sum(-3).sqrt()


def variance_per_scale(freedom: float) -> float:
    """Return the variance of Student's t with a scale of 1.

    With two degrees of freedom or fewer it has none, and gets that of three: the residual sum of
    squares is divided by 1.
    """
    return 1.0 if freedom == math.inf else freedom / max(freedom - 2, 1)


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """A `Mixture` of K normals that share one covariance at each site."""

    location: Tensor
    """The components' means, (B, P, K, O)."""
    weight: Tensor
    """The components' normalised weights, (B, P, K)."""
    within: Tensor
    """The covariance of each component, (B, P, O, O)."""

    @classmethod
    def stacked(cls, mixtures: Sequence["NormalMixture"]) -> list["NormalMixture"]:
        members = [(mixture.location, mixture.weight, mixture.within) for mixture in mixtures]
        alike = groupby(members, lambda tensors: [tensor.shape for tensor in tensors])
        return [cls(*map(torch.stack, zip(*group, strict=True))) for _, group in alike]

    @cached_property
    def mean(self) -> Tensor:
        """The mean of the mixture, (B, P, O)."""
        return (self.weight.unsqueeze(-2) @ self.location).squeeze(-2)

    @cached_property
    def gaps(self) -> Tensor:
        """The components' means less the mixture's, (B, P, K, O)."""
        return self.location - self.mean.unsqueeze(-2)

    @cached_property
    def between(self) -> Tensor:
        """The covariance of the components' means, (B, P, O, O)."""
        return (self.weight.unsqueeze(-1) * self.gaps).mT @ self.gaps

    @property
    def covariance(self) -> Tensor:
        """The covariance of the mixture, (B, P, O, O)."""
        return self.within + self.between

    @cached_property
    def _root(self) -> Tensor:
        return small_root(self.within)

    def outcomes(self, uniform: Tensor) -> Tensor:
        centres, normals = self.location, torch.special.ndtri(uniform[:, 1:])
        if centres.shape[-2] > 1:
            index = pick(self.weight, uniform[:, 0].expand(*self.weight.shape[:-1], -1))
            centres = centres.take_along_dim(index.unsqueeze(-1), -2)
        return centres + normals @ self._root.mT

    def log_density(self, y: Tensor) -> Tensor:
        inverse = whiten(self._root, identity(self._root)).mT
        log_det, is_normal = log_determinant(self._root).unsqueeze(-1), self.weight.shape[-1] == 1
        z = (y - (self.location if is_normal else self.mean.unsqueeze(-2))) @ inverse
        log_density = normal_log_density(log_det, z.square().sum(-1), y.shape[-1])
        if is_normal:
            return log_density
        centres = self.gaps @ inverse
        level = torch.add(self.weight.clamp_min(1e-300).log(), centres.square().sum(-1), alpha=-0.5)
        return log_density + _log_sums(z, centres, level)

    def collapsed(self) -> "NormalMixture":
        weight = torch.ones_like(self.weight[..., :1])
        return NormalMixture(self.mean.unsqueeze(-2), weight, self.covariance)

    def smoothed(self) -> "NormalMixture":
        """Widen the components, and draw them in so that the moments stay (Liu and West, 2001).

        Where the noise is small beside the spread, a sample would otherwise be a row of spikes.
        They are widened only by as much as the noise falls short of that.
        """
        count, width = self.location.shape[-2:]
        spread_to_noise = (diagonal(self.between) / diagonal(self.within)).sum(-1)
        # The usual bandwidth is made for a density, and with few outputs blurs its information.
        wanted = min(count ** (-2 / (width + 4)) / 2, 1.5 * count ** (-2 / (width + 1)))
        share = (wanted - 1 / spread_to_noise.clamp_min(1e-300)).clamp_min(0)[..., None, None]
        return replace(
            self,
            location=torch.lerp(self.mean.unsqueeze(-2), self.location, (1 - share).sqrt()),
            within=self.within + share * self.between,
        )


def _log_sums(z: Tensor, centres: Tensor, level: Tensor) -> Tensor:
    """Return log Σ exp(level + z · centre) over the components, (..., Q).

    The points z are (..., Q, O), the centres (..., K, O) and their levels (..., K).
    """
    batch = z.shape[:-2]
    z, centres, level = (
        part.expand(*batch, -1, -1).flatten(0, -3) for part in (z, centres.mT, level.unsqueeze(-2))
    )

    def work(part: slice) -> Tensor:
        return torch.baddbmm(level[part], z[part], centres[part]).logsumexp(-1)

    doubles = 3 * z.shape[1] * level.shape[-1]
    return in_chunks(work, len(z), doubles, z.device, limit=MAX_COLUMNS).unflatten(0, batch)


def divergence_terms(ratio: Tensor) -> Tensor:
    """Return r log r − (r − 1), whose mean under one distribution is another's divergence from it.

    The second part has a mean of 0. It takes out the rounding error of a ratio near 1, which would
    otherwise choose the site once a rival is all but certain.
    """
    ratio = ratio.clamp_min(1e-300)
    return torch.addcmul(1 - ratio, ratio, ratio.log())
