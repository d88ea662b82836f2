"""The mutual information between the model and the next observation.

One of two quadrature rules sums over the outcomes: a grid for a mixture of Student's t, and Sobol
points for any other distribution.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.criteria.base import Incremental
from torchdisc.criteria.grid_information import GridRule, divergence_terms, information
from torchdisc.criteria.ranking import leading
from torchdisc.inference.posterior.forecasts import Forecaster, forecast_form, subsets
from torchdisc.inference.posterior.mixtures import Mixture, StudentMixture
from torchdisc.inference.posterior.predictions import Predictions
from torchdisc.inference.posterior.rival_forecasts import StudentForecast
from torchdisc.inference.posterior.sites import Sites, rows_of
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.sobol import SobolStore

_DENSITIES = 2**27  # How many densities the Sobol rule may evaluate for one data set.


class Screen(NamedTuple):
    """What decides a shortlist, for a caller that needs only the best site of each data set."""

    usable: Tensor
    """The sites that may be chosen, (B, P)."""
    cost: Tensor | None = None
    """The cost of each site, (B or 1, P), if the information will be divided by it."""

    def rows(self, rows: slice | Tensor) -> "Screen":
        """Return the screen of some of the data sets."""
        return Screen(self.usable[rows], None if self.cost is None else rows_of(self.cost, rows))


def information_scores(
    state: PosteriorState, sites: Sites, pending: Sites | None, count: int, screen: Screen | None
) -> Tensor:
    """Return the information in nats at each site, (B, P), from up to `count` values of a rival.

    It is −inf where a rival knows the site or is undefined there. With a `screen`, it may also be
    −inf at the sites that a rough estimate does not put on the shortlist.
    """
    rule = _rule_for(state, sites, pending, count, screens=screen is not None)
    chosen = subsets(state, *rule.value_counts)
    forecaster = Forecaster(state, chosen[-1], pending)
    if not screen or not rule.shortlist:
        return _information(forecaster, sites, rule)
    coarse = Forecaster(state, chosen[0], pending) if len(chosen) > 1 else forecaster
    rough = rule.rough(coarse, sites)
    if screen.cost is not None:
        rough = rough / screen.cost
    shortlist = leading(torch.where(screen.usable, rough, -torch.inf), rule.shortlist)
    closer = _information(forecaster, _taken(sites, shortlist, forecaster.width), rule)
    return torch.full_like(rough, -torch.inf).scatter(-1, shortlist, closer)


def _information(forecaster: Forecaster, sites: Sites, rule: "GridRule | _Sobol") -> Tensor:
    """Return the information by this rule, averaged over the forecaster's situations, (B, P)."""
    rows = max(len(forecaster.share), len(sites.points))
    probability = forecaster.probability.expand(-1, rows, -1).flatten(1)

    def work(some: Sites) -> Tensor:
        mixtures, usable = forecaster.mixtures(some)
        return forecaster.averaged(rule(mixtures, probability).unflatten(0, (rows, -1)), usable)

    return forecaster.by_sites(work, sites, rule.doubles(len(probability)))


def _taken(sites: Sites, index: Tensor, width: int) -> Sites:
    """Return the sites at `index` (B, S), each of which is `width` entries."""
    if width > 1:
        index = (width * index.unsqueeze(-1) + torch.arange(width, device=index.device)).flatten(1)
    rows = torch.arange(len(index), device=index.device).unsqueeze(-1)

    def take(tensor: Tensor) -> Tensor:
        return tensor[0, index] if len(tensor) == 1 else tensor[rows, index]

    numbers = None if sites.numbers is None else take(sites.numbers)
    return Sites(take(sites.points), take(sites.basis), numbers)


def _rule_for(
    state: PosteriorState, sites: Sites, pending: Sites | None, count: int, screens: bool
) -> "GridRule | _Sobol":
    """Return the quadrature rule for these forecasts, with the effort that they are worth."""
    if forecast_form(state.processes) is StudentForecast:
        few = min(8, max(3, 80 // max(state.design.size, 1)))
        return GridRule((few, count), 16) if screens else GridRule((count,))
    width = max(len(state.processes[0].outputs), 1)
    components = max(rival.log_mass.shape[-1] for rival in state.rivals)
    coordinates = state.rivals[0].integrand.coordinates
    store = coordinates.store if coordinates else SobolStore(state.y.device)
    if screens and not pending:
        return _Sobol((count,), 12, 64, width, min(count, components), store)
    affordable = math.sqrt(_DENSITIES / (max(sites.size, 1) * len(state.rivals) ** 2))
    outcomes = max(32, min(256, 2 ** math.floor(math.log2(affordable))))
    count = min(count, outcomes)
    if pending:  # Each forecast is then one normal, which is already the rough form.
        return _Sobol((count,), 0, 32, width, 1, store)
    return _Sobol((count,), 0, outcomes, width, min(count, components), store)


class _Sobol(NamedTuple):
    """The rule for any `Mixture`: the same Sobol points, as outcomes under each rival in turn."""

    value_counts: tuple[int, ...]
    shortlist: int
    outcomes: int
    """How many outcomes to take under each rival."""
    width: int
    """How many outputs a site has."""
    components: int
    """The most components that a mixture keeps. With 1, it is collapsed."""
    store: SobolStore

    def __call__(self, mixtures: Sequence[Mixture], probability: Tensor) -> Tensor:
        """Return the mean divergence of the later probabilities from the present ones (M, B)."""
        if self.components == 1:  # They are then far smaller to join.
            mixtures = [mixture.collapsed() for mixture in mixtures]
        stacks = type(mixtures[0]).stacked(mixtures)
        if self.components > 1:
            stacks = [stack.smoothed() for stack in stacks]
        uniform = self.store.points(self.outcomes, 1 + self.width)
        y = torch.cat([outcomes for stack in stacks for outcomes in stack.outcomes(uniform)], -2)
        log_densities = torch.cat([stack.log_density(y) for stack in stacks])
        present = probability.clamp_min(1e-300)[..., None, None]
        terms = divergence_terms((present.log() + log_densities).softmax(0) / present)
        by_truth = (terms.unflatten(-1, (len(mixtures), self.outcomes)).mean(-1) * present).sum(0)
        return (by_truth * probability.T.unsqueeze(1)).sum(-1)

    def doubles(self, rivals: int) -> int:
        """Return the working memory for one site in one situation."""
        return rivals * self.outcomes * (3 * self.components + rivals * (4 + 3 * self.width))

    def rough(self, forecaster: Forecaster, sites: Sites) -> Tensor:
        """Return the information as if every forecast were normal, from a few outcomes, (B, P)."""
        return _information(forecaster, sites, self._replace(outcomes=16, components=1))


def mutual_information(at: Predictions) -> Tensor:
    """Return the information for rivals with fixed parameters, which each predict one normal."""
    location = at.mean.unsqueeze(1)
    scale = at.variance.clamp_min(1e-200).sqrt().unsqueeze(1)
    log_weight = torch.zeros_like(location[..., :1])
    return information(StudentMixture(location, scale, log_weight, math.inf), at.posterior)


MUTUAL_INFORMATION = Incremental(mutual_information)
