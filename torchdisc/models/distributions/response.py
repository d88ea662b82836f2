"""The part of a model that gives each observation a distribution."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from torchdisc.models.distributions.base import Outcomes
from torchdisc.models.hyperparameters.parameters import Values


class Source(ABC):
    """A formula, a function or an equation, from which the distributions follow."""

    @abstractmethod
    def __call__(self, points: Tensor, values: Values, owner: str) -> Outcomes:
        """Return the distributions (..., n) at sites (..., n, d). Errors call the model `owner`."""


@dataclass(frozen=True)
class Response:
    """Observations that are independent given the constants, and not just normal."""

    source: Source
    is_discrete: bool
    limit: float | None = None
    """The detection limit, if there is one."""

    def __call__(self, points: Tensor, values: Values, owner: str) -> Outcomes:
        outcomes = self.source(points, values, owner)
        outcomes.limit = self.limit
        return outcomes

    @property
    def has_atoms(self) -> bool:
        """Whether some outcomes have a probability of their own, and so do not move smoothly."""
        return self.is_discrete or self.limit is not None
