"""Evidences, fits, forecasts and checks of responses, against grids and SciPy's optimiser."""

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats
from torch import distributions as D

import torchdisc as td
from tests.responses.support import (
    ASSAYS,
    FORGETTING,
    LAGS,
    LIMIT,
    RECALLED,
    TIMES,
    column,
    joint_weights,
    log_density,
    log_evidence,
    prior_grid,
    recall,
    response,
)
from tests.support import array, close

GROWING = "normal(A*exp(-k*t), 0.3 + s*A*exp(-k*t))"


def test_the_evidences_of_forgetting(tensor):
    found = td.compare(FORGETTING.models, tensor(column(LAGS)), tensor(RECALLED))
    close(found.log_evidence, [-8.769, -10.010], 0, 0.02)
    close(found.log_evidence, [log_evidence(law(LAGS), RECALLED) for law in recall()], 0, 0.02)
    assert not found.caveats


def test_a_function_gives_the_evidence_of_a_conjugate_prior():
    t, y = np.array([1.0, 2, 4, 8]), np.array([2.0, 9, 11, 30])
    model = response(lambda t, rate: D.Poisson(rate * t), unknown={"rate": D.Gamma(2.0, 0.5)})
    found = td.Posterior([model, response("poisson(3*t)")], column(t), y)
    after = stats.gamma(2 + y.sum(), scale=1 / (0.5 + t.sum()))
    known = stats.poisson(3 * t).logpmf(y).sum()
    exact = known + stats.gamma(2, scale=2).logpdf(3) - after.logpdf(3)
    close(found.log_evidence, [exact, known], 0, 0.01)
    forecast = found.predict([[5.0]])
    close(forecast.mean.flatten(), [5 * after.mean(), 15], 0.01)
    close(forecast.variance.flatten(), [5 * after.mean() + 25 * after.var(), 15], 0.02)


def test_the_evidences_under_a_detection_limit():
    unknown = {"A": D.Uniform(5.0, 20.0), "k": D.Uniform(0.1, 0.6)}
    options = {"unknown": unknown, "detection_limit": LIMIT}
    models = [
        response(GROWING, parameters={"s": 0.1}, **options),
        response("student(4, A*exp(-k*t), 0.4)", **options),
        td.Model(mean="A/(1 + k*t)^2", inputs=["t"], noise=0.25, **options),
    ]
    height, rate = prior_grid(stats.uniform(5, 15), stats.uniform(0.1, 0.5))
    mean = height * np.exp(-rate * TIMES)
    laws = [
        stats.norm(mean, 0.3 + 0.1 * mean),
        stats.t(4, mean, 0.4),
        stats.norm(height / (1 + rate * TIMES) ** 2, 0.5),
    ]
    found = td.compare(models, column(TIMES), ASSAYS)
    close(found.log_evidence, [log_evidence(law, ASSAYS, LIMIT) for law in laws], 0, 0.02)
    lower = td.compare(models, column(TIMES), np.where(ASSAYS <= LIMIT, -7.0, ASSAYS))
    close(lower.log_evidence, found.log_evidence)


def test_a_normal_response_is_the_equation_with_its_noise_and_a_field_may_be_its_rival():
    unknown = {"A": (5, 20), "k": (0.1, 0.6)}
    equation = td.Model(mean="A*exp(-k*t)", inputs=["t"], noise=0.25, unknown=unknown)
    field = td.Model(td.matern(1.5, 5.0, 20.0), noise=0.25, unknown={"lengthscale": (1, 20)})
    sites, found = column([0.5, 5, 20]), []
    for model in (equation, response("normal(A*exp(-k*t), 0.5)", unknown=unknown)):
        found.append(td.Posterior([model, field], column(TIMES), ASSAYS))
    close(found[1].log_evidence, found[0].log_evidence, 0, 0.02)
    close(found[1].predict(sites).mean, found[0].predict(sites).mean, 0.02, 0.003)
    close(found[1].predict(sites).variance, found[0].predict(sites).variance, 0.03)


def test_values_under_which_an_argument_is_out_of_range_are_impossible():
    models = [response("bernoulli(p*t)", unknown={"p": D.Uniform(0.0, 1.0)})] * 2
    found = td.compare(models, column([2, 2, 1]), [1, 0, 1])
    exact = integrate.quad(lambda p: (2 * p) * (1 - 2 * p) * p, 0, 0.5)[0]
    close(found.log_evidence, [np.log(exact)] * 2, 0, 0.02)
    close(found.undefined_share, 0.5, 0, 0.01)


def test_a_batch_and_an_update_are_each_data_set_alone():
    x, y = column(LAGS), np.stack([RECALLED, [10, 10, 9, 3, 0], [4, 1, 0, 0, 0]])
    together = td.Posterior(FORGETTING.models, x, y)
    later = td.Posterior(FORGETTING.models, x[:2], y[:, :2]).update(x[2:], y[:, 2:])
    exact = [[log_evidence(law(LAGS), row) for law in recall()] for row in y]
    alone = [td.Posterior(FORGETTING.models, x, row).log_evidence for row in y]
    close(together.log_evidence, torch.stack(alone))
    close(together.log_evidence, exact, 0, 0.03)
    assert (abs(array(later.log_evidence) - exact) < 4 * array(later.evidence_error) + 0.01).all()


def test_the_forecast_is_the_mixture_on_a_grid():
    laws, sites = recall(), np.array([1.0, 50])
    forecast = td.Posterior(FORGETTING.models, column(LAGS), RECALLED).predict(column(sites))
    for index, law in enumerate(laws):
        (weight,) = joint_weights([law(LAGS).logpmf(RECALLED).sum(-1)])
        mean = weight @ law(sites).mean()
        close(forecast.mean[index, 0], mean, 0.01)
        variance = weight @ (law(sites).var() + (law(sites).mean() - mean) ** 2)
        close(forecast.variance[index, 0], variance, 0.02)


SITES = np.linspace(0.2, 8, 40)
FITS = {
    "poisson(a*exp(-b*t))": ([30, 0.4], lambda a, b: stats.poisson(a * np.exp(-b * SITES))),
    "bernoulli(1/(1 + exp(a - b*t)))": (
        [2, 0.6],
        lambda a, b: stats.bernoulli(1 / (1 + np.exp(a - b * SITES))),
    ),
    "negative_binomial(a*t, b)": ([6, 2], lambda a, b: stats.nbinom(b, b / (b + a * SITES))),
    "beta_binomial(20, exp(-a*t), b)": (
        [0.2, 0.15],
        lambda a, b: stats.betabinom(20, np.exp(-a * SITES) / b, -np.expm1(-a * SITES) / b),
    ),
    "student(4, a*t, b)": ([-3e6, 2e6], lambda a, b: stats.t(4, a * SITES, b)),
    "normal(a*t, b*t)": ([2e-9, 5e-10], lambda a, b: stats.norm(a * SITES, b * SITES)),
    "lognormal(a - t/3, b)": ([1, 0.5], lambda a, b: stats.lognorm(b, 0, np.exp(a - SITES / 3))),
}


@pytest.mark.parametrize("formula", FITS)
def test_a_fit_and_its_errors_are_scipys(formula):
    true, law = FITS[formula]
    y = law(*true).rvs(random_state=3).astype(float)
    limit = 0.5 if "lognormal" in formula else None

    def cost(scaled):
        return -np.nan_to_num(log_density(law(*(scaled * true)), y, limit).sum(), nan=-np.inf)

    options = {"xatol": 1e-9, "fatol": 1e-12}
    best = optimize.minimize(cost, [1, 1], method="Nelder-Mead", options=options)
    steps = 1e-4 * np.eye(2)
    curvature = [
        [sum(i * j * cost(best.x + i * u + j * v) for i in (1, -1) for j in (1, -1)) for u in steps]
        for v in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-8))) * np.abs(true)

    stated = dict(zip("ab", 3 * np.abs(true), strict=True))
    model = response(formula, parameters=stated, detection_limit=limit)
    found = td.estimate(model, column(SITES), y, "all")
    close(found.log_likelihood, -best.fun, 0, 1e-6)
    close([found.hyperparameters[name] for name in "ab"], best.x * true, 1e-3)
    close([found.stderr[name] for name in "ab"], errors, 1e-2)


def test_a_fit_may_end_at_the_edge_of_an_arguments_range_and_is_charged_for_what_it_determines():
    models = [
        response("binomial(5, a*exp(-b*t))", parameters={"a": 0.5, "b": 0.5}),
        response("binomial(5, a*b + 0*t)", parameters={"a": 0.5, "b": 0.5}),
    ]
    t, y = np.array([0.0, 0, 1, 2, 4]), np.array([5.0, 5, 4, 2, 1])
    found = td.compare(models, column(t), y, fit="all")
    best = optimize.minimize_scalar(
        lambda b: -stats.binom(5, np.exp(-b * t)).logpmf(y).sum(), (0.1, 0.5)
    )
    close(found.log_likelihood, [-best.fun, stats.binom(5, 17 / 25).logpmf(y).sum()], 0, 1e-4)
    assert found.on_bound[0] == ["a"] and found.free_parameters == [2, 1]


def test_batched_fits_are_the_closed_form():
    t = np.array([1.0, 2, 5])
    y = stats.poisson(4 * t).rvs((50, 3), random_state=0)
    found = td.estimate(response("poisson(a*t)", parameters={"a": 1}), column(t), y, "all")
    close(found.hyperparameters["a"], y.sum(-1) / t.sum(), 1e-5)


def test_the_fit_check_keeps_its_level_for_counts_and_finds_overdispersion():
    models = [response("poisson(t/4)"), response("negative_binomial(t/4, 0.5)")]
    x = column(SITES)
    plain = [td.compare(models, x, y) for y in td.sample(models[0], x, 60, seed=0)]
    assert sum(found.rejected[0] for found in plain) <= 3
    residuals = torch.cat([found.loo_residuals[0] for found in plain])
    close([residuals.mean(), residuals.std()], [0, 1], 0, 0.12)
    wide = [response(f) for f in ("poisson(5*t)", "negative_binomial(5*t, 1)")]
    assert td.compare(wide, x, td.sample(wide[1], x, 1, seed=0)[0]).rejected == [True, False]


def test_the_fit_check_does_not_depend_on_the_order_of_the_rows():
    models = [response("poisson(t/4)"), response("poisson(t/3)")]
    y, order = td.sample(models[0], column(SITES), 1, seed=0)[0], np.arange(40)[::-1].copy()
    first, second = (td.compare(models, column(SITES[k]), y[k]) for k in (slice(None), order))
    close(first.goodness_of_fit, second.goodness_of_fit)


def test_a_p_value_is_the_exact_one():
    models = [response("poisson(2*t)"), response("poisson(3*t)")]
    found = td.significance(models, column([1, 2, 1]), [4, 5, 3], draws=20_000)
    close(found.p_value, stats.poisson(8).sf(11), 0, 4 * found.stderr.item())


def test_groups_of_unequal_length_are_each_alone():
    groups = {"all": (column(LAGS), RECALLED), "few": (column(LAGS[:3]), RECALLED[:3])}
    x, y = map(np.concatenate, zip(*groups.values(), strict=True))
    found = td.compare_each(FORGETTING.models, x, y, by=["all"] * 5 + ["few"] * 3)
    exact = [[log_evidence(law(x[:, 0]), y) for law in recall()] for x, y in groups.values()]
    close(found.log_evidence, exact, 0, 0.1)
