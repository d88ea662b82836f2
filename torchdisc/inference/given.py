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
from torchdisc.inference.maximum.fitting import maximise_likelihood, warn_of_doubts
from torchdisc.inference.posterior.parameters import even_draws, even_points
from torchdisc.inference.posterior.state import PosteriorState, sites_in_basis
from torchdisc.inference.trend import require_full_rank
from torchdisc.inference.verdict import Procedure
from torchdisc.models.equations.outputs import as_outputs, observed
from torchdisc.models.hyperparameters.parameters import unbatched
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
    log_weight: Tensor | None = None
    """What the verdict rule makes of rivals that have been fitted, (M,)."""
    _kept: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def state(self) -> PosteriorState:
        for rival in self.rivals:
            require_full_rank(rival, rival.unknowns.flat if rival.unknowns else [], self.x)
        state = PosteriorState.given(
            self.rivals, self.prior, self.x[None], self.y[None], lambda _: "given"
        )
        return state if self.log_weight is None else state.weighed_by(self.log_weight[:, None])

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
            x, y = self.entries
            fitted = procedure.fitting.at(x)
            fits = [maximise_likelihood(own, x[None], y[None, None]) for own in fitted.free]
            warn_of_doubts(
                sum(bool(f.failed) for f in fits), sum(bool(f.unconfirmed) for f in fits), len(fits)
            )
            values = (own.estimates(fit.x) for own, fit in zip(fitted.free, fits, strict=True))
            rivals = [
                rival.with_values({name: unbatched(value) for name, value in own.items()})
                for rival, own in zip(self.rivals, values, strict=True)
            ]
            log_weight = fitted.log_weight(torch.cat([fit.log_likelihood for fit in fits]), len(y))
            self._kept["fitted"] = Given(rivals, self.prior, self.x, self.y, log_weight)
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
