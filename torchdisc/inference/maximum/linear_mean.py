"""Fits of a model whose mean is a linear trend, and their standard errors.

The maximum is found on the likelihood surface where the model has one, and by climbing where not.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.conditioned import Conditioned
from torchdisc.gaussian.factor import identity
from torchdisc.gaussian.solvers import solver_for, solver_kind
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.maximum.climbing import NO_SEARCH, Effort, climb, full_effort
from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.maximum.on_surface import SurfaceMaximiser
from torchdisc.inference.maximum.profile import ProfileLikelihood
from torchdisc.inference.maximum.starts import Starts
from torchdisc.inference.maximum.tuples import put, take
from torchdisc.inference.surface.growing import GrowingDecompositions
from torchdisc.inference.surface.lattice import Form, Surface, lattice_for, surface_form
from torchdisc.inference.surface.scan import scan_stride
from torchdisc.models.covariance.foreign import NotDifferentiableError
from torchdisc.models.pairs import distances

# With more sites and fewer realisations, a climb costs less than the eigenvectors of a stencil.
_MANY_SITES, _FEW_REALISATIONS = 300, 4
_LARGE_TABLE, _PILOT_SITES = 4000, 1500
_STEP = 2e-3  # The step of a difference, as a share of a large step.
_UNDETERMINED = 10.0  # A standard error of more large steps than this marks a flat direction.


def fit_with_trend(
    free: FreeParameters,
    points: Tensor,
    y: Tensor,
    effort: Effort,
    warm: Tensor | None = None,
    growing: GrowingDecompositions | None = None,
) -> Fits:
    """Fit observations (D, R, n) at designs (D, n, d), also from estimates `warm` (D · R, p)."""
    likelihood = ProfileLikelihood(free, points, y)
    aliased, bounds = likelihood.trend.aliased, likelihood.bounds
    if free.reml and (aliased.any(0) != aliased.all(0)).any():
        raise ValueError("REML needs the same coefficients to be determined at every design")
    fits = maximise_profile(likelihood, effort, warm, growing)

    # Where the closed form has taken a coefficient out of its bounds, climb again without it.
    if columns := free.trend_columns:
        is_outside = ((fits.x < bounds.low) | (fits.x > bounds.high))[:, columns].any(-1)
        if len(rows := is_outside.nonzero().squeeze(-1)):
            plain = ProfileLikelihood(replace(free, linear=[]), points, y, bounds=bounds)
            put(fits, rows, climb(plain, rows, full_effort(y.shape[-1]), fits.x[rows]))
    return fits


def maximise_profile(
    likelihood: ProfileLikelihood,
    effort: Effort,
    warm: Tensor | None,
    growing: GrowingDecompositions | None = None,
) -> Fits:
    """Maximise each of a batch of likelihoods, by the quickest route that the model allows."""
    free, points = likelihood.free, likelihood.points
    allows_matrices = solver_kind(free.process, points).allows_matrices
    if points.shape[-2] > _LARGE_TABLE and allows_matrices and free.searched and not growing:
        return _from_pilots(likelihood, effort)
    form = surface_form(free)
    # The surface over the noise rests on eigenvectors.
    if not form or not (form.has_one_ratio or allows_matrices):
        return climb(likelihood, likelihood.every_fit, effort, warm)

    fits, in_doubt = _on_surface(likelihood, form, growing)
    # What the interpolation cannot vouch for is finished on the likelihood itself.
    for attempt in (NO_SEARCH, effort):
        if not len(rows := in_doubt.nonzero().squeeze(-1)):
            break
        put(fits, rows, climb(likelihood, rows, attempt, fits.x[rows]))
        in_doubt = fits.log_likelihood.isinf()
    return fits


def _on_surface(
    likelihood: ProfileLikelihood, form: Form, growing: GrowingDecompositions | None
) -> tuple[Fits, Tensor]:
    """Return the fits that start from a scan of the surface, and which are in doubt, (B,)."""
    free, points, y = likelihood.free, likelihood.points, likelihood.y
    count, n = y.shape[1:]
    lattice = growing.lattice if growing else lattice_for(free, form, points, scan_stride(form, n))

    def scanned(scan_only: bool) -> SurfaceMaximiser:
        trend, residuals = likelihood.trend, likelihood.residuals
        surface = Surface(free, form, lattice, points, trend, residuals, scan_only)
        if growing:
            surface.adopt(growing.decompositions(points, y[:, 0]))
        return SurfaceMaximiser(surface, likelihood)

    is_large = n > _MANY_SITES and count < _FEW_REALISATIONS
    if form.has_one_ratio or not form.shape or not is_large:
        return scanned(False).fit()
    maximiser = scanned(y.is_cpu)
    if fits := _climb_basins(likelihood, maximiser):
        return fits, fits.log_likelihood.isinf()
    return (scanned(False) if y.is_cpu else maximiser).fit()


def _climb_basins(likelihood: ProfileLikelihood, maximiser: SurfaceMaximiser) -> Fits | None:
    """Return the highest end of a climb from each basin, or None if the least noise decides it.

    Rounding stalls a line search there, and Newton's method on the surface needs none.
    """
    count, basins = len(likelihood.every_fit), maximiser.basins
    starts = maximiser.as_estimates(basins.x, basins.fits)
    if maximiser.near_floor(starts, basins.fits)[basins.lowest(basins.value, count)].any():
        return None
    climbs = climb(likelihood, basins.fits, NO_SEARCH, starts)
    winner = basins.lowest(-climbs.log_likelihood, count)
    is_low = maximiser.near_floor(climbs.x, basins.fits)
    if is_low[winner].any() or (is_low & climbs.failed).any():
        return None
    return take(climbs, winner)


def _from_pilots(likelihood: ProfileLikelihood, effort: Effort) -> Fits:
    """Fit a large table by climbing from the maxima of two subsets, which are searched in full.

    A scattered subset shows the long scales, and a compact one the short.
    """
    free, points, y = replace(likelihood.free, least_noise=0.0), likelihood.points, likelihood.y
    positions = free.process.space(points)
    scattered = torch.as_tensor(np.random.default_rng(0).permutation(y.shape[-1]), device=y.device)
    # By sorting, since `median` also picks an index, which CUDA does not pick repeatably.
    middle = positions.sort(-2).values[:, None, (y.shape[-1] - 1) // 2]
    offsets = distances(middle, positions)[:, 0]
    starts = []
    for order in (scattered.expand(len(points), -1), offsets.argsort(stable=True)):
        rows = order[:, :_PILOT_SITES]
        subset = points.take_along_dim(rows[..., None], -2), y.take_along_dim(rows[:, None], -1)
        starts.append(fit_with_trend(free, *subset, effort).x)
    fits = climb(likelihood, likelihood.every_fit, NO_SEARCH, starts[0])
    is_apart = (starts[1] - fits.x)[:, free.searched].abs().amax(-1) > 1
    if len(rows := is_apart.nonzero().squeeze(-1)):
        other = climb(likelihood, rows, NO_SEARCH, starts[1][rows])
        is_higher = other.log_likelihood > fits.log_likelihood[rows]
        put(fits, rows[is_higher], take(other, is_higher))
    return fits


def errors_with_trend(free: FreeParameters, points: Tensor, y: Tensor, fits: Fits) -> Tensor:
    """Return the standard errors (D · R, p) of fits to y (D, R, n) at designs (D, n, d)."""
    likelihood = ProfileLikelihood(free, points, y)
    errors = torch.full_like(fits.x, torch.inf)
    if free.searched:
        with suppress(NotDifferentiableError):  # The surface can fit such a kernel.
            errors[:, free.searched] = _from_curvature(likelihood, fits)
    if free.linear:
        errors[:, free.coordinates.columns(free.linear)] = _coefficient_errors(likelihood, fits)
    parameters = free.process.parameters
    slopes = [parameters[k].transform.slope(x) for k, x in free.coordinates.split(fits.x).items()]
    return errors * torch.cat(slopes, dim=-1)


def _from_curvature(likelihood: ProfileLikelihood, fits: Fits) -> Tensor:
    """Return the errors of the searched coordinates, from differences of the gradient."""
    searched, everyone = likelihood.free.searched, likelihood.every_fit
    unit = Starts(likelihood, everyone).units(fits.x, everyone)
    rows = []
    for column in searched:
        step = torch.zeros_like(unit)
        step[:, column] = torch.where(fits.on_bound[:, column], 0.0, _STEP * unit[:, column])
        up, down = (
            likelihood(fits.x + shift, everyone, gradient=True, rescale=False)
            for shift in (step, -step)
        )
        row = ((up.gradient - down.gradient) * unit)[:, searched] / (2 * _STEP)
        rows.append(row.masked_fill((up.cost + down.cost).isinf().unsqueeze(-1), torch.nan))
    information = torch.stack(rows, dim=-2)
    held = fits.on_bound[:, searched]
    information = torch.where(
        held.unsqueeze(-1) | held.unsqueeze(-2), identity(information), information + information.mT
    )
    is_usable = information.isfinite().all(-1).all(-1)[:, None]
    values, vectors = torch.linalg.eigh(information.nan_to_num(0.0, 0.0, 0.0) / 2)
    errors = (vectors.square() / values.clamp_min(1e-12).unsqueeze(-2)).sum(-1).sqrt()
    return torch.where(is_usable & (errors < _UNDETERMINED), errors * unit[:, searched], torch.inf)


def _coefficient_errors(likelihood: ProfileLikelihood, fits: Fits) -> Tensor:
    """Return the errors (B, c) of the trend: the root of the diagonal of (XᵀK⁻¹X)⁻¹."""
    trend, points = likelihood.trend, likelihood.points
    to_basis = trend.to_basis()
    designs = likelihood.every_fit // likelihood.y.shape[1]

    def work(part: slice) -> Tensor:
        rows = designs[part]
        solver = solver_for(likelihood.free.coordinates.at(fits.x[part]), points[rows])
        basis = trend.basis[rows]
        root = to_basis[rows] @ Conditioned(solver, basis[..., :0], basis).inverse_root.mT
        return root.square().sum(-1).sqrt().masked_fill(trend.aliased[rows], torch.inf)

    doubles = solver_kind(likelihood.free.process, points).doubles(points)
    return in_chunks(work, len(designs), doubles, points.device)
