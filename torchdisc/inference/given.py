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
from torchdisc.models.support import expect_ties

GivenLike = tuple[Array, Array]

_POINTS = 512  # That stand for a posterior in a criterion.
_FEWEST_DRAWS, _MOST_DRAWS = 256, 4096
_OTHER_ROWS = -(10**9)  # Numbers the data's rows apart from those of any design.


def as_given(given: Any, rivals: Sequence[GaussianProcess], like: Tensor) -> tuple[Tensor, Tensor]:
    """Check the argument `given` of a call, whose other sites are `like`, (..., d)."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError("given must be a pair (x, y): the sites that are measured, and the values")
    check_sites(rivals[:1], given=given[0])
    x = as_points(given[0], "the x of given", like=like).detach().clone()
    if not len(x):
        raise ValueError("given has no sites; leave it out")
    y = as_outputs(given[1], x, rivals).detach().clone()
    warn_of_odd_values(y, expect_ties(rivals))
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
        """The probabilities of the rivals, (M,)."""
        return self.state.probability[:, 0]

    @cached_property
    def entries(self) -> tuple[Tensor, Tensor]:
        """The sites and the observations, with one row and one value for each output."""
        return observed(self.rivals[0], self.x, self.y, _OTHER_ROWS)

    def under(self, procedure: Procedure) -> "Given":
        """Return the same data with the rivals fitted to them, if the procedure fits."""
        if not procedure.fitting:
            return self
        if "fitted" not in self._kept:
            state = self._weighed(procedure.fitting)
            self._kept["fitted"] = Given(informed(state), self.prior, self.x, self.y, state)
        return self._kept["fitted"]

    def draws(self, index: int) -> dict[str, Tensor]:
        """Return draws (S, k) of one rival's unknowns, spread evenly over their posterior."""
        rival, posterior = self.rivals[index], self.state.rivals[index]
        if not rival.unknowns:
            return {}
        if index not in self._kept:
            x, y = self.entries
            # Each takes a factorisation.
            count = 2 ** int(np.log2(np.clip(1e10 / len(y) ** 3, _FEWEST_DRAWS, _MOST_DRAWS)))
            drawn = even_draws(posterior, x[None], y[None], count)
            self._kept[index] = {name: drawn[name][0] for name in drawn if name in rival.parameters}
        return self._kept[index]

    def informed(self) -> list[GaussianProcess]:
        """Return the rivals with their posteriors in the place of their priors."""
        return informed(self.state)

    def conditioned(self) -> list[GaussianProcess]:
        """Return the `informed` rivals as processes of further observations, given these."""
        state = self.state

        def basis(points: Tensor) -> Tensor:
            return sites_in_basis(state.rivals[0].integrand, state.to_basis[0], points).basis

        return [
            conditioned_on(rival, *self.entries, basis, state.freedom) for rival in self.informed()
        ]

    def _weighed(self, fitting: Fitting | None) -> PosteriorState:
        return PosteriorState.from_data(
            self.rivals, self.prior, self.x[None], self.y[None], lambda _: "given", fitting=fitting
        )


def informed(state: PosteriorState) -> list[GaussianProcess]:
    """Return the rivals as fitted to one data set, or with their posteriors for their priors."""
    if state.fitted:
        return at_medians(state)
    processes = []
    for rival, process in zip(state.rivals, state.processes, strict=True):
        if (unknowns := process.unknowns) and unknowns.axes:
            u = even_points(rival, _POINTS)[0]
            members = {member.name: getattr(unknowns, member.name) for member in fields(Unknowns)}
            process = replace(process, unknowns=_Sampled(**members, points=u[u[:, 0].argsort()]))
        processes.append(process)
    return processes


@dataclass(frozen=True)
class _Sampled(Unknowns):
    """Unknown parameters whose distribution is a sample from their posterior."""

    points: Tensor = field(kw_only=True, compare=False)
    """The sample, (S, p), in the order of its first coordinate."""

    def quantile(self, probability: Tensor) -> Tensor:
        points = self.points.to(probability.device)
        if probability.ndim == 1:  # Only the medians are asked for singly.
            return points.median(0).values
        return points[pick(torch.ones_like(points[:, 0]), probability[..., 0].flatten())].view(
            probability.shape
        )
