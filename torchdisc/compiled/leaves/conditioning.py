"""Conditioning a model on a design at many parameter values, and predicting from each.

With U = L⁻¹C for the covariances C of the design with anything, site i adds the row
(Cᵢ − Σₖ Uₖᵢ Uₖ) / √pivot. That one step factorises the design's own columns, whitens the trend
and the observations, and kriges at the candidates. Columns go sixteen to a tile, and rows four
at a time where they can, which keeps the sums in registers.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdisc.compiled.elementary import gather
from torchdisc.compiled.jit import (
    Compiled,
    Flag2,
    Index1,
    Index2,
    Matrix,
    Real1,
    Real2,
    Real3,
    Table,
    aligned,
    allocating,
    helper,
    inlined,
)
from torchdisc.compiled.leaves.covariances import decayed, fill_distances
from torchdisc.compiled.simd import (
    WIDTH,
    Vector,
    as_vectors,
    broadcast,
    maximum,
    spliced,
    sqrt,
    taken,
)

_ROWS = 4
_TINY = 1e-200


class _Workspace(NamedTuple):
    """The working memory for one parameter value at a design of n sites."""

    factor: Real3
    """U for the design's own columns, then the trend's and y, (·, n, WIDTH)."""
    scales: Real1
    """The reciprocal of each pivot's root; 0 for a site that others determine."""
    floors: Real1
    """The least regular pivots."""
    columns: Real2
    """The trend and y, whitened, (c + 1, n)."""
    directions: Real2
    """The columns made orthonormal, but for the last, which is the residual."""
    triangle: Real2
    """The triangle of that QR decomposition, with reciprocals on the diagonal."""
    spare: Real2


@Compiled
def krige(
    start: int,
    stop: int,
    decay: Real3,
    positions: Real3,
    site_positions: Real3,
    entries: Matrix,
    kernel: Index2,
    factor: Real2,
    left: Index2,
    right: Index2,
    site_right: Index2,
    basis: Real3,
    centred: Real3,
    variance: Real3,
    site_basis: Real3,
    site_variance: Real3,
    site_mean: Real3,
    weight: Real2,
    freedom: int,
    least_pivot: float,
    inflation: float,
    location: Table,
    spread: Table,
    unit: Real2,
    room: Table,
    singular: Flag2,
) -> None:
    """Krige with a trend under K values at each of B designs of n sites, to P candidates.

    Covariances follow from `decay` and the positions or, if those are empty, from the next six
    arguments, as in a `KernelTable`. Predictions are written in tiles, (B, K, ·, WIDTH); `room`
    (B, 1, ·, WIDTH) is positive where some value leaves more to learn. Given a `weight` (B, K),
    `location` and `spread` are the mixture's mean and variance; otherwise each value's centre
    and scale.
    """
    (_, values, n), terms, tiles = centred.shape, basis.shape[2], location.shape[2]
    work, tile, state = _workspace(n, terms), aligned((n, WIDTH)), aligned((2, WIDTH))
    design_tiles, distances = -(-n // WIDTH), n if len(decay) else 0
    within, across = aligned((design_tiles, distances, WIDTH)), aligned((tiles, distances, WIDTH))
    trend, spare = aligned((tiles, terms, WIDTH)), aligned((positions.shape[-1], WIDTH))
    codes = np.empty((design_tiles, WIDTH), np.uint64)
    site_codes = np.empty((tiles, WIDTH), np.uint64)
    splits, site_splits = np.empty(design_tiles, np.int64), np.empty(tiles, np.int64)
    for design in range(start, stop):
        if len(decay):
            fill_distances(positions[design], positions[design], within, spare)
            fill_distances(positions[design], site_positions[design], across, spare)
        else:
            _tile_codes(right[design], codes, splits)
        if not len(decay) and (design == start or site_right.strides[0]):
            _tile_codes(site_right[design], site_codes, site_splits)
        for t in range(tiles):
            if design == start or site_basis.strides[0]:
                gather(site_basis[design], t * WIDTH, trend[t])
            as_vectors(room)[design, 0, t] = broadcast(-np.inf)
        total = 0.0
        for value in range(values):
            for t in range(design_tiles):
                part = work.factor[t, : (t + 1) * WIDTH]
                if len(decay):
                    _decay(decay[design, value], within[t], part)
                else:
                    table, times = entries[kernel[design, value]], factor[design, value]
                    _look_up(table, times, left[design], codes[t], splits[t], part)
            squares, is_singular = _factorise(
                work, basis[design], centred[design, value], variance[design, value], least_pivot
            )
            singular[design, value] = is_singular
            unit[design, value] = scale = squares / freedom if freedom else 1.0
            share = 0.0
            if len(weight) and not is_singular and weight[design, value] > 0:
                total += weight[design, value]
                share = weight[design, value] / total

            for t in range(tiles):
                if len(decay):
                    _decay(decay[design, value], across[t], tile)
                else:
                    table, times = entries[kernel[design, value]], factor[design, value]
                    _look_up(table, times, left[design], site_codes[t], site_splits[t], tile)
                _load(site_mean[design, value], t, state[0])
                _load(site_variance[design, value], t, state[1])
                mean, left_over, excess = _predict(work, tile, state, trend[t], least_pivot)
                means, spreads = as_vectors(location)[design], as_vectors(spread)[design]
                if not len(weight):
                    means[value, t], spreads[value, t] = mean, sqrt(scale * left_over)
                elif share == 1 or not total:
                    means[0, t], spreads[0, t] = mean, inflation * scale * left_over
                elif share:  # Welford's update.
                    gap = mean - means[0, t]
                    means[0, t] += share * gap
                    before = (1 - share) * (spreads[0, t] + share * gap * gap)
                    spreads[0, t] = before + share * inflation * scale * left_over
                if not is_singular:
                    as_vectors(room)[design, 0, t] = maximum(excess, as_vectors(room)[design, 0, t])


@allocating
def _workspace(n: int, terms: int) -> _Workspace:
    return _Workspace(
        aligned((-(-(n + terms + 1) // WIDTH), n, WIDTH)),
        np.empty(n),
        np.empty(n),
        np.empty((terms + 1, n)),
        np.empty((terms + 1, n)),
        np.empty((terms + 1, terms + 1)),
        aligned((terms, WIDTH)),
    )


@inlined
def _load(source: Real1, index: int, target: Real1) -> None:
    """Load the tile at `index`; the last entry fills any lanes that are left over."""
    first, last = source[0], len(source) - 1
    if not source.strides[0]:
        for lane in range(WIDTH):
            target[lane] = first
        return
    for lane in range(WIDTH):
        target[lane] = source[min(index * WIDTH + lane, last)]


@helper
def _tile_codes(source: Index1, codes: Index2, splits: Index1) -> None:
    """Tile the codes. If a tile is two rising runs of consecutive ones, as on a grid, `splits` gets
    the length of the first; otherwise 0."""
    for t in range(len(codes)):
        _load(source, t, codes[t])
        splits[t] = WIDTH
        for lane in range(1, WIDTH):
            step = np.int64(codes[t, lane]) - np.int64(codes[t, lane - 1])
            if step != 1:
                splits[t] = lane if step > 1 and splits[t] == WIDTH else 0


@helper
def _decay(decay: Real1, distance: Real2, tile: Real2) -> None:
    r, entries = as_vectors(distance), as_vectors(tile)
    coefficients = decay[0], decay[1], decay[2], decay[3], decay[4]
    for i in range(len(tile)):
        entries[i] = decayed(coefficients, r[i])


@helper
def _look_up(
    table: Real1, factor: float, left: Index1, right: Index1, split: int, tile: Real2
) -> None:
    first, second = np.int64(right[0]), np.int64(right[WIDTH - 1]) + 1 - WIDTH
    for i in range(len(tile)):
        if split:
            entries = spliced(table, left[i] + first, left[i] + second, split)
        else:
            entries = taken(table[left[i] :], right)
        as_vectors(tile)[i] = factor * entries


@helper
def _factorise(
    work: _Workspace, basis: Real2, centred: Real1, variance: Real1, least_pivot: float
) -> tuple[float, bool]:
    """Factorise `work.factor`, and return the residual squares and whether it is singular."""
    factor, (n, terms), is_singular = work.factor, basis.shape, False
    for j in range(n):
        factor[j // WIDTH, j, j % WIDTH] = variance[j]
        work.floors[j] = least_pivot * variance[j]
    for j in range(n, len(factor) * WIDTH):
        for i in range(n):
            entry = basis[i, j - n] if j - n < terms else centred[i] if j - n == terms else 0.0
            factor[j // WIDTH, i, j % WIDTH] = entry
    for t in range(len(factor)):
        _condition(work, factor[t, : (t + 1) * WIDTH], t * WIDTH)
    for i in range(n):
        is_singular |= work.scales[i] == 0
        for j in range(terms + 1):
            entry = factor[(n + j) // WIDTH, i, (n + j) % WIDTH]
            work.columns[j, i] = work.directions[j, i] = entry
    return max(_regress(work.directions, work.triangle), _TINY), is_singular


@inlined
def _predict(
    work: _Workspace, tile: Real2, moments: Real2, basis: Real2, least_pivot: float
) -> tuple[Vector, Vector, Vector]:
    """Return the location, the variance per unit, and by how much that is above its floor.

    From a tile of covariances, the prior means and variances (2, WIDTH), and the trend's basis.
    """
    _condition(work, tile, len(tile))
    whitened, spare = as_vectors(tile), as_vectors(work.spare)
    mean, left, terms = as_vectors(moments)[0], as_vectors(moments)[1], len(spare)
    floor, from_trend = least_pivot * left + _TINY, broadcast(0)
    on_first = broadcast(0)  # The first term's sum shares the pass, and so the waiting.
    for i in range(len(tile)):
        mean += whitened[i] * work.columns[terms, i]
        left -= whitened[i] * whitened[i]
        on_first += whitened[i] * work.columns[0, i]
    for j in range(terms):
        loading = as_vectors(basis)[j] - (broadcast(0) if j else on_first)
        for i in range(len(tile) if j else 0):
            loading -= whitened[i] * work.columns[j, i]
        for k in range(j):
            loading -= spare[k] * work.triangle[k, j]
        spare[j] = loading = loading * work.triangle[j, j]
        mean += loading * work.triangle[j, terms]
        from_trend += loading * loading
    return mean, maximum(left, floor) + from_trend, left - floor


@inlined
def _condition(work: _Workspace, tile: Real2, first: int) -> None:
    """Take a tile whose first column is `first` from C to U.

    Pivots in it set their `scales`.
    """
    entries, top = as_vectors(tile), 0
    while top < len(tile):
        loadings, lane, a = work.factor[top // WIDTH], top % WIDTH, entries[top]
        if top % _ROWS or top + _ROWS > len(tile):
            for k in range(top):
                a -= entries[k] * loadings[k, lane]
            _scaled(a, top, work, tile, first)
            top += 1
            continue
        b, c, d = entries[top + 1], entries[top + 2], entries[top + 3]
        for k in range(top):
            earlier = entries[k]
            a -= earlier * loadings[k, lane]
            b -= earlier * loadings[k, lane + 1]
            c -= earlier * loadings[k, lane + 2]
            d -= earlier * loadings[k, lane + 3]
        a = _scaled(a, top, work, tile, first)
        b = _scaled(b - a * loadings[top, lane + 1], top + 1, work, tile, first)
        c = c - a * loadings[top, lane + 2] - b * loadings[top + 1, lane + 2]
        c = _scaled(c, top + 2, work, tile, first)
        d = d - a * loadings[top, lane + 3] - b * loadings[top + 1, lane + 3]
        _scaled(d - c * loadings[top + 2, lane + 3], top + 3, work, tile, first)
        top += _ROWS


@inlined
def _scaled(row: Vector, i: int, work: _Workspace, tile: Real2, first: int) -> Vector:
    """Store row i over the root of its pivot. A site that others determine is passed over."""
    if i >= first:
        as_vectors(tile)[i] = row
        pivot = tile[i, i - first]
        work.scales[i] = 1 / math.sqrt(pivot) if pivot > work.floors[i] else 0.0
    as_vectors(tile)[i] = row = row * work.scales[i]
    return row


@helper
def _regress(directions: Real2, triangle: Real2) -> float:
    """Apply Gram–Schmidt in place. The last column stays the residual; return its squares."""
    squares = 0.0
    for j in range(len(directions)):
        column = directions[j]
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
