"""Kernels that add to the diagonal only when their two arguments are equal."""

import gpytorch
import pytest
import torch
from gpytorch import kernels
from scipy.stats import multivariate_normal, norm

import torchdisc as td
from tests.support import array, close, model
from torchdisc.gaussian.solvers import dense
from torchdisc.models.covariance.kernels import scaled
from torchdisc.models.model import as_process
from torchdisc.models.pairs import Pairs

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
    monkeypatch.setattr(dense, "_BANDED", 50)
    with td.memory_budget(10**5):
        found = td.estimate(IN_THE_KERNEL[0], X, Y, fit)
        close(found.log_likelihood, expected.log_likelihood, 0, 1e-5)
        for error, other in zip(found.stderr.values(), errors.values(), strict=True):
            close(error, other, 1e-3)


def test_candidates_that_equal_the_design_are_further_observations():
    found, expected = (
        td.score_next(models, X[:5], X[:5], "predictive_kl", y=Y[:5])
        for models in (IN_THE_KERNEL, AS_NOISE)
    )
    close(found, expected)


def test_variances_of_a_kernel_without_batches_come_in_blocks():
    calls = []

    class Unbatched(kernels.Kernel):
        def forward(self, x1, x2, **_):
            calls.append(x1.shape)
            return (1 + torch.outer(x1[:, 0], x2[:, 0])) * (-torch.cdist(x1, x2)).exp()

    x = torch.linspace(0, 1, 900, dtype=torch.float64)[:, None]
    with pytest.warns(UserWarning, match="batch dimensions"):
        found = as_process(Unbatched()).covariance(Pairs(x))
    close(found, 1 + x.square())
    assert len(calls) < 30


def test_a_nugget_is_pure_noise_and_allows_replicates():
    x, y = torch.cat([X[:20], X[:3]]), Y[:23]
    close(td.log_likelihood(td.NuggetKernel(), x, y), norm.logpdf(y).sum())
    found = td.compare([td.NuggetKernel(), OTHER], x, y, fit="all")
    close(found.log_likelihood[0], norm(y.mean(), y.std(correction=0)).logpdf(y).sum(), 0, 1e-6)
    assert found.fitted[0] == ["variance", "mean"]
    close(td.log_likelihood(found.models[0].kernel, x, y - y.mean()), found.log_likelihood[0])

    summed = td.matern(1.5) + scaled(td.NuggetKernel(), 0.4)
    for call in (
        lambda models: td.optimize(models, X, 5, replicates=True).value,
        lambda models: (
            td.simulate_sequential(models, X, [6], start=X[:1], runs=50, seed=0).confusion
        ),
    ):
        close(call([summed, OTHER]), call(AS_NOISE))
