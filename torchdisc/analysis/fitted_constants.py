"""What the uncertainty of a mean's fitted constants adds to its predictions, to first order."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchdisc._memory import join_columns
from torchdisc.analysis.comparison import Comparison
from torchdisc.gaussian.factor import diagonal, inverse_from, solve_triangular
from torchdisc.inference.constants import Constants, effects_of, stated_values
from torchdisc.inference.coordinates import Coordinates
from torchdisc.inference.estimands.slopes import extrapolated
from torchdisc.inference.maximum.alternation import weights_at
from torchdisc.inference.maximum.least_squares import Weights
from torchdisc.inference.maximum.uncertainty import Linearised, linearised
from torchdisc.inference.trend import linear_coefficients
from torchdisc.models.model import as_process
from torchdisc.models.pairs import Pairs


@dataclass(frozen=True, eq=False)
class FittedConstants:
    """One rival's m constants that have slopes, as the coefficients of a linear trend.

    The trend's columns are the slopes at the estimates, so this is universal kriging.
    """

    constants: Constants
    entries: Tensor
    """The n entries that were measured, (1, n, d)."""
    weights: Weights
    fit: Linearised

    @classmethod
    def of(
        cls, comparison: Comparison, rival: int, x: Tensor, y: Tensor
    ) -> "FittedConstants | None":
        """Linearise a rival that was fitted to y at x (n, d); None unless its mean needs that."""
        process = as_process(comparison.models[rival])
        names = [name for name in comparison.fitted[rival] if name in process.coefficients]
        if not names or (
            not process.is_equation and linear_coefficients(process, names, x) == names
        ):
            return None
        entries = process.entries(x)[~y.isnan().flatten()][None]
        coordinates = Coordinates(process, names)
        constants = Constants(coordinates, effects_of(coordinates, entries))
        if not constants.smooth.stop:
            return None
        estimates = stated_values(coordinates, x.device)[None, constants.order]
        weights, held = (
            weights_at(process, entries, 1),
            torch.zeros_like(estimates, dtype=torch.bool),
        )
        return cls(
            constants, entries, weights, linearised(constants, estimates, held, entries, weights)
        )

    def variance_at(self, sites: Tensor) -> Tensor:
        """Return the variance that they add at sites (P, d), as (P · O,)."""
        constants, process = self.constants, self.constants.coordinates.process
        estimates = stated_values(constants.coordinates, sites.device)[None, constants.order]
        # Numbered after the data's rows, whose noise they do not share.
        targets = process.entries(sites, self.entries.shape[-2])[None]
        pulls = self._solved() / self.weights.deviation.T

        def work(part: slice) -> Tensor:
            curve = partial(constants.mean, points=targets[:, part])
            sloped, steps = slice(0, constants.smooth.stop), self.fit.steps
            wide, narrow = (
                extrapolated(curve, estimates, sloped, h) for h in (steps, steps / 1000)
            )
            # At a new site, a step may cross a jump or the edge of the mean's domain.
            slopes = torch.where(wide.abs() <= 2 * narrow.abs(), wide, narrow)
            slopes = torch.where(self.fit.slopes.any(-2), slopes[:, 0].T, 0.0) @ self.fit.root[0]
            if process.has_kernel:
                # The discrepancy's prediction makes up for part of an error in the constants.
                slopes = (
                    slopes - process.covariance(Pairs(targets[:, part], self.entries))[0] @ pulls
                )
            return slopes.square().sum(-1)

        doubles = 20 * estimates.numel() + process.has_kernel * 8 * self.entries.numel()
        return join_columns(work, targets.shape[-2], doubles, sites.device)

    def leverage(self) -> Tensor:
        """Return the share (n,) of each leave-one-out precision that the constants take up."""
        lower = self.weights.lower
        precision = 1.0 if lower is None else diagonal(inverse_from(lower[0]))
        return self._solved().square().sum(-1) / precision

    def _solved(self) -> Tensor:
        """Return C⁻¹JR (n, m), for the correlations C and the slopes J in standard deviations."""
        whitened, lower = self.fit.slopes[0] @ self.fit.root[0], self.weights.lower
        return whitened if lower is None else solve_triangular(lower[0].mT, whitened, upper=True)
