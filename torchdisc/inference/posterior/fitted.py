"""A fitted rival: a set of one value for each data set, whose mean is still uncertain.

Its forecasts are universal kriging on the slopes of the mean in whatever was fitted. That is exact
for linear coefficients, and holds to first order for other constants.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.conditioned import Kriged
from torchdisc.gaussian.factor import singular_error
from torchdisc.gaussian.solvers import solver_for, solver_kind
from torchdisc.inference.coordinates import Coordinates
from torchdisc.inference.domain import adjusted_constants
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.fit_setup.slopes import extrapolated, length
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.maximum.by_density import DensitySearch
from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.maximum.fitting import warn_of_doubts
from torchdisc.inference.maximum.least_squares import LeastSquares, weights_at
from torchdisc.inference.maximum.method import is_climbed_whole
from torchdisc.inference.maximum.scanning import distances_to_jumps
from torchdisc.inference.maximum.uncertainty import linearised
from torchdisc.inference.posterior.conditioned import ConditionedRival, Forecast
from torchdisc.inference.posterior.rival import RivalPosterior
from torchdisc.inference.posterior.sites import Evaluated, Sites, rows_of
from torchdisc.inference.posterior.value_sets import PlacedValues
from torchdisc.inference.trend import Trend, orthonormalised, trend_columns
from torchdisc.inference.verdict import FittedRivals, Fitting, alike
from torchdisc.models.hyperparameters.parameters import unbatched
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.process import GaussianProcess

_UNLIKELY = 1.645  # Standard errors, beyond which lies 5% of the probability.
_STEP = 1e-4  # In standard errors.
_PLACES = 200  # At which a jump is put, within the stretch that fits as well.


@dataclass(frozen=True, eq=False)
class RivalFit(RivalPosterior):
    """One rival as it was fitted to each of B data sets."""

    free: FreeParameters = field(kw_only=True)
    reported: Tensor = field(kw_only=True)
    """Each fit's −BIC / 2, or its log-likelihood if the rule charges nothing, (B,)."""
    fits: Fits = field(kw_only=True)
    points: Tensor = field(kw_only=True)
    """The entries that it was fitted at, (B or 1, n, d)."""
    y: Tensor = field(kw_only=True)
    """The observations there, (B, n)."""

    @cached_property
    def estimates(self) -> dict[str, Tensor]:
        """The fitted values by name, (B, k) each."""
        return self.free.estimates(self.fits.x)

    @property
    def has_flat_terms(self) -> bool:
        return bool(self.free.constants or self.free.linear)

    @property
    def has_constants(self) -> bool:
        """Whether its mean is fitted by least squares, or is an equation that is linear."""
        linear = adjusted_constants(self.free.process, len(self.free.linear))
        return bool(self.free.constants or linear)

    def at_values(self, index: Tensor | None) -> GaussianProcess:
        values = {name: value.unsqueeze(1) for name, value in self.estimates.items()}
        return self.free.process.with_values(values)

    def at_estimates(self) -> GaussianProcess:
        """Return the rival with values (B, k); with no batch axis if B is 1."""
        return _at_estimates(self.free, self.fits.x)

    def conditioned(self, index: Tensor, design: Sites, y: Tensor) -> ConditionedRival:
        if not self.has_flat_terms:
            return super().conditioned(index, design, y)
        kind = _WithConstants if self.free.constants else _WithTrend
        return kind(self, design, y if y.ndim == 3 else y.unsqueeze(-1))

    def rows(self, rows: slice | Tensor) -> "RivalFit":
        return replace(
            self,
            log_mass=self.log_mass[rows],
            reported=self.reported[rows],
            fits=Fits(*(member[rows] for member in self.fits)),
            points=rows_of(self.points, rows),
            y=self.y[rows],
        )

    def variance_of_fit(self, points: Tensor) -> Tensor | float:
        if not (self.free.width and is_climbed_whole(self.free)):
            return 0.0
        centre = torch.cat(list(self.estimates.values()), dim=-1).unsqueeze(1)
        up, down = (
            self.free.process.with_values(self.free.coordinates.split(centre + step))
            for step in (_STEP * self._root.mT, -_STEP * self._root.mT)
        )
        slopes = (up.mean(points.unsqueeze(1)) - down.mean(points.unsqueeze(1))) / (2 * _STEP)
        return slopes.square().nansum(1, keepdim=True)

    @cached_property
    def _root(self) -> Tensor:
        y = self.y[None] if len(self.points) == 1 else self.y.unsqueeze(1)
        return DensitySearch(self.free, self.points, y).root(self.fits)[0]

    def leverage(self) -> Tensor:
        """Return the share (B, n) of each leave-one-out precision that the fitted mean takes up."""
        design = Sites(self.points, self.points[..., :0])
        kriging = self.conditioned(torch.zeros_like(self.log_mass).long(), design, self.y)
        solver, directions = kriging.solver, kriging.gaussian.regression.directions
        solved = solver.solve(solver.colour(directions))
        return (solved.square().sum(-1) / solver.precision_diagonal())[:, 0]

    def columns_at(self, points: Tensor) -> Tensor:
        """Return the linear coefficients' columns (B or 1, P, c) at entries (B or 1, P, d)."""
        process = self.free.process.unchecked()
        return trend_columns(process, self.free.linear, points)[1] @ self._to_basis

    @cached_property
    def constants(self) -> "FittedConstants":
        """The mean to first order, if it was fitted by least squares."""
        return FittedConstants(self)

    @cached_property
    def _to_basis(self) -> Tensor:
        """What takes the columns to an orthonormal basis. A coefficient on a bound is held."""
        free = self.free
        offset, columns = trend_columns(free.process, free.linear, self.points)
        is_held = self.fits.on_bound[:, None, free.coordinates.columns(free.linear)]
        return Trend(offset, *orthonormalised(columns * ~is_held)).to_basis()


def rival_fits(
    fitted: FittedRivals, fits: Sequence[Fits], points: Tensor, y: Tensor
) -> list[RivalFit]:
    """Return the rivals with these fits to y (B, n) at entries (B or 1, n, d)."""
    values, n = PlacedValues.from_the_prior(Unknowns(), y.device), y.shape[-1]
    log_likelihood = torch.stack([fit.log_likelihood for fit in fits])
    log_mass = fitted.log_weight(log_likelihood, n).unsqueeze(-1)
    reported = fitted.reported(log_likelihood, n)
    return [
        RivalFit(
            Integrand(free.process, Unknowns(), 0),
            values,
            log_mass[index],
            free=free,
            reported=reported[index],
            fits=fits[index],
            points=points,
            y=y,
        )
        for index, free in enumerate(fitted.free)
    ]


def fit_to_data(fitting: Fitting, points: Tensor, y: Tensor) -> tuple[FittedRivals, list[RivalFit]]:
    """Fit the rivals to real data, y (B, n) at entries (B or 1, n, d), each as if it were alone."""
    fitted = fitting.at(points)
    groups = alike([free.process for free in fitted.free], fitting, points)
    if len(groups) == 1:
        rivals = _fit_exactly(fitted, points, y)
    else:
        each = [_fit_exactly(fitting.at(points[rows]), points[rows], y[rows]) for rows in groups]
        order = torch.cat(groups).argsort()
        rivals = [
            replace(_joined(parts).rows(order), free=free)
            for free, parts in zip(fitted.free, zip(*each, strict=True), strict=True)
        ]
    failed = sum(int(rival.fits.failed.sum()) for rival in rivals)
    unconfirmed = sum(int(rival.fits.unconfirmed.sum()) for rival in rivals)
    warn_of_doubts(failed, unconfirmed, len(rivals) * len(y))
    return fitted, rivals


def _joined(parts: Sequence[RivalFit]) -> RivalFit:
    """Return one rival's fits to several groups of data sets, each with its own design, as one."""
    return replace(
        parts[0],
        log_mass=torch.cat([part.log_mass for part in parts]),
        reported=torch.cat([part.reported for part in parts]),
        fits=Fits(*map(torch.cat, zip(*(part.fits for part in parts), strict=True))),
        points=torch.cat([part.points for part in parts]),
        y=torch.cat([part.y for part in parts]),
    )


def _fit_exactly(fitted: FittedRivals, points: Tensor, y: Tensor) -> list[RivalFit]:
    """Fit and weigh, with the likelihoods at the estimates, which a search may only interpolate."""
    fits = fitted.fit(points, y[None] if len(points) == 1 else y.unsqueeze(1))
    if not fitted.free[0].removed:
        fits = [
            fit._replace(log_likelihood=_log_likelihood(free, fit.x, points, y))
            for free, fit in zip(fitted.free, fits, strict=True)
        ]
    return rival_fits(fitted, fits, points, y)


def _log_likelihood(free: FreeParameters, x: Tensor, points: Tensor, y: Tensor) -> Tensor:
    """Return the log-likelihoods (B,) of y (B, n) at the coordinates x (B, p)."""

    def work(part: slice) -> Tensor:
        process, sites = free.process.with_values(free.estimates(x[part])), rows_of(points, part)
        return solver_for(process, sites).log_likelihood(y[part].unsqueeze(-1))

    doubles = solver_kind(free.process, points).doubles(points)
    values = in_chunks(work, len(y), doubles, y.device).flatten()
    # A response's likelihood can be 0 without any fault of the model's.
    if not is_climbed_whole(free) and len(singular := values.isinf().nonzero()):
        row = singular[0]
        raise singular_error(_at_estimates(free, x[row]), rows_of(points, row)[0], "x")
    return values


def _at_estimates(free: FreeParameters, x: Tensor) -> GaussianProcess:
    """Return the process at the coordinates x (B, p); with no batch axis if B is 1."""
    values = free.estimates(x)
    if len(x) > 1:
        return free.process.with_values(values)
    return free.process.with_values({name: unbatched(value) for name, value in values.items()})


class _WithTrend(ConditionedRival):
    """A fitted rival given data, with the columns of its linear coefficients as flat terms."""

    def __init__(self, rival: RivalFit, design: Sites, y: Tensor) -> None:
        self._rival = rival
        model = Evaluated(rival.at_values(None).unchecked())
        super().__init__(rival.integrand, model, 1, self._with_terms(design), y)

    def krige(self, sites: Sites, jointly: bool = True) -> Kriged:
        return super().krige(self._with_terms(sites), jointly)

    def _compiled_at(self, fused: Any, sites: Sites, *mixing: Any) -> Forecast:
        return super()._compiled_at(fused, self._with_terms(sites), *mixing)

    def _with_terms(self, sites: Sites) -> Sites:
        return sites._replace(basis=self._rival.columns_at(sites.points))


class _WithConstants(ConditionedRival):
    """A fitted rival given data, with the slopes in its constants as flat terms."""

    def __init__(self, rival: RivalFit, design: Sites, y: Tensor) -> None:
        self._constants = rival.constants
        model = Evaluated(rival.at_values(None).unchecked())
        design = design._replace(basis=self._constants.columns_of_design(design.points))
        super().__init__(rival.integrand, model, 1, design, y)

    def krige(self, sites: Sites, jointly: bool = True) -> Kriged:
        if len(self._y) == 1 < len(sites.points):  # This comes back with the sites in one row.
            return super().krige(sites, jointly)
        columns, shift = self._constants.at(sites.points)
        location, explained, from_trend = super().krige(sites._replace(basis=columns), jointly)
        # Kriging would move the constants on, though the fit may have stopped at a bound.
        moved = (self.gaussian.regression.root.mT @ self._constants.step[:, None]).mT @ from_trend
        return Kriged(location - moved + shift[:, None, None], explained, from_trend)

    def _fused(self, sites: Sites) -> None:
        return None


class FittedConstants:
    """The mean of B fits, to first order in the m constants that have slopes.

    Its columns are the slopes, combined so that their coefficients have errors that are independent
    and of variance 1. Constants that move jumps share one more column. That is 0 at the data, so
    its coefficient keeps a variance of 1 too.
    """

    def __init__(self, rival: RivalFit) -> None:
        free, self._points = rival.free, rival.points
        assert free.constants is not None
        names = free.constants.coordinates.names
        # How far a caller's function is tried follows the estimates, and not the stated values.
        first = free.process.with_values({name: rival.estimates[name][0] for name in names})
        constants = replace(free.constants, coordinates=Coordinates(first, names), bounds={})
        self._constants = constants
        self._x = constants.of(rival.estimates)
        self._fits = torch.arange(len(self._x), device=self._x.device)

        columns = free.coordinates.columns(names)
        is_redundant = [columns[position] in free.redundant for position in constants.order]
        held = self._x.new_tensor(is_redundant, dtype=torch.bool).expand_as(self._x)
        process = free.process.with_values(rival.estimates)
        weights = weights_at(process, rival.points, len(self._x))
        self._linear = linearised(constants, self._x, held, rival.points, weights)
        bounds = constants.surroundings(self._x)
        self._problem = LeastSquares(constants, rival.points, rival.y, weights, *bounds)

    @cached_property
    def step(self) -> Tensor:
        """The coefficients (B, c, 1) that the data give the columns; 0 at a free maximum."""
        problem, linear = self._problem, self._linear
        residuals = problem.y - self._constants.mean(self._x, self._points)
        residuals = (residuals / problem.weights.deviation)[None]
        whitened = problem.weights.decorrelated(residuals, self._fits)[0].unsqueeze(-1)
        return self._with_room_for_jumps(whitened.mT @ linear.slopes @ linear.root).mT

    def columns_of_design(self, points: Tensor) -> Tensor:
        """Return the columns (B, n + q, c) at the data's entries and q further ones."""
        weights, n = self._problem.weights, self._points.shape[-2]
        slopes = self._linear.slopes @ self._linear.root
        slopes = (
            weights.solver.colour(slopes)
            if weights.solver
            else weights.deviation.unsqueeze(-1) * slopes
        )
        columns = self._with_room_for_jumps(slopes)
        if points.shape[-2] == n:
            return columns
        further = self.at(points[:, n:])[0]
        return torch.cat([columns.expand(len(further), -1, -1), further], dim=-2)

    def at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the columns (B, P, c) at entries (B or 1, P, d), and what to add to the mean.

        That shift (B, P) is NaN where plausible constants leave the mean undefined.
        """

        def work(part: slice) -> tuple[Tensor, Tensor]:
            some = points[:, part]
            columns = self._slopes_at(some)
            shift = columns.new_zeros(columns.shape[:-1])
            if self._constants.effects.stepped:
                shift, deviation = self._jumps_at(some)
                columns = torch.cat([columns, deviation.unsqueeze(-1)], dim=-1)
            is_undefined = (self._constants.mean(self._plausible, some).isnan()).any(0)
            return columns, shift.masked_fill(is_undefined, torch.nan)

        trials = 8 * self._x.shape[-1] + _PLACES * len(self._constants.effects.stepped)
        doubles = 8 * trials * max(len(self._x), len(points))
        return in_chunks(work, points.shape[-2], doubles, points.device, dim=1)

    def _slopes_at(self, points: Tensor) -> Tensor:
        """Return the slopes' columns (B, P, m) at entries (B or 1, P, d)."""
        curve, linear = partial(self._constants.mean, points=points), self._linear
        sloped = slice(0, self._constants.smooth.stop)
        wide = extrapolated(curve, self._x, sloped, linear.steps)
        narrow = extrapolated(curve, self._x, sloped, linear.steps / 1000)
        # At a new site, a step may cross a jump or the edge of the mean's domain.
        slopes = torch.where(wide.abs() <= 2 * narrow.abs(), wide, narrow).permute(1, 2, 0)
        return torch.where(linear.slopes.any(-2, keepdim=True), slopes, 0.0) @ linear.root

    def _jumps_at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the signed deviation (B, P) of what the places of jumps change."""
        mean = partial(self._constants.mean, points=points)
        changes = mean(self._jumps) - mean(self._x)
        variance = changes.var(1, correction=0).sum(0)
        sign = (changes[:, -1] - changes[:, 0]).sum(0)
        # The square root has no slope at 0.
        deviation = variance.masked_fill(variance == 0, 1.0).sqrt().masked_fill(variance == 0, 0.0)
        return changes.mean(1).sum(0), deviation.copysign(sign.detach())

    @cached_property
    def _jumps(self) -> Tensor:
        """Constants (J, S, B, k) that put each of J jumps at S places which fit as well."""
        x, each = self._x, []
        shares = (2 * torch.arange(_PLACES, dtype=x.dtype, device=x.device) + 1) / _PLACES - 1
        for column in range(x.shape[-1])[self._constants.stepped]:
            # The estimate is in the middle of its stretch, even where a bound cut that short.
            reach = distances_to_jumps(self._problem, x, self._fits, column).amin(0)
            each.append(x.repeat(_PLACES, 1, 1))
            each[-1][..., column] += shares.unsqueeze(-1) * reach.nan_to_num(0.0, 0.0)
        return torch.stack(each)

    @cached_property
    def _plausible(self) -> Tensor:
        """Constants (T, B, k) along each constant, which the others follow, and each main axis."""
        x, root = self._x, self._linear.root
        along_each = (root @ root.mT / length(root).unsqueeze(-1)).nan_to_num(0.0)
        axes = torch.cat([along_each, root.mT], dim=-2).transpose(0, 1)
        moves = torch.cat([axes.new_zeros(1, *axes.shape[1:]), axes, -axes]) * _UNLIKELY
        trials = x.repeat(len(moves), 1, 1)
        trials[..., : root.shape[-1]] += moves
        trials = trials.clamp(self._problem.low, self._problem.high)
        # The data rule out any constants under which they would be undefined themselves.
        is_possible = self._constants.mean(trials, self._points).isfinite().all(-1, keepdim=True)
        return torch.where(is_possible, trials, x)

    def _with_room_for_jumps(self, columns: Tensor) -> Tensor:
        """Return columns (..., m) with a zero for the jumps' column, if there is one."""
        return torch.nn.functional.pad(columns, (0, int(bool(self._constants.effects.stepped))))
