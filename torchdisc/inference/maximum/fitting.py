"""Batched maximum likelihood, by the surface where a model has one and by climbing where not."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchdisc._memory import in_chunks, most_at_once, stretch
from torchdisc.gaussian.factor import singular_error
from torchdisc.gaussian.solvers import solver_for, solver_kind
from torchdisc.inference.fit_setup.bounds import Bounds, bounds_for, has_floor, with_least_noise
from torchdisc.inference.fit_setup.free_parameters import FreeParameters, NoMean
from torchdisc.inference.maximum.alternation import fit_in_turns
from torchdisc.inference.maximum.climbing import NO_SEARCH, Effort, climb, full_effort
from torchdisc.inference.maximum.fits import Fits, unfitted
from torchdisc.inference.maximum.on_surface import SurfaceMaximiser
from torchdisc.inference.maximum.profile import ProfileLikelihood
from torchdisc.inference.surface.growing import GrowingDecompositions
from torchdisc.inference.surface.lattice import Surface, lattice_for, surface_form
from torchdisc.inference.surface.scan import Basins, region_for, scan, scan_stride
from torchdisc.inference.trend import Trend, trend_at
from torchdisc.models.pairs import distances

_FITS_AT_ONCE = 2**13
# With more sites and fewer realisations, a climb costs less than the eigenvectors of a stencil.
_MANY_SITES, _FEW_REALISATIONS = 300, 4
_LARGE_TABLE, _PILOT_SITES = 4000, 1500
_SPIKE_CUTS = (1e-6, 1e-4, 1e-3, 1e-2)  # Of the residuals' variance.
_NOTABLE_SHARE = 0.05  # Of fits that are unconfirmed; a large batch always has a few.


def maximise_likelihood(
    free: FreeParameters,
    points: Tensor,
    y: Tensor,
    *,
    effort: Effort | None = None,
    warm: Tensor | None = None,
    growing: GrowingDecompositions | None = None,
) -> Fits:
    """Fit observations (D, R, n) at designs (D, n, d), as D · R fits.

    Off the surface, `effort` replaces the usual one and earlier estimates `warm` (D · R, p) are
    climbed too. `growing` supplies the surface of sequential runs.
    """
    (designs, count, n), form = y.shape, surface_form(free)
    if free.reml and n <= free.removed:
        raise ValueError(
            f"REML needs more sites than the {free.removed} coefficients of the mean, not {n}"
        )
    doubles = 400 * free.width + 4 * n
    if form:
        doubles = 600 + 6 * n if form.has_one_ratio else 100 * (n + 8)
    if free.constants:
        doubles = 800 * free.width + 40 * n + (0 if free.process.is_independent else 3 * n * n)
    # Factorisations are shared within a chunk, so it pays to go beyond the cache.
    doubles = doubles // stretch(8, y.device)

    limit = most_at_once(_FITS_AT_ONCE, y.device)

    def of_designs(part: slice) -> tuple[Tensor, ...]:
        own = free.of_designs(part)

        def of_realisations(some: slice) -> tuple[Tensor, ...]:
            given = (
                None if warm is None else warm.view(designs, count, -1)[part, some].flatten(0, 1)
            )
            # Independent observations cost too little for their number to matter.
            work = effort or full_effort(1 if free.process.is_independent else n)
            fits = _fit(own, points[part], y[part, some], work, given, growing)
            # Simulations, which set their own effort, would say it for every batch.
            if _leave_spikes(own, points[part], y[part, some], work, fits) and effort is None:
                warnings.warn(
                    f"the mean of {free.process.label} can explain a repeated site exactly, so its "
                    "likelihood rises without end as the noise vanishes. The highest true maximum "
                    "is used instead; bounds on the noise in fit turn this off",
                    stacklevel=1,
                )
            return tuple(member.unflatten(0, (part.stop - part.start, -1)) for member in fits)

        each = doubles * (part.stop - part.start)
        return in_chunks(of_realisations, count, each, y.device, dim=1, limit=limit)

    if growing:
        members = of_designs(slice(0, designs))
    else:
        members = in_chunks(of_designs, designs, doubles * (count + 4), y.device, limit=limit)
    fits = Fits(*(member.flatten(0, 1) for member in members))
    _require_regular(free, points, fits)
    return fits


def warn_of_doubts(failed: int, unconfirmed: int, total: int) -> None:
    if failed:
        warnings.warn(
            f"{failed} of {total} fits stopped short of a maximum, usually at a covariance that is "
            "singular to working precision or along constants that the data hardly determine; the "
            "best values reached are used. Fitting a noise or narrowing the bounds avoids this",
            stacklevel=3,
        )
    if unconfirmed > _NOTABLE_SHARE * total:
        warnings.warn(
            f"in {unconfirmed} of {total} fits the climbs ended at different maxima and reached "
            "the highest only once, so there may be a higher one. Bounds or a start in fit "
            "narrow the search",
            stacklevel=3,
        )


def _leave_spikes(
    free: FreeParameters, points: Tensor, y: Tensor, effort: Effort, fits: Fits
) -> bool:
    """Replace, in place, any maximum that owes its height to the least noise; say if one did.

    Where the mean explains the replicates of a site exactly, the likelihood rises without end as
    the noise vanishes. The highest true maximum, if there is one, shows once that is cut off.
    """
    if not free.noise or not has_floor(free) or not free.process.noise_function.is_uniform:
        return False
    if free.process.is_independent:
        return False
    (column,), (count, n) = free.coordinates.columns([free.noise]), y.shape[1:]
    is_least = fits.x[:, column] < y.var(-1, correction=0).log().flatten()
    is_pressed = (fits.on_bound[:, column] & is_least).view(-1, count)
    if not is_pressed.any():
        return False
    before = fits.log_likelihood.clone()
    has_replicates = (free.process.space.distances(points, points) == 0).sum((-2, -1)) > n
    for design in (has_replicates & is_pressed.any(-1)).nonzero().flatten().tolist():
        rows, own = is_pressed[design].nonzero().squeeze(-1), slice(design, design + 1)
        for share in _SPIKE_CUTS:
            again = _fit(free.of_designs(own), points[own], y[own, rows], effort, None, None, share)
            is_true = ~again.on_bound[:, column] & again.log_likelihood.isfinite()
            fits.overwrite(design * count + rows[is_true], Fits(*(m[is_true] for m in again)))
            if not len(rows := rows[~is_true]):
                break
    return not torch.equal(before, fits.log_likelihood)


def _fit(
    free: FreeParameters,
    points: Tensor,
    y: Tensor,
    effort: Effort,
    warm: Tensor | None,
    growing: GrowingDecompositions | None,
    least_noise: float = 0.0,
) -> Fits:
    """`least_noise` raises the lower bound to that share of the residuals' variance."""
    if not free.width:
        return _as_stated(free, points, y)
    if free.constants:
        fit_covariance = partial(_fit_about, growing=None, least_noise=least_noise)
        return fit_in_turns(free, points, y, effort, warm, fit_covariance)
    trend = trend_at(free.process, free.linear, points)
    if free.reml and (trend.aliased.any(0) != trend.aliased.all(0)).any():
        raise ValueError("REML needs the same coefficients to be determined at every design")
    return _fit_about(free, points, y, trend, effort, warm, growing, least_noise)


def _fit_about(
    free: FreeParameters,
    points: Tensor,
    y: Tensor,
    trend: Trend,
    effort: Effort,
    warm: Tensor | None,
    growing: GrowingDecompositions | None,
    least_noise: float,
) -> Fits:
    """Fit a model whose mean is this trend, from any earlier estimates `warm` (D · R, p)."""
    residuals, weights = trend.residuals(y)
    bounds, form = bounds_for(free, points, residuals), surface_form(free)
    if least_noise:
        bounds = with_least_noise(free, bounds, least_noise * residuals.square().mean(-1).flatten())
    likelihood = ProfileLikelihood(free, points, y, trend, bounds)
    everyone = torch.arange(len(bounds.low), device=y.device)
    if points.shape[-2] > _LARGE_TABLE and likelihood.searched and not growing:
        return _with_bounded_mean(free, points, y, bounds, _from_pilots(likelihood, effort))
    # The surface over the noise rests on eigenvectors.
    if form is None or not (
        form.has_one_ratio or solver_kind(free.process, points).allows_matrices
    ):
        fits = climb(likelihood, everyone, effort, warm)
        return _with_bounded_mean(free, points, y, bounds, fits)

    count, n = y.shape[1:]
    lattice = growing.lattice if growing else lattice_for(free, form, points, scan_stride(form, n))
    is_climbed = (
        bool(form.shape)
        and not form.has_one_ratio
        and n > _MANY_SITES
        and count < _FEW_REALISATIONS
    )
    scan_only = is_climbed and y.is_cpu
    surface = Surface(free, form, lattice, points, trend, residuals, scan_only)
    if growing:
        surface.adopt(growing.decompositions(points, y[:, 0]))
    region = region_for(surface, bounds, points)
    basins, maximiser = scan(surface, region), SurfaceMaximiser(surface, region, bounds)
    if is_climbed and (climbed := _climb_basins(likelihood, maximiser, basins)):
        fits, in_doubt = climbed, climbed.log_likelihood.isinf()
    else:
        if scan_only:
            surface = Surface(free, form, lattice, points, trend, residuals)
            basins, maximiser = scan(surface, region), SurfaceMaximiser(surface, region, bounds)
        fits, in_doubt = maximiser.fit(basins, trend, weights.flatten(0, 1))

    # What the interpolation cannot vouch for is finished on the likelihood itself.
    for attempt in (NO_SEARCH, effort):
        rows = in_doubt.nonzero().squeeze(-1)
        if not len(rows):
            break
        fits.overwrite(rows, climb(likelihood, rows, attempt, fits.x[rows]))
        in_doubt = fits.log_likelihood.isinf()
    return _with_bounded_mean(free, points, y, bounds, fits)


def _climb_basins(
    likelihood: ProfileLikelihood, maximiser: SurfaceMaximiser, basins: Basins
) -> Fits | None:
    """The highest end of a climb from each basin; None if that turns on the floor of the noise.

    Rounding stalls a line search there, and Newton's method on the surface needs none.
    """
    count, starts = len(likelihood.bounds.low), maximiser.as_estimates(basins.x, basins.fits)
    if maximiser.near_floor(starts, basins.fits)[basins.lowest(basins.value, count)].any():
        return None
    climbs = climb(likelihood, basins.fits, NO_SEARCH, starts)
    winner = basins.lowest(-climbs.log_likelihood, count)
    is_low = maximiser.near_floor(climbs.x, basins.fits)
    if is_low[winner].any() or (is_low & climbs.failed).any():
        return None
    return Fits(*(member[winner] for member in climbs))


def _from_pilots(likelihood: ProfileLikelihood, effort: Effort) -> Fits:
    """For large tables: climb from the maxima of two subsets, which are searched in full.

    A scattered subset shows the long scales, and a compact one the short.
    """
    free, points, y = likelihood.free, likelihood.points, likelihood.y
    positions, everyone = (
        free.process.space(points),
        torch.arange(len(likelihood.bounds.low), device=y.device),
    )
    scattered = torch.as_tensor(np.random.default_rng(0).permutation(y.shape[-1]), device=y.device)
    # By sorting, since `median` also picks an index, which CUDA does not pick repeatably.
    middle = positions.sort(-2).values[:, None, (y.shape[-1] - 1) // 2]
    offsets = distances(middle, positions)[:, 0]
    starts = []
    for order in (scattered.expand(len(points), -1), offsets.argsort(stable=True)):
        rows = order[:, :_PILOT_SITES]
        subset = points.take_along_dim(rows[..., None], -2), y.take_along_dim(rows[:, None], -1)
        starts.append(_fit(free, *subset, effort, None, None).x)
    fits = climb(likelihood, everyone, NO_SEARCH, starts[0])
    is_apart = (starts[1] - fits.x)[:, likelihood.searched].abs().amax(-1) > 1
    if len(rows := is_apart.nonzero().squeeze(-1)):
        other = climb(likelihood, rows, NO_SEARCH, starts[1][rows])
        is_higher = other.log_likelihood > fits.log_likelihood[rows]
        fits.overwrite(rows[is_higher], Fits(*(member[is_higher] for member in other)))
    return fits


def _with_bounded_mean(
    free: FreeParameters, points: Tensor, y: Tensor, bounds: Bounds, fits: Fits
) -> Fits:
    """Climb again, with no closed form, where that has taken a coefficient out of its bounds."""
    columns = [own for own in free.coordinates.columns(free.linear) if own not in free.redundant]
    if not columns or isinstance(free.process.mean_function, NoMean):
        return fits
    rows = (
        ((fits.x < bounds.low) | (fits.x > bounds.high))[:, columns].any(-1).nonzero().squeeze(-1)
    )
    if len(rows):
        plain = replace(free, linear=[])
        likelihood = ProfileLikelihood(plain, points, y, trend_at(free.process, [], points), bounds)
        fits.overwrite(rows, climb(likelihood, rows, full_effort(y.shape[-1]), fits.x[rows]))
    return fits


def _as_stated(free: FreeParameters, points: Tensor, y: Tensor) -> Fits:
    """The likelihoods of a model that has nothing to fit."""

    def work(part: slice) -> Tensor:
        residuals = y[part] - free.process.mean(points[part]).unsqueeze(-2)
        return solver_for(free.process, points[part]).log_density(residuals.mT)

    doubles = solver_kind(free.process, points).doubles(*points.shape[-2:]) + 2 * y[0].numel()
    return unfitted(in_chunks(work, len(points), doubles, y.device).flatten())


def _require_regular(free: FreeParameters, points: Tensor, fits: Fits) -> None:
    hopeless = fits.log_likelihood.isinf().nonzero()
    if len(hopeless):
        row = int(hopeless[0])
        design = points[row // (len(fits.x) // len(points))]
        raise singular_error(free.coordinates.at(fits.x[row].nan_to_num(0.0)), design, "the design")
