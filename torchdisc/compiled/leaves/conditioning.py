"""Conditioning many laws on a design, one site after another, and predicting from each.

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
    Flag2,
    Kernel,
    Real1,
    Real2,
    Real3,
    Real4,
    Table,
    aligned,
    allocating,
    helper,
    inlined,
)
from torchdisc.compiled.leaves.covariances import decayed, fill_distances
from torchdisc.compiled.simd import WIDTH, Vector, as_vectors, broadcast, maximum, sqrt

_ROWS = 4


class _Workspace(NamedTuple):
    """One law at a design of n sites."""

    factor: Real3
    """U for the design's own columns, then the trend's and y, (·, n, WIDTH)."""
    scales: Real1
    """The reciprocal of each pivot's root; 0 for a site that others determine."""
    floors: Real1
    """The least regular pivots."""
    columns: Real2
    """The trend and y, whitened, (c + 1, n)."""
    directions: Real2
    """The same made orthonormal, but for the last, which is the residual."""
    triangle: Real2
    """Of that decomposition, with reciprocals on the diagonal."""
    spare: Real2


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
    work, tiles = workspace(n, terms), location.shape[2]
    tile, state = aligned((n, WIDTH)), aligned((terms + 2, WIDTH))
    within, across = aligned((len(work.factor), n, WIDTH)), aligned((tiles, n, WIDTH))
    basis, spare = aligned((tiles, terms, WIDTH)), aligned((positions.shape[-1], WIDTH))
    for design in range(start, stop):
        if len(decay):
            fill_distances(positions[design], positions[design], within, spare)
            fill_distances(positions[design], site_positions[design], across, spare)
        for t in range(tiles):
            gather(site_basis[design], t * WIDTH, basis[t])
            as_vectors(room)[design, 0, t] = broadcast(-np.inf)
        for law in range(laws):
            for t in range(len(within)):
                _fill_either(
                    decay, dense, design, law, within[t, : (t + 1) * WIDTH], t, work.factor[t]
                )
            squares, singular[design, law] = factorise(
                work, noise[design, law], columns[design, law], least_pivot
            )
            unit = squares / freedom if freedom else 1.0

            for t in range(tiles):
                _fill_either(decay, site_dense, design, law, across[t], t, tile)
                for term in range(terms):
                    as_vectors(state)[term] = as_vectors(basis)[t, term]
                for lane in range(WIDTH):
                    site = min(t * WIDTH + lane, site_mean.shape[-1] - 1)
                    state[terms, lane] = site_mean[design, law, site]
                    state[terms + 1, lane] = site_variance[design, law, site]
                floor = least_pivot * as_vectors(state)[terms + 1]
                as_vectors(location)[design, law, t], as_vectors(scale)[design, law, t], left = (
                    predict(work, tile, 0, state, floor, unit)
                )
                as_vectors(room)[design, 0, t] = maximum(left, as_vectors(room)[design, 0, t])


@allocating
def workspace(n: int, terms: int) -> _Workspace:
    return _Workspace(
        aligned((-(-(n + terms + 1) // WIDTH), n, WIDTH)),
        np.empty(n),
        np.empty(n),
        np.empty((terms + 1, n)),
        np.empty((terms + 1, n)),
        np.empty((terms + 1, terms + 1)),
        aligned((terms, WIDTH)),
    )


@helper
def fill(decay: Real1, distance: Real2, top: int, tile: Real2) -> None:
    """A tile of covariances from row `top` on, as far as `distance` has rows."""
    r, entries = as_vectors(distance), as_vectors(tile)
    own = (
        broadcast(decay[0]),
        broadcast(decay[1]),
        broadcast(decay[2]),
        broadcast(decay[3]),
        broadcast(decay[4]),
    )
    for i in range(top, len(r)):
        entries[i] = decayed(own, r[i])


@helper
def factorise(
    work: _Workspace, noise: Real1, columns: Real2, least_pivot: float
) -> tuple[float, bool]:
    """From covariances in `work.factor`: the residual squares, and whether it is singular."""
    factor, n, is_singular = work.factor, len(noise), False
    for j in range(n):
        factor[j // WIDTH, j, j % WIDTH] += noise[j]
        work.floors[j] = least_pivot * factor[j // WIDTH, j, j % WIDTH]
    for j in range(n, len(factor) * WIDTH):
        for i in range(n):
            factor[j // WIDTH, i, j % WIDTH] = columns[j - n, i] if j - n < len(columns) else 0.0
    for t in range(len(factor)):
        _condition(work, factor[t, : (t + 1) * WIDTH], 0, t * WIDTH)
    for i in range(n):
        is_singular |= work.scales[i] == 0
        for j in range(len(columns)):
            entry = factor[(n + j) // WIDTH, i, (n + j) % WIDTH]
            work.columns[j, i] = work.directions[j, i] = entry
    return max(_regress(work.directions, work.triangle), 1e-200), is_singular


@inlined
def predict(
    work: _Workspace, tile: Real2, top: int, state: Real2, floor: Vector, unit: float
) -> tuple[Vector, Vector, Vector]:
    """The location, the scale, and by how much the variance is above its `floor`.

    Above row `top` the tile holds U, and from there on C. `state` (c + 2, WIDTH) holds what simple
    kriging from those first sites leaves of the trend's basis, then its mean and its variance.
    Both are brought up to date.
    """
    _condition(work, tile, top, len(tile))
    whitened, sums, spare = as_vectors(tile), as_vectors(state), as_vectors(work.spare)
    terms, unexplained = len(spare), broadcast(0)
    mean, left = sums[terms], sums[terms + 1]
    for i in range(top, len(tile)):
        mean += whitened[i] * work.columns[terms, i]
        left -= whitened[i] * whitened[i]
    sums[terms], sums[terms + 1] = mean, left
    for j in range(terms):
        own = sums[j]
        for i in range(top, len(tile)):
            own -= whitened[i] * work.columns[j, i]
        sums[j] = own
        for k in range(j):
            own -= spare[k] * work.triangle[k, j]
        spare[j] = own = own * work.triangle[j, j]
        mean += own * work.triangle[j, terms]
        unexplained += own * own
    return mean, sqrt(unit * (maximum(left, floor) + unexplained)), left - floor


@helper
def _fill_either(
    decay: Real3, dense: Real4, design: int, law: int, distance: Real2, index: int, tile: Real2
) -> None:
    """`fill`, or the same from the tile at `index` of dense covariances."""
    if len(decay):
        fill(decay[design, law], distance, 0, tile)
        return
    for i in range(len(distance)):
        for lane in range(WIDTH):
            tile[i, lane] = dense[design, law, i, min(index * WIDTH + lane, dense.shape[3] - 1)]


@inlined
def _condition(work: _Workspace, tile: Real2, top: int, first: int) -> None:
    """From row `top` on, take a tile whose first column is `first` from C to U.

    Pivots in it set their `scales`.
    """
    entries = as_vectors(tile)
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
    """Gram–Schmidt, in place. The last column stays the residual; returns its squares."""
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
