"""The mutual information for responses, summed over cells of outcomes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.criteria.grid_information import GridRule, between_rivals
from torchdisc.inference.posterior.components import ROUNDING, OneOutput, shared_grid
from torchdisc.inference.posterior.forecasts import Forecaster
from torchdisc.inference.posterior.sites import Sites


class SummedRule(NamedTuple):
    """The rule for any distribution of one output. Counts each have a cell, if there are enough."""

    value_counts: tuple[int, ...]
    shortlist: int
    outcomes: int
    """The most cells."""
    is_discrete: bool
    stretches: int = 0

    def __call__(self, mixtures: Sequence[OneOutput], probability: Tensor) -> Tensor:
        """Return the information (B · F, P), given the rivals' probabilities (M, B · F)."""
        grid = shared_grid(mixtures, self.outcomes)
        masses = torch.broadcast_tensors(*(each.masses(grid)[0] for each in mixtures))
        return between_rivals(torch.stack(masses, 1).flatten(2, 4), probability.unsqueeze(-1))

    def doubles(self, rivals: int) -> int:
        """Return the working memory for one site in one situation."""
        return 4 * self.outcomes * self.value_counts[-1] * (1 if self.is_discrete else rivals)

    def rough(self, forecaster: Forecaster, sites: Sites) -> Tensor:
        """Return the information (B, P) to second order in the rivals' moments."""
        return GridRule(self.value_counts).rough(forecaster, sites, self.is_discrete * ROUNDING)
