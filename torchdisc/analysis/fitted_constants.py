"""What the uncertainty of a mean's fitted constants adds to its predictions, to first order."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.analysis.comparison import Comparison
from torchdisc.gaussian.factor import diagonal, inverse_from, solve_triangular
from torchdisc.inference.constants import Constants, effects_of, stated_values
from torchdisc.inference.coordinates import Coordinates
from torchdisc.inference.fit_setup.slopes import extrapolated, length
from torchdisc.inference.maximum.alternation import weights_at
from torchdisc.inference.maximum.least_squares import LeastSquares, Weights
from torchdisc.inference.maximum.scanning import distances_to_jumps
from torchdisc.inference.maximum.uncertainty import Linearised, linearised
from torchdisc.inference.trend import linear_coefficients
from torchdisc.models.model import as_process
from torchdisc.models.pairs import Pairs

_UNLIKELY = 1.645  # Standard errors, beyond which lies 5% of the probability.
_PLACES = 200  # At which a jump is put, within the stretch that fits as well.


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
        constants = Constants(coordinates, effects_of(coordinates, entries), {})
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
        estimates = self._estimates()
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
        return in_chunks(work, targets.shape[-2], doubles, sites.device, dim=-1)

    def jumps_at(self, sites: Tensor) -> Tensor:
        """Return what the places of jumps add to the mean and the variance at sites (P, d).

        Each is uniform on the stretch that fits as well. The result is (2, P · O).
        """
        constants, x = self.constants, self._estimates()
        low, high = constants.surroundings(x)
        problem = LeastSquares(
            constants, self.entries, self.entries[..., 0], self.weights, low, high
        )
        shares = (2 * torch.arange(_PLACES, dtype=x.dtype, device=x.device) + 1) / _PLACES - 1
        targets = constants.coordinates.process.entries(sites, self.entries.shape[-2])[None]
        total = x.new_zeros(2, targets.shape[-2])

        def work(trials: Tensor, part: slice) -> Tensor:
            changes = constants.mean(trials, targets[:, part]) - constants.mean(x, targets[:, part])
            return torch.stack([changes.mean(0), changes.var(0, correction=0)])

        for column in range(x.shape[-1])[constants.stepped]:
            # The estimate is in the middle of its stretch, even where a bound cut that short.
            reach = distances_to_jumps(problem, x, x.new_zeros(1, dtype=torch.long), column).amin()
            trials = x.repeat(_PLACES, 1)
            trials[:, column] += shares * reach.nan_to_num(0.0, 0.0)
            total += in_chunks(
                partial(work, trials), total.shape[-1], 8 * _PLACES, x.device, dim=-1
            )
        return total

    def may_be_undefined_at(self, sites: Tensor) -> Tensor:
        """Say where, of sites (P, d), plausible constants leave the mean undefined, (P · O,).

        They are tried along each constant, with the others following it, and each principal axis.
        """
        constants, x, root = self.constants, self._estimates(), self.fit.root[0]
        axes = torch.cat([(root @ root.T / length(root)[:, None]).nan_to_num(0.0), root.T])
        moves = torch.cat([axes.new_zeros(1, len(root)), axes, -axes]) * _UNLIKELY
        trials = x.repeat(len(moves), 1)
        trials[:, : len(root)] += moves
        trials = trials.clamp(*constants.surroundings(x))
        # The data rule out any constants under which they would be undefined themselves.
        is_possible = constants.mean(trials, self.entries).isfinite().all(-1, keepdim=True)
        targets = constants.coordinates.process.entries(sites, self.entries.shape[-2])[None]

        def work(part: slice) -> Tensor:
            return (constants.mean(trials, targets[:, part]).isnan() & is_possible).any(0)

        return in_chunks(work, targets.shape[-2], 8 * len(trials), x.device, dim=-1)

    def leverage(self) -> Tensor:
        """Return the share (n,) of each leave-one-out precision that the constants take up."""
        lower = self.weights.lower
        precision = 1.0 if lower is None else diagonal(inverse_from(lower[0]))
        return self._solved().square().sum(-1) / precision

    def _estimates(self) -> Tensor:
        """Return the fitted constants, (1, k)."""
        values = stated_values(self.constants.coordinates, self.entries.device)
        return values[None, self.constants.order]

    def _solved(self) -> Tensor:
        """Return C⁻¹JR (n, m), for the correlations C and the slopes J in standard deviations."""
        whitened, lower = self.fit.slopes[0] @ self.fit.root[0], self.weights.lower
        return whitened if lower is None else solve_triangular(lower[0].mT, whitened, upper=True)
