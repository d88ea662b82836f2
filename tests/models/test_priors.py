import pickle

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from gpytorch import kernels, priors
from scipy import integrate, stats
from torch import distributions

import torchdisc as td
from tests.support import close
from torchdisc.criteria import Range
from torchdisc.models.model import as_process

X = torch.rand(10, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y = 40 + 7 * X.sum(-1, keepdim=True).sin()
LEVELS = np.array([0.001, 0.2, 0.5, 0.9, 0.999])


def quantiles(model, name):
    process = as_process(model)
    unknowns = pickle.loads(pickle.dumps(process.unknowns))
    levels = torch.tensor(LEVELS)[:, None].expand(-1, len(unknowns.axes))
    return process.at(unknowns.quantile(levels)).values[name].squeeze(-1)


@pytest.mark.parametrize(
    ("name", "prior", "reference"),
    [
        ("lengthscale", (0.1, 30), stats.loguniform(0.1, 30)),
        ("lengthscale", Range(0.1, 30), stats.loguniform(0.1, 30)),
        ("mean", (1, 30), stats.uniform(1, 29)),
        ("mean", distributions.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
        ("lengthscale", distributions.Uniform(0.5, 4.0), stats.uniform(0.5, 3.5)),
        ("lengthscale", distributions.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
        ("noise", priors.GammaPrior(1.125, 0.0625), stats.gamma(1.125, scale=16)),
        ("variance", priors.LogNormalPrior(-4.0, 1.0), stats.lognorm(1, scale=np.exp(-4))),
        (
            "nu",
            distributions.Beta(2.0, 3.0),
            stats.truncate(stats.make_distribution(stats.beta)(a=2, b=3), 0.01),
        ),
    ],
)
def test_priors_have_their_quantiles(name, prior, reference):
    state = torch.get_rng_state()
    expected = getattr(reference, "ppf", None) or reference.icdf
    close(quantiles(td.Model(td.matern(1.5), unknown={name: prior}), name), expected(LEVELS), 1e-4)
    assert torch.equal(torch.get_rng_state(), state)


def test_the_noise_ratio_follows_the_variance():
    model = td.Model(td.matern(1, 1, 3) + td.matern(2, 1, 4), unknown={"noise_ratio": (0.1, 1)})
    close(quantiles(model, "noise"), 7 * stats.loguniform(0.1, 1).ppf(LEVELS))
    assert model.unknown == ["noise"]


def test_each_component_may_have_its_own_prior():
    for prior, medians in (
        ([(1, 4), (10, 40)], [2, 20]),
        (distributions.LogNormal(torch.tensor([0.0, 2.0]), 1.0), np.exp([0, 2])),
    ):
        model = td.Model(td.matern(1, [1, 1]), unknown={"lengthscale": prior})
        close(quantiles(model, "lengthscale")[2], medians, 1e-4)


def test_registered_priors_are_told_apart_and_cut_to_constraints():
    kernel = kernels.PeriodicKernel(
        lengthscale_prior=priors.GammaPrior(3.0, 6.0),
        period_length_prior=priors.NormalPrior(2.0, 1.0),
        period_length_constraint=gpytorch.constraints.Interval(1, 4),
    )
    model = td.Model(kernel, unknown="priors")
    close(quantiles(model, "lengthscale"), stats.gamma(3, scale=1 / 6).ppf(LEVELS), 1e-4)
    close(quantiles(model, "period_length"), stats.truncnorm(-1, 2, 2).ppf(LEVELS), 1e-4)
    assert td.Model(kernel, unknown={"period": "priors"}).unknown == ["period_length"]


def test_a_botorch_models_priors_are_in_the_datas_units():
    gp = SingleTaskGP(X, Y)
    model = td.Model(gp, unknown="priors", name="default")
    assert model.unknown == ["lengthscale", "noise"]
    floor = stats.norm.cdf(np.log(1e-4) + 4)
    expected = Y.var().item() * np.exp(stats.norm.ppf(floor + LEVELS * (1 - floor)) - 4)
    close(quantiles(model, "noise"), expected, 1e-4)
    result = td.compare([model, gp], X, Y, threshold=0.99999)
    assert result.evidence_error[0] < 0.011
    assert len(result.intervals[0]["lengthscale"]) == 2


def fully_bayesian():
    """Left uninitialised, since building one needs JAX."""
    return SaasFullyBayesianSingleTaskGP.__new__(SaasFullyBayesianSingleTaskGP)


def with_a_prior_on_a_root():
    kernel = kernels.RBFKernel()
    kernel.register_prior(
        "root", priors.NormalPrior(0, 1), lambda module: module.lengthscale.sqrt()
    )
    return kernel


@pytest.mark.parametrize(
    ("kernel", "unknown", "cause"),
    [
        (td.matern(1), {"lenghtscale": (1, 2)}, "did you mean 'lengthscale'"),
        (td.matern(1), {"lengthscale": "any"}, "evidence does not exist"),
        (td.matern(1), {"lengthscale": (0, 2)}, "greater than 0"),
        (td.matern(1), {"lengthscale": (2, 1)}, "low < high"),
        (td.matern(1), {"lengthscale": 2}, r"must be \(low, high\)"),
        (td.matern(1), {"nu": (1, 1e4)}, "at most 1000"),
        (td.matern(1), {"noise": (1, 2), "noise_ratio": (1, 2)}, "not both"),
        (td.matern(1), {"noise": (1, 2), "variance": "any"}, "give noise_ratio"),
        (td.matern(1), {"noise": distributions.Gamma(1e-2, 1e-2)}, "too vague"),
        (td.matern(1), {"noise": distributions.Normal(-9.0, 1.0)}, "outside"),
        (td.matern(1), {"noise": distributions.Poisson(3.0)}, "continuous"),
        (td.matern(1), ["lengthscale"], "must map names"),
        (td.matern(1), "priors", "carries none"),
        (with_a_prior_on_a_root(), "priors", "'root' of RBFKernel"),
        (fully_bayesian(), "priors", "State them on a kernel"),
    ],
)
def test_priors_that_cannot_be_used_are_refused_by_cause(kernel, unknown, cause):
    with pytest.raises(ValueError, match=cause):
        td.Model(kernel, unknown=unknown)


@pytest.mark.parametrize(
    ("prior", "density", "ends"),
    [
        (priors.UniformPrior(1.2, 3.6, transform=torch.sqrt), lambda x: 1, (1.44, 12.96)),
        (priors.UniformPrior(0.25, 2.0, transform=torch.reciprocal), lambda x: 1, (0.5, 4)),
        (
            priors.NormalPrior(-5.0, 0.01, transform=torch.log),
            lambda x: np.exp(-(((np.log(x) + 5) / 0.01) ** 2) / 2),
            (0.006, 0.0075),
        ),
        (
            priors.GammaPrior(3.0, 2.0, transform=torch.square),
            lambda x: x**4 / np.exp(2 * x * x),
            (0, 6),
        ),
    ],
)
def test_a_priors_transform_means_what_it_does_in_gpytorch(prior, density, ends):
    kernel = gpytorch.kernels.RBFKernel(lengthscale_prior=prior)
    for model in (
        td.Model(kernel, unknown="priors"),
        td.Model(kernel, unknown={"lengthscale": prior}),
    ):
        process, shares = as_process(model), torch.tensor([[0.01], [0.5], [0.99]]).double()
        found = process.at(process.unknowns.quantile(shares)).values["lengthscale"].flatten()
        masses = [integrate.quad(density, ends[0], end)[0] for end in (*found.tolist(), ends[1])]
        close(np.array(masses[:3]) / masses[3], shares.flatten(), 0, 1e-5)


def test_a_transform_that_turns_back_is_refused():
    with pytest.raises(ValueError, match="only rise, or only fall"):
        td.Model(
            td.matern(1.5), unknown={"lengthscale": priors.NormalPrior(0, 1, transform=torch.sin)}
        )
