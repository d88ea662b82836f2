import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import torchdisc as td
from tests.inference import brute_force
from tests.support import PRIOR, THREE, UNKNOWN, array, close, model, scipy_predict
from torchdisc.botorch import Discrimination

X = 2 * torch.rand(9, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y = td.sample(model(1.5, noise=0.01), X, 1, seed=0)[0]
SITES = torch.cat([X[:2] + 0.05, td.grid([(0, 2), (0, 3)], 2)])


def information(densities, probability, outcomes):
    overall = probability @ densities
    return integrate.trapezoid(probability @ special.rel_entr(densities, overall), outcomes)


@pytest.mark.parametrize("models", [THREE, [model(0.5), model(2.5), model(2.5, mean=9)]])
def test_fixed_models_against_a_dense_integral(models):
    probability = array(td.compare(models, X, Y, prior=PRIOR).posterior)
    outcomes, expected = np.linspace(-12, 16, 200_001), []
    for site in SITES:
        laws = [scipy_predict(rival.hyperparameters, X, Y, site[None]) for rival in models]
        densities = [
            stats.norm(mean[0], variance[0, 0] ** 0.5).pdf(outcomes) for mean, variance in laws
        ]
        expected.append(information(np.array(densities), probability, outcomes))
    close(
        td.score_next(models, X, SITES, "mutual_information", y=Y, prior=PRIOR),
        expected,
        2e-3,
        1e-9,
    )


@pytest.mark.slow
def test_unknown_models_against_ratios_of_evidences():
    """Each rival's predictive density is its evidence with the outcome over that without."""

    def log_evidences(x, y):
        return np.array(
            [brute_force.log_evidence(x, y, nu, (0.3, 3), (1e-4, 0.1), 2) for nu in (0.5, 2.5)]
        )

    before, expected = log_evidences(X, Y), []
    for site, centre in zip(SITES[:3], [Y[0], Y[1], Y.mean()], strict=True):
        outcomes = centre.item() + 0.1 * np.sinh(np.linspace(-5.5, 5.5, 101))
        after = [
            log_evidences(torch.cat([X, site[None]]), np.append(Y, value)) for value in outcomes
        ]
        expected.append(information(np.exp(after - before).T, special.softmax(before), outcomes))
    campaign = td.Campaign(UNKNOWN, SITES)
    campaign.tell(X, Y)
    close(campaign.scores()[:3], expected, 0.04)
    close(td.score_next(UNKNOWN, X, SITES, "evidence", y=Y), campaign.scores())
    close(Discrimination(UNKNOWN, X, Y)(SITES[:3, None]), expected, 0.1)


def test_pending_sites_are_averaged_over_what_they_may_show():
    campaign = td.Campaign(UNKNOWN, SITES, replicates=True)
    campaign.tell(X, Y)
    alone, pending = campaign.scores(), SITES[:1]
    campaign.add_pending(pending)
    outcomes = Y[0] + 0.1 * torch.linspace(-4, 4, 25, dtype=torch.float64).sinh()
    x, ys = torch.cat([X, pending]), torch.cat([Y.expand(25, -1), outcomes[:, None]], -1)
    totals = [
        sum(
            np.exp(brute_force.log_evidence(x, y, nu, (0.3, 3), (1e-4, 0.1), 2))
            for nu in (0.5, 2.5)
        )
        for y in ys
    ]
    weights = np.array(totals) * np.gradient(array(outcomes))
    expected = (
        weights
        @ array(td.score_next(UNKNOWN, x, SITES, "mutual_information", y=ys))
        / weights.sum()
    )
    close(campaign.scores(), expected, 0.2)
    assert np.abs(array(alone) / expected - 1).max() > 0.4


@pytest.mark.slow
def test_a_campaign_starts_from_nothing_and_reaches_the_right_verdict(device):
    sites = td.grid([(0, 2), (0, 2)], 11).to(device)
    field = 100 + 5 * td.sample(model(2.5, noise=1e-3), sites, 1, seed=0)[0]
    campaign = td.Campaign(UNKNOWN, sites, threshold=0.99, min_distance=0.1)
    campaign.tell(first := campaign.ask(), field[torch.cdist(first, sites).argmin(-1)])
    with pytest.raises(ValueError, match="at least 3 measurements"):
        _ = campaign.comparison
    while len(asked := campaign.ask(3)):
        campaign.tell(asked, field[torch.cdist(asked, sites).argmin(-1)])
    assert campaign.comparison.winner == 1
    assert len(campaign.x.unique(dim=0)) == len(campaign.x) < 30


def test_simulated_runs_choose_nearly_what_a_campaign_would():
    sites = td.grid([(0, 3), (0, 3)], 12)
    runs = td.simulate_sequential(UNKNOWN, sites, [10], start=X, runs=5, seed=0, keep=True)
    x, y = runs.paths.flatten(0, 1), runs.observations.flatten(0, 1)
    scores = td.score_next(UNKNOWN, X, sites, "mutual_information", y=y[:, :9])
    chosen = scores.gather(-1, torch.cdist(x[:, 9], sites).argmin(-1, keepdim=True))[:, 0]
    assert (chosen / scores.amax(-1)).mean() > 0.93


def test_the_acquisition_has_the_gradient_of_its_values():
    acquisition = Discrimination(UNKNOWN, X, Y, X_pending=SITES[4:5])
    sites = SITES[None, :2].clone().requires_grad_()
    (gradient,) = torch.autograd.grad(acquisition(sites), sites)
    step = 1e-5 * gradient / gradient.norm()
    difference = acquisition(sites + step) - acquisition(sites - step)
    close(difference / 2e-5, [gradient.norm().item()], 0.01)
