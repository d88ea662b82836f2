"""Standard errors of maximum-likelihood estimates."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.gaussian.solvers import solver_kind
from torchdisc.inference.constants import Constants
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.fit_setup.slopes import directions, jacobian, length
from torchdisc.inference.maximum.by_density import DensitySearch
from torchdisc.inference.maximum.fits import Fits
from torchdisc.inference.maximum.least_squares import Weights, weights_at
from torchdisc.inference.maximum.linear_mean import errors_with_trend
from torchdisc.inference.maximum.method import alternation_kind, is_climbed_whole
from torchdisc.inference.maximum.tuples import take


def standard_errors(free: FreeParameters, points: Tensor, y: Tensor, fits: Fits) -> Tensor:
    """Return the standard errors (D · R, p) of fits to y (D, R, n), in the parameters' units.

    They are +inf where they would mean nothing: on a bound, along a flat direction, or after a
    failed fit. The others then take those values as known. Without gradients they are +inf too.
    """
    if is_climbed_whole(free):
        errors = DensitySearch(free, points, y).errors(fits)
    else:
        find_errors = _errors_with_constants if free.constants else errors_with_trend
        errors = find_errors(free, points, y, fits)
    return errors.masked_fill(fits.on_bound | fits.failed.unsqueeze(-1), torch.inf)


class Linearised(NamedTuple):
    """A mean to first order in its m constants that have slopes, about K fits."""

    slopes: Tensor
    """The whitened slopes at the data's sites, (K, n, m)."""
    root: Tensor
    """A root R of the constants' covariance RRᵀ = (JᵀK⁻¹J)⁻¹, (K, m, m), along the directions that
    the data determine."""
    is_determined: Tensor
    """Where a constant has no part in any other direction, (K, m)."""
    steps: Tensor
    """The steps of the differences, (K, m)."""


def linearised(
    constants: Constants, x: Tensor, held: Tensor, points: Tensor, weights: Weights
) -> Linearised:
    """Linearise the mean about x (K, k) at sites (K or 1, n, d). The `held` (K, k) are known."""
    fits = torch.arange(len(x), device=x.device)
    found = jacobian(
        lambda values: constants.mean(values, points) / weights.deviation, x, constants
    )
    slopes = found.slopes.masked_fill(held[:, None, constants.sloped], 0.0)
    slopes = weights.decorrelated(slopes.permute(2, 0, 1), fits).permute(1, 2, 0)
    lengths, values, vectors, is_kept = directions(slopes, found.error)
    root = vectors * torch.where(is_kept, 1 / values, 0.0).unsqueeze(-2) / lengths.unsqueeze(-1)
    is_determined = (vectors.square() * ~is_kept.unsqueeze(-2)).sum(-1) < 1e-6
    return Linearised(slopes, root, is_determined, found.steps)


def _errors_with_constants(free: FreeParameters, points: Tensor, y: Tensor, fits: Fits) -> Tensor:
    """Return the standard errors (D · R, p) for a mean that was fitted by least squares."""
    constants, (count, n) = free.constants, y.shape[1:]
    assert constants is not None
    columns = free.coordinates.columns(constants.coordinates.names)
    columns = [columns[position] for position in constants.order]
    x, held = constants.of(free.estimates(fits.x)), fits.on_bound.clone()
    held[:, sorted(free.redundant)] = True
    designs = torch.arange(len(x), device=x.device) // count

    def work(part: slice) -> Tensor:
        sites, without_mean = points[designs[part]], free.of_residuals.of_designs(designs[part])
        residuals = y.flatten(0, 1)[part] - constants.mean(x[part], sites)
        errors = alternation_kind(free).errors(without_mean, sites, residuals, take(fits, part))
        if sloped := constants.smooth.stop:
            weights = weights_at(without_mean.coordinates.at(fits.x[part]), sites, len(sites))
            at = linearised(constants, x[part], held[part, columns], sites, weights)
            errors[:, columns[:sloped]] = length(at.root).masked_fill(~at.is_determined, torch.inf)
        return errors

    doubles = 20 * n * len(columns) + 1.5 * solver_kind(free.process, points).doubles(points)
    return in_chunks(work, len(x), doubles, x.device)
