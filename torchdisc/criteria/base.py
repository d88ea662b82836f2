"""What a criterion is: static ones score designs, incremental ones score the next site."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.kriging import Kriging
from torchdisc.gaussian.marginals import Marginals, doubles_per_design
from torchdisc.inference.posterior.predictions import Predictions
from torchdisc.models.process import GaussianProcess, RandomField, has_responses


class Incremental:
    """A criterion of your own for the next site.

    Args:
        function: A function from `Predictions` to scores (B, P). Larger is better.
        needs_y: Whether it reads `mean` or `posterior`. If not, `optimize` can build its greedy
            design.
        name: What errors call it; by default the function's name.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> doubt = td.criteria.Incremental(lambda at: at.variance.sum(0), needs_y=False)
        >>> td.score_next(models, [[0.0]], [[0.1], [2.0]], doubt).round(decimals=2).tolist()
        [0.2, 1.96]
    """

    def __init__(
        self,
        function: Callable[[Predictions], Tensor],
        *,
        needs_y: bool = True,
        name: str | None = None,
    ) -> None:
        self.function = function
        self.needs_y = needs_y
        self.name = name or getattr(function, "__name__", type(function).__name__)

    def __call__(self, predictions: Predictions, usable: Tensor) -> Tensor:
        """Return the scores (B, P), with −inf where not `usable`."""
        scores = checked_shape(self.name, self.function(predictions), usable.shape)
        return torch.where(usable, scores, -torch.inf)


def is_rule(criterion: object, rule: object) -> bool:
    """Return whether the criterion is this rule, or a copy of it such as a pickle holds."""
    if not (isinstance(criterion, Incremental) and isinstance(rule, Incremental)):
        return False
    one, other = criterion.function, rule.function
    if isinstance(one, partial) and isinstance(other, partial):
        return (one.func, one.args) == (other.func, other.args)
    return one is other


class Static:
    """A criterion for whole designs. Subclasses add the updates that make a search fast."""

    name: str
    updates: Literal["swaps", "additions", "none"] = "none"
    """The best update that the criterion has; "swaps" includes additions."""
    follows_kl = False
    """Whether the `kl` gain is a good enough guide to screen candidates by."""
    needs_regular = True
    """Whether the value rests on factorising the rivals' covariances."""
    integrates = False
    """Whether it leaves the rivals' stated values aside, where they have priors instead."""
    reads_values = True
    """Whether the values that are given change it, beyond what they say of the parameters."""
    needs_normal = False
    """Whether its value is an exact rate or information, but only for normal observations."""
    sequential: Incremental | None = None
    """The form that the criterion takes once there are observations, if it has one."""

    def __call__(self, at: Marginals) -> Tensor:
        """Return the value of each of B designs, (B,)."""
        raise NotImplementedError

    def fused(
        self, rivals: Sequence[GaussianProcess], prior: Tensor, designs: Tensor
    ) -> Tensor | None:
        """Return the value at designs (B, n, d) from a compiled function, if one can give it."""
        return None

    def subjects(self, rivals: Sequence[GaussianProcess]) -> Sequence[GaussianProcess]:
        """Return the rivals that a design must suit: at typical values, if it `integrates`."""
        if self.needs_normal and has_responses(rivals):
            raise ValueError(
                f"{self.name!r} is exact only for normal observations, and so takes no response or "
                "detection_limit; use simulate, and the criterion 'evidence'"
            )
        return [rival.typical() for rival in rivals] if self.integrates else rivals

    def unless_singular(self, at: Marginals) -> Tensor:
        """Return the value (B,), or −inf where it would rest on a singular matrix."""
        if not self.needs_regular:
            return self(at)
        return self(at).masked_fill(at.singular.any(0), -torch.inf)

    def extra_fields(self, rivals: Sequence[GaussianProcess]) -> list[RandomField]:
        """Return the fields to evaluate beside the rivals, wherever they are evaluated."""
        return []

    def for_candidates(self, candidates: Tensor) -> "Static":
        """Return the criterion with any defaults that depend on the candidates (N, d) filled in."""
        return self

    def additions(self, kriging: Kriging, usable: Tensor) -> Tensor:
        """Return the value of each design with each `usable` candidate added, (B, P)."""
        designs, candidates = usable.nonzero().unbind(-1)
        scores = kriging.points.new_zeros(usable.shape)
        if not len(designs):
            return scores

        def work(part: slice) -> Tensor:
            return self.unless_singular(kriging.joined(designs[part], candidates[part]))

        fields, _, n, _ = kriging.field_crosses.shape
        values = in_chunks(work, len(designs), doubles_per_design(fields, n + 1, 2), usable.device)
        return scores.index_put((designs, candidates), values)

    def swaps(self, kriging: Kriging) -> Tensor:
        """Return the value of each design with each site replaced by each candidate, (B, n, P)."""
        raise NotImplementedError


class Custom(Static):
    """A caller's function from `Marginals` to scores (B,)."""

    def __init__(self, function: Callable[[Marginals], Tensor]) -> None:
        self.function = function
        self.name = getattr(function, "__name__", type(function).__name__)

    def __call__(self, at: Marginals) -> Tensor:
        return checked_shape(self.name, self.function(at), at.points.shape[:1])


def pair_mean(prior: Tensor, term: Callable[[int, int], Tensor]) -> Tensor:
    """Return the mean of term(i, j) over pairs of rivals, weighted by prior[i] · prior[j]."""
    if len(prior) == 2:
        return term(0, 1)
    pairs = list(itertools.combinations(range(len(prior)), 2))
    weights = torch.stack([prior[i] * prior[j] for i, j in pairs])
    weights = weights / weights.sum()
    return total([weight * term(i, j) for weight, (i, j) in zip(weights, pairs, strict=True)])


def total(terms: Sequence[Tensor]) -> Tensor:
    """Return the sum of one or more tensors, without adding them to a zero."""
    return sum(terms[1:], terms[0])


def checked_shape(name: str, scores: object, shape: torch.Size) -> Tensor:
    """Return what the criterion of this name gave, in double precision, if it has the shape."""
    if not isinstance(scores, Tensor) or scores.shape != shape:
        found = tuple(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
        raise ValueError(f"criterion {name!r} must return shape {tuple(shape)}, not {found}")
    return scores.double()


def without_nan(name: str, scores: Tensor) -> Tensor:
    """Return the scores of the criterion of this name, if none is NaN."""
    if scores.isnan().any():
        raise ValueError(f"criterion {name!r} gave NaN; it must give a number, or -inf to refuse")
    return scores
