"""Conditioning many laws on a design, one site after another, and predicting from each.

With U = L⁻¹C for the covariances C of the design with anything, site i adds the row
(Cᵢ − Σₖ Uₖᵢ Uₖ) / √pivot. That one step factorises the design's own columns, whitens the trend
and the observations, and kriges at the candidates. Columns go sixteen to a tile, and rows four
at a time, which keeps the sums in registers.
"""

import math

import numpy as np

from torchdisc.compiled.covariances import decayed, fill_distances
from torchdisc.compiled.elementary import gather
from torchdisc.compiled.jit import (
    Flag2,
    Kernel,
    Real1,
    Real2,
    Real3,
    Real4,
    Table,
    aligned,
    helper,
    inlined,
)
from torchdisc.compiled.lanes import WIDTH, Lanes, as_lanes, lanes, maximum, sqrt

_ROWS = 4


@Kernel
def krige(
    start: int,
    stop: int,
    decay: Real3,
    positions: Real3,
    dense: Real4,
    site_positions: Real3,
    site_dense: Real4,
    noise: Real3,
    columns: Real4,
    site_basis: Real3,
    site_mean: Real3,
    site_variance: Real3,
    freedom: int,
    least_pivot: float,
    location: Table,
    scale: Table,
    room: Table,
    singular: Flag2,
) -> None:
    """Universal kriging under K laws at each of B designs of n sites, to P candidates.

    Inputs have (B, K) leading, except for positions and `site_basis` (B, P, c). `columns`
    (B, K, c + 1, n) holds the trend's basis, then y less the mean. Predictions are written in
    tiles, (B, K, ·, WIDTH); `room` (B, 1, ·, WIDTH) is positive where some law has more to learn.
    """
    laws, terms, n = columns.shape[1], columns.shape[2] - 1, columns.shape[3]
    height, tiles = _ROWS * -(-n // _ROWS), location.shape[2]
    own_tiles = -(-(height + terms + 1) // WIDTH)
    factor, tile = aligned((own_tiles, height, WIDTH)), aligned((height, WIDTH))
    within, across = aligned((own_tiles, n, WIDTH)), aligned((tiles, n, WIDTH))
    basis, spare = aligned((tiles, terms, WIDTH)), aligned((positions.shape[-1] + terms + 2, WIDTH))
    scales, floors = np.empty(height), np.empty(height)
    directions, triangle = np.empty((terms + 1, n)), np.empty((terms + 1, terms + 1))
    for design in range(start, stop):
        if len(decay):
            fill_distances(positions[design], positions[design], within, spare)
            fill_distances(positions[design], site_positions[design], across, spare)
        for t in range(tiles):
            gather(site_basis[design], t * WIDTH, basis[t])
            as_lanes(room)[design, 0, t] = lanes(-np.inf)
        for law in range(laws):
            for t in range(own_tiles):
                rows = min(n, (t + 1) * WIDTH)
                _fill(decay, dense, design, law, within[t, :rows], t, factor[t])
            _add_columns(factor, noise[design, law], columns[design, law], least_pivot, floors)
            for t in range(own_tiles):
                _condition(factor, scales, floors, factor[t, : (t + 1) * WIDTH], t * WIDTH)
            singular[design, law] = scales.min() == 0
            squares = _regress(factor, directions, triangle)
            unit = max(squares, 1e-200) / freedom if freedom else 1.0

            for t in range(tiles):
                _fill(decay, site_dense, design, law, across[t], t, tile)
                _condition(factor, scales, floors, tile, height)
                for lane in range(WIDTH):
                    site = min(t * WIDTH + lane, site_mean.shape[-1] - 1)
                    spare[0, lane] = site_mean[design, law, site]
                    spare[1, lane] = site_variance[design, law, site]
                mean, left, unexplained = _predict(
                    as_lanes(tile), as_lanes(basis[t]), directions, triangle, as_lanes(spare)
                )
                floor = least_pivot * as_lanes(spare)[1]
                as_lanes(location)[design, law, t] = mean
                as_lanes(scale)[design, law, t] = sqrt(unit * (maximum(left, floor) + unexplained))
                as_lanes(room)[design, 0, t] = maximum(left - floor, as_lanes(room)[design, 0, t])


@helper
def _fill(
    decay: Real3, dense: Real4, design: int, law: int, distance: Real2, index: int, tile: Real2
) -> None:
    """One tile of covariances, in as many rows as `distance` has; the rest are 0."""
    r, entries = as_lanes(distance), as_lanes(tile)
    if len(decay):
        own = decay[design, law]
        coefficients = lanes(own[0]), lanes(own[1]), lanes(own[2]), lanes(own[3]), lanes(own[4])
        for i in range(len(r)):
            entries[i] = decayed(coefficients, r[i])
    else:
        for i in range(len(r)):
            for lane in range(WIDTH):
                tile[i, lane] = dense[design, law, i, min(index * WIDTH + lane, dense.shape[3] - 1)]
    for i in range(len(r), len(entries)):
        entries[i] = lanes(0)


@helper
def _add_columns(
    factor: Real3, noise: Real1, columns: Real2, least_pivot: float, floors: Real1
) -> None:
    """Add the noise, fill the rows up with independent sites, and append `columns`."""
    n, height = len(noise), len(floors)
    for j in range(height):
        t, lane = j // WIDTH, j % WIDTH
        if j < n:
            factor[t, j, lane] += noise[j]
        else:
            for i in range(height):
                factor[t, i, lane] = i == j
        floors[j] = least_pivot * factor[t, j, lane]
    for j in range(len(columns)):
        for i in range(n):
            factor[(height + j) // WIDTH, i, (height + j) % WIDTH] = columns[j, i]


@helper
def _condition(factor: Real3, scales: Real1, floors: Real1, tile: Real2, first: int) -> None:
    """Take a tile, whose first column is `first`, from C to U. Pivots in it set their `scales`."""
    entries = as_lanes(tile)
    for top in range(0, len(tile), _ROWS):
        loadings, lane = factor[top // WIDTH], top % WIDTH
        a, b, c, d = entries[top], entries[top + 1], entries[top + 2], entries[top + 3]
        for k in range(top):
            earlier = entries[k]
            a -= earlier * loadings[k, lane]
            b -= earlier * loadings[k, lane + 1]
            c -= earlier * loadings[k, lane + 2]
            d -= earlier * loadings[k, lane + 3]
        a = _scaled(a, top, scales, floors, tile, first)
        b -= a * loadings[top, lane + 1]
        b = _scaled(b, top + 1, scales, floors, tile, first)
        c = c - a * loadings[top, lane + 2] - b * loadings[top + 1, lane + 2]
        c = _scaled(c, top + 2, scales, floors, tile, first)
        d = d - a * loadings[top, lane + 3] - b * loadings[top + 1, lane + 3]
        _scaled(d - c * loadings[top + 2, lane + 3], top + 3, scales, floors, tile, first)


@inlined
def _scaled(row: Lanes, i: int, scales: Real1, floors: Real1, tile: Real2, first: int) -> Lanes:
    """Store row i over the root of its pivot. A site that others determine is passed over."""
    if i >= first:
        as_lanes(tile)[i] = row
        pivot = tile[i, i - first]
        scales[i] = 1 / math.sqrt(pivot) if pivot > floors[i] else 0.0
    as_lanes(tile)[i] = row = row * scales[i]
    return row


@helper
def _regress(factor: Real3, directions: Real2, triangle: Real2) -> float:
    """Gram–Schmidt on the appended columns. The last stays the residual; returns its squares."""
    height, squares = factor.shape[1], 0.0
    for j in range(len(directions)):
        column = directions[j]
        for i in range(len(column)):
            column[i] = factor[(height + j) // WIDTH, i, (height + j) % WIDTH]
        for k in range(j):
            triangle[k, j] = _dot(directions[k], column)
            for i in range(len(column)):
                column[i] -= triangle[k, j] * directions[k, i]
        squares = _dot(column, column)
        if j < len(directions) - 1:
            triangle[j, j] = 1 / math.sqrt(squares) if squares > 0 else 1.0
            for i in range(len(column)):
                column[i] *= triangle[j, j]
    return squares


@helper
def _dot(first: Real1, second: Real1) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inlined
def _predict(
    whitened: Lanes, basis: Lanes, directions: Real2, triangle: Real2, spare: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """The mean, the variance that simple kriging leaves, and what the trend adds to that.

    `spare` begins with the prior mean and variance. The diagonal of `triangle` holds reciprocals.
    """
    terms, n = len(basis), directions.shape[1]
    mean, left, unexplained, along = spare[0], spare[1], lanes(0), lanes(0)
    # The first column of the trend shares this pass, in which each sum waits for its last term.
    for i in range(n):
        mean += whitened[i] * directions[terms, i]
        left -= whitened[i] * whitened[i]
        along += whitened[i] * directions[0, i]
    for j in range(terms):
        own = basis[j]
        for k in range(j):
            own -= spare[2 + k] * triangle[k, j]
        spare[2 + j] = own = own * triangle[j, j]
        mean += own * triangle[j, terms]
        if j:
            along = lanes(0)
            for i in range(n):
                along += whitened[i] * directions[j, i]
        unexplained += (own - along) * (own - along)
    return mean, left, unexplained
