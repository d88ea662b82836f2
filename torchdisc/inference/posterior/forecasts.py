"""What the rivals expect of the next observation, with their parameters integrated out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdisc._memory import MAX_COLUMNS, in_chunks, stretch
from torchdisc._progress import step
from torchdisc.gaussian.factor import small_root
from torchdisc.inference.integral.evidence import has_unknowns
from torchdisc.inference.posterior.mixtures import StudentMixture
from torchdisc.inference.posterior.normal_forecast import NormalForecast
from torchdisc.inference.posterior.rival_forecasts import (
    RivalForecast,
    SiteMoments,
    StudentForecast,
)
from torchdisc.inference.posterior.sites import Sites
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.posterior.thinning import Subset, thinned
from torchdisc.inference.verdict import posterior
from torchdisc.models.equations.outputs import ROW
from torchdisc.models.process import GaussianProcess, has_equations

FEW_VALUES = 16
"""The fewest values of each rival that a prediction is made from, unless a series is very long."""

_MANY_SITES = 10_000
_T = TypeVar("_T")


def forecast_form(rivals: Sequence[GaussianProcess]) -> type[RivalForecast]:
    """Return the form in which all these rivals forecast."""
    return NormalForecast if has_equations(rivals) else StudentForecast


class Forecaster:
    """M rivals at some of their parameter values, given each of B data sets.

    With q entries `pending`, each data set stands for F situations: outcomes at those entries
    under each rival, 2q or more, which match its predictive mean and covariance. Else F is 1.
    """

    def __init__(
        self, state: PosteriorState, subsets: Sequence[Subset], pending: Sites | None = None
    ) -> None:
        self.state = state
        self.form = forecast_form(state.processes)
        data = replace(state, design=state.stack.design, y=state.stack.y) if state.stack else state
        self.rivals = [
            self.form(data, rival, subset)
            for rival, subset in zip(state.batches, subsets, strict=True)
        ]
        """The forecast of each of `state.batches`."""
        self.width = max(len(state.processes[0].outputs), 1)
        """The number of outputs, O, which is how many entries of `Sites` make one site."""
        self.freedom = state.freedom
        """The degrees of freedom of a forecast; infinite unless the scale is free."""
        self.probability = state.probability.unsqueeze(-1)
        """The rivals' probabilities in each situation, (M, B, F)."""
        self.share = torch.ones_like(self.probability[0])
        """The probability of each situation, (B, F)."""
        if pending and pending.size:
            self._imagine(pending)

    def moments(self, sites: Sites, stand_ins: bool = True) -> SiteMoments:
        """Return all rivals' moments, (M, B, F, P, ...), and the sites that all can use, (B, P).

        Where a rival is undefined they are NaN, unless finite `stand_ins` are allowed.
        """

        def work(some: Sites) -> tuple[Tensor, ...]:
            by_batch = [rival.moments(self._seen(some), stand_ins) for rival in self.rivals]
            mean, variance, noise, usable = map(self._by_rival, zip(*by_batch, strict=True))
            return mean, variance, noise.expand_as(variance), usable.all(0)[None, :, None]

        mean, variance, noise, usable = self.by_sites(work, sites, dim=3)
        if all(rival.has_uniform_noise for rival in self.rivals):
            noise = noise[..., :1]
        return SiteMoments(mean, variance, noise, usable[0, :, 0])

    def members(self, sites: Sites) -> tuple[Tensor, ...]:
        """Return the means and the variances under each value, (M, K, B · F, P, O) each."""

        def work(some: Sites) -> tuple[Tensor, ...]:
            by_moment = zip(
                *(rival.members(self._seen(some)) for rival in self.rivals), strict=True
            )
            shape = some.size // self.width, self.width
            return tuple(self._by_rival(parts, 1).unflatten(-1, shape) for parts in by_moment)

        return self.by_sites(work, sites, dim=3)

    def mixtures(self, sites: Sites) -> tuple[Any, Tensor]:
        """Return the rivals' distributions in the B · F situations, and the usable sites (B, P).

        Those of Student's t come as one, with a leading axis over the rivals.
        """
        by_batch = (rival.mixture(self._seen(sites)) for rival in self.rivals)
        mixtures, usable = zip(*by_batch, strict=True)
        if self.state.stack:
            *parts, freedom = mixtures[0]
            location, scale, log_weight = (self._by_rival([part], 1) for part in parts)
            mixtures = StudentMixture(location, scale, log_weight, freedom)
        elif self.form is StudentForecast:
            mixtures = StudentMixture.stacked(mixtures)
        return mixtures, self._by_rival(usable).all(0)

    def averaged(self, scores: Tensor, usable: Tensor) -> Tensor:
        """Average scores (B, F, P) over the situations, with −inf where not `usable`, (B, P)."""
        if scores.shape[1] == 1:
            return torch.where(usable, scores[:, 0], -torch.inf)
        share = self.share.unsqueeze(-1)
        return torch.where(usable, torch.where(share > 0, share * scores, 0.0).sum(1), -torch.inf)

    def by_sites(
        self, work: Callable[[Sites], _T], sites: Sites, doubles: int = 0, dim: int = -1
    ) -> _T:
        """Run `work` on the sites in chunks, and join its results along `dim`.

        `doubles` is the memory that `work` needs beyond the forecasts, for a site and a situation.
        """
        width, count = self.width, sites.size // self.width
        doubles *= self.share.shape[-1]
        each = len(self.state.rivals) // len(self.rivals)
        doubles += each * sum(rival.doubles_per_site(sites) for rival in self.rivals)
        doubles *= max(len(self.share), len(sites.points))

        def reported(part: slice) -> _T:
            if count >= _MANY_SITES and 100 * part.stop // count > 100 * part.start // count:
                step(f"predicting at site {part.start + 1:,} of {count:,}")
            return work(sites.columns(slice(part.start * width, part.stop * width)))

        return in_chunks(reported, count, doubles, self.share.device, dim=dim, limit=MAX_COLUMNS)

    def _seen(self, sites: Sites) -> Sites:
        """Return the sites as the data sets of `rivals` see them."""
        return self.state.stack.tiled(sites) if self.state.stack else sites

    def _by_rival(self, by_batch: Sequence[Tensor], axis: int = 0) -> Tensor:
        """Give results a leading axis over the M rivals. `axis` is that of their data sets."""
        if self.state.stack:
            return self.state.stack.by_rival(by_batch[0], axis)
        return torch.stack(torch.broadcast_tensors(*by_batch))

    def _imagine(self, pending: Sites) -> None:
        """Split each data set into situations, by what the pending sites may show."""
        state, size = self.state, pending.size
        if state.processes[0].outputs:  # They are other rows than the data and the candidates.
            points = pending.points.clone()
            points[..., ROW] += state.design.size + size
            pending = pending._replace(points=points)
        expected = [rival.jointly_at(pending) for rival in self.rivals]
        mean = torch.stack([moments.mean for moments in expected])
        lower = small_root(torch.stack([moments.covariance for moments in expected]))

        # Rules are far from quadratic in an outcome that moves the parameters, so there a few
        # pending sites get several distances.
        moves_parameters = self.form.reweighs and has_unknowns(state.processes)
        radii, shares = _radii(max(1, 4 // size) if moves_parameters else 1, mean)
        steps = (lower.unsqueeze(-1) * (math.sqrt(size) * radii)).flatten(-2)
        outcomes = mean.unsqueeze(-1) + torch.cat([steps, -steps], dim=-1)
        outcomes = outcomes.permute(1, 2, 0, 3).flatten(2)
        shares = self.probability.transpose(0, 1) * (shares.repeat(2 * size) / (2 * size))

        log_densities = [
            rival.imagine(pending, outcomes, moments)
            for rival, moments in zip(self.rivals, expected, strict=True)
        ]
        log_weight = state.log_weight.unsqueeze(-1) + torch.stack(log_densities)
        self.probability = posterior(state.prior, log_weight)
        self.share = shares.flatten(1).expand(len(outcomes), -1)
        self.freedom += size


def _radii(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return distances from the centre and their shares, for a heavy tail and a variance of 1."""
    if count == 1:
        return like.new_ones(1), like.new_ones(1)
    steps = (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) * (2.4 / count)
    radii = steps.sinh()
    shares = steps.cosh() * (1 + radii.square() / 2) ** -2.5
    shares = shares / shares.sum()
    return radii / (shares @ radii.square()).sqrt(), shares


def subsets(state: PosteriorState, *counts: int) -> list[tuple[Subset, ...]]:
    """Return, for each of `counts`, at most that many values of each of `state.batches`."""
    by_rival = [thinned(rival.values, rival.weight, counts) for rival in state.batches]
    return list(zip(*by_rival, strict=True))


def affordable_values(n: int, sites: int) -> int:
    """Return how many values of each rival can predict at so many sites from n in a second."""
    by_memory = 2**22 // max(n, 1) ** 2
    by_time = int(2e10 / (max(sites, 1) * (n * n + 16_000)))
    # Each value holds a filter's states for every row, and a long series leaves little in doubt.
    return min(1024, max(FEW_VALUES, min(by_memory, by_time)), max(1, 2**19 // max(n, 1)))


def values_in_a_run(state: PosteriorState) -> int:
    """Return how many values of each rival a simulated run predicts from."""
    return forecast_form(state.processes).values_in_a_run(state.design.size)


def row_count(state: PosteriorState, sites: Sites, pending: Sites | None) -> int:
    """Return B, to which the data, the sites and the pending sites broadcast."""
    return max(len(state.y), len(sites.points), len(pending.points) if pending else 1)


def doubles_per_row(state: PosteriorState, sites: Sites, count: int) -> float:
    """Return the working memory for one data set, with up to `count` values of each rival."""
    form, doubles = forecast_form(state.processes), 8 * len(state.rivals) * sites.size
    for rival in state.rivals:
        values = min(count, rival.log_mass.shape[-1])
        doubles += values * form.doubles_per_value(rival.integrand, state.design.size)
    # Sites go in chunks of their own, so many data sets at once still fit the cache.
    return doubles / stretch(4, state.y.device)
