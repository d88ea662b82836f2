"""What the rivals make of each sequential run so far, with fixed or refitted parameters."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc._memory import join, join_columns
from torchdisc.criteria.base import Incremental, Predictions
from torchdisc.criteria.scoring import next_scores
from torchdisc.gaussian.kriging import doubles_per_candidate, krige
from torchdisc.gaussian.likelihood import posterior
from torchdisc.gaussian.marginals import marginals
from torchdisc.gaussian.tracking import SequentialKriging
from torchdisc.inference.estimate import require_feasible
from torchdisc.inference.fitting import Fits, maximise_likelihood
from torchdisc.inference.free import Free
from torchdisc.inference.profile import GrowingProfile, has_profile
from torchdisc.simulation.rates import tally, tally_fits, verdicts


class FixedBeliefs:
    """Read off a tracker whose first M processes are the rivals."""

    def __init__(self, kriging: SequentialKriging, prior: Tensor, noise: Tensor) -> None:
        self._kriging, self._prior, self._noise = kriging, prior, noise

    def update(self, points: Tensor, y: Tensor, distance: Tensor) -> Tensor:
        """The tracker has already taken the observations in, and nothing is estimated."""
        return y[:, :0]

    def tally(self) -> Tensor:
        """(M, 3)."""
        log_likelihood = self._kriging.log_likelihood[: len(self._prior)]
        return tally(verdicts(log_likelihood + self._prior.log()[:, None]))

    def scores(self, rule: Incremental, usable: Tensor) -> Tensor:
        """(R, N)."""
        kriging, rivals = self._kriging, slice(len(self._prior))
        probability = posterior(self._prior, kriging.log_likelihood[rivals]).unsqueeze(-1)
        noise = self._noise[rivals, None, :1].expand_as(probability)
        at = Predictions(
            kriging.mean[rivals], kriging.variance[rivals], noise, self._prior, probability
        )
        return rule(at, usable)


class RefittedBeliefs:
    """Refits every rival to every run after each observation."""

    def __init__(
        self, free: Sequence[Free], prior: Tensor, sites: Tensor, runs: int, size: int
    ) -> None:
        self._free, self._prior, self._sites = free, prior, sites
        self._profiles = [
            GrowingProfile(own, runs, size) if has_profile(own) else None for own in free
        ]
        self._fits: list[Fits] = []

    def update(self, points: Tensor, y: Tensor, distance: Tensor) -> Tensor:
        """Fit y (R, n) at points (R, n, d), which lie at `distance` (R, n, N) from the sites.

        Returns all estimates in coordinates, (R, p).
        """
        warm = [self._fits[index].x if self._fits else None for index in range(len(self._free))]
        self._points, self._y, self._distance = points, y, distance
        self._fits = [
            profile.fit(points, y)
            if profile
            else maximise_likelihood(free, points, y, last, climbs=1)
            for free, profile, last in zip(self._free, self._profiles, warm, strict=True)
        ]
        for free, fit in zip(self._free, self._fits, strict=True):
            require_feasible(free, points, fit)
        return torch.cat([fit.x for fit in self._fits], dim=-1)

    def tally(self) -> Tensor:
        return tally_fits(self._fits, self._prior)

    def scores(self, rule: Incremental, usable: Tensor) -> Tensor:
        (runs, count), device = usable.shape, usable.device
        doubles = doubles_per_candidate(len(self._free), self._y.shape[-1]) / 2

        def of_runs(part: slice) -> Tensor:
            rivals = [
                free.coordinates.at(fit.x[part])
                for free, fit in zip(self._free, self._fits, strict=True)
            ]
            at = marginals(rivals, self._prior, self._points[part])

            def of_sites(some: slice) -> Tensor:
                kriging = krige(at, self._sites[some], distance=self._distance[part, :, some])
                return next_scores(
                    rule, kriging, usable[part, some] & kriging.can_add(), self._y[part]
                )

            return join_columns(of_sites, count, doubles * len(at.points), device)

        return join(of_runs, runs, doubles * count, device)
