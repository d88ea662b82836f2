"""The compiled functions as they are called, with processes and tensors.

Throughout, `least` is the least share of a variance that a regular pivot has.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdisc._memory import in_chunks
from torchdisc.compiled import WHOLE_RUN_RULES
from torchdisc.compiled.leaves import (
    conditioning,
    factors,
    kalman,
    quadrature,
    runs,
    spectra,
    updates,
)
from torchdisc.compiled.leaves import information as mutual_information
from torchdisc.compiled.leaves import series as feeding
from torchdisc.compiled.leaves.covariances import DECAY
from torchdisc.compiled.series import Output, Series, state_table
from torchdisc.compiled.simd import WIDTH
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess


def realisations(process: GaussianProcess, points: Tensor, normals: Tensor, least: float) -> Tensor:
    """Return L z at points (..., n, d) for normals (..., n), with NaN where singular."""
    batch = torch.broadcast_shapes(points.shape[:-2], normals.shape[:-1])
    noise, normals = (_flat(tensor, batch, 1) for tensor in (process.noise(points), normals))
    y = torch.empty_like(normals, memory_format=torch.contiguous_format)
    factors.realise(_groups(len(y)), *_source(process, points, batch), noise, least, normals, y)
    return y.unflatten(0, batch)


def misfits(
    process: GaussianProcess,
    points: Tensor,
    batch: torch.Size,
    basis: Tensor,
    residuals: Tensor,
    least: float,
) -> tuple[Tensor, Tensor]:
    """Return the log-determinants and the log residual squares of one realisation, (*batch, 1)."""
    columns = torch.cat([_flat(tensor, batch, 2) for tensor in (basis.mT, residuals)], dim=1)
    noise, found = _flat(process.noise(points), batch, 1), points.new_empty(len(columns), 2)
    factors.misfits(
        _groups(len(found)), *_source(process, points, batch), noise, least, columns, found
    )
    log_det, squares = found.unflatten(0, batch).split(1, dim=-1)
    return log_det, squares.clamp_min(1e-200).log()


def filtered(series: Series, least: float, output: Output) -> tuple[Tensor, Tensor, Tensor]:
    """Run a Kalman filter along each lane, and return the `Series.results`."""
    results, columns = series.results(output), series.terms.shape[1] + 1
    # Four lanes take no longer than one, since each row waits for the last.
    each = len(series.values) / torch.get_num_threads()
    lanes = 4 if each <= 4 else 8 if each <= 8 or WIDTH < each <= 24 else WIDTH
    loop = kalman.loop_for(series.layout, columns, least, output, lanes)
    size = kalman.state_size(len(state_table(series.layout)), columns)
    inputs = series.values, series.sources, series.lags, series.known, series.terms, series.columns
    groups = math.ceil(len(series.values) / lanes)
    feeding.run(groups, loop.address, lanes, size, *inputs, *results)
    return results


def divergences(
    rivals: Sequence[GaussianProcess], points: Tensor, least: float, suspect: float
) -> Tensor:
    """Return KL(i ‖ j) at designs (B, n, d), as (M, M, B), with NaN where singular.

    The diagonal holds the least share of a site's variance that the others leave, or may hold 1 if
    no pivot's share is below `suspect`.
    """
    count = len(points)
    closed = [form for rival in rivals if (form := rival.decay(points)) is not None]
    if len(closed) == len(rivals):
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
    """Diagonalise `count` models at points (count or 1, n, d), with a basis ([count,] n, c).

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
    """Return log det K and log S, (D, G, R, T), for slots (D, G), realisations (R,) and each τ.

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
    """Return log Σ w z² for z = Vᵀr, as (D, G, R, T).

    V is (D, G, n, n), w is (D, G, n, T), and r is (D, R, n).
    """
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
    """Return the members of `GridSums`, from the arguments of `grid_sums`."""
    batch, (rows, columns) = misfit.shape[:2], misfit.shape[2:]
    sums, kept = misfit.new_empty(batch.numel(), 3), batch if with_mass else torch.Size([0, 0])
    mass = misfit.new_empty(kept.numel(), rows, columns)
    by_shape, by_noise = (misfit.new_empty(2, batch.numel(), size) for size in (rows, columns))
    inputs = level.expand_as(misfit), misfit, slope, log_weights, sharpness
    quadrature.summarise(_groups(len(sums)), *inputs, sums, by_shape, by_noise, mass)
    members = (sums[:, 0], sums[:, 1:], by_shape[0], by_noise[0], by_shape[1], by_noise[1])
    return *(member.unflatten(0, batch) for member in members), mass.unflatten(0, kept)


def _looked_up(
    entries: Tensor, kernel: Tensor, factor: Tensor, left: Tensor, right: Tensor, site_right: Tensor
) -> tuple[Tensor, ...]:
    """Return the covariances for `kriged`, as a `KernelTable` has them.

    `kernel` and `factor` are (B, K). The codes are (B or 1, n) twice, and (B or 1, P).
    """
    codes = (code.expand(len(kernel), -1) for code in (left, right, site_right))
    return *[entries.new_empty(0, 0, 0)] * 3, entries.contiguous(), kernel, factor, *codes


def _evaluated(
    process: GaussianProcess, batch: tuple[int, int], points: Tensor, sites: Tensor
) -> tuple[Tensor, ...]:
    """Return the covariances for `kriged`, from a process with values (B, K, ·).

    The points are (B or 1, n, d), and the sites (B or 1, P, d).
    """
    (count, _), n, device = batch, points.shape[1], points.device
    if (decay := process.decay(points)) is not None:
        positions = (process.space(place).expand(count, -1, -1) for place in (points, sites))
        no_codes, no_numbers = points.new_empty(0, 0, dtype=torch.long), points.new_empty(0, 0)
        table = no_numbers, no_codes, no_numbers, no_codes, no_codes, no_codes
        return decay.expand(*batch, DECAY), *positions, *table
    both = torch.cat([place.expand(count, -1, -1) for place in (points, sites)], dim=1)
    entries = process.covariance(Pairs(points[:, None], both[:, None])).expand(*batch, -1, -1)
    kernel = torch.arange(math.prod(batch), device=device).view(batch)
    codes = torch.arange(both.shape[1], device=device)[None]
    pairs = both.shape[1] * codes[:, :n], codes[:, :n], codes[:, n:]
    return _looked_up(entries.reshape(kernel.numel(), -1), kernel, points.new_ones(batch), *pairs)


def kriged(
    source: tuple[Any, ...],
    values: int,
    centred: Tensor,
    design: tuple[Tensor, Tensor],
    sites: tuple[Tensor, Tensor, Tensor],
    freedom: int,
    least: float,
    mixing: tuple[Tensor, float] | None,
) -> tuple[Tensor, ...]:
    """Krige under K values, from y less its mean, (B, K, n).

    `design` holds the trend's basis and the variances, and `sites` those and the means. Given its
    `freedom`, the overall scale is estimated. Returns the members of a `Forecast`, without F. With
    the weights (B, K) and the inflation of `Conditioned.mixed`, the first two are its moments.
    """
    count, n, total = len(centred), centred.shape[-1], sites[0].shape[1]
    if isinstance(source[0], GaussianProcess):
        covariances = _evaluated(source[0], (count, values), *source[1:])
    else:
        covariances = _looked_up(*source)
    basis, site_basis = (side[0].expand(count, -1, -1) for side in (design, sites))
    at_design = (tensor.expand(count, values, n) for tensor in (centred, design[1]))
    at_sites = (tensor.expand(count, values, total) for tensor in sites[1:])
    weight, inflation = mixing or (centred.new_empty(0, 0), 1.0)
    location, scale = centred.new_empty(2, count, 1 if mixing else values, _groups(total), WIDTH)
    room = centred.new_empty(count, 1, _groups(total), WIDTH)
    unit = centred.new_empty(count, values)
    singular = torch.empty_like(unit, dtype=torch.bool)
    inputs = *covariances, basis, *at_design, site_basis, *at_sites, weight
    settings = freedom, least, inflation
    conditioning.krige(count, *inputs, *settings, location, scale, unit, room, singular)
    location, scale, room = (tensor.flatten(2)[..., :total] for tensor in (location, scale, room))
    return location, scale, unit, room[:, 0] > 0, singular


def complete_row(
    lower: Tensor, whitened: Tensor, triangle: Tensor, column: Sequence[Tensor], least: float
) -> None:
    """Add one row to the posterior's growing Cholesky factors, in place."""
    entries, kernel, factor = column
    entries = entries.expand(len(lower), -1, -1)
    updates.complete_row(len(lower), lower, whitened, triangle, entries, kernel, factor, least)


def pivots(
    points: Tensor, weight: Tensor, count: int, nugget: float, tie_break: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the pivots, the triangle and the embedding that thin a posterior's weighted values."""
    index = weight.new_empty(len(weight), count, dtype=torch.long)
    upper, embedding = weight.new_zeros(*index.shape, count), weight.new_empty(index.shape)
    updates.pivots(len(weight), points, weight, nugget, tie_break, index, upper, embedding)
    return index, upper, embedding


def information(
    location: Tensor,
    scale: Tensor,
    log_weight: Tensor,
    freedom: float,
    tail: float,
    probability: Tensor,
    outcomes: int,
) -> Tensor:
    """Return the mutual information (B, P), from Student mixtures and probabilities (M, B, 1)."""
    rivals, _, count, sites = location.shape
    found = location.new_empty(count * sites, 1)
    weight, shares = log_weight[..., 0].exp(), probability[..., 0].expand(rivals, count)
    settings = float(freedom), tail, shares, outcomes
    mutual_information.information(_groups(len(found)), location, scale, weight, *settings, found)
    return found.view(count, sites)


class KnownRuns:
    """Whole runs among N sites, under C fixed models of which the first M are the rivals."""

    def __init__(
        self,
        rows: Callable[[slice], tuple[Tensor, Tensor]],
        moments: Tensor,
        candidates: int,
        least: float,
    ) -> None:
        """Build the tables that all runs share.

        `rows` gives k sites' covariances with all (C, k, N), and which they rule out (1, k, N).
        `moments` holds means, noisy variances and noises, (3, C, N). Sites after the first
        `candidates` open every run.
        """
        _, models, count = moments.shape
        covariance, barred = in_chunks(
            lambda part: tuple(_tiled(table.double(), 0) for table in rows(part)),
            count,
            8 * models * count,
            moments.device,
            dim=1,
        )
        every_site = torch.arange(count, device=moments.device)
        never = _tiled((every_site >= candidates).double(), 1)[None, None]
        self._tables = covariance, _tiled(moments, 1), barred, never, least, every_site[candidates:]

    def __call__(
        self, prior: Tensor, rule: str, truth: int, stop: float, normals: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Run under the model at `truth`, from normals (R, size), until a rival is above `stop`.

        Returns the sites and y (R, size), and the log-likelihoods after each step, (M, R, size).
        From where a run has stopped, or cannot go on, its sites are −1.
        """
        path, y = torch.full_like(normals, -1, dtype=torch.long), torch.zeros_like(normals)
        log_likelihood = normals.new_zeros(*normals.shape, len(prior))
        settings = prior, WHOLE_RUN_RULES.index(rule), truth, stop
        runs.run(len(normals), *self._tables, *settings, normals, path, y, log_likelihood)
        return path, y, log_likelihood.permute(2, 0, 1)


whole_runs = KnownRuns


def _tiled(table: Tensor, filling: float) -> Tensor:
    """Split a table (..., N) into tiles (..., ⌈N / WIDTH⌉, WIDTH), and fill up the last."""
    padded = pad(table, (0, -table.shape[-1] % WIDTH), value=filling)
    return padded.contiguous().unflatten(-1, (-1, WIDTH))


def _source(process: GaussianProcess, points: Tensor, batch: torch.Size) -> tuple[Tensor, ...]:
    """Return the decay, positions and dense covariances of a batch of models, flattened."""
    nothing = points.new_empty(0, 0, 0)
    if (decay := process.decay(points)) is not None:
        return _flat(decay, batch, 1), _flat(process.space(points), batch, 2), nothing
    dense = process.covariance(Pairs.within(points))
    return points.new_empty(0, DECAY), nothing, _flat(dense, batch, 2)


def _flat(tensor: Tensor, batch: torch.Size, axes: int) -> Tensor:
    """Broadcast to the batch, which becomes one axis before the last `axes`."""
    shape = tensor.shape[tensor.ndim - axes :]
    return tensor.expand(*batch, *shape).reshape(batch.numel(), *shape)


def _groups(count: int) -> int:
    return math.ceil(count / WIDTH)
