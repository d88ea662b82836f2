"""Fitted periods on uneven records, where they may lie far below the gaps."""

import warnings

import numpy as np
import pytest
import torch
from gpytorch.kernels import PeriodicKernel, RBFKernel
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import torchdisc as td
from tests.support import ROOT, close
from torchdisc.inference.fit_setup.periodogram import _power
from torchdisc.models.periods import period_range

NIGHTS = np.loadtxt(ROOT / "tests/tables/faults/nights.csv", delimiter=",", skiprows=1)


def covariance(t, period, sharpness, noise, decay):
    lag = t[:, None] - t
    cycle = -2 * np.sin(np.pi * lag / period) ** 2 / sharpness
    return np.exp(cycle - (lag / decay) ** 2 / 2) + noise * np.eye(len(t))


def period_of(fit):
    return next(value.item() for name, value in fit.hyperparameters.items() if "period" in name)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (3, 12)])
def test_a_period_below_the_gaps_is_found(bounds):
    fit = td.estimate(
        PeriodicKernel(), NIGHTS[:, :1], NIGHTS[:, 1], {"all": None, "period": bounds}
    )
    close([period_of(fit), fit.log_likelihood], [4.2290, -20.0084], 0, 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the data do not settle", "ignore:in 1 of 1 fits")
@pytest.mark.parametrize("seed", [0, *(k for k in range(1, 6))])
@pytest.mark.parametrize(
    ("period", "visits", "decay"), [(2.7, 1, np.inf), (7.0, 1, 120.0), (11.3, 3, np.inf)]
)
def test_no_climb_from_the_true_values_gets_higher(period, visits, decay, seed):
    random = np.random.default_rng(seed)
    nights = np.sort(random.choice(400, 60 // visits, False))[:, None]
    t = (nights + random.uniform(0.6, 0.8, (len(nights), visits))).ravel()
    truth = np.log([period, 1.0, 0.04, min(decay, 1e9)])
    y = np.linalg.cholesky(covariance(t, *np.exp(truth))) @ random.normal(size=len(t))
    plain = minimize(
        lambda x: -multivariate_normal(cov=covariance(t, *np.exp(x), decay)).logpdf(y),
        truth[:3],
        method="Nelder-Mead",
        options={"initial_simplex": truth[:3] + np.diag([1e-3, 0.3, 0.3, 0])[:, :3]},
    )
    kernel = PeriodicKernel() if decay == np.inf else RBFKernel() * PeriodicKernel()
    fit = td.estimate(kernel, t[:, None] + 2459000, y, "all")
    assert fit.log_likelihood > -plain.fun - 1e-3
    close(period_of(fit), period, 0.03)


@pytest.mark.slow
def test_an_alias_that_fits_as_well_is_named_and_the_longer_is_taken():
    t = np.sort(np.random.default_rng(0).choice(120, 40, False)).astype(float)
    y = np.sin(2 * np.pi * t / 11.3) + np.random.default_rng(1).normal(0, 0.1, 40)
    fit = [{"all": None, "period": (1.02, 30)}, "all"]
    with pytest.warns(UserWarning, match=r"period_length 11\.29.*but period_length 1\.097"):
        found = td.compare([PeriodicKernel(), td.matern(1.5)], t[:, None], y, fit=fit)
    best, (alias,) = found.models[0].hyperparameters["period_length"], found.aliases[0]
    close(1 / alias["period_length"], 1 - 1 / best, 1e-5)
    close(alias["log_likelihood"], found.log_likelihood[0], 0, 1e-3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        close(period_of(td.estimate(PeriodicKernel(), t[:, None], y, "all")), best, 1e-5)


def test_only_a_lattice_stops_the_search_at_twice_its_step():
    months = np.arange("1990-01", "2000-01", dtype="datetime64[M]").astype("M8[D]").astype(float)
    days = np.sort(np.random.default_rng(0).choice(400, 50, False)).astype(float)
    scattered = days + np.random.default_rng(0).uniform(0, 1, 50)
    shortest = [period_range(torch.tensor(t)[None, :, None])[0] for t in (months, days, scattered)]
    close(torch.cat(shortest).flatten()[:2], [2 * 365.25 / 12, 2], 1e-3)
    close(shortest[2].item(), np.median(np.diff(scattered)) / 20)


def test_the_periodogram_is_the_plain_sum():
    t, y = torch.tensor(NIGHTS - NIGHTS[0]).T[:, None]
    first, step = t.new_tensor([0.01]), t.new_tensor([0.003])
    phases = 2j * np.pi * np.outer(t, 0.01 + 0.003 * np.arange(49))
    close(_power(t, y, first, step, 7), abs(y.numpy() @ np.exp(phases)) ** 2)
