"""Designs and simulations that start from the data in hand."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchdisc as td
from tests import rate_laws
from tests.inference import brute_force
from tests.support import PRIOR, THREE, UNKNOWN, array, close, scipy_law, scipy_predict
from torchdisc.criteria import KrigingVariance

VALUES = [rival.hyperparameters for rival in THREE]


@pytest.fixture
def given(uniform):
    x = 3 * uniform(6, 2)
    return x, td.sample(THREE[1], x.cpu(), 1, seed=2)[0].to(x)


def posterior(x, y):
    logs = [stats.multivariate_normal(*scipy_law(values, x)).logpdf(array(y)) for values in VALUES]
    return special.softmax(np.log(PRIOR) + logs)


def within(found, expected, count):
    assert np.abs(array(found) - expected).max() < 4 * 0.5 * np.sqrt(count)


@pytest.mark.slow
def test_verdicts_are_those_of_conditioned_fields_and_all_the_data(given, uniform):
    new, shares = 3 * uniform(4, 2), posterior(*given)
    laws = [stats.multivariate_normal(*scipy_predict(values, *given, new)) for values in VALUES]
    expected = []
    for law in laws:
        y = law.rvs(100_000, np.random.default_rng(0))
        winners = np.argmax(
            [np.log(p) + law.logpdf(y) for p, law in zip(shares, laws, strict=True)], 0
        )
        expected.append(np.bincount(winners, minlength=3) / 100_000)
    found = td.simulate(THREE, new, draws=100_000, seed=0, prior=PRIOR, given=given)
    within(found.confusion, expected, 2e-5)
    close(found.average, array(found.right) @ shares)
    both = td.simulate(THREE, new.expand(2, 4, 2), draws=100_000, seed=0, prior=PRIOR, given=given)
    close(both.confusion[1], found.confusion)


def test_unknown_parameters_come_from_the_posterior(given):
    """With one more site, the hit rate is the integral of the largest weighted predictive."""
    (x, y), ranges = given, ((0.3, 3), (1e-4, 0.1))
    new, values = x[:1] + 0.1, np.linspace(-8, 8, 2001)[:, None]
    shares = special.softmax([brute_force.log_evidence(x, y, nu, *ranges) for nu in (0.5, 2.5)])
    densities = []
    for nu in (0.5, 2.5):
        weights, locations, scales = brute_force.mixture(x, y, new, nu, *ranges, panels=4)
        densities.append(stats.t(5, locations[:, 0], scales[:, 0]).pdf(values) @ weights * 0.008)
    winners = np.argmax(shares[:, None] * densities, 0)
    found = td.simulate(UNKNOWN, new, draws=20_000, seed=0, given=given)
    within(
        found.right,
        [density[winners == k].sum() for k, density in enumerate(densities)],
        1 / 20_000,
    )
    close(found.average, array(found.right) @ shares, 1e-3)


@pytest.mark.parametrize("paired", [False, True])
def test_sequential_runs_go_through_the_data(given, uniform, paired):
    sites, (x, y) = 3 * uniform(2, 2), given
    options = {"runs": 4000, "seed": 0, "prior": PRIOR, "keep": True, "paired": paired}
    found = td.simulate_sequential(THREE, sites, [1, 2], given=given, **options)
    assert found.paths.shape == (3, 4000, 2, 2)
    order = (found.paths[0, :, :, 0] == sites[1, 0]).long()
    seen = array(found.observations[0].gather(-1, order))
    mean, covariance = scipy_predict(VALUES[0], x, y, sites)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (seen - mean).T)
    close(white.mean(1), 0, 0, 0.07)
    close(np.cov(white), np.eye(2), 0, 0.1)
    whole = torch.cat([x, found.paths[1, 7]]), torch.cat([y, found.observations[1, 7]])
    close(found.log_posterior[-1, 1, 7].exp(), posterior(*whole), 1e-7)
    close(found.average, array(found.right) @ posterior(x, y))


@pytest.mark.slow
def test_runs_with_unknown_parameters_agree_with_a_fixed_design(given, uniform):
    sites = given[0][:2] + 0.1
    fixed = td.simulate(UNKNOWN, sites, draws=10_000, seed=0, given=given)
    runs = td.simulate_sequential(UNKNOWN, sites, [2], runs=500, seed=0, given=given)
    within(runs.right[0], array(fixed.right), 1 / 450)


def test_criteria_are_those_of_the_conditioned_models(given, uniform):
    sites, (x, y) = 3 * uniform(12, 2), given
    pairs = torch.combinations(torch.arange(12), 2)

    def divergence(new):
        (m, a), (n, b) = (scipy_predict(stated, x, y, new) for stated in VALUES[:2])
        both = np.linalg.inv(a) + np.linalg.inv(b)
        return (
            np.trace(np.linalg.solve(a, b) + np.linalg.solve(b, a)) - 4 + (m - n) @ both @ (m - n)
        ) / 2

    values = [divergence(sites[pair]) for pair in pairs]
    found = td.optimize(THREE[:2], sites, 2, "kl", given=given)
    assert found.indices.tolist() == pairs[np.argmax(values)].tolist()
    mapped = td.optimize(THREE, sites, 2, "kriging_variance", given=given, prior=PRIOR)
    whole = torch.cat([x, mapped.points])
    close(mapped.value, td.score(THREE, whole, KrigingVariance(sites), prior=posterior(x, y)))


@pytest.mark.slow
def test_sample_size_counts_what_the_data_already_say(given, uniform):
    sites, options = 3 * uniform(40, 2), {"given": given, "prior": PRIOR, "draws": 2000}
    now = posterior(*given).max()
    enough = td.sample_size(THREE, sites, now - 0.01, **options)
    assert len(enough.points) == 0
    close(enough.hit_rate, now)
    more = td.sample_size(THREE, sites, now + 0.1, map_loss=0.2, **options)
    close(more.hit_rate, td.simulate(THREE, more.points, seed=0, **options).average)
    assert len(more.points) > 0


def test_fitted_truths_are_the_estimates(given, uniform):
    new, fit = 3 * uniform(4, 2), ["lengthscale"]
    fitted = td.compare(THREE[:2], *given, fit=fit)
    found = td.simulate(THREE[:2], new, draws=300, seed=0, fit=fit, given=given)
    alone = td.simulate(
        THREE[:2], new, draws=300, seed=0, fit=fit, given=given, truth=fitted.models[0]
    )
    within(found.confusion[0], array(alone.confusion[0]), 2 / 300)
    close(found.average, found.right @ fitted.probabilities, 1e-6)


@pytest.mark.slow
def test_equations_start_from_data_with_a_missing_output():
    x = torch.tensor([[20.0, 5], [20, 15], [20, 30], [5, 40]], dtype=torch.float64)
    y = rate_laws.KNOWN.mean(x)
    y[2, 1] = torch.nan
    sites, models = td.grid([(5, 55), (5, 55)], 3), rate_laws.LAWS
    design = td.optimize(models, sites, 1, given=(x, y)).points
    now = td.compare(models, x, y).posterior.max()
    assert td.simulate(models, design, draws=40, seed=0, given=(x, y)).average > now
    assert td.simulate_sequential(models, sites, [3], runs=10, seed=0, given=(x, y)).average > now


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([[0.0]], "a pair"),
        (([[0.0]], [1.0, 2.0]), "y"),
        (([[0.0]], [float("nan")]), "NaN|finite"),
        (([[0.0, 1.0]], [1.0]), "given"),
        (([[0.0], [0.0]], [1.0, 2.0]), "given"),
    ],
)
def test_mistakes_are_named(given, cause):
    models, sites = [td.matern(0.5), td.matern(2.5)], td.grid([(1, 2)], 3)
    for call in (
        lambda: td.optimize(models, sites, 1, given=given),
        lambda: td.simulate(models, sites, draws=5, seed=0, given=given),
        lambda: td.simulate_sequential(models, sites, [1], runs=1, seed=0, given=given),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
