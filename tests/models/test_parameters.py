"""A fit is of the model that was written: its ties, constraints, frozen values and own parts."""

import pickle

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.kernels.contextual_lcea import LCEAKernel
from botorch.models.kernels.orthogonal_additive_kernel import OrthogonalAdditiveKernel
from gpytorch import kernels
from gpytorch.constraints import Interval
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import torchdisc as td
from tests.inference import regimes
from tests.inference.regimes import ALL_FOUR
from tests.support import EXAMPLE, array, close, model, scipy_matern
from torchdisc.botorch import Discrimination
from torchdisc.criteria import Ds, WorstCase
from torchdisc.models.model import as_process
from torchdisc.models.pairs import Pairs

X = torch.rand(24, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y = td.sample(model(2.5, 0.3, noise=0.02), X, 1, seed=0)[0]


def fitted(rival, fit=ALL_FOUR, x=X, y=Y):
    return td.compare([rival, model(0.5, noise=0.1)], x, y, fit=[fit, []])


def assert_survives_export(result, x=X, y=Y):
    """The fitted model's own kernel, evaluated by GPyTorch, gives the reported likelihood."""
    rival = result.models[0]
    covariance = array(rival.kernel(x).to_dense()) + rival.noise * np.eye(len(x))
    mean = array(rival.mean(x)) if callable(rival.mean) else np.full(len(x), rival.mean)
    expected = stats.multivariate_normal(mean, covariance).logpdf(array(y))
    close(result.log_likelihood[0], expected, 0, 1e-5)


def tied_by_tensor(kind=kernels.RBFKernel):
    first, second = kernels.RBFKernel(active_dims=[0]), kind(active_dims=[1])
    second.raw_lengthscale = first.raw_lengthscale
    return first * second


def test_a_shared_tensor_is_one_parameter():
    result, plain = fitted(tied_by_tensor()), fitted(kernels.RBFKernel())
    assert result.free_parameters[0] == 4
    close(result.log_likelihood, plain.log_likelihood, 0, 1e-6)
    values = result.models[0].hyperparameters
    close([values["0.lengthscale"], values["1.lengthscale"]], [values["0.lengthscale"]] * 2, 0)
    assert fitted(result.models[0].kernel).free_parameters[0] == 4
    mixed = fitted(tied_by_tensor(kernels.RQKernel), ["1.lengthscale", "noise"])
    assert mixed.fitted[0] == ["0.lengthscale", "1.lengthscale", "noise"]
    assert_survives_export(mixed)


def test_one_kernel_in_two_terms_is_one_set_of_parameters():
    shared = td.matern(2.5)
    result = fitted(shared * shared)
    assert result.free_parameters[0] == 4
    assert_survives_export(result)

    def cost(point):
        length, ratio = np.exp(point)
        covariance = scipy_matern(X, X, 2.5, length) ** 2 + ratio * np.eye(len(X))
        return -regimes.log_likelihood(covariance, array(Y), (0, np.inf))

    close(result.log_likelihood[0], -optimize.minimize(cost, [-1, -3]).fun, 0, 1e-6)


def test_criteria_vary_tied_parameters_together():
    tied, plain = (
        [td.Model(k, noise=0.1), EXAMPLE[0]] for k in (tied_by_tensor(), kernels.RBFKernel())
    )
    for by_name, by_kind in (
        (Ds("1.lengthscale", "noise"), Ds("lengthscale", "noise")),
        (WorstCase("kl", {0: {"0.lengthscale": [2]}}), WorstCase("kl", {0: {"lengthscale": [2]}})),
    ):
        close(td.score(tied, X, by_name), td.score(plain, X, by_kind), 1e-8)


def test_a_tie_that_cannot_be_kept_is_refused_by_name():
    kernel = tied_by_tensor()
    kernel.kernels[1].register_constraint("raw_lengthscale", Interval(0.1, 3))
    with pytest.raises(ValueError, match=r"0\.lengthscale and 1\.lengthscale share one tensor"):
        fitted(kernel)
    assert_survives_export(fitted(kernel, ["variance", "noise"]))


def test_frozen_parameters_stay_unless_named_in_full():
    kernel = td.matern(2.5, 3.0) + td.matern(0.5)
    kernel.kernels[0].base_kernel.raw_lengthscale.requires_grad_(False)
    for fit in (ALL_FOUR, "all"):
        result = fitted(kernel, fit)
        assert result.fixed[0] == ["0.lengthscale", "0.nu", "1.nu"]
        close(result.models[0].hyperparameters["0.lengthscale"], 3)
    assert "0.lengthscale" in fitted(result.models[0].kernel, ["lengthscale", "noise"]).fixed[0]
    assert fitted(kernel, ["0.lengthscale"]).fitted[0] == ["0.lengthscale"]

    alone = kernel.kernels[0]
    assert fitted(alone).fixed[0] == ["lengthscale", "nu"]
    assert fitted(alone, ["lengthscale"]).fitted[0] == ["lengthscale"]
    with pytest.raises(ValueError, match="frozen"):
        fitted(kernel.requires_grad_(False), ["lengthscale"])


def test_a_frozen_outer_variance_frees_the_inner_ones():
    kernel = kernels.ScaleKernel(td.matern(0.5) + td.matern(2.5, 0.3))
    kernel.raw_outputscale.requires_grad_(False)
    assert fitted(kernel, ["variance"]).fitted[0] == ["0.variance", "1.variance"]


@pytest.mark.parametrize("kind", [kernels.RBFKernel, kernels.RQKernel])
def test_constraints_hold_unless_fit_gives_bounds(kind):
    kernel = kernels.ScaleKernel(
        kind(lengthscale_constraint=Interval(2, 3)), outputscale_constraint=Interval(0.25, 0.5)
    )
    result = fitted(kernel)
    close(result.models[0].hyperparameters["lengthscale"], 2)
    assert 0.25 <= result.models[0].hyperparameters["variance"] <= 0.5 + 1e-12
    assert "lengthscale" in result.on_bound[0]
    assert_survives_export(result)
    close(fitted(result.models[0].kernel).log_likelihood, result.log_likelihood, 0, 1e-6)
    with pytest.warns(UserWarning, match="all the way to an end"):
        assert td.calibrate(model(2.5, 50), kernel, X, "l2").hyperparameters["lengthscale"] == 3

    released = fitted(kernel, {"lengthscale": (0.01, 10), "noise": None})
    assert released.models[0].hyperparameters["lengthscale"] < 1
    assert_survives_export(released)


def test_a_likelihoods_constraint_is_in_the_datas_units():
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=Interval(0.5, 0.75))
    gp = SingleTaskGP(X, 100 * Y[:, None], likelihood=likelihood)
    close(fitted(gp, y=100 * Y).models[0].noise, 0.5 * (100 * Y).var())


def test_a_linear_mean_gets_its_generalised_least_squares_weights(uniform, tensor):
    x = 1e3 * uniform(30, 3) + tensor([5e5, 5e6, 0])
    y = td.sample(model(1.5, 300, noise=0.1), x, 1, seed=0)[0] + x[:, 1] / 200
    results = []
    for seed in range(2):
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            rival = td.Model(td.matern(1.5), mean=gpytorch.means.LinearMean(3))
        results.append(fitted(rival, x=x, y=y))
    close(results[0].log_likelihood, results[1].log_likelihood, 1e-12)
    assert results[0].free_parameters[0] == 7
    values = results[0].models[0].hyperparameters
    covariance = scipy_matern(x, x, **values) + values["noise"] * np.eye(30)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    columns = np.c_[array(x - x.mean(0)), np.ones(30)]
    expected = np.linalg.lstsq(whitening @ columns, whitening @ array(y))[0]
    close(values["mean.weights"], expected[:3], 1e-5)
    close(results[0].models[0].mean(x), columns @ expected, 1e-7)


class Decay(gpytorch.means.Mean):
    def __init__(self):
        super().__init__()
        self.height, self.rate = (torch.nn.Parameter(torch.tensor(1.0)) for _ in range(2))

    def forward(self, x):
        return self.height * torch.exp(-self.rate * x[..., 0])


def test_a_mean_that_is_not_linear_in_its_parameters():
    y = 0.1 * Y + 5 * torch.exp(-3 * X[:, 0])
    result = fitted(td.Model(td.matern(2.5, 0.3, 0.01), mean=Decay(), noise=2e-4), ["mean"], y=y)
    law = stats.multivariate_normal(cov=scipy_matern(X, X, 2.5, 0.3, 0.01) + 2e-4 * np.eye(24))

    def cost(point):
        return -law.logpdf(array(y) - point[0] * np.exp(-point[1] * array(X[:, 0])) - point[2])

    close(result.log_likelihood[0], -optimize.minimize(cost, [5, 3, 0]).fun, 0, 1e-6)
    assert result.fitted[0] == ["mean.height", "mean.rate", "mean"]
    assert_survives_export(result, y=y)


class Rotated(kernels.Kernel):
    """Written with no thought of batches, and with a parameter that GPyTorch knows nothing of."""

    has_lengthscale = True

    def __init__(self, angle=0.0):
        super().__init__(ard_num_dims=2)
        self.angle = torch.nn.Parameter(torch.tensor(angle))

    def forward(self, x1, x2, **_):
        cos, sin = self.angle.cos(), self.angle.sin()
        rotation = torch.stack([torch.stack([cos, -sin]), torch.stack([sin, cos])])
        left, right = (x @ rotation / self.lengthscale for x in (x1, x2))
        return torch.exp(-self.covar_dist(left, right, square_dist=True) / 2)


def test_a_kernels_own_parameter_is_fitted():
    truth = Rotated(0.6).double()
    truth.lengthscale = torch.tensor([1.5, 0.15], dtype=torch.float64)
    y = td.sample(td.Model(truth, noise=0.001), X, 1, seed=0)[0]
    result = fitted(Rotated(), "all", y=y)
    miss = (result.models[0].hyperparameters["angle"] - 0.6 + np.pi / 4) % (np.pi / 2) - np.pi / 4
    assert abs(miss) < 4 * result.stderr[0]["angle"] < 0.3
    assert result.log_likelihood[0] > fitted(truth, y=y).log_likelihood[0]
    assert_survives_export(result, y=y)


class GreatCircle(kernels.Kernel):
    """On longitude and latitude in degrees, with its lengthscale in km."""

    has_lengthscale = True

    def forward(self, x1, x2, **_):
        left, right = x1.deg2rad().unsqueeze(-2), x2.deg2rad().unsqueeze(-3)
        halves = ((left - right) / 2).sin().square()
        chord = (halves[..., 1] + left[..., 1].cos() * right[..., 1].cos() * halves[..., 0]).sqrt()
        return torch.exp(-2 * 6371 * chord.asin() / self.lengthscale)


@pytest.mark.parametrize("stated", [200.0, 0.7])
def test_bounds_follow_a_kernels_own_units(stated):
    x, truth, rival = 3 * X + 40, GreatCircle().double(), GreatCircle().double()
    truth.lengthscale, rival.lengthscale = 200.0, stated
    y = td.sample(truth, x, 5, seed=0)
    found = td.estimate(rival, x, y, ["lengthscale"])
    wide = td.estimate(rival, x, y, {"lengthscale": (1e-3, 1e6)})
    close(found.log_likelihood, wide.log_likelihood, 0, 2e-6)
    assert (found.hyperparameters["lengthscale"] > 60).all()


def test_bounds_hold_the_models_own_values():
    rival = model(0.5, 500, 1e9, noise=1e-14)
    y = td.sample(rival, X, 5, seed=0)
    fits = td.estimate(rival, X, y, ["lengthscale"])
    assert (fits.log_likelihood >= td.log_likelihood(rival, X, y) - 1e-6).all()


def manhattan(x1, x2, square_dist=False, **_):
    distance = (x1.unsqueeze(-2) - x2.unsqueeze(-3)).abs().sum(-1)
    return distance.square() if square_dist else distance


@pytest.mark.parametrize(
    "make", [lambda: kernels.MaternKernel(0.5), kernels.RBFKernel, kernels.RQKernel]
)
@pytest.mark.parametrize("how", ["distance", "forward", "hook", "class"])
def test_a_kernel_is_stock_only_if_it_evaluates_as_stock(make, how, monkeypatch):
    kernel = make().double()
    stock = kernel(X).to_dense()
    if how == "distance":
        kernel.covar_dist = manhattan
    elif how == "forward":
        kernel.forward = lambda x1, x2, **_: torch.exp(-manhattan(x1, x2))
    elif how == "hook":
        kernel.register_forward_hook(lambda _, __, result: 2 * result)
    else:
        monkeypatch.setattr(kernels.Kernel, "covar_dist", staticmethod(manhattan))
    expected = kernel(X).to_dense()
    assert how == "hook" or (expected - stock).abs().max() > 0.01
    close(as_process(kernel).covariance(Pairs.within(X)), expected, 0, 1e-7)


def test_a_kernel_with_another_distance_is_fitted_with_it():
    kernel = kernels.MaternKernel(0.5)
    kernel.covar_dist = manhattan

    def cost(log_length):
        covariance = np.exp(-cdist(X, X, "cityblock") / np.exp(log_length))
        return -stats.multivariate_normal(cov=covariance).logpdf(Y)

    expected = -optimize.minimize_scalar(cost, (-1, 0)).fun
    close(fitted(kernel, ["lengthscale"]).log_likelihood[0], expected, 0, 1e-6)


class Restless(kernels.Kernel):
    def forward(self, x1, x2, **_):
        return torch.exp(-self.covar_dist(x1, x2) * (1 + torch.rand(())))


def test_a_random_kernel_is_one_kernel_or_is_refused():
    settled, state = kernels.RFFKernel(20, num_dims=2), torch.get_rng_state()
    for kernel, cause in ((kernels.RFFKernel(20), "num_dims"), (Restless(), "random numbers")):
        with pytest.raises(ValueError, match=cause):
            td.score([kernel, EXAMPLE[0]], X[:4], "kl")
    assert len({td.score([settled, EXAMPLE[0]], X[:4], "kl").item() for _ in range(3)}) == 1
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    "make",
    [
        lambda x, y: SingleTaskMultiFidelityGP(x, y, data_fidelities=[3], outcome_transform=None),
        lambda *_: OrthogonalAdditiveKernel(4, second_order=True, dtype=torch.float64),
        lambda *_: LCEAKernel({"a": [0, 1], "b": [2, 3]}, torch.Size()).double(),
    ],
)
@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.filterwarnings("ignore:.*does not handle batch")
def test_botorchs_own_kernels_give_their_dense_values_and_can_be_fitted(make, monkeypatch):
    monkeypatch.setattr(
        td.inference.maximum.method, "full_effort", lambda _: td.inference.maximum.climbing.BRIEF
    )
    x, y = X.view(12, 4), Y[:12]
    rival = make(x, y[:, None])
    kernel = getattr(rival, "covar_module", rival)
    expected = kernel(x).to_dense()  # This also leaves a graph in some of the kernels' caches.
    designs = torch.stack([x.flip(0), x])
    close(as_process(rival).covariance(Pairs.within(designs))[1], expected, 1e-7)
    result = fitted(rival, ["lengthscale", "noise"], x, y)
    assert result.log_likelihood[0] > fitted(rival, ["noise"], x, y).log_likelihood[0]
    assert_survives_export(result, x, y)


def test_every_public_object_pickles():
    models = [
        td.Model(tied_by_tensor(kernels.RQKernel), mean=Decay(), noise=0.1),
        SingleTaskGP(X, Y[:, None]),
    ]
    campaign = td.Campaign(models, X, fit=["noise"])
    campaign.tell(X[:8], Y[:8])
    estimates = td.estimate(models[0], X, Y, ["noise"])
    with pytest.raises(td.UnreachableRateError) as raised:
        td.sample_size(EXAMPLE, X[:2], 0.99)
    cases = [
        (campaign, lambda kept: kept.scores()),
        (campaign.comparison, lambda kept: td.log_likelihood(kept.models[0], X, Y)),
        (estimates, lambda kept: kept.stderr["noise"]),
        (Discrimination(models, X[:8], Y[:8]), lambda kept: kept(X[8:12].view(2, 2, 2))),
        (td.simulate(EXAMPLE, X, draws=9, seed=0), lambda kept: kept.confusion),
        (td.measures.simplex(EXAMPLE, 2, 2), lambda kept: kept.points),
        (raised.value, lambda kept: kept.best.points),
        (WorstCase(Ds("noise", []), {0: {"noise": [0.1]}}), lambda kept: td.score(models, X, kept)),
    ]
    for name in td.criteria.registry.NAMED:
        if name != "ds":
            slope = td.Model(response="normal(a*s, 1)", inputs=["s", "t"], unknown={"a": (1, 2)})
            rivals = [slope] if name == "parameter_information" else EXAMPLE
            cases.append((td.Campaign(rivals, X[:3], criterion=name), lambda kept: kept.scores()))
    for item, read in cases:
        close(read(pickle.loads(pickle.dumps(item))), read(item))
