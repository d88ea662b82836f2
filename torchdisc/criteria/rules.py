"""The one kind of rule for the next site: a posterior and candidates in, scores out.

Criteria and baselines are adapted to it here. Masks and costs are then applied once, for all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.criteria.base import Incremental, Static, checked_shape
from torchdisc.criteria.mutual_information import Screen, subject_of
from torchdisc.criteria.next_site import posterior_scores
from torchdisc.inference.posterior.forecasts import values_in_a_run
from torchdisc.inference.posterior.predictions import Predictions
from torchdisc.inference.posterior.sites import Sites
from torchdisc.inference.posterior.state import PosteriorState

_LEAST_COST = 1e-12  # What a site that costs nothing counts for, as a share of the dearest.


class PosteriorView:
    """The posterior of B data sets as a rule reads it. Sequential runs add short cuts to this."""

    screens = False
    """Whether to save time, by predicting from a few parameter values and scoring a shortlist."""

    def __init__(self, state: PosteriorState) -> None:
        self._state = state

    @property
    def state(self) -> PosteriorState:
        """The posterior itself."""
        return self._state

    def candidate_sites(self, points: Tensor) -> Sites:
        """Return the candidates (B or 1, N, d) in the form that forecasts take."""
        return self.state.sites(points)

    def tracked_predictions(self) -> Predictions | None:
        """Return the predictions at all candidates, if they are kept up to date anyway."""
        return None


class Candidates(NamedTuple):
    """The N sites among which each of B data sets chooses its next one."""

    points: Tensor
    """Their coordinates, (B or 1, N, d)."""
    pending: Tensor | None = None
    """The sites that have been chosen but not yet seen, (B or 1, k, d)."""
    usable: Tensor | None = None
    """Which of the candidates may be chosen, (B, N); by default all."""
    cost: Tensor | None = None
    """What each would cost, (B or 1, N)."""
    clearance: Callable[[], Tensor] | None = None
    """Gives their distances (B, N) from the nearest measured or pending site, for a baseline."""
    chance: Callable[[], Tensor] | None = None
    """A source of uniform random numbers (B, N), for a baseline."""

    @property
    def positive_cost(self) -> Tensor | None:
        """The cost, raised where it is too small to divide by."""
        if self.cost is None:
            return None
        return self.cost.maximum(_LEAST_COST * self.cost.amax(-1, keepdim=True)).clamp_min(1e-200)


class Rule:
    """Scores candidates for the next site. Larger is better, and −inf refuses a candidate."""

    name: str
    kind = "criterion"
    """What messages call it."""
    reads_posterior = True
    """Whether its scores depend on the observations."""
    is_opaque = False
    """Whether it may have a memory, or be random. It is then asked only once in each round, about
    every data set, and is not told what is pending."""

    def __call__(self, posterior: PosteriorView, candidates: Candidates) -> Tensor:
        """Return the scores (B, N) to choose by: for their cost, and −inf where not usable."""
        return self.net(self.scores(posterior, candidates), candidates)

    def scores(self, posterior: PosteriorView, candidates: Candidates) -> Tensor:
        """Return the scores (B, N), which may be anything at a candidate that is not usable."""
        raise NotImplementedError

    def gains(self, scores: Tensor) -> Tensor | None:
        """Return the scores (B, N) measured from no gain; None if a cost does not divide them."""
        return None

    def net(self, scores: Tensor, candidates: Candidates) -> Tensor:
        """Return the scores (B, N) with −inf where not usable, and as gains for any cost."""
        if candidates.usable is not None:
            scores = torch.where(candidates.usable, scores, -torch.inf)
        if (cost := candidates.positive_cost) is None or (gains := self.gains(scores)) is None:
            return scores
        return gains / cost


class CriterionRule(Rule):
    """An incremental criterion, or a static one that scores the design with each site added."""

    def __init__(self, criterion: Static | Incremental) -> None:
        self.criterion = criterion
        self.name = criterion.name

    def scores(self, posterior: PosteriorView, candidates: Candidates) -> Tensor:
        criterion, usable = self.criterion, candidates.usable
        at = posterior.tracked_predictions() if candidates.pending is None else None
        if at and isinstance(criterion, Incremental):
            return checked_shape(self.name, criterion.function(at), at.mean.shape[1:3])
        state = posterior.state
        sites = posterior.candidate_sites(candidates.points)
        pending = None if candidates.pending is None else state.sites(candidates.pending)
        if not posterior.screens or usable is None:
            return posterior_scores(criterion, state, sites, pending)
        screen = Screen(usable, candidates.positive_cost)
        return posterior_scores(criterion, state, sites, pending, values_in_a_run(state), screen)

    def gains(self, scores: Tensor) -> Tensor:
        # Information starts at 0. Other scores may start anywhere, so the worst stands for no gain.
        if subject_of(self.criterion):
            return scores
        worst = scores.masked_fill(scores == -torch.inf, torch.inf).amin(-1, keepdim=True)
        return scores - worst.nan_to_num(torch.nan, 0.0)


@dataclass(frozen=True)
class Baseline(Rule):
    """Takes a site at random: any usable one, or one of those farthest from the others."""

    name: str
    fills_space: bool
    reads_posterior = False

    def scores(self, posterior: PosteriorView, candidates: Candidates) -> Tensor:
        assert candidates.chance and candidates.usable is not None
        if not self.fills_space:
            return candidates.chance()
        assert candidates.clearance is not None
        clearance = torch.where(candidates.usable, candidates.clearance(), -torch.inf)
        is_farthest = clearance >= clearance.amax(-1, keepdim=True) * (1 - 1e-9)
        return torch.where(is_farthest, candidates.chance(), -torch.inf)


RANDOM = Baseline("random", fills_space=False)
SPACE_FILLING = Baseline("space_filling", fills_space=True)


def as_rule(criterion: Static | Incremental | Rule) -> Rule:
    """Return the rule that scores the next site by this criterion."""
    return criterion if isinstance(criterion, Rule) else CriterionRule(criterion)
