"""The loops that a user of Numba would write for the example's two Matérns."""

import numba
import numpy as np
from numba import njit, prange
from scipy.spatial.distance import cdist

from benchmarks.baselines import matern
from benchmarks.harness import CORNERS, GRID, THETAS


def sequential(runs: int, threads: int, size: int = 50) -> float:
    """The paper's rule from the corners, with the models taking turns at being true."""
    numba.set_num_threads(threads)
    distance = cdist(GRID, GRID)
    known = np.stack([matern(model, distance) for model in range(2)])
    normals = np.random.default_rng(0).standard_normal((runs, size))
    return _sequential(known, np.array(CORNERS), normals, threads).mean()


@njit(parallel=True, fastmath=True, error_model="numpy")
def _sequential(
    known: np.ndarray, start: np.ndarray, normals: np.ndarray, threads: int
) -> np.ndarray:
    (runs, size), sites = normals.shape, known.shape[-1]
    hits = np.zeros(runs)
    for thread in prange(threads):
        rows, scores = np.empty((2, size, sites)), np.empty(sites)
        mean, variance, penalty = np.empty((2, sites)), np.empty((2, sites)), np.empty(sites)
        for run in range(thread, runs, threads):
            hits[run] = _run(
                known, start, normals[run], run % 2, rows, mean, variance, penalty, scores
            )
    return hits


@njit(fastmath=True, error_model="numpy")
def _run(
    known: np.ndarray,
    start: np.ndarray,
    normals: np.ndarray,
    truth: int,
    rows: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    penalty: np.ndarray,
    scores: np.ndarray,
) -> bool:
    sites, deviance = len(scores), np.zeros(2)
    mean[:], variance[:], penalty[:] = 0, 1, 0
    for step in range(len(normals)):
        if step < len(start):
            site = start[step]
        else:
            for j in range(sites):
                gap = (mean[0, j] - mean[1, j]) ** 2
                first, second = variance[0, j] + penalty[j], variance[1, j] + penalty[j]
                scores[j] = (first + gap) / second + (second + gap) / first - penalty[j]
            site = 0
            for j in range(sites):
                if scores[j] > scores[site]:
                    site = j
        y = mean[truth, site] + np.sqrt(variance[truth, site]) * normals[step]
        penalty[site] = 1e30
        for model in range(2):
            row, root = rows[model, step], np.sqrt(variance[model, site])
            innovation = (y - mean[model, site]) / root
            deviance[model] += innovation**2 + 2 * np.log(root)
            for j in range(sites):
                row[j] = known[model, site, j]
            for k in range(step):
                earlier = rows[model, k]
                loading = earlier[site]
                for j in range(sites):
                    row[j] -= loading * earlier[j]
            for j in range(sites):
                row[j] /= root
                mean[model, j] += row[j] * innovation
                variance[model, j] -= row[j] ** 2
    return deviance[truth] < deviance[1 - truth]


def kl(designs: np.ndarray, threads: int) -> np.ndarray:
    numba.set_num_threads(threads)
    return _kl(designs, np.sqrt(3) * THETAS[0], np.sqrt(5) * THETAS[1], threads)


@njit(parallel=True, fastmath=True, error_model="numpy")
def _kl(designs: np.ndarray, first_rate: float, second_rate: float, threads: int) -> np.ndarray:
    count, n, _ = designs.shape
    values = np.empty(count)
    for thread in prange(threads):
        first, second, column = np.empty((n, n)), np.empty((n, n)), np.empty(n)
        for design in range(thread, count, threads):
            x = designs[design]
            for i in range(n):
                for j in range(i + 1):
                    distance = np.sqrt((x[i, 0] - x[j, 0]) ** 2 + (x[i, 1] - x[j, 1]) ** 2)
                    z, w = first_rate * distance, second_rate * distance
                    first[i, j] = (1 + z) * np.exp(-z)
                    second[i, j] = (1 + w + w * w / 3) * np.exp(-w)
            _cholesky(first)
            _cholesky(second)
            traces = _trace(first, second, column) + _trace(second, first, column)
            values[design] = traces / 2 - n
    return values


@njit(fastmath=True, error_model="numpy")
def _cholesky(matrix: np.ndarray) -> None:
    for j in range(len(matrix)):
        scale = 0.0
        for i in range(j, len(matrix)):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            if i == j:
                scale = 1 / np.sqrt(entry)
            matrix[i, j] = entry * scale


@njit(fastmath=True, error_model="numpy")
def _trace(base: np.ndarray, lower: np.ndarray, column: np.ndarray) -> float:
    """The sum of squares of base⁻¹ lower."""
    total = 0.0
    for j in range(len(base)):
        for i in range(j, len(base)):
            entry = lower[i, j]
            for k in range(j, i):
                entry -= base[i, k] * column[k]
            column[i] = entry / base[i, i]
            total += column[i] ** 2
    return total
