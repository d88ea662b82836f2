import copy

import gpytorch
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    InteractionFeatures,
)
from scipy import stats

import torchdisc as td
from tests.support import EXAMPLE, close

X = 100 + 40 * torch.rand(12, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y = 50 + 7 * torch.sin(X[:, :1] / 8) + X[:, 1:] / 20

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


class PlainGP(gpytorch.models.ExactGP):
    def __init__(self, stretch=1.0):
        super().__init__(X / 20, Y[:, 0] - 55, gpytorch.likelihoods.GaussianLikelihood())
        self.trend, self.stretch = gpytorch.means.LinearMean(2), stretch
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(
            self.trend(x), self.kernel(self.stretch * x)
        )


def test_an_exact_gp_that_has_made_predictions():
    gp = PlainGP().double()
    expected = gp.likelihood(gp(*gp.train_inputs)).log_prob(gp.train_targets)
    gp.eval()(X / 21)
    close(td.log_likelihood(gp, X / 20, gp.train_targets), expected)


@pytest.mark.filterwarnings("ignore::UserWarning")  # GPyTorch's own, about sparse matrices.
def test_a_gp_on_an_interpolation_grid_that_has_made_predictions():
    gp = PlainGP()
    bounds = [(axis.min().item() - 1, axis.max().item() + 1) for axis in (X / 20).T]
    gp.kernel = gpytorch.kernels.GridInterpolationKernel(gp.kernel, 12, grid_bounds=bounds)
    gp.double()
    prior = gp.likelihood(gp(*gp.train_inputs))
    density = stats.multivariate_normal(prior.mean.detach(), prior.covariance_matrix.detach())
    gp.eval()(X[:3] / 20.1)
    close(td.log_likelihood(gp, X / 20, gp.train_targets), density.logpdf(gp.train_targets))


def test_products_of_inputs_are_carried_over():
    x, kernel = X / 100, gpytorch.kernels.RBFKernel()
    gp = SingleTaskGP(
        x, Y, covar_module=kernel, input_transform=InteractionFeatures(), outcome_transform=None
    )
    features = torch.cat([x, x.prod(-1, keepdim=True)], dim=-1) / kernel.lengthscale.item()
    covariance = torch.exp(-(features[:, None] - features).square().sum(-1) / 2)
    covariance += gp.likelihood.noise.item() * torch.eye(len(x), dtype=x.dtype)
    y = Y[:, 0] - 55
    close(td.log_likelihood(gp, x, y), stats.multivariate_normal(cov=covariance).logpdf(y))


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("linear", [False, True])
def test_botorch_transforms_are_carried_into_the_datas_units(training, linear):
    transform = Normalize(2)
    if linear:
        transform = ChainedInputTransform(first=transform, second=Warp(2, [0]))
    mean = gpytorch.means.LinearMean(2) if linear else None
    gp = SingleTaskGP(
        X, Y, input_transform=transform, outcome_transform=Standardize(1), mean_module=mean
    )
    if not linear:
        fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp))
    site, value = torch.tensor([[111.0, 127.0]]).double(), torch.tensor([58.0]).double()
    predicted = gp.posterior(site, observation_noise=True).distribution.log_prob(value)
    gp.train(training)
    state = copy.deepcopy(gp.state_dict())

    joint = td.log_likelihood(gp, torch.cat([X, site]), torch.cat([Y[:, 0], value]))
    close(joint - td.log_likelihood(gp, X, Y[:, 0]), predicted, 1e-6)
    assert gp.training == training
    assert all(torch.equal(state[key], value) for key, value in gp.state_dict().items())

    refitted = td.compare([gp, EXAMPLE[0]], X, Y, fit=["variance"])
    kept = refitted.models[0]
    rebuilt = td.Model(kept.kernel, mean=kept.mean, noise=kept.noise)
    close(td.log_likelihood(rebuilt, X, Y[:, 0]), refitted.log_likelihood[0], 1e-7)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: SingleTaskGP(X, Y, outcome_transform=Log()), "outcome transform Log"),
        (lambda: SingleTaskGP(X[:1].expand_as(X), Y, Y / 100), "several noise variances"),
        (lambda: SingleTaskGP(X, Y.repeat(1, 2)), "2 outputs"),
        (lambda: SingleTaskGP(X.repeat(2, 1, 1), Y.repeat(2, 1, 1)), "batch"),
        (lambda: SingleTaskGP(X, Y, input_transform=AppendFeatures(X[:2])), "AppendFeatures"),
        (lambda: ModelListGP(SingleTaskGP(X, Y)), "ModelListGP"),
        (lambda: PlainGP(stretch=2.0), "forward"),
    ],
)
def test_what_cannot_be_carried_over_is_refused_by_name(make, cause):
    with pytest.raises(ValueError, match=cause):
        td.score([make(), EXAMPLE[0]], X, "kl")
