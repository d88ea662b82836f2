"""Fits of a mean's constants by least squares, in turn with the covariance of its residuals.

The two share no expected information, so a few turns reach their joint maximum.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdisc.gaussian.factor import factorise
from torchdisc.gaussian.likelihood import LOG_2PI
from torchdisc.gaussian.marginals import moments, noisy_triangle
from torchdisc.inference.estimands.bounds import bounds_for, sites_of
from torchdisc.inference.estimands.free_parameters import FreeParameters
from torchdisc.inference.maximum.climbing import NO_SEARCH, Effort, require_few
from torchdisc.inference.maximum.constant_search import search
from torchdisc.inference.maximum.fits import REACHED, Fits, no_aliases
from torchdisc.inference.maximum.least_squares import LeastSquares, Weights
from torchdisc.models.process import GaussianProcess

CovarianceFit = Callable[[FreeParameters, Tensor, Tensor, Effort, Tensor | None], Fits]
"""Fits residuals (D, R, n) at designs (D, n, d) with some effort, from any estimates (D, R, p)."""

_TURNS = 200
_LEAST_GAINS = (0.03, 1e-4, 1e-8)  # That end the turns, for an effort of one, two or more rounds.
_ROUNDING = 1e-28  # Of the observations' mean square: a noise below it is rounding error.
_BISECTIONS = 48


def fit_in_turns(
    free: FreeParameters,
    points: Tensor,
    y: Tensor,
    effort: Effort,
    warm: Tensor | None,
    fit_covariance: CovarianceFit,
) -> Fits:
    """Fit observations (D, R, n) at designs (D, n, d), also from estimates `warm` (D, R, p)."""
    constants, rest, count = free.constants, free.of_residuals, y.shape[1]
    assert constants is not None
    require_few(free, len(constants.order) - constants.linear.stop)
    columns = free.coordinates.columns(constants.coordinates.names)
    others = free.coordinates.columns(rest.overrides)
    bounds, y = bounds_for(free, points, y), y.flatten(0, 1)
    low, high, stated = (constants.of(free.coordinates.decode(x)) for x in bounds[:3])
    starts = stated[None]
    if warm is not None:
        warm = warm.flatten(0, 1)
        earlier = constants.of(free.coordinates.decode(warm)).clamp(low, high)
        starts = torch.stack([earlier, stated])
    rows = torch.arange(len(y), device=y.device)
    sites = points if len(points) == 1 else points.repeat_interleave(count, 0)
    # A stated covariance that is to be fitted says little, so the first turn ignores correlations.
    weights = weights_at(rest.process, sites, len(y), not rest.width)
    process = free.process
    is_weighted_alike = not rest.width or (
        process.is_independent and process.noise_function.is_uniform
    )

    least_gain = _LEAST_GAINS[min(len(effort.climbs), len(_LEAST_GAINS)) - 1]
    found: Fits | None = None
    for turn in range(_TURNS):
        # The first two turns search widely: without, and then with, the fitted covariance.
        work = effort if turn < min(len(effort.climbs), 2) else NO_SEARCH
        at = sites if len(sites) == 1 else sites[rows]
        problem = LeastSquares(constants, at, y[rows], weights, low[rows], high[rows])
        solution = search(problem, starts, work)
        residuals = (y[rows] - constants.mean(solution.x, at)).view(len(at), -1, y.shape[-1])
        last = warm if found is None else found.x
        part = rest.of_designs(rows // count) if len(sites) > 1 else rest
        if process.is_independent:
            covariance = _fit_noise(part, at, residuals, y[rows])
        else:
            last = None if last is None else last[rows][:, others].view(*residuals.shape[:2], -1)
            covariance = fit_covariance(part, at, residuals, work, last)

        values = constants.coordinates.split(solution.x[:, constants.positions])
        x = _merged(constants.coordinates.encode(values), covariance.x, columns, others)
        is_bounded = (solution.x <= low[rows]) | (solution.x >= high[rows])
        is_bounded = (is_bounded & (low < high)[rows])[:, constants.positions]
        aliases = covariance.aliases.new_empty(*covariance.aliases.shape[:2], free.width + 1)
        aliases[..., :-1], aliases[..., [*others, free.width]] = x[:, None], covariance.aliases
        fits = Fits(
            x,
            covariance.log_likelihood,
            solution.failed | covariance.failed,
            _merged(is_bounded, covariance.on_bound, columns, others),
            solution.unconfirmed | covariance.unconfirmed,
            aliases,
        )
        if is_weighted_alike:
            return fits
        if found is None:
            found, is_going = fits, fits.log_likelihood.isfinite()
        else:
            if turn > 1:  # Only a wide search can tell.
                fits = fits._replace(
                    unconfirmed=found.unconfirmed[rows], aliases=found.aliases[rows]
                )
            gain = fits.log_likelihood - found.log_likelihood[rows]
            is_going, kept = gain > least_gain, (gain > 0).nonzero().squeeze(-1)
            found.overwrite(rows[kept], Fits(*(member[kept] for member in fits)))
        going = is_going.nonzero().squeeze(-1)
        if not len(rows := rows[going]):
            break
        starts = torch.stack([solution.x[going], stated[rows]])[: 1 if turn else 2]
        at = sites if len(sites) == 1 else sites[rows]
        weights = weights_at(rest.coordinates.at(covariance.x[going]), at, len(rows))
    assert found is not None
    found.failed[rows] = True
    return found


def weights_at(
    process: GaussianProcess, points: Tensor, count: int, correlated: bool = True
) -> Weights:
    """Return the weights of `count` fits at sites (count or 1, n, d).

    The process has one set of values, or one for each fit. A variance of 0 counts as 1.
    """
    is_batched = any(isinstance(v, Tensor) and v.ndim > 1 for v in process.values.values())
    points = points.expand(count, -1, -1) if is_batched else points
    variance = moments([process], points)[1][0]
    deviation = torch.where(variance > 0, variance, 1.0).sqrt()
    lower = None
    if correlated and not process.is_independent:
        lower = factorise(noisy_triangle(process, points)).lower / deviation.unsqueeze(-1)
    return Weights(deviation.expand(count, -1), lower)


def _fit_noise(free: FreeParameters, points: Tensor, residuals: Tensor, y: Tensor) -> Fits:
    """Fit the noise levels of independent residuals (D, R, n), from observations (D · R, n)."""
    process, squares = free.process, residuals.square().flatten(0, 1)
    variance = process.with_values(dict.fromkeys(free.overrides, 0.0)).noise(points)
    x = squares.new_empty(len(squares), free.width)
    on_bound = torch.zeros_like(x, dtype=torch.bool)
    bounds = bounds_for(free, points, residuals) if free.width else None
    for column, parameter in enumerate(free.coordinates.parameters):
        assert bounds is not None
        share = sites_of(free, parameter, points).expand_as(squares)
        count, low, high = share.sum(-1), bounds.low[:, column], bounds.high[:, column]
        if not free.overrides[parameter.name].bounds:
            rounding = _ROUNDING * (share * y.square()).sum(-1) / count.clamp_min(1)
            low = low.maximum(rounding.log())
            high = high.maximum(low)
        if process.outputs or process.noise_function.is_uniform:
            level = ((share * squares).sum(-1) / count).log().clamp(low, high)
            level = torch.where(count > 0, level, bounds.stated[:, column].clamp(low, high))
        else:
            level = _beside_known_noise(squares, variance, low, high)
        x[:, column], on_bound[:, column] = (
            level,
            torch.minimum(level - low, high - level) < REACHED,
        )
        variance = variance + share * level.exp().unsqueeze(-1)
    cost = (variance.log() + LOG_2PI + squares / variance).sum(-1) / 2
    never = torch.zeros_like(cost, dtype=torch.bool)
    return Fits(x, -cost.nan_to_num(torch.inf, torch.inf), never, on_bound, never, no_aliases(x))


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


def _merged(first: Tensor, second: Tensor, columns: list[int], others: list[int]) -> Tensor:
    """Return (B, p), with the columns of `first` and of `second` in these places."""
    merged = first.new_empty(len(first), len(columns) + len(others))
    merged[:, columns], merged[:, others] = first, second
    return merged
