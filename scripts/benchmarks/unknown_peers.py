"""What a careful user would write for rivals whose four parameters are all unknown."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from benchmarks.baselines import factor, matern, predict
from benchmarks.harness import CORNERS, GRID, LENGTHSCALES, NOISE_RATIOS, NUS

_BLOCK = 250  # Draws at a time: the fastest of those tried.


def from_prior(random: np.random.Generator, *shape: int) -> tuple[np.ndarray, np.ndarray]:
    """Lengthscales and noise ratios."""
    lengthscale, ratio = (
        np.exp(random.uniform(*np.log(ends), shape)) for ends in (LENGTHSCALES, NOISE_RATIOS)
    )
    return lengthscale, ratio


def simulate(points: np.ndarray, draws: int, threads: int) -> float:
    """Verdicts by the evidence on 24 × 12 nodes, with one eigendecomposition per lengthscale."""
    n, distance = len(points), cdist(points, points)
    contrasts = np.linalg.qr(np.ones((n, 1)), "complete")[0][:, 1:]
    lengthscales, ratios = (
        np.geomspace(*ends, 2 * count + 1)[1::2]
        for ends, count in ((LENGTHSCALES, 24), (NOISE_RATIOS, 12))
    )
    surfaces = []
    for model in range(2):
        matrices = np.stack([matern(model, distance, 1 / length) for length in lengthscales])
        values, vectors = np.linalg.eigh(contrasts.T @ matrices @ contrasts)
        shifted = values[..., None] + ratios
        surfaces.append((contrasts @ vectors, 1 / shifted, np.log(shifted).sum(1, keepdims=True)))

    def hits(block: int) -> int:
        random, truth = np.random.default_rng(block), block % 2
        lengthscale, ratio = from_prior(random, _BLOCK, 1, 1)
        covariance = matern(truth, distance / lengthscale, 1.0)
        covariance[:, range(n), range(n)] += ratio[:, 0]
        y = (np.linalg.cholesky(covariance) @ random.standard_normal((_BLOCK, n, 1)))[..., 0]
        evidence = []
        for vectors, weights, log_det in surfaces:
            log_f = -((n - 1) * np.log(np.square(y @ vectors) @ weights) + log_det) / 2
            top = log_f.max((0, 2), keepdims=True)
            evidence.append(top[0, :, 0] + np.log(np.exp(log_f - top).sum((0, 2))))
        return (np.argmax(evidence, axis=0) == truth).sum()

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(hits, range(2 * draws // _BLOCK))) / 2 / draws


def sequential(runs: int, threads: int, size: int = 50) -> float:
    """The paper's rule from the corners, with both rivals refitted by GPBoost at every step.

    Each thread has runs of its own, and kriging is left to SciPy, which is faster at it. Fits start
    afresh: from the last estimates, two in five stall more than a nat short.
    """
    # Imported late, so that the other cases run without it.
    import gpboost

    sites, own_threads = GRID.numpy(), torch.get_num_threads()
    distance = cdist(sites, sites)

    def refit(model: int, chosen: list[int], y: np.ndarray) -> tuple:
        gp = gpboost.GPModel(
            gp_coords=sites[chosen],
            cov_function="matern",
            cov_fct_shape=NUS[model],
            num_parallel_threads=1,
        )
        gp.fit(y=y, X=np.ones((len(y), 1)))
        estimates = gp.get_cov_pars(format_pandas=False).ravel()
        level = gp.get_coef(format_pandas=False).ravel()[0]
        return estimates, level, gp.get_current_neg_log_likelihood()

    def moments(model: int, chosen: list[int], y: np.ndarray, fit: tuple) -> tuple:
        (noise, variance, lengthscale), level, _ = fit
        cross, ratio = matern(model, distance[chosen], 1 / lengthscale), noise / variance + 1e-10
        mean, left = predict(factor(cross[:, chosen] + ratio * np.eye(len(y))), cross, y - level)
        return level + mean, variance * left + noise

    def is_hit(run: int) -> bool:
        random, truth, chosen = np.random.default_rng(run), run % 2, list(CORNERS)
        lengthscale, ratio = from_prior(random)

        def true_rows() -> tuple[np.ndarray, np.ndarray]:
            cross = matern(truth, distance[np.ix_(chosen, chosen)], 1 / lengthscale)
            return factor(cross + ratio * np.eye(len(chosen))), normals[: len(chosen)]

        normals = random.standard_normal(size)
        while True:
            y = np.matmul(*true_rows())
            fits = [refit(model, chosen, y) for model in range(2)]
            if len(chosen) == size:
                return np.argmin([fit[2] for fit in fits]) == truth
            (mean0, variance0), (mean1, variance1) = (
                moments(model, chosen, y, fits[model]) for model in range(2)
            )
            gap = (mean0 - mean1) ** 2
            scores = (variance0 + gap) / variance1 + (variance1 + gap) / variance0
            scores[chosen] = -np.inf
            chosen.append(scores.argmax())

    try:
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
            return np.mean(list(pool.map(is_hit, range(runs))))
    finally:
        torch.set_num_threads(own_threads)
