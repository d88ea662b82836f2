"""Cholesky factors of sixteen small matrices at a time, used while they are in the cache."""

import numpy as np

from torchdisc.compiled.elementary import gather, log, scatter
from torchdisc.compiled.jit import Compiled, Real2, Real3, Real4, aligned, helper
from torchdisc.compiled.leaves.covariances import DECAY, fill_triangles
from torchdisc.compiled.simd import (
    WIDTH,
    Vector,
    any_greater,
    as_vectors,
    broadcast,
    if_greater,
    minimum,
    sqrt,
)


@Compiled
def realise(
    start: int,
    stop: int,
    decay: Real2,
    positions: Real3,
    dense: Real3,
    noise: Real2,
    least_pivot: float,
    normals: Real2,
    y: Real2,
) -> None:
    """Write L z for each model's normals z, (L, n), into `y`; NaN where the model is singular."""
    n = y.shape[1]
    matrix, vector = aligned((n, n, WIDTH)), aligned((n, WIDTH))
    spare = aligned((n + 1, positions.shape[-1] + DECAY, WIDTH))
    lower, z, reciprocals = as_vectors(matrix), as_vectors(vector), as_vectors(aligned((n, WIDTH)))
    for first in range(start * WIDTH, stop * WIDTH, WIDTH):
        fill_triangles(decay, positions, dense, first, matrix, spare)
        gather(noise, first, vector)
        _factorise(lower, z, reciprocals, least_pivot)
        gather(normals, first, vector)
        for i in range(n - 1, -1, -1):
            total = broadcast(0)
            for k in range(i + 1):
                total += lower[i, k] * z[k]
            z[i] = total
        scatter(vector, first, y)


@Compiled
def misfits(
    start: int,
    stop: int,
    decay: Real2,
    positions: Real3,
    dense: Real3,
    noise: Real2,
    least_pivot: float,
    columns: Real3,
    found: Real2,
) -> None:
    """Regress the last of each model's `columns` (L, c + 1, n) on the others, whitened by K.

    Writes log det K + log det XᵀK⁻¹X, and the residual squares, (L, 2); NaN where K is singular.
    """
    _, count, n = columns.shape
    matrix, vectors = aligned((n, n, WIDTH)), aligned((count, n, WIDTH))
    results = aligned((2, WIDTH))
    spare = aligned((n + 1, positions.shape[-1] + DECAY, WIDTH))
    lower, whitened, result = as_vectors(matrix), as_vectors(vectors), as_vectors(results)
    reciprocals = as_vectors(aligned((n, WIDTH)))
    for first in range(start * WIDTH, stop * WIDTH, WIDTH):
        fill_triangles(decay, positions, dense, first, matrix, spare)
        gather(noise, first, vectors[0])
        _factorise(lower, whitened[0], reciprocals, least_pivot)
        result[0] = broadcast(0)
        for i in range(n):
            result[0] += 2 * log(lower[i, i])
        for j in range(count):
            gather(columns[:, j], first, vectors[j])
            _whitened_squares(lower, reciprocals, whitened[j], 0)
            result[1] = _orthonormalise(whitened, j)
            if j < count - 1:
                result[0] += log(if_greater(result[1], 0, result[1], 1))
        scatter(results, first, found)


@helper
def _orthonormalise(columns: Vector, j: int) -> Vector:
    """Orthonormalise column j against the earlier ones, and return the squares that were left."""
    for k in range(j + 1):
        overlap = broadcast(0)
        for i in range(columns.shape[1]):
            overlap += columns[k, i] * columns[j, i]
        scale = if_greater(overlap, 0, 1 / sqrt(overlap), 0)
        for i in range(columns.shape[1]):
            columns[j, i] = (
                columns[j, i] - overlap * columns[k, i] if k < j else columns[j, i] * scale
            )
    return overlap


@Compiled
def divergences(
    start: int,
    stop: int,
    decay: Real3,
    positions: Real3,
    dense: Real4,
    noise: Real3,
    least_pivot: float,
    suspect_pivot: float,
    means: Real3,
    found: Real3,
) -> None:
    """Write KL(i ‖ j) between M models at B designs into (M, B, M); NaN where one is singular.

    The inputs have the models on a leading axis; `means` (M, B, n) has no columns if they agree.
    In place of KL(i ‖ i) stands `_least_share`.
    """
    count, _, n = noise.shape
    matrices, vector = aligned((count, n, n, WIDTH)), aligned((n, WIDTH))
    spare = aligned((n + 1, positions.shape[-1] + DECAY, WIDTH))
    centres, results = aligned((count, means.shape[-1], WIDTH)), aligned((count, WIDTH))
    lower, reciprocals = as_vectors(matrices), as_vectors(aligned((count, n, WIDTH)))
    column, mean, result = as_vectors(vector), as_vectors(centres), as_vectors(results)
    for first in range(start * WIDTH, stop * WIDTH, WIDTH):
        for model in range(count):
            fill_triangles(decay[model], positions, dense[model], first, matrices[model], spare)
            gather(noise[model], first, vector)
            gather(means[model], first, centres[model])
            _factorise(lower[model], column, reciprocals[model], least_pivot)
        for i in range(count):
            for j in range(count):
                if j == i:
                    result[j] = _least_share(lower[i], reciprocals[i], suspect_pivot, column)
                    continue
                result[j] = _at_equal_means(lower[i], lower[j], reciprocals[j], column)
                if means.shape[-1]:
                    for k in range(n):
                        column[k] = mean[i, k] - mean[j, k]
                    result[j] += _whitened_squares(lower[j], reciprocals[j], column, 0) / 2
            scatter(results, first, found[i])


@helper
def _factorise(matrix: Vector, noise: Vector, reciprocals: Vector, least_pivot: float) -> None:
    """Factorise in place. A pivot below that share of the variance leaves NaN from there on."""
    for j in range(len(matrix)):
        pivot = variance = matrix[j, j] + noise[j]
        for k in range(j):
            pivot -= matrix[j, k] * matrix[j, k]
        matrix[j, j] = sqrt(if_greater(pivot, least_pivot * variance, pivot, np.nan))
        reciprocals[j] = 1 / matrix[j, j]
        # Two rows at a time, so that neither sum waits for its last term.
        for i in range(j + 1, len(matrix), 2):
            below = min(i + 1, len(matrix) - 1)
            entry, other = matrix[i, j], matrix[below, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
                other -= matrix[below, k] * matrix[j, k]
            matrix[i, j], matrix[below, j] = entry * reciprocals[j], other * reciprocals[j]


@helper
def _least_share(
    lower: Vector, reciprocals: Vector, suspect_pivot: float, column: Vector
) -> Vector:
    """Return the least share of a site's variance that the others leave; 1 if none is suspect."""
    least, is_suspect = broadcast(1), False
    for j in range(len(lower)):
        is_suspect |= any_greater(suspect_pivot * _variance(lower, j), lower[j, j] * lower[j, j])
    for j in range(len(lower) * is_suspect):
        for i in range(j, len(lower)):
            column[i] = broadcast(i == j)
        precision = _whitened_squares(lower, reciprocals, column, j)
        least = minimum(1 / (precision * _variance(lower, j)), least)
    return least


@helper
def _variance(lower: Vector, site: int) -> Vector:
    total = broadcast(0)
    for k in range(site + 1):
        total += lower[site, k] * lower[site, k]
    return total


@helper
def _at_equal_means(lower: Vector, base: Vector, reciprocals: Vector, column: Vector) -> Vector:
    """Return the divergence at equal means, as a sum of terms that are each non-negative."""
    total = broadcast(0)
    for j in range(len(base)):
        for i in range(j, len(base)):
            column[i] = lower[i, j] - base[i, j]
        ratio = lower[j, j] / base[j, j]
        total += _whitened_squares(base, reciprocals, column, j) / 2 + (ratio - 1 - log(ratio))
    return total


@helper
def _whitened_squares(lower: Vector, reciprocals: Vector, column: Vector, first: int) -> Vector:
    """Return ‖L⁻¹v‖² of a column that is 0 above `first`, and overwrite it."""
    total = broadcast(0)
    for i in range(first, len(lower)):
        entry = column[i]
        for k in range(first, i):
            entry -= lower[i, k] * column[k]
        column[i] = entry = entry * reciprocals[i]
        total += entry * entry
    return total
