"""The evidence by dense Gauss–Legendre rules and plain linear algebra."""

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from tests.inference.regimes import correlation
from tests.support import array


def rule(low, high, panels):
    """Nodes, and weights that sum to 1, of five-point rules on even panels."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    places = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
    return low + (high - low) * places, np.tile(weights / 2 / panels, panels)


def log_marginals(x, y, nu, lengthscale, ratios, any_scale=True, any_mean=True):
    """For each noise ratio, with a flat mean and dv/v integrated out where they are "any"."""
    values, vectors = linalg.eigh(correlation(cdist(array(x), array(x)) / lengthscale, nu))
    weights, ones, z = 1 / (values + ratios[:, None]), vectors.sum(0), array(y) @ vectors
    log_det, m = -np.log(weights).sum(1), len(z) - any_mean
    if any_mean:
        z = z - (weights @ (ones * z) / (weights @ ones**2))[:, None] * ones
        log_det += np.log(weights @ ones**2)
    squares = (weights * z**2).sum(1)
    if any_scale:
        return special.gammaln(m / 2) - (log_det + m * np.log(np.pi * squares)) / 2
    return -(log_det + squares + m * np.log(2 * np.pi)) / 2


def surface(x, y, nu, lengthscales, ratios, panels=30, **options):
    """Nodes of both log-uniform ranges, and the log posterior mass before it is normalised."""
    (lengths, across), (levels, down) = (
        rule(*np.log(ends), panels) for ends in (lengthscales, ratios)
    )
    lengths, levels = np.exp(lengths), np.exp(levels)
    table = np.array([log_marginals(x, y, nu, length, levels, **options) for length in lengths])
    return lengths, levels, table + np.log(np.outer(across, down))


def log_evidence(*arguments, **options):
    return special.logsumexp(surface(*arguments, **options)[2])


def mixture(x, y, sites, nu, lengthscales, ratios, panels=8):
    """Weights (K,), and Student's t locations and scales (K, P), with scale and mean "any"."""
    lengths, levels, log_mass = surface(x, y, nu, lengthscales, ratios, panels)
    x, y, sites, locations, scales = array(x), array(y), array(sites), [], []
    for length in lengths:
        within, cross = (correlation(cdist(x, others) / length, nu) for others in (x, sites))
        for level in levels:
            inverse = np.linalg.inv(within + level * np.eye(len(x)))
            mean = inverse.sum(0) @ y / inverse.sum()
            variance = 1 + level - (cross * (inverse @ cross)).sum(0)
            variance += (1 - inverse.sum(0) @ cross) ** 2 / inverse.sum()
            locations.append(mean + (y - mean) @ inverse @ cross)
            scales.append(np.sqrt(variance * ((y - mean) @ inverse @ (y - mean)) / (len(x) - 1)))
    return special.softmax(log_mass).ravel(), np.array(locations), np.array(scales)
