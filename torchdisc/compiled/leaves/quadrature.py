"""The evidence's integrand on a grid, and its sum, for sixteen data sets at a time."""

import numpy as np

from torchdisc.compiled.elementary import exp, gather, log, scatter
from torchdisc.compiled.jit import Compiled, Real2, Real3, Real4, Table, aligned, helper
from torchdisc.compiled.simd import WIDTH, Vector, absolute, as_vectors, broadcast, maximum

_LOWEST = -1e300
_COLUMNS = 4


@Compiled
def project(
    start: int, stop: int, vectors: Table, weights: Table, residuals: Real3, log_squares: Table
) -> None:
    """Write log Σ w z² of R residuals at D designs into (D · G, T, ⌈R / WIDTH⌉, WIDTH).

    Each of G nodes has eigenvectors (n, n) and weights (n, T), which the residuals share.
    """
    _, nodes, n, ratios = weights.shape
    gathered, groups = aligned((n, WIDTH)), log_squares.shape[2]
    y, z = as_vectors(gathered), as_vectors(aligned((n, WIDTH)))
    sums = as_vectors(aligned((ratios, WIDTH)))
    for task in range(start, stop):
        design, group = divmod(task, groups)
        gather(residuals[design], group * WIDTH, gathered)
        for node in range(nodes):
            _product(y, vectors[design, node], z)
            for i in range(n):
                z[i] *= z[i]
            _product(z, weights[design, node], sums)
            for t in range(ratios):
                as_vectors(log_squares)[design * nodes + node, t, group] = log(
                    maximum(sums[t], 1e-200)
                )


@helper
def _product(row: Vector, matrix: Real2, found: Vector) -> None:
    """Multiply (n,) by (n, m), four columns at a time, whose sums stay in registers."""
    count = len(found)
    for j in range(0, count - _COLUMNS + 1, _COLUMNS):
        a = b = c = d = broadcast(0)
        for i in range(len(row)):
            a += row[i] * matrix[i, j]
            b += row[i] * matrix[i, j + 1]
            c += row[i] * matrix[i, j + 2]
            d += row[i] * matrix[i, j + 3]
        found[j], found[j + 1], found[j + 2], found[j + 3] = a, b, c, d
    for j in range(count - count % _COLUMNS, count):
        a = broadcast(0)
        for i in range(len(row)):
            a += row[i] * matrix[i, j]
        found[j] = a


@Compiled
def summarise(
    start: int,
    stop: int,
    level: Real4,
    misfit: Real4,
    slope: float,
    log_weights: Real2,
    sharpness: float,
    sums: Real2,
    by_shape: Real3,
    by_noise: Real3,
    masses: Real3,
) -> None:
    """Sum the integrand with two members (D, R, G, T) over its grid, into Q = D · R rows.

    `sums` (Q, 3) gets the log integral and the aliasing along each axis. `by_shape` (2, Q, G) and
    `by_noise` (2, Q, T) get each node's share of the mass, and the most that the log integrand
    may reach near it. `masses` is (Q, G, T), or has no rows if it is not wanted.
    """
    _, realisations, rows, columns = misfit.shape
    places = np.empty((2, WIDTH), np.uint64)
    grid, masses_here = aligned((rows, columns, WIDTH)), aligned((rows, columns, WIDTH))
    totals, along = aligned((3, WIDTH)), aligned((2, max(rows, columns), WIDTH))
    values, mass, result = as_vectors(grid), as_vectors(masses_here), as_vectors(totals)
    for first in range(start * WIDTH, stop * WIDTH, WIDTH):
        for lane in range(WIDTH):
            places[0, lane], places[1, lane] = divmod(
                min(first + lane, len(sums) - 1), realisations
            )
        top, total = broadcast(_LOWEST), broadcast(0)
        for g in range(rows):
            for t in range(columns):
                for lane in range(WIDTH):
                    here = places[0, lane], places[1, lane], g, t
                    grid[g, t, lane] = level[here] - slope * misfit[here]
            for t in range(columns):
                values[g, t] = maximum(values[g, t], _LOWEST)
                top = maximum(values[g, t], top)
        for g in range(rows):
            for t in range(columns):
                values[g, t] -= top
                mass[g, t] = exp(values[g, t] + log_weights[g, t])
                total += mass[g, t]
        result[0] = top + log(total)
        flat_values = as_vectors(grid.reshape(-1, WIDTH))
        flat_mass = as_vectors(masses_here.reshape(-1, WIDTH))
        for axis, target in enumerate((by_shape, by_noise)):
            layout = (columns, 1, rows, columns) if axis else (rows, columns, columns, 1)
            result[1 + axis] = _along(
                flat_values, flat_mass, total, sharpness, layout, as_vectors(along)
            )
            scatter(along[0], first, target[0])
            scatter(along[1], first, target[1])
        scatter(totals, first, sums)
        for g in range(rows):
            scatter(masses_here[g], first, masses[:, g])


@helper
def _along(
    values: Vector,
    mass: Vector,
    total: Vector,
    sharpness: float,
    layout: tuple[int, int, int, int],
    by_node: Vector,
) -> Vector:
    """Return the aliasing along one axis. `layout` has its size and stride, then the other's."""
    size, stride, others, other_stride = layout
    aliasing = broadcast(0)
    for node in range(size):
        # The ends are reflected.
        before = min(abs(node - 1), size - 1)
        after = size - 1 - min(abs(size - 2 - node), size - 1)
        share, reach = broadcast(0), broadcast(-np.inf)
        for other in range(0, others * other_stride, other_stride):
            here = node * stride + other
            around = values[before * stride + other] + values[after * stride + other]
            bend = absolute(around - 2 * values[here])
            reach = maximum(values[here] + bend / 2, reach)
            aliasing += exp(-sharpness / bend) * mass[here]
            share += mass[here]
        by_node[0, node], by_node[1, node] = share / total, reach
    return 2 * aliasing / total
