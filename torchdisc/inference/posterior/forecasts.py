"""What the rivals expect of the next observation, with their parameters integrated out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdisc._memory import MAX_COLUMNS, in_chunks, stretch
from torchdisc._progress import step
from torchdisc.inference.posterior.components import Components
from torchdisc.inference.posterior.mixtures import StudentMixture
from torchdisc.inference.posterior.normal_forecast import NormalForecast
from torchdisc.inference.posterior.response_forecast import ResponseForecast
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
from torchdisc.models.process import GaussianProcess, has_equations, has_responses

FEW_VALUES = 16
"""The fewest values of each rival that a prediction is made from, unless a series is very long."""

_MANY_SITES = 10_000
_T = TypeVar("_T")


def forecast_form(rivals: Sequence[GaussianProcess]) -> type[RivalForecast]:
    """Return the form in which all these rivals forecast."""
    if has_responses(rivals):
        return ResponseForecast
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
            self.form.of(data, rival, subset)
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

    def expected(self, rule: Callable[[Any, Tensor], Tensor], sites: Sites, doubles: int) -> Tensor:
        """Average over the situations a function of the `mixtures` and the probabilities, (B, P).

        It is given those as (M, B · F). `doubles` is as for `by_sites`.
        """
        rows = max(len(self.share), len(sites.points))
        probability = self.probability.expand(-1, rows, -1).flatten(1)

        def work(some: Sites) -> Tensor:
            mixtures, usable = self.mixtures(some)
            return self.averaged(rule(mixtures, probability).unflatten(0, (rows, -1)), usable)

        return self.by_sites(work, sites, doubles)

    def within_rivals(
        self, rule: Callable[[Components], Tensor], sites: Sites, doubles: int
    ) -> Tensor:
        """Average a function (B, F, P) of each rival's components over rivals and situations."""

        def work(some: Sites) -> Tensor:
            each, usable = zip(
                *(rival.components(self._seen(some)) for rival in self.rivals), strict=True
            )
            scores = (self.probability.unsqueeze(-1) * self._by_rival(list(map(rule, each)))).sum(0)
            return self.averaged(scores, self._by_rival(usable).all(0))

        return self.by_sites(work, sites, doubles)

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
        likely = [rival.likely_outcomes(pending) for rival in self.rivals]
        rows = max(len(each.outcomes) for each in likely)
        outcomes = torch.cat([each.outcomes.expand(rows, -1, -1) for each in likely], dim=-1)
        pairs = zip(self.probability, likely, strict=True)
        shares = [(probability * each.shares).expand(rows, -1) for probability, each in pairs]
        log_densities = [rival.imagine(pending, outcomes) for rival in self.rivals]
        log_weight = state.log_weight.unsqueeze(-1) + torch.stack(log_densities)
        self.probability = posterior(state.prior, log_weight)
        self.share = torch.cat(shares, dim=-1)
        self.freedom += size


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
