"""A process given some observations, as another process."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdisc.gaussian.conditioned import Conditioned, Kriged
from torchdisc.gaussian.solvers import solver_for
from torchdisc.inference.posterior.mixtures import variance_per_scale
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess


def conditioned_on(
    process: GaussianProcess,
    x: Tensor,
    y: Tensor,
    basis: Callable[[Tensor], Tensor],
    freedom: float = torch.inf,
) -> GaussianProcess:
    """Condition on y (n,) at entries x (n, ·), which leave `freedom` degrees for a free scale.

    `basis` takes sites (..., P, d) to the flat terms of the mean, (..., P, c).
    """
    members = {member.name: getattr(process, member.name) for member in fields(GaussianProcess)}
    if process.unknowns:
        members["unknowns"] = replace(process.unknowns, flat=(), any_scale=False)
    return _ConditionedProcess(**members, before=process, x=x, y=y, basis=basis, freedom=freedom)


@dataclass(frozen=True, eq=False)
class _ConditionedProcess(GaussianProcess):
    """A process after universal kriging. With a free scale it has the moments of Student's t."""

    before: GaussianProcess = field(kw_only=True)
    x: Tensor = field(kw_only=True)
    y: Tensor = field(kw_only=True)
    basis: Callable[[Tensor], Tensor] = field(kw_only=True)
    freedom: float = field(kw_only=True)

    def entries(self, points: Tensor, first: int = 0) -> Tensor:
        return self.before.entries(points, first)

    def decay(self, points: Tensor) -> None:
        return None

    def state_space(self, points: Tensor) -> None:
        return None

    @property
    def is_independent(self) -> bool:
        """Never, since an uncertain trend ties the observations together."""
        return False

    def covariance(self, pairs: Pairs) -> Tensor:
        left = self._kriged(pairs.left)[1:]
        if pairs.right is None:
            taken, added = (loadings.square().sum(-2).unsqueeze(-1) for loadings in left)
        else:
            right = self._kriged(pairs.right)[1:]
            taken, added = (_times(one.mT, other) for one, other in zip(left, right, strict=True))
        return self._unit.unsqueeze(-1) * (self._process.covariance(pairs) - taken + added)

    def mean(self, points: Tensor) -> Tensor:
        return self._process.mean(points) + self._kriged(points).shift[..., 0, :]

    def noise(self, points: Tensor) -> Tensor:
        return self._unit * self._process.noise(points)

    def _kriged(self, points: Tensor) -> Kriged:
        # A search asks for the means, variances and covariances of two sets of sites in turn.
        latest = [] if points.requires_grad else self._latest
        for index, (sites, found) in enumerate(latest):
            if torch.equal(sites, points):
                latest.append(latest.pop(index))
                return found
        cross = self._process.covariance(Pairs(self.x, points))
        found = self._conditioned.loadings(cross, self.basis(points))
        latest[:] = [*latest[-1:], (points.clone(), found)]
        return found

    @cached_property
    def _latest(self) -> list[tuple[Tensor, Kriged]]:
        return []

    @cached_property
    def _process(self) -> GaussianProcess:
        """The process before the data, at this one's values."""
        return replace(self.before, parameters=self.parameters).without_flat_terms()

    @cached_property
    def _conditioned(self) -> Conditioned:
        residuals = (self.y - self._process.mean(self.x)).unsqueeze(-1)
        return Conditioned(solver_for(self._process, self.x), residuals, self.basis(self.x))

    @cached_property
    def _unit(self) -> Tensor:
        """The estimate of a free scale, or 1, (..., 1)."""
        squares = self._conditioned.squares
        if self.freedom == torch.inf:
            return torch.ones_like(squares)
        return squares * variance_per_scale(self.freedom) / self.freedom


def _times(left: Tensor, right: Tensor) -> Tensor:
    """Multiply as `@` does, which would copy a matrix for each that it is broadcast against."""
    return torch.einsum("...ij,...jk->...ik", left, right)
