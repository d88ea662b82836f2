import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import torchdisc as td
from tests.series import record, with_error_bars
from tests.support import THREE, close

X = td.grid([(0, 4)], 12)
Y = (2 * X[:, 0]).sin() + 0.3 * (9 * X[:, 0]).cos()
LINE = np.linspace(0, 1, 15)[:, None]


def test_a_shift_of_the_mean_gives_the_normal_p_value(tensor):
    models = [td.Model(td.NuggetKernel(), mean=mean, name=f"at {mean}") for mean in (1.0, 0.0)]
    test = td.significance(models, tensor(X), tensor(Y) + 0.3, null="at 0.0", draws=40_000, seed=1)
    z = (Y + 0.3).sum().item() / 12**0.5
    close(test.statistic, 12**0.5 * z - 6)
    assert abs(test.p_value - stats.norm.sf(z)) < 3 * test.stderr
    exceedances = (test.simulated >= test.statistic).sum()
    close(test.p_value, (1 + exceedances.item()) / 40_001)
    assert (test.null, test.failed, test.simulated.shape) == (1, 0, (40_000,))


def test_a_fitted_slope_gives_the_p_value_of_the_f_test():
    options = {"inputs": ["t"], "parameters": {"a": 0, "b": 0}}
    models = [
        td.Model(mean="a", inputs=["t"], parameters={"a": 0}),
        td.Model(mean="a + b*t", **options),
    ]
    y = 50 + 0.8 * LINE[:, 0] + np.cos(30 * LINE[:, 0])
    test = td.significance(models, LINE, y, fit="all", draws=1500)
    assert abs(test.p_value - stats.linregress(LINE[:, 0], y).pvalue) < 3 * test.stderr


def test_the_statistic_is_the_log_odds_of_all_the_others_and_a_seed_fixes_the_draws():
    options = {"null": 1, "prior": [0.5, 0.3, 0.2]}
    test = td.significance(THREE, X, Y, draws=100, **options)
    share = td.compare(THREE, X, Y, prior=options["prior"]).probabilities[1]
    close(test.statistic, ((1 - share) / share).log())
    more, other = (
        td.significance(THREE, X, Y, draws=5000, seed=seed, **options) for seed in (0, 1)
    )
    close(more.simulated[:100], test.simulated)
    assert not torch.equal(other.simulated, more.simulated)
    close(pickle.loads(pickle.dumps(test)).p_value, test.p_value)


@pytest.mark.slow
def test_p_values_are_uniform_under_a_known_null():
    x = record(25)
    models = [
        with_error_bars(td.matern(0.5, 5.0) + extra)
        for extra in (td.matern(0.5), td.oscillator(3, 9))
    ]
    data = td.sample(models[0], x, 300, seed=0)
    found = [
        td.significance(models, x, y, draws=199, seed=k).p_value.item() for k, y in enumerate(data)
    ]
    assert stats.kstest(found, "uniform").pvalue > 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*could change the verdict")
@pytest.mark.parametrize(("is_fitted", "n"), [(False, 12), (True, 60)])
def test_p_values_are_not_too_small_under_an_unknown_null(is_fitted, n):
    """A fit stands in for the truth, so it needs more rows than a posterior does."""
    x = td.grid([(0, n / 3)], n)
    unknown = {"lengthscale": (0.3, 3), "variance": "any", "mean": "any"}
    models = [td.Model(td.matern(nu), noise=0.01, unknown=unknown) for nu in (0.5, 2.5)]
    data = 7 + 30 * td.sample(models[0], x, 100, seed=0, parameters="priors")
    options = {"fit": ["lengthscale", "variance", "mean"]} if is_fitted else {}
    rivals = [td.Model(td.matern(nu), noise=9.0) for nu in (0.5, 2.5)] if is_fitted else models
    found = [td.significance(rivals, x, y, draws=99, seed=k, **options) for k, y in enumerate(data)]
    p_values = np.array([test.p_value.item() for test in found])
    assert stats.kstest(p_values, "uniform", alternative="greater").pvalue > 0.02
    assert stats.binomtest(int((p_values <= 0.1).sum()), 100, 0.1, "greater").pvalue > 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*do not settle the period")
@pytest.mark.parametrize("is_fitted", [False, True])
def test_an_oscillation_is_significant_and_red_noise_is_not(is_fitted):
    x, red = record(80, span=100), td.matern(0.5, 20.0)
    stated, options = ({}, {"fit": "all"}) if is_fitted else ({"unknown": "all"}, {})
    models = [with_error_bars(kernel, **stated) for kernel in (red, red + td.oscillator(1, 1))]
    for truth, is_small in ((red + td.oscillator(6.0, 30.0), True), (red, False)):
        y = td.sample(with_error_bars(truth), x, 1, seed=1)[0]
        test = td.significance(models, x, y, draws=49, **options)
        assert (test.statistic > test.simulated.max()) == is_small


def test_a_larger_model_that_adds_nothing_has_a_p_value_of_one():
    models = [td.Model(td.matern(1.5), noise=0.1)] * 2
    assert td.significance(models, X, Y, fit=["lengthscale"], draws=20).p_value == 1


def test_several_outputs_with_a_gap():
    laws = [
        td.Model(mean={"u": "t", "v": law}, inputs=["t"], noise={"u": 1, "v": 1})
        for law in ("0*t", "t")
    ]
    y = np.column_stack([LINE, LINE / 2])
    y[14, 1] = np.nan
    test = td.significance(laws, LINE, y, draws=8000)
    assert abs(test.p_value - stats.norm.sf(np.linalg.norm(LINE[:14]) / 2)) < 3 * test.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"null": 3}, "there are 3 models"),
        ({"null": -1}, "at least 0"),
        ({"null": "red"}, "unknown model for null"),
        ({"draws": 0}, "at least 1"),
        ({"draws": 10**7 + 1}, "the limit is 10,000,000"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        td.significance(THREE, X, Y, **options)
