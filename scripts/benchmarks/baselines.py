"""What a careful user would write without torchdisc."""

import warnings
from collections.abc import Callable

import gpytorch
import gx2
import numpy as np
import torch
from scipy.linalg import cholesky, eigh, solve_triangular
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist
from torch import Tensor

from benchmarks.harness import CORNERS, GRID, NUS, THETAS

FitTheta = Callable[[int, np.ndarray, np.ndarray, float], float]

_THREADS = torch.get_num_threads()


def matern(model: int, distance: np.ndarray, theta: float | None = None) -> np.ndarray:
    z = np.sqrt(2 * NUS[model]) * (theta or THETAS[model]) * distance
    if NUS[model] == 0.5:
        return np.exp(-z)
    return (1 + z if NUS[model] == 1.5 else 1 + z + z * z / 3) * np.exp(-z)


def factor(covariance: np.ndarray) -> np.ndarray:
    return cholesky(covariance, lower=True, check_finite=False)


def whiten(lower: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return solve_triangular(lower, columns, lower=True, check_finite=False)


def deviance(lower: np.ndarray, y: np.ndarray) -> np.ndarray:
    whitened = whiten(lower, y)
    return np.einsum("i...,i...->...", whitened, whitened) + 2 * np.log(np.diag(lower)).sum()


def simulate(points: np.ndarray, models: int, draws: int) -> float:
    """Sample through a Cholesky factor and evaluate every likelihood, in cache-sized blocks."""
    random, distance, hits = np.random.default_rng(0), cdist(points, points), 0
    factors = [factor(matern(model, distance)) for model in range(models)]
    for truth, lower in enumerate(factors):
        for start in range(0, draws, 10_000):
            y = (random.standard_normal((min(10_000, draws - start), len(points))) @ lower.T).T
            hits += (np.argmin([deviance(lower, y) for lower in factors], axis=0) == truth).sum()
    return hits / models / draws


def best_theta(model: int, distance: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """The estimate in [0.1, 10], and its deviance."""
    found = minimize_scalar(
        lambda log_theta: deviance(factor(matern(model, distance, np.exp(log_theta))), y),
        bounds=np.log([0.1, 10]),
        method="bounded",
    )
    return np.exp(found.x), found.fun


def simulate_fitted(points: np.ndarray, draws: int) -> float:
    random, distance, hits = np.random.default_rng(0), cdist(points, points), 0
    for truth in range(2):
        lower = factor(matern(truth, distance))
        for y in random.standard_normal((draws, len(points))) @ lower.T:
            hits += np.argmin([best_theta(model, distance, y)[1] for model in range(2)]) == truth
    return hits / 2 / draws


def gpboost_fits(points: np.ndarray, y: np.ndarray, threads: int) -> np.ndarray:
    """The maximised log-likelihoods of a Matérn 3/2 with its variance, noise and mean."""
    # Imported late, so that the other cases run without it.
    import gpboost

    def fit(values: np.ndarray) -> float:
        model = gpboost.GPModel(
            gp_coords=points, cov_function="matern", cov_fct_shape=1.5, num_parallel_threads=threads
        )
        model.fit(y=values, X=np.ones((len(points), 1)))
        return -model.get_current_neg_log_likelihood()

    try:
        return np.array([fit(values) for values in y])
    finally:
        # GPBoost sets the thread count of the OpenMP runtime, which torch may share.
        torch.set_num_threads(_THREADS)


def scipy_theta(model: int, sites: np.ndarray, y: np.ndarray, last: float) -> float:
    return best_theta(model, cdist(sites, sites), y)[0]


def botorch_theta(model: int, sites: np.ndarray, y: np.ndarray, last: float) -> float:
    # Imported late, because it changes GPyTorch's settings for the other baselines.
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP

    limits = gpytorch.constraints.Interval(0.099, 10.1)
    kernel = gpytorch.kernels.MaternKernel(NUS[model], lengthscale_constraint=limits).double()
    kernel.lengthscale = 1 / np.clip(last, 0.1, 10)
    values = torch.from_numpy(y).unsqueeze(-1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        gp = SingleTaskGP(
            torch.from_numpy(sites),
            values,
            torch.full_like(values, 1e-6),
            covar_module=kernel,
            mean_module=gpytorch.means.ZeroMean(),
            outcome_transform=None,
        )
        fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp))
    return 1 / kernel.lengthscale.item()


def sequential(runs: int, fit: FitTheta | None, size: int = 50) -> float:
    """The paper's `predictive_kl` from the corners, run by run, taking turns at being true."""
    random, sites, hits = np.random.default_rng(0), GRID.numpy(), 0
    distance = cdist(sites, sites)
    known = [matern(model, distance) for model in range(2)]
    for run in range(runs):
        truth, chosen, thetas = run % 2, list(CORNERS), list(THETAS[:2])
        y = factor(known[truth][np.ix_(chosen, chosen)]) @ random.standard_normal(len(chosen))
        while True:
            rows = [known[model][chosen] for model in range(2)]
            if fit:
                thetas = [fit(model, sites[chosen], y, thetas[model]) for model in range(2)]
                rows = [matern(model, distance[chosen], thetas[model]) for model in range(2)]
            factors = [factor(row[:, chosen]) for row in rows]
            if len(chosen) == size:
                break
            moments = [predict(lower, row, y) for lower, row in zip(factors, rows, strict=True)]
            (mean0, variance0), (mean1, variance1) = moments
            gap = (mean0 - mean1) ** 2
            scores = (variance0 + gap) / variance1 + (variance1 + gap) / variance0
            scores[chosen] = -np.inf
            site = scores.argmax()
            mean, variance = (moment[site] for moment in moments[truth])
            if fit:
                lower = factor(known[truth][np.ix_(chosen, chosen)])
                mean, variance = predict(lower, known[truth][chosen, site], y)
            y = np.append(y, mean + np.sqrt(variance) * random.standard_normal())
            chosen.append(site)
        hits += np.argmin([deviance(lower, y) for lower in factors]) == truth
    return hits / runs


def predict(lower: np.ndarray, cross: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    whitened = whiten(lower, cross)
    variance = 1 - np.einsum("i...,i...->...", whitened, whitened)
    return whiten(lower, y) @ whitened, np.maximum(variance, 1e-15)


def gx2_hit_rate(points: np.ndarray) -> float:
    distance = cdist(points, points)
    ratio = eigh(matern(0, distance), matern(1, distance), eigvals_only=True)
    threshold, ones, zeros = np.log(ratio).sum(), np.ones(len(ratio)), np.zeros(len(ratio))
    tolerances = {"AbsTol": 1e-9, "RelTol": 1e-9}
    first = gx2.cdf(threshold, ratio - 1, ones, zeros, 0, 0, side="upper", **tolerances)
    second = gx2.cdf(threshold, 1 - 1 / ratio, ones, zeros, 0, 0, **tolerances)
    return float(np.squeeze(first + second)) / 2


def gpytorch_kl(designs: Tensor) -> Tensor:
    laws = []
    for nu, theta in zip(NUS[:2], THETAS[:2], strict=True):
        kernel = gpytorch.kernels.MaternKernel(nu).to(designs)
        kernel.lengthscale = designs.new_tensor(1 / theta)
        with torch.no_grad():
            covariance = kernel(designs).to_dense()
        mean = designs.new_zeros(designs.shape[:-1])
        laws.append(torch.distributions.MultivariateNormal(mean, covariance, validate_args=False))
    return torch.distributions.kl_divergence(*laws) + torch.distributions.kl_divergence(*laws[::-1])


def refactorising_exchange(design: Tensor) -> float:
    """Best-swap exchange for `kl` that factorises every swap, in batches, from stored kernels."""
    distance = cdist(GRID, GRID)
    known = torch.from_numpy(np.stack([matern(model, distance) for model in range(2)]))
    known, n, value = known.to(design.device), len(design), -np.inf

    def kl(designs: Tensor) -> Tensor:
        lower = torch.linalg.cholesky(known[:, designs[:, :, None], designs[:, None]])
        ratios = torch.linalg.solve_triangular(lower, lower.flip(0), upper=False)
        return ratios.square().sum((0, -2, -1)) / 2 - n

    while True:
        everyone = torch.arange(len(GRID), device=design.device)
        outside = everyone[~torch.isin(everyone, design)]
        swaps = design.repeat(n, len(outside), 1)
        swaps[torch.arange(n), :, torch.arange(n)] = outside
        swaps = torch.cat([design[None], swaps.flatten(0, 1)])
        values = torch.cat([kl(part) for part in swaps.split(8192 if design.is_cuda else 128)])
        if values.max() <= value + 1e-9:
            return value
        design, value = swaps[values.argmax()], values.max().item()
