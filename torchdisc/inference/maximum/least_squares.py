"""Weighted least squares for the constants of a mean, by Levenberg and Marquardt's method.

The linear constants are solved for at every trial (variable projection), so only the others are
searched. Every tolerance is a share of the sum of squares, and every step is scaled by its slopes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdisc._memory import MAX_COLUMNS, in_chunks
from torchdisc.gaussian.factor import diagonal, identity, solve_triangular, whiten
from torchdisc.gaussian.marginals import moments
from torchdisc.gaussian.solvers import Diagonal, Solver, solver_for
from torchdisc.inference.constants import HUGE, Constants
from torchdisc.inference.fit_setup.slopes import EPSILON, Curve, differences, length
from torchdisc.inference.maximum.minimize import free_to_move
from torchdisc.inference.maximum.tuples import chosen_by, put, take
from torchdisc.inference.trend import orthonormalised
from torchdisc.models.process import GaussianProcess

_FIRST_DAMPING = 1e-3
_SLIGHT_PROMISE = 1e-9
_PATIENCE = 10  # Steps in a row with nothing to show, which end a descent.
_BETWEEN_WAITS = 4  # Steps that a GPU takes before it is asked which problems are finished.

_Result = TypeVar("_Result")


class Weights(NamedTuple):
    """The covariances of B data sets of n observations."""

    deviation: Tensor
    """The observations' standard deviations, (B, n)."""
    solver: Solver | None
    """The covariances, with the batch (B or 1,); None if correlations are absent or ignored."""
    log_det: Tensor
    """The covariances' log determinants, (B,); +inf where one is singular."""

    def decorrelated(self, vectors: Tensor, fits: Tensor) -> Tensor:
        """Whiten vectors (c, K, n) of these fits (K,), which are in standard deviations."""
        if self.solver is None:
            return vectors
        columns = (vectors * self.deviation[fits]).permute(1, 2, 0)
        return self.solver.rows(fits).whiten(columns).permute(2, 0, 1)


def weights_at(
    process: GaussianProcess, points: Tensor, count: int, correlated: bool = True
) -> Weights:
    """Return the weights of `count` fits at sites (count or 1, n, d).

    The process has one set of values, or one for each fit. A variance of 0 counts as 1.
    """
    points = points.expand(count, -1, -1) if process.has_batch else points
    variance = moments([process], points)[1][0]
    deviation = torch.where(variance > 0, variance, 1.0).sqrt().expand(count, -1)
    solver = solver_for(process, points)
    if correlated and not isinstance(solver, Diagonal):
        return Weights(deviation, solver, solver.log_det.expand(count))
    log_det = variance.log().sum(-1).nan_to_num(torch.inf, torch.inf, torch.inf)
    return Weights(deviation, None, log_det.expand(count))


class Quadratic(NamedTuple):
    """The Gauss–Newton model of a sum of squares in m smooth constants, at K points."""

    x: Tensor
    """The points with their linear constants solved for, (K, k)."""
    squares: Tensor
    """The sums of squares, (K,); +inf where the mean is undefined."""
    rounding: Tensor
    """The likely error of `squares`, (K,)."""
    gradient: Tensor
    """Half the gradient, (K, m)."""
    gram: Tensor
    """Half the Hessian, (K, m, m)."""
    steps: Tensor
    """The steps for the next differences, (K, m)."""
    is_settled: Tensor
    """Where the last differences had steps near those, (K,)."""


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """B problems: the observations y (B, n) at sites (B or 1, n, d), within bounds (B, k)."""

    constants: Constants
    points: Tensor
    y: Tensor
    weights: Weights
    low: Tensor
    high: Tensor

    def sites(self, fits: Tensor) -> Tensor:
        """Return the sites of these fits (K,), as (K or 1, n, d)."""
        return self.points if len(self.points) == 1 else self.points[fits]

    def curve(self, fits: Tensor) -> Curve:
        """Return the mean of these fits (K,), in standard deviations."""
        points, deviation = self.sites(fits), self.weights.deviation[fits]

        def curve(x: Tensor) -> Tensor:
            # A trial that is given up stays NaN, but a caller's solver might never return from one.
            tried = x.nan_to_num(1.0, 1.0, 1.0)
            if self.constants.guarded:
                tried = tried.clamp(self.low[fits], self.high[fits])
            mean = self.constants.mean(tried, points)
            return torch.addcdiv(0 * x.sum(-1, keepdim=True), mean, deviation)

        return curve

    def profile(self, x: Tensor, fits: Tensor) -> tuple[Tensor, Tensor]:
        """Solve for the linear constants of x (K, k), and return it with its squares (K,)."""

        def work(part: slice) -> tuple[Tensor, Tensor]:
            solved, _, residuals = self._solved(x[part], fits[part], self.curve(fits[part]))
            return solved, _squares(residuals)

        return self._in_chunks(work, len(x), self.constants.linear.stop + 1)

    def quadratic(self, x: Tensor, steps: Tensor, fits: Tensor) -> Quadratic:
        """Expand the sum of squares about x (K, k), by differences with these steps (K, m)."""

        def work(part: slice) -> Quadratic:
            return self._quadratic(x[part], steps[part], fits[part])

        return self._in_chunks(work, len(x), 2 * x.shape[-1] + 1)

    def _in_chunks(self, work: Callable[[slice], _Result], count: int, curves: int) -> _Result:
        """Run `work` on parts of `count` points, each of which evaluates so many curves."""
        (n, dimension), solver = self.points.shape[-2:], self.weights.solver
        doubles = n * (6 * curves + dimension)
        if solver and len(solver.log_det) > 1:  # Each fit's factor is copied.
            doubles += solver.doubles(self.points) // 4
        return in_chunks(work, count, doubles, self.y.device, limit=MAX_COLUMNS // curves)

    def _solved(self, x: Tensor, fits: Tensor, curve: Curve) -> tuple[Tensor, Tensor, Tensor]:
        """Return x with its linear constants, their basis (K, n, c) and the residuals (K, n)."""
        count = self.constants.linear.stop
        settings = HUGE * torch.eye(count + 1, count, dtype=x.dtype, device=x.device)
        trials = x.repeat(count + 1, 1, 1)
        trials[..., :count] = settings.unsqueeze(1)
        values = curve(trials)
        observed = self.y[fits] / self.weights.deviation[fits]
        vectors = torch.cat([values[:-1] / HUGE, observed[None] - values[-1:]])
        vectors[:-1] -= values[-1] / HUGE
        vectors = self.weights.decorrelated(vectors, fits)
        columns, target = vectors[:-1].permute(1, 2, 0), vectors[-1].unsqueeze(-1)
        basis, triangle, _ = orthonormalised(columns)
        if not count:
            return x, basis, target[..., 0]
        overlap = basis.mT @ target
        linear = solve_triangular(triangle, overlap, upper=True)
        # The residuals use the constants themselves, so that any digits they lose count too.
        residuals = (target - columns @ linear)[..., 0]
        return torch.cat([linear[..., 0], x[:, count:]], dim=-1), basis, residuals

    def _quadratic(self, x: Tensor, steps: Tensor, fits: Tensor) -> Quadratic:
        """Expand one chunk, as `quadratic` does."""
        curve = self.curve(fits)
        x, basis, _ = self._solved(x, fits, curve)
        at = differences(curve, x, self.constants.smooth, steps, self.low[fits], self.high[fits])
        observed = self.y[fits] / self.weights.deviation[fits]
        vectors = torch.cat([at.slopes, (observed - at.value)[None]])
        vectors = self.weights.decorrelated(vectors, fits)
        residuals, whole = vectors[-1], vectors[:-1].permute(1, 2, 0)
        slopes = whole - basis @ (basis.mT @ whole)
        # A slope is left out if the linear constants do the same, or if it is none.
        error = EPSILON * length(observed)
        noise = 1e-11 * length(whole.mT) + error[:, None] / at.steps.maximum(steps)
        is_felt = (length(slopes.mT) > noise) & ~at.is_rough
        slopes = torch.where(is_felt.unsqueeze(-2), slopes, 0.0)
        gradient, gram = -(residuals.unsqueeze(-2) @ slopes)[:, 0], slopes.mT @ slopes
        squares = _squares(residuals)
        rounding = (error * (squares.sqrt() + 16 * error)).nan_to_num(0.0, 0.0)
        squares = squares.masked_fill(
            ~(gradient.sum(-1) + gram.sum((-2, -1))).isfinite(), torch.inf
        )
        return Quadratic(x, squares, rounding, gradient, gram, at.steps, at.is_settled)


class Descent(NamedTuple):
    """The ends of K descents."""

    x: Tensor
    """The constants, (K, k)."""
    squares: Tensor
    """The sums of squares, (K,)."""
    rounding: Tensor
    """The likely error of `squares`, (K,)."""
    steps: Tensor
    """The steps for differences there, (K, m)."""
    gain: Tensor
    """The fall in `squares` that a full Gauss–Newton step promises, (K,)."""
    is_stopped: Tensor
    """Where the descent ended of itself, within the limit on its steps, (K,)."""


class _Progress(NamedTuple):
    """What K descents remember between steps."""

    scale: Tensor
    """The longest that each column of slopes has been, (K, m)."""
    damping: Tensor
    """Marquardt's damping factor, (K,)."""
    growth: Tensor
    """The factor on the damping after the next step that fails, (K,)."""
    since_gain: Tensor
    """The steps since the last gain, (K,)."""


def descend(
    problem: LeastSquares,
    x: Tensor,
    steps: Tensor,
    fits: Tensor,
    tolerance: float,
    limit: int,
    held: Tensor | None = None,
) -> Descent:
    """Descend from x (K, k) for these fits (K,), in at most `limit` steps.

    A descent ends once less than the share `tolerance` of its squares is left to gain. `steps`
    (K, m) are a guess for the differences, and the smooth constants marked `held` (K, m) stay.
    """
    smooth, rows = problem.constants.smooth, torch.arange(len(x), device=x.device)
    at = problem.quadratic(x, steps, fits)
    low, high = problem.low[fits, smooth], problem.high[fits, smooth]
    if held is not None:
        low, high = (torch.where(held, x[:, smooth], bound) for bound in (low, high))
    ones = torch.ones_like(at.squares)
    progress = _Progress(torch.zeros_like(steps), _FIRST_DAMPING * ones, 2 * ones, 0 * ones)
    found = Descent(*map(Tensor.clone, (at.x, at.squares, at.rounding, steps, ones, ones < 0)))
    for count in range(limit + 1):
        here, scale = at.x[:, smooth], progress.scale.maximum(diagonal(at.gram).sqrt())
        free = free_to_move(here, at.gradient, low, high)
        full, step = _damped_steps(at, free, progress.damping[:, None] * scale.square())
        gain, slight = -(at.gradient * full).sum(-1), tolerance * at.squares + at.rounding
        # A slight promise that has just been broken is the error of the differences.
        is_spent = ~(gain > slight) | (
            (progress.growth > 2) & (gain < _SLIGHT_PROMISE * at.squares)
        )
        is_done = (
            (is_spent & at.is_settled) | (progress.since_gain >= _PATIENCE) | at.squares.isinf()
        )
        # Where a failure may be due to the differences, they are taken again before the next step.
        is_repeated = ~at.is_settled & (is_spent | (progress.growth > 2))
        there = torch.where(is_repeated[:, None], here, (here + step).clamp(low, high))
        if x.is_cpu or count == limit or count % _BETWEEN_WAITS == 0:
            going = (~is_done).nonzero().squeeze(-1)
            if len(going) < len(rows) or count == limit:
                put(found, rows, (at.x, at.squares, at.rounding, at.steps, gain, is_done))
                if not len(going) or count == limit:
                    break
                at, progress = take(at, going), take(progress, going)
                current = rows, fits, low, high, here, there, scale, slight, is_repeated, is_done
                rows, fits, low, high, here, there, scale, slight, is_repeated, is_done = (
                    tensor[going] for tensor in current
                )

        trial = at.x.slice_scatter(there, 1, smooth.start, smooth.stop)
        after, moved = problem.quadratic(trial, at.steps, fits), there - here
        promised = -(moved * (2 * at.gradient + (at.gram * moved.unsqueeze(-2)).sum(-1))).sum(-1)
        gained = at.squares - after.squares
        is_taken = ((gained > 0) | (is_repeated & after.squares.isfinite())) & ~is_done
        at = chosen_by(is_taken, after, at)
        # Nielsen's rule, which also follows how well the model foretold the gain.
        factor = (1 - (2 * (gained / promised).clamp(0, 1) - 1) ** 3).clamp_min(0.2)
        factor = torch.where(is_taken, factor, progress.growth).masked_fill(is_repeated, 1.0)
        later = _Progress(
            scale,
            (progress.damping * factor).clamp_min(1e-40),
            (2 * progress.growth).masked_fill(is_taken, 2.0),
            (progress.since_gain + 1).masked_fill(gained > slight, 0.0),
        )
        progress = chosen_by(is_done, progress, later)
    return found


def _damped_steps(at: Quadratic, free: Tensor, damping: Tensor) -> Tensor:
    """Return the Gauss–Newton step and the one with this damping (K, m), as (2, K, m)."""
    size = diagonal(at.gram).sqrt()
    unit = torch.where(free & (size > 0), 1 / size, 0.0)
    scaled = at.gram * unit.unsqueeze(-1) * unit.unsqueeze(-2)
    # The least ridge keeps constants that repeat each other's effect from making this singular.
    ridge = torch.stack([torch.zeros_like(unit), damping * unit * unit]) + 1e-14 * size.shape[-1]
    lower = torch.linalg.cholesky_ex(scaled + ridge.unsqueeze(-1) * identity(scaled))[0]
    half = whiten(lower, (-at.gradient * unit).unsqueeze(-1).expand(2, -1, -1, -1))
    return solve_triangular(lower.mT, half, upper=True)[..., 0] * unit


def _squares(residuals: Tensor) -> Tensor:
    return residuals.square().sum(-1).nan_to_num(torch.inf, torch.inf)
