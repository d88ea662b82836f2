"""Shared models, and answers computed without torchdisc."""

import json
from pathlib import Path

import numpy as np
import torch
from scipy import special
from scipy.spatial.distance import cdist

import torchdisc as td

ROOT = Path(__file__).parents[1]
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())
CORNERS = [0, 24, 600, 624]


def model(nu, lengthscale=1.0, variance=1.0, noise=0.0, mean=0.0, name=None):
    return td.Model(td.matern(nu, lengthscale, variance), noise=noise, mean=mean, name=name)


EXAMPLE = [model(1.5, name="rough"), model(2.5, 1 / 1.07, name="smooth")]
THREE = [model(0.5, 1.3, 1.2, 0.05, 0.3), model(1.5, 0.8, 0.9, 0.02, -0.2), model(2.5, noise=0.1)]
PRIOR = [0.5, 0.3, 0.2]


def array(values):
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)


def close(actual, expected, rtol=1e-9, atol=0.0):
    np.testing.assert_allclose(array(actual), array(expected), rtol, atol, equal_nan=False)


def block(grid, rows, columns):
    return grid.view(25, 25, 2)[:rows, :columns].reshape(-1, 2)


def scipy_matern(left, right, nu, lengthscale=1.0, variance=1.0, **_):
    z = np.sqrt(2 * nu) * cdist(array(left) / lengthscale, array(right) / lengthscale)
    safe = np.where(z > 0, z, 1)
    value = 2 ** (1 - nu) / special.gamma(nu) * safe**nu * special.kv(nu, safe)
    return variance * np.where(z > 0, value, 1)


def scipy_law(values, x):
    """The mean and covariance of the Matérn model with these hyperparameters."""
    covariance = scipy_matern(x, x, **values) + values["noise"] * np.eye(len(x))
    return np.full(len(x), values["mean"]), covariance


def scipy_predict(values, x, y, sites):
    """The joint mean and covariance of noisy observations at `sites`, given y at x."""
    mean, covariance = scipy_law(values, x)
    cross = scipy_matern(x, sites, **values)
    weights = np.linalg.solve(covariance, cross)
    return values["mean"] + weights.T @ (array(y) - mean), scipy_law(values, sites)[
        1
    ] - cross.T @ weights


def unknown(lengthscale=(0.3, 3), noise_ratio=(1e-4, 0.1)):
    return {
        "lengthscale": lengthscale,
        "noise_ratio": noise_ratio,
        "variance": "any",
        "mean": "any",
    }


UNKNOWN = [td.Model(td.matern(nu), unknown=unknown(), name=str(nu)) for nu in (0.5, 2.5)]


def numpy_kriging(within, cross, terms, terms_there):
    """Weights (n, P) from universal kriging's bordered system, and the variance they remove."""
    zeros = np.zeros((terms.shape[1],) * 2)
    right = np.vstack([cross, terms_there.T])
    solution = np.linalg.solve(np.block([[within, terms], [terms.T, zeros]]), right)
    return solution[: len(within)], (solution * right).sum(0)
