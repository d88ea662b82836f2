"""Fits of a mean's constants by least squares, in turn with the covariance of its residuals.

While a kernel is fitted, the mean's slopes stand in for it as a linear trend, as in Lindstrom and
Bates's method. The kernel's search then sees maxima that need other constants too.
"""

import math

import torch
from torch import Tensor

from torchdisc.gaussian.solvers import normal_log_density
from torchdisc.inference.fit_setup.bounds import bounds_for, sites_of
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.fit_setup.slopes import jacobian, length
from torchdisc.inference.maximum.climbing import NO_SEARCH, Effort, require_few
from torchdisc.inference.maximum.constant_search import Solution, search
from torchdisc.inference.maximum.fits import REACHED, Fits, unflagged
from torchdisc.inference.maximum.least_squares import LeastSquares, weights_at
from torchdisc.inference.maximum.linear_mean import errors_with_trend, maximise_profile
from torchdisc.inference.maximum.profile import ProfileLikelihood
from torchdisc.inference.maximum.tuples import put, take
from torchdisc.inference.trend import Trend, orthonormalised
from torchdisc.models.hyperparameters.parameters import Role

_TURNS = 200
_LEAST_GAINS = (0.03, 1e-4, 1e-8)  # These end the turns, for an effort of one, two or more rounds.
_MISLED = 1e-5  # A loss that is more than the error of the covariance's fit.
_BROAD = {Role.LENGTH: 0.75, Role.VARIANCE: 1.4, Role.NOISE: 0.95}  # Shares of the likely ranges.
_ROUNDING = 1e-28  # A noise below this share of the observations' mean square is rounding error.
_BISECTIONS = 48


class Alternation:
    """The B = D · R fits to observations (D, R, n) at designs (D, n, d), for any covariance.

    Methods take K of the fits as `rows` (K,). Subclasses know more about the covariance.
    """

    def __init__(self, free: FreeParameters, points: Tensor, y: Tensor, effort: Effort) -> None:
        assert free.constants is not None
        self._free, self._constants, self._effort = free, free.constants, effort
        require_few(free, len(self._constants.order) - self._constants.linear.stop)
        self._bounds, count = bounds_for(free, points, y), y.shape[1]
        low, high, self._stated = map(self._constants_among, self._bounds[:3])
        self._all = torch.arange(len(low), device=y.device)
        self._designs = self._all // count
        # Searches are wide in the first turns, so far as the effort allows, and then local.
        self._rounds = min(len(effort.climbs), len(_LEAST_GAINS)) - 1
        self._wide = effort if self._rounds else NO_SEARCH

        self._is_known = free.width == len(self._constants.order)
        sites = points if len(points) == 1 else points.repeat_interleave(count, 0)
        # A stated covariance that is to be fitted says little, so its correlations are ignored.
        weights = weights_at(free.of_residuals.process, sites, len(low), correlated=self._is_known)
        self._problem = LeastSquares(self._constants, sites, y.flatten(0, 1), weights, low, high)

    def fit(self, warm: Tensor | None) -> Fits:
        """Return the fits, which also start from any earlier estimates `warm` (B, p)."""
        problem, starts = self._problem, self._stated[None]
        if warm is not None:
            earlier = self._constants_among(warm).clamp(problem.low, problem.high)
            starts = torch.stack([earlier, self._stated])
        solution = search(problem, starts, self._effort)
        if not self._is_known:
            return self._alternate(solution, warm)
        # Under a known covariance, no more can be gained than half the squares that are left.
        has_room = problem.profile(solution.x, self._all)[1] > 2e-3
        solution = solution._replace(failed=solution.failed & has_room)
        return self._joined(problem, solution, unflagged(self._bounds.stated))

    @staticmethod
    def errors(free: FreeParameters, sites: Tensor, residuals: Tensor, fits: Fits) -> Tensor:
        """Return the standard errors (B, p) of covariances fitted to residuals (B, n)."""
        return errors_with_trend(free, sites, residuals.unsqueeze(1), fits)

    def _alternate(self, solution: Solution, warm: Tensor | None) -> Fits:
        """Fit the covariance and the constants in turn, from a first solution for the constants."""
        found = self._first_turn(solution, self._effort, warm)
        self._climb(found, self._all, NO_SEARCH, linearised=False)
        return found

    def _first_turn(self, solution: Solution, effort: Effort, warm: Tensor | None) -> Fits:
        """Fit the covariance with this effort, and search widely for the constants under it."""
        covariance = self._covariance(solution.x, self._all, effort, warm)
        weighted = self._weighted(covariance.x, self._all)
        solution = search(weighted, torch.stack([solution.x, self._stated]), self._wide)
        return self._joined(weighted, solution, covariance)

    def _climb(self, found: Fits, rows: Tensor, first: Effort, linearised: bool) -> None:
        """Take turns, in place, until they gain no more. Only the first has an effort."""
        is_linearised = torch.full_like(found.failed, linearised)
        for turn in range(_TURNS):
            if not len(rows):
                return
            values, slopes = self._constants_among(found.x[rows]), None
            if linearised and is_linearised[rows].any():
                slopes = self._slopes(values, rows) * is_linearised[rows, None, None]
            gain = self._turn(found, rows, values, NO_SEARCH if turn else first, slopes)
            # Where the slopes have misled, the turns go on without them, and then always climb.
            has_misled = is_linearised[rows] & ~(gain > -_MISLED)
            is_linearised[rows] &= ~has_misled
            rows = rows[(gain > _LEAST_GAINS[self._rounds]) | has_misled]
        found.failed[rows] = True

    def _turn(
        self, found: Fits, rows: Tensor, values: Tensor, effort: Effort, slopes: Tensor | None
    ) -> Tensor:
        """Take a turn from constants (K, k), keep it where it is higher, and return the gains."""
        covariance = self._covariance(values, rows, effort, found.x[rows], slopes)
        weighted = self._weighted(covariance.x, rows)
        fits = self._joined(weighted, search(weighted, values[None], NO_SEARCH), covariance)
        if effort is NO_SEARCH:  # Only a wide search can tell.
            fits = fits._replace(unconfirmed=found.unconfirmed[rows], aliases=found.aliases[rows])
        gain = fits.log_likelihood - found.log_likelihood[rows]
        kept = (gain > 0).nonzero().squeeze(-1)
        put(found, rows[kept], take(fits, kept))
        return gain

    def _covariance(
        self,
        values: Tensor,
        rows: Tensor,
        effort: Effort,
        warm: Tensor | None,
        slopes: Tensor | None = None,
    ) -> Fits:
        """Fit the residuals of constants (K, k), about any trend of `slopes` (K, n, k)."""
        sites = self._problem.sites(rows)
        residuals = self._problem.y[rows] - self._constants.mean(values, sites)
        if slopes is None:  # Fits at one design then share their factorisations.
            slopes = sites.new_zeros(*sites.shape[:2], values.shape[-1])
        likelihood = ProfileLikelihood(
            self._free.of_residuals.of_designs(self._designs[rows]),
            sites.expand(len(slopes), -1, -1),
            residuals.unflatten(0, (len(slopes), -1)),
            Trend(slopes.new_zeros(slopes.shape[:2]), *orthonormalised(slopes)),
        )
        return maximise_profile(likelihood, effort, warm)

    def _weighted(self, x: Tensor, rows: Tensor) -> LeastSquares:
        """Return the problem under the covariances at coordinates x (K, p)."""
        sites, problem = self._problem.sites(rows), self._problem
        weights = weights_at(self._free.of_residuals.coordinates.at(x), sites, len(rows))
        bounds = problem.low[rows], problem.high[rows]
        return LeastSquares(self._constants, sites, problem.y[rows], weights, *bounds)

    def _joined(self, problem: LeastSquares, solution: Solution, covariance: Fits) -> Fits:
        """Return the fits of the covariance that weights a problem, with its solution filled in."""
        constants, weights = problem.constants, problem.weights
        columns = self._free.coordinates.columns(constants.coordinates.names)
        x, on_bound = covariance.x.clone(), covariance.on_bound.clone()
        values = constants.coordinates.split(solution.x[:, constants.positions])
        x[:, columns] = constants.coordinates.encode(values)
        is_pressed = (solution.x <= problem.low) | (solution.x >= problem.high)
        on_bound[:, columns] = (is_pressed & (problem.low < problem.high))[:, constants.positions]
        residuals = (problem.y - constants.mean(solution.x, problem.points)) / weights.deviation
        whitened = weights.decorrelated(residuals[None], torch.arange(len(x), device=x.device))[0]
        log_likelihood = normal_log_density(
            weights.log_det, whitened.square().sum(-1), whitened.shape[-1]
        )
        return Fits(
            x,
            log_likelihood.nan_to_num(-torch.inf, neginf=-torch.inf),
            solution.failed | covariance.failed,
            on_bound,
            solution.unconfirmed | covariance.unconfirmed,
            covariance.aliases,
        )

    def _slopes(self, x: Tensor, rows: Tensor) -> Tensor:
        """Return the slopes (K, n, k) at constants x (K, k); zero for one that is on a bound."""
        problem, constants = self._problem, self._constants
        slopes = x.new_zeros(len(x), problem.y.shape[-1], x.shape[-1])
        slopes[..., constants.sloped] = jacobian(problem.curve(rows), x, constants).slopes
        is_free = (problem.low[rows] < x) & (x < problem.high[rows])
        return slopes * problem.weights.deviation[rows].unsqueeze(-1) * is_free.unsqueeze(-2)

    def _constants_among(self, x: Tensor) -> Tensor:
        """Return the constants (K, k) among estimates (K, p)."""
        return self._constants.of(self._free.coordinates.decode(x))


class KernelAlternation(Alternation):
    """Fits with a kernel, which can do some of the mean's work and so needs a wider search."""

    def _alternate(self, solution: Solution, warm: Tensor | None) -> Fits:
        # The kernel is searched in full once the mean can move with it, in the next turn.
        one_round = self._effort._replace(climbs=self._effort.climbs[:1])
        found = self._first_turn(solution, one_round, warm)
        self._climb(found, self._all, self._wide, linearised=True)
        if self._rounds > 1:
            # A broad discrepancy can take over from the mean, at constants far from these.
            values = self._constants_among(found.x)
            broad = self._weighted(self._broad_covariance(values), self._all)
            values = search(broad, values[None], NO_SEARCH).x
            gain = self._turn(found, self._all, values, NO_SEARCH, None)
            self._climb(found, self._all[gain > _MISLED], NO_SEARCH, linearised=True)
        return found

    def _broad_covariance(self, values: Tensor) -> Tensor:
        """Return coordinates (B, p) whose kernel is longer and stronger than all the residuals."""
        free, problem = self._free.of_residuals.of_designs(self._designs), self._problem
        residuals = problem.y - self._constants.mean(values, problem.points)
        bounds = bounds_for(free, problem.points.expand(len(values), -1, -1), residuals[:, None])
        shares = values.new_tensor([_BROAD.get(role, 0.5) for role in free.coordinates.roles])
        return bounds.likely_low.lerp(bounds.likely_high, shares).clamp(bounds.low, bounds.high)


class NoiseAlternation(Alternation):
    """Fits with independent residuals, whose noise levels need no climb."""

    @staticmethod
    def errors(free: FreeParameters, sites: Tensor, residuals: Tensor, fits: Fits) -> Tensor:
        """Return the standard errors (B, p) of the noise levels, from the Fisher information."""
        errors, noise = torch.full_like(fits.x, torch.inf), free.coordinates.at(fits.x).noise(sites)
        for column, level in free.coordinates.with_role(Role.NOISE):
            precision = sites_of(free, level, sites) / torch.where(noise > 0, noise, 1.0)
            errors[:, column] = math.sqrt(2) / length(precision)
        return errors

    def _alternate(self, solution: Solution, warm: Tensor | None) -> Fits:
        if not self._free.process.noise_function.is_uniform:
            return super()._alternate(solution, warm)
        # One level for all the sites leaves the constants as they are.
        noise = self._covariance(solution.x, self._all)
        return self._joined(self._weighted(noise.x, self._all), solution, noise)

    def _covariance(self, values: Tensor, rows: Tensor, *_: object, **__: object) -> Fits:
        """Fit the noise levels to the residuals of constants (K, k)."""
        free, points, y = self._free.of_residuals, self._problem.sites(rows), self._problem.y[rows]
        residuals = y - self._constants.mean(values, points)
        process, points, squares = free.process, points.expand(len(y), -1, -1), residuals.square()
        bounds = bounds_for(free, points, residuals.unsqueeze(1))
        fits = unflagged(bounds.stated.clone())
        for column, parameter in free.coordinates.with_role(Role.NOISE):
            share = sites_of(free, parameter, points)
            count, low, high = share.sum(-1), bounds.low[:, column], bounds.high[:, column]
            if not free.overrides[parameter.name].bounds:
                rounding = _ROUNDING * (share * y.square()).sum(-1) / count.clamp_min(1)
                low = low.maximum(rounding.log())
                high = high.maximum(low)
            if process.outputs or process.noise_function.is_uniform:
                level = ((share * squares).sum(-1) / count).log().clamp(low, high)
                level = torch.where(count > 0, level, fits.x[:, column])
            else:
                known = process.with_values({parameter.name: 0.0}).noise(points)
                level = _beside_known_noise(squares, known, low, high)
            fits.x[:, column] = level
            fits.on_bound[:, column] = torch.minimum(level - low, high - level) < REACHED
        return fits


def _beside_known_noise(squares: Tensor, known: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return the log of the likeliest further variance (B,), for squared residuals (B, n)."""
    shares = torch.linspace(0, 1, 65, dtype=low.dtype, device=low.device)[:, None]
    grid = torch.lerp(low, high, shares)
    variances = (known + level.exp().unsqueeze(-1) for level in grid)
    best = torch.stack([(v.log() + squares / v).sum(-1) for v in variances]).argmin(0)[None]
    low, high = grid.gather(0, torch.cat([best - 1, best + 1]).clamp(0, len(grid) - 1))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        variance = known + middle.exp().unsqueeze(-1)
        is_rising = ((squares / variance - 1) / variance).sum(-1) > 0
        low, high = torch.where(is_rising, middle, low), torch.where(is_rising, high, middle)
    return low
