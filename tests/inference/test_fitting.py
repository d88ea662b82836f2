import gpytorch
import numpy as np
import pytest
import torch
from scipy import optimize
from scipy.stats import multivariate_normal

import torchdisc as td
from tests.support import EXAMPLE, array, block, close, model, scipy_law
from torchdisc.gaussian.solvers import dense
from torchdisc.inference.maximum import linear_mean
from torchdisc.inference.maximum.minimize import differentiated, minimize

BOUNDS = {"lengthscale": (0.1, 10), "variance": (0.01, 100), "noise": (1e-3, 10), "nu": (0.3, 8)}


def scipy_log_likelihood(values, x, y):
    return multivariate_normal(*scipy_law(values, x), allow_singular=False).logpdf(array(y))


def scipy_maximum(rival, x, y, kinds):
    """By L-BFGS-B from the true values."""
    stated = rival.hyperparameters
    sizes = [np.size(stated[kind]) for kind in kinds]

    def loss(point):
        parts = dict(zip(kinds, np.split(point, np.cumsum(sizes)), strict=False))
        values = {k: (v if k == "mean" else np.exp(v)).squeeze() for k, v in parts.items()}
        return -scipy_log_likelihood(stated | values, x, y)

    start = np.hstack([stated[k] if k == "mean" else np.log(stated[k]) for k in kinds])
    limits = [np.log(BOUNDS[k]) if k in BOUNDS else (None, None) for k in np.repeat(kinds, sizes)]
    return -optimize.minimize(loss, start, bounds=limits, options={"ftol": 1e-13}).fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rival", "kinds"),
    [
        (model(1.5), ["lengthscale"]),
        (model(2.5, 0.6), ["lengthscale", "variance"]),
        (model(0.5, noise=0.1, mean=3), ["lengthscale", "variance", "noise", "mean"]),
        (model(1.5, [0.5, 2], noise=0.01), ["lengthscale"]),
        (model(1.2, noise=0.01), ["lengthscale", "nu"]),
        (model(1.2, mean=-2), ["mean"]),
        (model(1.2, noise=0.3), ["noise"]),
    ],
)
def test_against_scipy_fit_by_fit(rival, kinds, uniform):
    x = 4 * uniform(20, 2)
    y = td.sample(rival, x, 5, seed=1)
    fits = td.estimate(rival, x, y, {kind: BOUNDS.get(kind) for kind in kinds})
    assert not fits.failed.any()
    for row in range(len(y)):
        values = {name: array(value[row]) for name, value in fits.hyperparameters.items()}
        reached = scipy_log_likelihood(rival.hyperparameters | values, x, y[row])
        close(fits.log_likelihood[row], reached, 0, 2e-6)
        assert reached >= scipy_maximum(rival, x, y[row], kinds) - 2e-6


def test_the_grid_finds_the_global_maximum_of_small_samples(uniform):
    x = 3 * uniform(5, 1)
    y = 2 * uniform(300, 5) - 1
    fits = td.estimate(model(1.5), x, y, {"lengthscale": (0.01, 10)})
    scan = [td.log_likelihood(model(1.5, length), x, y) for length in np.geomspace(0.01, 10, 150)]
    assert (fits.log_likelihood >= torch.stack(scan).amax(0) - 1e-4).all()


@pytest.mark.slow
def test_separate_designs_and_foreign_kernels_batched_against_looped(uniform):
    kernel = gpytorch.kernels.PeriodicKernel() * gpytorch.kernels.RQKernel(active_dims=[0])
    rival, x = td.Model(kernel, noise=0.1), 3 * uniform(3, 15, 2)
    y = td.sample(rival, x, 1, seed=0)[0]
    together = td.estimate(rival, x, y, ["lengthscale", "noise"])
    alone = [td.estimate(rival, *pair, ["lengthscale", "noise"]) for pair in zip(x, y, strict=True)]
    close(together.log_likelihood, [fit.log_likelihood.item() for fit in alone], 0, 1e-6)
    assert (together.log_likelihood > td.log_likelihood(rival, x, y)).all()


def test_defaults_follow_the_scale_of_the_data(uniform):
    x, kinds = 4 * uniform(40, 2), ["lengthscale", "variance", "noise", "mean"]
    y = td.sample(model(1.5, noise=0.2), x, 1, seed=3)[0]
    plain = td.estimate(td.matern(1.5), x, y, kinds).hyperparameters
    scaled = td.estimate(td.matern(1.5), 1e3 * x + 5e6, 1e-4 * y + 7, kinds).hyperparameters
    close(scaled["lengthscale"], 1e3 * plain["lengthscale"], 1e-4)
    close(scaled["noise"], 1e-8 * plain["noise"], 1e-4)
    close(scaled["mean"] - 7, 1e-4 * plain["mean"], 1e-4)


@pytest.mark.parametrize("kinds", [[], ["mean"]])
def test_fits_on_a_bound_are_flagged(kinds, grid):
    x = block(grid, 5, 5)
    y = td.sample(EXAMPLE[0], x, 4, seed=0)
    fits = td.estimate(EXAMPLE[0], x, y, {"lengthscale": (4, 9), **dict.fromkeys(kinds)})
    assert fits.on_bound.all()
    close(fits.hyperparameters["lengthscale"], [4.0] * 4)
    assert not td.estimate(EXAMPLE[0], x, y, ["lengthscale", *kinds]).on_bound.any()


def test_a_fit_that_runs_into_a_singular_covariance_is_reported():
    x = td.grid([(0, 1)], 15)
    with pytest.warns(UserWarning, match="1 of 1 fits stopped short"):
        fits = td.estimate(gpytorch.kernels.RBFKernel(), x, x[:, 0], ["lengthscale"])
    assert fits.failed
    assert fits.log_likelihood.isfinite()


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (["lenghtscale"], "did you mean 'lengthscale'"),
        (["nu"], "no model has"),
        ({"noise": (1, 0.1)}, "low < high"),
        ({"noise": {"strat": 1}}, "start"),
        ([], "empty"),
        (["lengthscale"], "repeated sites"),
        (["mean"], "repeated sites"),
    ],
)
def test_bad_requests(fit, cause):
    with pytest.raises(ValueError, match=cause):
        td.estimate(gpytorch.kernels.RBFKernel(), [[0], [1], [1]], [1, 2, 3], fit)


def test_minimize_solves_bounded_rosenbrock_problems_independently(uniform):
    def rosenbrock(x, _):
        return (1 - x[:, 0]) ** 2 + 100 * (x[:, 1] - x[:, 0] ** 2) ** 2

    start, high = 4 * uniform(50, 2) - 2, 0.5 + uniform(50, 1)
    found = minimize(
        differentiated(rosenbrock), start, start.new_tensor(-2), torch.cat([high, 9 * high], 1)
    )
    close(found.x[:, 0], high[:, 0].clamp_max(1), 0, 1e-4)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("fit", ["all", ["noise", "mean"]])
def test_large_tables_reach_the_same_maximum_by_rows(monkeypatch, fit, reml):
    x = np.random.default_rng(0).random((150, 2)) * 6
    y = td.sample(td.Model(td.matern(1.5), noise=0.1), x, 2, seed=0)
    expected = td.estimate(td.matern(1.5), x, y, fit, reml=reml)
    errors = expected.stderr
    monkeypatch.setattr(dense, "_BANDED", 100)
    monkeypatch.setattr(linear_mean, "_LARGE_TABLE", 100)
    monkeypatch.setattr(linear_mean, "_PILOT_SITES", 50)
    with td.memory_budget(10**6):
        found = td.estimate(td.matern(1.5), x, y, fit, reml=reml)
        close(found.log_likelihood, expected.log_likelihood, 0, 1e-5)
        for name in found.fitted:
            close(found.stderr[name], errors[name], 0.01)
