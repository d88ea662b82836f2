"""How many of the fitted values the data can determine, which is what BIC charges for.

That is the rank of the Jacobian of the sites' mean and covariance in the parameters. It is taken at
a few points of the likely range, since at any one of them a slope may vanish by chance.
"""

from functools import partial

import torch
from torch import Tensor

from torchdisc._memory import MAX_MATRICES, in_chunks
from torchdisc.gaussian.eigen import decomposed
from torchdisc.gaussian.marginals import moments, noisy_covariances
from torchdisc.inference.constants import MOST_PROBES, Constants, probes
from torchdisc.inference.coordinates import with_column
from torchdisc.inference.fit_setup.bounds import bounds_for
from torchdisc.inference.fit_setup.free_parameters import FreeParameters
from torchdisc.inference.fit_setup.slopes import directions, jacobian
from torchdisc.inference.sobol import sobol
from torchdisc.inference.trend import trend_at

_POINTS = 4
_STEP = 1e-5
_NEGLIGIBLE = 1e-6  # Well above the error of a central difference.
_FEW_SITES, _MANY_SITES = 24, 256


def determined(free: FreeParameters, points: Tensor) -> Tensor:
    """Count the fitted values that each of designs (D, n, d) determines, as (D,)."""
    if free.constants:
        sites = points[:, _varied_rows(points, _MANY_SITES)]
        work = partial(_rank_of_constants, free.constants, sites)
        doubles = 16 * MOST_PROBES * len(free.constants.order) * sites.shape[-2]
        limit = MAX_MATRICES // MOST_PROBES
        rank = in_chunks(work, len(points), doubles, points.device, limit=limit)
        return rank + _rank_beside_trend(free.of_residuals, points)
    return _rank_beside_trend(free, points) + len(free.trend_columns)


def _rank_beside_trend(free: FreeParameters, points: Tensor) -> Tensor:
    """Count what is determined besides the linear coefficients, as (D,)."""
    searched = free.searched
    rank = torch.zeros_like(points[:, 0, 0], dtype=torch.long)
    # A few sites nearly always show the full rank.
    for count in (_FEW_SITES, _MANY_SITES) if searched else ():
        sites = points[:, _varied_rows(points, count)]
        doubles = _POINTS * (8 + len(searched)) * sites.shape[-2] ** 2
        work = partial(_rank, free, sites)
        rank = in_chunks(work, len(points), doubles, points.device, limit=MAX_MATRICES // _POINTS)
        if points.shape[-2] <= count or (rank == len(searched)).all():
            break
    return rank


def _rank_of_constants(constants: Constants, designs: Tensor, part: slice) -> Tensor:
    """Count the constants that the mean determines at these designs, as (D,).

    One that moves a jump, as a change point does, counts if it changes the mean at all.
    """
    sites, count = designs[part], constants.smooth.stop
    rank = torch.zeros_like(sites[:, 0, 0], dtype=torch.long)
    x = probes(constants.coordinates, sites, constants.bounds)[..., constants.order]
    for column in constants.jumping:
        trials = with_column(x[:2, None], column, x[..., column].expand(2, -1, -1))
        means = constants.mean(trials, sites)
        rank += ((means - means[:, :1]).abs() > 0).any(-1).flatten(0, 1).any(0)
    # The probes at and near the stated values nearly always show the full rank.
    most, jumping = torch.zeros_like(rank), [at for at in constants.jumping if at < count]
    for values in (x[:2], x[2:]) if count else ():
        repeated = sites.repeat(len(values), 1, 1)
        found = jacobian(partial(constants.mean, points=repeated), values.flatten(0, 1), constants)
        found.slopes[..., jumping] = 0
        ranks = directions(found.slopes, found.error).is_determined.sum(-1)
        most = most.maximum(ranks.view(len(values), -1).amax(0))
        if (most >= min(count - len(jumping), sites.shape[-2])).all():
            break
    return rank + most


def _varied_rows(points: Tensor, count: int) -> Tensor:
    """Pick evenly spaced rows and, among many, one for each value of a column that is a code."""
    n, device = points.shape[-2], points.device
    rows = [torch.arange(0, n, -(-n // count), device=device)]
    for column in points[0].T if n > count == _MANY_SITES else ():
        ordered, order = column.sort()
        firsts = order[1:][ordered.diff() > 0]
        rows += [order[:1], firsts] if len(firsts) < count else []
    return torch.cat(rows)


def _rank(free: FreeParameters, designs: Tensor, part: slice) -> Tensor:
    """Return the rank of the moments' Jacobian in the searched coordinates, at some designs."""
    free, sites = free.of_designs(part), designs[part]
    bounds = bounds_for(free, sites, moments([free.process], sites)[1][0].sqrt().unsqueeze(1))
    shares = 0.2 + 0.6 * sobol(_POINTS, free.width, sites.device).unsqueeze(1)
    x = torch.lerp(bounds.likely_low, bounds.likely_high, shares)
    x[..., free.coordinates.columns(free.linear)] = 0
    basis = trend_at(free.process, free.linear, sites).basis
    repeated = sites.expand(_POINTS, -1, -1, -1)

    units = None
    if free.process.outputs and not basis.any():  # Outputs differ in unit.
        deviation = moments([free.coordinates.at(x)], repeated)[1][0].sqrt()
        units = deviation.unsqueeze(-1) * deviation.unsqueeze(-2)

    def shifted(column: int, step: float) -> tuple[Tensor, Tensor]:
        process = free.coordinates.at(x.select_scatter(x[..., column] + step, -1, column))
        covariance = noisy_covariances([process], repeated)[0]
        return process.mean(repeated).unsqueeze(
            -1
        ), covariance if units is None else covariance / units

    def without_trend(columns: Tensor) -> Tensor:
        return columns - basis @ (basis.mT @ columns)

    slopes = []
    for column in free.searched:
        up, down = shifted(column, _STEP), shifted(column, -_STEP)
        mean, covariance = (above - below for above, below in zip(up, down, strict=True))
        # What the fitted trend can do as well leaves no mark on the residuals.
        marks = without_trend(mean), without_trend(without_trend(covariance).mT)
        parts = []
        for change, mark, whole in zip((marks[0], covariance), marks, up, strict=True):
            size, left, level = map(torch.linalg.matrix_norm, (change, mark, whole))
            is_felt = left > _NEGLIGIBLE * size + 1e-10 * level
            parts.append(change.flatten(-2) * torch.where(is_felt, 1 / level, 0.0).unsqueeze(-1))
        slope = torch.cat(parts, -1).nan_to_num(0, 0, 0)
        slopes.append(torch.nn.functional.normalize(slope, dim=-1, eps=1e-300))
    # The squares of the singular values, from matrices small enough for a GPU to take together.
    rows = torch.stack(slopes, dim=-2)
    squares = decomposed(torch.linalg.eigvalsh, rows @ rows.mT)
    return (squares > (30 * _NEGLIGIBLE) ** 2).sum(-1).amax(0)
