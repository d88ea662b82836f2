"""Fits and evidences find an oscillator's period, even where red noise hides it."""

import numpy as np
import pytest
from scipy import linalg, optimize, special

import torchdisc as td
from tests.series import covariance, matern, oscillator, record, with_error_bars
from tests.support import close

pytestmark = pytest.mark.slow
RIVAL = with_error_bars(td.matern(0.5) + td.oscillator(1.0, 1.0))


def log_density(matrix, y):
    lower = linalg.cholesky(matrix, lower=True)
    whitened = linalg.solve_triangular(lower, y, lower=True)
    return -(whitened @ whitened + len(y) * np.log(2 * np.pi)) / 2 - np.log(lower.diagonal()).sum()


@pytest.mark.parametrize(("period", "quality", "variance"), [(3.1, 60, 0.012), (7.0, 3, 0.06)])
def test_a_weak_oscillation_on_red_noise_is_found_from_any_start(period, quality, variance):
    x = record(900, span=1000) * [1, 0.4]
    truth = with_error_bars(td.matern(0.5, 50.0) + td.oscillator(period, quality, variance))
    y = td.sample(truth, x, 4, seed=1)
    found = td.estimate(RIVAL, x, y, "all")
    errors = found.stderr["1.period"]
    assert ((found.hyperparameters["1.period"] - period).abs() < 4 * errors).all()
    assert (errors < 0.3 * period / quality).all()
    assert (found.log_likelihood > td.log_likelihood(truth, x, y)).all()
    assert not (found.failed | found.unconfirmed).any()


def test_two_oscillators_are_both_found():
    x = td.grid([(0, 600)], 1201)
    y = td.sample(
        td.Model(td.oscillator(31.0, 20) + td.oscillator(4.3, 40, 0.05), noise=0.1), x, 1, seed=0
    )
    found = td.estimate(td.oscillator(1, 1) + td.oscillator(2, 1), x, y[0], "all").hyperparameters
    close(sorted([found["0.period"], found["1.period"]]), [4.3, 31], 0.04)


def test_the_maximum_and_its_errors_are_scipys():
    x = record(120, span=100)
    y = td.sample(with_error_bars(td.oscillator(6.0, 8.0)), x, 1, seed=2)[0].numpy()

    def cost(values):
        variance, period, quality = values
        formula = oscillator(period, quality)
        return -log_density(covariance(lambda lag: variance * formula(lag), x), y)

    best = optimize.minimize(
        cost, [1, 6, 8], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-11}
    )
    names = ["variance", "period", "quality"]
    found = td.estimate(with_error_bars(td.oscillator(50.0, 0.7)), x, y, names)
    close(found.log_likelihood, -best.fun, 0, 1e-6)
    close([found.hyperparameters[name] for name in names], best.x, 1e-3)
    steps = np.diag(1e-3 * best.x)
    bends = [
        [sum(a * b * cost(best.x + a * u + b * v) for a in (1, -1) for b in (1, -1)) for u in steps]
        for v in steps
    ]
    errors = np.sqrt(np.linalg.inv(np.array(bends) / 4).diagonal()) * steps.diagonal()
    close([found.stderr[name] for name in names], errors, 2e-3)


def test_the_evidence_over_period_and_quality_is_that_of_a_dense_grid():
    x = record(50, span=100)
    kernel = td.matern(0.5, 20.0) + td.oscillator(4.0, 30.0, 0.15)
    y = td.sample(with_error_bars(kernel), x, 1, seed=3)[0].numpy()
    red, lags = covariance(matern(0.5, 20), x), abs(x[:, :1] - x[:, 0])
    periods, qualities = (
        low * (high / low) ** ((np.arange(k) + 0.5) / k)
        for low, high, k in ((2, 30, 900), (2, 50, 8))
    )
    grid = [log_density(red + 0.15 * oscillator(p, q)(lags), y) for p in periods for q in qualities]
    model = with_error_bars(kernel, unknown={"period": (2, 30), "quality": (2, 50)})
    found = td.Posterior([model], x, y)
    close(found.log_evidence[0], special.logsumexp(grid) - np.log(len(grid)), 0, 0.03)
