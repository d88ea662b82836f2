"""The two loops of a posterior's step that run over all of its parameter values."""

import math

import numpy as np

from torchdisc.compiled.elementary import exp
from torchdisc.compiled.jit import (
    Compiled,
    Index1,
    Index2,
    Real1,
    Real2,
    Real3,
    Table,
    Tiles,
    aligned,
    helper,
)
from torchdisc.compiled.simd import WIDTH, as_vectors, broadcast


@Compiled
def complete_row(
    start: int,
    stop: int,
    lower: Tiles,
    whitened: Table,
    triangle: Table,
    entries: Real3,
    kernel: Index1,
    factor: Real1,
    least_pivot: float,
) -> None:
    """Add a row to the Cholesky factors of B data sets, under K values on the last axis."""
    (columns, values), n = whitened.shape[2:], entries.shape[1]
    pivot, rest = np.empty(values), np.empty((columns, values))
    for data_set in range(start, stop):
        row = lower[data_set, n * (n + 1) // 2 :]
        for i in range(n):
            for k in range(values):
                row[i, k] = factor[k] * entries[data_set, i, np.uint64(kernel[k])]
        _solve_row(lower[data_set], whitened[data_set], n, least_pivot, pivot, rest)
        _rotate_in(triangle[data_set], rest)


@helper
def _solve_row(
    lower: Real2, whitened: Real3, n: int, least_pivot: float, pivot: Real1, copy: Real2
) -> None:
    """Solve for row n by forward substitution. `copy` gets the new whitened row too."""
    row, new, values = lower[n * (n + 1) // 2 :], whitened[n], len(pivot)
    diagonal = row[n]
    for k in range(values):
        pivot[k] = diagonal[k]
    for i in range(n):
        earlier, entry = lower[i * (i + 1) // 2 :], row[i]
        _subtract_products(earlier, row, i, entry)
        root = earlier[i]
        for k in range(values):
            entry[k] /= root[k]
            pivot[k] -= entry[k] * entry[k]
        for column in range(len(new)):
            latest, before = new[column], whitened[i, column]
            for k in range(values):
                latest[k] -= entry[k] * before[k]
    for k in range(values):
        diagonal[k] = math.sqrt(pivot[k]) if pivot[k] > least_pivot * diagonal[k] else np.inf
    for column in range(len(new)):
        latest, second = new[column], copy[column]
        for k in range(values):
            second[k] = latest[k] = latest[k] / diagonal[k]


@helper
def _subtract_products(left: Real2, right: Real2, count: int, total: Real1) -> None:
    """Take Σ left[j] · right[j] over j < count from `total`, four terms to a pass."""
    for j in range(0, count - 3, 4):
        a, b, c, d = left[j], left[j + 1], left[j + 2], left[j + 3]
        e, f, g, h = right[j], right[j + 1], right[j + 2], right[j + 3]
        for k in range(len(total)):
            total[k] -= (a[k] * e[k] + b[k] * f[k]) + (c[k] * g[k] + d[k] * h[k])
    for j in range(count - count % 4, count):
        a, e = left[j], right[j]
        for k in range(len(total)):
            total[k] -= a[k] * e[k]


@helper
def _rotate_in(triangle: Real3, row: Real2) -> None:
    """Add a row (c + 1, K) to QR decompositions (c + 1, c + 1, K), by Givens rotations."""
    for j in range(len(row)):
        for k in range(row.shape[1]):
            old, new = triangle[j, j, k], row[j, k]
            triangle[j, j, k] = length = math.sqrt(old * old + new * new)
            for later in range(j + 1, len(row) if length > 0 else 0):
                one, other = triangle[j, later, k], row[later, k]
                triangle[j, later, k] = (old * one + new * other) / length
                row[later, k] = (old * other - new * one) / length


@Compiled
def pivots(
    start: int,
    stop: int,
    points: Real3,
    weight: Real2,
    nugget: float,
    tie_break: float,
    index: Index2,
    upper: Real3,
    embedding: Real2,
) -> None:
    """Run a pivoted Cholesky factorisation among each of B sets of points (p, K), to S pivots."""
    (_, axes, size), count = points.shape, index.shape[1]
    tiles = -(-size // WIDTH)
    tiled_places, tiled_rows = aligned((axes, tiles, WIDTH)), aligned((count, tiles, WIDTH))
    places, rows = tiled_places.reshape(axes, -1), tiled_rows.reshape(count, -1)
    left, priority = np.empty(size), np.empty(size)
    for data_set in range(start, stop):
        for k in range(size):
            left[k], priority[k] = 2.0, weight[data_set, k] * (1 - tie_break / size * k)
            for axis in range(axes):
                places[axis, k] = points[data_set, axis, k]
        for step in range(count):
            pivot, highest = 0, -1.0
            for k in range(size):
                score = priority[k] * max(left[k], nugget * nugget)
                if score > highest:
                    pivot, highest = k, score
            root = math.sqrt(left[pivot] + nugget)
            for t in range(tiles):
                squares = broadcast(0)
                for axis in range(axes):
                    gap = as_vectors(tiled_places)[axis, t] - places[axis, pivot]
                    squares += gap * gap
                row = 1 + exp(squares * -0.5)
                for earlier in range(step):
                    row -= as_vectors(tiled_rows)[earlier, t] * rows[earlier, pivot]
                as_vectors(tiled_rows)[step, t] = row * (1 / root)
            total = 0.0
            for k in range(size):
                left[k] -= rows[step, k] ** 2
                total += rows[step, k] * weight[data_set, k]
            index[data_set, step], embedding[data_set, step] = pivot, total
            for earlier in range(step):
                upper[data_set, earlier, step] = rows[earlier, pivot]
            upper[data_set, step, step] = root
