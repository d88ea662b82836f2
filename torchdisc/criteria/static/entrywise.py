"""Φ_p: the entry-wise distance between the covariance matrices."""

import torch
from torch import Tensor

from torchdisc._checks import as_number
from torchdisc.criteria.base import Static, pair_mean
from torchdisc.gaussian.factor import diagonal
from torchdisc.gaussian.kriging import Kriging
from torchdisc.gaussian.marginals import Marginals


def powered_gap(covariances: Tensor, prior: Tensor, p: float) -> Tensor:
    """Return |Kᵢ − Kⱼ|ᵖ for covariances (M, ...), averaged over pairs of rivals, (...)."""

    def power(i: int, j: int) -> Tensor:
        gap = (covariances[i] - covariances[j]).abs()
        if p < 1 and gap.requires_grad:
            # The derivative at 0 is infinite, and the diagonal is often exactly 0.
            return torch.where(gap > 0, torch.where(gap > 0, gap, 1.0) ** p, 0.0)
        return gap if p == 1 else gap**p

    return pair_mean(prior, power)


class Lp(Static):
    """Φ_p = Σ |K₁ − K₀|ᵖ over all entries of the covariance matrices. Noise counts; means do not.

    Args:
        p: The power, above 0.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> round(td.score(models, [[0.0], [0.5]], td.criteria.Lp(1)).item(), 3)
        0.444
    """

    updates = "swaps"
    needs_regular = False

    def __init__(self, p: float) -> None:
        self.p = as_number(p, "p", above=0)
        self.name = f"l{self.p:g}"

    def __call__(self, at: Marginals) -> Tensor:
        return powered_gap(at.covariance, at.prior, self.p).sum((-2, -1))

    def additions(self, kriging: Kriging, usable: Tensor) -> Tensor:
        return self._with_candidates(kriging)[0]

    def swaps(self, kriging: Kriging) -> Tensor:
        added, cross = self._with_candidates(kriging)
        within = powered_gap(kriging.design.covariance, kriging.design.prior, self.p)
        removed = 2 * within.sum(-1) - diagonal(within)
        return torch.add(added.unsqueeze(-2), cross, alpha=-2) - removed.unsqueeze(-1)

    def _with_candidates(self, kriging: Kriging) -> tuple[Tensor, Tensor]:
        """Return the value with each candidate added (B, P), and the new entries (B, n, P)."""
        at = kriging.design
        cross = powered_gap(kriging.field_crosses, at.prior, self.p)
        variance = powered_gap(kriging.field_variances, at.prior, self.p)
        return self(at).unsqueeze(-1) + 2 * cross.sum(-2) + variance, cross
