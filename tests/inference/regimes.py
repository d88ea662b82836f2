"""Seeded data from many regimes, and their maximum likelihood by SciPy alone.

The tests take the first few cases. `python -m tests.inference.regimes KIND COUNT` takes more,
and reports the share of fits that fall short.
"""

import sys
import warnings

import numpy as np
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy import linalg, optimize
from scipy.spatial.distance import cdist, pdist
from threadpoolctl import threadpool_limits

import torchdisc as td

ALL_FOUR = ["lengthscale", "variance", "noise", "mean"]
SHORT = 0.01
SMOOTHNESS = [0.5, 1.5, 2.5, np.inf]
LEAST_RATIO = 3e-11  # A little above torchdisc's floor, which it approaches smoothly.


def correlation(r, nu):
    if nu == np.inf:
        return np.exp(-(r**2) / 2)
    z = np.sqrt(2 * nu) * r
    return {0.5: 1, 1.5: 1 + z, 2.5: 1 + z + z**2 / 3}[nu] * np.exp(-z)


def kernel(nu, axes=None):
    if nu == np.inf:
        return ScaleKernel(RBFKernel(ard_num_dims=axes))
    return td.matern(nu, [1.0] * (axes or 1))


def log_uniform(random, low, high, size=None):
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def draw(random, x, lengthscale):
    covariance = correlation(cdist(x / lengthscale, x / lengthscale), random.choice(SMOOTHNESS))
    values, vectors = linalg.eigh(covariance)
    return vectors @ (np.sqrt(values.clip(0)) * random.normal(size=len(x)))


def sites(random, n, dimension):
    """Regular, scattered or clustered, in the unit cube."""
    layout = random.choice(["regular", "scattered", "clustered"])
    if layout == "regular":
        axis = np.linspace(0, 1, max(2, round(n ** (1 / dimension))))
        return np.stack(np.meshgrid(*[axis] * dimension), -1).reshape(-1, dimension)
    if layout == "scattered":
        return random.random((n, dimension))
    centres = random.random((random.integers(2, 8), dimension))
    spread = log_uniform(random, 1e-3, 5e-2)
    return centres[random.integers(len(centres), size=n)] + spread * random.normal(
        size=(n, dimension)
    )


def case(seed, dimensions=(1, 2), sizes=(8, 20, 50, 120), per_axis=False):
    """Sites, values and the generator: one scale, two scales, or a trend and a season."""
    random = np.random.default_rng(seed)
    dimension = random.choice(dimensions)
    x = sites(random, random.choice(sizes), dimension)
    regime = random.choice(["one scale", "two scales", "trend and season"])
    y = draw(random, x, log_uniform(random, 0.03, 2, dimension if per_axis else None))
    if regime == "two scales":
        y = y + log_uniform(random, 0.03, 1) * draw(random, x, log_uniform(random, 0.005, 0.1))
    elif regime == "trend and season":
        season = np.sin(2 * np.pi * x[:, 0] * random.uniform(2, 20) + random.uniform(0, 7))
        y = season + log_uniform(random, 0.5, 30) * x[:, 0] ** random.choice([1, 2])
    y = y + np.sqrt(log_uniform(random, 1e-8, 10)) * random.normal(size=len(y))
    return x * log_uniform(random, 0.01, 1e4), y * log_uniform(random, 0.01, 100) + 5, random


def log_likelihood(covariance, y, scale_bounds=None):
    """With the best constant mean and, within `scale_bounds`, the best factor on `covariance`."""
    try:
        lower = linalg.cholesky(covariance, lower=True, check_finite=False)
    except linalg.LinAlgError:
        return -1e10
    ones, z = linalg.solve_triangular(lower, np.stack([np.ones(len(y)), y], 1), lower=True).T
    squares = np.sum((z - ones * (ones @ z) / (ones @ ones)) ** 2)
    scale = np.clip(squares / len(y), *scale_bounds) if scale_bounds else 1
    return (
        -np.log(np.diag(lower)).sum() - (len(y) * np.log(2 * np.pi * scale) + squares / scale) / 2
    )


def lengthscale_bounds(x):
    return pdist(x).min() / 5, 10 * np.linalg.norm(np.ptp(x, axis=0))


def scan(x, y, nu):
    """The four-parameter maximum within the default bounds: a dense grid, then Nelder–Mead."""
    distance, power, n = cdist(x, x), y.var(), len(y)
    y = y - y.mean()
    limits = np.log([lengthscale_bounds(x), (LEAST_RATIO, 1e7)])
    lengths, ratios = np.arange(*limits[0], 0.06), np.arange(*limits[1], 0.2)

    def scale_bounds(ratio):
        return power * np.maximum(1e-6, 1e-10 / ratio), power * np.minimum(1e6, 100 / ratio)

    table = []
    for length in np.exp(lengths):
        values, vectors = linalg.eigh(correlation(distance / length, nu))
        weights = 1 / (values.clip(0) + np.exp(ratios)[:, None])
        ones, z = vectors.sum(0), y @ vectors
        mean = weights @ (ones * z) / (weights @ ones**2)
        squares = (weights * (z - mean[:, None] * ones) ** 2).sum(1)
        scale = np.clip(squares / n, *scale_bounds(np.exp(ratios)))
        table.append(np.log(weights).sum(1) - n * np.log(scale) - squares / scale)
    table = np.array(table)

    def cost(point):
        length, ratio = np.exp(point)
        covariance = correlation(distance / length, nu) + ratio * np.eye(n)
        return -log_likelihood(covariance, y, scale_bounds(ratio))

    profile = np.pad(table.max(1), 1, constant_values=-np.inf)
    peaks = np.flatnonzero((profile[1:-1] >= profile[:-2]) & (profile[1:-1] >= profile[2:]))
    starts = [
        (lengths[k], ratios[table[k].argmax()]) for k in peaks[np.argsort(-profile[peaks + 1])]
    ]
    options = {"method": "Nelder-Mead", "bounds": limits, "options": {"xatol": 0.01, "maxfev": 150}}
    return -min(optimize.minimize(cost, start, **options).fun for start in starts[:3])


def many_starts(covariance, bounds, y, random, starts):
    """The best of L-BFGS-B climbs in the logarithms; the last value is the noise."""
    limits, y = np.log(bounds), y - y.mean()

    def cost(point):
        *values, noise = np.exp(point)
        matrix = covariance(*values)
        return -log_likelihood(matrix + max(noise, LEAST_RATIO * matrix[0, 0]) * np.eye(len(y)), y)

    points = random.uniform(*limits.T, (starts, len(limits)))
    return -min(optimize.minimize(cost, point, bounds=limits).fun for point in points)


def four_parameters(seed, sizes=(8, 20, 50, 120)):
    """torchdisc's fit of a case, and SciPy's maximum."""
    x, y, random = case(seed, sizes=sizes)
    nu = random.choice(SMOOTHNESS)
    return td.estimate(kernel(nu), x, y, ALL_FOUR), scan(x, y, nu)


def long_records(seed):
    return four_parameters(seed, sizes=(400, 720, 1100))


def sums(seed, starts=40):
    x, y, random = case(seed, sizes=(20, 50, 80))
    (first, second), distance = random.choice(SMOOTHNESS, 2), cdist(x, x)

    def covariance(one, other, weight, other_weight):
        terms = correlation(distance / one, first), correlation(distance / other, second)
        return weight * terms[0] + other_weight * terms[1]

    variances = y.var() * np.array([(1e-6, 1e6), (1e-6, 1e6), (1e-10, 100)])
    bounds = [lengthscale_bounds(x), lengthscale_bounds(x), *variances]
    fits = td.estimate(kernel(first) + kernel(second), x, y, ALL_FOUR)
    return fits, many_starts(covariance, bounds, y, random, starts)


def ard(seed, starts=40):
    x, y, random = case(seed, dimensions=(2, 3, 4), sizes=(20, 50, 80), per_axis=True)
    nu, extent = random.choice(SMOOTHNESS), np.ptp(x, axis=0)

    def covariance(*values):
        return values[-1] * correlation(cdist(x / values[:-1], x / values[:-1]), nu)

    lengths = extent[:, None] * [pdist(x / extent).min() / 5, 10]
    bounds = [*lengths, *y.var() * np.array([(1e-6, 1e6), (1e-10, 100)])]
    fits = td.estimate(kernel(nu, x.shape[1]), x, y, ALL_FOUR)
    return fits, many_starts(covariance, bounds, y, random, starts)


def report(kind, count, first=0):
    compare = {regime.__name__: regime for regime in (four_parameters, long_records, sums, ard)}[
        kind
    ]
    gaps, flags = [], []
    for seed in range(first, first + count):
        fits, maximum = compare(seed)
        gaps.append(maximum - fits.log_likelihood.item())
        flags.append([bool(fits.failed), bool(fits.unconfirmed)])
        if gaps[-1] > SHORT:
            print(
                f"case {seed} is {gaps[-1]:.3g} short; failed, unconfirmed: {flags[-1]}", flush=True
            )
    gaps, (failed, unconfirmed) = np.array(gaps), np.sum(flags, 0)
    print(
        f"{kind}: of {count} fits, {(gaps > SHORT).sum()} are over {SHORT} below SciPy's maximum "
        f"and {(gaps < -SHORT).sum()} as far above it; {failed} failed, {unconfirmed} unconfirmed"
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        report(sys.argv[1], *map(int, sys.argv[2:]))
