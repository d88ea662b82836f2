import numpy as np
import pytest
import torch
from gpytorch import kernels
from scipy import optimize, stats

import torchdisc as td
from tests.inference import regimes
from tests.inference.regimes import ALL_FOUR
from tests.support import array, close, model, scipy_law
from torchdisc.inference.maximum import climbing, fitting
from torchdisc.inference.maximum.fits import snap_to_bounds


@pytest.mark.parametrize("compare", [regimes.sums, regimes.ard])
@pytest.mark.parametrize("seed", range(4))
def test_against_many_scipy_starts(compare, seed):
    fits, maximum = compare(seed, starts=6)
    assert fits.log_likelihood > maximum - regimes.SHORT


def seasonal(period):
    periodic = kernels.PeriodicKernel().double()
    periodic.period_length = torch.tensor(period, dtype=torch.float64)
    return td.Model(kernels.ScaleKernel(periodic) + td.matern(1.5, 30), noise=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("stated", "fit"), [(4.8, [*ALL_FOUR, "period"]), (23.0, "all")])
def test_a_period_is_found_from_the_spectrum(stated, fit, uniform):
    t = 100 * uniform(70, 1)
    y = td.sample(seasonal(5.0), t, 1, seed=1)[0]
    found = td.estimate(seasonal(stated), t, y, fit)
    period, error = found.hyperparameters["0.period_length"], found.stderr["0.period_length"]
    assert abs(period - 5) < 4 * error < 0.1
    assert found.log_likelihood > td.estimate(seasonal(5.0), t, y, ALL_FOUR).log_likelihood
    assert found.fixed == ["1.nu"]


def test_what_is_not_fitted_is_listed(uniform):
    t = 20 * uniform(12, 1)
    result = td.compare([seasonal(4.8), model(1.5)], t, t[:, 0].sin(), fit=["variance", "mean"])
    assert result.fitted == [["0.variance", "1.variance", "mean"], ["variance", "mean"]]
    assert "0.period_length" in result.fixed[0]
    assert result.fixed[1] == ["lengthscale", "nu", "noise"]


@pytest.mark.slow
def test_a_spectral_mixture_counts_its_weights_once(uniform):
    t = 30 * uniform(50, 1)
    y = (2 * torch.pi * 0.4 * t[:, 0]).sin() + 0.1 * td.sample(model(0.5, 1e-3), t, 1, seed=0)[0]
    mixture = kernels.SpectralMixtureKernel(1, ard_num_dims=1)
    result = td.compare([mixture, model(1.5)], t, y, fit="all")
    close(result.models[0].hyperparameters["mixture_means"], 0.4, 0.01)
    assert (result.free_parameters, result.winner) == ([5, 4], 0)
    assert result.fixed[0] == ["mixture_weights"]


@pytest.mark.slow
def test_a_maximum_that_was_reached_only_once_is_reported(monkeypatch, uniform):
    t = 100 * uniform(70, 1)
    y = td.sample(seasonal(5.0), t, 1, seed=1)[0]
    assert not td.estimate(seasonal(23.0), t, y, "all").unconfirmed
    # Two climbs: one from the wrong period that the model states, and one from the spectrum.
    monkeypatch.setattr(fitting, "usual_effort", lambda *_: climbing.Effort(16, (1,)))
    with pytest.warns(UserWarning, match="reached the highest only once"):
        found = td.estimate(seasonal(1.0), t, y, {"all": None, "period": {"start": 23.0}})
    assert found.unconfirmed


def test_bounds_on_the_mean_hold(uniform):
    x = 3 * uniform(15, 2)
    y = td.sample(model(1.5, noise=0.1), x, 6, seed=0) + 3 * uniform(6, 1)
    held = td.estimate(model(1.5), x, y, {"mean": (-9, 1), "lengthscale": None, "variance": None})
    loose = td.estimate(model(1.5), x, y, ["mean", "lengthscale", "variance"])
    at_one = td.estimate(model(1.5, mean=1), x, y, ["lengthscale", "variance"])
    outside = loose.hyperparameters["mean"] > 1
    assert 0 < outside.sum() < len(y)
    assert torch.equal(held.on_bound, outside)
    expected = torch.where(outside, at_one.log_likelihood, loose.log_likelihood)
    close(held.log_likelihood, expected, 0, 2e-6)


@pytest.mark.parametrize("lengthscale", [0.8, [0.5, 1.5]])
def test_standard_errors_against_scipys_hessian(lengthscale, uniform):
    rival, x = model(1.5, lengthscale, noise=0.2), 4 * uniform(60, 2)
    y = td.sample(rival, x, 1, seed=3)[0]
    found = td.estimate(rival, x, y, ALL_FOUR)
    best = np.hstack([array(found.hyperparameters[key]) for key in ALL_FOUR[:3]])

    def law(point, mean=0.0):
        values = {"lengthscale": point[:-2], "variance": point[-2], "noise": point[-1]}
        return scipy_law({"nu": 1.5, "mean": mean, **values}, x)

    def cost(point):
        return -regimes.log_likelihood(law(point)[1], array(y))

    hessian = optimize.approx_fprime(best, lambda at: optimize.approx_fprime(at, cost, 1e-5), 1e-5)
    errors = np.hstack([array(found.stderr[key]) for key in ALL_FOUR[:3]])
    close(errors, np.sqrt(np.diag(np.linalg.inv(hessian))), 5e-3)
    close(found.stderr["mean"], np.linalg.inv(law(best)[1]).sum() ** -0.5, 1e-5)


def test_standard_errors_describe_the_scatter_and_are_withheld_on_bounds(uniform):
    rival, x = model(0.5, 0.3, noise=0.5), 6 * uniform(80, 2)
    y = td.sample(rival, x, 300, seed=0)
    found = td.estimate(rival, x, y, ["noise", "mean"])
    for key, truth in (("noise", 0.5), ("mean", 0.0)):
        z = (found.hyperparameters[key] - truth) / found.stderr[key]
        close(stats.iqr(array(z), scale="normal"), 1, 0.15)
    pressed = td.compare([rival, rival], x, y[0], fit={"noise": (5, 6), "mean": None})
    assert pressed.stderr[0]["noise"] is None
    assert pressed.stderr[0]["mean"] > 0


def test_a_bound_that_is_missed_only_by_rounding_counts_as_reached(tensor):
    x, bounds = tensor([[1 + 1e-14], [1.01]]), (tensor([[1.0]] * 2), tensor([[5.0]] * 2))
    noisy = tensor([1e-5] * 2)  # As is the likelihood of a nearly singular covariance.
    flags = snap_to_bounds(lambda *_: noisy, x, tensor([0.0] * 2), bounds, [0], 1e-9)[2]
    assert flags.tolist() == [[True], [False]]
