"""Kernels that add to the diagonal only when their two arguments are equal."""

import gpytorch
import pytest
import torch
from gpytorch import kernels
from scipy.stats import multivariate_normal

import torchdisc as td
from tests.support import array, close, model
from torchdisc.inference import profile

KEYS = torch.rand(90, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
X, OTHER = 5 * KEYS[:, :2], model(0.5, noise=0.1)
Y = td.sample(OTHER, X, 1, seed=0)[0]
BUDGETS = [10**5, 3 * 10**5, 10**7]  # For blocks as needed, a table in parts, and one piece.


class White(kernels.Kernel):
    def forward(self, x1, x2, **_):
        matrix = x1.new_zeros(*x1.shape[:-1], x2.shape[-2])
        return matrix + 0.3 * torch.eye(x1.shape[-2]).double() if torch.equal(x1, x2) else matrix


IN_THE_KERNEL = [td.Model(td.matern(1.5) + White(), noise=0.1), OTHER]
AS_NOISE = [td.Model(td.matern(1.5), noise=0.4), OTHER]


@pytest.mark.parametrize("budget", BUDGETS)
def test_inducing_points_keep_their_correction_in_a_comparison(budget):
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    kernel = kernels.InducingPointKernel(kernels.MaternKernel(1.5), X[:9] + 0.1, likelihood)
    covariance = array(kernel.double().eval()(X).to_dense() + 0.125 * torch.eye(len(X)))
    with td.memory_budget(budget):
        found = td.compare([td.Model(kernel, noise=0.125), OTHER], X, Y)
    close(found.log_likelihood[0], multivariate_normal(cov=covariance).logpdf(Y), 0, 1e-8)


@pytest.mark.parametrize("budget", BUDGETS)
@pytest.mark.parametrize("replicates", [False, True])
def test_a_search_takes_it_for_noise(budget, replicates):
    expected = td.optimize(AS_NOISE, X, 6, replicates=replicates)
    with td.memory_budget(budget):
        found = td.optimize(IN_THE_KERNEL, X, 6, replicates=replicates)
    close(found.value, expected.value, 1e-9)


def test_a_fit_in_bands_takes_it_for_noise(monkeypatch):
    fit = ["lengthscale", "mean"]
    expected = td.estimate(AS_NOISE[0], X, Y, fit)
    errors = expected.stderr
    monkeypatch.setattr(profile, "_BANDED", 50)
    with td.memory_budget(10**5):
        found = td.estimate(IN_THE_KERNEL[0], X, Y, fit)
        close(found.log_likelihood, expected.log_likelihood, 0, 1e-5)
        for own, other in zip(found.stderr.values(), errors.values(), strict=True):
            close(own, other, 1e-3)
