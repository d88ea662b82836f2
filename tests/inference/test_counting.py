"""What BIC charges for, and trends whose terms all but cancel."""

import numpy as np
import pytest
import torch
from gpytorch import kernels
from scipy.stats import multivariate_normal

import torchdisc as td
from tests.support import array, close, model, scipy_matern, unknown

RANDOM = np.random.default_rng(0)
X = np.c_[RANDOM.uniform(0, 8, 30), RANDOM.integers(2, size=30)]
Y = td.sample(model(1.5, noise=0.05), X[:, :1], 1, seed=0)[0]


def along(kernel):
    return kernel(active_dims=[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Sparse", "ignore:.*climbs ended")
@pytest.mark.parametrize(
    ("kernel", "x", "count"),
    [
        (along(kernels.MaternKernel) * kernels.IndexKernel(2, rank=1, active_dims=[1]), X, 6),
        (kernels.ConstantKernel(), X, 2),
        (along(kernels.MaternKernel) + kernels.ConstantKernel(), X, 4),
        (td.matern(1.5, [1, 1]), X, 5),
        (td.matern(1.5, [1, 1]), X * [1, 0], 4),
        (td.RotatedKernel(td.matern(1.5)), X, 4),
        (td.matern(1.5), X * 1e6, 4),
    ],
)
def test_only_what_the_data_can_determine_is_charged(kernel, x, count):
    found = td.compare([kernel, td.NuggetKernel()], x, Y, fit="all")
    assert found.free_parameters == [count, 2]
    close(found.bic, -2 * found.log_likelihood + np.log(30) * torch.tensor([count, 2.0]).double())


def test_a_design_is_charged_the_same_in_any_batch():
    models, designs = [td.matern(1.5, [1, 1]), td.matern(0.5)], np.stack([X, X * [1, 0]])[:, :12]
    call = lambda x: td.simulate(models, x, draws=12, seed=0, fit="lengthscale").confusion  # noqa: E731
    close(call(designs), torch.stack(list(map(call, designs))))


@pytest.mark.parametrize("verdict", ["bic", "likelihood"])
def test_the_winner_has_the_largest_of_the_probabilities(verdict):
    models, fit = [model(1.5, noise=0.03)] * 2, [["lengthscale"], ["lengthscale", "noise", "mean"]]
    found = td.compare(models, X[:, :1], Y, fit=fit, verdict=verdict, threshold=0.5001)
    assert found.winner == found.probabilities.argmax() == (verdict == "likelihood")


LOCAL = RANDOM.uniform(0, 100, (50, 2)).round(1)
VALUES = array(td.sample(model(1.5, 15, noise=0.1), LOCAL, 1, seed=1)[0]) + (LOCAL[:, 0] / 40) ** 2


def quadratic(xy):
    return np.c_[xy, xy**2, xy.prod(1)]


def trends(**options):
    return [
        td.Model(td.matern(nu, 15), coordinates=2, covariates=range(5), noise=0.1, **options)
        for nu in (0.5, 1.5)
    ]


UTM = quadratic(LOCAL + np.array([5e5, 5.4e6]))


def test_a_quadratic_trend_at_map_coordinates_is_fitted():
    covariance = scipy_matern(LOCAL, LOCAL, 1.5, 15) + 0.1 * np.eye(50)
    columns = np.c_[np.ones(50), quadratic(LOCAL / 50 - 1)]
    weighted = np.linalg.solve(covariance, columns)
    mean = columns @ np.linalg.solve(columns.T @ weighted, weighted.T @ VALUES)
    found = td.compare(trends(), UTM, VALUES, fit="mean")
    close(found.log_likelihood[1], multivariate_normal(mean, covariance).logpdf(VALUES), 0, 1e-4)
    assert found.free_parameters == [6, 6]
    with pytest.raises(ValueError, match="rank-deficient"):
        td.compare(trends(), np.c_[UTM[:, :4], UTM[:, 2] / 3 - UTM[:, 1]], VALUES, fit="mean")


def test_it_is_integrated_out_too_and_its_medians_belong_together():
    models = trends(unknown=unknown((5, 50), (0.01, 1)))
    far, near = (td.compare(models, x, VALUES) for x in (UTM, quadratic(LOCAL)))
    close(far.posterior, near.posterior, 0, 1e-4)
    close(far.log_likelihood, near.log_likelihood, 0, 1e-3)
