"""A process given some observations, as another process."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.factor import factorise, identity, whiten
from torchdisc.inference.posterior.forecasts import variance_per_scale
from torchdisc.inference.trend import regress
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess


def conditioned_on(
    process: GaussianProcess,
    x: Tensor,
    y: Tensor,
    basis: Callable[[Tensor], Tensor],
    freedom: float = torch.inf,
) -> GaussianProcess:
    """Given y (n,) at entries x (n, ·), which leave `freedom` degrees for a free scale.

    `basis` takes sites (..., P, d) to the flat terms of the mean, (..., P, c).
    """
    members = {own.name: getattr(process, own.name) for own in fields(GaussianProcess)}
    if process.unknowns:
        members["unknowns"] = replace(process.unknowns, flat=(), any_scale=False)
    return _ConditionedProcess(**members, before=process, x=x, y=y, basis=basis, freedom=freedom)


class _Kriged(NamedTuple):
    """What the data leave of one process, at each of its parameter values."""

    process: GaussianProcess
    inverse_factor: Tensor
    whitened_basis: Tensor
    inverse_root: Tensor
    residuals: Tensor
    weights: Tensor
    unit: Tensor
    """(..., 1): the estimate of a free scale, or 1."""


@dataclass(frozen=True, eq=False)
class _ConditionedProcess(GaussianProcess):
    """By universal kriging. With a free scale it is the normal with the moments of Student's t."""

    before: GaussianProcess = field(kw_only=True)
    x: Tensor = field(kw_only=True)
    y: Tensor = field(kw_only=True)
    basis: Callable[[Tensor], Tensor] = field(kw_only=True)
    freedom: float = field(kw_only=True)

    def entries(self, points: Tensor, first: int = 0) -> Tensor:
        return self.before.entries(points, first)

    def decay(self, points: Tensor) -> None:
        return None

    def covariance(self, pairs: Pairs) -> Tensor:
        kriged, left = self._kriged, self._loadings(pairs.left)
        if pairs.right is None:
            taken, added = (own.square().sum(-2).unsqueeze(-1) for own in left)
        else:
            right = self._loadings(pairs.right)
            taken, added = (_times(one.mT, other) for one, other in zip(left, right, strict=True))
        return kriged.unit.unsqueeze(-1) * (kriged.process.covariance(pairs) - taken + added)

    def mean(self, points: Tensor) -> Tensor:
        kriged, whitened = self._kriged, self._loadings(points)[0]
        shift = kriged.residuals.mT @ whitened + kriged.weights.mT @ self.basis(points).mT
        return kriged.process.mean(points) + shift[..., 0, :]

    def noise(self, points: Tensor) -> Tensor:
        return self._kriged.unit * self._kriged.process.noise(points)

    def _loadings(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Whose squares the data take from a variance, and the uncertain trend adds to it."""
        # A search asks for the means, variances and covariances of two sets of sites in turn.
        kriged, latest = self._kriged, [] if points.requires_grad else self._latest
        for index, (sites, found) in enumerate(latest):
            if torch.equal(sites, points):
                latest.append(latest.pop(index))
                return found
        cross = kriged.process.covariance(Pairs(self.x, points))
        whitened = _times(kriged.inverse_factor, cross)
        gap = self.basis(points).mT - kriged.whitened_basis.mT @ whitened
        found = whitened, kriged.inverse_root @ gap
        latest[:] = [*latest[-1:], (points.clone(), found)]
        return found

    @cached_property
    def _latest(self) -> list[tuple[Tensor, tuple[Tensor, Tensor]]]:
        return []

    @cached_property
    def _kriged(self) -> _Kriged:
        process = replace(self.before, parameters=self.parameters).without_flat_terms()
        x, y, freedom = self.x, self.y, self.freedom
        lower = factorise(process.covariance(Pairs.within(x)) + process.noise(x).diag_embed()).lower
        inverse = whiten(lower, identity(lower))
        basis = inverse @ self.basis(x)
        fit = regress(basis, inverse @ (y - process.mean(x)).unsqueeze(-1))
        unit = torch.ones_like(fit.residuals[..., 0, :])
        if freedom < torch.inf:
            unit = fit.residuals.square().sum(-2) * variance_per_scale(freedom) / freedom
        root = whiten(fit.root, identity(fit.root))
        return _Kriged(process, inverse, basis, root, fit.residuals, fit.weights, unit)


def _times(left: Tensor, right: Tensor) -> Tensor:
    """As `@`, which would copy a matrix once for each that it is broadcast against."""
    return torch.einsum("...ij,...jk->...ik", left, right)
