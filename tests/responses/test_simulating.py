"""Hit rates, designs and runs of responses, against sums over all outcomes."""

import itertools

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchdisc as td
from tests.responses.support import (
    FORGETTING,
    LAGS,
    RECALLED,
    column,
    log_evidence,
    prior_grid,
    recall,
    response,
)
from tests.support import array, close
from torchdisc.inference.integral import sampling
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.models.model import as_process
from torchdisc.simulation.runs import sampled

KNOWN = [response("binomial(6, exp(-t))"), response("beta_binomial(6, 1/(1 + t)^2, 0.1)")]
CANDIDATES = column([0, 0.3, 0.7, 1.5, 3, 6])


def known_masses(t):
    """Each rival's probability of every data set at these sites, (2, 7 ** n)."""
    y, t = np.array(list(itertools.product(range(7), repeat=len(t)))), np.maximum(t, 1e-12)
    share = 1 / (1 + t) ** 2
    laws = stats.binom(6, np.exp(-t)), stats.betabinom(6, 10 * share, 10 - 10 * share)
    return np.stack([law.pmf(y).prod(-1) for law in laws])


def exact_rate(t):
    return known_masses(np.asarray(t, dtype=float).flatten()).max(0).sum() / 2


def test_known_rivals_are_told_apart_as_often_as_a_sum_says(tensor):
    designs = tensor([[[0.3], [1.5], [3.0]], [[0.7], [0.7], [6.0]]])
    found = td.simulate(KNOWN, designs, draws=20_000, seed=0)
    close(found.average, [exact_rate(array(t)) for t in designs], 0, 0.01)
    close(found.average[1], td.simulate(KNOWN, designs[1], draws=20_000, seed=0).average)


def test_unknown_rivals_are_told_apart_as_often_as_a_sum_says():
    t, y = np.array([0.0, 60]), np.array(list(itertools.product(range(11), repeat=2)))
    masses = [law(t).pmf(y[:, None]).prod(-1).mean(-1) for law in recall(60)]
    found = td.simulate(FORGETTING.models, column(t), draws=4000, seed=0)
    close(found.average, np.max(masses, 0).sum() / 2, 0, 0.02)


def test_data_in_hand_are_kept_and_the_truth_follows_them():
    t, y = np.r_[LAGS, 1.0], np.c_[np.tile(RECALLED, (11, 1)), np.arange(11)]
    masses = np.array([law(t).pmf(y[:, None]).prod(-1).mean(-1) for law in recall(60)])
    given = column(LAGS), RECALLED
    found = td.simulate(FORGETTING.models, [[1.0]], draws=3000, seed=0, given=given)
    close(found.average, masses.max(0).sum() / masses.sum(), 0, 0.025)


def test_fitted_rivals_are_told_apart_as_often_as_by_closed_forms():
    t = np.array([1.0, 2, 4])
    models = [response(f"poisson(a*t^{k})", parameters={"a": 2}) for k in (1, 2)]
    y = stats.poisson(2 * t).rvs((40_000, 3), random_state=0)
    fits = [stats.multinomial.logpmf(y, y.sum(-1), t**k / (t**k).sum()) for k in (1, 2)]
    found = td.simulate(models, column(t), draws=1500, seed=0, fit="all", truth=models[0])
    close(found.average, np.mean(fits[0] > fits[1]), 0, 0.035)


def test_the_design_is_nearly_the_best_of_all():
    design = td.optimize(KNOWN, CANDIDATES, 3, replicates=True)
    every = itertools.combinations_with_replacement(CANDIDATES[:, 0], 3)
    assert exact_rate(array(design.points)) > max(map(exact_rate, every)) - 0.015


def test_the_sample_size_reaches_its_rate():
    found = td.sample_size(KNOWN, CANDIDATES, 0.72, replicates=True)
    assert exact_rate(array(found.points)) > 0.71
    assert exact_rate(array(found.points)[1:]) < 0.73


def test_known_runs_choose_by_the_exact_information_and_weigh_exactly():
    found = td.simulate_sequential(KNOWN, CANDIDATES, [3], runs=30, keep=True, replicates=True)
    masses = np.stack([known_masses(t) for t in CANDIDATES])
    paths, ys = array(found.paths).reshape(-1, 3), array(found.observations).reshape(-1, 3)
    for path, y, last in zip(paths, ys, array(found.log_posterior).reshape(-1, 2), strict=True):
        share = np.full(2, 0.5)
        for t, count in zip(path, y.astype(int), strict=True):
            gain = special.entr(share @ masses).sum(-1) - special.entr(masses).sum(-1) @ share
            index = np.flatnonzero(CANDIDATES[:, 0] == t)[0]
            assert gain[index] >= gain.max() * (1 - 1e-6)
            share = share * masses[index, :, count] / (share @ masses[index, :, count])
        close(np.exp(last), share, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"q": 2}, {"criterion": "predictive_kl", "start": 2}])
def test_the_probabilities_of_runs_are_those_on_a_grid(options):
    models, sites = FORGETTING.models, FORGETTING.candidates[::4]
    found = td.simulate_sequential(
        models, sites, [6], runs=12, keep=True, replicates=True, **options
    )
    t, y = array(found.paths).reshape(-1, 1, 6), array(found.observations).reshape(-1, 1, 6)
    first, second = (special.logsumexp(law(t).logpmf(y).sum(-1), -1) for law in recall(80))
    gaps = array(found.log_posterior.diff().flatten()) - (second - first)
    assert np.sqrt(np.mean(gaps**2)) < 0.1


def test_fitted_runs_have_the_fits_of_their_data():
    models = [response(f"poisson(a*t^{k})", parameters={"a": 9}) for k in (1, 2)]
    found = td.simulate_sequential(
        models, column([1, 2, 3]), [4], start=2, runs=5, fit="all", keep=True, replicates=True
    )
    exact = found.observations.sum(-1) / found.paths[..., 0].sum(-1)
    close(found.estimates[0]["a"][..., 0], exact, 1e-4)


def test_paired_runs_and_the_bench_see_the_same_counts():
    found = td.simulate_sequential(
        KNOWN, CANDIDATES, [4], runs=6, seed=3, keep=True, paired=True, replicates=True
    )
    runs = td.Runs(KNOWN, CANDIDATES, runs=6, seed=3, replicates=True)
    for _ in range(4):
        runs.observe(runs.choose())
    assert torch.equal(runs.x, found.paths) and torch.equal(runs.y, found.observations)


@pytest.mark.parametrize("unknown", [None, {"lengthscale": (0.3, 3)}])
@pytest.mark.parametrize("criterion", [None, "total_information", "random", "space_filling"])
def test_fields_with_proper_priors_may_start_from_no_data(unknown, criterion):
    models = [td.Model(td.matern(nu), noise=0.01, unknown=unknown) for nu in (0.5, 2.5)]
    sites = td.grid([(0, 3)], 13)
    found = td.simulate_sequential(models, sites, [1, 5], runs=3, keep=True, criterion=criterion)
    close(found.log_posterior[0].exp(), 0.5, 1e-6)
    exact = td.Posterior(models, found.paths, found.observations).probabilities
    close(found.log_posterior[1].exp(), exact, 0, 0.02)


def test_what_is_any_needs_a_start():
    models = [td.Model(td.matern(nu), unknown={"mean": "any"}) for nu in (0.5, 2.5)]
    with pytest.raises(ValueError, match="start is missing"):
        td.simulate_sequential(models, CANDIDATES, [3], runs=2)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [("a*exp(-b*t)", (False, False)), ("a*b*t", (True, False)), ("t^a + t^b", (True, True))],
)
def test_a_ridge_is_told_from_twin_peaks(formula, expected):
    model = response(f"poisson({formula})", unknown=dict.fromkeys("ab", (0.2, 2)))
    (integrand,) = integrands_for([as_process(model)], td.grid([(0.5, 4)], 30))
    assert (integrand.sampling.is_ambiguous, integrand.sampling.has_twin_peaks) == expected


@pytest.mark.slow
@pytest.mark.parametrize("rate", [lambda a, b, t: 9 * a * b * t, lambda a, b, t: t**a + t**b])
def test_runs_keep_the_whole_of_a_ridge_and_of_twin_peaks(rate):
    unknown, sites = dict.fromkeys("ab", (0.2, 2)), td.grid([(0.5, 30)], 30)
    model = response(lambda t, a, b: torch.distributions.Poisson(rate(a, b, t)), unknown=unknown)
    runs = td.Runs([model], sites, runs=10, seed=0, replicates=True)
    for _ in range(8):
        runs.observe(runs.choose())
    a, b = prior_grid(*[stats.uniform(0.2, 1.8)] * 2, count=500)
    data = zip(array(runs.x[0, ..., 0]), array(runs.y[0]), strict=True)
    exact = [log_evidence(stats.poisson(rate(a, b, t)), y) for t, y in data]
    close(runs.posterior.log_evidence.flatten(), exact, 0, 0.2)


def test_a_run_keeps_a_twin_peak_that_its_new_search_has_lost(monkeypatch):
    model = response("normal(t^a + t^b, 0.05)", unknown=dict.fromkeys("ab", (0.2, 2)))
    runs = td.Runs([model], column([0.3, 3, 0.1, 2, 4]), runs=6, seed=0)
    runs.observe([0, 1])
    assert runs.posterior.log_evidence.isfinite().all()  # Reading it draws the first sample.
    explored = sampling._Sampler._explored
    monkeypatch.setattr(sampling._Sampler, "_explored", lambda *a: explored(*a).sort(-1).values)
    monkeypatch.setattr(sampled, "_RESAMPLING_ERROR", 0.0)
    runs.observe([2])
    a, b = prior_grid(*[stats.uniform(0.2, 1.8)] * 2, count=700)
    data = zip(array(runs.x[0, ..., 0]), array(runs.y[0]), strict=True)
    exact = [log_evidence(stats.norm(t**a + t**b, 0.05), y) for t, y in data]
    close(runs.posterior.log_evidence.flatten(), exact, 0, 0.2)
