"""The maximum of the likelihood surface: Newton's method in each basin that the scan finds."""

import torch
from torch import Tensor

from torchdisc._memory import MAX_MATRICES, in_chunks
from torchdisc.gaussian.solvers import normal_log_density
from torchdisc.gaussian.surface.decompositions import EigenDecompositions
from torchdisc.inference.fit_setup.bounds import FLOOR_SHARPNESS, floored
from torchdisc.inference.maximum.fits import REACHED, Fits, snap_to_bounds, unflagged
from torchdisc.inference.maximum.newton import Expansion, NewtonResult, newton
from torchdisc.inference.maximum.profile import ProfileLikelihood
from torchdisc.inference.maximum.tuples import put, take
from torchdisc.inference.surface.lattice import USUAL_STRIDE, Surface
from torchdisc.inference.surface.scan import NOISE, SHAPE, VARIANCE, region_for, scan

_REACH = {VARIANCE: 2.0, SHAPE: 0.5, NOISE: 2.0}
_TOLERANCE = 2e-6  # This is for the deviance of 50 observations, and grows in proportion.
_FELT = 0.05  # A noise of this share of the least eigenvalue makes a difference.
_NEAR_FLOOR = 5.0  # A distance in log τ.
_PLATEAU = 1e-3  # A curvature below which the bound may be just as good.


class SurfaceMaximiser:
    """The search for B = D · R fits on one surface. Points and values are those of the scan."""

    def __init__(self, surface: Surface, likelihood: ProfileLikelihood) -> None:
        self._surface, self._likelihood = surface, likelihood
        self._region = region_for(surface, likelihood.bounds, likelihood.points)
        self.basins = scan(surface, self._region)
        self._axes = list(self._region.columns) or [SHAPE]
        self._width = surface.form.width
        self._tolerance = _TOLERANCE * max(1, surface.shape[-1] / 50)

    def fit(self) -> tuple[Fits, Tensor]:
        """Return the fits, and which of them are in doubt, (B,)."""
        basins, everyone = self.basins, self._likelihood.every_fit
        found = self._descend(basins.x[self._axes], basins.fits, USUAL_STRIDE)
        if NOISE in self._axes:
            self._retry_with_more_noise(found, basins.fits)
        # Where the nodes around a start are singular, the scan's value stands in.
        values = torch.where(found.value.isfinite(), found.value, basins.value)
        found = take(found, (..., basins.lowest(values, len(everyone))))

        rough = ((found.doubt > self._tolerance) & found.value.isfinite()).nonzero().squeeze(-1)
        if len(rough):
            put(found, (..., rough), self._descend(found.x[:, rough], rough, 1))
        on_bound = self._snap(found)

        x, free = self._in_full(found.x, everyone), self._surface.free
        fits = unflagged(self.as_estimates(x, everyone), -found.value / 2)
        for row, column in enumerate(self._region.columns.values()):
            fits.on_bound[:, column] = on_bound[row]
        if free.linear:
            fits.x[:, free.coordinates.columns(free.linear)] = self._coefficients(x, everyone)
        return fits, ~(found.doubt <= self._tolerance) | found.value.isinf()

    def as_estimates(self, x: Tensor, fits: Tensor) -> Tensor:
        """Return points (3, K) in the coordinates of these fits, (K, p), without the trend."""
        estimates = self._likelihood.bounds.stated[fits]
        for axis, column in self._region.columns.items():
            noise = axis == NOISE
            estimates[:, column] = x[VARIANCE] + self._log_ratio(x, fits) if noise else x[axis]
        return estimates

    def near_floor(self, estimates: Tensor, fits: Tensor) -> Tensor:
        """Say where estimates (K, p) have a noise ratio close to the least that float64 shows."""
        x = self._in_full(estimates[:, list(self._region.columns.values())].T, fits)
        return x[NOISE] - x[VARIANCE] < self._region.floor.max() + _NEAR_FLOOR

    def _descend(self, start: Tensor, fits: Tensor, stride: int) -> NewtonResult:
        """Minimise the deviance from `start` (p, K), on nodes that are `stride` apart."""

        def expand(x: Tensor, rows: Tensor) -> Expansion:
            return self._expansion(x, fits[rows], self._width, stride)

        low, high = (ends[self._axes][:, fits] for ends in self._region[:2])
        reach = start.new_tensor([[_REACH[axis]] for axis in self._axes])
        has_both = VARIANCE in self._axes and NOISE in self._axes
        return newton(expand, start, low, high, reach, _along_the_total if has_both else None)

    def _retry_with_more_noise(self, found: NewtonResult, fits: Tensor) -> None:
        """Descend again, in place, where a negligible noise would do better to grow.

        On a log scale such a noise looks stationary, and only its curvature gives it away.
        """
        rows = (found.curvature[-1] < 0).nonzero().squeeze(-1)
        if not len(rows):
            return
        surface, fits = self._surface, fits[rows]
        x = self._in_full(found.x[:, rows], fits)
        nearest = surface.stencil(fits // surface.shape[1], x[SHAPE], 1, USUAL_STRIDE).slots[0]
        assert isinstance(surface.decompositions, EigenDecompositions)
        least_eigenvalue = surface.decompositions.spectrum[nearest, 0].clamp_min(1e-300)
        felt = x[VARIANCE] + (_FELT * least_eigenvalue).log()
        x[NOISE] = felt.clamp(x[NOISE], self._region.high[NOISE, fits])
        again = self._descend(x[self._axes], fits, USUAL_STRIDE)
        is_better = again.value < found.value[rows]
        for whole, part in zip(found, again, strict=True):
            whole[..., rows] = torch.where(is_better, part, whole[..., rows])

    def _snap(self, found: NewtonResult) -> Tensor:
        """Move what is on a plateau to its bound, in place, and flag what is on one, (p, B)."""
        low, high = (ends[self._axes] for ends in self._region[:2])
        on_bound = (found.x <= low) | (found.x >= high)
        is_flat = (found.curvature < _PLATEAU) & ~on_bound
        # A bound within the descent's last step is as good as reached.
        is_flat |= (torch.minimum(found.x - low, high - found.x) < REACHED) & ~on_bound
        fits = is_flat.any(0).nonzero().squeeze(-1)
        if len(fits):

            def cost(trial: Tensor, row: int) -> Tensor:
                width = 1 if self._axes[row] == SHAPE else self._width
                return self._expansion(trial.T, fits, width, USUAL_STRIDE).value

            x, found.value[fits], flags = snap_to_bounds(
                cost,
                found.x[:, fits].T,
                found.value[fits],
                (low[:, fits].T, high[:, fits].T),
                list(range(len(self._axes))),
                self._tolerance / 20,
            )
            found.x[:, fits], on_bound[:, fits] = x.T, flags.T
        return on_bound

    def _in_full(self, x: Tensor, fits: Tensor) -> Tensor:
        """Return points (3, K) from their free axes, (p, K)."""
        if len(x) == 3:
            return x
        full = self._region.low[:, fits]
        for row, axis in enumerate(self._axes):
            full[axis] = x[row]
        return full

    def _log_ratio(self, x: Tensor, fits: Tensor) -> Tensor:
        """Return log τ (K,) at points (3, K), kept above its floor."""
        if self._surface.form.has_one_ratio:
            return x[NOISE]
        return floored(x[NOISE] - x[VARIANCE], self._region.floor[fits // self._surface.shape[1]])

    def _expansion(self, x: Tensor, fits: Tensor, width: int, stride: int) -> Expansion:
        """Expand the deviance in the free axes, at x (p, K)."""
        surface, x = self._surface, self._in_full(x, fits)
        designs, realisations = fits // surface.shape[1], fits % surface.shape[1]
        stencil = surface.stencil(designs, x[SHAPE], width, stride)
        log_ratio = self._log_ratio(x, fits)

        def work(part: slice) -> Tensor:
            slots, weights = stencil.slots[:, part], stencil.weights[:, None, :, part]
            table = surface.smooth_decompositions.statistics(
                slots, realisations[part], log_ratio[part]
            )
            centre = table[0, :, width // 2]
            along = (weights * (table[0] - centre.unsqueeze(1))).sum(-2)
            along[0] += centre
            if len(table) == 1:
                return along
            across = torch.cat([weights[:2] * table[1], weights[:1] * table[2]]).sum(-2)
            return torch.cat([along, across])

        doubles = 8 * width * (2 if surface.form.has_one_ratio else surface.shape[-1])
        statistics = in_chunks(work, len(fits), doubles, x.device, dim=-1, limit=MAX_MATRICES)
        below = x[NOISE] - x[VARIANCE] - log_ratio
        return _deviance(self._axes, x[VARIANCE], below, statistics, stencil.unit, surface.freedom)

    def _coefficients(self, x: Tensor, fits: Tensor) -> Tensor:
        """Return the trend's coefficients (B, c) at the points (3, B) of all the fits."""
        surface, log_ratio = self._surface, self._log_ratio(x, fits)
        designs, realisations = fits // surface.shape[1], fits % surface.shape[1]
        stencil = surface.stencil(designs, x[SHAPE], self._width, USUAL_STRIDE)

        def work(part: slice) -> Tensor:
            corrections = surface.smooth_decompositions.correction(
                stencil.slots[:, part], realisations[part], log_ratio[part]
            )
            return (stencil.weights[0, :, part, None] * corrections).sum(0)

        ordinary = self._likelihood.weights.flatten(0, 1)
        doubles = 4 * self._width * ordinary.shape[-1] * surface.shape[-1]
        generalised = ordinary + in_chunks(work, len(fits), doubles, x.device)
        return self._likelihood.trend.coefficients(generalised, designs)


def _along_the_total(x: Tensor, step: Tensor) -> Tensor:
    """Bend steps (p, K), so that log(variance + noise) changes as it would to first order.

    Sites far apart determine only that sum. Its valley is curved in the two logarithms, which are
    the first and the last of the axes.
    """
    ends = slice(None, None, len(x) - 1)
    shares = x[ends].softmax(0)
    shift = (shares * step[ends]).sum(0) - (shares * step[ends].exp()).sum(0).log()
    step = step.clone()
    step[ends] += shift * (step[ends] != 0).all(0)
    return step


def _deviance(
    axes: list[int],
    log_scale: Tensor,
    below_floor: Tensor,
    statistics: Tensor,
    unit: Tensor,
    freedom: int,
) -> Expansion:
    """Expand log det K + m log 2πv + S/v along `axes`, by the chain rule.

    `statistics` (4 or 7, 2, K) holds log det K and log S, two derivatives in ψ per `unit`, and
    their errors; then, if τ varies, their derivatives in log τ, in both, and twice in log τ.
    `below_floor` is how far the floor has raised log τ, as a negative number.
    """
    of_det, of_squares = statistics.unbind(1)
    misfit = (of_squares[0] - log_scale).exp()
    _, shape, shape_shape, error, *across = torch.addcmul(of_det, misfit, of_squares)
    pull = misfit * of_squares[1]
    gradient = {SHAPE: shape / unit}
    hessian = {(SHAPE, SHAPE): torch.addcmul(shape_shape, pull, of_squares[1]) / unit.square()}
    if axes != [SHAPE]:
        gradient[VARIANCE] = freedom - misfit
        hessian[VARIANCE, VARIANCE], hessian[VARIANCE, SHAPE] = misfit, -pull / unit
    if across:
        ratio, shape_ratio, ratio_ratio = across
        slope = (FLOOR_SHARPNESS * below_floor).exp()  # The slope of log τ in log noise.
        noise, noise_pull = ratio * slope, misfit * of_squares[4] * slope
        shape_noise = (shape_ratio + pull * of_squares[4]) * slope / unit
        noise_noise = (ratio_ratio * slope + noise_pull * of_squares[4]) * slope
        noise_noise += noise * FLOOR_SHARPNESS * (1 - slope)
        # At a given noise, τ falls as v rises.
        gradient |= {NOISE: noise, VARIANCE: gradient[VARIANCE] - noise}
        hessian |= {
            (VARIANCE, VARIANCE): misfit + 2 * noise_pull + noise_noise,
            (VARIANCE, SHAPE): hessian[VARIANCE, SHAPE] - shape_noise,
            (VARIANCE, NOISE): -noise_pull - noise_noise,
            (SHAPE, NOISE): shape_noise,
            (NOISE, NOISE): noise_noise,
        }
    value = -2 * normal_log_density(torch.add(of_det[0], log_scale, alpha=freedom), misfit, freedom)
    entries = [hessian[min(one, other), max(one, other)] for one in axes for other in axes]
    return Expansion(
        value.nan_to_num_(torch.inf, torch.inf, torch.inf),
        torch.stack([gradient[axis] for axis in axes]),
        torch.stack(entries).unflatten(0, (len(axes), -1)),
        error.abs(),
    )
