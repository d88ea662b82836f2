"""Fits of a mean's constants by least squares, in turn with the covariance of its residuals.

While a kernel is fitted, the mean's slopes stand in for it as a linear trend, as in Lindstrom and
Bates's method. The kernel's search then sees maxima that need other constants too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdisc.gaussian.marginals import moments
from torchdisc.gaussian.solvers import Diagonal, normal_log_density, solver_for
from torchdisc.inference.fit_setup.bounds import bounds_for, sites_of
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.fit_setup.slopes import jacobian
from torchdisc.inference.maximum.climbing import NO_SEARCH, Effort, require_few
from torchdisc.inference.maximum.constant_search import Solution, search
from torchdisc.inference.maximum.fits import REACHED, Fits, no_aliases
from torchdisc.inference.maximum.least_squares import LeastSquares, Weights
from torchdisc.inference.trend import Trend, orthonormalised
from torchdisc.models.hyperparameters.parameters import Parameter, Role
from torchdisc.models.process import GaussianProcess

CovarianceFit = Callable[[FreeParameters, Tensor, Tensor, Trend, Effort, Tensor | None], Fits]
"""Fits residuals (D, R, n) at designs (D, n, d) about a trend, also from estimates (D · R, p)."""

_TURNS = 200
_LEAST_GAINS = (0.03, 1e-4, 1e-8)  # That end the turns, for an effort of one, two or more rounds.
_MISLED = 1e-5  # A loss that is more than the error of the covariance's fit.
_ROUNDING = 1e-28  # Of the observations' mean square: a noise below it is rounding error.
_BROAD = {Role.LENGTH: 0.75, Role.VARIANCE: 1.4, Role.NOISE: 0.95}  # Of their likely ranges.
_BISECTIONS = 48


def fit_in_turns(
    free: FreeParameters,
    points: Tensor,
    y: Tensor,
    effort: Effort,
    warm: Tensor | None,
    fit_covariance: CovarianceFit,
) -> Fits:
    """Fit observations (D, R, n) at designs (D, n, d), also from estimates `warm` (D · R, p)."""
    constants = free.constants
    assert constants is not None
    require_few(free, len(constants.order) - constants.linear.stop)
    bounds, count, y = bounds_for(free, points, y), y.shape[1], y.flatten(0, 1)
    low, high, stated = (constants.of(free.coordinates.decode(x)) for x in bounds[:3])
    starts = stated[None]
    if warm is not None:
        starts = torch.stack([constants.of(free.coordinates.decode(warm)).clamp(low, high), stated])
    sites = points if len(points) == 1 else points.repeat_interleave(count, 0)
    is_known = free.width == len(constants.order)
    # A stated covariance that is to be fitted says little, so its correlations are ignored.
    weights = weights_at(free.of_residuals.process, sites, len(y), correlated=is_known)
    problem = LeastSquares(constants, sites, y, weights, low, high)
    solution, rows = search(problem, starts, effort), torch.arange(len(y), device=y.device)
    if is_known:
        # Under a known covariance, no more can be gained than half the squares that are left.
        has_room = problem.profile(solution.x, rows)[1] > 2e-3
        solution = solution._replace(failed=solution.failed & has_room)
        return _joined(free, problem, solution, _without_flags(bounds.stated))

    turns = _Turns(free, problem, rows // count, fit_covariance)
    # A kernel is searched in full once the mean can move with it, in the next turn.
    first = effort._replace(climbs=effort.climbs[:1]) if free.process.has_kernel else effort
    covariance = turns.covariance(solution.x, rows, first, warm)
    weighted = turns.weighted(covariance.x, rows)
    if free.process.is_independent and free.process.noise_function.is_uniform:
        return _joined(free, weighted, solution, covariance)
    # Searches are wide in the first turns, so far as the effort allows, and then local.
    rounds = min(len(effort.climbs), len(_LEAST_GAINS)) - 1
    wide = effort if rounds else NO_SEARCH
    solution = search(weighted, torch.stack([solution.x, stated]), wide)
    found = _joined(free, weighted, solution, covariance)
    turns.climb(found, rows, wide if free.process.has_kernel else NO_SEARCH, _LEAST_GAINS[rounds])
    if free.process.has_kernel and rounds > 1:
        # A broad discrepancy can take over from the mean, at constants far from these.
        values = turns.constants_of(found.x)
        broad = turns.weighted(turns.broad_covariance(values), rows)
        gain = turns.take(found, rows, search(broad, values[None], NO_SEARCH).x, NO_SEARCH)
        turns.climb(found, rows[gain > _MISLED], NO_SEARCH, _LEAST_GAINS[rounds])
    return found


@dataclass(frozen=True, eq=False)
class _Turns:
    """The steps of B fits. Each method takes some of them as `rows` (K,)."""

    free: FreeParameters
    problem: LeastSquares
    designs: Tensor
    """The design of each fit, (B,)."""
    fit_covariance: CovarianceFit

    def constants_of(self, x: Tensor) -> Tensor:
        """Return the constants (K, k) among estimates (K, p)."""
        return self.problem.constants.of(self.free.coordinates.decode(x))

    def climb(self, found: Fits, rows: Tensor, first: Effort, least_gain: float) -> None:
        """Take turns, in place, until they gain no more. Only the first has an effort."""
        is_linearised = torch.full_like(found.failed, self.free.process.has_kernel)
        for turn in range(_TURNS):
            if not len(rows):
                return
            values, slopes = self.constants_of(found.x[rows]), None
            if is_linearised[rows].any():
                slopes = _slopes(self.problem, values, rows) * is_linearised[rows, None, None]
            gain = self.take(found, rows, values, NO_SEARCH if turn else first, slopes)
            # Where the slopes have misled, the turns go on without them, and then always climb.
            has_misled = is_linearised[rows] & ~(gain > -_MISLED)
            is_linearised[rows] &= ~has_misled
            rows = rows[(gain > least_gain) | has_misled]
        found.failed[rows] = True

    def take(
        self,
        found: Fits,
        rows: Tensor,
        values: Tensor,
        effort: Effort,
        slopes: Tensor | None = None,
    ) -> Tensor:
        """Take a turn from constants (K, k), keep it where it is higher, and return the gains."""
        covariance = self.covariance(values, rows, effort, found.x[rows], slopes)
        weighted = self.weighted(covariance.x, rows)
        fits = _joined(self.free, weighted, search(weighted, values[None], NO_SEARCH), covariance)
        if effort is NO_SEARCH:  # Only a wide search can tell.
            fits = fits._replace(unconfirmed=found.unconfirmed[rows], aliases=found.aliases[rows])
        gain = fits.log_likelihood - found.log_likelihood[rows]
        kept = (gain > 0).nonzero().squeeze(-1)
        found.overwrite(rows[kept], Fits(*(member[kept] for member in fits)))
        return gain

    def covariance(
        self,
        values: Tensor,
        rows: Tensor,
        effort: Effort,
        warm: Tensor | None,
        slopes: Tensor | None = None,
    ) -> Fits:
        """Fit the residuals of constants (K, k), about any trend of `slopes` (K, n, k)."""
        sites, y = self.problem.sites(rows), self.problem.y[rows]
        residuals = y - self.problem.constants.mean(values, sites)
        if self.free.process.is_independent:
            return _fit_noise(self.free.of_residuals, sites.expand(len(y), -1, -1), residuals, y)
        if slopes is None:  # Fits at one design then share their factorisations.
            slopes = sites.new_zeros(*sites.shape[:2], values.shape[-1])
        free = self.free.of_residuals.of_designs(self.designs[rows])
        trend = Trend(slopes.new_zeros(slopes.shape[:2]), *orthonormalised(slopes))
        sites, residuals = (
            sites.expand(len(slopes), -1, -1),
            residuals.unflatten(0, (len(slopes), -1)),
        )
        return self.fit_covariance(free, sites, residuals, trend, effort, warm)

    def broad_covariance(self, values: Tensor) -> Tensor:
        """Return coordinates (B, p) whose kernel is longer and stronger than all the residuals."""
        free, problem = self.free.of_residuals.of_designs(self.designs), self.problem
        residuals = problem.y - problem.constants.mean(values, problem.points)
        sites = problem.points.expand(len(values), -1, -1)
        bounds = bounds_for(free, sites, residuals.unsqueeze(1))
        roles = [each.role for each in free.coordinates.parameters for _ in range(each.size)]
        shares = values.new_tensor([_BROAD.get(role, 0.5) for role in roles])
        return bounds.likely_low.lerp(bounds.likely_high, shares).clamp(bounds.low, bounds.high)

    def weighted(self, x: Tensor, rows: Tensor) -> LeastSquares:
        """Return the problem under the covariances at coordinates x (K, p)."""
        sites, problem = self.problem.sites(rows), self.problem
        weights = weights_at(self.free.of_residuals.coordinates.at(x), sites, len(rows))
        bounds = problem.low[rows], problem.high[rows]
        return LeastSquares(problem.constants, sites, problem.y[rows], weights, *bounds)


def weights_at(
    process: GaussianProcess, points: Tensor, count: int, correlated: bool = True
) -> Weights:
    """Return the weights of `count` fits at sites (count or 1, n, d).

    The process has one set of values, or one for each fit. A variance of 0 counts as 1.
    """
    is_batched = any(isinstance(v, Tensor) and v.ndim > 1 for v in process.values.values())
    points = points.expand(count, -1, -1) if is_batched else points
    variance = moments([process], points)[1][0]
    deviation = torch.where(variance > 0, variance, 1.0).sqrt().expand(count, -1)
    solver = solver_for(process, points)
    if correlated and not isinstance(solver, Diagonal):
        return Weights(deviation, solver, solver.log_det.expand(count))
    log_det = variance.log().sum(-1).nan_to_num(torch.inf, torch.inf, torch.inf)
    return Weights(deviation, None, log_det.expand(count))


def _joined(
    free: FreeParameters, problem: LeastSquares, solution: Solution, covariance: Fits
) -> Fits:
    """Return the fits of the covariance that weights a problem, with its solution filled in."""
    constants, weights = problem.constants, problem.weights
    columns = free.coordinates.columns(constants.coordinates.names)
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


def _slopes(problem: LeastSquares, x: Tensor, fits: Tensor) -> Tensor:
    """Return the slopes (K, n, k) at x (K, k); zero for a constant that is on a bound."""
    sloped = slice(0, problem.constants.smooth.stop)
    slopes = x.new_zeros(len(x), problem.y.shape[-1], x.shape[-1])
    slopes[..., sloped] = jacobian(problem.curve(fits), x, problem.constants).slopes
    is_free = (problem.low[fits] < x) & (x < problem.high[fits])
    return slopes * problem.weights.deviation[fits].unsqueeze(-1) * is_free.unsqueeze(-2)


def _without_flags(x: Tensor) -> Fits:
    """Return estimates (B, p) as fits whose likelihoods are still to be worked out."""
    on_bound = torch.zeros_like(x, dtype=torch.bool)
    never = on_bound.any(-1)
    return Fits(x, torch.zeros_like(x[:, 0]), never, on_bound, never, no_aliases(x))


def _fit_noise(free: FreeParameters, points: Tensor, residuals: Tensor, y: Tensor) -> Fits:
    """Fit the noise levels of independent residuals (B, n) of y (B, n) at sites (B, n, d)."""
    process, squares = free.process, residuals.square()
    bounds = bounds_for(free, points, residuals.unsqueeze(1))
    fits = _without_flags(bounds.stated.clone())
    for column, parameter in noise_levels(free):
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


def noise_levels(free: FreeParameters) -> list[tuple[int, Parameter]]:
    """Return each noise level that is fitted, after its column."""
    levels = [level for level in free.coordinates.parameters if level.role is Role.NOISE]
    return [(free.coordinates.columns([level.name])[0], level) for level in levels]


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
