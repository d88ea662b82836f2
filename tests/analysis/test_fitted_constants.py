"""Predictions of fitted equations, against universal kriging on their slopes."""

import json

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import torchdisc as td
from tests.inference.test_constants import DOSE, DOSE_STATED, FAULTS, law, table
from tests.stand_in import GPU, StandIn
from tests.study.support import command
from tests.support import array, close, scipy_matern
from torchdisc.analysis.comparison import checked_data, weigh
from torchdisc.analysis.mapping import Coverage, FieldMoments

X = np.linspace(0, 4, 14)[:, None]
Y = 2 * np.exp(-0.8 * X[:, 0]) + np.random.default_rng(0).normal(0, 0.05, 14)
SITES = np.array([[0.1], [2.0], [7.0]])


def slopes(x, a, b):
    return np.c_[np.exp(-b * x), -a * x * np.exp(-b * x)]


def weighed(model, x, y, fit="mean"):
    return weigh(*checked_data([model, model], x, y, fit=fit))


def moments(model, x, y, fit="mean", sites=SITES):
    weighing = weighed(model, x, y, fit)
    return weighing, FieldMoments.at(weighing.state, torch.as_tensor(sites))


def bordered(covariance, columns):
    return np.block([[covariance, columns], [columns.T, np.zeros((columns.shape[1],) * 2)]])


@pytest.mark.parametrize("variance", [0, 0.01])
def test_the_variance_and_the_coverage_carry_the_constants(variance):
    kernel = td.matern(1.5, 1, variance) if variance else None
    weighing, at = moments(law("a*exp(-b*x)", {"a": 1, "b": 1}, 0.002, kernel), X, Y)
    found = weighing.comparison
    a, b = (found.models[0].hyperparameters[name] for name in "ab")
    system = bordered(variance * scipy_matern(X, X, 1.5, 1) + 0.002 * np.eye(14), slopes(X, a, b))
    sides = np.r_[variance * scipy_matern(X, SITES, 1.5, 1), slopes(SITES, a, b).T]
    weights, residuals = np.linalg.solve(system, sides), Y - a * np.exp(-b * X[:, 0])
    close(at.variance[0], variance - (sides * weights).sum(0), 1e-7)
    close(at.mean[0], a * np.exp(-b * SITES[:, 0]) + residuals @ weights[:14], 0, 1e-6)

    inverse = np.linalg.inv(system)[:14, :14]
    scores = inverse @ residuals / np.sqrt(inverse.diagonal())
    left = 1 - weighing.state.rivals[0].leverage()[0]
    close(found.loo_residuals[0] / left.sqrt(), scores, 0, 1e-5)
    within = [(abs(scores) <= stats.norm.ppf(level)).sum() for level in (0.975, 0.75)]
    assert Coverage.of(weighing) == (14, *within)
    held = weighed(found.models[0], X, Y, None)
    assert variance or Coverage.of(held) != (14, *within)


def test_several_outputs_with_correlated_noise_and_a_gap():
    noise = np.array([[0.004, 0.001], [0.001, 0.002]])
    y = np.c_[Y, 0.8 * X[:, 0] + 0.03 * np.cos(5 * X[:, 0])]
    y[3, 1] = np.nan
    weighing, at = moments(law({"u": "a*exp(-b*x)", "v": "b*x"}, {"a": 1, "b": 1}, noise), X, y)
    a, b = (weighing.comparison.models[0].hyperparameters[name] for name in "ab")

    def both(x):
        return np.stack([slopes(x, a, b), np.c_[0 * x, x]], 1).reshape(-1, 2)

    seen = ~np.isnan(y).ravel()
    covariance, columns = linalg.block_diag(*[noise] * 14)[seen][:, seen], both(X)[seen]
    inverse = np.linalg.inv(columns.T @ np.linalg.solve(covariance, columns))
    close(at.variance[0].flatten(), (both(SITES) @ inverse * both(SITES)).sum(-1), 1e-7)
    assert Coverage.of(weighing).size == 27


def test_a_site_without_a_gradient_and_constants_that_repeat_each_other():
    found, at = moments(law(DOSE, DOSE_STATED), *table("dose"), "all", np.zeros((1, 1)))
    close(at.variance[0].sqrt(), [found.comparison.stderr[0]["d"]], 1e-6)
    twice = moments(law("a*exp(-b*c*x)", {"a": 1, "b": 1, "c": 2}), X, Y, "all")[1]
    once = moments(law("a*exp(-b*x)", {"a": 1, "b": 1}), X, Y, "all")[1]
    close(twice.variance, once.variance, 1e-4)


def test_where_the_fitted_curve_is_undefined_and_just_beside():
    model, y = (
        law("a*sqrt(x - b)", {"a": 1, "b": -1}),
        2 * np.sqrt(X[:, 0] + 1) + 0.1 * np.cos(9 * X[:, 0]),
    )
    fit = td.estimate(model, X, y, "all")
    sites = array(fit.hyperparameters["b"] + fit.stderr["b"] * torch.tensor([[-1], [1.6], [1.7]]))
    mixed = moments(model, X, y, "all", sites)[1].mixed(torch.tensor([0.5, 0.5]).double())
    assert mixed.mean[0].isnan().tolist() == [True, True, False]
    assert mixed.variance[0, :2].isnan().all() and mixed.variance[0, 2] > 0


@pytest.mark.parametrize("fit", [["a", "b", "c"], ["c"]])
def test_a_jump_may_be_anywhere_between_two_sites(fit):
    x = np.arange(10.0)[:, None]
    model = law("where(x < c, a, b)", {"a": 1.5, "b": 2.5, "c": 3}, 0.01)
    at = moments(
        model, x, 1.5 + (x[:, 0] > 4) + 1e-9 * x[:, 0], fit, np.array([[3.5], [4.1], [4.6], [5.5]])
    )[1]
    share = np.array([0, 0.1, 0.6, 1])
    close(at.mean[0], 1.5 + share, 1e-6)
    close(at.variance[0], share * (1 - share) + ("a" in fit) * 0.01 / 5, 1e-6, 1e-12)


def test_a_line_in_unix_time_keeps_the_error_of_its_slope():
    found, at = moments(law("p + q*x", {"p": 0, "q": 1}), 1.7e9 + 15 * X, Y, "all", 1.7e9 + SITES)
    weights = np.c_[SITES**0, SITES] @ np.linalg.pinv(np.c_[X**0, 15 * X])
    noise = found.comparison.models[0].hyperparameters["noise"]
    close(at.variance[0], noise * (weights**2).sum(1), 1e-5)


@pytest.mark.parametrize("noise", [0.01, 0.002, 0.3, 7.0])
def test_a_fixed_equation_has_no_variance(noise):
    assert not moments(law("a*exp(-b*x)", {"a": 1, "b": 1}, noise), X, Y, None)[1].variance.any()


@pytest.mark.parametrize("formula", ["a*exp(-b*x)", "where(x < b, a, 0.3)"])
def test_it_runs_on_a_gpu(formula):
    model = law(formula, {"a": 1, "b": 1}, 0.002, td.matern(1.5, 1, 0.01))
    x, y, sites = map(torch.tensor, (X, Y, np.r_[SITES, X[1:] - 0.1]))
    weighing, expected = moments(model, x, y, sites=sites)
    with StandIn():
        placed = weighed(model, x.to(GPU), y.to(GPU))
        at = FieldMoments.at(placed.state, sites.to(GPU))
        close(at.mean.cpu(), expected.mean, 1e-6)
        close(at.variance.cpu(), expected.variance, 1e-6)
        close(placed.state.rivals[0].leverage().cpu(), weighing.state.rivals[0].leverage(), 1e-6)


def test_the_command_gives_the_standard_deviation_of_the_fitted_curve(capsys):
    files = [str(FAULTS / name) for name in ("laws.toml", "decay.csv")]
    assert (
        command("predict", *files, "--coords", "x", "--value", "y", "--fit", "all", "--json") == 0
    )
    printed = json.loads(capsys.readouterr().out)
    columns = dict(zip(printed["columns"], np.array(printed["predictions"]).T, strict=True))
    x, y = table("decay")
    fit = td.estimate(law("a*exp(-b*x)", {"a": 1, "b": 1}), x, y, "all").hyperparameters
    noise, a, b = (array(fit[name]) for name in ("noise", "a", "b"))
    wanted = np.linalg.pinv(slopes(x, a, b)).T @ slopes(np.arange(0.5, 9)[:, None], a, b).T
    close(columns["sd_first"], np.sqrt(noise) * np.linalg.norm(wanted, axis=0), 1e-5)
