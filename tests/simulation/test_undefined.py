"""Equations that are NaN or infinite at some sites, under some of their constants or all."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchdisc as td
from tests.support import array, close

RANGES = {"a": (0, 3), "b": (0, 5)}
pytestmark = pytest.mark.filterwarnings("ignore:.*NaN or infinite at")


def law(formula, unknown=None, noise=0.25, **parameters):
    options = {"unknown": unknown, "parameters": parameters or None, "name": formula}
    return td.Model(mean=formula, inputs=["x"], noise=noise, **options)


ROOTS = [law("a*sqrt(x - b)", RANGES), law("a*sqrt(x)", {"a": (0, 3)})]
SITES = torch.tensor([0.05, *range(1, 11)], dtype=torch.float64).unsqueeze(-1)
LOGS = [law("10 + a*log(x - b)", RANGES, 0.01), law("10 + a*x", {"a": (0, 3)}, 0.01)]
X = td.grid([(6, 13)], 8)
Y = 10 + 1.5 * (X[:, 0] - 4).log()
TIMES = td.grid([(0, 4)], 9)


def growth(is_unknown):
    unknown = {"a": (0.5, 2)} if is_unknown else None
    return [law(formula, unknown, a=1) for formula in ("a*log(x)", "a*(x - 1)/2")]


def log_evidences(x, y, highest):
    """Of ROOTS on a grid, with b uniform from 0 to `highest`."""
    a = (np.arange(600)[:, None, None] + 0.5) / 200
    b = (np.arange(300)[:, None] + 0.5) * highest / 300
    means = a * np.sqrt(array(x)[:, 0] - b), a * np.sqrt(array(x)[:, 0])
    logs = [stats.norm(mean, 0.5).logpdf(array(y)).sum(-1) for mean in means]
    return [special.logsumexp(each) - np.log(each.size) for each in logs]


def assert_calibrated(log_posterior):
    """Of (2, R, 2): the leader is right as often as it claims, and so at most 5% wrong at 0.95."""
    claimed, leader = log_posterior.exp().max(-1)
    is_right = leader == torch.arange(2).unsqueeze(-1)
    error = (claimed * (1 - claimed)).sum().sqrt()
    assert (is_right.sum() - claimed.sum()).abs() < 3 * error
    assert (is_sure := claimed >= 0.95).sum() > 5
    assert stats.binom.sf((is_sure & ~is_right).sum() - 1, is_sure.sum(), 0.05) > 0.01


@pytest.mark.parametrize(("criterion", "start"), [("mutual_information", [[10.0]]), ("random", 2)])
def test_runs_are_judged_under_the_prior_that_their_truths_come_from(criterion, start):
    with pytest.warns(UserWarning) as caught:
        found = td.simulate_sequential(
            ROOTS, SITES, [4], start=start, runs=150, criterion=criterion, keep=True
        )
    told = " ".join(str(warning.message) for warning in caught)
    assert "at (0.05), so that candidate cannot be chosen" in told
    assert "under 80.0% of its prior" in told
    assert found.paths.min() == 1
    assert stats.kstest(array(found.true_parameters["b"][0]), "uniform").pvalue > 0.005
    assert_calibrated(found.log_posterior[0])
    for run in range(3):
        expected = log_evidences(found.paths[0, run], found.observations[0, run], 1)
        close(found.log_posterior[0, 0, run].exp(), special.softmax(expected), 0, 0.04)


def test_hand_stepped_runs_take_that_prior_too():
    runs = td.Runs(ROOTS, SITES, runs=2, seed=0)
    assert runs.posterior.predict(SITES[1:]).mean.isfinite().all()
    close(runs.posterior.probabilities, np.full((2, 2, 2), 0.5))
    runs.observe([10, 5])
    expected = log_evidences(SITES[[10, 5]], runs.y[0, 0], 1)
    close(runs.posterior.log_evidence[0, 0], expected, 0, 0.15)


def test_fixed_designs_are_calibrated_each_as_it_would_be_alone():
    designs = SITES[torch.tensor([[1, 2, 10], [3, 6, 10]])]
    found = td.simulate(ROOTS, designs, draws=300, seed=0, threshold=0.8)
    alone = td.simulate(ROOTS, designs[1], draws=300, seed=0, threshold=0.8)
    close(found.confusion[1], alone.confusion, 0)
    right, wrong = found.right.mean(-1), found.wrong.mean(-1)
    assert (right > 0.1).all()
    assert (wrong < 0.2 * (right + wrong)).all()


def test_data_in_hand_decide_which_candidates_can_be_measured():
    candidates = td.grid([(1, 14)], 14) + 0.5
    with pytest.warns(UserWarning, match=r"at \(1.5\), \(2.5\), \(3.5\), so those"):
        found = td.simulate_sequential(LOGS, candidates, [1], given=(X, Y), runs=4, keep=True)
    assert found.paths.min() > 4
    assert found.average > 0.99


def test_there_is_no_forecast_where_the_posterior_is_undefined():
    posterior, sites = td.Posterior(LOGS, X, Y), [[1.0], [4.0], [5.0]]
    with pytest.warns(UserWarning, match=r"log\(x - b\)' is NaN or infinite at \(1\), \(4\), und"):
        at = posterior.predict(sites)
    for moment in (at.mean, at.variance):
        assert moment[:, 0].isnan().tolist() == [[True, True, False], [False] * 3]
    assert posterior.average(sites).mean.isnan().tolist() == [True, True, False]
    close(at.mean[0, 0, 2], 10, 0, 0.1)
    # A law that the data have ruled out spoils no average.
    close(td.Posterior(LOGS, X, 10 + X[:, 0]).average([[1e-3]]).mean, [10.001], 0, 0.01)
    for rule in ("mutual_information", "predictive_kl", "mean_gap"):
        scores = td.score_next(LOGS, X, sites, rule, y=Y)
        assert (scores == -torch.inf).tolist() == [True, True, False]


@pytest.mark.parametrize("is_unknown", [False, True])
def test_a_candidate_at_which_a_law_is_never_defined_is_named_and_left_out(is_unknown):
    models, x, y = growth(is_unknown), [[2.0]], [0.6]
    with pytest.warns(UserWarning, match=r"'a\*log\(x\)' is NaN or infinite at \(0\), so that"):
        found = td.simulate_sequential(models, TIMES, [3], start=1, runs=10, keep=True)
    assert found.paths.min() == 0.5
    design = td.optimize(models, TIMES, 2)
    close(TIMES[design.indices], td.optimize(models, TIMES[1:], 2).points)
    for rule in ("mutual_information", "predictive_kl", "kl", "kl_gain"):
        scores = td.score_next(models, x, TIMES, rule, y=y)
        assert scores[0] == -torch.inf
        close(scores[1:], td.score_next(models, x, TIMES[1:], rule, y=y), 1e-6)
    assert td.Posterior(models, x, y).predict(TIMES[:1]).mean.isnan().flatten().tolist() == [1, 0]
    with pytest.raises(ValueError, match="at every candidate"):
        td.optimize(models, -TIMES, 2)


@pytest.mark.parametrize(
    ("models", "options"),
    [
        (growth(False), {}),
        (growth(False), {"fit": "mean"}),
        ([growth(False)[0], growth(True)[1]], {}),
        (growth(True), {"criterion": "space_filling"}),
    ],
    ids=["known", "fitted", "one of each", "space filling"],
)
def test_a_campaign_asks_for_several_sites_beside_an_undefined_one(models, options):
    campaign = td.Campaign(models, TIMES, **options)
    campaign.tell([[2.0], [3.0], [4.0]], [0.6, 1.0, 1.5])
    assert campaign.ask(3).min() > 0


def test_plans_from_data_keep_to_the_sites_that_have_a_forecast():
    candidates = td.grid([(3, 15)], 13)
    campaign = td.Campaign(LOGS, candidates, criterion="space_filling")
    campaign.tell(X, Y)
    # The law is undefined at 3, and at 4 under about half of the posterior.
    assert candidates[campaign.scores() > -torch.inf, 0].tolist() == [5, 14, 15]
    design = td.optimize(LOGS, candidates, 3, "space_filling", given=(X, Y))
    assert design.points[:, 0].tolist() == [5, 14, 15]


def test_designs_among_candidates_are_all_rated_under_one_prior():
    with pytest.warns(UserWarning, match="of its prior") as caught:
        found = td.sample_size(ROOTS, SITES[1:], 0.51, draws=200, max_size=3)
    told = {str(warning.message) for warning in caught}
    assert len(told) == 1 and "at (1) under 80.0%" in told.pop()
    narrowed = [law("a*sqrt(x - b)", {"a": (0, 3), "b": (0, 1)}), ROOTS[1]]
    expected = td.simulate(narrowed, found.points, draws=400, seed=1)
    close(found.hit_rate, expected.average, 0, 3 * np.hypot(found.stderr, expected.stderr.item()))


def test_a_measurement_that_rules_a_law_out_is_named():
    with pytest.raises(ValueError, match=r"most often at \(-1\). If that measurement is right"):
        td.Posterior(LOGS, [[6.0], [-1.0]], [11.0, 9.0])


def test_a_campaign_keeps_the_callers_candidates():
    campaign = td.Campaign(growth(True), TIMES)
    campaign.tell([[2.0]], [0.6])
    assert (campaign.scores() == -torch.inf).nonzero().flatten().tolist() == [0, 4]
    assert campaign.ask(2).min() > 0


def test_hand_stepped_runs_keep_the_callers_numbers():
    runs = td.Runs(growth(False), TIMES, runs=2, seed=0)
    assert runs.available[0, 0].tolist() == [False] + [True] * 8
    with pytest.raises(ValueError, match="candidate 0 cannot be measured"):
        runs.observe([0])
    runs.observe([8, 1])
    close(runs.x[0, 0], TIMES[[8, 1]])


@pytest.mark.filterwarnings("ignore:.*fits stopped short")
def test_refitted_runs_avoid_sites_at_which_the_fit_is_undefined():
    models = [law("a*sqrt(x - b)", a=1, b=0.5), law("a*sqrt(x)", a=1)]
    options = {"start": SITES[[4, 7, 10]], "runs": 20, "fit": "mean", "keep": True}
    found = td.simulate_sequential(models, SITES[1:], [5], **options)
    assert found.log_posterior.isfinite().all()
