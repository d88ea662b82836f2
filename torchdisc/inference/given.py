"""The data in hand, from which further designs and simulations start."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdisc._checks import Array, as_points, warn_of_odd_values
from torchdisc.inference.conditioning import conditioned_on
from torchdisc.inference.integral.resampling import pick
from torchdisc.inference.posterior.parameters import at_medians, even_draws, even_points
from torchdisc.inference.posterior.state import PosteriorState, sites_in_basis
from torchdisc.inference.verdict import Fitting, Procedure, require_estimable
from torchdisc.models.equations.outputs import as_outputs, observed
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.process import GaussianProcess
from torchdisc.models.site_checks import check_sites

GivenLike = tuple[Array, Array]

_POINTS = 512  # That stand for a posterior in a criterion.
_FEWEST_DRAWS, _MOST_DRAWS = 256, 4096
_OTHER_ROWS = -(10**9)  # Numbers the data's rows apart from those of any design.


def as_given(given: Any, first: GaussianProcess, like: Tensor) -> tuple[Tensor, Tensor]:
    """Read this argument of a call, beside other sites (..., d)."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError("given must be a pair (x, y): the sites that are measured, and the values")
    check_sites([first], given=given[0])
    x = as_points(given[0], "the x of given", like=like).detach().clone()
    if not len(x):
        raise ValueError("given has no sites; leave it out")
    y = as_outputs(given[1], x, first).detach().clone()
    warn_of_odd_values(y)
    return x, y


@dataclass(frozen=True, eq=False)
class Given:
    """Observations y (n,) or (n, O) at x (n, d). Nothing is computed until it is needed."""

    rivals: Sequence[GaussianProcess]
    prior: Tensor
    x: Tensor
    y: Tensor
    fitted: PosteriorState | None = None
    """The posterior from which the rivals have their values, if they have been fitted."""
    _kept: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def state(self) -> PosteriorState:
        """The posterior that the data give."""
        if self.fitted:
            return self.fitted
        require_estimable(self.rivals, Procedure(), self.x)
        return self._weighed(None)

    @property
    def probability(self) -> Tensor:
        """Of the rivals, (M,)."""
        return self.state.probability[:, 0]

    @cached_property
    def entries(self) -> tuple[Tensor, Tensor]:
        """With one row and one value for each output."""
        return observed(self.rivals[0], self.x, self.y, _OTHER_ROWS)

    def under(self, procedure: Procedure) -> "Given":
        """With the rivals fitted to the data, if the procedure fits them."""
        if not procedure.fitting:
            return self
        if "fitted" not in self._kept:
            state = self._weighed(procedure.fitting)
            self._kept["fitted"] = Given(at_medians(state), self.prior, self.x, self.y, state)
        return self._kept["fitted"]

    def draws(self, rival: int) -> dict[str, Tensor]:
        """Of all that rival's unknown parameters, spread evenly over their posterior, (S, k)."""
        if rival not in self._kept:
            own, (x, y) = self.state.rivals[rival], self.entries
            # Each takes a factorisation.
            count = 2 ** int(np.log2(np.clip(1e10 / len(y) ** 3, _FEWEST_DRAWS, _MOST_DRAWS)))
            found = even_draws(own, x[None], y[None], count) if self.rivals[rival].unknowns else {}
            parameters = self.rivals[rival].parameters
            self._kept[rival] = {name: v[0] for name, v in found.items() if name in parameters}
        return self._kept[rival]

    def informed(self) -> list[GaussianProcess]:
        """The rivals, with their posteriors in the place of their priors."""
        processes = []
        for rival, own in zip(self.rivals, self.state.rivals, strict=True):
            if rival.unknowns and rival.unknowns.axes:
                u = even_points(own, _POINTS)[0]
                members = {
                    each.name: getattr(rival.unknowns, each.name) for each in fields(Unknowns)
                }
                rival = replace(rival, unknowns=_Sampled(**members, points=u[u[:, 0].argsort()]))
            processes.append(rival)
        return processes

    def conditioned(self) -> list[GaussianProcess]:
        """`informed`, as processes of further observations given these."""
        state = self.state

        def basis(points: Tensor) -> Tensor:
            return sites_in_basis(state.rivals[0].integrand, state.to_basis[0], points).basis

        return [conditioned_on(own, *self.entries, basis, state.freedom) for own in self.informed()]

    def _weighed(self, fitting: Fitting | None) -> PosteriorState:
        return PosteriorState.from_data(
            self.rivals, self.prior, self.x[None], self.y[None], lambda _: "given", fitting=fitting
        )


@dataclass(frozen=True)
class _Sampled(Unknowns):
    points: Tensor = field(kw_only=True, compare=False)
    """Of the posterior, (S, p), in the order of their first coordinate."""

    def quantile(self, probability: Tensor) -> Tensor:
        points = self.points.to(probability.device)
        if probability.ndim == 1:  # Only the medians are asked for singly.
            return points.median(0).values
        return points[pick(torch.ones_like(points[:, 0]), probability[..., 0].flatten())].view(
            probability.shape
        )
