"""Standard errors of maximum-likelihood estimates."""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.conditioned import Conditioned
from torchdisc.gaussian.factor import identity
from torchdisc.gaussian.solvers import solver_for, solver_kind
from torchdisc.inference.constants import Constants
from torchdisc.inference.fit_setup.bounds import bounds_for, sites_of
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.fit_setup.slopes import directions, jacobian, length
from torchdisc.inference.maximum.alternation import noise_levels, weights_at
from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.maximum.least_squares import Weights
from torchdisc.inference.maximum.profile import ProfileLikelihood
from torchdisc.inference.maximum.starts import Starts
from torchdisc.inference.trend import trend_at
from torchdisc.models.covariance.foreign import NotDifferentiableError

_STEP = 2e-3  # Of a large step.
_UNDETERMINED = 10.0  # Large steps: a standard error beyond this marks a flat direction.


def standard_errors(free: FreeParameters, points: Tensor, y: Tensor, fits: Fits) -> Tensor:
    """For the fits of y (D, R, n) at designs (D, n, d), in each parameter's own units: (D · R, p).

    They are +inf where they would mean nothing: on a bound, along a flat direction, or after a
    failed fit. The others then take those values as known. Without gradients they are +inf too.
    """
    if free.constants:
        return _beside_constants(free, points, y, fits)
    trend = trend_at(free.process, free.linear, points)
    bounds = bounds_for(free, points, trend.residuals(y)[0])
    likelihood = ProfileLikelihood(free, points, y, trend, bounds)
    errors = torch.full_like(fits.x, torch.inf)
    if likelihood.searched:
        with suppress(NotDifferentiableError):  # The surface can fit such a kernel.
            errors[:, likelihood.searched] = _from_curvature(likelihood, fits)
    if free.linear:
        errors[:, free.coordinates.columns(free.linear)] = _of_the_trend(likelihood, fits)
    parameters = free.process.parameters
    slopes = [parameters[k].transform.slope(x) for k, x in free.coordinates.split(fits.x).items()]
    errors = errors * torch.cat(slopes, dim=-1)
    return errors.masked_fill(fits.on_bound | fits.failed.unsqueeze(-1), torch.inf)


class Linearised(NamedTuple):
    """A mean to first order in its m constants that have slopes, about K fits."""

    slopes: Tensor
    """At the data's sites, whitened, (K, n, m)."""
    root: Tensor
    """A root R of the constants' covariance RRᵀ = (JᵀK⁻¹J)⁻¹, (K, m, m), along the directions that
    the data determine."""
    is_determined: Tensor
    """Where a constant has no part in any other direction, (K, m)."""
    steps: Tensor
    """Those of the differences, (K, m)."""


def linearised(
    constants: Constants, x: Tensor, held: Tensor, points: Tensor, weights: Weights
) -> Linearised:
    """Linearise the mean about x (K, k) at sites (K or 1, n, d). The `held` (K, k) are known."""
    sloped, fits = slice(0, constants.smooth.stop), torch.arange(len(x), device=x.device)
    found = jacobian(
        lambda values: constants.mean(values, points) / weights.deviation, x, constants
    )
    slopes = found.slopes.masked_fill(held[:, None, sloped], 0.0)
    slopes = weights.decorrelated(slopes.permute(2, 0, 1), fits).permute(1, 2, 0)
    lengths, values, vectors, is_kept = directions(slopes, found.error)
    root = vectors * torch.where(is_kept, 1 / values, 0.0).unsqueeze(-2) / lengths.unsqueeze(-1)
    is_determined = (vectors.square() * ~is_kept.unsqueeze(-2)).sum(-1) < 1e-6
    return Linearised(slopes, root, is_determined, found.steps)


def _beside_constants(free: FreeParameters, points: Tensor, y: Tensor, fits: Fits) -> Tensor:
    """Return `standard_errors` for a mean that was fitted by least squares."""
    constants, rest, (count, n) = free.constants, free.of_residuals, y.shape[1:]
    assert constants is not None
    columns = free.coordinates.columns(constants.coordinates.names)
    columns = [columns[position] for position in constants.order]
    sloped = constants.smooth.stop
    x, held = constants.of(free.estimates(fits.x)), fits.on_bound.clone()
    held[:, sorted(free.redundant)] = True
    designs = torch.arange(len(x), device=x.device) // count

    def work(part: slice) -> Tensor:
        sites, errors = points[designs[part]], torch.full_like(fits.x[part], torch.inf)
        weights = weights_at(rest.coordinates.at(fits.x[part]), sites, len(sites))
        if free.process.is_independent:
            for column, level in noise_levels(rest):
                precision = sites_of(rest, level, sites) / weights.deviation.square()
                errors[:, column] = math.sqrt(2) / length(precision)
        else:
            residuals = (y.flatten(0, 1)[part] - constants.mean(x[part], sites)).unsqueeze(1)
            some = Fits(*(member[part] for member in fits))
            errors = standard_errors(rest.of_designs(designs[part]), sites, residuals, some)
        if sloped:
            at = linearised(constants, x[part], held[part, columns], sites, weights)
            errors[:, columns[:sloped]] = length(at.root).masked_fill(~at.is_determined, torch.inf)
        return errors

    doubles = n * (20 * len(columns) + (0 if free.process.is_independent else 6 * n))
    errors = in_chunks(work, len(x), doubles, x.device)
    return errors.masked_fill(fits.on_bound | fits.failed.unsqueeze(-1), torch.inf)


def _from_curvature(likelihood: ProfileLikelihood, fits: Fits) -> Tensor:
    """From the observed information, by differences of the gradient."""
    searched, everyone = likelihood.searched, torch.arange(len(fits.x), device=fits.x.device)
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


def _of_the_trend(likelihood: ProfileLikelihood, fits: Fits) -> Tensor:
    """The root of the diagonal of (XᵀK⁻¹X)⁻¹."""
    trend, points = likelihood.trend, likelihood.points
    to_basis = trend.to_basis()
    designs = torch.arange(len(fits.x), device=points.device) // likelihood.y.shape[1]

    def work(part: slice) -> Tensor:
        rows = designs[part]
        solver = solver_for(likelihood.free.coordinates.at(fits.x[part]), points[rows])
        basis = trend.basis[rows]
        root = to_basis[rows] @ Conditioned(solver, basis[..., :0], basis).inverse_root.mT
        return root.square().sum(-1).sqrt().masked_fill(trend.aliased[rows], torch.inf)

    doubles = solver_kind(likelihood.free.process, points).doubles(*points.shape[-2:])
    return in_chunks(work, len(designs), doubles, points.device)
