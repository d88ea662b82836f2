"""A model pickles as its arguments and its current state, and comes back the same."""

import copy
import pickle
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels, priors

import torchdisc as td
from tests.release.private_names import private_names
from tests.support import close
from torchdisc.models.model import as_model, as_process, as_rivals
from torchdisc.models.pairs import Pairs

X = torch.rand(9, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y = X.sum(-1).sin()


def reopened(value):
    return pickle.loads(pickle.dumps(value))


def numbers(model):
    """Return the model's moments at a point of its priors, and the prior's density there."""
    process = as_process(model)
    found = []
    if process.unknowns:
        u = torch.full((len(process.unknowns.axes),), 0.3, dtype=torch.float64)
        process, found = process.at(u), [process.unknowns.log_density(u)]
    x = process.entries(X)
    found += [process.mean(x), process.noise(x), process.covariance(Pairs.within(x))]
    return torch.cat([part.flatten() for part in found])


def whole_model():
    class Local(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(X, Y, gpytorch.likelihoods.GaussianLikelihood())
            self.trend = gpytorch.means.LinearMean(3)
            self.covariance = kernels.RBFKernel(lengthscale_prior=priors.GammaPrior(3.0, 6.0))

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.trend(x), self.covariance(x))

    return td.Model(Local().double(), unknown="priors", name="whole")


def with_a_prior_by_name():
    kernel = kernels.RBFKernel()
    kernel.register_prior("length", priors.LogNormalPrior(0.0, 1.0), "lengthscale")
    return td.Model(kernel, noise=0.1)


def after_its_rivals(*models):
    return as_model(as_rivals(models, X)[0])


def fitted(model):
    return td.compare([model, model], X, Y, fit=["variance"]).models[0]


CASES = {
    "a whole model of a local class": whole_model,
    "a fitted whole model": lambda: fitted(td.Model(whole_model().kernel, noise=0.1)),
    "a fitted kernel with a prior": lambda: fitted(with_a_prior_by_name()),
    "ranges from the sites": lambda: after_its_rivals(
        td.Model(td.matern(1.5), unknown="all"), td.Model(td.matern(0.5), unknown="all")
    ),
    "a widened space": lambda: after_its_rivals(
        td.Model(kernels.RBFKernel(active_dims=[0, 1]), lonlat=True),
        td.Model(td.matern(0.5, [9, 9, 1]), lonlat=True),
    ),
    "an effect": lambda: after_its_rivals(
        td.Model(td.matern(1.5), coordinates=2, covariates=[2], unknown={"mean": "any"}),
        td.Model(td.matern(1.5), coordinates=2, unknown={"mean": "any"}),
    ),
    "outputs": lambda: td.Model(
        {"u": td.matern(1.5)},
        mean={"u": "a*p + q", "v": "r/a"},
        inputs=dict.fromkeys("pqr").keys(),
        noise=np.array([[0.1, 0.02], [0.02, 0.2]]),
        unknown={"a": torch.distributions.LogNormal(0.0, 1.0), "u.lengthscale": (1, 2)},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_model_comes_back_identical_and_names_nothing_private(name):
    model = CASES[name]()
    with warnings.catch_warnings(action="error"):
        opened = reopened(reopened(model))
    assert not private_names(model)
    assert repr(opened) == repr(model)
    assert as_process(opened).space == as_process(model).space
    close(numbers(opened), numbers(model), 0)


def test_later_changes_to_the_arguments_do_not_reach_a_pickle():
    kernel, coefficient, unknown = td.matern(1.5), np.array([0.5]), {"lengthscale": [1, 2]}
    covariates = [td.Covariate(2, coefficient=coefficient)]
    model = td.Model(kernel, coordinates=2, covariates=covariates, unknown=unknown)
    kernel.outputscale, coefficient[0], unknown["lengthscale"][0] = 7.0, np.nan, 9
    covariates.clear()
    close(numbers(reopened(model)), numbers(model), 0)
    close(reopened(model).kernel.outputscale.detach(), 1.0)


def test_a_coefficient_that_was_left_out_stays_so():
    covariates = reopened([td.Covariate(2), td.Covariate(1, coefficient=0.0)])
    model = reopened(td.Model(td.matern(1.5), coordinates=1, covariates=covariates))
    regressors = as_process(model).mean_function.regressors
    assert [regressor.is_stated for regressor in regressors] == [False, True]


class Rough(td.Model):
    def __init__(self, source):
        super().__init__(td.matern(0.5))
        self.source = source


def test_a_subclass_and_its_attributes_survive():
    for duplicate in (reopened, copy.copy, copy.deepcopy):
        model = duplicate(Rough("a survey"))
        assert (type(model), model.source, model.hyperparameters["nu"]) == (Rough, "a survey", 0.5)


def test_a_prior_that_holds_a_graph_can_be_copied():
    prior = torch.distributions.LogNormal(2 * torch.zeros((), requires_grad=True), 1.0)
    model = td.Model(td.matern(1.5), unknown={"lengthscale": prior})
    close(numbers(copy.deepcopy(model)), numbers(model), 0)


def test_standard_errors_can_be_read_before_or_after_pickling():
    y = torch.stack([Y, -2 * Y])
    estimates = td.estimate(td.Model(td.matern(1.5), noise=0.01), X, y, {"variance": (0.01, 9)})
    y.zero_()
    unread = reopened(estimates)
    assert "stderr" not in vars(unread)
    close(unread.stderr["variance"], estimates.stderr["variance"], 0)
    close(reopened(estimates).stderr["variance"], estimates.stderr["variance"], 0)
