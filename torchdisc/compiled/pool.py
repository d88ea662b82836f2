"""The likelihoods of one growing data set under hundreds of laws, sixteen to a tile.

Each tile keeps its Cholesky factors, and catches up with the design when it is next asked for. A
further site then costs n² / 2 for each law, where a fresh factor would cost n³ / 6.
"""

from typing import NamedTuple

import numpy as np

from torchdisc.compiled.elementary import log
from torchdisc.compiled.jit import (
    Index1,
    Real1,
    Real2,
    Real3,
    Real4,
    allocating,
    helper,
    inlined,
    unset,
)
from torchdisc.compiled.leaves.covariances import DECAY, decayed
from torchdisc.compiled.simd import WIDTH, Vector, as_vectors, broadcast, if_greater, maximum, sqrt

LOWEST = -1e300
"""The log-likelihood of a singular law."""

_SPARSITY = 4  # Of the hash table.
_SCRAMBLER = 0x1E3779B97F4A7C15


class Data(NamedTuple):
    """The n observations so far, as one rival sees them."""

    distance: Real3
    """Between the sites, (⌈n / WIDTH⌉, n, WIDTH)."""
    noise: Real1
    """What each site has on top of a law's own, (n,)."""
    columns: Real2
    """The trend's basis, then y less the mean, (c + 1, n)."""
    any_scale: bool
    least_pivot: float


class Pool(NamedTuple):
    """Every member but the last three has the tiles on its leading axis."""

    laws: Real3
    """The decay, then the noise."""
    lower: Real3
    """The factor, row after row, with reciprocals on the diagonal."""
    whitened: Real4
    """The columns, (·, size, c + 1, WIDTH)."""
    triangle: Real4
    """Of their QR decomposition. Its last entry is the root of the residual sum of squares."""
    log_det: Real2
    log_likelihood: Real2
    rows: Index1
    """How many sites the tile has taken in."""
    keys: Index1
    """A hash table of the laws' names; −1 where empty."""
    places: Index1
    """For each of those, its tile · WIDTH + its lane."""
    filled: Index1
    """The number of places given out, (1,)."""


def doubles_per_tile(size: int, terms: int) -> int:
    return WIDTH * (size * (size + 1) // 2 + (size + terms + 1) * (terms + 1) + 16)


@allocating
def new_pool(tiles: int, size: int, terms: int) -> Pool:
    """It must be cleared before use."""
    return Pool(
        unset((tiles, DECAY + 1, WIDTH)),
        unset((tiles, size * (size + 1) // 2, WIDTH)),
        unset((tiles, size, terms + 1, WIDTH)),
        unset((tiles, terms + 1, terms + 1, WIDTH)),
        unset((tiles, WIDTH)),
        unset((tiles, WIDTH)),
        np.empty(tiles, np.int64),
        np.empty(_SPARSITY * tiles * WIDTH, np.int64),
        np.empty(_SPARSITY * tiles * WIDTH, np.int64),
        np.empty(1, np.int64),
    )


@helper
def clear(pool: Pool) -> None:
    pool.keys[:] = -1
    pool.filled[0] = 0


@helper
def look_up(pool: Pool, data: Data, keys: Index1, laws: Real2, found: Real1) -> None:
    """The log-likelihoods of laws (L, DECAY + 1) with these distinct names, less a constant."""
    done, n = 0, len(data.noise)
    while done < len(keys):
        first = done
        while done < len(keys):
            found[done] = _place(pool, keys[done], laws, done)  # Until all have one.
            if found[done] < 0:
                break
            done += 1
        # Lanes share their count of rows, so a tile that has begun takes no more laws.
        pool.filled[0] += -pool.filled[0] % WIDTH
        for law in range(first, done):
            tile, lane = divmod(int(found[law]), WIDTH)
            if pool.rows[tile] < n:
                _catch_up(pool, tile, data)
            found[law] = pool.log_likelihood[tile, lane]
        if done < len(keys):
            clear(pool)


@inlined
def _place(pool: Pool, key: int, laws: Real2, index: int) -> int:
    """That of the law at `index`, which is given one if need be; −1 if none is left."""
    entry = ((key * _SCRAMBLER) >> 32 & 0xFFFFFFFF) * len(pool.keys) >> 32
    while pool.keys[entry] >= 0:
        if pool.keys[entry] == key:
            return pool.places[entry]
        entry = entry + 1 if entry + 1 < len(pool.keys) else 0
    tile, lane = divmod(pool.filled[0], WIDTH)
    if tile == len(pool.rows):
        return -1
    pool.keys[entry], pool.places[entry], pool.rows[tile] = key, pool.filled[0], 0
    pool.filled[0] += 1
    for k in range(laws.shape[1]):
        if not lane:  # Lanes that stay unused must hold numbers too.
            as_vectors(pool.laws)[tile, k] = broadcast(laws[index, k])
        pool.laws[tile, k, lane] = laws[index, k]
    return pool.places[entry]


@helper
def _catch_up(pool: Pool, tile: int, data: Data) -> None:
    law, lower = as_vectors(pool.laws)[tile], as_vectors(pool.lower)[tile]
    whitened, triangle = as_vectors(pool.whitened)[tile], as_vectors(pool.triangle)[tile]
    terms, n = len(data.columns) - 1, len(data.noise)
    log_det = as_vectors(pool.log_det)[tile]
    if not pool.rows[tile]:
        pool.triangle[tile], log_det = 0.0, broadcast(0)
    for j in range(pool.rows[tile], n):
        row = lower[j * (j + 1) // 2 :]
        decay = law[0], law[1], law[2], law[3], law[4]
        for i in range(j):
            row[i] = decayed(decay, data.distance[j // WIDTH, i, j % WIDTH])
        pivot = variance = law[0] + law[DECAY] + data.noise[j]
        for i in range(j):
            earlier, entry = lower[i * (i + 1) // 2 :], row[i]
            for k in range(i):
                entry -= earlier[k] * row[k]
            row[i] = entry = entry * earlier[i]
            pivot -= entry * entry
        row[j] = 1 / sqrt(if_greater(pivot, data.least_pivot * variance, pivot, np.nan))
        log_det += log(pivot)
        for column in range(terms + 1):
            entry = broadcast(data.columns[column, j])
            for i in range(j):
                entry -= row[i] * whitened[i, column]
            whitened[j, column] = entry * row[j]
        _rotate_in(triangle, whitened[j])
    as_vectors(pool.log_det)[tile], pool.rows[tile] = log_det, n

    for column in range(terms):
        log_det += 2 * log(triangle[column, column])
    squares = triangle[terms, terms] * triangle[terms, terms]
    misfit = (n - terms) * log(maximum(squares, 1e-200)) if data.any_scale else squares
    as_vectors(pool.log_likelihood)[tile] = if_greater(squares, -1, (log_det + misfit) / -2, LOWEST)


@inlined
def _rotate_in(triangle: Vector, row: Vector) -> None:
    """Add a row to a QR decomposition by Givens rotations. The part below the diagonal is spare."""
    last = len(row) - 1
    corner = row[last]
    for j in range(last):
        triangle[last, j] = row[j]
    for i in range(last):
        own, new = triangle[i, i], triangle[last, i]
        length = sqrt(own * own + new * new)
        cosine, sine = (
            if_greater(length, 0, own / length, 1),
            if_greater(length, 0, new / length, 0),
        )
        triangle[i, i] = length
        for j in range(i + 1, last):
            one, other = triangle[i, j], triangle[last, j]
            triangle[i, j], triangle[last, j] = (
                cosine * one + sine * other,
                cosine * other - sine * one,
            )
        one = triangle[i, last]
        triangle[i, last], corner = cosine * one + sine * corner, cosine * corner - sine * one
    triangle[last, last] = sqrt(triangle[last, last] * triangle[last, last] + corner * corner)
