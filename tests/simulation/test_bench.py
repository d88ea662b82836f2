"""`Runs`, policies, rounds, costs and what a simulation keeps."""

import pickle

import numpy as np
import pytest
import torch
from gpytorch.kernels import PeriodicKernel
from scipy import special, stats

import torchdisc as td
from tests.support import EXAMPLE, PRIOR, THREE, UNKNOWN, array, block, close, model, scipy_law
from torchdisc.simulation.fields import fixed_field

SITES = td.grid([(0, 3), (0, 3)], 7)
START = SITES[[0, 6, 24]]


def simulated(models, sizes, runs=6, **options):
    options = {"start": START, "seed": 2, "keep": True} | options
    return td.simulate_sequential(models, SITES, sizes, runs=runs, **options)


def predictive_kl(posterior, candidates):
    at = posterior.predict(candidates)
    gap = (at.mean[0] - at.mean[1]).square()
    return (at.variance[0] + gap) / at.variance[1] + (at.variance[1] + gap) / at.variance[0]


def whitened(values, x, y):
    mean, covariance = scipy_law(values, x)
    return np.linalg.solve(np.linalg.cholesky(covariance), (array(y) - mean).T).ravel()


@pytest.mark.parametrize("models", [THREE, UNKNOWN], ids=["known", "unknown"])
def test_a_run_has_one_field_whatever_is_asked_of_it(models):
    few, many = (td.Runs(models, SITES, runs=runs, seed=5, size=2) for runs in (2, 5))
    order = torch.randperm(49, generator=torch.Generator().manual_seed(0))[:12]
    seen = torch.cat([many.observe(index) for index in order.flip(0).split(5)], dim=-1)
    close(few.observe(order), seen[:, :2].flip(-1), 1e-12)
    alone = td.Runs(models, SITES, runs=2, seed=5, truth=models[1])
    close(alone.observe(order[3:5])[0], few.y[1, :, 3:5], 1e-12)
    assert not torch.equal(td.Runs(models, SITES, runs=2, seed=6).observe(order), few.y)


def test_fields_follow_their_own_true_parameters():
    runs = td.Runs(UNKNOWN, SITES, runs=150, seed=0)
    y, drawn = runs.observe(torch.arange(10, 22)), runs.true_parameters
    assert stats.kstest(array(drawn["lengthscale"][0]), stats.loguniform(0.3, 3).cdf).pvalue > 0.005
    residuals = [
        whitened(
            {name: values[1, run].item() for name, values in drawn.items()}, SITES[10:22], y[1, run]
        )
        for run in range(150)
    ]
    assert stats.kstest(np.concatenate(residuals), "norm").pvalue > 0.005


def test_a_replicate_has_the_same_field_and_new_noise():
    noisy = [model(0.5, noise=0.25), model(2.5, noise=0.25)]
    y = td.Runs(noisy, SITES, runs=4000, seed=0, replicates=True).observe([3, 3])
    close(y.flatten(0, 1).T.cov(), [[1.25, 1], [1, 1.25]], 0, 0.06)


def test_many_candidates_are_drawn_from_neighbours_with_the_right_covariance(monkeypatch):
    monkeypatch.setattr(fixed_field, "_EXACT_ONCE", 600)
    monkeypatch.setattr(fixed_field, "any_root", limited(fixed_field.any_root, 600))
    sites, index = td.grid([(0, 10), (0, 10)], 30), torch.arange(400, 520, 3)
    y = td.Runs(THREE[:2], sites, runs=100, seed=0, truth=THREE[1]).observe(index)[0]
    residuals = whitened(THREE[1].hyperparameters, sites[index], y)
    assert stats.kstest(residuals, "norm").pvalue > 0.005


def limited(function, most):
    def checked(matrices):
        assert matrices.shape[-1] <= most
        return function(matrices)

    return checked


def test_a_field_that_neighbours_do_not_give_is_drawn_exactly(monkeypatch):
    monkeypatch.setattr(fixed_field, "_EXACT_ONCE", 600)
    models = [td.Model(PeriodicKernel().initialize(period_length=1.0), noise=1e-6), model(0.5)]
    y = td.Runs(models, td.grid([(0, 7)], 701), runs=20, seed=0).observe([13, 613])
    close(y[0, :, 0], y[0, :, 1], 0, 0.01)


@pytest.mark.parametrize("models", [THREE, UNKNOWN], ids=["known", "unknown"])
def test_the_posterior_of_runs_is_that_of_their_data(models):
    runs = td.Runs(models, SITES, runs=3, seed=1)
    runs.observe([0, 1, 2, 9, 30, 31])
    posterior, plain = runs.posterior, td.Posterior(models, runs.x, runs.y)
    close(posterior.log_evidence, plain.log_evidence, 0, 0.01)
    at, expected = posterior.predict(SITES), plain.predict(SITES)
    assert ((at.mean - expected.mean).abs() < 0.03 * expected.variance.sqrt()).all()
    runs.observe([40])
    assert posterior.y.shape[-1] == 6
    close(posterior.predict(SITES).variance, expected.variance, 0.03)
    close(pickle.loads(pickle.dumps(posterior)).probabilities, plain.probabilities, 0, 0.01)


@pytest.mark.parametrize("models", [EXAMPLE, UNKNOWN], ids=["known", "unknown"])
def test_a_loop_a_policy_and_a_criterion_take_the_same_paths(models):
    runs = td.Runs(models, SITES, runs=6, seed=2)
    runs.observe([0, 6, 24])
    for _ in range(5):
        scores = predictive_kl(runs.posterior, SITES).view(2, 6, -1).float()
        runs.observe(scores.masked_fill(~runs.available, -torch.inf).argmax(-1, keepdim=True))
    by_policy = simulated(models, [8], policy=predictive_kl, paired=True)
    by_name = simulated(models, [8], criterion="predictive_kl", paired=True)
    for found in (by_policy, by_name):
        close(found.paths, runs.x, 0)
        close(found.observations, runs.y, 1e-9)
        close(found.log_posterior[0].exp(), runs.posterior.probabilities, 0, 1e-9)
        close(found.true_parameters["lengthscale"], runs.true_parameters["lengthscale"])


@pytest.mark.parametrize(
    ("index", "cause"),
    [
        ([49], "between 0 and 48"),
        ([1.0], "whole numbers"),
        ([[1]], "shape"),
        ([2, 2], "cannot measure"),
        ([0], "cannot measure"),
    ],
)
def test_a_bad_index_is_refused_and_changes_nothing(index, cause):
    runs = td.Runs(EXAMPLE, SITES, runs=2, seed=0)
    runs.observe([0])
    with pytest.raises(ValueError, match=cause):
        runs.observe(index)
    assert runs.y.shape == (2, 2, 1)


def test_scores_calibration_and_differences_follow_from_the_runs():
    options = {"runs": 300, "prior": PRIOR, "paired": True}
    ours, theirs = (
        simulated(THREE, [4, 7], criterion=rule, **options) for rule in (None, "random")
    )
    each = []
    for found in (ours, theirs):
        x, y = found.paths[:, :, :4], found.observations[:, :, :4]
        logs = np.stack([array(td.log_likelihood(rival, x, y)) for rival in THREE], -1) + np.log(
            PRIOR
        )
        logs = special.log_softmax(logs, -1)
        close(found.log_posterior[0], logs, 0, 1e-9)
        each.append([logs.argmax(-1) == np.arange(3)[:, None], logs[range(3), :, range(3)]])
    close(theirs.log_score[0], each[1][1].mean(1) @ PRIOR)
    gaps, gain = np.array(each[0], float) - each[1], ours.minus(theirs)
    close([gain.difference[0], gain.log_score[0]], gaps.mean(-1) @ PRIOR)
    errors = np.sqrt(stats.sem(gaps, -1) ** 2 @ np.square(PRIOR))
    close([gain.stderr[0], gain.log_score_stderr[0]], errors)

    leading, table = np.exp(logs.max(-1)), theirs.calibration
    weights = np.array(PRIOR)[:, None] * ((leading >= 0.6) & (leading < 0.65))
    close(table.frequency[0, 12], np.average(each[1][0], weights=weights))
    close(table.probability[0, 12], np.average(leading, weights=weights))
    assert table.runs.sum(-1).tolist() == [900, 900]
    plain = simulated(THREE, [4, 7], criterion="random", keep=False, **options)
    close(plain.log_score, theirs.log_score)


def test_differences_need_the_same_runs():
    ours = simulated(EXAMPLE, [5])
    with pytest.raises(ValueError, match="same sizes, runs"):
        ours.minus(simulated(EXAMPLE, [5], runs=7))
    with pytest.raises(ValueError, match="paired=True"):
        ours.minus(simulated(EXAMPLE, [5], keep=False))


def test_baselines_are_fixed_by_the_seed_and_do_what_they_say():
    chance = simulated(EXAMPLE, [5], 600, criterion="random")
    close(simulated(UNKNOWN, [5], criterion="random").paths, chance.paths[:, :6], 0)
    assert not torch.equal(
        simulated(EXAMPLE, [5], criterion="random", seed=3).paths, chance.paths[:, :6]
    )
    counts = chance.paths[:, :, 4].flatten(0, 1).unique(dim=0, return_counts=True)[1]
    assert len(counts) == 46
    assert stats.chisquare(array(counts)).pvalue > 0.005
    for path in simulated(EXAMPLE, [8], criterion="space_filling").paths[0]:
        for n in range(3, 8):
            room = torch.cdist(path[:n], SITES).amin(0).max()
            close(torch.cdist(path[:n], path[n, None]).min(), room, 1e-6)


@pytest.mark.parametrize("rule", ["predictive_kl", "mutual_information"])
def test_a_round_is_what_a_campaign_asks_for_at_once(rule, uniform):
    sites = 3 * uniform(30, 2)
    found = td.simulate_sequential(
        THREE, sites, [8], start=sites[:2], runs=2, seed=0, q=3, criterion=rule, keep=True
    )
    for x, y in zip(found.paths[1], found.observations[1], strict=True):
        campaign = td.Campaign(THREE, sites, criterion=rule)
        campaign.tell(x[:5], y[:5])
        close(campaign.ask(3), x[5:], 0)


def test_a_policy_is_asked_once_in_a_round_and_runs_stop_between_rounds():
    sizes = []

    def policy(posterior, candidates):
        sizes.append(posterior.y.shape[-1])
        return -candidates.norm(dim=-1)

    found = simulated(THREE[::2], [9], 40, policy=policy, q=2, threshold=0.8)
    assert sizes == [3, 5, 7] * 2
    assert set(found.lengths.flatten().tolist()) == {3, 5, 7, 9}


@pytest.mark.parametrize("models", [EXAMPLE, UNKNOWN], ids=["known", "unknown"])
def test_runs_spend_their_budget_and_no_more(models):
    found = simulated(models, [12], cost=torch.cdist, budget=2.6)
    for path, n, spent in zip(found.paths[0], found.lengths[0], found.spent[0, 0], strict=True):
        close(path[2:n].diff(dim=0).norm(dim=-1).sum(), spent, 1e-6)
        assert 2.6 - 0.71 < spent <= 2.6
    close(found.mean_cost, found.spent.mean(-1))
    close(found.mean_size[0], found.lengths.double().mean(-1))


def test_a_criterion_takes_the_most_information_for_the_cost(uniform):
    sites, cost = 3 * uniform(30, 2), 0.2 + uniform(30)
    found = td.simulate_sequential(
        EXAMPLE,
        sites,
        [4],
        start=sites[:3],
        runs=5,
        seed=0,
        criterion="mutual_information",
        cost=cost,
        keep=True,
    )
    x, y = found.paths[..., :3, :], found.observations[..., :3]
    scores = td.score_next(EXAMPLE, x, sites, "mutual_information", y=y)
    close(found.paths[..., 3, :], sites[(scores / cost).argmax(-1)], 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"policy": lambda p, c: c[:, 0] * (torch.nan if p.y.shape[-1] > 3 else 1)}, "step 5.*NaN"),
        ({"policy": lambda p, c: c}, r"step 4.*shape \(6, 49\)"),
        ({"policy": lambda p, c: c[:, 0] - torch.inf}, "refused by the policy"),
        ({"policy": lambda p: p}, "step 4.*TypeError"),
        ({"policy": "random"}, "under criterion"),
        ({"policy": predictive_kl, "criterion": "random"}, "not both"),
        ({"budget": 3}, "needs a cost"),
        ({"cost": [1, 2]}, r"shape \(49,\)"),
        ({"cost": -SITES[:, 0]}, "not negative"),
        ({"q": 0}, "q must"),
        ({"q": 2, "criterion": "lookahead"}, "no q or cost"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        simulated(EXAMPLE, [6], **options)


@pytest.mark.slow
def test_planning_ahead_beats_both_single_steps_and_the_best_fixed_design(grid):
    sites, options = block(grid, 11, 11), {"runs": 20_000, "seed": 0}
    ours, steps = (
        td.simulate_sequential(EXAMPLE, sites, [20], start=sites[60:61], criterion=rule, **options)
        for rule in ("lookahead", "predictive_kl")
    )
    assert ours.average - 2 * ours.stderr > max(0.8393, steps.average)


def test_a_campaign_plans_ahead_as_the_simulator_does():
    found = simulated(EXAMPLE, [12], 1, criterion="lookahead")
    x, y = found.paths[0, 0], found.observations[0, 0]
    campaign = td.Campaign(EXAMPLE, SITES, criterion="lookahead", size=12)
    campaign.tell(x[:3], y[:3])
    for n in range(3, 12):
        close(campaign.ask(), x[n, None], 0)
        campaign.tell(x[n, None], y[n, None])
    with pytest.raises(ValueError, match="go together"):
        td.Campaign(EXAMPLE, SITES, criterion="lookahead")
