"""The kernels as functions of processes and tensors. `least` is the least regular pivot's share."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc.compiled.leaves import conditioning, factors, quadrature, spectra
from torchdisc.compiled.leaves import information as mutual_information
from torchdisc.compiled.leaves.covariances import DECAY
from torchdisc.compiled.simd import WIDTH
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess


def realisations(process: GaussianProcess, points: Tensor, normals: Tensor, least: float) -> Tensor:
    """L z at points (..., n, d) for normals (..., n), with NaN where singular."""
    batch = torch.broadcast_shapes(points.shape[:-2], normals.shape[:-1])
    noise, normals = (_flat(own, batch, 1) for own in (process.noise(points), normals))
    y = torch.empty_like(normals, memory_format=torch.contiguous_format)
    factors.realise(_groups(len(y)), *_source(process, points, batch), noise, least, normals, y)
    return y.unflatten(0, batch)


def divergences(
    rivals: Sequence[GaussianProcess], points: Tensor, least: float, suspect: float
) -> Tensor:
    """KL(i ‖ j) at designs (B, n, d), as (M, M, B), with NaN where singular.

    The diagonal holds the least share of a site's variance that the others leave, or may hold 1 if
    no pivot's share is below `suspect`.
    """
    count, decays = len(points), [rival.decay(points) for rival in rivals]
    if len(closed := [own for own in decays if own is not None]) == len(rivals):
        decay = torch.stack(closed).unsqueeze(1).expand(-1, count, -1)
        source = decay, rivals[0].space(points), points.new_empty(len(rivals), 0, 0, 0)
    else:
        pairs = Pairs.within(points)
        dense = torch.stack([rival.covariance(pairs) for rival in rivals])
        source = points.new_empty(len(rivals), 0, 0), points.new_empty(0, 0, 0), dense
    noise = torch.stack([rival.noise(points) for rival in rivals])
    means = torch.stack([rival.mean(points) for rival in rivals])
    means = means if (means != means[0]).any() else means[..., :0]
    found = points.new_empty(len(rivals), count, len(rivals))
    factors.divergences(_groups(count), *source, noise, least, suspect, means, found)
    return found.mT


def diagonalised(
    process: GaussianProcess, points: Tensor, count: int, basis: Tensor, vectors: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Of `count` models at points (count or 1, n, d), with a trend's basis ([count,] n, c).

    Returns the eigenvalues (count, n), the coupling (count, c, n), vectors ([count,] R, n) in
    the eigenbasis, and the largest variances (count,).
    """
    batch, (n, terms) = torch.Size([count]), basis.shape[-2:]
    eigenvalues, variance = points.new_empty(count, n), points.new_empty(count, 1)
    rotated = points.new_empty(count, terms + vectors.shape[-2], n)
    inputs = *_source(process, points, batch), _flat(basis.mT, batch, 2), _flat(vectors, batch, 2)
    spectra.diagonalise(_groups(count), *inputs, eigenvalues, rotated, variance)
    return eigenvalues, rotated[:, :terms], rotated[:, terms:], variance[:, 0]


def tabulated(
    decompositions: Sequence[Tensor],
    slots: Tensor,
    realisations: Tensor,
    ratio: Tensor,
    least: float,
) -> tuple[Tensor, Tensor]:
    """log det K and log S, (D, G, R, T), for slots (D, G), realisations (R,) and τ (D or 1, T).

    `decompositions` holds their spectra, eigenvalues, rotated residuals and variances.
    """
    batch = torch.Size([*slots.shape, len(realisations)])
    pairs = _flat(slots.unsqueeze(-1), batch, 0), _flat(realisations, batch, 0)
    log_det, log_squares = ratio.new_empty(2, batch.numel(), ratio.shape[-1])
    ratios = _flat(ratio[:, None, None], batch, 1)
    spectra.tabulate(
        _groups(batch.numel()), *decompositions, least, *pairs, ratios, log_det, log_squares
    )
    return log_det.unflatten(0, batch), log_squares.unflatten(0, batch)


def projected(vectors: Tensor, weights: Tensor, residuals: Tensor) -> Tensor:
    """log Σ w z² for z = Vᵀr: from V (D, G, n, n), w (D, G, n, T), r (D, R, n), as (D, G, R, T)."""
    (designs, nodes, _, ratios), count = weights.shape, residuals.shape[1]
    found = weights.new_empty(designs * nodes, ratios, _groups(count), WIDTH)
    quadrature.project(
        designs * _groups(count), vectors.contiguous(), weights.contiguous(), residuals, found
    )
    return found.flatten(2)[..., :count].unflatten(0, (designs, nodes)).mT


def summed(
    level: Tensor,
    misfit: Tensor,
    slope: float,
    log_weights: Tensor,
    sharpness: float,
    with_mass: bool,
) -> tuple[Tensor, ...]:
    """The members of `GridSums`, from the arguments of `grid_sums`."""
    batch, (rows, columns) = misfit.shape[:2], misfit.shape[2:]
    sums, kept = misfit.new_empty(batch.numel(), 3), batch if with_mass else torch.Size([0, 0])
    mass = misfit.new_empty(kept.numel(), rows, columns)
    by_shape, by_noise = (misfit.new_empty(2, batch.numel(), size) for size in (rows, columns))
    inputs = level.expand_as(misfit), misfit, slope, log_weights, sharpness
    quadrature.summarise(_groups(len(sums)), *inputs, sums, by_shape, by_noise, mass)
    members = (sums[:, 0], sums[:, 1:], by_shape[0], by_noise[0], by_shape[1], by_noise[1])
    return *(own.unflatten(0, batch) for own in members), mass.unflatten(0, kept)


def kriged(
    process: GaussianProcess,
    models: int,
    points: Tensor,
    y: Tensor,
    basis: Tensor,
    sites: Tensor,
    site_basis: Tensor,
    freedom: int,
    least: float,
) -> tuple[Tensor, ...]:
    """Universal kriging from y (B, n) at points (B, n, d) to sites (B, P, d).

    The process has values (K, B, ·), and the trend's bases are (B, n, c) and (B, P, c). Given its
    `freedom`, the overall variance is estimated. Returns locations and scales (K, B, P), where
    some model has more to learn (B, P), and which are singular (K, B).
    """
    count, total = sites.shape[:2]

    def by_design(tensor: Tensor, *shape: int) -> Tensor:
        return tensor.expand(models, count, *shape).transpose(0, 1)

    no_matrices, no_rows = y.new_empty(0, 0, 0, 0), y.new_empty(0, 0, 0)
    if (decay := process.decay(points)) is not None:
        positions, site_positions = process.space(points), process.space(sites)
        source = by_design(decay, DECAY), positions, no_matrices, site_positions, no_matrices
        variance = decay[..., :1]
    else:
        within, across = map(process.covariance, (Pairs.within(points), Pairs(points, sites)))
        source = no_rows, no_rows, by_design(within, -1, -1), no_rows, by_design(across, -1, -1)
        variance = process.covariance(Pairs(sites))[..., 0]
    variance = variance + process.noise(
        sites[:, :1] if process.noise_function.is_uniform else sites
    )
    centred = (y - process.mean(points)).unsqueeze(-2)
    columns = torch.cat([by_design(own, -1, -1) for own in (basis.mT, centred)], dim=-2)
    at_sites = site_basis, by_design(process.mean(sites), total), by_design(variance, total)

    location, scale = y.new_empty(2, count, models, _groups(total), WIDTH)
    room = y.new_empty(count, 1, _groups(total), WIDTH)
    singular = y.new_empty(count, models, dtype=torch.bool)
    inputs = *source, by_design(process.noise(points), -1), columns, *at_sites, freedom, least
    conditioning.krige(count, *inputs, location, scale, room, singular)
    location, scale, room = (own.flatten(2)[..., :total] for own in (location, scale, room))
    return location.transpose(0, 1), scale.transpose(0, 1), room[:, 0] > 0, singular.T


def information(
    location: Tensor,
    scale: Tensor,
    log_weight: Tensor,
    freedom: float,
    tail: float,
    probability: Tensor,
    outcomes: int,
    collapse: bool,
) -> Tensor:
    """From the members of `Mixtures` and probabilities (M, B, 1), as (B, P)."""
    rivals, _, count, sites = location.shape
    found = location.new_empty(count * sites, 1)
    weight, shares = log_weight[..., 0].exp(), probability[..., 0].expand(rivals, count)
    settings = float(freedom), tail, shares, outcomes, collapse
    mutual_information.information(_groups(len(found)), location, scale, weight, *settings, found)
    return found.view(count, sites)


def _source(process: GaussianProcess, points: Tensor, batch: torch.Size) -> tuple[Tensor, ...]:
    """The decay, positions and dense covariances of a batch of models, flattened."""
    nothing = points.new_empty(0, 0, 0)
    if (decay := process.decay(points)) is not None:
        return _flat(decay, batch, 1), _flat(process.space(points), batch, 2), nothing
    dense = process.covariance(Pairs.within(points))
    return points.new_empty(0, DECAY), nothing, _flat(dense, batch, 2)


def _flat(tensor: Tensor, batch: torch.Size, axes: int) -> Tensor:
    """Broadcast to the batch, which becomes one axis before the last `axes`."""
    own = tensor.shape[tensor.ndim - axes :]
    return tensor.expand(*batch, *own).reshape(batch.numel(), *own)


def _groups(count: int) -> int:
    return math.ceil(count / WIDTH)
