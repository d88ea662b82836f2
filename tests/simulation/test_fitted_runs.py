"""Runs with `fit`, under every kind of rule, beside loops that are fed the same observations."""

import pytest
import torch

import torchdisc as td
from tests.simulation.pickled_runs import LAWS, models
from tests.support import THREE, close

RIVALS = THREE[:2]
FITS = {"lengthscale": {"lengthscale": (0.3, 3)}, "mean": ["mean"]}
TIMES = td.grid([(0.1, 4)], 15)


def predictive_kl(posterior, candidates):
    at = posterior.predict(candidates)
    gap = (at.mean[0] - at.mean[1]).square()
    return (at.variance[0] + gap) / at.variance[1] + (at.variance[1] + gap) / at.variance[0]


def simulated(rivals, sites, sizes, start=4, **options):
    options = {"start": sites[:start], "runs": 2, "seed": 0, "keep": True} | options
    return td.simulate_sequential(rivals, sites, sizes, **options)


def each_run(found):
    return zip(found.paths.flatten(0, 1), found.observations.flatten(0, 1), strict=True)


@pytest.mark.parametrize("fit", FITS)
def test_a_policy_is_shown_the_fitted_posterior(fit, uniform):
    sites, shown = 3 * uniform(30, 2), []

    def policy(posterior, candidates):
        shown.append((posterior, posterior.probabilities, posterior.predict(candidates)))
        return predictive_kl(posterior, candidates)

    found = simulated(RIVALS, sites, [7], fit=FITS[fit], policy=policy)
    close(found.paths, simulated(RIVALS, sites, [7], fit=FITS[fit]).paths, 0)
    for posterior, probabilities, at in shown:
        expected = td.Posterior(RIVALS, posterior.x, posterior.y, fit=FITS[fit])
        close(probabilities, expected.probabilities, 0, 1e-5)
        close(at.variance, expected.predict(sites).variance, 1e-3)
        # The runs have gone on, so this comes from the data.
        close(posterior.predict(sites[:3]).mean, expected.predict(sites[:3]).mean, 0, 1e-3)


@pytest.mark.parametrize("criterion", ["predictive_kl", "mutual_information"])
@pytest.mark.parametrize("fit", FITS)
def test_a_fitted_round_is_what_a_campaign_asks_for_at_once(fit, criterion, uniform):
    sites, options = 3 * uniform(30, 2), {"fit": FITS[fit], "criterion": criterion}
    for x, y in each_run(simulated(RIVALS, sites, [10], q=3, **options)):
        campaign = td.Campaign(RIVALS, sites, **options)
        campaign.tell(x[:7], y[:7])
        close(campaign.ask(3), x[7:], 0)


@pytest.mark.parametrize("q", [1, 2])
def test_runs_with_several_outputs_are_refitted_as_a_campaign_is(q):
    rivals, options = models("outputs"), {"fit": ["k"], "criterion": "predictive_kl"}
    found = simulated(rivals, TIMES, [6], start=2, q=q, **options)
    for (x, y), log_posterior in zip(
        each_run(found), found.log_posterior[0].flatten(0, 1), strict=True
    ):
        campaign = td.Campaign(rivals, TIMES, **options)
        campaign.tell(x[:4], y[:4])
        close(campaign.ask(q), x[4 : 4 + q], 0)
        campaign.tell(x[4:], y[4:])
        close(log_posterior.exp(), campaign.comparison.probabilities, 0, 1e-5)


def test_a_missing_output_among_the_data_in_hand_is_not_counted_or_fitted():
    rivals = [
        td.Model(
            mean={"u": law, "v": "k*t"}, inputs=["t"], noise=0.1, parameters={"k": 1.0, "a": 1}
        )
        for law in ("a*" + LAWS[0], LAWS[1] + " + 0*a")
    ]
    x = TIMES[[2, 5, 9]] + 0.01
    y = torch.tensor([[0.5, torch.nan], [0.3, 1.2], [torch.nan, 2.9]], dtype=x.dtype)
    found = simulated(rivals, TIMES, [3], start=1, fit="all", given=(x, y))
    for (more_x, more_y), log_posterior in zip(
        each_run(found), found.log_posterior[0].flatten(0, 1), strict=True
    ):
        expected = td.compare(rivals, torch.cat([x, more_x]), torch.cat([y, more_y]), fit="all")
        close(log_posterior.exp(), expected.probabilities, 0, 1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"fit": FITS["lengthscale"]},
        {"fit": ["mean", "variance"], "reml": True, "verdict": "likelihood"},
    ],
)
def test_runs_stepped_by_hand_are_refitted_as_simulated_ones_are(options, uniform):
    sites = 3 * uniform(30, 2)
    runs = td.Runs(RIVALS, sites, runs=2, seed=0, size=5, **options)
    runs.observe([0, 1, 2, 3])
    for _ in range(4):
        scores = predictive_kl(runs.posterior, sites).view(2, 2, -1)
        runs.observe(scores.masked_fill(~runs.available, -torch.inf).argmax(-1, keepdim=True))
    found = simulated(RIVALS, sites, [8], paired=True, **options)
    close(runs.x, found.paths, 0)
    close(runs.posterior.probabilities, found.log_posterior[0].exp(), 0, 1e-5)
    expected = td.Posterior(RIVALS, runs.x, runs.y, **options)
    close(runs.posterior.probabilities, expected.probabilities, 0, 1e-5)
    close(runs.posterior.log_evidence, expected.log_evidence, 0, 1e-5)
