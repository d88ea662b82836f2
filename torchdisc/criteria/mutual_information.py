"""The mutual information between the next observation and the rival, its parameters, or both.

One of three quadrature rules sums over the outcomes: a grid for a mixture of Student's t, cells for
responses, and Sobol points for the normal outputs of equations.
"""

import math
from collections.abc import Sequence
from enum import Flag, auto
from operator import methodcaller
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.criteria.base import Incremental, is_rule, total
from torchdisc.criteria.grid_information import GridRule, information
from torchdisc.criteria.ranking import shortlisted
from torchdisc.criteria.summed_information import SummedRule
from torchdisc.inference.posterior.forecasts import Forecaster, forecast_form, subsets
from torchdisc.inference.posterior.mixtures import Mixture, StudentMixture, divergence_terms
from torchdisc.inference.posterior.predictions import Predictions
from torchdisc.inference.posterior.response_forecast import ResponseForecast
from torchdisc.inference.posterior.rival_forecasts import StudentForecast
from torchdisc.inference.posterior.sites import Sites, rows_of
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.sobol import SobolStore
from torchdisc.models.support import is_discrete

_DENSITIES = 2**27  # How many densities the Sobol rule may evaluate for one data set.
_MANY_SITES, _NARROWING = 512, 8  # Of so many, a first look keeps one in eight.

_NOTHING_TO_LEARN = (
    "parameter_information needs a parameter with a range or a distribution in unknown. One that "
    'is known, fitted or "any" has no information to give'
)


class Screen(NamedTuple):
    """What decides a shortlist, for a caller that needs only the best site of each data set."""

    usable: Tensor
    """The sites that may be chosen, (B, P)."""
    cost: Tensor | None = None
    """The cost of each site, (B or 1, P), if the information will be divided by it."""

    def rows(self, rows: slice | Tensor) -> "Screen":
        """Return the screen of some of the data sets."""
        return Screen(self.usable[rows], None if self.cost is None else rows_of(self.cost, rows))

    def at(self, index: Tensor) -> "Screen":
        """Return the screen of some sites, (B, S)."""
        cost = None if self.cost is None else self.cost.expand_as(self.usable).gather(-1, index)
        return Screen(self.usable.gather(-1, index), cost)


class Subject(Flag):
    """What information is about."""

    RIVAL = auto()
    PARAMETERS = auto()


def information_scores(
    subject: Subject,
    state: PosteriorState,
    sites: Sites,
    pending: Sites | None,
    count: int,
    screen: Screen | None,
) -> Tensor:
    """Return the information in nats at each site, (B, P), from up to `count` values of a rival.

    It is −inf where a rival knows the site or is undefined there. With a `screen`, it may also be
    −inf at the sites that a rough estimate does not put on the shortlist.
    """
    rule, rivals = _rule_for(state, sites, pending, count, screen is not None), len(state.rivals)
    if not any(rival.integrand.unknowns.axes for rival in state.rivals):
        if Subject.RIVAL not in subject:
            raise ValueError(_NOTHING_TO_LEARN)
        subject = Subject.RIVAL
    elif rivals == 1 and Subject.PARAMETERS in subject:
        subject = Subject.PARAMETERS

    def scores(forecaster: Forecaster, sites: Sites) -> Tensor:
        parts, doubles = [], 4 * rule.outcomes * rule.value_counts[-1] * forecaster.width
        if Subject.RIVAL in subject:
            parts.append(forecaster.expected(rule.__call__, sites, rule.doubles(rivals)))
        if Subject.PARAMETERS in subject:
            summed = methodcaller("information", rule.outcomes)
            parts.append(forecaster.within_rivals(summed, sites, doubles))
        return total(parts)

    def rough_scores(forecaster: Forecaster, sites: Sites) -> Tensor:
        if subject is Subject.RIVAL:
            return rule.rough(forecaster, sites)
        found = forecaster.within_rivals(methodcaller("rough_information"), sites, 0)
        if subject is Subject.PARAMETERS:
            return found
        # A rough figure may exceed all that there is to learn about the rival.
        most = torch.special.entr(state.probability).sum(0).unsqueeze(-1).clamp_min(1e-300)
        return found - most * (-rule.rough(forecaster, sites).clamp_min(0) / most).expm1()

    def screened(stages: Sequence[Forecaster], sites: Sites, screen: Screen) -> Tensor:
        rough = rough_scores(stages[0], sites)
        if screen.cost is not None:
            rough = rough / screen.cost
        rough = torch.where(screen.usable, rough, -torch.inf)
        if len(stages) > 1:
            half = rough.shape[-1] // (2 * _NARROWING)
            index = shortlisted(rough, half, half).sort().values
            closer = screened(stages[1:], _taken(sites, index, finest.width), screen.at(index))
        else:
            index = shortlisted(rough, rule.shortlist, rule.stretches)
            closer = scores(finest, _taken(sites, index, finest.width))
        return torch.full_like(rough, -torch.inf).scatter(-1, index, closer)

    *fewer, most = subsets(state, *rule.value_counts)
    finest = Forecaster(state, most, pending)
    if not screen or not rule.shortlist:
        return scores(finest, sites)
    return screened([Forecaster(state, some, pending) for some in fewer] or [finest], sites, screen)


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
) -> "GridRule | SummedRule | _Sobol":
    """Return the quadrature rule for these forecasts, with the effort that they are worth."""
    form = forecast_form(state.processes)
    if form is ResponseForecast:
        counts = is_discrete(state.processes)
        rough = (8, 32) if sites.size >= _MANY_SITES else (32,)
        if screens and counts:
            return SummedRule((*rough, count), 8, 64, counts, stretches=8)
        if screens:
            return SummedRule((*rough, count // 2), 8, 16, counts, stretches=4)
        outcomes = 256 if counts else 96
        values = _DENSITIES // (max(sites.size, 1) * 64 * len(state.rivals))
        return SummedRule((min(count, max(128, values)),), 0, outcomes, counts)
    if form is StudentForecast:
        few = min(8, max(3, 80 // max(state.design.size, 1)))
        return GridRule((few, count), 16) if screens else GridRule((count,))
    width = max(len(state.processes[0].outputs), 1)
    components = max(rival.log_mass.shape[-1] for rival in state.rivals)
    store = state.rivals[0].integrand.store(state.y.device)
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
    stretches: int = 0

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
        rule = self._replace(outcomes=16, components=1)
        return forecaster.expected(rule.__call__, sites, rule.doubles(len(forecaster.probability)))


def mutual_information(at: Predictions) -> Tensor:
    """Return the information for rivals with fixed parameters, which each predict one normal."""
    location = at.mean.unsqueeze(1)
    scale = at.variance.clamp_min(1e-200).sqrt().unsqueeze(1)
    log_weight = torch.zeros_like(location[..., :1])
    return information(StudentMixture(location, scale, log_weight, math.inf), at.posterior)


def parameter_information(at: Predictions) -> Tensor:
    """Refuse rivals with fixed parameters, of which there is nothing to learn."""
    raise ValueError(_NOTHING_TO_LEARN)


def total_information(at: Predictions) -> Tensor:
    """Return the information for rivals with fixed parameters, which is all about the rival."""
    return mutual_information(at)


MUTUAL_INFORMATION = Incremental(mutual_information)
INFORMATIONS = {
    Subject.RIVAL: MUTUAL_INFORMATION,
    Subject.PARAMETERS: Incremental(parameter_information),
    Subject.RIVAL | Subject.PARAMETERS: Incremental(total_information),
}


def subject_of(criterion: object) -> Subject | None:
    """Return what the criterion is information about; None if it is no such criterion."""
    return next((key for key, rule in INFORMATIONS.items() if is_rule(criterion, rule)), None)
