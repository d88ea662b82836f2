"""Runs at any sites, and the bounds on what they have learnt."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as D

import torchdisc as td
from tests.responses.support import column, informations, prior_grid, response
from tests.support import THREE, UNKNOWN, array, close, scipy_law

SLOPE = {"a": D.Normal(0.0, 1.0)}
LINES = {
    "response": response("normal(a*t, 1)", unknown=SLOPE),
    "function": response(lambda t, a: D.Normal(a * t, 1.0), unknown=SLOPE),
    "equation": td.Model(mean="a*t", inputs=["t"], noise=1.0, unknown=SLOPE),
    "outputs": td.Model(
        mean={"u": "0.6*a*t", "v": "0.8*a*t"}, inputs=["t"], noise=1.0, unknown=SLOPE
    ),
}
SITES = column([0.5, 1, 2])


def leaf(values, device="cpu"):
    return torch.tensor(values, dtype=torch.float64, device=device, requires_grad=True)


@pytest.mark.parametrize("kind", LINES)
def test_the_gain_and_its_slope_are_those_of_the_linear_model(kind, tensor, device):
    runs = td.Runs([LINES[kind]], tensor(SITES), runs=3000, seed=0)
    runs.observe([2])
    t = leaf([[1.0], [-2.0]], device)
    runs.measure(t)
    gain = runs.information_gain(500)
    assert gain.lower <= gain.upper
    close([gain.lower.item(), gain.upper.item()], math.log(10) / 2, 0, 3 * gain.stderr.item())
    close(torch.autograd.grad(gain.lower, t)[0], array(t) / 10, 0.12)


def test_the_bounds_enclose_a_gain_that_few_contrasts_cannot_reach():
    runs = td.Runs([LINES["response"]], SITES, runs=500, seed=0)
    assert runs.information_gain(10).lower == 0
    runs.measure([[1000.0]])
    gain = runs.information_gain(10)
    assert gain.lower <= math.log(11) < math.log(1000) < gain.upper


def test_counts_gain_the_summed_information_and_have_its_slope():
    unknown = {"p": D.Uniform(0.2, 1.0)}
    models = [response(f"binomial(8, p*{law})", unknown=unknown) for law in ("t", "t^3")]
    (p,) = prior_grid(stats.uniform(0.2, 0.8))

    def exact(t):
        masses = [stats.binom(8, p * t**k).pmf(np.arange(9)[:, None, None]) for k in (1, 3)]
        return sum(informations(masses, [np.full(200, share / 200) for share in (0.3, 0.7)]))[0]

    runs, t = td.Runs(models, [[0.5]], runs=20_000, seed=0, prior=[0.3, 0.7]), leaf([[0.4]])
    assert not runs.measure(t).requires_grad
    gain = runs.information_gain(200)
    close(gain.lower, exact(0.4), 0, 3 * gain.stderr.item())
    close(torch.autograd.grad(gain.lower, t)[0], (exact(0.401) - exact(0.399)) / 0.002, 0.12)


def test_known_fields_gain_what_their_probabilities_say():
    runs = td.Runs(THREE, SITES, runs=50, seed=0)
    runs.observe([0, 2])
    runs.measure([[0.7]])
    own = torch.stack([runs.posterior.probabilities[k, :, k] for k in range(3)])
    gain = runs.information_gain(3)
    close([gain.lower, gain.upper], (3 * own).log().mean())


def test_a_nuisance_is_not_counted_and_the_bounds_meet_the_evidences():
    runs = td.Runs(UNKNOWN, td.grid([(0, 3)], 7), runs=20, seed=0)
    runs.observe([0, 1, 2, 4, 6])
    own = []
    for k, nu in enumerate((0.5, 2.5)):
        for run in range(20):
            truth = {name: value[k, run].item() for name, value in runs.true_parameters.items()}
            rest = {"mean": "any", "variance": "any"}
            kernel = td.matern(nu, truth["lengthscale"])
            point = td.Model(kernel, noise=truth["noise_ratio"], unknown=rest)
            own.append(td.Posterior([point], runs.x[k, run], runs.y[k, run]).log_evidence.item())
    overall = special.logsumexp(array(td.Posterior(UNKNOWN, runs.x, runs.y).log_evidence), -1)
    exact = np.mean(own) - overall.mean() + math.log(2)
    close(runs.information_gain(5000).lower, exact, 0, 0.01)


def test_the_gain_and_its_slope_do_not_depend_on_the_memory():
    found = []
    for budget in (2**30, 2**14):
        runs, t = td.Runs([LINES["response"]], SITES, runs=6, seed=0), leaf([[1.0], [3.0]])
        runs.measure(t)
        with td.memory_budget(budget):
            gain = runs.information_gain(3000, seed=4)
            with torch.no_grad():
                close(runs.information_gain(3000, seed=4).upper, gain.upper)
            found.append([gain.lower.item(), *torch.autograd.grad(gain.lower, t)[0].flatten()])
    close(*found)


def test_a_field_at_free_sites_has_its_joint_distribution():
    model = THREE[1]
    runs = td.Runs(THREE, SITES, runs=6000, seed=0, truth=model)
    runs.observe([1])
    runs.measure([[0.8], [1.3]])
    runs.observe([2])
    runs.measure([[0.8]])
    mean, covariance = scipy_law(model.hyperparameters, array(runs.x[0, 0]))
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (array(runs.y[0]) - mean).T)
    close(np.cov(whitened), np.eye(5), 0, 0.06)
    close(whitened.mean(-1), 0, 0, 0.05)
    assert runs.available[0, 0].tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("models", "options", "error"),
    [
        (THREE, {}, 1e-9),
        (THREE, {"fit": ["variance"]}, 1e-4),
        (
            [td.Model(td.matern(nu), unknown={"lengthscale": (0.3, 3)}) for nu in (0.5, 2.5)],
            {},
            0.03,
        ),
    ],
)
def test_the_posterior_at_each_runs_own_sites_is_that_of_its_data(models, options, error, uniform):
    runs = td.Runs(models, uniform(3, 1), runs=3, seed=0, **options)
    runs.observe([0, 1])
    runs.measure(3 * uniform(len(models), 3, 2, 1))
    runs.observe([2])
    exact = td.Posterior(models, runs.x, runs.y, **options)
    close(runs.posterior.probabilities, exact.probabilities, 0, error)
    sites = uniform(5, 1)
    close(runs.posterior.predict(sites).mean, exact.predict(sites).mean, 0, 3 * error)


def test_a_fields_values_and_gain_have_the_slopes_of_their_differences():
    models = [td.Model(td.matern(2.5), noise=0.01, unknown={"lengthscale": (0.3, 3)})]

    def outcome(t):
        runs = td.Runs(models, SITES, runs=4, seed=0)
        runs.observe([0])
        y = runs.measure(t)
        runs.measure(y[..., None])
        return runs.y.sum() + 10 * runs.information_gain(50).lower

    t = leaf([[0.9]])
    (slope,) = torch.autograd.grad(outcome(t), t)
    close(slope, (outcome(t + 1e-6) - outcome(t - 1e-6)) / 2e-6, 1e-5)


@pytest.mark.parametrize("again", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
@pytest.mark.parametrize("models", [THREE, [LINES["response"]]])
def test_a_copy_of_runs_at_free_sites_goes_on_alike(models, again):
    runs = td.Runs(models, SITES, runs=3, seed=0)
    runs.observe([0])
    runs.measure(leaf([[0.1], [0.2]]))
    runs.observe([1])
    other = again(runs)
    close(other.measure([[4.0]]), runs.measure([[4.0]]))
    close(other.y, runs.y)
    assert torch.equal(other.available, runs.available)


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ([[1.0, 2.0]], "sites"),
        (np.ones((3, 1, 1)), r"\(q, d\) or \(1, 2, q, d\)"),
        ([[np.nan]], "NaN"),
        ([[-1.0]], r"NaN or infinite, .* at the site \[-1.0\]"),
    ],
)
def test_a_refused_site_changes_nothing(sites, message):
    runs = td.Runs([response("poisson(a*t)", unknown={"a": (1, 2)})], SITES, runs=2, seed=0)
    runs.measure([[1.0]])
    with pytest.raises(ValueError, match=message):
        runs.measure(sites)
    assert runs.y.shape == (1, 2, 1)


def test_the_gain_is_refused_for_a_truth_that_the_priors_do_not_give_and_past_its_limit():
    runs = td.Runs(THREE[:2], SITES, runs=2, seed=0, truth=THREE[2])
    with pytest.raises(ValueError, match="own priors"):
        runs.information_gain()
    with pytest.raises(ValueError, match="limit is 100,000,000"):
        td.Runs(THREE, SITES, runs=2, seed=0).information_gain(10**9)
    with pytest.raises(ValueError, match="own priors"):
        td.simulate_sequential(THREE, SITES, [2], runs=2, given=([[0.0]], [1.0]), contrasts=9)


def test_a_simulation_has_the_gain_of_the_same_runs_on_the_bench():
    model, options = LINES["response"], {"runs": 9, "seed": 2, "replicates": True}
    found = td.simulate_sequential([model], SITES, [1, 3], paired=True, contrasts=99, **options)
    runs, gains = td.Runs([model], SITES, **options), []
    for _ in range(3):
        runs.observe(runs.choose())
        gains.append(runs.information_gain(99, seed=2))
    assert (runs.x == 2).all()
    for name in ("lower", "upper", "stderr", "upper_stderr"):
        close(getattr(found.information_gain, name), [getattr(gain, name) for gain in gains[::2]])


def test_a_run_that_has_stopped_gains_no_more():
    found = td.simulate_sequential(
        THREE, td.grid([(0, 3)], 13), [2, 9], runs=40, threshold=0.7, contrasts=1, keep=True
    )
    assert len(found.lengths.unique()) > 2
    close(found.information_gain.lower, found.log_score + math.log(3))


def test_a_support_that_moves_with_a_constant_gives_the_gain_but_not_its_slope():
    model = response(lambda t, k: D.Uniform(0 * t, 1 + k * t), unknown={"k": (0.2, 3)})
    runs = td.Runs([model], column([1, 2]), runs=20, seed=0)
    runs.measure(torch.ones(1, 1, dtype=torch.float64, requires_grad=True))
    gain = runs.information_gain(20).lower
    assert gain.isfinite()
    with pytest.raises(ValueError, match="support depends"):
        gain.backward()
